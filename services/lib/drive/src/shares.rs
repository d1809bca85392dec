//! Folders that their owner shares with other users.
//!
//! Invariant: only the owner's own marks grant anything. A guest's `sharers` just says where to look.

use std::sync::Arc;

use cuttle_accounts::{Permission, User, UserId};
use cuttle_fs::Errno;

use crate::drive::detached;
use crate::marks::ShareRecord;
use crate::space::Access;
use crate::tree::{self, Children};
use crate::{Drive, DriveError, DrivePath, Space};

const GONE: DriveError = DriveError::Gone { what: "share" };

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Share {
    /// Digits, letters and `-`. It grants nothing by itself.
    pub id: String,
    pub owner: Arc<User>,
    pub guest: Arc<User>,
    /// To the owner, the folder's path. To the guest, only its name.
    pub path: DrivePath,
    pub writable: bool,
}

impl Space {
    /// Shares a folder with the user of this name, or changes whether they may write to it.
    pub async fn share(&self, path: &DrivePath, with: &str, writable: bool) -> Result<Share, DriveError> {
        self.need_owner()?;
        self.need(Permission::Share)?;
        let guest = self.drive.0.accounts.user_named(with).await?.ok_or(DriveError::Gone { what: "user" })?;
        if guest.id == self.owner.id || path.is_root() {
            return Err(DriveError::Invalid { rule: "share a folder of your drive, with someone else" });
        }
        self.folder(path).await?;
        let home = self.drive.home(guest.id).await?;
        match tree::write_note(&home.files, home.sharers, &self.owner.id.0.to_string(), ".").await {
            Ok(()) | Err(Errno::EXIST) => home.files.sync_directory(home.sharers).await?,
            Err(errno) => return Err(errno.into()),
        }
        let (id, user) = (format!("{}-{:016x}", self.owner.id.0, rand::random::<u64>()), guest.id.0);
        let record = self.mark(path.clone(), move |marks, entry| {
            if !entry.is_folder {
                return Err(DriveError::NotFolder { path: entry.path.clone() });
            }
            let is_old = |share: &ShareRecord| share.user == user && share.path.is_same(&entry.path);
            let id = marks.shares.iter().position(is_old).map_or(id, |old| marks.shares.remove(old).id);
            let record = ShareRecord { id, path: entry.path.clone(), user, writable };
            marks.shares.push(record.clone());
            Ok(record)
        });
        let ShareRecord { id, path, .. } = record.await?;
        self.drive.announce(guest.id).await?;
        Ok(Share { id, owner: self.owner.clone(), guest, path, writable })
    }

    pub async fn unshare(&self, id: &str) -> Result<(), DriveError> {
        let id = id.to_owned();
        let removed = self.mark(DrivePath::ROOT, move |marks, _| {
            Ok(marks.shares.remove(marks.shares.iter().position(|share| share.id == id).ok_or(GONE)?))
        });
        self.drive.announce(UserId(removed.await?.user)).await
    }

    /// What the owner shares with others.
    pub async fn shares(&self) -> Result<Vec<Share>, DriveError> {
        self.need_owner()?;
        let mut shares = Vec::new();
        for ShareRecord { id, path, user, writable } in self.drive.marks(&self.home).await?.shares {
            let guest = self.drive.0.accounts.user(UserId(user)).await?;
            shares.extend(guest.map(|guest| Share { id, owner: self.owner.clone(), guest, path, writable }));
        }
        Ok(shares)
    }
}

impl Drive {
    /// What others share with a user.
    pub async fn shared_with(&self, guest: &Arc<User>) -> Result<Vec<Share>, DriveError> {
        let (home, mut shares) = (self.home(guest.id).await?, Vec::new());
        let mut sharers = Children::of(home.sharers);
        while let Some(sharer) = sharers.next(&home.files).await? {
            let Some(owner) = str::from_utf8(&sharer.name).ok().and_then(|name| name.parse().ok()) else {
                continue;
            };
            if let Some((owners, records)) = self.offered(UserId(owner), guest).await? {
                shares.extend(records.iter().map(|record| record.shown(&owners.owner, guest)));
            }
        }
        shares.sort_by(|a, b| (&a.path, &a.id).cmp(&(&b.path, &b.id)));
        Ok(shares)
    }

    /// A folder that is shared with a user. What they add to it counts against its owner's quota, and what
    /// they delete goes to its owner's recycle bin.
    pub async fn shared(&self, guest: &Arc<User>, id: &str) -> Result<(Space, Share), DriveError> {
        let owner = UserId(id.split_once('-').and_then(|(owner, _)| owner.parse().ok()).ok_or(GONE)?);
        let find = || async {
            let (owners, records) = self.offered(owner, guest).await?.ok_or(GONE)?;
            Ok::<_, DriveError>((owners, records.into_iter().find(|record| record.id == id).ok_or(GONE)?))
        };
        let (owners, record) = find().await?;
        let root = tree::resolve(owners.files(), owners.root, &record.path).await?.ok_or(GONE)?.inode;
        // It may have been moved away since, and something else have taken its path.
        if find().await?.1.path != record.path {
            return Err(DriveError::Unavailable { cause: "it is being moved".into() });
        }
        let share = record.shown(&owners.owner, guest);
        let access = Access::Guest { user: guest.clone(), writable: record.writable };
        Ok((Space { access, base: record.path, root, ..owners }, share))
    }

    async fn offered(
        &self,
        owner: UserId,
        guest: &User,
    ) -> Result<Option<(Space, Vec<ShareRecord>)>, DriveError> {
        let Some(home) = self.existing_home(owner).await? else { return Ok(None) };
        let owner = self.0.accounts.user(owner).await?;
        let Some(owner) = owner.filter(|owner| !owner.disabled && owner.may(Permission::Share)) else {
            return Ok(None);
        };
        let mut records = self.marks(&home).await?.shares;
        records.retain(|record| record.user == guest.id.0);
        Ok(Some((Space::own(self.clone(), home, owner), records)))
    }

    /// Raises a user's version, so that their devices look again.
    async fn announce(&self, user: UserId) -> Result<(), DriveError> {
        let (drive, Some(home)) = (self.clone(), self.existing_home(user).await?) else { return Ok(()) };
        detached(async move { home.lock(&drive).await?.commit().await }).await
    }
}

impl ShareRecord {
    /// As its guest sees it.
    fn shown(&self, owner: &Arc<User>, guest: &Arc<User>) -> Share {
        let path = DrivePath::ROOT.child(self.path.name());
        Share {
            id: self.id.clone(),
            owner: owner.clone(),
            guest: guest.clone(),
            path,
            writable: self.writable,
        }
    }
}
