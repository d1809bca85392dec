//! Reads claims and PersistentVolumes, and translates them for the CSI Controller service.

use std::collections::BTreeMap;
use std::sync::Arc;

use cuttle_proto::csi::VolumeCapability;
use cuttle_proto::csi::volume_capability::access_mode::Mode;
use cuttle_proto::csi::volume_capability::{AccessMode, AccessType, BlockVolume, MountVolume};
use k8s_openapi::api::core::v1::{CSIPersistentVolumeSource, PersistentVolume, PersistentVolumeClaim};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::runtime::reflector::ObjectRef;
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use crate::api::conditions::clip;
use crate::api::{Driver, Size};
use crate::context::Context;
use crate::kubernetes::{Action, Target};

pub const POOL_PARAMETER: &str = "pool";
pub const FS_TYPE_PARAMETER: &str = "csi.storage.k8s.io/fstype";
pub const PROVISIONED_BY: &str = "pv.kubernetes.io/provisioned-by";
/// Held by a PersistentVolume whose data must go before it does.
pub const RECLAIM_FINALIZER: &str = "external-provisioner.volume.kubernetes.io/finalizer";
pub const WIDEST_FIRST: [&str; 4] = ["ReadWriteMany", "ReadWriteOnce", "ReadWriteOncePod", "ReadOnlyMany"];
const VOLUME_READY: &str = "storage.cuttle.dev/volume-ready";

/// The source of a PersistentVolume of one of our drivers.
pub fn source(volume: &PersistentVolume) -> Option<&CSIPersistentVolumeSource> {
    volume.spec.as_ref()?.csi.as_ref().filter(|source| Driver::named(&source.driver).is_some())
}

/// The driver of a PersistentVolume of ours, and the id by which that knows it.
pub fn handle(volume: &PersistentVolume) -> Option<(Driver, String)> {
    let source = source(volume)?;
    Some((Driver::named(&source.driver)?, source.volume_handle.clone()))
}

pub fn capacity(volume: &PersistentVolume) -> Option<u64> {
    storage(&volume.spec.as_ref()?.capacity)
}

pub fn requested(claim: &PersistentVolumeClaim) -> Option<u64> {
    storage(&claim.spec.as_ref()?.resources.as_ref()?.requests)
}

/// The bytes of storage in a list of resources.
pub fn storage(resources: &Option<BTreeMap<String, Quantity>>) -> Option<u64> {
    Size(resources.as_ref()?.get("storage")?.0.clone()).bytes().ok()
}

/// The PersistentVolume of a bound claim, if it names the claim in turn.
pub fn bound_volume(claim: &PersistentVolumeClaim, context: &Context) -> Option<Arc<PersistentVolume>> {
    let volume = context.persistent_volumes.get(None, volume_name(claim)?)?;
    let holder = volume.spec.as_ref()?.claim_ref.as_ref()?;
    (is_bound(claim) && holder.uid == claim.uid()).then_some(volume)
}

/// Names a volume's claim, or its namesake of another kind.
pub fn claimant<K: Resource<DynamicType = ()>>(volume: &PersistentVolume) -> Option<ObjectRef<K>> {
    claim_of(volume).map(|(namespace, name)| ObjectRef::new(name).within(namespace))
}

pub fn attributes_class(claim: &PersistentVolumeClaim) -> Option<&String> {
    claim.spec.as_ref()?.volume_attributes_class_name.as_ref().filter(|name| !name.is_empty())
}

/// A claim's conditions without those of the types in `own`, and with a new one of a type and a message.
pub fn conditions(claim: &PersistentVolumeClaim, own: &[&str], new: Option<(&str, &str)>) -> Value {
    let all = claim.status.iter().flat_map(|status| status.conditions.iter().flatten());
    let kept = all.filter(|condition| !own.contains(&&*condition.type_)).map(|condition| json!(condition));
    let new = new.map(|(kind, message)| {
        json!({"type": kind, "status": "True", "message": clip(message), "lastTransitionTime": Time(Timestamp::now())})
    });
    kept.chain(new).collect()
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

/// The next step in binding a claim that names its volume, which a former claim may have left.
pub fn bind(volume: &PersistentVolume, claim: &PersistentVolumeClaim) -> Option<Action> {
    let holder = volume.spec.as_ref()?.claim_ref.as_ref()?;
    let is_reserved = holder.namespace == claim.namespace() && holder.name == claim.metadata.name;
    // A bound claim may be a cache's image of the former one.
    if !is_reserved || is_bound(claim) || claim.metadata.deletion_timestamp.is_some() {
        return None;
    }
    if holder.uid != claim.uid() {
        return Some(Action::Patch(
            Target::of(volume),
            json!({"spec": {"claimRef": claim_reference(claim)}}),
        ));
    }
    // Unless such a claim changes, Kubernetes looks at it only every 15 s.
    (phase(volume) == Some("Bound") && !claim.annotations().contains_key(VOLUME_READY)).then(|| {
        Action::Patch(Target::of(claim), json!({"metadata": {"annotations": {VOLUME_READY: "true"}}}))
    })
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
