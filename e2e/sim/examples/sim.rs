//! `sim SEED` replays one seed with its log. `sim FIRST COUNT` runs many, and lists those that fail.
//! With `--erasure` first, the pools are erasure-coded.

use std::collections::BTreeMap;
use std::process::ExitCode;

use cuttle_sim::Pools;

fn main() -> ExitCode {
    let mut arguments = std::env::args().skip(1).peekable();
    let pools = arguments.next_if_eq("--erasure").map_or(Pools::Replicated, |_| Pools::Coded);
    let numbers: Result<Vec<u64>, _> = arguments.map(|argument| argument.parse()).collect();
    let (first, count, verbose) = match numbers.as_deref() {
        Ok(&[seed]) => (seed, 1, true),
        Ok(&[first, count]) => (first, count, false),
        _ => {
            eprintln!("usage: sim [--erasure] SEED | sim [--erasure] FIRST COUNT");
            return ExitCode::from(2);
        }
    };
    let (mut counts, mut failed) = (BTreeMap::<_, u64>::new(), 0);
    for seed in first..first.saturating_add(count) {
        match cuttle_sim::run(seed, pools, verbose) {
            Ok(summary) => {
                summary.counts.into_iter().for_each(|(name, count)| *counts.entry(name).or_default() += count)
            }
            Err(failure) => {
                println!("{failure}");
                failed += 1;
            }
        }
    }
    counts.iter().for_each(|(name, count)| println!("{count:>10} {name}"));
    println!("{} passed, {failed} failed", count - failed);
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
