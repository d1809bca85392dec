//! Calls that can wait for a volume's I/O, each made on a thread with a descriptor table of its own.
//!
//! Invariant: no thread that waits for a FUSE reply keeps `/dev/fuse` open. Such a wait ignores even
//! SIGKILL, and ends only when the request is answered or the descriptor's last copy is closed. If the
//! waiting thread shared its table with the server, killing the process would leave the two waiting for
//! each other until a reboot. Closing a device counts as such a call, since the last close writes back.

#![allow(unsafe_code)]

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread;

use rustix::fs::{Mode, OFlags};
use rustix::mount::{MountFlags, UnmountFlags};

use super::loop_device;

/// The first descriptor after the standard streams, which an isolated thread keeps for its panics.
const FIRST_CLOSED: u32 = 3;

/// Keeps a loop device open, and so in existence, until dropped.
pub struct Pin {
    _release: mpsc::Sender<()>,
}

impl Pin {
    /// Holds a copy of `device`.
    pub fn hold(device: BorrowedFd<'_>) -> io::Result<Self> {
        let (release, released) = mpsc::channel();
        let work = move |_device| while released.recv().is_ok() {};
        // SAFETY: the work uses only the descriptor that it is given, and a channel.
        unsafe { spawn(Some(device), work)? };
        Ok(Self { _release: release })
    }
}

/// Makes a loop device over the file `name` in the folder `root`.
pub async fn attach_loop(root: OwnedFd, name: String, read_only: bool) -> io::Result<(Pin, PathBuf)> {
    let (release, released) = mpsc::channel::<()>();
    let (report, reported) = mpsc::channel();
    let attach = move |root: Option<OwnedFd>| {
        let access = if read_only { OFlags::RDONLY } else { OFlags::RDWR };
        let root = root.ok_or(io::ErrorKind::NotFound)?;
        let file = rustix::fs::openat(root, name, access | OFlags::DIRECT, Mode::empty())?;
        loop_device::attach(file.as_fd(), read_only)
    };
    let work = move |root| match attach(root) {
        Ok((_device, path)) => {
            let _ = report.send(Ok(path));
            while released.recv().is_ok() {}
        }
        Err(error) => drop(report.send(Err(error))),
    };
    // SAFETY: the work uses only the descriptor that it is given, those that it opens, and channels.
    unsafe { spawn(Some(root.as_fd()), work)? };
    Ok((Pin { _release: release }, outcome(reported).await?))
}

pub async fn mount(
    device: &Path,
    target: &Path,
    kind: &'static str,
    flags: MountFlags,
    data: &str,
) -> io::Result<()> {
    let (device, target, data) = (device.to_owned(), target.to_owned(), CString::new(data)?);
    // SAFETY: the call uses no descriptor.
    unsafe { run(move || Ok(rustix::mount::mount(device, target, kind, flags, &*data)?)) }.await
}

pub async fn unmount(target: &Path) -> io::Result<()> {
    let target = target.to_owned();
    // SAFETY: the call uses no descriptor.
    unsafe { run(move || Ok(rustix::mount::unmount(target, UnmountFlags::NOFOLLOW)?)) }.await
}

/// Takes a mount out of the tree, even while it is in use.
pub async fn detach(target: &Path) -> io::Result<()> {
    let target = target.to_owned();
    // SAFETY: the call uses no descriptor.
    unsafe { run(move || Ok(rustix::mount::unmount(target, UnmountFlags::DETACH)?)) }.await
}

/// Writes back the filesystem that is mounted at `path`.
pub async fn sync_filesystem(path: &Path) -> io::Result<()> {
    let path = path.to_owned();
    // SAFETY: the call uses only the descriptor that it opens.
    unsafe { run(move || Ok(rustix::fs::syncfs(File::open(path)?)?)) }.await
}

/// Writes back what was written to `device` through the page cache.
pub async fn sync_device(device: &Path) -> io::Result<()> {
    let device = device.to_owned();
    // SAFETY: the call uses only the descriptor that it opens.
    unsafe { run(move || File::open(device)?.sync_all()) }.await
}

/// Makes a loop device take the size of its file, which it may ask the file's server for.
pub async fn resize_loop(device: &Path) -> io::Result<()> {
    let device = device.to_owned();
    // SAFETY: the call uses only the descriptor that it opens.
    unsafe { run(move || loop_device::resize(&File::open(device)?)) }.await
}

/// Whether a filesystem, or anything else that claims whole devices, is using `device`.
pub async fn is_claimed(device: &Path) -> bool {
    let device = device.to_owned();
    let claim = move || Ok(rustix::fs::open(device, OFlags::RDONLY | OFlags::EXCL, Mode::empty()).map(drop)?);
    // SAFETY: the call uses only the descriptor that it opens.
    unsafe { run(claim) }.await.is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy)
}

/// # Safety
/// As for [`spawn`].
unsafe fn run(
    call: impl FnOnce() -> io::Result<()> + Send + 'static,
) -> impl Future<Output = io::Result<()>> {
    let (report, reported) = mpsc::channel();
    // SAFETY: the caller answers for `call`, and a channel of the standard library has no descriptor.
    let spawned = unsafe { spawn(None, move |_| drop(report.send(call()))) };
    async move {
        spawned?;
        outcome(reported).await
    }
}

/// An ordinary thread relays the result, because waking the runtime takes a descriptor.
async fn outcome<T: Send + 'static>(reported: mpsc::Receiver<io::Result<T>>) -> io::Result<T> {
    tokio::task::spawn_blocking(move || reported.recv().map_err(io::Error::other)?).await?
}

/// Starts `work` on a thread that has only the standard streams and its own copy of `keep`.
///
/// # Safety
/// `work` must not use or drop any other descriptor of the process, nor wake a task: on that thread the
/// same numbers are closed or name other files.
unsafe fn spawn(
    keep: Option<BorrowedFd<'_>>,
    work: impl FnOnce(Option<OwnedFd>) + Send + 'static,
) -> io::Result<()> {
    let keep = keep.map(|descriptor| descriptor.as_raw_fd());
    let (report, reported) = mpsc::channel();
    thread::Builder::new().name("isolated".into()).spawn(move || {
        // SAFETY: this thread runs nothing but `work`, for which the caller answers.
        let isolated = unsafe { isolate(keep.map(|descriptor| descriptor as u32)) };
        let proceed = isolated.is_ok();
        let _ = report.send(isolated);
        if proceed {
            // SAFETY: it was open when the table was copied, and nothing else owns this table's copy.
            work(keep.map(|descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) }));
        }
    })?;
    // `keep` is borrowed until the table has been copied.
    reported.recv().map_err(io::Error::other)?
}

/// # Safety
/// Afterwards the thread must use no descriptor that it had, except `keep` and the standard streams.
unsafe fn isolate(keep: Option<u32>) -> io::Result<()> {
    // A signal handler would write to its pipe's number, which here may name a volume.
    let mut signals = MaybeUninit::uninit();
    // SAFETY: `sigfillset` initialises the set before `pthread_sigmask` reads it.
    unsafe {
        libc::sigfillset(signals.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_BLOCK, signals.as_ptr(), std::ptr::null_mut());
    }
    // Unlike `unshare`, this call is allowed by containers' default seccomp profiles.
    let close = |first: u32, last: u32| {
        // SAFETY: the flag gives the thread a table of its own first, so no other thread loses anything.
        let result = unsafe { libc::syscall(libc::SYS_close_range, first, last, libc::CLOSE_RANGE_UNSHARE) };
        if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
    };
    let keep = keep.unwrap_or_default();
    close((keep + 1).max(FIRST_CLOSED), u32::MAX)?;
    if keep > FIRST_CLOSED { close(FIRST_CLOSED, keep - 1) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn a_pin_keeps_its_own_descriptor_open_and_no_other() {
        let (before, mut before_peer) = UnixStream::pair().unwrap();
        let (pinned, mut pinned_peer) = UnixStream::pair().unwrap();
        let (after, mut after_peer) = UnixStream::pair().unwrap();
        let pin = Pin::hold(pinned.as_fd()).unwrap();
        drop((before, pinned, after));

        assert_eq!(before_peer.read(&mut [0]).unwrap(), 0);
        assert_eq!(after_peer.read(&mut [0]).unwrap(), 0);
        assert!(!crate::socket::has_hung_up(&pinned_peer));
        drop(pin);
        assert_eq!(pinned_peer.read(&mut [0]).unwrap(), 0);
    }
}
