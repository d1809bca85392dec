//! The part of a read that lies in packs. A pack is fetched whole, and is intact or damaged as a whole.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::RUN_BLOCKS_MAX;
use crate::buffer::{Buffer, Buffers};
use crate::codec::Expander;
use crate::format::pack::Pack;
use crate::journal::Placer;
use crate::{BLOCK, Piece};

#[derive(Default)]
pub struct Packed {
    /// Each pack, with the ranges of the object that are wanted from it.
    wanted: Vec<(Pack, Vec<Range<u32>>)>,
    /// Stored blocks, by the address of the first.
    fetched: BTreeMap<u64, Bytes>,
}

impl Packed {
    /// Parts must come in ascending order.
    pub fn want(&mut self, pack: &Pack, part: Range<u32>) {
        let mut nearby = self.wanted.iter_mut().rev().take_while(|(known, _)| known.frame() == pack.frame());
        match nearby.find(|(known, _)| known.id() == pack.id()) {
            Some((_, parts)) => {
                let start = parts.pop_if(|last| last.end == part.start).map_or(part.start, |last| last.start);
                parts.push(start..part.end);
            }
            None => self.wanted.push((pack.clone(), vec![part])),
        }
    }

    /// The memory that the expanded packs will take.
    pub fn bytes(&self) -> usize {
        self.wanted.iter().map(|(pack, _)| pack.range.len()).sum()
    }

    /// Takes the blocks that are still on their way to the device, and returns those to ask it for.
    pub fn plan(&mut self, placer: &Placer) -> Vec<Range<u64>> {
        let mut runs: Vec<Range<u64>> = Vec::new();
        for address in self.wanted.iter().flat_map(|(pack, _)| &pack.stored).map(|block| block.address) {
            match (placer.unwritten(address), runs.last_mut()) {
                (Some(memory), _) => drop(self.fetched.insert(address, memory)),
                (None, Some(run)) if run.end == address && run.end - run.start < RUN_BLOCKS_MAX as u64 => {
                    run.end += 1;
                }
                _ => runs.push(address..address + 1),
            }
        }
        runs
    }

    pub fn receive(&mut self, address: u64, blocks: Option<Buffer>) {
        self.fetched.extend(blocks.map(|blocks| (address, blocks.freeze())));
    }

    pub fn finish(&self, expander: &mut Expander, buffers: &Buffers, pieces: &mut Vec<Piece>) {
        for (pack, parts) in &self.wanted {
            let expanded = self.stored(pack).and_then(|stored| expander.expand(buffers, pack, &stored));
            let expanded = expanded.map(Buffer::freeze);
            for part in parts {
                let (offset, skip) = (part.start.into(), (part.start - pack.range.start) as usize);
                pieces.push(match expanded.as_ref().map(|all| all.slice(skip..skip + part.len())) {
                    // A small piece must not pin the whole pack's memory.
                    Some(data) if data.len() < pack.range.len() / 2 => {
                        Piece::Data { offset, data: Bytes::copy_from_slice(&data) }
                    }
                    Some(data) => Piece::Data { offset, data },
                    None => Piece::Damaged { offset, length: part.len() as u64 },
                });
            }
        }
    }

    fn stored(&self, pack: &Pack) -> Option<Cow<'_, [u8]>> {
        let blocks = |address: u64, count: usize| {
            let (first, run) = self.fetched.range(..=address).next_back()?;
            run.get((address - first) as usize * BLOCK..)?.get(..count * BLOCK)
        };
        let is_consecutive = pack.stored.is_sorted_by(|a, b| a.address + 1 == b.address);
        if let Some(all) = blocks(pack.id(), pack.stored.len()).filter(|_| is_consecutive) {
            return Some(all.into());
        }
        let each: Option<Vec<_>> = pack.stored.iter().map(|block| blocks(block.address, 1)).collect();
        Some(each?.concat().into())
    }
}
