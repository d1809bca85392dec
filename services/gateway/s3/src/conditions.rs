//! How S3 answers the preconditions of reads and changes, and a read's range.

use std::ops::Range;

use cuttle_buckets::{Condition, Object};
use cuttle_edge::{Validators, Verdict};
use http::HeaderMap;
use s3s::{S3Error, S3Result, s3_error};

use crate::headers::Headers;

/// What comes before the names of the conditions' headers.
pub const OF_READ: &str = "";
pub const OF_SOURCE: &str = "x-amz-copy-source-";

pub fn validators(object: &Object) -> Validators<'_> {
    Validators { etag: &object.digest.etag, modified: object.modified }
}

/// Fails if the object is not as the request requires. Returns false if the client has it already.
pub fn is_wanted(object: Validators<'_>, headers: &HeaderMap, prefix: &str) -> S3Result<bool> {
    let header = |name: &str| match prefix {
        OF_READ => headers.text(name),
        _ => headers.text(&[prefix, name].concat()),
    };
    match object.judge(header)? {
        Verdict::Failed => Err(failed()),
        verdict => Ok(verdict == Verdict::Wanted),
    }
}

/// The bytes that a read asks for. `None` is all of them, also for several ranges or a malformed one.
pub fn range_of(object: Validators<'_>, headers: &HeaderMap, size: u64) -> S3Result<Option<Range<u64>>> {
    let Some(Ok(range)) = headers.text("range")?.map(s3s::dto::Range::parse) else { return Ok(None) };
    if !object.allows_range(headers.text("if-range")?) {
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

pub fn failed() -> S3Error {
    s3_error!(PreconditionFailed, "A condition of the request does not hold. Read the object again.")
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
    if etag == "*" { Condition::Exists } else { Condition::Matches(etag.trim_matches('"').into()) }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use super::*;
    use crate::errors::code;
    use crate::headers::of;

    const THEN: &str = "Thu, 01 Jan 1970 00:00:10 GMT";

    fn object() -> Validators<'static> {
        Validators { etag: "e", modified: SystemTime::UNIX_EPOCH + Duration::from_millis(10_500) }
    }

    #[test]
    fn a_copy_has_conditions_of_its_own_for_its_source() {
        let headers = of(&[("x-amz-copy-source-if-match", "x"), ("if-none-match", "e")]);
        assert_eq!(code(is_wanted(object(), &headers, OF_SOURCE)), "PreconditionFailed");
        assert!(!is_wanted(object(), &headers, OF_READ).unwrap());
    }

    #[test]
    fn a_range_is_clipped_ignored_or_refused() {
        let range =
            |text, state, size| range_of(object(), &of(&[("range", text), ("if-range", state)]), size);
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
