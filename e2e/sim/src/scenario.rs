//! The shape of one run. Each seed turns on only some faults, so that rare ones are not drowned out.

use std::time::Duration;

use rand::Rng;
use rand::seq::IndexedRandom;

use crate::faults::Fault;

/// Only this OSD loses what it had made durable. With `min_size` 2, the cluster must survive that.
pub const VICTIM: usize = 1;
pub const OSDS_MAX: usize = 8;

#[derive(Debug)]
pub struct Scenario {
    pub osds: usize,
    pub replicas: u32,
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
    /// Whether it ends with more disks destroyed than the pool tolerates, and `osd lost`.
    pub ends_in_disaster: bool,
}

impl Scenario {
    pub fn draw(rng: &mut impl Rng) -> Self {
        let (osds, replicas) =
            *[(3, 3), (3, 3), (4, 3), (4, 3), (5, 3), (3, 2), (6, 5)].choose(rng).expect("not empty");
        let mut faults: Vec<_> = Fault::TRANSIENT.into_iter().filter(|_| rng.random_bool(0.6)).collect();
        faults.push(Fault::Crash);
        let spares_the_others = replicas > 2 && rng.random_bool(0.15);
        if spares_the_others {
            faults.extend(Fault::LOG_DAMAGE);
        }
        let harms_the_victim = replicas > 2 && rng.random_bool(0.4);
        if harms_the_victim {
            faults.extend(Fault::DESTRUCTIVE);
        }
        let heavy = rng.random_bool(0.1);
        let mut milliseconds =
            |choices: &[u64]| Duration::from_millis(*choices.choose(rng).expect("not empty"));
        let (fault_gap, disk_latency) = (milliseconds(&[300, 1000, 2500]), milliseconds(&[1, 1, 10, 60]));
        Self {
            osds,
            replicas,
            objects: rng.random_range(3..16),
            faults,
            spares_the_others,
            fault_gap,
            duration: Duration::from_secs(if heavy { 12 } else { 25 }),
            request_gap: Duration::from_millis(if heavy { 6 } else { 110 }),
            mishap: if spares_the_others { 0.0 } else { *[0.0, 0.002, 0.03].choose(rng).expect("not empty") },
            disk_latency,
            fills_the_disks: rng.random_bool(0.04),
            ends_in_disaster: !harms_the_victim && !spares_the_others && rng.random_bool(0.15),
        }
    }
}
