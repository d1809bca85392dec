//! Replaces the targets that a pool's rule no longer allows, and finds stalled PGs somewhere to rebuild.

use cuttle_model::{Level, OsdId};

use crate::crush::seed;
use crate::layout::{Layout, suits};
use crate::planner::Loads;
use crate::tree::Tree;

/// How many OSDs CRUSH proposes for a lost copy. The least loaded gets it.
const PROPOSALS: u64 = 4;

/// Returns whether a stalled PG was taken away from a target that is merely down.
pub fn run(layout: &mut Layout, loads: &Loads) -> bool {
    let up = Tree::new(&layout.map.osds, |osd| osd.up && suits(layout.pool, osd));
    let mut rescued = false;
    for index in 0..layout.pgs.len() {
        let repair = Repair { layout, loads, up: &up, index };
        let mut targets = repair.allowed_targets();
        repair.complete(&mut targets);
        rescued |= repair.rescue(&mut targets);
        layout.set_targets(index, targets);
    }
    rescued
}

struct Repair<'a> {
    layout: &'a Layout<'a>,
    loads: &'a Loads<'a>,
    /// The part of the pool's tree that is up.
    up: &'a Tree<'a>,
    index: usize,
}

impl Repair<'_> {
    fn size(&self) -> usize {
        self.layout.pool.redundancy.size().into()
    }

    fn up_members(&self) -> impl Iterator<Item = OsdId> {
        let members = self.layout.pgs[self.index].recorded.members.iter();
        members.filter(|&&member| self.layout.map.is_up(member)).map(|member| member.osd)
    }

    /// Of targets that cannot all stay, those with a copy do.
    fn allowed_targets(&self) -> Vec<OsdId> {
        let before = &self.layout.pgs[self.index].targets;
        let mut by_preference = before.clone();
        by_preference.sort_by_key(|&osd| !self.layout.has_copy(self.index, osd));
        let mut kept = Vec::new();
        for osd in by_preference {
            if kept.len() < self.size() && self.layout.fits(osd, kept.iter().copied()) {
                kept.push(osd);
            }
        }
        before.iter().copied().filter(|osd| kept.contains(osd)).collect()
    }

    fn complete(&self, targets: &mut Vec<OsdId>) {
        let pg = &self.layout.pgs[self.index];
        while targets.len() < self.size() {
            let next = (self.up_members().find(|&osd| self.layout.fits(osd, targets.iter().copied())))
                .or_else(|| self.propose(self.up, targets))
                .or_else(|| self.propose(&self.layout.tree, targets))
                .or_else(|| {
                    // A primary drops the members that are not targets, so without this a drain with
                    // nowhere to go would cost a copy.
                    let may_return = |osd: &OsdId| self.layout.map.osds.get(osd).is_some_and(|osd| !osd.out);
                    let waited_for = pg.recorded.members.iter().map(|member| member.osd).filter(may_return);
                    let mut holders = self.up_members().chain(waited_for);
                    holders.find(|osd| !pg.recorded.creating && !targets.contains(osd))
                });
            match next {
                Some(osd) => targets.push(osd),
                None => break,
            }
        }
    }

    /// Swaps targets that are down for OSDs that are up, until the PG can reach `min_size`.
    fn rescue(&self, targets: &mut [OsdId]) -> bool {
        let min_size = usize::from(self.layout.pool.min_size);
        let copies = self.up_members().count();
        let pg = self.layout.pgs[self.index].recorded;
        let needed = if pg.salvaged.0 == 0 { self.layout.pool.redundancy.data_shards().into() } else { 1 };
        if copies >= min_size || (copies < needed && !pg.creating) {
            return false;
        }
        let mut rescued = false;
        loop {
            let (up, down): (Vec<_>, Vec<_>) = targets.iter().partition(|&&osd| self.layout.is_up(osd));
            let newcomers = up.iter().filter(|&&osd| !self.layout.has_copy(self.index, osd)).count();
            if copies + newcomers >= min_size {
                return rescued;
            }
            let Some(spare) = self.propose(self.up, &up) else { return rescued };
            // The one in the spare's failure domain must go. Otherwise keep those that hold every write.
            let members = &self.layout.pgs[self.index].recorded.members;
            let is_member = |osd| members.iter().any(|member| member.osd == osd);
            let replaced =
                down.into_iter().min_by_key(|&osd| (self.layout.fits(spare, [osd]), is_member(osd)));
            let Some(slot) = targets.iter_mut().find(|osd| Some(**osd) == replaced) else { return rescued };
            (*slot, rescued) = (spare, true);
        }
    }

    /// An OSD of `tree` in a failure domain that `beside` does not use.
    fn propose(&self, tree: &Tree, beside: &[OsdId]) -> Option<OsdId> {
        let (pg, level) = (&self.layout.pgs[self.index], self.layout.pool.failure_domain);
        let domain_in_tree = |osd: &OsdId| {
            // An OSD that is down is not in the tree of those that are up, but its domain may be.
            let domain = self.layout.holders.get(osd)?.domain;
            let mut neighbours = self.layout.tree.osds_below(domain);
            tree.domain(*osd, level)
                .or_else(|| neighbours.find_map(|neighbour| tree.domain(neighbour, level)))
        };
        let taken: Vec<_> = beside.iter().filter_map(domain_in_tree).collect();
        let draw = |proposal: u64| {
            let domain =
                tree.draw(Tree::TOP, level, seed(pg.id, proposal << 8 | beside.len() as u64), &taken)?;
            tree.osd(tree.draw(domain, Level::Osd, seed(pg.id, proposal << 8), &[])?)
        };
        let cost = |osd: OsdId| {
            let holder = &self.layout.holders[&osd];
            let crowding = (holder.pgs.len() + 1) as f64 / holder.share;
            (self.loads.is_near_full(osd), crowding + self.loads.of(osd).combined())
        };
        let proposals = if pg.recorded.creating { 1 } else { PROPOSALS };
        let costed = (0..proposals).filter_map(draw).map(|osd| (cost(osd), osd));
        costed.min_by(|(a, _), (b, _)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|(_, osd)| osd)
    }
}
