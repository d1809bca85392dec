//! Creates, resizes and deletes filesystem volumes. They share their names with block volumes.
//!
//! Invariant: every change to a record is planned from one version of it, and commits only if that is
//! still the version. Only a metadata server erases a volume, and then removes its record.

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_block::{SIZE_MAX, Usage, check_name};
use cuttle_client::Client;
use cuttle_model::Namespace;
use cuttle_proto::v1;

use crate::record::{KEY_PREFIX, Read};
use crate::{FilesystemInfo, FsVolumeError};

/// Together, these keep a record within the monitors' limit on a value.
pub const LABELS_MAX: usize = 32;
pub const LABEL_BYTES_MAX: usize = 1024;
/// Each lost race means that someone else made progress, so only a crowd reaches this.
pub const RACES_MAX: u32 = 64;
/// How often it looks whether a metadata server has done its part.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// A filesystem to create.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct NewFilesystem {
    pub name: String,
    /// Its quota, in bytes.
    pub size: u64,
    pub pool: String,
    pub labels: BTreeMap<String, String>,
}

/// The filesystem volumes of a cluster. Clones are cheap.
///
/// A call that ends in a [transient](FsVolumeError::is_transient) error may have taken effect.
#[derive(Clone, Debug)]
pub struct Filesystems {
    client: Client,
}

impl NewFilesystem {
    /// In the pool `default`, without labels.
    pub fn new(name: impl Into<String>, size: u64) -> Self {
        Self { name: name.into(), size, pool: "default".into(), labels: BTreeMap::new() }
    }

    #[must_use]
    pub fn pool(self, pool: impl Into<String>) -> Self {
        Self { pool: pool.into(), ..self }
    }

    #[must_use]
    pub fn label(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.labels.insert(key.into(), value.into());
        self
    }

    pub(crate) fn check(&self) -> Result<(), FsVolumeError> {
        check_name(&self.name).map_err(|_| FsVolumeError::InvalidName { name: self.name.clone() })?;
        let is_bad =
            |(key, value): (&String, &String)| key.is_empty() || key.len() + value.len() >= LABEL_BYTES_MAX;
        if self.labels.len() > LABELS_MAX || self.labels.iter().any(is_bad) {
            return Err(FsVolumeError::InvalidLabels);
        }
        check_size(self.size)
    }
}

impl Filesystems {
    pub fn new(client: Client) -> Self {
        Self { client }
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Creates an empty filesystem, or fails with [`FsVolumeError::Exists`]. It needs only the monitors.
    pub async fn create(&self, new: &NewFilesystem) -> Result<FilesystemInfo, FsVolumeError> {
        self.create_unless(new, |_| false).await
    }

    /// Like [`Self::create`], but returns an existing filesystem that has the same size and pool.
    pub async fn ensure(&self, new: &NewFilesystem) -> Result<FilesystemInfo, FsVolumeError> {
        self.create_unless(new, |found| found.size == new.size && found.pool == new.pool).await
    }

    /// A filesystem without its usage, if it exists.
    pub async fn find(&self, name: &str) -> Result<Option<FilesystemInfo>, FsVolumeError> {
        Ok(self.read_named(name).await?.found)
    }

    /// A filesystem with its usage.
    pub async fn show(&self, name: &str) -> Result<FilesystemInfo, FsVolumeError> {
        let mut found = [existing(name, self.find(name).await?)?];
        self.add_usage(&mut found).await?;
        let [info] = found;
        Ok(info)
    }

    /// Every filesystem with its usage, by name.
    pub async fn list(&self) -> Result<Vec<FilesystemInfo>, FsVolumeError> {
        let mut all = self.all().await?;
        self.add_usage(&mut all).await?;
        Ok(all)
    }

    pub(crate) async fn all(&self) -> Result<Vec<FilesystemInfo>, FsVolumeError> {
        let decode = |record: &v1::Record| {
            let name = record.key.strip_prefix(KEY_PREFIX).filter(|name| check_name(name).is_ok())?;
            self.decode(name, record).ok()
        };
        Ok(self.client.list_records(KEY_PREFIX).await?.iter().filter_map(decode).collect())
    }

    /// Raises the quota. Mounts see that within seconds.
    pub async fn resize(&self, name: &str, size: u64) -> Result<FilesystemInfo, FsVolumeError> {
        check_size(size)?;
        let plan = |found| match existing(name, found)? {
            found if found.deleting => Err(FsVolumeError::Deleting { name: name.into() }),
            found if size < found.size => Err(FsVolumeError::Shrink { name: name.into(), size: found.size }),
            found => Ok((size > found.size).then_some(FilesystemInfo { size, ..found })),
        };
        existing(name, self.change(name, plan).await?)
    }

    /// Deletes a filesystem, and waits until a metadata server has erased it. It is refused while it is mounted
    /// or has snapshots.
    pub async fn delete(&self, name: &str) -> Result<(), FsVolumeError> {
        let namespace = self.mark_deleting(name, false).await?.namespace;
        loop {
            match self.find(name).await {
                Ok(Some(found)) if found.namespace == namespace => Self::pause().await,
                Ok(_) | Err(FsVolumeError::IsBlock { .. }) => return Ok(()),
                Err(error) => return Err(error),
            }
        }
    }

    /// Like [`Self::delete`], but does not wait, so it needs only the monitors. A filesystem with snapshots
    /// keeps its name and its data until the last of them is deleted.
    pub async fn delete_later(&self, name: &str) -> Result<(), FsVolumeError> {
        self.mark_deleting(name, true).await.map(drop)
    }

    async fn mark_deleting(
        &self,
        name: &str,
        may_have_snapshots: bool,
    ) -> Result<FilesystemInfo, FsVolumeError> {
        let plan = |found| match existing(name, found)? {
            found if !may_have_snapshots && !found.snapshots().is_empty() => {
                Err(FsVolumeError::HasSnapshots { name: name.into() })
            }
            found if found.deleting => Ok(None),
            found => found.marked_deleted().map(Some),
        };
        existing(name, self.change(name, plan).await?)
    }

    async fn create_unless(
        &self,
        new: &NewFilesystem,
        will_do: impl Fn(&FilesystemInfo) -> bool,
    ) -> Result<FilesystemInfo, FsVolumeError> {
        new.check()?;
        let plan = |found: Option<FilesystemInfo>| match found {
            Some(found) if !found.deleting && will_do(&found) => Ok(None),
            Some(found) => Err(found.obstacle()),
            None => self.blank(new).map(Some),
        };
        existing(&new.name, self.change(&new.name, plan).await?)
    }

    /// Stores what `plan` makes of a filesystem, if anything, and returns the filesystem as it then is.
    pub(crate) async fn change(
        &self,
        name: &str,
        plan: impl Fn(Option<FilesystemInfo>) -> Result<Option<FilesystemInfo>, FsVolumeError>,
    ) -> Result<Option<FilesystemInfo>, FsVolumeError> {
        for _ in 0..RACES_MAX {
            let Read { found, unchanged } = self.read_named(name).await?;
            let Some(mut planned) = plan(found.clone())? else { return Ok(found) };
            let reply = self.client.transact(vec![unchanged], vec![planned.put()]).await?;
            if reply.committed {
                planned.namespace = reply.namespaces.first().map_or(planned.namespace, |&new| Namespace(new));
                return Ok(Some(planned));
            }
        }
        Err(FsVolumeError::Contended { name: name.into() })
    }

    pub(crate) async fn pause() {
        tokio::time::sleep(POLL_INTERVAL).await;
    }

    async fn add_usage(&self, all: &mut [FilesystemInfo]) -> Result<(), FsVolumeError> {
        let holdings: Vec<_> = all.iter().map(FilesystemInfo::holding).collect();
        for (info, found) in all.iter_mut().zip(self.client.usage(&holdings).await?) {
            let usage = info.usage.insert(Usage::default());
            (usage.bytes, usage.objects) = (found.bytes, found.objects);
            (usage.damaged_objects, usage.complete) = (found.damaged_objects, found.complete);
        }
        Ok(())
    }
}

pub fn existing(name: &str, found: Option<FilesystemInfo>) -> Result<FilesystemInfo, FsVolumeError> {
    found.ok_or_else(|| FsVolumeError::NotFound { name: name.into() })
}

fn check_size(size: u64) -> Result<(), FsVolumeError> {
    if (1..=SIZE_MAX).contains(&size) { Ok(()) } else { Err(FsVolumeError::InvalidSize { size }) }
}
