//! One watch for each kind, shared by all controllers.
//!
//! Invariant: a change is announced only after the cache shows it, and a listener that may have missed
//! some is told so. A cache lags, so whatever destroys data reads the API server again first.

use std::fmt::Debug;
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use kube::runtime::reflector::{self, ObjectRef, Store};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Resource};
use serde::de::DeserializeOwned;
use tokio::sync::broadcast;

/// Changes that a listener may fall behind by, before it must look at everything again.
const BACKLOG_MAX: usize = 256;

pub struct Cache<K: Resource<DynamicType = ()> + 'static> {
    store: Store<K>,
    changes: broadcast::Sender<Change<K>>,
}

#[derive(Clone)]
pub enum Change<K> {
    /// This object was created, changed or deleted.
    One(Arc<K>),
    Any,
}

impl<K> Cache<K>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
{
    /// Starts to watch, and returns once the first listing is in. `trim` drops what nobody reads.
    pub async fn start(api: Api<K>, config: watcher::Config, trim: fn(&mut K)) -> Self {
        let (store, mut writer) = reflector::store();
        let changes = broadcast::Sender::new(BACKLOG_MAX);
        let announce = changes.clone();
        let mut events = watcher(api, config).default_backoff().boxed();
        tokio::spawn(async move {
            while let Some(event) = events.next().await {
                let warn =
                    |error: &watcher::Error| tracing::warn!("cannot watch {}: {error}", K::plural(&()));
                let Ok(event) = event.inspect_err(warn) else { continue };
                let event = event.modify(|object| {
                    object.meta_mut().managed_fields = None;
                    trim(object);
                });
                writer.apply_watcher_event(&event);
                let change = match event {
                    watcher::Event::Apply(object) | watcher::Event::Delete(object) => {
                        Change::One(object.into())
                    }
                    watcher::Event::InitDone => Change::Any,
                    watcher::Event::Init | watcher::Event::InitApply(_) => continue,
                };
                announce.send(change).ok();
            }
        });
        store.wait_until_ready().await.expect("the watch runs for ever");
        Self { store, changes }
    }

    pub fn get(&self, namespace: Option<&str>, name: &str) -> Option<Arc<K>> {
        let mut key = ObjectRef::new(name);
        key.namespace = namespace.map(str::to_owned);
        self.store.get(&key)
    }

    /// Every object, in the order of their names.
    pub fn all(&self) -> Vec<Arc<K>> {
        let mut objects = self.store.state();
        objects.sort_by(|a, b| a.meta().name.cmp(&b.meta().name));
        objects
    }

    pub fn store(&self) -> Store<K> {
        self.store.clone()
    }

    /// `Change::Any`, and then every later change.
    pub fn changes(&self) -> BoxStream<'static, Change<K>> {
        let later = stream::unfold(self.changes.subscribe(), |mut changes| async {
            match changes.recv().await {
                Ok(change) => Some((change, changes)),
                Err(broadcast::error::RecvError::Lagged(_)) => Some((Change::Any, changes)),
                Err(broadcast::error::RecvError::Closed) => None,
            }
        });
        stream::iter([Change::Any]).chain(later).boxed()
    }
}
