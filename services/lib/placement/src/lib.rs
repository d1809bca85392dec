//! Decides where PGs should be. Performs no I/O and reads no clock.
//!
//! [`Crush`] proposes OSDs from a weighted tree. The map records each PG's targets, and the [`Planner`]
//! changes them only where it has a reason, so a change to the cluster moves no more than it must.

mod crush;
mod even;
mod fill;
mod layout;
mod planner;
mod repair;
mod straw;
mod tree;

pub use crush::{Crush, Mode, Rule, Step};
pub use fill::Goal;
pub use planner::{Load, NEAR_FULL, Planner, failure_domains, pg_bits, shares};

#[cfg(test)]
mod tests;
