//! A volume of either kind on this node, and how it is shown to pods.

use std::ffi::OsStr;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use cuttle_block::AttachmentId;
use cuttle_proto::csi::VolumeUsage;
use rustix::mount::MountFlags;
use tonic::Status;

use super::access::Access;
use super::{cannot, mounts};
use crate::keeper::link::Link;
use crate::sys::isolated;

/// How long a stopping plugin waits for the requests that it has taken.
pub const DRAIN_TIME_MAX: Duration = Duration::from_secs(5);

/// What the kubelet asks for.
pub struct Wanted {
    pub volume: String,
    /// A block volume has one, and a shared filesystem has none.
    pub attachment: Option<AttachmentId>,
    pub staging: PathBuf,
    pub access: Access,
}

/// Where a volume is staged.
pub struct Place {
    pub staging: PathBuf,
    /// With this, nothing is mounted at the staging path.
    pub raw_device: Option<PathBuf>,
    pub read_only: bool,
    /// Restrictions of the staged mount, which a pod's own flags must not lift.
    pub kept_flags: MountFlags,
    /// Where the volume is published, if it may be so only once.
    pub only_target: Option<PathBuf>,
}

#[tonic::async_trait]
pub trait Staged: Send + Sync {
    fn place(&self) -> Place;

    /// Whether it is still served, and not the remains of an earlier attachment.
    fn is_alive_for(&self, wanted: &Wanted) -> bool;

    /// Whether it is staged in the way that this use needs.
    fn offers(&self, access: &Access) -> bool;

    /// Readies it for a pod, just before it is mounted at `target`.
    async fn admit(&self, keeper: &Link, target: &Path, access: &Access) -> Result<(), Status>;

    async fn usage(&self) -> Result<Vec<VolumeUsage>, Status>;

    /// Shows pods the size that the volume has in the cluster, and returns that.
    async fn expand(&self, keeper: &Link, required: u64) -> Result<u64, Status>;

    /// Writes back and unmounts. Dropping `self` then fails whatever still uses it.
    async fn remove(&self, keeper: &Link) -> Result<(), Status>;

    /// Stops serving, and leaves the rest to the next plugin.
    async fn hand_over(&self, keeper: &Link);
}

impl dyn Staged {
    pub fn is_at(&self, staging: &Path) -> bool {
        self.place().staging == staging
    }

    /// Whether this is what is wanted, rather than something to replace.
    pub fn fulfils(&self, wanted: &Wanted) -> Result<bool, Status> {
        let place = self.place();
        if !self.is_alive_for(wanted) {
            return Ok(false);
        }
        if place.staging != wanted.staging || !self.offers(&wanted.access) {
            let refusal = format!("the volume is staged in another way at {}", place.staging.display());
            return Err(Status::already_exists(refusal));
        }
        Ok(place.raw_device.is_some() || find_mount(&place.staging)?.is_some())
    }

    pub async fn publish(&self, keeper: &Link, target: &Path, access: &Access) -> Result<(), Status> {
        let place = self.place();
        if let Some(other) = place.only_target.as_ref().filter(|other| *other != target)
            && find_mount(other)?.is_some()
        {
            return Err(Status::failed_precondition("the volume is for one pod at a time, and one has it"));
        }
        let (mut flags, _) = mounts::parse_options(access.options.iter().map(String::as_str));
        if access.read_only || place.read_only {
            flags |= MountFlags::RDONLY;
        }
        match find_mount(target)? {
            Some(found) if !self.is_shown_by(&found)? => unmount(target).await?,
            Some(found) if found.read_only == flags.contains(MountFlags::RDONLY) => return Ok(()),
            Some(_) => return Err(Status::already_exists("the volume is published there in the other mode")),
            None => {}
        }
        let created = if place.raw_device.is_some() {
            fs::File::create_new(target).map(drop)
        } else {
            fs::create_dir(target)
        };
        if let Err(error) = created
            && error.kind() != ErrorKind::AlreadyExists
        {
            return Err(cannot(format_args!("create {}", target.display()))(error));
        }
        self.admit(keeper, target, access).await?;
        let source = place.raw_device.as_ref().unwrap_or(&place.staging);
        let flags = (!flags.is_empty()).then_some(flags | place.kept_flags);
        mounts::bind(source, target, flags).map_err(cannot(format_args!("mount at {}", target.display())))
    }

    /// Whether a mount shows this volume as it is staged now.
    pub fn is_shown_by(&self, found: &mounts::MountPoint) -> Result<bool, Status> {
        let place = self.place();
        Ok(match place.raw_device {
            None => find_mount(&place.staging)?.is_some_and(|staging| staging.device == found.device),
            Some(device) => Path::new(OsStr::from_bytes(&found.root)).file_name() == device.file_name(),
        })
    }
}

pub fn find_mount(path: &Path) -> Result<Option<mounts::MountPoint>, Status> {
    mounts::find(path).map_err(cannot("read the mount table"))
}

/// Removes every mount at `path`.
pub async fn unmount(path: &Path) -> Result<(), Status> {
    while find_mount(path)?.is_some() {
        isolated::unmount(path).await.map_err(cannot(format_args!("unmount {}", path.display())))?;
    }
    Ok(())
}
