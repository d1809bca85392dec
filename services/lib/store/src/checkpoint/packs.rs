//! Frees the packs that overwrites have emptied, and copies out the rest of those that no longer save space.
//!
//! So compressed data takes no more blocks than it would without compression. The exceptions stay as they
//! are: a pack that cannot be read, and one that there is no room to copy.

use super::Checkpoint;
use crate::buffer::Buffer;
use crate::codec::Expander;
use crate::disk::Disk;
use crate::format::chunk::{Chunk, Slot, block_bit, slot_index};
use crate::format::pack::Pack;
use crate::{BLOCK, Error};

#[derive(Default)]
pub struct Unpacker {
    expander: Expander,
    /// The pack that was read last, by id.
    last: Option<(u64, Option<Buffer>)>,
}

impl Unpacker {
    /// `None` if the pack is damaged.
    pub fn read(&mut self, disk: &Disk, pack: &Pack) -> Option<&[u8]> {
        if self.last.as_ref().is_none_or(|(id, _)| *id != pack.id()) {
            let stored = disk.read_checked(&pack.stored).ok();
            self.last = Some((
                pack.id(),
                stored.and_then(|stored| self.expander.expand(&disk.buffers, pack, &stored)),
            ));
        }
        self.last.as_ref()?.1.as_deref()
    }
}

impl Checkpoint<'_> {
    /// Also accounts for the blocks of the packs that `chunk` has gained and lost since it was `old`.
    pub(super) fn prune_packs(&mut self, old: &Chunk, chunk: &mut Chunk) -> Result<(), Error> {
        for (live, pack) in std::mem::take(&mut chunk.packs) {
            let is_kept =
                live != 0 && (pack.saving(live.count_ones()) > 0 || !self.unpack(chunk, live, &pack)?);
            let is_old = old.packs.iter().any(|(_, known)| known.id() == pack.id());
            if is_kept != is_old {
                let set = if is_kept { &mut self.update.taken } else { &mut self.update.freed };
                pack.stored.iter().for_each(|block| set.insert(block.address));
            }
            chunk.packs.extend(is_kept.then_some((live, pack)));
        }
        Ok(())
    }

    /// Gives each live block one of its own. Returns whether it could.
    fn unpack(&mut self, chunk: &mut Chunk, live: u32, pack: &Pack) -> Result<bool, Error> {
        let Some(left) = self.allowance.checked_sub(live.count_ones().into()) else { return Ok(false) };
        let Some(data) = self.unpacker.read(self.disk, pack) else { return Ok(false) };
        self.allowance = left;
        for (offset, contents) in pack.range.clone().step_by(BLOCK).zip(data.chunks(BLOCK)) {
            if live & block_bit(offset) != 0 {
                let block = self.data.push(contents)?;
                self.update.taken.insert(block.address);
                chunk.slots[slot_index(offset)] = Slot { stored: Some(block), mixed: Vec::new() };
            }
        }
        Ok(true)
    }
}
