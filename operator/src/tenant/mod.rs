//! The `StorageUser` and `Bucket` controllers: an account, perhaps a bucket, and a Secret with credentials.
//!
//! Invariant: an account is open only while its resource exists, and is deleted only with a resource whose
//! policy says so. Closing needs no finalizer, and the one for deleting gives way if it cannot be done.

mod plan;
#[cfg(test)]
mod tests;
mod wish;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use cuttle_accounts::Actor;
use cuttle_buckets::BucketError;
use futures::FutureExt;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::{Api, ResourceExt};

use self::plan::{FoundBucket, Observed, Plan};
use self::wish::{Tenant, Wish};
use crate::api::conditions::Verdict;
use crate::api::{DeletionPolicy, Size, StorageCluster};
use crate::cluster::AUTH_SERVERS;
use crate::context::{Context, Failure};
use crate::endpoint::{CERTIFICATE_SECRET, Endpoint};
use crate::keys::text;
use crate::kubernetes::controller::{Again, Controller};
use crate::kubernetes::{Action, Cache, Target};
use crate::storage::Tenants;

const FINALIZER: &str = "storage.cuttle.dev/delete-data";
/// Neither tenants' Secrets nor the cluster's records are watched, so drift is put right this often.
const PERIOD: Duration = Duration::from_secs(60);
/// What stands in a resource's way may be going, as the Secret of its predecessor is.
const WHILE_UNREADY: Duration = Duration::from_secs(5);
/// How long a deletion waits for the auth service, before it keeps the data and ends.
const PATIENCE: SignedDuration = SignedDuration::from_mins(5);

pub async fn run(context: &Context) {
    let orphans = Controller::new(&context.clusters)
        .all_on(context.users.changes())
        .all_on(context.buckets.changes())
        .all_on(context.deployments.changes())
        .run(|_| close_orphans(context).boxed());
    tokio::join!(control(&context.users, context), control(&context.buckets, context), orphans);
}

async fn control<K: Tenant>(resources: &Cache<K>, context: &Context) {
    Controller::new(resources)
        .all_on(context.config_maps.changes())
        .all_on(context.secrets.changes())
        .all_on(context.deployments.changes())
        .all_on(context.storage.offers())
        .run(|resource| reconcile(resource, context).boxed())
        .await;
}

async fn reconcile<K: Tenant>(resource: Arc<K>, context: &Context) -> Result<Again, Failure> {
    if resource.meta().deletion_timestamp.is_some() {
        return release(&*resource, context).await;
    }
    let (ready, used, result) = match provide(&*resource, context).await {
        Ok((ready, used)) => {
            let again = if ready.holds == Some(true) { PERIOD } else { WHILE_UNREADY };
            (ready, used, Ok(Some(again)))
        }
        Err(failure) if failure.is_stale() => return Err(failure),
        Err(failure) => (Verdict::no("Refused", &failure), None, Err(failure)),
    };
    let before = resource.status();
    let ready = ready.condition("Ready", resource.meta(), K::conditions(&before), Timestamp::now());
    let report =
        Action::report(Target::of(&*resource), &before, &resource.next_status(ready, used), K::conditions);
    context.writer.run(report).await?;
    result
}

/// Gives the verdict, and what the bucket holds.
async fn provide(resource: &impl Tenant, context: &Context) -> Result<(Verdict, Option<String>), Failure> {
    let (wish, namespace) = (&resource.wish(), &*context.settings.namespace);
    let cluster = match serving_cluster(wish.bucket.is_some(), context) {
        Ok(cluster) => cluster,
        Err(problem) => return Ok((problem, None)),
    };
    let Some(certificate) = context.secrets.get(Some(namespace), CERTIFICATE_SECRET) else {
        return Ok((Verdict::no("Starting", "waiting for the gateways' certificate"), None));
    };
    let endpoint =
        Endpoint { spec: &cluster.spec.gateways, namespace, authority: text(&certificate, "ca.crt") };
    let secrets =
        Api::<Secret>::namespaced(context.client.clone(), &resource.namespace().unwrap_or_default());
    let secret = secrets.get_opt(&wish.secret).await.map_err(Box::new)?;
    let observed = context.storage.with_tenants(|tenants| observe(tenants, wish, secret)).await?;

    let mut plan = plan::plan(resource, &observed, &endpoint);
    context.writer.run(plan.finalizer.take()).await?;
    context.storage.with_tenants(|tenants| apply(tenants, wish, &plan)).await?;
    context.writer.run(plan.secret).await?;
    if let Some(problem) = plan.problem {
        return Ok((problem, None));
    }
    let mut used = None;
    if let Some(bucket) = &wish.bucket {
        let usage = context.storage.with_tenants(|tenants| async move {
            let stored = tenants.buckets.get(&bucket.name).await?.ok_or(BucketError::NoBucket)?;
            tenants.buckets.usage(&stored).await
        });
        used = usage.await.ok().map(|usage| Size::about(usage.bytes));
    }
    let ready = match wish.disabled {
        true => Verdict::yes("Disabled", "the account is locked out, as the spec asks"),
        false => Verdict::yes("Provided", format!("pods can use the Secret {}", wish.secret)),
    };
    Ok((ready, used))
}

/// The cluster, if it has what the resource needs and its auth service can be asked.
fn serving_cluster(needs_s3: bool, context: &Context) -> Result<Arc<StorageCluster>, Verdict> {
    let serves = |cluster: &Arc<StorageCluster>| {
        if needs_s3 { cluster.spec.gateways.s3 } else { cluster.spec.gateways.serves_users() }
    };
    let cluster = context.cluster().filter(serves).ok_or_else(|| {
        let field = if needs_s3 { "gateways.s3" } else { "gateways.drive or gateways.s3" };
        Verdict::no("NoGateway", format!("no gateway serves it; set {field} in the StorageCluster"))
    })?;
    context.storage.sight()?;
    let servers = context.deployments.get(Some(&context.settings.namespace), AUTH_SERVERS);
    match servers.and_then(|servers| servers.status.as_ref()?.ready_replicas) {
        Some(1..) => Ok(cluster),
        _ => Err(Verdict::no(
            "Starting",
            "waiting for the auth service; see `kubectl describe storagecluster`",
        )),
    }
}

async fn observe(tenants: Tenants, wish: &Wish<'_>, secret: Option<Secret>) -> Result<Observed, BucketError> {
    let account = tenants.accounts.user_named(&wish.account).await?;
    let bucket = match &wish.bucket {
        Some(bucket) => tenants.buckets.get(&bucket.name).await?,
        None => None,
    };
    let map = tenants.client.map();
    let bucket = bucket.map(|bucket| FoundBucket {
        owner: bucket.owner,
        pool: map.pools.get(&bucket.pool).map(|pool| pool.name.to_string()).unwrap_or_default(),
        versioning: bucket.settings.versioning,
    });
    Ok(Observed {
        account,
        bucket,
        secret,
        pools: map.pools.values().map(|pool| pool.name.to_string()).collect(),
    })
}

async fn apply(tenants: Tenants, wish: &Wish<'_>, plan: &Plan) -> Result<(), BucketError> {
    let Some(settings) = &plan.account else { return Ok(()) };
    let account =
        tenants.accounts.declare_user(&wish.owner, &wish.account, settings, plan.key.as_ref()).await?;
    let Some(bucket) = &wish.bucket else { return Ok(()) };
    if let Some(pool) = &plan.create_in {
        tenants.buckets.ensure(&bucket.name, account.id, pool, Some(&wish.owner)).await?;
    }
    if let Some(versioning) = plan.versioning {
        tenants.buckets.configure(&bucket.name, move |settings| settings.versioning = versioning).await?;
    }
    Ok(())
}

async fn release<K: Tenant>(resource: &K, context: &Context) -> Result<Again, Failure> {
    let (Some(release), wish) = (Action::finalizer(resource, FINALIZER, false), &resource.wish()) else {
        return Ok(None);
    };
    let mut warning = None;
    if wish.policy == DeletionPolicy::Delete {
        let api = Api::<K>::namespaced(context.client.clone(), &resource.namespace().unwrap_or_default());
        let live = api.get_opt(&resource.name_any()).await.map_err(Box::new)?;
        if live.is_none_or(|live| live.resource_version() != resource.resource_version()) {
            return Ok(None);
        }
        let erased = match serving_cluster(false, context) {
            Ok(_) => {
                let erased = context.storage.with_tenants(|tenants| erase(tenants, wish)).await;
                erased.map_err(|error| Verdict::no("Refused", error))
            }
            Err(problem) => Err(problem),
        };
        if let Err(problem) = erased {
            if is_worth_waiting(resource, &problem, Timestamp::now()) {
                return Ok(Some(WHILE_UNREADY));
            }
            let message = format!("the account {} and its data are kept: {}", wish.account, problem.message);
            warning = Some(Action::warn(Target::of(resource), "DataKept", message));
        }
    }
    context.writer.run(warning.into_iter().chain([release])).await?;
    Ok(None)
}

fn is_worth_waiting(resource: &impl Tenant, problem: &Verdict, now: Timestamp) -> bool {
    let since = resource.meta().deletion_timestamp.as_ref();
    problem.reason != "NoGateway" && since.is_some_and(|since| now.duration_since(since.0) < PATIENCE)
}

/// The gateways erase whatever a deleted account had. Purging the bucket here only frees its name sooner.
async fn erase(tenants: Tenants, wish: &Wish<'_>) -> Result<(), BucketError> {
    let account = tenants.accounts.user_named(&wish.account).await?;
    tenants.accounts.retract_user(&wish.owner, &wish.account).await?;
    let account = account.filter(|account| account.owner.as_ref() == Some(&wish.owner));
    match account.zip(wish.bucket.as_ref()) {
        Some((account, bucket)) => tenants.buckets.purge(&bucket.name, account.id).await,
        None => Ok(()),
    }
}

/// Disables the accounts whose resources have gone, even if that was while the operator was away.
async fn close_orphans(context: &Context) -> Result<Again, Failure> {
    if serving_cluster(false, context).is_err() || !context.users.is_served() || !context.buckets.is_served()
    {
        return Ok(Some(WHILE_UNREADY));
    }
    let close = |tenants: Tenants| async move {
        let accounts = tenants.accounts.users().await?;
        let (users, buckets) = (context.users.all(), context.buckets.all());
        let wishes = users.iter().map(|user| user.wish()).chain(buckets.iter().map(|bucket| bucket.wish()));
        let wanted: HashSet<_> = wishes.map(|wish| wish.account).collect();
        for account in accounts {
            if plan::is_tenant(&account) && !wanted.contains(&account.name) {
                tenants.accounts.update_user(Actor::Certificate, account.id, &plan::lockout()).await?;
                tracing::info!("disabled the account {}, whose resource has gone", account.name);
            }
        }
        Ok(Some(PERIOD))
    };
    Ok(context.storage.with_tenants(close).await?)
}
