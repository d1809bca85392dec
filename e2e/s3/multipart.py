"""Uploads in parts: by boto3's transfer manager, and call by call."""

import base64
import hashlib
import io
from typing import Any

from .common import MIB, Case, checksum, etag, noise

FIRST, LAST = noise(5 * MIB, 1), noise(1000, 2)


def etag_of_parts(*parts: bytes) -> str:
    return f'"{hashlib.md5(b"".join(hashlib.md5(part).digest() for part in parts)).hexdigest()}-{len(parts)}"'


class Upload:
    def __init__(self, s3: Any, at: dict[str, str], **more: Any) -> None:
        self.s3, self.at = s3, at | {"UploadId": s3.create_multipart_upload(**at, **more)["UploadId"]}

    def part(self, number: int, data: bytes, **more: Any) -> dict[str, Any]:
        answer = self.s3.upload_part(**self.at, PartNumber=number, Body=data, **more)
        return {"PartNumber": number} | {name: answer[name] for name in answer if name.startswith(("ETag", "Checksum"))}

    def complete(self, *parts: dict[str, Any], **more: Any) -> Any:
        return self.s3.complete_multipart_upload(**self.at, MultipartUpload={"Parts": parts}, **more)


class Multipart(Case):
    def test_the_transfer_manager_uploads_copies_and_downloads(self) -> None:
        data, back = noise(9 * MIB), io.BytesIO()
        extra = {"ContentType": "multipart/form-data; boundary=a", "Metadata": {"a": "1"}}
        self.s3.upload_fileobj(io.BytesIO(data), self.bucket, "a+b c", ExtraArgs=extra)
        self.has(
            self.other.head_object(**self.at("a+b c")), ETag=etag_of_parts(data[: 8 * MIB], data[8 * MIB :]), **extra
        )
        self.s3.copy(self.at("a+b c"), self.bucket, "copy")
        self.s3.delete_object(**self.at("a+b c"))
        self.s3.download_fileobj(self.bucket, "copy", back)
        self.assertTrue(back.getvalue() == data)

    def test_parts_may_be_replaced_left_out_and_read_by_number(self) -> None:
        upload = Upload(self.s3, self.at("key"), ChecksumAlgorithm="SHA256", Tagging="a=1")
        stale = upload.part(7, b"stale", ChecksumAlgorithm="SHA256")
        first, last, spare = (
            upload.part(*part, ChecksumAlgorithm="SHA256") for part in [(2, FIRST), (7, LAST), (9, b"x")]
        )
        pages = self.other.get_paginator("list_parts").paginate(**upload.at, PaginationConfig={"PageSize": 2})
        listed = [[(part["PartNumber"], part["Size"], part["ETag"]) for part in page["Parts"]] for page in pages]
        self.assertEqual(listed, [[(2, len(FIRST), etag(FIRST)), (7, len(LAST), etag(LAST))], [(9, 1, etag(b"x"))]])
        for code, parts in [
            ("InvalidPart", [first, stale]),
            ("InvalidPart", [first, last | {"PartNumber": 8}]),
            ("InvalidPart", [first, last | {"ChecksumSHA256": spare["ChecksumSHA256"]}]),
            ("InvalidPartOrder", [last, first]),
            ("EntityTooSmall", [last, spare]),
            ("MalformedXML", []),
        ]:
            with self.subTest(code), self.refused(400, code):
                upload.complete(*parts)
        self.assertEqual(self.keys(), [])

        sums = b"".join(base64.b64decode(part["ChecksumSHA256"]) for part in [first, last])
        whole = {"ETag": etag_of_parts(FIRST, LAST), "ChecksumSHA256": checksum("SHA256", sums) + "-2"}
        for _ in range(2):  # A client whose answer was lost asks again.
            self.has(upload.complete(first, last), ChecksumType="COMPOSITE", **whole)
        self.has(self.other.head_object(**self.at("key"), ChecksumMode="ENABLED"), TagCount=1, **whole)
        self.assertTrue(self.read("key") == FIRST + LAST)
        self.assertEqual(self.read("key", Range=f"bytes={len(FIRST) - 2}-{len(FIRST) + 1}"), FIRST[-2:] + LAST[:2])
        second = self.s3.get_object(**self.at("key"), PartNumber=2)
        self.assertEqual((second["PartsCount"], second["Body"].read()), (2, LAST))
        with self.refused(416, "InvalidPartNumber"):
            self.read("key", PartNumber=3)
        parts = self.s3.get_object_attributes(**self.at("key"), ObjectAttributes=["ObjectParts"])["ObjectParts"][
            "Parts"
        ]
        self.assertEqual([part["Size"] for part in parts], [len(FIRST), len(LAST)])
        self.has(self.other.list_multipart_uploads(Bucket=self.bucket), Uploads=None)

    def test_a_checksum_of_the_whole_is_verified(self) -> None:
        upload = Upload(self.s3, self.at("key"), ChecksumAlgorithm="CRC32", ChecksumType="FULL_OBJECT")
        with self.refused(400, "BadDigest"):
            upload.part(1, LAST, ChecksumCRC32=checksum("CRC32", b"other"))
        self.has(self.s3.list_parts(**upload.at), Parts=None)
        parts = upload.part(1, FIRST), upload.part(2, LAST)
        with self.refused(400, "BadDigest"):
            upload.complete(*parts, ChecksumCRC32=checksum("CRC32", FIRST))
        whole = {"ChecksumCRC32": checksum("CRC32", FIRST + LAST), "ChecksumType": "FULL_OBJECT"}
        self.has(upload.complete(*parts, MpuObjectSize=len(FIRST + LAST), **whole), **whole)
        self.assertTrue(self.read("key") == FIRST + LAST)

    def test_a_part_is_copied_from_a_range(self) -> None:
        self.put("source", LAST)
        upload = Upload(self.s3, self.at("key"))
        copy = upload.at | {"PartNumber": 1, "CopySource": self.at("source")}
        with self.refused(400, "InvalidArgument"):
            self.s3.upload_part_copy(**copy, CopySourceRange="bytes=0-1000")
        with self.refused(412, "PreconditionFailed"):
            self.s3.upload_part_copy(**copy, CopySourceIfMatch='"other"')
        self.has(
            self.s3.upload_part_copy(**copy, CopySourceRange="bytes=10-19")["CopyPartResult"], ETag=etag(LAST[10:20])
        )
        upload.complete({"PartNumber": 1, "ETag": etag(LAST[10:20])})
        self.assertEqual(self.read("key"), LAST[10:20])

    def test_a_completion_can_be_conditional(self) -> None:
        upload = Upload(self.s3, self.at("key"))
        part = upload.part(1, LAST)
        self.put("key")
        with self.refused(412, "PreconditionFailed"):
            upload.complete(part, IfNoneMatch="*")
        self.assertEqual(self.read("key"), b"data")
        upload.complete(part, IfMatch=etag(b"data"))
        self.assertEqual(self.read("key"), LAST)

    def test_uploads_are_listed_until_they_are_aborted(self) -> None:
        uploads = [Upload(self.s3, self.at(key)) for key in ["a", "a", "a", "b/c", "b/d"]]
        paginator = self.other.get_paginator("list_multipart_uploads")
        listed = paginator.paginate(
            Bucket=self.bucket, Delimiter="/", PaginationConfig={"PageSize": 2}
        ).build_full_result()
        self.assertEqual(
            [item["UploadId"] for item in listed["Uploads"]], [upload.at["UploadId"] for upload in uploads[:3]]
        )
        self.has(listed, CommonPrefixes=[{"Prefix": "b/"}])
        part = uploads[0].part(1, LAST)
        for number in [0, 10001]:
            with self.refused(400, "InvalidArgument"):
                uploads[0].part(number, LAST)
        with self.refused(404, "NoSuchUpload"):
            self.s3.list_parts(**uploads[0].at | {"Key": "b/c"})
        for upload in uploads:
            self.other.abort_multipart_upload(**upload.at)
        with self.refused(404, "NoSuchUpload"):
            uploads[0].part(2, LAST)
        with self.refused(404, "NoSuchUpload"):
            uploads[0].complete(part)
        with self.refused(404, "NoSuchUpload"):
            self.s3.abort_multipart_upload(**self.at("a"), UploadId="nonsense")
        self.has(self.s3.list_multipart_uploads(Bucket=self.bucket), Uploads=None)
