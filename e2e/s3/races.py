"""What clients of two gateways see of each other."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier
from typing import Any

from .common import MIB, URL, Case, etag, noise, outcome
from .multipart import Upload
from .wire import signed

RACERS = 6


class Races(Case):
    def race(self, key: str, size: int, **condition: str) -> str:
        """Returns the ETag of the one winner."""
        start, bodies = Barrier(RACERS), [f"{racer} {condition}".encode().ljust(size) for racer in range(RACERS)]

        def run(racer: int) -> str:
            start.wait()
            return outcome([self.s3, self.other][racer % 2].put_object, **self.at(key), Body=bodies[racer], **condition)

        with ThreadPoolExecutor(RACERS) as pool:
            outcomes = list(pool.map(run, range(RACERS)))
        self.assertEqual(sorted(outcomes), ["PreconditionFailed"] * (RACERS - 1) + ["ok"])
        winner = bodies[outcomes.index("ok")]
        self.assertTrue(self.read(key) == winner)
        return etag(winner)

    def test_one_writer_creates_and_one_replaces(self) -> None:
        for number, size in enumerate([100] * 10 + [MIB + 1]):
            self.race(f"key-{number}", size, IfMatch=self.race(f"key-{number}", size, IfNoneMatch="*"))

    def test_a_loser_leaves_no_version(self) -> None:
        self.s3.put_bucket_versioning(Bucket=self.bucket, VersioningConfiguration={"Status": "Enabled"})
        tags = [self.race("key", 100, IfNoneMatch="*")]
        for _ in range(5):
            tags.append(self.race("key", 100, IfMatch=tags[-1]))
        self.assertEqual(
            [item["ETag"] for item in self.other.list_object_versions(Bucket=self.bucket)["Versions"]], tags[::-1]
        )

    def test_one_upload_in_parts_creates(self) -> None:
        uploads = [Upload([self.s3, self.other][racer % 2], self.at("key")) for racer in range(RACERS)]
        parts, start = [upload.part(1, bytes([racer])) for racer, upload in enumerate(uploads)], Barrier(RACERS)

        def run(upload: Upload, part: dict[str, Any]) -> str:
            start.wait()
            return outcome(lambda: upload.complete(part, IfNoneMatch="*"))

        with ThreadPoolExecutor(RACERS) as pool:
            outcomes = list(pool.map(run, uploads, parts))
        self.assertEqual(sorted(outcomes), ["PreconditionFailed"] * (RACERS - 1) + ["ok"])
        self.assertEqual(self.read("key"), bytes([outcomes.index("ok")]))

    def test_an_object_appears_whole_or_not_at_all(self) -> None:
        self.put("key", b"old")
        request = signed(self.user.keys, "PUT", f"{URL}/{self.bucket}/key", noise(9 * MIB))
        connection = request.begin(len(request.body) - 1)
        self.assertEqual(self.read("key"), b"old")
        connection.sendall(request.body[-1:])
        self.assertEqual(request.reply(connection).status, 200)
        self.assertTrue(self.read("key") == request.body)

    def test_a_reader_outlives_an_overwrite_and_a_delete(self) -> None:
        data = noise(32 * MIB)  # More than the gateway and the sockets hold.
        self.put("key", data)
        body = self.s3.get_object(**self.at("key"))["Body"]
        start = body.read(10)
        self.other.put_object(**self.at("key"), Body=b"new")
        self.other.delete_object(**self.at("key"))
        self.assertTrue(start + body.read() == data)
