//! One session's use of one unit: its unit attentions, and the writes that it must confirm.
//!
//! Invariant: a doubt is dispelled only by an answer to a ping that was sent after the doubt arose. An
//! initiator that has retried a write elsewhere has first aborted it or dropped its session, so it gives
//! no such answer for that write.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use cuttle_proto::iscsi::{Claim, UnitRecord};

use super::{Unit, attention};
use crate::cluster::Fault;

/// Past this, they become one doubt about the whole unit.
const DOUBTS_MAX: usize = 512;

/// The unit stays open while any exists.
pub struct Link {
    pub unit: Arc<Unit>,
    id: u64,
    nexus: u64,
    initiator: u64,
}

pub(super) struct LinkState {
    pub nexus: u64,
    initiator: u64,
    /// Each code at most once.
    attentions: VecDeque<u16>,
    /// Counts the attentions that also abort commands.
    interruptions: u64,
    /// The size that the initiator knows.
    size: u64,
    /// What the same initiator has set out to write on other paths, in the order of their numbers.
    doubts: Vec<(u64, Range<u64>)>,
}

/// A write that the disk is working on.
pub struct Writing<'a> {
    unit: &'a Unit,
    id: u64,
}

impl Link {
    /// `initiator` is a fingerprint of its name.
    pub fn new(unit: Arc<Unit>, nexus: u64, initiator: u64) -> Self {
        let (attentions, doubts, size) = (VecDeque::new(), Vec::new(), unit.disk.size());
        let id = {
            let mut state = unit.state.lock();
            let id = state.next_number();
            state
                .links
                .insert(id, LinkState { nexus, initiator, attentions, interruptions: 0, size, doubts });
            id
        };
        Self { unit, id, nexus, initiator }
    }

    /// For a write that is older than the link, and so may have been retried without its knowing.
    pub fn doubt_everything(&self) {
        let mut state = self.unit.state.lock();
        let (number, has_peers) = (state.next_number(), !state.peers.is_empty());
        let paths = state.links.values().filter(|link| link.initiator == self.initiator).count();
        if let Some(link) = state.links.get_mut(&self.id).filter(|_| has_peers || paths > 1) {
            link.doubts = vec![(number, 0..u64::MAX)];
        }
    }

    pub fn attend(&self, code: u16) {
        self.with_state(|link| link.attend(code));
    }

    pub fn take_attention(&self) -> Option<u16> {
        let size = self.unit.disk.size();
        self.with_state(|link| {
            if std::mem::replace(&mut link.size, size) != size {
                link.attend(attention::CAPACITY_CHANGED);
            }
            link.attentions.pop_front()
        })
    }

    /// Changes when a reset or a preemption aborts this session's commands.
    pub fn interruptions(&self) -> u64 {
        self.with_state(|link| link.interruptions)
    }

    /// Returns once no earlier write to the range can land after one that this link sends next.
    pub async fn settle(&self, range: &Range<u64>) -> Result<(), Fault> {
        let claim = Claim { initiator: self.initiator, start: range.start, end: range.end };
        self.unit.settle_here(&[claim], Some(self.id)).await;
        self.unit.settle_elsewhere(claim).await
    }

    /// If a write to the range is in doubt, the number to pass to [`Self::dispel`] after a ping.
    pub fn doubt(&self, range: &Range<u64>) -> Option<u64> {
        self.with_state(|link| {
            let overlaps =
                |(_, doubt): &(u64, Range<u64>)| doubt.start < range.end && range.start < doubt.end;
            link.doubts.last().filter(|_| link.doubts.iter().any(overlaps)).map(|&(number, _)| number)
        })
    }

    pub fn dispel(&self, through: u64) {
        self.with_state(|link| link.doubts.retain(|&(number, _)| number > through));
    }

    /// Call it with no `await` after the last [`Self::doubt`], and keep the result until the disk is done.
    pub fn dispatch(&self, range: Range<u64>) -> Writing<'_> {
        let mut state = self.unit.state.lock();
        let id = state.next_number();
        state.writes.insert(id, range);
        Writing { unit: &self.unit, id }
    }

    /// Ends this nexus's RESERVE, if it has one.
    pub async fn release(&self) -> Result<(), Fault> {
        let holds =
            |record: &UnitRecord| record.reserver.is_some_and(|reserver| reserver.nexus == self.nexus);
        let release = |record: &mut UnitRecord| {
            if holds(record) {
                record.reserver = None;
            }
            Ok(())
        };
        if self.unit.with_record(holds) { self.unit.change(false, release).await } else { Ok(()) }
    }

    fn with_state<T>(&self, work: impl FnOnce(&mut LinkState) -> T) -> T {
        work(self.unit.state.lock().links.get_mut(&self.id).expect("only dropping a link removes its state"))
    }
}

impl LinkState {
    pub fn attend(&mut self, code: u16) {
        if matches!(code, attention::RESET | attention::REGISTRATIONS_PREEMPTED) {
            self.interruptions += 1;
        }
        self.attentions.retain(|&pending| pending != code);
        if code == attention::RESET {
            self.attentions.push_front(code)
        } else {
            self.attentions.push_back(code)
        }
    }

    pub fn put_in_doubt(&mut self, number: u64, claim: &Claim) {
        if claim.initiator != self.initiator {
            return;
        }
        if self.doubts.len() < DOUBTS_MAX {
            self.doubts.push((number, claim.start..claim.end));
        } else {
            self.doubts = vec![(number, 0..u64::MAX)];
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.unit.state.lock().links.remove(&self.id);
    }
}

impl Drop for Writing<'_> {
    fn drop(&mut self) {
        self.unit.state.lock().writes.remove(&self.id);
        self.unit.landed.notify_waiters();
    }
}
