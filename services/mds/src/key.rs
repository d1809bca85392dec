//! Where each piece of metadata is stored: an ordered key, in the object of its table.
//!
//! Invariant: a key names its own table, and the keys of one table sort together. Numbers are big-endian.
//!
//! | Key | Value |
//! |---|---|
//! | `i`, inode, 0 | [`Node`](crate::stored::Node) |
//! | `i`, inode, 1 | A directory's fragments, once it has been split |
//! | `d`, directory, serial, 0 | Only in the journal: the fragment's object is to be removed |
//! | `d`, directory, serial, 1 | The number of entries in the fragment, once the directory has been split |
//! | `d`, directory, serial, 2, hash, name | An inode's number |
//! | `s`, [`State`], number, slot | What a server reads whole when it takes the volume |

use bytes::Bytes;
use cuttle_proto::fs::name_hash;

/// Inodes in one object, as a power of two: about 1.5 MiB of them.
const INODE_TABLE_BITS: u32 = 14;
const INODE_KEY_BYTES: usize = 10;
const STATE_KEY_BYTES: usize = 14;
/// Up to and including the kind.
const FRAGMENT_KEY_BYTES: usize = 14;

#[derive(Clone, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Key(Bytes);

/// A serial is never reused within its directory, so neither is a fragment's object.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct FragmentId {
    pub directory: u64,
    pub serial: u32,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Table {
    Inodes(u64),
    Fragment(FragmentId),
    State,
}

/// The kinds of key in [`Table::State`], with what numbers them.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum State {
    Totals = 0,
    /// By session.
    Session = 1,
    /// By session and slot.
    Outcome = 2,
    /// By session. It ended without closing, so it may have left data past the end of files.
    Evicted = 3,
    /// By inode.
    Locks = 4,
    /// By inode. It has no name, but may be open.
    Orphan = 5,
    /// By inode. Only its data is left.
    Garbage = 6,
}

impl Key {
    pub fn inode(number: u64) -> Self {
        Self::join(&[b"i", &number.to_be_bytes(), &[0]])
    }

    pub fn layout(directory: u64) -> Self {
        Self::join(&[b"i", &directory.to_be_bytes(), &[1]])
    }

    pub fn state(kind: State, number: u64) -> Self {
        Self::slot(kind, number, 0)
    }

    pub fn slot(kind: State, number: u64, slot: u32) -> Self {
        Self::join(&[b"s", &[kind as u8], &number.to_be_bytes(), &slot.to_be_bytes()])
    }

    /// Checks and copies a key that was stored.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let is_valid = match bytes.first()? {
            b'i' => bytes.len() == INODE_KEY_BYTES,
            b's' => bytes.len() == STATE_KEY_BYTES,
            b'd' => bytes.len() == FRAGMENT_KEY_BYTES || bytes.len() > FRAGMENT_KEY_BYTES + 8,
            _ => false,
        };
        is_valid.then(|| Self::join(&[bytes]))
    }

    pub fn bytes(&self) -> &Bytes {
        &self.0
    }

    pub fn table(&self) -> Table {
        match self.0[0] {
            b'i' => Table::Inodes(u64::from_be_bytes(self.field(1)) >> INODE_TABLE_BITS),
            b'd' => Table::Fragment(FragmentId {
                directory: u64::from_be_bytes(self.field(1)),
                serial: u32::from_be_bytes(self.field(9)),
            }),
            _ => Table::State,
        }
    }

    /// The hash and the name, if this is a directory's entry.
    pub fn as_entry(&self) -> Option<(u64, Bytes)> {
        (self.0.len() > FRAGMENT_KEY_BYTES).then(|| {
            (u64::from_be_bytes(self.field(FRAGMENT_KEY_BYTES)), self.0.slice(FRAGMENT_KEY_BYTES + 8..))
        })
    }

    /// The kind and the number, if this is in [`Table::State`].
    pub fn as_state(&self) -> Option<(State, u64)> {
        use State::{Evicted, Garbage, Locks, Orphan, Outcome, Session, Totals};
        let kinds = [Totals, Session, Outcome, Evicted, Locks, Orphan, Garbage];
        let kind = kinds.into_iter().find(|&kind| self.0[..2] == [b's', kind as u8])?;
        Some((kind, u64::from_be_bytes(self.field(2))))
    }

    fn join(parts: &[&[u8]]) -> Self {
        Self(parts.concat().into())
    }

    fn field<const N: usize>(&self, at: usize) -> [u8; N] {
        *self.0[at..].first_chunk().expect("a key's length is checked when it is made")
    }
}

impl FragmentId {
    pub fn dropped(self) -> Key {
        self.key(0, &[], &[])
    }

    pub fn population(self) -> Key {
        self.key(1, &[], &[])
    }

    pub fn entry(self, name: &[u8]) -> Key {
        self.key(2, &name_hash(name).to_be_bytes(), name)
    }

    pub fn entries(self) -> std::ops::Range<Key> {
        self.key(2, &[], &[])..self.key(3, &[], &[])
    }

    fn key(self, kind: u8, hash: &[u8], name: &[u8]) -> Key {
        Key::join(&[b"d", &self.directory.to_be_bytes(), &self.serial.to_be_bytes(), &[kind], hash, name])
    }
}

impl Table {
    pub fn object(self) -> Bytes {
        match self {
            Self::Inodes(index) => format!("inodes.{index:x}").into(),
            Self::Fragment(FragmentId { directory, serial }) => {
                format!("directory.{directory:x}.{serial:x}").into()
            }
            Self::State => "state".into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn stored_keys_and_names_never_change() {
        let inode = Key::inode(0x4001);
        assert_eq!(inode.bytes(), &b"i\0\0\0\0\0\0\x40\x01\0"[..]);
        assert_eq!(inode.table().object(), "inodes.1");
        let entry = FragmentId { directory: 26, serial: 3 }.entry(b"a");
        assert_eq!(entry.table().object(), "directory.1a.3");
        assert_eq!(entry.as_entry(), Some((0xe6c6_32b6_1e96_4e1f >> 2, "a".into())));
        assert_eq!(Key::state(State::Orphan, 7).bytes(), &b"s\x05\0\0\0\0\0\0\0\x07\0\0\0\0"[..]);
    }

    proptest! {
        #[test]
        fn any_bytes_are_refused_or_a_usable_key(tag in 0..3_usize, rest in prop::collection::vec(any::<u8>(), 0..30)) {
            if let Some(key) = Key::parse(&[&b"isd"[tag..=tag], &rest].concat()) {
                prop_assert!(key.as_entry().is_none() || matches!(key.table(), Table::Fragment(_)));
                prop_assert!(key.as_state().is_none() || key.table() == Table::State);
            }
        }
    }
}
