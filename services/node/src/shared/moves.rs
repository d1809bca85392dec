//! Makes the kernel forget where a directory was, once another mount has moved it to a new parent.
//!
//! The kernel keeps one place for each directory, expired or not. A lookup that finds it elsewhere moves it
//! there, but not inside a `rename` between directories, which holds the lock for that and fails with `ESTALE`.
//!
//! Invariant: no reply waits longer than [`PATIENCE`] for an invalidation, which needs the old parent's lock.
//! The caller may hold that lock. It then fails, lets the invalidation through, and is retried by the kernel.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use cuttle_cache::AcRu;
use cuttle_fs::Attributes;
use rustix::fs::FileType;
use tokio::sync::watch;

use crate::fuse;

/// Directories whose places are remembered. The least recently seen give way.
const PLACES_MAX: usize = 32_768;
/// Invalidations under way. Further moves are left to the kernel.
const INVALIDATIONS_MAX: usize = 16;
/// Longer than the kernel keeps attributes, so that its retry has to ask again before it takes any lock.
const PATIENCE: Duration = Duration::from_millis(100);

/// A parent, and a name in it.
pub type Place = (u64, Bytes);

/// Where the kernel last saw each directory. The two maps mirror each other.
struct Places {
    by_inode: AcRu<u64, Place>,
    by_place: HashMap<Place, u64>,
}

impl Places {
    fn new(capacity: usize) -> Self {
        Self { by_inode: AcRu::new(capacity), by_place: HashMap::new() }
    }

    fn take(&mut self, place: &Place) -> Option<u64> {
        let directory = self.by_place.remove(place)?;
        self.by_inode.remove(&directory);
        Some(directory)
    }

    /// Returns the directory's former place, if that is under another parent.
    fn put(&mut self, place: Place, directory: Option<u64>) -> Option<Place> {
        self.take(&place);
        let directory = directory?;
        let former = self.by_inode.remove(&directory);
        if let Some(former) = &former {
            self.by_place.remove(former);
        }
        if let Some((_, evicted)) = self.by_inode.insert(directory, place.clone()) {
            self.by_place.remove(&evicted);
        }
        let former = former.filter(|(parent, _)| *parent != place.0);
        self.by_place.insert(place, directory);
        former
    }

    fn rename(&mut self, from: Place, to: Place, exchange: bool) {
        let (moved, replaced) = (self.take(&from), self.take(&to));
        self.put(to, moved);
        if exchange {
            self.put(from, replaced);
        }
    }
}

#[derive(Default)]
struct Invalidations {
    running: usize,
    is_closed: bool,
}

pub struct Moves {
    connection: Arc<OwnedFd>,
    places: Mutex<Places>,
    invalidations: watch::Sender<Invalidations>,
}

impl Moves {
    pub fn new(connection: Arc<OwnedFd>) -> Self {
        Self { connection, places: Places::new(PLACES_MAX).into(), invalidations: watch::Sender::default() }
    }

    fn places(&self) -> MutexGuard<'_, Places> {
        self.places.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Notes what the kernel is about to be told of a name, and starts to invalidate a place that this outdates.
    pub fn found(&self, place: Place, found: Option<&Attributes>) {
        let directory = found.filter(|found| found.kind() == FileType::Directory).map(|found| found.inode);
        let Some((parent, name)) = self.places().put(place, directory) else { return };
        let admitted = self.invalidations.send_if_modified(|invalidations| {
            let has_room = !invalidations.is_closed && invalidations.running < INVALIDATIONS_MAX;
            invalidations.running += usize::from(has_room);
            has_room
        });
        if admitted {
            let (connection, invalidations) = (self.connection.clone(), self.invalidations.clone());
            tokio::task::spawn_blocking(move || {
                if let Err(error) = fuse::invalidate_name(&connection, parent, &name) {
                    tracing::warn!("the kernel keeps the old name of a moved directory: {error}");
                }
                invalidations.send_modify(|invalidations| invalidations.running -= 1);
            });
        }
    }

    /// Notes a directory in a listing. Returns false for one that has moved, which is left to a lookup.
    pub fn listed(&self, parent: u64, name: &[u8], directory: u64) -> bool {
        let mut places = self.places();
        let has_moved = places.by_inode.peek(&directory).is_some_and(|(former, _)| *former != parent);
        if !has_moved {
            // A slice would keep the whole listing in memory.
            places.put((parent, Bytes::copy_from_slice(name)), Some(directory));
        }
        !has_moved
    }

    /// Notes a rename on this mount, which the kernel follows by itself.
    pub fn renamed(&self, from: Place, to: Place, exchange: bool) {
        self.places().rename(from, to, exchange);
    }

    /// Gives the invalidations under way a while to end.
    pub async fn settle(&self) {
        if self.invalidations.borrow().running > 0 {
            tokio::time::timeout(PATIENCE, self.idle()).await.ok();
        }
    }

    /// Requests must be served until this returns: a process cannot exit while an invalidation waits for one.
    pub async fn close(&self) {
        self.invalidations.send_modify(|invalidations| invalidations.is_closed = true);
        self.idle().await;
    }

    async fn idle(&self) {
        self.invalidations.subscribe().wait_for(|invalidations| invalidations.running == 0).await.ok();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn place(parent: u64, name: &'static str) -> Place {
        (parent, name.into())
    }

    #[test]
    fn only_a_move_to_another_parent_outdates_a_place() {
        let mut places = Places::new(8);
        assert_eq!(places.put(place(1, "a"), Some(9)), None);
        assert_eq!(places.put(place(1, "b"), Some(9)), None);
        assert_eq!(places.put(place(2, "c"), Some(9)), Some(place(1, "b")));
        assert_eq!(places.put(place(2, "c"), Some(9)), None);
    }

    #[test]
    fn a_name_that_leads_elsewhere_by_now_is_left_alone() {
        for successor in [None, Some(8)] {
            let mut places = Places::new(8);
            places.put(place(1, "a"), Some(9));
            places.put(place(1, "a"), successor);
            assert_eq!(places.put(place(2, "a"), Some(9)), None);
        }
    }

    #[test]
    fn renames_on_this_mount_are_followed() {
        for (exchange, other) in [(false, None), (true, Some(place(1, "a")))] {
            let mut places = Places::new(8);
            places.put(place(1, "a"), Some(8));
            places.put(place(2, "b"), Some(9));
            places.rename(place(1, "a"), place(2, "b"), exchange);
            assert_eq!(places.put(place(3, "c"), Some(8)), Some(place(2, "b")));
            assert_eq!(places.put(place(3, "d"), Some(9)), other);
        }
    }

    #[test]
    fn both_maps_keep_to_the_limit() {
        let mut places = Places::new(8);
        for directory in 0..100 {
            places.put(place(directory, "a"), Some(directory));
        }
        assert_eq!((places.by_inode.len(), places.by_place.len()), (8, 8));
    }
}
