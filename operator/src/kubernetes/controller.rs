//! Runs a reconciler for each object of a kind, whenever something that it reads has changed.
//!
//! Invariant: one object is never reconciled twice at once, and a failed pass is tried again.

use std::collections::HashMap;
use std::convert::Infallible;
use std::fmt::{Debug, Display};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, Stream, StreamExt};
use kube::Resource;
use kube::runtime::controller::{Action as Next, Config, applier};
use kube::runtime::reflector::ObjectRef;
use serde::de::DeserializeOwned;

use super::{Cache, Change};

/// Passes of one controller that run at once.
const PASSES_MAX: u16 = 16;
/// Lets a burst of changes, and the echo of our own writes, arrive before a pass.
const SETTLE: Duration = Duration::from_millis(50);
const RETRY_FIRST: Duration = Duration::from_millis(250);
const RETRY_MAX: Duration = Duration::from_secs(30);

/// When to look again although nothing has changed.
pub type Again = Option<Duration>;

pub struct Controller<'a, K: Resource<DynamicType = ()> + 'static> {
    cache: &'a Cache<K>,
    /// `None` stands for every object.
    triggers: Vec<BoxStream<'static, Option<ObjectRef<K>>>>,
}

impl<'a, K> Controller<'a, K>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
{
    pub fn new(cache: &'a Cache<K>) -> Self {
        Self { cache, triggers: Vec::new() }
            .one_on(cache.changes(), |object| Some(ObjectRef::from_obj(object)))
    }

    /// Reconciles the object that a changed one bears on, if any.
    #[must_use]
    pub fn one_on<O: Send + Sync + 'static>(
        mut self,
        changes: BoxStream<'static, Change<O>>,
        related: fn(&O) -> Option<ObjectRef<K>>,
    ) -> Self {
        let triggers = changes.flat_map(move |change| match change {
            Change::One(object) => stream::iter(related(&object).map(Some)),
            Change::Any => stream::iter(Some(None)),
        });
        self.triggers.push(triggers.boxed());
        self
    }

    /// Reconciles every object on each change.
    #[must_use]
    pub fn all_on(mut self, changes: impl Stream + Send + 'static) -> Self {
        self.triggers.push(changes.map(|_| None).boxed());
        self
    }

    pub async fn run<E: Display>(self, reconcile: impl Fn(Arc<K>) -> BoxFuture<'a, Result<Again, E>>) {
        let store = self.cache.store();
        let queue = stream::select_all(self.triggers).flat_map(|trigger| {
            let every = || store.state().iter().map(|object| ObjectRef::from_obj(&**object)).collect();
            stream::iter(trigger.map_or_else(every, |key| vec![key])).map(Ok::<_, Infallible>)
        });
        let delays = &Mutex::new(HashMap::new());
        let pass = |object: Arc<K>, _| {
            let (key, store) = (ObjectRef::from_obj(&*object), &store);
            reconcile(object).map(move |result| {
                crate::metrics::count_pass(&K::kind(&()), result.is_err());
                let mut delays = delays.lock().unwrap_or_else(PoisonError::into_inner);
                let last: Option<Duration> = delays.remove(&key);
                let again = result.unwrap_or_else(|error| {
                    // One failure is usually a race with another writer.
                    if last.is_some() {
                        tracing::warn!("{key}: {error}");
                    }
                    let delay = last.map_or(RETRY_FIRST, |last| RETRY_MAX.min(last * 2));
                    delays.retain(|key, _| store.get(key).is_some());
                    delays.insert(key, delay);
                    Some(delay)
                });
                Ok::<_, Infallible>(again.map_or_else(Next::await_change, Next::requeue))
            })
        };
        let config = Config::default().concurrency(PASSES_MAX).debounce(SETTLE);
        let never = |_, never: &Infallible, _| match *never {};
        applier(pass, never, Arc::new(()), store.clone(), queue, config).for_each(|_| async {}).await;
    }
}
