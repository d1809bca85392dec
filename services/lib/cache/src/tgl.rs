//! TGL: three LRU queues, so that a scan, or another server's entries, cannot push out what is in use.
//!
//! Q1 holds entries that this server does not own, Q2 new ones, and Q3 owned ones that were hit again.
//! Dirty entries are never evicted, so their owner keeps them in a list of its own until they are flushed.
//!
//! Invariant: no entry falls to Q1 while it is owned, none reaches Q3 while it is not, and the total
//! weight is within the capacity.

use std::hash::Hash;

use crate::Stats;
use crate::queues::{HEAD, Queues, TAIL};

const Q1: usize = 0;
const Q2: usize = 1;
const Q3: usize = 2;

/// How the capacity is divided. It parses from `0.2,0.4,0.4`, or `lru` for one plain queue.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shares(Option<[f64; 3]>);

#[derive(Debug, Eq, PartialEq)]
pub struct SharesError;

/// Where an entry comes from.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Origin {
    /// From another server's journal.
    Unowned,
    Loaded,
    /// It was dirty until now.
    Flushed,
}

struct Entry<V> {
    value: V,
    owned: bool,
}

pub struct Tgl<K, V> {
    queues: Queues<K, Entry<V>, 3>,
    capacity: usize,
    shares: Shares,
    stats: Stats,
}

impl<K: Clone + Eq + Hash, V> Tgl<K, V> {
    pub fn new(capacity: usize, shares: Shares) -> Self {
        Self { queues: Queues::new(), capacity, shares, stats: Stats::default() }
    }

    /// A hit, which promotes the entry. `owned` is whether this server owns it now.
    pub fn get(&mut self, key: &K, owned: bool) -> Option<&V> {
        let Some(place) = self.queues.find(key) else {
            self.stats.misses += 1;
            return None;
        };
        self.stats.hits += 1;
        self.stats.moves += 1;
        let rises = owned && self.shares.0.is_some() && self.queues.queue_of(place) != Q1;
        self.queues.nodes[place].value.owned = owned;
        self.queues.shift(place, if rises { Q3 } else { Q2 }, HEAD);
        self.age();
        Some(&self.queues.nodes[place].value.value)
    }

    /// Replaces any entry with this key. An ordinary entry weighs 1.
    pub fn insert(&mut self, key: K, value: V, weight: u32, origin: Origin) {
        self.remove(&key);
        let (queue, end) = match origin {
            _ if self.shares.0.is_none() => (Q2, HEAD),
            Origin::Unowned => (Q1, HEAD),
            Origin::Loaded => (Q2, HEAD),
            Origin::Flushed => (Q2, TAIL),
        };
        self.queues.add(key, Entry { value, owned: origin != Origin::Unowned }, weight, queue, end);
        self.shrink();
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.queues.find(key).map(|place| self.queues.take(place).1.value)
    }

    /// Marks entries as another server's. It visits every entry.
    pub fn disown(&mut self, is_lost: impl Fn(&K) -> bool) {
        for place in 0..self.queues.nodes.len() {
            if is_lost(&self.queues.nodes[place].key) {
                self.queues.nodes[place].value.owned = false;
                self.queues.shift(place, if self.shares.0.is_some() { Q1 } else { Q2 }, HEAD);
            }
        }
    }

    /// Removes entries. It visits every entry.
    pub fn forget(&mut self, is_stale: impl Fn(&K) -> bool) {
        for place in (0..self.queues.nodes.len()).rev() {
            if is_stale(&self.queues.nodes[place].key) {
                self.queues.take(place);
            }
        }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn set_capacity(&mut self, capacity: usize) {
        self.capacity = capacity;
        self.shrink();
    }

    /// Of Q1, Q2 and Q3.
    pub fn weights(&self) -> [usize; 3] {
        [Q1, Q2, Q3].map(|queue| self.queues.weight(queue))
    }

    pub fn stats(&self) -> Stats {
        self.stats
    }

    fn share(&self, queue: usize) -> usize {
        self.shares.0.map_or(self.capacity, |shares| (shares[queue] * self.capacity as f64) as usize)
    }

    /// An owned entry at the tail of Q2 has nowhere to fall, so it waits there for eviction.
    fn age(&mut self) {
        for (from, to) in [(Q3, Q2), (Q2, Q1)] {
            while self.queues.weight(from) > self.share(from)
                && let Some(place) = self.queues.end(from, TAIL)
                && self.shares.0.is_some()
                && (to == Q2 || !self.queues.nodes[place].value.owned)
            {
                self.queues.shift(place, to, HEAD);
            }
        }
    }

    fn shrink(&mut self) {
        self.age();
        while self.weights().iter().sum::<usize>() > self.capacity {
            // The floor keeps a busy server somewhat warm for the volumes that it may take over.
            let is_above_floor = self.queues.weight(Q1) > self.share(Q1) / 2;
            let order = if is_above_floor { [Q1, Q2, Q3] } else { [Q2, Q3, Q1] };
            let place = order.into_iter().find_map(|queue| self.queues.end(queue, TAIL));
            self.queues.take(place.expect("what has weight has entries"));
            self.stats.evictions += 1;
        }
    }
}

impl Default for Shares {
    fn default() -> Self {
        Self(Some([0.2, 0.4, 0.4]))
    }
}

impl std::str::FromStr for Shares {
    type Err = SharesError;

    fn from_str(text: &str) -> Result<Self, SharesError> {
        if text == "lru" {
            return Ok(Self(None));
        }
        let parts: Result<Vec<f64>, _> = text.split(',').map(|part| part.trim().parse()).collect();
        let shares: [f64; 3] = parts.ok().and_then(|parts| parts.try_into().ok()).ok_or(SharesError)?;
        let is_whole = (shares.iter().sum::<f64>() - 1.0).abs() < 0.02;
        (is_whole && shares.iter().all(|&share| share >= 0.0))
            .then_some(Self(Some(shares)))
            .ok_or(SharesError)
    }
}

impl std::fmt::Display for SharesError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("write three shares that add up to 1, such as 0.2,0.4,0.4, or `lru`")
    }
}

impl std::error::Error for SharesError {}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn fill(cache: &mut Tgl<u32, ()>, keys: std::ops::Range<u32>, origin: Origin) {
        keys.for_each(|key| cache.insert(key, (), 1, origin));
    }

    #[test]
    fn a_scan_evicts_what_is_in_use_only_from_plain_lru() {
        for (shares, survives) in [("0.2,0.4,0.4", true), ("lru", false)] {
            let mut cache = Tgl::new(10, shares.parse().unwrap());
            fill(&mut cache, 0..4, Origin::Loaded);
            (0..4).for_each(|key| assert!(cache.get(&key, true).is_some()));
            fill(&mut cache, 100..200, Origin::Loaded);
            assert!((0..4).all(|key| cache.get(&key, true).is_some() == survives), "{shares}");
        }
    }

    #[test]
    fn eviction_takes_q1_down_to_its_floor_and_then_flushed_entries() {
        let mut cache = Tgl::new(10, Shares::default());
        fill(&mut cache, 0..10, Origin::Unowned);
        fill(&mut cache, 10..18, Origin::Loaded);
        fill(&mut cache, 18..19, Origin::Flushed);
        assert_eq!(cache.weights(), [1, 9, 0]);
        fill(&mut cache, 19..20, Origin::Loaded);
        assert_eq!([9, 10, 18].map(|key| cache.remove(&key).is_some()), [true, true, false]);
    }

    #[test]
    fn shares_must_be_three_and_whole() {
        for bad in ["", "0.5,0.5", "0.5,0.5,0.5", "-1,1,1", "nan,0,1", "LRU"] {
            assert_eq!(bad.parse::<Shares>(), Err(SharesError), "{bad}");
        }
    }

    proptest! {
        #[test]
        fn it_stays_within_capacity_and_keeps_owners_apart(
            steps in prop::collection::vec((0..8_u8, 0..24_u32), 0..300),
        ) {
            let mut cache = Tgl::new(12, Shares::default());
            for (action, key) in steps {
                match action {
                    0..3 => {
                        let origin = [Origin::Unowned, Origin::Loaded, Origin::Flushed][usize::from(action)];
                        cache.insert(key, key, 1 + key % 2, origin);
                    }
                    3 | 4 => prop_assert!(cache.get(&key, action == 3).is_none_or(|&value| value == key)),
                    5 => cache.disown(|other| other % 4 == key),
                    6 => cache.forget(|other| other % 4 == key),
                    _ => cache.set_capacity(key as usize),
                }
                let weight: u32 = cache.queues.nodes.iter().map(|node| 1 + node.key % 2).sum();
                prop_assert_eq!(cache.weights().iter().sum::<usize>(), weight as usize);
                prop_assert!(weight as usize <= cache.capacity());
                for (place, node) in cache.queues.nodes.iter().enumerate() {
                    prop_assert_ne!(cache.queues.queue_of(place), if node.value.owned { Q1 } else { Q3 });
                }
            }
        }
    }
}
