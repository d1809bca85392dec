//! The `StorageCluster` controller: keys, certificates, monitors, OSDs and the node plugin.
//!
//! Everything but the keys and the claims is owned by the `StorageCluster`, so Kubernetes removes it
//! with no finalizer, and the disks keep their data.

mod certificate;
mod claims;
mod disks;
mod drain;
mod fleet;
mod front;
pub mod gateways;
mod layout;
mod monitors;
mod network;
pub mod nodes;
mod plan;
mod pods;
mod roll;
mod status;
mod template;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::{FutureExt, StreamExt};
use k8s_openapi::api::apps::v1::{DaemonSet, Deployment, StatefulSet};
use k8s_openapi::api::core::v1::{
    Event, Node, PersistentVolume, PersistentVolumeClaim, Pod, Secret, Service,
};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::api::storage::v1::StorageClass;
use k8s_openapi::jiff::Timestamp;
use kube::api::ListParams;
use kube::{Api, Resource, ResourceExt};

pub use self::pods::AUTH_SERVERS;
pub use self::roll::other_release;
use crate::api::conditions::Verdict;
use crate::api::foreign::VolumeSnapshotClass;
use crate::api::{DEFAULT_POOL, StorageCluster};
use crate::context::{Context, Failure};
use crate::csi::objects::claim_of;
use crate::kubernetes::controller::{Again, Controller};
use crate::kubernetes::{Action, Change, Target};
use crate::storage::{Chore, Sight};

/// Events are not watched, so a cluster that is not ready is looked at this often.
const WHILE_UNREADY: Duration = Duration::from_secs(5);
/// A ready one is too, since certificates age.
const WHILE_READY: Duration = Duration::from_secs(3600);
const WARNINGS_MAX: u32 = 500;

struct Observed {
    now: Timestamp,
    /// The name of the `StorageCluster` that is served, if it is another.
    older_cluster: Option<String>,
    nodes: Vec<Arc<Node>>,
    classes: Vec<Arc<StorageClass>>,
    volumes: Vec<Arc<PersistentVolume>>,
    /// `None` while the cluster lacks the kind.
    snapshot_classes: Option<Vec<Arc<VolumeSnapshotClass>>>,
    has_default_pool: bool,
    storage: Sight,
    /// For each cordoned node whose drain we hold up, its pods that use our volumes.
    volume_users: HashMap<String, Vec<String>>,
    // The rest is from the operator's namespace.
    secrets: Vec<Arc<Secret>>,
    /// Those that are not Opaque.
    typed_secrets: Vec<Arc<Secret>>,
    services: Vec<Arc<Service>>,
    stateful_sets: Vec<Arc<StatefulSet>>,
    daemon_sets: Vec<Arc<DaemonSet>>,
    deployments: Vec<Arc<Deployment>>,
    budgets: Vec<Arc<PodDisruptionBudget>>,
    pods: Vec<Arc<Pod>>,
    claims: Vec<Arc<PersistentVolumeClaim>>,
    /// The resource version of each object that the operator applies, by its kind and name.
    versions: HashMap<String, String>,
    /// The latest warning event about each object, by its uid.
    warnings: HashMap<String, String>,
}

pub async fn run(context: &Context) {
    let namespace = context.settings.namespace.clone();
    let our_volumes = context.persistent_volumes.changes().filter(move |change| {
        std::future::ready(match change {
            Change::One(volume) => claim_of(volume).is_some_and(|(home, _)| home == namespace),
            Change::Any => true,
        })
    });
    let namespace = context.settings.namespace.clone();
    let our_claims = context.claims.changes().filter(move |change| {
        std::future::ready(
            !matches!(change, Change::One(claim) if claim.namespace().as_ref() != Some(&namespace)),
        )
    });
    Controller::new(&context.clusters)
        .all_on(context.clusters.changes())
        .all_on(context.pools.changes())
        .all_on(context.nodes.changes())
        .all_on(context.classes.changes())
        .all_on(context.drivers.changes())
        .all_on(context.snapshot_classes.changes())
        .all_on(context.secrets.changes())
        .all_on(context.typed_secrets.changes())
        .all_on(context.ingresses.changes())
        .all_on(context.config_maps.changes())
        .all_on(context.services.changes())
        .all_on(context.stateful_sets.changes())
        .all_on(context.daemon_sets.changes())
        .all_on(context.deployments.changes())
        .all_on(context.budgets.changes())
        .all_on(context.pods.changes())
        .all_on(our_volumes)
        .all_on(our_claims)
        .all_on(context.storage.changes())
        .run(|cluster| reconcile(cluster, context).boxed())
        .await;
}

async fn reconcile(cluster: Arc<StorageCluster>, context: &Context) -> Result<Again, Failure> {
    if cluster.meta().deletion_timestamp.is_some() {
        return Ok(None);
    }
    let before = cluster.status.clone().unwrap_or_default();
    let is_ready = |status: &crate::api::ClusterStatus| {
        status.conditions.iter().any(|condition| condition.type_ == "Ready" && condition.status == "True")
    };
    let mut observed = observe(&cluster, context);
    if !is_ready(&before) {
        observed.warnings = warnings(context).await;
    }
    let evictable = drain::evictable(&observed);
    for node in observed.nodes.iter().filter(|node| nodes::is_cordoned(node)).map(|node| node.name_any()) {
        let mut daemons = before.monitors.iter().chain(&before.osds);
        if daemons.any(|daemon| daemon.node.as_ref() == Some(&node) && !evictable.contains(&daemon.name)) {
            observed.volume_users.insert(node.clone(), crate::lost::volume_users(&node, context).await?);
        }
    }
    let mut plan = plan::plan(&cluster, &observed, &context.settings);
    if plan.stops_a_daemon && observed.storage.is_ok() {
        observed.storage = context.storage.look().await;
        plan = plan::plan(&cluster, &observed, &context.settings);
    }
    let mut applied = Ok(());
    // The objects are independent, so one that is refused must not keep the others from repair.
    for action in std::mem::take(&mut plan.actions) {
        let result = context.writer.run([action]).await;
        if let Some(error) = result.as_ref().err().filter(|error| !error.is_stale()) {
            plan.problems.push(Verdict::no("Refused", error));
        }
        applied = applied.and(result);
    }
    let is_busy = plan.drain.is_some() || !plan.chores.is_empty();
    for chore in std::mem::take(&mut plan.chores) {
        match (context.storage.perform(&chore).await, &chore) {
            (Err(error), Chore::Remove(_)) => {
                let message =
                    format!("an OSD cannot leave yet: {error}; add disks, or put it back in the spec");
                plan.problems.insert(0, Verdict::no("CannotRemove", message));
            }
            // The next pass asks again.
            (Err(error), _) => tracing::debug!("{chore:?}: {error}"),
            (Ok(()), _) => {}
        }
    }
    let after = status::status(&cluster, plan, &observed, observed.now);
    context
        .writer
        .run(Action::report(Target::of(&*cluster), &before, &after, |status| &status.conditions))
        .await?;
    applied?;
    Ok(Some(if is_ready(&after) && !is_busy { WHILE_READY } else { WHILE_UNREADY }))
}

fn observe(cluster: &StorageCluster, context: &Context) -> Observed {
    let oldest = context.cluster();
    let mut claims = context.claims.all();
    claims.retain(|claim| claim.namespace().as_ref() == Some(&context.settings.namespace));
    let (secrets, stateful_sets, daemon_sets) =
        (context.secrets.all(), context.stateful_sets.all(), context.daemon_sets.all());
    let (deployments, budgets) = (context.deployments.all(), context.budgets.all());
    let versions = versions(&secrets)
        .chain(versions(&deployments))
        .chain(versions(&stateful_sets))
        .chain(versions(&daemon_sets))
        .chain(versions(&context.config_maps.all()))
        .chain(versions(&context.services.all()))
        .chain(versions(&context.ingresses.all()))
        .chain(versions(&budgets))
        .chain(versions(&context.drivers.all()))
        .collect();
    Observed {
        now: Timestamp::now(),
        volume_users: HashMap::new(),
        budgets,
        older_cluster: oldest.map(|oldest| oldest.name_any()).filter(|name| *name != cluster.name_any()),
        nodes: context.nodes.all(),
        classes: context.classes.all(),
        volumes: context.persistent_volumes.all(),
        snapshot_classes: context.snapshot_classes.is_served().then(|| context.snapshot_classes.all()),
        has_default_pool: context.pools.get(None, DEFAULT_POOL).is_some(),
        storage: context.storage.sight(),
        secrets,
        typed_secrets: context.typed_secrets.all(),
        services: context.services.all(),
        stateful_sets,
        daemon_sets,
        deployments,
        pods: context.pods.all(),
        claims,
        versions,
        warnings: HashMap::new(),
    }
}

fn versions<K: Resource<DynamicType = ()>>(objects: &[Arc<K>]) -> impl Iterator<Item = (String, String)> {
    objects.iter().filter_map(|object| Some((Target::of(&**object).to_string(), object.resource_version()?)))
}

/// They only add detail to the status, so it does without them when they cannot be read.
async fn warnings(context: &Context) -> HashMap<String, String> {
    let events = Api::<Event>::namespaced(context.client.clone(), &context.settings.namespace);
    let filter = "type=Warning,reason!=FailedScheduling,reason!=Unhealthy,reason!=BackOff";
    let listing = events.list(&ListParams::default().fields(filter).limit(WARNINGS_MAX)).await;
    let mut events = listing.map(|listing| listing.items).unwrap_or_default();
    events.sort_by_key(|event| event.last_timestamp.clone());
    events.into_iter().filter_map(|event| Some((event.involved_object.uid?, event.message?))).collect()
}
