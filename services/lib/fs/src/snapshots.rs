//! Asks for snapshots of filesystems, and for copies of them. The volume's metadata server does the work.
//!
//! Invariant: a copy begins only in a transaction that finds its snapshot not deleted, and a snapshot is
//! deleted only in one that finds it not mounted.

use cuttle_block::check_name;
use cuttle_proto::fs::copy_key;
use cuttle_proto::v1::{self, FilesystemHistory, FilesystemSnapshot, FilesystemSource};
use prost::Message;
use serde::Serialize;

use crate::record::Read;
use crate::volumes::{RACES_MAX, existing};
use crate::{FilesystemInfo, Filesystems, FsVolumeError, NewFilesystem, Time};

/// With those that are deleted but still being copied. An object's list of copies must fit an attribute.
pub const SNAPSHOTS_MAX: usize = 128;

/// A snapshot of a filesystem.
#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FsSnapshotInfo {
    pub volume: String,
    pub name: String,
    pub pool: String,
    /// The filesystem's quota at that moment, in bytes.
    pub size: u64,
    /// Seconds since 1970.
    pub created: u64,
    /// False until a metadata server has taken it.
    pub ready: bool,
}

impl FilesystemInfo {
    /// Oldest first.
    pub fn snapshots(&self) -> Vec<FsSnapshotInfo> {
        self.history.snapshots.iter().filter(|it| !it.deleted).map(|it| self.describe(it)).collect()
    }

    fn describe(&self, snapshot: &FilesystemSnapshot) -> FsSnapshotInfo {
        let FilesystemSnapshot { name, size, created, taken: ready, .. } = snapshot.clone();
        FsSnapshotInfo { volume: self.name.clone(), name, pool: self.pool.clone(), size, created, ready }
    }

    fn snapshot(&self, name: &str) -> Result<&FilesystemSnapshot, FsVolumeError> {
        let found = self.history.snapshots.iter().find(|it| it.name == name && !it.deleted);
        found.ok_or_else(|| FsVolumeError::NoSnapshot { volume: self.name.clone(), name: name.into() })
    }
}

impl Filesystems {
    /// Takes a snapshot, with every change that a live client had answered before. It waits for a metadata
    /// server. If the future is dropped, the snapshot may still be taken.
    pub async fn create_snapshot(&self, volume: &str, name: &str) -> Result<FsSnapshotInfo, FsVolumeError> {
        self.take_snapshot(volume, name, false).await
    }

    /// Like [`Self::create_snapshot`], but accepts an existing one of that name.
    pub async fn ensure_snapshot(&self, volume: &str, name: &str) -> Result<FsSnapshotInfo, FsVolumeError> {
        self.take_snapshot(volume, name, true).await
    }

    /// Those of every filesystem, deleted ones too.
    pub async fn list_snapshots(&self) -> Result<Vec<FsSnapshotInfo>, FsVolumeError> {
        Ok(self.all().await?.iter().flat_map(FilesystemInfo::snapshots).collect())
    }

    /// Its space comes back in the background, once no copy of it is being made. It is refused while mounted.
    pub async fn delete_snapshot(&self, volume: &str, name: &str) -> Result<(), FsVolumeError> {
        for _ in 0..RACES_MAX {
            let source = self.read_named(volume).await?;
            let mut info = existing(volume, source.found.clone())?;
            let id = info.snapshot(name)?.id;
            info.history.snapshots.retain_mut(|it| {
                it.deleted |= it.id == id;
                it.taken || !it.deleted
            });
            let view = self.read(&format!("{volume}@{name}")).await?;
            let mut changes = vec![info.put()];
            if let Some(view) = view.found.clone() {
                changes.push(view.marked_deleted()?.put());
            }
            if self.client().transact(vec![source.unchanged, view.unchanged], changes).await?.committed {
                return Ok(());
            }
        }
        Err(FsVolumeError::Contended { name: volume.into() })
    }

    /// Creates a filesystem that starts as a copy of a snapshot, and is no smaller. A metadata server makes the
    /// copy in the background, and [`Self::wait_until_copied`] waits for that.
    pub async fn restore(
        &self,
        volume: &str,
        snapshot: &str,
        new: &NewFilesystem,
    ) -> Result<FilesystemInfo, FsVolumeError> {
        new.check()?;
        self.copy(volume, snapshot, new, false).await
    }

    pub async fn wait_until_copied(&self, name: &str) -> Result<FilesystemInfo, FsVolumeError> {
        loop {
            match existing(name, self.read(name).await?.found)? {
                found if found.deleting => return Err(FsVolumeError::Deleting { name: name.into() }),
                found if !found.copying => return Ok(found),
                _ => Self::pause().await,
            }
        }
    }

    /// Makes sure of the filesystem `VOLUME@SNAPSHOT`, through which a snapshot is mounted.
    pub(crate) async fn ensure_view(&self, volume: &str, snapshot: &str) -> Result<(), FsVolumeError> {
        let found = existing(volume, self.find(volume).await?)?;
        let new = NewFilesystem::new(format!("{volume}@{snapshot}"), found.snapshot(snapshot)?.size);
        match self.copy(volume, snapshot, &new.pool(found.pool), true).await {
            Ok(_) | Err(FsVolumeError::Exists { .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }

    async fn take_snapshot(
        &self,
        volume: &str,
        name: &str,
        may_exist: bool,
    ) -> Result<FsSnapshotInfo, FsVolumeError> {
        check_name(name).map_err(|_| FsVolumeError::InvalidSnapshotName { name: name.into() })?;
        let plan = |found| {
            let mut info = existing(volume, found)?;
            match info.snapshot(name) {
                Ok(_) if may_exist => return Ok(None),
                Ok(_) => {
                    return Err(FsVolumeError::SnapshotExists { volume: volume.into(), name: name.into() });
                }
                Err(_) if info.deleting => return Err(FsVolumeError::NotFound { name: volume.into() }),
                Err(_) if info.history.snapshots.len() >= SNAPSHOTS_MAX => {
                    return Err(FsVolumeError::TooManySnapshots { name: volume.into() });
                }
                Err(_) => info.history.last_id = info.history.last_id.saturating_add(1),
            }
            let (id, size, created) = (info.history.last_id, info.size, Time::now().seconds.max(0) as u64);
            let snapshot = FilesystemSnapshot { name: name.into(), id, size, created, ..Default::default() };
            info.history.snapshots.push(snapshot);
            Ok(Some(info))
        };
        let mut info = existing(volume, self.change(volume, plan).await?)?;
        while !info.snapshot(name)?.taken {
            Self::pause().await;
            info = existing(volume, self.find(volume).await?)?;
        }
        Ok(info.describe(info.snapshot(name)?))
    }

    async fn copy(
        &self,
        volume: &str,
        snapshot: &str,
        new: &NewFilesystem,
        is_view: bool,
    ) -> Result<FilesystemInfo, FsVolumeError> {
        let origin = format!("{volume}@{snapshot}");
        for _ in 0..RACES_MAX {
            let (Read { found, unchanged }, target) =
                (self.read_named(volume).await?, self.read(&new.name).await?);
            if let Some(found) = target.found {
                return Err(found.obstacle());
            }
            let found = existing(volume, found)?;
            let &FilesystemSnapshot { id, size, taken, .. } = found.snapshot(snapshot)?;
            if !taken {
                return Err(FsVolumeError::NotTaken { name: origin });
            } else if new.size < size {
                return Err(FsVolumeError::SmallerThanOrigin { name: origin, size });
            }
            let source =
                FilesystemSource { pool: found.pool_id.0, namespace: found.namespace.0, snapshot: id };
            let (origin, view) = (origin.clone(), is_view.then_some(source));
            let history = FilesystemHistory { origin, copying: true, view, ..Default::default() };
            let order = v1::PutRecord { value: source.encode_to_vec().into(), holding: None };
            let order = v1::RecordChange {
                key: copy_key(&new.name),
                kind: Some(v1::record_change::Kind::Put(order)),
            };
            let changes = vec![FilesystemInfo { history, ..self.blank(new)? }.put(), order];
            if self.client().transact(vec![unchanged, target.unchanged], changes).await?.committed {
                return existing(&new.name, self.read(&new.name).await?.found);
            }
        }
        Err(FsVolumeError::Contended { name: volume.into() })
    }
}
