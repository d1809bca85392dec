//! Reads of objects' data.
//!
//! Invariant: a read is resolved to memory and blocks when it is asked for, and none of those blocks is reused
//! before it finishes. Every block from the device is checked against the checksum in the index.

mod packed;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use rustc_hash::FxHashMap;

use self::packed::Packed;
use crate::buffer::{Buffer, Buffers};
use crate::codec::Expander;
use crate::device::{Device, Request};
use crate::format::checksum;
use crate::format::entry::Header;
use crate::index::Index;
use crate::io::{Io, Purpose};
use crate::journal::Placer;
use crate::layer::Source;
use crate::range_map::split;
use crate::{BLOCK, BLOCK_U32, BLOCK_U64, Error, Piece, ReadId};

/// The longest single request.
const RUN_BLOCKS_MAX: usize = 1024;

#[derive(Default)]
pub struct Reads {
    next_id: u64,
    next_run: u64,
    unfinished: BTreeMap<ReadId, Unfinished>,
    runs: FxHashMap<u64, Run>,
    /// Requests for the blocks of packs.
    fetches: FxHashMap<u64, (ReadId, Range<u64>)>,
    expander: Expander,
    finished: VecDeque<(ReadId, Vec<Piece>)>,
    bytes: usize,
}

struct Unfinished {
    pieces: Vec<Piece>,
    packed: Packed,
    runs_left: usize,
}

/// A range of the object that lies in consecutive blocks.
struct Run {
    read: ReadId,
    range: Range<u32>,
    address: u64,
    checksums: Vec<u32>,
}

impl Reads {
    pub fn start(
        &mut self,
        io: &mut Io<impl Device>,
        (index, placer): (&Index, &Placer),
        header: &Header,
        range: Range<u32>,
    ) -> Result<ReadId, Error> {
        let read = ReadId(self.next_id);
        self.next_id += 1;
        let (mut pieces, mut runs) = (Vec::new(), Vec::<Run>::new());
        let mut packed = Packed::default();
        index.resolve(header, range, &mut |part, source| {
            let (offset, length) = (u64::from(part.start), part.len());
            let data = |from: &bytes::Bytes, skip: u32| Piece::Data {
                offset,
                data: from.slice(skip as usize..skip as usize + length),
            };
            match source {
                Source::Hole => {}
                Source::Damaged => pieces.push(Piece::Damaged { offset, length: length as u64 }),
                Source::Memory(start, memory) => pieces.push(data(memory, part.start - start)),
                Source::Packed(pack) => packed.want(pack, part),
                Source::Stored(block) => match (placer.unwritten(block.address), runs.last_mut()) {
                    (Some(memory), _) => pieces.push(data(&memory, part.start % BLOCK_U32)),
                    (None, Some(run)) if run.is_followed_by(part.start, block.address) => {
                        run.range.end = part.end;
                        run.checksums.push(block.checksum);
                    }
                    _ => runs.push(Run {
                        read,
                        range: part,
                        address: block.address,
                        checksums: vec![block.checksum],
                    }),
                },
            }
        })?;
        let fetches = packed.plan(placer);
        self.bytes += packed.bytes();
        let unfinished = Unfinished { pieces, packed, runs_left: runs.len() + fetches.len() };
        if unfinished.runs_left == 0 {
            self.finish(&io.disk.buffers, read, unfinished);
            return Ok(read);
        }
        self.unfinished.insert(read, unfinished);
        for blocks in fetches {
            let buffer = io.disk.buffers.take((blocks.end - blocks.start) as usize);
            self.bytes += buffer.len();
            io.start(
                Purpose::Read(self.next_run),
                Request::Read { offset: blocks.start * BLOCK_U64, buffer },
            );
            self.fetches.insert(self.next_run, (read, blocks));
            self.next_run += 1;
        }
        for run in runs {
            let buffer = io.disk.buffers.take(run.checksums.len());
            self.bytes += buffer.len();
            io.start(Purpose::Read(self.next_run), Request::Read { offset: run.address * BLOCK_U64, buffer });
            self.runs.insert(self.next_run, run);
            self.next_run += 1;
        }
        Ok(read)
    }

    /// `buffer` is `None` if the device could not read the run.
    pub fn finish_run(&mut self, buffers: &Buffers, serial: u64, buffer: Option<Buffer>) {
        const OUTLIVES: &str = "a read outlives its runs";
        let (id, read) = if let Some(run) = self.runs.remove(&serial) {
            self.bytes -= run.checksums.len() * BLOCK;
            let read = self.unfinished.get_mut(&run.read).expect(OUTLIVES);
            run.verify(buffer, &mut read.pieces);
            (run.read, read)
        } else {
            let (id, blocks) = self.fetches.remove(&serial).expect("a run finishes once");
            self.bytes -= (blocks.end - blocks.start) as usize * BLOCK;
            let read = self.unfinished.get_mut(&id).expect(OUTLIVES);
            read.packed.receive(blocks.start, buffer);
            (id, read)
        };
        read.runs_left -= 1;
        if read.runs_left == 0 {
            let read = self.unfinished.remove(&id).expect(OUTLIVES);
            self.finish(buffers, id, read);
        }
    }

    fn finish(&mut self, buffers: &Buffers, id: ReadId, Unfinished { mut pieces, packed, .. }: Unfinished) {
        self.bytes -= packed.bytes();
        packed.finish(&mut self.expander, buffers, &mut pieces);
        pieces.sort_unstable_by_key(|(Piece::Data { offset, .. } | Piece::Damaged { offset, .. })| *offset);
        self.finished.push_back((id, pieces));
    }

    pub fn take(&mut self) -> Option<(ReadId, Vec<Piece>)> {
        self.finished.pop_front()
    }

    pub fn next_id(&self) -> ReadId {
        ReadId(self.next_id)
    }

    pub fn have_finished_before(&self, id: ReadId) -> bool {
        self.unfinished.first_key_value().is_none_or(|(oldest, _)| *oldest >= id)
    }

    pub fn bytes_in_flight(&self) -> usize {
        self.bytes
    }
}

impl Run {
    fn is_followed_by(&self, offset: u32, address: u64) -> bool {
        offset == self.range.end
            && offset.is_multiple_of(BLOCK_U32)
            && address == self.address + self.checksums.len() as u64
            && self.checksums.len() < RUN_BLOCKS_MAX
    }

    fn verify(&self, buffer: Option<Buffer>, pieces: &mut Vec<Piece>) {
        let (blocks, base) = (buffer.map(Buffer::freeze), self.range.start - self.range.start % BLOCK_U32);
        let mut emit = |range: Range<u32>, good: bool| {
            let offset = range.start.into();
            pieces.push(match &blocks {
                Some(blocks) if good => Piece::Data {
                    offset,
                    data: blocks.slice((range.start - base) as usize..(range.end - base) as usize),
                },
                _ => Piece::Damaged { offset, length: range.len() as u64 },
            });
        };
        let (mut start, mut good_so_far) = (self.range.start, true);
        for (index, (part, &expected)) in
            split(self.range.clone(), BLOCK_U32).zip(&self.checksums).enumerate()
        {
            let good =
                blocks.as_ref().is_some_and(|blocks| checksum(&blocks[index * BLOCK..][..BLOCK]) == expected);
            if good != good_so_far && index > 0 {
                emit(std::mem::replace(&mut start, part.start)..part.start, good_so_far);
            }
            good_so_far = good;
        }
        emit(start..self.range.end, good_so_far);
    }
}
