//! What a new claim starts as a copy of: a snapshot, or another claim.
//!
//! Invariant: a claim copies only what its own namespace holds. A `VolumeSnapshot` can name any content, so
//! the content must name it in turn.

use std::sync::Arc;

use cuttle_proto::csi::volume_content_source::{SnapshotSource, Type, VolumeSource};
use futures::FutureExt;
use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use kube::ResourceExt;
use kube::runtime::reflector::ObjectRef;

use super::objects;
use crate::api::foreign::{SNAPSHOT_GROUP, VolumeSnapshot, VolumeSnapshotContent};
use crate::api::{Driver, Size};
use crate::context::{Context, Failure};
use crate::kubernetes::Action;
use crate::kubernetes::controller::{Again, Controller};

/// Held by a claim while another waits to become its clone.
const CLONING: &str = "provisioner.storage.kubernetes.io/cloning-protection";
const ALLOW_MODE_CHANGE: &str = "snapshot.storage.kubernetes.io/allow-volume-mode-change";

#[derive(Debug, PartialEq)]
pub enum Source<'a> {
    Snapshot(&'a str),
    Claim(&'a str),
    /// Of a kind that a populator knows, or in another namespace, which only a populator can allow.
    Foreign,
}

pub fn named_by(claim: &PersistentVolumeClaim) -> Option<Source<'_>> {
    let spec = claim.spec.as_ref()?;
    let (group, kind, name) = match (&spec.data_source_ref, &spec.data_source) {
        (Some(source), _) if source.namespace.is_some() && source.namespace != claim.namespace() => {
            return Some(Source::Foreign);
        }
        (Some(source), _) => (&source.api_group, &source.kind, &source.name),
        (None, source) => source.as_ref().map(|source| (&source.api_group, &source.kind, &source.name))?,
    };
    Some(match (group.as_deref().unwrap_or_default(), kind.as_str()) {
        ("", "PersistentVolumeClaim") => Source::Claim(name),
        (SNAPSHOT_GROUP, "VolumeSnapshot") => Source::Snapshot(name),
        _ => Source::Foreign,
    })
}

/// What the driver is to copy, if anything, and what must be done before. An error may pass by itself.
pub fn resolve(
    claim: &PersistentVolumeClaim,
    driver: Driver,
    context: &Context,
) -> Result<(Option<Type>, Option<Action>), String> {
    let namespace = claim.namespace();
    match named_by(claim) {
        None | Some(Source::Foreign) => Ok((None, None)),
        Some(Source::Snapshot(name)) => {
            let snapshot = context.snapshots.get(namespace.as_deref(), name);
            let snapshot =
                snapshot.ok_or_else(|| format!("there is no VolumeSnapshot {name} in this namespace"))?;
            let content = snapshot.status.bound_volume_snapshot_content_name.as_ref();
            let content = content.and_then(|name| context.snapshot_contents.get(None, name));
            Ok((Some(restore(claim, driver, &snapshot, content.as_deref())?), None))
        }
        Some(Source::Claim(name)) => {
            let original = context.claims.get(namespace.as_deref(), name);
            let original = original.filter(|original| original.metadata.deletion_timestamp.is_none());
            let original = original.ok_or_else(|| format!("there is no claim {name} in this namespace"))?;
            let volume = objects::bound_volume(&original, context);
            let volume = volume.ok_or_else(|| format!("waiting for the claim {name} to be bound"))?;
            Ok((Some(clone(claim, driver, &volume)?), Action::finalizer(&*original, CLONING, true)))
        }
    }
}

/// Lets go of each claim of ours that no other waits to copy.
pub async fn run(context: &Context) {
    let original = |claim: &PersistentVolumeClaim| match named_by(claim)? {
        Source::Claim(name) => Some(ObjectRef::new(name).within(&claim.namespace()?)),
        _ => None,
    };
    Controller::new(&context.claims)
        .one_on(context.claims.changes(), original)
        .run(|claim| release(claim, context).boxed())
        .await;
}

async fn release(claim: Arc<PersistentVolumeClaim>, context: &Context) -> Result<Again, Failure> {
    let Some(action) = Action::finalizer(&*claim, CLONING, false) else { return Ok(None) };
    let is_ours =
        objects::bound_volume(&claim, context).is_some_and(|volume| objects::source(&volume).is_some());
    let waits = |other: &PersistentVolumeClaim| {
        other.metadata.namespace == claim.metadata.namespace
            && objects::volume_name(other).is_none()
            && named_by(other) == Some(Source::Claim(&claim.name_any()))
    };
    if is_ours && context.claims.store().find(waits).is_none() {
        context.writer.run([action]).await?;
    }
    Ok(None)
}

fn restore(
    claim: &PersistentVolumeClaim,
    driver: Driver,
    snapshot: &VolumeSnapshot,
    content: Option<&VolumeSnapshotContent>,
) -> Result<Type, String> {
    let name = snapshot.name_any();
    if snapshot.metadata.deletion_timestamp.is_some() {
        return Err(format!("the VolumeSnapshot {name} is being deleted; restore another"));
    }
    let ready = content.filter(|_| snapshot.status.ready_to_use);
    let (content, snapshot_id) = ready
        .and_then(|content| Some((content, content.status.snapshot_handle.clone()?)))
        .ok_or_else(|| format!("waiting for the VolumeSnapshot {name} to be ready"))?;
    let (owner, own) = (&content.spec.volume_snapshot_ref, &snapshot.metadata);
    if (&owner.uid, &owner.namespace, &owner.name) != (&own.uid, &own.namespace, &own.name) {
        return Err(format!("the content of the VolumeSnapshot {name} belongs to another; restore that one"));
    }
    let may_change = content.annotations().get(ALLOW_MODE_CHANGE).is_some_and(|allowed| allowed == "true");
    let mode = content.spec.source_volume_mode.as_deref().filter(|_| !may_change);
    check_fit(claim, driver, &content.spec.driver, content.status.restore_size, mode)?;
    Ok(Type::Snapshot(SnapshotSource { snapshot_id }))
}

fn clone(claim: &PersistentVolumeClaim, driver: Driver, volume: &PersistentVolume) -> Result<Type, String> {
    let source = objects::source(volume).ok_or("the source is not on Cuttle; copy its files instead")?;
    let mode = volume.spec.as_ref().and_then(|spec| spec.volume_mode.as_deref());
    check_fit(claim, driver, &source.driver, objects::capacity(volume).unwrap_or_default(), mode)?;
    Ok(Type::Volume(VolumeSource { volume_id: source.volume_handle.clone() }))
}

fn check_fit(
    claim: &PersistentVolumeClaim,
    driver: Driver,
    source_driver: &str,
    source_bytes: u64,
    source_mode: Option<&str>,
) -> Result<(), String> {
    let mode = claim.spec.as_ref().and_then(|spec| spec.volume_mode.as_deref()).unwrap_or("Filesystem");
    if source_driver != driver.name() {
        Err(format!("the source belongs to {source_driver}; choose a StorageClass of that driver"))
    } else if objects::requested(claim) < Some(source_bytes) {
        Err(format!("the source has {}; ask for at least that much", Size::exactly(source_bytes)))
    } else if let Some(source_mode) = source_mode.filter(|source_mode| *source_mode != mode) {
        Err(format!("the source has volumeMode {source_mode}; ask for the same"))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::testing::{DELETED, merged, object};

    fn claim(spec: Value) -> PersistentVolumeClaim {
        let spec = merged(json!({"resources": {"requests": {"storage": "2Gi"}}}), spec);
        object("copy", json!({"metadata": {"namespace": "shop"}, "spec": spec}))
    }

    #[test]
    fn a_claim_restores_only_a_ready_snapshot_of_its_own_that_fits() {
        let snapshot = json!({"metadata": {"namespace": "shop"}, "status": {"readyToUse": true}});
        let owner = json!({"namespace": "shop", "name": "daily", "uid": "uid-of-daily"});
        let content = json!({
            "spec": {"driver": Driver::Block.name(), "volumeSnapshotRef": owner, "sourceVolumeMode": "Filesystem"},
            "status": {"snapshotHandle": "v@s", "restoreSize": 1u64 << 30},
        });
        let (same, spec) = (|| json!({}), |spec| json!({"spec": spec}));
        let raw = spec(json!({"sourceVolumeMode": "Block"}));
        let allowed = merged(raw.clone(), json!({"metadata": {"annotations": {ALLOW_MODE_CHANGE: "true"}}}));
        let cases = [
            ("larger", same(), same(), "v@s"),
            ("not ready", json!({"status": null}), same(), "waiting"),
            ("going", json!({"metadata": {"deletionTimestamp": DELETED}}), same(), "being deleted"),
            (
                "another tenant's",
                same(),
                spec(json!({"volumeSnapshotRef": {"namespace": "bank"}})),
                "belongs to another",
            ),
            (
                "a namesake's",
                same(),
                spec(json!({"volumeSnapshotRef": {"uid": "former"}})),
                "belongs to another",
            ),
            ("another driver's", same(), spec(json!({"driver": "other"})), "belongs to other"),
            ("smaller", same(), json!({"status": {"restoreSize": 3u64 << 30}}), "has 3Gi"),
            ("a raw device as a filesystem", same(), raw, "volumeMode Block"),
            ("the same, allowed", same(), allowed, "v@s"),
        ];
        for (name, of_snapshot, of_content, expected) in cases {
            let snapshot = object("daily", merged(snapshot.clone(), of_snapshot));
            let content = object("content", merged(content.clone(), of_content));
            let outcome =
                format!("{:?}", restore(&claim(json!({})), Driver::Block, &snapshot, Some(&content)));
            assert!(outcome.contains(expected), "{name}: {outcome}");
        }
    }

    #[test]
    fn a_source_in_another_namespace_is_not_taken_for_its_namesake() {
        let from = |namespace| {
            claim(
                json!({"dataSourceRef": {"kind": "PersistentVolumeClaim", "name": "a", "namespace": namespace}}),
            )
        };
        assert_eq!(named_by(&from("shop")), Some(Source::Claim("a")));
        assert_eq!(named_by(&from("bank")), Some(Source::Foreign));
    }
}
