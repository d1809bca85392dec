//! The checkpointed index: a copy-on-write B+tree.
//!
//! Invariant: a page is never changed, and is freed only once no durable superblock and no reader can reach
//! it. So a checkpoint builds the next tree on its own thread while the store reads the last one.

mod cache;
mod update;

use bytes::Bytes;

pub use self::cache::Cache;
pub use self::update::{Edit, Update};
use crate::Error;
use crate::disk::Disk;
use crate::format::BlockRef;
use crate::format::page::Page;

pub const CORRUPT: Error = Error::Corrupt { what: "index" };

#[derive(Clone, Copy, Debug, Default)]
pub struct Tree {
    pub root: Option<BlockRef>,
    pub levels: u8,
    pub pages: u64,
}

impl Tree {
    /// Claims every page in the allocator. The bitmaps leave pages out, or else they would have to describe
    /// themselves; reading only the pages above the leaves finds them all.
    pub fn open(disk: &Disk, root: Option<BlockRef>) -> Result<Self, Error> {
        let Some(root) = root else { return Ok(Self::default()) };
        let top = load(disk, root, None)?.level();
        let (mut pages, mut unvisited) = (0, vec![(root, top)]);
        while let Some((block, level)) = unvisited.pop() {
            disk.allocator().claim(block.address..block.address + 1)?;
            pages += 1;
            if level > 0 {
                let page = load(disk, block, Some(level))?;
                unvisited.extend((0..page.len()).map(|index| (page.child(index), level - 1)));
            }
        }
        Ok(Self { root: Some(root), levels: top + 1, pages })
    }

    pub fn get(&self, disk: &Disk, key: &[u8]) -> Result<Option<Bytes>, Error> {
        let Some(root) = self.root else { return Ok(None) };
        let mut page = load(disk, root, None)?;
        while page.level() > 0 {
            page = load_child(disk, &page, page.branch(key))?;
        }
        page.search(key).ok().map(|index| value(disk, &page, index)).transpose()
    }

    /// The entries from `from` up to, and without, `until`.
    pub fn scan<'a>(&self, disk: &'a Disk, from: &[u8], until: Vec<u8>) -> Result<Scan<'a>, Error> {
        let mut path = Vec::with_capacity(self.levels.into());
        if let Some(root) = self.root {
            let mut page = load(disk, root, None)?;
            while page.level() > 0 {
                let index = page.branch(from);
                let child = load_child(disk, &page, index)?;
                path.push((std::mem::replace(&mut page, child), index + 1));
            }
            let index = page.search(from).unwrap_or_else(|next| next);
            path.push((page, index));
        }
        Ok(Scan { disk, path, until })
    }
}

pub struct Scan<'a> {
    disk: &'a Disk,
    /// From the root down, each page with the next entry to visit.
    path: Vec<(Page, usize)>,
    until: Vec<u8>,
}

/// An entry of a leaf. A long value is read only when asked for.
pub struct Found {
    page: Page,
    index: usize,
}

impl Found {
    pub fn key(&self) -> &[u8] {
        self.page.entry(self.index).key
    }

    pub fn value(&self, disk: &Disk) -> Result<Bytes, Error> {
        value(disk, &self.page, self.index)
    }
}

impl Iterator for Scan<'_> {
    type Item = Result<Found, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let (page, next) = self.path.last_mut()?;
            let index = *next;
            if index == page.len() {
                self.path.pop();
                continue;
            }
            if page.entry(index).key >= &self.until[..] {
                return None;
            }
            *next += 1;
            if page.level() == 0 {
                return Some(Ok(Found { page: page.clone(), index }));
            }
            match load_child(self.disk, page, index) {
                Ok(child) => self.path.push((child, 0)),
                Err(error) => return Some(Err(error)),
            }
        }
    }
}

fn load(disk: &Disk, block: BlockRef, level: Option<u8>) -> Result<Page, Error> {
    let cached = disk.cache().get(block.address);
    let page = match cached {
        Some(page) => page,
        None => {
            let page = Page::decode(disk.read_checked(&[block])?.into()).ok_or(CORRUPT)?;
            disk.cache().insert(block.address, page.clone());
            page
        }
    };
    if level.is_some_and(|level| level != page.level()) { Err(CORRUPT) } else { Ok(page) }
}

fn load_child(disk: &Disk, parent: &Page, index: usize) -> Result<Page, Error> {
    load(disk, parent.child(index), Some(parent.level() - 1))
}

fn value(disk: &Disk, leaf: &Page, index: usize) -> Result<Bytes, Error> {
    let entry = leaf.entry(index);
    if !entry.long {
        return Ok(leaf.bytes().slice_ref(entry.value));
    }
    let (length, blocks) = entry.blocks().ok_or(CORRUPT)?;
    Ok(Bytes::from(disk.read_checked(&blocks)?).slice(..length))
}
