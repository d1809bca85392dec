//! Copies without moving data: a file never changes, so a copy is a further name for it.

use std::collections::HashMap;

use cuttle_accounts::Permission;
use cuttle_fs::{Errno, NewInode, RenameFlags};

use crate::download::stored_hash;
use crate::drive::detached;
use crate::home::{Home, Locked};
use crate::tree::{self, Open, Walk, optional};
use crate::{ContentHash, Drive, DriveError, DrivePath, Entry, NewFile, Space};

/// Files and folders in one copy.
const COPIED_MAX: u64 = 1_000_000;

impl Space {
    /// Copies a file, or a folder with all that it holds, to a path of this space or of another. It appears
    /// whole or not at all. With `replace`, what was at `to` goes to the recycle bin.
    pub async fn copy(
        &self,
        from: &DrivePath,
        into: &Space,
        to: &DrivePath,
        replace: bool,
    ) -> Result<Entry, DriveError> {
        self.need(Permission::Download)?;
        into.need(Permission::Upload)?;
        let original = self.stat(from).await?;
        if original.is_folder {
            self.need(Permission::List)?;
            into.need(Permission::Mkdir)?;
        }
        let (source, target) = (self.base.then(from), into.base.then(to));
        if self.owner.id == into.owner.id
            && (target.below(&source).is_some() || source.below(&target).is_some())
        {
            return Err(DriveError::IntoItself);
        }
        if into.destination(to, false).await?.taken.is_some() && !replace {
            return Err(DriveError::Exists { path: to.clone() });
        }
        into.check_unfinished().await?;
        let (into, to) = (into.clone(), to.clone());
        detached(async move {
            let name = tree::unique_name();
            let copied = into.copy_through(name.clone(), original, to, replace).await;
            if copied.is_err() {
                tree::erase(into.files(), into.home.uploads, name.as_bytes()).await.ok();
            }
            copied
        })
        .await
    }

    /// Stores a file without its data, if whoever is signed in already has one with this hash and size. It
    /// keeps that one's time. Nobody else's files are looked at.
    pub async fn instant(&self, hash: ContentHash, new: NewFile) -> Result<Option<Entry>, DriveError> {
        self.check_new(&new).await?;
        // Or it could be used to read, through a shared folder, what may not be downloaded.
        if !self.actor()?.may(Permission::Download) {
            return Ok(None);
        }
        let own = self.drive.home(self.actor()?.id).await?;
        let Some(known) = own.indexed(hash.to_string().as_bytes()).await? else { return Ok(None) };
        if new.size != Some(known.size) || stored_hash(self.files(), known.inode).await? != Some(hash) {
            return Ok(None);
        }
        self.change(async move |space, locked| {
            let (files, uploads, name) = (space.files(), space.home.uploads, tree::unique_name());
            match files.link(known.inode, uploads, name.as_bytes()).await {
                Err(Errno::NOENT | Errno::STALE | Errno::MLINK) => return Ok(None),
                linked => linked?,
            };
            let published = space.publish(locked, &name, &new, 0, Some(hash)).await;
            // Renaming over another name of the same file leaves both.
            tree::erase(files, uploads, name.as_bytes()).await?;
            published.map(Some)
        })
        .await
    }

    /// Builds the copy in `uploads`, under `name`, and then moves it to its place.
    async fn copy_through(
        &self,
        name: String,
        original: Entry,
        to: DrivePath,
        replace: bool,
    ) -> Result<Entry, DriveError> {
        let (home, mut bytes) = (&self.home, original.size);
        let room = self.room(home.state().await?.used).await;
        room.admit(bytes, 0)?;
        let top = home.replicate(&original, home.uploads, &name).await?;
        let top = top.ok_or_else(|| DriveError::NotFound { path: original.path.clone() })?;
        if original.is_folder {
            let mut walk = Walk::new(&home.files, DrivePath::ROOT, original.inode);
            let (mut folders, mut count) = (HashMap::from([(0, top)]), 0);
            while let Some(entry) = walk.next().await? {
                (bytes, count) = (bytes.saturating_add(entry.size), count + 1);
                room.admit(bytes, 0)?;
                if count > COPIED_MAX {
                    return Err(DriveError::TooMany {
                        what: "files and folders in one copy",
                        limit: COPIED_MAX,
                    });
                }
                let depth = entry.path.names().count();
                match home.replicate(&entry, folders[&(depth - 1)], &entry.name).await? {
                    Some(made) => drop(folders.insert(depth, made)),
                    None => bytes -= entry.size,
                }
            }
        }
        home.files.sync_directory(top).await?;
        self.change(async move |space, mut locked| {
            let mut place = space.destination(&to, false).await?;
            space.room(locked.used).await.admit(bytes, 0)?;
            space.clear(&mut locked, &mut place, replace).await?;
            let (files, uploads) = (space.files(), space.home.uploads);
            files
                .rename(uploads, name.as_bytes(), place.folder, &place.name(), RenameFlags::NOREPLACE)
                .await?;
            locked.used = locked.used.saturating_add(bytes);
            let made = files.attributes(top).await?;
            locked.commit().await?;
            Ok(space.entry(&to, &made))
        })
        .await
    }
}

impl Home {
    /// A new folder, or a further name for a file unless that is gone.
    async fn replicate(&self, original: &Entry, folder: u64, name: &str) -> Result<Option<u64>, DriveError> {
        if original.is_folder {
            let made = self.files.create(folder, name.as_bytes(), NewInode::directory(0o700)).await?;
            self.copy_attributes(original.inode, made.inode).await?;
            return Ok(Some(made.inode));
        }
        match self.files.link(original.inode, folder, name.as_bytes()).await {
            Err(Errno::MLINK) => self.duplicate(original, folder, name).await.map(Some),
            linked => Ok(optional(linked)?.map(|linked| linked.inode)),
        }
    }

    /// A durable file of its own, with the same data, time and attributes.
    pub async fn duplicate(&self, original: &Entry, folder: u64, name: &str) -> Result<u64, DriveError> {
        let files = &self.files;
        let source = Open::new(files, original.inode).await.map_err(DriveError::at(&original.path))?;
        let made = files.create(folder, name.as_bytes(), NewInode::file(0o600)).await?.inode;
        let target = Open::new(files, made).await?;
        for offset in (0..original.size).step_by(1 << 20) {
            files.write(target.handle, offset, files.read(source.handle, offset, 1 << 20).await?).await?;
        }
        files.sync(target.handle).await?;
        self.copy_attributes(original.inode, made).await?;
        let mut change = cuttle_fs::Change::default();
        change.mtime = Some(crate::entry::stored_time(original.modified));
        files.set_attributes(made, change).await?;
        Ok(made)
    }

    async fn copy_attributes(&self, from: u64, to: u64) -> Result<(), Errno> {
        for name in optional(self.files.xattr_names(from).await)?.unwrap_or_default() {
            if let Some(value) = optional(self.files.xattr(from, &name).await)? {
                tree::set_attribute(&self.files, to, &name, value.into()).await?;
            }
        }
        Ok(())
    }

    /// The file that the index has under a hash, if it still has a name. Inode numbers are never reused.
    pub async fn indexed(&self, hash: &[u8]) -> Result<Option<cuttle_fs::Attributes>, Errno> {
        let note = tree::read_note(&self.files, self.hashes, hash).await?;
        let Some(inode) = note.and_then(|text| text.parse().ok()) else { return Ok(None) };
        Ok(optional(self.files.attributes(inode).await)?.filter(|found| found.links > 0))
    }
}

impl Locked {
    /// Notes that this user has a file with this hash.
    pub(crate) async fn index(&self, hash: ContentHash, inode: u64) -> Result<(), Errno> {
        let (Home { files, hashes, .. }, name) = (&*self.home, hash.to_string());
        if optional(files.lookup(*hashes, name.as_bytes()).await)?.is_some() {
            optional(files.unlink(*hashes, name.as_bytes()).await)?;
        }
        tree::write_note(files, *hashes, &name, &inode.to_string()).await
    }
}

impl Drive {
    /// Drops the hashes of files that are gone. Racing with an upload costs at most an instant upload.
    pub(crate) async fn prune_index(&self, home: &Home) -> Result<(), Errno> {
        let mut children = tree::Children::of(home.hashes);
        while let Some(child) = children.next(&home.files).await? {
            if home.indexed(&child.name).await?.is_none() {
                optional(home.files.unlink(home.hashes, &child.name).await)?;
            }
        }
        Ok(())
    }
}
