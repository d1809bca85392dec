//! The shards of erasure-coded objects: what is in them, and how a store holds one. `docs/erasure.md` gives
//! the protocol, which is in [`crate::replica`] and [`crate::primary`].

mod code;
pub mod outline;
mod overwrite;
pub mod shard;
mod sheet;
#[cfg(test)]
mod tests;

pub use code::{BLOCK, Code};
pub use overwrite::{Effect, Overwrite};
pub use sheet::Sheet;
