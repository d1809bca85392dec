//! What the controllers share: a cache of each kind that they read, and their ways to write.

use std::fmt::Debug;
use std::path::PathBuf;
use std::sync::Arc;

use k8s_openapi::api::apps::v1::{DaemonSet, Deployment, StatefulSet};
use k8s_openapi::api::core::v1::{
    ConfigMap, Node, PersistentVolume, PersistentVolumeClaim, Pod, Secret, Service,
};
use k8s_openapi::api::networking::v1::Ingress;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::api::storage::v1::{CSIDriver, StorageClass, VolumeAttachment};
use kube::runtime::watcher::Config;
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;

use crate::api::foreign::{
    VolumeAttributesClass, VolumeSnapshot, VolumeSnapshotClass, VolumeSnapshotContent,
};
use crate::api::{Bucket, IscsiTarget, Pool, StorageCluster, StorageUser, Volume};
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
    pub targets: Cache<IscsiTarget>,
    pub nodes: Cache<Node>,
    pub classes: Cache<StorageClass>,
    pub drivers: Cache<CSIDriver>,
    pub persistent_volumes: Cache<PersistentVolume>,
    pub claims: Cache<PersistentVolumeClaim>,
    pub attachments: Cache<VolumeAttachment>,

    // A cluster may lack these kinds.
    pub users: Cache<StorageUser>,
    pub buckets: Cache<Bucket>,
    pub attribute_classes: Cache<VolumeAttributesClass>,
    pub snapshot_classes: Cache<VolumeSnapshotClass>,
    pub snapshots: Cache<VolumeSnapshot>,
    pub snapshot_contents: Cache<VolumeSnapshotContent>,

    // These are from the operator's namespace only.
    pub secrets: Cache<Secret>,
    /// Those that are not Opaque, such as certificates.
    pub typed_secrets: Cache<Secret>,
    pub config_maps: Cache<ConfigMap>,
    pub services: Cache<Service>,
    pub ingresses: Cache<Ingress>,
    pub stateful_sets: Cache<StatefulSet>,
    pub daemon_sets: Cache<DaemonSet>,
    pub deployments: Cache<Deployment>,
    pub budgets: Cache<PodDisruptionBudget>,
    pub pods: Cache<Pod>,
}

impl Context {
    /// Returns once the cache of every required kind is filled, so that no controller takes an unlisted
    /// object for an absent one.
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
            targets: everywhere!(|_| {}),
            users: Cache::optional(Api::all(client.clone())),
            buckets: Cache::optional(Api::all(client.clone())),
            nodes: everywhere!(crate::cluster::nodes::trim),
            classes: everywhere!(|_| {}),
            drivers: everywhere!(|_| {}),
            persistent_volumes: everywhere!(|_| {}),
            claims: everywhere!(|_| {}),
            attachments: everywhere!(|_| {}),
            attribute_classes: Cache::optional(Api::all(client.clone())),
            snapshot_classes: Cache::optional(Api::all(client.clone())),
            snapshots: Cache::optional(Api::all(client.clone())),
            snapshot_contents: Cache::optional(Api::all(client.clone())),
            secrets,
            typed_secrets: here!(Config::default().fields("type!=Opaque,type!=helm.sh/release.v1")),
            config_maps: here!(managed()),
            services: here!(managed()),
            ingresses: here!(managed()),
            stateful_sets: here!(managed()),
            daemon_sets: here!(managed()),
            deployments: here!(managed()),
            budgets: here!(managed()),
            pods: here!(Config::default().labels("app.kubernetes.io/name=cuttle")),
            writer: Writer::new(client.clone()),
            client,
            settings,
        }
    }

    /// The `StorageCluster` that is served: the oldest.
    pub fn cluster(&self) -> Option<Arc<StorageCluster>> {
        self.clusters.all().into_iter().min_by_key(|cluster| cluster.creation_timestamp())
    }

    /// Whether the API server still has this version of a cluster-scoped object. Asked before erasing data.
    pub async fn is_current<K>(&self, object: &K) -> Result<bool, Failure>
    where
        K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned,
    {
        let live = Api::<K>::all(self.client.clone()).get_opt(&object.name_any()).await.map_err(Box::new)?;
        Ok(live.is_some_and(|live| live.resource_version() == object.resource_version()))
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
