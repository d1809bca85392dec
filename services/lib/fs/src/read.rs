//! Reads a file: its objects, with the client's buffered writes laid over them.
//!
//! Invariant: what was read ahead is dropped with the lease, and at every change to the file.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use cuttle_client::assemble;
use cuttle_model::limits::{REQUEST_DATA_BYTES_MAX, STRIPE_BYTES};
use cuttle_proto::fs::{Lease, data_object};
use cuttle_proto::v1;
use futures::FutureExt;
use futures::future::{self, BoxFuture, try_join_all};
use rustix::io::Errno;
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::task::AbortOnDropHandle;

use crate::data::Data;
use crate::extents::cut;
use crate::state::{Shared, State};
use crate::{Filesystem, Handle};

const CHUNK_BYTES: u64 = 1 << 20;
/// Chunks that one client reads ahead, and that it reads ahead in one file.
pub const READ_AHEAD_CHUNKS_MAX: usize = 64;
const WINDOW_BYTES_MAX: u64 = 12 * CHUNK_BYTES;
/// Reading ahead starts after so many bytes in a row.
const STREAK_BYTES_MIN: u64 = 256 << 10;

type Chunk = future::Shared<BoxFuture<'static, Result<Bytes, Errno>>>;

#[derive(Default)]
pub struct ReadAhead {
    /// Where the reads in a row began, and where the next is expected.
    streak: Range<u64>,
    /// By offset.
    chunks: BTreeMap<u64, (Chunk, OwnedSemaphorePermit)>,
}

impl Filesystem {
    /// Reads up to 4 MiB. It returns fewer bytes than asked for only at the end of the file.
    pub async fn read(&self, handle: Handle, offset: u64, length: usize) -> Result<Bytes, Errno> {
        if length > REQUEST_DATA_BYTES_MAX {
            return Err(Errno::INVAL);
        }
        let hold = self.hold_open(handle, Lease::Read).await?;
        let (inode, era) = (hold.inode, hold.era);
        let _shared = self.shared.gate(inode).read().await;
        // The buffer comes first: a write that leaves it later is in the objects by then.
        let (range, buffered, chunks) = {
            let mut state = self.shared.lock();
            let size = hold.node(&mut state)?.inode.size;
            let range = offset.min(size)..offset.saturating_add(length as u64).min(size);
            let buffered = state.buffers.get(&inode).map(|buffer| buffer.within(range.clone()));
            let chunks =
                if buffered.is_none() { state.read_ahead(inode, &range, size) } else { BTreeMap::new() };
            (range, buffered.unwrap_or_default(), chunks)
        };
        if let Some((_, last)) =
            buffered.last().filter(|(_, data)| data.len() as u64 == range.end - range.start)
        {
            return Ok(last.clone());
        }
        let reads = cut(range.clone(), CHUNK_BYTES).map(|piece| {
            let base = piece.start - piece.start % CHUNK_BYTES;
            let chunk = chunks.get(&base).cloned();
            async move {
                // A chunk may have failed over a damaged range that this read does not touch.
                match future::OptionFuture::from(chunk).await {
                    Some(Ok(data)) => {
                        Ok(data.slice((piece.start - base) as usize..(piece.end - base) as usize))
                    }
                    _ => self.shared.read_piece(era, inode, piece).await,
                }
            }
        });
        let mut parts = try_join_all(reads.collect::<Vec<_>>()).await?;
        if parts.len() == 1 && buffered.is_empty() {
            return Ok(parts.remove(0));
        }
        let mut data = parts.concat();
        for (start, part) in buffered {
            data[(start - range.start) as usize..][..part.len()].copy_from_slice(&part);
        }
        Ok(data.into())
    }
}

impl Shared {
    /// Reads a range within one object.
    async fn read_piece(&self, era: u64, inode: u64, piece: Range<u64>) -> Result<Bytes, Errno> {
        self.lock().counters.object_reads += 1;
        let range = v1::Range { offset: piece.start % STRIPE_BYTES, length: piece.end - piece.start };
        let read = |objects: Data| async move {
            let read = v1::Read { data: Some(range), ..v1::Read::default() };
            assemble(range, objects.read(data_object(inode, piece.start / STRIPE_BYTES), read).await?.extents)
        };
        self.with_objects(era, read).await
    }
}

impl State {
    /// Notes a read, fetches what is likely to follow, and returns the chunks that the read touches.
    fn read_ahead(&mut self, inode: u64, range: &Range<u64>, size: u64) -> BTreeMap<u64, Chunk> {
        let mut ahead = self.node(inode).read_ahead.take().unwrap_or_default();
        // The kernel's reads overtake each other a little.
        if range.start.abs_diff(ahead.streak.end)
            <= STREAK_BYTES_MIN.min(ahead.streak.end - ahead.streak.start)
        {
            ahead.streak.end = ahead.streak.end.max(range.end);
        } else {
            *ahead = ReadAhead { streak: range.clone(), ..ReadAhead::default() };
        }
        let (first, streak) =
            (range.start - range.start % CHUNK_BYTES, ahead.streak.end - ahead.streak.start);
        ahead.chunks.retain(|&base, _| base + CHUNK_BYTES >= first);
        let window = if streak < STREAK_BYTES_MIN { 0 } else { WINDOW_BYTES_MAX.min(4 * streak) };
        let wanted = range.end.next_multiple_of(CHUNK_BYTES)..size.min(range.end + window);
        let (shared, era) = (self.shared(), self.era);
        for base in wanted
            .step_by(CHUNK_BYTES as usize)
            .filter(|base| !ahead.chunks.contains_key(base))
            .collect::<Vec<_>>()
        {
            let Ok(permit) = shared.read_ahead.clone().try_acquire_owned() else { break };
            let shared = Arc::clone(&shared);
            let task =
                self.spawn(async move { shared.read_piece(era, inode, base..base + CHUNK_BYTES).await });
            let chunk =
                AbortOnDropHandle::new(task).map(|read| read.unwrap_or(Err(Errno::IO))).boxed().shared();
            ahead.chunks.insert(base, (chunk, permit));
        }
        let touched =
            ahead.chunks.range(first..range.end).map(|(&base, (chunk, _))| (base, chunk.clone())).collect();
        self.node(inode).read_ahead = Some(ahead);
        touched
    }
}
