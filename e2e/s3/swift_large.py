"""Large objects, and objects that S3 uploaded in parts."""

import json
import subprocess
from typing import Any

import requests  # type: ignore[import-untyped]

from .common import MIB, noise, outcome
from .swift_common import AUTH, Case, md5

PIECES = [b"0123", noise(MIB), b"", b"456"]
WHOLE = b"".join(PIECES)
ETAG = f'"{md5("".join(map(md5, PIECES)).encode())}"'


class Large(Case):
    def setUp(self) -> None:
        super().setUp()
        self.segments = [
            {"path": f"/{self.box}/é {index}", "etag": self.put(f"é {index}", piece), "size_bytes": len(piece)}
            for index, piece in enumerate(PIECES)
        ]
        self.assertEqual(self.manifest("static", self.segments, etag=ETAG), ETAG.strip('"'))
        self.put("dynamic", b"", {"X-Object-Manifest": f"{self.box}/%C3%A9%20"})

    def manifest(self, name: str, segments: Any, **more: Any) -> str:
        return self.put(name, json.dumps(segments).encode(), query_string="multipart-manifest=put", **more)

    def test_both_kinds_read_as_one_object_and_outlive_a_post(self) -> None:
        for name in ("static", "dynamic"):
            self.swift.post_object(self.box, name, {"X-Object-Meta-A": "1"})
            self.has(self.other.head_object(self.box, name), {"content-length": str(len(WHOLE)), "etag": ETAG})
            self.assertEqual(self.read(name, {"If-Match": ETAG}), WHOLE)
            for first, last in [(0, 3), (3, 4), (2, MIB + 5), (MIB + 4, MIB + 6)]:
                self.assertEqual(self.read(name, {"Range": f"bytes={first}-{last}"}), WHOLE[first : last + 1])
        self.has(self.other.get_container(self.box, prefix="static")[1][0], {"bytes": len(WHOLE), "slo_etag": ETAG})
        self.assertEqual(json.loads(self.read("static", query_string="multipart-manifest=get&format=raw")), self.segments)
        self.put("é 9", b"more")
        self.assertEqual((self.read("static"), self.read("dynamic")), (WHOLE, WHOLE + b"more"))

    def test_s3_gets_no_manifest_but_a_joined_copy(self) -> None:
        for name in ("static", "dynamic"):
            source = {"Bucket": self.box, "Key": name}
            self.assertEqual(outcome(self.s3.get_object, **source), "InvalidObjectState")
            self.assertEqual(outcome(self.s3.copy_object, Bucket=self.box, Key="b", CopySource=source), "InvalidObjectState")
            self.swift.copy_object(self.box, name, f"/{self.box}/joined")
            joined = self.s3.get_object(Bucket=self.box, Key="joined")
            self.assertEqual((joined["Body"].read(), joined["ETag"]), (WHOLE, f'"{md5(WHOLE)}"'))
            copied = self.send("COPY", f"/{self.box}/{name}?multipart-manifest=get", {"Destination": f"{self.box}/twin"})
            self.assertEqual((copied.status_code, self.read("twin")), (201, WHOLE))
            self.assertEqual(self.other.head_object(self.box, "twin")["etag"], ETAG)

    def test_a_changed_or_missing_segment_is_never_passed_over(self) -> None:
        self.put("é 3", b"789")
        with self.assertRaises(requests.RequestException):
            self.send("GET", f"/{self.box}/static")
        self.swift.delete_object(self.box, "é 0")
        with self.refused(409, "gone or has changed"):
            self.read("static")

    def test_a_bad_manifest_is_refused(self) -> None:
        good = self.segments[0]
        changes: list[dict[str, Any]] = [
            {"etag": md5(b"other")},
            {"size_bytes": 5},
            {"path": f"/{self.box}/absent"},
            {"path": self.box},
            {"range": "0-1"},
            {"path": f"/{self.box}/static", "etag": None, "size_bytes": None},
        ]
        for bad in [[], {}, "text", [{"data": "YQ=="}], *([good | change] for change in changes)]:
            with self.subTest(bad), self.refused(400):
                self.manifest("new", bad)
        with self.refused(400, "replace it"):
            self.manifest("é 0", [good])
        with self.refused(413):
            self.manifest("new", [good] * 1001)
        with self.refused(422):
            self.manifest("new", [good], etag=md5(b"other"))
        with self.refused(400):
            self.put("new", b"", {"X-Object-Manifest": self.box})
        with self.refused(400):
            self.swift.post_object(self.box, "static", {"X-Object-Manifest": f"{self.box}/a"})
        self.assertEqual((self.names(prefix="new"), self.read("static")), ([], WHOLE))

    def test_segments_are_deleted_only_when_that_is_asked_for(self) -> None:
        self.manifest("twin", self.segments)
        for name in ("twin", "dynamic"):
            self.swift.delete_object(self.box, name)
        self.assertEqual(self.read("static"), WHOLE)
        self.swift.delete_object(self.box, "static", query_string="multipart-manifest=delete")
        self.assertEqual(self.names(), [])

    def test_an_object_that_s3_uploaded_in_parts_passes_the_clients_check(self) -> None:
        where, data = {"Bucket": self.box, "Key": "parts"}, noise(5 * MIB + 1)
        where["UploadId"] = self.s3.create_multipart_upload(**where)["UploadId"]
        parts = [
            {"PartNumber": number, "ETag": self.s3.upload_part(**where, PartNumber=number, Body=part)["ETag"]}
            for number, part in enumerate([data[:-1], data[-1:]], 1)
        ]
        self.s3.complete_multipart_upload(**where, MultipartUpload={"Parts": parts})
        command = ["swift", f"--auth={AUTH}", f"--user={self.user.name}", f"--key={self.user.keys.secret}"]
        self.assertEqual(subprocess.check_output([*command, "download", self.box, "parts", "--output=-"]), data)
        self.manifest("outer", [{"path": f"{self.box}/parts"}])
        self.assertEqual(self.read("outer"), data)
        subprocess.check_output([*command, "delete", self.box, "parts"])
        self.assertEqual(self.names(prefix="parts"), [])
