//! One user's directories, and the lock under which they change.
//!
//! Invariant: unless the note `unsettled` is there, the stored count of bytes is right, and every favourite,
//! link and share names something that exists. The filesystem keeps one client's changes in order, so a
//! gateway that dies half way leaves that note, and the next holder of the lock puts things right first.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use cuttle_accounts::UserId;
use cuttle_fs::{Errno, Filesystem, Lock, LockKind, NewInode, RenameFlags};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, OwnedMutexGuard, Semaphore};

use crate::drive::Mount;
use crate::tree::{self, Open, optional};
use crate::{Drive, DriveError, upload};

const STATE_ATTRIBUTE: &[u8] = b"user.cuttle.state";
const UNSETTLED: &str = "unsettled";
/// One user's changes that wait on one gateway.
const WAITING_MAX: usize = 1024;

pub struct Home {
    pub user: UserId,
    pub files: Filesystem,
    pub rubbish: u64,
    directory: u64,
    /// What the user sees.
    pub root: u64,
    pub bin: u64,
    pub uploads: u64,
    pub hashes: u64,
    pub documents: u64,
    /// Names the users who may have shared something with this one.
    pub sharers: u64,
    /// The file that is locked, and that has the [`State`].
    lock: u64,
    turn: Arc<Mutex<()>>,
    waiting: Semaphore,
    /// The bytes that this gateway is taking, and that are not yet counted.
    pub arriving: AtomicU64,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct State {
    /// Of files, the bin, and the whole size of resumable uploads.
    pub used: u64,
    /// Rises with every change.
    pub version: u64,
}

/// The right to change a home.
pub struct Locked {
    pub drive: Drive,
    pub home: Arc<Home>,
    pub used: u64,
    version: u64,
    is_unsettled: bool,
    file: Open,
    turn: OwnedMutexGuard<()>,
}

impl Home {
    pub async fn open(mount: &Mount, user: UserId) -> Result<Self, DriveError> {
        let files = &mount.files;
        let directory = tree::directory(files, mount.users, &user.0.to_string()).await?;
        let below = |name| tree::directory(files, directory, name);
        if optional(files.lookup(directory, b"lock").await)?.is_none() {
            match files.create(directory, b"lock", NewInode::file(0o600)).await {
                Ok(_) | Err(Errno::EXIST) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        let home = Self {
            user,
            files: files.clone(),
            rubbish: mount.rubbish,
            directory,
            root: below("files").await?,
            bin: below("bin").await?,
            uploads: below("uploads").await?,
            hashes: below("hashes").await?,
            documents: below("documents").await?,
            sharers: below("sharers").await?,
            lock: files.lookup(directory, b"lock").await?.inode,
            turn: Arc::default(),
            waiting: Semaphore::new(WAITING_MAX),
            arriving: AtomicU64::new(0),
        };
        // These numbers are kept, so they must not be lost with a session.
        files.sync_directory(directory).await?;
        Ok(home)
    }

    pub async fn state(&self) -> Result<State, DriveError> {
        match optional(self.files.xattr(self.lock, STATE_ATTRIBUTE).await)? {
            Some(stored) => serde_json::from_slice(&stored).or(Err(DriveError::Unreadable { what: "usage" })),
            None => Ok(State::default()),
        }
    }

    /// The caller must not be dropped while it waits, or the lock could be granted to nobody.
    pub async fn lock(self: &Arc<Self>, drive: &Drive) -> Result<Locked, DriveError> {
        let waiting = self.waiting.try_acquire().map_err(|_| DriveError::Unavailable {
            cause: format!("{WAITING_MAX} changes of these files are waiting"),
        })?;
        let turn = self.turn.clone().lock_owned().await;
        drop(waiting);
        let file = Open::new(&self.files, self.lock).await?;
        self.files.wait_for_lock(file.handle, exclusive(), std::future::pending()).await?;
        let State { used, version } = self.state().await?;
        let is_unsettled = optional(self.files.lookup(self.directory, UNSETTLED.as_bytes()).await)?.is_some();
        let mut locked =
            Locked { drive: drive.clone(), home: self.clone(), used, version, is_unsettled, file, turn };
        if is_unsettled {
            tracing::info!(user = self.user.0, "recounting a drive whose last change was cut short");
            locked.used = self.count().await?;
            locked.drop_dangling_marks().await?;
            locked.settle().await?;
        }
        Ok(locked)
    }

    /// Takes a name out of the home, and erases it in the background.
    pub async fn discard(&self, parent: u64, name: &[u8]) -> Result<(), Errno> {
        let (files, rubbish, new_name) = (self.files.clone(), self.rubbish, tree::unique_name());
        files.rename(parent, name, rubbish, new_name.as_bytes(), RenameFlags::NOREPLACE).await?;
        tokio::spawn(async move { tree::erase(&files, rubbish, new_name.as_bytes()).await });
        Ok(())
    }

    async fn count(&self) -> Result<u64, DriveError> {
        let (files, bin) = (tree::measure(&self.files, self.root), tree::measure(&self.files, self.bin));
        Ok(files.await?.saturating_add(bin.await?).saturating_add(upload::reserved(self).await?))
    }
}

impl Locked {
    /// Must come before the first step of a change. If [`Self::commit`] does not follow, all is counted again.
    pub async fn begin(&mut self) -> Result<(), DriveError> {
        // A session that was lost has taken the lock with it.
        self.home.files.read(self.file.handle, 0, 0).await?;
        if !std::mem::replace(&mut self.is_unsettled, true) {
            tree::write_note(&self.home.files, self.home.directory, UNSETTLED, ".").await?;
        }
        Ok(())
    }

    /// Makes the change durable, and tells those who wait for one.
    pub async fn commit(mut self) -> Result<(), DriveError> {
        self.settle().await?;
        let Self { file, turn, .. } = self;
        tokio::spawn(async move {
            file.close().await;
            drop(turn);
        });
        Ok(())
    }

    async fn settle(&mut self) -> Result<(), DriveError> {
        self.begin().await?;
        let Home { files, directory, lock, .. } = &*self.home;
        self.version += 1;
        let state = serde_json::to_vec(&State { used: self.used, version: self.version });
        tree::set_attribute(files, *lock, STATE_ATTRIBUTE, state.expect("it is two numbers")).await?;
        // It fails if the lock, or any change, was lost on the way.
        files.sync(self.file.handle).await?;
        self.is_unsettled = false;
        Ok(files.unlink(*directory, UNSETTLED.as_bytes()).await?)
    }
}

/// A lock on a whole file, for a holder of its own.
pub fn exclusive() -> Lock {
    Lock { owner: rand::random(), flock: true, kind: LockKind::Exclusive, start: 0, end: u64::MAX, pid: 0 }
}
