//! Reads through a stack of layers.
//!
//! Invariant: each byte comes from the highest layer that speaks for it. Once a stripe is known, a read goes
//! straight to those layers, so its cost does not grow with the depth of the stack.

use std::ops::Range;

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_model::limits::STRIPE_BYTES;
use cuttle_proto::ranges::Ranges;
use cuttle_proto::v1;
use futures::future::{try_join, try_join_all};

use crate::cache::Stripe;
use crate::stripes::{Piece, object_name};
use crate::tier::{Canvas, Tier};
use crate::view::View;

/// The layers that are asked about a stripe at once. Those below are spared if these cover it.
const PROBES_IN_FLIGHT_MAX: usize = 8;

/// Where the data of one stripe is, in a stack of frozen tiers: an index and the bytes that it shows.
#[derive(Debug)]
pub struct Plan(Vec<(usize, Ranges)>);

impl Plan {
    pub async fn make(tiers: &[Tier], stripe: u64) -> Result<Self, ObjectError> {
        let (mut parts, mut open, mut index) = (Vec::new(), Ranges::from(0..STRIPE_BYTES), 0);
        while index < tiers.len() && !open.is_empty() {
            let probes: Vec<_> =
                tiers[index..].iter().take(PROBES_IN_FLIGHT_MAX).map(|tier| tier.cover(stripe)).collect();
            for cover in try_join_all(probes).await? {
                parts.extend(
                    Some((index, cover.data.shared_with(&open))).filter(|(_, shown)| !shown.is_empty()),
                );
                (open, index) = (open.without(&cover.known), index + 1);
            }
        }
        Ok(Self(parts))
    }

    /// Fills in the open part of a canvas.
    pub async fn paint(&self, tiers: &[Tier], canvas: &mut Canvas) -> Result<(), ObjectError> {
        let wanted = self.0.iter().map(|(index, shown)| (&tiers[*index], canvas.open.shared_with(shown)));
        let reads: Vec<_> = wanted
            .filter(|(_, wanted)| !wanted.is_empty())
            .map(|(tier, wanted)| read_data(tier, Canvas::new(canvas.stripe, wanted)))
            .collect();
        canvas.extents.extend(try_join_all(reads).await?.into_iter().flatten());
        Ok(())
    }

    pub fn data_within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().flat_map(move |(_, shown)| shown.within(range.clone()))
    }

    fn bytes(&self) -> usize {
        self.0.iter().map(|(_, shown)| (2 + shown.iter().count()) * size_of::<Range<u64>>()).sum()
    }
}

async fn read_data(tier: &Tier, mut canvas: Canvas) -> Result<Vec<v1::Extent>, ObjectError> {
    tier.paint(&mut canvas).await?;
    if !canvas.open.is_empty() {
        return Err(ObjectError::BadReply { detail: "data has gone from a frozen layer".into() });
    }
    Ok(canvas.extents)
}

impl View {
    pub async fn read(&self, piece: Piece) -> Result<Bytes, ObjectError> {
        if self.is_flat() {
            let top = self.top();
            return top
                .objects
                .read_range(object_name(piece.stripe, top.tag), piece.offset, piece.length)
                .await;
        }
        // Boxed, so that layers do not enlarge the future of a flat volume's request.
        Box::pin(self.read_layers(piece)).await
    }

    /// The parts of a piece that hold data, within its object.
    pub async fn allocated(&self, piece: Piece) -> Result<Vec<v1::Range>, ObjectError> {
        let top = self.top();
        if self.is_flat() {
            let read = v1::Read { allocated: Some(piece.range()), ..v1::Read::default() };
            return Ok(top.objects.read(object_name(piece.stripe, top.tag), read).await?.allocated);
        }
        let entry = self.cache.get(piece.stripe);
        let (cover, below) = try_join(top.cover(piece.stripe), self.below(&entry, piece.stripe)).await?;
        let shown = below.data_within(piece.span()).collect::<Ranges>().without(&cover.known);
        Ok(shown.with(&cover.data).to_wire())
    }

    /// The plan of the tiers below the top one.
    pub async fn below<'a>(&self, entry: &'a Stripe, stripe: u64) -> Result<&'a Plan, ObjectError> {
        let make = || async {
            let plan = Plan::make(&self.tiers[1..], stripe).await?;
            self.cache.count_plan(entry, plan.bytes());
            Ok(plan)
        };
        entry.below.get_or_try_init(make).await
    }

    /// Fills in what the top tier has left open.
    pub async fn paint_below(&self, canvas: &mut Canvas) -> Result<(), ObjectError> {
        if canvas.open.is_empty() || self.tiers.len() == 1 {
            return Ok(());
        }
        let entry = self.cache.get(canvas.stripe);
        self.below(&entry, canvas.stripe).await?.paint(&self.tiers[1..], canvas).await
    }

    async fn read_layers(&self, piece: Piece) -> Result<Bytes, ObjectError> {
        let mut canvas = Canvas::new(piece.stripe, piece.span().into());
        if !(self.owns_top() && self.tiers.len() > 1 && self.lies_below(piece).await?) {
            self.top().paint(&mut canvas).await?;
        }
        self.paint_below(&mut canvas).await?;
        Ok(canvas.finish(piece.span()))
    }

    /// Whether the top tier has nothing to say about a piece, and a lower one has data for it. If none has,
    /// the top is asked all the same, or a fenced holder could go on reading zeroes.
    async fn lies_below(&self, piece: Piece) -> Result<bool, ObjectError> {
        let entry = self.cache.get(piece.stripe);
        let learn_top = || async {
            self.top().cover(piece.stripe).await?.known.iter().for_each(|range| entry.touch(range));
            Ok(())
        };
        let (_, below) =
            try_join(entry.top_is_known.get_or_try_init(learn_top), self.below(&entry, piece.stripe)).await?;
        Ok(!entry.is_touched(piece.span()) && below.data_within(piece.span()).next().is_some())
    }
}
