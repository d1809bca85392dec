//! Fences every mount that one owner has of a filesystem, for good.
//!
//! Invariant: the eviction is in the volume's record before any session ends, and a session opens only in a
//! transaction on that record. So a mount that was cut off cannot come back, whenever it returns.

use cuttle_proto::v1::FilesystemEviction;

use crate::volumes::existing;
use crate::{FilesystemInfo, Filesystems, FsVolumeError};

/// Owners in a record. Past it, the oldest eviction is forgotten.
const EVICTIONS_MAX: usize = 256;

impl Filesystems {
    /// Makes the present mounts of an owner fail from now on, even those whose session has expired. Returns once
    /// a metadata server has fenced them, which is when the owner has no session. It may mount again afterwards.
    pub async fn evict(&self, name: &str, owner: &str) -> Result<(), FsVolumeError> {
        let plan = |found| {
            let mut found = existing(name, found)?;
            let serial = found.last_eviction().saturating_add(1);
            found.evictions.retain(|eviction| eviction.owner != owner);
            found.evictions.drain(..found.evictions.len().saturating_sub(EVICTIONS_MAX - 1));
            found.evictions.push(FilesystemEviction { owner: owner.into(), serial });
            Ok(Some(found))
        };
        let mut found = self.change(name, plan).await?;
        while found.is_some_and(|found| found.clients.iter().any(|client| client == owner)) {
            Self::pause().await;
            found = self.find(name).await?;
        }
        Ok(())
    }
}

impl FilesystemInfo {
    pub(crate) fn last_eviction(&self) -> u64 {
        self.evictions.last().map_or(0, |eviction| eviction.serial)
    }
}
