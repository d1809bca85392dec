//! The primary of one PG for one epoch.
//!
//! Invariant: an entry commits only when it is durable here and on every follower, and the followers
//! include every OSD that the monitors could make primary.

mod catch_up;
mod coded;
mod control;
mod lead;
mod pace;
mod peering;
mod plan;
mod read;
mod repair;
mod scrub;
mod serve;
mod survey;
mod timeouts;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::Duration;

use bytes::Bytes;
use coded::Coded;
use control::{Failed, Handle};
use cuttle_model::limits::{REQUEST_DATA_BYTES_MAX, REQUEST_METADATA_BYTES_MAX, REQUEST_STEPS_MAX};
use cuttle_model::{Epoch, Member, OsdId, PgId, Version};
use cuttle_proto::v1;
use cuttle_store::Device;
pub use pace::Pace;
pub use serve::ClientRead;

use crate::budget::Charge;
use crate::error::Result;
use crate::node::{ClientId, Node};
use crate::replica::{Grant, LOG_ENTRIES_SHORT, Replica};
use crate::request::{Pending, Waiter};

/// Uncommitted entries. Further writes wait. The window bounds how far members can differ, and so the
/// one transaction in which the next primary evens them out.
pub const WINDOW_ENTRIES_MAX: usize = 128;
pub const WINDOW_BYTES_MAX: u64 = 9 << 20;
// The largest write must fit an empty window. Each step weighs less than 2 KiB.
const _: () = assert!(
    (REQUEST_DATA_BYTES_MAX + REQUEST_METADATA_BYTES_MAX + 2048 * REQUEST_STEPS_MAX) as u64
        <= WINDOW_BYTES_MAX
);
const _: () = assert!(2 * WINDOW_ENTRIES_MAX as u64 <= LOG_ENTRIES_SHORT);
/// Damaged objects that a PG remembers by name.
const DAMAGED_OBJECTS_MAX: usize = 1024;

type Procedure = Pin<Box<dyn Future<Output = ()>>>;

pub struct Primary {
    pub epoch: Epoch,
    control: Handle,
    lead: Option<Procedure>,
    repairing: BTreeMap<Bytes, Procedure>,
    /// Objects that the last repair in this epoch could not make whole.
    lost: BTreeSet<Bytes>,
    /// Whether a procedure may be able to go on.
    stirred: bool,
    /// The followers whose leases have been asked for, once the PG is active.
    leases_asked: Option<usize>,
    /// The last sequence that is durable in this OSD's store.
    durable: u64,
    window: VecDeque<InFlight>,
    window_bytes: u64,
    waiting: VecDeque<Pending>,
    held: Vec<Held>,
    coded: Option<Coded>,
}

struct InFlight {
    sequence: u64,
    object: Bytes,
    /// One for all followers. In an erasure-coded PG, one for each shard with the last write of a batch.
    appends: Vec<v1::Append>,
    bytes: u64,
    waiter: Waiter,
    result: v1::WriteResult,
    _charges: [Option<Charge>; 2],
}

/// A reply that waits for `barrier` to commit, and if it is a read's, for a lease.
struct Held {
    barrier: u64,
    is_read: bool,
    waiter: Waiter,
    reply: v1::Reply,
}

impl Primary {
    pub fn new<D: Device>(node: &Node<D>, id: PgId, me: Member) -> Self {
        let control = Handle::new(id, me, node.map.clone(), node.pace.clone());
        Self {
            epoch: node.map.pgs[&id].epoch,
            lead: Some(Box::pin(lead::lead(control.clone()))),
            coded: control.with(|control| control.code.clone()).map(Coded::new),
            control,
            repairing: BTreeMap::new(),
            lost: BTreeSet::new(),
            stirred: true,
            leases_asked: None,
            durable: 0,
            window: VecDeque::new(),
            window_bytes: 0,
            waiting: VecDeque::new(),
            held: Vec::new(),
        }
    }

    /// Ends the epoch. Clients send their requests again, and sessions tell which writes had run.
    pub fn retire<D: Device>(self, node: &mut Node<D>) {
        let in_flight = self.window.into_iter().map(|write| write.waiter);
        let waiting = self.waiting.into_iter().map(|pending| pending.waiter);
        let waiting = self.coded.into_iter().flat_map(Coded::into_waiters).chain(waiting);
        for waiter in in_flight.chain(waiting).chain(self.held.into_iter().map(|held| held.waiter)) {
            node.reroute(waiter);
        }
    }

    /// Takes a later map in which the PG has the same epoch.
    pub fn follow_map<D: Device>(&mut self, node: &Node<D>) {
        self.control.get().map = node.map.clone();
        self.tick(node);
    }

    pub fn client_left(&mut self, client: ClientId) {
        self.waiting.retain(|pending| pending.waiter.client != client);
    }

    /// Whether [`Self::advance`] has work.
    pub fn is_stirred(&self) -> bool {
        self.stirred
    }

    /// What members may apply of their staged writes.
    pub fn applied(&self) -> Option<v1::Version> {
        self.coded.as_ref().map(|_| self.control.get().applied.into())
    }

    pub fn appended(&mut self, sequence: u64) {
        self.durable = sequence;
    }

    pub fn acknowledged(&mut self, osd: OsdId, sequence: u64, awake: Duration) {
        let mut control = self.control.get();
        let head = control.head.sequence;
        if let Some(follower) = control.followers.iter_mut().find(|follower| follower.osd == osd)
            && (follower.acknowledged + 1..=head).contains(&sequence)
        {
            (follower.acknowledged, follower.progressed) = (sequence, awake);
        }
    }

    pub fn answered(&mut self, osd: OsdId, answer: v1::Answer) {
        if let Some(call) = self.control.get().calls.get_mut(&answer.id).filter(|call| call.to == osd) {
            call.outcome.get_or_insert(match (answer.refused, answer.full) {
                (_, true) => Err(Failed::Full),
                (true, false) => Err(Failed::Refused),
                (false, false) => Ok(answer),
            });
            self.stirred = true;
        }
    }

    pub fn wants_lease_from(&self, osd: OsdId) -> bool {
        self.control
            .with(|control| control.active && control.followers.iter().any(|follower| follower.osd == osd))
    }

    pub fn granted(&mut self, osd: OsdId, until: Duration) {
        if let Some(follower) = self.control.get().followers.iter_mut().find(|follower| follower.osd == osd) {
            follower.lease_until = follower.lease_until.max(until);
        }
    }

    /// Does whatever the events since the last call have made possible.
    pub fn advance<D: Device>(&mut self, node: &mut Node<D>, replica: &mut Replica) -> Result<()> {
        let mut unblocked = self.commit(node, replica)?;
        while self.stirred || unblocked {
            while std::mem::take(&mut self.stirred) {
                self.run_procedures(node, replica);
                self.advance_coded(node, replica)?;
                if std::mem::take(&mut self.control.get().unblocked) {
                    // A lock that one procedure let go may be what another waits for.
                    (unblocked, self.stirred) = (true, true);
                    self.commit(node, replica)?;
                }
                self.send_due(node);
            }
            if std::mem::take(&mut unblocked) {
                for pending in std::mem::take(&mut self.waiting) {
                    self.serve(node, replica, pending)?;
                }
            }
        }
        for held in std::mem::take(&mut self.held) {
            self.hold(node, held);
        }
        Ok(())
    }

    /// Returns whether any entry committed.
    fn commit<D: Device>(&mut self, node: &mut Node<D>, replica: &mut Replica) -> Result<bool> {
        let mut control = self.control.get();
        let mut committed =
            control.followers.iter().map(|follower| follower.acknowledged).fold(self.durable, u64::min);
        if self.coded.is_some() && committed > control.committed {
            replica.settle(node, Version { epoch: self.epoch, sequence: committed })?;
            (control.applied, committed) = (replica.head, replica.head.sequence);
        }
        if committed <= control.committed {
            return Ok(false);
        }
        control.committed = committed;
        while let Some(write) = self.window.pop_front_if(|write| write.sequence <= committed) {
            self.window_bytes -= write.bytes;
            if let Some(coded) = &mut self.coded {
                coded.busy.remove(&write.object);
            }
            node.reply(write.waiter, plan::reply(write.result));
        }
        self.stirred |= control.paused || !control.locked.is_empty() || self.coded.is_some();
        Ok(true)
    }

    fn run_procedures<D: Device>(&mut self, node: &mut Node<D>, replica: &mut Replica) {
        self.control.with(|control| (control.now, control.awake) = (node.now, node.awake));
        let is_running = |procedure: &mut Procedure| {
            procedure.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending()
        };
        self.lead.take_if(|lead| !is_running(lead));
        self.repairing.retain(|_, repair| is_running(repair));

        let mut control = self.control.get();
        if control.active && control.head != replica.tip() {
            tracing::error!(pg = %replica.id, "a member's answers contradict each other; peering again");
            control.active = false;
            control.propose_no_change();
        }
        if control.active && self.leases_asked != Some(control.followers.len()) {
            replica.grant = Grant { holder: Some(control.me.osd), until: Duration::ZERO };
            self.leases_asked = Some(control.followers.len());
            node.ping_due = true;
        }
        replica.repairs += std::mem::take(&mut control.repairs);
        for (object, is_lost) in control.findings.drain(..) {
            if is_lost {
                if replica.damaged.len() < DAMAGED_OBJECTS_MAX {
                    replica.damaged.insert(object.clone());
                }
                self.lost.extend(self.coded.is_none().then_some(object));
            } else {
                replica.damaged.remove(&object);
                self.lost.remove(&object);
            }
        }
    }

    /// Everything but the counts of objects and bytes.
    pub fn report(&self, replica: &Replica, bytes: u64) -> v1::PgReport {
        let control = self.control.get();
        let (activity, scrubbed) = (control.activity, replica.info.scrubbed.unwrap_or_default());
        let name = |(object, _): (cuttle_model::ObjectId, u32)| v1::ObjectName {
            namespace: object.namespace.0,
            name: object.name,
        };
        let lacking = control
            .pg()
            .targets
            .iter()
            .filter(|&&target| control.pg().members.iter().all(|member| member.osd != target));
        let started = activity.recovering || activity.backfilling;
        let not_started = lacking.count().saturating_sub(usize::from(started)) as u64;
        let left = not_started * bytes + activity.bytes_to_copy + (activity.unscanned * bytes as f64) as u64;
        v1::PgReport {
            pg: replica.id.pack(),
            epoch: self.epoch.0,
            active: control.active,
            recovering: activity.recovering,
            backfilling: activity.backfilling,
            target_full: activity.target_full,
            scrubbing: activity.scrubbing,
            bytes_to_recover: left / u64::from(control.pool().redundancy.data_shards()),
            damaged: replica
                .damaged
                .iter()
                .filter_map(crate::layout::parse_object_key)
                .map(name)
                .take(16)
                .collect(),
            light_scrub_time: scrubbed.light_time,
            deep_scrub_time: scrubbed.deep_time,
            scrub_serial: scrubbed.serial,
            repairs: replica.repairs,
            ..v1::PgReport::default()
        }
    }
}
