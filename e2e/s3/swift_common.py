"""A user with both of the protocols' clients, and a fresh container for each test. No client retries."""

import hashlib
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any
from unittest import TestCase

import requests  # type: ignore[import-untyped]
from swiftclient.client import (  # type: ignore[import-not-found]
    ClientException,
    Connection,
)

from .common import OTHER_URL, URL, User

AUTH = os.environ["ST_AUTH"]


def md5(data: bytes) -> str:
    return hashlib.md5(data).hexdigest()


class Person(User):
    def __init__(self, *flags: str) -> None:
        super().__init__(*flags)
        self.swift = Connection(AUTH, self.name, self.keys.secret, retries=0)
        self.url, self.token = self.swift.get_auth()

    def visiting(self, owner: "Person") -> Any:
        """A client for the owner's account, on the second gateway."""
        return Connection(preauthurl=owner.url.replace(URL, OTHER_URL), preauthtoken=self.token, retries=0)

    def new_container(self, headers: dict[str, str] | None = None) -> str:
        name = f"container-{secrets.token_hex(4)}"
        self.swift.put_container(name, headers)
        return name


@cache
def person(_: str) -> Person:
    return Person()


class Case(TestCase):
    """`swift` talks to one gateway, and `other` to a second one, with the same token."""

    def setUp(self) -> None:
        self.user = person("owner")
        self.swift, self.other, self.s3 = self.user.swift, self.user.visiting(self.user), self.user.s3
        self.box = self.user.new_container()

    def put(self, name: str, data: bytes = b"data", headers: dict[str, str] | None = None, **more: Any) -> str:
        return str(self.swift.put_object(self.box, name, data, headers=headers, **more))

    def read(self, name: str, headers: dict[str, str] | None = None, **more: Any) -> bytes:
        return bytes(self.other.get_object(self.box, name, headers=headers, **more)[1])

    def names(self, **query: Any) -> list[str]:
        return [item.get("name") or item["subdir"] for item in self.other.get_container(self.box, **query)[1]]

    def send(self, method: str, path: str, headers: dict[str, str] | None = None, data: bytes = b"") -> Any:
        """A request that swiftclient would not make. The path follows the account's URL."""
        signed = {"X-Auth-Token": self.user.token} | (headers or {})
        return requests.request(method, self.user.url + path, headers=signed, data=data, timeout=60)

    def has(self, answer: Any, expected: dict[str, Any]) -> None:
        self.assertEqual({name: answer.get(name) for name in expected}, expected)

    @contextmanager
    def refused(self, status: int, saying: str = "") -> Iterator[None]:
        with self.assertRaises(ClientException) as caught:
            yield
        self.assertEqual(caught.exception.http_status, status, caught.exception.http_response_content)
        self.assertIn(saying.encode(), caught.exception.http_response_content or b"")
