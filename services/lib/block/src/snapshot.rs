//! Takes snapshots, rolls back to them, and deletes them.
//!
//! Invariant: each of these is one change to the volume's record and touches no data, so it takes the same
//! time at any size and cannot be left half done.

use cuttle_proto::v1;
use serde::Serialize;

use crate::cluster::now;
use crate::record::{LIVE_PREFIX, Place, TRASH_PREFIX};
use crate::volumes::{RACES_MAX, live};
use crate::{VolumeError, VolumeInfo, Volumes, check_name};

/// The snapshots of one volume.
pub const SNAPSHOTS_MAX: usize = 128;

/// A snapshot to take.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct NewSnapshot {
    pub volume: String,
    pub name: String,
    pub outlives_volume: bool,
}

/// What a volume held at one moment.
#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SnapshotInfo {
    pub volume: String,
    pub name: String,
    pub pool: String,
    /// The volume's size at that moment, in bytes.
    pub size: u64,
    /// Seconds since 1970.
    pub created: u64,
    /// Whether it stays when its volume is erased.
    pub outlives_volume: bool,
    #[serde(skip)]
    pub(crate) never_formatted: bool,
    #[serde(skip)]
    pub(crate) layer: u64,
}

/// Takes `VOLUME` or `VOLUME@SNAPSHOT` apart.
pub fn split_snapshot(name: &str) -> (&str, Option<&str>) {
    name.split_once('@').map_or((name, None), |(volume, snapshot)| (volume, Some(snapshot)))
}

impl NewSnapshot {
    /// One that is erased with its volume.
    pub fn new(volume: impl Into<String>, name: impl Into<String>) -> Self {
        Self { volume: volume.into(), name: name.into(), outlives_volume: false }
    }

    /// Whether it can still be found, cloned and deleted after its volume has been erased.
    #[must_use]
    pub fn outlives_volume(self, outlives_volume: bool) -> Self {
        Self { outlives_volume, ..self }
    }
}

impl SnapshotInfo {
    pub(crate) fn decode(volume: &str, pool: &str, stored: v1::VolumeSnapshot) -> Self {
        let v1::VolumeSnapshot { name, layer, size, created, never_formatted, outlives_volume } = stored;
        Self {
            volume: volume.into(),
            name,
            pool: pool.into(),
            size,
            created,
            outlives_volume,
            never_formatted,
            layer,
        }
    }

    pub(crate) fn encode(&self) -> v1::VolumeSnapshot {
        let Self { name, layer, size, created, never_formatted, outlives_volume, .. } = self.clone();
        v1::VolumeSnapshot { name, layer, size, created, never_formatted, outlives_volume }
    }
}

impl VolumeInfo {
    pub(crate) fn existing_snapshot(&self, name: &str) -> Result<&SnapshotInfo, VolumeError> {
        self.snapshot(name).ok_or_else(|| no_snapshot(&self.name, name))
    }

    pub(crate) fn add_snapshot(&mut self, new: &NewSnapshot, created: u64) -> Result<(), VolumeError> {
        if self.snapshots.len() >= SNAPSHOTS_MAX {
            return Err(VolumeError::TooManySnapshots { name: self.name.clone() });
        }
        let (has_writer, head) = (self.opened().any(|held| !held.read_only), self.layout.head);
        let layer = self.layout.freeze(has_writer).ok_or_else(|| self.too_deep())?;
        let NewSnapshot { volume, name, outlives_volume } = new.clone();
        let Self { size, never_formatted, .. } = *self;
        self.snapshots.push(SnapshotInfo {
            volume,
            name,
            pool: self.pool.clone(),
            size,
            created,
            outlives_volume,
            never_formatted,
            layer,
        });
        if self.layout.head != head {
            self.relayer();
        }
        Ok(())
    }

    pub(crate) fn too_deep(&self) -> VolumeError {
        VolumeError::TooDeep { name: self.name.clone() }
    }
}

impl Volumes {
    /// Takes a snapshot, or fails with [`VolumeError::SnapshotExists`]. It holds what a power cut during
    /// the call could have left, however many writers there are. They see a short pause. It waits out an
    /// outage of the pool.
    pub async fn create_snapshot(&self, new: &NewSnapshot) -> Result<SnapshotInfo, VolumeError> {
        self.take_snapshot(new, false).await
    }

    /// Like [`Self::create_snapshot`], but returns an existing snapshot of that name.
    pub async fn ensure_snapshot(&self, new: &NewSnapshot) -> Result<SnapshotInfo, VolumeError> {
        self.take_snapshot(new, true).await
    }

    /// A snapshot of the volume of that name, or else of the one that was deleted last.
    pub async fn find_snapshot(&self, volume: &str, name: &str) -> Result<Option<SnapshotInfo>, VolumeError> {
        Ok(self.snapshot_holder(volume, name).await?.and_then(|info| info.snapshot(name).cloned()))
    }

    /// Every snapshot, with those of deleted volumes, by volume and then by age.
    pub async fn list_snapshots(&self) -> Result<Vec<SnapshotInfo>, VolumeError> {
        let mut all = self.list_records(LIVE_PREFIX).await?;
        all.extend(self.list_records(TRASH_PREFIX).await?);
        all.sort_by(|a, b| (&a.name, a.namespace).cmp(&(&b.name, b.namespace)));
        all.dedup_by_key(|info| info.namespace);
        Ok(all.into_iter().flat_map(|info| info.snapshots).collect())
    }

    /// Deletes a snapshot, unless it is attached. Its clones keep their data, and [`Self::purge`] frees the rest.
    pub async fn delete_snapshot(&self, volume: &str, name: &str) -> Result<(), VolumeError> {
        let edit = |info: &mut VolumeInfo| {
            info.existing_snapshot(name)?;
            if let Some(reader) = info.attachments.iter().find(|held| held.snapshot.as_deref() == Some(name))
            {
                return Err(VolumeError::Attached {
                    name: format!("{volume}@{name}"),
                    owner: reader.owner.clone(),
                });
            }
            info.snapshots.retain(|snapshot| snapshot.name != name);
            Ok(())
        };
        for _ in 0..RACES_MAX {
            let holder =
                self.snapshot_holder(volume, name).await?.ok_or_else(|| no_snapshot(volume, name))?;
            match self.edit(&holder.place(), edit).await {
                // Its volume has moved into the trash or out of it.
                Err(VolumeError::NotFound { .. } | VolumeError::NoSnapshot { .. }) => {}
                outcome => return outcome.map(drop),
            }
        }
        Err(VolumeError::Contended { name: volume.into() })
    }

    /// Makes a volume hold what a snapshot does. It keeps its size and all its snapshots, later ones too.
    /// It is refused while the volume is attached.
    pub async fn rollback(&self, volume: &str, name: &str) -> Result<(), VolumeError> {
        let edit = |info: &mut VolumeInfo| {
            let SnapshotInfo { layer, never_formatted, .. } = *info.existing_snapshot(name)?;
            if let Some(user) = info.attachments.iter().find(|held| held.snapshot.is_none()) {
                return Err(VolumeError::Attached { name: volume.into(), owner: user.owner.clone() });
            }
            info.layout.branch(layer).ok_or_else(|| info.too_deep())?;
            info.never_formatted = never_formatted;
            info.relayer();
            Ok(())
        };
        self.edit_live(volume, edit).await.map(drop)
    }

    pub(crate) async fn snapshot_holder(
        &self,
        volume: &str,
        name: &str,
    ) -> Result<Option<VolumeInfo>, VolumeError> {
        let has_it = |info: &VolumeInfo| info.snapshot(name).is_some();
        if let Some(info) = self.fetch(&Place::live(volume)).await?.info.filter(has_it) {
            return Ok(Some(info));
        }
        if let Some(info) = self.trashed_as(volume).await?.into_iter().rfind(has_it) {
            return Ok(Some(info));
        }
        // It may have been undeleted between those two.
        Ok(self.fetch(&Place::live(volume)).await?.info.filter(has_it))
    }

    async fn take_snapshot(&self, new: &NewSnapshot, may_exist: bool) -> Result<SnapshotInfo, VolumeError> {
        let NewSnapshot { volume, name, .. } = new;
        check_name(name).map_err(|_| VolumeError::InvalidSnapshotName { name: name.clone() })?;
        let edit = |info: &mut VolumeInfo| match info.snapshot(name) {
            Some(_) if may_exist => Ok(()),
            Some(_) => Err(VolumeError::SnapshotExists { volume: volume.clone(), name: name.clone() }),
            None => info.add_snapshot(new, now()),
        };
        self.barrier(&live(volume, self.find(volume).await?)?).await?;
        self.edit_live(volume, edit).await?.existing_snapshot(name).cloned()
    }
}

pub fn no_snapshot(volume: &str, name: &str) -> VolumeError {
    VolumeError::NoSnapshot { volume: volume.into(), name: name.into() }
}
