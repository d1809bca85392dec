//! Where 128 KiB of an object's data is.
//!
//! `kind: u8 | stored: u32 | mixed: u32 | a BlockRef for each stored bit | runs for each mixed bit`
//!
//! A block with neither bit is a hole, and one that is only stored is all data. A mixed block lists runs of
//! `end: 13 bits | state << 14` up to its end. Other kinds are for compressed and shared chunks.

use bytes::BufMut;

use super::{BlockRef, Reader};
use crate::BLOCK_U32;

pub const CHUNK_BLOCKS: u32 = 32;
pub const CHUNK_BYTES: u32 = CHUNK_BLOCKS * BLOCK_U32;
const PLAIN: u8 = 1;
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
pub struct Chunk(pub [Slot; CHUNK_BLOCKS as usize]);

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
    /// `None` if the chunk is all holes, and so needs no entry.
    pub fn encode(&self) -> Option<Vec<u8>> {
        let mask = |has: fn(&Slot) -> bool| {
            self.0.iter().rev().fold(0, |mask, slot| mask << 1 | u32::from(has(slot)))
        };
        let (stored, mixed) = (mask(|slot| slot.stored.is_some()), mask(|slot| !slot.mixed.is_empty()));
        if stored | mixed == 0 {
            return None;
        }
        let mut out = Vec::with_capacity(16 + BlockRef::BYTES * stored.count_ones() as usize);
        out.put_u8(PLAIN);
        out.put_u32_le(stored);
        out.put_u32_le(mixed);
        for block in self.0.iter().filter_map(|slot| slot.stored) {
            out.extend_from_slice(&block.encode());
        }
        for &(end, state) in self.0.iter().flat_map(|slot| &slot.mixed) {
            out.put_u16_le(end as u16 | (state as u16) << STATE_SHIFT);
        }
        Some(out)
    }

    pub fn decode(value: &[u8]) -> Option<Self> {
        let mut reader = Reader(value);
        if reader.u8()? != PLAIN {
            return None;
        }
        let (stored, mixed) = (reader.u32()?, reader.u32()?);
        let mut chunk = Self::default();
        for (_, slot) in chunk.0.iter_mut().enumerate().filter(|(index, _)| stored >> index & 1 == 1) {
            slot.stored = Some(BlockRef::decode(reader.array()?));
        }
        for (_, slot) in chunk.0.iter_mut().enumerate().filter(|(index, _)| mixed >> index & 1 == 1) {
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
        reader.0.is_empty().then_some(chunk)
    }
}
