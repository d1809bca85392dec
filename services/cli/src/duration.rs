//! Lengths of time as people write them: `60s`, `5m`, `1h30m`.

use std::time::Duration;

const UNITS: [(&str, u64); 5] = [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];
/// Ten years. Anything up to this can be added to a clock without overflow.
const MILLISECONDS_MAX: u64 = 3650 * 86_400_000;

#[derive(Debug, Eq, PartialEq, thiserror::Error)]
#[error("write a length of time under ten years, such as 30s, 5m or 1h30m")]
pub struct DurationError;

/// A number by itself is seconds.
pub fn parse(text: &str) -> Result<Duration, DurationError> {
    let mut text = text.to_ascii_lowercase().replace(' ', "");
    if text.bytes().all(|byte| byte.is_ascii_digit()) {
        text.push('s');
    }
    let (mut rest, mut total) = (text.as_str(), 0_u64);
    while !rest.is_empty() {
        let (number, tail) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len()));
        let (unit, tail) = tail.split_at(tail.find(|c: char| c.is_ascii_digit()).unwrap_or(tail.len()));
        let (_, scale) = UNITS.iter().find(|(name, _)| *name == unit).ok_or(DurationError)?;
        total =
            total.saturating_add(number.parse::<u64>().map_err(|_| DurationError)?.saturating_mul(*scale));
        rest = tail;
    }
    (total <= MILLISECONDS_MAX).then(|| Duration::from_millis(total)).ok_or(DurationError)
}

/// The form that [`parse`] reads.
pub fn format(duration: Duration) -> String {
    let (mut rest, mut text) = (duration.as_millis(), String::new());
    for (unit, scale) in UNITS.map(|(unit, scale)| (unit, u128::from(scale))) {
        if rest >= scale {
            text += &format!("{}{unit}", rest / scale);
            rest %= scale;
        }
    }
    if text.is_empty() { "0s".to_owned() } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_and_written_alike() {
        for (text, written) in
            [("60", "1m"), ("90 S", "1m30s"), ("1h 5m", "1h5m"), ("0s", "0s"), ("1500ms", "1s500ms")]
        {
            assert_eq!(parse(text).map(format).as_deref(), Ok(written));
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for text in
            ["", "s", "-1s", "1m30", "1.5h", "5é", "3651d", "99999999999999999999s", "18446744073709551615d"]
        {
            assert_eq!(parse(text), Err(DurationError), "{text}");
        }
    }
}
