//! Commits changes in batches: one read and one write for all that wait for a shard.
//!
//! Invariant: a batch is written only if the header and every row that its drafts read are unchanged. A draft's
//! outcome, a refusal too, is given only once that write has succeeded, or if the batch changes nothing.

use std::any::Any;
use std::collections::hash_map::Entry;
use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_model::limits::{REQUEST_METADATA_BYTES_MAX, REQUEST_STEPS_MAX};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::shard::{Seen, same_row, set_row};
use super::{Attempt, Fault, Guard, Index, ShardId, TRIES_MAX};
use crate::draft::{Draft, Rows, Step, Stop};
use crate::error::{BucketError, Result};
use crate::rows::Key;
use crate::stored::Tally;

const QUEUE_JOBS_MAX: usize = 4096;
const BATCH_JOBS_MAX: usize = 128;
/// These leave room for the header and a counter.
const BATCH_BYTES_MAX: usize = REQUEST_METADATA_BYTES_MAX - (8 << 10);
const BATCH_STEPS_MAX: usize = REQUEST_STEPS_MAX - 3;
/// How long a change waits for another gateway's split before it takes that gateway for dead, and helps.
const SPLIT_PATIENCE: Duration = Duration::from_secs(1);
const SPLIT_POLL: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Purpose {
    Store,
    /// Works in a full cluster or pool too.
    Free,
}

type Value = Box<dyn Any + Send>;
type Change = Arc<dyn Fn(&mut Draft) -> Step<Value> + Send + Sync>;

pub struct Job {
    key: Key,
    guard: Guard,
    purpose: Purpose,
    rows: Vec<Bytes>,
    change: Change,
    tries: u32,
    caller: oneshot::Sender<Verdict>,
}

enum Verdict {
    Ended(Attempt<Value>),
    /// The key lies past the end of the shard.
    Moved(Arc<Seen>),
    /// The key is being copied to another shard.
    Frozen,
}

/// The drafts of several jobs, each made on top of those before it.
struct Batch {
    stored: Rows,
    current: Rows,
    read: HashSet<Bytes>,
    changed: HashSet<Bytes>,
    tally: Tally,
    bytes: usize,
    steps: usize,
}

impl Index {
    /// Changes one key's rows atomically. `change` may run many times, and most likely needs `rows`.
    pub async fn change<T: Send + 'static>(
        &self,
        guard: Guard,
        purpose: Purpose,
        key: &Key,
        rows: Vec<Bytes>,
        change: impl Fn(&mut Draft) -> Step<T> + Send + Sync + 'static,
    ) -> Attempt<T> {
        let change: Change = Arc::new(move |draft| Ok(Box::new(change(draft)?)));
        let mut frozen_since = None;
        loop {
            let (shard, (caller, verdict)) = (self.route(key.start()), oneshot::channel());
            let (rows, change) = (rows.clone(), change.clone());
            self.enqueue(shard, Job { key: key.clone(), guard, purpose, rows, change, tries: 0, caller })?;
            // Only a runtime that is shutting down drops a job.
            match verdict.await.map_err(|_| BucketError::Interrupted)? {
                Verdict::Ended(value) => return Ok(*value?.downcast().expect("the change returns a T")),
                Verdict::Moved(seen) => self.redirect(&seen, key.start()).await?,
                Verdict::Frozen
                    if frozen_since.get_or_insert_with(Instant::now).elapsed() < SPLIT_PATIENCE =>
                {
                    if self.0.moving.try_lock().is_ok() {
                        sleep(SPLIT_POLL).await;
                    } else {
                        drop(self.0.moving.lock().await);
                    }
                }
                Verdict::Frozen => self.settle(shard).await?,
            }
        }
    }

    fn enqueue(&self, shard: ShardId, job: Job) -> Result<()> {
        match self.0.queues.lock().entry(shard) {
            Entry::Occupied(queue) if queue.get().len() >= QUEUE_JOBS_MAX => {
                return Err(BucketError::Interrupted);
            }
            Entry::Occupied(mut queue) => queue.get_mut().push_back(job),
            Entry::Vacant(place) => {
                place.insert(VecDeque::from([job]));
                tokio::spawn(self.clone().work(shard));
            }
        }
        Ok(())
    }

    async fn work(self, shard: ShardId) {
        let (mut again, mut limit) = (Vec::new(), BATCH_JOBS_MAX);
        while let Some(jobs) = self.take(shard, again, limit) {
            let rows: HashSet<Bytes> = jobs.iter().flat_map(|job| &job.rows).cloned().collect();
            (again, limit) = match self.read_rows(shard, rows.into_iter().collect()).await {
                Ok((seen, rows)) => {
                    (self.commit(Arc::new(seen), rows, jobs).await, BATCH_JOBS_MAX.min(limit + 1))
                }
                // Their rows do not fit one reply.
                Err(Fault::Failed(BucketError::Store(ObjectError::Invalid { .. }))) if jobs.len() > 1 => {
                    let half = jobs.len() / 2;
                    (jobs, half)
                }
                Err(fault) => {
                    jobs.into_iter().for_each(|job| job.end(Err(copy(&fault))));
                    (Vec::new(), limit)
                }
            };
        }
    }

    /// The next jobs of one purpose, with those that go again first. With none, the queue is closed.
    fn take(&self, shard: ShardId, again: Vec<Job>, limit: usize) -> Option<Vec<Job>> {
        let mut queues = self.0.queues.lock();
        let waiting = queues.remove(&shard).expect("only its task closes a queue");
        let mut all = again.into_iter().chain(waiting).filter(|job| !job.caller.is_closed()).peekable();
        let (purpose, mut jobs, mut left) = (all.peek()?.purpose, Vec::new(), VecDeque::new());
        for job in all {
            if job.purpose == purpose && jobs.len() < limit { jobs.push(job) } else { left.push_back(job) }
        }
        queues.insert(shard, left);
        Some(jobs)
    }

    /// Returns the jobs that must go again.
    async fn commit(&self, seen: Arc<Seen>, rows: Rows, jobs: Vec<Job>) -> Vec<Job> {
        let (mut batch, mut drafted, mut again) = (Batch::new(rows), Vec::new(), Vec::new());
        for mut job in jobs {
            if let Some(verdict) = job.obstacle(&seen) {
                job.caller.send(verdict).ok();
            } else if let Some(outcome) = batch.add(&mut job) {
                drafted.push((job, outcome));
            } else {
                again.push(job);
            }
        }
        let Some((last, _)) = drafted.last() else { return again };
        let (key, purpose, growth) = (last.key.clone(), last.purpose, batch.tally.load);
        match self.write(&seen, batch, purpose).await {
            Ok(()) => {
                drafted.into_iter().for_each(|(job, outcome)| job.end(outcome.map_err(Fault::Failed)));
                if growth > 0 {
                    self.split_if_due(seen.shard, seen.tally.load.saturating_add(growth), key);
                }
            }
            Err(Fault::Failed(BucketError::Store(ObjectError::ConditionFailed))) => {
                self.0.counter.store(rand::random(), Relaxed);
                let tries = drafted.iter().map(|(job, _)| job.tries).min().unwrap_or(0);
                again.splice(..0, drafted.into_iter().map(|(job, _)| Job { tries: job.tries + 1, ..job }));
                if tries > 1 {
                    sleep(Duration::from_millis(rand::random_range(0..tries.min(16)).into())).await;
                }
            }
            Err(fault) => drafted.into_iter().for_each(|(job, _)| job.end(Err(copy(&fault)))),
        }
        again
    }

    async fn write(&self, seen: &Seen, mut batch: Batch, purpose: Purpose) -> Attempt<()> {
        if batch.changed.is_empty() {
            return Ok(());
        }
        let read = batch.read.iter().filter_map(|row| batch.stored.remove_entry(row));
        let mut conditions: Vec<_> = read.map(|(row, value)| same_row(row, value)).collect();
        conditions.push(seen.same_header());
        let changed = batch.changed.iter().filter_map(|row| batch.current.remove_entry(row));
        let mut steps: Vec<_> = changed.map(|(row, value)| set_row(row, value)).collect();
        if batch.tally != Tally::default() {
            let (condition, step) = seen.count(self.0.counter.load(Relaxed), batch.tally)?;
            conditions.push(condition);
            steps.push(step);
        }
        match purpose {
            Purpose::Store => self.0.shards.write(seen.shard.name(), conditions, steps).await?,
            Purpose::Free => self.0.shards.write_essential(seen.shard.name(), conditions, steps).await?,
        };
        Ok(())
    }
}

impl Job {
    fn obstacle(&self, seen: &Arc<Seen>) -> Option<Verdict> {
        let (header, key) = (&seen.header, self.key.start());
        let fault = if let Err(fault) = self.guard.check(header) {
            fault
        } else if !header.reaches(key) {
            return Some(Verdict::Moved(seen.clone()));
        } else if header.split.as_ref().is_some_and(|split| *key >= split.at) {
            return Some(Verdict::Frozen);
        } else if header.is_closed && self.guard.revision != Guard::NONE.revision {
            Fault::Closed { shard: seen.shard, revision: header.revision }
        } else if self.tries >= TRIES_MAX {
            BucketError::Interrupted.into()
        } else {
            return None;
        };
        Some(Verdict::Ended(Err(fault)))
    }

    fn end(self, outcome: Attempt<Value>) {
        self.caller.send(Verdict::Ended(outcome)).ok();
    }
}

impl Batch {
    fn new(stored: Rows) -> Self {
        let (read, changed, tally) = Default::default();
        Self { current: stored.clone(), stored, read, changed, tally, bytes: 0, steps: 0 }
    }

    /// Returns nothing if the job needs other rows, or does not fit.
    fn add(&mut self, job: &mut Job) -> Option<Result<Value>> {
        let mut draft = Draft::new(&self.current);
        let outcome = (job.change)(&mut draft);
        let Draft { read, mut changes, mut tally, .. } = draft;
        let outcome = match outcome {
            Ok(value) => Ok(value),
            Err(Stop::Refused(error)) => {
                (changes, tally) = Default::default();
                Err(error)
            }
            Err(Stop::Unread) => {
                (job.rows, job.tries) = (read, job.tries + 1);
                return None;
            }
        };
        let length = |row: &Bytes, value: &Option<Bytes>| row.len() + value.as_ref().map_or(0, Bytes::len);
        let compared = read.iter().filter_map(|row| Some(length(row, self.stored.get(row)?)));
        let bytes =
            self.bytes + compared.chain(changes.iter().map(|(row, to)| length(row, to))).sum::<usize>();
        let steps = self.steps + read.len() + changes.len();
        if self.steps > 0 && (bytes > BATCH_BYTES_MAX || steps > BATCH_STEPS_MAX) {
            return None;
        }
        (self.bytes, self.steps, self.tally) = (bytes, steps, self.tally + tally);
        self.read.extend(read);
        self.changed.extend(changes.iter().map(|(row, _)| row.clone()));
        self.current.extend(changes);
        Some(outcome)
    }
}

/// Of a request's failure, for each job that was in it.
fn copy(fault: &Fault) -> Fault {
    match fault {
        Fault::Failed(BucketError::Store(error)) => Fault::Failed(error.clone().into()),
        Fault::Failed(BucketError::Unreadable { what }) => BucketError::Unreadable { what }.into(),
        Fault::Failed(_) => BucketError::Interrupted.into(),
        Fault::Stale | Fault::Closed { .. } => Fault::Stale,
    }
}
