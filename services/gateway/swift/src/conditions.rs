//! How Swift answers a read's preconditions and range.

use std::ops::Range;

use cuttle_buckets::BucketError;
use cuttle_edge::{Part, Validators, Verdict};
use http::{HeaderMap, StatusCode};

use crate::refusal::{Refusal, Result};
use crate::wire::Headers;

/// Fails if the object is not as the request requires. Returns false if the client has it already.
pub fn is_wanted(object: Validators<'_>, headers: &HeaderMap) -> Result<bool> {
    match object.judge(|name| headers.text(name))? {
        Verdict::Failed => Err(BucketError::ConditionFailed.into()),
        verdict => Ok(verdict == Verdict::Wanted),
    }
}

/// The bytes that a read asks for. `None` is all of them, as HTTP also has it for a malformed range.
pub fn range_of(object: Validators<'_>, headers: &HeaderMap, size: u64) -> Result<Option<Range<u64>>> {
    let Some(text) = headers.text("range")?.filter(|text| text.starts_with("bytes=")) else {
        return Ok(None);
    };
    if !object.allows_range(headers.text("if-range")?) {
        return Ok(None);
    }
    let message = match Part::of(text, size) {
        _ if text.contains(',') => "several ranges at once are not supported; ask for each in turn",
        Part::Unsatisfiable => "the range lies outside the object; check its size",
        Part::Range(range) => return Ok(Some(range)),
        Part::Whole => return Ok(None),
    };
    Err(Refusal::new(StatusCode::RANGE_NOT_SATISFIABLE, message)
        .with("content-range", format!("bytes */{size}")))
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use super::*;
    use crate::wire::headers;

    const THEN: &str = "Thu, 01 Jan 1970 00:00:10 GMT";

    fn object() -> Validators<'static> {
        Validators { etag: "e", modified: SystemTime::UNIX_EPOCH + Duration::from_millis(10_500) }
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
            assert_eq!(range_of(object(), &sent, size).ok(), expected, "{range}");
        }
    }
}
