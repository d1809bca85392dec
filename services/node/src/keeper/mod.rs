//! The keeper holds each mount's descriptors, so that mounts outlive the process that serves them. It
//! never reads them, and knows nothing of the cluster.
//!
//! Invariants: one server is connected at a time, so two never read the same mount. And when both are
//! asked to stop, one of them stays until the other's successor holds everything.

pub(crate) mod link;
pub(crate) mod protocol;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::net::{self, SocketFlags, SocketType};

use self::protocol::{Channel, MOUNTS_MAX, Message};
use crate::process::{self, Signals};
use crate::sys::isolated::Pin;
use crate::{Error, socket};

/// Runs a keeper on `socket`, and blocks.
///
/// After SIGTERM or SIGINT it stops as soon as that harms no mount. A second signal stops it at once.
pub fn run(socket: &Path) -> Result<(), Error> {
    process::block_on(async {
        let mut signals = Signals::new()?;
        let (listener, _file) = socket::listen(socket, SocketType::SEQPACKET)?;
        let (mut stop, stopping) = UnixStream::pair().map_err(Error::Process)?;
        let mut keeping = tokio::task::spawn_blocking(move || keep(&listener, stopping.as_fd()));
        tracing::info!(socket = %socket.display(), "the keeper is ready");
        let signalled_twice = async {
            signals.next().await;
            stop.write_all(&[0])?;
            signals.next().await;
            Ok(())
        };
        tokio::select! {
            kept = &mut keeping => kept.map_err(io::Error::other).flatten(),
            stopped = signalled_twice => stopped,
        }
        .map_err(Error::Process)
    })
}

struct Held {
    note: String,
    descriptors: Vec<OwnedFd>,
    _pin: Option<Pin>,
}

#[derive(Default)]
struct Keeper {
    held: BTreeMap<String, Held>,
    server_is_staying: bool,
}

/// Returns once `stop` is readable and the keeper is not the only holder of anything.
fn keep(listener: &OwnedFd, stop: BorrowedFd<'_>) -> io::Result<()> {
    let (mut keeper, mut server, mut stopping) = (Keeper::default(), None::<Channel>, false);
    while !(stopping && (keeper.server_is_staying || keeper.held.is_empty())) {
        let socket = server.as_ref().map_or(listener, |server| &server.0);
        let mut watched = [PollFd::new(socket, PollFlags::IN), PollFd::new(&stop, PollFlags::IN)];
        let watched = &mut watched[..if stopping { 1 } else { 2 }];
        rustix::io::retry_on_intr(|| poll(watched, None))?;
        // The server comes first: its departure must be known before deciding to stop.
        if watched[0].revents().is_empty() {
            stopping = true;
            tracing::info!("stopping once the node plugin holds every mount");
            continue;
        }
        let result = match server.take() {
            Some(server) => keeper.answer(&server).map(|()| server),
            None => keeper.greet(listener),
        };
        match result {
            Ok(channel) => server = Some(channel),
            Err(error) => {
                keeper.server_is_staying = false;
                tracing::info!(mounts = keeper.held.len(), "the node plugin is gone: {error}");
            }
        }
    }
    Ok(())
}

impl Keeper {
    fn greet(&self, listener: &OwnedFd) -> io::Result<Channel> {
        let server = Channel::new(net::accept_with(listener, SocketFlags::CLOEXEC)?)?;
        for (name, held) in &self.held {
            let descriptors: Vec<_> = held.descriptors.iter().map(AsFd::as_fd).collect();
            server.send(
                &Message::Hold { name: name.clone(), note: held.note.clone(), pin: false },
                &descriptors,
            )?;
        }
        server.send(&Message::Done, &[])?;
        Ok(server)
    }

    fn answer(&mut self, server: &Channel) -> io::Result<()> {
        let (message, mut descriptors) = server.receive()?;
        match message {
            Message::Hold { name, .. } if self.held.len() >= MOUNTS_MAX && !self.held.contains_key(&name) => {
                return Err(io::Error::new(io::ErrorKind::QuotaExceeded, "it has too many mounts"));
            }
            Message::Hold { name, note, pin } => {
                let pin = descriptors.pop_if(|_| pin).map(|device| Pin::hold(device.as_fd())).transpose()?;
                self.held.insert(name, Held { note, descriptors, _pin: pin });
            }
            Message::Release { name } => drop(self.held.remove(&name)),
            Message::Staying => self.server_is_staying = true,
            Message::Leaving => self.server_is_staying = false,
            Message::Done => return Err(io::ErrorKind::InvalidData.into()),
        }
        server.send(&Message::Done, &[])
    }
}
