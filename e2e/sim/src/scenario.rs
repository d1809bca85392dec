//! The shape of one run. Each seed turns on only some faults, so that rare ones are not drowned out.

use std::time::Duration;

use cuttle_model::Redundancy;
use rand::Rng;
use rand::seq::IndexedRandom;

use crate::Pools;
use crate::faults::Fault;

/// Only this OSD loses what it had made durable. With a copy or shard to spare at `min_size`, the cluster
/// must survive that.
pub const VICTIM: usize = 1;

/// The OSDs at the start, and a pool's copies.
const REPLICATED: [(usize, u8); 7] = [(3, 3), (3, 3), (4, 3), (4, 3), (5, 3), (3, 2), (6, 5)];
/// The same, and a pool's data and parity shards.
const CODED: [(usize, u8, u8); 12] = [
    (3, 2, 1),
    (4, 2, 1),
    (5, 3, 1),
    (4, 2, 2),
    (4, 2, 2),
    (5, 2, 2),
    (6, 2, 2),
    (6, 3, 2),
    (6, 4, 2),
    (7, 4, 2),
    (6, 2, 3),
    (11, 8, 3),
];

/// How a run ends.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Disaster {
    /// Many disks are destroyed in the midst of things, and a person uses `osd lost`.
    Sudden,
    /// A clean cluster loses as many disks as the pool has parity shards, and must heal by itself.
    Bearable,
    /// It loses one more. What can still be read must be right, and the status must name the rest.
    Unbearable,
}

#[derive(Debug)]
pub struct Scenario {
    pub osds: usize,
    pub osds_max: usize,
    pub redundancy: Redundancy,
    pub cell_bytes: usize,
    pub objects: usize,
    pub faults: Vec<Fault>,
    /// Whether only the victim fails. Damage to the last batch of its log looks like a torn write, and
    /// only another member that is reachable can tell the difference.
    pub spares_the_others: bool,
    pub fault_gap: Duration,
    pub duration: Duration,
    /// The mean time between a client's requests.
    pub request_gap: Duration,
    /// The chance that a message is lost, and equally that it is repeated, or late.
    pub mishap: f64,
    pub disk_latency: Duration,
    pub fills_the_disks: bool,
    pub disaster: Option<Disaster>,
}

impl Scenario {
    pub fn draw(rng: &mut impl Rng, pools: Pools) -> Self {
        let (osds, redundancy) = match pools {
            Pools::Replicated => {
                REPLICATED.choose(rng).map(|&(osds, copies)| (osds, Redundancy::Replicas(copies)))
            }
            Pools::Coded => {
                CODED.choose(rng).map(|&(osds, data, parity)| (osds, Redundancy::Erasure { data, parity }))
            }
        }
        .expect("not empty");
        let has_a_spare = redundancy.size() - redundancy.data_shards() >= 2;
        let mut faults: Vec<_> = Fault::TRANSIENT.into_iter().filter(|_| rng.random_bool(0.6)).collect();
        faults.push(Fault::Crash);
        let spares_the_others = has_a_spare && rng.random_bool(0.15);
        if spares_the_others {
            faults.extend(Fault::LOG_DAMAGE);
        }
        let harms_the_victim = has_a_spare && rng.random_bool(0.4);
        if harms_the_victim {
            faults.extend(Fault::DESTRUCTIVE);
        }
        let heavy = rng.random_bool(0.1);
        let mut milliseconds =
            |choices: &[u64]| Duration::from_millis(*choices.choose(rng).expect("not empty"));
        let (fault_gap, disk_latency) = (milliseconds(&[300, 1000, 2500]), milliseconds(&[1, 1, 10, 60]));
        let mut scenario = Self {
            osds,
            osds_max: (osds + 2).max(8),
            redundancy,
            cell_bytes: 1536,
            objects: rng.random_range(3..16),
            faults,
            spares_the_others,
            fault_gap,
            duration: Duration::from_secs(if heavy { 12 } else { 25 }),
            request_gap: Duration::from_millis(if heavy { 6 } else { 110 }),
            mishap: if spares_the_others { 0.0 } else { *[0.0, 0.002, 0.03].choose(rng).expect("not empty") },
            disk_latency,
            fills_the_disks: rng.random_bool(0.04),
            disaster: (!harms_the_victim && !spares_the_others && rng.random_bool(0.15))
                .then_some(Disaster::Sudden),
        };
        if pools == Pools::Coded {
            // Large cells make writes that a shard places in its other plane.
            scenario.cell_bytes *= if !heavy && rng.random() { redundancy.data_shards().into() } else { 1 };
            if !harms_the_victim && !spares_the_others && rng.random_bool(0.15) {
                scenario.disaster = [Disaster::Bearable, Disaster::Unbearable].choose(rng).copied();
            }
        }
        scenario
    }
}
