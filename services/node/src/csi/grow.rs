//! Grows a filesystem to fill its device. One that does so already is left as it is.
//!
//! Invariant: it grows while mounted, through its journal, wherever the kernel allows that.

use std::path::Path;

use rustix::thread::{CapabilitySet, capabilities};
use tokio::process::Command;
use tonic::{Code, Status};

use super::access::Filesystem;
use super::cannot;
use super::format::run;
use crate::sys::isolated;

/// `e2fsck` has corrected all that it found.
const CHECKED: i32 = 1;

/// Fails with `FailedPrecondition` if only [`unmounted`] can do it.
pub async fn mounted(filesystem: Filesystem, device: &Path, folder: &Path) -> Result<(), Status> {
    let is_allowed =
        || capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_RESOURCE));
    match filesystem {
        Filesystem::Xfs => run(Command::new("xfs_growfs").arg("-d").arg(folder), 0).await,
        Filesystem::Ext4 => match run(Command::new("resize2fs").arg(device), 0).await {
            Err(_) if !is_allowed() => Err(Status::new(
                Code::FailedPrecondition,
                "growing a mounted ext4 needs CAP_SYS_RESOURCE, which this node's containers lack; stop the \
                 volume's pods, and it grows when it is next mounted",
            )),
            grown => grown,
        },
    }
}

/// For ext4 alone.
pub async fn unmounted(device: &Path) -> Result<(), Status> {
    run(Command::new("e2fsck").args(["-f", "-p"]).arg(device), CHECKED).await?;
    run(Command::new("resize2fs").arg(device), 0).await?;
    isolated::sync_device(device).await.map_err(cannot("write the grown filesystem"))
}
