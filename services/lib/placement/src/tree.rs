//! The weighted tree of buckets, with OSDs as its leaves.
//!
//! Every leaf has an ancestor at every level: the OSDs that leave a level out share one unnamed bucket
//! there, since nothing says that they fail apart. A host is in one place, that of its lowest OSD, so
//! OSDs that disagree about it never count as two hosts.

use std::collections::BTreeMap;

use cuttle_model::{Level, Location, Osd, OsdId};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::straw;

/// An exbibyte in MiB. It keeps the sum over millions of OSDs within a `u64`.
const WEIGHT_MAX: u64 = 1 << 40;

/// Nodes are numbered in preorder, so a node's descendants are the numbers that follow it.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct NodeId(usize);

struct Node<'a> {
    /// `None` for the top, which holds the roots.
    level: Option<Level>,
    name: &'a str,
    key: u64,
    weight: u64,
    parent: NodeId,
    children: Vec<NodeId>,
    last_descendant: NodeId,
    osd: Option<OsdId>,
}

pub struct Tree<'a> {
    nodes: Vec<Node<'a>>,
    leaves: BTreeMap<OsdId, NodeId>,
}

impl<'a> Tree<'a> {
    pub const TOP: NodeId = NodeId(0);

    /// The tree of those OSDs that are in, have weight, and pass `admit`. `osds` come in order of id.
    pub fn new(osds: impl IntoIterator<Item = (&'a OsdId, &'a Osd)>, admit: impl Fn(&Osd) -> bool) -> Self {
        let name = |location: &'a Location, level| location.get(&level).map_or("", String::as_str);
        let mut hosts = BTreeMap::new();
        let mut paths = Vec::new();
        for (&id, osd) in osds {
            let location = *hosts.entry(name(&osd.location, Level::Host)).or_insert(&osd.location);
            if !osd.out && osd.weight.0 > 0 && admit(osd) {
                let path: Vec<_> =
                    Level::ALL[1..].iter().rev().map(|&level| (level, name(location, level))).collect();
                paths.push((path, id, osd.weight.0.min(WEIGHT_MAX)));
            }
        }
        paths.sort();

        let mut tree = Self { nodes: vec![Node::new(None, "", 0, Self::TOP)], leaves: BTreeMap::new() };
        for (path, id, weight) in paths {
            let mut at = Self::TOP;
            for (level, name) in path {
                at = match tree.node(at).children.last() {
                    Some(&last) if tree.node(last).name == name => last,
                    _ => tree.push(Node::new(
                        Some(level),
                        name,
                        xxh3_64_with_seed(name.as_bytes(), level as u64),
                        at,
                    )),
                };
            }
            let key = xxh3_64_with_seed(&id.0.to_le_bytes(), Level::Osd as u64);
            let leaf = tree.push(Node { osd: Some(id), ..Node::new(Some(Level::Osd), "", key, at) });
            tree.leaves.insert(id, leaf);
            for above in tree.ancestors(leaf).collect::<Vec<_>>() {
                tree.nodes[above.0].weight += weight;
                tree.nodes[above.0].last_descendant = leaf;
            }
        }
        tree
    }

    pub fn weight(&self, node: NodeId) -> u64 {
        self.node(node).weight
    }

    pub fn osd(&self, node: NodeId) -> Option<OsdId> {
        self.node(node).osd
    }

    pub fn named(&self, level: Level, name: &str) -> Option<NodeId> {
        self.at_level(level).find(|&node| self.node(node).name == name)
    }

    pub fn at_level(&self, level: Level) -> impl Iterator<Item = NodeId> {
        (0..self.nodes.len()).map(NodeId).filter(move |&node| self.node(node).level == Some(level))
    }

    /// Each OSD, with its weight.
    pub fn osds(&self) -> impl Iterator<Item = (OsdId, u64)> {
        self.leaves.iter().map(|(&osd, &leaf)| (osd, self.weight(leaf)))
    }

    pub fn osds_below(&self, node: NodeId) -> impl Iterator<Item = OsdId> {
        self.nodes[node.0..=self.node(node).last_descendant.0].iter().filter_map(|node| node.osd)
    }

    /// The bucket of `level` that holds an OSD, unless the OSD is not in the tree.
    pub fn domain(&self, osd: OsdId, level: Level) -> Option<NodeId> {
        self.ancestors(*self.leaves.get(&osd)?).find(|&node| self.node(node).level == Some(level))
    }

    /// Draws a node of `level` below `from`, by weight, as if the `taken` ones of that level were not
    /// there. It never retries, so it fails only when none is left.
    pub fn draw(&self, from: NodeId, level: Level, seed: u64, taken: &[NodeId]) -> Option<NodeId> {
        let weight_left = |node: NodeId| {
            let below = node..=self.node(node).last_descendant;
            let gone: u64 =
                taken.iter().filter(|&taken| below.contains(taken)).map(|&node| self.weight(node)).sum();
            self.weight(node).saturating_sub(gone)
        };
        let mut at = from;
        while self.node(at).level != Some(level) {
            at = match self.node(at).children[..] {
                [only] => only,
                ref children => {
                    let seed = straw::mix(seed ^ self.node(at).key);
                    straw::draw(
                        seed,
                        children.iter().map(|&child| (child, self.node(child).key, weight_left(child))),
                    )?
                }
            };
        }
        (!taken.contains(&at)).then_some(at)
    }

    fn node(&self, id: NodeId) -> &Node<'a> {
        &self.nodes[id.0]
    }

    /// From the node itself up to the top.
    fn ancestors(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        std::iter::successors(Some(node), |&node| (node != Self::TOP).then(|| self.node(node).parent))
    }

    fn push(&mut self, node: Node<'a>) -> NodeId {
        let id = NodeId(self.nodes.len());
        self.nodes[node.parent.0].children.push(id);
        self.nodes.push(node);
        id
    }
}

impl<'a> Node<'a> {
    fn new(level: Option<Level>, name: &'a str, key: u64, parent: NodeId) -> Self {
        Self { level, name, key, weight: 0, parent, children: Vec::new(), last_descendant: parent, osd: None }
    }
}
