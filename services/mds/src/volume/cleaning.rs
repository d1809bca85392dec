//! Erases data: past the end of files, and of files that are gone.
//!
//! Invariant: data is erased only once the change that gave it up is durable, and the note to erase it is
//! dropped only afterwards. An orphan stays while any session holds it, or may yet say that it does.

use std::collections::{BTreeSet, VecDeque};

use cuttle_proto::fs::{Change, Inode, Lease};
use rustc_hash::FxHashSet;

use super::calls::resized_by;
use super::{Job, Volume};
use crate::key::{Key, State};
use crate::stored::{Erasure, Node, encode};
use crate::tables::{Attempt, NOBODY, Stop};

/// Enough to share the OSDs' flushes, and few enough to leave them to clients.
const PURGES_MAX: usize = 32;
/// Orphans that are looked at before clients have a turn, and that share a round of loads.
const TURN_ORPHANS: usize = 256;

#[derive(Default)]
pub struct Cleaner {
    orphans: BTreeSet<u64>,
    /// Orphans that may be held no more.
    candidates: BTreeSet<u64>,
    garbage: VecDeque<Erasure>,
    purging: usize,
    truncating: FxHashSet<u64>,
    /// Done, and yet to be noted.
    pub purged: VecDeque<Erasure>,
    pub truncated: VecDeque<Erasure>,
    pub is_loading: bool,
}

impl Cleaner {
    pub fn add_orphan(&mut self, inode: u64) {
        self.orphans.insert(inode);
        self.candidates.insert(inode);
    }

    pub fn add_garbage(&mut self, erasure: Erasure) {
        self.garbage.push_back(erasure);
    }

    pub fn reconsider_all(&mut self) {
        self.candidates.clone_from(&self.orphans);
    }
}

impl Volume {
    /// Whether there may be data past a file's end that nobody will account for.
    pub(super) fn is_unsettled(&self, node: &Node) -> bool {
        let Inode { number, size, reach, .. } = node.inode;
        // Whoever holds WRITE got it while the writer was alive, and so after it had sent its size.
        let is_abandoned =
            || self.evicted.contains(&node.writer) && self.leases.of_others(NOBODY, number) < Lease::Write;
        self.cleaner.truncating.contains(&number)
            || (reach > size && (node.writer == NOBODY || is_abandoned()))
    }

    /// Waits until a file has only zeroes past its end.
    pub(super) fn settle(&mut self, node: &Node) -> Attempt<()> {
        let Inode { number, size, reach, .. } = node.inode;
        if !self.is_unsettled(node) {
            return Ok(());
        }
        if self.cleaner.truncating.insert(number) {
            let erasure = Erasure { inode: number, inodes: 1, from: size, until: reach, unlikely: false };
            self.run_later(Job::Truncate(erasure));
        }
        self.tasks.wait_on(number, true);
        Err(Stop::Wait)
    }

    pub(super) fn settle_before(&mut self, change: &Change) -> Attempt<()> {
        let Some(inode) = resized_by(change) else { return Ok(()) };
        let node = self.namespace.node(inode)?;
        self.settle(&node)
    }

    pub(super) fn consider_reaping(&mut self, inode: u64) {
        self.cleaner.candidates.extend(self.cleaner.orphans.get(&inode));
    }

    pub(super) fn discard(&mut self, erasure: Erasure) {
        self.namespace.tables.put(Key::state(State::Garbage, erasure.inode), encode(&erasure));
        self.cleaner.add_garbage(erasure);
    }

    pub(super) fn clean(&mut self) -> bool {
        self.namespace.tables.act_for(NOBODY);
        let mut progress = false;
        while !self.cleaner.purged.is_empty() && self.has_room() {
            let erasure = self.cleaner.purged.pop_front().expect("it is not empty");
            self.namespace.tables.put(Key::state(State::Garbage, erasure.inode), None);
            self.cleaner.purging -= 1;
        }
        while let Some(&erasure) = self.cleaner.truncated.front()
            && !self.cleaner.is_loading
            && self.has_room()
        {
            progress |= self.finish_truncating(erasure);
        }
        if !self.cleaner.is_loading && !self.cleaner.candidates.is_empty() && self.is_recovered() {
            for inode in self.cleaner.candidates.iter().copied().take(TURN_ORPHANS).collect::<Vec<_>>() {
                progress |= self.has_room() && self.reap(inode);
            }
        }
        while self.cleaner.purging < PURGES_MAX
            && let Some(erasure) = self.cleaner.garbage.pop_front()
        {
            self.cleaner.purging += 1;
            self.run_later(Job::Purge(erasure));
        }
        progress
    }

    fn finish_truncating(&mut self, erasure: Erasure) -> bool {
        match self.namespace.node(erasure.inode) {
            Ok(mut node) => {
                node.inode.reach = node.inode.reach.min(erasure.from);
                self.namespace.save(&node);
            }
            Err(Stop::Failed(_)) => {}
            Err(Stop::Load | Stop::Wait) => {
                self.cleaner.is_loading = true;
                return false;
            }
        }
        self.cleaner.truncated.pop_front();
        self.cleaner.truncating.remove(&erasure.inode);
        self.tasks.wake(erasure.inode);
        self.resume_lanes();
        true
    }

    /// Returns whether the candidate has been dealt with.
    fn reap(&mut self, number: u64) -> bool {
        match (!self.leases.is_held(number)).then(|| self.namespace.node(number)) {
            None => {}
            Some(Ok(Node { inode, .. })) => {
                self.namespace.reap(&inode);
                self.cleaner.orphans.remove(&number);
                self.counters.purged_inodes.add(1);
                if inode.reach > 0 {
                    let (until, unlikely) = (inode.reach, inode.size == 0);
                    self.discard(Erasure { inode: number, inodes: 1, from: 0, until, unlikely });
                }
            }
            Some(Err(Stop::Failed(errno))) => tracing::warn!(inode = number, %errno, "cannot read an orphan"),
            Some(Err(Stop::Load | Stop::Wait)) => {
                self.cleaner.is_loading = true;
                return false;
            }
        }
        self.cleaner.candidates.remove(&number)
    }
}
