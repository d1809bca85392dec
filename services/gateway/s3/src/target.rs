//! What a request names: a bucket, a key and the parameters of its query.
//!
//! Invariant: a key is the path's bytes after one round of percent-decoding. Nothing is normalised, so
//! `a//b`, `a/../b` and `a/` are keys of their own.

use std::str::FromStr;

use http::Uri;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use s3s::{S3Result, s3_error};

const KEY_BYTES_MAX: usize = 1024;
const PARAMETERS_MAX: usize = 128;

#[derive(Debug, Default)]
pub struct Target {
    /// Empty for the service as a whole.
    pub bucket: String,
    /// Empty for the bucket as a whole.
    pub key: String,
    pub query: Query,
    /// Whether the host, and not the path, names the bucket.
    pub is_hosted: bool,
}

impl Target {
    /// `domains` are in lower case, the longest first.
    pub fn parse(uri: &Uri, host: &str, domains: &[String]) -> S3Result<Self> {
        let path = decode(uri.path())?;
        let path =
            path.strip_prefix('/').ok_or_else(|| s3_error!(InvalidURI, "Start the path with a slash."))?;
        let hosted = hosted_bucket(host, domains);
        let is_hosted = hosted.is_some();
        let (bucket, key) = match hosted {
            Some(bucket) => (bucket, path),
            None => path.split_once('/').map_or((path.into(), ""), |(bucket, key)| (bucket.into(), key)),
        };
        if bucket.is_empty() && !path.is_empty() {
            return Err(s3_error!(InvalidBucketName, "The path names no bucket. Remove its extra slash."));
        }
        check_key(key)?;
        Ok(Self { bucket, key: key.into(), query: Query::parse(uri.query().unwrap_or(""))?, is_hosted })
    }
}

pub fn check_key(key: &str) -> S3Result {
    if key.len() > KEY_BYTES_MAX {
        return Err(s3_error!(KeyTooLongError, "A key may have at most {KEY_BYTES_MAX} bytes."));
    }
    Ok(())
}

pub fn hosted_bucket(host: &str, domains: &[String]) -> Option<String> {
    if domains.is_empty() {
        return None;
    }
    let host =
        host.rsplit_once(':').map_or(host, |(name, _)| name).trim_end_matches('.').to_ascii_lowercase();
    let prefix = |domain: &String| {
        host.strip_suffix(domain.as_str()).filter(|prefix| prefix.is_empty() || prefix.ends_with('.'))
    };
    domains.iter().find_map(prefix)?.strip_suffix('.').map(str::to_owned)
}

pub fn encode(text: &str) -> String {
    const RESERVED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.').remove(b'~');
    utf8_percent_encode(text, RESERVED).collect()
}

pub fn decode(text: &str) -> S3Result<String> {
    let decoded = percent_decode_str(text).decode_utf8();
    Ok(decoded.map_err(|_| s3_error!(InvalidURI, "Names must be UTF-8, percent-encoded."))?.into_owned())
}

/// Parameters, each named once, so that the signature and the operation cannot read different values.
#[derive(Debug, Default)]
pub struct Query(Vec<(String, String)>);

impl Query {
    pub fn parse(text: &str) -> S3Result<Self> {
        let mut query = Self::default();
        for pair in text.split('&').filter(|pair| !pair.is_empty()) {
            let pair = pair.replace('+', " ");
            let (name, value) = pair.split_once('=').unwrap_or((&pair, ""));
            let name = decode(name)?;
            if query.has(&name) {
                return Err(s3_error!(InvalidArgument, "Give the parameter {name:?} only once."));
            }
            if query.0.len() == PARAMETERS_MAX {
                return Err(s3_error!(InvalidArgument, "Give at most {PARAMETERS_MAX} parameters."));
            }
            query.0.push((name, decode(value)?));
        }
        Ok(query)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find_map(|(found, value)| (found == name).then_some(value))
    }

    /// Clients send an empty value for one that they do not mean to give.
    pub fn given(&self, name: &str) -> Option<&str> {
        self.get(name).filter(|value| !value.is_empty())
    }

    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    pub fn number<T: FromStr>(&self, name: &str) -> S3Result<Option<T>> {
        self.given(name).map(|value| number(name, value)).transpose()
    }
}

pub fn number<T: FromStr>(name: &str, value: &str) -> S3Result<T> {
    value.parse().map_err(|_| s3_error!(InvalidArgument, "{name} must be a whole number, and not negative."))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::errors::code;

    fn parse(host: &str, uri: &str) -> S3Result<Target> {
        Target::parse(&uri.parse().unwrap(), host, &["s3.example.com".into(), "example.com".into()])
    }

    #[test]
    fn a_host_or_a_path_names_the_bucket_and_keys_stay_as_sent() {
        for (host, uri, bucket, key) in [
            ("127.0.0.1:9000", "/", "", ""),
            ("[::1]:9000", "/b/", "b", ""),
            ("other.test", "/b/a+b%20c%25", "b", "a+b c%"),
            ("s3.example.com", "/b//x/../y/", "b", "/x/../y/"),
            ("notexample.com", "/b/k", "b", "k"),
            ("My.Bucket.s3.example.com:9000", "/k/l", "my.bucket", "k/l"),
            ("b.example.com.", "//", "b", "/"),
            ("b.example.com", "/%F0%9F%90%99", "b", "🐙"),
        ] {
            let target = parse(host, uri).unwrap();
            assert_eq!((&*target.bucket, &*target.key), (bucket, key), "{host} {uri}");
        }
    }

    #[test]
    fn an_ambiguous_or_oversized_name_is_refused() {
        for (uri, expected) in [
            ("/b/%ff", "InvalidURI"),
            ("/b?prefix=%ff", "InvalidURI"),
            ("//key", "InvalidBucketName"),
            ("/b/k?versionId=1&version%49d=2", "InvalidArgument"),
            (&format!("/b/{}", "k".repeat(1025)), "KeyTooLongError"),
        ] {
            assert_eq!(code(parse("localhost", uri)), expected, "{uri}");
        }
    }
}
