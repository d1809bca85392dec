//! A read's preconditions, as RFC 9110 orders them.

use std::time::{Duration, SystemTime};

/// What a client can know a resource's state by.
#[derive(Clone, Copy, Debug)]
pub struct Validators<'a> {
    /// Without its quotes, which clients may leave out too.
    pub etag: &'a str,
    pub modified: SystemTime,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Verdict {
    Wanted,
    /// The client has it already.
    NotModified,
    /// It is not as the request requires.
    Failed,
}

impl Validators<'_> {
    /// Calls `header` with the name of each condition that counts, such as `if-match`.
    pub fn judge<'h, E>(self, header: impl Fn(&str) -> Result<Option<&'h str>, E>) -> Result<Verdict, E> {
        let holds = match header("if-match")? {
            Some(etags) => self.is_among(etags, false),
            None => self.is_newer(header("if-unmodified-since")?) != Some(true),
        };
        if !holds {
            return Ok(Verdict::Failed);
        }
        let is_known = match header("if-none-match")? {
            Some(etags) => self.is_among(etags, true),
            None => self.is_newer(header("if-modified-since")?) == Some(false),
        };
        Ok(if is_known { Verdict::NotModified } else { Verdict::Wanted })
    }

    /// Whether a request with this `If-Range` gets its range, and not the whole.
    pub fn allows_range(self, if_range: Option<&str>) -> bool {
        if_range.is_none_or(|state| {
            state.trim_matches('"') == self.etag || state == httpdate::fmt_http_date(self.modified)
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
}

#[cfg(test)]
mod tests {
    use super::Verdict::{Failed, NotModified, Wanted};
    use super::*;

    const BEFORE: &str = "Thu, 01 Jan 1970 00:00:09 GMT";
    const THEN: &str = "Thu, 01 Jan 1970 00:00:10 GMT";

    fn object() -> Validators<'static> {
        Validators { etag: "e", modified: SystemTime::UNIX_EPOCH + Duration::from_millis(10_500) }
    }

    #[test]
    fn etags_come_before_dates() {
        for (sent, expected) in [
            (vec![("if-match", "x, \"e\""), ("if-unmodified-since", BEFORE)], Wanted),
            (vec![("if-match", "W/\"e\"")], Failed),
            (vec![("if-unmodified-since", BEFORE)], Failed),
            (vec![("if-unmodified-since", THEN)], Wanted),
            (vec![("if-none-match", "W/\"e\""), ("if-modified-since", BEFORE)], NotModified),
            (vec![("if-none-match", "e"), ("if-modified-since", BEFORE)], NotModified),
            (vec![("if-none-match", "x"), ("if-modified-since", THEN)], Wanted),
            (vec![("if-modified-since", THEN)], NotModified),
            (vec![("if-modified-since", "yesterday")], Wanted),
        ] {
            let header = |name: &str| Ok::<_, ()>(sent.iter().find(|it| it.0 == name).map(|it| it.1));
            assert_eq!(object().judge(header), Ok(expected), "{sent:?}");
        }
    }

    #[test]
    fn a_range_is_only_of_the_state_that_the_client_has() {
        for state in [None, Some("e"), Some("\"e\""), Some(THEN)] {
            assert!(object().allows_range(state), "{state:?}");
        }
        for state in ["\"old\"", "W/\"e\"", BEFORE] {
            assert!(!object().allows_range(Some(state)), "{state}");
        }
    }
}
