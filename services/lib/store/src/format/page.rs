//! A page of the tree, one block long. Its checksum is in the pointer to it.
//!
//! `magic[4] | version: u8 | level: u8 | count: u16 | each entry's end: u16 | entries`
//!
//! An entry is `key length: u16 | key | value`. Above the leaves, a value points at the child whose first key
//! this is. In a leaf, the top bit of the length marks a long value: `length: u32 | a BlockRef for each block`.

use bytes::{BufMut, Bytes};

use super::{BlockRef, Reader};
use crate::BLOCK;

const MAGIC: [u8; 4] = *b"CIDX";
const VERSION: u8 = 1;
const HEADER_BYTES: usize = 8;
const LONG: u16 = 1 << 15;
/// Deeper than any tree that fits a device, since every new root has two children.
const LEVEL_MAX: u8 = 64;

/// What entries, with [`SLOT_BYTES`] each, may take.
pub const CAPACITY: usize = BLOCK - HEADER_BYTES;
pub const SLOT_BYTES: usize = 2;
/// A key and value that take more are stored apart, so that two entries fit a page.
pub const INLINE_BYTES_MAX: usize = CAPACITY / 2 - SLOT_BYTES - 2;

/// Checked when decoded, so that its accessors cannot fail.
#[derive(Clone, Debug)]
pub struct Page(Bytes);

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub long: bool,
}

impl<'a> Entry<'a> {
    pub fn encode(self, out: &mut Vec<u8>) {
        out.put_u16_le(self.key.len() as u16 | if self.long { LONG } else { 0 });
        out.extend_from_slice(self.key);
        out.extend_from_slice(self.value);
    }

    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (length, rest) = bytes.split_first_chunk()?;
        let length = u16::from_le_bytes(*length);
        let (key, value) = rest.split_at_checked((length & !LONG).into())?;
        Some(Self { key, value, long: length & LONG != 0 })
    }

    pub fn child(self) -> Option<BlockRef> {
        self.value.try_into().ok().map(BlockRef::decode)
    }

    /// The length and blocks of a long value.
    pub fn blocks(self) -> Option<(usize, Vec<BlockRef>)> {
        let mut reader = Reader(self.value);
        let length = reader.u32()? as usize;
        let (blocks, []) = reader.0.as_chunks() else { return None };
        (blocks.len() == length.div_ceil(BLOCK))
            .then(|| (length, blocks.iter().copied().map(BlockRef::decode).collect()))
    }
}

impl Page {
    /// `entries` holds encoded entries, which end at `ends`.
    pub fn build(level: u8, entries: &[u8], ends: &[usize]) -> Self {
        let mut out = Vec::with_capacity(BLOCK);
        out.put_slice(&MAGIC);
        out.put_slice(&[VERSION, level]);
        out.put_u16_le(ends.len() as u16);
        let first = HEADER_BYTES + SLOT_BYTES * ends.len();
        out.extend(ends.iter().flat_map(|end| ((first + end) as u16).to_le_bytes()));
        out.put_slice(entries);
        assert!(out.len() <= BLOCK, "a page was packed with {} bytes", out.len());
        out.resize(BLOCK, 0);
        Self(out.into())
    }

    pub fn decode(block: Bytes) -> Option<Self> {
        let page = Self(block);
        let valid = page.0.len() == BLOCK
            && page.0.starts_with(&MAGIC)
            && page.0[4] == VERSION
            && page.level() <= LEVEL_MAX
            && (1..=CAPACITY / SLOT_BYTES).contains(&page.len())
            && (0..page.len()).all(|index| page.try_entry(index).is_some_and(|entry| page.can_hold(entry)));
        valid.then_some(page)
    }

    fn can_hold(&self, entry: Entry<'_>) -> bool {
        entry.key.len() + BlockRef::BYTES <= INLINE_BYTES_MAX
            && (self.level() == 0 || entry.child().is_some())
    }

    pub fn bytes(&self) -> &Bytes {
        &self.0
    }

    /// Leaves are at level 0.
    pub fn level(&self) -> u8 {
        self.0[5]
    }

    pub fn len(&self) -> usize {
        self.number_at(6)
    }

    fn number_at(&self, offset: usize) -> usize {
        u16::from_le_bytes([self.0[offset], self.0[offset + 1]]).into()
    }

    fn try_entry(&self, index: usize) -> Option<Entry<'_>> {
        let slot = HEADER_BYTES + SLOT_BYTES * index;
        let start =
            if index == 0 { slot + SLOT_BYTES * self.len() } else { self.number_at(slot - SLOT_BYTES) };
        Entry::decode(self.0.get(start..self.number_at(slot))?)
    }

    pub fn entry(&self, index: usize) -> Entry<'_> {
        self.try_entry(index).expect("entries were checked when the page was decoded")
    }

    pub fn child(&self, index: usize) -> BlockRef {
        self.entry(index).child().expect("children were checked when the page was decoded")
    }

    /// The entry with this key, or else where it would go.
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = (low + high) / 2;
            match self.entry(middle).key.cmp(key) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return Ok(middle),
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    /// The child under which this key belongs.
    pub fn branch(&self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|next| next.saturating_sub(1))
    }
}
