//! What a poll does: takes in finished I/O, then starts commits, syncs, checkpoints and discards.
//!
//! Invariant: a block is reused only after the checkpoint that frees it is durable, and after every read that
//! began before then has finished.

use std::sync::{Arc, Mutex};

use super::Store;
use crate::buffer::lock;
use crate::checkpoint::{self, Outcome};
use crate::device::{Completion, Device, Request};
use crate::format::superblock::{COPIES, Superblock};
use crate::io::Purpose;
use crate::layer::Layer;
use crate::{BLOCK_U64, Error};

pub(super) enum Checkpoint {
    None,
    /// The layer is frozen, and its large writes are still in flight.
    Waiting(Arc<Layer>, Superblock),
    Running(Arc<Mutex<Option<Result<Outcome, Error>>>>),
}

impl<D: Device> Store<D> {
    pub(super) fn advance(&mut self) -> Result<(), Error> {
        let mut completions = std::mem::take(&mut self.completions);
        self.io.device.reap(&mut completions);
        self.io.in_flight -= completions.len();
        completions.drain(..).try_for_each(|completion| self.finish(completion))?;
        self.completions = completions;

        while let Some((_, blocks)) =
            self.quarantine.pop_front_if(|(id, _)| self.reads.have_finished_before(*id))
        {
            self.io.disk.allocator().release_set(&blocks);
        }
        self.placer.sync(&mut self.io);
        self.journal.commit(&mut self.io, self.placer.barrier());
        if self.is_layer_full() || self.journal.needs_checkpoint() || self.ledger().wants_checkpoint() {
            self.freeze();
        }
        self.start_checkpoint();
        self.start_discard();
        self.io.device.dispatch().map_err(Error::io("request"))
    }

    /// Blocks until everything submitted is checkpointed, and everything freed is free.
    pub(super) fn settle(&mut self) -> Result<(), Error> {
        loop {
            self.freeze();
            self.advance()?;
            if self.io.in_flight > 0 {
                self.io.device.wait().map_err(Error::io("request"))?;
            } else if self.index.active.totals.bytes == 0 {
                return Ok(());
            }
        }
    }

    /// Makes older releases refuse the store, before it holds a pack that they would take for corruption.
    pub(super) fn allow_packs(&mut self) -> Result<(), Error> {
        // No checkpoint may write the superblock meanwhile.
        self.settle()?;
        self.superblock.generation += 1;
        self.superblock.has_packs = true;
        self.io.disk.write_superblock(&self.superblock, COPIES)
    }

    /// Gives back what a busy store keeps.
    pub(super) fn rest(&mut self) {
        let totals = &self.index.active.totals;
        if totals.removes_entries
            || totals.bytes > self.options.layer_bytes() / 16
            || totals.blocks_dropped + totals.blocks_to_unpack > self.options.turnover_blocks() / 256
        {
            self.freeze();
        } else if self.is_idle() {
            self.io.disk.buffers.free_spares();
        }
    }

    pub(super) fn is_layer_full(&self) -> bool {
        let totals = &self.index.active.totals;
        let turnover = totals.blocks_added.max(totals.blocks_dropped);
        totals.bytes > self.options.layer_bytes() || turnover > self.options.turnover_blocks()
    }

    fn finish(&mut self, Completion { token, result }: Completion) -> Result<(), Error> {
        match Purpose::from_token(token) {
            Purpose::Commit => result.map(|_| self.journal.finish_write()).map_err(Error::io("commit")),
            Purpose::Place(address) => {
                result.map(|_| self.placer.finish_write(address)).map_err(Error::io("write"))
            }
            Purpose::SyncPlaced => result.map(|_| self.placer.finish_sync()).map_err(Error::io("sync")),
            Purpose::Read(serial) => {
                let result = result.inspect_err(|error| tracing::warn!(%error, "the disk failed a read"));
                self.reads.finish_run(&self.io.disk.buffers, serial, result.ok().flatten());
                Ok(())
            }
            Purpose::Discard => {
                self.can_discard = result.is_ok();
                self.io.disk.allocator().release(self.discarding.take().expect("a discard finishes once"));
                Ok(())
            }
            Purpose::Checkpoint => self.finish_checkpoint(),
        }
    }

    /// Does nothing while another checkpoint is under way, or if there is nothing to checkpoint.
    fn freeze(&mut self) {
        if matches!(self.checkpoint, Checkpoint::None) && self.index.active.totals.bytes > 0 {
            let superblock = Superblock {
                generation: self.superblock.generation + 1,
                // Later batches may repeat records of this layer, which replay skips by ticket.
                log_start: self.journal.head(),
                ticket: self.journal.submitted(),
                next_object: self.index.next_object.0,
                ..self.superblock
            };
            let allowance = self.ledger().unpacking_allowance();
            let totals = &mut self.index.active.totals;
            totals.blocks_to_unpack = allowance;
            totals.promised.blocks += allowance;
            self.checkpoint = Checkpoint::Waiting(self.index.freeze(), superblock);
        }
    }

    fn start_checkpoint(&mut self) {
        let Checkpoint::Waiting(layer, superblock) = &self.checkpoint else { return };
        if self.placer.barrier().is_some_and(|barrier| barrier <= superblock.ticket) {
            return;
        }
        let (disk, tree, layer, superblock) =
            (self.io.disk.clone(), self.index.tree, layer.clone(), superblock.clone());
        let outcome = Arc::new(Mutex::new(None));
        self.checkpoint = Checkpoint::Running(outcome.clone());
        let job = move || *lock(&outcome) = Some(checkpoint::run(&disk, tree, &layer, superblock));
        self.io.spawn(Purpose::Checkpoint, Box::new(job));
    }

    fn finish_checkpoint(&mut self) -> Result<(), Error> {
        let Checkpoint::Running(outcome) = std::mem::replace(&mut self.checkpoint, Checkpoint::None) else {
            unreachable!("only a running checkpoint finishes");
        };
        let outcome = lock(&outcome).take().expect("a checkpoint leaves its outcome")?;
        self.index.thaw(outcome.tree);
        outcome.release_pages(&self.io.disk);
        self.quarantine.push_back((self.reads.next_id(), outcome.released));
        self.journal.finish_checkpoint(&outcome.superblock);
        self.superblock = outcome.superblock;
        self.checkpointed_blocks = self.checkpointed_blocks.saturating_add_signed(outcome.growth);
        self.checkpoints += 1;
        Ok(())
    }

    /// Returns free space to the filesystem or the device, keeping what overwrites are about to use again.
    fn start_discard(&mut self) {
        if self.discarding.is_some() || !self.can_discard {
            return;
        }
        let turnover = self.options.turnover_blocks();
        let (keep, limit) =
            (turnover / 16 + (self.checkpointed_blocks / 2).min(3 * turnover), self.ledger().unpromised());
        self.discarding = self.io.disk.allocator().take_idle(keep, limit / 2);
        if let Some(blocks) = &self.discarding {
            let (offset, length) = (blocks.start * BLOCK_U64, (blocks.end - blocks.start) * BLOCK_U64);
            self.io.start(Purpose::Discard, Request::Discard { offset, length });
        }
    }
}
