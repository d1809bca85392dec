//! Makes clones, frees them from their origins, and finds out which layers they no longer need.
//!
//! Invariant: a layer that any record has in its base is marked as cloned in its own record. The mark is set
//! by the transaction that creates the clone. It is cleared only if no record was cloned or moved since all
//! were read, which the version of one more record, the lineage, tells.

use std::collections::BTreeSet;

use cuttle_client::ObjectError;
use cuttle_model::limits::STRIPE_BYTES;
use cuttle_proto::ranges::Ranges;
use cuttle_proto::v1;
use cuttle_proto::v1::record_change::Kind;
use futures::{StreamExt, stream};

use crate::layout::Layout;
use crate::purge::COPIES_IN_FLIGHT_MAX;
use crate::read::Plan;
use crate::record::{LIVE_PREFIX, TRASH_PREFIX};
use crate::snapshot::no_snapshot;
use crate::stripes::object_name;
use crate::tier::{Canvas, Tier, note_zeroes, open_tiers, zeroes_attribute};
use crate::view::stored_stripes;
use crate::volumes::{Fetched, RACES_MAX};
use crate::{VolumeError, VolumeInfo, Volumes, split_snapshot};

const LINEAGE_KEY: &str = "volume-lineage";

/// Goes into every transaction that creates a clone or moves a record.
pub fn touch_lineage() -> v1::RecordChange {
    v1::RecordChange { key: LINEAGE_KEY.into(), kind: Some(Kind::Put(v1::PutRecord::default())) }
}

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
    ) -> Result<(v1::RecordCondition, [v1::RecordChange; 2]), VolumeError> {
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
            clone.layout = Layout::over(source.stack(snapshot.layer)).ok_or_else(|| clone.too_deep())?;
            clone.never_formatted = snapshot.never_formatted;
            source.layout.pin(snapshot.layer);
            return Ok((unchanged, [place.change(source.put()), touch_lineage()]));
        }
        Err(VolumeError::Contended { name: volume.into() })
    }

    /// Clears the marks of the layers that no clone reads any more.
    pub(crate) async fn release_layers(&self) -> Result<(), VolumeError> {
        let version = self.client.get_record(LINEAGE_KEY).await?.record.map_or(0, |record| record.version);
        let lineage = v1::RecordCondition { key: LINEAGE_KEY.into(), version };
        let mut all = self.decode_records(LIVE_PREFIX).await?;
        all.extend(self.decode_records(TRASH_PREFIX).await?);
        // A record that cannot be read may need any layer.
        let all: Vec<_> = all.into_iter().collect::<Result<_, _>>()?;
        // So may the holders of a clone that was just flattened, until each has a new generation.
        if all
            .iter()
            .any(|info| info.origin.is_some() && !info.shares_origin() && !info.rotations().is_empty())
        {
            return Ok(());
        }
        let read: BTreeSet<_> =
            all.iter().flat_map(|info| &info.layout.base).map(|base| (base.namespace, base.tag)).collect();
        let unpinned = |info: &VolumeInfo| {
            let mut after = info.clone();
            after.layout.unpin(|tag| read.contains(&(info.namespace.0, tag)));
            (after != *info).then_some(after)
        };
        for listed in all {
            if unpinned(&listed).is_some()
                && let Fetched { info: Some(info), unchanged, .. } = self.fetch(&listed.place()).await?
                && let Some(info) = unpinned(&info)
            {
                self.commit(vec![lineage.clone(), unchanged], vec![info.place().change(info.put())]).await?;
            }
        }
        Ok(())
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
