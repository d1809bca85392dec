//! Takes and deletes the snapshot behind each `VolumeSnapshotContent` of our drivers. The cluster's snapshot
//! controller makes the contents, and owns the `VolumeSnapshot`s.
//!
//! Invariant: a content is marked as being created from before its snapshot may exist until its status
//! names it, and cannot go meanwhile. Data is deleted only while the API server itself shows policy Delete.

use std::sync::Arc;

use cuttle_proto::csi::{self, CreateSnapshotRequest};
use futures::FutureExt;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use serde_json::json;

use crate::api::Driver;
use crate::api::conditions::clip;
use crate::api::foreign::VolumeSnapshotContent;
use crate::context::{Context, Failure};
use crate::kubernetes::controller::{Again, Controller};
use crate::kubernetes::{Action, Target};

const BEING_CREATED: &str = "snapshot.storage.kubernetes.io/volumesnapshot-being-created";
const BEING_DELETED: &str = "snapshot.storage.kubernetes.io/volumesnapshot-being-deleted";
const FINALIZER: &str = "snapshot.storage.kubernetes.io/volumesnapshotcontent-bound-protection";

#[derive(Debug, PartialEq)]
enum Step {
    Write(Action),
    Take(CreateSnapshotRequest),
    Find(String),
    /// Deletes the snapshot with this handle, and then does the action.
    Erase(String, Action),
}

pub async fn run(context: &Context) {
    Controller::new(&context.snapshot_contents)
        .all_on(context.storage.offers())
        .run(|content| reconcile(content, context).boxed())
        .await;
}

async fn reconcile(content: Arc<VolumeSnapshotContent>, context: &Context) -> Result<Again, Failure> {
    let (Some(driver), Some(step)) = (Driver::named(&content.spec.driver), plan(&content)) else {
        return Ok(None);
    };
    let ready = |snapshot| describe(&content, snapshot);
    let result = match step {
        Step::Write(action) => Ok(action),
        Step::Take(request) => match context.storage.create_snapshot(driver, request).await {
            Err(error) if error.is_final() && content.metadata.deletion_timestamp.is_some() => {
                Ok(mark(&content, false))
            }
            taken => taken.map(ready),
        },
        Step::Find(handle) => context.storage.find_snapshot(driver, handle).await.map(ready),
        Step::Erase(handle, then) => {
            if !context.is_current(&*content).await? {
                // The cache is about to bring the change.
                return Ok(None);
            }
            context.storage.delete_snapshot(driver, handle).await.map(|()| then)
        }
    };
    let error = match result {
        Ok(action) => return Ok(context.writer.run([action]).await.map(|()| None)?),
        Err(error) => error,
    };
    let message = clip(&error.to_string());
    if content.status.error.message != message {
        let status = json!({"error": {"message": message, "time": Time(Timestamp::now())}});
        context.writer.run([Action::PatchStatus(Target::of(&*content), status)]).await?;
    }
    Err(error.into())
}

fn plan(content: &VolumeSnapshotContent) -> Option<Step> {
    let (spec, status) = (&content.spec, &content.status);
    let (has, owner) = (|key| content.annotations().contains_key(key), spec.volume_snapshot_ref.uid.as_ref());
    if let (true, Some(volume), Some(owner)) = (has(BEING_CREATED), &spec.source.volume_handle, owner) {
        let request = CreateSnapshotRequest {
            source_volume_id: volume.clone(),
            name: format!("snapshot-{owner}"),
            ..CreateSnapshotRequest::default()
        };
        return Some(if status.ready_to_use {
            Step::Write(mark(content, false))
        } else {
            Step::Take(request)
        });
    }
    if content.metadata.deletion_timestamp.is_some() {
        // Until then its VolumeSnapshot still exists, and may be restored.
        if !has(BEING_DELETED) && owner.is_some() {
            return None;
        }
        let release = Action::finalizer(content, FINALIZER, false)?;
        return Some(match status.snapshot_handle.clone().filter(|_| spec.deletion_policy == "Delete") {
            Some(handle) => Step::Erase(handle, release),
            None => Step::Write(release),
        });
    }
    match &spec.source.snapshot_handle {
        _ if status.ready_to_use => None,
        Some(handle) => Some(Step::Find(handle.clone())),
        None => owner.map(|_| Step::Write(mark(content, true))),
    }
}

fn mark(content: &VolumeSnapshotContent, is_being_created: bool) -> Action {
    let annotations = json!({BEING_CREATED: is_being_created.then_some("yes")});
    Action::Patch(Target::of(content), json!({"metadata": {"annotations": annotations}}))
}

fn describe(content: &VolumeSnapshotContent, snapshot: csi::Snapshot) -> Action {
    let nanoseconds = snapshot.creation_time.map(|time| time.seconds.saturating_mul(1_000_000_000));
    let status = json!({
        "snapshotHandle": snapshot.snapshot_id,
        "creationTime": nanoseconds,
        "restoreSize": snapshot.size_bytes,
        "readyToUse": snapshot.ready_to_use,
        "error": null,
    });
    Action::PatchStatus(Target::of(content), status)
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::testing::{DELETED, merged, object};

    #[test]
    fn a_snapshot_is_neither_leaked_nor_deleted_early() {
        let usual = json!({
            "metadata": {"finalizers": [FINALIZER]},
            "spec": {"volumeSnapshotRef": {"uid": "1"}, "deletionPolicy": "Delete", "source": {"volumeHandle": "v"}},
        });
        let marked = &json!({"metadata": {"annotations": {BEING_CREATED: "yes"}}});
        let ready = &json!({"status": {"readyToUse": true, "snapshotHandle": "v@s"}});
        let deleted = &json!({"metadata": {"deletionTimestamp": DELETED}});
        let released = &json!({"metadata": {"annotations": {BEING_DELETED: "yes"}}});
        let retained = &json!({"spec": {"deletionPolicy": "Retain"}});
        let imported = &json!({"spec": {"source": {"volumeHandle": null, "snapshotHandle": "v@s"}}});
        let cases: [(&str, &[&Value], &str); 10] = [
            ("new", &[], "mark"),
            ("marked", &[marked], "take snapshot-1"),
            ("taken", &[marked, ready], "unmark"),
            ("ready", &[ready], ""),
            ("imported", &[imported], "find v@s"),
            ("deleted while it may be half taken", &[marked, deleted, released], "take snapshot-1"),
            ("deleted before it was begun", &[deleted, released], "release"),
            ("deleted under its VolumeSnapshot", &[ready, deleted], ""),
            ("deleted", &[ready, deleted, released], "erase v@s"),
            ("retained", &[ready, deleted, released, retained], "release"),
        ];
        for (name, changes, expected) in cases {
            let state = changes.iter().fold(usual.clone(), |state, change| merged(state, (*change).clone()));
            let content = object("content", state);
            let step = match plan(&content) {
                None => String::new(),
                Some(Step::Write(action)) if action == mark(&content, true) => "mark".into(),
                Some(Step::Write(action)) if action == mark(&content, false) => "unmark".into(),
                Some(Step::Write(_)) => "release".into(),
                Some(Step::Take(request)) => format!("take {}", request.name),
                Some(Step::Find(handle)) => format!("find {handle}"),
                Some(Step::Erase(handle, _)) => format!("erase {handle}"),
            };
            assert_eq!(step, expected, "{name}");
        }
    }
}
