"""Versioning: turned on, used, and suspended."""

from .common import MIB, Case, noise
from .multipart import Upload


class Versions(Case):
    def versioning(self, status: str) -> None:
        self.other.put_bucket_versioning(Bucket=self.bucket, VersioningConfiguration={"Status": status})
        self.has(self.s3.get_bucket_versioning(Bucket=self.bucket), Status=status)

    def history(self) -> list[tuple[str, str, bool]]:
        """One entry a page, so that versions and delete markers keep their order."""
        pages = self.other.get_paginator("list_object_versions").paginate(
            Bucket=self.bucket, PaginationConfig={"PageSize": 1}
        )
        entries = [entry for page in pages for entry in page.get("Versions", []) + page.get("DeleteMarkers", [])]
        return [(entry["Key"], entry["VersionId"], entry["IsLatest"]) for entry in entries]

    def test_every_version_stays_until_it_is_deleted_by_name(self) -> None:
        self.has(self.s3.get_bucket_versioning(Bucket=self.bucket), Status=None)
        self.has(self.put("key", b"before"), VersionId=None)
        self.versioning("Enabled")
        large = noise(2 * MIB)
        first, second, other = (
            self.put(*it)["VersionId"] for it in [("key", large), ("key", b"second"), ("key+", b"")]
        )
        deleted = self.s3.delete_object(**self.at("key"))
        self.has(deleted, DeleteMarker=True)
        marker = deleted["VersionId"]
        older = [("key", version, False) for version in [second, first, "null"]]
        self.assertEqual(self.history(), [("key", marker, True), *older, ("key+", other, True)])
        self.assertEqual(self.keys(), ["key+"])
        self.assertEqual(self.send("GET", "/key").headers["x-amz-delete-marker"], "true")
        with self.refused(404, "NoSuchKey"):
            self.read("key")
        with self.refused(405, "MethodNotAllowed"):
            self.read("key", VersionId=marker)
        self.assertTrue(self.read("key", VersionId=first) == large)
        self.assertEqual(self.read("key", VersionId="null"), b"before")

        self.has(self.s3.delete_object(**self.at("key"), VersionId=marker), DeleteMarker=True, VersionId=marker)
        self.assertEqual(self.read("key"), b"second")
        self.s3.delete_object(**self.at("key"), VersionId=second)
        self.has(self.other.head_object(**self.at("key")), VersionId=first)
        with self.refused(404, "NoSuchVersion"):
            self.read("key", VersionId=second)
        with self.refused(400, "InvalidArgument"):
            self.read("key", VersionId="nonsense")

    def test_copies_uploads_and_tags_know_their_version(self) -> None:
        self.versioning("Enabled")
        first = self.put("key", b"first")["VersionId"]
        upload = Upload(self.s3, self.at("key"))
        second = upload.complete(upload.part(1, b"second"))["VersionId"]
        tags = [{"Key": "a", "Value": "1"}]
        self.s3.put_object_tagging(**self.at("key"), VersionId=first, Tagging={"TagSet": tags})
        self.has(self.other.get_object_tagging(**self.at("key")), TagSet=[], VersionId=second)
        self.has(
            self.s3.copy_object(**self.at("key"), CopySource=self.at("key") | {"VersionId": first}),
            CopySourceVersionId=first,
        )
        self.has(self.other.get_object_tagging(**self.at("key")), TagSet=tags)
        self.assertEqual(
            (self.read("key"), self.read("key", VersionId=second), len(self.history())), (b"first", b"second", 3)
        )

    def test_while_suspended_only_the_null_version_is_replaced(self) -> None:
        self.versioning("Enabled")
        kept = self.put("key", b"kept")["VersionId"]
        self.versioning("Suspended")
        self.put("key", b"one")
        self.put("key", b"two")
        self.assertEqual((self.read("key"), self.history()), (b"two", [("key", "null", True), ("key", kept, False)]))
        self.has(self.s3.delete_object(**self.at("key")), DeleteMarker=True, VersionId="null")
        self.assertEqual((self.keys(), self.history()), ([], [("key", "null", True), ("key", kept, False)]))

    def test_a_bucket_is_empty_only_without_versions_and_markers(self) -> None:
        self.versioning("Enabled")
        self.put("key")
        answer = self.s3.delete_objects(Bucket=self.bucket, Delete={"Objects": [{"Key": "key"}]})
        self.has(answer["Deleted"][0], DeleteMarker=True, DeleteMarkerVersionId=self.history()[0][1])
        self.put("key", IfNoneMatch="*")
        with self.refused(409, "BucketNotEmpty"):
            self.s3.delete_bucket(Bucket=self.bucket)
        everything = [{"Key": key, "VersionId": version} for key, version, _ in self.history()]
        self.has(self.s3.delete_objects(Bucket=self.bucket, Delete={"Objects": everything}), Errors=None)
        self.s3.delete_bucket(Bucket=self.bucket)
