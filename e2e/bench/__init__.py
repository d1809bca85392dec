"""The benchmark; `e2e/run bench` runs it."""
