//! Keeps what a namespace's objects held at each snapshot, by copying an object before it is first changed.
//! OSDs know nothing of it. An object may hold ordered keys and up to 4 MiB of data.
//!
//! Snapshots are numbered upwards from 1. The caller must fence every writer before the set of snapshots
//! changes, and give the new writers the newest one's number.
//!
//! Invariant: an object's [`Past`](past::Past) moves on in the same write that first changes its content after a
//! snapshot, and only once the copy is whole. So one read tells where any snapshot's content is.

mod collect;
mod content;
mod live;
#[cfg(any(test, feature = "memory"))]
pub mod memory;
mod past;
mod read;
#[cfg(test)]
mod simulation;
mod store;

pub use collect::collect;
pub use live::{KEY_BYTES_MAX, Live, STEPS_MAX};
pub use read::{read_at, restore};
pub use store::{Step, Store, exists};
