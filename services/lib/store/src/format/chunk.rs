//! Where 128 KiB of an object's data is.
//!
//! `kind: u8 | stored: u32 | mixed: u32 | a BlockRef for each stored bit | runs for each mixed bit`
//!
//! A block with neither bit is a hole, and one that is only stored is all data. A mixed block lists runs of
//! `end: 13 bits | state << 14` up to its end.
//!
//! Kind 2 goes on with one or more of `live: u32 | Pack`. Each live bit is a block, with neither bit above,
//! that is all data and comes from that pack.

use bytes::BufMut;

use super::pack::Pack;
use super::{BlockRef, Reader};
use crate::{BLOCK, BLOCK_U32};

pub const CHUNK_BLOCKS: u32 = 32;
pub const CHUNK_BYTES: u32 = CHUNK_BLOCKS * BLOCK_U32;
const PLAIN: u8 = 1;
const PACKED: u8 = 2;
const STATE_SHIFT: u32 = 14;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum State {
    Hole = 0,
    Data = 1,
    Damaged = 2,
}

#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Slot {
    pub stored: Option<BlockRef>,
    /// Each run's end within the block, and its state. Empty if the block is all data or all hole.
    pub mixed: Vec<(u32, State)>,
}

#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Chunk {
    pub slots: [Slot; CHUNK_BLOCKS as usize],
    /// Each with a bit for every block of the chunk that still comes from it.
    pub packs: Vec<(u32, Pack)>,
}

/// The bit of the block that holds this offset of an object.
pub fn block_bit(offset: u32) -> u32 {
    1 << slot_index(offset)
}

pub fn slot_index(offset: u32) -> usize {
    (offset % CHUNK_BYTES / BLOCK_U32) as usize
}

impl Slot {
    /// Runs that cover the whole block.
    pub fn runs(&self) -> &[(u32, State)] {
        match (self.mixed.is_empty(), self.stored) {
            (true, Some(_)) => &[(BLOCK_U32, State::Data)],
            (true, None) => &[(BLOCK_U32, State::Hole)],
            (false, _) => &self.mixed,
        }
    }
}

impl Chunk {
    /// Every block of the device that it uses.
    pub fn stored(&self) -> impl Iterator<Item = BlockRef> {
        let packed = self.packs.iter().flat_map(|(_, pack)| pack.stored.iter().copied());
        self.slots.iter().filter_map(|slot| slot.stored).chain(packed)
    }

    /// `None` if the chunk is all holes, and so needs no entry.
    pub fn encode(&self) -> Option<Vec<u8>> {
        let mask = |has: fn(&Slot) -> bool| {
            self.slots.iter().rev().fold(0, |mask, slot| mask << 1 | u32::from(has(slot)))
        };
        let (stored, mixed) = (mask(|slot| slot.stored.is_some()), mask(|slot| !slot.mixed.is_empty()));
        if stored | mixed == 0 && self.packs.is_empty() {
            return None;
        }
        let mut out = Vec::with_capacity(16 + BlockRef::BYTES * stored.count_ones() as usize);
        out.put_u8(if self.packs.is_empty() { PLAIN } else { PACKED });
        out.put_u32_le(stored);
        out.put_u32_le(mixed);
        for block in self.slots.iter().filter_map(|slot| slot.stored) {
            out.extend_from_slice(&block.encode());
        }
        for &(end, state) in self.slots.iter().flat_map(|slot| &slot.mixed) {
            out.put_u16_le(end as u16 | (state as u16) << STATE_SHIFT);
        }
        for (live, pack) in &self.packs {
            out.put_u32_le(*live);
            pack.encode(&mut out);
        }
        Some(out)
    }

    /// `number` counts the chunks of the object.
    pub fn decode(value: &[u8], number: u32) -> Option<Self> {
        let mut reader = Reader(value);
        let kind = reader.u8()?;
        let (stored, mixed) = (reader.u32()?, reader.u32()?);
        let mut chunk = Self::default();
        for (_, slot) in chunk.slots.iter_mut().enumerate().filter(|(index, _)| stored >> index & 1 == 1) {
            slot.stored = Some(BlockRef::decode(reader.array()?));
        }
        for (_, slot) in chunk.slots.iter_mut().enumerate().filter(|(index, _)| mixed >> index & 1 == 1) {
            let mut start = 0;
            while start < BLOCK_U32 {
                let run = u32::from(reader.u16()?);
                let end = run & ((1 << STATE_SHIFT) - 1);
                let state = *[State::Hole, State::Data, State::Damaged].get((run >> STATE_SHIFT) as usize)?;
                if end <= start || end > BLOCK_U32 || (state == State::Data && slot.stored.is_none()) {
                    return None;
                }
                slot.mixed.push((end, state));
                start = end;
            }
        }
        let mut taken = stored | mixed;
        while !reader.0.is_empty() {
            let (live, pack) = (reader.u32()?, Pack::decode(&mut reader)?);
            let held: u32 = pack.range.clone().step_by(BLOCK).map(block_bit).sum();
            if live == 0 || live & (taken | !held) != 0 || pack.range.start / CHUNK_BYTES != number {
                return None;
            }
            taken |= live;
            chunk.packs.push((live, pack));
        }
        (kind == if chunk.packs.is_empty() { PLAIN } else { PACKED }).then_some(chunk)
    }
}
