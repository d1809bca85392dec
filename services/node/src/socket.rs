//! Unix sockets that only their owner can reach, and that never replace anything but a dead socket.

use std::fs::{self, Permissions};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use tokio::net::UnixListener;

/// Connections that may wait to be accepted.
const BACKLOG: i32 = 128;

/// A socket cannot be served.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ListenError {
    #[error("another process listens on {path}; stop it, or choose another path")]
    InUse { path: PathBuf },
    #[error("{path} exists and is not a socket; choose another path")]
    NotSocket { path: PathBuf },
    #[error("cannot listen on {path}: {cause}; choose a path under 108 bytes in a folder that you can write")]
    Io { path: PathBuf, cause: io::Error },
}

/// Removes the socket's name when dropped.
pub(crate) struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        // A name left behind is replaced by the next listener.
        let _ = fs::remove_file(&self.0);
    }
}

pub(crate) fn listen_stream(path: &Path) -> Result<(UnixListener, SocketFile), ListenError> {
    let (socket, file) = listen(path, SocketType::STREAM)?;
    let listener = UnixListener::from_std(socket.into());
    Ok((listener.map_err(|cause| ListenError::Io { path: path.into(), cause })?, file))
}

/// Returns a listener that does not block.
pub(crate) fn listen(path: &Path, kind: SocketType) -> Result<(OwnedFd, SocketFile), ListenError> {
    let failed = |cause| ListenError::Io { path: path.into(), cause };
    match fs::symlink_metadata(path) {
        Ok(found) if !found.file_type().is_socket() => {
            return Err(ListenError::NotSocket { path: path.into() });
        }
        Ok(_) => match connect(path, kind, SocketFlags::NONBLOCK) {
            Err(Errno::CONNREFUSED) => fs::remove_file(path).map_err(failed)?,
            Ok(_) | Err(Errno::AGAIN | Errno::PROTOTYPE) => {
                return Err(ListenError::InUse { path: path.into() });
            }
            Err(errno) => return Err(failed(errno.into())),
        },
        Err(_) => {}
    }
    bind(path, kind).map_err(failed)
}

fn bind(path: &Path, kind: SocketType) -> io::Result<(OwnedFd, SocketFile)> {
    let socket =
        net::socket_with(AddressFamily::UNIX, kind, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK, None)?;
    net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    let file = SocketFile(path.into());
    // Nobody can connect before `listen`, so the wider mode of a moment ago let nobody in.
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    net::listen(&socket, BACKLOG)?;
    Ok((socket, file))
}

pub(crate) fn connect(path: &Path, kind: SocketType, flags: SocketFlags) -> Result<OwnedFd, Errno> {
    let socket = net::socket_with(AddressFamily::UNIX, kind, flags | SocketFlags::CLOEXEC, None)?;
    net::connect(&socket, &SocketAddrUnix::new(path)?)?;
    Ok(socket)
}

/// Whether the other end is closed both ways, even if what it sent is still unread.
pub(crate) fn has_hung_up(socket: impl AsFd) -> bool {
    let mut watched = [PollFd::new(&socket, PollFlags::HUP)];
    poll(&mut watched, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_dead_socket_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");

        fs::write(&path, "precious").unwrap();
        assert!(matches!(listen(&path, SocketType::STREAM), Err(ListenError::NotSocket { .. })));
        assert_eq!(fs::read(&path).unwrap(), b"precious");
        fs::remove_file(&path).unwrap();

        let dead = net::socket(AddressFamily::UNIX, SocketType::STREAM, None).unwrap();
        net::bind(&dead, &SocketAddrUnix::new(&path).unwrap()).unwrap();
        let live = listen(&path, SocketType::STREAM).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert!(matches!(listen(&path, SocketType::STREAM), Err(ListenError::InUse { .. })));

        drop(live);
        assert!(!path.exists());
    }
}
