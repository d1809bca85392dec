//! Plans changes to the targets of every pool.

use std::collections::BTreeMap;

use cuttle_model::{ClusterMap, OsdId, PgId, Pool};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use crate::fill::{self, Goal};
use crate::layout::{self, Layout};
use crate::tree::Tree;
use crate::{even, repair};

/// The fill from which an OSD is warned about, relieved, and given no more PGs while there is a choice.
pub const NEAR_FULL: f64 = 0.85;

/// How busy an OSD is. Both parts go from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Load {
    pub fill: f64,
    /// Its network traffic, against the busiest OSD's.
    pub traffic: f64,
}

impl Load {
    /// Fill weighs more, since it lasts.
    pub fn combined(self) -> f64 {
        0.7 * self.fill + 0.3 * self.traffic
    }
}

/// The load of each OSD. One that is not listed counts as empty and idle.
pub(crate) struct Loads<'a>(&'a BTreeMap<OsdId, Load>);

impl Loads<'_> {
    pub fn of(&self, osd: OsdId) -> Load {
        self.0.get(&osd).copied().unwrap_or_default()
    }

    pub fn is_near_full(&self, osd: OsdId) -> bool {
        self.of(osd).fill >= NEAR_FULL
    }
}

/// Collects changes to a map's targets. The same map, loads, seed and calls give the same plan.
pub struct Planner<'a> {
    layouts: Vec<Layout<'a>>,
    loads: Loads<'a>,
    rng: ChaCha8Rng,
}

impl<'a> Planner<'a> {
    pub fn new(map: &'a ClusterMap, loads: &'a BTreeMap<OsdId, Load>, seed: u64) -> Self {
        let layouts = map.pools.iter().map(|(&id, pool)| Layout::new(map, id, pool)).collect();
        Self { layouts, loads: Loads(loads), rng: ChaCha8Rng::seed_from_u64(seed) }
    }

    /// Gives every PG targets that follow its pool's rule, and changes no target that already does.
    /// Where the rule cannot be met, a copy stays where it is rather than be dropped.
    ///
    /// Returns whether it also took a stalled PG away from a target that is merely down.
    pub fn repair(&mut self) -> bool {
        self.layouts.iter_mut().fold(false, |rescued, layout| repair::run(layout, &self.loads) | rescued)
    }

    /// Brings each OSD that is up to within one PG of its share of each pool, in the fewest moves.
    pub fn even_copies(&mut self) {
        self.layouts.iter_mut().for_each(|layout| even::copies(layout, &self.loads, &mut self.rng));
    }

    /// Reorders targets so that each OSD leads its share of PGs. It moves no data.
    pub fn even_primaries(&mut self) {
        self.layouts.iter_mut().for_each(even::primaries);
    }

    /// Moves at most `moves_max` copies from fuller OSDs to emptier ones, by the PGs' real sizes.
    pub fn level_fill(&mut self, goal: Goal, bytes_of: impl Fn(PgId) -> u64, moves_max: usize) {
        fill::level(&mut self.layouts, &self.loads, &mut self.rng, goal, bytes_of, moves_max);
    }

    /// The PGs whose targets changed, in order.
    pub fn finish(self) -> Vec<(PgId, Vec<OsdId>)> {
        let pgs = self.layouts.into_iter().flat_map(|layout| layout.pgs);
        pgs.filter(|pg| pg.targets != pg.recorded.targets).map(|pg| (pg.id, pg.targets)).collect()
    }
}

/// How many failure domains have an OSD that the pool may use.
pub fn failure_domains(map: &ClusterMap, pool: &Pool) -> usize {
    Tree::new(&map.osds, |osd| layout::suits(pool, osd)).at_level(pool.failure_domain).count()
}

/// For each OSD that the pool may use, the part of the pool's data of which it should hold a copy.
pub fn shares(map: &ClusterMap, pool: &Pool) -> BTreeMap<OsdId, f64> {
    layout::shares(&Tree::new(&map.osds, |osd| layout::suits(pool, osd)), pool)
}

/// The pool should have `2^bits` PGs. An OSD of a small cluster gets 16 to 32 copies, which keeps it
/// light. One of a large cluster gets 64 to 128, which evens fill and spreads a rebuild.
pub fn pg_bits(map: &ClusterMap, pool: &Pool) -> u8 {
    let osds = map.osds.values().filter(|osd| !osd.out && layout::suits(pool, osd)).count() as u64;
    let pgs = (osds * osds.clamp(16, 64)).div_ceil(pool.redundancy.size().max(3).into());
    (pgs.max(16).next_power_of_two().ilog2() as u8).min(PgId::BITS_MAX)
}
