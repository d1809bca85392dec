//! A filesystem's record at the monitors.

use std::collections::BTreeMap;

use cuttle_block::{Usage, check_name};
use cuttle_model::{Epoch, Namespace, PoolId};
use cuttle_proto::fs::RECORD_FORMAT;
use cuttle_proto::v1;
use prost::Message;
use serde::Serialize;

use crate::{Filesystems, FsVolumeError, NewFilesystem, Time};

pub const KEY_PREFIX: &str = "volume/";

/// A filesystem, as of one moment.
#[derive(Clone, Debug, PartialEq, Serialize)]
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
    /// Whether it is deleted. It is erased once it has no snapshots.
    pub deleting: bool,
    pub labels: BTreeMap<String, String>,
    /// The owner of each open session.
    pub clients: Vec<String>,
    /// Of its files' data. Filled in by `show` and `list` only.
    pub usage: Option<Usage>,
    /// The `VOLUME@SNAPSHOT` that it started as.
    pub origin: Option<String>,
    /// Whether that is still being copied, so that it cannot be mounted yet.
    pub copying: bool,
    #[serde(skip)]
    pub(crate) history: v1::FilesystemHistory,
    #[serde(skip)]
    pub(crate) evictions: Vec<v1::FilesystemEviction>,
}

/// One version of a record.
pub struct Read {
    pub found: Option<FilesystemInfo>,
    pub unchanged: v1::RecordCondition,
}

impl Filesystems {
    /// For a name that a user gave.
    pub(crate) async fn read_named(&self, name: &str) -> Result<Read, FsVolumeError> {
        check_name(name).map_err(|_| FsVolumeError::InvalidName { name: name.into() })?;
        self.read(name).await
    }

    /// It also finds the filesystem through which a snapshot is mounted.
    pub(crate) async fn read(&self, name: &str) -> Result<Read, FsVolumeError> {
        let key = format!("{KEY_PREFIX}{name}");
        let v1::GetRecordReply { record, map_epoch } = self.client().get_record(&key).await?;
        self.client().map_at(Epoch(map_epoch)).await?;
        let found = record.as_ref().map(|record| self.decode(name, record)).transpose()?;
        Ok(Read {
            found,
            unchanged: v1::RecordCondition { key, version: record.map_or(0, |record| record.version) },
        })
    }

    /// A filesystem that has yet to be stored.
    pub(crate) fn blank(&self, new: &NewFilesystem) -> Result<FilesystemInfo, FsVolumeError> {
        let NewFilesystem { name, size, pool, labels } = new.clone();
        Ok(FilesystemInfo {
            name,
            size,
            pool_id: self.client().pool(&pool).map_err(|_| FsVolumeError::NoPool { pool: pool.clone() })?,
            pool,
            namespace: Namespace(0),
            created: Time::now().seconds.max(0) as u64,
            deleting: false,
            labels,
            clients: Vec::new(),
            usage: None,
            origin: None,
            copying: false,
            history: v1::FilesystemHistory::default(),
            evictions: Vec::new(),
        })
    }

    pub(crate) fn decode(&self, name: &str, record: &v1::Record) -> Result<FilesystemInfo, FsVolumeError> {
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
        let history = value.history.unwrap_or_default();
        Ok(FilesystemInfo {
            name: name.into(),
            size: value.size,
            pool: self
                .client()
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
            origin: Some(history.origin.clone()).filter(|origin| !origin.is_empty()),
            copying: history.copying,
            history,
            evictions: value.evictions,
        })
    }
}

impl FilesystemInfo {
    pub(crate) fn holding(&self) -> v1::Holding {
        v1::Holding { pool: self.pool_id.0, namespace: self.namespace.0 }
    }

    pub(crate) fn marked_deleted(self) -> Result<Self, FsVolumeError> {
        match self.clients.first() {
            Some(owner) => Err(FsVolumeError::Mounted { owner: owner.clone(), name: self.name }),
            None => Ok(Self { deleting: true, ..self }),
        }
    }

    /// Why another of its name cannot be created.
    pub(crate) fn obstacle(self) -> FsVolumeError {
        match self {
            _ if self.deleting && !self.snapshots().is_empty() => {
                FsVolumeError::HasSnapshots { name: self.name }
            }
            Self { deleting: true, name, .. } => FsVolumeError::Deleting { name },
            Self { name, size, pool, .. } => FsVolumeError::Exists { name, size, pool },
        }
    }

    pub(crate) fn put(&self) -> v1::RecordChange {
        let labels = self.labels.clone().into_iter().map(|(key, value)| v1::VolumeLabel { key, value });
        let value = v1::VolumeRecord {
            format: RECORD_FORMAT,
            filesystem: true,
            size: self.size,
            labels: labels.collect(),
            deleting: self.deleting,
            created: self.created,
            history: Some(self.history.clone()),
            evictions: self.evictions.clone(),
            ..Default::default()
        };
        let holding = (self.namespace == Namespace(0)).then(|| self.holding());
        let put =
            v1::record_change::Kind::Put(v1::PutRecord { value: value.encode_to_vec().into(), holding });
        v1::RecordChange { key: format!("{KEY_PREFIX}{}", self.name), kind: Some(put) }
    }
}
