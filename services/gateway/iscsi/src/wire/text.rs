//! The `key=value` lists of logins and text requests (RFC 7143, section 6.1).

use std::fmt::Display;

use bytes::Bytes;
use data_encoding::{BASE64, HEXLOWER, HEXLOWER_PERMISSIVE};

/// In one list, over however many PDUs.
pub const TEXT_BYTES_MAX: usize = 64 << 10;
/// With the next, this keeps the answers to one list within the 8 KiB of a login's PDU.
const KEYS_MAX: usize = 64;
const KEY_BYTES_MAX: usize = 63;

/// In the order given, each key once.
#[derive(Default)]
pub struct Pairs(Vec<(String, String)>);

impl Pairs {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut pairs = Self::default();
        for pair in str::from_utf8(bytes).ok()?.split('\0').filter(|pair| !pair.is_empty()) {
            let (key, value) = pair.split_once('=')?;
            if pairs.0.len() == KEYS_MAX || !(1..=KEY_BYTES_MAX).contains(&key.len()) || pairs.has(key) {
                return None;
            }
            pairs.add(key, value);
        }
        Some(pairs)
    }

    pub fn add(&mut self, key: &str, value: impl Display) {
        self.0.push((key.into(), value.to_string()));
    }

    pub fn has(&self, key: &str) -> bool {
        self.0.iter().any(|(given, _)| given == key)
    }

    pub fn take(&mut self, key: &str) -> Option<String> {
        let index = self.0.iter().position(|(given, _)| given == key)?;
        Some(self.0.remove(index).1)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(key, value)| (key.as_str(), value.as_str()))
    }

    pub fn encode(&self) -> Bytes {
        self.iter().flat_map(|(key, value)| [key, "=", value, "\0"]).collect::<String>().into()
    }
}

/// Reads a number in decimal, or in hexadecimal after `0x`.
pub fn parse_number(text: &str) -> Option<u32> {
    match text.split_at_checked(2) {
        Some(("0x" | "0X", digits)) => u32::from_str_radix(digits, 16).ok(),
        _ => text.parse().ok(),
    }
}

/// Reads bytes in hexadecimal after `0x`, or in base64 after `0b`.
pub fn parse_binary(text: &str) -> Option<Vec<u8>> {
    let bytes = match text.split_at_checked(2)? {
        ("0x" | "0X", digits) => {
            HEXLOWER_PERMISSIVE.decode(("0".repeat(digits.len() % 2) + digits).as_bytes()).ok()
        }
        ("0b" | "0B", digits) => BASE64.decode(digits.as_bytes()).ok(),
        _ => None,
    };
    bytes.filter(|bytes| !bytes.is_empty())
}

pub fn format_binary(bytes: &[u8]) -> String {
    format!("0x{}", HEXLOWER.encode(bytes))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn values_come_in_every_encoding_of_the_standard() {
        assert_eq!(["512", "0x200", "", "x"].map(parse_number), [Some(512), Some(512), None, None]);
        for text in ["0x01fF", "0X1ff", "0bAf8="] {
            assert_eq!(parse_binary(text), Some(vec![1, 255]), "{text}");
        }
        assert_eq!(["0x", "0xg", "é", "12"].map(parse_binary), [None, None, None, None]);
    }

    proptest! {
        #[test]
        fn a_list_that_parses_has_each_key_once(text in "[ab=é0x\\x00]{0,24}") {
            if let Some(mut pairs) = Pairs::parse(text.as_bytes()) {
                prop_assert!(Pairs::parse(&pairs.encode()).unwrap().iter().eq(pairs.iter()));
                pairs.take("a");
                prop_assert!(!pairs.has("a"));
            }
        }
    }
}
