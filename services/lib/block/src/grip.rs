//! Holds an open attachment, and replaces its generation when a write's fate is unknown.
//!
//! Invariant: a request is sent anew only once the generation of its earlier attempt is fenced, so that
//! attempt cannot land on top of later writes. A new generation is taken only while the record still
//! names this opener.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use cuttle_client::{ObjectError, Objects};
use cuttle_model::{Epoch, Generation};
use cuttle_proto::v1;

use crate::volumes::Changed;
use crate::{Attachment, VolumeError, VolumeInfo, Volumes};

const RENEWAL_PAUSE: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub struct Grip {
    pub volumes: Volumes,
    /// As they were just before opening.
    pub info: VolumeInfo,
    pub attachment: Attachment,
    objects: Mutex<Arc<Objects>>,
    /// Held while renewing. True once the attachment is known to be someone else's, or no one's.
    lost: tokio::sync::Mutex<bool>,
}

impl Grip {
    /// `reply` is that of the transaction that opened the attachment.
    pub async fn new(
        volumes: Volumes,
        info: VolumeInfo,
        attachment: Attachment,
        reply: &v1::TransactReply,
    ) -> Result<Self, VolumeError> {
        let objects = volumes.client.objects(info.pool_id, info.namespace);
        let objects = in_generation(&objects, &info, reply)?;
        // With that map in hand, I/O needs the monitors no more.
        volumes.client.map_at(Epoch(reply.map_epoch)).await?;
        Ok(Self { volumes, info, attachment, objects: Mutex::new(objects), lost: false.into() })
    }

    pub fn objects(&self) -> Arc<Objects> {
        self.objects.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Takes the failure of a request that was sent through `used`. Returns `Ok` if it should be sent anew.
    pub async fn recover(&self, used: &Arc<Objects>, error: ObjectError) -> Result<(), ObjectError> {
        if !matches!(error, ObjectError::Expired | ObjectError::Fenced) {
            return Err(error);
        }
        let mut lost = self.lost.lock().await;
        while !*lost && Arc::ptr_eq(used, &self.objects()) {
            // A fence can be our own doing, by a renewal whose answer never came.
            let refused = matches!(error, ObjectError::Fenced).then(|| used.generation()).flatten();
            match self.renew(used, refused).await {
                Ok(objects) => *self.objects.lock().unwrap_or_else(PoisonError::into_inner) = objects,
                Err(error) if error.is_transient() => tokio::time::sleep(RENEWAL_PAUSE).await,
                Err(error) => {
                    tracing::warn!(volume = self.info.name, %error, "lost the volume");
                    *lost = true;
                }
            }
        }
        if *lost { Err(ObjectError::Fenced) } else { Ok(()) }
    }

    pub async fn detach(&self) -> Result<(), VolumeError> {
        match self.volumes.detach_if(&self.info.name, |held| held.opener == self.attachment.opener).await {
            Ok(_) | Err(VolumeError::NotFound { .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }

    async fn renew(&self, used: &Objects, refused: Option<Generation>) -> Result<Arc<Objects>, VolumeError> {
        let name = &self.info.name;
        let plan = |info: Option<VolumeInfo>| {
            let mut attachments = info.iter().flat_map(|info| &info.attachments);
            match attachments
                .find(|held| held.opener == self.attachment.opener && Some(held.generation) != refused)
            {
                Some(held) => Ok((vec![held.fence(), held.open()], ())),
                None => Err(VolumeError::Detached { name: name.clone(), id: self.attachment.id }),
            }
        };
        let Changed { reply, .. } = self.volumes.change(name, plan).await?;
        tracing::info!(volume = name, "took a new generation");
        in_generation(used, &self.info, &reply)
    }
}

fn in_generation(
    objects: &Objects,
    info: &VolumeInfo,
    reply: &v1::TransactReply,
) -> Result<Arc<Objects>, VolumeError> {
    let generation =
        reply.generations.first().ok_or_else(|| VolumeError::BadRecord { name: info.name.clone() })?;
    Ok(Arc::new(objects.with_generation(Generation(*generation), Epoch(reply.map_epoch))))
}
