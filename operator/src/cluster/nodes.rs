//! Which nodes a pod may run on, and where each is in the CRUSH tree.

use std::collections::BTreeMap;
use std::sync::Arc;

use cuttle_model::Level;
use k8s_openapi::api::core::v1::{Node, Taint, Toleration};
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
