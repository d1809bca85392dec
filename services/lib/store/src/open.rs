//! Formats a blank device, or recovers the store on one.
//!
//! Invariant: nothing is written until the device is known to be blank, or to hold this cluster's store with
//! an intact log.

use std::sync::Arc;

use uuid::Uuid;

use crate::admission::Ledger;
use crate::allocator::Allocator;
use crate::device::{Content, DEVICE_BYTES_MIN};
use crate::disk::Disk;
use crate::format::superblock::{COPIES, Invalid, LOG_ADDRESS, Superblock};
use crate::format::{BLOCKS_MAX, entry};
use crate::index::Index;
use crate::tree::{CORRUPT, Tree};
use crate::{BLOCK, BLOCK_U64, Error, Label, OpenError, Options, Ticket, checkpoint, journal};

const LOG_BLOCKS_MIN: u64 = 16;
/// A device is blank if this much at each end is zero. Partition tables, filesystems, volume managers, RAID
/// and our own log all leave marks there.
const BLANK_BLOCKS: usize = 256;
/// Not zero, so that a store without labels does not look blank, and so that thin devices really allocate it.
const LOG_FILLER: u8 = 0xc5;

/// A store just after a checkpoint, with an empty log.
pub struct Opened {
    pub superblock: Superblock,
    pub index: Index,
    pub stopped_cleanly: bool,
}

pub fn open(
    disk: &Arc<Disk>,
    cluster: Uuid,
    new_store: Uuid,
    options: &Options,
) -> Result<Opened, OpenError> {
    let size = disk.media.size();
    if size < DEVICE_BYTES_MIN {
        return Err(OpenError::TooSmall { size, needed: DEVICE_BYTES_MIN });
    }
    let blocks = (size / BLOCK_U64).min(BLOCKS_MAX);
    let Some((superblock, copies)) = read_superblock(disk)? else {
        if !is_blank(disk, blocks)? {
            return Err(OpenError::Foreign);
        }
        return Ok(format(disk, Label { cluster, store: new_store }, blocks, options)?);
    };
    if superblock.label.cluster != cluster {
        return Err(OpenError::OtherCluster { found: superblock.label.cluster, expected: cluster });
    }
    if blocks < superblock.blocks {
        return Err(OpenError::TooSmall { size, needed: superblock.blocks * BLOCK_U64 });
    }
    Ok(recover(disk, superblock, copies, blocks)?)
}

/// The newest valid copy, and the order in which to rewrite the two: that one last.
fn read_superblock(disk: &Disk) -> Result<Option<(Superblock, [u64; 2])>, OpenError> {
    let (mut newest, mut problem) = (None::<(Superblock, [u64; 2])>, None);
    for [other, address] in [COPIES, [COPIES[1], COPIES[0]]] {
        match disk.read(address, 1).map(|block| Superblock::decode(&block)) {
            Ok(Ok(copy)) if newest.as_ref().is_none_or(|(known, _)| known.generation < copy.generation) => {
                newest = Some((copy, [other, address]));
            }
            Ok(Ok(_) | Err(Invalid::Absent)) => {}
            Ok(Err(Invalid::Unsupported { version, features })) => {
                return Err(OpenError::Unsupported { version, features });
            }
            Ok(Err(Invalid::Damaged)) => problem = Some(OpenError::Corrupt { what: "label" }),
            Err(error) => problem = Some(error.into()),
        }
    }
    problem.filter(|_| newest.is_none()).map_or(Ok(newest), Err)
}

fn is_blank(disk: &Disk, blocks: u64) -> Result<bool, Error> {
    let is_zero =
        |address| Ok(disk.read(address, BLANK_BLOCKS)?.chunks(BLOCK).all(|block| block == [0; BLOCK]));
    Ok(is_zero(0)? && is_zero(blocks - BLANK_BLOCKS as u64)?)
}

/// The first superblock is a whole, empty store, so a crash leaves either that or a blank device.
fn format(disk: &Arc<Disk>, label: Label, blocks: u64, options: &Options) -> Result<Opened, Error> {
    let superblock = Superblock {
        label,
        generation: 1,
        blocks,
        log_blocks: (options.log_bytes / BLOCK_U64).clamp(LOG_BLOCKS_MIN, blocks / 8),
        salt: disk.media.random(),
        log_start: 0,
        ticket: Ticket::default(),
        next_object: 0,
        root: None,
        closed: false,
        has_packs: false,
    };
    disk.write_superblock(&superblock, COPIES)?;
    // In a sparse file, a commit into a hole would also commit the filesystem's journal.
    let mut filler = disk.buffers.take(BLANK_BLOCKS.min(superblock.log_blocks as usize));
    filler.fill(LOG_FILLER);
    let (filler, end) = (filler.freeze(), superblock.first_block() * BLOCK_U64);
    let offsets = (LOG_ADDRESS * BLOCK_U64..end).step_by(filler.len());
    let pieces = offsets.map(|offset| (offset, filler.slice(..filler.len().min((end - offset) as usize))));
    disk.write(Content::Metadata, pieces.collect())?;
    disk.sync()?;
    *disk.allocator() = Allocator::new(superblock.first_block()..blocks);
    let index = Index::new(disk.clone(), Tree::default(), entry::ObjectId(0));
    Ok(Opened { superblock, index, stopped_cleanly: true })
}

fn recover(disk: &Arc<Disk>, found: Superblock, copies: [u64; 2], blocks: u64) -> Result<Opened, Error> {
    *disk.allocator() = Allocator::new(found.first_block()..blocks);
    let tree = Tree::open(disk, found.root)?;
    for bitmap in tree.scan(disk, &[entry::BITMAPS], vec![entry::BITMAPS + 1])? {
        let bitmap = bitmap?;
        let group = entry::bitmap_group(bitmap.key()).ok_or(CORRUPT)?;
        let masks = entry::decode_bitmap(&bitmap.value(disk)?).ok_or(CORRUPT)?;
        let mut allocator = disk.allocator();
        (u64::from(group) * 64..).zip(masks).try_for_each(|(word, mask)| allocator.claim_word(word, mask))?;
    }
    let mut index = Index::new(disk.clone(), tree, entry::ObjectId(found.next_object));
    let (log_start, ticket) =
        if found.closed { (found.log_start, found.ticket) } else { journal::replay(&mut index, &found)? };

    // What was read may be only in a volatile cache, and the other copy may be older. Both must be durable
    // before the checkpoint below reuses blocks that the older one still needs.
    disk.write_superblock(&found, copies)?;
    // Copying the replayed records into the tree makes them durable even if their sync had failed.
    let next = Superblock {
        generation: found.generation + 1,
        blocks,
        salt: disk.media.random(),
        log_start,
        ticket,
        next_object: index.next_object.0,
        closed: false,
        ..found
    };
    let allowance = Ledger::new(&index, blocks - found.first_block(), 0).unpacking_allowance_after_replay();
    index.active.totals.blocks_to_unpack = allowance;
    let outcome = checkpoint::run(disk, tree, &index.active, next)?;
    outcome.release_pages(disk);
    let mut allocator = disk.allocator();
    allocator.release_set(&outcome.released);
    allocator.assume_backed();
    let index = Index::new(disk.clone(), outcome.tree, index.next_object);
    Ok(Opened { superblock: outcome.superblock, index, stopped_cleanly: found.closed })
}
