//! Gives a newcomer to an erasure-coded PG its position in the code, and the blocks of that shard.
//!
//! A position belongs to a copy, not to a place in the list of targets. So a newcomer takes over one shard, and
//! no other moves.

use cuttle_model::limits::OBJECT_BYTES_MAX;
use cuttle_model::{Level, OsdId};
use cuttle_proto::ranges::Ranges;
use cuttle_proto::v1::{self, call::Body};

use super::fetch::{Source, together};
use super::repair::report_loss;
use crate::erasure::{Code, Sheet};
use crate::layout::version;
use crate::patch::PART_BYTES;
use crate::primary::control::{Control, Failed, Handle};

/// A position that nobody has, or else that of a member which is to leave. It prefers the one that the newcomer
/// has data for, and then the member with which it would otherwise share a failure domain.
fn position(control: &Control, newcomer: OsdId, had: Option<usize>) -> Option<usize> {
    let level = control.pool().failure_domain;
    let domain = |osd| {
        let location = &control.map.osds.get(&osd)?.location;
        location.get(&level).filter(|_| level != Level::Osd)
    };
    let is_leaving = |osd: OsdId| osd != control.me.osd && !control.pg().targets.contains(&osd);
    let open =
        control.holders.iter().copied().enumerate().filter(|(_, holder)| holder.is_none_or(is_leaving));
    let rank = |&(shard, holder): &(usize, Option<OsdId>)| {
        let is_neighbour = holder.and_then(domain).is_some_and(|name| domain(newcomer) == Some(name));
        (holder.is_some(), !is_neighbour, had != Some(shard))
    };
    open.min_by_key(rank).map(|(shard, _)| shard)
}

/// Chooses the newcomer's position, and has it delete what it holds of another.
pub async fn assign(pg: &Handle, newcomer: OsdId, mut had: Option<u32>) -> Result<u32, Failed> {
    let shard = pg.with(|control| position(control, newcomer, had.map(|had| had as usize)));
    let shard = shard.ok_or(Failed::Refused)? as u32;
    while had.is_some_and(|had| had != shard) {
        had = pg.call(newcomer, Body::Clear(true)).await?.info.and_then(|info| info.shard);
    }
    Ok(shard)
}

pub struct Rebuilt {
    /// That of the object, in the rows that were asked for.
    outline: Ranges,
    pub extents: Vec<v1::Extent>,
    pub is_whole: bool,
}

pub async fn rebuild_rows(
    pg: &Handle,
    source: &mut Source,
    holder: OsdId,
    shard: usize,
    rows: &Ranges,
) -> Result<Rebuilt, Failed> {
    let code = pg.get().code();
    let outline = source.outline(holder, &code.bytes(rows)).await?;
    let mut wanted = vec![Ranges::default(); code.shards()];
    let mut sheet = Sheet::new(code, &outline);
    wanted[shard] = sheet.stored[shard].clone();
    source.obtain(&mut sheet, &wanted).await?;
    Ok(Rebuilt {
        outline,
        extents: sheet.shard_extents(shard, rows),
        is_whole: sheet.lacking(&wanted).is_empty(),
    })
}

/// The bytes whose outline a patch replaces, and the rows whose blocks it must carry.
fn reach(code: &Code, patch: &v1::Patch) -> (Ranges, Ranges) {
    let cut: Ranges = patch.shrunk.iter().map(|&size| size..OBJECT_BYTES_MAX).collect();
    let covered = Ranges::of(&patch.ranges);
    let edge = code.rows(&cut).without(&code.whole_rows(&cut));
    (covered.with(&cut), code.rows(&covered).with(&edge))
}

/// Adds the blocks of a shard to an export of locked objects. It keeps only as many patches as fit one message.
pub async fn add_blocks(pg: &Handle, shard: usize, export: &mut v1::Answer) -> Result<(), Failed> {
    let (code, mut bytes) = (pg.get().code(), 0);
    let fits = |patch: &&v1::Patch| {
        let before = bytes;
        bytes += code.bytes(&reach(&code, patch).1).bytes();
        before < PART_BYTES
    };
    let count = export.patches.iter().take_while(fits).count();
    if count < export.patches.len() {
        export.patches.truncate(count);
        export.resume = None;
    }
    let changed = export.patches.iter_mut().filter(|patch| version(patch.from) != version(patch.to));
    together(changed.map(|patch| add_to(pg, &code, shard, patch))).await
}

/// What cannot be decoded is left out, so that it reads as an error there too. But nothing is given up while a
/// member is absent, since that one may have the missing block.
async fn add_to(pg: &Handle, code: &Code, shard: usize, patch: &mut v1::Patch) -> Result<(), Failed> {
    let (cleared, rows) = reach(code, patch);
    let is_gone = version(patch.to) == cuttle_model::Version::NONE;
    let mut change = v1::ShardChange { replace: patch.replace || is_gone, ..v1::ShardChange::default() };
    if !is_gone && !cleared.is_empty() {
        let me = pg.get().me.osd;
        let mut source = Source::new(pg, patch.object.clone(), version(patch.to), true);
        let rebuilt = rebuild_rows(pg, &mut source, me, shard, &rows).await?;
        if !rebuilt.is_whole {
            if pg.get().lacks_a_member {
                return Err(Failed::Refused);
            }
            report_loss(pg, &patch.object);
        }
        change.filled = rebuilt.outline.shared_with(&cleared).to_wire();
        change.dropped = rows.with(&code.whole_rows(&cleared)).to_wire();
        (change.cleared, change.extents) = (cleared.to_wire(), rebuilt.extents);
    }
    patch.change = Some(change);
    Ok(())
}
