"""Users, clients and a fresh bucket for each test.

boto3 is at its defaults, except that it never retries, so that no failure is hidden.
"""

import base64
import hashlib
import json
import os
import random
import secrets
import subprocess
import time
import unittest
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import boto3  # type: ignore[import-not-found]
from botocore.config import Config  # type: ignore[import-not-found]
from botocore.exceptions import ClientError  # type: ignore[import-not-found]

from .wire import CERTIFICATE, Keys, Reply, signed

URL = os.environ["S3_URL"]
OTHER_URL = os.environ["AWS_ENDPOINT_URL_1"]
MIB = 1 << 20
ALGORITHMS = ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"]
AWKWARD_KEYS = [
    *["a+b", "a b", " edge ", "100%", "%2F", "%zz", "a//b", "/leading", "../up", "a/../b", "a/./b", ".", ".."],
    *["folder/", "folder//", "/", "q?x=1&y#z", "<&>\"'", "back\\slash", "tab\tline\nreturn\r", "~!*()$,;=:@"],
    *["caf\u00e9", "cafe\u0301", "名前/😀", "\u202eright", "\U0010ffff", "é" * 512],
]


def cuttle(*words: str) -> str:
    return subprocess.run(["cuttle", *words], check=True, stdout=subprocess.PIPE, text=True).stdout


class User:
    def __init__(self, *flags: str) -> None:
        self.name = f"user-{secrets.token_hex(4)}"
        cuttle("user", "create", self.name, *flags)
        key = json.loads(cuttle("user", "key", "create", self.name, "-o", "json"))
        self.keys = Keys(key["access_key"], key["secret_key"])
        self.s3 = client(self.keys)

    def new_bucket(self, **settings: Any) -> str:
        name = f"bucket-{secrets.token_hex(4)}"
        self.s3.create_bucket(Bucket=name, **settings)
        return name


def client(keys: Keys, url: str = URL, **config: Any) -> Any:
    return boto3.client(
        "s3",
        endpoint_url=url,
        aws_access_key_id=keys.access,
        aws_secret_access_key=keys.secret,
        verify=CERTIFICATE,
        config=Config(retries={"total_max_attempts": 1}, **config),
    )


@cache
def owner() -> tuple[User, Any]:
    user = User()
    return user, client(user.keys, OTHER_URL)


def noise(size: int, seed: int = 0) -> bytes:
    return random.Random(seed).randbytes(size)


def etag(data: bytes) -> str:
    return f'"{hashlib.md5(data).hexdigest()}"'


def encoded(data: bytes) -> str:
    return base64.b64encode(data).decode()


def crc(data: bytes, polynomial: int, size: int) -> bytes:
    value = ones = (1 << 8 * size) - 1
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (polynomial if value & 1 else 0)
    return (value ^ ones).to_bytes(size, "big")


def checksum(algorithm: str, data: bytes) -> str:
    """boto3 computes CRC32C and CRC64NVME only with an optional library. Here they are slow, but independent."""
    match algorithm:
        case "CRC32":
            return encoded(zlib.crc32(data).to_bytes(4, "big"))
        case "CRC32C":
            return encoded(crc(data, 0x82F63B78, 4))
        case "CRC64NVME":
            return encoded(crc(data, 0x9A6C9329AC4BC9B5, 8))
    return encoded(hashlib.new(algorithm, data).digest())


class Case(unittest.TestCase):
    """`s3` talks to the gateway under test, and `other` to a second one, as the same user."""

    def setUp(self) -> None:
        self.user, self.other = owner()
        self.s3, self.bucket = self.user.s3, self.user.new_bucket()

    def at(self, key: str) -> dict[str, str]:
        return {"Bucket": self.bucket, "Key": key}

    def put(self, key: str, body: bytes = b"data", **more: Any) -> Any:
        return self.s3.put_object(**self.at(key), Body=body, **more)

    def read(self, key: str, **more: Any) -> bytes:
        return bytes(self.other.get_object(**self.at(key), **more)["Body"].read())

    def keys(self) -> list[str]:
        pages = self.other.get_paginator("list_objects_v2").paginate(Bucket=self.bucket)
        return [item["Key"] for page in pages for item in page.get("Contents", [])]

    def send(self, method: str, path: str, body: bytes = b"", headers: dict[str, str] | None = None) -> Reply:
        """A signed request that boto3 would not make. The path follows the bucket's name."""
        return signed(self.user.keys, method, f"{URL}/{self.bucket}{path}", body, headers).send()

    def has(self, answer: Any, **expected: Any) -> None:
        self.assertEqual({name: answer.get(name) for name in expected}, expected)

    @contextmanager
    def refused(self, status: int, code: str) -> Iterator[None]:
        with self.assertRaises(ClientError) as caught:
            yield
        answer = caught.exception.response
        self.assertEqual((answer["ResponseMetadata"]["HTTPStatusCode"], answer["Error"]["Code"]), (status, code))

    def eventually(self, holds: Callable[[], bool], seconds: int = 60) -> None:
        deadline = time.monotonic() + seconds
        while not holds():
            self.assertLess(time.monotonic(), deadline, "it never came to hold")
            time.sleep(0.1)


def outcome(call: Callable[..., Any], **arguments: Any) -> str:
    """`ok`, or the error's code."""
    try:
        call(**arguments)
    except ClientError as error:
        return str(error.response["Error"]["Code"])
    return "ok"
