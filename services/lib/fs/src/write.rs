//! Takes writes into a file's buffer, and punches holes.
//!
//! Invariant: a write is answered only if it is within the quota and the file's durable reach, so that only
//! a failure of the cluster or of the session can still lose it.

use std::ops::Range;

use bytes::Bytes;
use cuttle_model::limits::{REQUEST_DATA_BYTES_MAX, STRIPE_BYTES};
use cuttle_proto::fs::change::Kind;
use cuttle_proto::fs::{self as wire, FILE_BYTES_MAX, Lease};
use cuttle_proto::v1::{self, step};
use futures::{StreamExt, TryStreamExt, stream};
use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use crate::extents::pieces;
use crate::leases::Hold;
use crate::state::State;
use crate::{Filesystem, Handle, Time};

/// How far past a write the reach is raised, so that a stream of writes seldom waits for that.
const REACH_AHEAD_BYTES: u64 = 64 << 20;
/// Enough to share flushes, and few enough to leave room for other I/O.
const HOLES_IN_FLIGHT_MAX: usize = 32;

impl Filesystem {
    /// Writes up to 4 MiB. Every client sees them on return, but only [`Self::sync`] makes them durable.
    pub async fn write(&self, handle: Handle, offset: u64, data: Bytes) -> Result<(), Errno> {
        self.write_at(handle, Some(offset), data, 0).await
    }

    /// Like [`Self::write`], at the end of the file. Appends never overlap, whichever clients make them.
    pub async fn append(&self, handle: Handle, data: Bytes) -> Result<(), Errno> {
        match self.shared.replay(self.tag).await? {
            Some(_) => Ok(()),
            None => self.write_at(handle, None, data, self.tag).await,
        }
    }

    async fn write_at(
        &self,
        handle: Handle,
        offset: Option<u64>,
        data: Bytes,
        tag: u64,
    ) -> Result<(), Errno> {
        if data.len() > REQUEST_DATA_BYTES_MAX {
            return Err(Errno::INVAL);
        }
        let needed = data.len() as u64;
        let hold = self.hold_with_room(handle, needed).await?;
        let _shared = self.shared.gate(hold.inode).read().await;
        loop {
            let attempt =
                self.when_buffer_has_room(&hold, |state| state.try_write(&hold, offset, &data, tag));
            let Some(end) = attempt.await? else { return Ok(()) };
            let reach = (end + REACH_AHEAD_BYTES).next_multiple_of(STRIPE_BYTES).min(FILE_BYTES_MAX);
            let set = wire::SetAttributes { inode: hold.inode, reach: Some(reach), ..Default::default() };
            let change = wire::Change { time: Time::now().encode(), kind: Some(Kind::SetAttributes(set)) };
            self.shared.call_held(&hold, change, 0).await?;
        }
    }

    /// As `fallocate`. It checks the quota but reserves nothing, since volumes are thin.
    pub async fn allocate(
        &self,
        handle: Handle,
        offset: u64,
        length: u64,
        mode: FallocateFlags,
    ) -> Result<(), Errno> {
        let keeps_size = mode.contains(FallocateFlags::KEEP_SIZE);
        let action = mode.difference(FallocateFlags::KEEP_SIZE);
        let erases =
            action == FallocateFlags::ZERO_RANGE || (action == FallocateFlags::PUNCH_HOLE && keeps_size);
        if !erases && !action.is_empty() {
            return Err(Errno::OPNOTSUPP);
        }
        let end = offset.checked_add(length).filter(|&end| end <= FILE_BYTES_MAX).ok_or(Errno::FBIG)?;
        let hold = self.hold_with_room(handle, if erases { 0 } else { length }).await?;
        let _alone = self.shared.gate(hold.inode).write().await;
        let size = hold.node(&mut self.shared.lock())?.inode.size;
        if !erases && !self.shared.lock().has_room(end.saturating_sub(size).min(length)) {
            return Err(Errno::DQUOT);
        }
        let freed = if erases { self.erase(&hold, offset..end.min(size)).await? } else { 0 };
        let size_after = if keeps_size { size } else { size.max(end) };
        if erases || size_after > size { self.touch(&hold, size_after, freed).await } else { Ok(()) }
    }

    /// Makes a hole, and returns how many bytes of data were there.
    async fn erase(&self, hold: &Hold, range: Range<u64>) -> Result<u64, Errno> {
        self.shared.drain_file(hold.inode).await?;
        let reach = {
            let mut state = self.shared.lock();
            let node = hold.node(&mut state)?;
            node.read_ahead = None;
            node.inode.reach
        };
        let (inode, era) = (hold.inode, hold.era);
        let erase = |piece: Range<u64>| async move {
            let range = v1::Range { offset: piece.start % STRIPE_BYTES, length: piece.end - piece.start };
            let read = v1::Read { allocated: Some(range), ..Default::default() };
            let found = self.shared.read_object(era, inode, piece.start, read).await?.allocated;
            let step =
                if range.length == STRIPE_BYTES { step::Kind::Remove(true) } else { step::Kind::Zero(range) };
            if !found.is_empty() {
                self.shared.write_object(era, inode, piece.start, vec![step]).await?;
            }
            Ok::<_, Errno>(found.iter().map(|part| part.length.min(range.length)).sum::<u64>())
        };
        let erased = stream::iter(pieces(range.start..range.end.min(reach))).map(erase).boxed();
        erased
            .buffer_unordered(HOLES_IN_FLIGHT_MAX)
            .try_fold(0, |sum, bytes| async move { Ok(sum + bytes) })
            .await
    }

    /// Sets the mtime, and a size that is no smaller, behind the writes that are buffered.
    pub(crate) async fn touch(&self, hold: &Hold, size: u64, freed: u64) -> Result<(), Errno> {
        self.when_buffer_has_room(hold, |state| {
            let (inode, now) = (&mut hold.node(state)?.inode, Time::now().encode());
            (inode.size, inode.allocated) = (size, inode.allocated.saturating_sub(freed));
            (inode.modified, inode.changed) = (now, now);
            state.accept(hold.inode, 0, &Bytes::new(), 0, 0);
            Ok(())
        })
        .await
    }

    async fn when_buffer_has_room<T>(
        &self,
        hold: &Hold,
        mut write: impl FnMut(&mut State) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        let attempt = |state: &mut State| {
            if state.era == hold.era && !state.may_buffer(hold.inode) {
                state.flush_all();
                return None;
            }
            Some(write(state))
        };
        self.shared.until(attempt).await?
    }

    /// Near the quota, it first learns of the space that has been freed.
    async fn hold_with_room(&self, handle: Handle, needed: u64) -> Result<Hold, Errno> {
        if !self.shared.lock().has_room(needed) {
            self.space().await?;
        }
        self.hold_open(handle, Lease::Write).await
    }
}

impl State {
    pub fn has_room(&self, bytes: u64) -> bool {
        bytes == 0
            || self.space.used_bytes.saturating_add(self.growth).saturating_add(bytes)
                <= self.space.quota_bytes
    }

    /// Returns where the write would end, if that is past the reach.
    fn try_write(
        &mut self,
        hold: &Hold,
        offset: Option<u64>,
        data: &Bytes,
        tag: u64,
    ) -> Result<Option<u64>, Errno> {
        let wire::Inode { size, allocated, reach, .. } = hold.node(self)?.inode;
        let (offset, length) = (offset.unwrap_or(size), data.len() as u64);
        let end = offset.checked_add(length).filter(|&end| end <= FILE_BYTES_MAX).ok_or(Errno::FBIG)?;
        // Which parts of a sparse file are holes is not known, so an overwrite there counts as new data.
        let growth = length.min(size.max(end).saturating_sub(allocated));
        if length == 0 {
            return Ok(None);
        } else if !self.has_room(growth) {
            return Err(Errno::DQUOT);
        } else if end > reach {
            return Ok(Some(end));
        }
        let (node, now) = (hold.node(self)?, Time::now().encode());
        (node.inode.size, node.inode.allocated) = (size.max(end), allocated + growth);
        (node.inode.modified, node.inode.changed, node.read_ahead) = (now, now, None);
        self.accept(hold.inode, offset, data, tag, growth);
        Ok(None)
    }
}
