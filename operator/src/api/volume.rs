//! `Volume`: a block volume or a shared filesystem, which goes with the claim of the same name.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DeletionPolicy, Driver, FsType, Health, Name, Size, VolumeMode, default_pool, rule};

/// The volume. In one that shows a claim, this follows the claim's PersistentVolume.
#[derive(Clone, CustomResource, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[kube(
    group = "storage.cuttle.dev",
    version = "v1alpha1",
    kind = "Volume",
    namespaced,
    category = "cuttle",
    shortname = "cvol",
    status = "VolumeStatus",
    doc = "A block volume or a shared filesystem. One that you apply gets a bound claim of its name, and \
           every other claim on Cuttle shows as one.",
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
    printcolumn(name = "Health", type_ = "string", json_path = ".status.health"),
    printcolumn(name = "Type", type_ = "string", json_path = ".spec.type"),
    printcolumn(name = "Size", type_ = "string", json_path = ".spec.size"),
    printcolumn(name = "Used", type_ = "string", json_path = ".status.used"),
    printcolumn(name = "Pool", type_ = "string", json_path = ".spec.pool"),
    printcolumn(name = "Policy", type_ = "string", json_path = ".spec.deletionPolicy"),
    printcolumn(name = "Volume", type_ = "string", json_path = ".status.volumeName", priority = 1),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    rule("self.pool == oldSelf.pool", "a volume cannot move to another pool"),
    rule("quantity(self.size).compareTo(quantity(oldSelf.size)) >= 0", "a volume cannot shrink"),
    rule("self.type == oldSelf.type", "type cannot change"),
    rule("self.type == 'block' || self.volumeMode == 'Filesystem'", "a shared filesystem needs volumeMode Filesystem"),
    rule("self.volumeMode == oldSelf.volumeMode", "volumeMode cannot change"),
    rule("self.fsType == oldSelf.fsType", "fsType cannot change"),
]))]
pub struct VolumeSpec {
    /// A block volume gets a ReadWriteOnce claim, and a shared filesystem a ReadWriteMany one.
    #[serde(default, rename = "type")]
    pub kind: VolumeType,
    /// Its size, which can grow. Only what is written takes space.
    pub size: Size,
    /// The Pool that holds it.
    #[serde(default = "default_pool")]
    pub pool: Name,
    /// With Retain, the data outlives this object, and a Volume of the same name and namespace gets it
    /// back. With Delete, deleting this object deletes the data.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
    /// Whether pods get a filesystem or a raw device.
    #[serde(default)]
    pub volume_mode: VolumeMode,
    /// What a block volume is formatted with, unless it is raw.
    #[serde(default)]
    pub fs_type: FsType,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum VolumeType {
    #[default]
    Block,
    Filesystem,
}

impl VolumeType {
    pub fn driver(self) -> Driver {
        match self {
            Self::Block => Driver::Block,
            Self::Filesystem => Driver::Filesystem,
        }
    }
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct VolumeStatus {
    /// Ready: its claim is bound, and its pool serves.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The health of its pool, over all of which it is spread.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub health: Option<Health>,
    /// What is stored, before replication, rounded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub used: Option<String>,
    /// The name of its PersistentVolume.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub volume_name: Option<String>,
}
