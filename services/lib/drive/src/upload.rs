//! Takes new files: aside at first, and under their name only once they are whole and durable.
//!
//! Invariant: an upload only grows, under its own lock, and the filesystem stores a size only after the bytes
//! below it. So whichever gateway goes on with it finds a prefix of what was sent.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use cuttle_accounts::Permission;
use cuttle_fs::{Attributes, Change, Errno, NewInode, RenameFlags};
use cuttle_model::limits::REQUEST_DATA_BYTES_MAX;
use serde::{Deserialize, Serialize};

use crate::download::HASH_ATTRIBUTE;
use crate::drive::detached;
use crate::entry::{is_folder, stored_time};
use crate::home::{Home, Locked, exclusive};
use crate::names::Place;
use crate::tree::{self, Child, Children, Open, optional};
use crate::{BLOCK_BYTES, ContentHash, Drive, DriveError, DrivePath, Entry, Hasher, Space};

const PLAN_ATTRIBUTE: &[u8] = b"user.cuttle.upload";
const FILE_BYTES_MAX: u64 = 1 << 40;
const ID_BYTES_MAX: usize = 256;
/// Unfinished uploads and copies into one user's files.
const UNFINISHED_MAX: u64 = 1024;
/// Outlasts the session of a gateway that has died with the upload's lock.
const LOCK_PATIENCE: Duration = Duration::from_secs(15);
/// An upload that has been idle for so long gives way to one that needs its room.
const ABANDONED_AFTER: Duration = Duration::from_secs(600);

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

/// Stays with a resumable upload, and with the file that it becomes.
#[derive(Deserialize, Eq, PartialEq, Serialize)]
struct Plan {
    name: String,
    path: DrivePath,
    size: u64,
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
    /// Starts a file that is sent in one go.
    pub async fn create(&self, new: NewFile) -> Result<Upload, DriveError> {
        let replaces = self.make_room(&new).await?;
        self.check_unfinished().await?;
        let space = self.clone();
        detached(async move {
            let (name, files) = (tree::unique_name(), space.files());
            let inode = files.create(space.home.uploads, name.as_bytes(), NewInode::file(0o600)).await?.inode;
            let stage = Stage::Open { inode, file: Open::new(files, inode).await?.into(), replaces };
            Ok(Upload::new(space, new, name, false, stage))
        })
        .await
    }

    /// Starts or goes on with an upload of a known size, under an id of the sender's choice.
    ///
    /// The sender continues at [`Upload::received`]. That is the whole size if the upload has been finished, and
    /// its file is still there. Until it is finished, cancelled or a day old, its size counts against the quota.
    pub async fn upload(&self, id: &str, new: NewFile) -> Result<Upload, DriveError> {
        self.need(Permission::Upload)?;
        let size = new.size.ok_or(DriveError::Invalid { rule: "a resumable upload needs its size" })?;
        let plan = Plan { name: self.upload_name(id)?, path: self.base.then(&new.path), size };
        let space = self.clone();
        detached(async move { space.resume(plan, new).await }).await
    }

    /// Discards a resumable upload. One that is unknown is no error.
    pub async fn cancel_upload(&self, id: &str) -> Result<(), DriveError> {
        self.drive.cancel(&self.home, self.upload_name(id)?.into()).await
    }

    async fn resume(self, plan: Plan, new: NewFile) -> Result<Upload, DriveError> {
        let (files, name) = (self.files(), plan.name.clone());
        let lookup = || async { optional(files.lookup(self.home.uploads, name.as_bytes()).await) };
        loop {
            let Some(Attributes { inode, .. }) = lookup().await? else {
                if let Some(stored) = tree::resolve(files, self.root, &new.path).await?
                    && plan_of(&self.home, stored.inode).await?.is_some_and(|stored| stored == plan)
                {
                    let stage = Stage::Stored(self.entry(&new.path, &stored));
                    let mut upload = Upload::new(self.clone(), new, name, true, stage);
                    upload.received = plan.size;
                    return Ok(upload);
                }
                self.make_room(&new).await?;
                self.reserve(&plan, new.clone()).await?;
                continue;
            };
            let Some(file) = optional(Open::new(files, inode).await)? else { continue };
            match files.wait_for_lock(file.handle, exclusive(), tokio::time::sleep(LOCK_PATIENCE)).await {
                Err(Errno::INTR) => return Err(DriveError::Busy),
                locked => locked?,
            }
            // Whoever had the lock may have finished it, or have left bytes that are not durable.
            files.sync(file.handle).await?;
            let Some(found) = lookup().await?.filter(|found| found.inode == inode) else { continue };
            match plan_of(&self.home, inode).await? {
                Some(stored) if stored == plan => {}
                Some(_) => {
                    return Err(DriveError::Invalid { rule: "this upload's id is that of another file" });
                }
                None => {
                    self.reserve(&plan, new.clone()).await?;
                    continue;
                }
            }
            let mut upload = Upload::new(
                self.clone(),
                new,
                name,
                true,
                Stage::Open { inode, file: file.into(), replaces: 0 },
            );
            upload.received = found.size;
            upload.hasher = self.drive.0.hashers.get(inode).unwrap_or_default();
            upload.hasher.seek(found.size);
            return Ok(upload);
        }
    }

    async fn reserve(&self, plan: &Plan, new: NewFile) -> Result<(), DriveError> {
        let (name, size, stored) = (plan.name.clone(), plan.size, serde_json::to_vec(plan));
        self.change(async move |space, mut locked| {
            let (files, uploads) = (space.files(), space.home.uploads);
            let found = optional(files.lookup(uploads, name.as_bytes()).await)?;
            if let Some(found) = found
                && plan_of(&space.home, found.inode).await?.is_some()
            {
                return Ok(());
            }
            let (_, replaces) = space.check_new(&new).await?;
            space.room(locked.used).await.admit(size, replaces)?;
            space.check_unfinished().await?;
            locked.begin().await?;
            let file = match found {
                Some(cut_short) => cut_short,
                None => files.create(uploads, name.as_bytes(), NewInode::file(0o600)).await?,
            };
            tree::set_attribute(files, file.inode, PLAN_ATTRIBUTE, stored.expect("it is plain values"))
                .await?;
            locked.used = locked.used.saturating_add(size);
            locked.commit().await
        })
        .await
    }

    /// Refuses a file that will not fit, unless it does without the uploads that look abandoned. Returns the size
    /// of the file that it would replace.
    async fn make_room(&self, new: &NewFile) -> Result<u64, DriveError> {
        let ((_, replaces), size) = (self.check_new(new).await?, new.size.unwrap_or(0));
        let room = self.room(self.home.state().await?.used).await;
        let Err(refusal) = room.admit(size, replaces) else { return Ok(replaces) };
        let (mut uploads, mut abandoned, mut freed) = (Children::of(self.home.uploads), Vec::new(), replaces);
        let long_ago = stored_time(SystemTime::now() - ABANDONED_AFTER);
        while let Some(Child { name, attributes }) = uploads.next(self.files()).await? {
            let plan = own_plan(&self.home, &name, &attributes).await?;
            let is_superseded = |plan: &Plan| plan.path.is_same(&self.base.then(&new.path));
            if let Some(plan) = plan.filter(|plan| attributes.ctime < long_ago || is_superseded(plan)) {
                freed = freed.saturating_add(plan.size);
                abandoned.push(name);
            }
        }
        room.admit(size, freed).map_err(|_| refusal)?;
        for name in abandoned {
            self.drive.cancel(&self.home, name).await?;
        }
        Ok(replaces)
    }

    /// Where a new file would go, and the size of the one that it would replace.
    pub(crate) async fn check_new(&self, new: &NewFile) -> Result<(Place, u64), DriveError> {
        self.need(Permission::Upload)?;
        if new.size.is_some_and(|size| size > FILE_BYTES_MAX) {
            return Err(TOO_LARGE);
        }
        let (place, path) = (self.destination(&new.path, new.parents).await?, new.path.clone());
        let old = place.taken.as_ref().map(|taken| Entry::new(path.clone(), &taken.attributes));
        match old {
            Some(old) if old.is_folder => Err(DriveError::IsFolder { path }),
            Some(_) if !new.replace => Err(DriveError::Exists { path }),
            _ if new.if_match.is_some() && new.if_match != old.as_ref().map(Entry::etag) => {
                Err(DriveError::Changed { path })
            }
            _ => Ok((place, old.map_or(0, |old| old.size))),
        }
    }

    pub(crate) async fn check_unfinished(&self) -> Result<(), DriveError> {
        match self.files().attributes(self.home.uploads).await?.size {
            UNFINISHED_MAX.. => {
                Err(DriveError::TooMany { what: "unfinished uploads", limit: UNFINISHED_MAX })
            }
            _ => Ok(()),
        }
    }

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

    /// Keeps the ids of those who share a folder apart.
    fn upload_name(&self, id: &str) -> Result<String, DriveError> {
        if !(1..=ID_BYTES_MAX).contains(&id.len()) {
            return Err(DriveError::Invalid { rule: "an upload's id has 1 to 256 bytes" });
        }
        let named = format!("{} {id}", self.actor()?.id.0);
        Ok(data_encoding::HEXLOWER.encode(digest(&SHA256, named.as_bytes()).as_ref()))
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

impl Drive {
    /// Discards what a home's `uploads` has under a name, and gives back what that had reserved.
    pub(crate) async fn cancel(&self, home: &Arc<Home>, name: Bytes) -> Result<(), DriveError> {
        let (drive, home) = (self.clone(), home.clone());
        detached(async move {
            let mut locked = home.lock(&drive).await?;
            let Some(found) = optional(home.files.lookup(home.uploads, &name).await)? else { return Ok(()) };
            let reserved = own_plan(&home, &name, &found).await?.map_or(0, |plan| plan.size);
            locked.begin().await?;
            optional(home.discard(home.uploads, &name).await)?;
            locked.used = locked.used.saturating_sub(reserved);
            locked.commit().await
        })
        .await
    }
}

/// The sizes of a home's resumable uploads.
pub(crate) async fn reserved(home: &Home) -> Result<u64, DriveError> {
    let (mut children, mut bytes) = (Children::of(home.uploads), 0_u64);
    while let Some(child) = children.next(&home.files).await? {
        let plan = own_plan(home, &child.name, &child.attributes).await?;
        bytes = bytes.saturating_add(plan.map_or(0, |plan| plan.size));
    }
    Ok(bytes)
}

/// A copy on its way in may carry the plan of its original.
async fn own_plan(home: &Home, name: &[u8], found: &Attributes) -> Result<Option<Plan>, DriveError> {
    let plan = if is_folder(found) { None } else { plan_of(home, found.inode).await? };
    Ok(plan.filter(|plan| plan.name.as_bytes() == name))
}

async fn plan_of(home: &Home, inode: u64) -> Result<Option<Plan>, DriveError> {
    let stored = optional(home.files.xattr(inode, PLAN_ATTRIBUTE).await)?;
    Ok(stored.and_then(|stored| serde_json::from_slice(&stored).ok()))
}
