"""Both listings of objects, against a model."""

from concurrent.futures import ThreadPoolExecutor
from itertools import product

from .common import AWKWARD_KEYS, Case, etag


def model(keys: list[str], prefix: str, delimiter: str) -> list[str]:
    def entry(key: str) -> str:
        end = key.find(delimiter, len(prefix)) if delimiter else -1
        return key if end < 0 else key[: end + len(delimiter)]

    return sorted({entry(key) for key in keys if key.startswith(prefix)})


class Listings(Case):
    def test_any_prefix_delimiter_and_page_size_gives_each_entry_once_and_in_order(self) -> None:
        keys = [*AWKWARD_KEYS, "a", "a/", "a/b/c", "a/b/d", "a0", "a+b/c", "a--b--c", "名前/b"]
        for key in keys:
            self.put(key)
        for operation, prefix, delimiter, size in product(
            ["list_objects", "list_objects_v2"], ["", "a", "a/", "a+", "名", "none"], ["", "/", "--", "+"], [3, 1000]
        ):
            pages = self.other.get_paginator(operation).paginate(
                Bucket=self.bucket, Prefix=prefix, Delimiter=delimiter, PaginationConfig={"PageSize": size}
            )
            found = []
            for page in pages:
                entries = [item["Key"] for item in page.get("Contents", [])]
                entries += [item["Prefix"] for item in page.get("CommonPrefixes", [])]
                self.assertLessEqual(len(entries), size)
                found += sorted(entries)
            self.assertEqual(found, model(keys, prefix, delimiter), (operation, prefix, delimiter, size))

    def test_a_page_says_what_was_asked_and_what_each_object_is(self) -> None:
        for key in ["a b+1", "a b+2"]:
            self.put(key)
        page = self.other.list_objects_v2(Bucket=self.bucket, Prefix="a b+", StartAfter="a b+1", FetchOwner=True)
        self.has(page, Prefix="a b+", StartAfter="a b+1", KeyCount=1, IsTruncated=False, MaxKeys=1000)
        self.has(page["Contents"][0], Key="a b+2", Size=4, ETag=etag(b"data"), StorageClass="STANDARD")
        self.has(page["Contents"][0]["Owner"], ID=self.user.name)
        self.has(self.other.list_objects(Bucket=self.bucket, Prefix="a b", Marker="a b+2"), Prefix="a b", Contents=None)
        self.has(self.other.list_objects_v2(Bucket=self.bucket, MaxKeys=0), KeyCount=0, IsTruncated=False)
        self.assertIn(b"<Key>a b+1</Key>", self.send("GET", "").body)
        self.assertIn(b"<Key>a%20b%2B1</Key>", self.send("GET", "?encoding-type=url").body)
        for query in ["max-keys=-1", "max-keys=many", "encoding-type=other", "list-type=2&continuation-token=%21"]:
            self.assertEqual(self.send("GET", f"?{query}").verdict, (400, "InvalidArgument"), query)

    def test_another_gateway_lists_each_change_at_once(self) -> None:
        for number in range(20):
            self.put(f"key-{number}")
            self.assertEqual(self.keys(), [f"key-{number}"])
            self.s3.delete_object(**self.at(f"key-{number}"))
            self.assertEqual(self.keys(), [])

    def test_a_page_has_a_thousand_keys_at_most_and_so_has_a_delete(self) -> None:
        keys = [f"{number:04}" for number in range(1010)]
        with ThreadPoolExecutor(8) as pool:
            self.assertEqual(set(pool.map(lambda key: self.send("PUT", f"/{key}").status, keys)), {200})
        self.has(self.other.list_objects_v2(Bucket=self.bucket, MaxKeys=5000), KeyCount=1000, IsTruncated=True)
        self.assertEqual(self.keys(), keys)
        objects = [{"Key": key} for key in keys]
        with self.refused(400, "MalformedXML"):
            self.s3.delete_objects(Bucket=self.bucket, Delete={"Objects": objects})
        self.s3.delete_objects(Bucket=self.bucket, Delete={"Objects": objects[:1000]})
        self.assertEqual(self.keys(), keys[1000:])
