//! The monitor: it keeps the cluster map and small records in Raft, and decides who is up and where
//! data goes.
//!
//! [`state`] and [`leader`] are pure, and make every decision. The rest carries their inputs and outputs.

mod daemon;
mod error;
mod lead;
pub mod leader;
mod metrics;
mod raft;
mod service;
pub mod state;

pub use daemon::{Options, run, serve};
pub use error::{Error, FormatError};
pub use raft::{Recovered, recover};

#[cfg(test)]
mod world;
