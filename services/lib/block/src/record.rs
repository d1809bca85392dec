//! What the monitors know of a volume, and how that is stored. Performs no I/O.
//!
//! Invariant: a record has the oldest format that can express it, so a volume that uses nothing newer
//! stays open to older programs.

use std::collections::BTreeMap;
use std::fmt;

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_model::{ClusterMap, Generation, Namespace, PoolId};
use cuttle_proto::v1;
use cuttle_proto::v1::record_change::Kind;
use prost::Message;
use serde::Serialize;

use crate::layout::Layout;
use crate::spec::check_size;
use crate::{Limits, SnapshotInfo, VolumeError, check_name};

/// Holds a Kubernetes node's name or a host and a path, within the monitors' limit on a holder.
pub const OWNER_BYTES_MAX: usize = 768;

pub const LIVE_PREFIX: &str = "volume/";
pub const TRASH_PREFIX: &str = "trash/";
const FORMAT: u32 = 3;

/// A volume, as of one moment.
#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct VolumeInfo {
    pub name: String,
    /// In bytes.
    pub size: u64,
    pub pool: String,
    pub pool_id: PoolId,
    pub namespace: Namespace,
    /// Seconds since 1970.
    pub created: u64,
    /// Whether a filesystem may be made on it. See [`Volumes::mark_formatted`](crate::Volumes::mark_formatted).
    pub never_formatted: bool,
    /// Whether its data is being erased.
    pub deleting: bool,
    pub labels: BTreeMap<String, String>,
    pub attachments: Vec<Attachment>,
    /// Filled in by `show` and the listings only.
    pub usage: Option<Usage>,
    pub limits: Limits,
    /// Oldest first.
    pub snapshots: Vec<SnapshotInfo>,
    /// The `VOLUME@SNAPSHOT` that it was cloned from, which may be gone.
    pub origin: Option<String>,
    /// When it went to the trash, in seconds since 1970.
    pub trashed: Option<u64>,
    #[serde(skip)]
    pub(crate) layout: Layout,
    #[serde(skip)]
    pub(crate) revision: u64,
    #[serde(skip)]
    pub(crate) unsettled: bool,
    /// The generation in which layers are merged and flattened.
    #[serde(skip)]
    pub(crate) worker: Option<Attachment>,
}

/// The space that a volume takes, with its snapshots. It lags behind writes by seconds.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Usage {
    /// Before replication.
    pub bytes: u64,
    pub objects: u64,
    /// Objects with a range of which no copy is intact.
    pub damaged_objects: u64,
    /// False while some PGs have not reported, which makes the counts too low.
    pub complete: bool,
}

/// One owner's right to use a volume.
#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Attachment {
    pub id: AttachmentId,
    pub owner: String,
    pub read_only: bool,
    /// Changes each time that the attachment is opened, and with each change that its holder must learn of.
    pub generation: Generation,
    /// Whether it is a writer that admits others of its kind.
    pub shared: bool,
    /// The snapshot that a reader sees.
    pub snapshot: Option<String>,
    #[serde(skip)]
    pub(crate) opener: u64,
    /// `None` if its holder knows only format 1.
    #[serde(skip)]
    pub(crate) revision: Option<u64>,
    #[serde(skip)]
    pub(crate) is_worker: bool,
}

/// Names an attachment from its grant to its detachment. It prints and parses as hexadecimal.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct AttachmentId(pub(crate) u64);

/// Where a record is.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Place {
    pub name: String,
    /// Set in the trash, which may hold several volumes of one name.
    pub trash: Option<Namespace>,
}

impl Place {
    pub fn live(name: &str) -> Self {
        Self { name: name.into(), trash: None }
    }

    pub fn parse(key: &str) -> Option<Self> {
        let place = match key.strip_prefix(TRASH_PREFIX).and_then(|rest| rest.split_once('/')) {
            Some((name, namespace)) => Self { name: name.into(), trash: Some(namespace.parse().ok()?) },
            None => Self::live(key.strip_prefix(LIVE_PREFIX)?),
        };
        (check_name(&place.name).is_ok() && place.key() == key).then_some(place)
    }

    pub fn change(&self, kind: Kind) -> v1::RecordChange {
        v1::RecordChange { key: self.key(), kind: Some(kind) }
    }

    pub fn key(&self) -> String {
        match self.trash {
            Some(namespace) => format!("{TRASH_PREFIX}{}/{namespace}", self.name),
            None => format!("{LIVE_PREFIX}{}", self.name),
        }
    }
}

impl VolumeInfo {
    /// The attachment that may write, or the first of those that share the volume.
    pub fn writer(&self) -> Option<&Attachment> {
        self.writers().next()
    }

    pub fn writers(&self) -> impl Iterator<Item = &Attachment> {
        self.attachments.iter().filter(|attachment| !attachment.read_only)
    }

    pub fn snapshot(&self, name: &str) -> Option<&SnapshotInfo> {
        self.snapshots.iter().find(|snapshot| snapshot.name == name)
    }

    /// Whether it is a clone that still reads its origin's data, as it does until it is flattened.
    pub fn shares_origin(&self) -> bool {
        !self.layout.base.is_empty()
    }

    pub(crate) fn place(&self) -> Place {
        Place { name: self.name.clone(), trash: self.trashed.map(|_| self.namespace) }
    }

    pub(crate) fn bad_record(&self) -> VolumeError {
        VolumeError::BadRecord { name: self.name.clone() }
    }

    pub(crate) fn failed(&self, cause: ObjectError) -> VolumeError {
        VolumeError::Data { name: self.name.clone(), cause }
    }

    pub(crate) fn decode(place: &Place, record: &v1::Record, map: &ClusterMap) -> Result<Self, VolumeError> {
        let name = &place.name;
        let bad = || VolumeError::BadRecord { name: name.into() };
        let value = v1::VolumeRecord::decode(record.value.clone()).map_err(|_| bad())?;
        if value.filesystem {
            return Err(VolumeError::IsFilesystem { name: name.into() });
        }
        if value.format > FORMAT {
            return Err(VolumeError::NewerFormat { name: name.into(), format: value.format });
        }
        // Namespace 0 is that of plain objects, which deleting such a volume would erase.
        let holding = record.holding.filter(|holding| holding.namespace != 0).ok_or_else(bad)?;
        let (pool_id, namespace) = (PoolId(holding.pool), Namespace(holding.namespace));
        let layout = value.layout.map_or(Some(Layout::default()), Layout::checked).ok_or_else(bad)?;
        let limits = Limits::from(value.limits.unwrap_or_default());
        let is_sound = |snapshot: &v1::VolumeSnapshot| {
            layout.is_frozen(snapshot.layer) && (1..=value.size).contains(&snapshot.size)
        };
        let is_valid = value.format != 0
            && check_size(value.size).and(limits.check()).is_ok()
            && place.trash.is_none_or(|named| named == namespace)
            && (layout.head.is_some() || value.deleting)
            && value.snapshots.iter().all(is_sound);
        if !is_valid {
            return Err(bad());
        }
        let pool = map.pools.get(&pool_id).map_or_else(|| pool_id.to_string(), |pool| pool.name.clone());
        let (workers, attachments): (Vec<_>, _) =
            record.attachments.iter().map(Attachment::decode).partition(|held| held.is_worker);
        Ok(Self {
            name: name.into(),
            size: value.size,
            pool: pool.clone(),
            pool_id,
            namespace,
            created: value.created,
            never_formatted: value.never_formatted,
            deleting: value.deleting,
            labels: value.labels.into_iter().map(|label| (label.key, label.value)).collect(),
            attachments,
            usage: None,
            limits,
            snapshots: value
                .snapshots
                .into_iter()
                .map(|stored| SnapshotInfo::decode(name, &pool, stored))
                .collect(),
            origin: Some(value.origin).filter(|origin| !origin.is_empty()),
            trashed: place.trash.map(|_| value.trashed),
            layout,
            revision: value.revision,
            unsettled: value.unsettled,
            worker: workers.into_iter().next(),
        })
    }

    pub(crate) fn holding(&self) -> v1::Holding {
        v1::Holding { pool: self.pool_id.0, namespace: self.namespace.0 }
    }

    /// The change that stores everything but the attachments.
    pub(crate) fn put(&self) -> Kind {
        let newer = v1::VolumeRecord {
            layout: (self.layout != Layout::default()).then(|| self.layout.encode()),
            snapshots: self.snapshots.iter().map(SnapshotInfo::encode).collect(),
            limits: (self.limits != Limits::default()).then(|| self.limits.into()),
            revision: self.revision,
            unsettled: self.unsettled,
            origin: self.origin.clone().unwrap_or_default(),
            trashed: self.trashed.unwrap_or_default(),
            ..v1::VolumeRecord::default()
        };
        let labels = self.labels.clone().into_iter().map(|(key, value)| v1::VolumeLabel { key, value });
        let value = v1::VolumeRecord {
            format: if newer == v1::VolumeRecord::default() { 1 } else { FORMAT },
            size: self.size,
            never_formatted: self.never_formatted,
            labels: labels.collect(),
            deleting: self.deleting,
            created: self.created,
            ..newer
        };
        Kind::Put(v1::PutRecord { value: value.encode_to_vec().into(), holding: Some(self.holding()) })
    }
}

impl Attachment {
    /// A holder that cannot be read counts as a nameless writer, which can still be fenced.
    pub(crate) fn decode(attachment: &v1::Attachment) -> Self {
        let v1::VolumeHolder { id, owner, read_only, opener, revision, shared, snapshot, worker } =
            Message::decode(attachment.holder.clone()).unwrap_or_default();
        Self {
            id: AttachmentId(id),
            owner,
            read_only,
            generation: Generation(attachment.generation),
            shared,
            snapshot: Some(snapshot).filter(|name| !name.is_empty()),
            opener,
            revision,
            is_worker: worker,
        }
    }

    /// The change that gives it a new generation, in which it uses that revision of the record.
    pub(crate) fn open(&self, revision: u64) -> Kind {
        let Self { id, owner, read_only, opener, shared, snapshot, is_worker: worker, .. } = self.clone();
        let (revision, snapshot) = (Some(revision), snapshot.unwrap_or_default());
        let holder =
            v1::VolumeHolder { id: id.0, owner, read_only, opener, revision, shared, snapshot, worker };
        Kind::Open(Bytes::from(holder.encode_to_vec()))
    }

    pub(crate) fn fence(&self) -> Kind {
        Kind::Fence(self.generation.0)
    }
}

impl fmt::Display for AttachmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl std::str::FromStr for AttachmentId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u64::from_str_radix(text, 16).map(Self)
    }
}

impl Serialize for AttachmentId {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests;
