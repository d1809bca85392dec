//! The placement group protocol: one OSD as a state machine with no socket, clock or runtime.
//!
//! Invariant: every member that the monitors could make primary holds every acknowledged write.
//! `docs/architecture.md` gives the rules that keep it.
//!
//! A driver owns an [`Osd`]. It feeds it maps, client requests, messages from peers and a tick every
//! [`TICK`], calls [`Osd::poll`] after each batch of those and whenever the store has news, and carries
//! out each [`Output`]. It may lose, repeat and reorder messages. It stops the process on a [`Fatal`].

mod budget;
mod erasure;
mod error;
mod housekeeping;
mod layout;
mod member;
mod node;
mod osd;
mod patch;
mod peers;
mod primary;
mod replica;
mod request;
mod timing;

pub use error::Fatal;
pub use node::{ClientId, Counters, Lane, Output};
pub use osd::Osd;
pub use request::Access;
pub use timing::TICK;
