//! What the tree holds. Numbers in keys are big-endian, so that they sort.
//!
//! ```text
//! 1 | object key              -> Header
//! 2 | object id | 1 | name    -> an attribute
//! 2 | object id | 2 | name    -> a key's value
//! 2 | object id | 3 | number  -> Chunk
//! 3 | group                   -> bitmap of the blocks that hold data or long values
//! ```

use bytes::BufMut;

use super::Reader;
use crate::{BLOCK_U64, OBJECT_BYTES_MAX, Stat};

pub const OBJECTS: u8 = 1;
const CONTENTS: u8 = 2;
pub const BITMAPS: u8 = 3;
const CHUNKS: u8 = 3;
/// What precedes a name or a chunk's number.
pub const PREFIX_BYTES: usize = 10;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Namespace {
    Attributes = 1,
    Keys = 2,
}

impl Namespace {
    pub(super) fn decode(code: u8) -> Option<Self> {
        [Self::Attributes, Self::Keys].into_iter().find(|&namespace| namespace as u8 == code)
    }
}

/// Never reused, so a removed object's entries are invisible long before they are deleted.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct ObjectId(pub u64);

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Header {
    pub id: ObjectId,
    pub tag: [u8; 16],
    pub size: u32,
    /// Everything from here on is a hole.
    pub end: u32,
    /// How many blocks are not wholly holes.
    pub blocks: u32,
    /// How many fewer they take on the device: the sum of the packs' savings. Encoded only if it is not 0.
    pub saved: u32,
}

impl Header {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(40);
        out.put_u64_le(self.id.0);
        out.put_slice(&self.tag);
        for field in [self.size, self.end, self.blocks] {
            out.put_u32_le(field);
        }
        if self.saved > 0 {
            out.put_u32_le(self.saved);
        }
        out
    }

    pub fn decode(value: &[u8]) -> Option<Self> {
        let mut reader = Reader(value);
        let (id, tag) = (ObjectId(reader.u64()?), reader.array()?);
        let (size, end, blocks) = (reader.u32()?, reader.u32()?, reader.u32()?);
        let saved =
            if reader.0.is_empty() { 0 } else { reader.u32().filter(|saved| (1..blocks).contains(saved))? };
        let header = Self { id, tag, size, end, blocks, saved };
        let largest = u64::from(header.size.max(header.end)).max(header.stat().allocated);
        (reader.0.is_empty() && largest <= OBJECT_BYTES_MAX).then_some(header)
    }

    pub fn stat(&self) -> Stat {
        let [allocated, stored] =
            [self.blocks, self.stored_blocks()].map(|blocks| u64::from(blocks) * BLOCK_U64);
        Stat { tag: self.tag, size: self.size.into(), allocated, stored }
    }

    pub fn stored_blocks(&self) -> u32 {
        self.blocks.saturating_sub(self.saved)
    }
}

pub fn object_key(object: &[u8]) -> Vec<u8> {
    [&[OBJECTS], object].concat()
}

fn prefix(id: ObjectId, kind: u8) -> [u8; PREFIX_BYTES] {
    let [a, b, c, d, e, f, g, h] = id.0.to_be_bytes();
    [CONTENTS, a, b, c, d, e, f, g, h, kind]
}

pub fn name_key(id: ObjectId, namespace: Namespace, name: &[u8]) -> Vec<u8> {
    [&prefix(id, namespace as u8), name].concat()
}

/// The key before which names stop; an empty `until` means no end.
pub fn names_end(id: ObjectId, namespace: Namespace, until: &[u8]) -> Vec<u8> {
    if until.is_empty() { prefix(id, namespace as u8 + 1).to_vec() } else { name_key(id, namespace, until) }
}

pub fn chunk_key(id: ObjectId, number: u32) -> [u8; PREFIX_BYTES + 2] {
    let mut key = [0; PREFIX_BYTES + 2];
    key[..PREFIX_BYTES].copy_from_slice(&prefix(id, CHUNKS));
    key[PREFIX_BYTES..].copy_from_slice(&(number as u16).to_be_bytes());
    key
}

/// The number in a chunk's key; `None` for any other key.
pub fn chunk_number(key: &[u8]) -> Option<u32> {
    match *key {
        [CONTENTS, _, _, _, _, _, _, _, _, CHUNKS, high, low] => Some(u16::from_be_bytes([high, low]).into()),
        _ => None,
    }
}

/// Bounds around everything that an object holds.
pub fn contents(id: ObjectId) -> ([u8; PREFIX_BYTES], [u8; PREFIX_BYTES]) {
    (prefix(id, 0), prefix(id, u8::MAX))
}

pub fn bitmap_key(group: u32) -> Vec<u8> {
    [&[BITMAPS][..], &group.to_be_bytes()].concat()
}

pub fn bitmap_group(key: &[u8]) -> Option<u32> {
    key.strip_prefix(&[BITMAPS])?.try_into().ok().map(u32::from_be_bytes)
}

pub fn encode_bitmap(words: &[u64; 64]) -> Vec<u8> {
    words.map(u64::to_le_bytes).concat()
}

pub fn decode_bitmap(value: &[u8]) -> Option<[u64; 64]> {
    let (words, []) = value.as_chunks() else { return None };
    Some(<[[u8; 8]; 64]>::try_from(words).ok()?.map(u64::from_le_bytes))
}
