//! The store's requests in flight, each known by its purpose.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::device::{Device, Job, Request};
use crate::disk::Disk;

#[derive(Clone, Copy)]
pub enum Purpose {
    Commit,
    /// A large write, by its first block.
    Place(u64),
    SyncPlaced,
    /// Part of a read, by its serial number.
    Read(u64),
    Discard,
    Checkpoint,
}

const KIND_BITS: u32 = 3;

impl Purpose {
    fn token(self) -> u64 {
        match self {
            Self::Commit => 0,
            Self::Place(address) => 1 | address << KIND_BITS,
            Self::SyncPlaced => 2,
            Self::Read(serial) => 3 | serial << KIND_BITS,
            Self::Discard => 4,
            Self::Checkpoint => 5,
        }
    }

    pub fn from_token(token: u64) -> Self {
        match token % (1 << KIND_BITS) {
            0 => Self::Commit,
            1 => Self::Place(token >> KIND_BITS),
            2 => Self::SyncPlaced,
            3 => Self::Read(token >> KIND_BITS),
            4 => Self::Discard,
            _ => Self::Checkpoint,
        }
    }
}

pub struct Io<D> {
    pub device: D,
    pub disk: Arc<Disk>,
    pub in_flight: usize,
}

impl<D: Device> Io<D> {
    pub fn start(&mut self, purpose: Purpose, request: Request) {
        match &request {
            Request::Read { buffer, .. } => {
                self.disk.read_bytes.fetch_add(buffer.len() as u64, Relaxed);
            }
            Request::Write { data, .. } | Request::Commit { data, .. } => {
                self.disk.written_bytes.fetch_add(data.len() as u64, Relaxed);
            }
            Request::Sync | Request::Discard { .. } => {}
        }
        self.in_flight += 1;
        self.device.start(purpose.token(), request);
    }

    pub fn spawn(&mut self, purpose: Purpose, job: Job) {
        self.in_flight += 1;
        self.device.spawn(purpose.token(), job);
    }
}
