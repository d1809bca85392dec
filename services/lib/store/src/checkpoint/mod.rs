//! Merges a frozen layer into the tree, and commits the result with a new superblock.
//!
//! Invariant: a checkpoint writes only to free blocks, so a crash at any point leaves the last one whole.
//! What it frees may be reused only after it returns, when both copies of the superblock are durable.
//!
//! The caller must have finished the layer's large writes.

mod data;
mod packs;

use std::collections::BTreeSet;

use bytes::Bytes;

use self::packs::Unpacker;
use crate::Error;
use crate::block_set::BlockSet;
use crate::device::Content;
use crate::disk::{Disk, Writer};
use crate::format::chunk::Chunk;
use crate::format::entry::{self, Namespace, ObjectId, PREFIX_BYTES};
use crate::format::superblock::{COPIES, Superblock};
use crate::layer::{Layer, Names};
use crate::tree::{CORRUPT, Edit, Tree, Update};

/// Bounds the memory for edits, however many keys a removal covers.
const EDITS_MAX: usize = 1 << 16;

pub struct Outcome {
    pub superblock: Superblock,
    pub tree: Tree,
    /// Pages that only the previous tree has.
    retired: Vec<u64>,
    /// Blocks that are free once earlier reads have finished.
    pub released: BlockSet,
    /// The growth in blocks of data, long values and pages.
    pub growth: i64,
}

impl Outcome {
    /// Frees the previous tree's own pages. Nobody may read that tree afterwards.
    pub fn release_pages(&self, disk: &Disk) {
        let (mut cache, mut allocator) = (disk.cache(), disk.allocator());
        for &address in &self.retired {
            cache.remove(address);
            allocator.release(address..address + 1);
        }
    }
}

struct Checkpoint<'a> {
    disk: &'a Disk,
    /// Everything is looked up here. Each key is edited once, so later edits never depend on earlier ones.
    old: Tree,
    update: Update<'a>,
    edits: Vec<Edit>,
    data: Writer<'a>,
    unpacker: Unpacker,
    /// The blocks that it may still spend on packs that save nothing.
    allowance: u64,
}

/// `superblock` is complete but for its root.
pub fn run(disk: &Disk, old: Tree, layer: &Layer, mut superblock: Superblock) -> Result<Outcome, Error> {
    let (update, data) = (Update::new(disk, old), Writer::new(disk, Content::Data));
    let (unpacker, allowance) = (Unpacker::default(), layer.totals.blocks_to_unpack);
    let mut checkpoint = Checkpoint { disk, old, update, edits: Vec::new(), data, unpacker, allowance };
    checkpoint.merge(layer)?;
    disk.sync()?;
    let Update { tree, retired, taken, freed: mut released, .. } = checkpoint.update;
    superblock.root = tree.root;
    disk.write_superblock(&superblock, COPIES)?;

    let growth = (taken.len() + tree.pages) as i64 - (released.len() + old.pages) as i64;
    released.insert_difference(&layer.placed, &taken);
    Ok(Outcome { superblock, tree, retired, released, growth })
}

impl Checkpoint<'_> {
    fn merge(&mut self, layer: &Layer) -> Result<(), Error> {
        for (key, header) in &layer.objects {
            self.edit(entry::object_key(key), header.map(|header| header.encode().into()))?;
        }
        for &id in &layer.dropped {
            self.drop_object(id)?;
        }
        for (&id, contents) in &layer.contents {
            let old = if id < layer.first_object { self.old } else { Tree::default() };
            for namespace in [Namespace::Attributes, Namespace::Keys] {
                self.merge_names(old, id, namespace, contents.names(namespace))?;
            }
            self.merge_extents(old, id, &contents.extents)?;
        }
        self.data.flush()?;
        // Long values take and free blocks too, so the bitmaps come after everything else.
        self.apply_edits()?;
        self.merge_bitmaps()?;
        self.apply_edits()
    }

    fn edit(&mut self, key: Vec<u8>, value: Option<Bytes>) -> Result<(), Error> {
        self.edits.push((key, value));
        if self.edits.len() == EDITS_MAX { self.apply_edits() } else { Ok(()) }
    }

    fn apply_edits(&mut self) -> Result<(), Error> {
        self.update.apply(std::mem::take(&mut self.edits))
    }

    fn drop_object(&mut self, id: ObjectId) -> Result<(), Error> {
        let (from, until) = entry::contents(id);
        for found in self.old.scan(self.disk, &from, until.to_vec())? {
            let found = found?;
            if let Some(number) = entry::chunk_number(found.key()) {
                let chunk = Chunk::decode(&found.value(self.disk)?, number).ok_or(CORRUPT)?;
                chunk.stored().for_each(|block| self.update.freed.insert(block.address));
            }
            self.edit(found.key().to_vec(), None)?;
        }
        Ok(())
    }

    fn merge_names(
        &mut self,
        old: Tree,
        id: ObjectId,
        namespace: Namespace,
        names: &Names,
    ) -> Result<(), Error> {
        for (from, until) in &names.cleared {
            let (from, until) =
                (entry::name_key(id, namespace, from), entry::names_end(id, namespace, until));
            for found in old.scan(self.disk, &from, until)? {
                let found = found?;
                if !names.entries.contains_key(found.key().get(PREFIX_BYTES..).ok_or(CORRUPT)?) {
                    self.edit(found.key().to_vec(), None)?;
                }
            }
        }
        names
            .entries
            .iter()
            .try_for_each(|(name, value)| self.edit(entry::name_key(id, namespace, name), value.clone()))
    }

    fn merge_bitmaps(&mut self) -> Result<(), Error> {
        let changed = self.update.taken.groups().chain(self.update.freed.groups());
        for group in changed.map(|(group, _)| group).collect::<BTreeSet<_>>() {
            let key = entry::bitmap_key(group);
            let mut words = match self.old.get(self.disk, &key)? {
                Some(value) => entry::decode_bitmap(&value).ok_or(CORRUPT)?,
                None => [0; 64],
            };
            let (taken, freed) = (self.update.taken.group(group), self.update.freed.group(group));
            for ((word, taken), freed) in words.iter_mut().zip(taken).zip(freed) {
                if *word & taken != 0 || !*word & freed != 0 {
                    return Err(Error::Corrupt { what: "map of free space" });
                }
                *word ^= taken | freed;
            }
            self.edit(key, (words != [0; 64]).then(|| entry::encode_bitmap(&words).into()))?;
        }
        Ok(())
    }
}
