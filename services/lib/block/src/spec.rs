//! What a new volume is to be, and the rules for names and sizes. Performs no I/O.

use std::collections::BTreeMap;

use cuttle_model::{Namespace, PoolId};

use crate::layout::Layout;
use crate::{Limits, VolumeError, VolumeInfo};

/// Bytes in the name of a volume or snapshot. CSI allows as many.
pub const NAME_BYTES_MAX: usize = 128;
/// Bytes in a volume.
pub const SIZE_MAX: u64 = 1 << 50;
/// With the limits on snapshots and layers, these keep a record within the monitors' limit on a value.
pub const LABELS_MAX: usize = 32;
pub const LABEL_BYTES_MAX: usize = 1024;
/// The label of a volume that was made for a PersistentVolumeClaim. Its value is `NAMESPACE/NAME`.
pub const CLAIM_LABEL: &str = "claim";

/// A volume to create.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct NewVolume {
    pub name: String,
    /// In bytes. Space is taken only as it is written.
    pub size: u64,
    pub pool: String,
    pub labels: BTreeMap<String, String>,
    pub limits: Limits,
    /// The `VOLUME@SNAPSHOT` of which it is a clone.
    pub origin: Option<String>,
}

/// Checks a volume's name. It never holds `/` or `@`, which set a snapshot's name apart.
pub fn check_name(name: &str) -> Result<(), VolumeError> {
    let is_valid = name.len() <= NAME_BYTES_MAX
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if is_valid { Ok(()) } else { Err(VolumeError::InvalidName { name: name.into() }) }
}

pub fn check_size(size: u64) -> Result<(), VolumeError> {
    if (1..=SIZE_MAX).contains(&size) { Ok(()) } else { Err(VolumeError::InvalidSize { size }) }
}

impl NewVolume {
    /// Empty, in the pool `default`, without labels or limits.
    pub fn new(name: impl Into<String>, size: u64) -> Self {
        let (labels, limits) = Default::default();
        Self { name: name.into(), size, pool: "default".into(), labels, limits, origin: None }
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

    #[must_use]
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// Makes it a clone of a snapshot, which may be smaller and in another pool. No data is copied.
    #[must_use]
    pub fn from_snapshot(self, volume: impl AsRef<str>, snapshot: impl AsRef<str>) -> Self {
        Self { origin: Some(format!("{}@{}", volume.as_ref(), snapshot.as_ref())), ..self }
    }

    pub(crate) fn check(&self) -> Result<(), VolumeError> {
        check_name(&self.name)?;
        check_size(self.size)?;
        let is_bad =
            |(key, value): (&String, &String)| key.is_empty() || key.len() + value.len() >= LABEL_BYTES_MAX;
        if self.labels.len() > LABELS_MAX || self.labels.iter().any(is_bad) {
            return Err(VolumeError::InvalidLabels);
        }
        self.limits.check()
    }

    /// The volume that this becomes. The monitors allocate its namespace.
    pub(crate) fn planned(&self, pool_id: PoolId, created: u64) -> VolumeInfo {
        let Self { name, size, pool, labels, limits, origin } = self.clone();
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
            limits,
            snapshots: Vec::new(),
            origin,
            trashed: None,
            layout: Layout::default(),
            revision: 0,
            unsettled: false,
            worker: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
}
