//! Turns a transaction into a record, and gives its large writes their blocks.

use std::ops::Range;

use bytes::{Bytes, BytesMut};

use crate::codec::Compressor;
use crate::disk::Disk;
use crate::format::entry::Namespace::{Attributes, Keys};
use crate::format::pack::{FRAME_BYTES, Pack};
use crate::format::record::Change;
use crate::format::{BlockRef, checksum};
use crate::range_map::split;
use crate::{BLOCK, Codec, Error, OBJECT_BYTES_MAX, Op, Transaction};

/// The longest single request for a large write.
const RUN_BLOCKS_MAX: usize = 1024;
/// How much compressed data is gathered before it is given blocks.
const STAGED_BYTES: usize = 1 << 20;
/// More than the codes, lengths and offsets of any one operation.
const OP_BYTES: usize = 48;

pub struct Encoder {
    /// Records are cut from this, so that most need no allocation.
    slab: BytesMut,
    slab_bytes: usize,
    large_write_bytes: usize,
    /// The last record's large writes, each with its first block.
    pub placements: Vec<(u64, Bytes)>,
    /// Whether the last record has a pack.
    pub has_packed: bool,
    compressor: Compressor,
    /// Packs that have no blocks yet, and their padded contents.
    packs: Vec<Pack>,
    staged: Vec<u8>,
}

impl Encoder {
    pub fn new(options: &crate::Options) -> Self {
        let slab_bytes = (options.layer_bytes() / 16).min(64 << 10);
        Self {
            slab: BytesMut::new(),
            slab_bytes,
            large_write_bytes: options.large_write_bytes,
            placements: Vec::new(),
            has_packed: false,
            compressor: Compressor::default(),
            packs: Vec::new(),
            staged: Vec::new(),
        }
    }

    /// The transaction must be within limits, and admitted.
    pub fn encode(&mut self, disk: &Disk, transaction: &Transaction) -> Result<Bytes, Error> {
        let expected =
            transaction.ops.iter().map(|(key, op)| OP_BYTES + key.len() + self.logged_bytes(op)).sum();
        if self.slab.capacity() < expected {
            self.slab = BytesMut::with_capacity(self.slab_bytes.max(expected));
        }
        self.has_packed = false;
        let mut selected = None;
        for (key, op) in &transaction.ops {
            if selected.replace(key) != Some(key) {
                Change::Select(key).encode(&mut self.slab);
            }
            let change = match op {
                Op::Tag(tag) => Change::Tag(*tag),
                Op::Write { offset, data } => {
                    self.write(disk, *offset as u32, data, transaction.codec)?;
                    continue;
                }
                Op::Zero { offset, length } => Change::Zero(clip(*offset, *length)),
                Op::Damage { offset, length } => Change::Damage(clip(*offset, *length)),
                Op::Truncate(size) => Change::Truncate(*size as u32),
                Op::Remove => Change::Remove,
                Op::SetAttribute(name, value) => Change::Set(Attributes, name, value),
                Op::RemoveAttribute(name) => Change::Unset(Attributes, name),
                Op::SetKey(name, value) => Change::Set(Keys, name, value),
                Op::RemoveKey(name) => Change::Unset(Keys, name),
                Op::RemoveKeys { from, until } => Change::ClearKeys { from, until },
            };
            change.encode(&mut self.slab);
        }
        Ok(self.slab.split().freeze())
    }

    fn logged_bytes(&self, op: &Op) -> usize {
        match op {
            Op::Write { offset, data } => {
                let placed = whole_blocks(*offset, data.len(), self.large_write_bytes).len();
                data.len() - placed + placed / BLOCK * 4
            }
            Op::SetAttribute(a, b) | Op::SetKey(a, b) | Op::RemoveKeys { from: a, until: b } => {
                a.len() + b.len()
            }
            Op::RemoveAttribute(name) | Op::RemoveKey(name) => name.len(),
            Op::Tag(_) | Op::Zero { .. } | Op::Damage { .. } | Op::Truncate(_) | Op::Remove => 0,
        }
    }

    fn write(&mut self, disk: &Disk, offset: u32, data: &Bytes, codec: Option<Codec>) -> Result<(), Error> {
        let placed = whole_blocks(offset.into(), data.len(), self.large_write_bytes);
        if placed.is_empty() {
            Change::Write { offset, data }.encode(&mut self.slab);
            return Ok(());
        }
        for edge in [0..placed.start, placed.end..data.len()].into_iter().filter(|edge| !edge.is_empty()) {
            Change::Write { offset: offset + edge.start as u32, data: &data[edge] }.encode(&mut self.slab);
        }
        let (offset, data) = (offset + placed.start as u32, data.slice(placed));
        match codec {
            Some(codec) => self.compress(disk, offset, &data, codec),
            None => self.place(disk, offset, &data),
        }
    }

    /// Packs each frame of whole blocks that shrinks. What lies between those is placed as it is.
    fn compress(&mut self, disk: &Disk, offset: u32, data: &Bytes, codec: Codec) -> Result<(), Error> {
        let mut done = 0;
        for range in split(offset..offset + data.len() as u32, FRAME_BYTES) {
            let within = (range.start - offset) as usize..(range.end - offset) as usize;
            if done < within.start || self.staged.len() >= STAGED_BYTES {
                self.place_packs(disk)?;
            }
            let Some(packed) = self.compressor.compress(codec, &data[within.clone()]) else { continue };
            let (length, checksum) = (packed.len() as u16, checksum(&data[within.clone()]));
            self.staged.extend_from_slice(packed);
            self.staged.resize(self.staged.len().next_multiple_of(BLOCK), 0);
            self.packs.push(Pack { codec, range, length, checksum, stored: Vec::new() });
            self.place(disk, offset + done as u32, &data.slice(done..within.start))?;
            done = within.end;
        }
        self.place_packs(disk)?;
        self.place(disk, offset + done as u32, &data.slice(done..))
    }

    fn place_packs(&mut self, disk: &Disk) -> Result<(), Error> {
        let (mut rest, mut blocks) = (&self.staged[..], Vec::new());
        while !rest.is_empty() {
            let run =
                disk.allocator().allocate_long((rest.len() / BLOCK) as u64).ok_or(Error::ReserveExhausted)?;
            let mut buffer = disk.buffers.take((run.end - run.start) as usize);
            let (contents, later) = rest.split_at(buffer.len());
            buffer.copy_from_slice(contents);
            self.placements.push((run.start, buffer.freeze()));
            let checksums = contents.chunks(BLOCK).map(checksum);
            blocks.extend(run.zip(checksums).map(|(address, checksum)| BlockRef { address, checksum }));
            rest = later;
        }
        self.staged.clear();
        let mut blocks = blocks.into_iter();
        for mut pack in self.packs.drain(..) {
            pack.stored.extend(blocks.by_ref().take(usize::from(pack.length).div_ceil(BLOCK)));
            Change::Pack(pack).encode(&mut self.slab);
            self.has_packed = true;
        }
        Ok(())
    }

    fn place(&mut self, disk: &Disk, offset: u32, data: &Bytes) -> Result<(), Error> {
        let mut done = 0;
        while done < data.len() {
            let wanted = ((data.len() - done) / BLOCK).min(RUN_BLOCKS_MAX);
            let run = disk.allocator().allocate_long(wanted as u64).ok_or(Error::ReserveExhausted)?;
            let length = (run.end - run.start) as usize * BLOCK;
            let aligned = disk.buffers.align(data.slice(done..done + length));
            let checksums: Vec<u8> =
                aligned.chunks(BLOCK).flat_map(|block| checksum(block).to_le_bytes()).collect();
            Change::Place { offset: offset + done as u32, address: run.start, checksums: &checksums }
                .encode(&mut self.slab);
            self.placements.push((run.start, aligned));
            done += length;
        }
        Ok(())
    }
}

/// The part of a write's data that bypasses the log: its whole blocks, if they make `large` bytes.
pub fn whole_blocks(offset: u64, length: usize, large: usize) -> Range<usize> {
    let start = (offset as usize).wrapping_neg() % BLOCK;
    let whole = length.saturating_sub(start) / BLOCK * BLOCK;
    if whole >= large { start..start + whole } else { 0..0 }
}

fn clip(offset: u64, length: u64) -> Range<u32> {
    offset.min(OBJECT_BYTES_MAX) as u32..offset.saturating_add(length).min(OBJECT_BYTES_MAX) as u32
}
