//! Takes new files: aside at first, and under their name only once they are whole and durable.
//!
//! Invariant: an upload only grows, under its own lock, and the filesystem stores a size only after the bytes
//! below it. So whichever gateway goes on with it finds a prefix of what was sent.

mod admission;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use bytes::Bytes;
use cuttle_fs::{Change, RenameFlags};
use cuttle_model::limits::REQUEST_DATA_BYTES_MAX;

pub(crate) use self::admission::reserved;
use crate::download::HASH_ATTRIBUTE;
use crate::drive::detached;
use crate::entry::stored_time;
use crate::home::Locked;
use crate::tree::{self, Open, optional};
use crate::{BLOCK_BYTES, ContentHash, DriveError, DrivePath, Entry, Hasher, Space};

const FILE_BYTES_MAX: u64 = 1 << 40;

/// A file that is to be stored.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NewFile {
    pub path: DrivePath,
    /// If it is known, the quota is checked before the first byte, and any other size is refused.
    pub size: Option<u64>,
    /// The time of its storing, unless given.
    pub modified: Option<SystemTime>,
    /// Whether it may take the place of a file, which is then gone.
    pub replace: bool,
    /// Stores it only in place of the file with this [`Entry::etag`].
    pub if_match: Option<String>,
    /// Makes the folders on the way.
    pub parents: bool,
}

impl NewFile {
    /// It replaces a file of that name, and its folder must exist.
    pub fn new(path: DrivePath, size: Option<u64>) -> Self {
        Self { path, size, modified: None, replace: true, if_match: None, parents: false }
    }
}

/// A file on its way in. Dropping it keeps what a resumable one has received, and discards any other.
pub struct Upload {
    space: Space,
    new: NewFile,
    /// In the home's `uploads`.
    name: String,
    is_resumable: bool,
    stage: Stage,
    received: u64,
    hasher: Hasher,
    /// What it has added to the home's arriving bytes.
    arriving: u64,
}

enum Stage {
    Open {
        inode: u64,
        file: Arc<Open>,
        replaces: u64,
    },
    /// An earlier request has finished it.
    Stored(Entry),
    Ended,
}

impl Space {
    /// Gives a durable file of `uploads` its name, and commits. `reserved` of its bytes are counted already.
    pub(crate) async fn publish(
        &self,
        mut locked: Locked,
        name: &str,
        new: &NewFile,
        reserved: u64,
        hash: Option<ContentHash>,
    ) -> Result<Entry, DriveError> {
        let (files, home) = (self.files(), &self.home);
        let file = optional(files.lookup(home.uploads, name.as_bytes()).await)?;
        let file = file.ok_or(DriveError::Gone { what: "upload" })?;
        let (mut place, replaces) = self.check_new(new).await?;
        self.room(locked.used).await.admit(file.size, replaces.saturating_add(reserved))?;
        locked.prepare(&mut place).await?;
        files
            .rename(home.uploads, name.as_bytes(), place.folder, &place.name(), RenameFlags::empty())
            .await?;
        locked.used = locked.used.saturating_add(file.size).saturating_sub(replaces).saturating_sub(reserved);
        if let Some(hash) = hash.filter(|_| file.size > 0) {
            locked.index(hash, file.inode).await?;
        }
        locked.commit().await?;
        Ok(self.entry(&new.path, &file))
    }
}

const TOO_LARGE: DriveError = DriveError::TooMany { what: "bytes in a file", limit: FILE_BYTES_MAX };

impl Upload {
    fn new(space: Space, new: NewFile, name: String, is_resumable: bool, stage: Stage) -> Self {
        Self { space, new, name, is_resumable, stage, received: 0, hasher: Hasher::default(), arriving: 0 }
    }

    /// The bytes so far. All are durable at the start, and after [`Self::sync`].
    pub fn received(&self) -> u64 {
        self.received
    }

    /// Adds bytes at the end. After an error, or if this future is dropped, the upload takes no more.
    pub async fn write(&mut self, mut data: Bytes) -> Result<(), DriveError> {
        let end = self.received + data.len() as u64;
        match self.new.size {
            _ if data.is_empty() => return Ok(()),
            Some(expected) if end > expected => return Err(DriveError::WrongSize { expected, found: end }),
            None if end > FILE_BYTES_MAX => return Err(TOO_LARGE),
            _ => {}
        }
        let stage = std::mem::replace(&mut self.stage, Stage::Ended);
        let Stage::Open { file, replaces, .. } = &stage else { return Err(ENDED) };
        if !self.is_resumable && self.space.owner.quota.is_some() {
            let home = &self.space.home;
            let others = home.arriving.fetch_add(data.len() as u64, Ordering::Relaxed) - self.arriving;
            self.arriving = end;
            self.space.room(home.state().await?.used.saturating_add(others)).await.admit(end, *replaces)?;
        }
        while !data.is_empty() {
            let part = data.split_to(data.len().min(REQUEST_DATA_BYTES_MAX));
            self.hasher.update(&part);
            let length = part.len() as u64;
            file.files.write(file.handle, self.received, part).await?;
            self.received += length;
        }
        self.stage = stage;
        Ok(())
    }

    /// Makes the bytes so far durable. More may be written while the returned future runs.
    pub fn sync(&self) -> impl Future<Output = Result<(), DriveError>> + Send + use<> {
        let open = match &self.stage {
            Stage::Open { inode, file, .. } => Ok(Some((*inode, file.clone()))),
            Stage::Stored(_) => Ok(None),
            Stage::Ended => Err(ENDED),
        };
        let (space, hasher) = (self.space.clone(), self.hasher.clone());
        async move {
            if let Some((inode, file)) = open? {
                space.files().sync(file.handle).await?;
                let bytes = hasher.bytes();
                space.drive.0.hashers.put(inode, hasher, bytes);
            }
            Ok(())
        }
    }

    /// Gives the file its name. With another hash than `expected`, it is discarded instead.
    pub async fn finish(self, expected: Option<ContentHash>) -> Result<Entry, DriveError> {
        detached(self.complete(expected)).await
    }

    async fn complete(mut self, expected: Option<ContentHash>) -> Result<Entry, DriveError> {
        let (space, found) = (self.space.clone(), self.received);
        let (inode, file) = match std::mem::replace(&mut self.stage, Stage::Ended) {
            Stage::Open { inode, file, .. } => (inode, file),
            Stage::Ended => return Err(ENDED),
            Stage::Stored(entry) => {
                let stored = crate::download::stored_hash(space.files(), entry.inode).await?;
                // It may have been renamed by a gateway that has yet to make that durable.
                space.files().sync_directory(entry.inode).await?;
                return if expected.is_some() && expected != stored {
                    Err(DriveError::WrongHash)
                } else {
                    Ok(entry)
                };
            }
        };
        if let Some(expected) = self.new.size.filter(|&size| size != found) {
            return Err(DriveError::WrongSize { expected, found });
        }
        let files = space.files();
        for start in self.hasher.missing() {
            self.hasher.fill(start, &files.read(file.handle, start, BLOCK_BYTES as usize).await?);
        }
        let hash = std::mem::take(&mut self.hasher).finish();
        if expected.is_some_and(|expected| expected != hash) {
            space.drive.cancel(&space.home, self.name.clone().into()).await?;
            return Err(DriveError::WrongHash);
        }
        let (synced, hashed) = tokio::join!(
            files.sync(file.handle),
            tree::set_attribute(files, inode, HASH_ATTRIBUTE, hash.0.into())
        );
        synced.and(hashed)?;
        if let Some(modified) = self.new.modified {
            let mut change = Change::default();
            change.mtime = Some(stored_time(modified));
            files.set_attributes(inode, change).await?;
        }
        let (name, new) = (self.name.clone(), self.new.clone());
        let reserved = if self.is_resumable { found } else { 0 };
        space
            .change(async move |space, locked| {
                // It may have been cancelled, and begun again under the same id.
                let current = optional(space.files().lookup(space.home.uploads, name.as_bytes()).await)?;
                current
                    .filter(|current| current.inode == inode)
                    .ok_or(DriveError::Gone { what: "upload" })?;
                let published = space.publish(locked, &name, &new, reserved, Some(hash)).await;
                drop(file);
                published
            })
            .await
    }
}

const ENDED: DriveError = DriveError::Invalid { rule: "this upload has failed before" };

impl Drop for Upload {
    fn drop(&mut self) {
        self.space.home.arriving.fetch_sub(self.arriving, Ordering::Relaxed);
        if let (false, Ok(runtime)) = (self.is_resumable, tokio::runtime::Handle::try_current()) {
            let (home, name) = (self.space.home.clone(), std::mem::take(&mut self.name));
            runtime.spawn(async move { tree::erase(&home.files, home.uploads, name.as_bytes()).await });
        }
    }
}

impl std::fmt::Debug for Upload {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Upload")
            .field("new", &self.new)
            .field("received", &self.received)
            .finish_non_exhaustive()
    }
}
