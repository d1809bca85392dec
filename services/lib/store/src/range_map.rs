//! Disjoint byte ranges with a value each, where a later range replaces what it covers.

use std::collections::BTreeMap;
use std::ops::Range;

/// By start, each range's end and value. A value must stay true of any part of its range.
pub struct RangeMap<V>(BTreeMap<u32, (u32, V)>);

impl<V> Default for RangeMap<V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<V: Clone> RangeMap<V> {
    pub fn insert(&mut self, range: Range<u32>, value: V) {
        if range.is_empty() {
            return;
        }
        while let Some((&start, (end, old))) = self.0.range_mut(..range.end).next_back()
            && *end > range.start
        {
            let tail = (*end > range.end).then(|| (*end, old.clone()));
            if start < range.start {
                *end = range.start;
            } else {
                self.0.remove(&start);
            }
            self.0.extend(tail.map(|tail| (range.end, tail)));
        }
        self.0.insert(range.start, (range.end, value));
    }

    /// The parts inside `range`, ascending.
    pub fn within(&self, range: Range<u32>) -> impl Iterator<Item = (Range<u32>, &V)> {
        let first = self.0.range(..=range.start).next_back().map_or(range.start, |(&start, _)| start);
        (self.0.range(first..).take_while(move |(start, _)| **start < range.end))
            .map(move |(&start, (end, value))| (start.max(range.start)..range.end.min(*end), value))
            .filter(|(part, _)| !part.is_empty())
    }
}

/// Cuts a range at every multiple of `unit`.
pub fn split(range: Range<u32>, unit: u32) -> impl Iterator<Item = Range<u32>> {
    let units = if range.is_empty() { 0..0 } else { range.start / unit..range.end.div_ceil(unit) };
    units.map(move |number| range.start.max(number * unit)..range.end.min((number + 1) * unit))
}
