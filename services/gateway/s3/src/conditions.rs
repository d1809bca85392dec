//! Preconditions and ranges, as RFC 9110 orders them.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use cuttle_buckets::Condition;
use http::HeaderMap;
use s3s::{S3Error, S3Result, s3_error};

use crate::headers::Headers;

/// What a client can know an object's state by.
#[derive(Clone, Copy)]
pub struct Validators<'a> {
    pub etag: &'a str,
    pub modified: SystemTime,
}

impl<'a> From<&'a cuttle_buckets::Object> for Validators<'a> {
    fn from(object: &'a cuttle_buckets::Object) -> Self {
        Self { etag: &object.digest.etag, modified: object.modified }
    }
}

pub const OF_READ: [&str; 4] = ["if-match", "if-unmodified-since", "if-none-match", "if-modified-since"];
pub const OF_SOURCE: [&str; 4] = [
    "x-amz-copy-source-if-match",
    "x-amz-copy-source-if-unmodified-since",
    "x-amz-copy-source-if-none-match",
    "x-amz-copy-source-if-modified-since",
];

impl Validators<'_> {
    /// Fails if the object is not as the request requires. Returns false if the client has it already.
    pub fn is_wanted(self, headers: &HeaderMap, names: [&str; 4]) -> S3Result<bool> {
        let [matches, unmodified, differs, modified] = names.map(|name| headers.text(name));
        let holds = match matches? {
            Some(etags) => self.is_among(etags, false),
            None => self.is_newer(unmodified?) != Some(true),
        };
        if !holds {
            return Err(failed());
        }
        Ok(match differs? {
            Some(etags) => !self.is_among(etags, true),
            None => self.is_newer(modified?) != Some(false),
        })
    }

    fn is_among(self, etags: &str, weakly: bool) -> bool {
        etags.split(',').map(str::trim).any(|etag| {
            let etag = etag.strip_prefix("W/").filter(|_| weakly).unwrap_or(etag);
            etag == "*" || unquote(etag) == self.etag
        })
    }

    /// `None` for no date, or one that is not valid. Dates have whole seconds.
    fn is_newer(self, date: Option<&str>) -> Option<bool> {
        Some(self.modified >= httpdate::parse_http_date(date?).ok()? + Duration::from_secs(1))
    }

    /// The bytes that a read asks for. `None` is all of them, also for several ranges or a malformed one.
    pub fn range(self, headers: &HeaderMap, size: u64) -> S3Result<Option<Range<u64>>> {
        let Some(Ok(range)) = headers.text("range")?.map(s3s::dto::Range::parse) else { return Ok(None) };
        let is_same = |state| unquote(state) == self.etag || state == httpdate::fmt_http_date(self.modified);
        if !headers.text("if-range")?.is_none_or(is_same) {
            return Ok(None);
        }
        let range = range.check(size).map_err(|_| {
            let mut error = s3_error!(InvalidRange, "The range lies outside the object's {size} bytes.");
            let mut headers = HeaderMap::new();
            headers.put("content-range", format!("bytes */{size}"));
            error.set_headers(headers);
            error
        })?;
        Ok(Some(range).filter(|range| !range.is_empty()))
    }
}

pub fn failed() -> S3Error {
    s3_error!(PreconditionFailed, "A condition of the request does not hold. Read the object again.")
}

pub fn unquote(etag: &str) -> &str {
    etag.trim_matches('"')
}

/// What must hold at the instant of a write or a delete.
pub fn of_change(headers: &HeaderMap) -> S3Result<Condition> {
    match (headers.text("if-match")?, headers.text("if-none-match")?, headers.text("if-unmodified-since")?) {
        (None, None, None) => Ok(Condition::Always),
        (None, Some("*"), None) => Ok(Condition::Absent),
        (Some(etag), None, _) if !etag.contains(',') => Ok(matching(etag)),
        _ => {
            Err(s3_error!(NotImplemented, "A change takes If-Match with one ETag, or If-None-Match with *."))
        }
    }
}

pub fn matching(etag: &str) -> Condition {
    if etag == "*" { Condition::Exists } else { Condition::Matches(unquote(etag).into()) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::errors::code;
    use crate::headers::of;

    const BEFORE: &str = "Thu, 01 Jan 1970 00:00:09 GMT";
    const THEN: &str = "Thu, 01 Jan 1970 00:00:10 GMT";

    fn object() -> Validators<'static> {
        Validators { etag: "e", modified: SystemTime::UNIX_EPOCH + Duration::from_millis(10_500) }
    }

    #[test]
    fn etags_come_before_dates() {
        for (headers, expected) in [
            (vec![("if-match", "\"x\", \"e\""), ("if-unmodified-since", BEFORE)], Some(true)),
            (vec![("if-match", "W/\"e\"")], None),
            (vec![("if-unmodified-since", BEFORE)], None),
            (vec![("if-unmodified-since", THEN)], Some(true)),
            (vec![("if-none-match", "W/\"e\""), ("if-modified-since", BEFORE)], Some(false)),
            (vec![("if-none-match", "x"), ("if-modified-since", THEN)], Some(true)),
            (vec![("if-modified-since", THEN)], Some(false)),
            (vec![("if-modified-since", "yesterday")], Some(true)),
        ] {
            assert_eq!(object().is_wanted(&of(&headers), OF_READ).ok(), expected, "{headers:?}");
        }
    }

    #[test]
    fn a_range_is_clipped_ignored_or_refused() {
        let range = |text, state, size| object().range(&of(&[("range", text), ("if-range", state)]), size);
        assert_eq!(range("bytes=2-99", "\"e\"", 10).unwrap(), Some(2..10));
        assert_eq!(range("bytes=-3", THEN, 10).unwrap(), Some(7..10));
        assert_eq!(range("bytes=2-", "\"old\"", 10).unwrap(), None);
        assert_eq!(range("bytes=0-1,3-4", "", 10).unwrap(), None);
        assert_eq!(range("bytes=-3", "", 0).unwrap(), None);
        assert_eq!(code(range("bytes=10-", "", 10)), "InvalidRange");
    }

    #[test]
    fn a_condition_that_a_write_cannot_keep_is_refused() {
        for header in [("if-none-match", "\"e\""), ("if-match", "a, b"), ("if-unmodified-since", THEN)] {
            assert_eq!(code(of_change(&of(&[header]))), "NotImplemented", "{header:?}");
        }
    }
}
