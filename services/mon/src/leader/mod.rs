//! What the leading monitor decides from heartbeats and the passing of time. Performs no I/O, and reads
//! no clock.
//!
//! Nothing here is replicated, and no safety depends on it: a new leader starts empty, and the state
//! machine checks every command again. A decision is repeated until the state shows it, so the driver
//! may lose commands.
//!
//! The driver calls [`Leader::tick`] every [`TICK`], after each change of the state, and after a
//! heartbeat with suspicions. It makes a new `Leader` for each term.

mod balancer;
mod failures;
mod reports;
mod status;
mod traffic;
mod warnings;

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_model::{BootCount, Epoch, OsdId, PgId};
use cuttle_placement::Planner;
use cuttle_proto::v1;
use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha8Rng;

use self::balancer::Balancer;
use self::failures::Detector;
use self::reports::Reports;
use self::traffic::Traffic;
pub(crate) use self::warnings::warn_of_monitors;
use crate::state::{Command, Down, Place, Quota, Split, State, Targets};

pub const TICK: Duration = Duration::from_millis(250);
/// How often the work that looks at every PG is done.
const SURVEY_INTERVAL: Duration = Duration::from_secs(1);
/// Half of the age that the map's time may reach.
const TIME_STEP_SECONDS: u64 = 300;

pub struct Leader {
    rng: ChaCha8Rng,
    detector: Detector,
    reports: Reports,
    traffic: Traffic,
    balancer: Balancer,
    /// When this leader first saw each OSD that is down and in.
    down_since: BTreeMap<(OsdId, BootCount), Duration>,
    /// The shape that `reports` was last pruned for.
    shape: Epoch,
    next_survey: Duration,
    /// Seconds since 1970, at the last tick.
    time: u64,
}

impl Leader {
    /// `now`, here and below, is any clock that never goes back.
    pub fn new(seed: u64, now: Duration) -> Self {
        Self {
            rng: ChaCha8Rng::seed_from_u64(seed),
            detector: Detector::new(now),
            reports: Reports::default(),
            traffic: Traffic::default(),
            balancer: Balancer::new(now),
            down_since: BTreeMap::new(),
            shape: Epoch(0),
            next_survey: now,
            time: 0,
        }
    }

    pub fn heartbeat(&mut self, now: Duration, state: &State, mut beat: v1::Beat) {
        let id = OsdId(beat.osd);
        if state.map().osds.get(&id).is_some_and(|osd| osd.boot == BootCount(beat.boot)) {
            self.detector.heard(now, id, &beat);
            self.traffic.heard(id, beat.traffic.take());
            self.reports.heard(now, state, id, beat);
        }
    }

    /// The OSD's last heartbeat stream has ended.
    pub fn disconnected(&mut self, osd: OsdId, boot: BootCount) {
        self.detector.disconnected(osd, boot);
    }

    /// How long an OSD that keeps being marked down must wait before this boot. One that a stalled PG
    /// needs never waits.
    pub fn boot_delay(&self, now: Duration, state: &State, request: &v1::BootRequest) -> Option<Duration> {
        let map = state.map();
        let (&id, _) =
            map.osds.iter().find(|(_, osd)| !osd.up && osd.store.0.as_bytes()[..] == request.store)?;
        let delay = self.detector.hold(now, id)?;
        let is_needed = map.pgs.iter().any(|(&pg_id, pg)| {
            let is_involved = pg.targets.contains(&id) || pg.members.iter().any(|member| member.osd == id);
            is_involved && state.intact_members(pg_id, pg).count() < state.min_size(pg_id)
        });
        (!is_needed).then_some(delay)
    }

    /// Returns the commands to commit, the most urgent first. `time` is in seconds since 1970.
    pub fn tick(&mut self, now: Duration, time: u64, state: &State) -> Vec<Command> {
        self.time = time;
        if self.shape != state.shape() {
            self.shape = state.shape();
            self.reports.prune(state.map());
        }
        self.traffic.tick(now, time, state.map(), &self.reports);
        let failed = self.detector.failed(now, state.map());
        if !failed.is_empty() {
            // Whatever else was planned now would be for a shape that is about to end.
            return vec![Command::Down(boots(state, failed))];
        }
        let mut commands = Vec::from_iter(self.down_out(now, state));
        if !state.is_placed() {
            commands.push(self.place(state));
        } else if now >= self.next_survey {
            self.next_survey = now + SURVEY_INTERVAL;
            self.reports.measure_recovery(state);
            commands.extend(self.quota_flags(state));
            commands.extend(self.split(state).or_else(|| self.balance(now, state)));
        }
        if time >= state.map().time.saturating_add(TIME_STEP_SECONDS) {
            commands.push(Command::Tick(()));
        }
        commands
    }

    fn down_out(&mut self, now: Duration, state: &State) -> Option<Command> {
        let down =
            state.map().osds.iter().filter(|(_, osd)| !osd.up && !osd.out).map(|(&id, osd)| (id, osd.boot));
        self.down_since =
            down.map(|boot| (boot, self.down_since.get(&boot).copied().unwrap_or(now))).collect();
        if self.time < state.settings().maintenance_until || is_outage(state) {
            return None;
        }
        let grace = Duration::from_secs(state.settings().down_out_seconds);
        let overdue = self.down_since.iter().filter(|&(_, &since)| now.saturating_sub(since) >= grace);
        let overdue: Vec<_> = overdue.map(|(&(id, _), _)| id).collect();
        (!overdue.is_empty()).then(|| Command::DownOut(boots(state, overdue)))
    }

    fn place(&mut self, state: &State) -> Command {
        let loads = self.reports.loads(state.map());
        let mut planner = Planner::new(state.map(), &loads, self.rng.next_u64());
        let rescued = planner.repair();
        if state.is_uneven() {
            planner.even_copies();
            planner.even_primaries();
        }
        // An OSD that is down gets its share when it returns.
        let is_any_down = state.map().osds.values().any(|osd| !osd.up && !osd.out);
        placement(state, planner.finish(), is_any_down && (rescued || state.is_uneven()))
    }

    fn balance(&mut self, now: Duration, state: &State) -> Option<Command> {
        let targets = self.balancer.plan(now, state, &self.reports, self.rng.next_u64());
        (!targets.is_empty()).then(|| placement(state, targets, state.is_uneven()))
    }

    fn split(&self, state: &State) -> Option<Command> {
        let ready = too_large(state).filter(|&id| self.reports.is_clean(state, id, &state.map().pgs[&id]));
        let epochs: BTreeMap<_, _> = ready.map(|id| (id.pack(), state.map().pgs[&id].epoch.0)).collect();
        (!epochs.is_empty()).then_some(Command::Split(Split { epochs }))
    }

    fn quota_flags(&self, state: &State) -> impl Iterator<Item = Command> {
        state.map().pools.iter().filter_map(move |(&id, pool)| {
            let quota_bytes = pool.quota_bytes?;
            let usage = self.reports.pool_usage(state.map(), id);
            let over = usage.bytes >= quota_bytes;
            let changes = over != pool.over_quota && (over || usage.complete);
            changes.then_some(Command::Quota(Quota { pool: id.0, quota_bytes, over }))
        })
    }
}

/// With most OSDs down, the cause is seldom their disks, and the rest could not hold their data.
fn is_outage(state: &State) -> bool {
    let osds = || state.map().osds.values().filter(|osd| !osd.out);
    osds().filter(|osd| !osd.up).count() * 2 > osds().count()
}

/// The PGs that should split.
fn too_large(state: &State) -> impl Iterator<Item = PgId> {
    state.map().pools.iter().flat_map(|(&id, pool)| {
        let bits = state.pg_bits(pool);
        state.map().pgs_of(id).map(|(id, _)| id).filter(move |id| id.bits() < bits)
    })
}

fn boots(state: &State, osds: Vec<OsdId>) -> Down {
    let boot = |id: OsdId| v1::LeaveRequest { osd: id.0, boot: state.map().osds[&id].boot.0 };
    Down { osds: osds.into_iter().map(boot).collect() }
}

fn placement(state: &State, targets: Vec<(PgId, Vec<OsdId>)>, uneven: bool) -> Command {
    let targets = targets
        .into_iter()
        .map(|(pg, osds)| Targets { pg: pg.pack(), osds: osds.iter().map(|osd| osd.0).collect() });
    Command::Place(Place { shape: state.shape().0, pgs: targets.collect(), uneven })
}

#[cfg(test)]
mod tests;
