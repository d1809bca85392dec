//! Gives a layer's extents their place in the tree, so that each block of an object is in one block on disk,
//! or whole in one pack.

use std::ops::Range;

use super::Checkpoint;
use crate::format::chunk::{CHUNK_BYTES, Chunk, Slot, State, block_bit, slot_index};
use crate::format::entry::{self, ObjectId};
use crate::format::{BlockRef, checksum};
use crate::index::visit_block;
use crate::layer::{Extent, Source};
use crate::range_map::{RangeMap, split};
use crate::tree::{CORRUPT, Tree};
use crate::{BLOCK, BLOCK_U32, Error};

type Part<'a> = (Range<u32>, Source<'a>);

impl Checkpoint<'_> {
    pub(super) fn merge_extents(
        &mut self,
        old: Tree,
        id: ObjectId,
        extents: &RangeMap<Extent>,
    ) -> Result<(), Error> {
        let mut parts: Vec<Part<'_>> = Vec::new();
        for (range, extent) in extents.within(0..u32::MAX) {
            for range in split(range, CHUNK_BYTES) {
                if parts.last().is_some_and(|(last, _)| last.start / CHUNK_BYTES != range.start / CHUNK_BYTES)
                {
                    self.merge_chunk(old, id, &parts)?;
                    parts.clear();
                }
                split(range, BLOCK_U32)
                    .for_each(|range| extent.visit(range, &mut |part, from| parts.push((part, from))));
            }
        }
        self.merge_chunk(old, id, &parts)
    }

    /// `parts` ascend within one chunk, and none crosses the end of a block.
    fn merge_chunk(&mut self, old: Tree, id: ObjectId, parts: &[Part<'_>]) -> Result<(), Error> {
        let Some((first, _)) = parts.first() else { return Ok(()) };
        let number = first.start / CHUNK_BYTES;
        let key = entry::chunk_key(id, number);
        let before = old.get(self.disk, &key)?;
        let old = match &before {
            Some(value) => Chunk::decode(value, number).ok_or(CORRUPT)?,
            None => Chunk::default(),
        };
        let mut chunk = old.clone();
        for parts in parts.chunk_by(|a, b| a.0.start / BLOCK_U32 == b.0.start / BLOCK_U32) {
            let (range, source) = &parts[0];
            let bit = block_bit(range.start);
            chunk.packs.iter_mut().for_each(|(live, _)| *live &= !bit);
            let merged = if let (Source::Packed(pack), BLOCK) = (*source, range.len()) {
                match chunk.packs.iter_mut().find(|(_, known)| known.id() == pack.id()) {
                    Some((live, _)) => *live |= bit,
                    None => chunk.packs.push((bit, pack.clone())),
                }
                Slot::default()
            } else {
                self.merge_block(&old, parts)?
            };
            self.replace(&mut chunk.slots[slot_index(range.start)], merged);
        }
        self.prune_packs(&old, &mut chunk)?;
        let after = chunk.encode();
        if before.as_deref() == after.as_deref() {
            Ok(())
        } else {
            self.edit(key.to_vec(), after.map(Into::into))
        }
    }

    fn replace(&mut self, slot: &mut Slot, new: Slot) {
        if new.stored != slot.stored {
            slot.stored.into_iter().for_each(|block| self.update.freed.insert(block.address));
            new.stored.into_iter().for_each(|block| self.update.taken.insert(block.address));
        }
        *slot = new;
    }

    fn merge_block(&mut self, old: &Chunk, parts: &[Part<'_>]) -> Result<Slot, Error> {
        let whole = |stored| Ok(Slot { stored, mixed: Vec::new() });
        if let [(range, source)] = parts
            && range.len() == BLOCK
        {
            match *source {
                Source::Hole => return whole(None),
                Source::Stored(block) => return whole(Some(block)),
                Source::Memory(offset, data) => {
                    return whole(Some(self.data.push(&data[(range.start - offset) as usize..][..BLOCK])?));
                }
                Source::Damaged | Source::Packed(_) => {}
            }
        }
        let base = parts[0].0.start - parts[0].0.start % BLOCK_U32;
        let (mut all, mut done) = (Vec::new(), base);
        for (range, source) in parts {
            visit_block(old, done..range.start, &mut |part, source| all.push((part, source)));
            all.push((range.clone(), *source));
            done = range.end;
        }
        visit_block(old, done..base + BLOCK_U32, &mut |part, source| all.push((part, source)));

        // A large write covers whole blocks, so the stored parts all come from the same one.
        let mut stored = all.iter().find_map(|(_, source)| match source {
            Source::Stored(block) => Some(*block),
            _ => None,
        });
        if all.iter().any(|(_, source)| matches!(source, Source::Memory(..) | Source::Packed(_))) {
            stored = Some(self.compose(base, stored, &mut all)?);
        }
        Ok(Slot { stored, mixed: runs(base, &all) })
    }

    /// Writes a block with the data of all parts. Those whose block is bad become damaged.
    fn compose(
        &mut self,
        base: u32,
        stored: Option<BlockRef>,
        parts: &mut [Part<'_>],
    ) -> Result<BlockRef, Error> {
        let intact = stored.and_then(|block| {
            self.disk.read(block.address, 1).ok().filter(|read| checksum(read) == block.checksum)
        });
        let mut contents = [0; BLOCK];
        for (range, source) in parts {
            let within = (range.start - base) as usize..(range.end - base) as usize;
            match (*source, &intact) {
                (Source::Memory(offset, data), _) => {
                    contents[within].copy_from_slice(&data[(range.start - offset) as usize..][..range.len()]);
                }
                (Source::Stored(_), Some(intact)) => {
                    contents[within.clone()].copy_from_slice(&intact[within])
                }
                (Source::Stored(_), None) => *source = Source::Damaged,
                (Source::Packed(pack), _) => match self.unpacker.read(self.disk, pack) {
                    Some(data) => contents[within]
                        .copy_from_slice(&data[(range.start - pack.range.start) as usize..][..range.len()]),
                    None => *source = Source::Damaged,
                },
                (Source::Hole | Source::Damaged, _) => {}
            }
        }
        self.data.push(&contents)
    }
}

fn runs(base: u32, parts: &[Part<'_>]) -> Vec<(u32, State)> {
    let mut runs: Vec<(u32, State)> = Vec::new();
    for (range, source) in parts {
        let state = match source {
            Source::Hole => State::Hole,
            Source::Damaged => State::Damaged,
            Source::Memory(..) | Source::Stored(_) | Source::Packed(_) => State::Data,
        };
        runs.pop_if(|last| last.1 == state);
        runs.push((range.end - base, state));
    }
    if let [(_, State::Hole | State::Data)] = runs[..] { Vec::new() } else { runs }
}
