//! AC-RU: like LRU, but a hit in the front half moves nothing, so the hottest entries cost only a lookup.
//!
//! Invariant: the two queues read as one list, and the front one holds its first half, rounded up.

use std::borrow::Borrow;
use std::hash::Hash;

use crate::Stats;
use crate::queues::{HEAD, Place, Queues, TAIL};

const FRONT: usize = 0;
const BACK: usize = 1;

/// New entries go to the head, as do those hit in the back half. The tail is evicted.
pub struct AcRu<K, V> {
    queues: Queues<K, V, 2>,
    capacity: usize,
    moves_every_hit: bool,
    stats: Stats,
}

impl<K: Clone + Eq + Hash, V> AcRu<K, V> {
    /// Holds so many entries, and at least one.
    pub fn new(capacity: usize) -> Self {
        Self {
            queues: Queues::new(),
            capacity: capacity.max(1),
            moves_every_hit: false,
            stats: Stats::default(),
        }
    }

    /// Plain LRU, to compare with.
    pub fn plain(capacity: usize) -> Self {
        Self { moves_every_hit: true, ..Self::new(capacity) }
    }

    pub fn get<Q: Eq + Hash + ?Sized>(&mut self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.get_mut(key).map(|value| &*value)
    }

    pub fn get_mut<Q: Eq + Hash + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let Some(place) = self.queues.find(key) else {
            self.stats.misses += 1;
            return None;
        };
        self.stats.hits += 1;
        if self.moves_every_hit || self.queues.queue_of(place) == BACK {
            self.stats.moves += 1;
            self.queues.shift(place, FRONT, HEAD);
            self.balance();
        }
        Some(&mut self.queues.nodes[place].value)
    }

    /// Counts as no hit.
    pub fn peek<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.queues.find(key).map(|place| &self.queues.nodes[place].value)
    }

    /// Counts as no hit.
    pub fn peek_mut<Q: Eq + Hash + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        self.queues.find(key).map(|place| &mut self.queues.nodes[place].value)
    }

    /// Puts an entry at the head, in place of any with its key. Returns the one that was evicted for it.
    pub fn insert(&mut self, key: K, value: V) -> Option<(K, V)> {
        self.remove(&key);
        let evicted = if self.len() == self.capacity { self.pop_tail() } else { None };
        self.queues.add(key, value, 1, FRONT, HEAD);
        self.balance();
        evicted
    }

    pub fn remove<Q: Eq + Hash + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.queues.find(key).map(|place| self.take(place).1)
    }

    /// Evicts the entry that is next in line.
    pub fn pop_tail(&mut self) -> Option<(K, V)> {
        let place = self.queues.end(BACK, TAIL).or(self.queues.end(FRONT, TAIL))?;
        self.stats.evictions += 1;
        Some(self.take(place))
    }

    /// In no order.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.queues.nodes.iter().map(|node| (&node.key, &node.value))
    }

    /// In no order.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&K, &mut V)> {
        self.queues.nodes.iter_mut().map(|node| (&node.key, &mut node.value))
    }

    pub fn len(&self) -> usize {
        self.queues.nodes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn clear(&mut self) {
        self.queues = Queues::new();
    }

    pub fn stats(&self) -> Stats {
        self.stats
    }

    fn take(&mut self, place: Place) -> (K, V) {
        let entry = self.queues.take(place);
        self.balance();
        entry
    }

    /// Each change leaves the halves at most one entry off.
    fn balance(&mut self) {
        let (from, end, to) = match self.queues.weight(FRONT).cmp(&self.len().div_ceil(2)) {
            std::cmp::Ordering::Equal => return,
            std::cmp::Ordering::Greater => (FRONT, TAIL, BACK),
            std::cmp::Ordering::Less => (BACK, HEAD, FRONT),
        };
        let place = self.queues.end(from, end).expect("the larger half is not empty");
        self.queues.shift(place, to, 1 - end);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_evicts_as_a_list_that_follows_the_rules_does(
            capacity in 1..9_usize,
            plain: bool,
            steps in prop::collection::vec((0..4_u8, 0..12_u8), 0..200),
        ) {
            let mut cache = if plain { AcRu::plain(capacity) } else { AcRu::new(capacity) };
            let mut list: Vec<u8> = Vec::new();
            for (action, key) in steps {
                let found = list.iter().position(|&listed| listed == key);
                match action {
                    0 => prop_assert_eq!(cache.remove(&key), found.map(|at| list.remove(at))),
                    1 => {
                        list.retain(|&listed| listed != key);
                        list.insert(0, key);
                        let evicted = list.pop_if(|_| found.is_none() && cache.len() == capacity);
                        prop_assert_eq!(cache.insert(key, key), evicted.map(|key| (key, key)));
                    }
                    _ => {
                        prop_assert_eq!(cache.get(&key).copied(), found.map(|_| key));
                        if let Some(at) = found.filter(|&at| plain || at >= list.len().div_ceil(2)) {
                            list[..=at].rotate_right(1);
                        }
                    }
                }
            }
            let drained: Vec<u8> = std::iter::from_fn(|| cache.pop_tail()).map(|(key, _)| key).collect();
            list.reverse();
            prop_assert_eq!(drained, list);
        }
    }
}
