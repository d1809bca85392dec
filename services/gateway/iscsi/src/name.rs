//! The names of targets and initiators.
//!
//! Invariant: a [`Name`] is in lower case, so names that differ only in case are equal.

use std::fmt;
use std::str::FromStr;

use serde::Serialize;

use crate::TargetError;

pub const NAME_BYTES_MAX: usize = 223;

/// An iSCSI name: `iqn.2026-01.com.example:disk`, `eui.` and 16 hexadecimal digits, or `naa.` and 16 or 32.
#[derive(Clone, Debug, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub struct Name(String);

impl Name {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Takes whatever an initiator calls itself, if it can be shown. Some have names that break the rules.
    pub(crate) fn lenient(text: &str) -> Option<Self> {
        let name = text.to_lowercase();
        let is_plain = !name.contains(|c: char| c.is_control() || c.is_whitespace());
        (is_plain && (1..=NAME_BYTES_MAX).contains(&name.len())).then_some(Self(name))
    }
}

impl FromStr for Name {
    type Err = TargetError;

    fn from_str(text: &str) -> Result<Self, TargetError> {
        let is_hex = |digits: &str| digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        let is_valid = |name: &Self| match name.0.split_once('.') {
            Some(("iqn", rest)) => is_qualified(rest),
            Some(("eui", digits)) => digits.len() == 16 && is_hex(digits),
            Some(("naa", digits)) => matches!(digits.len(), 16 | 32) && is_hex(digits),
            _ => false,
        };
        Self::lenient(text).filter(is_valid).ok_or_else(|| TargetError::InvalidName { name: text.into() })
    }
}

/// Checks what follows `iqn.`. An underscore is against the rules, but host names bring it in.
fn is_qualified(text: &str) -> bool {
    let Some((date, authority)) = text.split_once('.') else { return false };
    let is_digit = |(index, byte): (usize, u8)| if index == 4 { byte == b'-' } else { byte.is_ascii_digit() };
    date.len() == 7
        && date.bytes().enumerate().all(is_digit)
        && ("01"..="12").contains(&&date[5..])
        && authority.starts_with(char::is_alphanumeric)
        && authority.chars().all(|c| c.is_alphanumeric() || "-.:_".contains(c))
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_have_one_of_three_forms_and_no_case() {
        let longest = format!("{:a<223}", "iqn.2026-01.com.example:");
        for good in ["IQN.2026-01.com.Example:Disk", "eui.02004567A425678D", "naa.52004567BA64678D", &longest]
        {
            assert_eq!(good.parse::<Name>().unwrap().as_str(), good.to_lowercase());
        }
        let bad = ["", "disk", "iqn.", "iqn.2026-13.a", "iqn.26-01.a", "iqn.2026-01.", "iqn.2026-01.a/b"];
        for bad in bad.into_iter().chain(["iqn.2026-01.a b", "iqn.2026-é.a", "eui.0200", &(longest + "a")]) {
            assert!(bad.parse::<Name>().is_err(), "{bad}");
        }
    }
}
