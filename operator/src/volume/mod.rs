//! The `Volume` controller. A `Volume` and the claim of the same name go together, and whichever came
//! first owns the other: a *declared* volume makes its claim, and a *mirror* shows one.

mod declared;
mod mirror;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use futures::FutureExt;
use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use k8s_openapi::jiff::Timestamp;
use kube::runtime::reflector::ObjectRef;
use kube::{Api, Resource, ResourceExt};

use crate::api::conditions::Verdict;
use crate::api::{Health, Pool, Volume, VolumeStatus};
use crate::context::{Context, Failure};
use crate::csi::objects::{claimant, is_bound, source, volume_name};
use crate::csi::provision::Order;
use crate::kubernetes::controller::{Again, Controller};
use crate::kubernetes::{Action, Target};
use crate::storage::{Sight, Usage};

#[derive(Default)]
struct Observed {
    claim: Option<Arc<PersistentVolumeClaim>>,
    persistent: Option<Arc<PersistentVolume>>,
    pool: Option<Arc<Pool>>,
}

#[derive(Debug, Default)]
struct Plan {
    actions: Vec<Action>,
    /// Follows the actions.
    order: Option<Order>,
    /// Why the volume has no bound claim.
    problem: Option<Verdict>,
}

pub async fn run(context: &Context) {
    let volumes = Controller::new(&context.volumes)
        .one_on(context.claims.changes(), namesake)
        .one_on(context.persistent_volumes.changes(), claimant)
        .all_on(context.pools.changes())
        .all_on(context.storage.changes())
        .all_on(context.storage.usage_changes())
        .run(|volume| reconcile(volume, context).boxed());
    let mirrors = Controller::new(&context.claims)
        .one_on(context.volumes.changes(), namesake)
        .one_on(context.persistent_volumes.changes(), claimant)
        .all_on(context.storage.usage_changes())
        .run(|claim| show(claim, context).boxed());
    tokio::join!(volumes, mirrors);
}

fn namesake<O: Resource, K: Resource<DynamicType = ()>>(object: &O) -> Option<ObjectRef<K>> {
    Some(ObjectRef::new(&object.name_any()).within(&object.namespace()?))
}

/// Gives a bound claim its mirror.
async fn show(claim: Arc<PersistentVolumeClaim>, context: &Context) -> Result<Again, Failure> {
    let persistent = volume_name(&claim).and_then(|name| context.persistent_volumes.get(None, name));
    let shown = context.volumes.get(claim.namespace().as_deref(), &claim.name_any());
    if let (Some(persistent), None) = (persistent, shown) {
        let usage = source(&persistent).and_then(|source| context.storage.usage(&source.volume_handle));
        context.writer.run(mirror::create(&claim, &persistent, usage.as_ref())).await?;
    }
    Ok(None)
}

async fn reconcile(volume: Arc<Volume>, context: &Context) -> Result<Again, Failure> {
    if volume.meta().deletion_timestamp.is_some() {
        // A PersistentVolume that was made a moment ago may not be in the cache.
        let api = Api::<PersistentVolume>::all(context.client.clone());
        let persistent = api.get_opt(&declared::persistent_name(&volume)).await.map_err(Box::new)?;
        return Ok(context
            .writer
            .run(declared::release(&volume, persistent.as_ref()))
            .await
            .map(|()| None)?);
    }
    let claim = context.claims.get(volume.namespace().as_deref(), &volume.name_any());
    let is_mirror = mirror::is_mirror(&volume);
    if is_mirror && claim.is_none() {
        // Kubernetes is about to delete it.
        return Ok(None);
    }
    let persistent = match is_mirror {
        true => claim.as_deref().and_then(volume_name).cloned(),
        false => Some(declared::persistent_name(&volume)),
    };
    let persistent = persistent.and_then(|name| context.persistent_volumes.get(None, &name));
    let observed = Observed { claim, persistent, pool: context.pools.get(None, &volume.spec.pool) };
    let mut plan =
        if is_mirror { mirror::plan(&volume, &observed) } else { declared::plan(&volume, &observed) };

    let applied = async {
        context.writer.run(std::mem::take(&mut plan.actions)).await?;
        match &plan.order {
            Some(order) => order.fulfil(context).await,
            None => Ok(()),
        }
    }
    .await;
    if let Some(failure) = applied.as_ref().err().filter(|failure| !failure.is_stale()) {
        plan.problem = Some(Verdict::no("ProvisioningFailed", failure));
    }
    let handle = observed.persistent.as_deref().and_then(source).map(|source| &source.volume_handle);
    let usage = handle.and_then(|handle| context.storage.usage(handle));
    let after = status(&volume, plan.problem, &observed, &context.storage.sight(), usage, Timestamp::now());
    let before = volume.status.clone().unwrap_or_default();
    context
        .writer
        .run(Action::report(Target::of(&*volume), &before, &after, |status| &status.conditions))
        .await?;
    applied.map(|()| None)
}

fn status(
    volume: &Volume,
    problem: Option<Verdict>,
    observed: &Observed,
    sight: &Sight,
    usage: Option<Usage>,
    now: Timestamp,
) -> VolumeStatus {
    let is_claimed = problem.is_none() && observed.claim.as_deref().is_some_and(is_bound);
    let pool = &volume.spec.pool;
    let health = sight.as_ref().ok().and_then(|view| view.pools.get(&**pool)).map(|pool| pool.health);
    let ready = problem.unwrap_or_else(|| match (sight, health) {
        _ if !is_claimed => Verdict::no("Starting", "waiting for its claim to be bound"),
        (Err(silence), _) => Verdict { holds: None, ..silence.clone() },
        _ if usage.as_ref().is_some_and(|usage| usage.is_damaged) => {
            Verdict::no("Damaged", "some of its data has no intact copy; see `cuttle status`")
        }
        (_, None | Some(Health::Unavailable)) => Verdict::no(
            "Unavailable",
            format!("I/O waits, since the pool {pool} does not serve all its data"),
        ),
        (_, Some(_)) => Verdict::yes("Bound", format!("pods can use the claim {}", volume.name_any())),
    });
    let before = volume.status.as_ref().map_or(&[][..], |status| &status.conditions);
    VolumeStatus {
        conditions: vec![ready.condition("Ready", volume.meta(), before, now)],
        health: health.filter(|_| is_claimed),
        used: usage.filter(|_| is_claimed).map(|usage| usage.used),
        volume_name: observed
            .persistent
            .as_ref()
            .filter(|_| is_claimed)
            .map(|persistent| persistent.name_any()),
    }
}
