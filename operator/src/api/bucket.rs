//! `Bucket`: an S3 bucket, and a Secret with the key to it.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{BucketName, DeletionPolicy, Name, Size, fixed};

/// The bucket. It belongs to an account of its own.
#[derive(Clone, CustomResource, Debug, Deserialize, JsonSchema, Serialize)]
#[kube(
    group = "storage.cuttle.dev",
    version = "v1alpha1",
    kind = "Bucket",
    namespaced,
    category = "cuttle",
    shortname = "cbucket",
    status = "BucketStatus",
    doc = "An S3 bucket, and a Secret with the AWS_* variables that a pod needs to use it.",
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
    printcolumn(name = "Bucket", type_ = "string", json_path = ".status.bucketName"),
    printcolumn(name = "Used", type_ = "string", json_path = ".status.used"),
    printcolumn(name = "Quota", type_ = "string", json_path = ".spec.quota"),
    printcolumn(name = "Policy", type_ = "string", json_path = ".spec.deletionPolicy"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [fixed("bucketName"), fixed("pool"), fixed("secretName")]))]
pub struct BucketSpec {
    /// Its name in S3, where all users share the names. Without it, NAMESPACE-NAME and a hash of the two.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bucket_name: Option<BucketName>,
    /// The Pool that holds it. Without it, that of the gateways.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pool: Option<Name>,
    /// The most that it may hold, old versions included. Without it, no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota: Option<Size>,
    /// Whether it keeps old versions of objects; false suspends that. Without it, S3 clients decide.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub versioning: Option<bool>,
    /// The Secret to make. Without it, one of this object's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_name: Option<Name>,
    /// With Retain, the data outlives this object, and a Bucket of the same name and namespace gets it
    /// back. With Delete, deleting this object deletes the data.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct BucketStatus {
    /// Ready: the bucket is as specified, and the Secret has its key.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// Its name in S3.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bucket_name: Option<String>,
    /// The account that owns it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_name: Option<String>,
    /// What is stored, before replication, rounded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub used: Option<String>,
}
