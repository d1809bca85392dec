//! One layer's objects, and what they say about each byte: data, zeroes, or nothing.
//!
//! Invariant: an overlay's object is read before the one that it lies on. A merge removes it only after
//! copying it down, so in that order a reader never misses both.

use std::ops::Range;

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_model::limits::STRIPE_BYTES;
use cuttle_model::{Epoch, Generation, Namespace, PoolId};
use cuttle_proto::ranges::{Ranges, extent_span, wire};
use cuttle_proto::v1;
use prost::Message;

use crate::VolumeInfo;
use crate::cluster::{Client, Objects};
use crate::stripes::object_name;

/// The unit in which an object notes its zeroes. Less than that is written out.
pub const SECTOR_BYTES: u64 = 512;
/// The attribute that holds them.
pub const ZEROES: Bytes = Bytes::from_static(b"z");
/// An OSD describes twice as many ranges exactly, and runs the rest together.
const EXACT_RANGES_MAX: usize = 32_768;

#[derive(Clone, Debug)]
pub struct Tier {
    pub objects: Objects,
    pub namespace: Namespace,
    pub tag: u64,
    pub overlay: Option<u64>,
}

/// What a tier says about one stripe.
#[derive(Debug, Default)]
pub struct Cover {
    pub data: Ranges,
    /// The data and the zeroes.
    pub known: Ranges,
}

/// A read that is put together from the top layer down.
pub struct Canvas {
    pub stripe: u64,
    /// What no layer has spoken for yet.
    pub open: Ranges,
    pub extents: Vec<v1::Extent>,
}

impl VolumeInfo {
    /// Where the objects of a layer and of all below it are, from the top down.
    pub(crate) fn stack(&self, layer: u64) -> Vec<v1::VolumeBase> {
        let v1::Holding { pool, namespace } = self.holding();
        let own = self.layout.chain(layer);
        let own = own.map(|layer| v1::VolumeBase { pool, namespace, tag: layer.tag, overlay: layer.overlay });
        own.chain(self.layout.base.iter().copied()).collect()
    }
}

/// `opened` is a generation and a map epoch that shows it.
pub fn open_tiers(
    client: &Client,
    stack: &[v1::VolumeBase],
    opened: Option<(Generation, Epoch)>,
) -> Vec<Tier> {
    let mut tiers: Vec<Tier> = Vec::new();
    for &v1::VolumeBase { pool, namespace, tag, overlay } in stack {
        let namespace = Namespace(namespace);
        // Sharing a handle shares its budget.
        let objects = match tiers.last().filter(|above| above.namespace == namespace) {
            Some(above) => above.objects.clone(),
            None => {
                let objects = client.objects(PoolId(pool), namespace);
                opened
                    .map(|(generation, epoch)| objects.with_generation(generation, epoch))
                    .unwrap_or(objects)
            }
        };
        tiers.push(Tier { objects, namespace, tag, overlay });
    }
    tiers
}

impl Tier {
    /// In the order in which they are read.
    pub fn tags(&self) -> impl Iterator<Item = u64> + use<> {
        self.overlay.into_iter().chain([self.tag])
    }

    pub async fn cover(&self, stripe: u64) -> Result<Cover, ObjectError> {
        let mut cover = Cover::default();
        for tag in self.tags() {
            let mut rest = Some(0..STRIPE_BYTES);
            while let Some(asked) = rest.take() {
                let read =
                    v1::Read { allocated: Some(wire(asked.clone())), attributes: true, ..Default::default() };
                let reply = self.objects.read(object_name(stripe, tag), read).await?;
                let cut = reply.allocated.get(EXACT_RANGES_MAX).map(|range| range.offset);
                let cut = cut.filter(|cut| (asked.start + 1..asked.end).contains(cut));
                rest = cut.map(|cut| cut..asked.end);
                let answered = asked.start..cut.unwrap_or(asked.end);
                let data: Ranges = Ranges::of(&reply.allocated).within(answered.clone()).collect();
                let zeroes: Ranges = zeroes_in(&reply)?.within(answered).collect();
                cover.data = cover.data.with(&data.without(&cover.known));
                cover.known = cover.known.with(&data).with(&zeroes);
            }
        }
        Ok(cover)
    }

    /// Fills in what this tier says about the open part of a canvas.
    pub async fn paint(&self, canvas: &mut Canvas) -> Result<(), ObjectError> {
        for tag in self.tags() {
            let Some(hull) = canvas.open.hull() else { break };
            match self.paint_from(tag, hull, canvas).await {
                // The damage may lie between the parts that are wanted, hidden by newer data.
                Err(ObjectError::Damaged { .. }) if canvas.open.iter().count() > 1 => {
                    for range in canvas.open.to_wire() {
                        self.paint_from(tag, cuttle_proto::ranges::span(&range), canvas).await?;
                    }
                }
                outcome => drop(outcome?),
            }
        }
        Ok(())
    }

    /// Fills in a range from one object, and returns the version that it read.
    pub async fn paint_from(
        &self,
        tag: u64,
        range: Range<u64>,
        canvas: &mut Canvas,
    ) -> Result<v1::Version, ObjectError> {
        let read = v1::Read { data: Some(wire(range.clone())), attributes: true, ..Default::default() };
        let reply = self.objects.read(object_name(canvas.stripe, tag), read).await?;
        for extent in &reply.extents {
            canvas.extents.extend(canvas.open.within(extent_span(extent)).map(|part| {
                v1::Extent {
                    offset: part.start,
                    data: extent
                        .data
                        .slice((part.start - extent.offset) as usize..(part.end - extent.offset) as usize),
                }
            }));
        }
        let known = reply.extents.iter().map(extent_span).chain(zeroes_in(&reply)?.within(range)).collect();
        canvas.open = canvas.open.without(&known);
        Ok(reply.version.unwrap_or_default())
    }
}

impl Canvas {
    pub fn new(stripe: u64, open: Ranges) -> Self {
        Self { stripe, open, extents: Vec::new() }
    }

    /// The bytes of the range that it began as. What is still open reads as zeroes.
    pub fn finish(mut self, range: Range<u64>) -> Bytes {
        if let [only] = &mut self.extents[..]
            && extent_span(only) == range
        {
            return std::mem::take(&mut only.data);
        }
        let mut bytes = vec![0; (range.end - range.start) as usize];
        for extent in self.extents {
            bytes[(extent.offset - range.start) as usize..][..extent.data.len()]
                .copy_from_slice(&extent.data);
        }
        bytes.into()
    }
}

pub fn exists(reply: &v1::Reply) -> bool {
    reply.version.unwrap_or_default() != v1::Version::default()
}

pub fn zeroes_attribute(reply: &v1::Reply) -> Option<Bytes> {
    reply.attributes.iter().find(|pair| pair.key == ZEROES).map(|pair| pair.value.clone())
}

/// The ranges that an object notes as zeroes. Its data lies on top of them.
pub fn zeroes_in(reply: &v1::Reply) -> Result<Ranges, ObjectError> {
    let bad = || ObjectError::BadReply { detail: "an object's note of its zeroes is not valid".into() };
    zeroes_attribute(reply).map_or(Ok(Ranges::default()), |value| decode_zeroes(value).ok_or_else(bad))
}

/// The step that stores an object's zeroes, which are whole sectors.
pub fn note_zeroes(zeroes: &Ranges) -> v1::step::Kind {
    let (mut runs, mut at) = (Vec::new(), 0);
    for edge in zeroes.iter().flat_map(|range| [range.start, range.end]) {
        assert!(edge.is_multiple_of(SECTOR_BYTES), "zeroes end within a sector, at {edge}");
        runs.push(((edge - std::mem::replace(&mut at, edge)) / SECTOR_BYTES) as u32);
    }
    v1::step::Kind::SetAttribute(v1::Pair {
        key: ZEROES,
        value: v1::VolumeZeroes { runs }.encode_to_vec().into(),
    })
}

fn decode_zeroes(value: Bytes) -> Option<Ranges> {
    let (runs, mut at) = (v1::VolumeZeroes::decode(value).ok()?.runs, 0);
    let (pairs, []) = runs.as_chunks::<2>() else { return None };
    let next = |&[gap, length]: &[u32; 2]| {
        let start = at + u64::from(gap) * SECTOR_BYTES;
        at = start + u64::from(length) * SECTOR_BYTES;
        (at <= STRIPE_BYTES).then_some(start..at)
    };
    pairs.iter().map(next).collect()
}

#[cfg(test)]
mod tests {
    use cuttle_model::limits::ATTRIBUTES_BYTES_MAX;
    use proptest::prelude::*;

    use super::*;

    fn encode(zeroes: &Ranges) -> Bytes {
        let v1::step::Kind::SetAttribute(pair) = note_zeroes(zeroes) else { panic!("not an attribute") };
        pair.value
    }

    #[test]
    fn the_stored_form_of_zeroes_never_changes_and_always_fits() {
        assert_eq!(encode(&[512..2048, 4096..4608].into_iter().collect()), &b"\x0a\x04\x01\x03\x04\x01"[..]);
        let worst: Ranges = (0..STRIPE_BYTES).step_by(1024).map(|start| start..start + 512).collect();
        assert!(encode(&worst).len() < ATTRIBUTES_BYTES_MAX);
        assert_eq!(decode_zeroes(encode(&worst)), Some(worst));
    }

    proptest! {
        #[test]
        fn any_note_is_refused_or_lies_within_a_stripe(noise: Vec<u8>, runs in prop::collection::vec(0..5000_u32, 0..6)) {
            for value in [noise, v1::VolumeZeroes { runs }.encode_to_vec()] {
                if let Some(zeroes) = decode_zeroes(value.into()) {
                    prop_assert!(zeroes.iter().all(|range| range.end <= STRIPE_BYTES));
                    prop_assert_eq!(decode_zeroes(encode(&zeroes)), Some(zeroes));
                }
            }
        }
    }
}
