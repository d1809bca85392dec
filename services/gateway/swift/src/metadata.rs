//! The `X-*-Meta-*` headers of accounts, containers and objects, with Swift's usual limits.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use http::{HeaderMap, HeaderName};

use crate::refusal::{Refusal, Result};
use crate::wire::Headers;

pub const NAME_BYTES_MAX: usize = 128;
pub const VALUE_BYTES_MAX: usize = 256;
pub const ITEMS_MAX: usize = 90;
/// Of the names and values together.
pub const BYTES_MAX: usize = 4096;

pub type Metadata = BTreeMap<String, String>;

/// What a request sets and removes.
pub struct Change {
    /// An empty value removes its name.
    items: Metadata,
    /// Whether the last [`Self::apply`] was refused.
    overflowed: AtomicBool,
}

impl Change {
    /// `kind` is `account`, `container` or `object`.
    pub fn parse(headers: &HeaderMap, kind: &str) -> Result<Self> {
        let (sets, removes) = (format!("x-{kind}-meta-"), format!("x-remove-{kind}-meta-"));
        let mut items = Metadata::new();
        for header in headers.keys().map(HeaderName::as_str) {
            if let Some(name) = header.strip_prefix(&removes) {
                items.entry(name.into()).or_default();
            } else if let Some(name) = header.strip_prefix(&sets) {
                let value = headers.given(header)?.unwrap_or("");
                if !(1..=NAME_BYTES_MAX).contains(&name.len()) || value.len() > VALUE_BYTES_MAX {
                    return Err(Refusal::bad(format!(
                        "metadata has names of 1 to {NAME_BYTES_MAX} bytes, and values of up to \
                         {VALUE_BYTES_MAX}; change {header:.160}"
                    )));
                }
                items.insert(name.into(), value.into());
            }
        }
        if !fits(&items) {
            return Err(too_large());
        }
        Ok(Self { items, overflowed: AtomicBool::new(false) })
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Returns false, and changes nothing, if the result would grow past the limits.
    pub fn apply(&self, metadata: &mut Metadata) -> bool {
        let mut changed = metadata.clone();
        for (name, value) in &self.items {
            if value.is_empty() {
                changed.remove(name)
            } else {
                changed.insert(name.clone(), value.clone())
            };
        }
        // S3 allows more names, and what it stored can still be copied.
        let is_allowed = fits(&changed) || self.items.values().all(String::is_empty);
        self.overflowed.store(!is_allowed, Ordering::Relaxed);
        if is_allowed {
            *metadata = changed;
        }
        is_allowed
    }

    /// How the last [`Self::apply`] went.
    pub fn outcome(&self) -> Result {
        if self.overflowed.load(Ordering::Relaxed) { Err(too_large()) } else { Ok(()) }
    }
}

pub fn put(headers: &mut HeaderMap, kind: &str, metadata: &Metadata, is_shown: impl Fn(&str) -> bool) {
    for (name, value) in metadata.iter().filter(|(name, _)| is_shown(name)) {
        if let Ok(name) = HeaderName::try_from(format!("x-{kind}-meta-{name}")) {
            headers.put(name, value);
        }
    }
}

fn fits(metadata: &Metadata) -> bool {
    let kept = || metadata.iter().filter(|(_, value)| !value.is_empty());
    kept().count() <= ITEMS_MAX
        && kept().map(|(name, value)| name.len() + value.len()).sum::<usize>() <= BYTES_MAX
}

fn too_large() -> Refusal {
    Refusal::bad(format!("metadata has at most {ITEMS_MAX} items, and {BYTES_MAX} bytes in all; remove some"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::headers;

    #[test]
    fn a_change_is_made_whole_or_not_at_all() {
        let sent = [("x-account-meta-new", "é"), ("x-remove-account-meta-0", "x"), ("x-account-meta-1", "")];
        let change = Change::parse(&headers(&sent), "account").unwrap();
        let numbers = |range: std::ops::Range<usize>| range.map(|n| (n.to_string(), "v".to_owned()));
        let mut metadata: Metadata = numbers(0..3).collect();
        assert!(change.apply(&mut metadata) && change.outcome().is_ok());
        assert_eq!(metadata, numbers(2..3).chain([("new".into(), "é".into())]).collect());

        let mut full: Metadata = numbers(2..ITEMS_MAX + 2).collect();
        assert!(!change.apply(&mut full) && change.outcome().is_err());
        assert_eq!(full, numbers(2..ITEMS_MAX + 2).collect());
    }
}
