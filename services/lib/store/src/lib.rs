//! The storage engine of one OSD: an ordered map from opaque keys to objects, on one device.
//!
//! An object has a tag, sparse data, attributes and ordered keys. A [`Transaction`] is atomic across
//! objects, visible at once, and durable once [`Store::durable`] reaches its [`Ticket`].
//!
//! The store has no runtime and reads no clock. One thread owns it, and calls [`Store::poll`] after each
//! batch of input and whenever the device has news. `docs/store.md` describes the format.

mod admission;
mod allocator;
mod block_set;
mod buffer;
mod checkpoint;
mod codec;
pub mod device;
mod disk;
mod error;
mod format;
mod index;
mod io;
mod journal;
mod key;
mod layer;
mod open;
mod options;
mod range_map;
mod read;
pub mod sim;
mod store;
mod transaction;
mod tree;
mod types;

pub use buffer::Buffers;
pub use codec::Codec;
pub use device::{Device, FileDevice};
pub use error::{Error, OpenError};
pub use options::Options;
pub use store::Store;
pub use transaction::{
    KEY_BYTES_MAX, OBJECT_BYTES_MAX, Op, TRANSACTION_BYTES_MAX, Transaction, VALUE_BYTES_MAX,
};
pub use types::{Counters, Label, Piece, ReadId, Space, Stat, Ticket};

/// The unit of allocation, of checksums and of all I/O.
const BLOCK: usize = 4096;
/// [`BLOCK`], for offsets in an object.
const BLOCK_U32: u32 = BLOCK as u32;
/// [`BLOCK`], for offsets on the device.
const BLOCK_U64: u64 = BLOCK as u64;
