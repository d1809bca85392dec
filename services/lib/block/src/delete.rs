//! Deletes volumes for good.
//!
//! Invariant: a record outlives its objects, so space is never leaked. The record is first marked, which
//! needs every attachment to be fenced and admits no new one. Anyone may then finish the work. If a clone or
//! a snapshot still needs some of its layers, the record waits among the trash, out of sight.

use cuttle_client::ObjectError;
use cuttle_proto::v1::record_change::Kind;
use futures::{StreamExt, TryStreamExt};

use crate::cluster::now;
use crate::layout::Layout;
use crate::record::Place;
use crate::volumes::{Fetched, RACES_MAX};
use crate::{VolumeError, VolumeInfo, Volumes};

/// Enough to share flushes, and few enough to leave room for other clients.
pub const REMOVALS_IN_FLIGHT_MAX: usize = 32;

impl VolumeInfo {
    /// Gives up the volume's own data, and the snapshots that go with it.
    pub(crate) fn bury(&mut self) {
        if !std::mem::replace(&mut self.deleting, true) && self.layout != Layout::default() {
            self.snapshots.retain(|snapshot| snapshot.outlives_volume);
            self.layout.behead();
            self.relayer();
        }
    }

    /// Whether nothing needs any of its objects.
    pub(crate) fn is_erasable(&self) -> bool {
        self.deleting && self.snapshots.is_empty() && !self.layout.is_cloned()
    }
}

impl Volumes {
    /// Deletes a volume and its snapshots without going through the trash, and erases their data, which waits
    /// for any outage to end. It is refused while the volume is attached. If it is interrupted, the next
    /// `delete`, `create` or `purge` finishes it. What a clone still reads is left for `purge` to free later.
    pub async fn delete(&self, name: &str) -> Result<(), VolumeError> {
        match self.remove(name, VolumeInfo::bury).await? {
            info if info.is_erasable() => self.erase(&info).await,
            _ => Ok(()),
        }
    }

    /// Like [`Self::delete`], but leaves erasing the data to [`Self::purge`], so it needs only the monitors.
    pub async fn delete_later(&self, name: &str) -> Result<(), VolumeError> {
        self.remove(name, VolumeInfo::bury).await.map(drop)
    }

    /// Applies `edit` to a volume that is not attached, and moves it to the trash unless it can be erased.
    pub(crate) async fn remove(
        &self,
        name: &str,
        edit: fn(&mut VolumeInfo),
    ) -> Result<VolumeInfo, VolumeError> {
        let place = Place::live(name);
        for _ in 0..RACES_MAX {
            let Fetched { info, unchanged, .. } = self.fetch(&place).await?;
            let mut info = info.ok_or_else(|| VolumeError::NotFound { name: name.into() })?;
            if let Some(attachment) = info.writer().or(info.attachments.first()) {
                return Err(VolumeError::Attached { name: name.into(), owner: attachment.owner.clone() });
            }
            if info.deleting {
                return Ok(info);
            }
            edit(&mut info);
            let changes = if info.is_erasable() {
                [info.put()].into_iter().chain(info.rotations()).map(|kind| place.change(kind)).collect()
            } else {
                info.trashed = Some(now());
                info.moved_from(&place)
            };
            if self.commit(vec![unchanged], changes).await?.is_some() {
                return Ok(info);
            }
        }
        Err(VolumeError::Contended { name: name.into() })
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
        self.change_at(&info.place(), plan).await.map(drop)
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
