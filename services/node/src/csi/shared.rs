//! One shared filesystem on this node: a FUSE mount at the staging path.
//!
//! Invariant: the keeper holds the mount, with the changes that were answered but are not yet durable, until
//! they are. Nothing here goes through the mount, whose server is this very process.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use cuttle_client::Client;
use cuttle_fs::{MountError, Options, Space};
use cuttle_proto::csi::VolumeUsage;
use cuttle_proto::csi::volume_usage::Unit;
use rustix::mount::MountFlags;
use serde::{Deserialize, Serialize};
use tonic::{Code, Status};

use super::access::Access;
use super::staged::{DRAIN_TIME_MAX, Place, Staged, Wanted, unmount};
use super::{Driver, cannot};
use crate::keeper::link::{Link, Mount};
use crate::shared::{Description, Share, ShareError};

/// What the keeper passes on to the next plugin, which may be a later version: only add fields.
#[derive(Clone, Deserialize, Serialize)]
struct Note {
    share: Description,
    staging: PathBuf,
    only_target: Option<PathBuf>,
    /// Whether the last plugin answered every request that it took.
    drained: bool,
}

pub struct StagedShare {
    note: Mutex<Note>,
    share: Share,
}

impl StagedShare {
    pub async fn create(client: &Client, keeper: &Link, node: &str, wanted: &Wanted) -> Result<Self, Status> {
        let Wanted { volume, staging, access, .. } = wanted;
        let mut options = Options::new(node);
        (options.read_only, options.exclusive, options.keep_ledger) =
            (access.read_only, !access.many_nodes, true);
        std::fs::create_dir_all(staging).map_err(cannot(format_args!("create {}", staging.display())))?;
        let share = Share::create(client, volume, staging, options).await.map_err(status)?;
        let note = Note {
            share: share.description.clone(),
            staging: staging.clone(),
            only_target: None,
            drained: false,
        };
        let staged = Self { note: note.into(), share };
        staged.amend(keeper, |_| {}).await;
        Ok(staged)
    }

    /// Takes over from the previous plugin, and returns at once.
    pub async fn resume(client: &Client, keeper: &Link, inherited: Mount) -> io::Result<Self> {
        let note: Note = serde_json::from_str(&inherited.note)?;
        if !note.share.can_resend && !note.drained {
            return Err(io::Error::new(
                ErrorKind::Unsupported,
                "requests were lost, and Linux cannot resend them before 6.9",
            ));
        }
        // Before any request is taken, since a crash would then lose it.
        let note = Note { drained: false, ..note };
        keeper.hold(&note.key(), Mount { note: note.encode(), ..inherited.clone() }).await;
        let share = Share::resume(client, note.share.clone(), inherited.descriptors)?;
        Ok(Self { note: note.into(), share })
    }

    fn note(&self) -> Note {
        self.note.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    async fn amend(&self, keeper: &Link, change: impl FnOnce(&mut Note)) {
        change(&mut self.note.lock().unwrap_or_else(PoisonError::into_inner));
        let note = self.note();
        keeper
            .hold(
                &note.key(),
                Mount { note: note.encode(), descriptors: self.share.descriptors(), device: None },
            )
            .await;
    }

    async fn space(&self) -> Result<Space, Status> {
        self.share.usage().await.map_err(io::Error::from).map_err(cannot("measure the filesystem"))
    }
}

impl Note {
    fn key(&self) -> String {
        Driver::Filesystem.key(&self.share.volume)
    }

    fn encode(&self) -> String {
        serde_json::to_string(self).expect("its paths came from text")
    }
}

#[tonic::async_trait]
impl Staged for StagedShare {
    fn place(&self) -> Place {
        let Note { share, staging, only_target, .. } = self.note();
        let kept_flags = MountFlags::NODEV | MountFlags::NOSUID;
        Place { staging, raw_device: None, read_only: share.read_only, kept_flags, only_target }
    }

    fn is_alive_for(&self, _: &Wanted) -> bool {
        self.share.is_serving()
    }

    fn offers(&self, access: &Access) -> bool {
        access.read_only || !self.share.description.read_only
    }

    async fn admit(&self, keeper: &Link, target: &Path, access: &Access) -> Result<(), Status> {
        if let Some(group) = access.group.filter(|_| !access.read_only) {
            let changed = self.share.set_root_group(group).await;
            changed
                .map_err(io::Error::from)
                .map_err(cannot(format_args!("give the volume to group {group}")))?;
        }
        if access.exclusive {
            self.amend(keeper, |note| note.only_target = Some(target.into())).await;
        }
        Ok(())
    }

    /// Inodes are left out, since they have no limit.
    async fn usage(&self) -> Result<Vec<VolumeUsage>, Status> {
        let space = self.space().await?;
        Ok(vec![VolumeUsage {
            total: space.bytes_total as i64,
            used: space.bytes_used as i64,
            available: space.bytes_total.saturating_sub(space.bytes_used) as i64,
            unit: Unit::Bytes.into(),
        }])
    }

    /// Its size is a quota, which the metadata server tells every mount.
    async fn expand(&self, _: &Link, _: u64) -> Result<u64, Status> {
        Ok(self.space().await?.bytes_total)
    }

    async fn remove(&self, keeper: &Link) -> Result<(), Status> {
        let note = self.note();
        // A fenced mount fails here, and must still be able to go.
        let lost =
            |errno| tracing::warn!(volume = note.share.volume, "cannot write back before unstaging: {errno}");
        self.share.flush().await.unwrap_or_else(lost);
        // Unmounting may wait for this process, so from here a crash must fail the mount.
        keeper.release(&note.key()).await;
        if let Err(error) = unmount(&note.staging).await {
            self.amend(keeper, |_| {}).await;
            return Err(error);
        }
        self.share.close().await.unwrap_or_else(lost);
        Ok(())
    }

    async fn hand_over(&self, keeper: &Link) {
        let drained = tokio::time::timeout(DRAIN_TIME_MAX, self.share.drain()).await.unwrap_or(false);
        if drained && !self.share.description.can_resend {
            self.amend(keeper, |note| note.drained = true).await;
        }
    }
}

fn status(error: ShareError) -> Status {
    let code = match &error {
        ShareError::Mount(MountError::NotFound { .. }) => Code::NotFound,
        ShareError::Mount(MountError::Exclusive { .. }) => Code::FailedPrecondition,
        ShareError::Mount(error) if error.is_transient() => Code::Unavailable,
        _ => Code::Internal,
    };
    Status::new(code, error.to_string())
}
