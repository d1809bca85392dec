//! Starts, resumes and cancels uploads, and keeps room for them in the quota.
//!
//! Invariant: a resumable upload's size counts against the quota for as long as `uploads` has it with its plan.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use cuttle_accounts::Permission;
use cuttle_fs::{Attributes, Errno, NewInode};
use serde::{Deserialize, Serialize};

use super::{FILE_BYTES_MAX, NewFile, Stage, TOO_LARGE, Upload};
use crate::drive::detached;
use crate::entry::{is_folder, stored_time};
use crate::home::{Home, exclusive};
use crate::names::Place;
use crate::tree::{self, Child, Children, Open, optional};
use crate::{Drive, DriveError, DrivePath, Entry, Space};

const PLAN_ATTRIBUTE: &[u8] = b"user.cuttle.upload";
const ID_BYTES_MAX: usize = 256;
/// Unfinished uploads and copies into one user's files.
const UNFINISHED_MAX: u64 = 1024;
/// Outlasts the session of a gateway that has died with the upload's lock.
const LOCK_PATIENCE: Duration = Duration::from_secs(15);
/// An upload that has been idle for so long gives way to one that needs its room.
const ABANDONED_AFTER: Duration = Duration::from_secs(600);

/// Stays with a resumable upload, and with the file that it becomes.
#[derive(Deserialize, Eq, PartialEq, Serialize)]
struct Plan {
    name: String,
    path: DrivePath,
    size: u64,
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

    /// Keeps the ids of those who share a folder apart.
    fn upload_name(&self, id: &str) -> Result<String, DriveError> {
        if !(1..=ID_BYTES_MAX).contains(&id.len()) {
            return Err(DriveError::Invalid { rule: "an upload's id has 1 to 256 bytes" });
        }
        let named = format!("{} {id}", self.actor()?.id.0);
        Ok(data_encoding::HEXLOWER.encode(digest(&SHA256, named.as_bytes()).as_ref()))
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
