//! The server: its queues, and what each connection shares with the others.

mod csda;
mod metadata;
mod queue;
mod receive;
mod send;
mod session;

use std::convert::Infallible;
use std::sync::Arc;

use cuttle_accounts::Accounts;
use cuttle_drive::Drive;
use cuttle_edge::Listener;
use queue::Queue;

use crate::wire::OBJECT_BYTES;

/// In each direction. They share one thread, so more would only lengthen every turn.
const TRANSFER_WORKERS: usize = 4;
const METADATA_WORKERS: usize = 64;
const CHUNK_BYTES_MAX: u64 = 1 << 30;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// For the chunks of all workers together. It sets the largest chunk size.
    pub memory: u64,
    /// Announces this size, in place of what CSDA finds.
    pub fixed_chunk: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self { memory: 128 << 20, fixed_chunk: None }
    }
}

pub struct Server {
    accounts: Accounts,
    drive: Drive,
    /// No chunk may be larger.
    chunk_max: u64,
    receiving: Arc<Queue>,
    sending: Arc<Queue>,
    metadata: Arc<Queue>,
}

impl Server {
    pub fn new(accounts: Accounts, drive: Drive, options: &Options) -> Self {
        let budgeted = options.memory / (2 * TRANSFER_WORKERS as u64) / OBJECT_BYTES * OBJECT_BYTES;
        let sizes = match options.fixed_chunk.map(|size| size.clamp(1, CHUNK_BYTES_MAX)) {
            Some(size) => size..=size,
            None => OBJECT_BYTES..=budgeted.clamp(OBJECT_BYTES, CHUNK_BYTES_MAX),
        };
        Self {
            accounts,
            drive,
            chunk_max: OBJECT_BYTES.max(*sizes.end()),
            receiving: Queue::new(TRANSFER_WORKERS, sizes.clone()),
            sending: Queue::new(TRANSFER_WORKERS, sizes.clone()),
            metadata: Queue::new(METADATA_WORKERS, sizes),
        }
    }

    /// Serves for ever. The listener should have TLS.
    pub async fn serve(self, listener: Listener) -> Infallible {
        let server = Arc::new(self);
        listener.serve(&[], move |connection| session::run(server.clone(), connection)).await
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Server").field("chunk_max", &self.chunk_max).finish_non_exhaustive()
    }
}
