//! `StorageCluster`: which nodes and disks make up the cluster.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Toleration;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    AuthServers, Endpoints, Gateways, Label, LostNodes, Name, Networks, Path, Size, VolumeMode, rule, yes,
};

/// The nodes and disks that make up the cluster.
#[derive(Clone, CustomResource, Debug, Deserialize, JsonSchema, Serialize)]
#[kube(
    group = "storage.cuttle.dev",
    version = "v1alpha1",
    kind = "StorageCluster",
    category = "cuttle",
    status = "ClusterStatus",
    doc = "A Cuttle cluster: its monitors, OSDs and node plugins. A Kubernetes cluster has one. \
           Deleting it stops the daemons and erases nothing.",
    printcolumn(
        name = "Ready",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Ready')].status"
    ),
    printcolumn(
        name = "Reason",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Ready')].reason"
    ),
    printcolumn(
        name = "Healthy",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Healthy')].status"
    ),
    printcolumn(name = "Monitors", type_ = "string", json_path = ".status.monitorsReady"),
    printcolumn(name = "OSDs", type_ = "string", json_path = ".status.osdsUp"),
    printcolumn(name = "Used", type_ = "string", json_path = ".status.used"),
    printcolumn(name = "Capacity", type_ = "string", json_path = ".status.capacity"),
    printcolumn(name = "Web", type_ = "string", json_path = ".status.endpoints.web", priority = 1),
    printcolumn(name = "S3", type_ = "string", json_path = ".status.endpoints.s3", priority = 1),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    rule("!self.gateways.drive || self.metadataServers.count > 0", "the drive needs a metadata server"),
]))]
pub struct ClusterSpec {
    /// Groups of OSDs, each on one kind of disk. No disk is used unless a group names it.
    #[schemars(length(min = 1, max = 64))]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub osds: Vec<OsdGroup>,
    /// The monitors, which keep the cluster's map.
    #[serde(default)]
    pub monitors: Monitors,
    /// The metadata servers, which shared filesystems need.
    #[serde(default)]
    pub metadata_servers: MetadataServers,
    /// The CSI plugin, which runs on every node where pods may use volumes.
    #[serde(default)]
    pub node_plugin: Scheduling,
    /// The gateways, which serve IscsiTargets and, if asked, the drive and buckets.
    #[serde(default)]
    pub gateways: Gateways,
    /// The auth service, which runs while the gateways serve the drive or buckets.
    #[serde(default)]
    pub auth_servers: AuthServers,
    /// Labels that a node must have to run any daemon but the node plugin.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,
    /// Taints that those daemons tolerate.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tolerations: Vec<Toleration>,
    /// Whether to create the Pool `default` and its StorageClass `cuttle` when there is no such Pool.
    /// It gets up to 3 replicas, in the widest failure domain that the disks allow.
    #[serde(default = "yes")]
    pub default_pool: bool,
    /// Gives monitors, OSDs and metadata servers CAP_SYS_RESOURCE, which keeps memory reclaim from waiting on
    /// the volumes that they serve. Turn it on where a node both stores and mounts volumes. Their pods then
    /// cannot start on a container runtime that lacks the capability, such as a rootless one.
    #[serde(default)]
    pub io_flusher: bool,
    /// Which networks the OSDs use.
    #[serde(default)]
    pub network: Networks,
    /// What becomes of the pods and the monitor of a node that is NotReady.
    #[serde(default)]
    pub lost_nodes: LostNodes,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    rule(
        "[has(self.hostDirectory), has(self.devices), has(self.claimTemplate)].exists_one(set, set)",
        "set exactly one of hostDirectory, devices and claimTemplate",
    ),
    rule("has(self.count) == has(self.claimTemplate)", "count and claimTemplate go together"),
    rule("!has(self.nodes) || !has(self.claimTemplate)", "the scheduler places OSDs on claims; use nodeSelector"),
]))]
pub struct OsdGroup {
    /// Names the group, and the claims that it makes.
    pub name: Label,
    /// One OSD on each selected node, in a file under this directory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host_directory: Option<HostDirectory>,
    /// One OSD on each of these raw devices of each selected node. Prefer /dev/disk/by-id paths.
    /// A device with foreign data is refused untouched.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 64), extend("x-kubernetes-list-type" = "set"))]
    pub devices: Vec<Path>,
    /// One OSD on each of `count` claims of this form, spread over nodes and zones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claim_template: Option<ClaimTemplate>,
    /// How many claims to make.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1000))]
    pub count: Option<i32>,
    /// The names of the nodes to use. Without it, every node that the selectors match.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 256), extend("x-kubernetes-list-type" = "set"))]
    pub nodes: Vec<String>,
    /// The class by which pools select these OSDs. Without it, the kind of device decides.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device_class: Option<Label>,
    /// Whether the OSDs may use io_uring, for which they run without a seccomp profile. Otherwise they
    /// use a pool of threads. OSDs on named devices are privileged, and always may.
    #[serde(default = "yes")]
    pub io_uring: bool,
    #[serde(flatten)]
    pub scheduling: Scheduling,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
pub struct HostDirectory {
    /// The directory on the node. It is created if absent.
    pub path: Path,
    /// The size of a new store, at least 1Gi. Without it, 80% of the filesystem's free space.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<Size>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ClaimTemplate {
    /// The class of the claims. It cannot be one of Cuttle's own.
    pub storage_class_name: Name,
    /// The size of each new claim, at least 1Gi.
    pub size: Size,
    /// Block gives an OSD the whole device, and is faster. Monitors need Filesystem.
    #[serde(default)]
    pub volume_mode: VolumeMode,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    rule("!has(self.count) || self.count in [1, 3, 5]", "count must be 1, 3 or 5"),
    rule("!has(self.hostDirectory) || !has(self.claimTemplate)", "set hostDirectory or claimTemplate, not both"),
    rule(
        "!has(self.claimTemplate) || self.claimTemplate.volumeMode == 'Filesystem'",
        "a monitor's claim needs volumeMode Filesystem",
    ),
]))]
pub struct Monitors {
    /// 1, 3 or 5, each on its own node. Without it, 3 where there are three nodes, and otherwise 1.
    /// It can change later.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<i32>,
    /// Keep each monitor's data on its node.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host_directory: Option<MonitorDirectory>,
    /// Keep each monitor's data on a claim. Without this or hostDirectory, it is in /var/lib/cuttle.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claim_template: Option<ClaimTemplate>,
    #[serde(flatten)]
    pub scheduling: Scheduling,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(default)]
pub struct MetadataServers {
    /// How many. They share the filesystems, and take over those of one that fails. With 0, shared
    /// filesystems cannot be used.
    #[schemars(range(min = 0, max = 64))]
    pub count: i32,
    #[serde(flatten)]
    pub scheduling: Scheduling,
}

impl Default for MetadataServers {
    fn default() -> Self {
        Self { count: 2, scheduling: Scheduling::default() }
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
pub struct MonitorDirectory {
    /// The directory on the node. It is created if absent.
    pub path: Path,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Scheduling {
    /// Further labels that a node must have to run these pods.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,
    /// Further taints that these pods tolerate. Without any, the node plugin tolerates all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tolerations: Vec<Toleration>,
    /// CPU and memory for each pod. Without it, small requests and no limits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
pub struct Resources {
    /// What the scheduler sets aside.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("additionalProperties" = {"x-kubernetes-int-or-string": true}))]
    pub requests: BTreeMap<String, Quantity>,
    /// The most that a pod may use. An OSD sizes its caches by its memory limit.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("additionalProperties" = {"x-kubernetes-int-or-string": true}))]
    pub limits: BTreeMap<String, Quantity>,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ClusterStatus {
    /// Ready: everything in the spec runs. Available: the monitors have a quorum and an OSD is up.
    /// Healthy: the cluster has no warning. UpToDate: every pod has the image and settings asked for.
    /// Drainable: no drain of a cordoned node waits. NodesReady: no node is lost.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The id that every disk and certificate of the cluster carries.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster_id: Option<String>,
    /// Monitors that are ready, out of all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub monitors_ready: Option<String>,
    /// OSDs that are up, out of all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub osds_up: Option<String>,
    /// The size of all stores together, rounded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capacity: Option<String>,
    /// How much of that is taken, replicas included, rounded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub used: Option<String>,
    /// Where clients find the drive and buckets.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub endpoints: Option<Endpoints>,
    /// Each monitor.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub monitors: Vec<DaemonStatus>,
    /// Each OSD, with the reason for any disk that is not in use.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub osds: Vec<DaemonStatus>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub struct DaemonStatus {
    /// The name of its StatefulSet.
    pub name: String,
    /// An OSD's id, once it has joined.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<i64>,
    /// The UUID of an OSD's store, once it has joined.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub store: Option<String>,
    /// The store that its disk used to hold, until that one's copies have been rebuilt.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replaces: Option<String>,
    /// Whether its data is to be moved away, since it has left the spec.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub leaving: bool,
    /// The node that it is on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    /// The directory, device or claim that holds its data.
    pub disk: String,
    /// Pending: its pod cannot start yet. Starting: it has not joined. Failed: it exits, as it does when
    /// it refuses its disk.
    pub state: DaemonState,
    /// Why it is not up, or what else needs attention.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, JsonSchema, Ord, PartialEq, PartialOrd, Serialize)]
pub enum DaemonState {
    Failed,
    Pending,
    Starting,
    Up,
}
