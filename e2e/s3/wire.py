"""Requests made byte by byte, with SigV4 written from its specification, so that any part can be made wrong."""

import hashlib
import hmac
import os
import re
import socket
import ssl
import time
from dataclasses import dataclass, field
from http.client import HTTPMessage, HTTPResponse
from typing import NamedTuple
from urllib.parse import urlsplit

CERTIFICATE = os.environ["S3_CERTIFICATE"]
ALGORITHM = "AWS4-HMAC-SHA256"
UNSIGNED_TRAILER = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
SIGNED_CHUNKS = f"STREAMING-{ALGORITHM}-PAYLOAD"
SIGNED_TRAILER = f"{SIGNED_CHUNKS}-TRAILER"
CHUNK_BYTES = 64 << 10


class Keys(NamedTuple):
    access: str
    secret: str


class Reply(NamedTuple):
    status: int
    headers: HTTPMessage
    body: bytes

    @property
    def verdict(self) -> tuple[int, str]:
        code = re.search(rb"<Code>(.*?)</Code>", self.body)
        return self.status, code[1].decode() if code else ""


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class Signer:
    def __init__(self, secret: str, seconds_off: int, region: str) -> None:
        self.date = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(time.time() + seconds_off))
        self.scope = f"{self.date[:8]}/{region}/s3/aws4_request"
        self.key = f"AWS4{secret}".encode()
        for part in self.scope.split("/"):
            self.key = hmac.digest(self.key, part.encode(), "sha256")
        self.last = ""

    def sign(self, kind: str, *lines: str) -> str:
        text = "\n".join([ALGORITHM + kind, self.date, self.scope, *lines])
        self.last = hmac.digest(self.key, text.encode(), "sha256").hex()
        return self.last


@dataclass
class Request:
    method: str
    url: str
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)

    def sign(self, keys: Keys, payload: str, seconds_off: int = 0, region: str = "cuttle") -> Signer:
        """The URL must be encoded as SigV4 would have it."""
        url, signer = urlsplit(self.url), Signer(keys.secret, seconds_off, region)
        self.headers = {"host": url.netloc, "x-amz-date": signer.date, "x-amz-content-sha256": payload} | self.headers
        query = "&".join(sorted(pair if "=" in pair else f"{pair}=" for pair in url.query.split("&") if pair))
        names = sorted(self.headers)
        lines = "".join(f"{name}:{self.headers[name]}\n" for name in names)
        canonical = "\n".join([self.method, url.path, query, lines, ";".join(names), payload])
        self.headers["authorization"] = (
            f"{ALGORITHM} Credential={keys.access}/{signer.scope}, SignedHeaders={';'.join(names)}, "
            f"Signature={signer.sign('', sha256(canonical.encode()))}"
        )
        return signer

    def begin(self, count: int) -> socket.socket:
        """Sends the head, and that many bytes of the body."""
        url = urlsplit(self.url)
        connection = socket.create_connection(("127.0.0.1", url.port), timeout=60)
        if url.scheme == "https":
            connection = ssl.create_default_context(cafile=CERTIFICATE).wrap_socket(
                connection, server_hostname="localhost"
            )
        length = {} if "transfer-encoding" in self.headers else {"content-length": str(len(self.body))}
        lines = "".join(
            f"{name}: {value}\r\n" for name, value in ({"host": url.netloc} | length | self.headers).items()
        )
        target = url.path + (f"?{url.query}" if url.query else "")
        connection.sendall(f"{self.method} {target} HTTP/1.1\r\n{lines}\r\n".encode() + self.body[:count])
        return connection

    def reply(self, connection: socket.socket) -> Reply:
        with connection, HTTPResponse(connection, method=self.method) as response:
            response.begin()
            return Reply(response.status, response.headers, response.read())

    def send(self) -> Reply:
        return self.reply(self.begin(len(self.body)))


def signed(keys: Keys, method: str, url: str, body: bytes = b"", headers: dict[str, str] | None = None) -> Request:
    request = Request(method, url, body, headers or {})
    request.sign(keys, sha256(body))
    return request


def chunked(keys: Keys, url: str, form: str, data: bytes, trailer: str = "", declared: int | None = None) -> Request:
    """A PUT in one of the three aws-chunked forms. `trailer` is `name:value`."""
    length = len(data) if declared is None else declared
    request = Request("PUT", url, b"", {"content-encoding": "aws-chunked", "x-amz-decoded-content-length": str(length)})
    if trailer:
        request.headers["x-amz-trailer"] = trailer.split(":")[0]
    signer, is_signed = request.sign(keys, form), form != UNSIGNED_TRAILER
    for chunk in [*(data[start : start + CHUNK_BYTES] for start in range(0, len(data), CHUNK_BYTES)), b""]:
        signature = signer.sign("-PAYLOAD", signer.last, sha256(b""), sha256(chunk))
        line = f"{len(chunk):x}" + (f";chunk-signature={signature}" if is_signed else "")
        request.body += f"{line}\r\n".encode() + (chunk + b"\r\n" if chunk else b"")
    if trailer:
        signature = signer.sign("-TRAILER", signer.last, sha256(f"{trailer}\n".encode()))
        request.body += (f"{trailer}\r\n" + (f"x-amz-trailer-signature:{signature}\r\n" if is_signed else "")).encode()
    request.body += b"\r\n"
    return request
