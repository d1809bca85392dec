//! How text, times and answers are written.

use std::time::SystemTime;

use cuttle_edge::Body;
use http::header::IntoHeaderName;
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use md5::{Digest, Md5};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::Serialize;

use crate::refusal::{Refusal, Result};

pub const JSON: &str = "application/json; charset=utf-8";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub type Answer = Result<Response<Body>>;

pub trait Headers {
    /// The value of a header that may be given once. It may be empty.
    fn given(&self, name: &str) -> Result<Option<&str>>;

    /// Like [`Self::given`], but an empty value counts as none.
    fn text(&self, name: &str) -> Result<Option<&str>> {
        Ok(self.given(name)?.filter(|value| !value.is_empty()))
    }

    fn is_on(&self, name: &str) -> Result<bool> {
        Ok(self.text(name)?.is_some_and(is_true))
    }

    /// Sets nothing for text that a header cannot hold.
    fn put(&mut self, name: impl IntoHeaderName, value: impl ToString);
}

impl Headers for HeaderMap {
    fn given(&self, name: &str) -> Result<Option<&str>> {
        let mut values = self.get_all(name).iter().map(|value| str::from_utf8(value.as_bytes()));
        match (values.next().transpose(), values.next()) {
            (Ok(value), None) => Ok(value),
            _ => Err(Refusal::bad(format!("the header {name} cannot be read; give it once, in UTF-8"))),
        }
    }

    fn put(&mut self, name: impl IntoHeaderName, value: impl ToString) {
        if let Ok(value) = HeaderValue::try_from(value.to_string()) {
            self.insert(name, value);
        }
    }
}

/// Swift's words for yes.
pub fn is_true(value: &str) -> bool {
    ["true", "1", "yes", "on", "t", "y"].iter().any(|word| word.eq_ignore_ascii_case(value))
}

pub fn decode(text: &str) -> Result<String> {
    match percent_decode_str(text).decode_utf8() {
        Ok(decoded) if !decoded.contains('\0') => Ok(decoded.into()),
        _ => {
            Err(Refusal::new(StatusCode::PRECONDITION_FAILED, "a name is not valid; use UTF-8, without NUL"))
        }
    }
}

/// Keeps slashes.
pub fn encode(path: &str) -> String {
    utf8_percent_encode(path, ESCAPED).to_string()
}

pub fn hex(sum: Md5) -> String {
    data_encoding::HEXLOWER.encode(&sum.finalize())
}

/// As in `X-Timestamp`.
pub fn timestamp(time: SystemTime) -> String {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    format!("{}.{:05}", since.as_secs(), since.subsec_micros() / 10)
}

/// As in listings: UTC, which is not said.
pub fn iso_time(time: SystemTime) -> String {
    let time = time::OffsetDateTime::from(time);
    let (hour, minute, second, micros) = time.to_hms_micro();
    format!("{}T{hour:02}:{minute:02}:{second:02}.{micros:06}", time.date())
}

pub fn empty(status: StatusCode) -> Response<Body> {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = status;
    response
}

pub fn text(status: StatusCode, text: String) -> Response<Body> {
    let mut response = empty(status).map(|_| text.into());
    response.headers_mut().put("content-type", "text/plain; charset=utf-8");
    response
}

pub fn json(value: &impl Serialize) -> Response<Body> {
    let mut response = Response::new(serde_json::to_vec(value).expect("its keys are text").into());
    response.headers_mut().put("content-type", JSON);
    response
}

#[cfg(test)]
pub fn headers(pairs: &[(&str, &str)]) -> HeaderMap {
    pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}
