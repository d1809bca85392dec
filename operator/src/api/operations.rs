//! The parts of a `StorageCluster` that say how it meets its networks and the loss of a node.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Network, rule};

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    rule("!has(self.replicationRange) || self.hostNetwork", "replicationRange needs hostNetwork"),
]))]
pub struct Networks {
    /// Puts OSDs on their nodes' own network, each on two ports between 17400 and 18399.
    pub host_network: bool,
    /// OSDs reach each other at their nodes' addresses in this range, such as 192.168.7.0/24.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replication_range: Option<Network>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub struct LostNodes {
    /// Move fences and deletes the pods of a lost node whose only lasting volumes are Cuttle's,
    /// so that their controllers start them elsewhere. Wait leaves them to Kubernetes.
    pub pods: PodPolicy,
    /// How long a node is NotReady before its pods move.
    #[schemars(range(min = 5, max = 86400))]
    pub move_after_seconds: i64,
    /// How long a node is NotReady before its monitor is replaced on another, if one is free.
    #[schemars(range(min = 10, max = 31536000))]
    pub replace_monitor_after_seconds: i64,
}

impl Default for LostNodes {
    fn default() -> Self {
        Self { pods: PodPolicy::Wait, move_after_seconds: 15, replace_monitor_after_seconds: 1800 }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
pub enum PodPolicy {
    Move,
    Wait,
}
