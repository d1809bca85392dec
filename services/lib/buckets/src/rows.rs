//! The names of a shard's rows: `table | key | 0 | suffix`.
//!
//! Each byte of the key is raised by one, which UTF-8 has room for. So no key holds the 0 that ends it, and
//! rows sort as their keys do. A *position* is a name without its table, or any bytes that sort among those.

use bytes::Bytes;

use crate::error::{BucketError, Result};
use crate::limits::KEY_BYTES_MAX;
use crate::stored::Id;

/// Sorts after every key, and appended to a prefix, after every key with that prefix.
pub const END: u8 = 0xff;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Table {
    /// The latest version of each key.
    Heads = b'h' as isize,
    /// Every version of a key that has been written with versioning on, newest first.
    Versions = b'v' as isize,
    /// The data of small objects. It is apart from the heads so that a listing does not read it.
    Inline = b'i' as isize,
    Uploads = b'u' as isize,
    /// Of uploads, and of the objects that they became.
    Parts = b'p' as isize,
    /// Data that no object has yet, or has any more.
    Loose = b'l' as isize,
    /// In the first shard only: where the others begin.
    Shards = b's' as isize,
}

/// An object's key, with its bytes raised.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Key(Bytes);

impl Table {
    /// Those whose rows follow their key to another shard.
    pub const KEYED: [Self; 6] =
        [Self::Heads, Self::Versions, Self::Inline, Self::Uploads, Self::Parts, Self::Loose];
    /// Those that a shard's tally counts.
    pub const WEIGHED: [Self; 3] = [Self::Heads, Self::Versions, Self::Uploads];

    pub fn at(self, position: &[u8]) -> Bytes {
        [&[self as u8], position].concat().into()
    }

    pub fn has(self, row: &[u8]) -> bool {
        row.first() == Some(&(self as u8))
    }
}

impl Key {
    pub fn new(key: &str) -> Result<Self> {
        match key.len() {
            1..=KEY_BYTES_MAX => Ok(Self(raise(key).into())),
            _ => Err(BucketError::InvalidKey),
        }
    }

    pub fn of_row(row: &Bytes) -> Self {
        Self(row.slice_ref(key_in(position(row))))
    }

    pub fn text(&self) -> Result<String> {
        let bytes = self.0.iter().map(|byte| byte - 1).collect();
        String::from_utf8(bytes).map_err(|_| BucketError::Unreadable { what: "key" })
    }

    /// Before all of its rows.
    pub fn start(&self) -> &Bytes {
        &self.0
    }

    /// After all of its rows, and before those of any later key.
    pub fn end(&self) -> Vec<u8> {
        [&self.0[..], &[1]].concat()
    }

    pub fn head(&self) -> Bytes {
        self.row(Table::Heads, &[])
    }

    pub fn version(&self, stamp: Id) -> Bytes {
        self.row(Table::Versions, &(!u128::from(stamp)).to_be_bytes())
    }

    /// `version` is 0 for the null version, so that its data can be asked for together with its head.
    pub fn inline(&self, version: u128) -> Bytes {
        self.row(Table::Inline, &version.to_be_bytes())
    }

    pub fn upload(&self, id: Id) -> Bytes {
        self.row(Table::Uploads, &u128::from(id).to_be_bytes())
    }

    pub fn part(&self, upload: Id, number: u32) -> Bytes {
        self.row(Table::Parts, &[&u128::from(upload).to_be_bytes()[..], &number.to_be_bytes()].concat())
    }

    pub fn loose(&self, id: Id) -> Bytes {
        self.row(Table::Loose, &u128::from(id).to_be_bytes())
    }

    fn row(&self, table: Table, suffix: &[u8]) -> Bytes {
        [&[table as u8], &self.0[..], &[0], suffix].concat().into()
    }
}

/// The position of a prefix or a marker. What is cut off cannot change its order among keys.
pub fn raise(text: &str) -> Vec<u8> {
    text.bytes().take(KEY_BYTES_MAX + 1).map(|byte| byte + 1).collect()
}

pub fn position(row: &[u8]) -> &[u8] {
    row.get(1..).unwrap_or_default()
}

/// The first position after a row's.
pub fn after(row: &[u8]) -> Vec<u8> {
    [position(row), &[0]].concat()
}

fn key_in(position: &[u8]) -> &[u8] {
    position.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// The row for a shard that begins here. These sort backwards, since scans only go forwards: the first
/// from a position's is that of the last shard to begin at or before it.
pub fn shard_row(position: &[u8]) -> Bytes {
    let inverted = key_in(position).iter().map(|byte| !byte);
    [Table::Shards as u8].into_iter().chain(inverted).chain([END]).collect()
}

pub fn shard_start(row: &[u8]) -> Bytes {
    position(row).iter().take_while(|&&byte| byte != END).map(|byte| !byte).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const KEYS: &str = "[\\x00\\x01a/\u{10ffff}]{1,4}";

    proptest! {
        #[test]
        fn rows_sort_as_their_keys_do_and_give_them_back(a in KEYS, b in KEYS, ids: (u128, u128)) {
            let (first, second) = (Key::new(&a).unwrap(), Key::new(&b).unwrap());
            let row = first.upload(ids.0.into());
            prop_assert_eq!(row.cmp(&second.upload(ids.1.into())), (&a, ids.0).cmp(&(&b, ids.1)));
            prop_assert_eq!(position(&row) >= &second.start()[..], a >= b);
            prop_assert_eq!(position(&row) >= &second.end()[..], a > b);
            prop_assert_eq!(Key::of_row(&row).text().unwrap(), a);
        }

        #[test]
        fn shards_sort_backwards(a in KEYS, b in KEYS) {
            let row = shard_row(&raise(&a));
            prop_assert_eq!(row.cmp(&shard_row(position(&Key::new(&b).unwrap().head()))), b.cmp(&a));
            prop_assert_eq!(shard_start(&row), raise(&a));
        }
    }
}
