//! Which blocks are free.
//!
//! Only the groups below a frontier have any state, so memory follows the data and not the device. The
//! frontier moves only when the space below it is short, which also bounds how much of a sparse file is real.

use std::ops::Range;

use crate::Error;
use crate::block_set::{BlockSet, GROUP_BLOCKS};

const ALL: u64 = u64::MAX;
const GAPS_COMPARED: usize = 16;

pub struct Allocator {
    groups: Vec<Group>,
    blocks: u64,
    free: u64,
    /// The block at which the sweep for scattered blocks goes on.
    sweep: u64,
    /// No word below this one is empty.
    lowest_empty: u64,
    /// The block after the last long run.
    after_long: u64,
    /// Words that are empty, but that the device still backs.
    idle_words: u64,
}

/// Each mask has a bit for each of the group's 64 words.
struct Group {
    empty: u64,
    full: u64,
    backed: u64,
    /// Present while any word is neither empty nor full.
    words: Option<Box<[u64; 64]>>,
}

impl Allocator {
    /// Hands out the blocks in `usable`.
    pub fn new(usable: Range<u64>) -> Self {
        let (groups, blocks) = (Vec::new(), usable.end);
        let mut allocator =
            Self { groups, blocks, free: blocks, sweep: 0, lowest_empty: 0, after_long: 0, idle_words: 0 };
        allocator.claim(0..usable.start).expect("a new allocator has every block free");
        allocator
    }

    pub fn free_blocks(&self) -> u64 {
        self.free
    }

    pub fn groups(&self) -> u64 {
        self.groups.len() as u64
    }

    fn frontier(&self) -> u64 {
        (self.groups() * GROUP_BLOCKS).min(self.blocks)
    }

    /// Up to `wanted` consecutive blocks, from a sweep that fills the gaps left by small overwrites.
    ///
    /// Every gap costs a request. So the sweep starts over only once half the space below the frontier is
    /// free, and takes the widest of several gaps, leaving the others to widen until its next round.
    pub fn allocate_scattered(&mut self, wanted: u64) -> Option<Range<u64>> {
        while self.free > 0 {
            let mut widest = 0..0;
            for _ in 0..GAPS_COMPARED {
                let Some(start) = self.next_free(self.sweep) else { break };
                let gap = self.gap(start, wanted);
                self.sweep = gap.end;
                if gap.end - gap.start > widest.end - widest.start {
                    widest = gap;
                }
                if widest.end - widest.start == wanted {
                    break;
                }
            }
            if !widest.is_empty() {
                return Some(self.take(widest));
            }
            let used = self.blocks - self.free;
            self.sweep = self.frontier();
            if self.frontier() > 2 * used || !self.grow() {
                self.sweep = 0;
            }
        }
        None
    }

    /// Up to `wanted` consecutive blocks, from the lowest wide gap. If there is none, the frontier moves unless
    /// two thirds of the space below it are free.
    pub fn allocate_long(&mut self, wanted: u64) -> Option<Range<u64>> {
        // The rest of a word that the last run began would otherwise be left to the sweep.
        let start = if !self.after_long.is_multiple_of(64)
            && self.word(self.after_long / 64) >> (self.after_long % 64) == 0
        {
            self.after_long
        } else {
            loop {
                let found = self.find(self.lowest_empty, |group| group.empty);
                self.lowest_empty = found.unwrap_or(self.groups() * 64);
                match found {
                    Some(word) => break word * 64,
                    None if self.frontier() <= 3 * (self.blocks - self.free) && self.grow() => {}
                    None => return self.allocate_scattered(wanted),
                }
            }
        };
        let run = self.take(self.gap(start, wanted));
        self.after_long = run.end;
        Some(run)
    }

    /// Marks blocks that the disk says are in use.
    pub fn claim(&mut self, blocks: Range<u64>) -> Result<(), Error> {
        masks(blocks).try_for_each(|(word, mask)| self.claim_word(word, mask))
    }

    pub fn claim_word(&mut self, word: u64, mask: u64) -> Result<(), Error> {
        if mask == 0 {
            return Ok(());
        }
        let inside = word * 64 < self.blocks;
        while inside && word >= self.groups() * 64 && self.grow() {}
        if !inside || self.word(word) & mask != 0 {
            return Err(Error::Corrupt { what: "map of free space" });
        }
        self.set_word(word, self.word(word) | mask);
        Ok(())
    }

    pub fn release(&mut self, blocks: Range<u64>) {
        masks(blocks).for_each(|(word, mask)| self.release_word(word, mask));
    }

    pub fn release_set(&mut self, blocks: &BlockSet) {
        for (group, masks) in blocks.groups() {
            for (word, &mask) in (u64::from(group) * 64..).zip(masks).filter(|(_, mask)| **mask != 0) {
                self.release_word(word, mask);
            }
        }
    }

    /// Treats all free space below the frontier as backed, since an earlier run may have left it so.
    pub fn assume_backed(&mut self) {
        self.groups.iter_mut().for_each(|group| group.backed = ALL);
        self.idle_words = self.groups.iter().map(|group| u64::from(group.empty.count_ones())).sum();
    }

    /// Takes up to `limit` free blocks to be discarded and then released, if more than `keep` are idle.
    pub fn take_idle(&mut self, keep: u64, limit: u64) -> Option<Range<u64>> {
        let wanted = self.idle_words.saturating_sub(keep / 64).min(limit / 64);
        if wanted == 0 {
            return None;
        }
        let index = self.groups.iter().rposition(|group| group.empty & group.backed != 0)?;
        let idle = self.groups[index].empty & self.groups[index].backed;
        let count = u64::from((idle << idle.leading_zeros()).leading_ones()).min(wanted);
        let end = index as u64 * 64 + 64 - u64::from(idle.leading_zeros());
        for word in end - count..end {
            self.set_word(word, ALL);
            self.groups[index].backed &= !(1 << (word % 64));
        }
        Some((end - count) * 64..end * 64)
    }

    fn release_word(&mut self, word: u64, mask: u64) {
        if word < self.groups() * 64 {
            self.set_word(word, self.word(word) & !mask);
            self.lowest_empty = self.lowest_empty.min(word);
        }
    }

    fn take(&mut self, gap: Range<u64>) -> Range<u64> {
        masks(gap.clone()).for_each(|(word, mask)| self.set_word(word, self.word(word) | mask));
        gap
    }

    /// The free blocks from `start` on, up to `wanted` of them.
    fn gap(&self, start: u64, wanted: u64) -> Range<u64> {
        let (mut end, limit) = (start, self.frontier().min(start + wanted));
        while end < limit {
            match self.word(end / 64) >> (end % 64) {
                0 => end += 64 - end % 64,
                taken => return start..limit.min(end + u64::from(taken.trailing_zeros())),
            }
        }
        start..limit
    }

    fn next_free(&self, from: u64) -> Option<u64> {
        if from >= self.frontier() {
            return None;
        }
        match !self.word(from / 64) >> (from % 64) {
            0 => self
                .find(from / 64 + 1, |group| !group.full)
                .map(|word| word * 64 + u64::from(self.word(word).trailing_ones())),
            free => Some(from + u64::from(free.trailing_zeros())),
        }
    }

    /// The first word from `from` on whose bit is set in `mask`.
    fn find(&self, from: u64, mask: impl Fn(&Group) -> u64) -> Option<u64> {
        let mut eligible = ALL << (from % 64);
        for (index, group) in self.groups.iter().enumerate().skip((from / 64) as usize) {
            let found = mask(group) & std::mem::replace(&mut eligible, ALL);
            if found != 0 {
                return Some(index as u64 * 64 + u64::from(found.trailing_zeros()));
            }
        }
        None
    }

    fn grow(&mut self) -> bool {
        if self.frontier() == self.blocks {
            return false;
        }
        self.groups.push(Group { empty: ALL, full: 0, backed: 0, words: None });
        let beyond = self.frontier()..self.groups() * GROUP_BLOCKS;
        self.free += beyond.end - beyond.start;
        masks(beyond).for_each(|(word, mask)| self.set_word(word, mask));
        true
    }

    fn word(&self, word: u64) -> u64 {
        let (group, index) = (&self.groups[(word / 64) as usize], word % 64);
        match &group.words {
            Some(words) => words[index as usize],
            None => (group.full >> index & 1) * ALL,
        }
    }

    fn set_word(&mut self, word: u64, value: u64) {
        self.free = self.free + u64::from(self.word(word).count_ones()) - u64::from(value.count_ones());
        let (group, bit) = (&mut self.groups[(word / 64) as usize], 1 << (word % 64));
        self.idle_words -= u64::from(group.empty & group.backed & bit != 0);
        group.empty = if value == 0 { group.empty | bit } else { group.empty & !bit };
        group.full = if value == ALL { group.full | bit } else { group.full & !bit };
        group.backed |= bit & !group.empty;
        self.idle_words += u64::from(group.empty & group.backed & bit != 0);
        if group.empty | group.full == ALL {
            group.words = None;
        } else {
            let full = group.full;
            let words =
                group.words.get_or_insert_with(|| Box::new(std::array::from_fn(|i| (full >> i & 1) * ALL)));
            words[(word % 64) as usize] = value;
        }
    }
}

/// The words that a range touches, each with the range's bits in it.
fn masks(blocks: Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    let words = if blocks.is_empty() { 0..0 } else { blocks.start / 64..blocks.end.div_ceil(64) };
    words.map(move |word| {
        let (low, high) = (blocks.start.saturating_sub(word * 64), (blocks.end - word * 64).min(64));
        (word, (ALL >> (64 - high)) & (ALL << low))
    })
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    #[test]
    fn every_block_is_handed_out_once_until_it_is_released() {
        let (usable, mut rng) = (100..3 * GROUP_BLOCKS + 77, ChaCha8Rng::seed_from_u64(0));
        let (mut allocator, mut held) = (Allocator::new(usable.clone()), Vec::<Range<u64>>::new());
        let mut taken = vec![false; usable.end as usize];
        let (mut free, mut refusals) = (usable.end - usable.start, 0);
        for step in 0..20_000 {
            // Phases of filling and of emptying.
            if !held.is_empty() && rng.random_bool(if step / 2000 % 2 == 0 { 0.2 } else { 0.7 }) {
                let run = held.swap_remove(rng.random_range(0..held.len()));
                taken[run.start as usize..run.end as usize].fill(false);
                free += run.end - run.start;
                allocator.release(run);
                continue;
            }
            let wanted = rng.random_range(1..150);
            let run = match rng.random_range(0..5) {
                0 => allocator.take_idle(0, wanted),
                1 | 2 => allocator.allocate_long(wanted),
                _ => allocator.allocate_scattered(wanted).or_else(|| {
                    assert_eq!(free, 0);
                    refusals += 1;
                    None
                }),
            };
            if let Some(run) = run {
                assert!(usable.start <= run.start && (1..=wanted).contains(&(run.end - run.start)));
                assert!(run.clone().all(|block| !std::mem::replace(&mut taken[block as usize], true)));
                free -= run.end - run.start;
                held.push(run);
            }
            assert_eq!(allocator.free_blocks(), free);
        }
        assert!(refusals > 0);
    }

    #[test]
    fn memory_follows_the_data_on_a_16_tib_device_under_overwrites() {
        let (mut allocator, mut rng) = (Allocator::new(0..1 << 32), ChaCha8Rng::seed_from_u64(0));
        let mut data: Vec<_> = (0..4 * GROUP_BLOCKS).map(|_| allocator.allocate_long(1).unwrap()).collect();
        for _ in 0..40 * GROUP_BLOCKS {
            let (index, fresh) = (rng.random_range(0..data.len()), allocator.allocate_scattered(1).unwrap());
            allocator.release(std::mem::replace(&mut data[index], fresh));
        }
        assert!(allocator.groups() <= 9, "{} groups", allocator.groups());
    }

    #[test]
    fn claims_that_overlap_or_leave_the_device_are_corruption() {
        let mut allocator = Allocator::new(10..5000);
        allocator.claim(4000..4500).unwrap();
        for blocks in [9..11, 4499..4501, 4999..5001, 1 << 39..(1 << 39) + 1] {
            assert!(matches!(allocator.claim(blocks), Err(Error::Corrupt { .. })));
        }
    }
}
