//! One block volume on this node: its device, and its mount at the staging path.

use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;
use std::{fs, io};

use cuttle_block::{AttachmentId, Volume, VolumeError, Volumes};
use cuttle_proto::csi::VolumeUsage;
use cuttle_proto::csi::volume_usage::Unit;
use rustix::mount::MountFlags;
use serde::{Deserialize, Serialize};
use tonic::{Code, Status};

use super::access::{Access, Filesystem};
use super::staged::{DRAIN_TIME_MAX, Place, Staged, Wanted, find_mount, unmount};
use super::{Driver, cannot, format, grow, mounts, status};
use crate::device::{Description, Device};
use crate::disk::VolumeDisk;
use crate::keeper::link::{Link, Mount};
use crate::sys::isolated;

/// The pause between attempts to open an inherited volume, whose I/O waits meanwhile.
const REOPEN_INTERVAL: Duration = Duration::from_millis(500);

/// What the keeper passes on to the next plugin, which may be a later version: only add fields.
#[derive(Clone, Deserialize, Serialize)]
struct Note {
    volume: String,
    attachment: String,
    staging: PathBuf,
    filesystem: Option<Filesystem>,
    device: Description,
    /// Where the volume is published, if it may be so only once.
    only_target: Option<PathBuf>,
    /// Whether the last plugin answered every request that it took.
    drained: bool,
}

pub struct StagedBlock {
    note: Mutex<Note>,
    device: Device,
    /// Empty until an inherited volume has been opened again.
    volume: Arc<OnceLock<Volume>>,
}

impl Note {
    fn key(&self) -> String {
        Driver::Block.key(&self.volume)
    }

    async fn deposit(&self, keeper: &Link, connection: &Arc<OwnedFd>) {
        let note = serde_json::to_string(self).expect("its paths came from text");
        let mount =
            Mount { note, descriptors: vec![connection.clone()], device: Some(self.device.path.clone()) };
        keeper.hold(&self.key(), mount).await;
    }
}

impl StagedBlock {
    /// The keeper hears of the volume last. Until then a crash must fail its I/O, or `mkfs` and `mount`
    /// would wait for a successor that cannot start while they keep this container alive.
    pub async fn create(
        volumes: &Volumes,
        keeper: &Link,
        wanted: &Wanted,
        attachment: AttachmentId,
    ) -> Result<Self, Status> {
        let volume = volumes.open(&wanted.volume, attachment).await.map_err(status)?;
        let disk = Arc::new(VolumeDisk::new(volume.clone()));
        let device = Device::create(&wanted.volume, disk)
            .await
            .map_err(|error| Status::internal(error.to_string()))?;
        format::prepare(volumes, &volume, &device.description.path, wanted.access.filesystem).await?;
        if let Some(filesystem) = wanted.access.filesystem {
            mount(wanted, filesystem, &device.description).await?;
            if !volume.never_formatted() {
                fill(wanted, filesystem, &device.description).await?;
            }
        }
        let note = Note {
            volume: wanted.volume.clone(),
            attachment: attachment.to_string(),
            staging: wanted.staging.clone(),
            filesystem: wanted.access.filesystem,
            device: device.description.clone(),
            only_target: None,
            drained: false,
        };
        note.deposit(keeper, &device.connection).await;
        Ok(Self { note: note.into(), device, volume: Arc::new(volume.into()) })
    }

    /// Takes over from the previous plugin, and returns at once.
    pub async fn resume(volumes: &Volumes, keeper: &Link, inherited: Mount) -> io::Result<Self> {
        let note: Note = serde_json::from_str(&inherited.note)?;
        let attachment = note.attachment.parse().map_err(|_| ErrorKind::InvalidData)?;
        let connection = inherited.descriptors.into_iter().next().ok_or(ErrorKind::InvalidData)?;
        if !note.device.can_resend && !note.drained {
            return Err(io::Error::other("requests were lost, and Linux cannot resend them before 6.9"));
        }
        let note = Note { drained: false, ..note };
        note.deposit(keeper, &connection).await;
        let volume = Arc::new(OnceLock::new());
        let (slot, reopening) = (volume.clone(), reopen(volumes.clone(), note.volume.clone(), attachment));
        let reopened = async move {
            let opened = reopening.await?;
            Some(Arc::new(VolumeDisk::new(slot.get_or_init(|| opened).clone())))
        };
        let device = Device::resume(note.device.clone(), connection, reopened)?;
        Ok(Self { note: note.into(), device, volume })
    }

    fn note(&self) -> Note {
        self.note.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    async fn amend(&self, keeper: &Link, change: impl FnOnce(&mut Note)) {
        change(&mut self.note.lock().unwrap_or_else(PoisonError::into_inner));
        self.note().deposit(keeper, &self.device.connection).await;
    }
}

#[tonic::async_trait]
impl Staged for StagedBlock {
    fn place(&self) -> Place {
        let note = self.note();
        Place {
            staging: note.staging,
            raw_device: note.filesystem.is_none().then_some(note.device.path),
            read_only: note.device.read_only,
            kept_flags: MountFlags::empty(),
            only_target: note.only_target,
        }
    }

    fn is_alive_for(&self, wanted: &Wanted) -> bool {
        wanted.attachment.is_some_and(|id| id.to_string() == self.note().attachment)
            && self.device.is_serving()
    }

    fn offers(&self, access: &Access) -> bool {
        self.note().filesystem == access.filesystem
    }

    async fn admit(&self, keeper: &Link, target: &Path, access: &Access) -> Result<(), Status> {
        if access.exclusive {
            self.amend(keeper, |note| note.only_target = Some(target.into())).await;
        }
        Ok(())
    }

    async fn usage(&self) -> Result<Vec<VolumeUsage>, Status> {
        let note = self.note();
        if note.filesystem.is_none() {
            return Ok(vec![VolumeUsage {
                total: note.device.size as i64,
                unit: Unit::Bytes.into(),
                ..Default::default()
            }]);
        }
        filesystem_usage(note.staging).await.map_err(cannot("measure the filesystem"))
    }

    async fn expand(&self, keeper: &Link, required: u64) -> Result<u64, Status> {
        let volume =
            self.volume.get().ok_or_else(|| Status::unavailable("the volume is not open again yet"))?;
        volume.refresh().await.map_err(status)?;
        let (size, note) = (volume.size(), self.note());
        if size < required {
            return Err(Status::out_of_range(format!(
                "the volume has {size} bytes; grow it in the cluster first"
            )));
        }
        // For the reason given at `create`.
        keeper.release(&note.key()).await;
        let grown = async {
            self.device.grow(size).await.map_err(cannot("grow the device"))?;
            match note.filesystem {
                Some(filesystem) if is_writable(&note.staging)? => {
                    grow::mounted(filesystem, &note.device.path, &note.staging).await
                }
                _ => Ok(()),
            }
        }
        .await;
        self.amend(keeper, |note| note.device.size = size).await;
        grown.map(|()| size)
    }

    async fn remove(&self, keeper: &Link) -> Result<(), Status> {
        let note = self.note();
        let is_mounted = note.filesystem.is_some() && find_mount(&note.staging)?.is_some();
        // First, for the reason given at `create`.
        keeper.release(&note.key()).await;
        // Unmounting writes nothing back while another mount namespace has a copy.
        let synced = match is_mounted {
            true => isolated::sync_filesystem(&note.staging).await,
            false if self.device.is_serving() => isolated::sync_device(&note.device.path).await,
            false => Ok(()),
        };
        // A fenced volume fails here, and must still be able to go.
        if let Err(error) = synced {
            tracing::warn!(volume = note.volume, "cannot write back before unstaging: {error}");
        }
        if is_mounted && let Err(error) = unmount(&note.staging).await {
            note.deposit(keeper, &self.device.connection).await;
            return Err(error);
        }
        if !self.device.release().await {
            tracing::warn!(
                volume = note.volume,
                "something still has the device open; its I/O fails from now on"
            );
        }
        Ok(())
    }

    async fn hand_over(&self, keeper: &Link) {
        let drained = tokio::time::timeout(DRAIN_TIME_MAX, self.device.drain()).await.unwrap_or(false);
        if drained && !self.device.description.can_resend {
            self.amend(keeper, |note| note.drained = true).await;
        }
    }
}

async fn mount(wanted: &Wanted, filesystem: Filesystem, device: &Description) -> Result<(), Status> {
    // XFS refuses a second mount of one UUID, and a pod may still hold a dead mount of this volume.
    let own = (filesystem == Filesystem::Xfs).then_some("nouuid");
    let (mut flags, data) =
        mounts::parse_options(wanted.access.options.iter().map(String::as_str).chain(own));
    if device.read_only {
        flags |= MountFlags::RDONLY;
    }
    fs::create_dir_all(&wanted.staging)
        .map_err(cannot(format_args!("create {}", wanted.staging.display())))?;
    let (name, kind) = (&wanted.volume, filesystem.name());
    isolated::mount(&device.path, &wanted.staging, kind, flags, &data).await.map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::ReadOnlyFilesystem => "its journal must be replayed, so mount it read-write once",
            _ => "check that it holds that filesystem and that the mount options are valid (see `dmesg`)",
        };
        Status::internal(format!("cannot mount volume {name:?} as {kind}: {error}; {remedy}"))
    })
}

/// Grows a filesystem that is smaller than its device, as a larger copy's is. Its files are worth more than
/// the room, so it stays mounted if that fails.
async fn fill(wanted: &Wanted, filesystem: Filesystem, device: &Description) -> Result<(), Status> {
    if !is_writable(&wanted.staging)? {
        return Ok(());
    }
    let mut grown = grow::mounted(filesystem, &device.path, &wanted.staging).await;
    if grown.as_ref().is_err_and(|refusal| refusal.code() == Code::FailedPrecondition) {
        unmount(&wanted.staging).await?;
        grown = grow::unmounted(&device.path).await;
        mount(wanted, filesystem, device).await?;
    }
    if let Err(error) = grown {
        tracing::warn!(volume = wanted.volume, "its filesystem stays smaller than it: {}", error.message());
    }
    Ok(())
}

fn is_writable(staging: &Path) -> Result<bool, Status> {
    Ok(find_mount(staging)?.is_some_and(|mount| !mount.read_only))
}

/// Fences the previous plugin. Gives up only when the attachment is gone, which has fenced it too.
async fn reopen(volumes: Volumes, name: String, attachment: AttachmentId) -> Option<Volume> {
    let mut reported = false;
    loop {
        match volumes.open(&name, attachment).await {
            Ok(volume) => {
                tracing::info!(volume = name, "took over a mount");
                return Some(volume);
            }
            Err(
                error @ (VolumeError::Detached { .. }
                | VolumeError::NotFound { .. }
                | VolumeError::Deleting { .. }),
            ) => {
                tracing::error!(volume = name, "its I/O fails from now on: {error}");
                return None;
            }
            Err(_) if reported => {}
            Err(error) => {
                tracing::warn!(volume = name, "its I/O waits: {error}");
                reported = true;
            }
        }
        tokio::time::sleep(REOPEN_INTERVAL).await;
    }
}

async fn filesystem_usage(path: PathBuf) -> std::io::Result<Vec<VolumeUsage>> {
    let counts = tokio::task::spawn_blocking(move || rustix::fs::statvfs(path)).await??;
    let usage = |unit: Unit, scale: u64, [total, free, available]: [u64; 3]| VolumeUsage {
        total: total.saturating_mul(scale) as i64,
        used: total.saturating_sub(free).saturating_mul(scale) as i64,
        available: available.saturating_mul(scale) as i64,
        unit: unit.into(),
    };
    Ok(vec![
        usage(Unit::Bytes, counts.f_frsize, [counts.f_blocks, counts.f_bfree, counts.f_bavail]),
        usage(Unit::Inodes, 1, [counts.f_files, counts.f_ffree, counts.f_favail]),
    ])
}
