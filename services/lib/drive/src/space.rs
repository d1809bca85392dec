//! What one user, or the visitor of a link, may see: a root, and rights within it.

use std::sync::Arc;
use std::time::Duration;

use cuttle_accounts::{Permission, Service, User};
use cuttle_fs::{Attributes, Filesystem};
use unicode_normalization::UnicodeNormalization;

use crate::drive::detached;
use crate::entry::is_folder;
use crate::home::{Home, Locked};
use crate::tree::{self, Walk};
use crate::{Drive, DriveError, DrivePath, Entry};

/// Of [`Space::list`].
const LISTING_MAX: usize = 100_000;
const MATCHES_MAX: usize = 1000;
/// Names that one search looks at.
const SEARCHED_MAX: usize = 500_000;
const QUERY_BYTES_MAX: usize = 1024;
/// It reads only this gateway's cache, until something has changed.
const WATCH_PERIOD: Duration = Duration::from_millis(200);

/// A user's own files, a folder that is shared with them, or what a link shows. Paths start at its root.
///
/// It has the rights of the moment at which it was made. Clones are cheap.
#[derive(Clone)]
pub struct Space {
    pub(crate) drive: Drive,
    pub(crate) home: Arc<Home>,
    pub(crate) owner: Arc<User>,
    pub(crate) access: Access,
    /// Where the root is among the owner's files.
    pub(crate) base: DrivePath,
    pub(crate) root: u64,
}

#[derive(Clone)]
pub(crate) enum Access {
    Owner,
    Guest { user: Arc<User>, writable: bool },
    Link,
}

/// A part of a folder's entries, in no order. It may be empty though more follow.
#[derive(Debug)]
#[non_exhaustive]
pub struct Page {
    pub entries: Vec<Entry>,
    /// Where the listing goes on, on any gateway.
    pub next: Option<u64>,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct Found {
    pub entries: Vec<Entry>,
    /// False if a limit cut the search short.
    pub complete: bool,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Usage {
    /// Bytes of files, the recycle bin and unfinished uploads.
    pub used: u64,
    /// Bytes in buckets, which share the quota.
    pub elsewhere: u64,
    pub quota: Option<u64>,
}

impl Usage {
    /// Unset without a quota.
    pub fn free(&self) -> Option<u64> {
        self.quota.map(|quota| quota.saturating_sub(self.used).saturating_sub(self.elsewhere))
    }

    /// Whether `needed` fits, once `freed` is given back.
    pub(crate) fn admit(mut self, needed: u64, freed: u64) -> Result<(), DriveError> {
        self.used = self.used.saturating_sub(freed);
        match self.free() {
            Some(free) if needed > free && needed > freed => Err(DriveError::OverQuota { needed, free }),
            _ => Ok(()),
        }
    }
}

impl Space {
    pub(crate) fn own(drive: Drive, home: Arc<Home>, owner: Arc<User>) -> Self {
        Self { drive, root: home.root, home, owner, access: Access::Owner, base: DrivePath::ROOT }
    }

    /// Whose files these are, and whose quota they take.
    pub fn owner(&self) -> &Arc<User> {
        &self.owner
    }

    pub fn may(&self, permission: Permission) -> bool {
        let reads = matches!(permission, Permission::List | Permission::Download);
        match &self.access {
            Access::Owner => self.owner.may(permission),
            Access::Guest { user, writable } => {
                let is_offered = reads || (*writable && permission != Permission::Share);
                is_offered && user.may(permission) && self.owner.may(permission)
            }
            Access::Link => reads && self.owner.may(permission),
        }
    }

    /// Anyone who may do anything here may learn whether a name is taken.
    pub async fn stat(&self, path: &DrivePath) -> Result<Entry, DriveError> {
        Ok(self.entry(path, &self.resolve(path).await?))
    }

    /// A whole folder, by name. One with over 100,000 entries needs [`Self::page`].
    pub async fn list(&self, path: &DrivePath) -> Result<Vec<Entry>, DriveError> {
        let (mut entries, mut next) = (Vec::new(), Some(0));
        while let Some(cookie) = next {
            let page = self.page(path, cookie).await?;
            entries.extend(page.entries);
            next = page.next;
            if entries.len() > LISTING_MAX {
                return Err(DriveError::TooMany { what: "entries in a listing", limit: LISTING_MAX as u64 });
            }
        }
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(entries)
    }

    /// Up to 1,024 entries, from the start with 0. A name that is there all along comes exactly once.
    pub async fn page(&self, path: &DrivePath, cookie: u64) -> Result<Page, DriveError> {
        self.need(Permission::List)?;
        let page = tree::page(self.files(), self.folder(path).await?, cookie).await;
        let (children, next) = page.map_err(DriveError::at(path))?;
        Ok(Page { entries: children.iter().filter_map(|child| child.entry(path)).collect(), next })
    }

    pub async fn walk(&self, path: &DrivePath) -> Result<Walk, DriveError> {
        self.need(Permission::List)?;
        Ok(Walk::new(self.files(), path.clone(), self.folder(path).await?))
    }

    /// Up to 1,000 entries below a folder whose names hold every word, in any case and with any accents.
    pub async fn search(&self, path: &DrivePath, query: &str) -> Result<Found, DriveError> {
        if query.trim().is_empty() || query.len() > QUERY_BYTES_MAX {
            return Err(DriveError::Invalid { rule: "a search has 1 to 1,024 bytes" });
        }
        let (query, mut walk, mut entries) = (folded(query), self.walk(path).await?, Vec::new());
        for _ in 0..SEARCHED_MAX {
            let Some(entry) = walk.next().await? else { return Ok(Found { entries, complete: true }) };
            let name = folded(&entry.name);
            if query.split_whitespace().all(|word| name.contains(word)) {
                if entries.len() == MATCHES_MAX {
                    break;
                }
                entries.push(entry);
            }
        }
        Ok(Found { entries, complete: false })
    }

    /// Of the owner, who alone may ask.
    pub async fn usage(&self) -> Result<Usage, DriveError> {
        self.need_owner()?;
        Ok(Usage {
            used: self.home.state().await?.used,
            elsewhere: self.elsewhere().await,
            quota: self.owner.quota,
        })
    }

    /// A number that rises with every change to the owner's files, on whichever gateway.
    pub async fn version(&self) -> Result<u64, DriveError> {
        Ok(self.home.state().await?.version)
    }

    /// Waits until the [version](Self::version) is another than `known`, and returns it. It may be dropped.
    pub async fn changed(&self, known: u64) -> Result<u64, DriveError> {
        loop {
            match self.version().await? {
                version if version == known => tokio::time::sleep(WATCH_PERIOD).await,
                version => return Ok(version),
            }
        }
    }

    pub(crate) fn files(&self) -> &Filesystem {
        &self.home.files
    }

    pub(crate) fn need(&self, permission: Permission) -> Result<(), DriveError> {
        if self.may(permission) { Ok(()) } else { Err(DriveError::Denied(permission)) }
    }

    pub(crate) fn need_owner(&self) -> Result<(), DriveError> {
        if matches!(self.access, Access::Owner) { Ok(()) } else { Err(DriveError::NotOwner) }
    }

    /// Who is signed in.
    pub(crate) fn actor(&self) -> Result<&Arc<User>, DriveError> {
        match &self.access {
            Access::Owner => Ok(&self.owner),
            Access::Guest { user, .. } => Ok(user),
            Access::Link => Err(DriveError::NotOwner),
        }
    }

    /// For checking the quota, which without one needs no count of the buckets.
    pub(crate) async fn room(&self, used: u64) -> Usage {
        let elsewhere = if self.owner.quota.is_some() { self.elsewhere().await } else { 0 };
        Usage { used, elsewhere, quota: self.owner.quota }
    }

    async fn elsewhere(&self) -> u64 {
        self.drive.0.meters.used_elsewhere(Service::Drive, self.owner.id).await
    }

    pub(crate) fn entry(&self, path: &DrivePath, attributes: &Attributes) -> Entry {
        let mut entry = Entry::new(path.clone(), attributes);
        if path.is_root() {
            entry.name = self.base.name().into();
        }
        entry
    }

    pub(crate) async fn resolve(&self, path: &DrivePath) -> Result<Attributes, DriveError> {
        let found = tree::resolve(self.files(), self.root, path).await?;
        found.ok_or_else(|| DriveError::NotFound { path: path.clone() })
    }

    pub(crate) async fn folder(&self, path: &DrivePath) -> Result<u64, DriveError> {
        let found = self.resolve(path).await?;
        if is_folder(&found) { Ok(found.inode) } else { Err(DriveError::NotFolder { path: path.clone() }) }
    }

    /// Runs a change under the owner's lock, and to its end. It calls [`Locked::commit`] if it changes anything.
    pub(crate) async fn change<T, F>(
        &self,
        change: impl FnOnce(Space, Locked) -> F + Send + 'static,
    ) -> Result<T, DriveError>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, DriveError>> + Send,
    {
        let space = self.clone();
        detached(async move {
            let locked = space.home.lock(&space.drive).await?;
            // What is in the bin must not change, and a long upload may have outlasted its share.
            if let Access::Guest { user, .. } = &space.access {
                let root = tree::resolve(space.files(), space.home.root, &space.base).await?;
                let marks = space.drive.marks(&space.home).await?;
                let allows = |share: &crate::marks::ShareRecord| {
                    share.writable && share.user == user.id.0 && share.path.is_same(&space.base)
                };
                if root.is_none_or(|root| root.inode != space.root) || !marks.shares.iter().any(allows) {
                    return Err(DriveError::Gone { what: "share" });
                }
            }
            change(space, locked).await
        })
        .await
    }
}

fn folded(text: &str) -> String {
    let is_accent = |letter: &char| ('\u{300}'..='\u{36f}').contains(letter);
    text.nfkd().filter(|letter| !is_accent(letter)).flat_map(char::to_lowercase).collect()
}

impl std::fmt::Debug for Space {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Space")
            .field("owner", &self.owner.id)
            .field("base", &self.base)
            .finish_non_exhaustive()
    }
}
