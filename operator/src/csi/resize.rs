//! Grows the volume of a claim that asks for more. The kubelet finishes whatever a node must do.
//!
//! Invariant: the claim's status counts the new size against the quota before the volume grows, and the
//! PersistentVolume never shows more than the volume has. Nothing shrinks.

use std::sync::Arc;

use cuttle_proto::csi::ControllerExpandVolumeResponse;
use futures::FutureExt;
use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use kube::ResourceExt;
use serde_json::{Value, json};

use super::objects::{self, capacity, storage};
use crate::api::Size;
use crate::context::{Context, Failure};
use crate::kubernetes::controller::{Again, Controller};
use crate::kubernetes::{Action, Target};

const IN_PROGRESS: &str = "ControllerResizeInProgress";
const INFEASIBLE: &str = "ControllerResizeInfeasible";
const CONDITIONS: [&str; 4] =
    ["Resizing", "FileSystemResizePending", "ControllerResizeError", "NodeResizeError"];
/// Without it, each kubelet that mounts a shared claim calls its driver.
const NO_NODE_WORK: &str = "volume.kubernetes.io/node-expansion-not-required";

#[derive(Debug, PartialEq)]
enum Step {
    Begin(Box<Action>),
    Grow(u64),
}

pub async fn run(context: &Context) {
    Controller::new(&context.claims)
        .one_on(context.persistent_volumes.changes(), objects::claimant)
        .all_on(context.storage.offers())
        .run(|claim| reconcile(claim, context).boxed())
        .await;
}

async fn reconcile(claim: Arc<PersistentVolumeClaim>, context: &Context) -> Result<Again, Failure> {
    let Some(volume) = objects::bound_volume(&claim, context) else { return Ok(None) };
    let Some((driver, handle)) = objects::handle(&volume) else { return Ok(None) };
    let actions = match plan(&claim, &volume) {
        None => Vec::new(),
        Some(Step::Begin(action)) => vec![*action],
        Some(Step::Grow(bytes)) => match context.storage.expand(driver, handle, bytes).await {
            Ok(grown) => finish(&claim, &volume, grown),
            Err(error) => {
                context.writer.run([Action::warn(Target::of(&*claim), "VolumeResizeFailed", &error)]).await?;
                if !error.is_final() {
                    return Err(error.into());
                }
                let condition = ("ControllerResizeError", &*error.to_string());
                vec![report(&claim, json!({}), Some(INFEASIBLE), Some(condition))]
            }
        },
    };
    Ok(context.writer.run(actions).await.map(|()| None)?)
}

fn plan(claim: &PersistentVolumeClaim, volume: &PersistentVolume) -> Option<Step> {
    let (status, wanted) = (claim.status.as_ref()?, objects::requested(claim)?);
    if wanted <= storage(&status.capacity)? {
        return None;
    }
    let state = status.allocated_resource_statuses.as_ref().and_then(|states| states.get("storage"));
    let is_counted = storage(&status.allocated_resources) == Some(wanted);
    match state.map(String::as_str) {
        Some(IN_PROGRESS) if is_counted => Some(Step::Grow(wanted)),
        Some(INFEASIBLE) if is_counted => None,
        Some(state) if state.starts_with("NodeResize") && capacity(volume) >= Some(wanted) => None,
        _ => {
            let counted = json!({"allocatedResources": {"storage": Size::exactly(wanted)}});
            Some(Step::Begin(report(claim, counted, Some(IN_PROGRESS), Some(("Resizing", ""))).into()))
        }
    }
}

fn finish(
    claim: &PersistentVolumeClaim,
    volume: &PersistentVolume,
    grown: ControllerExpandVolumeResponse,
) -> Vec<Action> {
    let bytes = grown.capacity_bytes.unsigned_abs();
    let size = json!({"capacity": {"storage": Size::exactly(bytes)}});
    let enlarge =
        (capacity(volume) < Some(bytes)).then(|| Action::Patch(Target::of(volume), json!({"spec": size})));
    let then = if grown.node_expansion_required {
        let condition = ("FileSystemResizePending", "the node finishes this, once a pod uses the claim");
        report(claim, json!({}), Some("NodeResizePending"), Some(condition))
    } else if claim.annotations().contains_key(NO_NODE_WORK) {
        report(claim, size, None, None)
    } else {
        // The next pass comes here again.
        Action::Patch(Target::of(claim), json!({"metadata": {"annotations": {NO_NODE_WORK: "true"}}}))
    };
    enlarge.into_iter().chain([then]).collect()
}

fn report(
    claim: &PersistentVolumeClaim,
    mut status: Value,
    state: Option<&str>,
    condition: Option<(&str, &str)>,
) -> Action {
    status["allocatedResourceStatuses"] = json!({"storage": state});
    status["conditions"] = objects::conditions(claim, &CONDITIONS, condition);
    Action::PatchStatus(Target::of(claim), status)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{merged, object, summary};

    fn claim(wanted: &str, counted: Option<&str>, state: Option<&str>) -> Value {
        let status = json!({
            "capacity": {"storage": "1Gi"},
            "allocatedResources": {"storage": counted},
            "allocatedResourceStatuses": {"storage": state},
            "conditions": [{"type": "ModifyingVolume", "status": "True"}, {"type": "Resizing", "status": "True"}],
        });
        json!({"spec": {"resources": {"requests": {"storage": wanted}}}, "status": status})
    }

    fn volume(size: &str) -> PersistentVolume {
        object("pv", json!({"spec": {"capacity": {"storage": size}}}))
    }

    #[test]
    fn a_volume_grows_only_after_the_quota_counts_it() {
        let pending = Some("NodeResizePending");
        let cases = [
            ("large enough", claim("1Gi", None, None), "1Gi", ""),
            ("asks for more", claim("2Gi", None, None), "1Gi", "begin"),
            ("counted", claim("2Gi", Some("2Gi"), Some(IN_PROGRESS)), "1Gi", "grow"),
            ("raised meanwhile", claim("3Gi", Some("2Gi"), Some(IN_PROGRESS)), "1Gi", "begin"),
            ("the kubelet's turn", claim("2Gi", Some("2Gi"), pending), "2Gi", ""),
            ("raised before a pod came", claim("3Gi", Some("2Gi"), pending), "2Gi", "begin"),
            ("refused", claim("9Pi", Some("9Pi"), Some(INFEASIBLE)), "1Gi", ""),
            ("lowered after a refusal", claim("2Gi", Some("9Pi"), Some(INFEASIBLE)), "1Gi", "begin"),
        ];
        for (name, claim, size, expected) in cases {
            let step = match plan(&object("data", claim), &volume(size)) {
                None => "",
                Some(Step::Begin(_)) => "begin",
                Some(Step::Grow(_)) => "grow",
            };
            assert_eq!(step, expected, "{name}");
        }
    }

    #[test]
    fn the_claim_shows_its_new_size_only_when_no_node_has_work() {
        let before = claim("2Gi", Some("2Gi"), Some(IN_PROGRESS));
        let finished = |claim: &Value, size, node_expansion_required| {
            let grown = ControllerExpandVolumeResponse { capacity_bytes: 2 << 30, node_expansion_required };
            finish(&object("data", claim.clone()), &volume(size), grown)
        };
        let status = |actions: &[Action]| match actions.last() {
            Some(Action::PatchStatus(_, status)) => merged(before["status"].clone(), status.clone()),
            other => panic!("{other:?}"),
        };
        let waiting = status(&finished(&before, "1Gi", true));
        assert_eq!(waiting["capacity"]["storage"], "1Gi");
        assert_eq!(waiting["allocatedResourceStatuses"]["storage"], "NodeResizePending");
        assert_eq!(
            summary(&finished(&before, "1Gi", false)),
            ["patch PersistentVolume pv", "patch PersistentVolumeClaim data"]
        );

        let marked = merged(before.clone(), json!({"metadata": {"annotations": {NO_NODE_WORK: "true"}}}));
        let done = status(&finished(&marked, "2Gi", false));
        assert_eq!(
            (&done["capacity"]["storage"], &done["allocatedResourceStatuses"]),
            (&json!("2Gi"), &json!({}))
        );
        assert_eq!(done["conditions"], json!([{"type": "ModifyingVolume", "status": "True"}]));
    }
}
