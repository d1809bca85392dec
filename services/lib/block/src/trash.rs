//! Keeps deleted volumes for a while, so that they can be brought back.
//!
//! Invariant: a record moves into the trash or out of it in one transaction, and its data is not touched.
//! Expiry and undeleting both change that record, so only one of them can win.

use std::time::Duration;

use cuttle_model::PoolId;
use cuttle_proto::v1;
use cuttle_proto::v1::record_change::Kind;
use prost::Message;

use crate::cluster::now;
use crate::lineage::touch_lineage;
use crate::record::{Place, TRASH_PREFIX};
use crate::volumes::{Fetched, RACES_MAX, exists};
use crate::{VolumeError, VolumeInfo, Volumes, check_name};

const SETTINGS_KEY: &str = "trash-settings";
const USUAL_RETENTION: Duration = Duration::from_secs(24 * 3600);
/// The monitors' warnings that an OSD is over 85% full.
const SPACE_WARNINGS: [&str; 2] = ["OsdNearFull", "OsdFull"];

impl VolumeInfo {
    /// The changes that move its record to where it now belongs.
    pub(crate) fn moved_from(&self, from: &Place) -> Vec<v1::RecordChange> {
        vec![from.change(Kind::Delete(true)), self.place().change(self.put()), touch_lineage()]
    }
}

impl Volumes {
    /// Moves a volume and its snapshots to the trash, where [`Self::purge`] erases them when their time is up
    /// or space is short. Its name is free at once. It is refused while the volume is attached.
    pub async fn trash(&self, name: &str) -> Result<(), VolumeError> {
        self.remove(name, |_| {}).await.map(drop)
    }

    /// Brings back the volume of this name that went to the trash last.
    pub async fn undelete(&self, name: &str) -> Result<VolumeInfo, VolumeError> {
        self.undelete_as(name, name).await
    }

    /// Like [`Self::undelete`], under another name.
    pub async fn undelete_as(&self, name: &str, new_name: &str) -> Result<VolumeInfo, VolumeError> {
        for _ in 0..RACES_MAX {
            let newest = self.trashed_as(name).await?.into_iter().rfind(|info| !info.deleting);
            let place = newest.ok_or_else(|| VolumeError::NotInTrash { name: name.into() })?.place();
            let Fetched { info, unchanged, .. } = self.fetch(&place).await?;
            let Some(mut info) = info.filter(|info| !info.deleting) else { continue };
            let target = self.fetch(&Place::live(new_name)).await?;
            match target.info {
                Some(other) if other.deleting => self.erase(&other).await?,
                Some(other) => return Err(exists(other)),
                None => {
                    (info.name, info.trashed) = (new_name.into(), None);
                    info.snapshots.iter_mut().for_each(|snapshot| snapshot.volume = new_name.into());
                    if self
                        .commit(vec![unchanged, target.unchanged], info.moved_from(&place))
                        .await?
                        .is_some()
                    {
                        return Ok(info);
                    }
                }
            }
        }
        Err(VolumeError::Contended { name: name.into() })
    }

    /// What is in the trash, with its usage, oldest first. Those marked [`VolumeInfo::deleting`] cannot be
    /// brought back: they are being erased, or hold only what clones and snapshots still need.
    pub async fn list_trash(&self) -> Result<Vec<VolumeInfo>, VolumeError> {
        let mut all = self.trash_under(TRASH_PREFIX).await?;
        self.add_usage(&mut all).await?;
        Ok(all)
    }

    /// Erases a pool's volumes that are in the trash, and returns how many there were.
    pub async fn empty_trash(&self, pool: &str) -> Result<usize, VolumeError> {
        self.erase_from_trash(|info| info.pool == pool).await
    }

    /// Erases the chosen volumes in the trash, and returns how many of them could still have been undeleted.
    pub async fn erase_from_trash(
        &self,
        is_chosen: impl Fn(&VolumeInfo) -> bool,
    ) -> Result<usize, VolumeError> {
        let mut count = 0;
        for info in self.trash_under(TRASH_PREFIX).await? {
            if is_chosen(&info) && !info.deleting {
                self.expire(&info).await?;
                count += 1;
            }
        }
        // Erasing a clone may release its origin.
        let mut goes_on = true;
        while std::mem::take(&mut goes_on) {
            let mut left = self.trash_under(TRASH_PREFIX).await?;
            if left.iter().any(|info| is_chosen(info) && info.layout.is_cloned()) {
                self.release_layers().await?;
                left = self.trash_under(TRASH_PREFIX).await?;
            }
            for info in left {
                if is_chosen(&info) && info.is_erasable() {
                    self.erase(&info).await?;
                    goes_on = true;
                }
            }
        }
        Ok(count)
    }

    /// How long a volume stays in the trash while there is space.
    pub async fn trash_retention(&self) -> Result<Duration, VolumeError> {
        let value = self.client.get_record(SETTINGS_KEY).await?.record.map(|record| record.value);
        let settings = v1::TrashSettings::decode(value.unwrap_or_default())
            .map_err(|_| VolumeError::BadRecord { name: SETTINGS_KEY.into() })?;
        Ok(settings.retention_seconds.map_or(USUAL_RETENTION, Duration::from_secs))
    }

    /// Sets [`Self::trash_retention`] for the whole cluster, and for what is in the trash already.
    pub async fn set_trash_retention(&self, retention: Duration) -> Result<(), VolumeError> {
        let value = v1::TrashSettings { retention_seconds: Some(retention.as_secs()) }.encode_to_vec().into();
        let put = Kind::Put(v1::PutRecord { value, holding: None });
        self.commit(Vec::new(), vec![v1::RecordChange { key: SETTINGS_KEY.into(), kind: Some(put) }])
            .await
            .map(drop)
    }

    /// The volumes of one name in the trash, oldest first.
    pub(crate) async fn trashed_as(&self, name: &str) -> Result<Vec<VolumeInfo>, VolumeError> {
        check_name(name)?;
        self.trash_under(&format!("{TRASH_PREFIX}{name}/")).await
    }

    /// Gives up the volumes whose time is up, and the oldest in each pool that is short of space.
    pub(crate) async fn expire_trash(&self) -> Result<(), VolumeError> {
        let mut waiting = self.trash_under(TRASH_PREFIX).await?;
        waiting.retain(|info| !info.deleting);
        if waiting.is_empty() {
            return Ok(());
        }
        let (retention, mut short) =
            (self.trash_retention().await?, short_pools(&self.client.status().await?));
        for info in waiting {
            let is_due = now().saturating_sub(info.trashed.unwrap_or_default()) >= retention.as_secs();
            let is_crowded_out = short.contains(&info.pool_id);
            if is_crowded_out && !is_due {
                tracing::warn!(volume = info.name, "erasing from the trash early, since space is short");
            }
            if is_due || is_crowded_out {
                short.retain(|&pool| pool != info.pool_id);
                self.expire(&info).await?;
            }
        }
        Ok(())
    }

    async fn expire(&self, listed: &VolumeInfo) -> Result<(), VolumeError> {
        let edit = |info: &mut VolumeInfo| {
            // Otherwise it was undeleted and deleted again.
            if info.trashed == listed.trashed {
                info.bury();
            }
            Ok(())
        };
        match self.edit(&listed.place(), edit).await {
            Ok(_) | Err(VolumeError::NotFound { .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }

    async fn trash_under(&self, prefix: &str) -> Result<Vec<VolumeInfo>, VolumeError> {
        let mut all = self.list_records(prefix).await?;
        all.sort_by_key(|info| (info.trashed, info.namespace));
        Ok(all)
    }
}

/// A pool's free space alone would not do: it also shrinks while OSDs are down or have yet to report.
fn short_pools(status: &v1::ClusterStatus) -> Vec<PoolId> {
    let is_warned = status.warnings.iter().any(|warning| SPACE_WARNINGS.contains(&warning.code.as_str()));
    let is_short = |pool: &&v1::PoolStatus| {
        pool.pool.as_ref().is_some_and(|pool| pool.over_quota)
            || is_warned && pool.available_bytes <= pool.used_bytes / 4
    };
    status.pools.iter().filter(is_short).map(|pool| PoolId(pool.id)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn space_is_short_only_at_a_quota_or_on_osds_that_are_filling_up() {
        let cases = [
            // Name, warning, whether the pool is at its quota, and its free bytes beside 100 that are used.
            ("healthy", "", false, 900, false),
            ("its OSDs are down", "OsdDown", false, 0, false),
            ("the OSDs of another pool are full", "OsdFull", false, 900, false),
            ("nearly full", "OsdNearFull", false, 15, true),
            ("at its quota", "", true, 0, true),
        ];
        for (name, code, over_quota, available_bytes, expected) in cases {
            let pool = Some(v1::Pool { over_quota, ..Default::default() });
            let status = v1::ClusterStatus {
                warnings: vec![v1::Warning { code: code.into(), ..Default::default() }],
                pools: vec![v1::PoolStatus { pool, used_bytes: 100, available_bytes, ..Default::default() }],
                ..Default::default()
            };
            assert_eq!(!short_pools(&status).is_empty(), expected, "{name}");
        }
    }
}
