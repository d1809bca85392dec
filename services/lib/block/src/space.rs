//! Tells the space of a volume's present data from that of its snapshots and its deleted namesakes.

use std::collections::BTreeMap;

use cuttle_client::ObjectError;
use cuttle_model::limits::STRIPE_BYTES;
use cuttle_proto::ranges::Ranges;
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use crate::stripes::parse_name;
use crate::tier::Tier;
use crate::{VolumeError, VolumeInfo, Volumes};

const STRIPES_IN_FLIGHT_MAX: usize = 32;

/// Bytes before replication. They lag behind writes by seconds. A clone's do not count its origin's data.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Space {
    /// What the volume now shows.
    pub live_bytes: u64,
    /// What has been overwritten or discarded, and is kept for snapshots or clones or has yet to be freed.
    pub snapshot_bytes: u64,
    /// What deleted volumes of the same name hold.
    pub trash_bytes: u64,
}

impl Volumes {
    /// Splits up the usage that [`Self::show`] found. If the volume has layers, this asks the OSDs about each
    /// stripe that is in more than one, and waits out an outage.
    pub async fn space(&self, info: &VolumeInfo) -> Result<Space, VolumeError> {
        let mut trashed = self.trashed_as(&info.name).await?;
        self.add_usage(&mut trashed).await?;
        let bytes = |info: &VolumeInfo| info.usage.unwrap_or_default().bytes;
        let snapshot_bytes = match info.layout.tags().count() > 1 || info.layout.littered {
            true => self.hidden_bytes(info).await.map_err(|cause| info.failed(cause))?,
            false => 0,
        };
        let live_bytes = bytes(info).saturating_sub(snapshot_bytes);
        Ok(Space { live_bytes, snapshot_bytes, trash_bytes: trashed.iter().map(bytes).sum() })
    }

    async fn hidden_bytes(&self, info: &VolumeInfo) -> Result<u64, ObjectError> {
        let objects = self.client.objects(info.pool_id, info.namespace);
        let chain = info.layout.head.into_iter().flat_map(|head| info.layout.chain(head));
        let shown: Vec<_> = chain
            .flat_map(|layer| layer.overlay.into_iter().chain([layer.tag]))
            .chain(info.layout.flattening)
            .collect();
        // For each stripe its objects' depths and tags. Those that the head does not see have no depth.
        let mut stripes: BTreeMap<u64, Vec<(Option<usize>, u64)>> = BTreeMap::new();
        let mut listing = objects.list().boxed();
        while let Some(listed) = listing.try_next().await? {
            if let Some((stripe, tag)) = parse_name(&listed.name) {
                stripes.entry(stripe).or_default().push((shown.iter().position(|&other| other == tag), tag));
            }
        }
        stripes.retain(|_, found| !matches!(found[..], [(Some(_), _)]));
        let tier = &Tier { objects: objects.clone(), namespace: info.namespace, tag: 0, overlay: None };
        let counts = stream::iter(stripes).map(|(stripe, found)| hidden_in(tier, stripe, found));
        counts
            .buffer_unordered(STRIPES_IN_FLIGHT_MAX)
            .try_fold(0, |sum, bytes| std::future::ready(Ok(sum + bytes)))
            .await
    }
}

async fn hidden_in(
    tier: &Tier,
    stripe: u64,
    mut found: Vec<(Option<usize>, u64)>,
) -> Result<u64, ObjectError> {
    found.sort_unstable();
    let (mut open, mut hidden) = (Ranges::from(0..STRIPE_BYTES), 0);
    for (depth, tag) in found {
        let cover = Tier { tag, ..tier.clone() }.cover(stripe).await?;
        if depth.is_some() {
            hidden += cover.data.without(&open).bytes();
            open = open.without(&cover.known);
        } else {
            hidden += cover.data.bytes();
        }
    }
    Ok(hidden)
}
