//! Sets of bytes within one object.

use std::ops::Range;

use crate::v1;

/// Sorted ranges that neither overlap nor touch.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Ranges(Vec<Range<u64>>);

pub fn span(range: &v1::Range) -> Range<u64> {
    range.offset..range.offset.saturating_add(range.length)
}

pub fn extent_span(extent: &v1::Extent) -> Range<u64> {
    extent.offset..extent.offset.saturating_add(extent.data.len() as u64)
}

pub fn wire(range: Range<u64>) -> v1::Range {
    v1::Range { offset: range.start, length: range.end - range.start }
}

impl Ranges {
    pub fn of(ranges: &[v1::Range]) -> Self {
        ranges.iter().map(span).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        self.iter().map(|range| range.end - range.start).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().cloned()
    }

    pub fn to_wire(&self) -> Vec<v1::Range> {
        self.iter().map(wire).collect()
    }

    /// From the first byte to the last.
    pub fn hull(&self) -> Option<Range<u64>> {
        Some(self.0.first()?.start..self.0.last()?.end)
    }

    /// The parts that lie in `bounds`.
    pub fn within(&self, bounds: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let first = self.0.partition_point(|range| range.end <= bounds.start);
        let clipped = move |range: &Range<u64>| range.start.max(bounds.start)..range.end.min(bounds.end);
        self.0[first..].iter().map(clipped).take_while(|range| !range.is_empty())
    }

    #[must_use]
    pub fn with(&self, other: &Self) -> Self {
        self.iter().chain(other.iter()).collect()
    }

    #[must_use]
    pub fn shared_with(&self, other: &Self) -> Self {
        self.iter().flat_map(|range| other.within(range)).collect()
    }

    #[must_use]
    pub fn without(&self, other: &Self) -> Self {
        let mut rest = Vec::new();
        for mut range in self.iter() {
            let first = other.0.partition_point(|cut| cut.end <= range.start);
            for cut in other.0[first..].iter().take_while(|cut| cut.start < range.end) {
                rest.push(range.start..cut.start);
                range.start = cut.end;
            }
            rest.push(range);
        }
        rest.into_iter().collect()
    }
}

impl From<Range<u64>> for Ranges {
    fn from(range: Range<u64>) -> Self {
        std::iter::once(range).collect()
    }
}

impl FromIterator<Range<u64>> for Ranges {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        Self(ranges)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    fn ranges() -> impl Strategy<Value = Vec<Range<u64>>> {
        prop::collection::vec((0..40_u64, 0..40_u64).prop_map(|(start, end)| start..end), 0..6)
    }

    proptest! {
        #[test]
        fn the_operations_agree_with_sets_of_bytes(left in ranges(), right in ranges()) {
            let bytes = |ranges: &[Range<u64>]| ranges.iter().cloned().flatten().collect::<BTreeSet<_>>();
            let (ours, theirs) = (bytes(&left), bytes(&right));
            let (left, right) = (Ranges::from_iter(left), Ranges::from_iter(right));
            prop_assert!(left.without(&right).iter().flatten().eq(&ours - &theirs));
            prop_assert!(left.shared_with(&right).iter().flatten().eq(&ours & &theirs));
            prop_assert!(left.with(&right).iter().flatten().eq(&ours | &theirs));
        }
    }
}
