//! A filesystem volume mounted by hand, with or without a keeper.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use cuttle_client::{Client, Config};
use cuttle_fs::Counters;
use serde::{Deserialize, Serialize};

use super::machine_owner;
use crate::keeper::link::{Link, Mount};
use crate::process::{self, Signals};
use crate::shared::{Description, Share};
use crate::sys::isolated;
use crate::{Error, ShareError};

/// The name under which the keeper holds the mount. Each mount has a keeper of its own.
const KEY: &str = "mount";

/// Which filesystem volume to mount, where and how.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MountOptions {
    pub config: Config,
    pub volume: String,
    pub folder: PathBuf,
    pub client: cuttle_fs::Options,
    /// The socket of a keeper that serves this mount alone.
    pub keeper: Option<PathBuf>,
}

/// What the keeper passes on to the next server, which may be a later version: only add fields.
#[derive(Deserialize, Serialize)]
struct Note {
    folder: PathBuf,
    share: Description,
    /// Whether the last server answered every request that it took.
    drained: bool,
}

impl MountOptions {
    /// For writing, without a keeper.
    pub fn new(config: Config, volume: impl Into<String>, folder: impl Into<PathBuf>) -> Self {
        let client = cuttle_fs::Options::new(machine_owner());
        Self { config, volume: volume.into(), folder: folder.into(), client, keeper: None }
    }
}

/// Mounts a filesystem volume, or takes its mount over from the keeper, calls `ready`, and serves it until
/// it is unmounted.
///
/// After SIGTERM or SIGINT it leaves the mount to its keeper, or without one unmounts it, and flushes
/// either way. A second signal ends it at once.
pub fn mount(options: &MountOptions, ready: impl FnOnce()) -> Result<Counters, Error> {
    process::block_on(async {
        let folder = std::path::absolute(&options.folder).map_err(Error::Process)?;
        let client = Client::connect(&options.config).await?;
        let (keeper, inherited) = match &options.keeper {
            Some(socket) => Some(Link::connect(socket).await).unzip(),
            None => (None, None),
        };
        let share = match inherited.filter(|held| !held.is_empty()) {
            Some(held) => resume(&client, &options.volume, &folder, held)
                .map_err(|cause| ShareError::Resume { folder: folder.clone(), cause })?,
            None => {
                let mut settings = options.client.clone();
                settings.keep_ledger = keeper.is_some();
                Share::create(&client, &options.volume, &folder, settings).await?
            }
        };
        let mut signals = Signals::new()?;
        let deposit = async |keeper: &Link, drained| {
            let note = Note { folder: folder.clone(), share: share.description.clone(), drained };
            let note = serde_json::to_string(&note).map_err(|error| Error::Process(error.into()))?;
            keeper.hold(KEY, Mount { note, descriptors: share.descriptors(), device: None }).await;
            Ok::<_, Error>(())
        };
        if let Some(keeper) = &keeper {
            deposit(keeper, false).await?;
            keeper.stay().await;
        }
        ready();
        let is_signalled = tokio::select! {
            _ = share.ended() => false,
            () = signals.next() => true,
        };
        let stop = async {
            match &keeper {
                Some(keeper) if is_signalled => {
                    keeper.leave().await;
                    return deposit(keeper, share.drain().await).await;
                }
                None if is_signalled => {
                    // Someone else may have just done it, and the flush matters more.
                    if let Err(error) = isolated::detach(&folder).await {
                        tracing::warn!("cannot unmount {}: {error}", folder.display());
                    }
                }
                _ => {}
            }
            share.drain().await;
            let closed = share.close().await;
            if let Some(keeper) = &keeper {
                keeper.release(KEY).await;
            }
            Ok(closed.map_err(|errno| ShareError::Flush(errno.into()))?)
        };
        // Scripts unmount and then signal, which must not cut the flush short.
        let signalled_twice = async {
            if !is_signalled {
                signals.next().await;
            }
            signals.next().await;
        };
        tokio::select! {
            stopped = stop => stopped?,
            () = signalled_twice => return Err(ShareError::Flush(io::ErrorKind::Interrupted.into()).into()),
        }
        Ok(share.filesystem().await.map(|filesystem| filesystem.counters()).unwrap_or_default())
    })
}

fn resume(
    client: &Client,
    volume: &str,
    folder: &Path,
    mut held: BTreeMap<String, Mount>,
) -> io::Result<Share> {
    let other = || io::Error::other("its keeper holds another mount, and each needs its own");
    let mount = held.remove(KEY).filter(|_| held.is_empty()).ok_or_else(other)?;
    let note: Note = serde_json::from_str(&mount.note)?;
    if note.folder != folder || note.share.volume != volume {
        return Err(other());
    }
    if !note.share.can_resend && !note.drained {
        return Err(io::Error::other("requests were lost, and Linux cannot resend them before 6.9"));
    }
    Share::resume(client, note.share, mount.descriptors)
}
