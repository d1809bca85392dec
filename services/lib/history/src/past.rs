//! The stored form: an object's attribute `past`, and the names of its copies.

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_proto::v1::{self, Condition, Reply, condition};
use prost::Message;

use crate::{Step, Store};

const ATTRIBUTE: &str = "past";
/// No other object's name may have it.
const COPY_MARK: u8 = b'@';

/// An object without the attribute has the default: its content is that of every snapshot.
#[derive(Clone, Message, PartialEq)]
pub struct Past {
    /// The present content is that of the snapshots after this one.
    #[prost(uint64, tag = 1)]
    pub since: u64,
    /// What earlier snapshots have. In any other, the object was empty.
    #[prost(message, repeated, tag = 2)]
    pub copies: Vec<Span>,
    /// Unless 0, the object was given up after this snapshot, and keeps its content only for those up to it.
    /// An empty copy of that span leads the collector here.
    #[prost(uint64, tag = 3)]
    pub purged: u64,
}

/// The snapshots after `after`, up to and including `until`.
#[derive(Clone, Copy, Message, PartialEq)]
pub struct Span {
    #[prost(uint64, tag = 1)]
    pub after: u64,
    #[prost(uint64, tag = 2)]
    pub until: u64,
    /// The content could not be read, so the copy is empty.
    #[prost(bool, tag = 3)]
    pub damaged: bool,
}

/// An object's past, as one read found it.
#[derive(Clone)]
pub struct Found {
    pub past: Past,
    encoded: Option<Bytes>,
}

impl Past {
    /// What is left of the present content's span, if the object is purged.
    pub fn remains(&self) -> Option<Span> {
        (self.purged != 0).then(|| Span::new(self.since, self.purged))
    }

    pub fn save(&self) -> Step {
        Step::SetAttribute(v1::Pair { key: ATTRIBUTE.into(), value: self.encode_to_vec().into() })
    }
}

impl Found {
    /// `reply` is to a read of the attributes.
    pub fn new(store: &impl Store, name: &Bytes, reply: &Reply) -> Result<Self, ObjectError> {
        let attribute = reply.attributes.iter().find(|pair| pair.key == ATTRIBUTE);
        // A copy, so that it does not keep a network buffer alive.
        let encoded = attribute.map(|pair| Bytes::copy_from_slice(&pair.value));
        let past = Past::decode(encoded.as_deref().unwrap_or_default());
        Ok(Self { past: past.map_err(|_| store.damaged(name.clone()))?, encoded })
    }

    pub async fn read(store: &impl Store, name: &Bytes) -> Result<(Self, Reply), ObjectError> {
        let reply = store.read(name.clone(), v1::Read { attributes: true, ..v1::Read::default() }).await?;
        Ok((Self::new(store, name, &reply)?, reply))
    }

    /// After [`Past::save`].
    pub fn saved(past: Past) -> Self {
        Self { encoded: Some(past.encode_to_vec().into()), past }
    }

    pub fn unchanged(&self) -> Vec<Condition> {
        let expected = v1::Expected { key: ATTRIBUTE.into(), value: self.encoded.clone() };
        vec![Condition { kind: Some(condition::Kind::Attribute(expected)) }]
    }
}

impl Span {
    pub fn new(after: u64, until: u64) -> Self {
        Self { after, until, damaged: false }
    }

    pub fn has(&self, snapshot: u64) -> bool {
        self.after < snapshot && snapshot <= self.until
    }

    /// The name of the copy, which is `NAME@AFTER-UNTIL` in hexadecimal.
    pub fn name(&self, object: &[u8]) -> Bytes {
        [object, &[COPY_MARK], format!("{:x}-{:x}", self.after, self.until).as_bytes()].concat().into()
    }

    /// The object and the span, if this is the name of a copy.
    pub fn parse(name: &Bytes) -> Option<(Bytes, Self)> {
        let mark = name.iter().position(|&byte| byte == COPY_MARK).filter(|&mark| mark > 0)?;
        let (after, until) = str::from_utf8(&name[mark + 1..]).ok()?.split_once('-')?;
        let span = Self::new(u64::from_str_radix(after, 16).ok()?, u64::from_str_radix(until, 16).ok()?);
        Some((name.slice(..mark), span))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_stored_form_never_changes() {
        let span = Span::new(2, 26);
        assert_eq!(span.name(b"head"), "head@2-1a");
        assert_eq!(Span::parse(&"head@2-1a".into()), Some(("head".into(), span)));
        let past = Past { since: 26, copies: vec![Span { damaged: true, ..span }], purged: 27 };
        let value = Bytes::from_static(b"\x08\x1a\x12\x06\x08\x02\x10\x1a\x18\x01\x18\x1b");
        assert_eq!(past.save(), Step::SetAttribute(v1::Pair { key: "past".into(), value }));
    }

    proptest! {
        #[test]
        fn any_name_is_a_copy_of_a_named_object_or_none(name in "[a@0-9+\\-\u{e9}]{0,8}") {
            let parsed = Span::parse(&name.clone().into());
            prop_assert!(parsed.is_none_or(|(object, _)| !object.is_empty() && name.as_bytes().starts_with(&object)));
        }
    }
}
