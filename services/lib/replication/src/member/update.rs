//! The calls that change a copy. Each is one transaction, and returns false if it changed nothing.

use bytes::Bytes;
use cuttle_model::Version;
use cuttle_model::limits::OBJECT_BYTES_MAX;
use cuttle_proto::ranges::{Ranges, span};
use cuttle_proto::v1;
use cuttle_store::{Device, Op, Transaction};
use prost::Message;

use crate::erasure::shard;
use crate::error::Result;
use crate::layout::{self, tagged, version};
use crate::node::{Address, Node};
use crate::patch;
use crate::replica::{Grant, Replica};

pub fn set_info<D: Device>(
    node: &mut Node<D>,
    replica: &mut Replica,
    change: impl FnOnce(&mut v1::ReplicaInfo),
) -> Result<bool> {
    let mut info = replica.info;
    change(&mut info);
    replica.set_info(node, Transaction::new(), info)?;
    Ok(true)
}

/// Promises to obey the PG's epoch in the map, and no earlier one.
pub fn adopt<D: Device>(node: &mut Node<D>, replica: &mut Replica) -> Result<bool> {
    let map = node.map.clone();
    let pg = &map.pgs[&replica.id];
    let serial = map.pools.get(&replica.id.pool()).map_or(0, |pool| pool.scrub_serial);
    let position = pg.members.iter().position(|&member| Some(member) == node.member());
    let first_shard = position.filter(|_| is_erasure(node, replica)).map(|position| position as u32);
    (replica.last_call, replica.enlisted) = (None, false);
    set_info(node, replica, |info| {
        info.adopted = pg.epoch.0;
        if pg.creating {
            (info.complete, info.shard) = (true, first_shard);
            info.scrubbed = Some(v1::ScrubMarks { light_time: map.time, deep_time: map.time, serial });
        }
        if info.complete {
            info.salvaged = pg.salvaged.0;
        }
    })
}

fn is_erasure<D: Device>(node: &Node<D>, replica: &Replica) -> bool {
    node.map.pools.get(&replica.id.pool()).is_some_and(|pool| pool.redundancy.is_erasure())
}

/// Rolls a member forward in one step, so that it holds every acknowledged write at every moment.
pub fn extend<D: Device>(
    node: &mut Node<D>,
    replica: &mut Replica,
    extend: v1::Extend,
    answer: &mut v1::Answer,
) -> Result<bool> {
    let after = version(extend.after);
    if replica.head != after {
        let last = extend.entries.last().map_or(after, |entry| version(entry.version));
        return replica.continues(&mut node.store, last);
    }
    let mut sequences = extend.entries.iter().map(|entry| version(entry.version).sequence).zip(1..);
    if !sequences.all(|(sequence, step)| after.sequence.checked_add(step) == Some(sequence)) {
        return Ok(false);
    }
    let Some(transaction) = patched(node, replica, extend.patches)? else { return Ok(false) };
    answer.full = !replica.extend(
        node,
        transaction,
        extend.entries.iter().map(|entry| (entry, entry.encode_to_vec().into())),
    )?;
    Ok(!answer.full)
}

/// Starts a new history from whatever is here. No other copy shares its head, so all are compared anew.
pub fn salvage<D: Device>(node: &mut Node<D>, replica: &mut Replica) -> Result<bool> {
    let salvaged = node.map.pgs[&replica.id].salvaged.0;
    if replica.info.salvaged >= salvaged {
        return Ok(false);
    }
    tracing::warn!(pg = %replica.id, "going on from an incomplete copy, as `osd lost` allows");
    let head = Version { epoch: replica.adopted(), sequence: replica.head.sequence + 1 };
    let mut state = replica.describe(&mut node.store)?;
    let shard = replica.info.shard.or(is_erasure(node, replica).then_some(0));
    state.info = state.info.map(|info| v1::ReplicaInfo { complete: true, salvaged, shard, ..info });
    let grant = replica.grant;
    replace(node, replica, v1::Enlist { head: Some(head.into()), entries: Vec::new(), ..state }, grant)
}

/// Gives up the claim to be complete. A wrong object gets a version that no other copy has.
pub fn distrust<D: Device>(
    node: &mut Node<D>,
    replica: &mut Replica,
    wrong: Option<(Bytes, u64)>,
) -> Result<bool> {
    replica.enlisted = false;
    let mut transaction = Transaction::new();
    if let Some((object, call)) = wrong.filter(|(object, _)| layout::holds(replica.id, object)) {
        transaction.push(object, Op::Tag(layout::tag(layout::unfinished(replica.adopted(), call))));
    }
    replica.set_info(node, transaction, v1::ReplicaInfo { complete: false, ..replica.info })?;
    Ok(true)
}

pub fn enlist<D: Device>(
    node: &mut Node<D>,
    replica: &mut Replica,
    from: Address,
    state: v1::Enlist,
) -> Result<bool> {
    let info =
        v1::ReplicaInfo { adopted: replica.info.adopted, complete: false, ..state.info.unwrap_or_default() };
    if replica.is_coded() && replica.info.shard != info.shard {
        return Ok(false);
    }
    // A primary enlists only after it has waited out every earlier lease.
    let own = if replica.grant.holder == Some(from.osd) { replica.grant.until } else { node.now };
    let grant = Grant { holder: Some(from.osd), until: own };
    replica.enlisted = replace(node, replica, v1::Enlist { info: Some(info), ..state }, grant)?;
    Ok(replica.enlisted)
}

fn replace<D: Device>(
    node: &mut Node<D>,
    replica: &mut Replica,
    state: v1::Enlist,
    grant: Grant,
) -> Result<bool> {
    replica.abandon_staged(node)?;
    let mut transaction = Transaction::new();
    let mut restored = Replica::restore(replica.id, state, grant, &mut transaction);
    let taken = node.try_submit(transaction)?;
    if taken {
        restored.keeps_long_log = replica.keeps_long_log;
        *replica = restored;
    }
    Ok(taken)
}

pub fn import<D: Device>(
    node: &mut Node<D>,
    replica: &Replica,
    import: v1::Import,
    answer: &mut v1::Answer,
) -> Result<bool> {
    let mut bytes: u64 =
        import.patches.iter().flat_map(|patch| &patch.extents).map(|extent| extent.data.len() as u64).sum();
    let mut replaced = 0;
    for patch in import.patches.iter().filter(|patch| layout::holds(replica.id, &patch.object)) {
        if let Some(change) = patch.change.as_ref().filter(|change| shard::is_valid(change)) {
            let rows = if change.replace { (0..shard::PLANE).into() } else { Ranges::of(&change.dropped) };
            let key = layout::shard_key(&patch.object);
            replaced += shard::occupied(&mut node.store, &key, &shard::in_both_planes(&rows))?.bytes();
            bytes += shard::data_bytes(change);
        }
        let whole = [v1::Range { offset: 0, length: OBJECT_BYTES_MAX }];
        for range in if patch.replace { &whole[..] } else { &patch.ranges } {
            replaced += Ranges::from_iter(node.store.allocated(&patch.object, span(range))?).bytes();
        }
    }
    // Catch-up stops taking space before clients must, unless its PG is stalled without it. It may rewrite
    // what is here even when full.
    let up = node.map.pgs[&replica.id].members.iter().filter(|&&member| node.map.is_up(member)).count();
    let is_stalled = node.map.pools.get(&replica.id.pool()).is_some_and(|pool| up < pool.min_size.into());
    let kept = if is_stalled { node.margin() / 2 } else { node.margin() * 3 / 2 };
    answer.full = bytes > replaced && node.store.space().available < kept + bytes;
    if answer.full || replica.info.complete {
        return Ok(false);
    }
    let Some(transaction) = patched(node, replica, import.patches)? else { return Ok(false) };
    answer.full = !node.try_submit(transaction)?;
    node.counters.recovered_bytes += if answer.full { 0 } else { bytes };
    Ok(!answer.full)
}

/// Equal versions mean equal contents, so this is safe at any time and any number of times.
pub fn mend<D: Device>(node: &mut Node<D>, replica: &Replica, patch: v1::Patch) -> Result<bool> {
    let at = version(patch.to);
    let fits = at != Version::NONE && layout::holds(replica.id, &patch.object);
    if !fits || tagged(node.store.stat(&patch.object)?.as_ref()) != at {
        return Ok(false);
    }
    let mut transaction = Transaction::new();
    if replica.is_coded() && !patch::push_change(&mut node.store, replica, &mut transaction, &patch)? {
        return Ok(false);
    }
    patch::data_ops(&patch).for_each(|op| transaction.push(patch.object.clone(), op));
    node.try_submit(transaction)
}

fn patched<D: Device>(
    node: &mut Node<D>,
    replica: &Replica,
    patches: Vec<v1::Patch>,
) -> Result<Option<Transaction>> {
    let mut transaction = Transaction::new();
    for patch in patches {
        if !patch::push(&mut node.store, replica, &mut transaction, patch)? {
            return Ok(None);
        }
    }
    Ok(Some(transaction))
}
