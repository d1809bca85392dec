//! Kinds that others define and that a cluster may lack, cut down to the fields that the operator reads.

use std::borrow::Cow;
use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use k8s_openapi::{ClusterResourceScope, NamespaceResourceScope};
use serde::Deserialize;

pub const SNAPSHOT_GROUP: &str = "snapshot.storage.k8s.io";

macro_rules! kind {
    ($kind:ident, $group:expr, $plural:literal, $scope:ty) => {
        impl kube::Resource for $kind {
            type DynamicType = ();
            type Scope = $scope;

            fn kind(_: &()) -> Cow<'_, str> {
                stringify!($kind).into()
            }

            fn group(_: &()) -> Cow<'_, str> {
                $group.into()
            }

            fn version(_: &()) -> Cow<'_, str> {
                "v1".into()
            }

            fn plural(_: &()) -> Cow<'_, str> {
                $plural.into()
            }

            fn meta(&self) -> &ObjectMeta {
                &self.metadata
            }

            fn meta_mut(&mut self) -> &mut ObjectMeta {
                &mut self.metadata
            }
        }
    };
}

kind!(VolumeAttributesClass, "storage.k8s.io", "volumeattributesclasses", ClusterResourceScope);
kind!(VolumeSnapshot, SNAPSHOT_GROUP, "volumesnapshots", NamespaceResourceScope);
kind!(VolumeSnapshotClass, SNAPSHOT_GROUP, "volumesnapshotclasses", ClusterResourceScope);
kind!(VolumeSnapshotContent, SNAPSHOT_GROUP, "volumesnapshotcontents", ClusterResourceScope);

/// Served from Kubernetes 1.34.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct VolumeAttributesClass {
    pub metadata: ObjectMeta,
    pub driver_name: String,
    pub parameters: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct VolumeSnapshotClass {
    pub metadata: ObjectMeta,
    pub driver: String,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct VolumeSnapshot {
    pub metadata: ObjectMeta,
    pub status: SnapshotStatus,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SnapshotStatus {
    pub bound_volume_snapshot_content_name: Option<String>,
    pub ready_to_use: bool,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct VolumeSnapshotContent {
    pub metadata: ObjectMeta,
    pub spec: ContentSpec,
    pub status: ContentStatus,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ContentSpec {
    pub volume_snapshot_ref: ObjectReference,
    pub deletion_policy: String,
    pub driver: String,
    pub source: ContentSource,
    pub source_volume_mode: Option<String>,
}

/// Either the volume to take a snapshot of, or a snapshot that exists.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ContentSource {
    pub volume_handle: Option<String>,
    pub snapshot_handle: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ContentStatus {
    pub snapshot_handle: Option<String>,
    pub restore_size: u64,
    pub ready_to_use: bool,
    pub error: ContentError,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct ContentError {
    pub message: String,
}
