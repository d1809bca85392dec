"""Who may do what: owners, grantees, strangers, the public, and users whose rights are narrowed."""

from typing import Any

from .common import MIB, URL, Case, User, cuttle, outcome
from .multipart import Upload
from .wire import Request

READS = {"get", "head", "tags", "list", "versions", "copy from", "copy a part from"}
WRITES = {"put", "copy to", "tag", "start an upload", "delete", "delete many"}


class Access(Case):
    def allowed(self, user: User) -> set[str]:
        """Tries everything on the test's bucket. What fails must fail for want of access."""
        s3, bucket, key = user.s3, {"Bucket": self.bucket}, self.at("key")
        own = {"Bucket": user.new_bucket(), "Key": "own"}
        s3.put_object(**own)
        self.put("key")
        attempts: dict[str, tuple[Any, dict[str, Any]]] = {
            "get": (s3.get_object, key),
            "head": (s3.head_object, key),
            "tags": (s3.get_object_tagging, key),
            "list": (s3.list_objects_v2, bucket),
            "versions": (s3.list_object_versions, bucket),
            "copy from": (s3.copy_object, own | {"CopySource": key}),
            "copy a part from": (s3.upload_part_copy, Upload(s3, own).at | {"PartNumber": 1, "CopySource": key}),
            "put": (s3.put_object, key),
            "copy to": (s3.copy_object, key | {"CopySource": own}),
            "tag": (s3.put_object_tagging, key | {"Tagging": {"TagSet": []}}),
            "start an upload": (s3.create_multipart_upload, key),
            "delete": (s3.delete_object, key),
            "delete many": (s3.delete_objects, bucket | {"Delete": {"Objects": [{"Key": "key"}]}}),
            "read the ACL": (s3.get_bucket_acl, bucket),
            "publish": (s3.put_bucket_acl, bucket | {"ACL": "public-read"}),
            "version": (s3.put_bucket_versioning, bucket | {"VersioningConfiguration": {"Status": "Enabled"}}),
            "drop the rules": (s3.delete_bucket_lifecycle, bucket),
            "delete the bucket": (s3.delete_bucket, bucket),
        }
        outcomes = {name: outcome(call, **arguments) for name, (call, arguments) in attempts.items()}
        self.assertLessEqual(set(outcomes.values()), {"ok", "AccessDenied", "403"}, outcomes)
        return {name for name in outcomes if outcomes[name] == "ok"}

    def test_a_grant_gives_what_it_names_until_it_is_taken_back(self) -> None:
        guest = User()
        self.assertEqual(self.allowed(guest), set())
        self.other.put_bucket_acl(Bucket=self.bucket, GrantRead=f"id={guest.name}")
        self.assertEqual(self.allowed(guest), READS)
        self.assertEqual(self.allowed(User("--admin")), set())

        acl = self.s3.get_bucket_acl(Bucket=self.bucket)
        grants = [(grant["Grantee"]["ID"], grant["Permission"]) for grant in acl["Grants"]]
        self.assertEqual(grants, [(self.user.name, "FULL_CONTROL"), (guest.name, "READ")])
        acl["Grants"][1]["Permission"] = "WRITE"
        self.other.put_bucket_acl(
            Bucket=self.bucket, AccessControlPolicy={"Owner": acl["Owner"], "Grants": acl["Grants"]}
        )
        self.assertEqual(self.allowed(guest), WRITES)
        self.other.put_bucket_acl(Bucket=self.bucket, ACL="private")
        self.assertEqual(self.allowed(guest), set())
        self.assertNotIn(self.bucket, [bucket["Name"] for bucket in guest.s3.list_buckets()["Buckets"]])
        with self.refused(400, "InvalidArgument"):
            self.s3.put_bucket_acl(Bucket=self.bucket, GrantRead="id=nobody")

    def test_a_stranger_learns_nothing_of_keys_and_cannot_touch_an_upload(self) -> None:
        stranger, upload = User().s3, Upload(self.s3, self.at("key"))
        parts = {"MultipartUpload": {"Parts": [upload.part(1, b"data")]}}
        outcomes = [
            outcome(stranger.get_object, **self.at("absent")),
            outcome(stranger.list_multipart_uploads, Bucket=self.bucket),
            outcome(stranger.list_parts, **upload.at),
            outcome(stranger.upload_part, **upload.at, PartNumber=1),
            outcome(stranger.complete_multipart_upload, **upload.at, **parts),
            outcome(stranger.abort_multipart_upload, **upload.at),
        ]
        self.assertEqual(set(outcomes), {"AccessDenied"}, outcomes)

    def test_the_public_reads_a_public_bucket_and_its_pages_cannot_run(self) -> None:
        url = f"{URL}/{self.bucket}"
        self.put("page", b"<script></script>", ContentType="text/html")
        for address in [f"{URL}/", url, f"{url}/page"]:
            self.assertEqual(Request("GET", address).send().verdict, (403, "AccessDenied"))
        self.other.put_bucket_acl(Bucket=self.bucket, ACL="public-read")
        page = Request("GET", f"{url}/page").send()
        self.assertEqual(
            (page.body, page.headers["content-security-policy"]), (b"<script></script>", "sandbox allow-downloads")
        )
        self.assertIn(b"<Key>page</Key>", Request("GET", url).send().body)
        for method, path in [("PUT", "/page"), ("DELETE", "/page"), ("POST", "/page?uploads"), ("GET", "?acl")]:
            self.assertEqual(Request(method, url + path).send().verdict, (403, "AccessDenied"), (method, path))
        self.assertEqual(self.allowed(User()), READS)
        self.other.put_bucket_acl(Bucket=self.bucket, ACL="private")
        self.assertEqual(Request("GET", f"{url}/page").send().verdict, (403, "AccessDenied"))

    def test_a_quota_is_kept(self) -> None:
        user = User("--quota", "1Mi")
        at = {"Bucket": user.new_bucket(), "Key": "key"}
        user.s3.put_object(**at, Body=b"small")
        with self.refused(403, "QuotaExceeded"):
            user.s3.put_object(**at, Body=bytes(2 * MIB))
        with self.refused(403, "QuotaExceeded"):
            Upload(user.s3, at).part(1, bytes(2 * MIB))
        self.assertEqual(user.s3.get_object(**at)["Body"].read(), b"small")

    def test_a_role_a_revoked_key_and_a_disabled_user_are_obeyed(self) -> None:
        user = User()
        at = {"Bucket": user.new_bucket(), "Key": "key"}
        user.s3.put_object(**at)
        cuttle("user", "update", user.name, "--role", "read-only")
        self.eventually(lambda: outcome(user.s3.put_object, **at) == "AccessDenied")
        self.assertEqual(
            (outcome(user.s3.get_object, **at), outcome(user.s3.delete_object, **at)), ("ok", "AccessDenied")
        )
        cuttle("user", "update", user.name, "--disable")
        self.eventually(lambda: outcome(user.s3.get_object, **at) == "AccessDenied")
        cuttle("user", "update", user.name, "--enable")
        cuttle("user", "key", "revoke", user.name, user.keys.access)
        self.eventually(lambda: outcome(user.s3.get_object, **at) == "InvalidAccessKeyId")
