//! Buffered writes to one file, where a later write replaces what it covers. Performs no I/O.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use cuttle_model::limits::STRIPE_BYTES;

/// Neighbours are copied into one extent up to this size, since each extent is a step for the OSDs.
const JOINED_BYTES_MAX: usize = 1 << 20;

/// By offset. No two overlap, and none is empty or crosses a stripe.
#[derive(Default)]
pub struct Extents(BTreeMap<u64, Bytes>);

impl Extents {
    pub fn insert(&mut self, offset: u64, data: &Bytes) {
        for piece in pieces(offset..offset + data.len() as u64) {
            while let Some((&start, old)) = self.0.range(..piece.end).next_back()
                && start + old.len() as u64 > piece.start
            {
                let old = self.0.remove(&start).unwrap_or_default();
                if start + old.len() as u64 > piece.end {
                    self.0.insert(piece.end, old.slice((piece.end - start) as usize..));
                }
                if start < piece.start {
                    self.0.insert(start, old.slice(..(piece.start - start) as usize));
                }
            }
            self.0.insert(
                piece.start,
                data.slice((piece.start - offset) as usize..(piece.end - offset) as usize),
            );
        }
    }

    /// The parts inside `range`, ascending.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Bytes)> {
        let first = self.0.range(..=range.start).next_back().map_or(range.start, |(&start, _)| start);
        self.0.range(first..range.end.max(first)).filter_map(move |(&start, data)| {
            let part = start.max(range.start)..range.end.min(start + data.len() as u64);
            (!part.is_empty())
                .then(|| (part.start, data.slice((part.start - start) as usize..(part.end - start) as usize)))
        })
    }

    /// All of them, ascending, with small neighbours joined.
    pub fn joined(&self) -> Vec<(u64, Bytes)> {
        let mut runs: Vec<(u64, usize, Vec<&[u8]>)> = Vec::new();
        for (&offset, data) in &self.0 {
            match runs.last_mut() {
                Some((start, length, parts))
                    if *start + *length as u64 == offset
                        && !offset.is_multiple_of(STRIPE_BYTES)
                        && *length + data.len() <= JOINED_BYTES_MAX =>
                {
                    *length += data.len();
                    parts.push(data);
                }
                _ => runs.push((offset, data.len(), vec![data])),
            }
        }
        let join = |(start, _, parts): (u64, usize, Vec<&[u8]>)| match parts.len() {
            1 => (start, self.0[&start].clone()),
            _ => (start, parts.concat().into()),
        };
        runs.into_iter().map(join).collect()
    }
}

/// Cuts a range at every multiple of `unit`.
pub fn cut(range: Range<u64>, unit: u64) -> impl Iterator<Item = Range<u64>> {
    let units = if range.is_empty() { 0..0 } else { range.start / unit..range.end.div_ceil(unit) };
    units.map(move |number| range.start.max(number * unit)..range.end.min((number + 1) * unit))
}

/// The parts of a range that lie in one object each.
pub fn pieces(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    cut(range, STRIPE_BYTES)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn each_byte_is_that_of_the_last_write_to_it(
            writes in prop::collection::vec((0..60_u64, 0..30_usize), 0..12),
            (from, length) in (0..60_u64, 0..60_u64),
        ) {
            let (base, mut extents, mut model) = (STRIPE_BYTES - 40, Extents::default(), BTreeMap::new());
            for (byte, (offset, length)) in (0_u8..).zip(writes) {
                extents.insert(base + offset, &vec![byte; length].into());
                model.extend((base + offset..).zip(vec![byte; length]));
            }
            let bytes = |parts: Vec<(u64, Bytes)>| parts.into_iter().flat_map(|(start, data)| (start..).zip(data));
            let range = base + from..base + from + length;
            let expected = model.range(range.clone()).map(|(&offset, &byte)| (offset, byte));
            prop_assert!(bytes(extents.within(range).collect()).eq(expected));
            let joined = extents.joined();
            prop_assert!(joined.iter().all(|(start, data)| pieces(*start..start + data.len() as u64).count() == 1));
            prop_assert!(bytes(joined).eq(model));
        }
    }
}
