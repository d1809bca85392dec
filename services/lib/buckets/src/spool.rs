//! Takes the bytes of an object or a part, and writes them out as a blob unless they are few.
//!
//! Invariant: no chunk is written unless a loose row covers it. The blob is committed only by removing that
//! row while it still says `Writing`, and a collector deletes nothing before it has changed that. So whatever
//! the clocks say, committed data is whole.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use cuttle_accounts::User;
use cuttle_client::ObjectError;
use cuttle_client::proto::{self as v1, step};
use tokio::runtime::Handle;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinHandle;

use crate::access::{Access, Target};
use crate::buckets::{Buckets, Open};
use crate::collect;
use crate::draft::{Draft, Step};
use crate::error::{BucketError, Result};
use crate::index::{Attempt, Fault, Guard, Index, Purpose};
use crate::quota::Claim;
use crate::rows::{Key, Table};
use crate::stored::{Blob, Data, Fate, Head, Id, Loose, StoredPart, from_now};
use crate::versions::History;

/// Writes in flight for one put.
const WRITES_MAX: usize = 6;
/// How many chunks ahead the loose row reaches. After a crash, so many are deleted in vain at most.
const CHUNKS_AHEAD: u64 = 256;

type Writes = VecDeque<JoinHandle<Result<(), ObjectError>>>;

pub struct Spool {
    buckets: Buckets,
    caller: Option<Arc<User>>,
    open: Open,
    key: Key,
    declared: Option<u64>,
    limit: u64,
    claim: Option<Claim>,
    /// The row of the version or part that it would replace, whose bytes the quota gives back.
    replaces: Option<Bytes>,
    /// Of all that it was given.
    size: u64,
    /// Of what has left the buffer.
    sent: u64,
    buffer: Vec<u8>,
    /// The length at which the buffer is full.
    piece: usize,
    memory: Option<OwnedSemaphorePermit>,
    writes: Writes,
    /// What the loose row covers, and when it was last written.
    lease: Option<(Blob, Instant)>,
    /// A write failed or was cancelled, so bytes may be missing.
    is_broken: bool,
    /// A commit was tried, so a missing loose row may mean that the blob is in use.
    may_be_live: bool,
}

pub enum Body {
    Inline(Bytes),
    Blob(Blob),
}

impl Spool {
    pub async fn new(
        buckets: &Buckets,
        target: Target<'_>,
        open: Open,
        declared: Option<u64>,
        limit: u64,
        replaces: Option<Bytes>,
    ) -> Result<Self> {
        let key = Key::new(target.key)?;
        let claim = buckets.claim(target.caller, open.record.bucket.owner).await?;
        let mut spool = Self {
            buckets: buckets.clone(),
            caller: target.caller.cloned(),
            open,
            key,
            declared,
            limit,
            claim,
            replaces,
            size: 0,
            sent: 0,
            buffer: Vec::new(),
            piece: 0,
            memory: None,
            writes: Writes::new(),
            lease: None,
            is_broken: false,
            may_be_live: false,
        };
        spool.make_room(declared.unwrap_or(0)).await?;
        Ok(spool)
    }

    pub async fn write(&mut self, mut data: &[u8]) -> Result<()> {
        if std::mem::replace(&mut self.is_broken, true) {
            return Err(BucketError::Interrupted);
        }
        self.size += data.len() as u64;
        if let Some(declared) = self.declared.filter(|&declared| self.size > declared) {
            return Err(BucketError::WrongLength { declared, found: self.size });
        }
        self.make_room(self.size).await?;
        while !data.is_empty() {
            if self.buffer.len() == self.piece {
                if !self.buffer.is_empty() {
                    Box::pin(self.send()).await?;
                }
                self.start_piece();
            }
            let (now, later) = data.split_at(data.len().min(self.piece - self.buffer.len()));
            self.buffer.extend_from_slice(now);
            data = later;
        }
        self.is_broken = false;
        Ok(())
    }

    /// Makes every byte durable, unless there are at most `inline_bytes`.
    pub async fn finish(&mut self, inline_bytes: usize) -> Result<Body> {
        if self.is_broken {
            return Err(BucketError::Interrupted);
        }
        if let Some(declared) = self.declared.filter(|&declared| self.size != declared) {
            return Err(BucketError::WrongLength { declared, found: self.size });
        }
        if self.sent == 0 && self.buffer.len() <= inline_bytes {
            return Ok(Body::Inline(std::mem::take(&mut self.buffer).into()));
        }
        Box::pin(self.send()).await?;
        self.wait_for_writes(0).await?;
        Ok(Body::Blob(Blob { size: self.size, ..Box::pin(self.cover(self.size)).await? }))
    }

    /// Runs the change that gives the finished bytes to an object or a part, by the bucket's current settings.
    pub async fn commit<T: Send + 'static>(
        mut self,
        mut rows: Vec<Bytes>,
        change: impl Fn(&mut Draft, &History) -> Step<T> + Send + Sync + 'static,
    ) -> Result<(Open, T)> {
        let loose = self.lease.map(|(blob, _)| self.key.loose(blob.id));
        rows.extend(loose.clone());
        self.may_be_live = true;
        let (this, rows, loose, change) = (&self, &rows, &loose, &Arc::new(change));
        let attempt = |open: Open| async move {
            this.check_same(&open, loose.is_some())?;
            let (history, loose, change) =
                (this.buckets.history(&open, &this.key), loose.clone(), change.clone());
            let change = move |draft: &mut Draft| {
                if let Some(loose) = &loose {
                    check_writing(draft, loose)?;
                    draft.remove(loose.clone())?;
                }
                change(draft, &history)
            };
            let value =
                open.index.change(open.guard, Purpose::Store, &this.key, rows.clone(), change).await?;
            Ok((open, value))
        };
        let name = &self.open.record.bucket.name;
        let committed = self.buckets.attempt(self.caller.as_ref(), name, Access::Write, attempt).await?;
        self.lease = None;
        if let Some(claim) = self.claim.take() {
            claim.spend();
        }
        Ok(committed)
    }

    /// The name may have passed to another bucket, which has neither the chunks nor the quota's claim.
    fn check_same(&self, open: &Open, has_chunks: bool) -> Attempt<()> {
        let (then, now) = (&self.open.record, &open.record);
        if has_chunks && then.place != now.place || then.bucket.owner != now.bucket.owner {
            return Err(BucketError::Interrupted.into());
        }
        Ok(())
    }

    async fn make_room(&mut self, bytes: u64) -> Result<()> {
        if bytes > self.limit {
            return Err(BucketError::TooLarge { limit: self.limit });
        }
        let Some(claim) = &mut self.claim else { return Ok(()) };
        let outcome = Box::pin(claim.grow(&self.buckets, bytes)).await;
        if matches!(outcome, Err(BucketError::OverQuota { .. }))
            && let Some(row) = self.replaces.take()
        {
            let look = |draft: &mut Draft| replaced_bytes(draft, &row);
            claim.credit =
                Box::pin(self.open.index.look(Guard::NONE, &self.key, vec![row.clone()], look)).await?;
            return Box::pin(claim.grow(&self.buckets, bytes)).await;
        }
        outcome
    }

    fn start_piece(&mut self) {
        let chunk = self.buckets.0.options.chunk_bytes as u64;
        let left = self.declared.map_or(u64::MAX, |declared| declared - self.sent);
        let piece;
        (piece, self.memory) = self.buckets.buffer(left.min(chunk - self.sent % chunk));
        self.piece = piece as usize;
        self.buffer = Vec::with_capacity(self.piece);
    }

    async fn send(&mut self) -> Result<()> {
        let (data, start) = (Bytes::from(std::mem::take(&mut self.buffer)), self.sent);
        self.sent += data.len() as u64;
        let blob = self.cover(self.sent).await?;
        let (chunks, memory) = (self.open.index.chunks().clone(), self.memory.take());
        let allowed = if memory.is_some() { WRITES_MAX } else { 1 };
        self.writes.push_back(tokio::spawn(async move {
            let kind = Some(step::Kind::Write(v1::Extent { offset: start % blob.chunk_bytes, data }));
            let name = blob.chunk_name(start / blob.chunk_bytes);
            let written = chunks.write(name, Vec::new(), vec![v1::Step { kind }]).await;
            drop(memory);
            written.map(drop)
        }));
        self.wait_for_writes(allowed).await
    }

    async fn wait_for_writes(&mut self, left: usize) -> Result<()> {
        while self.writes.len() > left {
            // It stays in the queue until it has ended, for `drop` to wait for.
            let outcome = (&mut self.writes[0]).await;
            self.writes.pop_front();
            outcome.map_err(|_| BucketError::Interrupted)??;
        }
        Ok(())
    }

    /// Makes sure that the loose row covers so many bytes, and is not about to fall due.
    async fn cover(&mut self, bytes: u64) -> Result<Blob> {
        let (grace, chunk_bytes) =
            (self.buckets.0.options.write_grace, self.buckets.0.options.chunk_bytes as u64);
        let id = match self.lease {
            Some((blob, at)) if bytes <= blob.size && at.elapsed() < grace / 2 => return Ok(blob),
            Some((blob, _)) => blob.id,
            None => Id::new(),
        };
        let size = self.declared.unwrap_or(u64::MAX).min(bytes + CHUNKS_AHEAD * chunk_bytes);
        let (blob, at, row) = (Blob { id, chunk_bytes, size }, Instant::now(), self.key.loose(id));
        let (is_renewal, rows) = (self.lease.is_some(), vec![row.clone()]);
        let change = move |draft: &mut Draft| {
            if is_renewal {
                check_writing(draft, &row)?;
            }
            draft.set(row.clone(), &Loose::new(Fate::Writing, from_now(grace), Data::Blob(blob)))
        };
        let (this, rows, change) = (&*self, &rows, &change);
        let attempt = |open: Open| async move {
            this.check_same(&open, is_renewal)?;
            open.index.change(open.guard, Purpose::Store, &this.key, rows.clone(), change.clone()).await?;
            Ok(open)
        };
        let name = &self.open.record.bucket.name;
        self.open = self.buckets.attempt(self.caller.as_ref(), name, Access::Write, attempt).await?;
        self.lease = Some((blob, at));
        Ok(blob)
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        if let Some((blob, _)) = self.lease
            && let Ok(runtime) = Handle::try_current()
        {
            let (blob, writes) =
                (Blob { size: blob.size.min(self.sent), ..blob }, std::mem::take(&mut self.writes));
            runtime.spawn(abandon(self.open.index.clone(), self.key.clone(), blob, writes, self.may_be_live));
        }
    }
}

fn check_writing(draft: &mut Draft, row: &Bytes) -> Step<()> {
    match draft.get::<Loose>(row)? {
        Some(loose) if loose.is(Fate::Writing) => Ok(()),
        _ => Err(BucketError::Interrupted.into()),
    }
}

fn replaced_bytes(draft: &mut Draft, row: &Bytes) -> Step<u64> {
    if Table::Parts.has(row) {
        return Ok(draft.get::<StoredPart>(row)?.map_or(0, |part| part.blob.size));
    }
    Ok(draft.get::<Head>(row)?.filter(|head| head.entry.is_null).map_or(0, |head| head.entry.size))
}

/// Deletes the chunks of a put that failed, without waiting for them to fall due.
async fn abandon(index: Index, key: Key, blob: Blob, writes: Writes, may_be_live: bool) {
    futures::future::join_all(writes).await;
    let (row, doomed) = (key.loose(blob.id), Loose::new(Fate::Doomed, 0, Data::Blob(blob)));
    let (rows, value) = (vec![row.clone()], doomed.clone());
    // A collector may have come and gone before the last writes landed, so the row is made again.
    let doom = move |draft: &mut Draft| {
        if may_be_live {
            check_writing(draft, &row)?;
        }
        draft.set(row.clone(), &value)
    };
    let outcome = match index.change(Guard::NONE, Purpose::Free, &key, rows, doom).await {
        Ok(()) => collect::erase(&index, &key, doomed).await,
        // The bucket is gone, and its rows with it.
        Err(Fault::Stale) if !may_be_live => collect::delete_chunks(&index, blob).await,
        Err(fault) => Err(fault),
    };
    if let Err(fault) = outcome {
        tracing::debug!(?fault, "the data of a failed put is left to the collector");
    }
}
