//! A systematic Reed-Solomon code, and where it puts each byte of an object. Both are a disk format.
//!
//! An object's blocks are dealt to the data shards in turn. A row is one block of every shard, and is named by
//! its offset in a shard. Holes count as zeroes, and a shard stores only the blocks that are not all holes.

use std::ops::Range;

use cuttle_model::Redundancy;
use cuttle_model::limits::OBJECT_BYTES_MAX;
use cuttle_proto::ranges::Ranges;
use rusty_erasure::Coder;
use rusty_erasure::compat::reed_solomon_erasure_matrix;

/// The stores' own unit, so that the least overwrite is one block, and nothing is padded beyond that.
pub const BLOCK: u64 = 4096;

pub struct Code {
    pub(super) coder: Coder,
}

impl Code {
    pub fn of(redundancy: Redundancy) -> Option<Self> {
        let Redundancy::Erasure { data, parity } = redundancy else { return None };
        let coder = reed_solomon_erasure_matrix(data.into(), parity.into()).and_then(rusty_erasure::coder);
        Some(Self { coder: coder.expect("the map admits only codes that exist") })
    }

    pub fn data_shards(&self) -> usize {
        self.coder.k()
    }

    pub fn shards(&self) -> usize {
        self.coder.k() + self.coder.p()
    }

    fn width(&self) -> u64 {
        self.data_shards() as u64
    }

    /// The rows that have any of these bytes of an object.
    pub fn rows(&self, bytes: &Ranges) -> Ranges {
        let row = self.width() * BLOCK;
        bytes.iter().map(|range| range.start / row * BLOCK..range.end.div_ceil(row) * BLOCK).collect()
    }

    /// The rows that have no other bytes.
    pub fn whole_rows(&self, bytes: &Ranges) -> Ranges {
        let row = self.width() * BLOCK;
        bytes.iter().map(|range| range.start.div_ceil(row) * BLOCK..range.end / row * BLOCK).collect()
    }

    /// The bytes of an object that lie in these rows.
    pub fn bytes(&self, rows: &Ranges) -> Ranges {
        let width = self.width();
        rows.iter().map(|rows| rows.start * width..(rows.end * width).min(OBJECT_BYTES_MAX)).collect()
    }

    /// For each shard, the rows in which it depends on any of these bytes.
    pub fn blocks(&self, bytes: &Ranges) -> Vec<Ranges> {
        let width = self.width();
        let of_shard = |shard: u64| {
            let row_from = |block: u64| (block + width - 1 - shard) / width * BLOCK;
            let rows = |range: Range<u64>| row_from(range.start / BLOCK)..row_from(range.end.div_ceil(BLOCK));
            bytes.iter().map(rows).collect()
        };
        let mut blocks: Vec<Ranges> = (0..width).map(of_shard).collect();
        blocks.resize(self.shards(), self.rows(bytes));
        blocks
    }

    /// The same, with nothing of the parity shards.
    pub fn data_blocks(&self, bytes: &Ranges) -> Vec<Ranges> {
        let mut blocks = self.blocks(bytes);
        blocks[self.data_shards()..].fill(Ranges::default());
        blocks
    }

    /// The bytes of an object in one block of a data shard.
    pub fn span(&self, shard: usize, row: u64) -> Range<u64> {
        let start = row * self.width() + shard as u64 * BLOCK;
        start..start + BLOCK
    }

    /// The shard and row of a byte.
    pub fn locate(&self, offset: u64) -> (usize, u64) {
        ((offset / BLOCK % self.width()) as usize, offset / BLOCK / self.width() * BLOCK)
    }
}

pub fn each_row(rows: &Ranges) -> impl Iterator<Item = u64> {
    rows.iter().flat_map(|rows| rows.step_by(BLOCK as usize))
}

pub fn has_row(rows: &Ranges, row: u64) -> bool {
    rows.within(row..row + BLOCK).next().is_some()
}
