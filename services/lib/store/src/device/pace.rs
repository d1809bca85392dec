//! Spreads a checkpoint's writes among those of the store's own thread.
//!
//! A commit flushes the disk's whole cache. A checkpoint at full speed fills that cache faster than it drains,
//! and every commit then waits for megabytes that are not its own.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::Duration;

/// What a checkpoint may write for each byte of the store's thread. With its share of the tree, a layer takes
/// less than this many times its size, so the checkpoint ends before the next layer is full.
const BYTES_PER_BYTE: i64 = 4;
const PAUSE: Duration = Duration::from_millis(1);
/// For one round, so that a trickle of writes does not hold a checkpoint up.
const PAUSES_MAX: usize = 8;

#[derive(Default)]
pub struct Pace {
    /// What the checkpoint may write without waiting.
    credit: AtomicI64,
    /// Whether the store's thread has written since the checkpoint's last round.
    is_busy: AtomicBool,
}

impl Pace {
    pub fn begin_checkpoint(&self) {
        self.credit.store(0, Relaxed);
    }

    /// Counts a write of the store's thread.
    pub fn earn(&self, bytes: usize) {
        self.credit.fetch_add(bytes as i64 * BYTES_PER_BYTE, Relaxed);
        self.is_busy.store(true, Relaxed);
    }

    /// Calls `pause` until the checkpoint may write `bytes`.
    pub fn spend(&self, bytes: usize, mut pause: impl FnMut(Duration)) {
        self.credit.fetch_sub(bytes as i64, Relaxed);
        if self.is_busy.swap(false, Relaxed) {
            (0..PAUSES_MAX).take_while(|_| self.credit.load(Relaxed) < 0).for_each(|_| pause(PAUSE));
        }
        // A debt would slow the checkpoint just when the load rises.
        self.credit.fetch_max(0, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pauses before a round of 64 KiB, during each of which the store's thread writes `meanwhile` bytes.
    fn pauses(pace: &Pace, meanwhile: usize) -> usize {
        let mut count = 0;
        pace.spend(64 << 10, |_| {
            count += 1;
            if meanwhile > 0 {
                pace.earn(meanwhile);
            }
        });
        count
    }

    #[test]
    fn a_checkpoint_keeps_in_step_with_commits() {
        let pace = Pace::default();
        pace.earn(1 << 20);
        pace.begin_checkpoint();
        assert_eq!([pauses(&pace, 4096), pauses(&pace, 4096), pauses(&pace, 8192)], [4, 4, 2]);
        pace.earn(32 << 10);
        assert_eq!([pauses(&pace, 0), pauses(&pace, 0)], [0, 0], "it catches up when it is behind");
    }

    #[test]
    fn a_store_that_waits_for_its_checkpoint_gets_it_at_full_speed() {
        let pace = Pace::default();
        assert_eq!(pauses(&pace, 0), 0);
        pace.earn(512);
        assert_eq!([pauses(&pace, 0), pauses(&pace, 0), pauses(&pace, 0)], [PAUSES_MAX, 0, 0]);
        pace.earn(16 << 10);
        assert_eq!(pauses(&pace, 0), 0, "no debt is left");
    }
}
