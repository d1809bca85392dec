"""Requests for what is not supported, and requests past a limit."""

from typing import Any

from .common import MIB, URL, Case, outcome
from .wire import Request


class Refusals(Case):
    def test_no_wish_for_an_object_is_accepted_and_ignored(self) -> None:
        self.put("source")
        wishes: list[dict[str, Any]] = [
            {"ServerSideEncryption": "AES256"},
            {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": "key"},
            {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32},
            {"ObjectLockMode": "COMPLIANCE", "ObjectLockRetainUntilDate": "2040-01-01"},
            {"ObjectLockLegalHoldStatus": "ON"},
            {"StorageClass": "GLACIER"},
            {"WebsiteRedirectLocation": "/other"},
            {"ACL": "public-read"},
        ]
        for wish in wishes:
            outcomes = [
                outcome(self.s3.put_object, **self.at("key"), Body=b"data", **wish),
                outcome(self.s3.copy_object, **self.at("key"), CopySource=self.at("source"), **wish),
                outcome(self.s3.create_multipart_upload, **self.at("key"), **wish),
            ]
            self.assertEqual(outcomes, ["NotImplemented"] * 3, wish)
        self.assertEqual(self.send("PUT", "/key?x-amz-server-side-encryption=AES256").verdict, (501, "NotImplemented"))
        self.assertEqual(self.keys(), ["source"])

    def test_an_unknown_operation_never_becomes_a_plainer_one(self) -> None:
        s3, bucket, key = self.s3, {"Bucket": self.user.new_bucket()}, self.at("key")
        self.put("key")
        encryption = {"Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}]}
        transition = {"Status": "Enabled", "Filter": {}, "Transitions": [{"Days": 1, "StorageClass": "GLACIER"}]}
        attempts: list[tuple[Any, dict[str, Any]]] = [
            (s3.create_bucket, {"Bucket": "locked", "ObjectLockEnabledForBucket": True}),
            (s3.put_bucket_policy, bucket | {"Policy": "{}"}),
            (s3.get_bucket_policy, bucket),
            (s3.delete_bucket_policy, bucket),
            (s3.put_bucket_encryption, bucket | {"ServerSideEncryptionConfiguration": encryption}),
            (s3.delete_bucket_encryption, bucket),
            (s3.put_object_lock_configuration, bucket | {"ObjectLockConfiguration": {"ObjectLockEnabled": "Enabled"}}),
            (s3.put_public_access_block, bucket | {"PublicAccessBlockConfiguration": {"BlockPublicAcls": True}}),
            (s3.put_bucket_notification_configuration, bucket | {"NotificationConfiguration": {}}),
            (s3.delete_bucket_replication, bucket),
            (s3.delete_bucket_website, bucket),
            (s3.put_bucket_acl, bucket | {"ACL": "public-read-write"}),
            (
                s3.put_bucket_versioning,
                bucket | {"VersioningConfiguration": {"Status": "Enabled", "MFADelete": "Enabled"}},
            ),
            (s3.put_bucket_lifecycle_configuration, bucket | {"LifecycleConfiguration": {"Rules": [transition]}}),
            (s3.put_object_retention, key | {"Retention": {"Mode": "COMPLIANCE"}}),
            (s3.put_object_legal_hold, key | {"LegalHold": {"Status": "ON"}}),
            (s3.put_object_acl, key | {"ACL": "public-read"}),
            (s3.put_object, key | {"WriteOffsetBytes": 4}),
            (s3.restore_object, key),
        ]
        for call, arguments in attempts:
            with self.subTest(call.__name__), self.refused(501, "NotImplemented"):
                call(**arguments)
        s3.head_bucket(**bucket)
        self.assertEqual((self.read("key"), outcome(s3.head_bucket, Bucket="locked")), (b"data", "404"))

    def test_keys_metadata_tags_and_sizes_have_limits(self) -> None:
        self.put("k" * 1024, Metadata={"a": "v" * 2047})
        with self.refused(400, "KeyTooLongError"):
            self.put("k" * 1025)
        with self.refused(400, "MetadataTooLarge"):
            self.put("key", Metadata={"a": "v" * 2048})
        for tags in ["&".join(f"{number}=" for number in range(11)), "a=1&a=2", f"a={'v' * 257}"]:
            with self.subTest(tags), self.refused(400, "InvalidTag"):
                self.put("key", Tagging=tags)
        self.assertEqual(Request("GET", f"{URL}/{self.bucket}/%FF").send().verdict, (400, "InvalidURI"))
        huge = Request(
            "PUT", f"{URL}/{self.bucket}/key", b"", {"content-length": str(6 << 40), "expect": "100-continue"}
        )
        huge.sign(self.user.keys, "UNSIGNED-PAYLOAD")
        self.assertEqual(huge.send().verdict, (400, "EntityTooLarge"))
        self.assertEqual(self.keys(), ["k" * 1024])

    def test_xml_has_limits(self) -> None:
        self.put("key")
        one = b"<Object><Key>key</Key></Object>"
        for method, path, body, code in [
            ("POST", "?delete", b"<Delete>" + one + b" " * 4 * MIB + b"</Delete>", "MaxMessageLengthExceeded"),
            ("PUT", "?cors", b" " * MIB, "MaxMessageLengthExceeded"),
            ("PUT", "/key?tagging", b" " * MIB, "MaxMessageLengthExceeded"),
            ("POST", "?delete", b"<Delete>" + one, "MalformedXML"),
            ("POST", "?delete", b"<Delete>" + one + b"<a>" * 100_000, "MalformedXML"),
            (
                "POST",
                "?delete",
                b'<!DOCTYPE d [<!ENTITY e "key">]><Delete><Object><Key>&e;</Key></Object></Delete>',
                "MalformedXML",
            ),
            ("PUT", "?versioning", b"\xff", "MalformedXML"),
            ("PUT", "?lifecycle", b"", "MalformedXML"),
        ]:
            self.assertEqual(self.send(method, path, body).verdict, (400, code), (path, body[:60]))
        self.assertEqual(self.keys(), ["key"])
