"""Buckets as wholes, and their settings."""

from datetime import UTC, datetime

from .common import URL, Case, User
from .wire import Request


class Buckets(Case):
    def test_a_bucket_is_made_listed_and_deleted(self) -> None:
        user = User()
        for name in ["info", "dotted.name-1"]:
            user.s3.create_bucket(Bucket=name, CreateBucketConfiguration={"LocationConstraint": "eu-west-1"})
        pages = user.s3.get_paginator("list_buckets").paginate(PaginationConfig={"PageSize": 1})
        self.assertEqual(
            [[bucket["Name"] for bucket in page["Buckets"]] for page in pages], [["dotted.name-1"], ["info"]]
        )
        self.has(user.s3.head_bucket(Bucket="info"), BucketRegion="cuttle")
        self.has(user.s3.get_bucket_location(Bucket="info"), LocationConstraint="cuttle")
        self.has(user.s3.list_objects_v2(Bucket="info"), KeyCount=0)
        with self.refused(409, "BucketAlreadyOwnedByYou"):
            user.s3.create_bucket(Bucket="info")
        with self.refused(409, "BucketAlreadyExists"):
            self.s3.create_bucket(Bucket="info")
        for name in ["ab", "Upper", "under_score", "-edge", "10.0.0.1", "a" * 64]:
            with self.subTest(name), self.refused(400, "InvalidBucketName"):
                user.s3.create_bucket(Bucket=name)
        user.s3.delete_bucket(Bucket="info")
        with self.refused(404, "404"):
            self.other.head_bucket(Bucket="info")

    def test_another_gateway_sees_at_once_that_a_bucket_is_gone_and_back(self) -> None:
        self.other.put_object(**self.at("old"))
        with self.refused(409, "BucketNotEmpty"):
            self.s3.delete_bucket(Bucket=self.bucket)
        self.s3.delete_object(**self.at("old"))
        self.s3.delete_bucket(Bucket=self.bucket)
        with self.refused(404, "NoSuchBucket"):
            self.other.put_object(**self.at("lost"))
        self.s3.create_bucket(Bucket=self.bucket)
        self.put("new")
        self.assertEqual(self.keys(), ["new"])

    def test_tags(self) -> None:
        tags = [{"Key": "team", "Value": "a <b> é"}]
        self.s3.put_bucket_tagging(Bucket=self.bucket, Tagging={"TagSet": tags})
        self.has(self.other.get_bucket_tagging(Bucket=self.bucket), TagSet=tags)
        self.s3.delete_bucket_tagging(Bucket=self.bucket)
        with self.refused(404, "NoSuchTagSet"):
            self.other.get_bucket_tagging(Bucket=self.bucket)

    def test_cors(self) -> None:
        rule = {
            "AllowedOrigins": ["https://*.example.test"],
            "AllowedMethods": ["GET", "PUT"],
            "AllowedHeaders": ["x-amz-*"],
            "ExposeHeaders": ["ETag"],
            "MaxAgeSeconds": 60,
        }
        self.s3.put_bucket_cors(Bucket=self.bucket, CORSConfiguration={"CORSRules": [rule]})
        self.has(self.other.get_bucket_cors(Bucket=self.bucket), CORSRules=[rule])

        def allowed(origin: str, method: str, names: str) -> str | None:
            headers = {
                "origin": origin,
                "access-control-request-method": method,
                "access-control-request-headers": names,
            }
            reply = Request("OPTIONS", f"{URL}/{self.bucket}/key", b"", headers).send()
            self.assertEqual(reply.status, 200 if "access-control-allow-origin" in reply.headers else 403)
            return reply.headers.get("access-control-allow-origin")

        page = "https://app.example.test"
        self.assertEqual(allowed(page, "PUT", "x-amz-date"), page)
        for wish in [("https://other.test", "PUT", ""), (page, "DELETE", ""), (page, "PUT", "other")]:
            self.assertIsNone(allowed(*wish), wish)
        self.has(self.send("PUT", "/key", b"", {"origin": page}).headers, **{"access-control-expose-headers": "ETag"})
        self.assertNotIn(
            "access-control-allow-origin", self.send("GET", "/key", b"", {"origin": "https://other.test"}).headers
        )
        self.s3.delete_bucket_cors(Bucket=self.bucket)
        self.assertIsNone(allowed(page, "PUT", ""))
        with self.refused(404, "NoSuchCORSConfiguration"):
            self.other.get_bucket_cors(Bucket=self.bucket)

    def test_lifecycle_rules_come_back_as_they_were_put(self) -> None:
        tagged = {"And": {"Prefix": "logs/", "Tags": [{"Key": "a", "Value": "1"}], "ObjectSizeGreaterThan": 5}}
        rules = [
            {"ID": "logs", "Status": "Enabled", "Filter": tagged, "Expiration": {"Days": 30}},
            {
                "ID": "date",
                "Status": "Disabled",
                "Filter": {"Prefix": "a"},
                "Expiration": {"Date": datetime(2040, 1, 1, tzinfo=UTC)},
            },
            {
                "ID": "tidy",
                "Status": "Enabled",
                "Filter": {"Prefix": ""},
                "Expiration": {"ExpiredObjectDeleteMarker": True},
                "NoncurrentVersionExpiration": {"NoncurrentDays": 7, "NewerNoncurrentVersions": 2},
                "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1},
            },
        ]
        self.s3.put_bucket_lifecycle_configuration(Bucket=self.bucket, LifecycleConfiguration={"Rules": rules})
        self.has(self.other.get_bucket_lifecycle_configuration(Bucket=self.bucket), Rules=rules)
        self.s3.delete_bucket_lifecycle(Bucket=self.bucket)
        with self.refused(404, "NoSuchLifecycleConfiguration"):
            self.other.get_bucket_lifecycle_configuration(Bucket=self.bucket)

    def test_lifecycle_rules_expire_objects_and_abandoned_uploads(self) -> None:
        for key in ["kept", "later/key", "old/key"]:
            self.put(key)
            self.s3.create_multipart_upload(**self.at(key))
        soon = {"Expiration": {"Days": 1}, "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1}}
        rules = [
            {"Status": "Enabled", "Filter": {"Prefix": "old/"}} | soon,
            {"Status": "Disabled", "Filter": {"Prefix": "kept"}} | soon,
            {"Status": "Enabled", "Filter": {"Prefix": "later/"}, "Expiration": {"Days": 10000}},
        ]
        self.s3.put_bucket_lifecycle_configuration(Bucket=self.bucket, LifecycleConfiguration={"Rules": rules})

        def left() -> list[str]:
            return self.keys() + [
                upload["Key"] for upload in self.other.list_multipart_uploads(Bucket=self.bucket)["Uploads"]
            ]

        self.eventually(lambda: "old/key" not in left())
        self.assertEqual(left(), ["kept", "later/key"] * 2)
