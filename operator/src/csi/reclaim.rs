//! Deletes the volume of a released PersistentVolume. This is the only place where the operator deletes one.
//!
//! Invariant: a volume is deleted only while the API server itself, not a cache, shows its
//! PersistentVolume as ours, Released and of policy Delete. A volume that lacks one is never deleted.

use std::sync::Arc;

use futures::FutureExt;
use k8s_openapi::api::core::v1::PersistentVolume;
use k8s_openapi::api::storage::v1::VolumeAttachment;
use kube::ResourceExt;
use kube::runtime::reflector::ObjectRef;

use super::objects::{self, PROVISIONED_BY, RECLAIM_FINALIZER};
use crate::api::Driver;
use crate::context::{Context, Failure};
use crate::kubernetes::controller::{Again, Controller};
use crate::kubernetes::{Action, Target};

#[derive(Debug, PartialEq)]
enum Step {
    Finalizer(Action),
    /// Deletes the volume with this handle, and then does the action.
    Erase(Driver, String, Action),
}

pub async fn run(context: &Context) {
    let attached = |attachment: &VolumeAttachment| {
        attachment.spec.source.persistent_volume_name.as_deref().map(ObjectRef::new)
    };
    Controller::new(&context.persistent_volumes)
        .one_on(context.attachments.changes(), attached)
        .all_on(context.storage.offers())
        .run(|volume| reconcile(volume, context).boxed())
        .await;
}

async fn reconcile(volume: Arc<PersistentVolume>, context: &Context) -> Result<Again, Failure> {
    let name = volume.name_any();
    let holds_it =
        |attachment: &VolumeAttachment| attachment.spec.source.persistent_volume_name.as_ref() == Some(&name);
    let action = match plan(&volume, || context.attachments.store().find(holds_it).is_some()) {
        None => return Ok(None),
        Some(Step::Finalizer(action)) => action,
        Some(Step::Erase(driver, handle, then)) => {
            if !context.is_current(&*volume).await? {
                // The cache is about to bring the change.
                return Ok(None);
            }
            if let Err(error) = context.storage.delete_volume(driver, handle).await {
                context
                    .writer
                    .run([Action::warn(Target::of(&*volume), "VolumeFailedDelete", &error)])
                    .await?;
                return Err(error.into());
            }
            then
        }
    };
    Ok(context.writer.run([action]).await.map(|()| None)?)
}

fn plan(volume: &PersistentVolume, is_attached: impl Fn() -> bool) -> Option<Step> {
    let (driver, handle) = objects::handle(volume)?;
    volume.annotations().get(PROVISIONED_BY).filter(|maker| *maker == driver.name())?;
    let finalizer = |wanted| Action::finalizer(volume, RECLAIM_FINALIZER, wanted);
    let erase = |then| (!is_attached()).then(|| Step::Erase(driver, handle.clone(), then));
    let is_deleted = volume.metadata.deletion_timestamp.is_some();
    match (objects::reclaim_policy(volume) == "Delete", objects::phase(volume), is_deleted) {
        (true, Some("Released"), false) => erase(Action::Delete(Target::of(volume))),
        (true, Some("Released"), true) => erase(finalizer(false)?),
        (true, _, false) => finalizer(true).map(Step::Finalizer),
        // Its claim's deletion will release it.
        (true, Some("Bound"), true) => None,
        (true, _, true) | (false, _, _) => finalizer(false).map(Step::Finalizer),
    }
}

#[cfg(test)]
mod tests {
    use cuttle_node::csi::DRIVER;
    use serde_json::json;

    use super::*;
    use crate::testing::{DELETED, merged, object, summary};

    #[test]
    fn only_a_released_detached_volume_of_policy_delete_is_erased() {
        let doomed = json!({
            "metadata": {"annotations": {PROVISIONED_BY: DRIVER}, "finalizers": [RECLAIM_FINALIZER]},
            "spec": {"csi": {"driver": DRIVER, "volumeHandle": "id"}, "persistentVolumeReclaimPolicy": "Delete"},
            "status": {"phase": "Released"},
        });
        let state = |phase, deleted: bool| json!({"metadata": {"deletionTimestamp": deleted.then_some(DELETED)}, "status": {"phase": phase}});
        let bare = json!({"metadata": {"finalizers": []}});
        let cases = [
            ("released", json!({}), false, "erase, delete PersistentVolume pv"),
            ("released and deleted", state("Released", true), false, "erase, patch PersistentVolume pv"),
            ("already erased", merged(state("Released", true), bare.clone()), false, ""),
            ("attached", json!({}), true, ""),
            ("bound", state("Bound", false), false, ""),
            (
                "bound, newly of policy Delete",
                merged(state("Bound", false), bare),
                false,
                "patch PersistentVolume pv",
            ),
            ("deleted while bound", state("Bound", true), false, ""),
            ("deleted while available", state("Available", true), false, "patch PersistentVolume pv"),
            (
                "retained",
                json!({"spec": {"persistentVolumeReclaimPolicy": "Retain"}}),
                false,
                "patch PersistentVolume pv",
            ),
            ("made by hand", json!({"metadata": {"annotations": null}}), false, ""),
            ("another driver's", json!({"spec": {"csi": {"driver": "other"}}}), false, ""),
        ];
        for (name, change, is_attached, expected) in cases {
            let step = match plan(&object("pv", merged(doomed.clone(), change)), || is_attached) {
                None => String::new(),
                Some(Step::Finalizer(action)) => summary(&[action]).concat(),
                Some(Step::Erase(_, _, action)) => format!("erase, {}", summary(&[action]).concat()),
            };
            assert_eq!(step, expected, "{name}");
        }
    }
}
