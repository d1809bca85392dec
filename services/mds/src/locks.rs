//! Advisory locks. They are stored, so they outlast a server.
//!
//! Invariant: no two locks on an inode conflict, and those of one owner neither overlap nor, if they are
//! of one kind, touch.

use std::collections::BTreeMap;

use cuttle_proto::fs::{FileLock, LockKind};
use rustix::io::Errno;

use crate::key::{Key, State};
use crate::namespace::require;
use crate::stored::{HeldLock, LockList, encode};
use crate::tables::Tables;

/// An inode's locks are one value.
const INODE_LOCKS_MAX: usize = 1024;
/// When a session ends, its locks go in one frame of the journal.
const VOLUME_LOCKS_MAX: usize = 16_384;

#[derive(Default)]
pub struct Locks {
    inodes: BTreeMap<u64, Vec<HeldLock>>,
    count: usize,
}

impl HeldLock {
    fn has_owner_of(&self, other: &Self) -> bool {
        (self.session, self.lock.owner, self.lock.flock)
            == (other.session, other.lock.owner, other.lock.flock)
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        let (a, b) = (&self.lock, &other.lock);
        !self.has_owner_of(other)
            && a.flock == b.flock
            && a.start <= b.end
            && b.start <= a.end
            && a.kind().min(b.kind()) != LockKind::Unlocked
            && a.kind().max(b.kind()) == LockKind::Exclusive
    }

    fn over(&self, start: u64, end: u64) -> Self {
        Self { lock: FileLock { start, end, ..self.lock }, ..*self }
    }
}

impl Locks {
    pub fn restore(&mut self, inode: u64, locks: Vec<HeldLock>) {
        self.count += locks.len();
        let old =
            if locks.is_empty() { self.inodes.remove(&inode) } else { self.inodes.insert(inode, locks) };
        self.count -= old.map_or(0, |old| old.len());
    }

    pub fn conflict(&self, inode: u64, wanted: &HeldLock) -> Option<HeldLock> {
        self.inodes.get(&inode)?.iter().find(|held| held.conflicts_with(wanted)).copied()
    }

    /// Replaces what the owner has in a range. The caller has found no conflict. Returns whether
    /// anything changed.
    pub fn set(&mut self, tables: &mut Tables, inode: u64, mut new: HeldLock) -> Result<bool, Errno> {
        let old = self.inodes.get(&inode).map_or(&[][..], Vec::as_slice);
        let FileLock { start, end, kind, .. } = new.lock;
        let mut locks = Vec::with_capacity(old.len() + 2);
        for held in old {
            let lock = held.lock;
            if !held.has_owner_of(&new)
                || lock.end.saturating_add(1) < start
                || end.saturating_add(1) < lock.start
            {
                locks.push(*held);
            } else if lock.kind == kind {
                new = new.over(new.lock.start.min(lock.start), new.lock.end.max(lock.end));
            } else {
                locks.extend((lock.start < start).then(|| held.over(lock.start, start - 1)));
                locks.extend((lock.end > end).then(|| held.over(end + 1, lock.end)));
            }
        }
        locks.extend(Some(new).filter(|new| new.lock.kind() != LockKind::Unlocked));
        let fits = locks.len() <= INODE_LOCKS_MAX && self.count - old.len() + locks.len() <= VOLUME_LOCKS_MAX;
        require(fits, Errno::NOLCK)?;
        let is_changed = locks != old;
        if is_changed {
            self.store(tables, inode, locks);
        }
        Ok(is_changed)
    }

    /// Unlocks all that a session holds.
    pub fn revoke(&mut self, tables: &mut Tables, session: u64) {
        let held = self.inodes.iter().filter(|(_, locks)| locks.iter().any(|held| held.session == session));
        let held: Vec<_> = held.map(|(&inode, locks)| (inode, locks.clone())).collect();
        for (inode, mut locks) in held {
            locks.retain(|held| held.session != session);
            self.store(tables, inode, locks);
        }
    }

    fn store(&mut self, tables: &mut Tables, inode: u64, locks: Vec<HeldLock>) {
        let list = LockList { locks };
        tables.put(Key::state(State::Locks, inode), encode(&list).filter(|_| !list.locks.is_empty()));
        self.restore(inode, list.locks);
    }
}

#[cfg(test)]
mod tests {
    use cuttle_cache::{Shares, Tgl};
    use proptest::prelude::*;

    use super::*;
    use crate::tables::Cache;

    proptest! {
        #[test]
        fn ranges_behave_as_locks_on_single_bytes_do(
            steps in prop::collection::vec((0..3_usize, 0..3_i32, 0..12_usize, 0..6_usize), 0..60),
        ) {
            let mut tables = Tables::new(1, Cache::new(Tgl::new(1, Shares::default()).into()), Vec::new());
            let (mut locks, mut bytes) = (Locks::default(), [[0; 18]; 3]);
            for (session, kind, start, length) in steps {
                let range = start..=start + length;
                let lock = FileLock { kind, start: start as u64, end: *range.end() as u64, ..FileLock::default() };
                let wanted = HeldLock { session: session as u64, lock };
                let mut others = (0..3).filter(|&other| other != session).flat_map(|other| &bytes[other][range.clone()]);
                let is_blocked = others.any(|&held| held + kind >= 3);
                prop_assert_eq!(locks.conflict(1, &wanted).is_some(), is_blocked);
                if !is_blocked {
                    locks.set(&mut tables, 1, wanted).unwrap();
                    bytes[session][range].fill(kind);
                }
                let runs = bytes.iter().flat_map(|row| row.chunk_by(i32::eq)).filter(|run| run[0] != 0);
                prop_assert_eq!(locks.count, runs.count());
            }
        }
    }
}
