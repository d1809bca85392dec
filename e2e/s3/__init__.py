"""The tests that `e2e/run s3` runs with boto3, and with requests that no client would send."""
