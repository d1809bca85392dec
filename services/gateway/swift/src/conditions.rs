//! A read's preconditions and range, as RFC 9110 orders them.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use cuttle_buckets::BucketError;
use http::{HeaderMap, StatusCode};

use crate::refusal::{Refusal, Result};
use crate::wire::Headers;

/// What a client can know an object's state by.
#[derive(Clone, Copy)]
pub struct Validators<'a> {
    pub etag: &'a str,
    pub modified: SystemTime,
}

impl Validators<'_> {
    /// Fails if the object is not as the request requires. Returns false if the client has it already.
    pub fn is_wanted(self, headers: &HeaderMap) -> Result<bool> {
        let holds = match headers.text("if-match")? {
            Some(etags) => self.is_among(etags, false),
            None => self.is_newer(headers.text("if-unmodified-since")?) != Some(true),
        };
        if !holds {
            return Err(BucketError::ConditionFailed.into());
        }
        Ok(match headers.text("if-none-match")? {
            Some(etags) => !self.is_among(etags, true),
            None => self.is_newer(headers.text("if-modified-since")?) != Some(false),
        })
    }

    fn is_among(self, etags: &str, weakly: bool) -> bool {
        etags.split(',').map(str::trim).any(|etag| {
            let etag = etag.strip_prefix("W/").filter(|_| weakly).unwrap_or(etag);
            etag == "*" || etag.trim_matches('"') == self.etag
        })
    }

    /// `None` for no date, or one that is not valid. Dates have whole seconds.
    fn is_newer(self, date: Option<&str>) -> Option<bool> {
        Some(self.modified >= httpdate::parse_http_date(date?).ok()? + Duration::from_secs(1))
    }

    /// The bytes that a read asks for. `None` is all of them, as HTTP also has it for a malformed range.
    pub fn range(self, headers: &HeaderMap, size: u64) -> Result<Option<Range<u64>>> {
        let Some(text) = headers.text("range")?.and_then(|text| text.strip_prefix("bytes=")) else {
            return Ok(None);
        };
        let is_same = |state: &str| {
            state.trim_matches('"') == self.etag || state == httpdate::fmt_http_date(self.modified)
        };
        if !headers.text("if-range")?.is_none_or(is_same) {
            return Ok(None);
        }
        let refuse = |message: &str| {
            Refusal::new(StatusCode::RANGE_NOT_SATISFIABLE, message)
                .with("content-range", format!("bytes */{size}"))
        };
        if text.contains(',') {
            return Err(refuse("several ranges at once are not supported; ask for each in turn"));
        }
        match clip(text.trim(), size) {
            // The end of an empty object is all of it.
            Some(range) if range.is_empty() && size == 0 && text.starts_with('-') => Ok(None),
            Some(range) if range.is_empty() => {
                Err(refuse("the range lies outside the object; check its size"))
            }
            range => Ok(range),
        }
    }
}

fn clip(text: &str, size: u64) -> Option<Range<u64>> {
    let number = |text: &str| {
        let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        is_number.then(|| text.parse().unwrap_or(u64::MAX))
    };
    match text.split_once('-')? {
        ("", length) => Some(size.saturating_sub(number(length)?)..size),
        (first, "") => Some(number(first)?..size),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first..last.saturating_add(1).min(size))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::headers;

    const BEFORE: &str = "Thu, 01 Jan 1970 00:00:09 GMT";
    const THEN: &str = "Thu, 01 Jan 1970 00:00:10 GMT";

    fn object() -> Validators<'static> {
        Validators { etag: "e", modified: SystemTime::UNIX_EPOCH + Duration::from_millis(10_500) }
    }

    #[test]
    fn etags_come_before_dates() {
        for (sent, expected) in [
            (vec![("if-match", "x, \"e\""), ("if-unmodified-since", BEFORE)], Some(true)),
            (vec![("if-match", "W/\"e\"")], None),
            (vec![("if-unmodified-since", BEFORE)], None),
            (vec![("if-none-match", "e"), ("if-modified-since", BEFORE)], Some(false)),
            (vec![("if-none-match", "x"), ("if-modified-since", THEN)], Some(true)),
            (vec![("if-modified-since", THEN)], Some(false)),
        ] {
            assert_eq!(object().is_wanted(&headers(&sent)).ok(), expected, "{sent:?}");
        }
    }

    #[test]
    fn a_range_is_clipped_ignored_or_refused() {
        for (range, state, size, expected) in [
            ("bytes=2-99999999999999999999", "e", 10, Some(Some(2..10))),
            ("bytes=-30", THEN, 10, Some(Some(0..10))),
            ("bytes=2-", "old", 10, Some(None)),
            ("bytes=5-2", "", 10, Some(None)),
            ("bytes=-3", "", 0, Some(None)),
            ("bytes=-0", "", 10, None),
            ("bytes=10-", "", 10, None),
            ("bytes=0-1,3-4", "", 10, None),
        ] {
            let sent = headers(&[("range", range), ("if-range", state)]);
            assert_eq!(object().range(&sent, size).ok(), expected, "{range}");
        }
    }
}
