//! What the store's thread and a running checkpoint share: blocking I/O, the allocator and the page cache.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::Bytes;

use crate::allocator::Allocator;
use crate::buffer::{Buffer, Buffers, lock};
use crate::device::{Content, Media};
use crate::format::superblock::Superblock;
use crate::format::{BlockRef, checksum};
use crate::tree::Cache;
use crate::{BLOCK, BLOCK_U64, Error, Options};

/// How many blocks a [`Writer`] gathers before it writes them.
const STAGED_BLOCKS: usize = 256;
/// How many blocks a [`Writer`] may hold without having used them.
pub const WRITER_SLACK_BLOCKS: u64 = 32;

pub struct Disk {
    pub media: Arc<dyn Media>,
    pub buffers: Buffers,
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    allocator: Mutex<Allocator>,
    cache: Mutex<Cache>,
    pub open_objects_max: usize,
}

impl Disk {
    /// The allocator starts with nothing to give.
    pub fn new(media: Arc<dyn Media>, options: &Options) -> Self {
        Self {
            media,
            buffers: Buffers::new(options.spare_buffer_bytes()),
            read_bytes: AtomicU64::new(0),
            written_bytes: AtomicU64::new(0),
            allocator: Mutex::new(Allocator::new(0..0)),
            cache: Mutex::new(Cache::new(options.cache_bytes() / BLOCK)),
            open_objects_max: options.open_objects(),
        }
    }

    pub fn allocator(&self) -> MutexGuard<'_, Allocator> {
        lock(&self.allocator)
    }

    pub fn cache(&self) -> MutexGuard<'_, Cache> {
        lock(&self.cache)
    }

    pub fn read(&self, address: u64, blocks: usize) -> Result<Buffer, Error> {
        if (address + blocks as u64) * BLOCK_U64 > self.media.size() {
            return Err(Error::Corrupt { what: "index" });
        }
        let mut buffer = self.buffers.take(blocks);
        self.read_bytes.fetch_add(buffer.len() as u64, Relaxed);
        self.media.read(address * BLOCK_U64, &mut buffer).map_err(Error::io("read"))?;
        Ok(buffer)
    }

    /// Reads blocks of the index, and checks them.
    pub fn read_checked(&self, blocks: &[BlockRef]) -> Result<Vec<u8>, Error> {
        let mut out = Vec::with_capacity(blocks.len() * BLOCK);
        for run in blocks.chunk_by(|a, b| a.address + 1 == b.address) {
            let buffer = self.read(run[0].address, run.len())?;
            if buffer.chunks(BLOCK).zip(run).any(|(contents, block)| checksum(contents) != block.checksum) {
                return Err(Error::Corrupt { what: "index" });
            }
            out.extend_from_slice(&buffer);
        }
        Ok(out)
    }

    /// Writes aligned data at byte offsets.
    pub fn write(&self, content: Content, pieces: Vec<(u64, Bytes)>) -> Result<(), Error> {
        self.written_bytes.fetch_add(pieces.iter().map(|(_, data)| data.len() as u64).sum(), Relaxed);
        self.media.write(content, pieces).map_err(Error::io("write"))
    }

    pub fn sync(&self) -> Result<(), Error> {
        self.media.sync().map_err(Error::io("sync"))
    }

    /// Makes both copies durable, one after the other, so that a crash leaves at least one whole.
    pub fn write_superblock(&self, superblock: &Superblock, copies: [u64; 2]) -> Result<(), Error> {
        let block = self.buffers.align(superblock.encode().into());
        for address in copies {
            self.write(Content::Metadata, vec![(address * BLOCK_U64, block.clone())])?;
            self.sync()?;
            // Nothing else points at a superblock, so only this can show that the write went astray. A stale
            // copy would roll the store back if the other one rotted.
            if self.read(address, 1)?[..] != block[..] {
                return Err(Error::io("write")(std::io::Error::other("a label reads back differently")));
            }
        }
        Ok(())
    }
}

/// Writes single blocks to free space, in as few requests as the gaps allow.
pub struct Writer<'a> {
    disk: &'a Disk,
    content: Content,
    spare: Range<u64>,
    staged: Option<Buffer>,
    addresses: Vec<u64>,
}

impl<'a> Writer<'a> {
    pub fn new(disk: &'a Disk, content: Content) -> Self {
        Self { disk, content, spare: 0..0, staged: None, addresses: Vec::new() }
    }

    /// Takes up to a block, which is on the device after the next [`Writer::flush`].
    pub fn push(&mut self, contents: &[u8]) -> Result<BlockRef, Error> {
        if self.addresses.len() == STAGED_BLOCKS {
            self.flush()?;
        }
        if self.spare.is_empty() {
            self.spare = self
                .disk
                .allocator()
                .allocate_scattered(WRITER_SLACK_BLOCKS)
                .ok_or(Error::ReserveExhausted)?;
        }
        let address = self.spare.start;
        self.spare.start += 1;
        let staged = self.staged.get_or_insert_with(|| self.disk.buffers.take(STAGED_BLOCKS));
        let block = &mut staged[self.addresses.len() * BLOCK..][..BLOCK];
        block[..contents.len()].copy_from_slice(contents);
        block[contents.len()..].fill(0);
        self.addresses.push(address);
        Ok(BlockRef { address, checksum: checksum(block) })
    }

    pub fn flush(&mut self) -> Result<(), Error> {
        let Some(staged) = self.staged.take() else { return Ok(()) };
        let mut rest = staged.freeze();
        let runs = self.addresses.chunk_by(|a, b| a + 1 == *b);
        let pieces = runs.map(|run| (run[0] * BLOCK_U64, rest.split_to(run.len() * BLOCK))).collect();
        self.addresses.clear();
        self.disk.write(self.content, pieces)
    }
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        self.disk.allocator().release(self.spare.clone());
    }
}
