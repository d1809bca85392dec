//! Decides when data moves for the sake of balance, and how much. `cuttle_placement` decides what.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use cuttle_model::{OsdId, PgId};
use cuttle_placement::{Goal, Load, NEAR_FULL, Planner};

use super::reports::Reports;
use crate::state::State;

/// The variance of the OSDs' free space, as parts of their capacity, above which data moves.
const VARIANCE_MAX: f64 = 0.02 * 0.02;
/// The cluster is quiet while its traffic is under this part of the last day's highest...
const QUIET_PART: f64 = 0.2;
/// ...or under this many bytes a second, which no move would disturb.
const IDLE_BYTES: u64 = 64 << 10;
/// A pause between two bursts is not a quiet spell.
const QUIET_SPELL: Duration = Duration::from_secs(30);
const HOUR: Duration = Duration::from_secs(3600);
/// The time between rounds: when quiet or relieving an OSD, and at a trickle.
const ROUND: Duration = Duration::from_secs(5);
const TRICKLE_ROUND: Duration = Duration::from_secs(60);
/// A round moves one PG for so many OSDs, at least one and at most `MOVES_MAX`.
const OSDS_PER_MOVE: usize = 2;
const MOVES_MAX: usize = 64;

pub struct Balancer {
    /// The highest traffic in each of the last hours, with the hour's number.
    peaks: VecDeque<(u64, u64)>,
    last_busy: Duration,
    last_quiet_spell: Duration,
    next_round: Duration,
}

impl Balancer {
    pub fn new(now: Duration) -> Self {
        Self { peaks: VecDeque::new(), last_busy: now, last_quiet_spell: now, next_round: now }
    }

    pub fn plan(
        &mut self,
        now: Duration,
        state: &State,
        reports: &Reports,
        seed: u64,
    ) -> Vec<(PgId, Vec<OsdId>)> {
        let is_quiet = self.observe(now, reports.client_traffic());
        let map = state.map();
        if now < self.next_round || !state.settings().balancer {
            return Vec::new();
        }
        let mut loads = reports.loads(map);
        loads.retain(|id, _| map.osds[id].up && !map.osds[id].out);
        let moves = (loads.len() / OSDS_PER_MOVE).clamp(1, MOVES_MAX);
        let is_clean = || map.pgs.iter().all(|(&id, pg)| reports.is_clean(state, id, pg));
        let (goal, moves, pause) = if loads.values().any(|load| load.fill >= NEAR_FULL) {
            (Goal::Relieve, moves, ROUND)
        } else if is_quiet && is_clean() {
            (Goal::Even, moves, ROUND)
        } else if now.saturating_sub(self.last_quiet_spell) >= HOUR && is_clean() {
            (Goal::Even, 1, TRICKLE_ROUND)
        } else {
            return Vec::new();
        };

        let mut planner = Planner::new(map, &loads, seed);
        let sizes_are_known = map.pools.keys().all(|&pool| reports.pool_usage(map, pool).complete);
        if sizes_are_known && (goal == Goal::Relieve || variance(&loads) > VARIANCE_MAX) {
            let one_copy =
                |pg| reports.last(pg).map_or(0, |report| report.bytes / state.data_shards(pg) as u64);
            planner.level_fill(goal, one_copy, moves);
        }
        if goal == Goal::Even {
            planner.even_primaries();
        }
        let targets = planner.finish();
        self.next_round = now + if targets.is_empty() { ROUND } else { pause };
        targets
    }

    /// Returns whether the cluster is in a quiet spell.
    fn observe(&mut self, now: Duration, traffic: u64) -> bool {
        let hour = now.as_secs() / HOUR.as_secs();
        self.peaks.retain(|&(then, _)| then + 24 > hour);
        match self.peaks.back_mut() {
            Some((then, peak)) if *then == hour => *peak = traffic.max(*peak),
            _ => self.peaks.push_back((hour, traffic)),
        }
        let highest = self.peaks.iter().map(|&(_, peak)| peak).max().unwrap_or(0);
        if traffic >= IDLE_BYTES && traffic as f64 >= QUIET_PART * highest as f64 {
            self.last_busy = now;
        }
        let is_quiet = now.saturating_sub(self.last_busy) >= QUIET_SPELL;
        if is_quiet {
            self.last_quiet_spell = now;
        }
        is_quiet
    }
}

fn variance(loads: &BTreeMap<OsdId, Load>) -> f64 {
    let count = loads.len().max(1) as f64;
    let mean = loads.values().map(|load| load.fill).sum::<f64>() / count;
    loads.values().map(|load| (load.fill - mean) * (load.fill - mean)).sum::<f64>() / count
}
