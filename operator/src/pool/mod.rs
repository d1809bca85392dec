//! The `Pool` controller: a pool in the cluster, and its StorageClasses.
//!
//! Invariant: it never deletes a pool. Deleting a `Pool` removes only its classes, which it owns.

mod plan;

use std::sync::Arc;

use futures::FutureExt;
use k8s_openapi::api::storage::v1::StorageClass;
use k8s_openapi::jiff::Timestamp;
use kube::{Resource, ResourceExt};

use crate::api::conditions::Verdict;
use crate::api::{Driver, Pool};
use crate::context::{Context, Failure};
use crate::kubernetes::controller::{Again, Controller};
use crate::kubernetes::{Action, Target};

pub async fn run(context: &Context) {
    Controller::new(&context.pools)
        .all_on(context.classes.changes())
        .all_on(context.pods.changes())
        .all_on(context.storage.changes())
        .run(|pool| reconcile(pool, context).boxed())
        .await;
}

pub fn is_our_class(class: &StorageClass) -> bool {
    Driver::named(&class.provisioner).is_some()
}

async fn reconcile(pool: Arc<Pool>, context: &Context) -> Result<Again, Failure> {
    if pool.meta().deletion_timestamp.is_some() {
        return Ok(None);
    }
    let older = crate::cluster::other_release(&context.pods.all(), &context.settings.image);
    let plan = plan::plan(&pool, &context.classes.all(), &context.storage.sight(), older.as_deref());
    let applied = async {
        if let Some(change) = &plan.change {
            context.storage.change_pool(&pool.name_any(), change).await?;
        }
        Ok::<_, Failure>(context.writer.run(plan.actions.clone()).await?)
    }
    .await;
    let ready = match &applied {
        Err(failure) if !failure.is_stale() => Verdict::no("Refused", failure),
        _ => plan.ready,
    };
    let before = pool.status.clone().unwrap_or_default();
    let mut after = plan.status;
    after.conditions = vec![ready.condition("Ready", pool.meta(), &before.conditions, Timestamp::now())];
    context
        .writer
        .run(Action::report(Target::of(&*pool), &before, &after, |status| &status.conditions))
        .await?;
    applied.map(|()| None)
}
