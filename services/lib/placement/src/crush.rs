//! Runs CRUSH rules. The result depends only on the tree, the rule and the PG; golden vectors pin it.

use std::collections::{BTreeMap, BTreeSet};

use cuttle_model::{ClusterMap, Level, OsdId, PgId, Pool};

use crate::straw::mix;
use crate::tree::{NodeId, Tree};

/// The tree of a map's OSDs that are in, and one for each device class.
pub struct Crush<'a> {
    trees: BTreeMap<Option<&'a str>, Tree<'a>>,
}

#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Rule(pub Vec<Step>);

#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Step {
    /// Starts from a bucket, or from the whole tree, with only the devices of a class if one is given.
    Take { bucket: Option<(Level, String)>, class: Option<String> },
    /// Replaces each bucket in hand by `count` different ones of `level` below it.
    Select { mode: Mode, count: u8, level: Level },
    /// Adds the OSDs in hand to the result.
    Emit,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Mode {
    /// For replicas, which are alike: the result is shorter when too few buckets exist.
    FirstN,
    /// For shards, which differ: each position draws by itself, and is a hole when nothing is left.
    Indep,
}

impl Rule {
    /// One OSD in each of as many failure domains as the pool has copies or shards.
    pub fn of(pool: &Pool) -> Self {
        let mode = if pool.redundancy.is_erasure() { Mode::Indep } else { Mode::FirstN };
        Self(vec![
            Step::Take { bucket: None, class: pool.device_class.clone() },
            Step::Select { mode, count: pool.redundancy.size(), level: pool.failure_domain },
            Step::Select { mode, count: 1, level: Level::Osd },
            Step::Emit,
        ])
    }
}

impl<'a> Crush<'a> {
    pub fn new(map: &'a ClusterMap) -> Self {
        let classes: BTreeSet<_> =
            map.osds.values().map(|osd| Some(osd.class.as_str())).chain([None]).collect();
        let tree =
            |class: Option<&str>| Tree::new(&map.osds, |osd| class.is_none_or(|class| osd.class == class));
        Self { trees: classes.into_iter().map(|class| (class, tree(class))).collect() }
    }

    pub fn place(&self, rule: &Rule, pg: PgId) -> Vec<Option<OsdId>> {
        let (mut tree, mut hand, mut result) = (None, Vec::new(), Vec::new());
        for step in &rule.0 {
            match (step, tree) {
                (Step::Take { bucket, class }, _) => {
                    tree = self.trees.get(&class.as_deref());
                    hand = vec![match bucket {
                        Some((level, name)) => tree.and_then(|tree| tree.named(*level, name)),
                        None => Some(Tree::TOP),
                    }];
                }
                (&Step::Select { mode, count, level }, _) => {
                    let below = |from: Option<NodeId>| match tree.zip(from) {
                        Some((tree, from)) => select(tree, from, pg, mode, count, level),
                        None => vec![None; count.into()],
                    };
                    hand = hand.into_iter().flat_map(below).collect();
                    hand.retain(|node| node.is_some() || mode == Mode::Indep);
                }
                (Step::Emit, tree) => result.extend(hand.drain(..).map(|node| tree?.osd(node?))),
            }
        }
        result
    }
}

/// The randomness of a PG's draw number `attempt`. The lower half of a split draws as its parent did.
pub fn seed(pg: PgId, attempt: u64) -> u64 {
    mix(mix(u64::from(pg.pool().0) << 32 | u64::from(pg.first())).wrapping_add(attempt))
}

fn select(tree: &Tree, from: NodeId, pg: PgId, mode: Mode, count: u8, level: Level) -> Vec<Option<NodeId>> {
    let mut chosen = vec![None; count.into()];
    let mut taken = Vec::new();
    // A position that keeps its first choice does not depend on how the others settle their collisions.
    let passes: &[bool] = if mode == Mode::Indep { &[false, true] } else { &[true] };
    for &avoid_taken in passes {
        for (position, slot) in chosen.iter_mut().enumerate().filter(|(_, slot)| slot.is_none()) {
            let avoided = if avoid_taken { &taken[..] } else { &[] };
            *slot = tree
                .draw(from, level, seed(pg, position as u64), avoided)
                .filter(|node| !taken.contains(node));
            taken.extend(*slot);
        }
    }
    chosen
}
