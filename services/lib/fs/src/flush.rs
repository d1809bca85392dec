//! Buffers writes, and takes them to the OSDs.
//!
//! Invariant: a file has one batch in flight at a time, so a later write never lands before an earlier one.
//! The MDS hears of a size only once the data below it is durable.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_model::limits::STRIPE_BYTES;
use cuttle_proto::fs::change::Kind;
use cuttle_proto::fs::{self as wire, DEFERRED_MAX, data_object};
use cuttle_proto::v1::{self, step};
use futures::future::join_all;
use rustix::io::Errno;

use crate::data::Data;
use crate::extents::Extents;
use crate::ledger::{Ledger, Place, Record, WriteRecord};
use crate::state::{Shared, State, now};

/// Bytes that one client buffers, and that it buffers for one file. Past either, writes wait.
const BUFFERED_BYTES_MAX: usize = 64 << 20;
const BATCH_BYTES_MAX: usize = 16 << 20;
/// A batch of this size starts without being asked.
const BATCH_BYTES_FULL: usize = 8 << 20;
/// What a write is taken to cost beyond its data.
const WRITE_COST_BYTES: usize = 512;
/// Files with a buffer. Each may add two deferred changes without waiting for room.
const BUFFERS_MAX: usize = DEFERRED_MAX / 8;

#[derive(Default)]
pub struct Buffer {
    /// In flight, and older than `waiting`.
    flying: Option<Batch>,
    waiting: Option<Batch>,
    /// Whether `waiting` is to follow `flying` at once.
    is_wanted: bool,
}

#[derive(Default)]
struct Batch {
    /// Rises through the client's life.
    number: u64,
    extents: Extents,
    /// Their ledger records and tags, oldest first.
    records: Vec<(Place, u64)>,
    bytes: usize,
    growth: u64,
    began: Duration,
}

/// Names the writes to a file so far.
#[derive(Clone, Copy)]
pub struct Mark {
    era: u64,
    batch: u64,
}

impl Buffer {
    fn batches(&self) -> impl Iterator<Item = &Batch> {
        self.flying.iter().chain(&self.waiting)
    }

    /// The parts inside a range, where a later one replaces an earlier.
    pub fn within(&self, range: std::ops::Range<u64>) -> Vec<(u64, Bytes)> {
        self.batches().flat_map(|batch| batch.extents.within(range.clone())).collect()
    }

    pub fn retire(self, ledger: &mut Ledger) {
        let records = self.flying.into_iter().chain(self.waiting).flat_map(|batch| batch.records);
        records.for_each(|(place, tag)| ledger.retire(place, tag, None));
    }
}

impl State {
    pub fn may_buffer(&self, inode: u64) -> bool {
        let has_room = match self.buffers.get(&inode) {
            Some(buffer) => buffer.waiting.as_ref().is_none_or(|batch| batch.bytes < BATCH_BYTES_MAX),
            None => self.buffers.len() < BUFFERS_MAX,
        };
        has_room && self.buffered_bytes < BUFFERED_BYTES_MAX && self.may_defer()
    }

    /// Records and buffers a write that the cached inode already shows.
    pub fn accept(&mut self, inode: u64, offset: u64, data: &Bytes, tag: u64, growth: u64) {
        let wire::Inode { size, allocated, modified, changed, .. } = self.node(inode).inode;
        let after = wire::Inode { number: inode, size, allocated, modified, changed, ..Default::default() };
        let place = self.ledger.put(tag, || Record::Write(WriteRecord { inode: after, offset }), data);
        if self.buffer(inode, offset, data, (place, tag), growth) >= BATCH_BYTES_FULL {
            self.start_flush(inode);
        }
    }

    /// Returns the size of the batch that it joined.
    pub fn buffer(
        &mut self,
        inode: u64,
        offset: u64,
        data: &Bytes,
        record: (Place, u64),
        growth: u64,
    ) -> usize {
        let batch = self.buffers.entry(inode).or_default().waiting.get_or_insert_with(|| {
            self.batches += 1;
            Batch { number: self.batches, began: now(), ..Batch::default() }
        });
        batch.extents.insert(offset, data);
        if record.0.is_some() {
            batch.records.push(record);
        }
        let bytes = data.len() + WRITE_COST_BYTES;
        (batch.bytes, batch.growth) = (batch.bytes + bytes, batch.growth + growth);
        (self.buffered_bytes, self.growth) = (self.buffered_bytes + bytes, self.growth + growth);
        batch.bytes
    }

    pub fn mark(&self, inode: u64) -> Mark {
        let last = self.buffers.get(&inode).and_then(|buffer| buffer.batches().last());
        Mark { era: self.era, batch: last.map_or(0, |batch| batch.number) }
    }

    pub fn flush_all(&mut self) {
        self.flush_older_than(Duration::ZERO);
    }

    /// Tells the MDS once it has been sent all that was written so far.
    pub fn hand_over(&mut self) {
        let (shared, stream) = (self.shared(), self.stream.as_ref().map(|stream| stream.downgrade()));
        self.spawn(async move {
            // A failure stays on record for the next sync.
            shared.drain_all().await.ok();
            shared.lock().send_deferred();
            // A later stream is asked anew.
            stream?.upgrade()?.send(wire::client_item::Kind::Flushed(true)).ok()
        });
    }

    pub fn flush_older_than(&mut self, age: Duration) {
        let now = now();
        let is_due = |buffer: &Buffer| buffer.waiting.as_ref().is_some_and(|batch| batch.began + age <= now);
        let due: Vec<_> =
            self.buffers.iter().filter(|(_, buffer)| is_due(buffer)).map(|(&inode, _)| inode).collect();
        due.into_iter().for_each(|inode| self.start_flush(inode));
    }

    pub fn start_flush(&mut self, inode: u64) {
        let Some(buffer) = self.buffers.get_mut(&inode).filter(|buffer| buffer.waiting.is_some()) else {
            return;
        };
        // A successor must not write before it has a generation of its own.
        buffer.is_wanted = buffer.flying.is_some() || self.objects.generation().is_none();
        if buffer.is_wanted {
            return;
        }
        buffer.flying = buffer.waiting.take();
        let extents = buffer.flying.iter().flat_map(|batch| batch.extents.joined()).collect();
        let wire::Inode { size, allocated, .. } = self.node(inode).inode;
        let (shared, era) = (self.shared(), self.era);
        self.spawn(async move {
            let written = shared.write_extents(era, inode, extents).await;
            shared.update(|state| {
                if state.era == era && state.ended.is_none() {
                    state.landed(inode, (size, allocated), written);
                }
            });
        });
    }

    fn landed(&mut self, inode: u64, (size, allocated): (u64, u64), written: Result<(), Errno>) {
        let Some(batch) = self.buffers.get_mut(&inode).and_then(|buffer| buffer.flying.take()) else {
            return;
        };
        if let Err(errno) = written {
            tracing::warn!(inode, "buffered writes are lost, so the next sync of the file fails: {errno}");
            self.lose(inode, errno);
        }
        let wire::Inode { modified, changed, .. } = self.node(inode).inode;
        let (size, allocated) = (Some(size), Some(allocated));
        let set = wire::SetAttributes { inode, size, allocated, modified, ..Default::default() };
        self.defer(changed, Kind::SetAttributes(set), vec![inode], 0);
        self.unconfirmed.back_mut().expect("it was just deferred").growth = batch.growth;
        self.forget_batch(batch);
        match &self.buffers[&inode] {
            Buffer { waiting: None, .. } => drop(self.buffers.remove(&inode)),
            Buffer { is_wanted: true, .. } => self.start_flush(inode),
            Buffer { .. } => {}
        }
        self.tidy(inode);
    }

    /// Drops the writes to a file that nobody can read any more.
    pub fn discard(&mut self, inode: u64) {
        let Some(buffer) = self.buffers.get_mut(&inode).filter(|buffer| buffer.flying.is_none()) else {
            return;
        };
        if let Some(batch) = buffer.waiting.take() {
            self.growth -= batch.growth;
            self.forget_batch(batch);
        }
        self.buffers.remove(&inode);
    }

    fn forget_batch(&mut self, batch: Batch) {
        self.buffered_bytes -= batch.bytes;
        batch.records.into_iter().for_each(|(place, tag)| self.ledger.retire(place, tag, None));
    }
}

impl Shared {
    /// Waits until the writes to a file so far have been sent, and their size is deferred.
    pub async fn drain_file(&self, inode: u64) -> Result<(), Errno> {
        let mark = self.lock().mark(inode);
        self.drain(inode, mark).await
    }

    /// As [`Self::drain_file`], for every file.
    pub async fn drain_all(&self) -> Result<(), Errno> {
        let marks: Vec<_> = self.update(|state| {
            state.flush_all();
            state.buffers.keys().map(|&inode| (inode, state.mark(inode))).collect()
        });
        for (inode, mark) in marks {
            self.drain(inode, mark).await?;
        }
        Ok(())
    }

    async fn drain(&self, inode: u64, mark: Mark) -> Result<(), Errno> {
        self.until(|state| {
            let oldest = state.buffers.get(&inode).and_then(|buffer| buffer.batches().next());
            if state.era != mark.era {
                return Some(Err(Errno::IO));
            } else if oldest.is_none_or(|batch| batch.number > mark.batch) {
                return Some(Ok(()));
            }
            state.start_flush(inode);
            None
        })
        .await?
    }

    /// Returns only once every request has ended, so that none lands after the lease has gone.
    async fn write_extents(
        self: &Arc<Self>,
        era: u64,
        inode: u64,
        extents: Vec<(u64, Bytes)>,
    ) -> Result<(), Errno> {
        let objects = extents.chunk_by(|one, next| one.0 / STRIPE_BYTES == next.0 / STRIPE_BYTES);
        let mut writes = Vec::new();
        for extents in objects.flat_map(|extents| extents.chunks(cuttle_history::STEPS_MAX / 2)) {
            let steps = extents
                .iter()
                .cloned()
                .map(|(offset, data)| v1::Extent { offset: offset % STRIPE_BYTES, data });
            writes.push(self.write_object(era, inode, extents[0].0, steps.map(step::Kind::Write).collect()));
        }
        join_all(writes).await.into_iter().collect()
    }

    /// Changes the object that holds a file's byte at `offset`.
    pub async fn write_object(
        &self,
        era: u64,
        inode: u64,
        offset: u64,
        steps: Vec<step::Kind>,
    ) -> Result<(), Errno> {
        let name = data_object(inode, offset / STRIPE_BYTES);
        self.lock().counters.object_writes += 1;
        let write = |objects: Data| {
            let (name, steps) = (name.clone(), steps.clone());
            async move { objects.write(name, steps).await }
        };
        self.with_objects(era, write).await
    }

    pub async fn read_object(
        &self,
        era: u64,
        inode: u64,
        offset: u64,
        read: v1::Read,
    ) -> Result<v1::Reply, Errno> {
        let read = |objects: Data| {
            let read = read.clone();
            async move { objects.read(data_object(inode, offset / STRIPE_BYTES), read).await }
        };
        self.with_objects(era, read).await
    }

    /// Runs a request again under each new generation of the same session, but never in a later session.
    pub async fn with_objects<T, F>(&self, era: u64, request: impl Fn(Data) -> F) -> Result<T, Errno>
    where
        F: Future<Output = Result<T, ObjectError>>,
    {
        let mut fenced = None;
        loop {
            let next = self.until(|state| match state.era == era {
                true => (state.objects.generation() != fenced).then(|| Ok(state.objects.clone())),
                false => Some(Err(Errno::IO)),
            });
            let objects = next.await??;
            fenced = objects.generation();
            match request(objects).await {
                Ok(reply) => return Ok(reply),
                Err(ObjectError::Fenced | ObjectError::Expired) => self.renew_generation(fenced),
                Err(ObjectError::Full) => return Err(Errno::NOSPC),
                Err(ObjectError::OverQuota) => return Err(Errno::DQUOT),
                Err(error) => {
                    tracing::error!("a file's I/O failed: {error}");
                    return Err(Errno::IO);
                }
            }
        }
    }

    /// The MDS either gives another generation, which also stops a write in doubt, or ends the session.
    fn renew_generation(&self, failed: Option<cuttle_model::Generation>) {
        let mut state = self.lock();
        if state.objects.generation() == failed
            && !std::mem::replace(&mut state.session.hello.new_generation, true)
        {
            self.reconnect.notify_one();
        }
    }
}
