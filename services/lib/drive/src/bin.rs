//! The recycle bin. What is in it never changes, and counts against the quota.

use std::sync::Arc;
use std::time::SystemTime;

use cuttle_accounts::Permission;
use cuttle_fs::RenameFlags;

use crate::entry::from_seconds;
use crate::home::{Home, Locked};
use crate::names::Place;
use crate::path::numbered;
use crate::tree::{self, Children, optional};
use crate::{Drive, DriveError, DrivePath, Entry, Space};

const ITEM: &[u8] = b"item";
const ORIGIN: &str = "origin";
/// Of [`Space::bin`].
const LISTING_MAX: usize = 10_000;
/// How many names a restore tries.
const NUMBER_MAX: u32 = 1000;
/// Items that leave the bin under one lock.
const PURGE_BATCH: usize = 256;
const GONE: DriveError = DriveError::Gone { what: "item of the recycle bin" };

/// A file or folder in the recycle bin.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Binned {
    pub id: String,
    /// With the path that it had.
    pub entry: Entry,
    pub deleted: SystemTime,
    /// When it goes for good.
    pub expires: SystemTime,
}

impl Space {
    /// Moves a file or folder to its owner's recycle bin, and returns its id there. Its links and shares end.
    pub async fn delete(&self, path: &DrivePath) -> Result<String, DriveError> {
        self.need(Permission::Delete)?;
        let path = path.clone();
        self.change(async move |space, mut locked| {
            let id = space.put_in_bin(&mut locked, &space.source(&path).await?).await?;
            locked.commit().await?;
            Ok(id)
        })
        .await
    }

    /// The newest 10,000 items, the newest first.
    pub async fn bin(&self) -> Result<Vec<Binned>, DriveError> {
        self.need_owner()?;
        self.need(Permission::List)?;
        let (mut children, mut ids) = (Children::of(self.home.bin), std::collections::BTreeSet::new());
        while let Some(child) = children.next(self.files()).await? {
            ids.insert((child.attributes.mtime, child.name));
            if ids.len() > LISTING_MAX {
                ids.pop_first();
            }
        }
        let mut items = Vec::new();
        for (_, id) in ids.iter().rev() {
            items.extend(self.binned(&String::from_utf8_lossy(id)).await?.map(|(_, item)| item));
        }
        Ok(items)
    }

    /// The bytes in the recycle bin. It visits every file there.
    pub async fn bin_bytes(&self) -> Result<u64, DriveError> {
        self.need_owner()?;
        tree::measure(self.files(), self.home.bin).await
    }

    /// Puts an item back where it was, with a number in its name if that is taken.
    pub async fn restore(&self, id: &str) -> Result<Entry, DriveError> {
        self.need_owner()?;
        self.need(Permission::Move)?;
        let id = id.to_owned();
        self.change(async move |space, mut locked| {
            let (holder, Binned { entry, .. }) = space.binned(&id).await?.ok_or(GONE)?;
            let mut place = space.free_place(&entry.path).await?;
            locked.prepare(&mut place).await?;
            let files = space.files();
            files.rename(holder, ITEM, place.folder, &place.name(), RenameFlags::NOREPLACE).await?;
            tree::erase(files, space.home.bin, id.as_bytes()).await?;
            locked.commit().await?;
            Ok(Entry { name: place.path.name().into(), path: place.path, ..entry })
        })
        .await
    }

    /// Deletes an item of the recycle bin for good.
    pub async fn purge(&self, id: &str) -> Result<(), DriveError> {
        self.need_owner()?;
        self.need(Permission::Delete)?;
        self.binned(id).await?.ok_or(GONE)?;
        self.drive.purge(&self.home, vec![id.to_owned().into()]).await
    }

    pub async fn empty_bin(&self) -> Result<(), DriveError> {
        self.need_owner()?;
        self.need(Permission::Delete)?;
        self.drive.purge_until(&self.home, u64::MAX).await
    }

    pub(crate) async fn put_in_bin(&self, locked: &mut Locked, place: &Place) -> Result<String, DriveError> {
        let (name, origin) = (&place.existing()?.name, self.base.then(&place.path).within_limits()?);
        let (files, id) = (self.files(), tree::unique_name());
        locked.begin().await?;
        let holder = tree::directory(files, self.home.bin, &id).await?;
        tree::write_note(files, holder, ORIGIN, origin.as_str()).await?;
        files.rename(place.folder, name, holder, ITEM, RenameFlags::NOREPLACE).await?;
        locked.move_marks(&origin, None).await?;
        Ok(id)
    }

    async fn binned(&self, id: &str) -> Result<Option<(u64, Binned)>, DriveError> {
        let (files, Some(deleted)) = (self.files(), tree::time_of(id.as_bytes())) else { return Ok(None) };
        let Some(holder) = optional(files.lookup(self.home.bin, id.as_bytes()).await)? else {
            return Ok(None);
        };
        let Some(item) = optional(files.lookup(holder.inode, ITEM).await)? else { return Ok(None) };
        let origin = tree::read_note(files, holder.inode, ORIGIN.as_bytes()).await?;
        let origin = origin.and_then(|text| DrivePath::parse(&text).ok()).filter(|path| !path.is_root());
        let entry = Entry::new(origin.unwrap_or_else(|| DrivePath::ROOT.child(id)), &item);
        let expires = from_seconds(deleted.saturating_add(self.drive.0.options.bin_time.as_secs()));
        Ok(Some((holder.inode, Binned { id: id.into(), entry, deleted: from_seconds(deleted), expires })))
    }

    /// `path`, or a free one beside it; or one in the root, if its folder cannot be made again.
    async fn free_place(&self, path: &DrivePath) -> Result<Place, DriveError> {
        let folder = match self.destination(path, true).await {
            Ok(place) if place.taken.is_none() => return Ok(place),
            Ok(_) => path.parent().unwrap_or_default(),
            Err(DriveError::NotFolder { .. } | DriveError::Denied(_)) => DrivePath::ROOT,
            Err(error) => return Err(error),
        };
        let names = (2..=NUMBER_MAX).map(|number| numbered(path.name(), number));
        for name in std::iter::once(path.name().to_owned()).chain(names) {
            let place = self.destination(&folder.join(&name)?, false).await?;
            if place.taken.is_none() {
                return Ok(place);
            }
        }
        Err(DriveError::Exists { path: path.clone() })
    }
}

impl Drive {
    /// Purges what was deleted up to a time, in seconds since 1970.
    pub(crate) async fn purge_until(&self, home: &Arc<Home>, time: u64) -> Result<(), DriveError> {
        let (mut children, mut ids) = (Children::of(home.bin), Vec::new());
        while let Some(child) = children.next(&home.files).await? {
            ids.extend(tree::time_of(&child.name).filter(|&deleted| deleted <= time).map(|_| child.name));
            if ids.len() == PURGE_BATCH {
                self.purge(home, std::mem::take(&mut ids)).await?;
            }
        }
        if ids.is_empty() { Ok(()) } else { self.purge(home, ids).await }
    }

    async fn purge(&self, home: &Arc<Home>, ids: Vec<bytes::Bytes>) -> Result<(), DriveError> {
        // Measuring a large folder would hold the lock for long. One that is being put in has no item yet.
        let mut measured = Vec::new();
        for id in ids {
            let Some(holder) = optional(home.files.lookup(home.bin, &id).await)? else { continue };
            let has_item = optional(home.files.lookup(holder.inode, ITEM).await)?.is_some();
            measured.push((id, holder.inode, has_item, tree::measure(&home.files, holder.inode).await?));
        }
        let (drive, home) = (self.clone(), home.clone());
        crate::drive::detached(async move {
            let mut locked = home.lock(&drive).await?;
            locked.begin().await?;
            for (id, holder, had_item, bytes) in measured {
                let has_item = optional(home.files.lookup(holder, ITEM).await)?.is_some();
                if has_item == had_item && optional(home.discard(home.bin, &id).await)?.is_some() {
                    locked.used = locked.used.saturating_sub(bytes);
                }
            }
            locked.commit().await
        })
        .await
    }
}
