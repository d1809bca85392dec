//! One OSD: routes each input to its PG.

mod boot;
mod maps;
mod messages;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cuttle_model::{BootCount, ClusterMap, Epoch, ObjectId, OsdId, PgId, Version};
use cuttle_proto::v1::{self, Outcome, envelope::Body};
use cuttle_store::{Device, Piece, ReadId, Store, Ticket};

use crate::budget::Meter;
use crate::error::Result;
use crate::housekeeping::{
    self, COPIED_OBJECTS_PER_TICK, Census, OBJECTS_PER_TICK, RECOUNT_AFTER, RECOUNT_COPY_AFTER,
};
use crate::member;
use crate::node::{Address, ClientId, Counters, Deferred, Lane, Node, Output};
use crate::primary::Primary;
use crate::replica::Replica;
use crate::request::{Access, Pending, Refusal};
use crate::timing::{PING_INTERVAL, STALLED_AFTER, TICK_CREDIT_MAX};

/// The state machine. Each `now` is a reading of a clock that keeps running through suspension.
pub struct Osd<D: Device> {
    node: Node<D>,
    boot: boot::Boot,
    pgs: BTreeMap<PgId, Local>,
    /// The PGs whose primaries have had news since the last poll.
    stirred: BTreeSet<PgId>,
    /// Requests, and each PG's latest call, that wait for a newer map.
    early_requests: Vec<Pending>,
    early_calls: BTreeMap<PgId, (Address, v1::Call)>,
    requests: Meter,
    last_tick: Duration,
    next_ping: Duration,
    /// What was durable when the disk last made progress or had nothing to do, and when that was.
    disk_progress: (Ticket, Duration),
    /// Where the next tick's housekeeping starts, so that each PG gets its turn.
    housekeeping_from: Option<PgId>,
    counting_from: Option<PgId>,
}

struct Local {
    replica: Replica,
    primary: Option<Primary>,
    census: Census,
    is_stray: bool,
}

impl From<Replica> for Local {
    fn from(replica: Replica) -> Self {
        Self { replica, primary: None, census: Census::default(), is_stray: false }
    }
}

impl<D: Device> Osd<D> {
    /// Loads the PGs and starts to boot. Requests past `request_bytes_max` are answered as busy.
    /// `seed` must be random.
    pub fn open(mut store: Store<D>, request_bytes_max: u64, seed: u64, now: Duration) -> Result<Self> {
        let (boot, pgs) = boot::load(&mut store, now, seed)?;
        let mut osd = Self {
            disk_progress: (store.durable(), Duration::ZERO),
            node: Node::new(store, request_bytes_max, now),
            boot,
            pgs,
            stirred: BTreeSet::new(),
            early_requests: Vec::new(),
            early_calls: BTreeMap::new(),
            requests: Meter::default(),
            last_tick: now,
            next_ping: Duration::ZERO,
            housekeeping_from: None,
            counting_from: None,
        };
        osd.start_boot()?;
        Ok(osd)
    }

    pub fn request(
        &mut self,
        now: Duration,
        client: ClientId,
        access: &Access,
        request: v1::Request,
    ) -> Result<()> {
        self.node.now = now;
        self.node.pace.saw_client(now);
        let tag = request.tag;
        let admitted = Pending::check(client, access, request).and_then(|mut pending| {
            let charge = self.requests.charge_within(pending.weight(), self.node.request_bytes_max);
            pending.waiter.charge = Some(charge.ok_or_else(|| Refusal::new(Outcome::Busy, ""))?);
            Ok(pending)
        });
        match admitted {
            Ok(pending) => self.route(pending)?,
            Err(refusal) => self.node.reply(crate::request::Waiter { client, tag, charge: None }, refusal),
        }
        Ok(())
    }

    fn route(&mut self, pending: Pending) -> Result<()> {
        if pending.map_epoch > self.node.map.epoch.0 {
            if self.early_requests.is_empty() {
                self.node.outputs.push(Output::NeedMap(Epoch(pending.map_epoch)));
            }
            self.early_requests.push(pending);
        } else if let Some((id, _)) = self.node.map.pg_containing(pending.pool, pending.hash) {
            match self.pgs.get_mut(&id) {
                Some(Local { replica, primary: Some(primary), .. }) => {
                    primary.serve(&mut self.node, replica, pending)?;
                    self.stirred.extend(primary.is_stirred().then_some(id));
                }
                _ => self.node.reroute(pending.waiter),
            }
        } else {
            self.node.reply(pending.waiter, Refusal::new(Outcome::NoPool, ""));
        }
        Ok(())
    }

    /// A client's stream has ended.
    pub fn client_left(&mut self, client: ClientId) {
        self.early_requests.retain(|pending| pending.waiter.client != client);
        self.pgs
            .values_mut()
            .filter_map(|local| local.primary.as_mut())
            .for_each(|primary| primary.client_left(client));
    }

    /// The heartbeat connection to this boot of a peer was refused or reset.
    pub fn peer_refused(&mut self, osd: OsdId, boot: BootCount) {
        self.node.peers.refused(osd, boot);
    }

    pub fn tick(&mut self, now: Duration) -> Result<()> {
        let node = &mut self.node;
        node.now = now;
        node.awake += now.saturating_sub(std::mem::replace(&mut self.last_tick, now)).min(TICK_CREDIT_MAX);
        if node.deferred.is_empty() || node.store.durable() != self.disk_progress.0 {
            self.disk_progress = (node.store.durable(), node.awake);
        }
        if node.awake >= self.next_ping {
            node.ping_due = true;
            node.store.seal();
        }
        for (&id, local) in &mut self.pgs {
            if let Some(primary) = &mut local.primary {
                primary.tick(node);
                self.stirred.insert(id);
            }
        }
        self.keep_house()?;
        self.count_copies()
    }

    fn keep_house(&mut self) -> Result<()> {
        let mut allowance = OBJECTS_PER_TICK;
        let mut ids: Vec<_> = self.pgs.keys().copied().collect();
        let first = ids.partition_point(|&id| Some(id) < self.housekeeping_from);
        ids.rotate_left(first);
        for id in ids {
            let local = self.pgs.get_mut(&id).expect("listed above");
            if local.is_stray && !self.node.store.is_congested() {
                if housekeeping::delete_some(&mut self.node, &mut local.replica, &mut allowance)? {
                    self.pgs.remove(&id);
                }
            } else if local.primary.is_some() {
                local.census.step(&mut self.node, &local.replica, RECOUNT_AFTER, &mut allowance)?;
            }
            if allowance == 0 {
                self.housekeeping_from = Some(id);
                break;
            }
        }
        Ok(())
    }

    /// Counts the copies that others lead, whose sizes no primary can tell.
    fn count_copies(&mut self) -> Result<()> {
        let mut allowance = COPIED_OBJECTS_PER_TICK;
        let mut copies: Vec<_> = self.pgs.iter_mut().filter(|(_, local)| local.primary.is_none()).collect();
        let first = copies.partition_point(|(id, _)| Some(**id) < self.counting_from);
        copies.rotate_left(first);
        for (&id, Local { replica, census, is_stray, .. }) in copies {
            if *is_stray || !replica.info.complete {
                *census = Census::default();
                continue;
            }
            census.step(&mut self.node, replica, RECOUNT_COPY_AFTER, &mut allowance)?;
            if allowance == 0 {
                self.counting_from = Some(id);
                break;
            }
        }
        Ok(())
    }

    /// Starts the I/O that the inputs so far have asked for, and acts on what has finished.
    pub fn poll(&mut self, now: Duration) -> Result<()> {
        self.node.now = now;
        loop {
            self.advance()?;
            self.node.store.poll()?;
            while let Some((read, pieces)) = self.node.store.take_read() {
                self.finish_read(read, pieces);
            }
            self.release_deferred();
            if self.stirred.is_empty() && self.node.loopback.is_empty() {
                break;
            }
        }
        if std::mem::take(&mut self.node.ping_due) {
            self.next_ping = self.node.awake + PING_INTERVAL;
            self.ping();
        }
        Ok(())
    }

    fn advance(&mut self) -> Result<()> {
        loop {
            if let Some(body) = self.node.loopback.pop_front() {
                if let Some(me) = self.node.me {
                    self.dispatch(me, body)?;
                }
            } else if let Some(id) = self.stirred.pop_first() {
                if let Some(Local { replica, primary: Some(primary), .. }) = self.pgs.get_mut(&id) {
                    primary.advance(&mut self.node, replica)?;
                }
            } else {
                return Ok(());
            }
        }
    }

    fn finish_read(&mut self, read: ReadId, pieces: Vec<Piece>) {
        if let Some(read) = self.node.client_reads.remove(&read) {
            let (id, has_damage) =
                (read.pg, pieces.iter().any(|piece| matches!(piece, Piece::Damaged { .. })));
            match self.pgs.get_mut(&id).and_then(|local| local.primary.as_mut()) {
                Some(primary) if primary.epoch == read.epoch => {
                    primary.finish_read(&mut self.node, read, pieces)
                }
                _ => self.node.reroute(read.pending.waiter),
            }
            self.stirred.extend(has_damage.then_some(id));
        } else if let Some(gather) = self.node.gathers.fill(read, pieces) {
            member::gathered(&mut self.node, gather);
        }
    }

    fn release_deferred(&mut self) {
        let durable = self.node.store.durable();
        let mut acks = BTreeMap::<Address, Vec<v1::Ack>>::new();
        while let Some((_, deferred)) = self.node.deferred.pop_front_if(|(ticket, _)| *ticket <= durable) {
            match deferred {
                Deferred::Ack(to, ack) => acks.entry(to).or_default().push(ack),
                Deferred::Answer(to, lane, answer) => self.node.send_to(to, lane, Body::Answer(*answer)),
                Deferred::Boot { count, nonce } => self.node.outputs.push(Output::Boot { count, nonce }),
                Deferred::Appended { pg, epoch, sequence } => {
                    if let Some(primary) = self.stir(pg.pack(), epoch.0) {
                        primary.appended(sequence);
                    }
                }
            }
        }
        for (to, acks) in acks {
            let (room, essential_room) = (self.node.room(), self.node.essential_room());
            self.node.send_to(to, Lane::Data, Body::Acks(v1::Acks { acks, room, essential_room }));
        }
    }

    /// The primary of this PG and epoch, if it is here. The next poll lets it act.
    fn stir(&mut self, pg: u64, epoch: u64) -> Option<&mut Primary> {
        let id = PgId::unpack(pg)?;
        let primary = self.pgs.get_mut(&id)?.primary.as_mut().filter(|primary| primary.epoch.0 == epoch)?;
        self.stirred.insert(id);
        Some(primary)
    }

    pub fn outputs(&mut self) -> impl Iterator<Item = Output> {
        self.node.outputs.drain(..)
    }

    pub fn store(&self) -> &Store<D> {
        &self.node.store
    }

    pub fn into_store(self) -> Store<D> {
        self.node.store
    }

    /// This OSD's id and boot, while the map lists it as up.
    pub fn identity(&self) -> Option<(OsdId, BootCount)> {
        self.node.me.map(|me| (me.osd, me.boot))
    }

    /// The OSDs to keep links with.
    pub fn peers(&self) -> impl Iterator<Item = OsdId> {
        self.node.peers.ids()
    }

    pub fn suspicions(&self) -> Vec<v1::Suspicion> {
        self.node.peers.suspicions(self.node.awake)
    }

    /// Whether the disk has stopped finishing writes. The driver then stops its heartbeats.
    pub fn is_stalled(&self) -> bool {
        self.node.awake - self.disk_progress.1 >= STALLED_AFTER
    }

    /// The fields of a heartbeat that tell how full it is. The capacity is what clients can fill.
    pub fn fill(&self) -> v1::OsdLoad {
        let (used_bytes, room) = (self.node.store.space().used, self.node.room());
        v1::OsdLoad {
            capacity_bytes: used_bytes + room,
            used_bytes,
            full: room == 0,
            ..v1::OsdLoad::default()
        }
    }

    /// The last entry that this OSD has logged or staged for the PG that holds an object.
    pub fn head(&self, object: &ObjectId) -> Option<Version> {
        let holds = |id: &PgId| id.pool() == object.pool && id.contains(object.hash());
        self.pgs.iter().find(|(id, _)| holds(id)).map(|(_, local)| local.replica.tip())
    }

    pub fn map(&self) -> &ClusterMap {
        &self.node.map
    }

    pub fn counters(&self) -> Counters {
        self.node.counters
    }

    /// What each pool takes here, as far as it has been counted.
    pub fn pool_spaces(&self) -> Vec<v1::PoolSpace> {
        let mut pools = BTreeMap::new();
        for (id, local) in &self.pgs {
            let (pool, space) = (id.pool().0, local.census.space());
            let sum = pools.entry(pool).or_insert(v1::PoolSpace { pool, ..Default::default() });
            sum.allocated_bytes += space.allocated_bytes;
            sum.stored_bytes += space.stored_bytes;
        }
        pools.into_values().filter(|sum| sum.allocated_bytes > 0).collect()
    }

    /// An account of each PG that this OSD leads, once it has been counted.
    pub fn reports(&self) -> impl Iterator<Item = v1::PgReport> {
        self.pgs.values().filter_map(|local| {
            let primary = local.primary.as_ref()?;
            let namespaces: Vec<_> = local.census.usage()?.collect();
            let (objects, bytes) =
                namespaces.iter().fold((0, 0), |sum, usage| (sum.0 + usage.objects, sum.1 + usage.bytes));
            Some(v1::PgReport { objects, bytes, namespaces, ..primary.report(&local.replica, bytes) })
        })
    }
}
