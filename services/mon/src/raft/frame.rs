//! The unit of both of a monitor's files, little-endian:
//! `magic[4] | version: u32 | offset: u64 | length: u64 | payload | crc32c: u32`, padded to a block.
//!
//! Every version keeps this layout, so an old binary can tell a newer frame from a damaged one. A frame
//! names its own offset, so a misdirected one is not valid. The padding keeps a later write from
//! tearing a sector that holds this frame.

use crate::FormatError;

pub const BLOCK_BYTES: usize = 4096;
const VERSION: u32 = 1;

pub type Magic = [u8; 4];

pub fn encode(magic: Magic, offset: u64, payload: &[u8]) -> Vec<u8> {
    let mut frame = magic.to_vec();
    frame.extend(VERSION.to_le_bytes());
    frame.extend(offset.to_le_bytes());
    frame.extend((payload.len() as u64).to_le_bytes());
    frame.extend(payload);
    frame.extend(crc_fast::crc32_iscsi(&frame).to_le_bytes());
    frame.resize(frame.len().next_multiple_of(BLOCK_BYTES), 0);
    frame
}

/// Returns the payload of the frame at `offset`, and the offset of the next.
pub fn decode(magic: Magic, file: &[u8], offset: usize) -> Result<(&[u8], usize), FormatError> {
    let parse = || {
        let frame = file.get(offset..)?;
        let (version, rest) = frame.strip_prefix(&magic)?.split_first_chunk::<4>()?;
        let (length, rest) = rest.strip_prefix(&(offset as u64).to_le_bytes())?.split_first_chunk::<8>()?;
        let (payload, rest) = rest.split_at_checked(u64::from_le_bytes(*length).try_into().ok()?)?;
        let covered = frame.len() - rest.len();
        let is_intact = crc_fast::crc32_iscsi(&frame[..covered]).to_le_bytes() == *rest.first_chunk()?;
        is_intact.then(|| {
            (u32::from_le_bytes(*version), payload, offset + (covered + 4).next_multiple_of(BLOCK_BYTES))
        })
    };
    match parse().ok_or(FormatError::Damaged)? {
        (VERSION, payload, next) => Ok((payload, next)),
        (version, ..) => Err(FormatError::Version(version)),
    }
}
