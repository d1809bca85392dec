//! A sparse set of block addresses, laid out as the bitmaps on disk and in the allocator are.

use std::collections::BTreeMap;

/// The blocks in a group: 64 words of 64 bits, which is 16 MiB.
pub const GROUP_BLOCKS: u64 = 64 * 64;

#[derive(Default)]
pub struct BlockSet(BTreeMap<u32, Box<[u64; 64]>>);

impl BlockSet {
    pub fn insert(&mut self, address: u64) {
        let words = self.0.entry((address / GROUP_BLOCKS) as u32).or_insert_with(|| Box::new([0; 64]));
        words[(address / 64 % 64) as usize] |= 1 << (address % 64);
    }

    pub fn len(&self) -> u64 {
        self.0.values().flat_map(|words| words.iter()).map(|word| u64::from(word.count_ones())).sum()
    }

    pub fn group(&self, group: u32) -> &[u64; 64] {
        self.0.get(&group).map_or(&[0; 64], |words| words)
    }

    pub fn groups(&self) -> impl Iterator<Item = (u32, &[u64; 64])> {
        self.0.iter().map(|(&group, words)| (group, &**words))
    }

    /// Adds the blocks of `other` that are not in `except`.
    pub fn insert_difference(&mut self, other: &Self, except: &Self) {
        for (group, added) in other.groups() {
            let words = self.0.entry(group).or_insert_with(|| Box::new([0; 64]));
            for ((word, added), excepted) in words.iter_mut().zip(added).zip(except.group(group)) {
                *word |= added & !excepted;
            }
        }
    }
}
