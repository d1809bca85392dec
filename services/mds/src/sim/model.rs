//! What a filesystem should be: a plain tree in memory, which shares no code with the server.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use cuttle_proto::fs::change::Kind;
use cuttle_proto::fs::{Change, Inode, ROOT, Rename};
use rustix::io::Errno;

pub const DIRECTORY: u32 = 0o040_755;
pub const FILE: u32 = 0o100_644;

#[derive(Clone, Default)]
pub struct Item {
    /// Only a directory has them.
    pub entries: Option<BTreeMap<Bytes, u64>>,
    /// Those that lead to it.
    pub names: u32,
    pub size: u64,
    /// The offsets of the bytes that are not zero.
    pub data: BTreeSet<u64>,
    changed: i64,
    parent: u64,
}

#[derive(Clone)]
pub struct Model(pub BTreeMap<u64, Item>);

impl Model {
    pub fn new() -> Self {
        Self(
            [(ROOT, Item { entries: Some(BTreeMap::new()), names: 1, parent: ROOT, ..Item::default() })]
                .into(),
        )
    }

    pub fn check(&self, inode: &Inode) {
        let item = &self.0[&inode.number];
        let (size, links) = match &item.entries {
            None => (item.size, item.names),
            Some(entries) => {
                let below = entries.values().filter(|&&child| self.is_directory(child)).count() as u32;
                (entries.len() as u64, item.names * (2 + below))
            }
        };
        assert_eq!(
            (inode.size, inode.links, inode.parent, inode.changed.unwrap().seconds),
            (size, links, item.parent, item.changed),
            "the size, links, parent and time of inode {}",
            inode.number
        );
    }

    pub fn is_directory(&self, inode: u64) -> bool {
        self.0[&inode].entries.is_some()
    }

    /// Returns the tree as it is afterwards, and the inodes that were altered. A create uses `number`.
    pub fn after(&self, change: &Change, number: u64) -> Result<(Self, Vec<u64>), Errno> {
        let mut next = self.clone();
        let altered = next.apply(change.kind.as_ref().unwrap(), number)?;
        altered.iter().for_each(|&inode| next.item(inode).changed = change.time.unwrap().seconds);
        Ok((next, altered))
    }

    fn apply(&mut self, kind: &Kind, number: u64) -> Result<Vec<u64>, Errno> {
        match kind {
            Kind::Create(create) => {
                self.vacant(create.directory, &create.name)?;
                let entries = (create.mode == DIRECTORY).then(BTreeMap::new);
                assert!(
                    self.0.insert(number, Item { entries, ..Item::default() }).is_none(),
                    "{number} is reused"
                );
                self.name(create.directory, &create.name, Some(number));
                Ok(vec![create.directory, number])
            }
            Kind::Link(link) => {
                self.vacant(link.directory, &link.name)?;
                fail_if(self.is_directory(link.inode), Errno::PERM)?;
                fail_if(self.0[&link.inode].names == 0, Errno::NOENT)?;
                self.name(link.directory, &link.name, Some(link.inode));
                Ok(vec![link.directory, link.inode])
            }
            Kind::Unlink(unlink) => {
                let inode = self.find(unlink.directory, &unlink.name)?.ok_or(Errno::NOENT)?;
                self.removable(inode, unlink.is_directory)?;
                self.name(unlink.directory, &unlink.name, None);
                Ok(vec![unlink.directory, inode])
            }
            Kind::Rename(rename) => self.rename(rename),
            Kind::SetAttributes(set) => {
                fail_if(self.is_directory(set.inode), Errno::ISDIR)?;
                let item = self.item(set.inode);
                item.size = set.size.unwrap_or(item.size);
                item.data.split_off(&item.size);
                Ok(vec![set.inode])
            }
            Kind::SetXattr(set) => Ok(vec![set.inode]),
        }
    }

    fn rename(&mut self, rename: &Rename) -> Result<Vec<u64>, Errno> {
        let &Rename { directory, ref name, new_directory, ref new_name, no_replace, exchange } = rename;
        let (source, target) = (self.find(directory, name)?, self.find(new_directory, new_name)?);
        let source = source.ok_or(Errno::NOENT)?;
        fail_if(no_replace && target.is_some(), Errno::EXIST)?;
        fail_if(exchange && target.is_none(), Errno::NOENT)?;
        if target == Some(source) {
            return Ok(Vec::new());
        }
        fail_if(self.contains(source, new_directory), Errno::INVAL)?;
        match target {
            Some(target) if exchange => fail_if(self.contains(target, directory), Errno::INVAL)?,
            Some(target) => self.removable(target, self.is_directory(source))?,
            None => {}
        }
        self.name(directory, name, target.filter(|_| exchange));
        self.name(new_directory, new_name, Some(source));
        Ok([directory, new_directory, source].into_iter().chain(target).collect())
    }

    fn contains(&self, top: u64, inode: u64) -> bool {
        top == inode || self.0[&top].entries.iter().flatten().any(|(_, &child)| self.contains(child, inode))
    }

    fn removable(&self, inode: u64, as_directory: bool) -> Result<(), Errno> {
        match (&self.0[&inode].entries, as_directory) {
            (None, _) => fail_if(as_directory, Errno::NOTDIR),
            (Some(_), false) => Err(Errno::ISDIR),
            (Some(entries), true) => fail_if(!entries.is_empty(), Errno::NOTEMPTY),
        }
    }

    fn find(&self, directory: u64, name: &Bytes) -> Result<Option<u64>, Errno> {
        let entries = self.0[&directory].entries.as_ref().ok_or(Errno::NOTDIR)?;
        fail_if(self.0[&directory].names == 0, Errno::NOENT)?;
        Ok(entries.get(name).copied())
    }

    fn vacant(&self, directory: u64, name: &Bytes) -> Result<(), Errno> {
        fail_if(self.find(directory, name)?.is_some(), Errno::EXIST)
    }

    fn name(&mut self, directory: u64, name: &Bytes, inode: Option<u64>) {
        let entries = self.item(directory).entries.as_mut().unwrap();
        if let Some(old) = entries.remove(name) {
            self.item(old).names -= 1;
        }
        if let Some(inode) = inode {
            self.item(directory).entries.as_mut().unwrap().insert(name.clone(), inode);
            let item = self.item(inode);
            item.names += 1;
            item.parent = if item.entries.is_some() { directory } else { 0 };
        }
    }

    pub fn item(&mut self, inode: u64) -> &mut Item {
        self.0.get_mut(&inode).unwrap()
    }
}

fn fail_if(condition: bool, errno: Errno) -> Result<(), Errno> {
    if condition { Err(errno) } else { Ok(()) }
}
