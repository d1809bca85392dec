"""Presigned URLs and browsers' forms, whose holder has no key."""

from typing import Any
from urllib.parse import parse_qs, urlsplit

from .common import MIB, Case, etag, noise
from .wire import Reply, Request


def post(form: Any, data: bytes, **changes: str) -> Reply:
    fields = [f'name="{name}"\r\n\r\n{value}'.encode() for name, value in (form["fields"] | changes).items()]
    fields.append(b'name="file"; filename="my photo.png"\r\n\r\n' + data)
    body = (
        b"".join(b"--edge\r\nContent-Disposition: form-data; " + field + b"\r\n" for field in fields) + b"--edge--\r\n"
    )
    return Request("POST", form["url"], body, {"content-type": "multipart/form-data; boundary=edge"}).send()


class Presigned(Case):
    def url(self, operation: str, key: str, seconds: int = 600, **more: Any) -> str:
        return str(self.s3.generate_presigned_url(operation, self.at(key) | more, ExpiresIn=seconds))

    def test_a_url_writes_reads_and_deletes(self) -> None:
        key, data = "a+b c/%é", noise(MIB)
        self.assertEqual(Request("PUT", self.url("put_object", key), data).send().headers["etag"], etag(data))
        reply = Request("GET", self.url("get_object", key, ResponseContentDisposition="attachment; a=b c")).send()
        self.assertTrue(reply.body == data)
        self.assertEqual(reply.headers["content-disposition"], "attachment; a=b c")
        self.assertEqual(Request("DELETE", self.url("delete_object", key)).send().status, 204)
        self.assertEqual(self.keys(), [])

    def test_a_url_allows_nothing_else(self) -> None:
        self.put("secret")
        url = self.url("put_object", "key")
        for request, verdict in [
            (Request("PUT", url.replace("/key?", "/other?")), (403, "SignatureDoesNotMatch")),
            (Request("PUT", url.replace("Expires=600", "Expires=6000")), (403, "SignatureDoesNotMatch")),
            (Request("PUT", f"{url}&x-amz-copy-source={self.bucket}/secret"), (403, "SignatureDoesNotMatch")),
            (Request("GET", url), (403, "SignatureDoesNotMatch")),
            (Request("PUT", url, b"", {"x-amz-copy-source": f"{self.bucket}/secret"}), (403, "AccessDenied")),
            (Request("PUT", url, b"", {"x-amz-meta-a": "1"}), (403, "AccessDenied")),
            (Request("PUT", self.url("put_object", "key", ContentType="a/b")), (403, "SignatureDoesNotMatch")),
            (Request("PUT", self.url("put_object", "key", 604801)), (400, "AuthorizationQueryParametersError")),
        ]:
            self.assertEqual(request.send().verdict, verdict, request)
        self.assertEqual(self.keys(), ["secret"])

    def test_a_url_expires(self) -> None:
        write, read = self.url("put_object", "key", 1), self.url("get_object", "key", 1)
        self.eventually(lambda: Request("GET", read).send().verdict == (403, "AccessDenied"))
        reply = Request("PUT", write, b"late").send()
        self.assertEqual((reply.verdict, b"expired" in reply.body, self.keys()), ((403, "AccessDenied"), True, []))

    def form(self, seconds: int = 600, **fields: str) -> Any:
        conditions = [["content-length-range", 2, 3 * MIB], *({name: value} for name, value in fields.items())]
        return self.s3.generate_presigned_post(self.bucket, "up/${filename}", fields, conditions, seconds)

    def test_a_form_uploads(self) -> None:
        data, key = noise(3 * MIB), "up/my photo.png"
        self.assertEqual(post(self.form(600, **{"Content-Type": "image/png", "x-amz-meta-a": "1"}), data).status, 204)
        self.has(self.other.head_object(**self.at(key)), ContentType="image/png", Metadata={"a": "1"}, ETag=etag(data))
        self.assertTrue(self.read(key) == data)
        reply = post(self.form(success_action_status="201"), b"data")
        self.assertEqual((reply.status, f"<Key>{key}</Key>".encode() in reply.body), (201, True))
        reply = post(self.form(success_action_redirect="http://localhost/done"), b"data")
        self.assertEqual((reply.status, parse_qs(urlsplit(reply.headers["location"]).query)["key"]), (303, [key]))

    def test_a_form_keeps_to_its_policy(self) -> None:
        form = self.form()
        for reply, verdict in [
            (post(form, b"x"), (400, "EntityTooSmall")),
            (post(form, bytes(3 * MIB + 1)), (400, "EntityTooLarge")),
            (post(form, b"data", key="elsewhere"), (403, "AccessDenied")),
            (post(form, b"data", acl="public-read"), (403, "AccessDenied")),
            (post(form, b"data", policy=self.form(900)["fields"]["policy"]), (403, "SignatureDoesNotMatch")),
            (post(form, b"data", policy=""), (403, "AccessDenied")),
            (post(form, b"data", padding="x" * 30000), (400, "MaxPostPreDataLengthExceededError")),
            (
                post(form | {"url": form["url"].replace(self.bucket, self.user.new_bucket())}, b"data"),
                (403, "AccessDenied"),
            ),
            (post(self.form(-1), b"data"), (403, "AccessDenied")),
            (post(self.form(600, **{"x-amz-server-side-encryption": "AES256"}), b"data"), (501, "NotImplemented")),
        ]:
            self.assertEqual(reply.verdict, verdict, reply.body)
        self.assertEqual(self.keys(), [])
