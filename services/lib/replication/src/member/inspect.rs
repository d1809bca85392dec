//! The calls that change nothing. Each fills in the answer, and returns false to refuse.

use std::collections::BTreeMap;

use bytes::Bytes;
use cuttle_model::Version;
use cuttle_model::limits::PAGE_ENTRIES_MAX;
use cuttle_proto::v1;
use cuttle_store::{Device, Stat, Store};
use prost::Message;

use crate::error::Result;
use crate::layout::{self, tagged, version};
use crate::node::Node;
use crate::patch::{self, Delta, PART_BYTES};
use crate::primary::{WINDOW_BYTES_MAX, WINDOW_ENTRIES_MAX};
use crate::replica::{Replica, staged_version};

pub fn state<D: Device>(
    node: &mut Node<D>,
    replica: &Replica,
    query: v1::Query,
    answer: &mut v1::Answer,
) -> Result<bool> {
    answer.info = Some(replica.info);
    answer.head = Some(replica.head.into());
    answer.staged = replica.staged.iter().map(|write| staged_version(write).into()).collect();
    answer.lease_holder = replica.grant.holder.map(|holder| holder.0);
    answer.lease_microseconds = replica.grant.until.saturating_sub(node.now).as_micros() as u64;
    if query.with_log {
        answer.entries = replica.recent_entries(&mut node.store)?;
    }
    Ok(true)
}

/// Members differ by one window, or two if one lost its last batch. A longer tail is refused, and the
/// member that needs it is caught up as a newcomer.
pub fn tail<D: Device>(
    node: &mut Node<D>,
    replica: &Replica,
    after: Version,
    answer: &mut v1::Answer,
) -> Result<bool> {
    let is_near = replica.head.sequence.saturating_sub(after.sequence) <= 2 * WINDOW_ENTRIES_MAX as u64;
    if !is_near || !replica.info.complete {
        return Ok(false);
    }
    let Some(entries) = replica.continuation(&mut node.store, after)? else { return Ok(false) };
    let mut deltas = BTreeMap::<Bytes, Delta>::new();
    for entry in entries.iter().filter(|entry| layout::holds(replica.id, &entry.object)) {
        deltas.entry(entry.object.clone()).or_default().add(entry);
    }
    let (mut patches, mut bytes) =
        (Vec::new(), entries.iter().map(|entry| entry.encoded_len() as u64).sum::<u64>());
    for (object, delta) in deltas {
        let patch = delta.outline(&mut node.store, object)?;
        bytes += patch::metadata_weight(&patch);
        for range in &patch.ranges {
            let filled = node.store.allocated(&patch.object, cuttle_proto::ranges::span(range))?;
            bytes += filled.iter().map(|range| range.end - range.start).sum::<u64>();
        }
        if bytes > 3 * WINDOW_BYTES_MAX {
            return Ok(false);
        }
        patches.push(patch);
    }
    (answer.entries, answer.patches) = (entries, patches);
    Ok(true)
}

/// Finds the last entry that both logs share, and names what either has touched since.
pub fn changes<D: Device>(
    node: &mut Node<D>,
    replica: &Replica,
    theirs: &v1::Changes,
    answer: &mut v1::Answer,
) -> Result<bool> {
    let from_the_start = theirs.entries.first().is_some_and(|entry| version(entry.version).sequence == 1);
    let points = theirs.entries.iter().rev().map(|entry| version(entry.version));
    for point in
        [version(theirs.head)].into_iter().chain(points).chain(from_the_start.then_some(Version::NONE))
    {
        if !replica.continues(&mut node.store, point)? {
            continue;
        }
        let Some(ours) = replica.continuation(&mut node.store, point)? else { break };
        let divergent =
            theirs.entries.iter().filter(|entry| version(entry.version).sequence > point.sequence);
        let mut touched = BTreeMap::<&Bytes, u64>::new();
        for entry in ours.iter().chain(divergent).filter(|entry| layout::holds(replica.id, &entry.object)) {
            let bytes = touched.entry(&entry.object).or_default();
            *bytes = entry.ranges.iter().fold(*bytes, |sum, range| sum.saturating_add(range.length));
        }
        for (object, bytes) in touched {
            let stat = node.store.stat(object)?;
            let state = describe(&mut node.store, replica, object.clone(), stat)?;
            answer.objects.push(v1::ObjectState { bytes: bytes.min(state.bytes), ..state });
        }
        return Ok(true);
    }
    Ok(false)
}

pub fn survey<D: Device>(
    node: &mut Node<D>,
    replica: &Replica,
    from: Bytes,
    answer: &mut v1::Answer,
) -> Result<bool> {
    let [first, until] = layout::object_bounds(replica.id);
    let from = from.max(first);
    if from >= until {
        return Ok(true);
    }
    let mut page = node.store.list(&from, &until, PAGE_ENTRIES_MAX + 1)?;
    if page.len() > PAGE_ENTRIES_MAX {
        answer.next = page.pop().expect("the page is not empty").0;
    }
    for (object, stat) in page {
        answer.objects.push(describe(&mut node.store, replica, object, Some(stat))?);
    }
    Ok(true)
}

pub fn versions<D: Device>(
    node: &mut Node<D>,
    replica: &Replica,
    names: v1::Names,
    answer: &mut v1::Answer,
) -> Result<bool> {
    if names.objects.len() > PAGE_ENTRIES_MAX
        || !names.objects.iter().all(|object| layout::holds(replica.id, object))
    {
        return Ok(false);
    }
    for object in names.objects {
        let stat = node.store.stat(&object)?;
        answer.objects.push(describe(&mut node.store, replica, object, stat)?);
    }
    Ok(true)
}

pub fn export<D: Device>(
    node: &mut Node<D>,
    replica: &Replica,
    export: v1::Export,
    answer: &mut v1::Answer,
) -> Result<bool> {
    if !export.items.iter().all(|item| layout::holds(replica.id, &item.object)) {
        return Ok(false);
    }
    let mut weight = 0;
    for item in export.items {
        let base = version(item.base);
        let delta = match item.resume {
            None => Delta::since(&mut node.store, replica, &item.object, base)?,
            Some(_) => None,
        };
        let (patch, resume) = match delta {
            Some(delta) => (delta.outline(&mut node.store, item.object)?, None),
            None => {
                patch::outline_part(&mut node.store, item.object, base, &item.resume.unwrap_or_default())?
            }
        };
        weight += patch::weight(&patch);
        answer.patches.push(patch);
        answer.resume = resume;
        if answer.resume.is_some() || weight >= PART_BYTES {
            break;
        }
    }
    Ok(true)
}

fn describe<D: Device>(
    store: &mut Store<D>,
    replica: &Replica,
    object: Bytes,
    stat: Option<Stat>,
) -> Result<v1::ObjectState> {
    let (version, stat) = (Some(tagged(stat.as_ref()).into()), stat.unwrap_or_default());
    Ok(v1::ObjectState {
        bytes: replica.data_bytes(store, &object, &stat)?,
        object,
        version,
        size: stat.size,
    })
}
