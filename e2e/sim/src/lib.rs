//! A whole cluster in one thread, on a clock, network and disks that a seed drives.
//!
//! It runs the real OSD state machine, store, monitor state, leader and client router. Raft is the one
//! part left out: the monitors are a single state that commits late, and sometimes not at all.
//!
//! A run injects faults under load, stops them, and then demands that every request finishes, that the
//! cluster becomes clean, and that the history of each object, with a last read of it, is linearizable.

mod client;
mod faults;
mod history;
mod invariant;
mod log;
mod monitor;
mod network;
mod osd;
mod scenario;
mod workload;
mod world;

use std::collections::BTreeMap;
use std::fmt;
use std::panic::catch_unwind;

/// What happened in a run that passed. Equal seeds give equal summaries.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Summary {
    /// How often each fault, outcome and protocol step occurred.
    pub counts: BTreeMap<&'static str, u64>,
    /// A hash of the time of every event.
    pub trace: u64,
}

/// The kind of pool that a run has. Each has its own seeds.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Pools {
    Replicated,
    Coded,
}

#[derive(Debug)]
pub struct Failure {
    pub seed: u64,
    pub pools: Pools,
    pub cause: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, pools, cause } = self;
        let flag = if *pools == Pools::Coded { "--erasure " } else { "" };
        write!(
            f,
            "seed {seed} failed: {cause}\nreplay it with: cargo run --release -p cuttle-sim --example sim -- {flag}{seed}"
        )
    }
}

/// Runs one seed. With `verbose`, it prints the faults and the daemons' logs as they happen.
pub fn run(seed: u64, pools: Pools, verbose: bool) -> Result<Summary, Failure> {
    let outcome = catch_unwind(|| log::watch(verbose, || world::World::new(seed, pools).run()));
    outcome.unwrap_or_else(|_| Err("it panicked".into())).map_err(|cause| Failure { seed, pools, cause })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run_all(seeds: impl IntoIterator<Item = u64>, pools: Pools, steps: &[&str]) {
        let mut counts = BTreeMap::<_, u64>::new();
        for seed in seeds {
            for (name, count) in run(seed, pools, false).unwrap_or_else(|failure| panic!("{failure}")).counts
            {
                *counts.entry(name).or_default() += count;
            }
        }
        for step in steps {
            assert!(counts.contains_key(step), "these seeds never reach {step}: {counts:?}");
        }
    }

    #[test]
    fn no_acknowledged_write_is_lost_and_the_cluster_heals() {
        let steps =
            ["write", "read", "fenced", "roll forward", "import", "mend", "split", "power loss", "wipe"];
        run_all(0..48, Pools::Replicated, &steps);
    }

    #[test]
    fn shards_agree_with_their_parity_and_lose_no_acknowledged_write() {
        let steps = ["write", "read", "stage again", "import", "change shard", "mend", "damaged"];
        run_all([10, 29, 32, 40], Pools::Coded, &steps);
    }

    #[test]
    fn a_seed_replays_exactly() {
        let run = |seed| run(seed, Pools::Replicated, false).unwrap();
        assert_eq!(run(7), run(7));
        assert_ne!(run(7).trace, run(8).trace);
    }
}
