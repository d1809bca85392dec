//! The changes since a checkpoint, in memory. They hide whatever lies below them.
//!
//! Only the outcome is kept, so whatever is overwritten or removed before the checkpoint never reaches the
//! tree. Values and small writes are slices of the log's records.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::sync::Arc;

use bytes::Bytes;

use crate::BLOCK_U32;
use crate::admission::Cost;
use crate::block_set::BlockSet;
use crate::format::BlockRef;
use crate::format::entry::{Header, Namespace, ObjectId};
use crate::format::pack::Pack;
use crate::key::Key;
use crate::range_map::{RangeMap, split};

#[derive(Default)]
pub struct Layer {
    /// `None` for an object that was removed.
    pub objects: BTreeMap<Key, Option<Header>>,
    pub contents: BTreeMap<ObjectId, Contents>,
    /// Removed objects that have entries below this layer.
    pub dropped: Vec<ObjectId>,
    /// Objects from this id on were created in this layer.
    pub first_object: ObjectId,
    /// Blocks of large writes, whether or not they were overwritten since.
    pub placed: BlockSet,
    pub totals: Totals,
}

#[derive(Default)]
pub struct Totals {
    /// Roughly, the memory that the layer holds. Zero only if it has no transaction.
    pub bytes: usize,
    /// Objects' blocks, after compression, that were written, and that were overwritten or dropped.
    pub blocks_added: u64,
    pub blocks_dropped: u64,
    /// The live blocks of packs that have stopped saving space, which the checkpoint should copy out.
    /// When the layer is frozen, this is cut to what there is room for.
    pub blocks_to_unpack: u64,
    /// Whether a checkpoint may shrink the tree.
    pub removes_entries: bool,
    /// The space set aside for this layer's checkpoint.
    pub promised: Cost,
}

#[derive(Default)]
pub struct Contents {
    pub extents: RangeMap<Extent>,
    attributes: Names,
    keys: Names,
}

/// `offset` is where the data or the first block belongs, however much of the extent is left.
#[derive(Clone)]
pub enum Extent {
    Hole,
    Damaged,
    Logged { offset: u32, data: Bytes },
    Placed { offset: u32, address: u64, checksums: Bytes },
    Packed(Arc<Pack>),
}

/// Where a range of an object is to be found.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    Hole,
    Damaged,
    /// `data` starts at this offset in the object.
    Memory(u32, &'a Bytes),
    /// The range lies within this block, at the same offset as within its block of the object.
    Stored(BlockRef),
    /// The range lies within one block of this pack.
    Packed(&'a Pack),
}

impl Extent {
    pub fn visit<'a>(&'a self, range: Range<u32>, visit: &mut impl FnMut(Range<u32>, Source<'a>)) {
        match self {
            Self::Hole => visit(range, Source::Hole),
            Self::Damaged => visit(range, Source::Damaged),
            Self::Logged { offset, data } => visit(range, Source::Memory(*offset, data)),
            Self::Packed(pack) => split(range, BLOCK_U32).for_each(|part| visit(part, Source::Packed(pack))),
            Self::Placed { offset, address, checksums } => {
                for part in split(range, BLOCK_U32) {
                    let index = (part.start - offset) / BLOCK_U32;
                    let checksum = u32::from_le_bytes(checksums.as_chunks().0[index as usize]);
                    visit(part, Source::Stored(BlockRef { address: address + u64::from(index), checksum }));
                }
            }
        }
    }
}

impl Contents {
    pub fn names(&self, namespace: Namespace) -> &Names {
        match namespace {
            Namespace::Attributes => &self.attributes,
            Namespace::Keys => &self.keys,
        }
    }

    pub fn names_mut(&mut self, namespace: Namespace) -> &mut Names {
        match namespace {
            Namespace::Attributes => &mut self.attributes,
            Namespace::Keys => &mut self.keys,
        }
    }
}

#[derive(Default)]
pub struct Names {
    /// `None` for a name that was removed. These are newer than `cleared`.
    pub entries: BTreeMap<Key, Option<Bytes>>,
    /// Disjoint ranges in which lower layers count for nothing. An empty end means none.
    pub cleared: BTreeMap<Bytes, Bytes>,
}

impl Names {
    pub fn clear(&mut self, mut from: Bytes, mut until: Bytes) {
        if !is_before(&from, &until) {
            return;
        }
        let end = if until.is_empty() { Bound::Unbounded } else { Bound::Excluded(Key::from(&until[..])) };
        self.entries.extract_if((Bound::Included(Key::from(&from[..])), end), |_, _| true).for_each(drop);
        while let Some((start, end)) = self.cleared.range::<[u8], _>(bounds(&[], &until)).next_back()
            && (end.is_empty() || *end >= from)
        {
            let start = start.clone();
            if end.is_empty() || (!until.is_empty() && *end > until) {
                until = end.clone();
            }
            self.cleared.remove(&start);
            from = from.min(start);
        }
        self.cleared.insert(from, until);
    }

    /// The end of the cleared range that holds `name`, if one does.
    pub fn cleared_until(&self, name: &[u8]) -> Option<&Bytes> {
        let (_, until) =
            self.cleared.range::<[u8], _>((Bound::Unbounded, Bound::Included(name))).next_back()?;
        is_before(name, until).then_some(until)
    }
}

/// Whether `name` precedes an end, where an empty end means none.
pub fn is_before(name: &[u8], until: &[u8]) -> bool {
    until.is_empty() || name < until
}

/// `from` must be before `until`.
pub fn bounds<'a>(from: &'a [u8], until: &'a [u8]) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
    (Bound::Included(from), if until.is_empty() { Bound::Unbounded } else { Bound::Excluded(until) })
}
