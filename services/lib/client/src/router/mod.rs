//! Routes object requests and retries them. It performs no I/O, reads no clock and draws no random
//! numbers, so a simulator can drive it as [`Client`](crate::Client) does.
//!
//! Invariants:
//! - A write keeps its sequence through all its attempts, and no floor passes it until it is complete.
//!   So it runs at most once.
//! - A failed write completes only when it is its PG's floor. Every later write then carries a floor above
//!   it, so an attempt that is still on its way cannot land on top of one.
//! - A request completes only on an OSD's answer, or because its pool is gone. There is no deadline.
//!
//! Requests that are in flight together take effect in any order. Messages may be lost, repeated and
//! reordered.
//!
//! The driver must:
//! - call [`Router::tick`] when [`Router::deadline`] comes, and before other inputs if time has passed;
//! - take every [`Router::output`] after each input;
//! - bound the requests that it has submitted and not seen complete.

#[cfg(test)]
mod tests;
mod window;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cuttle_model::{ClusterMap, Epoch, Namespace, ObjectId, OsdId, PgId, PoolId, SessionId};
use cuttle_proto::v1::request::Action;
use cuttle_proto::v1::{Outcome, Reply, Request};
use rustc_hash::FxHashMap;

use self::window::Window;

/// The pause before a resend doubles from the first to the longest.
const PAUSE_FIRST: Duration = Duration::from_millis(2);
const PAUSE_MAX: Duration = Duration::from_millis(250);
/// A tag is a ticket followed by this many bits of its attempt's number.
const ATTEMPT_BITS: u32 = 16;

/// Names a request from its submission to its completion.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Ticket(u64);

/// What the driver must do.
#[derive(Clone, Debug, PartialEq)]
pub enum Output {
    Send {
        osd: OsdId,
        request: Request,
    },
    /// The outcome is never `Reroute` or `Busy`.
    Complete {
        ticket: Ticket,
        reply: Reply,
    },
}

/// One session's unfinished requests.
#[derive(Debug)]
pub struct Router {
    session: Bytes,
    map: Arc<ClusterMap>,
    resend_after: Duration,
    now: Duration,
    /// No request is due before this.
    deadline: Option<Duration>,
    wanted_epoch: Epoch,
    last_ticket: u64,
    last_sequence: u64,
    requests: FxHashMap<Ticket, Pending>,
    /// Keyed by PGs of the current map.
    windows: FxHashMap<PgId, Window>,
    outputs: VecDeque<Output>,
}

#[derive(Debug)]
struct Pending {
    /// Its `map_epoch` is the oldest map by which it may be routed.
    request: Request,
    hash: u32,
    state: State,
    attempts: u64,
    /// The pauses since its route last changed.
    pauses: u32,
}

#[derive(Debug)]
enum State {
    /// The map is older than the request allows.
    Early,
    /// A write that waits for room in its PG's window.
    Queued,
    /// Its PG has no primary.
    Homeless,
    Sent {
        route: Route,
        due: Duration,
    },
    /// To be sent again when it is due, or when the map reaches `epoch`.
    Paused {
        route: Route,
        due: Duration,
        epoch: Option<Epoch>,
    },
    /// A write that has failed, and waits to become its PG's floor.
    Failed(Box<Reply>),
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
struct Route {
    pg: PgId,
    epoch: Epoch,
    osd: OsdId,
}

impl Router {
    /// `session` must be new. A request that has had no answer for `resend_after` is sent again.
    pub fn new(session: SessionId, map: Arc<ClusterMap>, resend_after: Duration) -> Self {
        Self {
            session: Bytes::from_owner(session.0.into_bytes()),
            map,
            resend_after,
            now: Duration::ZERO,
            deadline: None,
            wanted_epoch: Epoch(0),
            last_ticket: 0,
            last_sequence: 0,
            requests: FxHashMap::default(),
            windows: FxHashMap::default(),
            outputs: VecDeque::new(),
        }
    }

    /// Takes a request, which waits until the map has reached its `map_epoch`. The router fills in the tag,
    /// and a write's session, sequence, floor and birth.
    pub fn submit(&mut self, mut request: Request) -> Ticket {
        let hash = match &request.action {
            Some(Action::List(list)) => list.from.as_ref().map_or(0, |cursor| cursor.hash),
            _ => {
                let name = std::mem::take(&mut request.name);
                let object =
                    ObjectId { pool: PoolId(request.pool), namespace: Namespace(request.namespace), name };
                let hash = object.hash();
                request.name = object.name;
                hash
            }
        };
        self.last_ticket += 1;
        let ticket = Ticket(self.last_ticket);
        self.wanted_epoch = self.wanted_epoch.max(Epoch(request.map_epoch));
        self.requests.insert(ticket, Pending { request, hash, state: State::Early, attempts: 0, pauses: 0 });
        self.start(ticket);
        ticket
    }

    /// Takes a map, unless it is no newer than the last. Epochs may be skipped.
    pub fn map(&mut self, map: Arc<ClusterMap>) {
        if map.epoch <= self.map.epoch {
            return;
        }
        self.map = map;
        let split = self.split_windows();
        for ticket in self.tickets(|_| true) {
            // An earlier turn may have completed it.
            let Some(pending) = self.requests.get_mut(&ticket) else { continue };
            let pg = self.map.pg_containing(PoolId(pending.request.pool), pending.hash);
            let current = pg.and_then(|(id, pg)| Some(Route { pg: id, epoch: pg.epoch, osd: pg.primary? }));
            match pending.state {
                State::Early => self.start(ticket),
                _ if pg.is_none() => self.complete_without_pool(ticket),
                State::Sent { route, .. } | State::Paused { route, .. } if Some(route) != current => {
                    pending.pauses = 0;
                    self.send(ticket);
                }
                State::Paused { epoch: Some(epoch), .. } if epoch <= self.map.epoch => self.send(ticket),
                State::Homeless => self.send(ticket),
                State::Queued | State::Sent { .. } | State::Paused { .. } | State::Failed(_) => {}
            }
        }
        for pg in split {
            self.advance(pg);
        }
    }

    /// Takes an answer from any OSD.
    pub fn reply(&mut self, reply: Reply) {
        self.wanted_epoch = self.wanted_epoch.max(Epoch(reply.map_epoch));
        let ticket = Ticket(reply.tag >> ATTEMPT_BITS);
        let Some(pending) = self.requests.get(&ticket).filter(|pending| pending.attempts > 0) else { return };
        match reply.outcome() {
            // Success is final, whichever attempt it answers. Anything else gives way to a later attempt.
            Outcome::Ok => self.finish(ticket, reply),
            _ if reply.tag != pending.request.tag || matches!(pending.state, State::Failed(_)) => {}
            Outcome::Reroute if reply.map_epoch > self.map.epoch.0 => {
                self.pause(ticket, Some(Epoch(reply.map_epoch)))
            }
            Outcome::Reroute | Outcome::Busy => self.pause(ticket, None),
            _ => self.finish(ticket, reply),
        }
    }

    /// What was sent to this OSD will not be answered. It is sent again after a pause.
    pub fn link_broke(&mut self, osd: OsdId) {
        for ticket in self.tickets(|state| state.is_sent_to(osd)) {
            self.pause(ticket, None);
        }
    }

    /// Cuts short the pauses of the requests for this OSD.
    pub fn link_up(&mut self, osd: OsdId) {
        let waits =
            |state: &State| matches!(state, State::Paused { route, epoch: None, .. } if route.osd == osd);
        for ticket in self.tickets(waits) {
            self.send(ticket);
        }
    }

    /// Sets the time, from any fixed origin, and resends what is due. It is cheap when nothing is.
    pub fn tick(&mut self, now: Duration) {
        self.now = self.now.max(now);
        if self.deadline.is_some_and(|deadline| deadline <= now) {
            for ticket in self.tickets(|state| state.due().is_some_and(|due| due <= now)) {
                self.send(ticket);
            }
            self.deadline = self.requests.values().filter_map(|pending| pending.state.due()).min();
        }
    }

    /// When to call [`Self::tick`] next. It may turn out that nothing is due by then.
    pub fn deadline(&self) -> Option<Duration> {
        self.deadline
    }

    /// An epoch that is known to exist, if the map has not reached it.
    pub fn wanted_epoch(&self) -> Option<Epoch> {
        Some(self.wanted_epoch).filter(|&wanted| wanted > self.map.epoch)
    }

    /// The next thing to do.
    pub fn output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Whether every request has completed.
    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }

    /// The attempts that this OSD has yet to answer.
    pub(crate) fn tags_sent_to(&self, osd: OsdId) -> Vec<u64> {
        let tickets = self.tickets(|state| state.is_sent_to(osd));
        tickets.iter().map(|ticket| self.requests[ticket].request.tag).collect()
    }

    /// In the order of submission.
    fn tickets(&self, is_chosen: impl Fn(&State) -> bool) -> Vec<Ticket> {
        let chosen = self.requests.iter().filter(|(_, pending)| is_chosen(&pending.state));
        let mut tickets: Vec<_> = chosen.map(|(&ticket, _)| ticket).collect();
        tickets.sort_unstable();
        tickets
    }

    fn start(&mut self, ticket: Ticket) {
        let pending = self.requests.get_mut(&ticket).expect("the caller has it");
        if pending.request.map_epoch > self.map.epoch.0 {
            return;
        }
        match self.map.pg_containing(PoolId(pending.request.pool), pending.hash) {
            None => self.complete_without_pool(ticket),
            Some((pg, _)) if pending.sequence().is_some() => {
                pending.state = State::Queued;
                self.windows.entry(pg).or_default().waiting.push_back((ticket, pending.hash));
                self.advance(pg);
            }
            Some(_) => self.send(ticket),
        }
    }

    /// Completes the failed writes at a PG's floor, and sends the waiting ones that now fit.
    fn advance(&mut self, pg: PgId) {
        while let Some(window) = self.windows.get_mut(&pg) {
            if let Some(&window::Slot { ticket: Some(ticket), sequence, .. }) = window.floor()
                && let Some(State::Failed(reply)) =
                    self.requests.get_mut(&ticket).map(|pending| &mut pending.state)
            {
                window.finish(sequence);
                let reply = std::mem::take(&mut **reply);
                self.complete(ticket, reply);
            } else if let Some(ticket) = window.admit(self.last_sequence + 1) {
                self.last_sequence += 1;
                let pending = self.requests.get_mut(&ticket).expect("a write that waits is pending");
                if let Some(Action::Write(write)) = &mut pending.request.action {
                    (write.session, write.sequence) = (self.session.clone(), self.last_sequence);
                }
                self.send(ticket);
            } else {
                return;
            }
        }
    }

    fn send(&mut self, ticket: Ticket) {
        let pending = self.requests.get_mut(&ticket).expect("the caller has it");
        let request = &mut pending.request;
        let pg = self.map.pg_containing(PoolId(request.pool), pending.hash);
        let Some(route) = pg.and_then(|(id, pg)| Some(Route { pg: id, epoch: pg.epoch, osd: pg.primary? }))
        else {
            pending.state = State::Homeless;
            return;
        };
        if let Some(Action::Write(write)) = &mut request.action {
            write.floor = self.windows[&route.pg].floor().expect("this write is unfinished").sequence;
            if pending.attempts == 0 {
                write.born = self.map.time;
            }
        }
        pending.attempts += 1;
        request.tag = (ticket.0 << ATTEMPT_BITS) | (pending.attempts % (1 << ATTEMPT_BITS));
        request.map_epoch = self.map.epoch.0;
        self.outputs.push_back(Output::Send { osd: route.osd, request: request.clone() });
        let due = self.now.saturating_add(self.resend_after);
        pending.state = State::Sent { route, due };
        self.wake_by(due);
    }

    fn pause(&mut self, ticket: Ticket, epoch: Option<Epoch>) {
        let pending = self.requests.get_mut(&ticket).expect("the caller has it");
        let State::Sent { route, .. } = pending.state else { return };
        let pause = match epoch {
            Some(_) => self.resend_after,
            None => PAUSE_FIRST.saturating_mul(2_u32.saturating_pow(pending.pauses)).min(PAUSE_MAX),
        };
        let due = self.now.saturating_add(pause);
        pending.pauses = pending.pauses.saturating_add(1);
        pending.state = State::Paused { route, due, epoch };
        self.wake_by(due);
    }

    fn wake_by(&mut self, due: Duration) {
        self.deadline = Some(self.deadline.map_or(due, |deadline| deadline.min(due)));
    }

    fn finish(&mut self, ticket: Ticket, reply: Reply) {
        let pending = self.requests.get_mut(&ticket).expect("the caller has it");
        let Some(sequence) = pending.sequence() else { return self.complete(ticket, reply) };
        let pg = self.map.pg_containing(PoolId(pending.request.pool), pending.hash);
        let (pg, _) = pg.expect("a request is completed when its pool goes");
        if reply.outcome() == Outcome::Ok {
            self.windows.get_mut(&pg).expect("a write that was sent has a slot").finish(sequence);
            self.complete(ticket, reply);
        } else {
            pending.state = State::Failed(Box::new(reply));
        }
        self.advance(pg);
    }

    fn complete(&mut self, ticket: Ticket, reply: Reply) {
        self.requests.remove(&ticket);
        self.outputs.push_back(Output::Complete { ticket, reply });
    }

    fn complete_without_pool(&mut self, ticket: Ticket) {
        let reply =
            Reply { outcome: Outcome::NoPool.into(), map_epoch: self.map.epoch.0, ..Reply::default() };
        self.complete(ticket, reply);
    }

    /// Hands the windows of PGs that have split to their children, and returns those. The windows of a
    /// deleted pool go.
    fn split_windows(&mut self) -> Vec<PgId> {
        let gone: Vec<_> = self.windows.extract_if(|pg, _| !self.map.pgs.contains_key(pg)).collect();
        let mut children = Vec::new();
        for (parent, window) in gone {
            let child = |hash| self.map.pg_containing(parent.pool(), hash).map(|(child, _)| child);
            for (slot, pg) in window.slots.into_iter().filter_map(|slot| Some((slot, child(slot.hash)?))) {
                self.windows.entry(pg).or_default().inherit(slot);
                children.push(pg);
            }
            for (write, pg) in window.waiting.into_iter().filter_map(|write| Some((write, child(write.1)?))) {
                self.windows.entry(pg).or_default().waiting.push_back(write);
                children.push(pg);
            }
        }
        children.sort_unstable();
        children.dedup();
        children
    }
}

impl Pending {
    /// None unless it is a write.
    fn sequence(&self) -> Option<u64> {
        if let Some(Action::Write(write)) = &self.request.action { Some(write.sequence) } else { None }
    }
}

impl State {
    fn is_sent_to(&self, osd: OsdId) -> bool {
        matches!(self, Self::Sent { route, .. } if route.osd == osd)
    }

    fn due(&self) -> Option<Duration> {
        match *self {
            Self::Sent { due, .. } | Self::Paused { due, .. } => Some(due),
            Self::Early | Self::Queued | Self::Homeless | Self::Failed(_) => None,
        }
    }
}
