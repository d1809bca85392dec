//! A hash map whose entries are also linked into a few queues.
//!
//! Invariant: every entry is in exactly one queue, and the nodes are dense, so memory follows the length.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;

use rustc_hash::FxBuildHasher;

/// Where an entry is. Removing any entry may change it.
pub type Place = usize;

const NOWHERE: u32 = u32::MAX;
/// Index a node's neighbours, and a queue's ends.
pub const HEAD: usize = 0;
pub const TAIL: usize = 1;

pub struct Node<K, V> {
    pub key: K,
    pub value: V,
    queue: u8,
    weight: u32,
    toward: [u32; 2],
}

pub struct Queues<K, V, const N: usize> {
    places: HashMap<K, u32, FxBuildHasher>,
    pub nodes: Vec<Node<K, V>>,
    ends: [[u32; 2]; N],
    weights: [usize; N],
}

impl<K: Clone + Eq + Hash, V, const N: usize> Queues<K, V, N> {
    pub fn new() -> Self {
        Self { places: HashMap::default(), nodes: Vec::new(), ends: [[NOWHERE; 2]; N], weights: [0; N] }
    }

    pub fn find<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> Option<Place>
    where
        K: Borrow<Q>,
    {
        self.places.get(key).map(|&place| place as Place)
    }

    pub fn queue_of(&self, place: Place) -> usize {
        self.nodes[place].queue.into()
    }

    pub fn weight(&self, queue: usize) -> usize {
        self.weights[queue]
    }

    pub fn end(&self, queue: usize, end: usize) -> Option<Place> {
        Some(self.ends[queue][end]).filter(|&place| place != NOWHERE).map(|place| place as Place)
    }

    /// The key must be absent.
    pub fn add(&mut self, key: K, value: V, weight: u32, queue: usize, end: usize) {
        let place = self.nodes.len();
        let old = self.places.insert(key.clone(), place as u32);
        assert!(old.is_none() && place < NOWHERE as usize, "a cache holds a key once, and under 2^32 keys");
        self.nodes.push(Node { key, value, queue: 0, weight, toward: [NOWHERE; 2] });
        self.link(place, queue, end);
    }

    pub fn shift(&mut self, place: Place, queue: usize, end: usize) {
        self.unlink(place);
        self.link(place, queue, end);
    }

    pub fn take(&mut self, place: Place) -> (K, V) {
        self.unlink(place);
        let Node { key, value, .. } = self.nodes.swap_remove(place);
        self.places.remove(&key);
        if let Some(moved) = self.nodes.get(place) {
            *self.places.get_mut(&moved.key).expect("every node has a place") = place as u32;
            self.point_neighbours(place, [place as u32; 2]);
        }
        (key, value)
    }

    fn link(&mut self, place: Place, queue: usize, end: usize) {
        let node = &mut self.nodes[place];
        node.queue = queue as u8;
        (node.toward[end], node.toward[1 - end]) = (NOWHERE, self.ends[queue][end]);
        self.weights[queue] += node.weight as usize;
        self.point_neighbours(place, [place as u32; 2]);
    }

    fn unlink(&mut self, place: Place) {
        let Node { queue, weight, toward: [before, after], .. } = self.nodes[place];
        self.weights[usize::from(queue)] -= weight as usize;
        self.point_neighbours(place, [after, before]);
    }

    /// Makes what lies on each side of a node, a neighbour or the queue's end, point at that side's target.
    fn point_neighbours(&mut self, place: Place, targets: [u32; 2]) {
        let Node { queue, toward, .. } = self.nodes[place];
        for side in [HEAD, TAIL] {
            match toward[side] {
                NOWHERE => self.ends[usize::from(queue)][side] = targets[side],
                neighbour => self.nodes[neighbour as usize].toward[1 - side] = targets[side],
            }
        }
    }
}
