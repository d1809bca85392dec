//! A monitor's folder: `log` holds its id, its vote and its entries, and `snapshot` the state before them.
//!
//! Invariant: a frame of the log is written only once all before it are durable. So damage with a valid
//! frame after it is corruption, which stops the monitor, and only damage at the very end is a torn
//! write. An empty frame follows each sync, so that the last real frame has one after it too; the next
//! real frame overwrites it.

use std::collections::BTreeMap;
use std::fs::{File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use bytes::Bytes;
use cuttle_model::{ClusterId, MonId};
use cuttle_proto::{decode_uuid, encode_uuid, v1};
use prost::Message;

use super::frame::{self, BLOCK_BYTES, Magic};
use super::machine::Snapshot;
use super::{Entry, LogId, Vote, lock, wire};
use crate::{Error, FormatError};

const LOG: &str = "log";
const SNAPSHOT: &str = "snapshot";
const LOG_MAGIC: Magic = *b"CMLG";
/// Ids fit the integers that every reader of JSON has.
const ID_MAX: u64 = (1 << 48) - 1;
/// A predecessor that was just stopped may hold the lock for a moment longer.
const LOCK_TRIES: u32 = 50;
const LOCK_PAUSE: Duration = Duration::from_millis(20);

/// Locked for as long as it lives.
pub struct Folder {
    path: PathBuf,
    handle: File,
    /// The last entry in the snapshot on disk.
    snapshot: Mutex<Option<LogId>>,
}

pub struct Stored {
    pub log: Contents,
    pub snapshot: Option<Snapshot>,
}

/// What the log file says.
#[derive(Clone, Debug, PartialEq)]
pub struct Contents {
    pub cluster: ClusterId,
    pub monitor: MonId,
    pub vote: Option<Vote>,
    /// The last entry that has been dropped for a snapshot.
    pub purged: Option<LogId>,
    pub entries: BTreeMap<u64, Entry>,
}

/// The payload of a frame. Only the first has the cluster, the monitor and `purged`.
#[derive(Clone, PartialEq, Message)]
pub struct Batch {
    #[prost(bytes = "bytes", tag = "1")]
    pub cluster: Bytes,
    #[prost(uint64, tag = "2")]
    pub monitor: u64,
    #[prost(message, optional, tag = "3")]
    pub purged: Option<v1::RaftLogId>,
    #[prost(message, optional, tag = "4")]
    pub vote: Option<v1::RaftVote>,
    #[prost(message, repeated, tag = "5")]
    pub entries: Vec<v1::RaftEntry>,
}

pub struct LogFile {
    file: File,
    end: u64,
}

impl Folder {
    pub fn lock(path: &Path) -> Result<Self, Error> {
        let failed = |cause| Error::Disk { path: path.to_owned(), cause };
        if !path.exists() {
            std::fs::create_dir_all(path).map_err(failed)?;
            File::open(path.join("..")).and_then(|parent| parent.sync_all()).map_err(failed)?;
        }
        let handle = File::open(path).map_err(failed)?;
        for _ in 0..LOCK_TRIES {
            match handle.try_lock() {
                Ok(()) => return Ok(Self { path: path.to_owned(), handle, snapshot: Mutex::new(None) }),
                Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_PAUSE),
                Err(TryLockError::Error(cause)) => return Err(failed(cause)),
            }
        }
        Err(Error::InUse(path.to_owned()))
    }

    /// `None` for a folder that no monitor has used.
    pub fn load(&self) -> Result<Option<Stored>, Error> {
        let damaged = |name| Error::Format { path: self.path.join(name), cause: FormatError::Damaged };
        let snapshot = self.parse(SNAPSHOT, Snapshot::decode)?;
        let Some(log) = self.parse(LOG, Contents::decode)? else {
            return if snapshot.is_some() { Err(damaged(LOG)) } else { Ok(None) };
        };
        let covered = snapshot.as_ref().and_then(|snapshot| snapshot.meta.last_log_id);
        if covered < log.purged
            || snapshot.as_ref().is_some_and(|snapshot| snapshot.state.map().cluster != log.cluster)
        {
            return Err(damaged(SNAPSHOT));
        }
        // A crash may have come between a snapshot's rename and the sync of the folder.
        self.handle.sync_all().map_err(|cause| self.failed(cause))?;
        *lock(&self.snapshot) = covered;
        Ok(Some(Stored { log, snapshot }))
    }

    pub fn load_or_create(&self, cluster: ClusterId) -> Result<Stored, Error> {
        let stored = self.load()?.unwrap_or_else(|| Stored { log: Contents::new(cluster), snapshot: None });
        if stored.log.cluster != cluster {
            return Err(Error::OtherCluster {
                path: self.path.clone(),
                found: stored.log.cluster,
                expected: cluster,
            });
        }
        Ok(stored)
    }

    /// Replaces the log in one step.
    pub fn write_log(&self, contents: &Batch) -> io::Result<LogFile> {
        let first = frame::encode(LOG_MAGIC, 0, &contents.encode_to_vec());
        Ok(LogFile { file: self.replace(LOG, &first)?, end: first.len() as u64 })
    }

    /// Replaces the snapshot in one step, unless a later one got there first.
    pub fn write_snapshot(&self, last: Option<LogId>, file: &[u8]) -> io::Result<()> {
        let mut on_disk = lock(&self.snapshot);
        if last >= *on_disk {
            self.replace(SNAPSHOT, file)?;
            *on_disk = last;
        }
        Ok(())
    }

    pub fn read_snapshot(&self) -> io::Result<Option<Vec<u8>>> {
        self.read(SNAPSHOT)
    }

    pub fn failed(&self, cause: io::Error) -> Error {
        Error::Disk { path: self.path.clone(), cause }
    }

    fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        match std::fs::read(self.path.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some),
        }
    }

    fn parse<T>(&self, name: &str, decode: fn(&[u8]) -> Result<T, FormatError>) -> Result<Option<T>, Error> {
        let file = self.read(name).map_err(|cause| self.failed(cause))?;
        file.map(|file| decode(&file))
            .transpose()
            .map_err(|cause| Error::Format { path: self.path.join(name), cause })
    }

    fn replace(&self, name: &str, contents: &[u8]) -> io::Result<File> {
        let temporary = self.path.join(format!("{name}.new"));
        let mut file = File::create(&temporary)?;
        file.write_all(contents)?;
        file.sync_all()?;
        std::fs::rename(temporary, self.path.join(name))?;
        self.handle.sync_all()?;
        Ok(file)
    }
}

impl LogFile {
    /// Returns once the batch, which must not be empty, is durable.
    pub fn append(&mut self, batch: &Batch) -> io::Result<()> {
        let frame = frame::encode(LOG_MAGIC, self.end, &batch.encode_to_vec());
        self.file.write_all_at(&frame, self.end)?;
        self.file.sync_data()?;
        self.end += frame.len() as u64;
        self.file.write_all_at(&frame::encode(LOG_MAGIC, self.end, &[]), self.end)
    }
}

impl Contents {
    /// The log of a new monitor.
    pub fn new(cluster: ClusterId) -> Self {
        let monitor = MonId(rand::random_range(1..=ID_MAX));
        Self { cluster, monitor, vote: None, purged: None, entries: BTreeMap::new() }
    }

    pub fn to_batch(&self) -> Batch {
        Batch {
            cluster: encode_uuid(self.cluster.0),
            monitor: self.monitor.0,
            purged: self.purged.map(wire::encode_log_id),
            vote: self.vote.map(wire::encode_vote),
            entries: self.entries.values().map(wire::encode_entry).collect(),
        }
    }

    pub fn decode(file: &[u8]) -> Result<Self, FormatError> {
        let (first, mut offset) = frame::decode(LOG_MAGIC, file, 0)?;
        let first = Batch::decode(first).map_err(|_| FormatError::Damaged)?;
        let mut contents = Self {
            cluster: ClusterId(decode_uuid(&first.cluster).map_err(|_| FormatError::Damaged)?),
            monitor: MonId(first.monitor),
            vote: None,
            purged: first.purged.map(wire::decode_log_id),
            entries: BTreeMap::new(),
        };
        contents.replay(first)?;
        loop {
            match frame::decode(LOG_MAGIC, file, offset) {
                Ok(([], _)) | Err(FormatError::Damaged) => break,
                Ok((payload, next)) => {
                    contents.replay(Batch::decode(payload).map_err(|_| FormatError::Damaged)?)?;
                    offset = next;
                }
                Err(newer) => return Err(newer),
            }
        }
        let mut later = (offset..file.len()).step_by(BLOCK_BYTES).skip(1);
        if later.any(|offset| frame::decode(LOG_MAGIC, file, offset).is_ok()) {
            Err(FormatError::Damaged)
        } else {
            Ok(contents)
        }
    }

    fn replay(&mut self, batch: Batch) -> Result<(), FormatError> {
        self.vote = batch.vote.map(wire::decode_vote).or(self.vote);
        for entry in batch.entries {
            let entry = wire::decode_entry(entry).ok_or(FormatError::Damaged)?;
            self.entries.insert(entry.log_id.index, entry);
        }
        Ok(())
    }
}
