//! The time of a file or folder, and what a front end keeps with it.
//!
//! Invariant: copies share these with their original, so a file with several names gets its own first.

use std::time::SystemTime;

use bytes::Bytes;
use cuttle_accounts::Permission;
use cuttle_fs::{Change, Filesystem, RenameFlags, XattrFlags};

use crate::drive::detached;
use crate::entry::{is_folder, stored_time};
use crate::tree::{self, optional};
use crate::{DriveError, DrivePath, Entry, Space};

const ATTRIBUTE: &[u8] = b"user.cuttle.properties";
const PROPERTIES_BYTES_MAX: usize = 16 << 10;

impl Space {
    /// What [`Self::amend`] has stored, or nothing. It follows moves and copies, and ends when a file is
    /// replaced.
    pub async fn properties(&self, entry: &Entry) -> Result<Bytes, DriveError> {
        Ok(optional(self.files().xattr(entry.inode, ATTRIBUTE).await)?.unwrap_or_default())
    }

    /// Sets the time, if one is given, and turns the properties into new ones of up to 16 KiB, in one step.
    pub async fn amend(
        &self,
        path: &DrivePath,
        modified: Option<SystemTime>,
        edit: impl FnOnce(Bytes) -> Bytes + Send + 'static,
    ) -> Result<Entry, DriveError> {
        self.need(Permission::Upload)?;
        let (space, path) = (self.clone(), path.clone());
        detached(async move {
            let (found, name) = (space.resolve(&path).await?, tree::unique_name());
            let home = space.home.clone();
            let amended = async {
                let mut own = None;
                if !is_folder(&found) && found.links > 1 {
                    let made = home.duplicate(&space.entry(&path, &found), home.uploads, &name).await?;
                    own = Some((name.clone(), made));
                }
                space
                    .change(async move |space, mut locked| {
                        let (files, now) = (space.files(), space.resolve(&path).await?);
                        if now.inode != found.inode || (own.is_none() && !is_folder(&now) && now.links > 1) {
                            return Err(DriveError::Changed { path });
                        }
                        let old = space.properties(&space.entry(&path, &now)).await?;
                        let new = Some(edit(old.clone())).filter(|new| own.is_some() || *new != old);
                        if new.as_ref().is_some_and(|new| new.len() > PROPERTIES_BYTES_MAX) {
                            let limit = PROPERTIES_BYTES_MAX as u64;
                            return Err(DriveError::TooMany { what: "bytes of properties", limit });
                        }
                        locked.begin().await?;
                        let inode = own.as_ref().map_or(now.inode, |(_, made)| *made);
                        set(files, inode, modified, new).await?;
                        if let Some((name, _)) = own {
                            let (place, uploads) = (space.source(&path).await?, space.home.uploads);
                            files
                                .rename(
                                    uploads,
                                    name.as_bytes(),
                                    place.folder,
                                    &place.name(),
                                    RenameFlags::empty(),
                                )
                                .await?;
                        }
                        let amended = files.attributes(inode).await?;
                        locked.commit().await?;
                        Ok(space.entry(&path, &amended))
                    })
                    .await
            };
            let amended = amended.await;
            tree::erase(&home.files, home.uploads, name.as_bytes()).await?;
            amended
        })
        .await
    }
}

async fn set(
    files: &Filesystem,
    inode: u64,
    modified: Option<SystemTime>,
    properties: Option<Bytes>,
) -> Result<(), DriveError> {
    if let Some(modified) = modified {
        let mut change = Change::default();
        change.mtime = Some(stored_time(modified));
        files.set_attributes(inode, change).await?;
    }
    if let Some(properties) = properties {
        let value = Some(properties).filter(|value| !value.is_empty());
        optional(files.set_xattr(inode, ATTRIBUTE, value, XattrFlags::empty()).await)?;
    }
    Ok(())
}
