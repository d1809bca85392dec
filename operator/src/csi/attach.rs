//! Attaches and detaches volumes for Kubernetes' `VolumeAttachment`s.
//!
//! Invariant: an attachment holds our finalizer from before its generation is opened until after that
//! is fenced. Any detach may be a forced one, while the old node still writes.

use std::sync::Arc;

use cuttle_proto::csi::{ControllerPublishVolumeRequest, ControllerUnpublishVolumeRequest};
use futures::FutureExt;
use k8s_openapi::api::core::v1::PersistentVolume;
use k8s_openapi::api::storage::v1::VolumeAttachment;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use serde_json::json;

use super::objects;
use crate::api::Driver;
use crate::api::conditions::clip;
use crate::context::{Context, Failure};
use crate::kubernetes::controller::{Again, Controller};
use crate::kubernetes::{Action, Target};

const FINALIZER: &str = "external-attacher/block-cuttle-dev";
/// Names the volume, which must be fenced even if its PersistentVolume has gone.
const HANDLE: &str = "storage.cuttle.dev/volume-handle";

#[derive(Debug, PartialEq)]
enum Step {
    Hold(Action),
    Attach(ControllerPublishVolumeRequest),
    Detach(ControllerUnpublishVolumeRequest),
}

pub async fn run(context: &Context) {
    Controller::new(&context.attachments)
        .all_on(context.persistent_volumes.changes())
        .all_on(context.storage.offers())
        .run(|attachment| reconcile(attachment, context).boxed())
        .await;
}

async fn reconcile(attachment: Arc<VolumeAttachment>, context: &Context) -> Result<Again, Failure> {
    let volume = attachment.spec.source.persistent_volume_name.as_ref();
    let volume = volume.and_then(|name| context.persistent_volumes.get(None, name));
    let (target, before) = (Target::of(&*attachment), attachment.status.clone().unwrap_or_default());
    let (result, field, told) = match plan(&attachment, volume.as_deref()) {
        None => return Ok(None),
        Some(Step::Hold(action)) => (Ok(Some(action)), "attachError", before.attach_error),
        Some(Step::Attach(request)) => {
            let attached = |metadata| json!({"attached": true, "attachmentMetadata": metadata});
            let result = context.storage.attach(request).await;
            let report = result.map(|metadata| Some(Action::Status(target.clone(), attached(metadata))));
            (report, "attachError", before.attach_error)
        }
        Some(Step::Detach(request)) => {
            let result = context.storage.detach(request).await;
            (
                result.map(|()| Action::finalizer(&*attachment, FINALIZER, false)),
                "detachError",
                before.detach_error,
            )
        }
    };
    let error = match result {
        Ok(action) => return Ok(context.writer.run(action).await.map(|()| None)?),
        Err(error) => error,
    };
    let message = clip(&error.to_string());
    if told.and_then(|told| told.message).as_ref() != Some(&message) {
        let status = json!({
            "attached": before.attached,
            "attachmentMetadata": before.attachment_metadata.unwrap_or_default(),
            field: {"message": message, "time": Time(Timestamp::now())},
        });
        context.writer.run([Action::Status(target, status)]).await?;
    }
    Err(error.into())
}

fn plan(attachment: &VolumeAttachment, volume: Option<&PersistentVolume>) -> Option<Step> {
    if attachment.spec.attacher != Driver::Block.name() {
        return None;
    }
    let node_id = attachment.spec.node_name.clone();
    let is_held = attachment.finalizers().iter().any(|finalizer| finalizer == FINALIZER);
    let source = volume.and_then(objects::source);
    if attachment.metadata.deletion_timestamp.is_some() {
        let volume_id =
            attachment.annotations().get(HANDLE).or(source.map(|source| &source.volume_handle))?.clone();
        return is_held.then_some(Step::Detach(ControllerUnpublishVolumeRequest { volume_id, node_id }));
    }
    let (source, spec) = (source?, volume?.spec.as_ref()?);
    if !is_held {
        let finalizers = [attachment.finalizers(), &[FINALIZER.into()]].concat();
        let patch =
            json!({"metadata": {"finalizers": finalizers, "annotations": {HANDLE: source.volume_handle}}});
        return Some(Step::Hold(Action::Patch(Target::of(attachment), patch)));
    }
    if attachment.status.as_ref().is_some_and(|status| status.attached) {
        return None;
    }
    // The widest mode that lets this node write, if there is one.
    let offered = |mode: &&str| spec.access_modes.iter().flatten().any(|offered| offered == mode);
    let mode = objects::WIDEST_FIRST.into_iter().find(offered)?;
    let is_block = spec.volume_mode.as_deref() == Some("Block");
    let (fs_type, options) = (source.fs_type.as_deref(), spec.mount_options.as_deref());
    Some(Step::Attach(ControllerPublishVolumeRequest {
        volume_id: source.volume_handle.clone(),
        node_id,
        volume_capability: Some(objects::capability(
            mode,
            is_block,
            fs_type.unwrap_or_default(),
            options.unwrap_or_default(),
        )),
        readonly: source.read_only.unwrap_or_default(),
        volume_context: source.volume_attributes.clone().into_iter().flatten().collect(),
    }))
}

#[cfg(test)]
mod tests {
    use cuttle_node::csi::DRIVER;

    use super::*;
    use crate::testing::{DELETED, merged, object};

    #[test]
    fn the_finalizer_spans_the_generation() {
        let csi = json!({"driver": DRIVER, "volumeHandle": "id"});
        let volume = object("pv", json!({"spec": {"csi": csi, "accessModes": ["ReadWriteOnce"]}}));
        let held = json!({"metadata": {"finalizers": [FINALIZER], "annotations": {HANDLE: "id"}}});
        let deleted = json!({"metadata": {"deletionTimestamp": DELETED}});
        let cases = [
            ("new", json!({}), Some(&volume), "hold"),
            ("held", held.clone(), Some(&volume), "attach id"),
            ("attached", merged(held.clone(), json!({"status": {"attached": true}})), Some(&volume), ""),
            (
                "deleted before its status said so",
                merged(held.clone(), deleted.clone()),
                Some(&volume),
                "detach id",
            ),
            ("deleted after its volume", merged(held, deleted.clone()), None, "detach id"),
            ("deleted and never held", deleted, Some(&volume), ""),
            ("another driver's", json!({"spec": {"attacher": "other"}}), Some(&volume), ""),
        ];
        for (name, state, volume, expected) in cases {
            let usual = json!({"spec": {"attacher": DRIVER, "nodeName": "a", "source": {}}});
            let step = match plan(&object("attachment", merged(usual, state)), volume) {
                None => String::new(),
                Some(Step::Hold(_)) => "hold".into(),
                Some(Step::Attach(request)) => format!("attach {}", request.volume_id),
                Some(Step::Detach(request)) => format!("detach {}", request.volume_id),
            };
            assert_eq!(step, expected, "{name}");
        }
    }
}
