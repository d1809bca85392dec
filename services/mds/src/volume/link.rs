//! One stream of a session: the lane of items that it has sent, and what waits to go back.
//!
//! Invariant: the lane is taken in order, and its head never waits for another client, so a release is
//! never stuck behind the recall that it would answer. What goes back keeps its order too.

use std::collections::VecDeque;

use cuttle_proto::fs::client_item::Kind as Item;
use cuttle_proto::fs::mds_item::Kind as Reply;
use cuttle_proto::fs::{
    CALLS_MAX, Change, ClientItem, Deferred, DeferredFailure, FromMds, LEASES_MAX, Lease, MdsItem, Reclaim,
    Release, change,
};
use rustc_hash::FxHashMap;
use rustix::io::Errno;
use tonic::Status;

use super::flushing::Flush;
use super::{Effect, StreamId, Volume};
use crate::leases::compatible;
use crate::namespace::require;
use crate::tables::{Attempt, Batch, Stop};

/// A stream that has more than this waiting is ended.
const LANE_BYTES_MAX: usize = 64 << 20;
/// Items of one lane before the others have a turn.
const TURN_ITEMS: usize = 256;
/// When a deferred change misses the cache, so many behind it say what they want in the same round.
const LOOKAHEAD_ITEMS: usize = 128;
/// A session cannot be refused the leases that it must have, so a stream that passes this is ended.
const LEASES_HARD_MAX: usize = 4 * LEASES_MAX;
/// A message ends with the item that takes it past this.
const MESSAGE_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Link {
    pub session: u64,
    lane: VecDeque<Item>,
    lane_bytes: usize,
    /// Until the session is welcomed, or what the head of the lane waits for has happened.
    pub is_stalled: bool,
    /// Until `Ready`.
    pub reclaimed: Option<FxHashMap<u64, Lease>>,
    unanswered: usize,
    /// Each is sent once its batch is durable.
    outbox: VecDeque<(Batch, Reply)>,
    /// The last deferred change of each batch.
    applied: VecDeque<(Batch, u64)>,
    renewed: Option<u64>,
    pub flush: Flush,
    /// The stream ends well once this batch is durable.
    pub closed: Option<Batch>,
}

impl Link {
    pub fn new(session: u64) -> Self {
        Self { session, is_stalled: true, reclaimed: Some(FxHashMap::default()), ..Self::default() }
    }

    pub fn push(&mut self, after: Batch, reply: Reply) {
        self.outbox.push_back((after, reply));
    }

    fn take_sendable(&mut self, durable: Batch) -> Vec<MdsItem> {
        let (mut replies, mut bytes) = (Vec::new(), 0);
        while let Some((_, reply)) =
            self.outbox.pop_front_if(|(after, _)| *after <= durable && bytes < MESSAGE_BYTES)
        {
            self.unanswered -= usize::from(matches!(reply, Reply::Answer(_)));
            bytes += reply.encoded_len();
            replies.push(reply);
        }
        // These pass the outbox, but neither its `Welcome` nor a failure that is as durable as they are.
        let is_welcomed = !matches!(self.outbox.front(), Some((_, Reply::Welcome(_))));
        if bytes < MESSAGE_BYTES && is_welcomed {
            let applied = std::iter::from_fn(|| self.applied.pop_front_if(|(batch, _)| *batch <= durable));
            replies.extend(applied.last().map(|(_, sequence)| Reply::Durable(sequence)));
            replies.extend(self.renewed.take().map(Reply::Renewed));
        }
        replies.into_iter().map(|reply| MdsItem { kind: Some(reply) }).collect()
    }
}

impl Volume {
    /// Takes what a stream has sent after its `Hello`.
    pub fn receive(&mut self, stream: StreamId, items: Vec<ClientItem>) {
        let Some(link) = self.links.get_mut(&stream) else { return };
        if let Some(session) = self.sessions.get_mut(&link.session) {
            session.heard();
        }
        for item in items.into_iter().filter_map(|item| item.kind) {
            if let Item::Renew(number) = item {
                link.renewed = Some(number);
            } else {
                link.unanswered += usize::from(matches!(item, Item::Call(_)));
                link.lane_bytes += weight(&item);
                link.lane.push_back(item);
            }
        }
        if link.lane_bytes > LANE_BYTES_MAX || link.unanswered > CALLS_MAX {
            self.end_stream(
                stream,
                Status::resource_exhausted("the session has too much in flight; send less"),
            );
        }
    }

    pub(super) fn link_of(&mut self, session: u64) -> Option<&mut Link> {
        self.links.get_mut(&self.sessions.get(&session)?.stream?)
    }

    pub(super) fn resume_lanes(&mut self) {
        for stream in self.sessions.values().filter(|it| it.is_open()).filter_map(|it| it.stream) {
            self.links.entry(stream).and_modify(|link| link.is_stalled = false);
        }
    }

    pub(super) fn queue_recalls(&mut self) {
        for (session, recall) in std::mem::take(&mut self.leases.recalls) {
            // A session that is not ready is asked again when it is.
            if let Some(link) = self.link_of(session).filter(|link| link.reclaimed.is_none()) {
                link.push(Batch(0), Reply::Recall(recall));
                self.counters.recalls.add(1);
            }
        }
    }

    pub(super) fn send(&mut self) {
        let (durable, map_epoch, space) = (self.journal.durable, self.map_epoch, Some(self.space()));
        self.links.retain(|&stream, link| {
            while self.sessions.get(&link.session).is_none_or(|session| !session.is_attaching())
                && let items = link.take_sendable(durable)
                && !items.is_empty()
            {
                self.effects.push(Effect::Send(stream, FromMds { items, map_epoch, space }));
            }
            let is_closed = link.closed.is_some_and(|closed| closed <= durable);
            self.effects.extend(is_closed.then_some(Effect::End(stream, Ok(()))));
            !is_closed
        });
    }

    pub(super) fn run_lanes(&mut self) -> bool {
        let busy = self.links.iter().filter(|(_, link)| !link.is_stalled && !link.lane.is_empty());
        let mut progress = false;
        for stream in busy.map(|(&stream, _)| stream).collect::<Vec<_>>() {
            for _ in 0..TURN_ITEMS {
                if !self.has_room() {
                    return progress;
                }
                let Some(link) = self.links.get_mut(&stream).filter(|link| !link.is_stalled) else { break };
                let Some(item) = link.lane.pop_front() else { break };
                link.lane_bytes -= weight(&item);
                let session = link.session;
                progress = true;
                if let Err(status) = self.take(stream, session, item) {
                    self.end_stream(stream, status);
                }
            }
        }
        progress
    }

    fn take(&mut self, stream: StreamId, session: u64, item: Item) -> Result<(), Status> {
        match item {
            Item::Call(call) => {
                self.requests += 1;
                self.counters.calls.add(1);
                self.tasks.add(session, call);
            }
            Item::Deferred(deferred) => self.defer(stream, session, deferred)?,
            Item::Release(release) => self.release(stream, session, &release),
            Item::Cancel(id) => self.cancel(session, id),
            Item::Reclaim(Reclaim { pin, read, write }) => {
                let reclaimed =
                    self.link(stream).reclaimed.as_mut().ok_or_else(|| out_of_turn("a reclaim"))?;
                for (inodes, lease) in [(pin, Lease::Pin), (read, Lease::Read), (write, Lease::Write)] {
                    reclaimed.extend(inodes.into_iter().map(|inode| (inode, lease)));
                }
                check_leases(reclaimed.len())?;
            }
            Item::Ready(ready) => {
                let reclaimed = self.link(stream).reclaimed.take().ok_or_else(|| out_of_turn("`Ready`"))?;
                self.ready(session, reclaimed, ready.keep_pins);
            }
            Item::Close(_) => {
                self.link(stream).is_stalled = true;
                self.end_session(session, true);
            }
            Item::Flushed(_) => self.link(stream).flush = Flush::Done(self.namespace.tables.latest),
            Item::Hello(_) | Item::Renew(_) => return Err(out_of_turn("`Hello`")),
        }
        check_leases(self.leases.count(session))
    }

    fn link(&mut self, stream: StreamId) -> &mut Link {
        self.links.get_mut(&stream).expect("a lane that is being taken has a link")
    }

    fn release(&mut self, stream: StreamId, session: u64, release: &Release) {
        match &mut self.link(stream).reclaimed {
            Some(reclaimed) => {
                reclaimed.entry(release.inode).and_modify(|had| *had = release.keep().min(*had));
            }
            None => self.leases.release(session, release),
        }
        self.tasks.wake(release.inode);
        self.consider_reaping(release.inode);
    }

    fn defer(&mut self, stream: StreamId, session: u64, deferred: Deferred) -> Result<(), Status> {
        let (sequence, applied) = (deferred.sequence, self.sessions[&session].record.applied);
        if sequence <= applied {
            return Ok(());
        } else if sequence - applied > 1 {
            return Err(out_of_turn(&format!("deferred change {sequence}, after {applied},")));
        }
        self.namespace.tables.act_for(session);
        let outcome =
            deferred.change.as_ref().map_or(Err(Errno::INVAL.into()), |it| self.apply_deferred(session, it));
        if let Err(Stop::Load | Stop::Wait) = outcome {
            self.look_ahead(stream);
            let (link, item) = (self.link(stream), Item::Deferred(deferred));
            link.lane_bytes += weight(&item);
            link.lane.push_front(item);
            link.is_stalled = true;
            return Ok(());
        }
        self.requests += 1;
        self.counters.deferred_changes.add(1);
        self.update_session(session, |record| record.applied = sequence);
        let batch = self.namespace.tables.latest;
        let link = self.link(stream);
        if let Err(Stop::Failed(errno)) = outcome {
            tracing::warn!(session, sequence, %errno, change = ?deferred.change, "a deferred change failed");
            link.push(batch, Reply::Failed(DeferredFailure { sequence, errno: errno.raw_os_error() }));
        }
        link.applied.pop_back_if(|(last, _)| *last == batch);
        link.applied.push_back((batch, sequence));
        Ok(())
    }

    fn apply_deferred(&mut self, session: u64, change: &Change) -> Attempt<()> {
        let record = &self.sessions[&session].record;
        require(!record.read_only, Errno::ROFS)?;
        if let Some(change::Kind::Create(create)) = &change.kind {
            let is_reserved = record.reservations.iter().any(|it| (it.next..it.end).contains(&create.number));
            require(is_reserved, Errno::INVAL)?;
        }
        self.settle_before(change)?;
        let mut draft = self.namespace.draft();
        draft.apply(change)?;
        let mut effects = draft.effects;
        let is_alone = |&inode: &u64| compatible(self.leases.of_others(session, inode)) == Lease::Write;
        require(effects.altered.iter().all(is_alone), Errno::BUSY)?;
        self.commit(&mut effects);
        if let Some(number) = effects.created {
            self.leases.assume(session, number, Lease::Write, 0);
            self.update_session(session, |record| {
                record.reservations.retain_mut(|reservation| {
                    reservation.next = reservation.next.max(number + 1);
                    reservation.next < reservation.end
                });
            });
        }
        Ok(())
    }

    /// Tries the next changes without keeping them, only for the loads that they ask for.
    fn look_ahead(&mut self, stream: StreamId) {
        for item in self.links[&stream].lane.iter().take(LOOKAHEAD_ITEMS) {
            if let Item::Deferred(Deferred { change: Some(change), .. }) = item
                && self.journal.has_room(&mut self.namespace.tables)
            {
                let _ = self.namespace.draft().apply(change);
            }
        }
    }
}

fn weight(item: &Item) -> usize {
    size_of::<Item>() + item.encoded_len()
}

fn check_leases(count: usize) -> Result<(), Status> {
    match count <= LEASES_HARD_MAX {
        true => Ok(()),
        false => Err(Status::invalid_argument("the session has too many leases; release some")),
    }
}

fn out_of_turn(what: &str) -> Status {
    Status::invalid_argument(format!(
        "{what} came out of turn; check that the client is as new as the cluster"
    ))
}
