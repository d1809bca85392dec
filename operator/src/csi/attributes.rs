//! Gives a bound claim's volume the limits of its `VolumeAttributesClass`.
//!
//! Invariant: a claim's status names a class as current only after the volume has its parameters.

use std::collections::HashMap;
use std::sync::Arc;

use cuttle_proto::csi::ControllerModifyVolumeRequest;
use futures::FutureExt;
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use serde_json::json;

use super::objects;
use crate::api::Driver;
use crate::api::foreign::VolumeAttributesClass;
use crate::context::{Context, Failure};
use crate::kubernetes::controller::{Again, Controller};
use crate::kubernetes::{Action, Target};

const CONDITIONS: [&str; 2] = ["ModifyingVolume", "ModifyVolumeError"];

pub async fn run(context: &Context) {
    Controller::new(&context.claims)
        .one_on(context.persistent_volumes.changes(), objects::claimant)
        .all_on(context.attribute_classes.changes())
        .all_on(context.storage.offers())
        .run(|claim| reconcile(claim, context).boxed())
        .await;
}

/// The parameters of the class `name`, or why the driver cannot have them.
pub fn parameters(
    name: &str,
    class: Option<&VolumeAttributesClass>,
    driver: Driver,
) -> Result<HashMap<String, String>, String> {
    match class {
        None => Err(format!("there is no VolumeAttributesClass {name}; create it")),
        Some(class) if class.driver_name != driver.name() => Err(format!(
            "the VolumeAttributesClass {} is for {}; choose one for {}",
            class.name_any(),
            class.driver_name,
            driver.name()
        )),
        Some(class) => Ok(class.parameters.clone().into_iter().collect()),
    }
}

async fn reconcile(claim: Arc<PersistentVolumeClaim>, context: &Context) -> Result<Again, Failure> {
    let Some(volume) = objects::bound_volume(&claim, context) else { return Ok(None) };
    let (Some((driver, volume_id)), Some(status)) = (objects::handle(&volume), &claim.status) else {
        return Ok(None);
    };
    let wanted = objects::attributes_class(&claim);
    if wanted == status.current_volume_attributes_class_name.as_ref() && status.modify_volume_status.is_none()
    {
        return Ok(None);
    }
    let Some(name) = wanted else {
        return Ok(context.writer.run([settle(&claim)]).await.map(|()| None)?);
    };
    let class = context.attribute_classes.get(None, name);
    let actions = match parameters(name, class.as_deref(), driver) {
        Err(cause) => refuse(&claim, if class.is_none() { "Pending" } else { "Infeasible" }, &cause),
        Ok(mutable_parameters) => {
            let request = ControllerModifyVolumeRequest { volume_id, mutable_parameters };
            match context.storage.modify(driver, request).await {
                Ok(()) => vec![
                    Action::Patch(Target::of(&*volume), json!({"spec": {"volumeAttributesClassName": name}})),
                    settle(&claim),
                ],
                Err(error) if error.is_final() => refuse(&claim, "Infeasible", &error.to_string()),
                Err(error) => {
                    // It may have taken effect, so a return to the current class must apply that again.
                    context.writer.run(refuse(&claim, "InProgress", &error.to_string())).await?;
                    return Err(error.into());
                }
            }
        }
    };
    Ok(context.writer.run(actions).await.map(|()| None)?)
}

fn settle(claim: &PersistentVolumeClaim) -> Action {
    let status = json!({
        "currentVolumeAttributesClassName": objects::attributes_class(claim),
        "modifyVolumeStatus": null,
        "conditions": objects::conditions(claim, &CONDITIONS, None),
    });
    Action::PatchStatus(Target::of(claim), status)
}

/// Says why the claim lacks its class, unless that has been said.
fn refuse(claim: &PersistentVolumeClaim, state: &str, cause: &str) -> Vec<Action> {
    let progress =
        json!({"targetVolumeAttributesClassName": objects::attributes_class(claim), "status": state});
    if json!(claim.status)["modifyVolumeStatus"] == progress {
        return Vec::new();
    }
    let conditions = objects::conditions(claim, &CONDITIONS, Some(("ModifyVolumeError", cause)));
    vec![
        Action::PatchStatus(
            Target::of(claim),
            json!({"modifyVolumeStatus": progress, "conditions": conditions}),
        ),
        Action::warn(Target::of(claim), "VolumeModifyFailed", cause),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{merged, object};

    #[test]
    fn only_a_class_of_the_volumes_driver_gives_parameters() {
        let class = |driver: &str| object("slow", json!({"driverName": driver, "parameters": {"iops": "9"}}));
        assert_eq!(
            parameters("slow", Some(&class(Driver::Block.name())), Driver::Block).unwrap()["iops"],
            "9"
        );
        assert!(
            parameters("slow", Some(&class("other")), Driver::Block).unwrap_err().contains("is for other")
        );
        assert!(parameters("slow", None, Driver::Block).unwrap_err().contains("there is no"));
    }

    #[test]
    fn a_refusal_is_written_once() {
        let claim = json!({"spec": {"volumeAttributesClassName": "slow"}});
        let first = refuse(&object("data", claim.clone()), "Pending", "absent");
        let Action::PatchStatus(_, status) = &first[0] else { panic!("{first:?}") };
        let told = object("data", merged(claim, json!({"status": status})));
        assert_eq!(refuse(&told, "Pending", "absent"), []);
        assert_eq!(refuse(&told, "Infeasible", "misspelt").len(), 2);
    }
}
