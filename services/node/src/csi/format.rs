//! Makes a volume's filesystem.
//!
//! Invariant: a volume is formatted only while its own record says that it never was, and is mounted only
//! after the record says otherwise. The device is never probed: a read error looks like a blank disk.

use std::path::Path;
use std::process::Stdio;

use cuttle_block::{Volume, Volumes};
use tokio::process::Command;
use tonic::Status;

use super::access::Filesystem;
use super::{cannot, status};
use crate::sys::isolated;

/// Readies a freshly opened volume for its first use, if this is it.
pub async fn prepare(
    volumes: &Volumes,
    volume: &Volume,
    device: &Path,
    filesystem: Option<Filesystem>,
) -> Result<(), Status> {
    match (filesystem, volume.is_read_only()) {
        _ if !volume.never_formatted() => return Ok(()),
        (Some(filesystem), false) => make_filesystem(filesystem, device).await?,
        (Some(_), true) => {
            let name = volume.name();
            return Err(Status::failed_precondition(format!(
                "volume {name:?} has no filesystem yet; mount it read-write once"
            )));
        }
        // What a pod writes to a raw device must not be formatted over either.
        (None, false) => {}
        (None, true) => return Ok(()),
    }
    volumes.mark_formatted(volume.name()).await.map_err(status)
}

async fn make_filesystem(filesystem: Filesystem, device: &Path) -> Result<(), Status> {
    // Forced, since an interrupted attempt may have left half a filesystem. No write is under 4 KiB.
    let arguments: &[&str] = match filesystem {
        Filesystem::Ext4 => &["-q", "-F", "-b", "4096", "-m", "0"],
        Filesystem::Xfs => &["-q", "-f", "-s", "size=4096"],
    };
    run(Command::new(format!("mkfs.{}", filesystem.name())).args(arguments).arg(device), 0).await?;
    isolated::sync_device(device).await.map_err(cannot("write the new filesystem"))
}

/// Runs a filesystem's tool, which has failed if its exit status is above `highest`.
pub async fn run(command: &mut Command, highest: i32) -> Result<(), Status> {
    let program = command.as_std().get_program().display().to_string();
    let output =
        command.stdin(Stdio::null()).output().await.map_err(cannot(format_args!("run {program}")))?;
    if output.status.code().is_some_and(|code| code <= highest) {
        return Ok(());
    }
    let complaint = String::from_utf8_lossy(&output.stderr);
    // Some of them print their version first.
    let lines: Vec<_> = complaint.lines().filter(|line| !line.is_empty()).take(2).collect();
    Err(Status::internal(format!("{program} failed ({}): {}", output.status, lines.join("; "))))
}
