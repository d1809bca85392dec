//! A `Volume` that a user applied. It makes a claim, and a PersistentVolume named after itself.
//!
//! Invariant: the PersistentVolume stays at Retain for as long as the `Volume` exists, so deleting the
//! claim erases nothing. It turns to Delete only when a `Volume` of that policy, which has taken it as
//! its own, is deleted.

use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use kube::ResourceExt;
use serde_json::json;

use super::{Observed, Plan};
use crate::api::conditions::Verdict;
use crate::api::{DeletionPolicy, FsType, Size, Volume, VolumeMode, VolumeType};
use crate::csi::objects::{
    POOL_PARAMETER, bind, capacity, claim_of, claim_reference, is_bound, reclaim_policy, requested, source,
};
use crate::csi::provision::Order;
use crate::kubernetes::{Action, Manifest, Target, owner_reference};

const FINALIZER: &str = "storage.cuttle.dev/delete-data";
/// On a PersistentVolume: the uid of the `Volume` that it belongs to.
const VOLUME_UID: &str = "storage.cuttle.dev/volume-uid";

/// The hash is long enough that no tenant can find a name which gives another's volume.
pub fn persistent_name(volume: &Volume) -> String {
    format!("volume-{}", crate::digest(&[&volume.namespace().unwrap_or_default(), &volume.name_any()], 16))
}

pub fn plan(volume: &Volume, observed: &Observed) -> Plan {
    let mut plan = Plan::default();
    plan.actions.extend(Action::finalizer(
        volume,
        FINALIZER,
        volume.spec.deletion_policy == DeletionPolicy::Delete,
    ));
    plan.problem = advance(volume, observed, &mut plan).err();
    plan
}

/// What the deletion of a `Volume` does. Kubernetes deletes its claim, which releases the rest.
pub fn release(volume: &Volume, persistent: Option<&PersistentVolume>) -> Vec<Action> {
    let doomed = persistent.filter(|persistent| {
        volume.spec.deletion_policy == DeletionPolicy::Delete
            && belongs(persistent, volume)
            && is_reserved(persistent, volume)
            && reclaim_policy(persistent) != "Delete"
    });
    let doom = |persistent| {
        Action::Patch(Target::of(persistent), json!({"spec": {"persistentVolumeReclaimPolicy": "Delete"}}))
    };
    doomed.map(doom).into_iter().chain(Action::finalizer(volume, FINALIZER, false)).collect()
}

/// Takes one step at a time. The claim comes before the volume, so that the namespace's quota applies.
fn advance(volume: &Volume, observed: &Observed, plan: &mut Plan) -> Result<(), Verdict> {
    let (spec, name) = (&volume.spec, volume.name_any());
    let bytes = spec.size.bytes().map_err(|error| Verdict::no("InvalidSize", error))?;
    let claim = observed.claim.as_deref();
    let is_owned = |claim: &PersistentVolumeClaim| {
        claim.owner_references().iter().any(|owner| Some(&owner.uid) == volume.metadata.uid.as_ref())
    };
    if claim.is_some_and(|claim| !is_owned(claim)) {
        return Err(Verdict::no(
            "ClaimTaken",
            format!("another claim is named {name}; delete it, or use another name"),
        ));
    }
    if let Some(persistent) = observed.persistent.as_deref() {
        check(volume, bytes, persistent)?;
        let class = persistent.spec.as_ref().and_then(|spec| spec.storage_class_name.clone());
        plan.actions.extend(match claim {
            _ if !belongs(persistent, volume) || reclaim_policy(persistent) != "Retain" => {
                let metadata = json!({"annotations": {VOLUME_UID: volume.uid()}});
                let patch =
                    json!({"metadata": metadata, "spec": {"persistentVolumeReclaimPolicy": "Retain"}});
                Some(Action::Patch(Target::of(persistent), patch))
            }
            // A claim that asks for more than its volume has is never bound.
            None => Some(create_claim(
                volume,
                bytes.min(capacity(persistent).unwrap_or(bytes)),
                &class.unwrap_or_default(),
            )),
            Some(claim) if is_bound(claim) && requested(claim) < Some(bytes) => {
                let resources = json!({"requests": {"storage": Size::exactly(bytes)}});
                Some(Action::Patch(Target::of(claim), json!({"spec": {"resources": resources}})))
            }
            Some(claim) => bind(persistent, claim),
        });
        return Ok(());
    }
    let no_pool =
        || Verdict::no("PoolNotFound", format!("there is no Pool {}; see `kubectl get pools`", spec.pool));
    let pool = observed.pool.as_deref().ok_or_else(no_pool)?;
    let driver = spec.kind.driver();
    let Some(claim) = claim else {
        plan.actions.push(create_claim(volume, bytes, &pool.class_name(driver)));
        return Ok(());
    };
    let (class, has_filesystem) = (&pool.spec.storage_class, fs_type(volume).is_some());
    plan.order = Some(Order {
        driver,
        name: persistent_name(volume),
        bytes,
        parameters: pool.parameters(driver)?,
        access_modes: vec![access_mode(volume).into()],
        is_raw: spec.volume_mode == VolumeMode::Block,
        fs_type: fs_type(volume).map(str::to_owned),
        // The class's options may not suit another filesystem.
        mount_options: if has_filesystem && class.fs_type == spec.fs_type {
            class.mount_options.clone()
        } else {
            Vec::new()
        },
        class: claim.spec.as_ref().and_then(|spec| spec.storage_class_name.clone()).unwrap_or_default(),
        reclaim_policy: "Retain".into(),
        claim: claim_reference(claim),
        annotations: json!({VOLUME_UID: volume.uid()}),
        source: None,
        attributes: None,
    });
    Ok(())
}

/// Whether the volume may have the PersistentVolume of its name, which an earlier one may have left.
fn check(volume: &Volume, bytes: u64, persistent: &PersistentVolume) -> Result<(), Verdict> {
    let (name, is_own) = (persistent.name_any(), belongs(persistent, volume));
    if !is_own && (reclaim_policy(persistent) == "Delete" || persistent.metadata.deletion_timestamp.is_some())
    {
        return Err(Verdict::no(
            "Starting",
            format!("waiting for {name}, of an earlier Volume, to be deleted"),
        ));
    }
    let source = source(persistent).filter(|_| is_reserved(persistent, volume));
    let source = source
        .ok_or_else(|| Verdict::no("VolumeTaken", format!("{name} is no longer reserved for its claim")))?;
    let pool = source.volume_attributes.as_ref().and_then(|attributes| attributes.get(POOL_PARAMETER));
    let (size, kind) = (capacity(persistent).unwrap_or_default(), source.fs_type.as_deref());
    let is_alike = source.driver == volume.spec.kind.driver().name() && kind == fs_type(volume);
    if is_own || (pool == Some(&volume.spec.pool.0) && size >= bytes && is_alike) {
        return Ok(());
    }
    let message = format!(
        "an earlier Volume of this name left {name} ({}, pool {}, {}); delete this one, which erases nothing, and \
         apply one that matches or has another name",
        Size::exactly(size),
        pool.map_or("unknown", String::as_str),
        kind.unwrap_or(if source.driver == VolumeType::Block.driver().name() {
            "Block"
        } else {
            "shared filesystem"
        }),
    );
    Err(Verdict::no("RetainedDataDiffers", message))
}

fn create_claim(volume: &Volume, bytes: u64, class: &str) -> Action {
    let spec = json!({
        "accessModes": [access_mode(volume)],
        "resources": {"requests": {"storage": Size::exactly(bytes)}},
        "storageClassName": class,
        "volumeMode": volume.spec.volume_mode,
        "volumeName": persistent_name(volume),
    });
    let manifest = Manifest::new::<PersistentVolumeClaim>(
        volume.namespace().as_deref(),
        &volume.name_any(),
        json!({"spec": spec}),
    );
    Action::Create(manifest.owned_by(owner_reference(volume)))
}

fn belongs(persistent: &PersistentVolume, volume: &Volume) -> bool {
    persistent.annotations().get(VOLUME_UID) == volume.metadata.uid.as_ref()
}

fn is_reserved(persistent: &PersistentVolume, volume: &Volume) -> bool {
    claim_of(persistent) == volume.metadata.namespace.as_deref().zip(volume.metadata.name.as_deref())
}

fn access_mode(volume: &Volume) -> &'static str {
    if volume.spec.kind == VolumeType::Block { "ReadWriteOnce" } else { "ReadWriteMany" }
}

fn fs_type(volume: &Volume) -> Option<&'static str> {
    match (volume.spec.volume_mode, volume.spec.fs_type) {
        _ if volume.spec.kind == VolumeType::Filesystem => None,
        (VolumeMode::Block, _) => None,
        (VolumeMode::Filesystem, FsType::Ext4) => Some("ext4"),
        (VolumeMode::Filesystem, FsType::Xfs) => Some("xfs"),
    }
}
