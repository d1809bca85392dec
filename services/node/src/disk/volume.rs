//! A volume of the cluster as a [`Disk`].

use std::ops::Range;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cuttle_block::{IoError, Volume};

use super::{Disk, DiskError};

/// Once a volume is fenced or full every request fails, and one line says as much as thousands.
const LOG_INTERVAL: Duration = Duration::from_secs(5);

pub struct VolumeDisk {
    volume: Volume,
    last_logged: Mutex<Option<Instant>>,
}

impl VolumeDisk {
    pub fn new(volume: Volume) -> Self {
        Self { volume, last_logged: Mutex::default() }
    }

    fn report(&self, error: IoError) -> DiskError {
        if let Ok(mut last) = self.last_logged.lock()
            && last.is_none_or(|last| last.elapsed() >= LOG_INTERVAL)
        {
            *last = Some(Instant::now());
            tracing::error!("{error}");
        }
        if matches!(error, IoError::NoSpace { .. }) { DiskError::Full } else { DiskError::Failed }
    }
}

impl Disk for VolumeDisk {
    fn size(&self) -> u64 {
        self.volume.size()
    }

    fn is_read_only(&self) -> bool {
        self.volume.is_read_only()
    }

    async fn read(&self, offset: u64, length: usize) -> Result<Bytes, DiskError> {
        self.volume.read(offset, length as u64).await.map_err(|error| self.report(error))
    }

    async fn write(&self, offset: u64, data: Bytes) -> Result<(), DiskError> {
        self.volume.write(offset, data).await.map_err(|error| self.report(error))
    }

    async fn zero(&self, offset: u64, length: u64) -> Result<(), DiskError> {
        self.volume.write_zeroes(offset, length).await.map_err(|error| self.report(error))
    }

    async fn allocated(&self, span: Range<u64>) -> Result<Vec<Range<u64>>, DiskError> {
        self.volume.allocated(span.start, span.end - span.start).await.map_err(|error| self.report(error))
    }
}
