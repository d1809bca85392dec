//! Checks every block of an erasure-coded object against its checksum and its row, and rewrites the wrong ones.

use bytes::Bytes;
use cuttle_model::OsdId;
use cuttle_proto::ranges::Ranges;
use cuttle_proto::v1::{self, call::Body};
use prost::Message;

use super::fetch::{Source, together};
use crate::erasure::{BLOCK, Sheet};
use crate::layout::{self, version};
use crate::patch::PART_BYTES;
use crate::primary::control::{Failed, Handle};
use crate::primary::scrub::outvote;

/// The objects must be locked.
pub async fn repair_all(pg: &Handle, objects: Vec<Bytes>) -> Result<(), Failed> {
    let states = pg.call_own(Body::Versions(v1::Names { objects })).await?.objects;
    together(states.into_iter().map(|state| repair(pg, state))).await
}

async fn repair(pg: &Handle, state: v1::ObjectState) -> Result<(), Failed> {
    let code = pg.get().code();
    let mut source = Source::new(pg, state.object.clone(), version(state.version), true);
    let end = code.rows(&(0..state.size).into()).bytes();
    let step = (PART_BYTES / code.data_shards() as u64).next_multiple_of(BLOCK);
    let (mut lost, mut mended) = (false, Vec::new());
    for start in (0..end).step_by(step as usize) {
        let bytes = code.bytes(&(start..end.min(start + step)).into());
        let outline = agreed_outline(pg, &source, &state.object, &bytes).await?;
        let mut sheet = Sheet::new(code.clone(), &outline);
        let stored = sheet.stored.clone();
        source.fetch(&mut sheet, &stored).await?;
        let found = sheet.correct(&code.rows(&outline));
        if found.contradicted {
            tracing::error!(pg = %pg.get().id, object = name(&state.object), "data and parity contradict each other");
        }
        lost |= found.lost;
        for (shard, rows) in found.mended.iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
            let Some(holder) = source.holders[shard] else { continue };
            let change = v1::ShardChange { extents: sheet.shard_extents(shard, rows), ..Default::default() };
            let (object, to) = (state.object.clone(), state.version);
            pg.call(holder, Body::Mend(v1::Patch { object, to, change: Some(change), ..Default::default() }))
                .await?;
            mended.push(holder);
        }
    }
    mended.sort();
    mended.dedup();
    if !mended.is_empty() {
        tracing::warn!(pg = %pg.get().id, object = name(&state.object), osds = ?mended, "repaired a damaged shard");
        pg.get().repairs += mended.len() as u64;
    }
    if lost {
        report_loss(pg, &state.object);
    } else {
        pg.get().findings.push((state.object, false));
    }
    Ok(())
}

async fn agreed_outline(
    pg: &Handle,
    source: &Source,
    object: &Bytes,
    bytes: &Ranges,
) -> Result<Ranges, Failed> {
    let osds: Vec<OsdId> = pg.get().intact.clone();
    let mut outlines = vec![Ranges::default(); osds.len()];
    let ask = async |(&osd, outline): (&OsdId, &mut Ranges)| {
        *outline = source.outline(osd, bytes).await?;
        Ok(())
    };
    together(osds.iter().zip(&mut outlines).map(ask)).await?;
    if outlines.iter().all(|outline| *outline == outlines[0]) {
        return Ok(outlines.swap_remove(0));
    }
    let digest = |outline: &Ranges| {
        let encoded = v1::Patch { ranges: outline.to_wire(), ..v1::Patch::default() }.encode_to_vec();
        v1::Digest { hash: xxhash_rust::xxh3::xxh3_64(&encoded), damaged: false }
    };
    let digests: Vec<_> = outlines.iter().map(digest).collect();
    Err(outvote(pg, &osds, &digests, object.clone()).await)
}

pub fn report_loss(pg: &Handle, object: &Bytes) {
    tracing::error!(pg = %pg.get().id, lost = name(object), "too few shards of a block are intact");
    pg.get().findings.push((object.clone(), true));
}

fn name(object: &Bytes) -> Option<String> {
    layout::parse_object_key(object).map(|(name, _)| name.to_string())
}
