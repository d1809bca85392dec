//! CFSRPC, the drive's own protocol, as `docs/cfsrpc.md` specifies it: a [`Server`] and a [`client`].
//!
//! Invariant: a transaction runs only if its id is the next of its session, and an upload's chunk is answered
//! only once it is durable.

pub mod client;
pub mod message;
mod server;
pub mod wire;

pub use server::{Options, Server};
