//! One watch for each kind, shared by all controllers.
//!
//! Invariant: a change is announced only after the cache shows it, and a listener that may have missed
//! some is told so. A cache lags, so whatever destroys data reads the API server again first.

use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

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
    is_served: Arc<AtomicBool>,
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
        let cache = Self::watch(api, config, trim, false);
        cache.store.wait_until_ready().await.expect("the watch runs for ever");
        cache
    }

    /// Watches a kind that the cluster may lack, and returns at once. The cache is empty until it appears.
    pub fn optional(api: Api<K>) -> Self {
        Self::watch(api, watcher::Config::default(), |_| {}, true)
    }

    fn watch(api: Api<K>, config: watcher::Config, trim: fn(&mut K), is_optional: bool) -> Self {
        let (store, mut writer) = reflector::store();
        let (changes, is_served) = (broadcast::Sender::new(BACKLOG_MAX), Arc::new(AtomicBool::new(false)));
        let (announce, served) = (changes.clone(), is_served.clone());
        let mut events = watcher(api, config).default_backoff().boxed();
        tokio::spawn(async move {
            while let Some(event) = events.next().await {
                let event = match event {
                    Ok(event) => event,
                    Err(error) if is_optional && is_absent(&error) => {
                        served.store(false, Ordering::Relaxed);
                        continue;
                    }
                    Err(error) => {
                        tracing::warn!("cannot watch {}: {error}", K::plural(&()));
                        continue;
                    }
                };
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
                served.store(true, Ordering::Relaxed);
                announce.send(change).ok();
            }
        });
        Self { store, changes, is_served }
    }

    /// Whether the cluster has this kind, and it has been listed.
    pub fn is_served(&self) -> bool {
        self.is_served.load(Ordering::Relaxed)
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

fn is_absent(error: &watcher::Error) -> bool {
    use watcher::Error::{InitialListFailed, WatchError, WatchStartFailed};

    match error {
        InitialListFailed(kube::Error::Api(status))
        | WatchStartFailed(kube::Error::Api(status))
        | WatchError(status) => status.code == 404,
        _ => false,
    }
}
