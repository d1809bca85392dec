//! Decides what a write does, against the primary's copy with all earlier writes applied.

use std::collections::BTreeMap;

use bytes::Bytes;
use cuttle_model::Version;
use cuttle_model::limits::ATTRIBUTES_BYTES_MAX;
use cuttle_proto::ranges::{extent_span, wire};
use cuttle_proto::v1::{self, Outcome, condition, step::Kind};
use cuttle_store::{Device, Store};

use crate::erasure::outline::PIECES_MAX;
use crate::error::Result;
use crate::layout::tagged;

/// The unit in which stores allocate.
const BLOCK_BYTES: u64 = 4096;
/// The longest attribute in which a discard may note what it zeroed. Stores keep a reserve for such values.
const NOTE_BYTES_MAX: usize = 4096;

/// The most space that a write can take up. It is 0 for deletes and discards, which a full cluster must take.
pub fn growth<D: Device>(store: &mut Store<D>, object: &Bytes, write: &v1::Write) -> Result<u64> {
    if let [v1::Step { kind: Some(Kind::Zero(_)) }, v1::Step { kind: Some(Kind::SetAttribute(note)) }] =
        &write.steps[..]
        && note.key.len() + note.value.len() <= NOTE_BYTES_MAX
    {
        return Ok(0);
    }
    let mut bytes = 0;
    for step in &write.steps {
        bytes += match &step.kind {
            Some(Kind::Write(extent)) => {
                extent_span(extent).end.next_multiple_of(BLOCK_BYTES).max(extent.offset + 1)
                    - extent.offset / BLOCK_BYTES * BLOCK_BYTES
            }
            Some(Kind::SetAttribute(pair) | Kind::SetKey(pair)) => (pair.key.len() + pair.value.len()) as u64,
            Some(Kind::Truncate(_)) if store.stat(object)?.is_none() => object.len() as u64,
            _ => 0,
        };
    }
    Ok(bytes)
}

/// The entry to log as `version`, and the steps that have an effect. A write that fails is logged too,
/// with no steps, so that a late repeat of it cannot succeed.
pub fn plan<D: Device>(
    store: &mut Store<D>,
    object: &Bytes,
    write: v1::Write,
    version: Version,
    refusal: Option<Outcome>,
) -> Result<(v1::Entry, Vec<v1::Step>)> {
    let stat = store.stat(object)?;
    let prior = tagged(stat.as_ref());
    let (mut exists, mut size) = (stat.is_some(), stat.map_or(0, |stat| stat.size));
    let outcome = match refusal {
        Some(refusal) => refusal,
        None if !conditions_hold(store, object, prior, &write.conditions)? => Outcome::ConditionFailed,
        None if !attributes_fit(store, object, &write.steps)? => Outcome::Invalid,
        None => Outcome::Ok,
    };
    let mut entry = v1::Entry::default();
    let mut steps = if outcome == Outcome::Ok { write.steps } else { Vec::new() };
    steps.retain(|step| {
        match step.kind.as_ref().expect("steps are checked on arrival") {
            Kind::Zero(_) | Kind::Remove(_) | Kind::RemoveAttribute(_) | Kind::RemoveKey(_) if !exists => {
                return false;
            }
            Kind::Remove(_) => {
                entry = v1::Entry { removed: true, ..v1::Entry::default() };
                (exists, size) = (false, 0);
                return true;
            }
            Kind::Write(extent) if extent.data.is_empty() => {}
            Kind::Write(extent) => {
                size = size.max(extent_span(extent).end);
                entry.ranges.push(wire(extent_span(extent)));
            }
            Kind::Zero(range) => entry.ranges.push(*range),
            &Kind::Truncate(to) => (size, entry.shrunk) = (to, Some(to.min(entry.shrunk.unwrap_or(to)))),
            Kind::SetKey(v1::Pair { key, .. }) | Kind::RemoveKey(key) => entry.keys.push(key.clone()),
            Kind::SetAttribute(_) | Kind::RemoveAttribute(_) => {}
        }
        exists = true;
        true
    });
    // An empty write creates its object and no more, wherever it points.
    for step in &mut steps {
        if let Some(Kind::Write(extent)) = &mut step.kind
            && extent.data.is_empty()
        {
            extent.offset = 0;
        }
    }
    let after = match (steps.is_empty(), exists) {
        (true, _) => prior,
        (false, true) => version,
        (false, false) => Version::NONE,
    };
    let result = v1::WriteResult {
        sequence: write.sequence,
        outcome: outcome.into(),
        version: Some(after.into()),
        size,
    };
    let entry = v1::Entry {
        version: Some(version.into()),
        object: if steps.is_empty() { Bytes::new() } else { object.clone() },
        prior: Some(prior.into()),
        exists,
        session: write.session,
        floor: write.floor,
        born: write.born,
        result: Some(result),
        ..entry
    };
    Ok((entry, steps))
}

pub fn reply(result: v1::WriteResult) -> v1::Reply {
    let detail = match result.outcome() {
        Outcome::Invalid => {
            format!(
                "an object's attributes may total {ATTRIBUTES_BYTES_MAX} bytes; use its keys for more. \
                 In an erasure-coded pool its data may lie in {PIECES_MAX} pieces; fill the holes between them"
            )
        }
        Outcome::Damaged => {
            "it depends on a block that is lost; overwrite the whole 4 KiB of that block too".into()
        }
        _ => String::new(),
    };
    v1::Reply {
        outcome: result.outcome,
        detail,
        version: result.version,
        size: result.size,
        ..v1::Reply::default()
    }
}

fn conditions_hold<D: Device>(
    store: &mut Store<D>,
    object: &Bytes,
    version: Version,
    conditions: &[v1::Condition],
) -> Result<bool> {
    for condition in conditions {
        let holds = match condition.kind.as_ref().expect("conditions are checked on arrival") {
            condition::Kind::Exists(exists) => *exists == (version != Version::NONE),
            condition::Kind::Version(expected) => Version::from(*expected) == version,
            condition::Kind::Key(expected) => store.value(object, &expected.key)? == expected.value,
            condition::Kind::Attribute(expected) => {
                let found = store.attributes(object)?.into_iter().find(|(name, _)| *name == expected.key);
                found.map(|(_, value)| value) == expected.value
            }
        };
        if !holds {
            return Ok(false);
        }
    }
    Ok(true)
}

fn attributes_fit<D: Device>(store: &mut Store<D>, object: &Bytes, steps: &[v1::Step]) -> Result<bool> {
    if !steps.iter().any(|step| matches!(step.kind, Some(Kind::SetAttribute(_)))) {
        return Ok(true);
    }
    let mut attributes: BTreeMap<_, _> = store.attributes(object)?.into_iter().collect();
    for step in steps {
        match &step.kind {
            Some(Kind::Remove(_)) => attributes.clear(),
            Some(Kind::RemoveAttribute(name)) => drop(attributes.remove(name)),
            Some(Kind::SetAttribute(pair)) => drop(attributes.insert(pair.key.clone(), pair.value.clone())),
            _ => {}
        }
    }
    Ok(attributes.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>() <= ATTRIBUTES_BYTES_MAX)
}
