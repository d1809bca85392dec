//! Answers the kernel's requests from a filesystem client. The kernel checks permissions.
//!
//! Invariant: each request is tagged with the kernel's number for it, so one that is resent to a successor
//! takes effect once. No flush fails with `ENOSYS`, which the kernel would take as success from then on.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use cuttle_fs::{Change, Filesystem, Handle, Lock, LockKind, NewInode, Opened};
use futures::FutureExt;
use rustix::fs::{FallocateFlags, OFlags, RenameFlags, XattrFlags};
use rustix::io::Errno;
use tokio_util::sync::CancellationToken;
use zerocopy::IntoBytes;

use super::moves::Moves;
use super::replies;
use crate::fuse::abi::{self, InHeader, OpenOut, WriteOut, encode};
use crate::fuse::posix::{Call, FileLock};
use crate::fuse::{self, End, Session};

/// Requests that wait for a lock at once. One more fails with `ENOLCK`.
const WAITERS_MAX: usize = 4096;
const SET_UID: u32 = 0o4000;
const SET_GID: u32 = 0o2000;
const GROUP_EXECUTES: u32 = 0o010;

pub struct Server {
    /// `None` when an inherited mount could not be taken over, and everything fails.
    filesystem: Option<Filesystem>,
    connection: Arc<OwnedFd>,
    moves: Moves,
    /// How to interrupt each request that waits for a lock.
    waiters: Mutex<HashMap<u64, CancellationToken>>,
}

impl fuse::Filesystem<Call> for Server {
    async fn handle(&self, header: InHeader, call: Call) -> Result<Bytes, Errno> {
        let filesystem = self.filesystem.as_ref().ok_or(Errno::IO)?.tagged(header.unique & !abi::RESENT);
        self.dispatch(&filesystem, header, call).await
    }

    fn answered(&self, unique: u64) {
        if let Some(filesystem) = &self.filesystem {
            filesystem.settle(unique & !abi::RESENT);
        }
    }

    /// The session polls each request before it reads the next, so a waiter is known before its interrupt.
    fn interrupt(&self, unique: u64) {
        if let Some(waiter) = self.waiters().get(&(unique & !abi::RESENT)) {
            waiter.cancel();
        }
    }
}

impl Server {
    pub fn new(filesystem: Option<Filesystem>, connection: Arc<OwnedFd>) -> Self {
        Self { filesystem, moves: Moves::new(connection.clone()), connection, waiters: Mutex::default() }
    }

    /// Serves until the connection closes, or until `stop` is cancelled and the invalidations have ended.
    pub async fn run(&self, session: &mut Session, stop: &CancellationToken) -> io::Result<End> {
        let closed = CancellationToken::new();
        let mut serving = std::pin::pin!(session.serve(self, &closed));
        tokio::select! {
            end = &mut serving => return end,
            () = stop.cancelled().then(|()| self.moves.close()) => closed.cancel(),
        }
        serving.await
    }

    fn waiters(&self) -> MutexGuard<'_, HashMap<u64, CancellationToken>> {
        self.waiters.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn dispatch(&self, files: &Filesystem, header: InHeader, call: Call) -> Result<Bytes, Errno> {
        let (node, empty) = (header.node, |()| Bytes::new());
        match call {
            Call::Lookup { name } => {
                let found = files.lookup(node, &name).await;
                self.moves.found((node, name.clone()), found.as_ref().ok());
                self.moves.settle().await;
                Ok(encode(&replies::entry(files, node, &name, &found?)))
            }
            Call::GetAttributes => {
                self.moves.settle().await;
                Ok(replies::attributes(files, &files.attributes(node).await?))
            }
            Call::SetAttributes(change) => {
                Ok(replies::attributes(files, &files.set_attributes(node, change).await?))
            }
            Call::ReadLink => files.read_link(node).await,
            Call::Create { name, mode, device, target, open } => {
                let mut new = NewInode::new(mode, header.uid, header.gid);
                (new.device, new.target) = (device, target);
                let created = match (files.create(node, &name, new).await, open) {
                    // Another node came first. This makes the kernel look the name up again, and open that.
                    (Err(Errno::EXIST), Some(flags)) if !flags.contains(OFlags::EXCL) => Err(Errno::STALE),
                    (created, _) => created,
                }?;
                self.moves.found((node, name.clone()), Some(&created));
                let opened = match open {
                    Some(flags) => encode(&opened(files.open(created.inode).await?, flags)),
                    None => Bytes::new(),
                };
                Ok([replies::entry(files, node, &name, &created).as_bytes(), &opened].concat().into())
            }
            Call::Link { name, inode } => {
                let linked = files.link(inode, node, &name).await?;
                Ok(encode(&replies::entry(files, node, &name, &linked)))
            }
            Call::Remove { name, directory: false } => files.unlink(node, &name).await.map(empty),
            Call::Remove { name, directory: true } => files.remove_directory(node, &name).await.map(empty),
            Call::Rename { name, new_parent, new_name, flags } => {
                let flags = RenameFlags::from_bits_retain(flags);
                files.rename(node, &name, new_parent, &new_name, flags).await?;
                self.moves.renamed((node, name), (new_parent, new_name), flags == RenameFlags::EXCHANGE);
                Ok(Bytes::new())
            }
            Call::Open { flags } => Ok(encode(&opened(files.open(node).await?, flags))),
            Call::Read { handle, offset, length } => {
                files.read(Handle(handle), offset, length as usize).await
            }
            Call::Write { handle, offset, data, drops_privileges } => {
                if drops_privileges {
                    drop_privileges(&files.tagged(0), node).await?;
                }
                let length = data.len() as u32;
                match offset {
                    Some(offset) => files.write(Handle(handle), offset, data).await?,
                    None => files.append(Handle(handle), data).await?,
                }
                Ok(encode(&WriteOut { length, padding: 0 }))
            }
            Call::Fallocate { handle, offset, length, mode } => {
                let mode = FallocateFlags::from_bits_retain(mode);
                files.allocate(Handle(handle), offset, length, mode).await.map(empty)
            }
            Call::Flush { handle, owner } => files.close_descriptor(Handle(handle), owner).await.map(empty),
            Call::Release { handle } => files.close(Handle(handle)).await.map(empty),
            Call::Fsync { handle } => files.sync(Handle(handle)).await.map(empty),
            Call::OpenDirectory => Ok(encode(&OpenOut::default())),
            Call::ReadDirectory { cookie, length, plus } => {
                let least = replies::LISTED_BYTES_MIN + if plus { size_of::<abi::EntryOut>() } else { 0 };
                let entries = files.read_directory(node, cookie, length as usize / least).await?;
                Ok(replies::listing(files, &self.moves, node, &entries, length as usize, plus))
            }
            Call::FsyncDirectory => files.sync_directory(node).await.map(empty),
            Call::ReleaseDirectory => Ok(Bytes::new()),
            Call::Statfs => Ok(replies::space(&files.space().await?)),
            Call::GetXattr { name: Some(name), room } => {
                replies::sized(files.xattr(node, &name).await?, room)
            }
            Call::GetXattr { name: None, room } => {
                let names = files.xattr_names(node).await?;
                replies::sized(names.iter().flat_map(|name| name.iter().copied().chain([0])).collect(), room)
            }
            Call::SetXattr { name, value, flags } => {
                files.set_xattr(node, &name, value, XattrFlags::from_bits_retain(flags)).await.map(empty)
            }
            Call::TestLock(lock) => Ok(encode(&FileLock::encode(files.test_lock(node, lock).await?))),
            Call::SetLock { handle, lock, wait } => {
                self.lock(files, header, Handle(handle), lock, wait).await.map(empty)
            }
        }
    }

    async fn lock(
        &self,
        files: &Filesystem,
        header: InHeader,
        handle: Handle,
        lock: Lock,
        wait: bool,
    ) -> Result<(), Errno> {
        if wait && lock.kind != LockKind::Unlock {
            let (unique, interrupt) = (header.unique & !abi::RESENT, CancellationToken::new());
            if self.waiters().len() >= WAITERS_MAX {
                return Err(Errno::NOLCK);
            }
            self.waiters().insert(unique, interrupt.clone());
            let locked = files.wait_for_lock(handle, lock, interrupt.cancelled()).await;
            self.waiters().remove(&unique);
            locked?;
        } else {
            files.lock(handle, lock).await?;
        }
        // A read would notice the new mtime by itself, but a mapping would not.
        if lock.kind != LockKind::Unlock && !files.revalidate(header.node).await? {
            let connection = self.connection.clone();
            let invalidated = tokio::task::spawn_blocking(move || fuse::invalidate(&connection, header.node));
            invalidated.await.map_err(|_| Errno::IO)?.map_err(|_| Errno::IO)?;
        }
        Ok(())
    }
}

fn opened(Opened { handle, unchanged, .. }: Opened, flags: OFlags) -> OpenOut {
    // An append must arrive whole, and lands where the kernel cannot know. Pages that nobody reads are waste.
    let direct = flags.contains(OFlags::APPEND) || flags & OFlags::ACCMODE == OFlags::WRONLY;
    let flags =
        if direct { abi::open::DIRECT_IO } else { 0 } | if unchanged { abi::open::KEEP_CACHE } else { 0 };
    OpenOut { handle: handle.0, flags, padding: 0 }
}

/// The kernel does this itself before a write through its page cache, but not before a direct one.
async fn drop_privileges(files: &Filesystem, inode: u64) -> Result<(), Errno> {
    let mode = files.attributes(inode).await?.mode;
    let dropped = mode & (SET_UID | if mode & GROUP_EXECUTES == 0 { 0 } else { SET_GID });
    if dropped != 0 {
        let mut change = Change::default();
        change.mode = Some(mode & !dropped);
        files.set_attributes(inode, change).await?;
    }
    Ok(())
}
