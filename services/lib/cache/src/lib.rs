//! Two bounded caches for metadata: [`AcRu`] for clients, and [`Tgl`] for metadata servers.
//!
//! Neither does I/O or reads a clock, and every call on one entry takes constant time, amortized.

mod acru;
mod queues;
mod tgl;

pub use acru::AcRu;
pub use tgl::{Origin, Shares, SharesError, Tgl};

/// What a cache has done since it was made.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    pub hits: u64,
    pub misses: u64,
    /// The hits that moved their entry.
    pub moves: u64,
    pub evictions: u64,
}
