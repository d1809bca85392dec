//! Decides what a `StorageCluster` needs. Performs no I/O.
//!
//! Invariant: nothing here deletes data, and an OSD that the cluster still counts on is never stopped,
//! whatever the spec says.

use std::collections::BTreeMap;
use std::path::Path;

use cuttle_transport::{CertificateError, Credentials, Identity, Role};
use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::api::storage::v1::CSIDriver;
use kube::ResourceExt;
use serde_json::json;

use super::fleet::Fleet;
use super::layout::{self, Daemon, Disk, Osd};
use super::pods::{self, Pods};
use super::{Observed, claims, disks, drain, front, gateways, monitors, network, nodes, roll, status};
use crate::api::conditions::Verdict;
use crate::api::foreign::VolumeSnapshotClass;
use crate::api::{DEFAULT_POOL, DaemonStatus, Driver, Endpoints, Pool, StorageCluster};
use crate::keys::{self, Keys};
use crate::kubernetes::{Action, Manifest, owner_reference};
use crate::settings::Settings;
use crate::storage::Chore;

/// Those that the pods of every cluster have a certificate for.
pub const ROLES: &[Role] = &[Role::Mon, Role::Osd, Role::Mds, Role::Node, Role::Gateway];

#[derive(Default)]
pub struct Plan {
    pub actions: Vec<Action>,
    /// What keeps the spec from being met, the gravest first.
    pub problems: Vec<Verdict>,
    pub cluster_id: Option<String>,
    pub monitors: Vec<DaemonStatus>,
    pub osds: Vec<DaemonStatus>,
    pub gateways: Vec<DaemonStatus>,
    pub endpoints: Option<Endpoints>,
    pub chores: Vec<Chore>,
    /// Why some pods are not yet as the spec has them.
    pub roll: Option<Verdict>,
    /// What a drain waits for.
    pub drain: Option<Verdict>,
    /// Such a plan must not rest on an old view of the cluster.
    pub stops_a_daemon: bool,
}

pub fn plan(cluster: &StorageCluster, observed: &Observed, settings: &Settings) -> Plan {
    let before = cluster.status.clone().unwrap_or_default();
    try_plan(cluster, observed, settings).unwrap_or_else(|problem| Plan {
        roll: Some(problem.clone()),
        problems: vec![problem],
        cluster_id: before.cluster_id,
        monitors: before.monitors,
        osds: before.osds,
        endpoints: before.endpoints,
        ..Plan::default()
    })
}

fn try_plan(cluster: &StorageCluster, observed: &Observed, settings: &Settings) -> Result<Plan, Verdict> {
    if let Some(first) = &observed.older_cluster {
        let message =
            format!("the StorageCluster {first} came first, and there can be only one; delete this one");
        return Err(Verdict::no("Duplicate", message));
    }
    let Some(secret) = observed.secrets.iter().find(|secret| secret.name_any() == keys::SECRET) else {
        return found(cluster, observed, settings);
    };
    let keys = Keys::from_secret(secret).map_err(|error| Verdict::no("KeysDamaged", error))?;
    let (spec, namespace) = (&cluster.spec, &*settings.namespace);
    let pods =
        Pods { settings, cluster_id: keys.authority.cluster().to_string(), io_flusher: spec.io_flusher };
    let mut plan = Plan { cluster_id: Some(pods.cluster_id.clone()), ..Plan::default() };
    let monitors = layout::monitors(spec, &keys.homes, &mut plan.problems);
    let mut osds = layout::osds(spec, &observed.nodes, &mut plan.problems);
    osds.retain(|osd| {
        let check = osd.group.claim_template.as_ref().map(|template| claims::check(template, observed));
        check.transpose().map_err(|problem| plan.problems.push(problem)).is_ok()
    });

    let roles = ROLES.iter().copied().chain(spec.gateways.serves_users().then_some(Role::Auth));
    let mut manifests = configuration(&keys, roles, &osds, observed, namespace).map_err(cannot_issue)?;
    for (index, monitor) in monitors.iter().enumerate() {
        manifests.extend([pods.monitor_service(monitor), pods.monitor(index, monitor, &keys.homes[index])]);
    }
    let servers = &spec.metadata_servers;
    manifests.push(pods.metadata_servers(servers.count, &nodes::scheduling(spec, &servers.scheduling)));
    manifests.extend(Driver::ALL.map(driver));
    manifests.extend([pods.keeper(&spec.node_plugin), pods.node_plugin(&spec.node_plugin)]);
    let mut sets: Vec<_> = osds.iter().map(|osd| pods.osd(osd)).collect();
    network::apply(&spec.network, &osds, &mut sets)?;
    manifests.extend(sets);
    manifests.extend(front::plan(cluster, observed, &pods, &mut plan));
    manifests.extend(gateways::plan(cluster, observed, &pods, &mut plan));

    for daemon in monitors.iter().chain(osds.iter().map(|osd| &osd.daemon)) {
        if let Disk::Claim(template) = daemon.disk {
            plan.actions.extend(claims::plan(namespace, &daemon.name, template, observed));
        }
    }
    let describe =
        |daemon: &Daemon| status::daemon(&daemon.name, daemon.node(), daemon.to_string(), cluster, observed);
    plan.monitors = monitors.iter().map(describe).collect();
    plan.osds = osds.iter().map(|osd| describe(&osd.daemon)).collect();
    monitors::plan(spec, secret, &keys.homes, observed, &mut plan);
    disks::plan(cluster, observed, &mut plan);
    let mut fleet = Fleet::new(&plan, observed);
    manifests.push(drain::plan(namespace, &mut fleet, observed, &mut plan));
    roll::plan(&mut manifests, &mut fleet, observed, &mut plan);

    plan.actions.extend(manifests.into_iter().map(|manifest| {
        let observed = observed.versions.get(&manifest.target.to_string()).cloned();
        Action::Apply { manifest: manifest.owned_by(owner_reference(cluster)), observed }
    }));
    plan.actions.extend(Driver::ALL.into_iter().filter_map(|driver| snapshot_class(driver, observed)));
    if spec.default_pool && !observed.has_default_pool {
        plan.actions.extend(default_pool(&osds, observed));
    }
    Ok(plan)
}

/// Creates the keys of a new cluster. Everything else waits until they are seen to be stored.
fn found(cluster: &StorageCluster, observed: &Observed, settings: &Settings) -> Result<Plan, Verdict> {
    if let Some(id) = cluster.status.as_ref().and_then(|status| status.cluster_id.as_ref()) {
        let message = format!(
            "the Secret {}/{} of cluster {id} is gone; restore it from its backup, since new keys would lock \
             out every disk",
            settings.namespace,
            keys::SECRET
        );
        return Err(Verdict::no("KeysMissing", message));
    }
    if let Some(template) = &cluster.spec.monitors.claim_template {
        claims::check(template, observed)?;
    }
    let keys = Keys::create(layout::choose_homes(&cluster.spec, &observed.nodes)?).map_err(cannot_issue)?;
    Ok(Plan {
        actions: vec![Action::Create(keys.manifest(&settings.namespace))],
        problems: vec![Verdict::no("Starting", "creating the cluster's keys")],
        ..Plan::default()
    })
}

/// What the pods mount: the configuration, a certificate for each role, and the nodes' locations.
fn configuration(
    keys: &Keys,
    roles: impl Iterator<Item = Role>,
    osds: &[Osd],
    observed: &Observed,
    namespace: &str,
) -> Result<Vec<Manifest>, CertificateError> {
    let config = keys.config(namespace, Path::new(pods::CONFIG_FOLDER)).to_yaml();
    let map = |name, data| Manifest::new::<ConfigMap>(Some(namespace), name, json!({"data": data}));
    let mut manifests = vec![map(pods::CONFIG_MAP, json!({"config.yaml": config}))];

    let groups: BTreeMap<_, _> = osds
        .iter()
        .filter(|osd| osd.daemon.node().is_none())
        .map(|osd| (&osd.group.name, &osd.daemon.scheduling))
        .collect();
    let candidates = groups.values().flat_map(|scheduling| nodes::selected(&observed.nodes, scheduling));
    let locations: BTreeMap<_, _> = candidates.map(|node| (node.name_any(), nodes::location(node))).collect();
    manifests.extend((!locations.is_empty()).then(|| map(pods::LOCATIONS_MAP, json!(locations))));

    for role in roles {
        let (name, identity) = (pods::certificate_secret(role.name()), Identity::new(role, role.name()));
        let stored = observed.secrets.iter().find(|secret| secret.name_any() == name).and_then(|secret| {
            let field = |name| keys::text(secret, name).map(str::to_owned);
            Some(Credentials { ca: field("ca.crt")?, certificate: field("tls.crt")?, key: field("tls.key")? })
        });
        let current = stored.filter(|stored| keys.authority.is_current(stored, &identity));
        let Credentials { ca, certificate, key } =
            current.map_or_else(|| keys.authority.issue(&identity), Ok)?;
        manifests.push(keys::secret(
            namespace,
            &name,
            [("ca.crt", &*ca), ("tls.crt", &certificate), ("tls.key", &key)],
        ));
    }
    Ok(manifests)
}

fn driver(driver: Driver) -> Manifest {
    let spec = json!({
        "attachRequired": driver == Driver::Block,
        "fsGroupPolicy": "File",
        "podInfoOnMount": true,
        "storageCapacity": false,
        "volumeLifecycleModes": ["Persistent"],
    });
    Manifest::new::<CSIDriver>(None, driver.name(), json!({"spec": spec}))
}

/// A default class for a driver that has none, once the cluster knows the kind. It is then the user's.
fn snapshot_class(driver: Driver, observed: &Observed) -> Option<Action> {
    let (name, classes) = (driver.name(), observed.snapshot_classes.as_ref()?);
    let metadata = json!({"annotations": {"snapshot.storage.kubernetes.io/is-default-class": "true"}});
    let class = json!({"metadata": metadata, "driver": name, "deletionPolicy": "Delete"});
    let is_needed = classes.iter().all(|class| class.driver != name && class.name_any() != name);
    is_needed.then(|| Action::Create(Manifest::new::<VolumeSnapshotClass>(None, name, class)))
}

/// Waits for the monitors, so that a pool which survived a reinstall keeps its settings.
fn default_pool(osds: &[Osd], observed: &Observed) -> Option<Action> {
    let spec = match observed.storage.as_ref().ok()?.pools.get(DEFAULT_POOL) {
        Some(pool) => pool.settings.to_spec(),
        None if osds.is_empty() => return None,
        None => {
            let (replicas, domain) = layout::fit(osds);
            json!({"replicas": replicas, "failureDomain": domain})
        }
    };
    Some(Action::Create(Manifest::new::<Pool>(None, DEFAULT_POOL, json!({"spec": spec}))))
}

fn cannot_issue(error: CertificateError) -> Verdict {
    Verdict::no("CertificateFailed", error)
}
