//! Keeps the cache warm for a volume that another server has, by reading its journal.
//!
//! Invariant: a volume has entries in the cache only while this server serves or follows it, and while it
//! follows, they are right as of its place in the journal. If it loses that place, they are all forgotten.

use cuttle_cache::Origin;
use cuttle_history::Store;

use crate::disk::{Disk, DiskError, Replay};
use crate::stored::Position;
use crate::tables::{Cache, remember};

pub struct Follower {
    namespace: u64,
    cache: Cache,
    place: Option<Position>,
}

impl Follower {
    pub fn new(namespace: u64, cache: Cache) -> Self {
        Self { namespace, cache, place: None }
    }

    /// Takes back the entries of a volume that this server has served until now.
    pub fn resume_at(&mut self, place: Position) {
        self.cache.borrow_mut().disown(|(namespace, _)| *namespace == self.namespace);
        self.place = Some(place);
    }

    /// Reads the journal to its end, and returns the number of updates.
    pub async fn catch_up(&mut self, disk: &Disk<impl Store>) -> Result<usize, DiskError> {
        let from = match self.place {
            Some(place) => place,
            None => disk.head().await?.start,
        };
        // A segment that was trimmed meanwhile would have passed for the journal's end.
        let (replay, head) = (disk.replay(from).await, disk.head().await?);
        let Some(Replay { updates, tail, .. }) = replay.ok().filter(|_| head.start.segment <= from.segment)
        else {
            self.forget();
            return Ok(0);
        };
        let count = updates.len();
        updates.into_iter().for_each(|update| remember(&self.cache, self.namespace, update, Origin::Unowned));
        self.place = Some(tail);
        Ok(count)
    }

    /// Leaves the cache right as of the journal's end, for this server to serve the volume. The
    /// predecessor is fenced.
    pub async fn hand_over(&mut self, disk: &Disk<impl Store>) -> Result<(), DiskError> {
        if self.place.is_some() {
            self.catch_up(disk).await?;
        }
        Ok(())
    }

    fn forget(&mut self) {
        self.place = None;
        self.cache.borrow_mut().forget(|(namespace, _)| *namespace == self.namespace);
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.forget();
    }
}
