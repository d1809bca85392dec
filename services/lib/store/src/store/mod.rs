//! The store's calls.
//!
//! Invariant: once [`Store::durable`] has reached a ticket, that transaction and all before it survive any
//! crash. After a fatal error every call fails and `durable` stands still, since the disk's state is unknown.

mod progress;

use std::collections::VecDeque;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use uuid::Uuid;

use self::progress::Checkpoint;
use crate::admission::{Demand, Ledger};
use crate::block_set::BlockSet;
use crate::device::{Completion, Device, FileDevice};
use crate::disk::Disk;
use crate::format::entry::{Header, Namespace};
use crate::format::superblock::{COPIES, Superblock};
use crate::index::Index;
use crate::io::Io;
use crate::journal::{Encoder, Journal, Placer};
use crate::layer::Source;
use crate::open::{Opened, open};
use crate::read::Reads;
use crate::{
    Buffers, Counters, Error, Label, OpenError, Options, Piece, ReadId, Space, Stat, Ticket, Transaction,
};

const QUIET_SEALS: u32 = 4;

/// Calls on metadata are synchronous, and block on a miss in the index's cache. An absent object has no
/// attributes, keys or data.
pub struct Store<D> {
    io: Io<D>,
    options: Options,
    /// The latest durable one.
    superblock: Superblock,
    /// The blocks in use according to it.
    checkpointed_blocks: u64,
    index: Index,
    encoder: Encoder,
    journal: Journal,
    placer: Placer,
    reads: Reads,
    checkpoint: Checkpoint,
    checkpoints: u64,
    /// Freed blocks, each set waiting for the reads before an id.
    quarantine: VecDeque<(ReadId, BlockSet)>,
    discarding: Option<Range<u64>>,
    can_discard: bool,
    /// Calls of `seal` since the last transaction.
    quiet_seals: u32,
    completions: Vec<Completion>,
    stopped_cleanly: bool,
    stopped: bool,
}

impl<D: Device> Store<D> {
    /// Opens `cluster`'s store, or formats a blank device as `new_store`. Anything else is refused untouched.
    /// All that the store then holds is durable. A device that has grown is used whole.
    pub fn open(mut device: D, cluster: Uuid, new_store: Uuid, options: Options) -> Result<Self, OpenError> {
        let disk = Arc::new(Disk::new(device.attach(), &options));
        let Opened { superblock, index, stopped_cleanly } = open(&disk, cluster, new_store, &options)?;
        let checkpointed_blocks =
            superblock.blocks - superblock.first_block() - disk.allocator().free_blocks();
        Ok(Self {
            io: Io { device, disk, in_flight: 0 },
            encoder: Encoder::new(&options),
            journal: Journal::new(&superblock),
            options,
            superblock,
            checkpointed_blocks,
            index,
            placer: Placer::default(),
            reads: Reads::default(),
            checkpoint: Checkpoint::None,
            checkpoints: 0,
            quarantine: VecDeque::new(),
            discarding: None,
            can_discard: true,
            quiet_seals: 0,
            completions: Vec::new(),
            stopped_cleanly,
            stopped: false,
        })
    }

    pub fn label(&self) -> Label {
        self.superblock.label
    }

    /// A write with this many bytes in whole blocks goes to the disk once, past the log.
    pub fn large_write_bytes(&self) -> usize {
        self.options.large_write_bytes
    }

    /// A large write whose data is in one of these goes to the disk without a copy.
    pub fn buffers(&self) -> Buffers {
        self.io.disk.buffers.clone()
    }

    /// Whether the store is new, or was last stopped by [`Store::close`]. If not, and the disk lost or damaged
    /// the very last batch of the log, that looked like a torn write: compare with other copies.
    pub fn stopped_cleanly(&self) -> bool {
        self.stopped_cleanly
    }

    /// Applies a transaction at once, and queues it to become durable after all earlier ones.
    ///
    /// On a nearly full store this may block for a checkpoint, to learn how much space there really is. So does
    /// the first write that a store ever compresses.
    pub fn submit(&mut self, transaction: Transaction) -> Result<Ticket, Error> {
        self.guard(|store| {
            transaction.check_limits()?;
            let demand =
                Demand::of(&transaction, store.options.large_write_bytes, store.superblock.has_packs);
            if store.ledger().is_unpacking_overdue() {
                store.settle()?;
            }
            if !store.ledger().admits(&demand) {
                if store.ledger().might_admit_later(&demand) {
                    store.settle()?;
                }
                if !store.ledger().admits(&demand) {
                    return Err(Error::NoSpace);
                }
            }
            let record = store.encoder.encode(&store.io.disk, &transaction)?;
            if store.encoder.has_packed && !store.superblock.has_packs {
                store.allow_packs()?;
            }
            store.index.apply(&record)?;
            let totals = &mut store.index.active.totals;
            totals.promised = totals.promised + demand.cost;
            let ticket = store.journal.append(record, transaction.is_postponed);
            store.quiet_seals = 0;
            for (address, data) in store.encoder.placements.drain(..) {
                store.placer.write(&mut store.io, ticket, address, data);
            }
            Ok(ticket)
        })
    }

    /// The last transaction that is durable.
    pub fn durable(&self) -> Ticket {
        self.journal.durable()
    }

    /// Has all that was submitted become durable, even what was postponed.
    pub fn hurry(&mut self) {
        self.journal.hurry();
    }

    /// Collects finished I/O, and starts it for all that was submitted.
    pub fn poll(&mut self) -> Result<(), Error> {
        self.guard(Self::advance)
    }

    /// Housekeeping, for the caller's clock: call it every second or so, and then poll.
    ///
    /// It puts a mark after the log's last batch, so that damage to that batch is known for corruption. That
    /// costs one write if anything was logged since. A store that has been quiet for several calls also
    /// checkpoints, if that gives back memory or space.
    pub fn seal(&mut self) {
        self.journal.seal();
        self.quiet_seals = self.quiet_seals.saturating_add(1);
        if self.quiet_seals >= QUIET_SEALS {
            self.rest();
        }
    }

    /// Blocks until everything is durable and checkpointed, so that the next open has no log to replay.
    pub fn close(mut self) -> Result<(), Error> {
        self.guard(Self::settle)?;
        let last = Superblock { generation: self.superblock.generation + 1, closed: true, ..self.superblock };
        self.io.disk.write_superblock(&last, COPIES)
    }

    /// Whether the caller should stop submitting and reading. Polling clears it.
    pub fn is_congested(&self) -> bool {
        let limit = self.options.queue_bytes();
        self.journal.waiting_bytes() + self.placer.bytes_in_flight() > limit
            || self.reads.bytes_in_flight() > limit
            || self.is_layer_full()
    }

    /// Whether no I/O is queued or in flight.
    pub fn is_idle(&self) -> bool {
        self.io.in_flight == 0 && self.journal.is_idle() && matches!(self.checkpoint, Checkpoint::None)
    }

    /// How the cache of open objects has fared.
    pub fn open_object_stats(&self) -> cuttle_cache::Stats {
        self.index.open_object_stats()
    }

    pub fn stat(&mut self, object: &[u8]) -> Result<Option<Stat>, Error> {
        self.guard(|store| Ok(store.index.header(object)?.as_ref().map(Header::stat)))
    }

    /// In order of name.
    pub fn attributes(&mut self, object: &[u8]) -> Result<Vec<(Bytes, Bytes)>, Error> {
        self.inspect(object, |index, header| {
            index.names(header.id, Namespace::Attributes, &[], &[])?.collect()
        })
    }

    pub fn value(&mut self, object: &[u8], key: &[u8]) -> Result<Option<Bytes>, Error> {
        self.inspect(object, |index, header| index.value(header.id, Namespace::Keys, key))
    }

    /// Up to `limit` of an object's keys, in order. `until` is exclusive; empty means no end.
    pub fn keys(
        &mut self,
        object: &[u8],
        from: &[u8],
        until: &[u8],
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>, Error> {
        self.inspect(object, |index, header| {
            index.names(header.id, Namespace::Keys, from, until)?.take(limit).collect()
        })
    }

    /// Up to `limit` objects, in order. `until` is exclusive; empty means no end.
    pub fn list(&mut self, from: &[u8], until: &[u8], limit: usize) -> Result<Vec<(Bytes, Stat)>, Error> {
        self.guard(|store| {
            let headers = store.index.headers(from, until)?.take(limit);
            headers.map(|found| found.map(|(key, header)| (key, header.stat()))).collect()
        })
    }

    /// The parts of a range that are not holes, to the byte, ascending, and clipped to the object's size.
    pub fn allocated(&mut self, object: &[u8], range: Range<u64>) -> Result<Vec<Range<u64>>, Error> {
        self.inspect(object, |index, header| {
            let mut ranges: Vec<Range<u64>> = Vec::new();
            index.resolve(
                header,
                clip(header, range),
                &mut |part, source| match (source, ranges.last_mut()) {
                    (Source::Hole, _) => {}
                    (_, Some(last)) if last.end == part.start.into() => last.end = part.end.into(),
                    _ => ranges.push(part.start.into()..part.end.into()),
                },
            )?;
            Ok(ranges)
        })
    }

    /// Starts reading the range as it is now, clipped to the object's size. Its I/O begins at the next poll.
    pub fn read(&mut self, object: &[u8], range: Range<u64>) -> Result<ReadId, Error> {
        self.guard(|store| {
            let header = store.index.header(object)?.unwrap_or_default();
            store.reads.start(&mut store.io, (&store.index, &store.placer), &header, clip(&header, range))
        })
    }

    /// A finished read: ascending pieces, with holes left out. One served from memory is here at once.
    pub fn take_read(&mut self) -> Option<(ReadId, Vec<Piece>)> {
        self.reads.take()
    }

    pub fn space(&self) -> Space {
        self.ledger().space()
    }

    pub fn counters(&self) -> Counters {
        let Disk { read_bytes, written_bytes, .. } = &*self.io.disk;
        let (read_bytes, written_bytes) = (read_bytes.load(Relaxed), written_bytes.load(Relaxed));
        Counters { read_bytes, written_bytes, checkpoints: self.checkpoints }
    }

    fn ledger(&self) -> Ledger<'_> {
        Ledger::new(
            &self.index,
            self.superblock.blocks - self.superblock.first_block(),
            self.checkpointed_blocks,
        )
    }

    fn guard<T>(&mut self, call: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        if self.stopped {
            return Err(Error::Stopped);
        }
        call(self).inspect_err(|error| self.stopped = error.is_fatal())
    }

    fn inspect<T: Default>(
        &mut self,
        object: &[u8],
        call: impl FnOnce(&Index, &Header) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.guard(|store| {
            store.index.header(object)?.map_or(Ok(T::default()), |header| call(&store.index, &header))
        })
    }
}

fn clip(header: &Header, range: Range<u64>) -> Range<u32> {
    range.start.min(header.size.into()) as u32..range.end.min(header.size.into()) as u32
}

/// An eventfd that is readable when [`Store::poll`] has work, and that `poll` drains.
impl AsFd for Store<FileDevice> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.io.device.as_fd()
    }
}

impl AsRawFd for Store<FileDevice> {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}
