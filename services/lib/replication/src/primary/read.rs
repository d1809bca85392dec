//! Answers reads and listings from the primary's copy. The caller holds back what is not committed.

use bytes::Bytes;
use cuttle_model::limits::{PAGE_ENTRIES_MAX, REQUEST_METADATA_BYTES_MAX};
use cuttle_model::{Namespace, PgId};
use cuttle_proto::ranges::{span, wire};
use cuttle_proto::v1::{self, Outcome};
use cuttle_store::{Device, Store};

use crate::error::Result;
use crate::layout::{self, tagged};
use crate::patch::pair;
use crate::request::Refusal;

/// Keys fetched from the store at once, which bounds what a scan reads past its byte limit.
const KEYS_PER_FETCH: usize = 64;
/// Ranges in one reply. More are merged into the last, which may then include holes.
const ALLOCATED_RANGES_MAX: usize = 65_536;

/// Everything of a read's reply but its data.
pub fn describe<D: Device>(store: &mut Store<D>, object: &Bytes, read: &v1::Read) -> Result<v1::Reply> {
    let stat = store.stat(object)?;
    let version = Some(tagged(stat.as_ref()).into());
    let mut reply = v1::Reply { outcome: Outcome::Ok.into(), version, ..v1::Reply::default() };
    let Some(stat) = stat else { return Ok(reply) };
    reply.size = stat.size;
    if let Some(range) = &read.allocated {
        reply.allocated = at_most_enough(store.allocated(object, span(range))?);
    }
    if read.attributes {
        reply.attributes = store.attributes(object)?.into_iter().map(pair).collect();
    }
    let mut bytes = 0;
    for key in &read.keys {
        let Some(value) = store.value(object, key)? else { continue };
        bytes += key.len() + value.len();
        if bytes > REQUEST_METADATA_BYTES_MAX {
            let detail =
                format!("these keys hold over {REQUEST_METADATA_BYTES_MAX} bytes; read fewer at once");
            return Ok(Refusal::new(Outcome::Invalid, detail).into());
        }
        reply.keys.push(v1::Pair { key: key.clone(), value });
    }
    if let Some(scan) = &read.scan {
        reply.more_keys = scan_keys(store, object, scan, &mut reply.keys)?;
    }
    Ok(reply)
}

pub fn at_most_enough(mut ranges: Vec<std::ops::Range<u64>>) -> Vec<v1::Range> {
    if ranges.len() > ALLOCATED_RANGES_MAX {
        ranges[ALLOCATED_RANGES_MAX - 1].end = ranges[ranges.len() - 1].end;
        ranges.truncate(ALLOCATED_RANGES_MAX);
    }
    ranges.into_iter().map(wire).collect()
}

/// Returns whether a limit cut the scan short.
fn scan_keys<D: Device>(
    store: &mut Store<D>,
    object: &Bytes,
    scan: &v1::KeyScan,
    found: &mut Vec<v1::Pair>,
) -> Result<bool> {
    let (mut from, mut bytes) = (scan.from.clone(), 0);
    while scan.until.is_empty() || from < scan.until {
        let page = store.keys(object, &from, &scan.until, KEYS_PER_FETCH)?;
        let Some((last, _)) = page.last() else { break };
        from = layout::after(last);
        for (key, value) in page {
            bytes += key.len() + value.len();
            if found.len() == page_size(scan.limit) || bytes > REQUEST_METADATA_BYTES_MAX {
                return Ok(true);
            }
            found.push(v1::Pair { key, value });
        }
    }
    Ok(false)
}

/// Looks at no more than a page of the PG's objects, whatever their namespaces.
pub fn list<D: Device>(
    store: &mut Store<D>,
    pg: PgId,
    namespace: Namespace,
    list: &v1::List,
) -> Result<v1::Reply> {
    let cursor = list.from.clone().unwrap_or_default();
    let prefix = layout::hash_prefix(pg.pool(), cursor.hash);
    let (from, [_, until]) = ([&prefix[..], &cursor.position].concat(), layout::object_bounds(pg));
    let page = if from < until { store.list(&from, &until, PAGE_ENTRIES_MAX)? } else { Vec::new() };
    let mut cut_short = page.len() == PAGE_ENTRIES_MAX;
    let mut reply = v1::Reply { outcome: Outcome::Ok.into(), ..v1::Reply::default() };
    for (key, stat) in page {
        let Some((object, hash)) = layout::parse_object_key(&key) else { continue };
        // The cursor must not reveal the names in other namespaces.
        let position = match object.namespace == namespace {
            true => layout::after(&key[prefix.len()..]),
            false => Bytes::copy_from_slice(&object.namespace.0.saturating_add(1).to_be_bytes()),
        };
        reply.next = Some(v1::Cursor { hash, position });
        if object.namespace == namespace {
            reply.objects.push(v1::Listed { name: object.name, size: stat.size });
            if reply.objects.len() == page_size(list.limit) {
                cut_short = true;
                break;
            }
        }
    }
    if !cut_short {
        reply.next = pg.last().checked_add(1).map(|hash| v1::Cursor { hash, position: Bytes::new() });
    }
    Ok(reply)
}

fn page_size(asked: u32) -> usize {
    if asked == 0 { PAGE_ENTRIES_MAX } else { PAGE_ENTRIES_MAX.min(asked as usize) }
}
