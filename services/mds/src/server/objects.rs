//! The OSDs as a [`Store`], whose writes wait for as long as they could yet succeed.
//!
//! Deleting a file takes a write to the journal, so in a full pool writes draw on what the OSDs keep back.
//! The volume then counts as full itself, so that new files do not use that up.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cuttle_client::{ObjectError, Objects};
use cuttle_history::{Step, Store};
use cuttle_proto::v1::{self, Condition, Listed, Reply};
use futures::Stream;

use super::RETRY_PAUSE;

/// Only a write shows whether a pool is full, and one that counts as full may see none.
const FULL_FOR: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Osds {
    pub objects: Objects,
    /// Whether even copies for snapshots may use what is kept back, since the journal waits for them.
    has_journal: bool,
    refused: Rc<Cell<Option<Instant>>>,
}

impl Osds {
    pub fn new(objects: Objects) -> Self {
        Self { objects, has_journal: false, refused: Rc::default() }
    }

    pub fn with_journal(self) -> Self {
        Self { has_journal: true, ..self }
    }

    pub fn is_full(&self) -> bool {
        self.refused.get().is_some_and(|refused| refused.elapsed() < FULL_FOR)
    }

    /// A failed attempt cannot land after the next, and twice is the same as once.
    async fn insist(
        &self,
        name: Bytes,
        conditions: Vec<Condition>,
        steps: Vec<Step>,
        is_essential: bool,
    ) -> Result<(), ObjectError> {
        let steps: Vec<_> = steps.into_iter().map(|kind| v1::Step { kind: Some(kind) }).collect();
        let mut has_warned = false;
        loop {
            let mut outcome = self.objects.write(name.clone(), conditions.clone(), steps.clone()).await;
            if is_essential && let Err(ObjectError::Full | ObjectError::OverQuota) = outcome {
                self.refused.set(Some(Instant::now()));
                outcome = self.objects.write_essential(name.clone(), conditions.clone(), steps.clone()).await;
            }
            let Err(error @ (ObjectError::Full | ObjectError::OverQuota | ObjectError::Expired)) = outcome
            else {
                return outcome.map(drop);
            };
            if !std::mem::replace(&mut has_warned, true) {
                tracing::warn!(%error, "a filesystem's changes wait");
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}

impl Store for Osds {
    async fn read(&self, name: Bytes, read: v1::Read) -> Result<Reply, ObjectError> {
        self.objects.read(name, read).await
    }

    async fn write(
        &self,
        name: Bytes,
        conditions: Vec<Condition>,
        steps: Vec<Step>,
    ) -> Result<(), ObjectError> {
        self.insist(name, conditions, steps, true).await
    }

    async fn write_copy(&self, name: Bytes, steps: Vec<Step>) -> Result<(), ObjectError> {
        self.insist(name, Vec::new(), steps, self.has_journal).await
    }

    fn list(&self) -> impl Stream<Item = Result<Listed, ObjectError>> {
        self.objects.list()
    }

    fn damaged(&self, name: Bytes) -> ObjectError {
        self.objects.damaged(name)
    }
}
