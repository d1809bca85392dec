//! S3 requests that no client sends. `e2e/run s3` has the real clients.

use std::io::{Read, Write};
use std::net::TcpStream;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac;
use data_encoding::HEXLOWER;
use time::OffsetDateTime;

use crate::harness::Dev;

/// The head of a request with an unsigned body, but for its last line.
fn head(dev: &Dev, method: &str, path: &str, length: usize) -> String {
    let now = OffsetDateTime::now_utc();
    let day = format!("{}{:02}{:02}", now.year(), u8::from(now.month()), now.day());
    let date = format!("{day}T{:02}{:02}{:02}Z", now.hour(), now.minute(), now.second());
    let scope = format!("{day}/cuttle/s3/aws4_request");
    let request =
        format!("{method}\n{path}\n\nhost:s3\nx-amz-date:{date}\n\nhost;x-amz-date\nUNSIGNED-PAYLOAD");
    let hash = HEXLOWER.encode(digest(&SHA256, request.as_bytes()).as_ref());
    let text = format!("AWS4-HMAC-SHA256\n{date}\n{scope}\n{hash}");
    let sign = |key: Vec<u8>, text: &str| {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), text.as_bytes()).as_ref().to_vec()
    };
    let secret = format!("AWS4{}", dev.variable("AWS_SECRET_ACCESS_KEY").trim_matches('\''));
    let signature = HEXLOWER.encode(&scope.split('/').chain([text.as_str()]).fold(secret.into_bytes(), sign));
    format!(
        "{method} {path} HTTP/1.1\r\nhost: s3\r\ncontent-length: {length}\r\nx-amz-date: {date}\r\n\
         x-amz-content-sha256: UNSIGNED-PAYLOAD\r\nauthorization: AWS4-HMAC-SHA256 Credential={}/{scope},\
         SignedHeaders=host;x-amz-date,Signature={signature}\r\n",
        dev.variable("AWS_ACCESS_KEY_ID").trim_matches('\''),
    )
}

/// Sends all the requests at once, and returns the status of each answer, and the text of them all.
fn pipeline(dev: &Dev, requests: &[String]) -> (Vec<u16>, String) {
    let mut stream =
        TcpStream::connect(dev.variable("AWS_ENDPOINT_URL").trim_start_matches("http://")).unwrap();
    stream.write_all(requests.concat().as_bytes()).unwrap();
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    (text.split("HTTP/1.1 ").skip(1).map(|answer| answer[..3].parse().unwrap()).collect(), text)
}

#[test]
fn a_refused_body_is_never_taken_for_a_request_and_the_connection_goes_on() {
    let dev = Dev::start("--osds 1");
    let request = |method, path, body: &str| format!("{}\r\n{body}", head(&dev, method, path, body.len()));
    let hidden = request("DELETE", "/bucket/key", "");
    let (statuses, text) = pipeline(
        &dev,
        &[
            request("PUT", "/bucket", ""),
            request("PUT", "/bucket/key", "kept"),
            request("PUT", "/absent/key", &hidden),
            request("PUT", "/bucket/key", &hidden).replacen("host: s3", "host: other", 1),
            request("PUT", "/bucket/key", &hidden).replacen("host: s3", "host: s3\r\nhost: other", 1),
            request("PATCH", "/bucket/key", &hidden),
            request("GET", "/bucket/%00%0D%0AX", ""),
            "GET /info HTTP/1.1\r\nhost: s3\r\n\r\n".into(),
            "GET /info HTTP/1.1\r\nhost: bucket.localhost\r\n\r\n".into(),
            head(&dev, "GET", "/bucket/key", 0) + "connection: close\r\n\r\n",
        ],
    );
    assert_eq!(statuses, [200, 200, 404, 403, 400, 501, 404, 200, 403, 200], "{text}");
    assert!(text.ends_with("\r\n\r\nkept"), "{text}");
    let log = std::fs::read_to_string(dev.dir().join("log/gateway.0.log")).unwrap();
    assert!(!log.contains("Signature"), "a stranger can fill the log: {log}");
}
