//! Reads claims and PersistentVolumes, and translates them for the CSI Controller service.

use cuttle_proto::csi::VolumeCapability;
use cuttle_proto::csi::volume_capability::access_mode::Mode;
use cuttle_proto::csi::volume_capability::{AccessMode, AccessType, BlockVolume, MountVolume};
use k8s_openapi::api::core::v1::{CSIPersistentVolumeSource, PersistentVolume, PersistentVolumeClaim};
use kube::ResourceExt;
use serde_json::{Value, json};

use crate::api::DRIVER;
use crate::kubernetes::{Action, Target};

pub const POOL_PARAMETER: &str = "pool";
pub const FS_TYPE_PARAMETER: &str = "csi.storage.k8s.io/fstype";
pub const PROVISIONED_BY: &str = "pv.kubernetes.io/provisioned-by";
/// Held by a PersistentVolume whose data must go before it does.
pub const RECLAIM_FINALIZER: &str = "external-provisioner.volume.kubernetes.io/finalizer";

/// The source of a PersistentVolume of our driver.
pub fn source(volume: &PersistentVolume) -> Option<&CSIPersistentVolumeSource> {
    volume.spec.as_ref()?.csi.as_ref().filter(|source| source.driver == DRIVER)
}

/// The namespace and name of the claim that a volume is, or was, bound to.
pub fn claim_of(volume: &PersistentVolume) -> Option<(&str, &str)> {
    let claim = volume.spec.as_ref()?.claim_ref.as_ref()?;
    Some((claim.namespace.as_deref()?, claim.name.as_deref()?))
}

pub fn reclaim_policy(volume: &PersistentVolume) -> &str {
    volume.spec.as_ref().and_then(|spec| spec.persistent_volume_reclaim_policy.as_deref()).unwrap_or("Retain")
}

pub fn phase(volume: &PersistentVolume) -> Option<&str> {
    volume.status.as_ref()?.phase.as_deref()
}

pub fn volume_name(claim: &PersistentVolumeClaim) -> Option<&String> {
    claim.spec.as_ref()?.volume_name.as_ref().filter(|name| !name.is_empty())
}

pub fn is_bound(claim: &PersistentVolumeClaim) -> bool {
    claim.status.as_ref().is_some_and(|status| status.phase.as_deref() == Some("Bound"))
}

pub fn claim_reference(claim: &PersistentVolumeClaim) -> Value {
    json!({
        "apiVersion": "v1",
        "kind": "PersistentVolumeClaim",
        "namespace": claim.namespace(),
        "name": claim.name_any(),
        "uid": claim.uid(),
    })
}

/// Gives a retained volume to the claim that has taken the place of its former one.
pub fn rebind(volume: &PersistentVolume, claim: &PersistentVolumeClaim) -> Option<Action> {
    let former = volume.spec.as_ref()?.claim_ref.as_ref()?;
    let is_successor = former.namespace == claim.namespace() && former.name == claim.metadata.name;
    // A bound claim may be a cache's image of the former one.
    let is_waiting = !is_bound(claim) && claim.metadata.deletion_timestamp.is_none();
    (is_successor && is_waiting && former.uid != claim.uid())
        .then(|| Action::Patch(Target::of(volume), json!({"spec": {"claimRef": claim_reference(claim)}})))
}

pub fn capability(
    access_mode: &str,
    is_block: bool,
    fs_type: &str,
    mount_options: &[String],
) -> VolumeCapability {
    let mode = match access_mode {
        "ReadWriteMany" => Mode::MultiNodeMultiWriter,
        "ReadOnlyMany" => Mode::MultiNodeReaderOnly,
        _ => Mode::SingleNodeWriter,
    };
    let mount =
        MountVolume { fs_type: fs_type.into(), mount_flags: mount_options.into(), ..MountVolume::default() };
    VolumeCapability {
        access_mode: Some(AccessMode { mode: mode.into() }),
        access_type: Some(if is_block {
            AccessType::Block(BlockVolume {})
        } else {
            AccessType::Mount(mount)
        }),
    }
}
