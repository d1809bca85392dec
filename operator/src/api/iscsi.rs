//! `IscsiTarget`: block volumes offered over iSCSI, and who may use them.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Name, rule};

/// The target. With neither `allow` nor `accounts`, nobody may log in.
#[derive(Clone, CustomResource, Debug, Deserialize, JsonSchema, Serialize)]
#[kube(
    group = "storage.cuttle.dev",
    version = "v1alpha1",
    kind = "IscsiTarget",
    category = "cuttle",
    status = "TargetStatus",
    doc = "An iSCSI target on every gateway. Deleting it ends its sessions and erases nothing.",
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
    printcolumn(name = "Target", type_ = "string", json_path = ".spec.targetName"),
    printcolumn(name = "Portals", type_ = "string", json_path = ".status.portals"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
pub struct TargetSpec {
    /// The name that initiators log in to, such as iqn.2026-01.com.example:disks.
    #[schemars(length(min = 1, max = 223))]
    #[schemars(extend("x-kubernetes-validations" = [rule("self == oldSelf", "targetName cannot change")]))]
    pub target_name: String,
    /// Its disks.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256))]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["lun"]))]
    pub luns: Vec<LunSpec>,
    /// If there are any, an initiator must match one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub allow: Vec<AllowSpec>,
    /// If there are any, an initiator must log in to one with CHAP.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub accounts: Vec<AccountSpec>,
    /// A Secret like an account's, with which the target proves itself in mutual CHAP.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mutual_secret_name: Option<Name>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [rule("has(self.claim) != has(self.volume)", "set exactly one of claim and volume")]))]
pub struct LunSpec {
    /// Its number.
    #[schemars(with = "i32", range(min = 0, max = 255))]
    pub lun: u16,
    /// A bound claim on a block volume, with volumeMode Block.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claim: Option<ClaimName>,
    /// A volume, by the name that `cuttle volume list` shows.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128))]
    pub volume: Option<String>,
    /// Whether nobody may write to it.
    #[serde(default)]
    pub read_only: bool,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
pub struct ClaimName {
    pub namespace: Name,
    pub name: Name,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    rule("has(self.initiator) != has(self.address)", "set exactly one of initiator and address"),
]))]
pub struct AllowSpec {
    /// An initiator's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 223))]
    pub initiator: Option<String>,
    /// An address, or a network such as 10.0.0.0/24.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub address: Option<String>,
    /// Whether it may only read.
    #[serde(default)]
    pub read_only: bool,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct AccountSpec {
    /// An Opaque Secret in the operator's namespace, with `username`, and a `password` of 12 to 255 bytes.
    pub secret_name: Name,
    /// Whether it may only read.
    #[serde(default)]
    pub read_only: bool,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
pub struct TargetStatus {
    /// Ready: the target is as specified, and there is a gateway.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// Where initiators reach it: an address and port for each gateway.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub portals: Vec<String>,
}
