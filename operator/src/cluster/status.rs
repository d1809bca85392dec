//! Says how a `StorageCluster` is doing, with the reason for each daemon that is not up.

use std::net::SocketAddr;

use k8s_openapi::api::core::v1::{ContainerStatus, Pod};
use k8s_openapi::jiff::Timestamp;
use kube::{Resource, ResourceExt};

use super::Observed;
use super::plan::Plan;
use super::pods::{AUTH_SERVERS, DAEMON, KEEPER, METADATA_SERVERS, NODE_PLUGIN, OSD_PORT};
use crate::api::conditions::{Verdict, clip};
use crate::api::{ClusterStatus, DaemonState, DaemonStatus, StorageCluster};
use crate::kubernetes::leader::is_ready;

pub fn status(cluster: &StorageCluster, plan: Plan, observed: &Observed, now: Timestamp) -> ClusterStatus {
    let view = observed.storage.as_ref().ok().filter(|_| observed.older_cluster.is_none());
    let silence = observed.storage.as_ref().err().map_or("it does not run", |silence| &silence.message);
    let available = match view {
        None => Verdict::no("NoQuorum", silence),
        Some(view) if view.osds.iter().any(|osd| osd.up) => Verdict::yes("Serving", "the cluster serves"),
        Some(_) => Verdict::no("NoOsdUp", "the monitors have a quorum, but no OSD is up"),
    };
    let healthy = match view {
        None => Verdict::unknown("NoQuorum", silence),
        Some(view) if view.warnings.is_empty() => Verdict::yes("NoWarnings", "the cluster has no warnings"),
        Some(view) => Verdict::no("Warnings", view.warnings.join(". ")),
    };
    let ready = plan.problems.first().cloned().or_else(|| laggard(&plan)).or_else(|| node_plugin(observed));
    let ready =
        ready.or_else(|| metadata_servers(cluster, observed)).or_else(|| auth_servers(cluster, observed));
    let ready = ready.or(plan.roll.clone()).unwrap_or_else(|| match available.holds {
        Some(true) => Verdict::yes("Running", "every daemon is up"),
        _ => Verdict { reason: "Starting", ..available.clone() },
    });
    let before = cluster.status.as_ref().map_or(&[][..], |status| &status.conditions);
    let current = || Verdict::yes("Current", "every pod has the image and the settings that are asked for");
    let verdicts = [
        ("Ready", ready),
        ("Available", available),
        ("Healthy", healthy),
        ("UpToDate", plan.roll.unwrap_or_else(current)),
        ("Drainable", plan.drain.unwrap_or_else(|| Verdict::yes("NoneWaiting", "no drain waits"))),
        ("NodesReady", crate::lost::verdict(&cluster.spec.lost_nodes, &observed.nodes, now)),
    ];
    let tally = |daemons: &[DaemonStatus]| {
        let up = daemons.iter().filter(|daemon| daemon.state == DaemonState::Up).count();
        Some(format!("{up}/{}", daemons.len()))
    };
    ClusterStatus {
        conditions: verdicts
            .map(|(kind, verdict)| verdict.condition(kind, cluster.meta(), before, now))
            .into(),
        cluster_id: plan.cluster_id,
        monitors_ready: tally(&plan.monitors),
        osds_up: tally(&plan.osds),
        capacity: view.map(|view| view.capacity.clone()),
        used: view.map(|view| view.used.clone()),
        endpoints: plan.endpoints,
        monitors: plan.monitors,
        osds: plan.osds,
    }
}

/// The state of the daemon whose StatefulSet is `name`.
pub fn daemon(
    name: &str,
    node: Option<&str>,
    disk: String,
    cluster: &StorageCluster,
    observed: &Observed,
) -> DaemonStatus {
    let pod = pods_of(name, observed).next();
    let (mut state, mut message) = match pod {
        Some(pod) => diagnose(pod, observed),
        None => {
            let set = observed.stateful_sets.iter().find(|set| set.name_any() == name);
            no_pod(set.and_then(|set| set.uid()), observed)
        }
    };
    let before = cluster.status.iter().flat_map(|status| &status.osds).find(|osd| osd.name == name);
    let (mut id, mut store, mut replaces) =
        before.map(|osd| (osd.id, osd.store.clone(), osd.replaces.clone())).unwrap_or_default();
    if let (Ok(view), DaemonState::Up, true) = (&observed.storage, state, name.starts_with("cuttle-osd-")) {
        let address = pod.and_then(osd_address);
        match view.osds.iter().find(|osd| osd.up && osd.address.is_some() && osd.address == address) {
            Some(osd) => {
                id = Some(osd.id);
                replaces =
                    store.replace(osd.store.clone()).filter(|former| *former != osd.store).or(replaces);
            }
            None => {
                (state, message) = (DaemonState::Starting, Some("the monitors do not count it as up".into()))
            }
        }
    }
    let node = node.map(str::to_owned).or_else(|| pod?.spec.as_ref()?.node_name.clone());
    let (leaving, message) = (before.is_some_and(|osd| osd.leaving), message.as_deref().map(clip));
    DaemonStatus { name: name.into(), id, store, replaces, leaving, node, disk, state, message }
}

fn osd_address(pod: &Pod) -> Option<SocketAddr> {
    let ports = pod.spec.as_ref().and_then(|spec| spec.containers.first()?.ports.as_ref());
    let port = ports.into_iter().flatten().find(|port| port.name.as_deref() == Some("osd"));
    let port = port.map_or(Some(OSD_PORT), |port| port.container_port.try_into().ok())?;
    Some(SocketAddr::new(pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()?, port))
}

/// The daemon that is furthest from being up, a monitor first.
fn laggard(plan: &Plan) -> Option<Verdict> {
    let monitors = plan.monitors.iter().map(|monitor| (monitor, ["MonitorFailed", "MonitorPending"]));
    let osds = plan.osds.iter().map(|osd| (osd, ["OsdFailed", "OsdPending"]));
    let gateways = plan.gateways.iter().map(|gateway| (gateway, ["GatewayFailed", "GatewayPending"]));
    let (daemon, reasons) = monitors.chain(osds).chain(gateways).min_by_key(|(daemon, _)| daemon.state)?;
    let place = daemon.node.as_ref().map(|node| format!(" on {node}")).unwrap_or_default();
    let subject = format!("{} ({}{place})", daemon.name, daemon.disk);
    not_up(&subject, (daemon.state, daemon.message.clone()), reasons)
}

fn node_plugin(observed: &Observed) -> Option<Verdict> {
    [KEEPER, NODE_PLUGIN].into_iter().find_map(|name| {
        let set = observed.daemon_sets.iter().find(|set| set.name_any() == name);
        let counts =
            set.and_then(|set| set.status.as_ref()).filter(|status| status.observed_generation.is_some());
        let worst = pods_of(name, observed).map(|pod| diagnose(pod, observed)).min();
        let diagnosis = match counts {
            Some(counts) if counts.desired_number_scheduled == 0 => {
                (DaemonState::Pending, Some("no node matches; check spec.nodePlugin".into()))
            }
            Some(counts) if counts.number_ready >= counts.desired_number_scheduled => return None,
            _ => worst
                .filter(|(state, _)| *state != DaemonState::Up)
                .unwrap_or_else(|| no_pod(set.and_then(|set| set.uid()), observed)),
        };
        not_up(name, diagnosis, ["NodePluginFailed", "NodePluginPending"])
    })
}

pub fn metadata_servers(cluster: &StorageCluster, observed: &Observed) -> Option<Verdict> {
    let count = cluster.spec.metadata_servers.count;
    deployment(METADATA_SERVERS, count, ["MetadataServerFailed", "MetadataServerPending"], observed)
}

pub fn auth_servers(cluster: &StorageCluster, observed: &Observed) -> Option<Verdict> {
    let count = if cluster.spec.gateways.serves_users() { cluster.spec.auth_servers.count } else { 0 };
    deployment(AUTH_SERVERS, count, ["AuthServerFailed", "AuthServerPending"], observed)
}

fn deployment(name: &str, count: i32, reasons: [&'static str; 2], observed: &Observed) -> Option<Verdict> {
    let deployment = observed.deployments.iter().find(|deployment| deployment.name_any() == name);
    let ready = deployment.and_then(|deployment| deployment.status.as_ref()?.ready_replicas);
    if ready.unwrap_or_default() >= count {
        return None;
    }
    let conditions = deployment.and_then(|deployment| deployment.status.as_ref()?.conditions.as_ref());
    let refusal = conditions.into_iter().flatten().find(|condition| condition.type_ == "ReplicaFailure");
    let no_pod = refusal
        .map_or((DaemonState::Starting, None), |refusal| (DaemonState::Pending, refusal.message.clone()));
    let worst = pods_of(name, observed).map(|pod| diagnose(pod, observed)).chain([no_pod]).min()?;
    not_up(name, worst, reasons)
}

pub type Diagnosis = (DaemonState, Option<String>);

fn not_up(
    subject: &str,
    (state, message): Diagnosis,
    [failed, pending]: [&'static str; 2],
) -> Option<Verdict> {
    let reason = match state {
        DaemonState::Failed => failed,
        DaemonState::Pending => pending,
        DaemonState::Starting => "Starting",
        DaemonState::Up => return None,
    };
    Some(Verdict::no(reason, format!("{subject}: {}", message.as_deref().unwrap_or("it is starting"))))
}

pub fn pods_of<'a>(name: &str, observed: &'a Observed) -> impl Iterator<Item = &'a Pod> {
    let pods = observed.pods.iter().map(|pod| &**pod);
    pods.filter(move |pod| pod.labels().get(DAEMON).is_some_and(|daemon| daemon == name))
}

/// The workload's warning says why it cannot create a pod, as when Pod Security refuses it.
fn no_pod(workload_uid: Option<String>, observed: &Observed) -> Diagnosis {
    match workload_uid.and_then(|uid| observed.warnings.get(&uid)) {
        Some(warning) => (DaemonState::Pending, Some(warning.clone())),
        None => (DaemonState::Starting, None),
    }
}

pub fn diagnose(pod: &Pod, observed: &Observed) -> Diagnosis {
    if pod.metadata.deletion_timestamp.is_some() {
        return (DaemonState::Starting, Some("its pod is being replaced".into()));
    }
    if is_ready(pod) {
        return (DaemonState::Up, None);
    }
    let status = pod.status.as_ref();
    let container = status.and_then(|status| status.container_statuses.as_ref()?.first());
    let state = container.and_then(|container| container.state.as_ref());
    let waiting = state.and_then(|state| state.waiting.as_ref());
    let obstacle = waiting.filter(|waiting| waiting.reason.as_deref() != Some("CrashLoopBackOff"));
    let mut conditions = status.iter().flat_map(|status| status.conditions.iter().flatten());
    let unscheduled =
        conditions.find(|condition| condition.type_ == "PodScheduled" && condition.status == "False");
    let pending = unscheduled.and_then(|condition| condition.message.as_ref()).or_else(|| {
        // The kubelet reports a missing device only in an event.
        obstacle?.message.as_ref().or_else(|| observed.warnings.get(&pod.uid()?))
    });
    match (pending, container.and_then(last_words)) {
        (Some(cause), _) => (DaemonState::Pending, Some(cause.clone())),
        (None, Some(words)) => (DaemonState::Failed, Some(words)),
        (None, None) if container.is_some_and(|container| container.ready) => {
            (DaemonState::Pending, Some("its node does not answer".into()))
        }
        (None, None) => (DaemonState::Starting, None),
    }
}

/// Why the container last exited. While it runs again, only a refusal (status 1) still counts.
fn last_words(container: &ContainerStatus) -> Option<String> {
    let state = container.state.as_ref()?;
    let exit = state.terminated.as_ref().or_else(|| container.last_state.as_ref()?.terminated.as_ref())?;
    let line = exit.message.as_deref().and_then(|message| message.trim().lines().last());
    match (exit.exit_code, line) {
        (1, Some(line)) => Some(line.trim_start_matches("error: ").to_owned()),
        (code, _) if code == 0 || state.running.is_some() => None,
        (code, _) => {
            Some(format!("it exited with status {code} ({})", exit.reason.as_deref().unwrap_or("Error")))
        }
    }
}
