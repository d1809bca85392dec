//! The values that a store hands out.

use bytes::Bytes;
use uuid::Uuid;

/// Whose store this is. Written when the device is formatted, and never changed.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Label {
    pub cluster: Uuid,
    pub store: Uuid,
}

/// A transaction's place in submission order. The default is below every transaction.
///
/// Numbers that were not durable at a crash are issued again.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Ticket(pub u64);

/// Names a read until its result is taken.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct ReadId(pub(crate) u64);

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Stat {
    pub tag: [u8; 16],
    pub size: u64,
    /// The bytes of every 4 KiB block that is not wholly a hole.
    pub allocated: u64,
    /// What those blocks take on the device, after compression.
    pub stored: u64,
}

/// Part of a read's result. Neighbouring pieces may touch.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Piece {
    Data {
        offset: u64,
        data: Bytes,
    },
    /// The checksum is wrong, the device could not read it, or it was marked by [`crate::Op::Damage`].
    Damaged {
        offset: u64,
        length: u64,
    },
}

/// In bytes. Data counts as soon as its write or removal is submitted; removed keys, after a checkpoint.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Space {
    /// The device, less its labels and log.
    pub capacity: u64,
    pub used: u64,
    /// What new data may take, above the reserve.
    pub available: u64,
}

/// Traffic to the device since the store was opened.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Counters {
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub checkpoints: u64,
}
