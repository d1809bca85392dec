//! The queue of events, and the course of a run.

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_model::{ObjectId, Version};
use cuttle_mon::state::Command;
use cuttle_proto::v1;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::client::Client;
use crate::history::History;
use crate::monitor::{Monitor, POOL_NAME};
use crate::network::{Host, Message, Network};
use crate::osd::Machine;
use crate::scenario::{Disaster, Scenario};
use crate::{Pools, Summary, log};

/// How long the cluster has for each thing that it must do once the faults stop.
const PATIENCE: Duration = Duration::from_secs(180);

pub type Checked<T = ()> = Result<T, String>;

pub enum Event {
    Message(Host, Box<Message>),
    Tick,
    /// An OSD's disk finishes some I/O.
    Disk,
    /// An OSD's process starts.
    Start,
    /// A client makes its next request.
    Work,
    /// The monitors commit a command, and reply to an OSD if it was a boot.
    Commit(Box<Command>),
    Fault,
}

pub struct World {
    pub rng: ChaCha8Rng,
    pub scenario: Scenario,
    pub now: Duration,
    /// Whether faults and load are still on.
    pub faulty: bool,
    pub network: Network,
    pub monitor: Monitor,
    pub machines: Vec<Machine>,
    pub clients: Vec<Client>,
    pub history: History,
    /// The newest version of each object that a client has seen written.
    pub acknowledged: BTreeMap<ObjectId, Version>,
    /// Whether shards have been given up, and the objects that could then not be read.
    pub may_be_damaged: bool,
    pub unreadable: BTreeMap<usize, ObjectId>,
    pub summary: Summary,
    /// A frozen host's events wait until this time.
    pub frozen: BTreeMap<Host, Duration>,
    events: BTreeMap<(Duration, u64), (Host, Event)>,
    scheduled: u64,
}

impl World {
    pub fn new(seed: u64, pools: Pools) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let scenario = Scenario::draw(&mut rng, pools);
        tracing::info!("{scenario:?}");
        Self {
            monitor: Monitor::new(seed),
            rng,
            scenario,
            now: Duration::ZERO,
            faulty: true,
            network: Network::default(),
            machines: Vec::new(),
            clients: Vec::new(),
            history: History::default(),
            acknowledged: BTreeMap::new(),
            may_be_damaged: false,
            unreadable: BTreeMap::new(),
            summary: Summary::default(),
            frozen: BTreeMap::new(),
            events: BTreeMap::new(),
            scheduled: 0,
        }
    }

    fn start(&mut self) -> Checked {
        let is_coded = self.scenario.redundancy.is_erasure();
        if !is_coded {
            self.create_pool()?;
        }
        self.start_monitor();
        (0..self.scenario.osds).for_each(|_| self.add_machine());
        if is_coded {
            // A code is refused until it has its failure domains.
            self.run_until("the OSDs to boot", |world| world.status().osds.len() == world.scenario.osds)?;
            self.create_pool()?;
        }
        self.start_clients();
        self.after(self.scenario.fault_gap, Host::Monitor, Event::Fault);
        Ok(())
    }

    pub fn run(mut self) -> Checked<Summary> {
        self.start()?;
        let end = self.now + self.scenario.duration;
        self.run_until("time to pass", |world| world.now >= end)?;

        self.stop_faults();
        let may_have_lost =
            self.scenario.disaster == Some(Disaster::Sudden) && self.suffer(Disaster::Sudden)?;
        // A stalled PG may need the room. A filler that is still on its way goes the second time.
        self.empty_the_disks();
        self.run_until("requests to finish", Self::clients_are_idle)?;
        self.empty_the_disks();
        self.run_until("the cluster to be clean", |world| world.clients_are_idle() && world.status().clean)?;
        if let Some(disaster) = self.scenario.disaster.filter(|&disaster| disaster != Disaster::Sudden) {
            self.suffer(disaster)?;
            self.run_until("the cluster to be rebuilt", |world| world.status().clean)?;
        }
        self.read_everything();
        self.run_until("the last reads", Self::clients_are_idle)?;
        if !may_have_lost {
            self.history.check()?;
        }

        let request_id = self.request_id();
        self.commit(&Command::ScrubPool(v1::ScrubPoolRequest { request_id, name: POOL_NAME.into() }))?;
        self.run_until("a scrub", |world| world.status().pools.iter().all(|pool| pool.pgs_to_scrub == 0))?;
        let mut damaged: Vec<_> = self.status().damaged.into_iter().map(|object| object.name).collect();
        let mut unreadable: Vec<_> = self.unreadable.into_values().map(|object| object.name).collect();
        damaged.sort();
        unreadable.sort();
        match log::errors() {
            _ if damaged != unreadable => {
                Err(format!("{unreadable:?} cannot be read, and the status names {damaged:?}"))
            }
            0 => Ok(self.summary),
            errors => Err(format!("the daemons logged {errors} errors")),
        }
    }

    /// Returns whether the monitors warned that writes may be lost.
    fn suffer(&mut self, disaster: Disaster) -> Checked<bool> {
        let (destroyed, later) = (self.destroy_disks(disaster), self.now + Duration::from_secs(30));
        self.run_until("a person to step in", |world| world.now >= later)?;
        if disaster == Disaster::Bearable {
            self.count("as many disks lost as the code bears");
            return Ok(false);
        }
        let warned = self.declare_lost(&destroyed);
        self.may_be_damaged = warned && self.scenario.redundancy.is_erasure();
        Ok(warned)
    }

    fn run_until(&mut self, what: &str, done: impl Fn(&Self) -> bool) -> Checked {
        let deadline = self.now + PATIENCE;
        while !done(self) {
            if self.now > deadline {
                let pgs = &self.monitor.state.map().pgs;
                tracing::info!("{:#?} {pgs:?}", self.status());
                return Err(format!("gave up waiting for {what}"));
            }
            let next_look = self.now + Duration::from_millis(250);
            while self.now < next_look {
                self.step()?;
            }
        }
        Ok(())
    }

    fn step(&mut self) -> Checked {
        let ((at, _), (host, event)) = self.events.pop_first().expect("ticks never end");
        self.now = at;
        self.summary.trace = self.summary.trace.wrapping_mul(31).wrapping_add(at.as_micros() as u64);
        log::enter(at, host);
        match (host, event) {
            (_, Event::Fault) => self.inject_fault(),
            (_, event) if self.frozen.get(&host).is_some_and(|&until| at < until) => {
                self.after(self.frozen[&host] - at, host, event);
                Ok(())
            }
            (Host::Monitor, event @ Event::Commit(_)) if self.faulty => {
                self.monitor_event(event)?;
                self.check_members()
            }
            (Host::Monitor, event) => self.monitor_event(event),
            (Host::Osd(index), event) => self.osd_event(index, event),
            (Host::Client(index), event) => self.client_event(index, event),
        }
    }

    pub fn after(&mut self, delay: Duration, host: Host, event: Event) {
        self.scheduled += 1;
        self.events.insert((self.now + delay, self.scheduled), (host, event));
    }

    pub fn up_to(&mut self, longest: Duration) -> Duration {
        Duration::from_micros(self.rng.random_range(1..=longest.as_micros() as u64))
    }

    pub fn request_id(&mut self) -> bytes::Bytes {
        self.rng.random::<[u8; 16]>().to_vec().into()
    }

    pub fn count(&mut self, name: &'static str) {
        *self.summary.counts.entry(name).or_default() += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn garbled_messages_never_make_an_osd_panic() {
        let mut imports = 0;
        let seeds = (0..16).map(|seed| (seed, Pools::Replicated));
        for (seed, pools) in seeds.chain((0..3).map(|seed| (seed, Pools::Coded))) {
            let mut world = World::new(seed, pools);
            world.network.garbling = 0.03;
            world.start().unwrap();
            while world.now < world.scenario.duration {
                world.step().ok(); // Clients may well see nonsense.
            }
            imports += world.summary.counts.get("import").unwrap_or(&0);
        }
        assert!(imports > 0, "the clusters never got as far as a catch-up");
    }
}
