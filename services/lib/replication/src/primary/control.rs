//! The state that a primary shares with its procedures: peering, catch-up, repair and scrub.
//!
//! A procedure takes many round trips, so it is written as a coroutine. It is still free of I/O: it
//! only leaves calls here and waits for conditions on this state, and the primary polls it by hand.
//! A new epoch drops all of it.

use std::cell::{RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet};
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use cuttle_model::{ClusterMap, Member, OsdId, Pg, PgId, Pool, Version};
use cuttle_proto::v1::{self, call, proposal};

use super::coded::settle::Unsettled;
use super::pace::Pace;
use crate::erasure::Code;

pub struct Control {
    pub id: PgId,
    pub me: Member,
    /// The latest map. The PG's own entry is the same in all maps of its epoch.
    pub map: Arc<ClusterMap>,
    pub now: Duration,
    pub awake: Duration,
    pub pace: Rc<Pace>,
    /// Whether clients are served.
    pub active: bool,
    pub head: Version,
    /// The last sequence that is durable here and on every follower.
    pub committed: u64,
    /// The members that peering brought to one log, this OSD first.
    pub intact: Vec<OsdId>,
    /// Whether some member did not answer when the PG peered.
    pub lacks_a_member: bool,
    /// Set in an erasure-coded pool, which alone uses the next four fields.
    pub code: Option<Rc<Code>>,
    /// The intact member that has each shard.
    pub holders: Vec<Option<OsdId>>,
    /// The last write that every member has staged, and so may apply.
    pub applied: Version,
    /// The staged writes of earlier epochs that are to go forward.
    pub tail: Vec<Unsettled>,
    /// Whether it has too few shards to decode, and goes on by the leave of `osd lost`.
    pub salvaging: bool,
    pub followers: Vec<Follower>,
    /// Writes wait while this is set.
    pub paused: bool,
    /// Writes to these objects wait.
    pub locked: BTreeSet<Bytes>,
    /// Set when what made requests wait may have gone.
    pub unblocked: bool,
    pub proposal: Option<Proposal>,
    pub calls: BTreeMap<u64, Outgoing>,
    pub activity: Activity,
    /// What repairs have found since the primary last looked: an object, and whether damage remains.
    pub findings: Vec<(Bytes, bool)>,
    pub repairs: u64,
    next_call: u64,
}

/// Another OSD whose acknowledgement each write waits for.
pub struct Follower {
    pub osd: OsdId,
    /// Its position in an erasure code, or 0.
    pub shard: usize,
    /// Whether the monitors could make it primary, now or by a proposal in flight. Only a new epoch
    /// ends the wait for such a follower, and reads need its lease.
    pub electable: bool,
    pub acknowledged: u64,
    /// When it last acknowledged something, or had nothing to acknowledge.
    pub progressed: Duration,
    pub resent: Duration,
    pub lease_until: Duration,
}

pub struct Proposal {
    pub kind: proposal::Kind,
    pub sent: Option<Duration>,
}

pub struct Outgoing {
    pub to: OsdId,
    pub body: call::Body,
    pub made: Duration,
    pub sent: Option<Duration>,
    pub outcome: Option<Result<v1::Answer, Failed>>,
}

#[derive(Clone, Copy, Default)]
pub struct Activity {
    pub recovering: bool,
    pub backfilling: bool,
    pub target_full: bool,
    pub scrubbing: bool,
    /// The share of the PG that catch-up has yet to look at, and the bytes known to be left to copy.
    pub unscanned: f64,
    pub bytes_to_copy: u64,
}

/// Why a call, or the procedure that made it, came to nothing.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Failed {
    Unanswered,
    Refused,
    Full,
}

impl Control {
    pub fn pg(&self) -> &Pg {
        &self.map.pgs[&self.id]
    }

    pub fn pool(&self) -> &Pool {
        &self.map.pools[&self.id.pool()]
    }

    pub fn code(&self) -> Rc<Code> {
        self.code.clone().expect("the pool is erasure-coded")
    }

    pub fn follow(&mut self, osd: OsdId, shard: usize, electable: bool) {
        let (acknowledged, progressed) = (self.head.sequence, self.awake);
        let lease_until = Duration::ZERO;
        self.followers.push(Follower {
            osd,
            shard,
            electable,
            acknowledged,
            progressed,
            resent: progressed,
            lease_until,
        });
        self.unblocked = true;
    }

    pub fn holds_lease(&self, now: Duration) -> bool {
        self.followers.iter().all(|follower| !follower.electable || now < follower.lease_until)
    }

    /// Asks the monitors for a new set. Whatever they answer, the epoch moves on.
    pub fn propose(&mut self, members: &[Member]) {
        tracing::info!(pg = %self.id, set = ?members.iter().map(|member| member.osd.0).collect::<Vec<_>>(), "proposing");
        let set = self.new_set(members);
        let kind = if self.salvaging { proposal::Kind::Salvaging(set) } else { proposal::Kind::Set(set) };
        self.proposal = Some(Proposal { kind, sent: None });
    }

    pub fn new_set(&self, members: &[Member]) -> v1::NewSet {
        let candidate = |member: &Member| v1::Candidate {
            osd: member.osd.0,
            store: Bytes::copy_from_slice(member.store.0.as_bytes()),
            boot: self.map.osds.get(&member.osd).map_or(0, |osd| osd.boot.0),
        };
        v1::NewSet { members: members.iter().map(candidate).collect() }
    }

    /// Asks for a new epoch with the same set, in order to peer again.
    pub fn propose_no_change(&mut self) {
        self.propose(&self.pg().members.clone());
    }
}

#[derive(Clone)]
pub struct Handle(Rc<RefCell<Control>>);

/// Runs its function when it is dropped.
pub struct Undo<F: FnMut(&mut Control)>(Handle, F);

impl<F: FnMut(&mut Control)> Drop for Undo<F> {
    fn drop(&mut self) {
        (self.1)(&mut self.0.get());
    }
}

impl Handle {
    pub fn new(id: PgId, me: Member, map: Arc<ClusterMap>, pace: Rc<Pace>) -> Self {
        Self(Rc::new(RefCell::new(Control {
            code: Code::of(map.pools[&id.pool()].redundancy).map(Rc::new),
            id,
            me,
            map,
            pace,
            now: Duration::ZERO,
            awake: Duration::ZERO,
            active: false,
            head: Version::NONE,
            committed: 0,
            intact: Vec::new(),
            lacks_a_member: false,
            holders: Vec::new(),
            applied: Version::NONE,
            tail: Vec::new(),
            salvaging: false,
            followers: Vec::new(),
            paused: false,
            locked: BTreeSet::new(),
            unblocked: false,
            proposal: None,
            calls: BTreeMap::new(),
            activity: Activity::default(),
            findings: Vec::new(),
            repairs: 0,
            next_call: 0,
        })))
    }

    pub fn get(&self) -> RefMut<'_, Control> {
        self.0.borrow_mut()
    }

    pub fn with<T>(&self, look: impl FnOnce(&mut Control) -> T) -> T {
        look(&mut self.get())
    }

    pub fn undo<F: FnMut(&mut Control)>(&self, undo: F) -> Undo<F> {
        Undo(self.clone(), undo)
    }

    /// Conditions are tried after each answer and tick, and after each commit while writes are held.
    pub async fn until<T>(&self, mut ready: impl FnMut(&mut Control) -> Option<T>) -> T {
        poll_fn(|_| self.with(&mut ready).map_or(Poll::Pending, Poll::Ready)).await
    }

    pub async fn sleep(&self, duration: Duration) {
        let end = self.get().now + duration;
        self.until(|control| (control.now >= end).then_some(())).await;
    }

    /// A number that no call or other taker has in this epoch.
    pub fn unique(&self) -> u64 {
        self.with(|control| {
            control.next_call += 1;
            control.next_call
        })
    }

    /// The call leaves without being awaited, so several can be in flight.
    pub fn call(&self, to: OsdId, body: call::Body) -> impl Future<Output = Result<v1::Answer, Failed>> {
        let id = self.unique();
        self.with(|control| {
            control.calls.insert(id, Outgoing { to, body, made: control.awake, sent: None, outcome: None });
        });
        let withdraw = self.undo(move |control| drop(control.calls.remove(&id)));
        async move {
            let _withdraw = withdraw;
            self.until(|control| control.calls.get_mut(&id)?.outcome.take()).await
        }
    }

    pub fn call_own(&self, body: call::Body) -> impl Future<Output = Result<v1::Answer, Failed>> {
        let me = self.get().me.osd;
        self.call(me, body)
    }

    /// Makes the same call to each OSD at once, and returns the outcomes in the same order.
    pub async fn call_each(&self, osds: &[OsdId], body: &call::Body) -> Vec<Result<v1::Answer, Failed>> {
        let calls: Vec<_> = osds.iter().map(|&osd| self.call(osd, body.clone())).collect();
        let mut outcomes = Vec::new();
        for call in calls {
            outcomes.push(call.await);
        }
        outcomes
    }

    /// Holds back writes to these objects, and waits until every follower has their earlier writes.
    pub async fn lock(&self, objects: Vec<Bytes>) -> Undo<impl FnMut(&mut Control) + use<>> {
        self.until(|control| (!objects.iter().any(|object| control.locked.contains(object))).then_some(()))
            .await;
        self.get().locked.extend(objects.iter().cloned());
        let lock = self.undo(move |control| {
            control.locked.retain(|object| !objects.contains(object));
            control.unblocked = true;
        });
        self.drain().await;
        lock
    }

    /// Holds back all writes, and waits until every follower has the earlier ones.
    pub async fn pause(&self) -> Undo<impl FnMut(&mut Control) + use<>> {
        self.get().paused = true;
        let pause = self.undo(|control| (control.paused, control.unblocked) = (false, true));
        self.drain().await;
        pause
    }

    async fn drain(&self) {
        let head = self.get().head.sequence;
        self.until(|control| (control.committed >= head).then_some(())).await;
    }
}
