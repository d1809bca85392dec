//! Where things are in the store. Numbers in keys are big-endian, so that keys sort by them.
//!
//! | Store key | Holds |
//! |---|---|
//! | `b` | the key `i`: a `BootRecord` |
//! | `o`, pool: 4, hash: 4, namespace: 8, name length: 2, name | an object, tagged with its version |
//! | `p`, packed PG: 8 | tagged with the log's head; the keys `i`: `ReplicaInfo`, `l` + sequence: `Entry`, `s` + session: `SessionRecord`, and `u` + sequence + part: `Staged` |
//! | `x`, then as for `o` | the data of an erasure-coded object, as [`crate::erasure::shard`] lays it out |
//!
//! A PG's objects are one range of keys, so a split moves none of them. A name carries its length so
//! that a suffix can name a snapshot or shard beside its object.

use bytes::{BufMut, Bytes};
use cuttle_model::{Epoch, Namespace, ObjectId, PgId, PoolId, Version};
use cuttle_proto::v1;

pub const FORMAT: u32 = 1;
pub const BOOT: Bytes = Bytes::from_static(b"b");
pub const INFO: Bytes = Bytes::from_static(b"i");
pub const PGS: [&[u8]; 2] = [b"p", b"q"];

pub const SESSIONS: [&[u8]; 2] = [b"s", b"t"];
pub const STAGED: [&[u8]; 2] = [b"u", b"v"];

const OBJECT_HEADER_BYTES: usize = 19;

pub fn object_key(object: &ObjectId, hash: u32) -> Bytes {
    let mut key = Vec::with_capacity(OBJECT_HEADER_BYTES + object.name.len());
    key.put_u8(b'o');
    key.put_u32(object.pool.0);
    key.put_u32(hash);
    key.put_u64(object.namespace.0);
    key.put_u16(u16::try_from(object.name.len()).expect("names are checked on arrival"));
    key.put_slice(&object.name);
    key.into()
}

/// What one operation on an object costs in memory and in a transaction, beside its payload.
pub fn operation_bytes(object: &[u8]) -> usize {
    64 + object.len()
}

/// The object that a key names, and its hash.
pub fn parse_object_key(key: &Bytes) -> Option<(ObjectId, u32)> {
    let (pool, rest) = key.strip_prefix(b"o")?.split_first_chunk()?;
    let (hash, rest) = rest.split_first_chunk()?;
    let (namespace, rest) = rest.split_first_chunk()?;
    let (length, name) = rest.split_first_chunk()?;
    if usize::from(u16::from_be_bytes(*length)) != name.len() {
        return None;
    }
    let (pool, namespace) = (PoolId(u32::from_be_bytes(*pool)), Namespace(u64::from_be_bytes(*namespace)));
    let object = ObjectId::new(pool, namespace, key.slice(OBJECT_HEADER_BYTES..)).ok()?;
    Some((object, u32::from_be_bytes(*hash)))
}

/// Where this copy keeps its shard of an object.
pub fn shard_key(object: &[u8]) -> Bytes {
    [b"x", object.get(1..).unwrap_or_default()].concat().into()
}

/// The pool of the object or shard that a key names.
pub fn pool_of(key: &[u8]) -> Option<PoolId> {
    Some(PoolId(u32::from_be_bytes(*key.strip_prefix(b"o").or(key.strip_prefix(b"x"))?.first_chunk()?)))
}

pub fn holds(pg: PgId, key: &Bytes) -> bool {
    parse_object_key(key).is_some_and(|(object, hash)| object.pool == pg.pool() && pg.contains(hash))
}

/// The prefix of the keys of all objects with one hash.
pub fn hash_prefix(pool: PoolId, hash: u32) -> Vec<u8> {
    [b"o", &pool.0.to_be_bytes()[..], &hash.to_be_bytes()].concat()
}

/// The keys of a PG's objects, from the first up to but not including the second.
pub fn object_bounds(pg: PgId) -> [Bytes; 2] {
    let mut until = hash_prefix(pg.pool(), pg.last());
    until.extend([0xff; 9]); // Above any namespace followed by a name's length.
    [hash_prefix(pg.pool(), pg.first()).into(), until.into()]
}

/// The least key above `key`.
pub fn after(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}

pub fn pg_key(pg: PgId) -> Bytes {
    [b"p", &pg.pack().to_be_bytes()[..]].concat().into()
}

pub fn parse_pg_key(key: &[u8]) -> Option<PgId> {
    PgId::unpack(u64::from_be_bytes(key.strip_prefix(b"p")?.try_into().ok()?))
}

pub fn log_key(sequence: u64) -> Bytes {
    [b"l", &sequence.to_be_bytes()[..]].concat().into()
}

pub fn staged_key(sequence: u64, part: usize) -> Bytes {
    [b"u", &sequence.to_be_bytes()[..], &(part as u16).to_be_bytes()].concat().into()
}

/// Whether two keys hold parts of one staged write.
pub fn is_same_staged(one: &[u8], other: &[u8]) -> bool {
    one.get(..9) == other.get(..9)
}

pub fn session_key(session: &[u8]) -> Bytes {
    [b"s", session].concat().into()
}

pub fn tag(version: Version) -> [u8; 16] {
    (u128::from(version.epoch.0) << 64 | u128::from(version.sequence)).to_be_bytes()
}

pub fn tagged(stat: Option<&cuttle_store::Stat>) -> Version {
    let tag = stat.map_or(0, |stat| u128::from_be_bytes(stat.tag));
    Version { epoch: Epoch((tag >> 64) as u64), sequence: tag as u64 }
}

/// Reads a version field, in which unset means none.
pub fn version(field: Option<v1::Version>) -> Version {
    field.unwrap_or_default().into()
}

/// A version that no log entry has, for an object that is half copied or known to be wrong. The id of
/// a call makes it unique, so that no other copy ever passes for the same.
pub fn unfinished(epoch: Epoch, call: u64) -> Version {
    Version { epoch, sequence: 1 << 63 | call }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_key_of_an_object_never_changes() {
        let object = ObjectId::new(PoolId(1), Namespace(2), "ab").unwrap();
        let key = object_key(&object, object.hash());
        assert_eq!(key, b"o\x00\x00\x00\x01\x56\x54\xa8\x2e\x00\x00\x00\x00\x00\x00\x00\x02\x00\x02ab"[..]);
    }

    proptest! {
        #[test]
        fn an_object_is_within_the_bounds_of_its_pg_alone(
            name in prop::collection::vec(any::<u8>(), 1..40),
            namespace in prop_oneof![Just(u64::MAX), any::<u64>()],
            hash in prop_oneof![Just(0), Just(u32::MAX), Just(u32::MAX >> 1), any::<u32>()],
        ) {
            let object = ObjectId::new(PoolId(7), Namespace(namespace), name).unwrap();
            let key = object_key(&object, hash);
            prop_assert_eq!(parse_object_key(&key), Some((object, hash)));
            for pg in PgId::covering(PoolId(7), 2).chain(PgId::covering(PoolId(8), 0)) {
                let [from, until] = object_bounds(pg);
                prop_assert_eq!(from <= key && key < until, holds(pg, &key));
            }
        }

        #[test]
        fn arbitrary_keys_parse_only_to_what_would_produce_them(key: Vec<u8>) {
            let key = Bytes::from(key);
            prop_assert!(parse_object_key(&key).is_none_or(|(object, hash)| object_key(&object, hash) == key));
            prop_assert!(parse_pg_key(&key).is_none_or(|pg| pg_key(pg) == key));
        }
    }
}
