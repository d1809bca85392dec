//! The OSDs as a [`Store`].
//!
//! Deleting a file takes a write to the journal, so in a full pool writes draw on what the OSDs keep back.
//! The volume then counts as full itself, so that new files do not use that up.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cuttle_client::{ObjectError, Objects};
use cuttle_proto::v1::{self, Reply, step};
use futures::{TryStreamExt, future};

use super::RETRY_PAUSE;
use crate::disk::Store;

/// Only a write shows whether a pool is full, and one that counts as full may see none.
const FULL_FOR: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Osds {
    pub objects: Objects,
    refused: Rc<Cell<Option<Instant>>>,
}

impl Osds {
    pub fn new(objects: Objects) -> Self {
        Self { objects, refused: Rc::default() }
    }

    pub fn is_full(&self) -> bool {
        self.refused.get().is_some_and(|refused| refused.elapsed() < FULL_FOR)
    }
}

impl Store for Osds {
    async fn read(&self, name: Bytes, read: v1::Read) -> Result<Reply, ObjectError> {
        self.objects.read(name, read).await
    }

    /// A failed attempt cannot land after the next, and twice is the same as once.
    async fn write(&self, name: Bytes, steps: Vec<step::Kind>) -> Result<(), ObjectError> {
        let steps: Vec<_> = steps.into_iter().map(|kind| v1::Step { kind: Some(kind) }).collect();
        let mut has_warned = false;
        loop {
            let mut outcome = self.objects.write(name.clone(), Vec::new(), steps.clone()).await;
            if let Err(ObjectError::Full | ObjectError::OverQuota) = outcome {
                self.refused.set(Some(Instant::now()));
                outcome = self.objects.write_essential(name.clone(), steps.clone()).await;
            }
            let Err(error @ (ObjectError::Full | ObjectError::Expired)) = outcome else {
                return outcome.map(drop);
            };
            if !std::mem::replace(&mut has_warned, true) {
                tracing::warn!(%error, "a filesystem's changes wait");
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    async fn names(&self, prefix: &[u8]) -> Result<Vec<Bytes>, ObjectError> {
        let listed = self.objects.list().try_filter(|listed| future::ready(listed.name.starts_with(prefix)));
        listed.map_ok(|listed| Bytes::copy_from_slice(&listed.name)).try_collect().await
    }
}
