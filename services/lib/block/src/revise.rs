//! Changes a volume that may be in use: its size, its limits or its layers.
//!
//! Invariant: no I/O is done by one revision's layers while an OSD could still serve another's. Each
//! generation is opened for one revision. A new revision *settles* in two steps: every open attachment gets a
//! new generation, and then a barrier makes every PG of the pool refuse the old ones. So a snapshot is one
//! cut through all writers, and it needs no help from any of them.
//!
//! Whoever needs a revision settles it, so nothing waits for the process that made it.

use cuttle_model::Epoch;
use cuttle_proto::v1::record_change::Kind;

use crate::record::Place;
use crate::spec::check_size;
use crate::view::View;
use crate::volumes::{CHANGES_MAX, Changed, RACES_MAX};
use crate::{Attachment, Limits, VolumeError, VolumeInfo, Volumes};

/// Two changes each, beside the record's value and the worker's fence.
const ROTATIONS_AT_ONCE_MAX: usize = (CHANGES_MAX - 2) / 2;

impl VolumeInfo {
    /// Makes open attachments read the record again.
    fn revise(&mut self) {
        self.revision = self.revision.wrapping_add(1);
    }

    /// Follows every change to the layers that I/O uses.
    pub(crate) fn relayer(&mut self) {
        self.revise();
        self.unsettled = true;
    }

    pub(crate) fn is_settled(&self) -> bool {
        !self.unsettled && self.rotations().is_empty()
    }

    /// Whether it is the same volume as `other`, in the same revision.
    pub(crate) fn is_revision_of(&self, other: &Self) -> bool {
        (self.namespace, self.revision) == (other.namespace, other.revision)
    }

    pub(crate) fn opened(&self) -> impl Iterator<Item = &Attachment> {
        self.attachments.iter().filter(|held| held.opener != 0)
    }

    /// The changes that replace earlier revisions' generations, as far as one transaction can.
    pub(crate) fn rotations(&self) -> Vec<Kind> {
        let is_stale = |held: &&Attachment| held.revision.unwrap_or_default() != self.revision;
        let stale = self.opened().filter(is_stale).take(ROTATIONS_AT_ONCE_MAX);
        let worker = self.worker.iter().filter(is_stale).map(Attachment::fence);
        worker.chain(stale.flat_map(|held| [held.fence(), held.open(self.revision)])).collect()
    }
}

impl Volumes {
    /// Grows a volume, which may be in use. Open handles learn the size by themselves.
    pub async fn resize(&self, name: &str, size: u64) -> Result<VolumeInfo, VolumeError> {
        check_size(size)?;
        let edit = |info: &mut VolumeInfo| {
            if size < info.size {
                return Err(VolumeError::Shrink { name: name.into(), size: info.size, wanted: size });
            }
            if std::mem::replace(&mut info.size, size) != size {
                info.revise();
            }
            Ok(())
        };
        self.edit_live(name, edit).await
    }

    /// Replaces a volume's limits. Open handles learn of them by themselves.
    pub async fn set_limits(&self, name: &str, limits: Limits) -> Result<VolumeInfo, VolumeError> {
        limits.check()?;
        let edit = |info: &mut VolumeInfo| {
            if std::mem::replace(&mut info.limits, limits) != limits {
                info.revise();
            }
            Ok(())
        };
        self.edit_live(name, edit).await
    }

    /// Like [`Self::edit`], for a volume that is not deleted. It returns once the change has settled.
    pub(crate) async fn edit_live(
        &self,
        name: &str,
        edit: impl Fn(&mut VolumeInfo) -> Result<(), VolumeError>,
    ) -> Result<VolumeInfo, VolumeError> {
        let place = Place::live(name);
        let edit = |info: &mut VolumeInfo| match info.deleting {
            true => Err(VolumeError::Deleting { name: name.into() }),
            false => edit(info),
        };
        let edited = self.edit(&place, edit).await?;
        if !edited.is_settled() {
            self.settle(&place).await?;
        }
        Ok(edited)
    }

    /// Stores what `edit` makes of a volume, and returns that. It needs only the monitors.
    pub(crate) async fn edit(
        &self,
        place: &Place,
        edit: impl Fn(&mut VolumeInfo) -> Result<(), VolumeError>,
    ) -> Result<VolumeInfo, VolumeError> {
        let plan = |before: Option<VolumeInfo>| {
            let before = before.ok_or_else(|| VolumeError::NotFound { name: place.name.clone() })?;
            let mut after = before.clone();
            edit(&mut after)?;
            if after == before {
                return Ok((Vec::new(), after));
            }
            if let Some(old) = after.opened().find(|held| held.revision.is_none()) {
                return Err(VolumeError::OldHolder { name: after.name.clone(), owner: old.owner.clone() });
            }
            Ok(([after.put()].into_iter().chain(after.rotations()).collect(), after))
        };
        Ok(self.change_at(place, plan).await?.planned)
    }

    /// Returns a revision that has settled, with a map epoch that shows its generations, unless the record
    /// is gone. It waits out an outage of the pool.
    pub(crate) async fn settle(&self, place: &Place) -> Result<Option<(VolumeInfo, Epoch)>, VolumeError> {
        let rotate =
            |info: Option<VolumeInfo>| Ok((info.iter().flat_map(VolumeInfo::rotations).collect(), info));
        let (mut info, epoch) = loop {
            match self.change_at(place, rotate).await? {
                Changed { planned: None, .. } => return Ok(None),
                Changed { planned: Some(info), reply } if !reply.committed => break (info, reply.map_epoch),
                Changed { .. } => {}
            }
        };
        if std::mem::take(&mut info.unsettled) {
            self.barrier(&info).await?;
            let note = |now: Option<VolumeInfo>| {
                let same = now.filter(|now| now.unsettled && now.is_revision_of(&info));
                Ok((same.map(|same| VolumeInfo { unsettled: false, ..same }.put()).into_iter().collect(), ()))
            };
            self.change_at(place, note).await?;
        }
        Ok(Some((info, Epoch(epoch))))
    }

    /// Also used before a change of layers. One begun while a PG is down would stall the volume's I/O to all
    /// the others.
    pub(crate) async fn barrier(&self, info: &VolumeInfo) -> Result<(), VolumeError> {
        self.client.barrier(info.pool_id, info.namespace).await.map_err(|cause| info.failed(cause))
    }

    /// What the opener of `attachment` now has of the volume.
    pub(crate) async fn settled_view(
        &self,
        name: &str,
        attachment: &Attachment,
    ) -> Result<View, VolumeError> {
        let detached = || VolumeError::Detached { name: name.into(), id: attachment.id };
        for _ in 0..RACES_MAX {
            let (info, epoch) = self.settle(&Place::live(name)).await?.ok_or_else(detached)?;
            let held =
                info.opened().find(|held| held.opener == attachment.opener).cloned().ok_or_else(detached)?;
            if self.is_warranted(&info).await? {
                return View::new(&self.client, info, held, epoch);
            }
        }
        Err(VolumeError::Contended { name: name.into() })
    }
}
