"""Swift's accounts, containers and plain objects, and what S3 sees of them."""

import io
import json
import socket
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote, urlsplit

import requests  # type: ignore[import-untyped]

from .common import MIB, URL, noise
from .swift_common import Case, Person, md5

# Without `.` and `..` as whole parts of a path, which the client's HTTP library would resolve.
AWKWARD = ["a+b", " a b ", "100%", "%2F", "a//b", "/leading", "folder/", "q?x=1&y#z", "tab\tline\n", "名前/😀", "é" * 512]


class Objects(Case):
    def test_any_name_and_size_is_the_same_in_both_protocols(self) -> None:
        for name in AWKWARD:
            self.assertEqual(self.put(name, name.encode()), md5(name.encode()))
            self.assertEqual(self.s3.get_object(Bucket=self.box, Key=name)["Body"].read(), name.encode())
            self.assertEqual(self.read(name), name.encode())
        self.assertEqual(self.names(), sorted(AWKWARD))
        for data in (b"", noise(5 * MIB + 1)):
            self.swift.put_object(self.box, "chunked", io.BytesIO(data), etag=md5(data))
            self.assertEqual(self.read("chunked"), data)

    def test_metadata_crosses_over_and_a_post_replaces_it(self) -> None:
        where = {"Bucket": self.box, "Key": "a"}
        self.s3.put_object(**where, Body=b"data", Metadata={"old": "1"}, ContentType="a/b", CacheControl="private", Tagging="t=1")
        before = {"x-object-meta-old": "1", "content-type": "a/b", "cache-control": "private", "etag": md5(b"data")}
        self.has(self.other.head_object(self.box, "a"), before)
        self.swift.post_object(self.box, "a", {"X-Object-Meta-New": "2"})
        self.has(self.s3.head_object(**where), {"Metadata": {"new": "2"}, "ContentType": "a/b", "CacheControl": None})
        self.assertEqual(self.s3.get_object_tagging(**where)["TagSet"], [{"Key": "t", "Value": "1"}])
        self.put("page.html", headers={"X-Object-Meta-Who": "café 😀"})
        shown = {"x-object-meta-who": "café 😀", "content-type": "text/html", "x-content-type-options": "nosniff"}
        self.has(self.other.head_object(self.box, "page.html"), shown | {"content-security-policy": "sandbox allow-downloads"})

    def test_ranges_and_conditions(self) -> None:
        etag = self.put("a", b"0123456789")
        date = self.swift.head_object(self.box, "a")["last-modified"]
        for asked, data in {"2-4": b"234", "7-": b"789", "-2": b"89", "8-99": b"89"}.items():
            self.assertEqual(self.read("a", {"Range": f"bytes={asked}", "If-Match": etag}), data)
        for name, value, status in [
            ("Range", "bytes=10-", 416),
            ("Range", "bytes=0-1,3-4", 416),
            ("If-None-Match", f'"{etag}"', 304),
            ("If-Modified-Since", date, 304),
            ("If-Match", "other", 412),
            ("If-Unmodified-Since", "Thu, 01 Jan 2015 00:00:00 GMT", 412),
        ]:
            with self.subTest(name), self.refused(status):
                self.read("a", {name: value})
        with self.refused(412):
            self.put("a", b"new", {"If-None-Match": "*"})
        self.put("b", b"new", {"If-None-Match": "*"})
        self.assertEqual((self.read("a"), self.read("b")), (b"0123456789", b"new"))

    def test_a_copy_adds_to_the_metadata_or_starts_afresh(self) -> None:
        self.put("a é", headers={"X-Object-Meta-A": "1"}, content_type="a/b")
        self.swift.copy_object(self.box, "a é", f"/{self.box}/b é", {"X-Object-Meta-B": "2"})
        self.swift.copy_object(self.box, "a é", f"/{self.box}/c", {"X-Object-Meta-B": "2"}, fresh_metadata=True)
        self.put("d", b"", {"X-Copy-From": quote(f"{self.box}/a é")})
        for name, a, b in [("b é", "1", "2"), ("c", None, "2"), ("d", "1", None)]:
            headers, data = self.other.get_object(self.box, name)
            self.has(headers, {"x-object-meta-a": a, "x-object-meta-b": b, "content-type": "a/b", "etag": md5(data)})
            self.assertEqual(data, b"data")
        with self.refused(404):
            self.swift.copy_object(self.box, "absent", f"/{self.box}/e")
        with self.refused(400, "no body"):
            self.put("e", b"body", {"X-Copy-From": f"{self.box}/c"})

    def test_a_delete_in_a_versioned_bucket_keeps_the_versions(self) -> None:
        self.s3.put_bucket_versioning(Bucket=self.box, VersioningConfiguration={"Status": "Enabled"})
        self.put("a")
        self.swift.delete_object(self.box, "a")
        for name in ("a", "never"):
            with self.refused(404):
                self.swift.delete_object(self.box, name)
            with self.refused(404):
                self.read(name)
        with self.refused(400, "not supported"):
            self.names(query_string="versions=true")
        versions = self.s3.list_object_versions(Bucket=self.box)
        self.assertEqual((len(versions["Versions"]), len(versions["DeleteMarkers"]), self.names()), (1, 1, []))


class Listings(Case):
    def test_markers_prefixes_delimiters_and_formats(self) -> None:
        self.assertEqual([self.send("GET", f"/{self.box}{query}").status_code for query in ("", "?format=json")], [204, 200])
        for name in ["a", "b/1", "b/2/x", "b0", "c/1", "d"]:
            self.put(name)
        self.assertEqual(self.names(delimiter="/"), ["a", "b/", "b0", "c/", "d"])
        self.assertEqual(self.names(delimiter="/", limit=1, full_listing=True), ["a", "b/", "b0", "c/", "d"])
        self.assertEqual(self.names(prefix="b/", delimiter="/"), ["b/1", "b/2/"])
        self.assertEqual(self.names(marker="a", end_marker="c/1"), ["b/1", "b/2/x", "b0"])
        self.assertEqual(self.names(marker="b/1", limit=2), ["b/2/x", "b0"])
        self.assertEqual(self.send("GET", f"/{self.box}?delimiter=/&limit=2").text, "a\nb/\n")
        [item] = self.send("GET", f"/{self.box}?limit=1", {"Accept": "application/json"}).json()
        self.has(item, {"name": "a", "bytes": 4, "hash": md5(b"data"), "content_type": "application/octet-stream"})
        self.assertRegex(item["last_modified"], r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}$")
        for query, status in {"limit=0": 204, "limit=10001": 412, "limit=-1": 412, "format=xml": 406, "prefix=%FF": 412}.items():
            self.assertEqual(self.send("GET", f"/{self.box}?{query}").status_code, status, query)

    def test_a_listing_passes_a_thousand_and_a_bulk_delete_does_not(self) -> None:
        names = [f"{index:04}" for index in range(1003)]

        def store(first: int) -> None:
            client = self.user.visiting(self.user)
            for name in names[first::8]:
                client.put_object(self.box, name, b"")

        with ThreadPoolExecutor(8) as pool:
            list(pool.map(store, range(8)))
        self.assertEqual((self.names(), self.names(limit=1001)), (names, names[:1001]))
        lines = [f"/{self.box}/{name}\n".encode() for name in names]
        self.assertEqual(self.send("POST", "?bulk-delete", data=b"".join(lines)).status_code, 413)
        self.assertIn("Number Deleted: 1000\n", self.send("DELETE", "?bulk-delete", data=b"".join(lines[:1000])).text)
        self.assertEqual(self.names(), names[1000:])

    def test_a_bulk_delete_reports_each_outcome(self) -> None:
        full = self.user.new_container()
        self.swift.put_object(full, "stays", b"")
        self.put("a b\n%")
        self.assertEqual(self.send("DELETE", f"/{self.box}?bulk-delete").status_code, 400)
        lines = "\r\n".join([self.box, quote(f"/{self.box}/a b\n%"), f"{self.box}/absent", full])
        report = json.loads(self.swift.post_account({"Accept": "application/json"}, query_string="bulk-delete", data=lines)[1])
        counts = {"Number Deleted": 2, "Number Not Found": 1}
        self.has(report, counts | {"Response Status": "400 Bad Request", "Errors": [[full, "409 Conflict"]]})
        with self.refused(404):
            self.other.head_container(self.box)

    def test_an_account_counts_and_lists_its_buckets_and_keeps_metadata(self) -> None:
        user = Person("--quota", "1Mi")
        swift, other, (first, second, third) = user.swift, user.visiting(user), (f"{user.name}{end}" for end in ("-a", "-b É", ".c"))
        user.s3.create_bucket(Bucket=first)
        swift.put_container(second, {"X-Container-Meta-A": "1", "X-Container-Meta-B": "2"})
        swift.put_container(third)
        swift.put_object(second, "a", b"12345")
        swift.put_container(second, {"X-Container-Meta-C": "3"})
        swift.post_container(second, {"X-Remove-Container-Meta-A": "x"})
        kept = {"x-container-meta-a": None, "x-container-meta-b": "2", "x-container-meta-c": "3"}
        self.has(other.head_container(second), kept | {"x-container-object-count": "1", "x-container-bytes-used": "5"})
        swift.post_account({"X-Account-Meta-A": "1", "X-Account-Meta-B": "2"})
        swift.post_account({"X-Account-Meta-A": ""})
        headers, items = other.get_account()
        self.has(headers, {"x-account-container-count": "3", "x-account-object-count": "1", "x-account-bytes-used": "5"})
        self.has(headers, {"x-account-meta-a": None, "x-account-meta-b": "2", "x-account-meta-quota-bytes": str(MIB)})
        self.assertEqual([(it["name"], it["count"], it["bytes"]) for it in items], [(first, 0, 0), (second, 1, 5), (third, 0, 0)])
        self.assertEqual([it["name"] for it in other.get_account(marker=first, end_marker=third)[1]], [second])
        self.assertEqual([it["name"] for it in other.get_account(prefix=f"{user.name}-", limit=1)[1]], [first])
        self.assertEqual(other.get_account(delimiter="-")[1], [{"subdir": "user-"}])
        with self.refused(413, "quota"):
            swift.put_object(first, "large", bytes(MIB))
        with self.refused(409):
            swift.delete_container(second)


class BadInput(Case):
    def test_a_wrong_or_short_body_stores_nothing(self) -> None:
        with self.refused(422):
            self.put("a", noise(2 * MIB), etag=md5(b"other"))
        address = urlsplit(self.user.url)
        head = f"PUT {address.path}/{self.box}/a HTTP/1.1\r\nHost: x\r\nX-Auth-Token: {self.user.token}\r\n"
        for rest, status in {
            "Content-Length: 9\r\n\r\nshort": None,
            "Transfer-Encoding: chunked\r\n\r\n5\r\nshort\r\n": None,
            "\r\n": b"411",
            f"Content-Length: {1 << 50}\r\nExpect: 100-continue\r\n\r\n": b"413",
        }.items():
            with socket.create_connection((address.hostname, address.port), 60) as line:
                line.sendall((head + rest).encode())
                if status is None:
                    line.shutdown(socket.SHUT_WR)
                self.assertIn(line.recv(1000)[9:12], [status] if status else [b"", b"408"], rest)
        self.assertEqual(self.names(), [])

    def test_limits_and_missing_features_are_refused_and_change_nothing(self) -> None:
        many = {f"X-Object-Meta-{index}": "v" for index in range(91)}
        for headers in [
            many,
            {"X-Object-Meta-A": "v" * 257},
            {"X-Delete-After": "60"},
            {"X-Symlink-Target": f"{self.box}/b"},
            {"X-Static-Large-Object": "True"},
            {"If-Match": "*"},
            {"X-Amz-Server-Side-Encryption": "AES256"},
        ]:
            with self.subTest(next(iter(headers))), self.refused(400):
                self.put("a", headers=headers)
        for name in ["X-Versions-Location", "X-Container-Sync-To", "X-Container-Meta-Quota-Bytes", "X-Storage-Policy"]:
            with self.subTest(name), self.refused(400, "not supported"):
                self.swift.post_container(self.box, {name: "1", "X-Container-Meta-A": "1"})
        for method, path, status in [
            ("PUT", f"/{self.box}/{'k' * 1025}", 400),
            ("PUT", f"/{'c' * 256}", 400),
            ("PUT", "/swift", 400),
            ("PUT", "/absent/a", 404),
            ("PUT", f"/{self.box}/%FF", 412),
            ("PUT", f"/{self.box}/a?extract-archive=tar", 400),
            ("GET", f"/{self.box}?reverse=true", 400),
            ("COPY", f"/{self.box}/a", 400),
            ("PATCH", f"/{self.box}/a", 405),
            ("DELETE", "", 405),
        ]:
            self.assertEqual(self.send(method, path).status_code, status, f"{method} {path}")
        headers, items = self.other.get_container(self.box)
        self.assertEqual((headers.get("x-container-meta-a"), items), (None, []))

    def test_what_info_promises_is_the_limit(self) -> None:
        limits = self.swift.get_capabilities()
        self.assertEqual(limits, requests.get(f"{URL}/info", timeout=60).json())
        full = {f"X-Container-Meta-{index}": "v" for index in range(limits["swift"]["max_meta_count"])}
        self.swift.post_container(self.box, full)
        with self.refused(400, "at most"):
            self.swift.post_container(self.box, {"X-Container-Meta-More": "v", "X-Container-Read": ".r:*,.rlistings"})
        self.assertEqual(self.s3.get_bucket_acl(Bucket=self.box)["Grants"][1:], [])
