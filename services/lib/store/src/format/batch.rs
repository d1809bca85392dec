//! A batch of the log: a header, then records after their lengths, padded to whole blocks.
//!
//! A batch is written only once its predecessor is durable. So its position is also the position known to be
//! durable, and any valid header proves that damage before it is corruption and not a torn tail.

use bytes::{BufMut, Bytes};

use super::{Reader, checksum, put_field};
use crate::{BLOCK, Ticket};

const MAGIC: [u8; 4] = *b"CLOG";
const VERSION: u32 = 1;
pub const HEADER_BYTES: usize = 44;
/// What a record costs beyond its own bytes.
pub const FRAME_BYTES: usize = 4;
/// Bounds the time of one commit. A larger record becomes durable through a checkpoint instead.
pub const BATCH_BYTES_MAX: usize = 8 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Header {
    /// Counts blocks since the store was formatted, and so never repeats.
    pub position: u64,
    /// The first record's; the others follow without a gap.
    pub ticket: Ticket,
    length: usize,
    checksum: u32,
}

/// Fills `out`, which must be just enough blocks.
pub fn encode<'a>(
    out: &mut [u8],
    salt: u64,
    position: u64,
    ticket: Ticket,
    records: impl Iterator<Item = &'a Bytes>,
) {
    let (header, body) = out.split_at_mut(HEADER_BYTES);
    let mut rest = &mut body[..];
    records.for_each(|record| put_field(&mut rest, record));
    rest.fill(0);
    let padding = rest.len();
    let body = &body[..body.len() - padding];

    let (fields, sum) = header.split_at_mut(HEADER_BYTES - 4);
    let mut rest = &mut fields[..];
    rest.put_slice(&MAGIC);
    rest.put_u32_le(VERSION);
    for field in [salt, position, ticket.0] {
        rest.put_u64_le(field);
    }
    rest.put_u32_le(body.len() as u32);
    rest.put_u32_le(checksum(body));
    sum.copy_from_slice(&checksum(fields).to_le_bytes());
}

impl Header {
    pub fn decode(block: &[u8], salt: u64) -> Option<Self> {
        let mut reader = Reader(block);
        if reader.array()? != MAGIC || reader.u32()? != VERSION || reader.u64()? != salt {
            return None;
        }
        let (position, ticket) = (reader.u64()?, Ticket(reader.u64()?));
        let header = Self { position, ticket, length: reader.u32()? as usize, checksum: reader.u32()? };
        let valid = reader.u32()? == checksum(&block[..HEADER_BYTES - 4]) && header.length <= BATCH_BYTES_MAX;
        valid.then_some(header)
    }

    pub fn blocks(&self) -> u64 {
        (HEADER_BYTES + self.length).div_ceil(BLOCK) as u64
    }

    /// The records of the batch that starts with this header, if it is whole.
    pub fn records(&self, batch: &Bytes) -> Option<Vec<Bytes>> {
        let body = batch.get(HEADER_BYTES..HEADER_BYTES + self.length)?;
        if checksum(body) != self.checksum {
            return None;
        }
        let (mut reader, mut records) = (Reader(body), Vec::new());
        while !reader.0.is_empty() {
            records.push(batch.slice_ref(reader.field()?));
        }
        Some(records)
    }
}
