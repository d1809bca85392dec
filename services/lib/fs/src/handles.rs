//! Opens, syncs and closes files.
//!
//! Invariant: an open file keeps at least a pin, so it outlives its last name. A sync succeeds only if
//! everything written to the file through this client is durable.

use cuttle_proto::fs::Lease;
use rustix::fs::FileType;
use rustix::io::Errno;

use crate::cache::kind;
use crate::leases::Hold;
use crate::ledger::{OpenRecord, Record};
use crate::state::State;
use crate::{Filesystem, Handle, Opened};

/// Sets the handles that the client numbers apart from those named by a tag.
const UNTAGGED: u64 = 1 << 63;

impl Filesystem {
    /// Opens a regular file, for reading and writing alike.
    pub async fn open(&self, inode: u64) -> Result<Opened, Errno> {
        let hold = self.shared.hold(inode, Lease::Read).await?;
        let handle = if self.tag == 0 { UNTAGGED | rand::random::<u64>() } else { self.tag };
        let mut state = self.shared.lock();
        let is_new = !state.handles.contains_key(&handle);
        let node = hold.node(&mut state)?;
        match kind(&node.inode) {
            FileType::RegularFile => {}
            FileType::Directory => return Err(Errno::ISDIR),
            _ => return Err(Errno::INVAL),
        }
        let unchanged = std::mem::replace(&mut node.validated, true);
        if is_new {
            node.opens += 1;
            let open = OpenRecord { handle, inode, broken: false };
            let place = state.ledger.put(0, || Record::Open(open), &[]);
            state.handles.insert(handle, (open, place));
        }
        Ok(Opened { handle: Handle(handle), unchanged })
    }

    /// Whether no other client can have changed a file's data since the last `open` or `revalidate` of it. If
    /// one can, the caller drops what it has cached.
    pub async fn revalidate(&self, inode: u64) -> Result<bool, Errno> {
        let hold = self.shared.hold(inode, Lease::Read).await?;
        let mut state = self.shared.lock();
        Ok(std::mem::replace(&mut hold.node(&mut state)?.validated, true))
    }

    /// Makes a file's data and attributes durable, with every change of names that this client made before.
    pub async fn sync(&self, handle: Handle) -> Result<(), Errno> {
        let inode = self.shared.lock().handles.get(&handle.0).ok_or(Errno::BADF)?.0.inode;
        let synced = async {
            self.shared.drain_file(inode).await?;
            self.sync_directory(inode).await
        };
        synced.await.and(self.shared.lock().opened(handle).map(drop))
    }

    /// Makes the changes to a directory durable, with every change of names that this client made before.
    pub async fn sync_directory(&self, inode: u64) -> Result<(), Errno> {
        let (era, sequence) = self.shared.update(|state| (state.era, state.deferred));
        let confirmed = self.shared.confirm(era, sequence).await;
        self.shared.lock().take_loss(inode).and(confirmed)
    }

    /// What closing one of a process's descriptors does: it drops the `fcntl` locks of `owner`, and fails if
    /// the handle has lost data or a lock with its session.
    pub async fn close_descriptor(&self, handle: Handle, owner: u64) -> Result<(), Errno> {
        let inode = self.shared.lock().opened(handle)?;
        self.unlock_all(inode, |locker| locker.owner == owner && !locker.flock).await
    }

    /// Drops the locks that were taken through a handle, and starts writing its data without waiting for that.
    pub async fn close(&self, handle: Handle) -> Result<(), Errno> {
        let Some(inode) = self.shared.lock().handles.get(&handle.0).map(|(open, _)| open.inode) else {
            return Ok(());
        };
        let unlocked = self.unlock_all(inode, |locker| locker.handle == handle.0).await;
        self.shared.update(|state| {
            let Some((_, place)) = state.handles.remove(&handle.0) else { return };
            state.ledger.free(place);
            let node = state.node(inode);
            node.opens -= 1;
            if node.opens == 0 {
                node.read_ahead = None;
            }
            state.tidy(inode);
            state.start_flush(inode);
        });
        unlocked
    }

    /// Takes the lease on an open file.
    pub(crate) async fn hold_open(&self, handle: Handle, lease: Lease) -> Result<Hold, Errno> {
        let inode = self.shared.lock().opened(handle)?;
        let hold = self.shared.hold(inode, lease).await?;
        // The session may have been lost meanwhile, and the handle's locks with it.
        let is_usable = self.shared.lock().opened(handle);
        is_usable.map(|_| hold)
    }
}

impl State {
    /// The inode of a handle that has lost neither data nor a lock.
    pub fn opened(&self, handle: Handle) -> Result<u64, Errno> {
        let (open, _) = self.handles.get(&handle.0).ok_or(Errno::BADF)?;
        if open.broken { Err(Errno::IO) } else { Ok(open.inode) }
    }
}
