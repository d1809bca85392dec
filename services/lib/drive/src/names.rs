//! Makes folders, and moves and removes names.

use bytes::Bytes;
use cuttle_accounts::Permission;
use cuttle_fs::{NewInode, RenameFlags};

use crate::entry::is_folder;
use crate::home::Locked;
use crate::tree::{self, Child};
use crate::{DriveError, DrivePath, Entry, Space};

/// Where something is, or is to go.
pub(crate) struct Place {
    pub path: DrivePath,
    /// The deepest folder on the way that exists, and the names of those that do not.
    pub folder: u64,
    missing: Vec<String>,
    pub taken: Option<Child>,
}

impl Place {
    /// As it is stored.
    pub fn name(&self) -> Bytes {
        self.taken.as_ref().map_or_else(|| self.path.name().to_owned().into(), |taken| taken.name.clone())
    }

    pub fn existing(&self) -> Result<&Child, DriveError> {
        self.taken.as_ref().ok_or_else(|| DriveError::NotFound { path: self.path.clone() })
    }
}

impl Space {
    /// With `parents`, the folders on the way are made too, and one that exists is no error.
    pub async fn make_folder(&self, path: &DrivePath, parents: bool) -> Result<Entry, DriveError> {
        if parents && let Some(found) = tree::resolve(self.files(), self.root, path).await?.filter(is_folder)
        {
            return Ok(self.entry(path, &found));
        }
        self.need(Permission::Mkdir)?;
        if path.is_root() {
            return Err(DriveError::Exists { path: path.clone() });
        }
        let path = path.clone();
        self.change(async move |space, mut locked| {
            let mut place = space.destination(&path, parents).await?;
            match &place.taken {
                Some(taken) if parents && is_folder(&taken.attributes) => {
                    return Ok(space.entry(&path, &taken.attributes));
                }
                Some(_) => return Err(DriveError::Exists { path }),
                None => {}
            }
            locked.prepare(&mut place).await?;
            let made = space.files().create(place.folder, &place.name(), NewInode::directory(0o700)).await?;
            locked.commit().await?;
            Ok(space.entry(&path, &made))
        })
        .await
    }

    /// Removes an empty folder, without the recycle bin.
    pub async fn remove_folder(&self, path: &DrivePath) -> Result<(), DriveError> {
        self.need(Permission::Delete)?;
        let path = path.clone();
        self.change(async move |space, mut locked| {
            let place = space.source(&path).await?;
            match &place.existing()?.attributes {
                found if !is_folder(found) => return Err(DriveError::NotFolder { path }),
                found if found.size > 0 => return Err(DriveError::NotEmpty { path }),
                _ => {}
            }
            locked.begin().await?;
            space.files().remove_directory(place.folder, &place.name()).await?;
            locked.move_marks(&space.base.then(&path), None).await?;
            locked.commit().await
        })
        .await
    }

    /// Moves a file or folder, with its links and shares. With `replace`, what was at `to` goes to the recycle
    /// bin.
    pub async fn rename(&self, from: &DrivePath, to: &DrivePath, replace: bool) -> Result<Entry, DriveError> {
        self.need(Permission::Move)?;
        let (from, to) = (from.clone(), to.clone());
        self.change(async move |space, mut locked| {
            let source = space.source(&from).await?;
            let moved = source.existing()?.attributes;
            let mut target = space.destination(&to, false).await?;
            let is_respelling = from.is_same(&to) && source.name() != to.name();
            if is_respelling && target.name() == source.name() {
                target.taken = None;
            } else if to.below(&from).is_some() || from.below(&to).is_some() {
                return Err(DriveError::IntoItself);
            }
            space.clear(&mut locked, &mut target, replace).await?;
            let (name, new_name) = (source.name(), target.name());
            space
                .files()
                .rename(source.folder, &name, target.folder, &new_name, RenameFlags::NOREPLACE)
                .await?;
            locked.move_marks(&space.base.then(&from), Some(&space.base.then(&to))).await?;
            locked.commit().await?;
            Ok(space.entry(&to, &moved))
        })
        .await
    }

    /// The place of something that must exist.
    pub(crate) async fn source(&self, path: &DrivePath) -> Result<Place, DriveError> {
        match self.place(path, false).await {
            Err(DriveError::NoParent { .. }) => Err(DriveError::NotFound { path: path.clone() }),
            place => place,
        }
    }

    /// The place of something new. With `parents`, folders on the way may be missing.
    pub(crate) async fn destination(&self, path: &DrivePath, parents: bool) -> Result<Place, DriveError> {
        self.base.then(path).within_limits()?;
        self.place(path, parents).await
    }

    /// Begins a change, and frees a place for it.
    pub(crate) async fn clear(
        &self,
        locked: &mut Locked,
        place: &mut Place,
        replace: bool,
    ) -> Result<(), DriveError> {
        if place.taken.is_some() {
            if !replace {
                return Err(DriveError::Exists { path: place.path.clone() });
            }
            self.need(Permission::Delete)?;
            self.put_in_bin(locked, place).await?;
            place.taken = None;
        }
        locked.prepare(place).await
    }

    async fn place(&self, path: &DrivePath, parents: bool) -> Result<Place, DriveError> {
        let mut parent = path.parent().ok_or(DriveError::Root)?;
        let mut missing = Vec::new();
        let folder = loop {
            match (tree::resolve(self.files(), self.root, &parent).await?, parent.parent()) {
                (Some(found), _) if is_folder(&found) => break found.inode,
                (Some(_), _) if parents => return Err(DriveError::NotFolder { path: parent }),
                (None, Some(above)) if parents => {
                    self.need(Permission::Mkdir)?;
                    missing.insert(0, std::mem::replace(&mut parent, above).name().to_owned());
                }
                _ => return Err(DriveError::NoParent { path: parent }),
            }
        };
        let taken =
            if missing.is_empty() { tree::find(self.files(), folder, path.name()).await? } else { None };
        Ok(Place { path: path.clone(), folder, missing, taken })
    }
}

impl Locked {
    /// Begins a change, and makes the folders on the way to a place.
    pub(crate) async fn prepare(&mut self, place: &mut Place) -> Result<(), DriveError> {
        self.begin().await?;
        for name in std::mem::take(&mut place.missing) {
            place.folder = tree::directory(&self.home.files, place.folder, &name).await?;
        }
        Ok(())
    }
}
