//! Writes and discards in the top layer.
//!
//! Invariant: nothing is copied up from below, so a write after a snapshot costs what any other does. A
//! discard notes its zeroes wherever a lower layer has data, which would otherwise show again.
//!
//! While an overlay lies on the head, a stripe is merged before it is changed. If that fails, for lack of
//! space or for damage, the change goes into the overlay's object, on condition that it is still there.

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_proto::ranges::Ranges;
use cuttle_proto::v1::step::Kind;
use cuttle_proto::v1::{self, condition};

use crate::stripes::{Piece, object_name};
use crate::tier::{SECTOR_BYTES, ZEROES, note_zeroes, zeroes_attribute, zeroes_in};
use crate::view::View;

/// Notes a change in the cache when it ends, in whatever way.
pub struct Changing<'a>(pub &'a View, pub Piece);

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        self.0.cache.note_write(self.1.stripe, self.1.span());
    }
}

impl View {
    pub async fn write(&self, piece: Piece, data: Bytes) -> Result<(), ObjectError> {
        let step = Kind::Write(v1::Extent { offset: piece.offset, data });
        if self.is_flat() {
            let (top, steps) = (self.top(), vec![v1::Step { kind: Some(step) }]);
            return top.objects.write(object_name(piece.stripe, top.tag), Vec::new(), steps).await.map(drop);
        }
        // Boxed, so that layers do not enlarge the future of a flat volume's request.
        Box::pin(self.write_layers(piece, step)).await
    }

    pub async fn discard(&self, piece: Piece) -> Result<(), ObjectError> {
        let _changing = Changing(self, piece);
        loop {
            let tag = self.target(piece.stripe).await?;
            let is_done = if tag != self.top().tag || self.hides_data(piece).await? {
                self.add_zeroes(piece, tag).await?
            } else {
                // An object that came and went could pass for the absent one that a slow merge has seen.
                let removes = piece.is_whole(self.size) && self.top().overlay.is_none();
                let step = if removes { Kind::Remove(true) } else { Kind::Zero(piece.range()) };
                self.send(piece.stripe, tag, None, vec![step]).await?
            };
            if is_done {
                return Ok(());
            }
        }
    }

    /// The tag under which a stripe is to be changed.
    pub async fn target(&self, stripe: u64) -> Result<u64, ObjectError> {
        let top = self.top();
        let Some(overlay) = top.overlay else { return Ok(top.tag) };
        let entry = self.cache.get(stripe);
        let mut merged = entry.merged.lock().await;
        if !*merged {
            match top.merge(stripe, self.tiers.len() > 1).await {
                Err(ObjectError::Full | ObjectError::OverQuota | ObjectError::Damaged { .. }) => {
                    return Ok(overlay);
                }
                outcome => *merged = outcome.map(|()| true)?,
            }
        }
        Ok(top.tag)
    }

    /// Changes the object that [`Self::target`] chose. Returns false if that has to be chosen again, or if
    /// `condition` does not hold.
    pub async fn send(
        &self,
        stripe: u64,
        tag: u64,
        condition: Option<condition::Kind>,
        steps: Vec<Kind>,
    ) -> Result<bool, ObjectError> {
        let still_there = (tag != self.top().tag).then_some(condition::Kind::Exists(true));
        let conditions = still_there.into_iter().chain(condition).collect();
        Ok(self.top().write_if(object_name(stripe, tag), conditions, steps).await?.is_some())
    }

    async fn write_layers(&self, piece: Piece, step: Kind) -> Result<(), ObjectError> {
        let _changing = Changing(self, piece);
        while !self.send(piece.stripe, self.target(piece.stripe).await?, None, vec![step.clone()]).await? {}
        Ok(())
    }

    async fn hides_data(&self, piece: Piece) -> Result<bool, ObjectError> {
        if self.tiers.len() == 1 {
            return Ok(false);
        }
        let entry = self.cache.get(piece.stripe);
        let below = self.below(&entry, piece.stripe).await?;
        Ok(below.data_within(piece.span()).next().is_some())
    }

    async fn add_zeroes(&self, piece: Piece, tag: u64) -> Result<bool, ObjectError> {
        let entry = self.cache.get(piece.stripe);
        let _turn = entry.zeroing.lock().await;
        let read = v1::Read { attributes: true, ..v1::Read::default() };
        let found = self.top().objects.read(object_name(piece.stripe, tag), read).await?;
        let span = piece.span();
        let sectors =
            Ranges::from(span.start.next_multiple_of(SECTOR_BYTES)..span.end / SECTOR_BYTES * SECTOR_BYTES);
        let mut steps = vec![Kind::Zero(piece.range()), note_zeroes(&zeroes_in(&found)?.with(&sectors))];
        for v1::Range { offset, length } in Ranges::from(span).without(&sectors).to_wire() {
            steps.push(Kind::Write(v1::Extent { offset, data: vec![0; length as usize].into() }));
        }
        let unchanged =
            condition::Kind::Attribute(v1::Expected { key: ZEROES, value: zeroes_attribute(&found) });
        self.send(piece.stripe, tag, Some(unchanged), steps).await
    }
}
