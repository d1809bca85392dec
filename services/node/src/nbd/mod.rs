//! Serves one volume over NBD on a Unix socket.
//!
//! Invariant: a write of a client that has hung up never lands after a write of a client that connects
//! later. Otherwise a client that reconnects and retries could be overtaken by its own first attempt.

mod commands;
mod handshake;
#[cfg(test)]
mod tests;
mod transmission;
mod wire;

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::future::join_all;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::handshake::Export;
use self::wire::Violation;
use crate::disk::Disk;
use crate::socket;

/// Connections at once, which with each one's own limits bounds memory. More wait to be accepted.
const CONNECTIONS_MAX: usize = 32;
/// How long a client may hold a connection without choosing the export.
const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(10);
/// How long a stopping server waits for the requests that it has started.
const DRAIN_TIME_MAX: Duration = Duration::from_secs(5);
/// Lets the reply to a large read go in few writes. The kernel may grant less.
const SEND_BUFFER_BYTES: usize = 2 << 20;

/// Serves until `stop`. Requests may still be running on return, so the caller must fence the disk.
pub(crate) async fn serve<D: Disk>(
    listener: &UnixListener,
    name: &str,
    disk: Arc<D>,
    stop: CancellationToken,
) -> io::Result<()> {
    let (tasks, slots) = (TaskTracker::new(), Arc::new(Semaphore::new(CONNECTIONS_MAX)));
    let mut open: Vec<(Weak<OwnedFd>, CancellationToken)> = Vec::new();
    let accept = async || (slots.clone().acquire_owned().await, listener.accept().await);
    while let Some((slot, accepted)) = stop.run_until_cancelled(accept()).await {
        let (stream, _) = accepted?;
        open.retain(|(_, finished)| !finished.is_cancelled());
        let abandoned: Vec<_> = open
            .iter()
            .filter(|(socket, _)| socket.upgrade().is_some_and(socket::has_hung_up))
            .map(|(_, finished)| finished.clone().cancelled_owned())
            .collect();
        let (watched, finished) = (Arc::new(stream.as_fd().try_clone_to_owned()?), CancellationToken::new());
        open.push((Arc::downgrade(&watched), finished.clone()));

        let (name, disk, stop) = (name.to_owned(), disk.clone(), stop.child_token());
        tasks.spawn(async move {
            let _held = (slot, watched, finished.drop_guard());
            report(converse(stream, &name, &*disk, join_all(abandoned), &stop).await);
        });
    }
    tasks.close();
    if timeout(DRAIN_TIME_MAX, tasks.wait()).await.is_err() {
        tracing::warn!("stopping with NBD requests unanswered");
    }
    Ok(())
}

async fn converse(
    mut stream: UnixStream,
    name: &str,
    disk: &impl Disk,
    predecessors: impl Future,
    stop: &CancellationToken,
) -> Result<(), Violation> {
    rustix::net::sockopt::set_socket_send_buffer_size(&stream, SEND_BUFFER_BYTES).map_err(io::Error::from)?;
    let export = Export { name, size: disk.size(), read_only: disk.is_read_only() };
    let handshake = timeout(HANDSHAKE_TIME_MAX, handshake::negotiate(&mut stream, export));
    let Some(handshake) = stop.run_until_cancelled(handshake).await else { return Ok(()) };
    let Some(terms) = handshake.map_err(|_| Violation::Slow)?? else { return Ok(()) };
    predecessors.await;
    transmission::transmit(&mut stream, disk, terms, stop).await
}

fn report(end: Result<(), Violation>) {
    const HANG_UPS: [ErrorKind; 3] =
        [ErrorKind::UnexpectedEof, ErrorKind::BrokenPipe, ErrorKind::ConnectionReset];
    match end {
        Ok(()) => {}
        Err(Violation::Io(error)) if HANG_UPS.contains(&error.kind()) => {}
        Err(violation) => tracing::warn!("disconnected an NBD client: {violation}"),
    }
}
