//! The `IscsiTarget` controller: a target in the cluster, with the accounts that it binds.
//!
//! Invariant: it changes and deletes only a target that names the resource as its owner, and the resource
//! holds a finalizer from before that target exists until it has gone.

mod plan;

use std::sync::Arc;
use std::time::Duration;

use cuttle_iscsi::{Name, Target, TargetError, Targets};
use futures::FutureExt;
use k8s_openapi::jiff::Timestamp;
use kube::{Resource, ResourceExt};

use self::plan::{Plan, owner};
use crate::api::conditions::Verdict;
use crate::api::{GATEWAYS_MAX, IscsiTarget, LunSpec, StorageCluster, TargetStatus};
use crate::cluster::gateways;
use crate::context::{Context, Failure};
use crate::csi::objects::bound_volume;
use crate::kubernetes::controller::{Again, Controller};
use crate::kubernetes::{self, Action};

const FINALIZER: &str = "storage.cuttle.dev/delete-target";
/// The cluster's records are not watched, so what `cuttle iscsi` has changed is put back this often.
const PERIOD: Duration = Duration::from_secs(60);

pub async fn run(context: &Context) {
    let targets = Controller::new(&context.targets)
        .all_on(context.targets.changes())
        .all_on(context.secrets.changes())
        .all_on(context.claims.changes())
        .all_on(context.persistent_volumes.changes())
        .all_on(context.pods.changes())
        .all_on(context.clusters.changes())
        .all_on(context.storage.offers())
        .run(|resource| reconcile(resource, context).boxed());
    let gateways = Controller::new(&context.clusters)
        .all_on(context.pods.changes())
        .all_on(context.stateful_sets.changes())
        .all_on(context.storage.offers())
        .run(|cluster| forget_gateways(cluster, context).boxed());
    tokio::join!(targets, gateways);
}

async fn reconcile(resource: Arc<IscsiTarget>, context: &Context) -> Result<Again, Failure> {
    if resource.meta().deletion_timestamp.is_some() {
        if let Some(release) = Action::finalizer(&*resource, FINALIZER, false) {
            context.storage.with_targets(|targets| remove(targets, owner(&resource))).await?;
            context.writer.run([release]).await?;
        }
        return Ok(None);
    }
    if let Some(hold) = Action::finalizer(&*resource, FINALIZER, true) {
        return Ok(context.writer.run([hold]).await.map(|()| None)?);
    }
    let volume_of = |lun: &LunSpec| {
        let name = lun.claim.as_ref()?;
        bound_volume(&*context.claims.get(Some(&name.namespace), &name.name)?, context)
    };
    let before = resource.status.clone().unwrap_or_default();
    let (ready, portals, result) =
        match plan::plan(&resource, &context.targets.all(), &context.secrets.all(), volume_of) {
            Err(problem) => (problem, Vec::new(), Ok(None)),
            Ok(plan) => match context.storage.with_targets(|targets| apply(targets, plan)).await {
                Ok((ready, portals)) => (ready, portals, Ok(Some(PERIOD))),
                Err(error) => (Verdict::no("Refused", &error), before.portals.clone(), Err(error.into())),
            },
        };
    let conditions = vec![ready.condition("Ready", resource.meta(), &before.conditions, Timestamp::now())];
    let (about, after) = (kubernetes::Target::of(&*resource), TargetStatus { conditions, portals });
    context.writer.run(Action::report(about, &before, &after, |status| &status.conditions)).await?;
    result
}

/// Gives the verdict and the portals.
async fn apply(targets: Targets, plan: Plan) -> Result<(Verdict, Vec<String>), TargetError> {
    let Plan { target, passwords, problems } = plan;
    let former = targets.list().await?.into_iter().find(|former| former.name == target.name);
    if former.as_ref().is_some_and(|former| former.owner != target.owner) {
        let message =
            format!("the cluster has another target named {}; delete that, or use another name", target.name);
        return Ok((Verdict::no("TargetTaken", message), Vec::new()));
    }
    for (user, password) in &passwords {
        targets.set_account(user, password).await?;
    }
    targets.apply(&target).await?;
    delete_accounts(
        &targets,
        former.iter().flat_map(users).filter(|user| !passwords.contains_key(user)).collect(),
    )
    .await?;
    let portals: Vec<_> = targets.gateways().await?.into_iter().map(|gateway| gateway.portal).collect();
    let ready = problems.into_iter().next().unwrap_or_else(|| match portals.len() {
        0 => Verdict::no("NoGateway", "no gateway has started; set gateways.count in the StorageCluster"),
        _ if target.allowed.is_empty() && target.accounts.is_empty() => {
            Verdict::yes("Closed", "nobody may log in until allow or accounts is set")
        }
        _ => Verdict::yes("Serving", "initiators can log in"),
    });
    Ok((ready, portals))
}

async fn remove(targets: Targets, owner: String) -> Result<(), TargetError> {
    let all = targets.list().await?;
    let own: Vec<(Name, _)> = all
        .iter()
        .filter(|target| target.owner == owner)
        .map(|target| (target.name.clone(), users(target)))
        .collect();
    for (name, users) in own {
        targets.delete(&name).await?;
        delete_accounts(&targets, users).await?;
    }
    Ok(())
}

fn users(target: &Target) -> Vec<String> {
    target.accounts.keys().chain(&target.mutual_account).cloned().collect()
}

/// Leaves those that another target binds.
async fn delete_accounts(targets: &Targets, users: Vec<String>) -> Result<(), TargetError> {
    for user in users {
        match targets.delete_account(&user).await {
            Ok(_) | Err(TargetError::Bound { .. }) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Stops advertising the portals of gateways that have left the spec, once they have stopped.
async fn forget_gateways(cluster: Arc<StorageCluster>, context: &Context) -> Result<Again, Failure> {
    if context.storage.sight().is_err()
        || cluster.status.as_ref().is_none_or(|status| status.cluster_id.is_none())
    {
        return Ok(None);
    }
    let namespace = Some(&*context.settings.namespace);
    let has_stopped = |id: &u16| {
        let name = gateways::name(*id);
        context.stateful_sets.get(namespace, &name).is_none()
            && context.pods.get(namespace, &format!("{name}-0")).is_none()
    };
    let gone: Vec<_> = (cluster.spec.gateways.count..GATEWAYS_MAX).filter(has_stopped).collect();
    let forget = |targets: Targets| async move {
        for gateway in targets.gateways().await? {
            if gone.contains(&gateway.id.0) {
                targets.remove_gateway(gateway.id).await?;
                tracing::info!(cluster = cluster.name_any(), "forgot {}", gateway.id);
            }
        }
        Ok(None)
    };
    Ok(context.storage.with_targets(forget).await?)
}
