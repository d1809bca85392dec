//! A server's side of the keeper: it makes the keeper hold what the server holds, across the keeper's
//! own restarts.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use rustix::net::{SocketFlags, SocketType};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::protocol::{Channel, Message};
use crate::socket;

/// How often a missing keeper is looked for. Until it is found, mounts have one holder.
const RETRY_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Mount {
    /// What a successor needs to know. The keeper does not read it.
    pub note: String,
    pub descriptors: Vec<Arc<OwnedFd>>,
    /// A device for the keeper to keep open. The server must keep it open too.
    pub device: Option<PathBuf>,
}

pub struct Link(Arc<Mutex<State>>);

struct State {
    socket: PathBuf,
    keeper: Option<Channel>,
    mounts: BTreeMap<String, Mount>,
    /// Whether the server has taken over all that it inherited, and is not leaving.
    staying: bool,
}

impl Link {
    /// Waits for a keeper, and returns what it holds. The caller must `hold` or `release` each mount, and
    /// then `stay`.
    pub async fn connect(socket: &Path) -> (Self, BTreeMap<String, Mount>) {
        let state = State { socket: socket.into(), keeper: None, mounts: BTreeMap::new(), staying: false };
        let link = Self(Arc::new(Mutex::new(state)));
        let mut reported = false;
        loop {
            match link.with(State::greet).await {
                Ok(inherited) => return (link, inherited),
                Err(_) if reported => {}
                Err(error) => {
                    tracing::warn!(socket = %socket.display(), "waiting for the keeper: {error}");
                    reported = true;
                }
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    /// Lets the keeper stop, and from now on hands everything to each new keeper.
    pub async fn stay(&self) {
        self.update(|state| {
            state.staying = true;
            state.call(&Message::Staying, None)
        })
        .await;
        tokio::spawn(watch(Arc::downgrade(&self.0)));
    }

    pub async fn hold(&self, name: &str, mount: Mount) {
        let name = name.to_owned();
        self.update(move |state| {
            state.mounts.insert(name.clone(), mount.clone());
            state.deposit(name, &mount)
        })
        .await;
    }

    pub async fn release(&self, name: &str) {
        let name = name.to_owned();
        self.update(move |state| {
            state.mounts.remove(&name);
            state.call(&Message::Release { name }, None)
        })
        .await;
    }

    /// Returns once a keeper holds every mount and has promised to wait for the next server.
    pub async fn leave(&self) {
        let leave = |state: &mut State| {
            state.staying = false;
            if state.mounts.is_empty() {
                return Ok(());
            }
            state.reconnect()?;
            state.call(&Message::Leaving, None)
        };
        while self.with(leave).await.is_err() {
            sleep(RETRY_INTERVAL).await;
        }
    }

    /// A change that the keeper misses reaches it with the next connection.
    async fn update(&self, change: impl FnOnce(&mut State) -> io::Result<()> + Send + 'static) {
        if let Err(error) = self.with(change).await {
            tracing::warn!("mounts would not survive a restart until the keeper is back: {error}");
        }
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut State) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let state = self.0.clone();
        spawn_blocking(move || {
            let mut state = state.lock().unwrap_or_else(PoisonError::into_inner);
            work(&mut state).inspect_err(|_| state.keeper = None)
        })
        .await?
    }
}

async fn watch(state: Weak<Mutex<State>>) {
    while let Some(link) = state.upgrade().map(Link) {
        // A keeper that is still missing is looked for again.
        let _ = link.with(State::reconnect).await;
        drop(link);
        sleep(RETRY_INTERVAL).await;
    }
}

impl State {
    fn greet(&mut self) -> io::Result<BTreeMap<String, Mount>> {
        let keeper =
            Channel::new(socket::connect(&self.socket, SocketType::SEQPACKET, SocketFlags::empty())?)?;
        let mut held = BTreeMap::new();
        loop {
            match keeper.receive()? {
                (Message::Hold { name, note, .. }, descriptors) => {
                    let descriptors = descriptors.into_iter().map(Arc::new).collect();
                    held.insert(name, Mount { note, descriptors, device: None });
                }
                (Message::Done, _) => break,
                _ => return Err(io::ErrorKind::InvalidData.into()),
            }
        }
        self.keeper = Some(keeper);
        Ok(held)
    }

    fn reconnect(&mut self) -> io::Result<()> {
        if self.keeper.as_ref().is_some_and(|keeper| !socket::has_hung_up(&keeper.0)) {
            return Ok(());
        }
        for name in self.greet()?.into_keys().filter(|name| !self.mounts.contains_key(name)) {
            self.call(&Message::Release { name }, None)?;
        }
        for (name, mount) in &self.mounts {
            self.deposit(name.clone(), mount)?;
        }
        if self.staying {
            self.call(&Message::Staying, None)?;
        }
        tracing::info!(mounts = self.mounts.len(), "the keeper is back and holds every mount");
        Ok(())
    }

    fn deposit(&self, name: String, mount: &Mount) -> io::Result<()> {
        self.call(&Message::Hold { name, note: mount.note.clone(), pin: mount.device.is_some() }, Some(mount))
    }

    fn call(&self, message: &Message, mount: Option<&Mount>) -> io::Result<()> {
        let keeper = self.keeper.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        let device = mount.and_then(|mount| mount.device.as_ref()).map(File::open).transpose()?;
        let descriptors = mount.into_iter().flat_map(|mount| &mount.descriptors).map(AsFd::as_fd);
        keeper.send(message, &descriptors.chain(device.as_ref().map(AsFd::as_fd)).collect::<Vec<_>>())?;
        match keeper.receive()? {
            (Message::Done, _) => Ok(()),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }
}
