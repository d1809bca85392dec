//! The superblock: the store's label and its latest checkpoint, kept in two copies.
//!
//! It fills one 512-byte sector, so a write of it cannot tear. Every version keeps the magic, version and
//! features first and the checksum last, so that an old release can tell a newer store from a damaged one.

use bytes::BufMut;
use uuid::Uuid;

use super::{BLOCKS_MAX, BlockRef, Reader, checksum};
use crate::{Label, Ticket};

/// The blocks that hold the copies.
pub const COPIES: [u64; 2] = [0, 16];
/// The first block of the log. Data and index pages follow the log.
pub const LOG_ADDRESS: u64 = 32;

const MAGIC: [u8; 8] = *b"CUTTLEOS";
const VERSION: u32 = 1;
/// The log or the tree may hold packs.
const PACKS: u64 = 1;
/// The features that this release understands. A store with any other does not open.
const FEATURES: u64 = PACKS;
const BYTES: usize = 512;
/// Leaves counters room to grow for ever without overflow.
const COUNTER_MAX: u64 = 1 << 62;

#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Superblock {
    pub label: Label,
    /// The higher of the two copies wins.
    pub generation: u64,
    /// The size of the device when this was written.
    pub blocks: u64,
    pub log_blocks: u64,
    /// Drawn afresh at every open, so that neither an earlier run's batches nor users' data pass for the log.
    pub salt: u64,
    /// The position from which the log is replayed.
    pub log_start: u64,
    /// The last transaction that the tree holds.
    pub ticket: Ticket,
    pub next_object: u64,
    pub root: Option<BlockRef>,
    /// The store was closed, so the log holds nothing more.
    pub closed: bool,
    /// Durable before the first pack is written, and never cleared.
    pub has_packs: bool,
}

#[derive(Debug, Eq, PartialEq)]
pub enum Invalid {
    Absent,
    Damaged,
    Unsupported { version: u32, features: u64 },
}

impl Superblock {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        out.put_u32_le(VERSION);
        out.put_u64_le(if self.has_packs { PACKS } else { 0 });
        out.put_slice(self.label.cluster.as_bytes());
        out.put_slice(self.label.store.as_bytes());
        let Self { generation, blocks, log_blocks, salt, log_start, ticket, next_object, .. } = *self;
        for field in [generation, blocks, log_blocks, salt, log_start, ticket.0, next_object] {
            out.put_u64_le(field);
        }
        out.put_slice(&self.root.map_or([0; BlockRef::BYTES], BlockRef::encode));
        out.put_u8(self.closed.into());
        out.resize(BYTES - 4, 0);
        out.put_u32_le(checksum(&out));
        out
    }

    pub fn decode(block: &[u8]) -> Result<Self, Invalid> {
        if !block.starts_with(&MAGIC) {
            return Err(Invalid::Absent);
        }
        let (body, sum) = block.get(..BYTES).and_then(<[u8]>::split_last_chunk).ok_or(Invalid::Damaged)?;
        if checksum(body) != u32::from_le_bytes(*sum) {
            return Err(Invalid::Damaged);
        }
        let mut reader = Reader(&body[MAGIC.len()..]);
        let (version, features) = reader.u32().zip(reader.u64()).ok_or(Invalid::Damaged)?;
        if version != VERSION || features & !FEATURES != 0 {
            return Err(Invalid::Unsupported { version, features });
        }
        Self::decode_fields(reader, features).filter(Self::is_plausible).ok_or(Invalid::Damaged)
    }

    fn decode_fields(mut reader: Reader<'_>, features: u64) -> Option<Self> {
        Some(Self {
            label: Label {
                cluster: Uuid::from_bytes(reader.array()?),
                store: Uuid::from_bytes(reader.array()?),
            },
            generation: reader.u64()?,
            blocks: reader.u64()?,
            log_blocks: reader.u64()?,
            salt: reader.u64()?,
            log_start: reader.u64()?,
            ticket: Ticket(reader.u64()?),
            next_object: reader.u64()?,
            root: Some(BlockRef::decode(reader.array()?)).filter(|root| root.address != 0),
            closed: reader.u8()? != 0,
            has_packs: features & PACKS != 0,
        })
    }

    fn is_plausible(&self) -> bool {
        self.blocks <= BLOCKS_MAX
            && (1..self.blocks.saturating_sub(LOG_ADDRESS)).contains(&self.log_blocks)
            && [self.generation, self.log_start, self.ticket.0, self.next_object]
                .iter()
                .all(|&n| n < COUNTER_MAX)
    }

    /// The first block that the allocator may hand out.
    pub fn first_block(&self) -> u64 {
        LOG_ADDRESS + self.log_blocks
    }
}
