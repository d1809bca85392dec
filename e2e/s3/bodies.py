"""Every way to sign and frame a body, and every way to get one wrong. A refused body leaves the old object."""

import hashlib
import socket

from .common import ALGORITHMS, MIB, URL, Case, checksum, client, encoded, noise
from .wire import (
    SIGNED_CHUNKS,
    SIGNED_TRAILER,
    UNSIGNED_TRAILER,
    Keys,
    Request,
    chunked,
    sha256,
    signed,
)

DATA = noise(MIB + 150_000)
TRAILER = f"x-amz-checksum-crc32:{checksum('CRC32', DATA)}"
FORMS = {SIGNED_CHUNKS: "", SIGNED_TRAILER: TRAILER, UNSIGNED_TRAILER: TRAILER}


def flipped(request: Request, index: int = 1000) -> Request:
    body = bytearray(request.body)
    body[index] ^= 1
    return Request(request.method, request.url, bytes(body), request.headers)


class Bodies(Case):
    def setUp(self) -> None:
        super().setUp()
        self.url, self.signer = f"{URL}/{self.bucket}/key", self.user.keys
        self.put("key", b"old")

    def stores(self, request: Request, data: bytes) -> None:
        self.assertEqual(request.send().verdict, (200, ""))
        self.assertTrue(self.read("key") == data)
        self.put("key", b"old")

    def fails(self, request: Request, status: int, code: str) -> None:
        self.assertEqual((request.send().verdict, self.read("key")), ((status, code), b"old"))

    def test_each_form_is_stored_with_or_without_chunks_of_http(self) -> None:
        unsigned = Request("PUT", self.url, DATA)
        unsigned.sign(self.signer, "UNSIGNED-PAYLOAD")
        requests = [chunked(self.signer, self.url, form, DATA, trailer) for form, trailer in FORMS.items()]
        for request in [signed(self.signer, "PUT", self.url, DATA), unsigned, *requests]:
            self.stores(request, DATA)
            request.headers["transfer-encoding"] = "chunked"
            request.body = b"%x\r\n%b\r\n0\r\n\r\n" % (len(request.body), request.body)
            self.stores(request, DATA)
        self.stores(chunked(self.signer, self.url, SIGNED_CHUNKS, b""), b"")

    def test_each_checksum_may_come_in_either_trailer(self) -> None:
        for algorithm in ALGORITHMS:
            trailer = f"x-amz-checksum-{algorithm.lower()}:{checksum(algorithm, b'data')}"
            for form in [SIGNED_TRAILER, UNSIGNED_TRAILER]:
                self.fails(chunked(self.signer, self.url, form, b"dada", trailer), 400, "BadDigest")
                self.stores(chunked(self.signer, self.url, form, b"data", trailer), b"data")

    def test_one_changed_bit_is_caught(self) -> None:
        self.fails(flipped(signed(self.signer, "PUT", self.url, DATA)), 400, "XAmzContentSHA256Mismatch")
        self.fails(flipped(chunked(self.signer, self.url, UNSIGNED_TRAILER, DATA, TRAILER)), 400, "BadDigest")
        for form in [SIGNED_CHUNKS, SIGNED_TRAILER]:
            for index in [1000, -1000, -6]:
                self.fails(
                    flipped(chunked(self.signer, self.url, form, DATA, FORMS[form]), index),
                    403,
                    "SignatureDoesNotMatch",
                )
        with self.refused(400, "BadDigest"):
            self.put("key", DATA, ContentMD5=encoded(hashlib.md5(b"other").digest()))
        self.fails(signed(self.signer, "PUT", self.url, b"data", {"content-md5": "short"}), 400, "InvalidDigest")

    def test_chunks_must_add_up_and_end(self) -> None:
        for form, trailer in FORMS.items():
            for declared in [len(DATA) - 1, len(DATA) + 1]:
                self.fails(chunked(self.signer, self.url, form, DATA, trailer, declared), 400, "IncompleteBody")
            request = chunked(self.signer, self.url, form, DATA, trailer)
            self.fails(Request("PUT", self.url, request.body[:-5000], request.headers), 400, "IncompleteBody")
            self.fails(Request("PUT", self.url, b"f" * 100_000, request.headers), 400, "InvalidRequest")
            if trailer:
                request.body = request.body[: request.body.rindex(b"x-amz-checksum")] + b"\r\n"
                self.fails(request, 400, "MalformedTrailerError")

    def test_a_body_that_is_cut_short_stores_nothing(self) -> None:
        for data in [b"a short body", DATA]:
            request = Request("PUT", self.url, data)
            request.sign(self.signer, "UNSIGNED-PAYLOAD")
            connection = request.begin(len(data) - 1)
            socket.socket.shutdown(connection, socket.SHUT_WR)  # Beneath TLS, which could then no longer read.
            self.assertEqual((request.reply(connection).verdict, self.read("key")), ((400, "IncompleteBody"), b"old"))

    def test_a_signature_needs_the_right_key_and_time_but_any_region(self) -> None:
        with self.refused(403, "SignatureDoesNotMatch"):
            client(Keys(self.signer.access, "wrong")).put_object(**self.at("key"), Body=DATA)
        with self.refused(403, "InvalidAccessKeyId"):
            client(Keys("UNKNOWN", self.signer.secret)).put_object(**self.at("key"), Body=DATA)
        with self.refused(400, "InvalidRequest"):
            client(self.signer, signature_version="s3").put_object(**self.at("key"), Body=b"version 2")
        for seconds_off in [-1200, 1200]:
            request = Request("PUT", self.url, b"data")
            request.sign(self.signer, sha256(b"data"), seconds_off)
            self.fails(request, 403, "RequestTimeTooSkewed")
        for region in ["us-east-1", "US", "my_region", ""]:
            request = Request("PUT", self.url, b"data")
            request.sign(self.signer, sha256(b"data"), region=region)
            self.stores(request, b"data")
        request.headers["x-amz-tagging"] = "added=later"
        self.fails(request, 403, "AccessDenied")
