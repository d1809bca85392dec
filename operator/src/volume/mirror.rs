//! A `Volume` that shows a claim. The claim owns it, and nothing done to it reaches the data.

use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use kube::ResourceExt;
use serde_json::json;

use super::{Observed, Plan};
use crate::api::conditions::Verdict;
use crate::api::{DeletionPolicy, Driver, Size, Volume, VolumeType};
use crate::csi::objects::{POOL_PARAMETER, capacity, is_bound, reclaim_policy, source};
use crate::kubernetes::{Action, Manifest, Target, owner_reference};
use crate::storage::Usage;

pub fn is_mirror(volume: &Volume) -> bool {
    volume
        .owner_references()
        .iter()
        .any(|owner| owner.kind == "PersistentVolumeClaim" && owner.name == volume.name_any())
}

/// The mirror of a claim that is bound to a volume of ours, and is not a declared volume's.
pub fn create(
    claim: &PersistentVolumeClaim,
    persistent: &PersistentVolume,
    usage: Option<&Usage>,
) -> Option<Action> {
    let is_declared = claim.owner_references().iter().any(|owner| owner.kind == "Volume");
    if is_declared || !is_bound(claim) || claim.metadata.deletion_timestamp.is_some() {
        return None;
    }
    let (source, spec) = (source(persistent)?, persistent.spec.as_ref()?);
    let pool = source.volume_attributes.as_ref().and_then(|attributes| attributes.get(POOL_PARAMETER));
    let spec = json!({
        "type": if source.driver == Driver::Block.name() { VolumeType::Block } else { VolumeType::Filesystem },
        "size": Size::exactly(capacity(persistent)?),
        "pool": pool.or(usage.map(|usage| &usage.pool))?,
        "deletionPolicy": policy(persistent),
        "volumeMode": spec.volume_mode,
        "fsType": source.fs_type.as_ref().filter(|fs_type| *fs_type == "xfs"),
    });
    let manifest =
        Manifest::new::<Volume>(claim.namespace().as_deref(), &claim.name_any(), json!({"spec": spec}));
    Some(Action::Create(manifest.owned_by(owner_reference(claim))))
}

pub fn plan(volume: &Volume, observed: &Observed) -> Plan {
    let is_owner = |claim: &PersistentVolumeClaim| {
        volume.owner_references().iter().any(|owner| Some(&owner.uid) == claim.metadata.uid.as_ref())
    };
    let persistent =
        observed.persistent.as_deref().filter(|_| observed.claim.as_deref().is_some_and(is_owner));
    let Some(persistent) = persistent else {
        return Plan {
            problem: Some(Verdict::no("ClaimGone", "the claim that it shows has gone")),
            ..Plan::default()
        };
    };
    if let Some(bytes) = capacity(persistent).filter(|bytes| volume.spec.size.bytes() != Ok(*bytes)) {
        let action = match volume.spec.size.bytes() {
            Ok(shown) if shown < bytes => {
                Action::Patch(Target::of(volume), json!({"spec": {"size": Size::exactly(bytes)}}))
            }
            // Its size was raised by hand and cannot be lowered, so a new mirror takes its place.
            _ => Action::Delete(Target::of(volume)),
        };
        return Plan { actions: vec![action], ..Plan::default() };
    }
    if volume.spec.deletion_policy == policy(persistent) {
        return Plan::default();
    }
    let note = format!(
        "deletionPolicy follows the reclaim policy of the PersistentVolume {}",
        persistent.name_any()
    );
    let actions = vec![
        Action::Patch(Target::of(volume), json!({"spec": {"deletionPolicy": policy(persistent)}})),
        Action::note(Target::of(volume), "PolicyCopied", note),
    ];
    Plan { actions, ..Plan::default() }
}

fn policy(persistent: &PersistentVolume) -> DeletionPolicy {
    if reclaim_policy(persistent) == "Delete" { DeletionPolicy::Delete } else { DeletionPolicy::Retain }
}
