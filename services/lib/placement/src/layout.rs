//! One pool's targets while they are being planned, and each OSD's fair share of them.

use std::collections::BTreeMap;

use cuttle_model::{ClusterMap, Osd, OsdId, Pg, PgId, Pool, PoolId};

use crate::tree::{NodeId, Tree};

pub struct Layout<'a> {
    pub map: &'a ClusterMap,
    pub pool: &'a Pool,
    /// The OSDs that the pool may use, up or down.
    pub tree: Tree<'a>,
    pub holders: BTreeMap<OsdId, Holder>,
    pub pgs: Vec<Planned<'a>>,
}

/// An OSD that the pool may use.
pub struct Holder {
    pub domain: NodeId,
    pub up: bool,
    /// How many copies it should have.
    pub share: f64,
    /// The PGs that target it, as indices.
    pub pgs: Vec<usize>,
}

pub struct Planned<'a> {
    pub id: PgId,
    pub recorded: &'a Pg,
    pub targets: Vec<OsdId>,
}

pub fn suits(pool: &Pool, osd: &Osd) -> bool {
    pool.device_class.as_ref().is_none_or(|class| *class == osd.class)
}

/// The part of a pool's PGs that each OSD should hold a copy of. It follows weight, except that a failure
/// domain holds at most one copy of each PG, and what it cannot take goes to the others.
pub fn shares(tree: &Tree, pool: &Pool) -> BTreeMap<OsdId, f64> {
    let mut domains: Vec<_> = tree.at_level(pool.failure_domain).collect();
    domains.sort_by_key(|&domain| std::cmp::Reverse(tree.weight(domain)));
    let (mut copies_left, mut weight_left) = (f64::from(pool.redundancy.size()), tree.weight(Tree::TOP));
    let mut per_weight = BTreeMap::new();
    for domain in domains {
        let weight = tree.weight(domain);
        let copies = (copies_left * weight as f64 / weight_left as f64).min(1.0);
        per_weight.insert(domain, copies / weight as f64);
        copies_left -= copies;
        weight_left -= weight;
    }
    let share =
        |osd, weight| Some((osd, per_weight[&tree.domain(osd, pool.failure_domain)?] * weight as f64));
    tree.osds().filter_map(|(osd, weight)| share(osd, weight)).collect()
}

impl<'a> Layout<'a> {
    pub fn new(map: &'a ClusterMap, id: PoolId, pool: &'a Pool) -> Self {
        let tree = Tree::new(&map.osds, |osd| suits(pool, osd));
        let pgs: Vec<_> =
            map.pgs_of(id).map(|(id, recorded)| Planned { id, recorded, targets: Vec::new() }).collect();
        let holder = |(osd, part): (OsdId, f64)| {
            let domain = tree.domain(osd, pool.failure_domain)?;
            Some((
                osd,
                Holder { domain, up: map.osds[&osd].up, share: part * pgs.len() as f64, pgs: Vec::new() },
            ))
        };
        let holders = shares(&tree, pool).into_iter().filter_map(holder).collect();
        let mut layout = Self { map, pool, tree, holders, pgs };
        for index in 0..layout.pgs.len() {
            layout.set_targets(index, layout.pgs[index].recorded.targets.clone());
        }
        layout
    }

    pub fn is_up(&self, osd: OsdId) -> bool {
        self.map.osds.get(&osd).is_some_and(|osd| osd.up)
    }

    /// Whether `osd` is up and has a copy of the PG.
    pub fn has_copy(&self, index: usize, osd: OsdId) -> bool {
        self.pgs[index].recorded.members.iter().any(|&member| member.osd == osd && self.map.is_up(member))
    }

    /// Whether the pool may use `osd` beside `others`.
    pub fn fits(&self, osd: OsdId, others: impl IntoIterator<Item = OsdId>) -> bool {
        let domain = |osd| self.holders.get(&osd).map(|holder| holder.domain);
        domain(osd).is_some_and(|own| others.into_iter().all(|other| domain(other) != Some(own)))
    }

    pub fn may_move(&self, index: usize, from: OsdId, to: OsdId) -> bool {
        self.fits(to, self.pgs[index].targets.iter().copied().filter(|&osd| osd != from))
    }

    pub fn move_copy(&mut self, index: usize, from: OsdId, to: OsdId) {
        let targets = self.pgs[index].targets.iter().map(|&osd| if osd == from { to } else { osd }).collect();
        self.set_targets(index, targets);
    }

    pub fn set_targets(&mut self, index: usize, targets: Vec<OsdId>) {
        let before = std::mem::replace(&mut self.pgs[index].targets, targets);
        let after = &self.pgs[index].targets;
        for osd in before.iter().filter(|osd| !after.contains(osd)) {
            if let Some(holder) = self.holders.get_mut(osd) {
                holder.pgs.retain(|&held| held != index);
            }
        }
        for osd in after.iter().filter(|osd| !before.contains(osd)) {
            if let Some(holder) = self.holders.get_mut(osd) {
                holder.pgs.push(index);
            }
        }
    }
}
