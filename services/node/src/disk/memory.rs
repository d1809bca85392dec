//! A disk in memory, whose writes a test can stall or fail.

use std::ops::Range;
use std::sync::Mutex;

use bytes::Bytes;
use tokio::sync::{RwLock, watch};

use super::{Disk, DiskError};

pub struct MemoryDisk {
    pub content: Mutex<Vec<u8>>,
    pub read_only: bool,
    pub failure: Option<DiskError>,
    /// Writes wait while a test holds this exclusively.
    pub gate: RwLock<()>,
    pub writes_started: watch::Sender<usize>,
}

impl MemoryDisk {
    pub fn new(size: usize) -> Self {
        Self {
            content: Mutex::new(vec![0; size]),
            read_only: false,
            failure: None,
            gate: RwLock::default(),
            writes_started: watch::Sender::new(0),
        }
    }

    fn with<T>(&self, offset: u64, length: usize, work: impl FnOnce(&mut [u8]) -> T) -> Result<T, DiskError> {
        self.failure
            .map_or_else(|| Ok(work(&mut self.content.lock().unwrap()[offset as usize..][..length])), Err)
    }
}

impl Disk for MemoryDisk {
    fn size(&self) -> u64 {
        self.content.lock().unwrap().len() as u64
    }

    fn is_read_only(&self) -> bool {
        self.read_only
    }

    async fn read(&self, offset: u64, length: usize) -> Result<Bytes, DiskError> {
        self.with(offset, length, |range| Bytes::copy_from_slice(range))
    }

    async fn write(&self, offset: u64, data: Bytes) -> Result<(), DiskError> {
        self.writes_started.send_modify(|count| *count += 1);
        let _open = self.gate.read().await;
        self.with(offset, data.len(), |range| range.copy_from_slice(&data))
    }

    async fn zero(&self, offset: u64, length: u64) -> Result<(), DiskError> {
        self.with(offset, length as usize, |range| range.fill(0))
    }

    async fn allocated(&self, span: Range<u64>) -> Result<Vec<Range<u64>>, DiskError> {
        self.with(span.start, (span.end - span.start) as usize, |range| {
            let mut end = span.start;
            let runs = range.chunk_by(|a, b| (*a == 0) == (*b == 0)).map(|run| {
                end += run.len() as u64;
                (run[0] != 0).then_some(end - run.len() as u64..end)
            });
            runs.flatten().collect()
        })
    }
}
