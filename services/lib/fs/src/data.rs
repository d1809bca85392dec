//! The objects that hold the files' data, as one generation of a session reaches them.

use bytes::Bytes;
use cuttle_client::{Client, ObjectError, Objects};
use cuttle_history::{Live, Step, read_at};
use cuttle_model::{Epoch, Generation, Namespace, PoolId};
use cuttle_proto::fs::Welcome;
use cuttle_proto::v1::{self, Reply};

/// Clones are cheap.
#[derive(Clone)]
pub struct Data {
    live: Live<Objects>,
    /// Set if a snapshot is mounted.
    snapshot: Option<u64>,
}

impl Data {
    /// With no generation yet.
    pub fn new(objects: Objects) -> Self {
        Self { live: Live::new(objects, 0), snapshot: None }
    }

    #[must_use]
    pub fn welcomed(&self, client: &Client, welcome: &Welcome, epoch: Epoch) -> Self {
        let objects = match welcome.view {
            Some(view) => &client.objects(PoolId(view.pool), Namespace(view.namespace)),
            None => &self.live.store,
        };
        let objects = objects.with_generation(Generation(welcome.generation), epoch);
        Self {
            live: Live::new(objects, welcome.newest_snapshot),
            snapshot: welcome.view.map(|view| view.snapshot),
        }
    }

    /// No request from now on is served by an older map.
    pub fn require(&mut self, epoch: Epoch) {
        if let Some(generation) = self.generation() {
            self.live.store = self.live.store.with_generation(generation, epoch);
        }
    }

    pub fn generation(&self) -> Option<Generation> {
        self.live.store.generation()
    }

    pub async fn read(&self, name: Bytes, read: v1::Read) -> Result<Reply, ObjectError> {
        match self.snapshot {
            Some(snapshot) => read_at(&self.live.store, snapshot, name, read).await,
            None => self.live.store.read(name, read).await,
        }
    }

    pub async fn write(&self, name: Bytes, steps: Vec<Step>) -> Result<(), ObjectError> {
        match self.snapshot {
            Some(_) => Err(ObjectError::Denied { detail: "a snapshot cannot be changed".into() }),
            None => self.live.write(name, steps).await,
        }
    }
}
