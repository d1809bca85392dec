//! What a client knows of one directory's names. Performs no I/O.
//!
//! Invariant: within a known range of hashes, a name with no entry here is absent, unless its hash has been
//! forgotten. So evicting one name costs eight bytes, and not the knowledge that the others are absent.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use cuttle_proto::fs::name_hash;
use rustix::fs::FileType;

/// Past it, the directory's ranges are forgotten instead.
const FORGOTTEN_MAX: usize = 1 << 21;
/// Hits count towards a prefetch for this long.
const HEAT_WINDOW: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Names {
    /// By hash. Names that collide share a list.
    children: BTreeMap<u64, Vec<Child>>,
    /// From each start to its end. No two touch.
    known: BTreeMap<u64, u64>,
    forgotten: BTreeSet<u64>,
    /// Lookups here that needed the MDS.
    pub misses: Heat,
}

#[derive(Default)]
pub struct Heat {
    hits: u32,
    first_hit: Duration,
}

pub struct Child {
    pub name: Bytes,
    /// `None` for a name that is absent.
    pub target: Option<Target>,
    /// The deferred change that made it so. Until that is durable, an answer from the MDS may be older.
    pub sequence: u64,
    heat: Heat,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Target {
    pub inode: u64,
    pub kind: FileType,
}

impl Heat {
    /// Counts a hit. Returns true, and starts over, once there have been more than `threshold`.
    pub fn add(&mut self, now: Duration, threshold: u32) -> bool {
        if self.hits == 0 || now.saturating_sub(self.first_hit) > HEAT_WINDOW {
            (self.hits, self.first_hit) = (0, now);
        }
        self.hits += 1;
        let is_hot = self.hits > threshold;
        if is_hot {
            self.hits = 0;
        }
        is_hot
    }
}

impl Names {
    /// `Some(None)` if the name is known to be absent.
    pub fn find(&self, name: &[u8]) -> Option<Option<Target>> {
        let hash = name_hash(name);
        match self.children.get(&hash).and_then(|list| list.iter().find(|child| child.name == name)) {
            Some(child) => Some(child.target),
            None => (self.range_end(hash).is_some() && !self.forgotten.contains(&hash)).then_some(None),
        }
    }

    /// As [`Heat::add`], for one name.
    pub fn heat(&mut self, name: &[u8], now: Duration, threshold: u32) -> bool {
        let mut list = self.children.get_mut(&name_hash(name)).into_iter().flatten();
        list.find(|child| child.name == name).is_some_and(|child| child.heat.add(now, threshold))
    }

    /// Records a name, and returns its hash. Without `replace`, what is known of it already stays.
    pub fn set(&mut self, name: &[u8], target: Option<Target>, sequence: u64, replace: bool) -> u64 {
        let hash = name_hash(name);
        let list = self.children.entry(hash).or_default();
        match list.iter_mut().find(|child| child.name == name) {
            Some(child) if replace => (child.target, child.sequence) = (target, sequence.max(child.sequence)),
            Some(_) => {}
            None => {
                // A copy, since a slice would keep its whole message alive.
                let name = Bytes::copy_from_slice(name);
                list.reserve_exact(1);
                list.push(Child { name, target, sequence, heat: Heat::default() });
            }
        }
        hash
    }

    /// Drops the names with a hash, unless a change to one is newer than `durable`.
    pub fn evict(&mut self, hash: u64, durable: u64) -> bool {
        let Some(list) = self.children.get(&hash) else { return true };
        if list.iter().any(|child| child.sequence > durable) {
            return false;
        }
        if list.iter().any(|child| child.target.is_some()) {
            self.forget(hash);
        }
        self.children.remove(&hash);
        true
    }

    /// From now on nothing is known of the names with this hash.
    pub fn forget(&mut self, hash: u64) {
        self.children.remove(&hash);
        if self.range_end(hash).is_some() {
            self.forgotten.insert(hash);
        }
        if self.forgotten.len() > FORGOTTEN_MAX {
            (self.known, self.forgotten) = Default::default();
        }
    }

    /// Every name with a hash in this range has been set.
    pub fn learn(&mut self, mut from: u64, mut until: u64) {
        if from >= until {
            return;
        }
        self.forgotten.extract_if(from..until, |_| true).for_each(drop);
        while let Some((&start, &end)) =
            self.known.range(..=until).next_back().filter(|(_, end)| **end >= from)
        {
            self.known.remove(&start);
            (from, until) = (from.min(start), until.max(end));
        }
        self.known.insert(from, until);
    }

    /// The names from a hash on, as far as they are all known, and the hash at which that ends.
    pub fn list(&self, from: u64) -> Option<(impl Iterator<Item = (u64, &Bytes, Target)>, u64)> {
        let end = self.range_end(from)?;
        let until = self.forgotten.range(from..end).next().copied().unwrap_or(end);
        let children = self.children.range(from..until).flat_map(|(&hash, list)| {
            list.iter().filter_map(move |child| Some((hash, &child.name, child.target?)))
        });
        (until > from).then_some((children, until))
    }

    pub fn covers(&self, name: &[u8]) -> bool {
        self.range_end(name_hash(name)).is_some()
    }

    pub fn covers_any(&self) -> bool {
        !self.known.is_empty()
    }

    pub fn hashes(&self) -> impl Iterator<Item = u64> {
        self.children.keys().copied()
    }

    fn range_end(&self, hash: u64) -> Option<u64> {
        self.known.range(..=hash).next_back().map(|(_, &end)| end).filter(|&end| hash < end)
    }
}

#[cfg(test)]
mod tests {
    use cuttle_proto::fs::HASH_END;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const FILE: Target = Target { inode: 2, kind: FileType::RegularFile };

    #[test]
    fn a_name_is_hot_after_more_hits_than_the_threshold_within_the_window() {
        let mut names = Names::default();
        names.set(b"a", Some(FILE), 0, true);
        let hot = [0, 1, 2, 3, 4, 9, 10, 11].map(|second| names.heat(b"a", Duration::from_secs(second), 2));
        assert_eq!(hot, [false, false, true, false, false, false, false, true]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn whatever_it_claims_to_know_is_true(
            mut truth in prop::collection::btree_set(0..16_u8, 0..16),
            steps in prop::collection::vec((0..5_u8, 0..16_u8, 0..=8_u64, 0..=8_u64), 0..60),
        ) {
            let mut names = Names::default();
            for (action, name, from, until) in steps {
                let (hash, from, until) = (name_hash(&[name]), HASH_END / 8 * from, HASH_END / 8 * until);
                let within = |truth: &BTreeSet<u8>, from, until| -> BTreeSet<u8> {
                    truth.iter().copied().filter(|name| (from..until).contains(&name_hash(&[*name]))).collect()
                };
                match action {
                    0 | 1 => {
                        if !truth.remove(&name) {
                            truth.insert(name);
                        }
                        match action {
                            0 => drop(names.set(&[name], truth.contains(&name).then_some(FILE), 0, true)),
                            _ => names.forget(hash),
                        }
                    }
                    2 => prop_assert!(names.evict(hash, 0)),
                    _ => {
                        for name in within(&truth, from, until) {
                            names.set(&[name], Some(FILE), 0, false);
                        }
                        names.learn(from, until);
                        prop_assert!(from >= until || names.list(from).is_some_and(|(_, end)| end >= until));
                    }
                }
                for name in 0..16 {
                    prop_assert!(names.find(&[name]).is_none_or(|found| found.is_some() == truth.contains(&name)));
                }
                if let Some((listed, end)) = names.list(from) {
                    prop_assert_eq!(listed.map(|(_, name, _)| name[0]).collect::<BTreeSet<_>>(), within(&truth, from, end));
                }
            }
        }
    }
}
