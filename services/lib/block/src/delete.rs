//! Deletes volumes.
//!
//! Invariant: a record outlives its objects, so space is never leaked. The record is first marked, which
//! needs every attachment to be fenced and admits no new one. Anyone may then finish the work.

use cuttle_client::ObjectError;
use cuttle_proto::v1::record_change::Kind;
use futures::{StreamExt, TryStreamExt};

use crate::{VolumeError, VolumeInfo, Volumes};

/// Enough to share flushes, and few enough to leave room for other clients.
const REMOVALS_IN_FLIGHT_MAX: usize = 32;

impl Volumes {
    /// Deletes a volume and erases its data, which waits for any outage to end. It is refused while the
    /// volume is attached. If it is interrupted, the next `delete`, `create` or `purge` finishes it.
    pub async fn delete(&self, name: &str) -> Result<(), VolumeError> {
        let info = self.mark_deleting(name).await?;
        self.erase(&info).await
    }

    /// Like [`Self::delete`], but leaves erasing the data to [`Self::purge`], so it needs only the monitors.
    pub async fn delete_later(&self, name: &str) -> Result<(), VolumeError> {
        self.mark_deleting(name).await.map(drop)
    }

    /// Finishes every delete that has begun, and returns how many there were. One that fails does not
    /// hold up the others. It is safe to drop, and to run in several places at once.
    pub async fn purge(&self) -> Result<usize, VolumeError> {
        let mut outcome = Ok(0);
        for info in self.list_records().await?.iter().filter(|info| info.deleting) {
            let erased = self.erase(info).await;
            outcome = outcome.and_then(|count| erased.map(|()| count + 1));
        }
        outcome
    }

    async fn mark_deleting(&self, name: &str) -> Result<VolumeInfo, VolumeError> {
        let plan = |info: Option<VolumeInfo>| {
            let mut info = info.ok_or_else(|| VolumeError::NotFound { name: name.into() })?;
            if let Some(attachment) = info.writer().or(info.attachments.first()) {
                return Err(VolumeError::Attached { name: name.into(), owner: attachment.owner.clone() });
            }
            let was_deleting = std::mem::replace(&mut info.deleting, true);
            Ok((if was_deleting { Vec::new() } else { vec![info.put()] }, info))
        };
        Ok(self.change(name, plan).await?.planned)
    }

    /// The client's map must be as new as `info`. Each listing then makes its OSD learn of the fences,
    /// so no write of an old attachment can land behind it.
    pub(crate) async fn erase(&self, info: &VolumeInfo) -> Result<(), VolumeError> {
        let failed = |cause: ObjectError| VolumeError::Purge { name: info.name.clone(), cause };
        // A write that was admitted before its fence may commit during a pass, so the last pass finds nothing.
        while self.remove_objects(info).await.map_err(failed)? > 0 {}
        let plan = |current: Option<VolumeInfo>| {
            let is_same = current.is_some_and(|current| current.namespace == info.namespace);
            Ok((if is_same { vec![Kind::Delete(true)] } else { Vec::new() }, ()))
        };
        self.change(&info.name, plan).await.map(drop)
    }

    async fn remove_objects(&self, info: &VolumeInfo) -> Result<u64, ObjectError> {
        let objects = self.client.objects(info.pool_id, info.namespace);
        let removals = objects.list().map(|listed| async { objects.delete(listed?.name).await }).boxed();
        removals
            .buffer_unordered(REMOVALS_IN_FLIGHT_MAX)
            .try_fold(0, |count, _| std::future::ready(Ok(count + 1)))
            .await
    }
}
