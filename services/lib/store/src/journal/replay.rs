//! Reads the log after an unclean stop, and tells a torn tail from corruption. It writes nothing.

use bytes::Bytes;

use crate::buffer::Buffer;
use crate::disk::Disk;
use crate::format::batch::Header;
use crate::format::record::Change;
use crate::format::superblock::{LOG_ADDRESS, Superblock};
use crate::index::Index;
use crate::{BLOCK, Error, Ticket};

const CORRUPT: Error = Error::Corrupt { what: "log" };
const WINDOW_BLOCKS: u64 = 256;

/// Applies the records that the checkpoint lacks. Returns the log's end and its last ticket.
pub fn replay(index: &mut Index, superblock: &Superblock) -> Result<(u64, Ticket), Error> {
    let disk = index.disk.clone();
    let mut ring = Ring { disk: &disk, blocks: superblock.log_blocks, window: None };
    let (mut end, mut last) = (superblock.log_start, superblock.ticket);
    let limit = superblock.log_start + superblock.log_blocks;
    while let Some((header, records)) = ring.batch(end, limit, superblock.salt)? {
        if header.ticket.0 > last.0 + 1 {
            return Err(CORRUPT);
        }
        for record in records.iter().skip((last.0 + 1 - header.ticket.0) as usize) {
            claim_placements(&disk, record)?;
            index.apply(record)?;
            last.0 += 1;
        }
        end += header.blocks();
    }
    for position in end..limit {
        if Header::decode(ring.block(position)?, superblock.salt).is_some_and(|header| header.position > end)
        {
            return Err(CORRUPT);
        }
    }
    Ok((end, last))
}

fn claim_placements(disk: &Disk, mut record: &[u8]) -> Result<(), Error> {
    while !record.is_empty() {
        match Change::decode(&mut record).ok_or(CORRUPT)? {
            Change::Place { address, checksums, .. } => {
                disk.allocator().claim(address..address + checksums.len() as u64 / 4)?;
            }
            Change::Pack(pack) => {
                for block in pack.stored {
                    disk.allocator().claim(block.address..block.address + 1)?;
                }
            }
            _ => {}
        }
    }
    Ok(())
}

struct Ring<'a> {
    disk: &'a Disk,
    blocks: u64,
    /// The blocks last read, with the slot of the first.
    window: Option<(u64, Buffer)>,
}

impl Ring<'_> {
    fn block(&mut self, position: u64) -> Result<&[u8], Error> {
        let slot = position % self.blocks;
        let first = slot - slot % WINDOW_BLOCKS;
        let window = match self.window.take() {
            Some(window) if window.0 == first => window,
            _ => {
                (first, self.disk.read(LOG_ADDRESS + first, WINDOW_BLOCKS.min(self.blocks - first) as usize)?)
            }
        };
        Ok(&self.window.insert(window).1[(slot - first) as usize * BLOCK..][..BLOCK])
    }

    fn batch(&mut self, position: u64, limit: u64, salt: u64) -> Result<Option<(Header, Vec<Bytes>)>, Error> {
        let header = Header::decode(self.block(position)?, salt);
        let Some(header) =
            header.filter(|header| header.position == position && position + header.blocks() <= limit)
        else {
            return Ok(None);
        };
        let mut batch = Vec::with_capacity(header.blocks() as usize * BLOCK);
        for position in position..position + header.blocks() {
            batch.extend_from_slice(self.block(position)?);
        }
        Ok(header.records(&batch.into()).map(|records| (header, records)))
    }
}
