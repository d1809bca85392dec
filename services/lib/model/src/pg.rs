//! Placement groups as hash ranges, and the names of their log entries.

use std::fmt;

use crate::{Epoch, PoolId};

/// The objects of a pool whose hashes share their first `bits` bits. A split replaces a PG by its two
/// halves, so it moves nothing between unrelated PGs. PGs sort by pool, then by their first hash.
#[derive(Clone, Copy, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct PgId {
    pool: PoolId,
    first: u32,
    bits: u8,
}

impl PgId {
    /// Allows 16 million PGs in a pool, and leaves a byte for `bits` in the packed form.
    pub const BITS_MAX: u8 = 24;

    /// The PG of `bits` bits that holds `hash`.
    pub fn containing(pool: PoolId, hash: u32, bits: u8) -> Self {
        assert!(bits <= Self::BITS_MAX, "a PG cannot have {bits} bits");
        Self { pool, first: hash & !(u32::MAX >> bits), bits }
    }

    /// The `2^bits` PGs that cover a pool, in order.
    pub fn covering(pool: PoolId, bits: u8) -> impl Iterator<Item = Self> {
        (0..1_u64 << bits).map(move |index| Self::containing(pool, (index << (32 - bits)) as u32, bits))
    }

    pub fn pool(self) -> PoolId {
        self.pool
    }

    pub fn bits(self) -> u8 {
        self.bits
    }

    /// The lowest hash in the PG.
    pub fn first(self) -> u32 {
        self.first
    }

    /// The highest hash in the PG.
    pub fn last(self) -> u32 {
        self.first | (u32::MAX >> self.bits)
    }

    pub fn contains(self, hash: u32) -> bool {
        (self.first..=self.last()).contains(&hash)
    }

    /// Whether `other` is this PG, or came from it by splits.
    pub fn covers(self, other: Self) -> bool {
        self.pool == other.pool && self.bits <= other.bits && self.contains(other.first)
    }

    /// The two halves, unless the PG is as small as a PG can be.
    pub fn split(self) -> Option<[Self; 2]> {
        (self.bits < Self::BITS_MAX)
            .then(|| [self.first, self.last()].map(|hash| Self::containing(self.pool, hash, self.bits + 1)))
    }

    /// The form on the wire and on disk: `pool: 32 | first hash: 24 | bits: 8`. It sorts as PGs do.
    pub fn pack(self) -> u64 {
        u64::from(self.pool.0) << 32 | u64::from(self.first) | u64::from(self.bits)
    }

    /// Reverses [`Self::pack`], and refuses a number that it cannot have produced.
    pub fn unpack(packed: u64) -> Option<Self> {
        let bits = packed as u8;
        (bits <= Self::BITS_MAX)
            .then(|| Self::containing(PoolId((packed >> 32) as u32), packed as u32 & !0xff, bits))
            .filter(|pg| pg.pack() == packed)
    }
}

/// `pool.index/bits`, with the index in hexadecimal: `1.1f/5` is the last of pool 1's 32 PGs.
impl fmt::Display for PgId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:x}/{}", self.pool, u64::from(self.first) >> (32 - self.bits), self.bits)
    }
}

impl fmt::Debug for PgId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl serde::Serialize for PgId {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Names an entry of a PG's log, and the state in which that entry left its object. No two entries
/// of a PG ever share a name, so two copies of an object with one version have the same contents.
#[derive(Clone, Copy, Default, Eq, Hash, Ord, PartialEq, PartialOrd, serde::Serialize)]
pub struct Version {
    pub epoch: Epoch,
    pub sequence: u64,
}

impl Version {
    /// The head of an empty log, and the version of an object that does not exist.
    pub const NONE: Self = Self { epoch: Epoch(0), sequence: 0 };
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}'{}", self.epoch, self.sequence)
    }
}

impl fmt::Debug for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_hash_is_in_exactly_one_half_of_its_pg(hash: u32, bits in 0..PgId::BITS_MAX) {
            let parent = PgId::containing(PoolId(3), hash, bits);
            let halves = parent.split().unwrap();
            prop_assert_eq!(halves.iter().filter(|half| half.contains(hash)).count(), 1);
            prop_assert!(halves.iter().all(|&half| parent.covers(half) && !half.covers(parent)));
            prop_assert_eq!(PgId::unpack(parent.pack()), Some(parent));
        }

        #[test]
        fn only_packed_pgs_unpack(packed: u64) {
            prop_assert!(PgId::unpack(packed).is_none_or(|pg| pg.pack() == packed));
        }
    }

    #[test]
    fn the_pgs_of_a_pool_cover_every_hash_once() {
        for bits in 0..6 {
            let pgs: Vec<_> = PgId::covering(PoolId(1), bits).collect();
            assert_eq!((pgs[0].first(), pgs[pgs.len() - 1].last()), (0, u32::MAX));
            assert!(pgs.windows(2).all(|pair| pair[0].last() + 1 == pair[1].first()));
        }
    }
}
