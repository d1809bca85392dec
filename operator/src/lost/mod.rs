//! Releases the volumes that a lost node has no pod for, and moves its pods where the `StorageCluster` asks for that.
//!
//! Invariant: a pod is deleted only after its node has been fenced from all of its volumes, so it and its
//! successor never both write. The out-of-service taint would release other drivers' volumes too, and is never set.

mod plan;

use std::sync::Arc;
use std::time::Duration;

use futures::{FutureExt, StreamExt, TryStreamExt};
use k8s_openapi::api::core::v1::{Node, Pod};
use k8s_openapi::jiff::Timestamp;
use kube::api::ListParams;
use kube::{Api, ResourceExt};

use self::plan::Resident;
pub use self::plan::verdict;
use crate::api::Driver;
use crate::cluster::nodes;
use crate::context::{Context, Failure};
use crate::csi::objects;
use crate::kubernetes::controller::{Again, Controller};

/// Users' pods are not watched, so a lost node is looked at this often.
const WHILE_LOST: Duration = Duration::from_secs(30);
const FENCES_IN_FLIGHT_MAX: usize = 16;

pub async fn run(context: &Context) {
    Controller::new(&context.nodes)
        .all_on(context.clusters.changes())
        .run(|node| reconcile(node, context).boxed())
        .await;
}

/// The pods on a node that have one of our volumes, and then our attachments to it, in words.
pub async fn volume_users(node: &str, context: &Context) -> Result<Vec<String>, Failure> {
    let pods = residents(node, context).await?.into_iter().filter(|it| !it.volumes.is_empty());
    let pods =
        pods.map(|it| format!("the pod {}/{}", it.pod.namespace().unwrap_or_default(), it.pod.name_any()));
    let mut attachments = context.attachments.all();
    attachments.retain(|it| it.spec.node_name == node && it.spec.attacher == Driver::Block.name());
    Ok(pods.chain(attachments.iter().map(|it| format!("the VolumeAttachment {}", it.name_any()))).collect())
}

async fn reconcile(node: Arc<Node>, context: &Context) -> Result<Again, Failure> {
    let policy = context.cluster().map(|cluster| cluster.spec.lost_nodes.clone());
    let (Some(policy), Some(lost)) = (policy, nodes::lost_for(&node, Timestamp::now())) else {
        return Ok(None);
    };
    if lost < policy.move_after_seconds {
        return Ok(Some(Duration::from_secs(policy.move_after_seconds.abs_diff(lost))));
    }
    if plan::holds_back(&context.nodes.all(), Timestamp::now()) {
        return Ok(Some(WHILE_LOST));
    }
    let plan = plan::plan(&node, policy.pods, &residents(&node.name_any(), context).await?);
    if !plan.fences.is_empty() && !context.is_current(&*node).await? {
        return Ok(Some(Duration::from_secs(1)));
    }
    let fences: Vec<_> = plan
        .fences
        .into_iter()
        .map(|(driver, handle)| context.storage.fence(driver, handle, node.name_any()))
        .collect();
    futures::stream::iter(fences).buffer_unordered(FENCES_IN_FLIGHT_MAX).try_collect::<()>().await?;
    context.writer.run(plan.actions).await?;
    Ok(Some(WHILE_LOST))
}

async fn residents(node: &str, context: &Context) -> Result<Vec<Resident>, Failure> {
    let filter = format!("spec.nodeName={node},status.phase!=Succeeded,status.phase!=Failed");
    let pods = Api::<Pod>::all(context.client.clone()).list(&ListParams::default().fields(&filter)).await;
    let ours = |namespace: &str, claim: &str| -> Option<(Driver, String)> {
        let claim = context.claims.get(Some(namespace), claim)?;
        objects::handle(&*objects::bound_volume(&claim, context)?)
    };
    Ok(pods.map_err(Box::new)?.into_iter().map(|pod| Resident::new(pod, ours)).collect())
}
