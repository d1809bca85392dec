//! What the controllers share: a cache of each kind that they read, and their ways to write.

use std::path::PathBuf;

use k8s_openapi::api::apps::v1::{DaemonSet, StatefulSet};
use k8s_openapi::api::core::v1::{
    ConfigMap, Node, PersistentVolume, PersistentVolumeClaim, Pod, Secret, Service,
};
use k8s_openapi::api::storage::v1::{CSIDriver, StorageClass, VolumeAttachment};
use kube::runtime::watcher::Config;
use kube::{Api, Client};

use crate::api::{Pool, StorageCluster, Volume};
use crate::kubernetes::{Cache, MANAGED, WriteError, Writer};
use crate::settings::Settings;
use crate::storage::{Storage, StorageError};

pub struct Context {
    pub settings: Settings,
    pub client: Client,
    pub writer: Writer,
    pub storage: Storage,

    pub clusters: Cache<StorageCluster>,
    pub pools: Cache<Pool>,
    pub volumes: Cache<Volume>,
    pub nodes: Cache<Node>,
    pub classes: Cache<StorageClass>,
    pub drivers: Cache<CSIDriver>,
    pub persistent_volumes: Cache<PersistentVolume>,
    pub claims: Cache<PersistentVolumeClaim>,
    pub attachments: Cache<VolumeAttachment>,

    // These are from the operator's namespace only.
    pub secrets: Cache<Secret>,
    pub config_maps: Cache<ConfigMap>,
    pub services: Cache<Service>,
    pub stateful_sets: Cache<StatefulSet>,
    pub daemon_sets: Cache<DaemonSet>,
    pub pods: Cache<Pod>,
}

impl Context {
    /// Returns once every cache is filled, so that no controller takes an unlisted object for an absent one.
    pub async fn start(client: Client, settings: Settings, credentials: PathBuf) -> Self {
        macro_rules! everywhere {
            ($trim:expr) => {
                Cache::start(Api::all(client.clone()), Config::default(), $trim).await
            };
        }
        macro_rules! here {
            ($config:expr) => {
                Cache::start(Api::namespaced(client.clone(), &settings.namespace), $config, |_| {}).await
            };
        }
        let managed = || Config::default().labels(&format!("{}={}", MANAGED.0, MANAGED.1));
        // Keys restored from a backup may lack our label.
        let secrets = here!(Config::default().fields("type=Opaque"));
        Self {
            storage: Storage::start(&secrets, settings.namespace.clone(), credentials),
            clusters: everywhere!(|_| {}),
            pools: everywhere!(|_| {}),
            volumes: everywhere!(|_| {}),
            nodes: everywhere!(|node: &mut Node| node.status = None),
            classes: everywhere!(|_| {}),
            drivers: everywhere!(|_| {}),
            persistent_volumes: everywhere!(|_| {}),
            claims: everywhere!(|_| {}),
            attachments: everywhere!(|_| {}),
            secrets,
            config_maps: here!(managed()),
            services: here!(managed()),
            stateful_sets: here!(managed()),
            daemon_sets: here!(managed()),
            pods: here!(Config::default().labels("app.kubernetes.io/name=cuttle")),
            writer: Writer::new(client.clone()),
            client,
            settings,
        }
    }
}

/// Why a plan could not be carried out.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Write(#[from] WriteError),
    #[error("cannot read from the API server: {0}")]
    Read(#[from] Box<kube::Error>),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

impl Failure {
    /// Whether the plan was made from an old view, which is no news to a user.
    pub fn is_stale(&self) -> bool {
        matches!(self, Self::Write(error) if error.is_stale())
    }
}
