//! Levels the bytes on OSDs, across all pools.
//!
//! An OSD's bytes are those of the PGs that target it, so moves that are still under way count as done,
//! and repeated rounds do not overshoot.

use std::collections::BTreeMap;

use cuttle_model::{OsdId, PgId};
use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::layout::Layout;
use crate::planner::{Load, Loads, NEAR_FULL};

/// A copy goes to one of so many least loaded OSDs, at random, so that no single one is swamped.
const TAKERS: usize = 3;
/// These two bound the search for one move, which would otherwise grow with the square of the cluster.
const GIVERS_TRIED_MAX: usize = 32;
const PGS_TRIED_MAX: usize = 16;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Goal {
    /// Bytes in proportion to weight, on every OSD.
    Even,
    /// Less on the OSDs that are nearly full, whatever their weight.
    Relieve,
}

#[derive(Clone, Copy)]
struct Fill {
    bytes: f64,
    capacity: f64,
    /// What `bytes` should be in proportion to.
    scale: f64,
}

pub fn level(
    layouts: &mut [Layout],
    loads: &Loads,
    rng: &mut impl Rng,
    goal: Goal,
    bytes_of: impl Fn(PgId) -> u64,
    moves_max: usize,
) {
    let mut fills = BTreeMap::new();
    for layout in layouts.iter() {
        for (&id, holder) in layout.holders.iter().filter(|(_, holder)| holder.up) {
            let osd = &layout.map.osds[&id];
            let capacity = osd.capacity_bytes.max(1) as f64;
            let scale = if goal == Goal::Even { osd.weight.0 as f64 } else { capacity };
            let bytes: f64 = holder.pgs.iter().map(|&index| bytes_of(layout.pgs[index].id) as f64).sum();
            fills.entry(id).or_insert(Fill { bytes: 0.0, capacity, scale }).bytes += bytes;
        }
    }
    for _ in 0..moves_max {
        let mut givers: Vec<_> = fills.iter().map(|(&osd, fill)| (osd, fill.bytes / fill.scale)).collect();
        givers.retain(|&(osd, _)| goal == Goal::Even || loads.is_near_full(osd));
        givers.sort_by(|(_, a), (_, b)| b.total_cmp(a));
        let found = givers.into_iter().take(GIVERS_TRIED_MAX).find_map(|(from, _)| {
            let mut held = copies_on(layouts, from);
            held.shuffle(rng);
            held.into_iter().take(PGS_TRIED_MAX).find_map(|(pool, index)| {
                let bytes = bytes_of(layouts[pool].pgs[index].id) as f64;
                let to = *takers(&layouts[pool], index, from, bytes, &fills, loads).choose(rng)?;
                Some((pool, index, from, to, bytes))
            })
        });
        let Some((pool, index, from, to, bytes)) = found else { return };
        layouts[pool].move_copy(index, from, to);
        fills.entry(from).and_modify(|fill| fill.bytes -= bytes);
        fills.entry(to).and_modify(|fill| fill.bytes += bytes);
    }
}

/// As indices of a pool and of a PG.
fn copies_on(layouts: &[Layout], osd: OsdId) -> Vec<(usize, usize)> {
    let holders =
        layouts.iter().enumerate().filter_map(|(pool, layout)| Some((pool, layout.holders.get(&osd)?)));
    holders.flat_map(|(pool, holder)| holder.pgs.iter().map(move |&index| (pool, index))).collect()
}

/// The least loaded OSDs that may take a copy, and that are enough emptier than `from` to gain by it.
fn takers(
    layout: &Layout,
    index: usize,
    from: OsdId,
    bytes: f64,
    fills: &BTreeMap<OsdId, Fill>,
    loads: &Loads,
) -> Vec<OsdId> {
    let giver = fills[&from];
    let mut takers: Vec<_> = (fills.iter())
        // Half of the PG on each side: the test for a smaller sum of squares, so moves never go in circles.
        .filter(|(_, fill)| {
            bytes > 0.0 && (fill.bytes + bytes / 2.0) / fill.scale < (giver.bytes - bytes / 2.0) / giver.scale
        })
        .filter(|&(&to, _)| layout.may_move(index, from, to))
        .filter_map(|(&to, fill)| {
            let load = loads.of(to);
            let after = load.fill.max(fill.bytes / fill.capacity) + bytes / fill.capacity;
            (after < NEAR_FULL).then_some((to, Load { fill: after, ..load }.combined()))
        })
        .collect();
    takers.sort_by(|(_, a), (_, b)| a.total_cmp(b));
    takers.into_iter().take(TAKERS).map(|(to, _)| to).collect()
}
