//! Every structure on the device, little-endian. Decoders accept arbitrary bytes and never panic.

pub mod batch;
pub mod chunk;
pub mod entry;
pub mod pack;
pub mod page;
pub mod record;
pub mod superblock;
#[cfg(test)]
mod tests;

use bytes::BufMut;

/// Addresses have 40 bits, so a store uses at most 4 PiB of its device.
pub const BLOCKS_MAX: u64 = 1 << 40;

pub fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// A block and the CRC32C that it must have. Since the checksum lives with the pointer, a lost or
/// misdirected write is caught just as rot is.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct BlockRef {
    pub address: u64,
    pub checksum: u32,
}

impl BlockRef {
    pub const BYTES: usize = 9;

    pub fn encode(self) -> [u8; Self::BYTES] {
        let ([a, b, c, d, e, ..], [f, g, h, i]) = (self.address.to_le_bytes(), self.checksum.to_le_bytes());
        [a, b, c, d, e, f, g, h, i]
    }

    pub fn decode([a, b, c, d, e, f, g, h, i]: [u8; Self::BYTES]) -> Self {
        Self {
            address: u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]),
            checksum: u32::from_le_bytes([f, g, h, i]),
        }
    }
}

/// Takes fields off the front of a slice; `None` means that it was too short.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (field, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*field)
    }

    fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// Bytes after their length, as [`put_field`] writes them.
    fn field(&mut self) -> Option<&'a [u8]> {
        let length = self.u32()?;
        self.0.split_off(..length as usize)
    }
}

fn put_field(out: &mut impl BufMut, field: &[u8]) {
    out.put_u32_le(field.len() as u32);
    out.put_slice(field);
}
