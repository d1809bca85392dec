//! Puts the client's answers in the kernel's form.
//!
//! Invariant: the kernel keeps a name or attributes only for as long as the client has promised them, and
//! the client gives no lease back before that. So no change waits for an invalidation, which could deadlock.

use bytes::Bytes;
use cuttle_fs::{Attributes, Entry, Filesystem, NAME_BYTES_MAX, Space};
use rustix::fs::FileType;
use rustix::io::Errno;
use zerocopy::IntoBytes;

use super::moves::Moves;
use crate::fuse::abi::{self, AttributesOut, EntryOut, StatfsOut, encode};
use crate::fuse::posix::DirectoryEntry;

/// What programs take for the best size of a read or write.
const TRANSFER_BYTES: u32 = 128 << 10;
const BLOCK_BYTES: u64 = 4096;
/// There is no limit on inodes, but `df` needs a number.
const INODES_FREE: u64 = 1 << 40;
/// The least room that an entry takes in a listing.
pub const LISTED_BYTES_MIN: usize = size_of::<DirectoryEntry>() + 8;

fn convert(found: &Attributes) -> abi::Attributes {
    let times = [found.atime, found.mtime, found.ctime];
    abi::Attributes {
        inode: found.inode,
        size: found.size,
        blocks: found.allocated.div_ceil(512),
        seconds: times.map(|time| time.seconds as u64),
        nanoseconds: times.map(|time| time.nanoseconds),
        mode: found.mode,
        links: found.links,
        uid: found.uid,
        gid: found.gid,
        device: found.device,
        block_size: TRANSFER_BYTES,
        flags: 0,
    }
}

pub fn attributes(filesystem: &Filesystem, found: &Attributes) -> Bytes {
    let valid = filesystem.promise_attributes(found);
    encode(&AttributesOut {
        valid_seconds: valid.as_secs(),
        valid_nanoseconds: valid.subsec_nanos(),
        padding: 0,
        attributes: convert(found),
    })
}

pub fn entry(filesystem: &Filesystem, parent: u64, name: &[u8], found: &Attributes) -> EntryOut {
    let valid = [filesystem.promise_name(parent, name, found.inode), filesystem.promise_attributes(found)];
    EntryOut {
        node: found.inode,
        // Inode numbers are never reused.
        generation: 0,
        name_valid_seconds: valid[0].as_secs(),
        attributes_valid_seconds: valid[1].as_secs(),
        valid_nanoseconds: valid.map(|valid| valid.subsec_nanos()),
        attributes: convert(found),
    }
}

/// As many entries as fit in `room`.
pub fn listing(
    filesystem: &Filesystem,
    moves: &Moves,
    parent: u64,
    entries: &[Entry],
    room: usize,
    plus: bool,
) -> Bytes {
    let mut reply = Vec::with_capacity(room);
    for Entry { name, inode, kind, cookie, attributes } in entries {
        let fixed = size_of::<DirectoryEntry>() + if plus { size_of::<EntryOut>() } else { 0 };
        let end = (reply.len() + fixed + name.len()).next_multiple_of(8);
        if end > room {
            break;
        }
        if plus {
            // Node 0 leaves it to a lookup.
            let known = attributes
                .filter(|_| *kind != FileType::Directory || moves.listed(parent, name, *inode))
                .map(|found| entry(filesystem, parent, name, &found));
            reply.extend_from_slice(known.unwrap_or_default().as_bytes());
        }
        let (name_length, kind) = (name.len() as u32, kind.as_raw_mode() >> 12);
        reply.extend_from_slice(
            DirectoryEntry { inode: *inode, cookie: *cookie, name_length, kind }.as_bytes(),
        );
        reply.extend_from_slice(name);
        reply.resize(end, 0);
    }
    reply.into()
}

/// With no room, the caller asks how much it needs.
pub fn sized(value: Bytes, room: u32) -> Result<Bytes, Errno> {
    match room {
        0 => Ok(encode(&[value.len() as u32, 0])),
        _ if value.len() > room as usize => Err(Errno::RANGE),
        _ => Ok(value),
    }
}

pub fn space(space: &Space) -> Bytes {
    let free = space.bytes_total.saturating_sub(space.bytes_used) / BLOCK_BYTES;
    encode(&StatfsOut {
        blocks: space.bytes_total / BLOCK_BYTES,
        blocks_free: free,
        blocks_available: free,
        files: space.inodes_used.saturating_add(INODES_FREE),
        files_free: INODES_FREE,
        block_size: BLOCK_BYTES as u32,
        fragment_size: BLOCK_BYTES as u32,
        name_bytes_max: NAME_BYTES_MAX as u32,
        ..Default::default()
    })
}
