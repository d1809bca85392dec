//! Creates, resizes and deletes filesystem volumes. They share their names with block volumes.
//!
//! Invariant: every change to a record is planned from one version of it, and commits only if that is
//! still the version. Only a metadata server erases a volume, and then removes its record.

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_block::{SIZE_MAX, Usage, check_name};
use cuttle_client::Client;
use cuttle_model::{Epoch, Namespace, PoolId};
use cuttle_proto::fs::RECORD_FORMAT;
use cuttle_proto::v1;
use prost::Message;
use serde::Serialize;

use crate::{FsVolumeError, Time};

/// Together, these keep a record within the monitors' limit on a value.
pub const LABELS_MAX: usize = 32;
pub const LABEL_BYTES_MAX: usize = 1024;
const KEY_PREFIX: &str = "volume/";
/// Each lost race means that someone else made progress, so only a crowd reaches this.
const RACES_MAX: u32 = 64;
const ERASE_POLL_INTERVAL: Duration = Duration::from_millis(100);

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

/// A filesystem, as of one moment.
#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FilesystemInfo {
    pub name: String,
    /// Its quota, in bytes.
    pub size: u64,
    pub pool: String,
    pub pool_id: PoolId,
    /// That of its files' data.
    pub namespace: Namespace,
    /// Seconds since 1970.
    pub created: u64,
    /// Whether it is being erased.
    pub deleting: bool,
    pub labels: BTreeMap<String, String>,
    /// The owner of each open session.
    pub clients: Vec<String>,
    /// Of its files' data. Filled in by `show` and `list` only.
    pub usage: Option<Usage>,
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
        self.change(name, |_| Ok(None)).await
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
        let decode = |record: &v1::Record| {
            let name = record.key.strip_prefix(KEY_PREFIX).filter(|name| check_name(name).is_ok())?;
            self.decode(name, record).ok()
        };
        let mut all: Vec<_> = self.client.list_records(KEY_PREFIX).await?.iter().filter_map(decode).collect();
        self.add_usage(&mut all).await?;
        Ok(all)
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

    /// Deletes a filesystem, and waits until a metadata server has erased it. It is refused while mounted.
    pub async fn delete(&self, name: &str) -> Result<(), FsVolumeError> {
        let namespace = self.mark_deleting(name).await?.namespace;
        loop {
            match self.find(name).await {
                Ok(Some(found)) if found.namespace == namespace => {
                    tokio::time::sleep(ERASE_POLL_INTERVAL).await
                }
                Ok(_) | Err(FsVolumeError::IsBlock { .. }) => return Ok(()),
                Err(error) => return Err(error),
            }
        }
    }

    /// Like [`Self::delete`], but does not wait, so it needs only the monitors.
    pub async fn delete_later(&self, name: &str) -> Result<(), FsVolumeError> {
        self.mark_deleting(name).await.map(drop)
    }

    async fn mark_deleting(&self, name: &str) -> Result<FilesystemInfo, FsVolumeError> {
        let plan = |found| {
            let found = existing(name, found)?;
            match found.clients.first() {
                Some(owner) => Err(FsVolumeError::Mounted { name: name.into(), owner: owner.clone() }),
                None => Ok((!found.deleting).then_some(FilesystemInfo { deleting: true, ..found })),
            }
        };
        existing(name, self.change(name, plan).await?)
    }

    async fn create_unless(
        &self,
        new: &NewFilesystem,
        will_do: impl Fn(&FilesystemInfo) -> bool,
    ) -> Result<FilesystemInfo, FsVolumeError> {
        check_size(new.size)?;
        let is_bad =
            |(key, value): (&String, &String)| key.is_empty() || key.len() + value.len() >= LABEL_BYTES_MAX;
        if new.labels.len() > LABELS_MAX || new.labels.iter().any(is_bad) {
            return Err(FsVolumeError::InvalidLabels);
        }
        let plan = |found: Option<FilesystemInfo>| match found {
            Some(found) if found.deleting => Err(FsVolumeError::Deleting { name: found.name }),
            Some(found) if will_do(&found) => Ok(None),
            Some(FilesystemInfo { name, size, pool, .. }) => Err(FsVolumeError::Exists { name, size, pool }),
            None => {
                let NewFilesystem { name, size, pool, labels } = new.clone();
                let pool_id =
                    self.client.pool(&pool).map_err(|_| FsVolumeError::NoPool { pool: pool.clone() })?;
                Ok(Some(FilesystemInfo {
                    name,
                    size,
                    pool,
                    pool_id,
                    namespace: Namespace(0),
                    created: Time::now().seconds.max(0) as u64,
                    deleting: false,
                    labels,
                    clients: Vec::new(),
                    usage: None,
                }))
            }
        };
        existing(&new.name, self.change(&new.name, plan).await?)
    }

    /// Stores what `plan` makes of a filesystem, if anything, and returns the filesystem as it then is.
    async fn change(
        &self,
        name: &str,
        plan: impl Fn(Option<FilesystemInfo>) -> Result<Option<FilesystemInfo>, FsVolumeError>,
    ) -> Result<Option<FilesystemInfo>, FsVolumeError> {
        check_name(name).map_err(|_| FsVolumeError::InvalidName { name: name.into() })?;
        let key = format!("{KEY_PREFIX}{name}");
        for _ in 0..RACES_MAX {
            let v1::GetRecordReply { record, map_epoch } = self.client.get_record(&key).await?;
            self.client.map_at(Epoch(map_epoch)).await?;
            let found = record.as_ref().map(|record| self.decode(name, record)).transpose()?;
            let Some(mut planned) = plan(found.clone())? else { return Ok(found) };
            let version = record.map_or(0, |record| record.version);
            let put = v1::RecordChange { key: key.clone(), kind: Some(planned.put()) };
            let reply = self
                .client
                .transact(vec![v1::RecordCondition { key: key.clone(), version }], vec![put])
                .await?;
            if reply.committed {
                planned.namespace = reply.namespaces.first().map_or(planned.namespace, |&new| Namespace(new));
                return Ok(Some(planned));
            }
        }
        Err(FsVolumeError::Contended { name: name.into() })
    }

    fn decode(&self, name: &str, record: &v1::Record) -> Result<FilesystemInfo, FsVolumeError> {
        let bad = || FsVolumeError::BadRecord { name: name.into() };
        let value = v1::VolumeRecord::decode(record.value.clone()).map_err(|_| bad())?;
        if !value.filesystem {
            return Err(FsVolumeError::IsBlock { name: name.into() });
        }
        if value.format > RECORD_FORMAT {
            return Err(FsVolumeError::NewerFormat { name: name.into(), format: value.format });
        }
        let holding = record.holding.filter(|holding| holding.namespace != 0).ok_or_else(bad)?;
        let pool_id = PoolId(holding.pool);
        let owner =
            |held: &v1::Attachment| v1::VolumeHolder::decode(held.holder.clone()).unwrap_or_default().owner;
        Ok(FilesystemInfo {
            name: name.into(),
            size: value.size,
            pool: self
                .client
                .map()
                .pools
                .get(&pool_id)
                .map_or_else(|| pool_id.to_string(), |pool| pool.name.clone()),
            pool_id,
            namespace: Namespace(holding.namespace),
            created: value.created,
            deleting: value.deleting,
            labels: value.labels.into_iter().map(|label| (label.key, label.value)).collect(),
            clients: record.attachments.iter().map(owner).collect(),
            usage: None,
        })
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

impl FilesystemInfo {
    fn holding(&self) -> v1::Holding {
        v1::Holding { pool: self.pool_id.0, namespace: self.namespace.0 }
    }

    fn put(&self) -> v1::record_change::Kind {
        let labels = self.labels.clone().into_iter().map(|(key, value)| v1::VolumeLabel { key, value });
        let value = v1::VolumeRecord {
            format: RECORD_FORMAT,
            filesystem: true,
            size: self.size,
            labels: labels.collect(),
            deleting: self.deleting,
            created: self.created,
            ..Default::default()
        };
        let holding = (self.namespace == Namespace(0)).then(|| self.holding());
        v1::record_change::Kind::Put(v1::PutRecord { value: value.encode_to_vec().into(), holding })
    }
}

fn existing(name: &str, found: Option<FilesystemInfo>) -> Result<FilesystemInfo, FsVolumeError> {
    found.ok_or_else(|| FsVolumeError::NotFound { name: name.into() })
}

fn check_size(size: u64) -> Result<(), FsVolumeError> {
    if (1..=SIZE_MAX).contains(&size) { Ok(()) } else { Err(FsVolumeError::InvalidSize { size }) }
}
