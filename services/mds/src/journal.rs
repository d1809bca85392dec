//! The journal's pipeline, and when to write back. Performs no I/O.
//!
//! Requests change the tables; their changes are encoded into one buffer while the other is being flushed;
//! and the two swap when that flush ends. A buffer is one atomic write, and holds only whole requests.
//!
//! Invariant: one flush is in flight at most, so the journal has no gaps; and a write-back holds the values
//! as of the end of one batch, and starts only once that batch is durable.

use std::sync::Arc;

use bytes::Bytes;

use crate::counters::Counters;
use crate::stored::{Frame, Position, SEGMENT_BYTES, Update};
use crate::tables::{Batch, Tables};

/// Requests wait while the buffer has this much. The largest adds under 2 MiB, so a frame fits a segment.
const BUFFER_BYTES_MAX: usize = 1 << 20;
/// Requests wait while there is this many times what starts a write-back, which bounds memory and replay.
const BACKLOG_FACTOR: usize = 4;

#[derive(Clone, Copy, Debug)]
pub struct JournalSettings {
    /// If not, no request is handled during a flush.
    pub pipelined: bool,
    /// A write-back starts at so many dirty keys, or so many bytes of journal.
    pub write_back_keys: usize,
    pub write_back_bytes: usize,
    pub segment_bytes: u64,
}

impl Default for JournalSettings {
    fn default() -> Self {
        Self {
            pipelined: true,
            write_back_keys: 16_384,
            write_back_bytes: 4 << 20,
            segment_bytes: SEGMENT_BYTES,
        }
    }
}

#[derive(Debug)]
pub struct WriteBack {
    /// In order.
    pub updates: Vec<Update>,
    /// The journal's new start.
    pub start: Position,
}

/// A write-back that has begun.
struct Checkpoint {
    batch: Batch,
    bytes: usize,
    /// Until its batch is durable.
    waiting: Option<WriteBack>,
}

pub struct Journal {
    settings: JournalSettings,
    counters: Arc<Counters>,
    buffer: Frame,
    flushing: Option<Batch>,
    pub durable: Batch,
    /// Where the next frame goes, and the end of the last durable one.
    tail: Position,
    pub durable_tail: Position,
    /// What a replay would read.
    backlog_bytes: usize,
    checkpoint: Option<Checkpoint>,
}

impl Journal {
    pub fn new(
        settings: JournalSettings,
        counters: Arc<Counters>,
        tail: Position,
        backlog_bytes: usize,
    ) -> Self {
        Self {
            settings,
            counters,
            buffer: Frame::default(),
            flushing: None,
            durable: Batch(0),
            tail,
            durable_tail: tail,
            backlog_bytes,
            checkpoint: None,
        }
    }

    /// Whether another request may be handled now.
    pub fn has_room(&mut self, tables: &mut Tables) -> bool {
        if self.buffer.len() + tables.changed_bytes >= BUFFER_BYTES_MAX {
            self.encode(tables);
        }
        (self.settings.pipelined || self.flushing.is_none())
            && self.buffer.len() < BUFFER_BYTES_MAX
            && !self.has_backlog(tables, BACKLOG_FACTOR)
    }

    /// Encodes what has changed, and returns the next frame if none is being flushed.
    pub fn next_flush(&mut self, tables: &mut Tables) -> Option<(Position, Bytes)> {
        self.encode(tables);
        if self.flushing.is_some() {
            return None;
        }
        let frame = std::mem::take(&mut self.buffer).seal()?;
        assert!(frame.len() as u64 <= SEGMENT_BYTES, "a frame of {} bytes fits no segment", frame.len());
        if self.tail.offset > 0 && self.tail.offset + frame.len() as u64 > self.settings.segment_bytes {
            self.tail = Position { segment: self.tail.segment + 1, offset: 0 };
        }
        let position = self.tail;
        self.tail.offset += frame.len() as u64;
        self.backlog_bytes += frame.len();
        self.flushing = Some(tables.filling);
        tables.filling.0 += 1;
        self.counters.journal_flushes.add(1);
        self.counters.journal_bytes.add(frame.len());
        Some((position, frame))
    }

    pub fn flushed(&mut self) {
        self.durable = self.flushing.take().expect("only a flush that began can end");
        self.durable_tail = self.tail;
    }

    /// Call it after [`Self::next_flush`]. An idle volume writes back whatever it has.
    pub fn next_write_back(&mut self, tables: &Tables, is_idle: bool) -> Option<WriteBack> {
        let is_due = self.has_backlog(tables, 1) || (is_idle && tables.dirty_keys() > 0);
        if is_due && self.checkpoint.is_none() && tables.latest < tables.filling {
            let waiting = Some(WriteBack { updates: tables.dirty_values(), start: self.tail });
            self.checkpoint = Some(Checkpoint { batch: tables.latest, bytes: self.backlog_bytes, waiting });
        }
        self.checkpoint.as_mut().filter(|checkpoint| checkpoint.batch <= self.durable)?.waiting.take()
    }

    pub fn written_back(&mut self, tables: &mut Tables) {
        let checkpoint = self.checkpoint.take().expect("only a write-back that began can end");
        self.backlog_bytes -= checkpoint.bytes;
        self.counters.write_backs.add(1);
        tables.clean(checkpoint.batch);
    }

    fn has_backlog(&self, tables: &Tables, factor: usize) -> bool {
        tables.dirty_keys() >= factor * self.settings.write_back_keys
            || self.backlog_bytes >= factor * self.settings.write_back_bytes
    }

    fn encode(&mut self, tables: &mut Tables) {
        if tables.changed_bytes > 0 {
            self.counters.journal_overlaps.add(self.flushing.is_some().into());
            tables.encode_into(&mut self.buffer);
        }
    }
}
