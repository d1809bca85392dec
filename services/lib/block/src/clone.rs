//! Makes clones, and frees them from their origins.
//!
//! Invariant: a flattened copy takes the place of a clone's base only once it is whole. Until then nothing
//! reads it, so the copying may stop anywhere.

use cuttle_client::ObjectError;
use cuttle_model::limits::STRIPE_BYTES;
use cuttle_proto::ranges::Ranges;
use cuttle_proto::v1;
use futures::{StreamExt, stream};

use crate::layout::Layout;
use crate::lineage::{issue_warrant, touch_lineage};
use crate::purge::COPIES_IN_FLIGHT_MAX;
use crate::read::Plan;
use crate::snapshot::no_snapshot;
use crate::stripes::object_name;
use crate::tier::{Canvas, Tier, note_zeroes, open_tiers, zeroes_attribute};
use crate::view::stored_stripes;
use crate::volumes::{Fetched, RACES_MAX};
use crate::{VolumeError, VolumeInfo, Volumes, split_snapshot};

impl Volumes {
    /// Copies into a clone the data that it shares with its origin, which can then be freed. The clone may be
    /// in use. If this is interrupted, the next call goes on from there.
    pub async fn flatten(&self, name: &str) -> Result<(), VolumeError> {
        self.flatten_reporting(name, |_, _| {}).await
    }

    /// Like [`Self::flatten`], and tells `progress` how many stripes are done, and of how many.
    pub async fn flatten_reporting(
        &self,
        name: &str,
        progress: impl Fn(u64, u64),
    ) -> Result<(), VolumeError> {
        let start = |info: &mut VolumeInfo| match info.shares_origin() {
            true => info.layout.start_flattening().map(drop).ok_or_else(|| info.too_deep()),
            false => Ok(()),
        };
        for _ in 0..RACES_MAX {
            let started = self.edit_live(name, start).await?;
            let Some(tag) = started.layout.flattening else { return Ok(()) };
            if !self.is_warranted(&started).await? {
                continue;
            }
            let Some(opened) = self.open_worker(&started).await? else { continue };
            let v1::Holding { pool, namespace } = started.holding();
            let copy = v1::VolumeBase { pool, namespace, tag, overlay: None };
            let tiers = open_tiers(&self.client, &[&[copy], &started.layout.base[..]].concat(), Some(opened));
            match copy_base(&tiers, started.size, &progress).await {
                Ok(()) => {}
                Err(ObjectError::Fenced | ObjectError::Expired) => continue,
                Err(cause) => return Err(started.failed(cause)),
            }
            let finish = |info: &mut VolumeInfo| {
                if (info.namespace, info.layout.flattening) == (started.namespace, Some(tag)) {
                    info.layout.finish_flattening();
                    info.relayer();
                }
                Ok(())
            };
            return self.edit_live(name, finish).await.map(drop);
        }
        Err(VolumeError::Contended { name: name.into() })
    }

    /// Bases a new volume on `origin`. Returns what the transaction that creates it must also hold.
    pub(crate) async fn plan_clone(
        &self,
        clone: &mut VolumeInfo,
        origin: &str,
    ) -> Result<(v1::RecordCondition, [v1::RecordChange; 3]), VolumeError> {
        let (volume, name) = split_snapshot(origin);
        let name = name.unwrap_or_default();
        for _ in 0..RACES_MAX {
            let place =
                self.snapshot_holder(volume, name).await?.ok_or_else(|| no_snapshot(volume, name))?.place();
            let Fetched { info: Some(mut source), unchanged, .. } = self.fetch(&place).await? else {
                continue;
            };
            let Some(snapshot) = source.snapshot(name).cloned() else { continue };
            if clone.size < snapshot.size {
                return Err(VolumeError::TooSmall {
                    origin: origin.into(),
                    size: snapshot.size,
                    wanted: clone.size,
                });
            }
            // Until then a write could still land in the snapshot, or where its layers used to be.
            if !source.is_settled() {
                self.settle(&place).await?;
                continue;
            }
            if !self.is_warranted(&source).await? {
                continue;
            }
            clone.layout =
                Layout::over(source.stack(snapshot.layer), rand::random()).ok_or_else(|| clone.too_deep())?;
            clone.never_formatted = snapshot.never_formatted;
            source.layout.pin(snapshot.layer);
            return Ok((
                unchanged,
                [place.change(source.put()), issue_warrant(&clone.layout), touch_lineage()],
            ));
        }
        Err(VolumeError::Contended { name: volume.into() })
    }
}

/// Fills the first tier, which nothing reads yet, with what the others show.
async fn copy_base(tiers: &[Tier], size: u64, progress: &impl Fn(u64, u64)) -> Result<(), ObjectError> {
    let stored = stored_stripes(&tiers[1..], &(0..size.div_ceil(STRIPE_BYTES)), u64::MAX).await?;
    let stored = stored.expect("no listing is that long");
    let (mut done, total) = (0, stored.len() as u64);
    let mut copies =
        stream::iter(stored).map(|stripe| copy_stripe(tiers, stripe)).buffer_unordered(COPIES_IN_FLIGHT_MAX);
    while copies.next().await.transpose()?.is_some() {
        done += 1;
        progress(done, total);
    }
    Ok(())
}

async fn copy_stripe(tiers: &[Tier], stripe: u64) -> Result<(), ObjectError> {
    let (copy, base) = (&tiers[0], &tiers[1..]);
    let (name, notes) = (object_name(stripe, copy.tag), v1::Read { attributes: true, ..v1::Read::default() });
    // The note is written last, and so marks a whole copy.
    if zeroes_attribute(&copy.objects.read(name.clone(), notes).await?).is_some() {
        return Ok(());
    }
    let mut canvas = Canvas::new(stripe, (0..STRIPE_BYTES).into());
    Plan::make(base, stripe).await?.paint(base, &mut canvas).await?;
    let mut steps: Vec<_> = canvas.extents.into_iter().map(v1::step::Kind::Write).collect();
    if !steps.is_empty() {
        steps.push(note_zeroes(&Ranges::default()));
    }
    copy.write_all(&name, None, steps).await.map(drop)
}
