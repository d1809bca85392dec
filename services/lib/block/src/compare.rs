//! Compare-and-write, on which initiators that share a volume build their locks.
//!
//! Invariant: the OSD takes the write only if the object still has the version that was compared, and the
//! caller learns truly whether it did. A write that ends in a fence may have run, so each leaves a receipt
//! in its object, which the next generation looks for before it compares again.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_proto::v1::step::Kind;
use cuttle_proto::v1::{self, condition};

use crate::stripes::{Piece, object_name};
use crate::tier::Canvas;
use crate::view::View;
use crate::write::Changing;

/// Any write to the same stripe undoes an attempt.
const ATTEMPTS_MAX: u32 = 256;

/// How a [`Volume::compare_and_write`](crate::Volume::compare_and_write) ended.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Comparison {
    Written,
    /// Nothing was written. `at` is the index of the first byte that is not as expected.
    Differs {
        at: u64,
    },
}

/// One call, through all the generations that it takes. An owner has one at a time in each stripe.
pub struct Exchange<'a> {
    piece: Piece,
    expected: &'a [u8],
    data: Bytes,
    receipt: v1::Pair,
    in_doubt: AtomicBool,
}

impl<'a> Exchange<'a> {
    pub fn new(owner: &str, piece: Piece, expected: &'a [u8], data: Bytes) -> Self {
        let mut hasher = DefaultHasher::new();
        owner.hash(&mut hasher);
        let [key, value] =
            [hasher.finish(), rand::random()].map(|number| Bytes::from_owner(number.to_le_bytes()));
        Self { piece, expected, data, receipt: v1::Pair { key, value }, in_doubt: false.into() }
    }

    /// Returns `None` if other writes kept coming between.
    pub async fn run(&self, view: &View) -> Result<Option<Comparison>, ObjectError> {
        let (piece, top, _changing) = (self.piece, view.top(), Changing(view, self.piece));
        if self.in_doubt.load(Ordering::Relaxed) && self.has_receipt(view).await? {
            return Ok(Some(Comparison::Written));
        }
        for _ in 0..ATTEMPTS_MAX {
            self.in_doubt.store(false, Ordering::Relaxed);
            let (tag, mut canvas) =
                (view.target(piece.stripe).await?, Canvas::new(piece.stripe, piece.span().into()));
            let version = top.paint_from(tag, piece.span(), &mut canvas).await?;
            if let Some(hull) = canvas.open.hull().filter(|_| tag != top.tag) {
                top.paint_from(top.tag, hull, &mut canvas).await?;
            }
            view.paint_below(&mut canvas).await?;
            if let Some(at) = canvas.finish(piece.span()).iter().zip(self.expected).position(|(a, b)| a != b)
            {
                return Ok(Some(Comparison::Differs { at: at as u64 }));
            }
            let write = Kind::Write(v1::Extent { offset: piece.offset, data: self.data.clone() });
            let steps = vec![write, Kind::SetKey(self.receipt.clone())];
            self.in_doubt.store(true, Ordering::Relaxed);
            if view.send(piece.stripe, tag, Some(condition::Kind::Version(version)), steps).await? {
                return Ok(Some(Comparison::Written));
            }
        }
        Ok(None)
    }

    /// Snapshots and merges may have moved it to any of the volume's own layers.
    async fn has_receipt(&self, view: &View) -> Result<bool, ObjectError> {
        let own = view.tiers.partition_point(|tier| tier.namespace == view.info.namespace);
        for tier in &view.tiers[..own] {
            for tag in tier.tags() {
                let read = v1::Read { keys: vec![self.receipt.key.clone()], ..v1::Read::default() };
                let found = tier.objects.read(object_name(self.piece.stripe, tag), read).await?.keys;
                if !found.is_empty() {
                    return Ok(found.contains(&self.receipt));
                }
            }
        }
        Ok(false)
    }
}
