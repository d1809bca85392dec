//! Raft's log: in memory for reading, and written in order by a thread of its own, so that a slow disk
//! delays no heartbeat. After a failed write or sync, nothing more is written or acknowledged.

use std::io;
use std::ops::RangeBounds;
use std::sync::{Arc, Mutex, mpsc};

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{EntryPayload, LogState, RaftLogReader};
use tokio::sync::oneshot;

use super::disk::{Batch, Contents, Folder, LogFile};
use super::{Entry, LogId, Types, Vote, lock, wire};
use crate::Error;

/// A message to a follower ends with the entry that takes it past this.
const MESSAGE_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Log {
    contents: Arc<Mutex<Contents>>,
    /// Bounded by the log itself, whose entries the jobs share.
    jobs: mpsc::Sender<Job>,
}

struct Job {
    batch: Batch,
    /// Whether the batch is the whole log, rather than its next part.
    replaces: bool,
    done: Box<dyn FnOnce(io::Result<()>) + Send>,
}

impl Log {
    /// Writes the log afresh, which drops a torn tail and makes what was read durable.
    pub fn start(folder: Arc<Folder>, contents: Contents) -> Result<Self, Error> {
        let file = folder.write_log(&contents.to_batch()).map_err(|cause| folder.failed(cause))?;
        let (jobs, queue) = mpsc::channel();
        let writer = std::thread::Builder::new().name("raft-log".into());
        writer.spawn(move || write(&folder, file, &queue)).map_err(Error::Runtime)?;
        Ok(Self { contents: Arc::new(Mutex::new(contents)), jobs })
    }

    pub fn bytes(&self) -> usize {
        lock(&self.contents).entries.values().map(bytes).sum()
    }

    /// Whether it has ever held an entry.
    pub fn has_started(&self) -> bool {
        let contents = lock(&self.contents);
        contents.purged.is_some() || !contents.entries.is_empty()
    }

    fn submit(
        &self,
        batch: Batch,
        replaces: bool,
        done: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<()> {
        self.jobs.send(Job { batch, replaces, done: Box::new(done) }).map_err(|_| broken())
    }

    async fn persist(&self, batch: Batch, replaces: bool) -> io::Result<()> {
        let (done, result) = oneshot::channel();
        self.submit(batch, replaces, |result| _ = done.send(result))?;
        result.await.map_err(|_| broken())?
    }

    async fn rewrite(&self, edit: impl FnOnce(&mut Contents)) -> io::Result<()> {
        let batch = {
            let mut contents = lock(&self.contents);
            edit(&mut contents);
            contents.to_batch()
        };
        self.persist(batch, true).await
    }
}

fn write(folder: &Folder, mut file: LogFile, queue: &mpsc::Receiver<Job>) {
    let mut next = None;
    while let Some(Job { mut batch, replaces, done }) = next.take().or_else(|| queue.recv().ok()) {
        // What has queued up meanwhile shares the sync.
        let mut waiting = vec![done];
        for job in queue.try_iter() {
            if job.replaces {
                next = Some(job);
                break;
            }
            batch.vote = job.batch.vote.or(batch.vote);
            batch.entries.extend(job.batch.entries);
            waiting.push(job.done);
        }
        let result = match replaces {
            true => folder.write_log(&batch).map(|new| file = new),
            false if batch == Batch::default() => Ok(()),
            false => file.append(&batch),
        };
        for done in waiting {
            done(result.as_ref().copied().map_err(|error| io::Error::new(error.kind(), error.to_string())));
        }
        if result.is_err() {
            return;
        }
    }
}

fn broken() -> io::Error {
    io::Error::other("an earlier write to the log failed")
}

fn bytes(entry: &Entry) -> usize {
    match &entry.payload {
        EntryPayload::Normal(command) => command.0.len(),
        EntryPayload::Blank | EntryPayload::Membership(_) => 0,
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Send>(&mut self, range: R) -> io::Result<Vec<Entry>> {
        let contents = lock(&self.contents);
        let from_start = contents.entries.range((range.start_bound().cloned(), std::ops::Bound::Unbounded));
        Ok(from_start
            .take_while(|(index, _)| range.contains(index))
            .map(|(_, entry)| entry.clone())
            .collect())
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let mut entries = self.try_get_log_entries(start..end).await?;
        let mut total = 0;
        entries.retain(|entry| {
            total += bytes(entry);
            total - bytes(entry) <= MESSAGE_BYTES
        });
        Ok(entries)
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(lock(&self.contents).vote)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let contents = lock(&self.contents);
        let last = contents.entries.values().next_back().map(|entry| entry.log_id);
        Ok(LogState { last_purged_log_id: contents.purged, last_log_id: last.or(contents.purged) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        lock(&self.contents).vote = Some(*vote);
        self.persist(Batch { vote: Some(wire::encode_vote(*vote)), ..Batch::default() }, false).await
    }

    async fn append<I: IntoIterator<Item = Entry> + Send>(
        &mut self,
        entries: I,
        flushed: IOFlushed<Types>,
    ) -> io::Result<()> {
        let (mut contents, mut batch) = (lock(&self.contents), Batch::default());
        for entry in entries {
            batch.entries.push(wire::encode_entry(&entry));
            contents.entries.insert(entry.log_id.index, entry);
        }
        self.submit(batch, false, |result| flushed.io_completed(result))
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.rewrite(|contents| {
            contents.entries.retain(|&index, _| last.is_some_and(|last| index <= last.index))
        })
        .await
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.rewrite(|contents| {
            contents.purged = Some(last);
            contents.entries.retain(|&index, _| index > last.index);
        })
        .await
    }
}
