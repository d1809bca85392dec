//! A volume as a kernel block device: a loop device over a FUSE file that is mounted nowhere.
//!
//! The device lives while something has it open. When the last user closes it, the kernel takes apart
//! the loop device and then the filesystem, so even a killed server leaves nothing to clean up.

mod file;
#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use self::file::DiskFile;
use crate::disk::Disk;
use crate::fuse::{End, Mounted, Session};
use crate::sys::isolated::{self, Pin};

/// How long a device may stay open after its server lets go: udev looks at it after every change.
const CLOSE_TIME_MAX: Duration = Duration::from_secs(5);
/// Characters of a volume's name in its file's, which must stay under 256 bytes.
const LABEL_CHARACTERS_MAX: usize = 50;

/// A volume cannot be made into a block device.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DeviceError {
    #[error("cannot mount FUSE: {0}; run as root, on Linux 5.9 or later with the module `fuse`")]
    Fuse(io::Error),
    #[error("cannot make a loop device: {0}; run as root, with the module `loop` and the host's /dev")]
    Loop(io::Error),
}

/// What a successor needs to know of a device.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Description {
    pub path: PathBuf,
    /// Unique, since a loop device's number is reused.
    file: String,
    /// When the device was made. It may have grown since.
    pub size: u64,
    pub read_only: bool,
    pub can_resend: bool,
}

/// Dropping it stops serving. The device then fails, unless a keeper holds its connection.
pub(crate) struct Device {
    pub description: Description,
    pub connection: Arc<OwnedFd>,
    pin: Mutex<Option<Pin>>,
    server: Server,
}

struct Server {
    stop: CancellationToken,
    end: watch::Receiver<Option<End>>,
    _task: AbortOnDropHandle<()>,
}

impl Device {
    pub async fn create<D: Disk>(label: &str, disk: Arc<D>) -> Result<Self, DeviceError> {
        let Mounted { session, root, can_resend } = Session::mount().await.map_err(DeviceError::Fuse)?;
        let (size, read_only, connection) = (disk.size(), disk.is_read_only(), session.connection());
        let server = Server::start(session, size, false, async { Some(disk) });
        let label: String = label.chars().filter(|c| *c != '/').take(LABEL_CHARACTERS_MAX).collect();
        let file = format!("cuttle-{label}-{}", uuid::Uuid::new_v4().simple());
        let (pin, path) =
            isolated::attach_loop(root, file.clone(), read_only).await.map_err(DeviceError::Loop)?;
        let description = Description { path, file, size, read_only, can_resend };
        Ok(Self { description, connection, pin: Some(pin).into(), server })
    }

    /// Takes over a predecessor's device. Its requests wait until `open` has fenced the predecessor, and
    /// fail if that yields no disk.
    pub fn resume<D: Disk>(
        description: Description,
        connection: Arc<OwnedFd>,
        open: impl Future<Output = Option<Arc<D>>> + Send + 'static,
    ) -> io::Result<Self> {
        let pin = Pin::hold(File::open(&description.path)?.as_fd())?;
        let number = description.path.file_name().unwrap_or_default();
        let backing = fs::read_to_string(Path::new("/sys/block").join(number).join("loop/backing_file"))?;
        if !backing.contains(&description.file) {
            return Err(io::Error::new(io::ErrorKind::NotFound, "its loop device now serves something else"));
        }
        let session = Session::adopt(connection.clone())?;
        let server = Server::start(session, description.size, description.can_resend, open);
        Ok(Self { description, connection, pin: Some(pin).into(), server })
    }

    /// Makes the device as large as its disk has become. It may be in use.
    pub async fn grow(&self, size: u64) -> io::Result<()> {
        file::announce_size(self.connection.as_fd(), size)?;
        isolated::resize_loop(&self.description.path).await
    }

    pub fn is_serving(&self) -> bool {
        self.server.end.has_changed().is_ok()
    }

    /// Waits until serving has ended. `None` means that it failed.
    pub async fn ended(&self) -> Option<End> {
        *self.server.end.clone().wait_for(Option::is_some).await.ok()?
    }

    /// Stops taking requests. Returns whether all that were taken have been answered.
    pub async fn drain(&self) -> bool {
        self.server.stop.cancel();
        self.ended().await.is_some()
    }

    /// Lets go of the device. Returns whether it is gone; if not, it is served until its last user
    /// closes it.
    pub async fn release(&self) -> bool {
        *self.pin.lock().unwrap_or_else(PoisonError::into_inner) = None;
        tokio::time::timeout(CLOSE_TIME_MAX, self.ended()).await.is_ok()
    }
}

impl Server {
    fn start<D: Disk>(
        mut session: Session,
        size: u64,
        resend: bool,
        open: impl Future<Output = Option<Arc<D>>> + Send + 'static,
    ) -> Self {
        let (stop, (report, end)) = (CancellationToken::new(), watch::channel(None));
        let stopped = stop.clone();
        let serve = async move {
            let Some(disk) = stopped.run_until_cancelled(open).await else { return Ok(End::Drained) };
            if resend {
                session.resend()?;
            }
            session.serve(&DiskFile { disk: disk.as_deref(), size }, &stopped).await
        };
        let task = tokio::spawn(async move {
            match serve.await {
                Ok(end) => report.send_modify(|slot| *slot = Some(end)),
                Err(error) => tracing::error!("cannot serve a device: {error}"),
            }
        });
        Self { stop, end, _task: AbortOnDropHandle::new(task) }
    }
}
