//! `Pool`: how data is protected, and the StorageClass that offers it.

use std::collections::BTreeMap;

use cuttle_model::Level;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{CustomResource, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::conditions::Verdict;
use super::{DEFAULT_POOL, DeletionPolicy, Driver, FsType, Label, Name, Size};

/// How the pool keeps its data.
#[derive(Clone, CustomResource, Debug, Deserialize, JsonSchema, Serialize)]
#[kube(
    group = "storage.cuttle.dev",
    version = "v1alpha1",
    kind = "Pool",
    category = "cuttle",
    status = "PoolStatus",
    doc = "A pool of replicated or erasure-coded storage, and its StorageClass. Deleting it removes the class and erases nothing.",
    validation = Rule::new("size(self.metadata.name) <= 63").message("a pool's name has at most 63 characters"),
    validation = Rule::new("!has(self.spec.erasure) || self.spec.replicas == 3").message("set replicas or erasure, not both"),
    // Until the pool exists, a code that does not fit can be corrected.
    validation = Rule::new(
        "!has(oldSelf.status) || !has(oldSelf.status.health) || (has(self.spec.erasure) \
         ? has(oldSelf.spec.erasure) && self.spec.erasure == oldSelf.spec.erasure : !has(oldSelf.spec.erasure))"
    )
    .message("erasure cannot be changed in place; create another Pool, and restore snapshots of the volumes into its StorageClass"),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].status"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].reason"),
    printcolumn(name = "Health", type_ = "string", json_path = ".status.health"),
    printcolumn(name = "Replicas", type_ = "integer", json_path = ".status.replicas"),
    printcolumn(name = "Erasure", type_ = "string", json_path = ".spec.erasure"),
    printcolumn(name = "Domain", type_ = "string", json_path = ".spec.failureDomain"),
    printcolumn(name = "Used", type_ = "string", json_path = ".status.used"),
    printcolumn(name = "Stored", type_ = "string", json_path = ".status.stored", priority = 1),
    printcolumn(name = "Raw", type_ = "string", json_path = ".status.raw", priority = 1),
    printcolumn(name = "Compression", type_ = "string", json_path = ".spec.compression", priority = 1),
    printcolumn(name = "Quota", type_ = "string", json_path = ".spec.quota", priority = 1),
    printcolumn(name = "StorageClass", type_ = "string", json_path = ".status.storageClassName"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
pub struct PoolSpec {
    /// Copies of each object, unless `erasure` is set.
    #[serde(default = "three")]
    #[schemars(with = "i32", range(min = 1, max = 7))]
    pub replicas: u8,
    /// K+M, such as 4+2: keep K data shards and M parity shards instead of copies, of which any M may be lost.
    /// K is 2 to 16, and M 1 to 4. It needs K+M failure domains, and cannot be changed once the pool exists.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4), regex(pattern = r"^([2-9]|1[0-6])\+[1-4]$"))]
    pub erasure: Option<String>,
    /// How large writes are compressed from now on. Without it, they are not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compression: Option<Compression>,
    /// No two copies or shards share one of these. A host is a node, and wider domains come from node labels.
    #[serde(default)]
    pub failure_domain: FailureDomain,
    /// Use only OSDs of this class.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device_class: Option<Label>,
    /// The most that may be stored, counted before compression and redundancy. Past it, writes are refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota: Option<Size>,
    /// The StorageClasses that offer this pool: one of block volumes, and one of shared filesystems.
    /// A change affects new claims only.
    #[serde(default)]
    pub storage_class: ClassSpec,
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    None,
    Lz4,
    Zstd,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum FailureDomain {
    Osd,
    #[default]
    Host,
    Rack,
    Room,
    Datacenter,
    Zone,
    Region,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ClassSpec {
    /// Without it, `cuttle` for the pool `default`, and `cuttle-POOL` for others.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<Name>,
    /// The name of the class of its shared filesystems. Without it, the other's with `-fs` added.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub filesystem_name: Option<Name>,
    /// Whether claims that name no class get a block volume of this pool.
    pub default: bool,
    /// Whether deleting a claim deletes its volume.
    pub reclaim_policy: DeletionPolicy,
    /// The filesystem of new block volumes.
    pub fs_type: FsType,
    /// Options with which their filesystems are mounted.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), inner(length(min = 1, max = 255)))]
    pub mount_options: Vec<String>,
    /// The most reads and writes a second, for each new block volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub iops: Option<i64>,
    /// The most bytes a second, for each new block volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bandwidth: Option<Size>,
    /// When a claim gets its volume. Every node reaches every volume, so there is no need to wait.
    pub volume_binding_mode: BindingMode,
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
pub enum BindingMode {
    Immediate,
    WaitForFirstConsumer,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PoolStatus {
    /// Ready: the pool is as specified, its failure domains suffice, and it serves all of its data.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// Degraded: some data has fewer copies than it should. Unavailable: I/O to some data waits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub health: Option<Health>,
    /// Copies of each object. An erasure-coded pool has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replicas: Option<i32>,
    /// The logical bytes: what was written, before compression and redundancy, rounded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub used: Option<String>,
    /// What compression leaves of `used`, rounded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stored: Option<String>,
    /// What it takes on the disks, with all copies or parity, rounded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub raw: Option<String>,
    /// The name of its StorageClass of block volumes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage_class_name: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
pub enum Health {
    Healthy,
    Degraded,
    Unavailable,
}

impl Pool {
    pub fn class_name(&self, driver: Driver) -> String {
        let class = &self.spec.storage_class;
        let chosen = if driver == Driver::Block { &class.name } else { &class.filesystem_name };
        match (chosen, self.name_any()) {
            (Some(name), _) => name.to_string(),
            (None, _) if driver == Driver::Filesystem => format!("{}-fs", self.class_name(Driver::Block)),
            (None, pool) if pool == DEFAULT_POOL => "cuttle".into(),
            (None, pool) => format!("cuttle-{pool}"),
        }
    }

    /// What the driver is told about each new volume.
    pub fn parameters(&self, driver: Driver) -> Result<BTreeMap<String, String>, Verdict> {
        if driver == Driver::Filesystem {
            return Ok([("pool".into(), self.name_any())].into());
        }
        let class = &self.spec.storage_class;
        let bandwidth = class.bandwidth.as_ref().map(Size::bytes).transpose();
        let bandwidth =
            bandwidth.map_err(|error| Verdict::no("InvalidSize", format!("bandwidth: {error}")))?;
        let parameters = [
            ("pool", Some(self.name_any())),
            ("iops", class.iops.map(|iops| iops.to_string())),
            ("bandwidth", bandwidth.map(|bytes| Size::exactly(bytes).0)),
        ];
        Ok(parameters.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))).collect())
    }
}

impl Default for ClassSpec {
    fn default() -> Self {
        Self {
            name: None,
            filesystem_name: None,
            default: false,
            reclaim_policy: DeletionPolicy::Delete,
            fs_type: FsType::Ext4,
            mount_options: Vec::new(),
            iops: None,
            bandwidth: None,
            volume_binding_mode: BindingMode::Immediate,
        }
    }
}

impl From<Compression> for Option<cuttle_model::Compression> {
    fn from(compression: Compression) -> Self {
        match compression {
            Compression::None => None,
            Compression::Lz4 => Some(cuttle_model::Compression::Lz4),
            Compression::Zstd => Some(cuttle_model::Compression::Zstd),
        }
    }
}

impl From<FailureDomain> for Level {
    fn from(domain: FailureDomain) -> Self {
        match domain {
            FailureDomain::Osd => Self::Osd,
            FailureDomain::Host => Self::Host,
            FailureDomain::Rack => Self::Rack,
            FailureDomain::Room => Self::Room,
            FailureDomain::Datacenter => Self::Datacenter,
            FailureDomain::Zone => Self::Zone,
            FailureDomain::Region => Self::Region,
        }
    }
}

fn three() -> u8 {
    3
}
