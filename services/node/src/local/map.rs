//! A mapped volume's server, and the socket through which it is asked to end.

use std::convert::Infallible;
use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use cuttle_block::{Volume, Volumes, split_snapshot};
use cuttle_client::{Client, Config};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

use super::{Attached, Options, claim_presence, key, machine_owner, owner_at};
use crate::device::Device;
use crate::process::{self, Signals};
use crate::sys::isolated;
use crate::{Error, ListenError, socket};

const FOLDER: &str = "/run/cuttle/maps";
/// A request is one of these bytes, and its reply one [`Outcome`] in JSON.
const UNMAP: u8 = b'u';
const FORCE: u8 = b'f';
/// Requests being answered at once. More wait to be accepted.
const REQUESTS_MAX: usize = 16;
const REPLY_BYTES_MAX: u64 = 16 << 10;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum UnmapError {
    #[error("volume {name:?} is not mapped on this machine; `losetup` shows what is")]
    NotMapped { name: String },
    #[error("{device} is in use; unmount it first, or add --force to fail its I/O")]
    InUse { device: PathBuf },
    #[error("{device} is in use by a process; it goes when that closes it, or at once with --force")]
    StillOpen { device: PathBuf },
    #[error("cannot write back what is cached for {device}: {cause}; add --force to lose it")]
    WriteBack { device: PathBuf, cause: String },
    #[error("the device is gone, but the volume is still attached: {cause}")]
    Detach { cause: String },
    #[error("cannot reach the volume's server: {0}; run as root")]
    Server(#[from] io::Error),
    #[error(transparent)]
    Cleanup(#[from] Error),
}

#[derive(Deserialize, Serialize)]
enum Outcome {
    Unmapped,
    InUse(PathBuf),
    StillOpen(PathBuf),
    NotWrittenBack(PathBuf, String),
    NotDetached(String),
}

/// A file for the log of a volume's server. Its folder exists on return.
pub fn log_path(config: &Config, volume: &str) -> Result<PathBuf, Error> {
    create_folder()?;
    Ok(socket_path(config, volume).with_extension("log"))
}

fn socket_path(config: &Config, volume: &str) -> PathBuf {
    Path::new(FOLDER).join(key(config, volume)).with_extension("sock")
}

fn create_folder() -> Result<(), Error> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(FOLDER);
    created.map_err(|cause| Error::Folder { path: FOLDER.into(), cause })
}

/// Makes a volume a kernel block device, passes that to `ready`, and serves it until it is unmapped.
///
/// After SIGTERM or SIGINT it ends when the device's last user closes it. A second signal ends it at once.
pub fn map(options: &Options, ready: impl FnOnce(&Path)) -> Result<(), Error> {
    process::block_on(async {
        create_folder()?;
        let path = socket_path(&options.config, &options.volume);
        let (listener, file) = socket::listen_stream(&path).map_err(|error| match error {
            ListenError::InUse { .. } => Error::AlreadyMapped { name: options.volume.clone() },
            error => error.into(),
        })?;
        let signals = Signals::new()?;
        let attached = Attached::new(options, &path).await?;
        let served = match Device::create(&options.volume, attached.disk()).await {
            Ok(device) => {
                ready(&device.description.path);
                tokio::select! {
                    caller = serve(&device, &listener, signals) => Ok(caller),
                    never = follow_size(&device, &attached.volume) => match never {},
                }
            }
            Err(error) => Err(error),
        };
        let detached = attached.volume.detach().await;
        // Whoever hears that it is unmapped may map it again at once.
        drop((attached, listener, file));
        if let Some(caller) = served? {
            let outcome = detached.clone().err().map(|error| Outcome::NotDetached(error.to_string()));
            reply(caller, &outcome.unwrap_or(Outcome::Unmapped)).await;
        }
        Ok(detached?)
    })
}

async fn follow_size(device: &Device, volume: &Volume) -> Infallible {
    let mut sizes = volume.sizes();
    sizes.mark_changed();
    while sizes.changed().await.is_ok() {
        let size = volume.size();
        if size > device.description.size
            && let Err(error) = device.grow(size).await
        {
            tracing::error!(
                "cannot grow {}: {error}; map the volume again",
                device.description.path.display()
            );
        }
    }
    std::future::pending().await
}

/// Returns when the device is gone or is to be cut off, with the caller that asked for it, if any.
async fn serve(device: &Device, listener: &UnixListener, mut signals: Signals) -> Option<UnixStream> {
    let mut requests = FuturesUnordered::new();
    let mut signalled = std::pin::pin!(async {
        signals.next().await;
        tokio::join!(device.release(), signals.next());
    });
    loop {
        tokio::select! {
            // A request that has just removed the device is owed its answer.
            biased;
            Some(finished) = requests.next() => {
                if let Some(caller) = finished {
                    return Some(caller);
                }
            }
            _ = device.ended() => return None,
            () = &mut signalled => return None,
            Ok((caller, _)) = listener.accept(), if requests.len() < REQUESTS_MAX => {
                requests.push(handle(device, caller));
            }
        }
    }
}

/// Answers a refusal itself, and hands the caller back if the server is to end.
async fn handle(device: &Device, mut caller: UnixStream) -> Option<UnixStream> {
    let path = device.description.path.clone();
    let refusal = match caller.read_u8().await.ok()? {
        FORCE => return Some(caller),
        UNMAP if isolated::is_claimed(&path).await => Outcome::InUse(path),
        UNMAP => match isolated::sync_device(&path).await {
            Err(error) => Outcome::NotWrittenBack(path, error.to_string()),
            Ok(()) if device.release().await => return Some(caller),
            Ok(()) => Outcome::StillOpen(path),
        },
        _ => return None,
    };
    reply(caller, &refusal).await;
    None
}

async fn reply(mut caller: UnixStream, outcome: &Outcome) {
    // A caller that has left needs no answer.
    let _ = caller.write_all(&serde_json::to_vec(outcome).unwrap_or_default()).await;
}

/// Removes a volume's device and detaches it. With `force`, whatever still uses the device gets errors,
/// and loses what it has not written back.
pub fn unmap(config: &Config, volume: &str, force: bool) -> Result<(), UnmapError> {
    process::block_on(async { Ok(ask_to_unmap(config, volume, force).await) })?
}

async fn ask_to_unmap(config: &Config, volume: &str, force: bool) -> Result<(), UnmapError> {
    let path = socket_path(config, volume);
    let mut server = match UnixStream::connect(&path).await {
        Ok(server) => server,
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return Err(UnmapError::NotMapped { name: volume.into() });
        }
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            detach_for_dead_server(config, volume, &path).await?;
            remove_log(&path);
            return Ok(fs::remove_file(path)?);
        }
        Err(error) => return Err(error.into()),
    };
    server.write_u8(if force { FORCE } else { UNMAP }).await?;
    let mut reply = Vec::new();
    server.take(REPLY_BYTES_MAX).read_to_end(&mut reply).await?;
    match serde_json::from_slice(&reply).map_err(io::Error::from)? {
        Outcome::Unmapped => {
            remove_log(&path);
            Ok(())
        }
        Outcome::InUse(device) => Err(UnmapError::InUse { device }),
        Outcome::StillOpen(device) => Err(UnmapError::StillOpen { device }),
        Outcome::NotWrittenBack(device, cause) => Err(UnmapError::WriteBack { device, cause }),
        Outcome::NotDetached(cause) => Err(UnmapError::Detach { cause }),
    }
}

fn remove_log(socket: &Path) {
    // A server in the foreground has none.
    let _ = fs::remove_file(socket.with_extension("log"));
}

async fn detach_for_dead_server(config: &Config, volume: &str, socket: &Path) -> Result<(), Error> {
    let volumes = Volumes::new(Client::connect(config).await?);
    let (volume, snapshot) = split_snapshot(volume);
    if volumes.find(volume).await?.is_some() {
        volumes.detach(volume, &owner_at(socket)?).await?;
        if snapshot.is_none()
            && let Some(_presence) = claim_presence(config, volume)
        {
            volumes.detach(volume, &machine_owner()).await?;
        }
    }
    Ok(())
}
