//! What the store asks of a disk.
//!
//! Offsets, lengths and buffers are multiples of 4 KiB. A write may be lost, torn at 512-byte sectors or
//! reordered until a sync that began after its completion has returned.

mod file;
mod pace;
mod ring;
mod threads;

use std::io;
use std::sync::Arc;

use bytes::Bytes;

pub use self::file::FileDevice;
pub use crate::buffer::Buffer;

/// The smallest device that holds a store.
pub const DEVICE_BYTES_MIN: u64 = 4 << 20;

/// The side of a disk that the store's own thread drives without blocking.
pub trait Device {
    /// Called once, when a store opens the device.
    fn attach(&mut self) -> Arc<dyn Media>;

    /// Queues a request. It need not begin before [`Device::dispatch`].
    fn start(&mut self, token: u64, request: Request);

    /// Runs a job that blocks on the [`Media`], and then completes `token`. One job runs at a time.
    fn spawn(&mut self, token: u64, job: Job);

    fn dispatch(&mut self) -> io::Result<()>;

    /// Collects what has finished, without blocking.
    fn reap(&mut self, completions: &mut Vec<Completion>);

    /// Blocks until [`Device::reap`] may have something. Called only with work dispatched.
    fn wait(&mut self) -> io::Result<()>;
}

/// The blocking side of a disk, for opening, checkpoints and cache misses.
pub trait Media: Send + Sync {
    fn size(&self) -> u64;

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Writes pieces that do not overlap, in any order.
    fn write(&self, content: Content, pieces: Vec<(u64, Bytes)>) -> io::Result<()>;

    fn sync(&self) -> io::Result<()>;

    /// A number that the store's users cannot guess.
    fn random(&self) -> u64;
}

pub type Job = Box<dyn FnOnce() + Send>;

/// What a write holds, so that a simulated disk can aim its faults.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Content {
    Data,
    Metadata,
}

pub enum Request {
    Read {
        offset: u64,
        buffer: Buffer,
    },
    /// Writes objects' data.
    Write {
        offset: u64,
        data: Bytes,
    },
    /// Writes to the log, and completes once this write, if no other, is durable.
    Commit {
        offset: u64,
        data: Bytes,
    },
    Sync,
    /// Advises that a range is unused. It may hold anything afterwards.
    Discard {
        offset: u64,
        length: u64,
    },
}

pub struct Completion {
    pub token: u64,
    /// Holds the buffer if the request was a read.
    pub result: io::Result<Option<Buffer>>,
}

impl Request {
    pub(crate) fn complete(self, token: u64, result: io::Result<()>) -> Completion {
        let buffer = match self {
            Self::Read { buffer, .. } => Some(buffer),
            _ => None,
        };
        Completion { token, result: result.map(|()| buffer) }
    }
}
