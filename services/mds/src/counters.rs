//! What a server has done since it started.

use std::sync::atomic::{AtomicU64, Ordering};

#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Ordering::Relaxed);
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

macro_rules! counters {
    ($($name:ident),+ $(,)?) => {
        /// `docs/mds.md` explains each.
        #[derive(Debug, Default)]
        pub struct Counters {
            $(pub $name: Counter,)+
        }

        impl Counters {
            pub fn all(&self) -> impl Iterator<Item = (String, u64)> {
                [$((stringify!($name).to_owned(), self.$name.get())),+].into_iter()
            }
        }
    };
}

counters! {
    calls, deferred_changes, recalls, evictions, takeovers, purged_inodes,
    lookups, lookup_names, fragment_fetches, fragment_splits, fragment_merges,
    cache_hits, cache_misses, cache_evictions, cache_capacity, cache_q1, cache_q2, cache_q3, loaded_keys,
    journal_flushes, journal_bytes, journal_overlaps, write_backs, followed_updates,
}
