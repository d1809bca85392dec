//! Builds the next tree from the last one and sorted edits, in one pass from left to right.
//!
//! Entries of the pages that change flow through one packer for each level, so neighbours are repacked
//! together. Untouched subtrees are linked as they are, except to fill up a page that would be nearly empty.

use bytes::Bytes;

use super::{CORRUPT, Tree, load, load_child};
use crate::block_set::BlockSet;
use crate::device::Content;
use crate::disk::{Disk, Writer};
use crate::format::BlockRef;
use crate::format::page::{CAPACITY, Entry, INLINE_BYTES_MAX, Page, SLOT_BYTES};
use crate::{BLOCK, Error};

/// A key and its new value, or `None` to delete it.
pub type Edit = (Vec<u8>, Option<Bytes>);

pub struct Update<'a> {
    pub tree: Tree,
    /// Pages that the new tree no longer has.
    pub retired: Vec<u64>,
    /// Blocks of data and long values that the new tree has gained.
    pub taken: BlockSet,
    /// Blocks of data and long values that it has lost.
    pub freed: BlockSet,
    disk: &'a Disk,
    writer: Writer<'a>,
    packers: Vec<Packer>,
}

/// Encoded entries that are not yet in a page.
#[derive(Default)]
struct Packer {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Packer {
    /// The room that the first `count` entries take in a page.
    fn room(&self, count: usize) -> usize {
        count.checked_sub(1).map_or(0, |last| self.ends[last] + count * SLOT_BYTES)
    }

    fn total(&self) -> usize {
        self.room(self.ends.len())
    }
}

impl<'a> Update<'a> {
    pub fn new(disk: &'a Disk, tree: Tree) -> Self {
        let (taken, freed) = Default::default();
        let writer = Writer::new(disk, Content::Metadata);
        Self { tree, retired: Vec::new(), taken, freed, disk, writer, packers: Vec::new() }
    }

    /// Applies edits to distinct keys. The new pages are written, but not synced.
    pub fn apply(&mut self, mut edits: Vec<Edit>) -> Result<(), Error> {
        if edits.is_empty() {
            return Ok(());
        }
        edits.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        self.packers = (0..self.tree.levels.max(1)).map(|_| Packer::default()).collect();
        match self.tree.root {
            Some(root) => self.rewrite(root, &load(self.disk, root, None)?, &edits)?,
            None => edits.iter().try_for_each(|edit| self.insert(edit))?,
        }
        (self.tree.root, self.tree.levels) = (None, 0);
        let mut level = 0;
        while let Some(packer) = self.packers.get(level) {
            if level > 0
                && packer.ends.len() == 1
                && self.packers[level + 1..].iter().all(|above| above.ends.is_empty())
            {
                self.tree.root = Entry::decode(&packer.bytes).and_then(Entry::child);
                self.tree.levels = level as u8;
                break;
            }
            self.drain(level)?;
            level += 1;
        }
        self.writer.flush()
    }

    fn rewrite(&mut self, block: BlockRef, page: &Page, mut edits: &[Edit]) -> Result<(), Error> {
        self.retired.push(block.address);
        self.tree.pages -= 1;
        let level = usize::from(page.level());
        if level == 0 {
            return self.rewrite_leaf(page, edits);
        }
        for index in 0..page.len() {
            let count = match index + 1 {
                next if next < page.len() => edits.partition_point(|edit| &edit.0[..] < page.entry(next).key),
                _ => edits.len(),
            };
            let own;
            (own, edits) = edits.split_at(count);
            if own.is_empty() {
                (0..level - 1).try_for_each(|below| self.drain(below))?;
                if !(1..CAPACITY / 4).contains(&self.packers[level - 1].total()) {
                    self.drain(level - 1)?;
                    self.push(level, page.entry(index))?;
                    continue;
                }
            }
            self.rewrite(page.child(index), &load_child(self.disk, page, index)?, own)?;
        }
        Ok(())
    }

    fn rewrite_leaf(&mut self, leaf: &Page, edits: &[Edit]) -> Result<(), Error> {
        let mut edits = edits.iter().peekable();
        for entry in (0..leaf.len()).map(|index| leaf.entry(index)) {
            while let Some(edit) = edits.next_if(|edit| &edit.0[..] < entry.key) {
                self.insert(edit)?;
            }
            if edits.peek().is_none_or(|edit| edit.0 != entry.key) {
                self.push(0, entry)?;
            } else if entry.long {
                entry.blocks().ok_or(CORRUPT)?.1.iter().for_each(|block| self.freed.insert(block.address));
            }
        }
        edits.try_for_each(|edit| self.insert(edit))
    }

    fn insert(&mut self, (key, value): &Edit) -> Result<(), Error> {
        let Some(value) = value else { return Ok(()) };
        if key.len() + value.len() <= INLINE_BYTES_MAX {
            return self.push(0, Entry { key, value, long: false });
        }
        let mut pointers = (value.len() as u32).to_le_bytes().to_vec();
        for part in value.chunks(BLOCK) {
            let block = self.writer.push(part)?;
            self.taken.insert(block.address);
            pointers.extend(block.encode());
        }
        self.push(0, Entry { key, value: &pointers, long: true })
    }

    fn push(&mut self, level: usize, entry: Entry<'_>) -> Result<(), Error> {
        if level == self.packers.len() {
            self.packers.push(Packer::default());
        }
        let packer = &mut self.packers[level];
        entry.encode(&mut packer.bytes);
        packer.ends.push(packer.bytes.len());
        // More than a page is held back, so that `drain` can share it out and leave no sliver.
        while self.packers[level].total() > 2 * CAPACITY {
            self.emit(level, CAPACITY)?;
        }
        Ok(())
    }

    fn drain(&mut self, level: usize) -> Result<(), Error> {
        loop {
            match self.packers[level].total() {
                0 => return Ok(()),
                total if total <= CAPACITY => self.emit(level, total)?,
                total => self.emit(level, total / 2)?,
            }
        }
    }

    /// Makes a page of the first entries, stopping once it holds `goal` bytes or no more fit.
    fn emit(&mut self, level: usize, goal: usize) -> Result<(), Error> {
        let packer = &mut self.packers[level];
        let mut count = 1;
        while count < packer.ends.len() && packer.room(count) < goal && packer.room(count + 1) <= CAPACITY {
            count += 1;
        }
        let length = packer.ends[count - 1];
        let page = Page::build(level as u8, &packer.bytes[..length], &packer.ends[..count]);
        packer.bytes.drain(..length);
        packer.ends.drain(..count);
        packer.ends.iter_mut().for_each(|end| *end -= length);

        let block = self.writer.push(page.bytes())?;
        self.tree.pages += 1;
        self.disk.cache().insert(block.address, page.clone());
        self.push(level + 1, Entry { key: page.entry(0).key, value: &block.encode(), long: false })
    }
}
