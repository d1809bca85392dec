//! A filesystem volume as a FUSE mount.
//!
//! Invariant: all that a successor needs is in the [`Description`] and the descriptors. Node ids are inode
//! numbers, and what was answered but is not yet durable is in the client's ledger.

mod moves;
mod replies;
mod server;

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use cuttle_client::Client;
use cuttle_fs::{Change, Filesystem, MountError, Options, Space};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use self::server::Server;
use crate::fuse::abi::feature;
use crate::fuse::{End, Mounted, Session, Terms};

/// The writeback cache is left out: with it the kernel would ignore sizes and times from other nodes.
const FEATURES: u64 = feature::POSIX_LOCKS
    | feature::FLOCK_LOCKS
    | feature::AUTO_INVALIDATE_DATA
    | feature::READDIRPLUS
    | feature::READDIRPLUS_AUTO
    | feature::PARALLEL_DIRECTORY_OPERATIONS
    | feature::MORE_FLAGS
    | feature::DIRECT_IO_ALLOWS_MMAP;
/// The pause between attempts to take an inherited mount over, whose requests wait meanwhile.
const RESUME_INTERVAL: Duration = Duration::from_millis(500);
/// Read, write and search for the group, and set-group-ID.
const GROUP_BITS: u32 = 0o2070;

/// A filesystem volume cannot be mounted.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ShareError {
    #[error(transparent)]
    Mount(#[from] MountError),
    #[error("cannot mount FUSE: {0}; run as root, with the module `fuse`, and name a folder that exists")]
    Fuse(io::Error),
    #[error("cannot take over the mount at {folder}: {cause}; give it a new keeper")]
    Resume { folder: PathBuf, cause: io::Error },
    #[error("some changes that were not synced are lost: {0}; check the files that were written last")]
    Flush(io::Error),
}

/// What a successor needs to know of a mount. It may be a later version: only add fields.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Description {
    pub volume: String,
    pub read_only: bool,
    pub can_resend: bool,
}

/// Dropping it stops serving. The mount then fails, unless a keeper holds its descriptors.
pub(crate) struct Share {
    pub description: Description,
    descriptors: Vec<Arc<OwnedFd>>,
    /// Empty until an inherited mount has been taken over.
    filesystem: watch::Receiver<Option<Filesystem>>,
    stop: CancellationToken,
    end: watch::Receiver<Option<End>>,
    _task: AbortOnDropHandle<()>,
}

impl Share {
    pub async fn create(
        client: &Client,
        volume: &str,
        folder: &Path,
        options: Options,
    ) -> Result<Self, ShareError> {
        let read_only = options.read_only || cuttle_block::split_snapshot(volume).1.is_some();
        let filesystem = Filesystem::mount(client, volume, options).await?;
        let flags: &[&str] =
            if read_only { &["default_permissions", "ro"] } else { &["default_permissions"] };
        let terms = Terms { folder: Some(folder), flags, features: FEATURES };
        let mounted = async { Ok((filesystem.ledger()?, Session::mount_on(&terms).await?)) };
        let (ledger, Mounted { session, can_resend, .. }) = match mounted.await {
            Ok(mounted) => mounted,
            Err(error) => {
                filesystem.unmount().await.ok();
                return Err(ShareError::Fuse(error));
            }
        };
        let descriptors = [session.connection()].into_iter().chain(ledger.map(Arc::new)).collect();
        let description = Description { volume: volume.into(), read_only, can_resend };
        Ok(Self::start(description, descriptors, session, false, async { Some(filesystem) }))
    }

    /// Takes over a predecessor's mount. Its requests wait until the predecessor is fenced.
    pub fn resume(
        client: &Client,
        description: Description,
        descriptors: Vec<Arc<OwnedFd>>,
    ) -> io::Result<Self> {
        let [connection, ledger] = &descriptors[..] else { return Err(io::ErrorKind::InvalidData.into()) };
        let session = Session::adopt(connection.clone())?;
        let resumed = resume(client.clone(), description.volume.clone(), ledger.clone());
        let resend = description.can_resend;
        Ok(Self::start(description, descriptors, session, resend, resumed))
    }

    fn start(
        description: Description,
        descriptors: Vec<Arc<OwnedFd>>,
        mut session: Session,
        resend: bool,
        open: impl Future<Output = Option<Filesystem>> + Send + 'static,
    ) -> Self {
        let (stop, (report, end)) = (CancellationToken::new(), watch::channel(None));
        let (stopped, (publish, filesystem)) = (stop.clone(), watch::channel(None));
        let serve = async move {
            let Some(filesystem) = stopped.run_until_cancelled(open).await else { return Ok(End::Drained) };
            publish.send_replace(filesystem.clone());
            drop(publish);
            if resend {
                session.resend()?;
            }
            Server::new(filesystem, session.connection()).run(&mut session, &stopped).await
        };
        let task = tokio::spawn(async move {
            let served: io::Result<End> = serve.await;
            match served {
                Ok(end) => report.send_modify(|slot| *slot = Some(end)),
                Err(error) => tracing::error!("cannot serve a mount: {error}"),
            }
        });
        Self { description, descriptors, filesystem, stop, end, _task: AbortOnDropHandle::new(task) }
    }

    /// What a keeper must hold: the connection, and the ledger if there is one.
    pub fn descriptors(&self) -> Vec<Arc<OwnedFd>> {
        self.descriptors.clone()
    }

    pub fn is_serving(&self) -> bool {
        self.end.has_changed().is_ok()
            && !self.filesystem.borrow().as_ref().is_some_and(Filesystem::has_ended)
    }

    /// Waits until serving has ended. `None` means that it failed.
    pub async fn ended(&self) -> Option<End> {
        *self.end.clone().wait_for(Option::is_some).await.ok()?
    }

    /// Stops taking requests, and flushes. Returns whether all that were taken have been answered, apart
    /// from those that wait for a lock.
    pub async fn drain(&self) -> bool {
        self.stop.cancel();
        let drained = self.ended().await.is_some();
        // A failure stays on record in the ledger, for the application's next fsync.
        self.flush().await.ok();
        drained
    }

    /// Makes everything that has been answered durable.
    pub async fn flush(&self) -> Result<(), Errno> {
        self.filesystem().await?.flush().await
    }

    /// Flushes, and ends the session. Whatever still uses the mount fails from now on.
    pub async fn close(&self) -> Result<(), Errno> {
        self.filesystem().await?.unmount().await
    }

    /// Gives the root to a group, which everything created below it then inherits.
    pub async fn set_root_group(&self, gid: u32) -> Result<(), Errno> {
        let filesystem = self.filesystem().await?;
        let root = filesystem.attributes(cuttle_fs::ROOT).await?;
        if root.gid != gid || root.mode & GROUP_BITS != GROUP_BITS {
            let mut change = Change::default();
            (change.gid, change.mode) = (Some(gid), Some(root.mode | GROUP_BITS));
            filesystem.set_attributes(cuttle_fs::ROOT, change).await?;
        }
        filesystem.flush().await
    }

    pub async fn usage(&self) -> Result<Space, Errno> {
        self.filesystem().await?.space().await
    }

    pub async fn filesystem(&self) -> Result<Filesystem, Errno> {
        let mut published = self.filesystem.clone();
        published.wait_for(Option::is_some).await.ok().and_then(|found| found.clone()).ok_or(Errno::IO)
    }
}

/// Gives up only when trying again cannot help. The mount's requests then fail.
async fn resume(client: Client, volume: String, ledger: Arc<OwnedFd>) -> Option<Filesystem> {
    let mut reported = false;
    loop {
        match Filesystem::resume(&client, &ledger).await {
            Ok(filesystem) => {
                tracing::info!(volume, "took over a mount");
                return Some(filesystem);
            }
            Err(error) if !error.is_transient() => {
                tracing::error!(volume, "its I/O fails from now on: {error}");
                return None;
            }
            Err(_) if reported => {}
            Err(error) => {
                tracing::warn!(volume, "its I/O waits: {error}");
                reported = true;
            }
        }
        tokio::time::sleep(RESUME_INTERVAL).await;
    }
}
