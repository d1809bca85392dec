//! What every server here does to start and to stop.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::Error;

/// Tells the kernel that writeback depends on this process, so that its allocations never wait for
/// writeback. Without that, a node that both stores and mounts a volume can deadlock when memory is short.
///
/// Call it before any thread starts: threads and children inherit it. It needs `CAP_SYS_RESOURCE`, and a
/// caller without that should say so and go on.
pub fn become_io_flusher() -> io::Result<()> {
    Ok(rustix::process::configure_io_flusher_behavior(true)?)
}

/// Runs `main` on this thread alone, which saves a wake-up across cores on every request.
pub(crate) fn block_on<T>(main: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::Process)?;
    let result = runtime.block_on(main);
    // A blocking call may be waiting for I/O that only this process's exit will end.
    runtime.shutdown_background();
    result
}

/// The signals that ask a process to stop.
pub(crate) struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub fn new() -> Result<Self, Error> {
        Ok(Self {
            terminate: signal(SignalKind::terminate()).map_err(Error::Process)?,
            interrupt: signal(SignalKind::interrupt()).map_err(Error::Process)?,
        })
    }

    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
