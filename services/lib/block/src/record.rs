//! What the monitors know of a volume, and the rules for names and sizes. Performs no I/O.

use std::collections::BTreeMap;
use std::fmt;

use bytes::Bytes;
use cuttle_model::{ClusterMap, Generation, Namespace, PoolId};
use cuttle_proto::v1;
use cuttle_proto::v1::record_change::Kind;
use prost::Message;
use serde::Serialize;

use crate::VolumeError;

/// Bytes in a volume's name. CSI allows as many.
pub const NAME_BYTES_MAX: usize = 128;
/// Bytes in a volume.
pub const SIZE_MAX: u64 = 1 << 50;
/// Holds a Kubernetes node's name or a host and a path, within the monitors' limit on a holder.
pub const OWNER_BYTES_MAX: usize = 768;
/// Together, these keep a record within the monitors' limit on a value.
pub const LABELS_MAX: usize = 32;
pub const LABEL_BYTES_MAX: usize = 1024;

pub const KEY_PREFIX: &str = "volume/";
const FORMAT: u32 = 1;

/// A volume to create.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct NewVolume {
    pub name: String,
    /// In bytes. Space is taken only as it is written.
    pub size: u64,
    pub pool: String,
    pub labels: BTreeMap<String, String>,
}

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
    /// Filled in by `show` and `list` only.
    pub usage: Option<Usage>,
}

/// The space that a volume takes. It lags behind writes by seconds.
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
    /// Changes each time that the attachment is opened.
    pub generation: Generation,
    #[serde(skip)]
    pub(crate) opener: u64,
}

/// Names an attachment from its grant to its detachment. It prints and parses as hexadecimal.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct AttachmentId(pub(crate) u64);

/// Checks a volume's name. It never holds `/` or `@`, which set a snapshot's name apart.
pub fn check_name(name: &str) -> Result<(), VolumeError> {
    let is_valid = name.len() <= NAME_BYTES_MAX
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if is_valid { Ok(()) } else { Err(VolumeError::InvalidName { name: name.into() }) }
}

pub fn key(name: &str) -> String {
    format!("{KEY_PREFIX}{name}")
}

impl NewVolume {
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

    pub(crate) fn check(&self) -> Result<(), VolumeError> {
        check_name(&self.name)?;
        if !(1..=SIZE_MAX).contains(&self.size) {
            return Err(VolumeError::InvalidSize { size: self.size });
        }
        let is_bad =
            |(key, value): (&String, &String)| key.is_empty() || key.len() + value.len() >= LABEL_BYTES_MAX;
        if self.labels.len() > LABELS_MAX || self.labels.iter().any(is_bad) {
            return Err(VolumeError::InvalidLabels);
        }
        Ok(())
    }

    /// The volume that this becomes. The monitors allocate its namespace.
    pub(crate) fn planned(&self, pool_id: PoolId, created: u64) -> VolumeInfo {
        let Self { name, size, pool, labels } = self.clone();
        VolumeInfo {
            name,
            size,
            pool,
            pool_id,
            namespace: Namespace(0),
            created,
            never_formatted: true,
            deleting: false,
            labels,
            attachments: Vec::new(),
            usage: None,
        }
    }
}

impl VolumeInfo {
    /// The attachment that may write, if there is one.
    pub fn writer(&self) -> Option<&Attachment> {
        self.attachments.iter().find(|attachment| !attachment.read_only)
    }

    pub(crate) fn decode(name: &str, record: &v1::Record, map: &ClusterMap) -> Result<Self, VolumeError> {
        let bad = || VolumeError::BadRecord { name: name.into() };
        let value = v1::VolumeRecord::decode(record.value.clone()).map_err(|_| bad())?;
        if value.format > FORMAT {
            return Err(VolumeError::NewerFormat { name: name.into(), format: value.format });
        }
        // Namespace 0 is that of plain objects, which deleting such a volume would erase.
        let holding = record.holding.filter(|holding| holding.namespace != 0).ok_or_else(bad)?;
        if value.format == 0 || !(1..=SIZE_MAX).contains(&value.size) {
            return Err(bad());
        }
        let pool_id = PoolId(holding.pool);
        Ok(Self {
            name: name.into(),
            size: value.size,
            pool: map.pools.get(&pool_id).map_or_else(|| pool_id.to_string(), |pool| pool.name.clone()),
            pool_id,
            namespace: Namespace(holding.namespace),
            created: value.created,
            never_formatted: value.never_formatted,
            deleting: value.deleting,
            labels: value.labels.into_iter().map(|label| (label.key, label.value)).collect(),
            attachments: record.attachments.iter().map(Attachment::decode).collect(),
            usage: None,
        })
    }

    pub(crate) fn holding(&self) -> v1::Holding {
        v1::Holding { pool: self.pool_id.0, namespace: self.namespace.0 }
    }

    /// The change that stores everything but the attachments.
    pub(crate) fn put(&self) -> Kind {
        let labels = self.labels.clone().into_iter().map(|(key, value)| v1::VolumeLabel { key, value });
        let value = v1::VolumeRecord {
            format: FORMAT,
            size: self.size,
            never_formatted: self.never_formatted,
            labels: labels.collect(),
            deleting: self.deleting,
            created: self.created,
            filesystem: false,
        };
        let holding = (self.namespace == Namespace(0)).then(|| self.holding());
        Kind::Put(v1::PutRecord { value: value.encode_to_vec().into(), holding })
    }
}

impl Attachment {
    /// A holder that cannot be read counts as a nameless writer, which can still be fenced.
    fn decode(attachment: &v1::Attachment) -> Self {
        let v1::VolumeHolder { id, owner, read_only, opener } =
            Message::decode(attachment.holder.clone()).unwrap_or_default();
        Self { id: AttachmentId(id), owner, read_only, generation: Generation(attachment.generation), opener }
    }

    /// The change that gives it a new generation.
    pub(crate) fn open(&self) -> Kind {
        let Self { id, owner, read_only, opener, .. } = self.clone();
        Kind::Open(Bytes::from(v1::VolumeHolder { id: id.0, owner, read_only, opener }.encode_to_vec()))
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
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn decode(value: impl Into<Bytes>, holder: Vec<u8>) -> Result<VolumeInfo, VolumeError> {
        let record = v1::Record {
            value: value.into(),
            holding: Some(v1::Holding { pool: 1, namespace: 9 }),
            attachments: vec![v1::Attachment { generation: 4, holder: holder.into() }],
            ..v1::Record::default()
        };
        VolumeInfo::decode("a", &record, &ClusterMap::default())
    }

    #[test]
    fn names_sizes_and_labels_have_limits() {
        for name in ["a", "PVC-1_a.b", &"x".repeat(NAME_BYTES_MAX)] {
            assert!(NewVolume::new(name, SIZE_MAX).check().is_ok(), "{name}");
        }
        for name in ["", "-a", "..", "a/b", "a@b", "a b", "é", &"x".repeat(NAME_BYTES_MAX + 1)] {
            assert!(matches!(check_name(name), Err(VolumeError::InvalidName { .. })), "{name}");
        }
        for size in [0, SIZE_MAX + 1] {
            assert!(matches!(NewVolume::new("a", size).check(), Err(VolumeError::InvalidSize { .. })));
        }
        assert!(matches!(NewVolume::new("a", 1).label("", "").check(), Err(VolumeError::InvalidLabels)));
    }

    #[test]
    fn the_stored_form_never_changes() {
        let Kind::Put(put) = NewVolume::new("a", 4096).label("k", "v").planned(PoolId(1), 7).put() else {
            panic!("not a put")
        };
        assert_eq!(put.value, &b"\x08\x01\x10\x80\x20\x18\x01\x22\x06\x0a\x01k\x12\x01v\x30\x07"[..]);
        let info = decode(put.value, Vec::new()).unwrap();
        assert_eq!((info.size, info.never_formatted, &*info.labels["k"], info.created), (4096, true, "v", 7));
    }

    #[test]
    fn a_newer_format_is_refused_rather_than_rewritten_without_its_fields() {
        let value = v1::VolumeRecord { format: FORMAT + 1, size: 1, ..Default::default() }.encode_to_vec();
        assert!(matches!(decode(value, Vec::new()), Err(VolumeError::NewerFormat { .. })));
    }

    proptest! {
        #[test]
        fn any_record_is_refused_or_usable(tail: Vec<u8>, keep in 0..=4_usize, holder: Vec<u8>) {
            if let Ok(info) = decode([&b"\x08\x01\x10\x01"[..keep], &tail].concat(), holder.clone()) {
                prop_assert!((1..=SIZE_MAX).contains(&info.size));
            }
            prop_assert_eq!(decode(&b"\x08\x01\x10\x01"[..], holder).unwrap().attachments[0].generation.0, 4);
        }
    }
}
