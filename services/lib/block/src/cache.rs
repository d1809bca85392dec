//! What an open volume with several layers has learnt about its stripes.
//!
//! Invariant: nothing here goes out of date within a generation. Frozen layers never change, and the head is
//! remembered only by a volume's sole writer, which notes each of its writes before answering it. An entry
//! is in the cache before it is filled, so a write is either seen by the filling or noted in the entry.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use cuttle_model::limits::STRIPE_BYTES;
use tokio::sync::OnceCell;

use crate::read::Plan;

/// Enough for 100 GiB of clone whose layers have few fragments, and usually twice that.
const CACHE_BYTES_MAX: usize = 32 << 20;
const BLOCK_BYTES: u64 = 4096;
const WORDS: usize = (STRIPE_BYTES / BLOCK_BYTES / 64) as usize;
/// An entry with its slot in a table and a short plan.
const ENTRY_BYTES: usize = size_of::<Stripe>() + 256;

#[derive(Debug, Default)]
pub struct Cache(Mutex<Halves>);

/// When the young half is full, it replaces the old one. An entry that is used again stays young.
#[derive(Debug, Default)]
struct Halves {
    young: HashMap<u64, Arc<Stripe>>,
    old: HashMap<u64, Arc<Stripe>>,
    young_bytes: usize,
}

#[derive(Debug, Default)]
pub struct Stripe {
    /// Which of the tiers below the top one holds each byte.
    pub below: OnceCell<Plan>,
    /// Set once `touched` has all that the top tier covers.
    pub top_is_known: OnceCell<()>,
    /// Whether the top tier's overlay is known to have no object. It is held while merging that.
    pub merged: tokio::sync::Mutex<bool>,
    /// Held while adding to the top tier's zeroes, so that this handle does not race with itself.
    pub zeroing: tokio::sync::Mutex<()>,
    /// A bit for each block of which the top tier may cover a part.
    touched: [AtomicU64; WORDS],
    plan_bytes: AtomicUsize,
}

impl Cache {
    pub fn get(&self, stripe: u64) -> Arc<Stripe> {
        let mut halves = self.lock();
        if let Some(entry) = halves.young.get(&stripe) {
            return entry.clone();
        }
        let entry = halves.old.remove(&stripe).unwrap_or_default();
        if halves.young_bytes > CACHE_BYTES_MAX / 2 {
            (halves.old, halves.young_bytes) = (std::mem::take(&mut halves.young), 0);
        }
        halves.young_bytes += ENTRY_BYTES + entry.plan_bytes.load(Ordering::Relaxed);
        halves.young.insert(stripe, entry.clone());
        entry
    }

    pub fn count_plan(&self, entry: &Stripe, bytes: usize) {
        entry.plan_bytes.store(bytes, Ordering::Relaxed);
        self.lock().young_bytes += bytes;
    }

    pub fn note_write(&self, stripe: u64, range: Range<u64>) {
        let halves = self.lock();
        if let Some(entry) = halves.young.get(&stripe).or_else(|| halves.old.get(&stripe)) {
            entry.touch(range);
        }
    }

    fn lock(&self) -> MutexGuard<'_, Halves> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Stripe {
    pub fn touch(&self, range: Range<u64>) {
        for (word, bit) in bits(range) {
            self.touched[word].fetch_or(bit, Ordering::Release);
        }
    }

    pub fn is_touched(&self, range: Range<u64>) -> bool {
        bits(range).any(|(word, bit)| self.touched[word].load(Ordering::Acquire) & bit != 0)
    }
}

fn bits(range: Range<u64>) -> impl Iterator<Item = (usize, u64)> {
    (range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES))
        .map(|block| (block as usize / 64, 1 << (block % 64)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_is_bounded_and_keeps_what_is_in_use_with_every_write_to_it() {
        let (cache, capacity) = (Cache::default(), (CACHE_BYTES_MAX / ENTRY_BYTES) as u64);
        let kept = cache.get(0);
        for stripe in 1..2 * capacity {
            cache.get(stripe);
            if stripe % (capacity / 3) == 0 {
                let block = stripe / (capacity / 3) * BLOCK_BYTES;
                cache.note_write(0, block..block + 1);
                assert!(Arc::ptr_eq(&kept, &cache.get(0)) && kept.is_touched(block + 9..block + 10));
            }
        }
        assert!(!kept.is_touched(0..BLOCK_BYTES));
        let halves = cache.lock();
        assert!((halves.young.len() + halves.old.len()) as u64 <= capacity + 2);
    }
}
