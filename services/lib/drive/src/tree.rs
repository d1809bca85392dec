//! Finds, walks, measures and erases what is in the filesystem. It knows nothing of users.

use std::collections::VecDeque;

use bytes::Bytes;
use cuttle_fs::{Attributes, Errno, FileType, Filesystem, Handle, NewInode, XattrFlags};
use unicode_normalization::UnicodeNormalization;

use crate::entry::{is_folder, is_shown};
use crate::path::check_name;
use crate::{DriveError, DrivePath, Entry};

const PAGE_ENTRIES: usize = 1024;

/// One name in a directory, as it is stored.
pub struct Child {
    pub name: Bytes,
    pub attributes: Attributes,
}

/// A file that is closed when this is dropped.
pub struct Open {
    pub files: Filesystem,
    pub handle: Handle,
    is_closed: bool,
}

impl Open {
    pub async fn new(files: &Filesystem, inode: u64) -> Result<Self, Errno> {
        Ok(Self { handle: files.open(inode).await?.handle, files: files.clone(), is_closed: false })
    }

    /// Returns once its locks are free.
    pub async fn close(mut self) {
        self.files.close(self.handle).await.ok();
        self.is_closed = true;
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        if let (false, Ok(runtime)) = (self.is_closed, tokio::runtime::Handle::try_current()) {
            let (files, handle) = (self.files.clone(), self.handle);
            runtime.spawn(async move { files.close(handle).await });
        }
    }
}

/// What is absent, or has just been removed, as `None`.
pub fn optional<T>(outcome: Result<T, Errno>) -> Result<Option<T>, Errno> {
    match outcome {
        Err(Errno::NOENT | Errno::STALE | Errno::NOTDIR | Errno::NODATA) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Finds a name as given, or with its accents composed or decomposed, since macOS sends only the latter.
pub async fn find(files: &Filesystem, folder: u64, name: &str) -> Result<Option<Child>, Errno> {
    let mut forms = vec![name.to_owned()];
    if !name.is_ascii() {
        let others: [String; 2] = [name.nfc().collect(), name.nfd().collect()];
        forms.extend(others.into_iter().filter(|form| form != name && check_name(form).is_ok()));
    }
    for form in forms {
        if let Some(attributes) = optional(files.lookup(folder, form.as_bytes()).await)? {
            return Ok(Some(Child { name: form.into(), attributes }));
        }
    }
    Ok(None)
}

pub async fn resolve(files: &Filesystem, root: u64, path: &DrivePath) -> Result<Option<Attributes>, Errno> {
    let exact = files.resolve(root, path.as_str().as_bytes()).await;
    if path.as_str().is_ascii() || exact != Err(Errno::NOENT) {
        return Ok(optional(exact)?.filter(is_shown));
    }
    let mut found = None;
    for name in path.names() {
        let folder = found.map_or(root, |found: Attributes| found.inode);
        let Some(child) = find(files, folder, name).await? else { return Ok(None) };
        found = Some(child.attributes);
    }
    Ok(found.filter(is_shown))
}

/// Makes a directory, unless it is there.
pub async fn directory(files: &Filesystem, parent: u64, name: &str) -> Result<u64, Errno> {
    if let Some(found) = optional(files.lookup(parent, name.as_bytes()).await)? {
        return Ok(found.inode);
    }
    match files.create(parent, name.as_bytes(), NewInode::directory(0o700)).await {
        Err(Errno::EXIST) => files.lookup(parent, name.as_bytes()).await,
        made => made,
    }
    .map(|found| found.inode)
}

/// Stores a short text as a symbolic link, which unlike a file or an attribute costs no round trip.
pub async fn write_note(files: &Filesystem, parent: u64, name: &str, text: &str) -> Result<(), Errno> {
    let mut link = NewInode::new(FileType::Symlink.as_raw_mode() | 0o777, 0, 0);
    link.target = Bytes::copy_from_slice(text.as_bytes());
    files.create(parent, name.as_bytes(), link).await.map(drop)
}

pub async fn read_note(files: &Filesystem, parent: u64, name: &[u8]) -> Result<Option<String>, Errno> {
    let read = async { files.read_link(files.lookup(parent, name).await?.inode).await };
    Ok(optional(read.await)?.and_then(|text| String::from_utf8(text.into()).ok()))
}

pub async fn set_attribute(files: &Filesystem, inode: u64, name: &[u8], value: Vec<u8>) -> Result<(), Errno> {
    files.set_xattr(inode, name, Some(value.into()), XattrFlags::empty()).await
}

/// The names after `cookie`, and where they go on unless that was the end. A page may be empty.
pub async fn page(files: &Filesystem, folder: u64, cookie: u64) -> Result<(Vec<Child>, Option<u64>), Errno> {
    let entries = files.read_directory(folder, cookie, PAGE_ENTRIES).await?;
    let (next, mut children) = (entries.last().map(|last| last.cookie), Vec::new());
    for entry in entries.into_iter().filter(|entry| !matches!(&entry.name[..], b"." | b"..")) {
        let attributes = match entry.attributes {
            None => optional(files.attributes(entry.inode).await)?,
            known => known,
        };
        children.extend(attributes.map(|attributes| Child { name: entry.name, attributes }));
    }
    // A cached listing never waits, and a large one would hold up every other user.
    tokio::task::yield_now().await;
    Ok((children, next))
}

/// The names of one directory. One that is removed meanwhile just ends.
pub struct Children {
    folder: u64,
    next: Option<u64>,
    ready: VecDeque<Child>,
}

impl Children {
    pub fn of(folder: u64) -> Self {
        Self { folder, next: Some(0), ready: VecDeque::new() }
    }

    pub async fn next(&mut self, files: &Filesystem) -> Result<Option<Child>, Errno> {
        while let (true, Some(cookie)) = (self.ready.is_empty(), self.next) {
            let (children, next) = optional(page(files, self.folder, cookie).await)?.unwrap_or_default();
            (self.ready, self.next) = (children.into(), next);
        }
        Ok(self.ready.pop_front())
    }
}

impl Child {
    pub fn entry(&self, folder: &DrivePath) -> Option<Entry> {
        let name = check_name(str::from_utf8(&self.name).ok()?).ok()?;
        is_shown(&self.attributes).then(|| Entry::new(folder.child(name), &self.attributes))
    }
}

/// Everything below a folder, each folder before what it holds. What is moved meanwhile may be missed.
pub struct Walk {
    files: Filesystem,
    open: Vec<(DrivePath, Children)>,
}

impl Walk {
    pub(crate) fn new(files: &Filesystem, path: DrivePath, folder: u64) -> Self {
        Self { files: files.clone(), open: vec![(path, Children::of(folder))] }
    }

    pub async fn next(&mut self) -> Result<Option<Entry>, DriveError> {
        while let Some((path, children)) = self.open.last_mut() {
            match children.next(&self.files).await?.map(|child| child.entry(path)) {
                None => drop(self.open.pop()),
                Some(None) => {}
                Some(Some(entry)) => {
                    if entry.is_folder {
                        self.open.push((entry.path.clone(), Children::of(entry.inode)));
                    }
                    return Ok(Some(entry));
                }
            }
        }
        Ok(None)
    }
}

impl std::fmt::Debug for Walk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Walk").field("depth", &self.open.len()).finish_non_exhaustive()
    }
}

/// The bytes of all the files below a folder.
pub async fn measure(files: &Filesystem, folder: u64) -> Result<u64, DriveError> {
    let (mut walk, mut bytes) = (Walk::new(files, DrivePath::ROOT, folder), 0_u64);
    while let Some(entry) = walk.next().await? {
        bytes = bytes.saturating_add(entry.size);
    }
    Ok(bytes)
}

/// Removes a name with all that is below it. Several gateways may do so at once.
pub async fn erase(files: &Filesystem, parent: u64, name: &[u8]) -> Result<(), Errno> {
    let found = optional(files.lookup(parent, name).await)?;
    let mut next = found.map(|attributes| (parent, Child { name: Bytes::copy_from_slice(name), attributes }));
    let mut open: Vec<(u64, Bytes, Children)> = Vec::new();
    loop {
        match next.take() {
            Some((parent, Child { name, attributes })) if is_folder(&attributes) => {
                open.push((parent, name, Children::of(attributes.inode)));
            }
            Some((parent, child)) => drop(optional(files.unlink(parent, &child.name).await)?),
            None => {}
        }
        let Some((parent, name, children)) = open.last_mut() else { return Ok(()) };
        next = children.next(files).await?.map(|child| (children.folder, child));
        if next.is_none() {
            optional(files.remove_directory(*parent, name).await)?;
            open.pop();
        }
    }
}

/// A name that no other has, and that starts with the time.
pub fn unique_name() -> String {
    format!("{:010x}{:016x}", crate::entry::seconds(std::time::SystemTime::now()), rand::random::<u64>())
}

/// When a [`unique_name`] was made, in seconds since 1970.
pub fn time_of(name: &[u8]) -> Option<u64> {
    let is_unique = name.len() == 26 && name.iter().all(u8::is_ascii_hexdigit);
    u64::from_str_radix(str::from_utf8(name.get(..10).filter(|_| is_unique)?).ok()?, 16).ok()
}
