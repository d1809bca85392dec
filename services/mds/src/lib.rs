//! The metadata server (MDS): names, inodes, leases and locks of shared filesystems.
//!
//! It has no disk. Each volume's metadata and journal are objects on the OSDs, so any server can take any
//! volume. `volume` and what it uses perform no I/O; `server` gives them a network and a clock, on one thread.

mod counters;
mod disk;
mod follower;
mod journal;
mod key;
mod leases;
mod locks;
mod namespace;
mod server;
#[cfg(test)]
mod sim;
mod stored;
mod tables;
mod volume;

pub use cuttle_cache::Shares;
pub use server::{Error, Options, ServerInfo, run, servers};
