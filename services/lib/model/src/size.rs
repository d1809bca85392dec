//! Sizes as people write them.

const BINARY_UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
/// Keeps the exact arithmetic of a fraction within 128 bits.
const FRACTION_DIGITS_MAX: usize = 18;

#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum SizeError {
    #[error("{0:?} is not a size; write it like 512Mi, 10Gi or 1.5Ti")]
    Syntax(String),
    #[error("{0:?} is too large; a size must be under 16Ei")]
    TooLarge(String),
}

/// Reads a number of bytes, such as `4096`, `10Gi`, `10GiB`, `10G`, `1.5T` or `512 mi`.
///
/// As in Kubernetes, `Ki` to `Ei` are powers of 1024, and `K` to `E` powers of 1000. Case and a final `B`
/// make no difference. A fraction of a byte is rounded up.
pub fn parse_size(text: &str) -> Result<u64, SizeError> {
    let syntax = || SizeError::Syntax(text.to_owned());
    let too_large = || SizeError::TooLarge(text.to_owned());
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) =
        lower.split_at(lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
    if whole.is_empty() || fraction.len() > FRACTION_DIGITS_MAX {
        return Err(syntax());
    }
    let unit = unit.trim_start();
    let power = |prefix| b"kmgtpe".iter().position(|known| known == prefix).map(|index| index as u32 + 1);
    let scale = match unit.strip_suffix('b').unwrap_or(unit).as_bytes() {
        [] => 1,
        [prefix] => 1000_u128.pow(power(prefix).ok_or_else(syntax)?),
        [prefix, b'i'] => 1024_u128.pow(power(prefix).ok_or_else(syntax)?),
        _ => return Err(syntax()),
    };
    let part = (fraction.parse::<u128>().map_err(|_| syntax())? * scale)
        .div_ceil(10_u128.pow(fraction.len() as u32));
    let whole = whole.parse::<u64>().map_err(|_| too_large())?;
    u64::try_from(u128::from(whole) * scale + part).map_err(|_| too_large())
}

/// Writes a size in the largest binary unit that it fills, to one decimal: `512 B`, `10 GiB`, `1.5 TiB`.
pub fn format_size(bytes: u64) -> String {
    let tenths_in = |power: usize| (u128::from(bytes) * 10 + (1 << (10 * power)) / 2) >> (10 * power);
    let power =
        (0..BINARY_UNITS.len()).find(|&power| tenths_in(power) < 10240).unwrap_or(BINARY_UNITS.len() - 1);
    match (tenths_in(power) / 10, tenths_in(power) % 10) {
        (whole, 0) => format!("{whole} {}", BINARY_UNITS[power]),
        (whole, tenth) => format!("{whole}.{tenth} {}", BINARY_UNITS[power]),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn sizes_are_read_as_kubernetes_reads_them() {
        let cases = [
            ("0", 0),
            ("4096B", 4096),
            ("10Gi", 10 << 30),
            ("10GiB", 10 << 30),
            ("10G", 10_000_000_000),
            (" 512 mi ", 512 << 20),
            ("1.5ti", 3 << 39),
            ("0.0001k", 1),
        ];
        for (text, bytes) in cases {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "Gi", "-1", "1.", ".5G", "1.2.3", "1 0", "10Gig", "10i", "1e3", "10é"] {
            assert_eq!(parse_size(text), Err(SizeError::Syntax(text.into())));
        }
        for text in ["16Ei", "99999999999999999999999"] {
            assert_eq!(parse_size(text), Err(SizeError::TooLarge(text.into())));
        }
    }

    #[test]
    fn sizes_are_written_in_the_largest_unit_that_they_fill() {
        let sizes = [0, 1023, 1536, (1 << 20) - 1, 10 << 30, u64::MAX];
        assert_eq!(sizes.map(format_size), ["0 B", "1023 B", "1.5 KiB", "1 MiB", "10 GiB", "16 EiB"]);
    }

    proptest! {
        #[test]
        fn what_is_written_reads_back_closely(bytes in 0..u64::MAX / 2, shift in 0..64) {
            let bytes: u64 = bytes >> shift;
            prop_assert!(parse_size(&format_size(bytes)).unwrap().abs_diff(bytes) <= bytes / 19);
        }

        #[test]
        fn only_text_that_starts_with_a_digit_is_a_size(text in "[0-9.]{0,40}\\PC{0,3}") {
            prop_assert!(parse_size(&text).is_err() || text.trim().starts_with(|c: char| c.is_ascii_digit()));
        }
    }
}
