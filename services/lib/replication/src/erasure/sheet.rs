//! The blocks that are known of some rows of one object, and those that follow from them.
//!
//! Invariant: all blocks are of one version of the object. A block that should be stored and is not here is
//! unknown, and never passes for zeroes.

use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;
use cuttle_proto::ranges::Ranges;
use cuttle_proto::v1;

use super::code::{BLOCK, Code, each_row, has_row};
use super::shard::PLANE;

pub(super) const BLOCK_BYTES: usize = BLOCK as usize;
pub(super) static ZEROES: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

pub struct Sheet {
    pub code: Rc<Code>,
    /// For each shard, the rows in which it is not all holes.
    pub stored: Vec<Ranges>,
    blocks: Vec<BTreeMap<u64, Bytes>>,
}

/// What [`Sheet::correct`] found.
#[derive(Debug, Default, PartialEq)]
pub struct Corrections {
    /// For each shard, the rows in which it was unknown or wrong, and is now right.
    pub mended: Vec<Ranges>,
    /// Whether blocks with valid checksums contradicted each other.
    pub contradicted: bool,
    /// Whether some data cannot be known.
    pub lost: bool,
}

impl Sheet {
    /// `outline` is the bytes that are not holes, in all the rows that this sheet is asked about.
    pub fn new(code: Rc<Code>, outline: &Ranges) -> Self {
        Self { stored: code.blocks(outline), blocks: vec![BTreeMap::new(); code.shards()], code }
    }

    /// Takes blocks as they were read, from either plane.
    pub fn insert(&mut self, shard: usize, offset: u64, data: &Bytes) {
        if offset.is_multiple_of(BLOCK) {
            for (index, block) in data.chunks_exact(BLOCK_BYTES).enumerate() {
                let row = offset.wrapping_add(index as u64 * BLOCK) % PLANE;
                self.blocks[shard].insert(row, data.slice_ref(block));
            }
        }
    }

    pub(super) fn block(&self, shard: usize, row: u64) -> Option<&[u8]> {
        if has_row(&self.stored[shard], row) {
            self.blocks[shard].get(&row).map(|block| &block[..])
        } else {
            Some(&ZEROES)
        }
    }

    fn row(&self, row: u64) -> Vec<Option<&[u8]>> {
        (0..self.blocks.len()).map(|shard| self.block(shard, row)).collect()
    }

    /// Those of these rows in which a shard is unknown.
    pub fn unknown(&self, shard: usize, rows: &Ranges) -> Ranges {
        each_row(rows).filter(|&row| self.block(shard, row).is_none()).map(|row| row..row + BLOCK).collect()
    }

    /// The rows in which any of the blocks that are wanted of each shard is unknown.
    pub fn lacking(&self, wanted: &[Ranges]) -> Ranges {
        let unknown = wanted.iter().enumerate().map(|(shard, rows)| self.unknown(shard, rows));
        unknown.fold(Ranges::default(), |all, rows| if rows.is_empty() { all } else { all.with(&rows) })
    }

    /// Works out the wanted blocks, in the rows where enough others are known.
    pub fn decode(&mut self, wanted: &[Ranges]) {
        let (code, mut plans) = (self.code.clone(), BTreeMap::new());
        for row in each_row(&self.lacking(wanted)) {
            let known = self.row(row);
            let present: Vec<_> = known.iter().map(Option::is_some).collect();
            let sought: Vec<_> =
                (0..known.len()).filter(|&shard| !present[shard] && has_row(&wanted[shard], row)).collect();
            let plan = plans
                .entry((present, sought.clone()))
                .or_insert_with_key(|(present, sought)| code.coder.decode_plan(present, sought));
            let Ok(plan) = plan else { continue };
            let mut found = vec![0; sought.len() * BLOCK_BYTES];
            let mut blocks: Vec<_> = found.chunks_mut(BLOCK_BYTES).collect();
            code.coder.recover_with(plan, &known, &mut blocks).expect("the plan is for these blocks");
            let found = Bytes::from(found);
            for (shard, block) in sought.into_iter().zip(found.chunks(BLOCK_BYTES)) {
                self.blocks[shard].insert(row, found.slice_ref(block));
            }
        }
    }

    /// Makes each of these rows whole and consistent, where it can.
    pub fn correct(&mut self, rows: &Ranges) -> Corrections {
        let (mut found, mut mended) = (Corrections::default(), vec![Vec::new(); self.blocks.len()]);
        let width = self.code.data_shards();
        for row in each_row(rows) {
            let known = self.row(row);
            let all: Option<Vec<_>> = known.iter().copied().collect();
            if all.is_some_and(|all| self.code.coder.verify(&all[..width], &all[width..]) == Ok(true)) {
                continue;
            }
            let (right, contradicted) = self.likeliest(&known);
            found.contradicted |= contradicted;
            let Some(right) = right else {
                found.lost = true;
                continue;
            };
            for (shard, block) in right.chunks(BLOCK_BYTES).enumerate() {
                if has_row(&self.stored[shard], row) && self.block(shard, row) != Some(block) {
                    self.blocks[shard].insert(row, right.slice_ref(block));
                    mended[shard].push(row..row + BLOCK);
                }
            }
        }
        Corrections { mended: mended.into_iter().map(Ranges::from_iter).collect(), ..found }
    }

    /// The row that these blocks stand for, and whether they contradict each other. It takes two spare blocks
    /// to tell which is wrong. With fewer, the data stands against the parity, if all of it is known.
    fn likeliest(&self, known: &[Option<&[u8]>]) -> (Option<Bytes>, bool) {
        let fits = |row: &Bytes, known: &[Option<&[u8]>]| {
            row.chunks(BLOCK_BYTES).zip(known).all(|(block, known)| known.is_none_or(|known| known == block))
        };
        let Some(first) = self.solve(known) else { return (None, false) };
        if fits(&first, known) {
            return (Some(first), false);
        }
        let width = self.code.data_shards();
        let without = |suspect: usize| {
            let mut rest = known.to_vec();
            rest[suspect] = None;
            self.solve(&rest).filter(|row| rest.iter().flatten().count() > width && fits(row, &rest))
        };
        let has_data = known[..width].iter().all(Option::is_some);
        ((0..known.len()).find_map(without).or(has_data.then_some(first)), true)
    }

    /// Every block of a row, from the first that are known.
    fn solve(&self, known: &[Option<&[u8]>]) -> Option<Bytes> {
        let (mut row, all) = (vec![0; known.len() * BLOCK_BYTES], Vec::from_iter(0..known.len()));
        let mut blocks: Vec<_> = row.chunks_mut(BLOCK_BYTES).collect();
        let present: Vec<_> = known.iter().map(Option::is_some).collect();
        let plan = self.code.coder.decode_plan(&present, &all).ok()?;
        self.code.coder.recover_with(&plan, known, &mut blocks).expect("the plan is for these blocks");
        Some(row.into())
    }

    /// The blocks of a shard in these rows that are known and are not holes.
    pub fn shard_extents(&self, shard: usize, rows: &Ranges) -> Vec<v1::Extent> {
        let rows = rows.shared_with(&self.stored[shard]);
        let extent = |rows: std::ops::Range<u64>| {
            let blocks: Vec<_> =
                self.blocks[shard].range(rows.clone()).map(|(_, block)| &block[..]).collect();
            v1::Extent { offset: rows.start, data: blocks.concat().into() }
        };
        rows.without(&self.unknown(shard, &rows)).iter().map(extent).collect()
    }

    /// These bytes of the object, none of them a hole, or the offset of the first that is unknown.
    pub fn object_extents(&self, bytes: &Ranges) -> Result<Vec<v1::Extent>, u64> {
        let piece = |offset: u64, end: u64| {
            let (shard, row) = self.code.locate(offset);
            let start = (offset % BLOCK) as usize;
            let length = (BLOCK_BYTES - start).min((end - offset) as usize);
            self.blocks[shard].get(&row).map(|block| block.slice(start..start + length)).ok_or(offset)
        };
        let extent = |range: std::ops::Range<u64>| {
            let (first, length) = (piece(range.start, range.end)?, (range.end - range.start) as usize);
            if first.len() == length {
                return Ok(v1::Extent { offset: range.start, data: first });
            }
            let mut data = Vec::with_capacity(length);
            while data.len() < length {
                data.extend_from_slice(&piece(range.start + data.len() as u64, range.end)?);
            }
            Ok(v1::Extent { offset: range.start, data: data.into() })
        };
        bytes.iter().map(extent).collect()
    }
}
