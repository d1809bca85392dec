//! A pack: consecutive whole blocks of an object, compressed together into fewer.
//!
//! `codec: u8 | offset: u32 | blocks: u8 | length: u16 | checksum: u32 | a BlockRef for each stored block`
//!
//! The stored blocks hold `length` bytes, then zeroes: an LZ4 block (codec 1) or a Zstandard frame (codec 2).

use std::ops::Range;

use bytes::BufMut;

use super::{BlockRef, Reader};
use crate::{BLOCK, BLOCK_U32, Codec, OBJECT_BYTES_MAX};

/// No pack crosses a multiple of this, which bounds what a small read must fetch and expand.
pub const FRAME_BYTES: u32 = 64 << 10;

#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Pack {
    pub codec: Codec,
    /// What it held of the object when it was written.
    pub range: Range<u32>,
    /// In bytes, compressed.
    pub length: u16,
    /// Of the expanded bytes, so that not even a faulty codec gives wrong data.
    pub checksum: u32,
    /// Never empty.
    pub stored: Vec<BlockRef>,
}

impl Pack {
    /// Tells it from every other pack in use.
    pub fn id(&self) -> u64 {
        self.stored[0].address
    }

    pub fn frame(&self) -> u32 {
        self.range.start / FRAME_BYTES
    }

    /// The blocks that it saves while `live` of its own are still the object's. At 0 it is not worth keeping.
    pub fn saving(&self, live: u32) -> u32 {
        live.saturating_sub(self.stored.len() as u32)
    }

    pub fn encode(&self, out: &mut impl BufMut) {
        out.put_u8(self.codec as u8);
        out.put_u32_le(self.range.start);
        out.put_u8((self.range.len() / BLOCK) as u8);
        out.put_u16_le(self.length);
        out.put_u32_le(self.checksum);
        self.stored.iter().for_each(|block| out.put_slice(&block.encode()));
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let code = reader.u8()?;
        let codec = [Codec::Lz4, Codec::Zstd].into_iter().find(|&codec| codec as u8 == code)?;
        let (start, blocks, length, checksum) = (reader.u32()?, reader.u8()?, reader.u16()?, reader.u32()?);
        let (bytes, count) = (u32::from(blocks) * BLOCK_U32, usize::from(length).div_ceil(BLOCK));
        let is_valid = start.is_multiple_of(BLOCK_U32)
            && u64::from(start) < OBJECT_BYTES_MAX
            && start % FRAME_BYTES + bytes <= FRAME_BYTES
            && (1..blocks.into()).contains(&count);
        if !is_valid {
            return None;
        }
        let stored = (0..count).map(|_| reader.array().map(BlockRef::decode)).collect::<Option<_>>()?;
        Some(Self { codec, range: start..start + bytes, length, checksum, stored })
    }
}
