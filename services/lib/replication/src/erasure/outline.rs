//! Which bytes of an erasure-coded object are not holes. Every shard has the whole outline, since a hole
//! differs from written zeroes, and parity cannot tell them apart.
//!
//! It is kept in the keys of the shard: one for each piece, from the piece's end to its start, and one for
//! the totals. So a dense object has two, and an overwrite changes none.

use std::ops::Range;

use bytes::Bytes;
use cuttle_proto::ranges::Ranges;
use cuttle_store::{Device, Op, Store, Transaction};

use crate::error::{Fatal, Result};

/// The pieces in which an object's data may lie. It bounds the messages and transactions that carry an outline.
pub const PIECES_MAX: u64 = 1 << 18;
/// Above the key of any piece.
const TOTALS: Bytes = Bytes::from_static(b"t");
/// Pieces that are fetched at once, at most, and that are removed one by one.
const PIECES_PER_PAGE: usize = 64;
const UNDECODABLE: Fatal = Fatal::Undecodable { record: "outline of a shard" };

#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub bytes: u64,
    pub pieces: u64,
}

fn number(value: u64) -> Bytes {
    Bytes::copy_from_slice(&u32::try_from(value).unwrap_or(u32::MAX).to_be_bytes())
}

fn parse(bytes: &[u8]) -> Result<u64> {
    Ok(u32::from_be_bytes(bytes.try_into().map_err(|_| UNDECODABLE)?).into())
}

pub fn totals<D: Device>(store: &mut Store<D>, shard: &Bytes) -> Result<Totals> {
    let Some(value) = store.value(shard, &TOTALS)? else { return Ok(Totals::default()) };
    let (bytes, pieces) = value.split_at_checked(4).ok_or(UNDECODABLE)?;
    Ok(Totals { bytes: parse(bytes)?, pieces: parse(pieces)? })
}

/// The whole pieces that overlap or touch these ranges, which must be within an object's limit.
fn around<D: Device>(store: &mut Store<D>, shard: &Bytes, ranges: &Ranges) -> Result<Ranges> {
    let mut pieces = Vec::new();
    for range in ranges.iter() {
        let (mut from, mut limit) = (range.start, 2);
        'pages: loop {
            let page = store.keys(shard, &number(from), &TOTALS, limit)?;
            for (end, start) in &page {
                let piece = parse(start)?..parse(end)?;
                if piece.start > range.end {
                    break 'pages;
                }
                from = piece.end + 1;
                pieces.push(piece);
            }
            if page.len() < limit || from > range.end {
                break;
            }
            limit = PIECES_PER_PAGE;
        }
    }
    Ok(pieces.into_iter().collect())
}

/// The parts of these ranges that are not holes.
pub fn within<D: Device>(store: &mut Store<D>, shard: &Bytes, ranges: &Ranges) -> Result<Ranges> {
    Ok(around(store, shard, ranges)?.shared_with(ranges))
}

/// A change to an outline, as the pieces that it concerns before and after.
pub struct Edit {
    before: Ranges,
    after: Ranges,
    covered: Ranges,
    /// Afterwards. Not set if nothing changes.
    pub totals: Option<Totals>,
}

impl Edit {
    /// With no shard, it starts from nothing.
    pub fn plan<D: Device>(
        store: &mut Store<D>,
        shard: Option<&Bytes>,
        cleared: &Ranges,
        filled: &Ranges,
    ) -> Result<Self> {
        let covered = cleared.with(filled);
        let before = shard.map(|shard| around(store, shard, &covered)).transpose()?.unwrap_or_default();
        let after = before.without(cleared).with(filled);
        if before == after {
            return Ok(Self { before, after, covered, totals: None });
        }
        let old = shard.map(|shard| totals(store, shard)).transpose()?.unwrap_or_default();
        let totals = Totals {
            bytes: (old.bytes + after.bytes()).saturating_sub(before.bytes()),
            pieces: (old.pieces + after.iter().count() as u64).saturating_sub(before.iter().count() as u64),
        };
        Ok(Self { before, after, covered, totals: Some(totals) })
    }

    pub fn push(&self, transaction: &mut Transaction, shard: &Bytes) {
        let Some(totals) = self.totals else { return };
        let mut push = |op| transaction.push(shard.clone(), op);
        let has_end =
            |ranges: &Ranges, piece: &Range<u64>| ranges.within(piece.end - 1..piece.end).count() > 0;
        let in_bulk = self.before.iter().count() > PIECES_PER_PAGE;
        for range in self.covered.iter().filter(|_| in_bulk) {
            push(Op::RemoveKeys { from: number(range.start + 1), until: number(range.end + 1) });
        }
        for piece in self.before.iter().filter(|piece| !(in_bulk && has_end(&self.covered, piece))) {
            push(Op::RemoveKey(number(piece.end)));
        }
        for piece in self.after.iter() {
            push(Op::SetKey(number(piece.end), number(piece.start)));
        }
        push(Op::SetKey(TOTALS, [number(totals.bytes), number(totals.pieces)].concat().into()));
    }
}
