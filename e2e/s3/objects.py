"""Single objects: their bytes, names, headers, checksums, conditions, copies and deletion."""

import socket
from datetime import UTC, datetime, timedelta
from typing import Any
from unittest.mock import patch

from .common import (
    ALGORITHMS,
    AWKWARD_KEYS,
    MIB,
    OTHER_URL,
    URL,
    Case,
    checksum,
    client,
    etag,
    noise,
)
from .wire import UNSIGNED_TRAILER, sha256

HEADERS: dict[str, Any] = {
    "CacheControl": "max-age=5",
    "ContentDisposition": 'attachment; filename="a b.txt"',
    "ContentEncoding": "gzip",
    "ContentLanguage": "de",
    "ContentType": "text/plain; charset=utf-8",
    "Metadata": {"colour": "deep  blue", "empty": "", "under_score": "=?="},
}


class Objects(Case):
    def test_every_size_comes_back_through_another_gateway(self) -> None:
        for size in [0, 1, 4096, 65537, MIB, 4 * MIB + 1]:
            data = noise(size)
            self.has(self.put("key", data), ETag=etag(data), ChecksumCRC32=checksum("CRC32", data))
            self.has(self.other.head_object(**self.at("key")), ETag=etag(data), ContentLength=size)
            self.assertTrue(self.read("key") == data, size)

    def test_boto3_signs_a_plain_body_and_sends_a_trailer_over_tls(self) -> None:
        s3, forms = client(self.user.keys), []
        s3.meta.events.register(
            "before-send", lambda request, **_: forms.append(request.headers["x-amz-content-sha256"])
        )
        s3.put_object(**self.at("key"), Body=b"data")
        self.assertEqual(forms, [(UNSIGNED_TRAILER if URL.startswith("https") else sha256(b"data")).encode()])
        self.has(self.other.head_object(**self.at("key")), ContentEncoding=None, ContentLength=4)

    def test_awkward_keys_come_back_exactly(self) -> None:
        for key in AWKWARD_KEYS:
            self.put(key, key.encode())
        self.assertEqual(self.keys(), sorted(AWKWARD_KEYS))
        for key in AWKWARD_KEYS:
            self.s3.copy_object(**self.at("copy"), CopySource=self.at(key))
            self.assertEqual((self.read(key), self.read("copy")), (key.encode(), key.encode()))
        deleted = self.s3.delete_objects(Bucket=self.bucket, Delete={"Objects": [{"Key": key} for key in AWKWARD_KEYS]})
        self.assertEqual([item["Key"] for item in deleted["Deleted"]], AWKWARD_KEYS)
        self.assertEqual(self.keys(), ["copy"])

    def test_a_host_can_name_the_bucket(self) -> None:
        hosted = client(self.user.keys, OTHER_URL.replace("127.0.0.1", "localhost"), s3={"addressing_style": "virtual"})
        resolve, hosts = socket.getaddrinfo, set()

        def loopback(host: str, *rest: Any) -> Any:
            hosts.add(host)
            return resolve("127.0.0.1", *rest)

        keys = ["/leading", "a+b c/", "auth/v1.0", "info", "swift/v1/a"]
        with patch("socket.getaddrinfo", loopback):
            for key in keys:
                hosted.put_object(**self.at(key), Body=key)
                self.assertEqual(hosted.get_object(**self.at(key))["Body"].read(), key.encode())
            self.has(hosted.list_objects_v2(Bucket=self.bucket), KeyCount=len(keys))
        self.assertEqual((hosts, self.keys()), ({f"{self.bucket}.localhost"}, keys))

    def test_headers_and_metadata_are_kept_until_an_overwrite(self) -> None:
        self.put("key", Expires=datetime(2040, 1, 1, tzinfo=UTC), **HEADERS)
        self.has(self.other.head_object(**self.at("key")), ExpiresString="Sun, 01 Jan 2040 00:00:00 GMT", **HEADERS)
        self.has(self.s3.get_object(**self.at("key"), ResponseContentType="a/b"), **HEADERS | {"ContentType": "a/b"})
        self.put("key")
        self.has(self.other.head_object(**self.at("key")), Metadata={}, ContentType="binary/octet-stream")

    def test_headers_may_hold_any_text(self) -> None:
        headers = {"x-amz-meta-name": "名前", "content-disposition": 'attachment; filename="é.txt"'}
        self.assertEqual(self.send("PUT", "/key?x-amz-meta-url=%C3%A9", b"", headers).verdict, (200, ""))
        found = self.send("GET", "/key?response-content-language=%C3%BC").headers
        for name, value in (headers | {"x-amz-meta-url": "é", "content-language": "ü"}).items():
            self.assertEqual(found[name].encode("latin-1").decode(), value)

    def test_ranges(self) -> None:
        data = noise(5 * MIB)
        self.put("key", data)
        size = len(data)
        for wanted, first, end in [
            ("0-0", 0, 1),
            ("-7", size - 7, size),
            ("5000000-9999999", 5000000, size),
            ("9-", 9, size),
        ]:
            answer = self.s3.get_object(**self.at("key"), Range=f"bytes={wanted}")
            self.has(answer, ContentRange=f"bytes {first}-{end - 1}/{size}")
            self.assertTrue(answer["Body"].read() == data[first:end], wanted)
        for edge in range(MIB, size, MIB):
            self.assertEqual(self.read("key", Range=f"bytes={edge - 3}-{edge + 2}"), data[edge - 3 : edge + 3])
        with self.refused(416, "InvalidRange"):
            self.read("key", Range=f"bytes={size}-")

    def test_each_checksum_is_verified_and_returned(self) -> None:
        data = noise(3000)
        for algorithm in ALGORITHMS:
            value = {f"Checksum{algorithm}": checksum(algorithm, data)}
            self.has(self.put(algorithm, data, **value), **value)
            with self.refused(400, "BadDigest"):
                self.put(algorithm, data[1:], **value)
            self.has(self.other.head_object(**self.at(algorithm), ChecksumMode="ENABLED"), **value)
            attributes = self.s3.get_object_attributes(
                **self.at(algorithm), ObjectAttributes=["Checksum", "ObjectSize"]
            )
            self.has(attributes, Checksum=value | {"ChecksumType": "FULL_OBJECT"}, ObjectSize=len(data))
            self.has(
                self.s3.copy_object(**self.at("copy"), CopySource=self.at("CRC32"), ChecksumAlgorithm=algorithm)[
                    "CopyObjectResult"
                ],
                **value,
            )
        self.has(self.put("key", data, ChecksumAlgorithm="SHA256"), ChecksumSHA256=checksum("SHA256", data))

    def test_conditional_reads(self) -> None:
        tag = self.put("key")["ETag"]
        then = self.s3.head_object(**self.at("key"))["LastModified"]
        before = then - timedelta(seconds=1)
        self.assertEqual(self.read("key", IfMatch=tag, IfNoneMatch='"other"'), b"data")
        self.assertEqual(self.read("key", IfModifiedSince=before, IfUnmodifiedSince=then), b"data")
        for condition in [{"IfNoneMatch": tag}, {"IfModifiedSince": then}]:
            with self.refused(304, "304"):
                self.read("key", **condition)
        for condition in [{"IfMatch": '"other"'}, {"IfUnmodifiedSince": before}]:
            with self.refused(412, "PreconditionFailed"):
                self.read("key", **condition)

    def test_conditional_writes_and_deletes(self) -> None:
        with self.refused(404, "NoSuchKey"):
            self.put("key", IfMatch=etag(b"first"))
        self.put("key", b"first", IfNoneMatch="*")
        for condition in [{"IfNoneMatch": "*"}, {"IfMatch": etag(b"other")}]:
            with self.refused(412, "PreconditionFailed"):
                self.put("key", b"lost", **condition)
        self.put("key", b"second", IfMatch=etag(b"first"))
        with self.refused(412, "PreconditionFailed"):
            self.s3.delete_object(**self.at("key"), IfMatch=etag(b"first"))
        self.assertEqual(self.read("key"), b"second")
        self.s3.delete_object(**self.at("key"), IfMatch=etag(b"second"))
        self.put("key", IfNoneMatch="*")

    def test_a_copy_keeps_or_replaces_what_is_said_of_it_and_outlives_its_source(self) -> None:
        data, source = noise(2 * MIB), {"Bucket": self.user.new_bucket(), "Key": "source"}
        self.s3.put_object(**source, Body=data, Tagging="a=1", **HEADERS)
        self.has(self.s3.copy_object(**self.at("copy"), CopySource=source)["CopyObjectResult"], ETag=etag(data))
        for condition in [
            {"CopySourceIfMatch": '"other"'},
            {"CopySourceIfNoneMatch": etag(data)},
            {"IfNoneMatch": "*"},
        ]:
            with self.refused(412, "PreconditionFailed"):
                self.s3.copy_object(**self.at("copy"), CopySource=source, **condition)
        self.s3.delete_object(**source)
        self.has(self.other.get_object(**self.at("copy")), TagCount=1, **HEADERS)
        with self.refused(400, "InvalidRequest"):
            self.s3.copy_object(**self.at("copy"), CopySource=self.at("copy"))
        self.s3.copy_object(
            **self.at("copy"), CopySource=self.at("copy"), MetadataDirective="REPLACE", Metadata={"b": "2"}
        )
        self.has(self.other.head_object(**self.at("copy")), Metadata={"b": "2"}, CacheControl=None, ETag=etag(data))
        self.assertTrue(self.read("copy") == data)
        with self.refused(404, "NoSuchKey"):
            self.s3.copy_object(**self.at("copy"), CopySource=source)

    def test_tags_change_without_the_object(self) -> None:
        self.put("key", Tagging="a%20b=c%2Bd&e")
        self.has(
            self.other.get_object_tagging(**self.at("key")),
            TagSet=[{"Key": "a b", "Value": "c+d"}, {"Key": "e", "Value": ""}],
        )
        tags = [{"Key": "größe", "Value": "1"}]
        self.s3.put_object_tagging(**self.at("key"), Tagging={"TagSet": tags})
        self.has(self.other.get_object_tagging(**self.at("key")), TagSet=tags)
        self.s3.delete_object_tagging(**self.at("key"))
        self.has(self.other.get_object_tagging(**self.at("key")), TagSet=[])
        self.assertEqual(self.read("key"), b"data")

    def test_what_is_absent_has_its_own_error_and_can_be_deleted(self) -> None:
        with self.refused(404, "NoSuchKey"):
            self.read("absent")
        with self.refused(404, "404"):
            self.s3.head_object(**self.at("absent"))
        with self.refused(404, "NoSuchBucket"):
            self.s3.put_object(Bucket="absent", Key="key")
        self.s3.delete_object(**self.at("absent"))
        self.put("kept")
        wishes = [{"Key": "absent"}, {"Key": "kept", "ETag": '"other"'}]
        answer = self.s3.delete_objects(Bucket=self.bucket, Delete={"Objects": wishes, "Quiet": True})
        self.assertEqual(
            [(error["Key"], error["Code"]) for error in answer["Errors"]], [("kept", "PreconditionFailed")]
        )
        self.assertEqual((answer.get("Deleted"), self.keys()), (None, ["kept"]))
