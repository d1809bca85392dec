//! Which nodes a pod may run on, and where each is in the CRUSH tree.

use std::collections::BTreeMap;
use std::sync::Arc;

use cuttle_model::Level;
use k8s_openapi::api::core::v1::{Node, NodeCondition, NodeStatus, Taint, Toleration};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use crate::api::{ClusterSpec, Scheduling};

pub const ZONE: &str = "topology.kubernetes.io/zone";
const LEVELS: [(Level, &str); 5] = [
    (Level::Rack, "topology.cuttle.dev/rack"),
    (Level::Room, "topology.cuttle.dev/room"),
    (Level::Datacenter, "topology.cuttle.dev/datacenter"),
    (Level::Zone, ZONE),
    (Level::Region, "topology.kubernetes.io/region"),
];

/// A daemon's own scheduling, together with the whole cluster's.
pub fn scheduling(cluster: &ClusterSpec, own: &Scheduling) -> Scheduling {
    let mut node_selector: BTreeMap<_, _> = cluster.node_selector.clone();
    node_selector.extend(own.node_selector.clone());
    let tolerations = [&cluster.tolerations[..], &own.tolerations].concat();
    Scheduling { node_selector, tolerations, resources: own.resources.clone() }
}

/// The nodes that match. One that is down or cordoned still does, since its disks have not gone.
pub fn selected<'a>(nodes: &'a [Arc<Node>], scheduling: &Scheduling) -> Vec<&'a Node> {
    let admits = |taint: &Taint| {
        taint.effect == "PreferNoSchedule"
            || taint.key.starts_with("node.kubernetes.io/")
            || scheduling.tolerations.iter().any(|toleration| tolerates(toleration, taint))
    };
    let matches = |node: &&Node| {
        node.labels().get("kubernetes.io/os").is_none_or(|os| os == "linux")
            && scheduling.node_selector.iter().all(|(key, value)| node.labels().get(key) == Some(value))
            && taints(node).all(admits)
    };
    nodes.iter().map(|node| &**node).filter(matches).collect()
}

/// Whether the node is down, cordoned or under pressure.
pub fn is_troubled(node: &Node) -> bool {
    taints(node).any(|taint| taint.key.starts_with("node.kubernetes.io/"))
}

pub fn is_cordoned(node: &Node) -> bool {
    node.spec.as_ref().is_some_and(|spec| spec.unschedulable == Some(true))
}

/// Whether the node is Ready, and since when.
pub fn readiness(node: &Node) -> Option<(bool, Timestamp)> {
    let ready = node.status.as_ref()?.conditions.as_ref()?.iter().find(|it| it.type_ == "Ready")?;
    Some((ready.status == "True", ready.last_transition_time.as_ref()?.0))
}

/// When the node turned NotReady, if it is.
pub fn lost_since(node: &Node) -> Option<Timestamp> {
    readiness(node).and_then(|(is_ready, since)| (!is_ready).then_some(since))
}

/// For how many seconds.
pub fn lost_for(node: &Node, now: Timestamp) -> Option<i64> {
    lost_since(node).map(|since| now.as_second() - since.as_second())
}

/// Drops most of a node's status, which lists all its images.
pub fn trim(node: &mut Node) {
    let NodeStatus { conditions, volumes_in_use, .. } = node.status.take().unwrap_or_default();
    let ready = |all: Vec<NodeCondition>| all.into_iter().filter(|it| it.type_ == "Ready").collect();
    node.status =
        Some(NodeStatus { conditions: conditions.map(ready), volumes_in_use, ..NodeStatus::default() });
}

/// The node's place in the tree, as `cuttle daemon osd --location` takes it.
pub fn location(node: &Node) -> String {
    let buckets = LEVELS.iter().filter_map(|(level, key)| Some(format!(",{level}={}", label(node, key)?)));
    format!("host={}{}", node.name_any(), buckets.collect::<String>())
}

pub fn label<'a>(node: &'a Node, key: &str) -> Option<&'a str> {
    node.labels().get(key).map(String::as_str).filter(|value| !value.is_empty())
}

fn taints(node: &Node) -> impl Iterator<Item = &Taint> {
    node.spec.iter().flat_map(|spec| spec.taints.iter().flatten())
}

fn tolerates(toleration: &Toleration, taint: &Taint) -> bool {
    let any_or = |field: &Option<String>, value: &str| {
        field.as_deref().is_none_or(|own| own.is_empty() || own == value)
    };
    any_or(&toleration.effect, &taint.effect)
        && any_or(&toleration.key, &taint.key)
        && (toleration.operator.as_deref() == Some("Exists")
            || toleration.value.as_deref().unwrap_or_default() == taint.value.as_deref().unwrap_or_default())
}
