//! Reads and writes headers as UTF-8 text.

use cuttle_buckets::Object;
use http::header::IntoHeaderName;
use http::{HeaderMap, HeaderValue};
use s3s::{S3Result, s3_error};

pub trait Headers {
    /// The value of a header that may be given once. An empty one counts as absent.
    fn text(&self, name: &str) -> S3Result<Option<&str>>;

    /// Returns false, and sets nothing, for text that a header cannot hold.
    fn put(&mut self, name: impl IntoHeaderName, value: impl Into<String>) -> bool;

    fn put_etag(&mut self, etag: &str) {
        self.put("etag", format!("\"{etag}\""));
    }

    fn put_version(&mut self, object: &Object) {
        if object.is_versioned {
            self.put("x-amz-version-id", object.version.to_string());
        }
    }
}

impl Headers for HeaderMap {
    fn text(&self, name: &str) -> S3Result<Option<&str>> {
        let mut values = self.get_all(name).iter();
        match (values.next(), values.next()) {
            (None, _) => Ok(None),
            (Some(value), None) => Ok(Some(utf8(name, value)?).filter(|text| !text.is_empty())),
            _ => Err(s3_error!(InvalidArgument, "Give the header {name} only once.")),
        }
    }

    fn put(&mut self, name: impl IntoHeaderName, value: impl Into<String>) -> bool {
        HeaderValue::try_from(value.into().into_bytes())
            .is_ok_and(|value| self.try_insert(name, value).is_ok())
    }
}

pub fn utf8<'a>(name: &str, value: &'a HeaderValue) -> S3Result<&'a str> {
    str::from_utf8(value.as_bytes())
        .map_err(|_| s3_error!(InvalidArgument, "The header {name} must be UTF-8."))
}

#[cfg(test)]
pub fn of(pairs: &[(&str, &str)]) -> HeaderMap {
    pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.as_bytes().try_into().unwrap())).collect()
}
