//! What only a copy of an erasure-coded PG does: it stages writes, and hands out blocks of its shard.

use cuttle_model::Version;
use cuttle_model::limits::{OBJECT_BYTES_MAX, PEER_MESSAGE_BYTES_MAX};
use cuttle_proto::ranges::{Ranges, extent_span};
use cuttle_proto::v1;
use cuttle_store::Device;

use super::update;
use crate::erasure::{outline, shard};
use crate::error::Result;
use crate::housekeeping::{self, OBJECTS_PER_TICK};
use crate::layout::{self, tagged, version};
use crate::node::{Address, Deferred, Node};
use crate::replica::{Replica, last_entry, staged_version};

pub fn append<D: Device>(
    node: &mut Node<D>,
    replica: &mut Replica,
    from: Address,
    append: v1::Append,
) -> Result<()> {
    let Some(last) = append.staged.as_ref().and_then(|write| write.entries.last()) else { return Ok(()) };
    let (named, tip) = (version(last.version), replica.tip());
    let ack = v1::Ack { pg: append.pg, epoch: append.epoch, sequence: named.sequence };
    if append.epoch != replica.info.adopted || named.epoch != replica.adopted() {
        return Ok(());
    }
    let is_repeat = named.epoch == tip.epoch && named.sequence <= tip.sequence;
    if (replica.info.complete || replica.enlisted) && (is_repeat || stage(node, replica, append, &mut false)?)
    {
        node.defer(Deferred::Ack(from, ack));
    }
    Ok(())
}

/// Returns whether the write follows the tip, and is now staged.
pub fn stage<D: Device>(
    node: &mut Node<D>,
    replica: &mut Replica,
    append: v1::Append,
    is_full: &mut bool,
) -> Result<bool> {
    let tip = replica.tip();
    let Some(mut write) = append.staged.filter(|write| is_valid(write, tip)) else { return Ok(false) };
    if version(append.predecessor) != tip
        || replica.info.shard != Some(write.shard)
        || !replica.settle(node, version(append.committed))?
    {
        return Ok(false);
    }
    let (object, prior) = (&last_entry(&write).object, version(write.entries[0].prior));
    let is_ours = layout::holds(replica.id, object);
    // A newcomer skips the objects that it has yet to be sent.
    let applies = is_ours && tagged(node.store.stat(object)?.as_ref()) == prior;
    if is_ours && (!applies && replica.info.complete || replica.staged_for(object).is_some()) {
        let entry = staged_version(&write);
        tracing::error!(pg = %replica.id, %entry, "an object is not what the log says; rebuilding this copy");
        return update::distrust(node, replica, None).map(|_| false);
    }
    if !applies {
        (write.change, write.steps) = (None, Vec::new());
    }
    *is_full = !replica.stage(node, write)?;
    Ok(!*is_full)
}

fn is_valid(write: &v1::Staged, tip: Version) -> bool {
    let follows = |(entry, step): (&v1::Entry, u64)| {
        tip.sequence.checked_add(step) == Some(version(entry.version).sequence)
            && entry.result.is_some_and(|result| result.size <= OBJECT_BYTES_MAX)
    };
    !write.entries.is_empty()
        && write.entries.iter().zip(1..).all(follows)
        && write.change.iter().all(shard::is_valid)
        && shard::are_rows(&write.rows)
}

/// Applies the staged writes up to one, and undoes the rest.
pub fn settle<D: Device>(node: &mut Node<D>, replica: &mut Replica, through: Version) -> Result<bool> {
    if !replica.settle(node, through)? || replica.head != through {
        return Ok(false);
    }
    replica.discard_staged(node)?;
    Ok(true)
}

pub fn recall(replica: &Replica, named: Version, answer: &mut v1::Answer) -> bool {
    answer.recalled = replica
        .staged_as(named)
        .map(|write| v1::Staged { change: replica.change_in(write).cloned(), ..write.clone() });
    answer.recalled.is_some()
}

/// Deletes a page of objects. Once none is left, the copy may take any position in the code.
pub fn clear<D: Device>(node: &mut Node<D>, replica: &mut Replica, answer: &mut v1::Answer) -> Result<bool> {
    let (transaction, is_last) = housekeeping::remove_page(node, replica, &mut { OBJECTS_PER_TICK })?;
    let shard = replica.info.shard.filter(|_| !is_last);
    replica.enlisted = false;
    replica.set_info(node, transaction, v1::ReplicaInfo { complete: false, shard, ..replica.info })?;
    answer.info = Some(replica.info);
    Ok(true)
}

/// Gives nothing of any other version than the one that is asked for, so no decode can mix two.
pub fn fetch<D: Device>(
    node: &mut Node<D>,
    replica: &Replica,
    fetch: &v1::Fetch,
    answer: &mut v1::Answer,
) -> Result<bool> {
    let is_valid = shard::are_rows(&fetch.rows) && shard::are_bytes(&fetch.outline);
    if !is_valid || replica.info.shard != Some(fetch.shard) || !layout::holds(replica.id, &fetch.object) {
        return Ok(false);
    }
    let (rows, asked, wanted) = (Ranges::of(&fetch.rows), Ranges::of(&fetch.outline), version(fetch.version));
    let staged = replica.staged_for(&fetch.object);
    let pending =
        staged.filter(|write| staged_version(write) == wanted).and_then(|write| write.change.as_ref());
    if rows.bytes() >= PEER_MESSAGE_BYTES_MAX as u64
        || (pending.is_none() && tagged(node.store.stat(&fetch.object)?.as_ref()) != wanted)
    {
        return Ok(false);
    }
    let key = layout::shard_key(&fetch.object);
    let placed = staged.map(|write| Ranges::of(&write.placed)).unwrap_or_default();
    let mut filled = outline::within(&mut node.store, &key, &asked)?;
    let (mut places, mut extents) = (shard::in_both_planes(&rows).without(&placed), Vec::new());
    if let Some(change) = pending {
        if change.replace {
            (filled, places) = Default::default();
        }
        filled = filled
            .without(&Ranges::of(&change.cleared))
            .with(&Ranges::of(&change.filled).shared_with(&asked));
        let written = shard::rows_at(&placed).with(&change.extents.iter().map(extent_span).collect());
        let gone = shard::in_both_planes(&written.with(&Ranges::of(&change.dropped)));
        places = places.without(&gone).with(&placed.shared_with(&shard::in_both_planes(&rows)));
        extents.extend(change.extents.iter().flat_map(|extent| shard::parts(extent, &rows)));
    }
    let size = node.store.stat(&key)?.map_or(0, |stat| stat.size);
    let ranges = places.within(0..size).collect::<Ranges>().to_wire();
    answer.filled = filled.to_wire();
    answer.patches = vec![v1::Patch { object: key, ranges, extents, ..v1::Patch::default() }];
    Ok(true)
}
