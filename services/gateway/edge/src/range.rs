//! The part of a resource that a `Range` header asks for.

use std::ops::Range;

#[derive(Debug, Eq, PartialEq)]
pub enum Part {
    Whole,
    /// Never empty, and within the resource.
    Range(Range<u64>),
    Unsatisfiable,
}

impl Part {
    /// A header that is malformed or has several ranges is ignored, as HTTP allows.
    pub fn of(header: &str, size: u64) -> Self {
        clip(header, size).map_or(Self::Whole, |range| match range.is_empty() {
            true => Self::Unsatisfiable,
            false => Self::Range(range),
        })
    }
}

fn clip(header: &str, size: u64) -> Option<Range<u64>> {
    let number = |text: &str| {
        let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        is_number.then(|| text.parse().unwrap_or(u64::MAX))
    };
    match header.strip_prefix("bytes=")?.trim().split_once('-')? {
        // The end of an empty resource is all of it.
        ("", _) if size == 0 => None,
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

    #[test]
    fn a_range_is_cut_to_the_resource() {
        let cases = [
            ("bytes=2-4", Part::Range(2..5)),
            ("bytes=2-", Part::Range(2..10)),
            ("bytes=-3", Part::Range(7..10)),
            ("bytes=-30", Part::Range(0..10)),
            ("bytes=0-18446744073709551615", Part::Range(0..10)),
            ("bytes=2-99999999999999999999", Part::Range(2..10)),
            ("bytes=10-", Part::Unsatisfiable),
            ("bytes=-0", Part::Unsatisfiable),
            ("bytes=4-2", Part::Whole),
            ("bytes=0-1,4-5", Part::Whole),
            ("bytes=-", Part::Whole),
            ("lines=1-2", Part::Whole),
        ];
        for (header, expected) in cases {
            assert_eq!(Part::of(header, 10), expected, "{header}");
        }
        assert_eq!(Part::of("bytes=-3", 0), Part::Whole);
        assert_eq!(Part::of("bytes=0-", 0), Part::Unsatisfiable);
    }
}
