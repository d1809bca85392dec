//! The auth daemon. `cuttle-accounts` is its client.
//!
//! Invariant: it remembers nothing. Every answer is read from the monitors' records, and every change is one
//! transaction on them, so any number of daemons may run, and any of them may die at any moment.

mod change;
mod daemon;
mod edit;
mod hasher;
mod login;
mod metrics;
mod service;
mod sessions;
mod store;
mod stored;
mod throttle;

pub use daemon::{Error, Options, run};
