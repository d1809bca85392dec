//! Evens out the number of copies and of primaries that each OSD has in one pool.

use std::collections::{BTreeMap, BTreeSet};

use cuttle_model::OsdId;
use rand::Rng;

use crate::layout::Layout;
use crate::planner::Loads;

/// One PG, in the fixed point by which OSDs are ranked.
const ONE: i64 = 1 << 16;
/// Each pass passes a surplus one OSD further on. More than this gain nothing on real maps.
const PRIMARY_PASSES_MAX: usize = 16;

/// Moves copies from the OSD furthest above its share to the one furthest below, for as long as one of
/// the two is a whole PG away. Every move brings the pair closer, so it ends.
pub fn copies(layout: &mut Layout, loads: &Loads, rng: &mut impl Rng) {
    let excess = |layout: &Layout, osd| {
        let holder = &layout.holders[&osd];
        (holder.pgs.len() as i64 * ONE - (holder.share * ONE as f64).round() as i64, osd)
    };
    let up = layout.holders.iter().filter(|(_, holder)| holder.up);
    let mut ranking: BTreeSet<_> = up.map(|(&osd, _)| excess(layout, osd)).collect();
    while let Some((surplus, from)) = ranking.pop_last() {
        let worthwhile =
            |&&(other, _): &&(i64, OsdId)| other + ONE < surplus && (surplus >= ONE || other <= -ONE);
        let mut takers = ranking.iter().take_while(worthwhile).filter(|(_, to)| !loads.is_near_full(*to));
        let found = takers.find_map(|&(other, to)| Some((cheapest(layout, from, to, rng)?, other, to)));
        if let Some((index, other, to)) = found {
            layout.move_copy(index, from, to);
            ranking.remove(&(other, to));
            ranking.extend([excess(layout, from), excess(layout, to)]);
        }
    }
}

/// A PG that may move between two OSDs: best one that `to` has already, or that `from` has yet to get.
fn cheapest(layout: &Layout, from: OsdId, to: OsdId, rng: &mut impl Rng) -> Option<usize> {
    let held = &layout.holders[&from].pgs;
    let (early, late) = held.split_at(rng.random_range(0..=held.len()));
    let movable = late.iter().chain(early).copied().filter(|&index| layout.may_move(index, from, to));
    movable.min_by_key(|&index| (!layout.has_copy(index, to), layout.has_copy(index, from)))
}

pub fn primaries(layout: &mut Layout) {
    let mut excess = BTreeMap::<OsdId, f64>::new();
    for pg in &layout.pgs {
        for (position, &osd) in pg.targets.iter().enumerate() {
            *excess.entry(osd).or_default() += f64::from(position == 0) - 1.0 / pg.targets.len() as f64;
        }
    }
    let may_lead = |osd: &OsdId| layout.holders.get(osd).is_some_and(|holder| holder.up);
    for _ in 0..PRIMARY_PASSES_MAX {
        let mut changed = false;
        // One that is down keeps its place, and takes its PGs back when it returns.
        for pg in layout.pgs.iter_mut().filter(|pg| pg.targets.first().is_some_and(may_lead)) {
            let first = pg.targets[0];
            let others = pg.targets.iter().copied().enumerate().filter(|(_, osd)| may_lead(osd));
            if let Some((position, other)) = others.min_by(|(_, a), (_, b)| excess[a].total_cmp(&excess[b]))
                && excess[&first] - excess[&other] > 1.01
            {
                pg.targets.swap(0, position);
                *excess.entry(first).or_default() -= 1.0;
                *excess.entry(other).or_default() += 1.0;
                changed = true;
            }
        }
        if !changed {
            break;
        }
    }
}
