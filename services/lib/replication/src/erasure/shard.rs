//! One shard of an object in the store: its blocks and its outline. All else is in the object itself.
//!
//! A shard has two planes, and each block lives in one of them. A large write is placed in the other while it
//! is staged, so it goes to the disk once, and to commit or undo it is only to punch holes.
//!
//! Invariant: a row is in both planes only where a staged write is placed.

use std::ops::Range;

use bytes::Bytes;
use cuttle_model::limits::OBJECT_BYTES_MAX;
use cuttle_proto::ranges::{Ranges, extent_span, span};
use cuttle_proto::v1;
use cuttle_store::{Device, Op, Store, Transaction};

use super::code::BLOCK;
use super::outline::Edit;
use crate::error::Result;

/// The longest shard, since a code has at least two data shards.
pub const PLANE: u64 = OBJECT_BYTES_MAX / 2;

pub fn are_rows(ranges: &[v1::Range]) -> bool {
    ranges.iter().map(span).all(is_rows)
}

fn is_rows(range: Range<u64>) -> bool {
    range.end <= PLANE && range.start.is_multiple_of(BLOCK) && range.end.is_multiple_of(BLOCK)
}

pub fn are_bytes(ranges: &[v1::Range]) -> bool {
    ranges.iter().all(|range| span(range).end <= OBJECT_BYTES_MAX)
}

/// What the functions here require of a change that came from a peer.
pub fn is_valid(change: &v1::ShardChange) -> bool {
    are_bytes(&change.cleared)
        && are_bytes(&change.filled)
        && are_rows(&change.dropped)
        && change.extents.iter().map(extent_span).all(is_rows)
}

pub fn data_bytes(change: &v1::ShardChange) -> u64 {
    change.extents.iter().map(|extent| extent.data.len() as u64).sum()
}

/// Everywhere that these rows can be.
pub fn in_both_planes(rows: &Ranges) -> Ranges {
    rows.iter().flat_map(|rows| [rows.start + PLANE..rows.end + PLANE, rows]).collect()
}

/// The rows that are at these places.
pub fn rows_at(places: &Ranges) -> Ranges {
    let upper = places.within(PLANE..2 * PLANE).map(|range| range.start - PLANE..range.end - PLANE);
    places.within(0..PLANE).chain(upper).collect()
}

/// Those of these places that hold something.
pub fn occupied<D: Device>(store: &mut Store<D>, shard: &Bytes, places: &Ranges) -> Result<Ranges> {
    let mut found = Vec::new();
    for range in places.iter() {
        found.extend(store.allocated(shard, range)?);
    }
    Ok(found.into_iter().collect())
}

/// The parts of an extent in these rows.
pub fn parts(extent: &v1::Extent, rows: &Ranges) -> impl Iterator<Item = v1::Extent> {
    let at = |offset| (offset - extent.offset) as usize;
    let part = move |rows: Range<u64>| v1::Extent {
        offset: rows.start,
        data: extent.data.slice(at(rows.start)..at(rows.end)),
    };
    rows.within(extent_span(extent)).map(part)
}

/// Writes the rows of `upper` to the upper plane, and the rest to the lower. Returns where.
fn write(transaction: &mut Transaction, shard: &Bytes, extents: &[v1::Extent], upper: &Ranges) -> Ranges {
    let mut places = Vec::new();
    for extent in extents {
        let lower = Ranges::from(extent_span(extent)).without(upper);
        for (plane, rows) in [(0, &lower), (PLANE, upper)] {
            for v1::Extent { offset, data } in parts(extent, rows) {
                places.push(plane + offset..plane + offset + data.len() as u64);
                transaction.push(shard.clone(), Op::Write { offset: plane + offset, data });
            }
        }
    }
    places.into_iter().collect()
}

/// Writes new blocks beside the old ones, and returns where.
pub fn place<D: Device>(
    store: &mut Store<D>,
    transaction: &mut Transaction,
    shard: &Bytes,
    extents: &[v1::Extent],
) -> Result<Ranges> {
    let taken = occupied(store, shard, &extents.iter().map(extent_span).collect())?;
    Ok(write(transaction, shard, extents, &taken))
}

pub fn punch(transaction: &mut Transaction, shard: &Bytes, places: &Ranges) {
    for range in places.iter() {
        transaction.push(shard.clone(), Op::Zero { offset: range.start, length: range.end - range.start });
    }
}

/// Makes a change whose blocks are either in it or `placed` already. Nothing else may be staged in the shard.
pub fn apply<D: Device>(
    store: &mut Store<D>,
    transaction: &mut Transaction,
    shard: &Bytes,
    change: &v1::ShardChange,
    placed: &Ranges,
) -> Result<()> {
    let (mut cleared, filled) = (Ranges::of(&change.cleared), Ranges::of(&change.filled));
    if change.replace && placed.is_empty() {
        transaction.push(shard.clone(), Op::Remove);
        write(transaction, shard, &change.extents, &Ranges::default());
        Edit::plan(store, None, &cleared, &filled)?.push(transaction, shard);
        return Ok(());
    }
    let mut gone = Ranges::of(&change.dropped).with(&rows_at(placed));
    if change.replace {
        (cleared, gone) = ((0..OBJECT_BYTES_MAX).into(), (0..PLANE).into());
    }
    for range in in_both_planes(&gone).without(placed).iter() {
        let held = occupied(store, shard, &range.into())?.hull();
        punch(transaction, shard, &held.into_iter().collect());
    }
    let above = change.extents.iter().map(extent_span).map(|rows| rows.start + PLANE..rows.end + PLANE);
    let upper = rows_at(&occupied(store, shard, &above.collect())?);
    write(transaction, shard, &change.extents, &upper);
    Edit::plan(store, Some(shard), &cleared, &filled)?.push(transaction, shard);
    Ok(())
}
