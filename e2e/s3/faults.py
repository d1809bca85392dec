"""Daemons are killed while a part is half sent. `cuttle dev` starts them again."""

import os
import signal
from pathlib import Path

from .common import MIB, OTHER_URL, URL, Case, cuttle, etag, noise
from .multipart import Upload, etag_of_parts
from .wire import Request, signed


def kill(daemon: str) -> None:
    os.kill(int(Path(os.environ["S3_DEV_DIR"], "run", f"{daemon}.pid").read_text()), signal.SIGKILL)


def serves(url: str) -> bool:
    try:
        return Request("GET", f"{url}/").send().status == 403
    except OSError:
        return False


class Faults(Case):
    def test_acknowledged_parts_stay_and_a_half_sent_one_never_counts(self) -> None:
        data = [noise(size * MIB, size) for size in [5, 12, 13]]
        self.put("key", b"old")
        upload = Upload(self.s3, self.at("key"))
        upload.part(1, data[0])

        def part(url: str, number: int) -> Request:
            address = f"{url}/{self.bucket}/key?partNumber={number}&uploadId={upload.at['UploadId']}"
            return signed(self.user.keys, "PUT", address, data[number - 1])

        with part(URL, 2).begin(11 * MIB):
            kill("gateway.0")
        self.assertEqual([item["ETag"] for item in self.other.list_parts(**upload.at)["Parts"]], [etag(data[0])])
        self.assertEqual(part(OTHER_URL, 2).send().verdict, (200, ""))

        request = part(OTHER_URL, 3)
        connection = request.begin(11 * MIB)
        kill("osd.0")
        connection.sendall(request.body[11 * MIB :])
        self.assertEqual((request.reply(connection).verdict, self.read("key")), ((200, ""), b"old"))

        self.eventually(lambda: serves(URL))
        done = upload.complete(*({"PartNumber": index + 1, "ETag": etag(part)} for index, part in enumerate(data)))
        self.has(done, ETag=etag_of_parts(*data))
        cuttle("status", "--wait-clean", "60s")
        kill("osd.2")  # The OSD that was away must now serve what it missed.
        self.assertTrue(self.read("key") == b"".join(data))
        cuttle("status", "--wait-clean", "60s")
