"""Who may do what through Swift."""

import json
import subprocess
import time
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

import requests  # type: ignore[import-untyped]
from swiftclient.client import Connection  # type: ignore[import-not-found]
from swiftclient.utils import generate_temp_url  # type: ignore[import-not-found]

from .common import OTHER_URL, cuttle, outcome
from .swift_common import AUTH, Case, Person, person


def status(method: str, url: str, **more: Any) -> int:
    return int(requests.request(method, url, timeout=60, **more).status_code)


def link(user: Person, method: str, path: str, key: str, seconds: int = 600, **more: Any) -> str:
    """Signed from /v1 on, as Swift's own server has it. The `swift` command is given the whole path."""
    signed = urlsplit(user.url).path.removeprefix("/swift") + f"/{path}"
    return f"{OTHER_URL}/swift{generate_temp_url(signed, seconds, key, method, **more)}"


class Access(Case):
    def setUp(self) -> None:
        super().setUp()
        self.stranger = person("stranger")
        self.guest = self.stranger.visiting(self.user)
        self.put("a", headers={"X-Object-Meta-Note": "private", "X-Object-Meta-Public-Note": "public"})

    def soon(self, holds: Callable[[], bool]) -> None:
        deadline = time.monotonic() + 30
        while not holds():
            self.assertLess(time.monotonic(), deadline, "it never came to hold")
            time.sleep(0.1)

    def test_a_token_needs_a_key_or_the_password_and_ends_with_its_account(self) -> None:
        user = Person()
        for name, key in [(user.name, "wrong"), ("nobody", "wrong"), (user.name, self.user.keys.secret)]:
            with self.refused(401):
                Connection(AUTH, name, key, retries=0).get_auth()
        for token in ["", "short", "0" * 32]:
            self.assertEqual(status("GET", user.url, headers={"X-Auth-Token": token}), 401)
        subprocess.run(["cuttle", "user", "update", user.name, "--password-stdin"], input=b"a long password", check=True)
        swift = Connection(AUTH, user.name, "a long password", retries=0)
        url, user.token = swift.get_auth()
        box = f"{user.name}-box"
        user.visiting(user).put_container(box, {"X-Container-Meta-Temp-URL-Key": "key"})
        swift.put_object(box, "a", b"")
        asks = [(url, {"X-Auth-Token": user.token}), (link(user, "GET", f"{box}/a", "key"), {})]
        self.assertEqual([status("GET", url, headers=headers) for url, headers in asks], [200, 200])
        cuttle("user", "update", user.name, "--disable")
        self.soon(lambda: all(status("GET", url, headers=headers) == 401 for url, headers in asks))

    def test_another_users_container_is_closed(self) -> None:
        guest, own, box = self.guest, self.stranger.swift, self.box
        mine = self.stranger.new_container()
        own.put_object(mine, "b", b"theirs")
        account = {"X-Copy-From-Account": f"AUTH_{self.user.name}", "Destination-Account": f"AUTH_{self.user.name}"}
        attempts: list[tuple[int, Callable[[], object]]] = [
            (403, guest.get_account),
            (403, lambda: guest.post_account({"X-Account-Meta-Temp-URL-Key": "key"})),
            (403, lambda: guest.put_container("planted")),
            (403, lambda: guest.get_container(box)),
            (403, lambda: guest.post_container(box, {"X-Container-Read": self.stranger.name})),
            (403, lambda: guest.delete_container(box)),
            (403, lambda: guest.get_object(box, "a")),
            (403, lambda: guest.put_object(box, "a", b"theirs")),
            (403, lambda: guest.post_object(box, "a", {})),
            (403, lambda: guest.delete_object(box, "a")),
            (403, lambda: own.put_object(mine, "c", b"", headers=account | {"X-Copy-From": f"{box}/a"})),
            (403, lambda: own.copy_object(mine, "b", f"/{box}/a", account)),
            (409, lambda: own.put_container(box)),
            (404, lambda: own.get_object(box, "a")),
            (400, lambda: own.put_object(mine, "c", json.dumps([{"path": f"{box}/a"}]), query_string="multipart-manifest=put")),
        ]
        for index, (expected, attempt) in enumerate(attempts):
            with self.subTest(index), self.refused(expected):
                attempt()
        self.assertIn(b"403 Forbidden", guest.post_account({}, query_string="bulk-delete", data=f"{box}/a")[1])
        for method, path in [("GET", ""), ("GET", f"/{box}"), ("GET", f"/{box}/a"), ("GET", "/absent/a"), ("PUT", f"/{box}/a")]:
            self.assertEqual(status(method, self.user.url + path), 401, path)
        self.assertEqual(self.read("a"), b"data")

    def test_acls_are_the_buckets_grants(self) -> None:
        name, url = self.stranger.name, f"{self.user.url}/{self.box}"
        self.swift.post_container(self.box, {"X-Container-Read": name, "X-Container-Meta-Temp-URL-Key": "key"})
        self.assertEqual(self.guest.get_object(self.box, "a")[1], b"data")
        self.assertEqual(outcome(self.stranger.s3.get_object, Bucket=self.box, Key="a"), "ok")
        self.has(self.guest.head_container(self.box), {"x-container-meta-temp-url-key": None, "x-container-read": None})
        with self.refused(403):
            self.guest.put_object(self.box, "b", b"")
        self.swift.post_container(self.box, {"X-Container-Write": f"AUTH_{name}"})
        self.has(self.other.head_container(self.box), {"x-container-read": name, "x-container-write": name})
        self.swift.post_container(self.box, {"X-Container-Read": ""})
        self.guest.put_object(self.box, "b", b"")
        with self.refused(403):
            self.guest.get_object(self.box, "a")
        for header, value in [("Read", ".r:*"), ("Read", ".r:example.com,.rlistings"), ("Read", "*:*"), ("Write", ".r:*,.rlistings")]:
            with self.subTest(value), self.refused(400):
                self.swift.post_container(self.box, {f"X-Container-{header}": value})
        self.swift.post_container(self.box, {"X-Container-Read": ".r:*,.rlistings"})
        self.assertEqual([status("GET", url), status("GET", f"{url}/a"), status("DELETE", f"{url}/a")], [200, 200, 401])
        self.assertNotIn("x-container-meta-temp-url-key", requests.head(url, timeout=60).headers)

    def test_a_read_only_user_changes_nothing(self) -> None:
        reader = Person("--role", "read-only")
        self.swift.post_container(self.box, {"X-Container-Read": reader.name, "X-Container-Write": reader.name})
        self.assertEqual(reader.visiting(self.user).get_object(self.box, "a")[1], b"data")
        with self.refused(403):
            reader.visiting(self.user).delete_object(self.box, "a")
        with self.refused(403):
            reader.new_container()

    def test_a_manifest_opens_no_other_container(self) -> None:
        shared = self.user.new_container({"X-Container-Read": ".r:*,.rlistings", "X-Container-Write": self.stranger.name})
        dynamic, static = {"X-Object-Manifest": f"{self.box}/a"}, json.dumps([{"path": f"{self.box}/a"}])
        with self.refused(403):
            self.guest.put_object(shared, "dynamic", b"", headers=dynamic)
        with self.refused(400, "denied"):
            self.guest.put_object(shared, "static", static, query_string="multipart-manifest=put")
        self.swift.put_object(shared, "dynamic", b"", headers=dynamic)
        self.swift.put_object(shared, "static", static, query_string="multipart-manifest=put")
        self.swift.post_container(shared, {"X-Container-Meta-Temp-URL-Key": "narrow"})
        self.swift.post_account({"X-Account-Meta-Temp-URL-Key-2": "wide"})
        for name in ("dynamic", "static"):
            self.assertEqual(status("GET", f"{self.user.url}/{shared}/{name}"), 401)
            self.assertEqual([status("GET", link(self.user, "GET", f"{shared}/{name}", key)) for key in ("narrow", "wide")], [403, 200])
            with self.refused(403):
                self.guest.copy_object(shared, name, f"/{shared}/copy")
        with self.refused(403):
            self.guest.delete_object(shared, "static", query_string="multipart-manifest=delete")
        self.assertEqual(self.other.get_object(shared, "static")[1], b"data")

    def test_a_temporary_url_allows_one_method_on_what_it_names(self) -> None:
        def url(method: str = "GET", name: str = "a", key: str = "key", **more: Any) -> str:
            return link(self.user, method, f"{self.box}/{name}", key, **more)

        self.assertEqual(status("GET", url(key="")), 401)
        self.swift.post_container(self.box, {"X-Container-Meta-Temp-URL-Key": "key"})
        self.stranger.swift.post_account({"X-Account-Meta-Temp-URL-Key": "theirs"})
        answer = requests.get(url(digest="sha1") + "&filename=%22%C3%A9%0A.txt", timeout=60)
        named = "attachment; filename=\"%22%C3%A9%0A.txt\"; filename*=UTF-8''%22%C3%A9%0A.txt"
        self.has(answer.headers, {"x-object-meta-note": None, "x-object-meta-public-note": "public", "content-disposition": named})
        self.assertEqual(answer.content, b"data")
        below = url(name="in/", prefix=True)
        for method, address, expected in [
            ("HEAD", url(), 200),
            ("GET", url(ip_range="127.0.0.0/8"), 200),
            ("GET", url(ip_range="192.0.2.1"), 401),
            ("GET", url(seconds=1, absolute=True), 401),
            ("GET", url(key="theirs"), 401),
            ("GET", link(self.stranger, "GET", f"{self.box}/a", "theirs"), 404),
            ("GET", url().replace("/a?", "/b?"), 401),
            ("DELETE", url(), 401),
            ("GET", url("PUT"), 401),
            ("PUT", url("PUT", "in/b"), 201),
            ("GET", below.replace("?", "b?"), 200),
            ("GET", below.replace("/in/?", "/a?"), 401),
            ("DELETE", url("DELETE", "in/b"), 204),
            ("PUT", url("PUT", "b") + "&multipart-manifest=put", 400),
        ]:
            self.assertEqual(status(method, address), expected, f"{method} {address}")
        for header in ("X-Copy-From", "X-Object-Manifest"):
            self.assertEqual(status("PUT", url("PUT", "b"), headers={header: f"{self.box}/a"}), 400)
        self.swift.post_container(self.box, {"X-Container-Meta-Temp-URL-Key": ""})
        self.assertEqual((status("GET", url()), self.names()), (401, ["a"]))
