//! The write-ahead log: a ring of blocks, written in batches.
//!
//! Invariants:
//! - One batch is in flight at a time, and starts on a fresh block. So records become durable in order,
//!   whatever arrives during a commit shares the next one, and no acknowledged sector is written again.
//! - A batch never reaches blocks that the durable superblock would replay. A record that does not fit waits
//!   for a checkpoint, which makes it durable without the log.

mod encode;
mod placer;
mod replay;

use std::collections::VecDeque;

use bytes::Bytes;

pub use self::encode::{Encoder, whole_blocks};
pub use self::placer::Placer;
pub use self::replay::replay;
use crate::device::{Device, Request};
use crate::format::batch::{self, BATCH_BYTES_MAX, FRAME_BYTES, HEADER_BYTES};
use crate::format::superblock::{LOG_ADDRESS, Superblock};
use crate::io::{Io, Purpose};
use crate::{BLOCK, BLOCK_U64, Ticket};

pub struct Journal {
    blocks: u64,
    salt: u64,
    /// Where replay would start.
    tail: u64,
    /// Where the next batch goes.
    head: u64,
    /// Records that are in no batch yet, the last of which is `submitted`.
    waiting: VecDeque<Waiting>,
    waiting_bytes: usize,
    submitted: Ticket,
    durable: Ticket,
    commit: Option<Commit>,
    /// The last batch with records has no successor to vouch for it.
    unsealed: bool,
    seal_wanted: bool,
}

struct Waiting {
    record: Bytes,
    /// It starts no batch, but joins the next.
    is_postponed: bool,
}

struct Commit {
    last: Ticket,
    /// Two if the batch wraps around the ring.
    writes_left: usize,
}

impl Journal {
    /// Starts empty, after a checkpoint.
    pub fn new(superblock: &Superblock) -> Self {
        Self {
            blocks: superblock.log_blocks,
            salt: superblock.salt,
            tail: superblock.log_start,
            head: superblock.log_start,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            submitted: superblock.ticket,
            durable: superblock.ticket,
            commit: None,
            unsealed: false,
            seal_wanted: false,
        }
    }

    pub fn submitted(&self) -> Ticket {
        self.submitted
    }

    pub fn durable(&self) -> Ticket {
        self.durable
    }

    pub fn head(&self) -> u64 {
        self.head
    }

    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty() && !self.seal_wanted
    }

    pub fn append(&mut self, record: Bytes, is_postponed: bool) -> Ticket {
        self.waiting_bytes += record.len() + FRAME_BYTES;
        self.waiting.push_back(Waiting { record, is_postponed });
        self.submitted.0 += 1;
        self.submitted
    }

    pub fn hurry(&mut self) {
        if let Some(last) = self.waiting.back_mut() {
            last.is_postponed = false;
        }
    }

    /// Asks for a batch after the last one, even an empty one.
    pub fn seal(&mut self) {
        self.hurry();
        self.seal_wanted = self.unsealed;
    }

    /// Whether the log is half full, or the next record cannot be logged.
    pub fn needs_checkpoint(&self) -> bool {
        self.head - self.tail >= self.blocks / 2
            || self
                .waiting
                .front()
                .is_some_and(|next| HEADER_BYTES + FRAME_BYTES + next.record.len() > self.room())
    }

    fn room(&self) -> usize {
        ((self.tail + self.blocks - self.head) as usize * BLOCK).min(BATCH_BYTES_MAX)
    }

    fn first_waiting(&self) -> Ticket {
        Ticket(self.submitted.0 + 1 - self.waiting.len() as u64)
    }

    /// Starts a batch, if none is in flight, with the waiting records before `barrier`.
    pub fn commit(&mut self, io: &mut Io<impl Device>, barrier: Option<Ticket>) {
        if self.commit.is_some() {
            return;
        }
        let (first, room) = (self.first_waiting(), self.room());
        let ready = barrier.map_or(usize::MAX, |barrier| barrier.0.saturating_sub(first.0) as usize);
        let (mut count, mut bytes, mut is_due) = (0, HEADER_BYTES, false);
        for Waiting { record, is_postponed } in self.waiting.iter().take(ready) {
            if bytes + FRAME_BYTES + record.len() > room {
                is_due = true;
                break;
            }
            is_due |= !is_postponed;
            (count, bytes) = (count + 1, bytes + FRAME_BYTES + record.len());
        }
        if !(std::mem::take(&mut self.seal_wanted) && room > 0) && (count == 0 || !is_due) {
            return;
        }
        let mut buffer = io.disk.buffers.take(bytes.div_ceil(BLOCK));
        let records = self.waiting.iter().take(count).map(|waiting| &waiting.record);
        batch::encode(&mut buffer, self.salt, self.head, first, records);
        self.forget(count);
        self.unsealed = count > 0;

        let (mut rest, mut writes_left) = (buffer.freeze(), 0);
        while !rest.is_empty() {
            let slot = self.head % self.blocks;
            let data = rest.split_to(rest.len().min((self.blocks - slot) as usize * BLOCK));
            self.head += (data.len() / BLOCK) as u64;
            writes_left += 1;
            io.start(Purpose::Commit, Request::Commit { offset: (LOG_ADDRESS + slot) * BLOCK_U64, data });
        }
        self.commit = Some(Commit { last: Ticket(first.0 + count as u64 - 1), writes_left });
    }

    pub fn finish_write(&mut self) {
        let commit = self.commit.as_mut().expect("a write to the log belongs to a commit");
        commit.writes_left -= 1;
        if commit.writes_left == 0 {
            self.durable = self.durable.max(commit.last);
            self.commit = None;
        }
    }

    pub fn finish_checkpoint(&mut self, superblock: &Superblock) {
        self.tail = superblock.log_start;
        self.durable = self.durable.max(superblock.ticket);
        self.forget((superblock.ticket.0 + 1).saturating_sub(self.first_waiting().0) as usize);
    }

    fn forget(&mut self, count: usize) {
        self.waiting_bytes -=
            self.waiting.drain(..count).map(|waiting| waiting.record.len() + FRAME_BYTES).sum::<usize>();
    }
}
