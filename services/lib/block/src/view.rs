//! A volume as one generation of an attachment sees it.
//!
//! Invariant: every request of a view carries its generation, to whichever layer it goes. So one that
//! succeeds has found its object as this view's revision has it, and never after it was merged or erased.

use std::collections::BTreeSet;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use cuttle_client::ObjectError;
use cuttle_model::Epoch;
use futures::TryStreamExt;

use crate::cache::Cache;
use crate::cluster::Client;
use crate::stripes::parse_name;
use crate::tier::{Tier, open_tiers};
use crate::{Attachment, Limits, VolumeError, VolumeInfo};

#[derive(Debug)]
pub struct View {
    pub info: VolumeInfo,
    pub attachment: Attachment,
    /// A map of this epoch shows the generation.
    pub epoch: Epoch,
    pub size: u64,
    pub limits: Limits,
    /// From the top down, and never empty.
    pub tiers: Vec<Tier>,
    pub cache: Arc<Cache>,
}

impl View {
    /// `info` has settled, and `attachment` was opened for its revision.
    pub fn new(
        client: &Client,
        info: VolumeInfo,
        attachment: Attachment,
        epoch: Epoch,
    ) -> Result<Self, VolumeError> {
        let (layer, size, limits) = match &attachment.snapshot {
            Some(name) => {
                info.existing_snapshot(name).map(|found| (found.layer, found.size, Limits::default()))?
            }
            None => (info.layout.head.ok_or_else(|| info.bad_record())?, info.size, info.limits),
        };
        let tiers = open_tiers(client, &info.stack(layer), Some((attachment.generation, epoch)));
        Ok(Self { info, attachment, epoch, size, limits, tiers, cache: Arc::default() })
    }

    pub fn top(&self) -> &Tier {
        &self.tiers[0]
    }

    /// Whether each stripe is in one object, as in a volume without snapshots.
    pub fn is_flat(&self) -> bool {
        matches!(self.tiers[..], [Tier { overlay: None, .. }])
    }

    /// Whether no one else can change the top tier.
    pub fn owns_top(&self) -> bool {
        let Attachment { read_only, shared, snapshot, .. } = &self.attachment;
        snapshot.is_some() || !(*read_only || *shared)
    }
}

/// The stripes among `wanted` that have an object in any of the tiers, in order, unless finding that out
/// takes listing more than `budget` objects.
pub async fn stored_stripes(
    tiers: &[Tier],
    wanted: &Range<u64>,
    mut budget: u64,
) -> Result<Option<Vec<u64>>, ObjectError> {
    let mut stored = BTreeSet::new();
    let namespaces: Vec<_> = tiers.chunk_by(|a, b| a.namespace == b.namespace).collect();
    for tiers in namespaces {
        let tags: Vec<_> = tiers.iter().flat_map(Tier::tags).collect();
        // A stripe that is merged during a listing may be missed under both its names, but not twice.
        for _ in 0..if tags.len() > tiers.len() { 2 } else { 1 } {
            let mut listing = pin!(tiers[0].objects.list());
            while let Some(listed) = listing.try_next().await? {
                let Some(left) = budget.checked_sub(1) else { return Ok(None) };
                budget = left;
                let found = parse_name(&listed.name)
                    .filter(|(stripe, tag)| wanted.contains(stripe) && tags.contains(tag));
                stored.extend(found.map(|(stripe, _)| stripe));
            }
        }
    }
    Ok(Some(stored.into_iter().collect()))
}
