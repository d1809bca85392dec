//! What the NBD and FUSE servers need of a volume.
//!
//! Invariant: a change returns only once it is durable, and fails only once no attempt at it can land.
//! A stalled cluster makes calls wait, without a deadline.

#[cfg(test)]
pub mod memory;
mod volume;

use std::ops::Range;

use bytes::Bytes;

pub use self::volume::VolumeDisk;

/// All that a block device can say. The cause goes to the log.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum DiskError {
    Full,
    Failed,
}

/// Callers keep every range inside the disk.
pub trait Disk: Send + Sync + 'static {
    /// It may grow, but never shrinks.
    fn size(&self) -> u64;

    fn is_read_only(&self) -> bool;

    /// Returns exactly `length` bytes.
    fn read(&self, offset: u64, length: usize) -> impl Future<Output = Result<Bytes, DiskError>> + Send;

    fn write(&self, offset: u64, data: Bytes) -> impl Future<Output = Result<(), DiskError>> + Send;

    /// Makes the range read as zeroes, to the byte, and frees its space.
    fn zero(&self, offset: u64, length: u64) -> impl Future<Output = Result<(), DiskError>> + Send;

    /// The parts of `span` that may hold data, in order. The rest reads as zeroes.
    fn allocated(&self, span: Range<u64>) -> impl Future<Output = Result<Vec<Range<u64>>, DiskError>> + Send;
}
