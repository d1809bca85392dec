//! Patches, which carry an object from one copy to another: as the ranges that the log says have
//! changed, or whole and in parts.
//!
//! The functions that outline a patch leave its data out; [`crate::member::Gathers`] reads it.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use cuttle_model::Version;
use cuttle_model::limits::{REQUEST_DATA_BYTES_MAX, REQUEST_METADATA_BYTES_MAX};
use cuttle_proto::ranges::{Ranges, extent_span, span};
use cuttle_proto::v1;
use cuttle_store::{Device, Op, Store, Transaction};
use prost::Message;
use xxhash_rust::xxh3::Xxh3;

use crate::erasure::shard;
use crate::error::Result;
use crate::layout::{self, operation_bytes, tagged, version};
use crate::replica::{LOG_READ_BYTES_MAX, Replica};

/// The data in one part of an object.
pub const PART_BYTES: u64 = REQUEST_DATA_BYTES_MAX as u64;
/// Keys fetched from the store at once. With the largest values, that is one request's worth.
const KEYS_PER_FETCH: usize = 8;
/// An object with more changes than these is copied whole. With the largest values, the keys fill a part.
const DELTA_KEYS_MAX: usize = 64;
const DELTA_RANGES_MAX: usize = 2048;

/// What a run of log entries touched in one object.
#[derive(Default)]
pub struct Delta {
    from: Option<Version>,
    replace: bool,
    shrunk: Option<u64>,
    ranges: Vec<Range<u64>>,
    keys: BTreeSet<Bytes>,
}

impl Delta {
    /// Takes the entries oldest first.
    pub fn add(&mut self, entry: &v1::Entry) {
        let from = self.from.or(Some(version(entry.prior)));
        if entry.removed {
            *self = Self { replace: true, ..Self::default() };
        }
        self.from = from;
        self.shrunk = self.shrunk.into_iter().chain(entry.shrunk).min();
        self.ranges.extend(entry.ranges.iter().map(span));
        self.keys.extend(entry.keys.iter().cloned());
    }

    /// Follows an object's entries back to `base`, unless the log ends first or they are too many to pay.
    pub fn since<D: Device>(
        store: &mut Store<D>,
        replica: &Replica,
        object: &Bytes,
        base: Version,
    ) -> Result<Option<Self>> {
        let mut at = tagged(store.stat(object)?.as_ref());
        let (mut entries, mut keys, mut bytes) = (Vec::new(), 0, 0);
        while at != base {
            let entry = replica.entry(store, at.sequence)?;
            let Some(entry) = entry.filter(|entry| version(entry.version) == at && version(entry.prior) < at)
            else {
                return Ok(None);
            };
            at = version(entry.prior);
            keys += entry.keys.len();
            bytes += entry.encoded_len();
            if keys > DELTA_KEYS_MAX || bytes > LOG_READ_BYTES_MAX {
                return Ok(None);
            }
            entries.push(entry);
        }
        let mut delta = Self { from: Some(base), ..Self::default() };
        entries.iter().rev().for_each(|entry| delta.add(entry));
        let bytes = delta.ranges.iter().cloned().collect::<Ranges>().bytes();
        Ok((bytes <= PART_BYTES && delta.ranges.len() <= DELTA_RANGES_MAX).then_some(delta))
    }

    pub fn outline<D: Device>(self, store: &mut Store<D>, object: Bytes) -> Result<v1::Patch> {
        let mut patch = outline_head(store, object, self.from.unwrap_or_default())?;
        (patch.replace, patch.shrunk) = (self.replace, self.shrunk);
        let within = self.ranges.iter().map(|range| range.start..range.end.min(patch.size));
        patch.ranges = within.collect::<Ranges>().to_wire();
        for key in self.keys {
            match store.value(&patch.object, &key)? {
                Some(value) => patch.keys.push(v1::Pair { key, value }),
                None => patch.removed_keys.push(key),
            }
        }
        Ok(patch)
    }
}

/// One part of a whole object, and where the next begins. Equal objects are cut into equal parts.
pub fn outline_part<D: Device>(
    store: &mut Store<D>,
    object: Bytes,
    base: Version,
    start: &v1::Resume,
) -> Result<(v1::Patch, Option<v1::Resume>)> {
    let mut patch = outline_head(store, object, base)?;
    patch.replace = *start == v1::Resume::default();
    let offset = start.offset.saturating_add(PART_BYTES).min(patch.size);
    patch.ranges = Ranges::from_iter(std::iter::once(start.offset..offset)).to_wire();
    let (mut key, mut bytes) = (start.key.clone(), 0);
    let more_keys = loop {
        let page = store.keys(&patch.object, &key, &[], KEYS_PER_FETCH)?;
        let Some((last, _)) = page.last() else { break false };
        if bytes >= REQUEST_METADATA_BYTES_MAX {
            break true;
        }
        key = layout::after(last);
        bytes += page
            .iter()
            .map(|(key, value)| key.len() + value.len() + operation_bytes(&patch.object))
            .sum::<usize>();
        patch.keys.extend(page.into_iter().map(pair));
    };
    let resume = (more_keys || offset < patch.size).then_some(v1::Resume { offset, key });
    Ok((patch, resume))
}

fn outline_head<D: Device>(store: &mut Store<D>, object: Bytes, from: Version) -> Result<v1::Patch> {
    let stat = store.stat(&object)?;
    Ok(v1::Patch {
        from: Some(from.into()),
        to: Some(tagged(stat.as_ref()).into()),
        size: stat.map_or(0, |stat| stat.size),
        attributes: store.attributes(&object)?.into_iter().map(pair).collect(),
        object,
        ..v1::Patch::default()
    })
}

pub fn pair((key, value): (Bytes, Bytes)) -> v1::Pair {
    v1::Pair { key, value }
}

/// The most that an outline can weigh once its data is read.
pub fn weight(outline: &v1::Patch) -> u64 {
    metadata_weight(outline) + Ranges::of(&outline.ranges).bytes()
}

pub fn metadata_weight(outline: &v1::Patch) -> u64 {
    let operations =
        outline.ranges.len() + outline.attributes.len() + outline.keys.len() + outline.removed_keys.len();
    (outline.encoded_len() + operations * operation_bytes(&outline.object)) as u64
}

/// Adds a patch to a transaction, unless its object is not in `replica` at the version it starts from.
pub fn push<D: Device>(
    store: &mut Store<D>,
    replica: &Replica,
    transaction: &mut Transaction,
    patch: v1::Patch,
) -> Result<bool> {
    let object = &patch.object;
    if !layout::holds(replica.id, object) || tagged(store.stat(object)?.as_ref()) != version(patch.from) {
        return Ok(false);
    }
    if replica.is_coded() && !push_change(store, replica, transaction, &patch)? {
        return Ok(false);
    }
    let mut push = |op| transaction.push(object.clone(), op);
    let to = version(patch.to);
    if patch.replace || to == Version::NONE {
        push(Op::Remove);
    }
    if to == Version::NONE {
        return Ok(true);
    }
    push(Op::Tag(layout::tag(to)));
    patch.shrunk.into_iter().chain([patch.size]).for_each(|size| push(Op::Truncate(size)));
    data_ops(&patch).for_each(&mut push);
    store.attributes(object)?.into_iter().for_each(|(name, _)| push(Op::RemoveAttribute(name)));
    patch.attributes.into_iter().for_each(|pair| push(Op::SetAttribute(pair.key, pair.value)));
    patch.keys.into_iter().for_each(|pair| push(Op::SetKey(pair.key, pair.value)));
    patch.removed_keys.into_iter().for_each(|key| push(Op::RemoveKey(key)));
    Ok(true)
}

/// Adds what a patch does to a shard, unless it does not fit.
pub fn push_change<D: Device>(
    store: &mut Store<D>,
    replica: &Replica,
    transaction: &mut Transaction,
    patch: &v1::Patch,
) -> Result<bool> {
    let Some(change) = patch.change.as_ref().filter(|change| shard::is_valid(change)) else {
        return Ok(false);
    };
    if replica.staged_for(&patch.object).is_some() {
        return Ok(false);
    }
    shard::apply(store, transaction, &layout::shard_key(&patch.object), change, &Ranges::default())?;
    Ok(true)
}

/// What makes a patch's ranges hold its data, holes and damage.
pub fn data_ops(patch: &v1::Patch) -> impl Iterator<Item = Op> {
    let filled = patch.extents.iter().map(extent_span).collect();
    let holes = Ranges::of(&patch.ranges).without(&filled).to_wire();
    let holes = holes.into_iter().map(|hole| Op::Zero { offset: hole.offset, length: hole.length });
    let writes =
        patch.extents.iter().map(|extent| Op::Write { offset: extent.offset, data: extent.data.clone() });
    let damage = patch.damaged.iter().map(|range| Op::Damage { offset: range.offset, length: range.length });
    holes.chain(writes).chain(damage)
}

/// Hashes a part, however its store cut the data into extents. A hole differs from written zeroes, since in
/// a layered volume it shows the layer below.
pub fn digest(mut part: v1::Patch) -> v1::Digest {
    let mut hasher = Xxh3::new();
    let extents = std::mem::take(&mut part.extents);
    extents.iter().for_each(|extent| hasher.update(&extent.data));
    part.ranges.extend(extents.iter().map(extent_span).collect::<Ranges>().to_wire());
    let damaged = !std::mem::take(&mut part.damaged).is_empty();
    hasher.update(&part.encode_to_vec());
    v1::Digest { hash: hasher.digest(), damaged }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_tells_holes_from_zeroes_but_not_one_cut_from_another() {
        let hash = |extents: &[(u64, &'static str)]| {
            let extents = extents.iter().map(|&(offset, data)| v1::Extent { offset, data: data.into() });
            let ranges = vec![v1::Range { offset: 0, length: 8 }];
            digest(v1::Patch { ranges, extents: extents.collect(), ..v1::Patch::default() }).hash
        };
        assert_eq!(hash(&[(0, "abcd")]), hash(&[(0, "a"), (1, "bcd")]));
        assert_ne!(hash(&[(0, "abcd")]), hash(&[(0, "abcd\0")]));
        assert_ne!(hash(&[(0, "abcd")]), hash(&[(1, "abcd")]));
    }
}
