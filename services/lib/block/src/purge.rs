//! The background work that gives space back.
//!
//! Invariant: what is left to do is in the records, and every step may be repeated, raced and cut short.
//! Layers are merged in a generation of their own, which the next revision fences like any writer's.

use cuttle_client::ObjectError;
use cuttle_model::{Epoch, Generation};
use cuttle_proto::v1;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryStreamExt, stream};

use crate::delete::REMOVALS_IN_FLIGHT_MAX;
use crate::record::{LIVE_PREFIX, TRASH_PREFIX};
use crate::stripes::parse_name;
use crate::tier::{Tier, open_tiers};
use crate::volumes::Changed;
use crate::{Attachment, LAYERS_MAX, VolumeError, VolumeInfo, Volumes};

/// Stripes being copied for one volume. Few, so as to leave the OSDs to their clients.
pub const COPIES_IN_FLIGHT_MAX: usize = 4;
const VOLUMES_AT_ONCE_MAX: usize = 4;
/// Stripes that one call merges for a volume, so that a long merge does not keep the trash from being emptied.
const MERGES_PER_CALL_MAX: usize = 4096;

/// What one pass over a volume's objects achieved.
struct Swept {
    /// The overlays that have no objects left.
    drained: Vec<u64>,
    failure: Option<ObjectError>,
}

impl VolumeInfo {
    /// Starts on whatever the layers call for. Returns whether there is work to do.
    pub(crate) fn tidy(&mut self) -> bool {
        let snapshots: Vec<_> = self.snapshots.iter().map(|snapshot| snapshot.layer).collect();
        if self.layout.tidy(&snapshots) {
            self.relayer();
        }
        !self.is_settled() || self.layout.littered || self.layout.overlays().count() > 0
    }
}

impl Volumes {
    /// Does the cluster's background work: expires the trash, finishes every delete that has begun, and frees
    /// the space of deleted snapshots. Returns how many volumes it erased. One that fails does not hold up the
    /// others. Call it every few seconds; it is safe to drop, and to run in several places at once.
    pub async fn purge(&self) -> Result<usize, VolumeError> {
        let mut outcome = self.expire_trash().await.map(|()| 0);
        let mut all = self.all_records().await?;
        if all.iter().any(|info| info.layout.is_cloned()) {
            let released = self.release_layers().await;
            outcome = outcome.and_then(|count| released.map(|()| count));
            all = self.all_records().await?;
        }
        let mut jobs =
            stream::iter(all).map(|info| self.look_after(info)).buffer_unordered(VOLUMES_AT_ONCE_MAX);
        while let Some(erased) = jobs.next().await {
            outcome = outcome.and_then(|count| Ok(count + usize::from(erased?)));
        }
        outcome
    }

    /// The generation for work on the layers of `info`, which has settled, unless it has been revised since.
    pub(crate) async fn open_worker(
        &self,
        info: &VolumeInfo,
    ) -> Result<Option<(Generation, Epoch)>, VolumeError> {
        let worker =
            Attachment { is_worker: true, read_only: true, ..Attachment::decode(&Default::default()) };
        let plan = |now: Option<VolumeInfo>| match now.filter(|now| now.is_revision_of(info)) {
            Some(VolumeInfo { worker: Some(held), .. }) => Ok((Vec::new(), Some(held.generation))),
            Some(now) => Ok((vec![worker.open(now.revision)], None)),
            None => Ok((Vec::new(), None)),
        };
        let Changed { planned, reply } = self.change_at(&info.place(), plan).await?;
        let generation = planned.or(reply.generations.first().map(|&opened| Generation(opened)));
        Ok(generation.map(|generation| (generation, Epoch(reply.map_epoch))))
    }

    async fn all_records(&self) -> Result<Vec<VolumeInfo>, VolumeError> {
        let mut all = self.list_records(TRASH_PREFIX).await?;
        all.extend(self.list_records(LIVE_PREFIX).await?);
        Ok(all)
    }

    /// Returns whether it erased the volume.
    async fn look_after(&self, mut info: VolumeInfo) -> Result<bool, VolumeError> {
        if info.is_erasable() {
            return self.erase(&info).await.map(|()| true);
        }
        match if info.tidy() { self.tidy(&info).await } else { Ok(()) } {
            Ok(()) | Err(VolumeError::NotFound { .. }) => Ok(false),
            Err(error) => Err(error),
        }
    }

    async fn tidy(&self, listed: &VolumeInfo) -> Result<(), VolumeError> {
        self.barrier(listed).await?;
        let (place, mut budget) = (&listed.place(), MERGES_PER_CALL_MAX);
        let start = |info: &mut VolumeInfo| {
            info.tidy();
            Ok(())
        };
        self.edit(place, start).await?;
        for _ in 0..LAYERS_MAX {
            let Some((info, _)) = self.settle(place).await? else { break };
            if !info.layout.littered && info.layout.overlays().count() == 0 {
                break;
            }
            let Some(opened) = self.open_worker(&info).await? else { continue };
            let swept = self.sweep(&info, opened, &mut budget).await.map_err(|cause| info.failed(cause))?;
            let finish = |now: &mut VolumeInfo| {
                if now.is_revision_of(&info) {
                    now.layout.finish_sweeping();
                }
                if now.namespace == info.namespace && now.layout.finish_merges(&swept.drained) {
                    now.relayer();
                }
                start(now)
            };
            self.edit(place, finish).await?;
            if swept.failure.is_some() || budget == 0 {
                self.settle(place).await?;
                return swept.failure.map_or(Ok(()), |cause| Err(info.failed(cause)));
            }
        }
        Ok(())
    }

    /// Removes the objects that no layer needs, and merges those of overlays. Neither kind is ever created,
    /// so one listing finds them all.
    async fn sweep(
        &self,
        info: &VolumeInfo,
        opened: (Generation, Epoch),
        budget: &mut usize,
    ) -> Result<Swept, ObjectError> {
        let objects = self.client.objects(info.pool_id, info.namespace).with_generation(opened.0, opened.1);
        let open = |layer: &v1::VolumeLayer| {
            let stack = info.stack(layer.id);
            Some((
                layer.overlay?,
                open_tiers(&self.client, &stack[..1], Some(opened)).pop()?,
                stack.len() > 1,
            ))
        };
        let merging: Vec<(u64, Tier, bool)> = info.layout.layers.iter().filter_map(open).collect();
        let needed: Vec<_> = info.layout.tags().collect();
        let mut swept = Swept { drained: info.layout.overlays().collect(), failure: None };
        let (mut listing, mut removals, mut merges) =
            (objects.list().boxed(), FuturesUnordered::new(), FuturesUnordered::new());
        let mut has_listed_all = false;
        while !(has_listed_all && removals.is_empty() && merges.is_empty()) {
            let has_room = removals.len() < REMOVALS_IN_FLIGHT_MAX && merges.len() < COPIES_IN_FLIGHT_MAX;
            tokio::select! {
                biased;
                Some(removed) = removals.next() => {
                    removed?;
                }
                Some((tag, merged)) = merges.next() => match merged {
                    Ok(()) => *budget = budget.saturating_sub(1),
                    // The other stripes may yet free space, or be intact.
                    Err(cause @ (ObjectError::Full | ObjectError::OverQuota | ObjectError::Damaged { .. })) => {
                        swept.drained.retain(|&drained| drained != tag);
                        swept.failure = Some(cause);
                    }
                    Err(cause) => return Err(cause),
                },
                listed = listing.try_next(), if has_room && !has_listed_all => {
                    let Some(v1::Listed { name, .. }) = listed? else {
                        has_listed_all = true;
                        continue;
                    };
                    let Some((stripe, tag)) = parse_name(&name) else { continue };
                    match merging.iter().find(|(overlay, ..)| *overlay == tag) {
                        Some(_) if *budget == 0 => swept.drained.retain(|&drained| drained != tag),
                        Some((_, tier, has_lower)) => merges.push(async move { (tag, tier.merge(stripe, *has_lower).await) }),
                        None if tag <= info.layout.last_id && !needed.contains(&tag) => removals.push(objects.delete(name)),
                        None => {}
                    }
                }
            }
        }
        Ok(swept)
    }
}
