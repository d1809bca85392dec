//! The two ways of asking the MDS: calls, which wait for their answer, and deferred changes, which do not.
//!
//! Invariant: each is kept until it is answered or durable, and sent again on every new stream. A call
//! never passes a deferred change that was made before it.

use std::time::Duration;

use cuttle_proto::fs::{self as wire, CALLS_MAX, DEFERRED_MAX, Lease, call, change, client_item};
use rustix::io::Errno;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::cache::target;
use crate::leases::Hold;
use crate::ledger::{DeferredRecord, Outcome, Place, Record};
use crate::namespace::subjects;
use crate::state::{Shared, State};

/// Unanswered calls in each [`Lane`]. More wait their turn.
pub const LANE_CALLS_MAX: [usize; 3] = [128, 32, 192];
// The rest is for the calls that a predecessor left.
const _: () = assert!(2 * (LANE_CALLS_MAX[0] + LANE_CALLS_MAX[1]) + LANE_CALLS_MAX[2] <= CALLS_MAX);
/// Deferred changes gather for this long, or until there are so many, to share a message and a flush.
const LINGER: Duration = Duration::from_millis(10);
const LINGERING_MAX: u64 = 256;
/// Leaves room for each buffered file to report its size, which cannot wait.
const UNCONFIRMED_MAX: usize = DEFERRED_MAX / 2 - 256;

/// Calls that wait for different things have separate limits, so that none starves what it waits for.
#[derive(Clone, Copy)]
pub enum Lane {
    /// May wait for another client's lease.
    General,
    /// Made under a hold, and waits for nobody.
    Held,
    /// Waits for a lock.
    Lock,
}

pub struct Pending {
    pub call: wire::Call,
    pub tag: u64,
    pub place: Place,
    /// Whether it may have run on an earlier stream, so that its answer may be old news.
    pub repeated: bool,
    pub caller: Option<oneshot::Sender<Reply>>,
    pub permit: Option<OwnedSemaphorePermit>,
}

pub struct Reply {
    pub answer: wire::Answer,
    /// For an `Acquire`, taken before any recall could come between.
    pub hold: Option<Hold>,
}

/// A reply to hand over once the state's lock is released.
pub type Delivery = (Option<oneshot::Sender<Reply>>, Reply);

pub struct Unconfirmed {
    pub record: DeferredRecord,
    pub tag: u64,
    pub place: Place,
    /// Its share of `State::growth`.
    pub growth: u64,
}

pub fn check(errno: i32) -> Result<(), Errno> {
    match errno {
        0 => Ok(()),
        1..512 => Err(Errno::from_raw_os_error(errno)),
        _ => Err(Errno::IO),
    }
}

impl Pending {
    pub fn change(&self) -> Option<&wire::Change> {
        if let Some(call::Kind::Change(change)) = &self.call.kind { Some(change) } else { None }
    }
}

impl Shared {
    pub async fn call(&self, lane: Lane, kind: call::Kind, tag: u64) -> Result<Reply, Errno> {
        let reply = self.start(lane, kind, tag, |_| Ok(())).await?.1.await.map_err(|_| Errno::IO)?;
        check(reply.answer.errno).map(|()| reply)
    }

    /// Changes an inode under its holder's lease, and waits until that is durable.
    pub async fn call_held(&self, hold: &Hold, change: wire::Change, tag: u64) -> Result<(), Errno> {
        let started =
            self.start(Lane::Held, call::Kind::Change(change), tag, |state| hold.node(state).map(drop));
        check(started.await?.1.await.map_err(|_| Errno::IO)?.answer.errno)
    }

    /// Sends a call if `admit` lets it, and returns its id and where its reply will come.
    pub async fn start(
        &self,
        lane: Lane,
        kind: call::Kind,
        tag: u64,
        admit: impl FnOnce(&mut State) -> Result<(), Errno>,
    ) -> Result<(u64, oneshot::Receiver<Reply>), Errno> {
        let permit = self.lanes[lane as usize].clone().acquire_owned().await.map_err(|_| Errno::IO)?;
        let (caller, reply) = oneshot::channel();
        let mut state = self.lock();
        if state.ended.is_some() {
            return Err(Errno::IO);
        }
        admit(&mut state)?;
        Ok((state.start(kind, tag, Some(caller), permit), reply))
    }

    /// Waits until the deferred changes up to a sequence are durable. Fails if they are lost.
    pub async fn confirm(&self, era: u64, sequence: u64) -> Result<(), Errno> {
        self.until(|state| {
            if state.sent < sequence {
                state.send_deferred();
            }
            if state.era != era {
                Some(Err(Errno::IO))
            } else {
                (state.durable >= sequence).then_some(Ok(()))
            }
        })
        .await?
    }
}

impl State {
    pub fn send(&mut self, item: client_item::Kind) {
        if let Some(stream) = &self.stream {
            // The next stream starts with all that still matters.
            stream.send(item).ok();
        }
    }

    /// Makes a call whose answer only the cache needs, unless there are too many already.
    pub fn call_in_background(&mut self, kind: call::Kind) -> bool {
        let permit = self.shared().lanes[Lane::General as usize].clone().try_acquire_owned();
        permit.map(|permit| self.start(kind, 0, None, permit)).is_ok()
    }

    fn start(
        &mut self,
        kind: call::Kind,
        tag: u64,
        caller: Option<oneshot::Sender<Reply>>,
        permit: OwnedSemaphorePermit,
    ) -> u64 {
        self.next_call += 1;
        self.counters.calls += 1;
        let is_change = matches!(kind, call::Kind::Change(_));
        let call = wire::Call { id: self.next_call, kind: Some(kind) };
        let place = if is_change { self.ledger.put(tag, || Record::Call(call.clone()), &[]) } else { None };
        self.send_deferred();
        self.send(client_item::Kind::Call(call.clone()));
        self.enlist(Pending { call, tag, place, repeated: false, caller, permit: Some(permit) });
        self.next_call
    }

    pub fn enlist(&mut self, pending: Pending) {
        for inode in pending.change().into_iter().flat_map(subjects) {
            self.node(inode).calling += 1;
        }
        self.calls.insert(pending.call.id, pending);
    }

    pub fn answered(&mut self, mut answer: wire::Answer) -> Option<Delivery> {
        self.cancelled.remove(&answer.id);
        let pending = self.calls.remove(&answer.id)?;
        if let Some(change) = pending.change().filter(|_| answer.errno == 0) {
            self.apply_answer(change, &answer);
        }
        answer.inodes.iter_mut().for_each(|leased| self.absorb(leased));
        answer.listings.iter_mut().for_each(|listing| self.absorb_listing(listing));
        let mut hold = None;
        match pending.call.kind.as_ref()? {
            call::Kind::Lookup(lookup) => self.absorb_path(lookup, &answer),
            call::Kind::Acquire(acquire) if answer.errno == 0 && acquire.lease() >= Lease::Read => {
                let is_usable = self.cached(acquire.inode).is_some_and(|node| node.lease >= acquire.lease());
                hold = if is_usable { self.hold(acquire.inode) } else { None };
            }
            call::Kind::Reserve(count) => {
                self.reserving = false;
                if answer.errno == 0 {
                    self.reserved.push_back(answer.number..answer.number.saturating_add((*count).into()));
                }
            }
            call::Kind::Change(change) => {
                if let Some(kind) = &change.kind {
                    self.update_names(kind, &answer, pending.repeated);
                }
                for inode in subjects(change) {
                    self.node(inode).calling -= 1;
                    self.tidy(inode);
                }
                answer
                    .inodes
                    .iter()
                    .flat_map(|leased| &leased.inode)
                    .for_each(|inode| self.tidy(inode.number));
            }
            _ => {}
        }
        if pending.place.is_some() {
            self.ledger.retire(
                pending.place,
                pending.tag,
                Some(Outcome { errno: answer.errno, number: answer.number }),
            );
        }
        Some((pending.caller, Reply { answer, hold }))
    }

    fn absorb_path(&mut self, lookup: &wire::Lookup, answer: &wire::Answer) {
        let mut inodes = answer.inodes.iter().flat_map(|leased| &leased.inode).peekable();
        for name in &lookup.names {
            let Some(directory) = inodes.next() else { return };
            let found = inodes.peek().map(|inode| target(inode));
            if found.is_some() || answer.errno == Errno::NOENT.raw_os_error() {
                self.set_name(directory.number, name, found, 0, false);
            }
        }
    }

    pub fn may_defer(&self) -> bool {
        self.unconfirmed.len() < UNCONFIRMED_MAX
    }

    /// Queues a change that the caller makes in the cache, and returns its sequence.
    pub fn defer(
        &mut self,
        time: Option<wire::Timestamp>,
        kind: change::Kind,
        inodes: Vec<u64>,
        tag: u64,
    ) -> u64 {
        self.deferred += 1;
        let change = Some(wire::Change { time, kind: Some(kind) });
        let record = DeferredRecord { deferred: wire::Deferred { sequence: self.deferred, change }, inodes };
        let place = self.ledger.put(tag, || Record::Deferred(record.clone()), &[]);
        for &inode in &record.inodes {
            self.node(inode).deferred = record.deferred.sequence;
        }
        self.unconfirmed.push_back(Unconfirmed { record, tag, place, growth: 0 });
        let sequence = self.deferred;
        match sequence - self.sent {
            // If a sync has sent it by then, those after it wait their own time. Else the next sync waits twice.
            1 => self.later(LINGER, move |state| {
                if state.sent < sequence {
                    state.send_deferred();
                }
            }),
            LINGERING_MAX.. => self.send_deferred(),
            _ => {}
        }
        sequence
    }

    pub fn send_deferred(&mut self) {
        let Some(stream) = &self.stream else { return };
        let first = self.unconfirmed.partition_point(|change| change.record.deferred.sequence <= self.sent);
        for change in self.unconfirmed.range(first..) {
            stream.send(client_item::Kind::Deferred(change.record.deferred.clone())).ok();
        }
        self.sent = self.deferred;
    }

    pub fn confirmed(&mut self, durable: u64) {
        self.durable = self.durable.max(durable);
        while let Some(change) =
            self.unconfirmed.pop_front_if(|change| change.record.deferred.sequence <= durable)
        {
            self.ledger.retire(change.place, change.tag, None);
            self.growth -= change.growth;
            change.record.inodes.into_iter().for_each(|inode| self.tidy(inode));
        }
    }

    /// The cache shows a change that never happened, so its inodes are dropped and their next sync fails.
    pub fn failed(&mut self, failure: wire::DeferredFailure) {
        let failed =
            self.unconfirmed.iter().find(|change| change.record.deferred.sequence == failure.sequence);
        let Some(record) = failed.map(|change| change.record.clone()) else { return };
        tracing::error!(errno = failure.errno, change = ?record.deferred, "the MDS refused a deferred change");
        for inode in record.inodes {
            self.lose(inode, Errno::IO);
            self.node(inode).recall = Some(Lease::Pin);
        }
    }
}
