//! Sizes in bytes, written as Kubernetes quantities.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::rule;

const BINARY_UNITS: [&str; 7] = ["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];
const DECIMAL_UNITS: [&str; 7] = ["", "k", "M", "G", "T", "P", "E"];

#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct Size(pub String);

#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
#[error("{0:?} is not a size between 1 byte and 8Ei; write it like 10Gi")]
pub struct SizeError(String);

impl Size {
    /// The exact size, in the largest binary unit that divides it.
    pub fn exactly(bytes: u64) -> Self {
        let unit = if bytes == 0 { 0 } else { bytes.trailing_zeros() / 10 };
        Self(format!("{}{}", bytes >> (10 * unit), BINARY_UNITS[unit as usize]))
    }

    /// The size to about three digits, so that a status is not rewritten for every block.
    pub fn about(bytes: u64) -> String {
        let unit = bytes.max(1).ilog2() / 10;
        let amount = bytes as f64 / (1u64 << (10 * unit)) as f64;
        let digits = format!("{amount:.*}", usize::from(amount < 100.0));
        format!("{}{}", digits.trim_end_matches(".0"), BINARY_UNITS[unit as usize])
    }

    /// The number of bytes, rounded up as Kubernetes does.
    pub fn bytes(&self) -> Result<u64, SizeError> {
        let bytes = parse(&self.0).filter(|bytes| (1..=i64::MAX as u128).contains(bytes));
        bytes.map(|bytes| bytes as u64).ok_or_else(|| SizeError(self.0.clone()))
    }
}

fn parse(text: &str) -> Option<u128> {
    let text = text.strip_prefix('+').unwrap_or(text);
    let (number, suffix) = text.split_at(text.find(|c| !matches!(c, '0'..='9' | '.')).unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let index = |units: [&str; 7]| units.iter().position(|unit| *unit == suffix);
    let (shift, exponent) = match (index(BINARY_UNITS), index(DECIMAL_UNITS), suffix) {
        (Some(unit), _, _) => (10 * unit, 0),
        (_, Some(unit), _) => (0, 3 * unit as i32),
        (_, _, "m") => (0, -3),
        (_, _, "u") => (0, -6),
        (_, _, "n") => (0, -9),
        _ => (0, suffix.strip_prefix(['e', 'E'])?.parse().ok()?),
    };
    let exponent = exponent.checked_sub(i32::try_from(fraction.len()).ok()?)?;
    let (scaled, power) = (digits.checked_mul(1 << shift)?, 10u128.checked_pow(exponent.unsigned_abs())?);
    if exponent < 0 { Some(scaled.div_ceil(power)) } else { scaled.checked_mul(power) }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl JsonSchema for Size {
    fn schema_name() -> Cow<'static, str> {
        "Size".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": "string",
            "maxLength": 32,
            "x-kubernetes-validations": [rule(
                "self.matches('^[0-9]+([.][0-9]+)?([KMGTPE]i|[kMGTPE])?$') && self.matches('[1-9]')",
                "must be a size above zero, such as 10Gi",
            )],
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn quantities_mean_what_they_mean_to_kubernetes() {
        let cases = [
            ("10Gi", Some(10 << 30)),
            ("1.5Ki", Some(1536)),
            ("1G", Some(1_000_000_000)),
            ("1E", Some(1_000_000_000_000_000_000)),
            ("12e6", Some(12_000_000)),
            ("107374182400m", Some(107_374_183)),
            ("8Ei", None),
            ("0", None),
            ("-1Gi", None),
            ("1.2.3", None),
            ("Gi", None),
            ("10GB", None),
            ("1e2147483647", None),
        ];
        for (text, expected) in cases {
            assert_eq!(Size(text.into()).bytes().ok(), expected, "{text}");
        }
    }

    #[test]
    fn a_rough_size_has_about_three_digits() {
        let cases =
            [(0, "0"), (1000, "1000"), (1536, "1.5Ki"), (10 << 30, "10Gi"), ((200 << 20) + 99_999, "200Mi")];
        for (bytes, expected) in cases {
            assert_eq!(Size::about(bytes), expected);
        }
    }

    proptest! {
        #[test]
        fn an_exact_size_reads_back(amount in 1..=1u64 << 22, shift in 0..40u32) {
            prop_assert_eq!(Size::exactly(amount << shift).bytes(), Ok(amount << shift));
        }

        #[test]
        fn any_text_is_a_size_in_range_or_an_error(text in "[0-9.+]{0,45}[-a-zA-Zé0-9]{0,12}") {
            prop_assert!(Size(text).bytes().ok().is_none_or(|bytes| bytes > 0 && bytes < 1 << 63));
        }
    }
}
