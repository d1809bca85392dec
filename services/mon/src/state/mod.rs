//! What the monitors replicate, as a state machine. Performs no I/O, and reads no clock.
//!
//! Invariants:
//! - The same commands give the same state, replies and increments, on every monitor.
//! - A command takes effect whole or not at all, and moves the map by at most one epoch.
//! - A command that is applied twice, or late, does no harm.
//! - Only a primary's proposal, or `osd lost`, puts an OSD in the in-sync set of a PG that holds data.

mod command;
mod image;
mod osds;
mod pools;
mod records;
mod refusal;
mod sets;

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use cuttle_model::{
    ClusterId, ClusterMap, Epoch, Increment, Member, MonId, Osd, OsdId, Pg, PgId, Pool, PoolId, StoreId,
};
use cuttle_proto::v1;
use imbl::{OrdMap, OrdSet, Vector};

pub use self::command::{Command, Down, Monitors, Place, Quota, Reply, Split, Targets};
pub(crate) use self::image::Image;
pub(crate) use self::records::is_within;
pub use self::refusal::Refusal;

/// How many answers to requests are kept for their retries.
const ANSWERS_MAX: usize = 4096;
const DOWN_OUT_SECONDS_DEFAULT: u64 = 300;
/// How far the counters jump in a recovery: past anything that the lost monitors can have handed out.
const RECOVERY_JUMP: u64 = 1 << 20;

/// A clone shares its tables with the original.
#[derive(Clone, Debug, PartialEq)]
pub struct State {
    map: ClusterMap,
    settings: v1::Settings,
    counters: Counters,
    /// Every store that has ever booted.
    stores: OrdMap<StoreId, Store>,
    /// The OSDs that are out only for having been down. They are in again when they boot.
    down_out: OrdSet<OsdId>,
    /// The OSDs whose weight a person has set.
    reweighted: OrdSet<OsdId>,
    histories: OrdMap<PgId, History>,
    records: OrdMap<String, v1::Record>,
    answers: OrdMap<Bytes, Reply>,
    /// The keys of `answers`, oldest first.
    answered: Vector<Bytes>,
}

#[derive(Clone, Copy, PartialEq, prost::Message)]
struct Counters {
    // The last of each that was handed out.
    #[prost(uint32, tag = "1")]
    pool: u32,
    #[prost(uint64, tag = "2")]
    namespace: u64,
    #[prost(uint64, tag = "3")]
    generation: u64,
    #[prost(uint64, tag = "4")]
    record_version: u64,
    #[prost(uint64, tag = "5")]
    record_bytes: u64,
    /// The last epoch that changed something on which targets depend.
    #[prost(uint64, tag = "6")]
    shape: u64,
    /// The `shape` for which targets were last planned.
    #[prost(uint64, tag = "7")]
    placed: u64,
    /// Whether some OSD may be owed its share of PGs.
    #[prost(bool, tag = "8")]
    uneven: bool,
    #[prost(uint32, tag = "9")]
    pg_halvings: u32,
}

/// The last boot of a store.
#[derive(Clone, Copy, PartialEq, prost::Message)]
struct Store {
    #[prost(uint32, tag = "1")]
    osd: u32,
    #[prost(uint64, tag = "2")]
    boot: u64,
    #[prost(fixed64, tag = "3")]
    nonce: u64,
    #[prost(uint64, tag = "4")]
    epoch: u64,
    #[prost(bool, tag = "5")]
    removed: bool,
    #[prost(uint32, tag = "6")]
    format_level: u32,
}

/// What the monitors remember about a PG's set beyond the map.
#[derive(Clone, Debug, Default, PartialEq)]
struct History {
    /// Members that have said that their copy is not whole.
    resigned: Vec<Member>,
    /// Former members, the latest to leave first.
    left: Vec<Member>,
}

/// What a command did.
#[derive(Clone, Debug, PartialEq)]
pub struct Applied {
    pub reply: Result<Reply, Refusal>,
    pub increment: Option<Increment>,
}

impl State {
    pub fn new(cluster: ClusterId) -> Self {
        Self::with_fewer_pgs(cluster, 0)
    }

    /// A cluster whose pools have their usual number of PGs halved so many times, for simulations.
    pub fn with_fewer_pgs(cluster: ClusterId, halvings: u8) -> Self {
        Self {
            map: ClusterMap { cluster, ..ClusterMap::default() },
            settings: v1::Settings {
                down_out_seconds: DOWN_OUT_SECONDS_DEFAULT,
                maintenance_until: 0,
                balancer: true,
            },
            counters: Counters { pg_halvings: halvings.into(), ..Counters::default() },
            stores: OrdMap::new(),
            down_out: OrdSet::new(),
            reweighted: OrdSet::new(),
            histories: OrdMap::new(),
            records: OrdMap::new(),
            answers: OrdMap::new(),
            answered: Vector::new(),
        }
    }

    pub fn map(&self) -> &ClusterMap {
        &self.map
    }

    /// That of each OSD's last boot.
    pub(crate) fn format_levels(&self) -> impl Iterator<Item = (OsdId, u32)> {
        self.map
            .osds
            .iter()
            .map(|(&id, osd)| (id, self.stores.get(&osd.store).map_or(0, |it| it.format_level)))
    }

    pub fn settings(&self) -> v1::Settings {
        self.settings
    }

    /// Runs a command that was proposed at `time`, in seconds since 1970.
    pub fn apply(&mut self, time: u64, command: &Command) -> Applied {
        let request = command.request_id();
        if let Some(answer) = request.and_then(|request| self.answers.get(request)) {
            return Applied { reply: Ok(answer.clone()), increment: None };
        }
        if request.is_some_and(|request| request.len() != 16) {
            let refusal = Refusal::Invalid { what: "request id", rule: "draw 16 random bytes" };
            return Applied { reply: Err(refusal), increment: None };
        }
        let mut draft = Draft::new(self.clone(), time);
        let mut reply = match draft.run(command) {
            Ok(reply) => reply,
            Err(refusal) => return Applied { reply: Err(refusal), increment: None },
        };
        let increment;
        (*self, increment) = draft.finish();
        reply.set_map_epoch(self.map.epoch);
        if let Some(request) = request {
            self.remember(request, reply.clone());
        }
        Applied { reply: Ok(reply), increment }
    }

    /// The last epoch that changed something on which targets depend. A [`Place`] must name it.
    pub(crate) fn shape(&self) -> Epoch {
        Epoch(self.counters.shape)
    }

    /// Whether targets have been planned for the present shape.
    pub(crate) fn is_placed(&self) -> bool {
        self.counters.placed == self.counters.shape
    }

    pub(crate) fn is_uneven(&self) -> bool {
        self.counters.uneven
    }

    /// The pool should have `2^bits` PGs.
    pub(crate) fn pg_bits(&self, pool: &Pool) -> u8 {
        cuttle_placement::pg_bits(&self.map, pool).saturating_sub(self.counters.pg_halvings as u8)
    }

    /// Goes on from a copy that may lack the last commands. Nothing that they handed out is used again,
    /// and every OSD boots anew.
    pub(crate) fn skip_lost_commands(&mut self) {
        self.map.epoch.0 += RECOVERY_JUMP;
        self.counters.pool = self.counters.pool.saturating_add(1024);
        self.counters.namespace += RECOVERY_JUMP;
        self.counters.generation += RECOVERY_JUMP;
        self.counters.record_version += RECOVERY_JUMP;
        let mut draft = Draft::new(self.clone(), 0);
        for (&id, osd) in &self.map.osds {
            draft.set_osd(id, Some(Osd { up: false, ..osd.clone() }));
        }
        draft.renewed.extend(self.map.pgs.keys());
        (*self, _) = draft.finish();
    }

    fn remember(&mut self, request: &[u8], reply: Reply) {
        // A copy, so that it does not keep the whole request's buffer alive.
        let request = Bytes::copy_from_slice(request);
        self.answers.insert(request.clone(), reply);
        self.answered.push_back(request);
        if self.answered.len() > ANSWERS_MAX
            && let Some(oldest) = self.answered.pop_front()
        {
            self.answers.remove(&oldest);
        }
    }
}

/// A command under way, on a copy of the state. The map changes only through its setters, which keep
/// the increment in step.
struct Draft {
    state: State,
    increment: Increment,
    /// Whether to make a new epoch even if no table changes.
    publish: bool,
    /// The PGs to settle, and those of them that get a new epoch even if nothing in them changes.
    touched: BTreeSet<PgId>,
    renewed: BTreeSet<PgId>,
}

impl Draft {
    fn new(state: State, time: u64) -> Self {
        let (epoch, time) = (state.map.epoch.next(), state.map.time.max(time));
        let increment = Increment { epoch, time, ..Increment::default() };
        Self { state, increment, publish: false, touched: BTreeSet::new(), renewed: BTreeSet::new() }
    }

    fn run(&mut self, command: &Command) -> Result<Reply, Refusal> {
        match command {
            Command::Boot(request) => return self.boot(request).map(Reply::Boot),
            Command::Transact(request) => return self.transact(request, false).map(Reply::Transact),
            Command::ScopedTransact(request) => return self.transact(request, true).map(Reply::Transact),
            Command::CreatePool(request) => return self.create_pool(request).map(Reply::CreatePool),
            Command::RemoveOsd(request) => return self.remove_osd(OsdId(request.osd)).map(Reply::RemoveOsd),
            Command::LoseOsd(request) => return self.lose_osd(request).map(Reply::LoseOsd),
            Command::UpdateSettings(request) => return self.update_settings(request).map(Reply::Settings),
            Command::Propose(request) => self.propose(request),
            Command::Leave(request) => self.mark_down(std::slice::from_ref(request)),
            Command::UpdatePool(request) => self.update_pool(request)?,
            Command::DeletePool(request) => self.delete_pool(&request.name)?,
            Command::ScrubPool(request) => self.scrub_pool(&request.name)?,
            Command::UpdateOsd(request) => self.update_osd(request)?,
            Command::Down(down) => self.mark_down(&down.osds),
            Command::DownOut(down) => self.mark_down_out(&down.osds),
            Command::Place(place) => self.place(place),
            Command::Split(split) => self.split(split),
            Command::Quota(quota) => self.set_quota_flag(quota),
            Command::Monitors(monitors) => self.set_monitors(monitors),
            Command::Tick(()) => self.publish = self.increment.time > self.state.map.time,
        }
        Ok(Reply::Committed(v1::Committed::default()))
    }

    fn finish(mut self) -> (State, Option<Increment>) {
        self.settle_pgs();
        let Increment { epoch, time, monitors, osds, pools, pgs, generations } = &self.increment;
        let changed =
            self.publish || monitors.len() + osds.len() + pools.len() + pgs.len() + generations.len() > 0;
        if changed {
            (self.state.map.epoch, self.state.map.time) = (*epoch, *time);
        }
        (self.state, changed.then_some(self.increment))
    }

    fn update_settings(&mut self, request: &v1::UpdateSettingsRequest) -> Result<v1::Settings, Refusal> {
        if request.down_out_seconds == Some(0) {
            return Err(Refusal::Invalid { what: "grace period", rule: "give at least one second" });
        }
        let settings = &mut self.state.settings;
        settings.down_out_seconds = request.down_out_seconds.unwrap_or(settings.down_out_seconds);
        settings.balancer = request.balancer.unwrap_or(settings.balancer);
        if let Some(seconds) = request.maintenance_seconds {
            settings.maintenance_until =
                if seconds == 0 { 0 } else { self.increment.time.saturating_add(seconds) };
        }
        Ok(*settings)
    }

    fn set_monitors(&mut self, monitors: &Monitors) {
        let mut wanted: BTreeMap<_, _> = self.state.map.monitors.keys().map(|&id| (id, None)).collect();
        wanted.extend(monitors.voters.iter().map(|node| (MonId(node.id), Some(node.address.clone()))));
        for (id, address) in wanted {
            set(&mut self.state.map.monitors, &mut self.increment.monitors, id, address);
        }
    }

    /// Has the leader plan targets again.
    fn reshape(&mut self) {
        self.state.counters.shape = self.increment.epoch.0;
        self.publish = true;
    }

    /// Has the leader give every OSD its share, too.
    fn reshape_unevenly(&mut self) {
        self.reshape();
        self.state.counters.uneven = true;
    }

    fn set_osd(&mut self, id: OsdId, osd: Option<Osd>) {
        if set(&mut self.state.map.osds, &mut self.increment.osds, id, osd) {
            self.reshape();
        }
    }

    fn set_pool(&mut self, id: PoolId, pool: Option<Pool>) {
        set(&mut self.state.map.pools, &mut self.increment.pools, id, pool);
    }

    fn set_pg(&mut self, id: PgId, pg: Option<Pg>) {
        if self.state.map.pgs.get(&id) != pg.as_ref() {
            let pg = pg.map(|pg| Pg { epoch: self.increment.epoch, ..pg });
            set(&mut self.state.map.pgs, &mut self.increment.pgs, id, pg);
            self.touched.insert(id);
        }
    }
}

/// Returns whether the entry changed.
fn set<K: Clone + Ord, V: Clone + PartialEq>(
    table: &mut OrdMap<K, V>,
    changes: &mut BTreeMap<K, Option<V>>,
    key: K,
    value: Option<V>,
) -> bool {
    if table.get(&key) == value.as_ref() {
        return false;
    }
    match &value {
        Some(value) => table.insert(key.clone(), value.clone()),
        None => table.remove(&key),
    };
    changes.insert(key, value);
    true
}

#[cfg(test)]
mod tests;
