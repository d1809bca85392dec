//! `StorageUser`: an account, and a Secret with its credentials.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DeletionPolicy, Name, Network, Size, fixed};

/// The account. Its name is NAME.NAMESPACE.
#[derive(Clone, CustomResource, Debug, Deserialize, JsonSchema, Serialize)]
#[kube(
    group = "storage.cuttle.dev",
    version = "v1alpha1",
    kind = "StorageUser",
    namespaced,
    category = "cuttle",
    status = "UserStatus",
    doc = "An account for the drive, S3 and Swift, and a Secret with its credentials.",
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
    printcolumn(name = "User", type_ = "string", json_path = ".status.userName"),
    printcolumn(name = "Role", type_ = "string", json_path = ".spec.role"),
    printcolumn(name = "Quota", type_ = "string", json_path = ".spec.quota"),
    printcolumn(name = "Policy", type_ = "string", json_path = ".spec.deletionPolicy"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [fixed("secretName")]))]
pub struct UserSpec {
    /// What it may do. No resource can make an admin.
    #[serde(default)]
    pub role: TenantRole,
    /// The most that its drive and buckets may hold together. Without it, no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota: Option<Size>,
    /// If there are any, it can be used only from these addresses or networks.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), extend("x-kubernetes-list-type" = "set"))]
    pub allowed_networks: Vec<Network>,
    /// Whether it is locked out.
    #[serde(default)]
    pub disabled: bool,
    /// The Secret to make. Without it, one of this object's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_name: Option<Name>,
    /// With Retain, deleting this object disables the account, and a StorageUser of the same name and
    /// namespace gets it back. With Delete, it deletes the account, its files and its buckets.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum TenantRole {
    #[default]
    User,
    ReadOnly,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct UserStatus {
    /// Ready: the account is as specified, and the Secret has its credentials.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The name with which it signs in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_name: Option<String>,
}
