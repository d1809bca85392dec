//! Changes objects, having first kept what a snapshot needs of them.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use cuttle_cache::AcRu;
use cuttle_client::ObjectError;
use cuttle_model::limits::{ATTRIBUTES_BYTES_MAX, REQUEST_METADATA_BYTES_MAX, REQUEST_STEPS_MAX};

use crate::content::Copier;
use crate::past::{Found, Past, Span};
use crate::{Step, Store, exists};

/// What one write may have. The rest of a request's limits is for the past, as a condition and as a step.
pub const STEPS_MAX: usize = REQUEST_STEPS_MAX - 2;
pub const KEY_BYTES_MAX: usize = REQUEST_METADATA_BYTES_MAX - 2 * ATTRIBUTES_BYTES_MAX;
/// Objects whose past is remembered, which saves a read before each write.
const KNOWN_MAX: usize = 4096;

/// The present objects of a namespace. Clones are cheap.
#[derive(Clone)]
pub struct Live<S> {
    /// For reading.
    pub store: S,
    newest: u64,
    known: Arc<Mutex<AcRu<Bytes, Found>>>,
}

impl<S: Store> Live<S> {
    /// `newest` is the newest snapshot, or 0 if there is none. Then a write costs nothing extra.
    pub fn new(store: S, newest: u64) -> Self {
        Self { store, newest, known: Arc::new(Mutex::new(AcRu::new(KNOWN_MAX))) }
    }

    /// Applies all the steps or none. They must leave attributes alone.
    pub async fn write(&self, name: Bytes, steps: Vec<Step>) -> Result<(), ObjectError> {
        // Even with no snapshot, so that a caller's mistake does not wait for the first.
        assert!(steps.len() <= STEPS_MAX, "a write has {} steps", steps.len());
        if self.newest == 0 {
            return self.store.write(name, Vec::new(), steps).await;
        }
        loop {
            match self.try_write(&name, steps.clone()).await {
                Err(ObjectError::ConditionFailed) => drop(self.known().remove(&name)),
                outcome => return outcome,
            }
        }
    }

    /// Removes an object that nobody will read or write again. That copies nothing.
    pub async fn purge(&self, name: Bytes) -> Result<(), ObjectError> {
        if self.newest == 0 {
            return self.write(name, vec![Step::Remove(true)]).await;
        }
        loop {
            let (found, reply) = Found::read(&self.store, &name).await?;
            if !exists(&reply) || found.past.purged != 0 {
                return Ok(());
            } else if found.past.since >= self.newest {
                return self.write(name, vec![Step::Remove(true)]).await;
            }
            self.mark(&name, Span::new(found.past.since, self.newest)).await?;
            let past = Past { purged: self.newest, ..found.past.clone() };
            match self.store.write(name.clone(), found.unchanged(), vec![past.save()]).await {
                Err(ObjectError::ConditionFailed) => {}
                outcome => return outcome,
            }
        }
    }

    fn known(&self) -> MutexGuard<'_, AcRu<Bytes, Found>> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn try_write(&self, name: &Bytes, mut steps: Vec<Step>) -> Result<(), ObjectError> {
        let known = self.known().get(name).cloned();
        let (found, is_there) = match known {
            Some(found) => (found, true),
            None => Found::read(&self.store, name).await.map(|(found, reply)| (found, exists(&reply)))?,
        };
        let mut past = found.past.clone();
        if past.purged != 0 {
            return Ok(());
        } else if past.since < self.newest {
            if is_there {
                past.copies.extend(self.copy(name, &found).await?);
            }
            past.since = self.newest;
        }
        let removal = steps.iter().rposition(|step| matches!(step, Step::Remove(_)));
        let creates = |step: &Step| !matches!(step, Step::Remove(_) | Step::Zero(_) | Step::RemoveKey(_));
        let is_kept = !past.copies.is_empty()
            || (is_there && removal.is_none())
            || steps[removal.unwrap_or(0)..].iter().any(creates);
        // A full cluster takes a step that frees space only if it comes alone.
        if is_kept && (removal.is_some() || past != found.past) {
            steps.push(past.save());
        }
        self.store.write(name.clone(), found.unchanged(), steps).await?;
        if is_kept {
            self.known().insert(name.clone(), Found::saved(past));
        }
        Ok(())
    }

    /// Copies the content, unless it is empty. It cannot have changed while the past is as it was found.
    async fn copy(&self, name: &Bytes, found: &Found) -> Result<Option<Span>, ObjectError> {
        let (span, mut copier) = (Span::new(found.past.since, self.newest), Copier::default());
        while let Some(read) = copier.next_read() {
            let page = match self.store.read(name.clone(), read).await {
                // Refusing the write would keep the object from ever being repaired by one.
                Err(ObjectError::Damaged { .. }) => {
                    return self.mark(name, span).await.map(|()| Some(Span { damaged: true, ..span }));
                }
                page => page?,
            };
            if Found::new(&self.store, name, &page)?.past != found.past {
                return Err(ObjectError::ConditionFailed);
            }
            copier.write(&self.store, &span.name(name), page).await?;
        }
        Ok(copier.has_written.then_some(span))
    }

    /// Makes sure that a span's copy exists, since the collector looks only at those.
    async fn mark(&self, name: &Bytes, span: Span) -> Result<(), ObjectError> {
        self.store.write(span.name(name), Vec::new(), vec![Past::default().save()]).await
    }
}
