//! Decides whether a transaction fits.
//!
//! Invariant: the free blocks always cover the worst case of checkpointing everything admitted, so neither a
//! checkpoint nor a restart runs out of space. Above that lies a reserve, which data cannot take. Small
//! keys may dip into it, removals further, and removals of objects to the end.

use std::ops::Add;

use crate::disk::WRITER_SLACK_BLOCKS;
use crate::format::chunk::{CHUNK_BLOCKS, CHUNK_BYTES};
use crate::format::page::INLINE_BYTES_MAX;
use crate::index::Index;
use crate::journal::whole_blocks;
use crate::{BLOCK_U64, OBJECT_BYTES_MAX, Op, Space, Transaction};

/// Pages can be half empty, and the pages above them can take as much again.
const TREE_OVERHEAD: u64 = 4;
/// More than the prefix, slot and fixed fields of any entry.
const ENTRY_BYTES: u64 = 48;
/// A block's pointer, and the runs of a partial one.
const POINTER_BYTES: u64 = 16;
/// The longest value that may dip into the reserve.
const SMALL_VALUE_BYTES: usize = 4096;
/// The new entries that may go with a removal, such as a log entry that records it.
const REMOVAL_ENTRY_BYTES: u64 = 4096;
/// The most that the reserve keeps for copies of changed pages: 64 MiB.
const REWRITE_RESERVE_BLOCKS: u64 = 16 << 10;

/// What a checkpoint may need.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    /// Blocks for logged data and long values.
    pub blocks: u64,
    entry_bytes: u64,
    /// Places in the tree that change.
    paths: u64,
}

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let (blocks, entry_bytes) = (self.blocks + other.blocks, self.entry_bytes + other.entry_bytes);
        Self { blocks, entry_bytes, paths: self.paths + other.paths }
    }
}

impl Cost {
    fn growth(self) -> u64 {
        self.blocks + (self.entry_bytes * TREE_OVERHEAD).div_ceil(BLOCK_U64)
    }
}

#[derive(Default)]
pub struct Demand {
    pub cost: Cost,
    /// Blocks that large writes take at once.
    placed: u64,
    has_data: bool,
    /// Operations that may free space.
    removals: u64,
    removes_object: bool,
}

impl Demand {
    /// Large writes count in full, since they may not shrink.
    pub fn of(transaction: &Transaction, large_write_bytes: usize, has_packs: bool) -> Self {
        let may_meet_packs = has_packs || transaction.codec.is_some();
        let (mut demand, mut selected) = (Self::default(), None);
        for (key, op) in &transaction.ops {
            if selected.replace(key) != Some(key) && *op != Op::Remove {
                demand.add_entry(key.len(), 0);
            }
            // A range has two ends; whatever lies between them only goes away.
            demand.cost.paths += 2;
            if may_meet_packs {
                demand.cost.blocks += blocks_cut(op);
            }
            match op {
                Op::Tag(_) => {}
                Op::Write { offset, data } => {
                    let placed =
                        whole_blocks(*offset, data.len(), large_write_bytes).len() as u64 / BLOCK_U64;
                    demand.cost.blocks += demand.add_pointers(*offset, data.len() as u64) - placed;
                    demand.placed += placed;
                    demand.has_data |= !data.is_empty();
                }
                Op::Damage { offset, length } => {
                    demand.add_pointers(*offset, *length);
                }
                Op::SetAttribute(name, value) | Op::SetKey(name, value) => {
                    demand.add_entry(name.len(), value.len());
                    demand.has_data |= value.len() > SMALL_VALUE_BYTES;
                }
                Op::Zero { .. } | Op::Truncate(_) => {
                    demand.cost.entry_bytes += POINTER_BYTES;
                    demand.removals += 1;
                }
                Op::Remove | Op::RemoveAttribute(_) | Op::RemoveKey(_) | Op::RemoveKeys { .. } => {
                    demand.removals += 1;
                    demand.removes_object |= *op == Op::Remove;
                }
            }
        }
        demand
    }

    fn add_entry(&mut self, name: usize, value: usize) {
        let (mut bytes, value) = (ENTRY_BYTES + name as u64, value as u64);
        if bytes + value > INLINE_BYTES_MAX as u64 {
            self.cost.blocks += value.div_ceil(BLOCK_U64);
            bytes += (value.div_ceil(BLOCK_U64) * POINTER_BYTES).max(value.min(INLINE_BYTES_MAX as u64));
        } else {
            bytes += value;
        }
        self.cost.entry_bytes += bytes;
        self.cost.paths += 1;
    }

    /// Returns how many blocks the range touches.
    fn add_pointers(&mut self, offset: u64, length: u64) -> u64 {
        let end = offset.saturating_add(length).min(OBJECT_BYTES_MAX);
        let blocks = if offset < end { end.div_ceil(BLOCK_U64) - offset / BLOCK_U64 } else { 0 };
        self.cost.entry_bytes +=
            blocks * POINTER_BYTES + (blocks / u64::from(CHUNK_BLOCKS) + 1) * ENTRY_BYTES;
        self.cost.paths += blocks * BLOCK_U64 / u64::from(CHUNK_BYTES) / 4;
        blocks
    }
}

/// The blocks that an operation without data changes in part. Each may have to be copied out of a pack.
fn blocks_cut(op: &Op) -> u64 {
    let cuts = |offset: u64| u64::from(!offset.is_multiple_of(BLOCK_U64));
    match *op {
        Op::Zero { offset, length } | Op::Damage { offset, length } => {
            cuts(offset) + cuts(offset.saturating_add(length))
        }
        Op::Truncate(size) => cuts(size),
        _ => 0,
    }
}

/// The figures behind admission, in blocks.
pub struct Ledger<'a> {
    index: &'a Index,
    capacity: u64,
    /// In use at the last checkpoint.
    checkpointed: u64,
    free: u64,
    /// What any checkpoint may need: new bitmaps, and its writers' slack.
    fixed: u64,
}

impl<'a> Ledger<'a> {
    pub fn new(index: &'a Index, capacity: u64, checkpointed: u64) -> Self {
        let allocator = index.disk.allocator();
        let fixed = allocator.groups() / 3 + 2 * WRITER_SLACK_BLOCKS + 4 * u64::from(index.tree.levels + 1);
        Self { index, capacity, checkpointed, free: allocator.free_blocks(), fixed }
    }

    pub fn admits(&self, demand: &Demand) -> bool {
        let frozen = self.index.frozen.as_ref().map_or(Cost::default(), |layer| layer.totals.promised);
        let active = self.index.active.totals.promised + demand.cost;
        let left = self.free.checked_sub(demand.placed + (frozen + active).growth());
        left.is_some_and(|left| left >= self.floor(demand).max(self.rewrite(frozen) + self.rewrite(active)))
    }

    /// Whether checkpointing everything might let in a demand that was refused.
    pub fn might_admit_later(&self, demand: &Demand) -> bool {
        self.index.layers().any(|layer| layer.totals.removes_entries)
            || self.capacity.saturating_sub(self.used(0))
                >= demand.placed + demand.cost.growth() + self.floor(demand)
    }

    /// Free blocks that no checkpoint can need.
    pub fn unpromised(&self) -> u64 {
        let promised = self.index.layers().map(|layer| layer.totals.promised);
        self.free.saturating_sub(
            promised.map(|cost| cost.growth() + self.rewrite(cost)).sum::<u64>() + self.reserve(),
        )
    }

    /// The blocks that a checkpoint of the active layer, if it began now, could spend on unpacking. They may come
    /// from the reserve, since it frees at least as many. So no transaction is refused for the packs it thins.
    pub fn unpacking_allowance(&self) -> u64 {
        self.allowance_beside(self.index.active.totals.promised)
    }

    /// The same after a replay, which promises nothing. The layer's size bounds what it can have promised.
    pub fn unpacking_allowance_after_replay(&self) -> u64 {
        let totals = &self.index.active.totals;
        let entry_bytes = totals.bytes as u64 * POINTER_BYTES / 4;
        self.allowance_beside(Cost {
            blocks: totals.blocks_added,
            entry_bytes,
            paths: self.index.tree.pages + 1,
        })
    }

    /// Whether the active layer thins packs so fast that its checkpoint may soon lack the room to copy them out.
    /// They would then keep their blocks until their chunks change again.
    pub fn is_unpacking_overdue(&self) -> bool {
        let totals = &self.index.active.totals;
        totals.blocks_to_unpack > 0 && 2 * totals.blocks_to_unpack > self.spare_beside(totals.promised)
    }

    fn allowance_beside(&self, cost: Cost) -> u64 {
        self.index.active.totals.blocks_to_unpack.min(self.spare_beside(cost))
    }

    fn spare_beside(&self, cost: Cost) -> u64 {
        self.free.saturating_sub(cost.growth() + self.rewrite(cost))
    }

    /// Whether space is short, and a checkpoint of the active layer would bring some back.
    pub fn wants_checkpoint(&self) -> bool {
        let totals = &self.index.active.totals;
        let spare = self.unpromised();
        totals.blocks_dropped + totals.blocks_to_unpack > spare
            || (totals.removes_entries && spare < self.capacity / 100)
    }

    pub fn space(&self) -> Space {
        let used = self.used(1).min(self.capacity);
        let room = (self.capacity - used).saturating_sub(self.reserve());
        // New data needs entries in the index too.
        let available = room.saturating_sub(room / 50 + 2);
        Space {
            capacity: self.capacity * BLOCK_U64,
            used: used * BLOCK_U64,
            available: available * BLOCK_U64,
        }
    }

    /// What will be in use after the next checkpoints, counting each byte of new entries `weight` times.
    fn used(&self, weight: u64) -> u64 {
        self.index.layers().rev().map(|layer| &layer.totals).fold(self.checkpointed, |used, totals| {
            let entries = totals.promised.entry_bytes * weight / BLOCK_U64;
            (used + totals.blocks_added + entries).saturating_sub(totals.blocks_dropped)
        })
    }

    /// The blocks for copies of changed pages, which are needed until the old ones are freed.
    fn rewrite(&self, cost: Cost) -> u64 {
        let tree = self.index.tree;
        if cost.paths == 0 {
            0
        } else {
            (cost.paths * 2 * u64::from(tree.levels)).min(2 * tree.pages) + self.fixed
        }
    }

    fn margin(&self) -> u64 {
        (self.capacity / 50).clamp(128, 1 << 18)
    }

    fn reserve(&self) -> u64 {
        self.margin() + (2 * self.index.tree.pages).min(REWRITE_RESERVE_BLOCKS) + self.fixed
    }

    fn floor(&self, demand: &Demand) -> u64 {
        let only_removes =
            demand.removals > 0 && demand.cost.entry_bytes <= (demand.removals + 1) * REMOVAL_ENTRY_BYTES;
        match (demand.has_data, only_removes) {
            (true, _) => self.reserve(),
            (false, false) => self.reserve() - self.margin() / 2,
            (false, true) if demand.removes_object => 0,
            (false, true) => self.reserve() - self.margin() * 3 / 4,
        }
    }
}
