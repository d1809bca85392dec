//! The claims that monitors and OSDs keep their data on.
//!
//! Invariant: a claim has no owner and its volume is set to Retain, so no deletion reaches the data. A
//! claim that is made again gets the volume that it had.

use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use kube::ResourceExt;
use serde_json::json;

use super::Observed;
use crate::api::ClaimTemplate;
use crate::api::conditions::Verdict;
use crate::csi::objects::{bind, claim_of, reclaim_policy, volume_name};
use crate::kubernetes::{Action, Manifest, Target};
use crate::pool::is_our_class;

/// Refuses a class of our own: a cluster cannot start from disks that it serves.
pub fn check(template: &ClaimTemplate, observed: &Observed) -> Result<(), Verdict> {
    let name = &template.storage_class_name;
    match observed.classes.iter().any(|class| is_our_class(class) && class.name_any() == name.0) {
        true => Err(Verdict::no(
            "OwnStorageClass",
            format!("Cuttle itself serves the class {name}; name another class"),
        )),
        false => Ok(()),
    }
}

pub fn plan(
    namespace: &str,
    name: &str,
    template: Option<&ClaimTemplate>,
    observed: &Observed,
) -> Option<Action> {
    let had_it = |volume: &&PersistentVolume| claim_of(volume) == Some((namespace, name));
    let mut volumes = observed.volumes.iter().map(|volume| &**volume).filter(had_it);
    let Some(claim) = observed.claims.iter().find(|claim| claim.name_any() == name) else {
        let template = template?;
        let retained = volumes.filter(|volume| reclaim_policy(volume) == "Retain");
        let former = retained.max_by_key(|volume| volume.creation_timestamp()).and_then(|volume| {
            let spec = volume.spec.as_ref()?;
            Some(json!({
                "volumeName": volume.name_any(),
                "storageClassName": spec.storage_class_name.as_deref().unwrap_or_default(),
                "volumeMode": spec.volume_mode,
                "resources": {"requests": spec.capacity},
            }))
        });
        let mut spec = former.unwrap_or_else(|| {
            json!({
                "storageClassName": template.storage_class_name,
                "volumeMode": template.volume_mode,
                "resources": {"requests": {"storage": template.size}},
            })
        });
        spec["accessModes"] = json!(["ReadWriteOnce"]);
        return Some(Action::Create(Manifest::new::<PersistentVolumeClaim>(
            Some(namespace),
            name,
            json!({"spec": spec}),
        )));
    };
    let volume = volumes.find(|volume| volume_name(claim) == Some(&volume.name_any()))?;
    if reclaim_policy(volume) != "Retain" {
        return Some(Action::Patch(
            Target::of(volume),
            json!({"spec": {"persistentVolumeReclaimPolicy": "Retain"}}),
        ));
    }
    bind(volume, claim)
}
