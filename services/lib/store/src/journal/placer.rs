//! Large writes, which go once, to fresh blocks.
//!
//! Invariant: the data is durable before the record that points at it is written. Until then the record, and
//! every later one, waits at the barrier.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use crate::device::{Device, Request};
use crate::io::{Io, Purpose};
use crate::{BLOCK, BLOCK_U64, Ticket};

#[derive(Default)]
pub struct Placer {
    /// Writes in flight by first block. Reads are served from these.
    writes: BTreeMap<u64, (Ticket, Bytes)>,
    bytes: usize,
    /// Transactions whose data is not yet durable, each with its writes in flight.
    unsynced: VecDeque<(Ticket, usize)>,
    /// How many of those the sync in flight covers.
    syncing: usize,
}

impl Placer {
    pub fn write(&mut self, io: &mut Io<impl Device>, ticket: Ticket, address: u64, data: Bytes) {
        match self.unsynced.back_mut() {
            Some((last, writes)) if *last == ticket => *writes += 1,
            _ => self.unsynced.push_back((ticket, 1)),
        }
        self.bytes += data.len();
        self.writes.insert(address, (ticket, data.clone()));
        io.start(Purpose::Place(address), Request::Write { offset: address * BLOCK_U64, data });
    }

    pub fn finish_write(&mut self, address: u64) {
        let (ticket, data) = self.writes.remove(&address).expect("a write finishes once");
        self.bytes -= data.len();
        let index = self.unsynced.partition_point(|(earlier, _)| *earlier < ticket);
        self.unsynced[index].1 -= 1;
    }

    /// Starts a sync, if none is in flight and it would move the barrier.
    pub fn sync(&mut self, io: &mut Io<impl Device>) {
        if self.syncing == 0 {
            self.syncing = self.unsynced.iter().take_while(|(_, writes)| *writes == 0).count();
            if self.syncing > 0 {
                io.start(Purpose::SyncPlaced, Request::Sync);
            }
        }
    }

    pub fn finish_sync(&mut self) {
        self.unsynced.drain(..std::mem::take(&mut self.syncing));
    }

    /// The first transaction whose data is not durable.
    pub fn barrier(&self) -> Option<Ticket> {
        self.unsynced.front().map(|(ticket, _)| *ticket)
    }

    pub fn bytes_in_flight(&self) -> usize {
        self.bytes
    }

    /// A block that may not have reached the device yet.
    pub fn unwritten(&self, address: u64) -> Option<Bytes> {
        let (first, (_, data)) = self.writes.range(..=address).next_back()?;
        let start = (address - first) as usize * BLOCK;
        (start < data.len()).then(|| data.slice(start..start + BLOCK))
    }
}
