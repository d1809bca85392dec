//! Turns the steps of a write into a change to each shard.
//!
//! A change carries whole resulting blocks, never a difference, so it is harmless to apply twice.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use cuttle_model::limits::OBJECT_BYTES_MAX;
use cuttle_proto::ranges::{Ranges, extent_span, span};
use cuttle_proto::v1::{self, step::Kind};
use cuttle_store::Buffers;
use cuttle_store::device::Buffer;

use super::code::{BLOCK, Code, each_row, has_row};
use super::sheet::{BLOCK_BYTES, Sheet, ZEROES};

/// What some steps do to an object's data, all told. The fields apply in their order here.
#[derive(Default)]
pub struct Effect {
    pub replace: bool,
    pub cleared: Ranges,
    pub filled: Ranges,
    /// What `filled` holds, in order.
    extents: Vec<v1::Extent>,
}

impl Effect {
    pub fn of<'a>(steps: impl DoubleEndedIterator<Item = &'a v1::Step>) -> Self {
        let (mut effect, mut covered, mut cleared) = (Self::default(), Ranges::default(), Vec::new());
        for kind in steps.rev().filter_map(|step| step.kind.as_ref()) {
            let range = match kind {
                Kind::Write(extent) => {
                    let at = |offset| (offset - extent.offset) as usize;
                    for part in Ranges::from(extent_span(extent)).without(&covered).iter() {
                        let data = extent.data.slice(at(part.start)..at(part.end));
                        effect.extents.push(v1::Extent { offset: part.start, data });
                    }
                    covered = covered.with(&extent_span(extent).into());
                    continue;
                }
                Kind::Zero(range) => span(range),
                Kind::Truncate(size) => *size..OBJECT_BYTES_MAX,
                Kind::Remove(_) => {
                    (effect.replace, cleared) = (true, Vec::new());
                    break;
                }
                _ => continue,
            };
            covered = covered.with(&range.clone().into());
            cleared.push(range);
        }
        effect.extents.sort_by_key(|extent| extent.offset);
        let filled = effect.extents.iter().map(extent_span).collect();
        Self { cleared: cleared.into_iter().collect(), filled, ..effect }
    }

    /// The bytes of the old object whose outline [`Overwrite::new`] needs.
    pub fn surroundings(&self, code: &Code) -> Ranges {
        if self.replace {
            return Ranges::default();
        }
        let cut = code.rows(&self.cleared).without(&code.whole_rows(&self.cleared));
        code.bytes(&cut.with(&code.rows(&self.filled)))
    }

    fn extents_in(&self, range: Range<u64>) -> impl Iterator<Item = (u64, &[u8])> {
        let first = self.extents.partition_point(|extent| extent_span(extent).end <= range.start);
        self.extents[first..].iter().take_while(move |extent| extent.offset < range.end).map(move |extent| {
            let (start, end) = (extent.offset.max(range.start), extent_span(extent).end.min(range.end));
            (start, &extent.data[(start - extent.offset) as usize..(end - extent.offset) as usize])
        })
    }
}

pub struct Overwrite {
    /// The blocks of the old version. The caller supplies those that are [`Self::wanted`].
    pub old: Sheet,
    /// The rows that are encoded again.
    pub rows: Ranges,
    effect: Effect,
    /// The old bytes in those rows that stay.
    kept: Ranges,
    /// For each shard, the rows in which it changes, in which it keeps old bytes, and in which it is not
    /// all holes afterwards.
    touched: Vec<Ranges>,
    keeping: Vec<Ranges>,
    stored: Vec<Ranges>,
    /// The rows whose parity follows from the old parity and the blocks that change, so that the other data
    /// shards are left alone.
    by_difference: Ranges,
}

impl Overwrite {
    pub fn new(code: Rc<Code>, effect: Effect, outline: &Ranges) -> Self {
        let changed = effect.filled.with(&effect.cleared.shared_with(outline));
        let (rows, touched) = (code.rows(&changed), code.blocks(&changed));
        let kept = outline.shared_with(&code.bytes(&rows)).without(&changed);
        let width = code.data_shards();
        let is_small =
            |&row: &u64| 2 * touched[..width].iter().filter(|rows| has_row(rows, row)).count() <= width;
        let by_difference =
            each_row(&code.rows(&kept)).filter(is_small).map(|row| row..row + BLOCK).collect();
        let (keeping, stored) = (code.data_blocks(&kept), code.blocks(&kept.with(&effect.filled)));
        Self { old: Sheet::new(code, outline), rows, effect, kept, touched, keeping, stored, by_difference }
    }

    /// What the changes weigh together.
    pub fn bytes(&self) -> u64 {
        self.touched.iter().map(Ranges::bytes).sum()
    }

    /// The old blocks that it needs of each shard.
    pub fn wanted(&self) -> Vec<Ranges> {
        let of_shard = |(touched, keeping): (&Ranges, &Ranges)| {
            touched.shared_with(&self.by_difference).with(&keeping.without(&self.by_difference))
        };
        self.touched.iter().zip(&self.keeping).map(of_shard).collect()
    }

    /// Has these rows encoded from all their data, for when a difference needs a block that is not at hand.
    pub fn encode_afresh(&mut self, rows: &Ranges) {
        self.by_difference = self.by_difference.without(rows);
    }

    /// The change to each shard. A block that depends on one that is lost is dropped, and so is lost too.
    /// Returns nothing if that would lose bytes of this write, as when they have no parity and their own shard
    /// is not held by any member.
    pub fn encode(&self, buffers: &Buffers, is_held: impl Fn(usize) -> bool) -> Option<Vec<v1::ShardChange>> {
        let code = &self.old.code;
        let width = code.data_shards();
        let room = |shard: usize| self.touched[shard].shared_with(&self.stored[shard]).bytes() as usize;
        let mut outputs: Vec<_> = (0..code.shards()).map(|shard| Output::new(buffers, room(shard))).collect();
        let (data, parity) = outputs.split_at_mut(width);
        for row in each_row(&self.rows) {
            let mut blocks = Vec::with_capacity(width);
            let is_written = |shard| self.effect.filled.within(code.span(shard, row)).next().is_some();
            for (shard, output) in data.iter_mut().enumerate() {
                let keeps = has_row(&self.keeping[shard], row);
                let old = if keeps { self.old.block(shard, row) } else { Some(&ZEROES[..]) };
                blocks.push(match old {
                    _ if !has_row(&self.touched[shard], row) => old,
                    _ if !has_row(&self.stored[shard], row) => Some(&ZEROES[..]),
                    Some(old) => Some(self.compose(output, old, shard, row)),
                    None if is_written(shard) => return None,
                    None => None,
                });
            }
            if has_row(&self.stored[width], row)
                && self.encode_parity(&blocks, parity, row).is_none()
                && (0..width).any(|shard| is_written(shard) && !is_held(shard))
            {
                return None;
            }
        }
        let (cleared, filled) = (self.effect.cleared.to_wire(), self.effect.filled.to_wire());
        let emptied = code.whole_rows(&self.effect.cleared);
        let change = |(output, touched): (Output, &Ranges)| {
            let (written, extents) = output.finish();
            let dropped = emptied.with(touched).without(&written).to_wire();
            let (replace, cleared, filled) = (self.effect.replace, cleared.clone(), filled.clone());
            v1::ShardChange { replace, cleared, filled, dropped, extents }
        };
        Some(outputs.into_iter().zip(&self.touched).map(change).collect())
    }

    fn compose<'a>(&self, output: &'a mut Output, old: &[u8], shard: usize, row: u64) -> &'a [u8] {
        let span = self.old.code.span(shard, row);
        if let Some((_, whole)) =
            self.effect.extents_in(span.clone()).next().filter(|(_, data)| data.len() == BLOCK_BYTES)
        {
            return output.push(row, whole);
        }
        let (block, at) = (output.push(row, &ZEROES), |offset| (offset - span.start) as usize);
        for kept in self.kept.within(span.clone()) {
            block[at(kept.start)..at(kept.end)].copy_from_slice(&old[at(kept.start)..at(kept.end)]);
        }
        for (offset, data) in self.effect.extents_in(span.clone()) {
            block[at(offset)..][..data.len()].copy_from_slice(data);
        }
        block
    }

    /// Adds nothing if a block that it needs is unknown.
    fn encode_parity(&self, blocks: &[Option<&[u8]>], outputs: &mut [Output], row: u64) -> Option<()> {
        let (coder, width) = (&self.old.code.coder, blocks.len());
        if !has_row(&self.by_difference, row) {
            let data: Vec<_> = blocks.iter().copied().collect::<Option<_>>()?;
            let mut parity: Vec<_> = outputs.iter_mut().map(|output| output.next(row)).collect();
            coder.encode(&data, &mut parity).expect("a row has a block of each shard");
            return Some(());
        }
        let touched = (0..width).filter(|&shard| has_row(&self.touched[shard], row));
        let change = |shard| Some([(shard, self.old.block(shard, row)?), (shard, blocks[shard]?)]);
        let changes: Vec<_> = touched.map(change).collect::<Option<_>>()?;
        let old: Vec<_> =
            (0..outputs.len()).map(|at| self.old.block(width + at, row)).collect::<Option<_>>()?;
        let mut parity: Vec<_> =
            outputs.iter_mut().zip(old).map(|(output, old)| output.push(row, old)).collect();
        // Adding is its own inverse in this field, so this takes the old block out and puts the new one in.
        for (shard, block) in changes.into_iter().flatten() {
            coder.update(shard, block, &mut parity).expect("a row has a block of each shard");
        }
        Some(())
    }
}

/// The new blocks of one shard, in the order of their rows. They are in the store's memory, which is reused, and
/// which it writes without a copy.
struct Output {
    rows: Vec<Range<u64>>,
    data: Option<Buffer>,
    length: usize,
}

impl Output {
    fn new(buffers: &Buffers, bytes: usize) -> Self {
        Self { rows: Vec::new(), data: (bytes > 0).then(|| buffers.take(bytes / BLOCK_BYTES)), length: 0 }
    }

    fn push(&mut self, row: u64, block: &[u8]) -> &mut [u8] {
        let next = self.next(row);
        next.copy_from_slice(block);
        next
    }

    /// The caller must overwrite all of it, since it holds whatever the buffer did before.
    fn next(&mut self, row: u64) -> &mut [u8] {
        match self.rows.last_mut() {
            Some(last) if last.end == row => last.end += BLOCK,
            _ => self.rows.push(row..row + BLOCK),
        }
        self.length += BLOCK_BYTES;
        let data = self.data.as_mut().expect("there is room for each block that changes");
        &mut data[self.length - BLOCK_BYTES..self.length]
    }

    fn finish(self) -> (Ranges, Vec<v1::Extent>) {
        let mut data = self.data.map_or_else(Bytes::new, Buffer::freeze);
        let extent = |rows: &Range<u64>| v1::Extent {
            offset: rows.start,
            data: data.split_to((rows.end - rows.start) as usize),
        };
        let extents = self.rows.iter().map(extent).collect();
        (self.rows.into_iter().collect(), extents)
    }
}
