//! Sums a long body on other threads, so that hashing neither waits for I/O nor holds up other requests.
//!
//! Invariant: data is summed in the order given. A body has two batches in memory at most, and a short one
//! never leaves its thread.

use std::mem;
use std::sync::LazyLock;
use std::thread::available_parallelism;

use bytes::Bytes;
use s3s::{S3Error, S3Result};
use tokio::sync::Semaphore;
use tokio::task::{JoinHandle, spawn_blocking};

use crate::checksum::Sums;

/// About a millisecond of MD5, beside which a change of thread costs little.
const BATCH_BYTES_MAX: usize = 512 << 10;
/// Each piece, however short, may keep a whole buffer of its connection alive.
const BATCH_PIECES_MAX: usize = 64;
/// Less than this is summed sooner than it is handed over.
const HAND_OVER_BYTES_MIN: usize = 64 << 10;

/// One for each thread that may be summing.
static LANES: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(available_parallelism().map_or(1, usize::from)));

pub struct Summing {
    /// Stale while `away` is set.
    sums: Sums,
    away: Option<JoinHandle<Sums>>,
    batch: Vec<Bytes>,
    bytes: usize,
}

impl Summing {
    pub fn new(sums: Sums) -> Self {
        Self { sums, away: None, batch: Vec::new(), bytes: 0 }
    }

    pub async fn add(&mut self, data: &Bytes) -> S3Result {
        self.bytes += data.len();
        self.batch.push(data.clone());
        if self.bytes >= BATCH_BYTES_MAX || self.batch.len() == BATCH_PIECES_MAX {
            self.sum_batch().await?;
        }
        Ok(())
    }

    pub async fn end(mut self) -> S3Result<Sums> {
        self.sum_batch().await?;
        self.take_back().await?;
        Ok(self.sums)
    }

    async fn sum_batch(&mut self) -> S3Result {
        self.take_back().await?;
        if mem::take(&mut self.bytes) < HAND_OVER_BYTES_MIN {
            self.batch.drain(..).for_each(|data| self.sums.update(&data));
            return Ok(());
        }
        let lane = LANES.acquire().await.map_err(S3Error::internal_error)?;
        let (mut sums, batch) = (mem::take(&mut self.sums), mem::take(&mut self.batch));
        self.away = Some(spawn_blocking(move || {
            batch.iter().for_each(|data| sums.update(data));
            drop(lane);
            sums
        }));
        Ok(())
    }

    async fn take_back(&mut self) -> S3Result {
        if let Some(away) = self.away.take() {
            self.sums = away.await.map_err(S3Error::internal_error)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_sums_do_not_depend_on_how_the_data_is_cut() {
        let data: Bytes = (0..2 * BATCH_BYTES_MAX + 999).map(|index| (index % 251) as u8).collect();
        let mut whole = Sums::default().or_default();
        whole.update(&data);
        let expected = whole.finish(None).unwrap();
        for step in [100, 5000, BATCH_BYTES_MAX - 1, data.len()] {
            let mut summing = Summing::new(Sums::default().or_default());
            for piece in data.chunks(step) {
                summing.add(&data.slice_ref(piece)).await.unwrap();
                assert!(summing.bytes < BATCH_BYTES_MAX && summing.batch.len() < BATCH_PIECES_MAX);
            }
            assert_eq!(summing.end().await.unwrap().finish(None).unwrap(), expected, "{step}");
        }
    }
}
