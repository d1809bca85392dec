//! Holds an open attachment, and follows it from one generation to the next.
//!
//! Invariant: a request is sent anew only once the generation of its earlier attempt is fenced, so that
//! attempt cannot land on top of later writes. A new generation is taken only while the record still
//! names this opener.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use cuttle_client::ObjectError;
use tokio::sync::watch;

use crate::cluster::sleep;
use crate::view::View;
use crate::{Attachment, VolumeError, VolumeInfo, Volumes};

const RENEWAL_PAUSE: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub struct Grip {
    pub volumes: Volumes,
    pub name: String,
    /// As it was on opening.
    pub attachment: Attachment,
    pub sizes: watch::Sender<u64>,
    /// These two follow the view, so that a request reads them without a lock.
    size: AtomicU64,
    is_limited: AtomicBool,
    view: Mutex<Arc<View>>,
    /// Held while renewing. True once the attachment is known to be someone else's, or no one's.
    lost: tokio::sync::Mutex<bool>,
    is_leaving: AtomicBool,
}

impl Grip {
    pub fn new(volumes: Volumes, view: View) -> Self {
        Self {
            volumes,
            name: view.info.name.clone(),
            attachment: view.attachment.clone(),
            sizes: watch::Sender::new(view.size),
            size: view.size.into(),
            is_limited: view.limits.restrict().into(),
            view: Mutex::new(Arc::new(view)),
            lost: false.into(),
            is_leaving: false.into(),
        }
    }

    pub fn view(&self) -> Arc<View> {
        self.view.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn size(&self) -> u64 {
        self.size.load(Ordering::Acquire)
    }

    pub fn is_limited(&self) -> bool {
        self.is_limited.load(Ordering::Relaxed)
    }

    /// Takes up each new generation as soon as the map shows it, so that an idle holder learns of changes too.
    pub async fn follow(self: Arc<Self>) {
        let mut maps = self.volumes.client.maps();
        loop {
            let (map, view) = (maps.borrow_and_update().clone(), self.view());
            let is_fenced =
                map.epoch >= view.epoch && !map.generations.contains_key(&view.attachment.generation);
            let goes_on = match is_fenced {
                true => self.recover(&view, ObjectError::Fenced).await.is_ok(),
                false => {
                    drop((map, view));
                    maps.changed().await.is_ok()
                }
            };
            if !goes_on {
                return;
            }
        }
    }

    /// Takes the failure of a request that was sent through `used`. Returns `Ok` if it should be sent anew.
    pub async fn recover(&self, used: &View, error: ObjectError) -> Result<(), ObjectError> {
        if !matches!(error, ObjectError::Expired | ObjectError::Fenced) {
            return Err(error);
        }
        let mut lost = self.lost.lock().await;
        while !*lost && self.view().attachment.generation == used.attachment.generation {
            match self.renew(used, error == ObjectError::Expired).await {
                Ok(view) => self.adopt(view),
                Err(error) if error.is_transient() => sleep(RENEWAL_PAUSE).await,
                Err(error) => {
                    if !self.is_leaving.load(Ordering::Relaxed) {
                        tracing::warn!(volume = self.name, %error, "lost the volume");
                    }
                    *lost = true;
                }
            }
        }
        if *lost { Err(ObjectError::Fenced) } else { Ok(()) }
    }

    pub async fn refresh(&self) -> Result<(), VolumeError> {
        let _turn = self.lost.lock().await;
        self.volumes.settled_view(&self.name, &self.attachment).await.map(|view| self.adopt(view))
    }

    pub async fn detach(&self) -> Result<(), VolumeError> {
        self.is_leaving.store(true, Ordering::Relaxed);
        match self.volumes.detach_if(&self.name, |held| held.opener == self.attachment.opener).await {
            Ok(_) | Err(VolumeError::NotFound { .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// A fence may be the work of a revision, or of our own renewal whose answer never came.
    async fn renew(&self, used: &View, must_fence: bool) -> Result<View, VolumeError> {
        let spent = used.attachment.generation;
        if must_fence {
            let plan = |info: Option<VolumeInfo>| {
                let rotation = info.and_then(|info| {
                    let held = info.attachments.iter().find(|held| held.generation == spent)?;
                    Some(vec![held.fence(), held.open(info.revision)])
                });
                Ok((rotation.unwrap_or_default(), ()))
            };
            self.volumes.change(&self.name, plan).await?;
        }
        let view = self.volumes.settled_view(&self.name, &self.attachment).await?;
        if view.attachment.generation == spent {
            return Err(VolumeError::Detached { name: self.name.clone(), id: self.attachment.id });
        }
        tracing::debug!(volume = self.name, "took a new generation");
        Ok(view)
    }

    fn adopt(&self, mut view: View) {
        let (current, size) = (self.view(), view.size);
        // Requests of the same generation may be in flight, and will note their writes in that cache.
        if current.attachment.generation == view.attachment.generation {
            view.cache = current.cache.clone();
        }
        self.is_limited.store(view.limits.restrict(), Ordering::Relaxed);
        *self.view.lock().unwrap_or_else(PoisonError::into_inner) = Arc::new(view);
        if self.size.swap(size, Ordering::AcqRel) != size {
            self.sizes.send_replace(size);
        }
    }
}
