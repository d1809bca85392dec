//! The state machine and a leader, with OSDs that exist only as their messages.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use cuttle_model::{ClusterId, ClusterMap, Level, Member, OsdId, Pg, PgId};
use cuttle_proto::v1::proposal::Kind;
use cuttle_proto::{encode_location, encode_uuid, v1};
use uuid::Uuid;

use crate::leader::{Leader, TICK};
use crate::state::{Command, Refusal, Reply, State};

pub const CAPACITY: u64 = 1 << 30;

pub struct World {
    pub state: State,
    pub leader: Leader,
    pub now: Duration,
    /// What each running OSD says in its heartbeats, besides its PGs.
    pub beats: BTreeMap<u32, v1::Beat>,
    /// What every primary says of every PG.
    pub report: v1::PgReport,
    /// A map that has seen only the increments.
    subscriber: ClusterMap,
    requests: u128,
}

impl World {
    /// With one OSD on each host, and a clean pool `default` of three replicas.
    pub fn new(osds: u32) -> Self {
        let mut world = Self::empty();
        (0..osds).for_each(|osd| world.boot(osd));
        world.create_pool("default", 3).unwrap();
        world.run(3.0);
        world
    }

    pub fn empty() -> Self {
        Self {
            state: State::new(ClusterId::default()),
            leader: Leader::new(1, Duration::ZERO),
            now: Duration::ZERO,
            beats: BTreeMap::new(),
            report: v1::PgReport { active: true, ..Default::default() },
            subscriber: ClusterMap::default(),
            requests: 0,
        }
    }

    pub fn map(&self) -> &ClusterMap {
        self.state.map()
    }

    pub fn id(&mut self) -> Bytes {
        self.requests += 1;
        encode_uuid(Uuid::from_u128(self.requests))
    }

    /// Also checks what must hold after every command.
    pub fn apply(&mut self, command: Command) -> Result<Reply, Refusal> {
        let before = self.state.clone();
        let applied = self.state.apply(self.now.as_secs(), &command);
        assert!(applied.reply.is_ok() || self.state == before);
        if let Some(increment) = &applied.increment {
            assert!(increment.pgs.values().flatten().all(|pg| pg.epoch == increment.epoch));
            self.subscriber.apply(increment).unwrap();
            assert!(self.subscriber == *self.map());
            for pg in self.map().pgs.values() {
                let mut up =
                    pg.members.iter().filter(|&&member| self.map().is_up(member)).map(|member| member.osd);
                assert!(
                    pg.primary.map_or(up.clone().count() == 0, |primary| up.any(|osd| osd == primary)),
                    "{pg:?}"
                );
            }
        }
        assert_eq!(self.subscriber.epoch, self.map().epoch);
        applied.reply
    }

    pub fn create_pool(&mut self, name: &str, replicas: u32) -> Result<Reply, Refusal> {
        let redundancy = Some(v1::create_pool_request::Redundancy::Replicas(replicas));
        let request = v1::CreatePoolRequest {
            request_id: self.id(),
            name: name.into(),
            redundancy,
            ..Default::default()
        };
        self.apply(Command::CreatePool(request))
    }

    /// The next boot of an OSD's present store, or the first of a new one.
    pub fn boot_request(&mut self, osd: u32) -> v1::BootRequest {
        let known = self.map().osds.get(&OsdId(osd)).map(|osd| (encode_uuid(osd.store.0), osd.boot.0));
        let (store, boot) = known.unwrap_or_else(|| (self.id(), 0));
        v1::BootRequest {
            store,
            boot: boot + 1,
            osd: Some(osd),
            address: "osd:1".into(),
            peer_address: "osd:2".into(),
            location: encode_location(&[(Level::Host, format!("host{osd}"))].into()),
            capacity_bytes: CAPACITY,
            ..Default::default()
        }
    }

    pub fn boot(&mut self, osd: u32) {
        let request = self.boot_request(osd);
        self.boot_with(request).unwrap();
    }

    pub fn boot_with(&mut self, request: v1::BootRequest) -> Result<(), Refusal> {
        let (osd, boot) = (request.osd.unwrap(), request.boot);
        self.apply(Command::Boot(request))?;
        let load = Some(v1::OsdLoad { capacity_bytes: CAPACITY, ..Default::default() });
        self.beats.insert(osd, v1::Beat { osd, boot, load, ..Default::default() });
        Ok(())
    }

    pub fn stop(&mut self, osd: u32) {
        let boot = self.beats.remove(&osd).map_or(0, |beat| beat.boot);
        self.apply(Command::Leave(v1::LeaveRequest { osd, boot })).unwrap();
    }

    pub fn load(&mut self, osd: u32) -> &mut v1::OsdLoad {
        self.beats.get_mut(&osd).unwrap().load.as_mut().unwrap()
    }

    pub fn pg(&self) -> (PgId, Pg) {
        self.map().pgs.iter().next().map(|(&id, pg)| (id, pg.clone())).unwrap()
    }

    pub fn member(&self, osd: OsdId) -> Member {
        Member { osd, store: self.map().osds[&osd].store }
    }

    pub fn set(&self, members: &[Member]) -> Kind {
        let boot = |osd| self.map().osds.get(&osd).map_or(0, |osd| osd.boot.0);
        let candidate = |member: &Member| v1::Candidate {
            osd: member.osd.0,
            store: encode_uuid(member.store.0),
            boot: boot(member.osd),
        };
        Kind::Set(v1::NewSet { members: members.iter().map(candidate).collect() })
    }

    /// From the PG's primary, in its present epoch.
    pub fn proposal(&self, id: PgId, kind: Kind) -> v1::ProposeRequest {
        let pg = &self.map().pgs[&id];
        let osd = pg.primary.unwrap();
        let proposals = vec![v1::Proposal { pg: id.pack(), epoch: pg.epoch.0, kind: Some(kind) }];
        v1::ProposeRequest { osd: osd.0, boot: self.map().osds[&osd].boot.0, proposals }
    }

    pub fn propose(&mut self, id: PgId, kind: Kind) {
        self.apply(Command::Propose(self.proposal(id, kind))).unwrap();
    }

    /// Lets time pass, with heartbeats, ticks, and primaries that catch their targets up at once.
    pub fn run(&mut self, seconds: f64) {
        for _ in 0..(seconds / TICK.as_secs_f64()) as u64 {
            self.now += TICK;
            self.heartbeat();
            self.tick();
            self.recover();
        }
        self.heartbeat();
    }

    pub fn tick(&mut self) {
        for command in self.leader.tick(self.now, self.now.as_secs(), &self.state) {
            self.apply(command).unwrap();
        }
    }

    pub fn heartbeat(&mut self) {
        for beat in self.beats.values() {
            let led = self.state.map().pgs.iter().filter(|(_, pg)| pg.primary == Some(OsdId(beat.osd)));
            let pgs =
                led.map(|(id, pg)| v1::PgReport { pg: id.pack(), epoch: pg.epoch.0, ..self.report.clone() });
            self.leader.heartbeat(self.now, &self.state, v1::Beat { pgs: pgs.collect(), ..beat.clone() });
        }
    }

    pub fn status(&self) -> v1::ClusterStatus {
        self.leader.status(self.now, &self.state)
    }

    pub fn warnings(&self) -> Vec<String> {
        self.status().warnings.into_iter().map(|warning| warning.code).collect()
    }

    pub fn down(&self) -> Vec<u32> {
        self.map().osds.iter().filter(|(_, osd)| !osd.up).map(|(id, _)| id.0).collect()
    }

    pub fn copies(&self, osd: u32) -> usize {
        self.map().pgs.values().filter(|pg| pg.members.iter().any(|member| member.osd.0 == osd)).count()
    }

    fn recover(&mut self) {
        for (&id, pg) in &self.map().pgs.clone() {
            let Some(primary) = pg.primary else { continue };
            let targets = pg.targets.iter().map(|&osd| self.member(osd));
            let mut members = pg.members.clone();
            members
                .extend(targets.filter(|&target| self.map().is_up(target) && !pg.members.contains(&target)));
            let size = self.map().pools[&id.pool()].redundancy.size().into();
            let is_spare = |member: &Member| member.osd != primary && !pg.targets.contains(&member.osd);
            while let Some(spare) = members.iter().position(is_spare).filter(|_| members.len() > size) {
                members.remove(spare);
            }
            if members != pg.members || (pg.creating && members.len() >= self.state.min_size(id)) {
                self.propose(id, self.set(&members));
            }
        }
    }
}
