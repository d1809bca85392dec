//! A disk as the only file of a FUSE filesystem. It keeps no state, so any process can take it over.
//!
//! Invariant: every failure is `EIO`. The loop driver takes `EINVAL` from a flush as success, and FUSE
//! takes `ENOSYS` as success from then on.

use std::io;
use std::os::fd::BorrowedFd;

use bytes::Bytes;
use rustix::fs::{FallocateFlags, FileType};
use rustix::io::Errno;
use zerocopy::IntoBytes;

use crate::disk::Disk;
use crate::fuse::Filesystem;
use crate::fuse::abi::{self, Attributes, InHeader, Operation, encode};

const FILE: u64 = abi::ROOT + 1;
/// Also the granularity of discards, which the loop driver takes from `statfs`.
const BLOCK_BYTES: u32 = 4096;
/// The name never changes, and a new size is announced.
const VALID_SECONDS: u64 = 86_400;
const NOTIFY_STORE: i32 = 4;

pub struct DiskFile<'a, D> {
    /// `None` when the volume could not be opened again, and all I/O fails.
    pub disk: Option<&'a D>,
    /// For when there is no disk to ask.
    pub size: u64,
}

/// Tells the kernel that the file has grown, by storing its last byte in a page that direct I/O never reads.
///
/// Nothing less will do. The kernel ignores a store of no bytes, and drops attributes that cross a write.
/// No write ever extends the file, since one that might would exclude all others.
pub fn announce_size(connection: BorrowedFd<'_>, size: u64) -> io::Result<()> {
    // The node, the offset, and the length with its padding.
    let store = [FILE, size.saturating_sub(1), 1];
    let length = (size_of::<abi::OutHeader>() + size_of_val(&store) + 1) as u32;
    let header = abi::OutHeader { length, error: NOTIFY_STORE, unique: 0 };
    Ok(rustix::io::write(connection, &[header.as_bytes(), store.as_bytes(), &[0]].concat()).map(drop)?)
}

impl<D: Disk> DiskFile<'_, D> {
    fn size(&self) -> u64 {
        self.disk.map_or(self.size, Disk::size)
    }

    fn attributes(&self, inode: u64) -> Attributes {
        let (kind, permissions, size) = match inode {
            FILE => (FileType::RegularFile, 0o600, self.size()),
            _ => (FileType::Directory, 0o700, 0),
        };
        let mode = kind.as_raw_mode() | permissions;
        Attributes { inode, size, mode, links: 1, block_size: BLOCK_BYTES, ..Attributes::default() }
    }

    fn writable(&self, offset: u64, length: u64) -> Result<&D, Errno> {
        let inside = offset.checked_add(length).is_some_and(|end| end <= self.size());
        self.disk.filter(|disk| inside && !disk.is_read_only()).ok_or(Errno::IO)
    }
}

impl<D: Disk> Filesystem for DiskFile<'_, D> {
    async fn handle(&self, header: InHeader, operation: Operation) -> Result<Bytes, Errno> {
        match operation {
            Operation::Read { offset, length } => {
                let disk = self.disk.ok_or(Errno::IO)?;
                match self.size().saturating_sub(offset).min(length.into()) {
                    0 => Ok(Bytes::new()),
                    length => disk.read(offset, length as usize).await.map_err(|_| Errno::IO),
                }
            }
            Operation::Write { offset, data } => {
                let length = data.len() as u32;
                self.writable(offset, length.into())?.write(offset, data).await.map_err(|_| Errno::IO)?;
                Ok(encode(&abi::WriteOut { length, padding: 0 }))
            }
            // Loop sends both discards and write-zeroes as holes, so a hole must read as zeroes.
            Operation::Fallocate { offset, length, mode } => {
                if mode & (FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE).bits() == 0 {
                    return Err(Errno::IO);
                }
                Box::pin(self.writable(offset, length)?.zero(offset, length)).await.map_err(|_| Errno::IO)?;
                Ok(Bytes::new())
            }
            // Every write that was answered is durable already.
            Operation::Fsync => self.disk.map(|_| Bytes::new()).ok_or(Errno::IO),
            // Nobody else can reach the mount, so any name will do. `losetup` shows the one used.
            Operation::Lookup => Ok(encode(&abi::EntryOut {
                node: FILE,
                name_valid_seconds: VALID_SECONDS,
                attributes_valid_seconds: VALID_SECONDS,
                attributes: self.attributes(FILE),
                ..Default::default()
            })),
            Operation::GetAttributes => Ok(encode(&abi::AttributesOut {
                valid_seconds: VALID_SECONDS,
                attributes: self.attributes(header.node),
                ..Default::default()
            })),
            Operation::Open => Ok(encode(&abi::OpenOut {
                flags: abi::open::DIRECT_IO | abi::open::PARALLEL_DIRECT_WRITES | abi::open::NO_FLUSH,
                ..Default::default()
            })),
            Operation::Statfs => Ok(encode(&abi::StatfsOut {
                blocks: self.size() / u64::from(BLOCK_BYTES),
                block_size: BLOCK_BYTES,
                fragment_size: BLOCK_BYTES,
                name_bytes_max: 255,
                ..Default::default()
            })),
            Operation::Flush | Operation::Release | Operation::Forget | Operation::Interrupt => {
                Ok(Bytes::new())
            }
            Operation::Init { .. } => Err(Errno::IO),
        }
    }
}
