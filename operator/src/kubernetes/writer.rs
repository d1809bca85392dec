//! Carries out actions, and decides nothing.
//!
//! Invariant: a manifest is not sent again while neither it nor its object has changed, so an idle
//! operator makes no writes, and any drift is repaired at the next look.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Mutex, MutexGuard, PoisonError};

use kube::api::{DeleteParams, DynamicObject, Patch, PatchParams, PostParams, Preconditions};
use kube::runtime::events::{Event, EventType, Recorder};
use kube::{Api, Client};
use serde_json::json;

use super::{Action, MANAGED, Target};

/// Caps the memory of applied manifests. Forgetting them costs one needless apply each.
const REMEMBERED_MAX: usize = 16_384;

pub struct Writer {
    client: Client,
    recorder: Recorder,
    /// For each object, the hash of the last manifest applied, and the version that resulted.
    applied: Mutex<HashMap<String, (u64, Option<String>)>>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot write {target}: {}", explain(.source))]
pub struct WriteError {
    target: String,
    source: Box<kube::Error>,
}

impl Writer {
    pub fn new(client: Client) -> Self {
        Self { recorder: Recorder::new(client.clone(), MANAGED.1.into()), client, applied: Mutex::default() }
    }

    /// Stops at the first failure; the next pass plans again from what it then observes.
    pub async fn run(&self, actions: impl IntoIterator<Item = Action>) -> Result<(), WriteError> {
        for action in actions {
            let target = match &action {
                Action::Apply { manifest, .. } | Action::Create(manifest) => &manifest.target,
                Action::Patch(target, _)
                | Action::Status(target, _)
                | Action::PatchStatus(target, _)
                | Action::Delete(target)
                | Action::DeleteNow(target) => target,
                Action::Event { about, .. } => about,
            };
            let result = self.perform(target, &action).await;
            result.map_err(|source| WriteError { target: target.to_string(), source: source.into() })?;
        }
        Ok(())
    }

    async fn perform(&self, target: &Target, action: &Action) -> kube::Result<()> {
        let (client, name) = (self.client.clone(), &target.name);
        let api: Api<DynamicObject> = match &target.namespace {
            Some(namespace) => Api::namespaced_with(client, namespace, &target.resource),
            None => Api::all_with(client, &target.resource),
        };
        let force = PatchParams::apply(MANAGED.1).force();
        let field_manager = Some(MANAGED.1.to_owned());
        match action {
            Action::Apply { manifest, observed } => {
                let mut hasher = DefaultHasher::new();
                manifest.object.hash(&mut hasher);
                let (key, hash) = (target.to_string(), hasher.finish());
                if observed.is_some() && self.applied().get(&key) == Some(&(hash, observed.clone())) {
                    return Ok(());
                }
                let result = api.patch(name, &force, &Patch::Apply(&manifest.object)).await?;
                let mut applied = self.applied();
                if applied.len() == REMEMBERED_MAX {
                    applied.clear();
                }
                applied.insert(key, (hash, result.metadata.resource_version));
            }
            Action::Create(manifest) => {
                let object =
                    serde_json::from_value(manifest.object.clone()).map_err(kube::Error::SerdeError)?;
                api.create(&PostParams { field_manager, dry_run: false }, &object).await?;
                tracing::info!("created {target}");
            }
            Action::Patch(_, patch) => {
                let mut patch = patch.clone();
                patch["metadata"]["resourceVersion"] = json!(target.version);
                let parameters = PatchParams { field_manager, ..PatchParams::default() };
                unless_gone(api.patch(name, &parameters, &Patch::Merge(patch)).await)?;
            }
            Action::Status(_, status) => {
                let (resource, metadata) = (&target.resource, json!({"name": name, "uid": target.uid}));
                let object = json!({
                    "apiVersion": resource.api_version, "kind": resource.kind, "metadata": metadata, "status": status,
                });
                unless_gone(api.patch_status(name, &force, &Patch::Apply(object)).await)?;
            }
            Action::PatchStatus(_, status) => {
                let patch = json!({"metadata": {"resourceVersion": target.version}, "status": status});
                let parameters = PatchParams { field_manager, ..PatchParams::default() };
                unless_gone(api.patch_status(name, &parameters, &Patch::Merge(patch)).await)?;
            }
            Action::Delete(_) => {
                let preconditions =
                    Preconditions { uid: target.uid.clone(), resource_version: target.version.clone() };
                unless_gone(
                    api.delete(name, &DeleteParams::background().preconditions(preconditions)).await,
                )?;
                tracing::info!("deleted {target}");
            }
            Action::DeleteNow(_) => {
                let preconditions = Preconditions { uid: target.uid.clone(), resource_version: None };
                let parameters = DeleteParams::background().grace_period(0).preconditions(preconditions);
                unless_gone(api.delete(name, &parameters).await)?;
                tracing::info!("deleted {target} without its node");
            }
            Action::Event { warning, reason, message, .. } => {
                tracing::info!("{target}: {reason}: {message}");
                let event = Event {
                    type_: if *warning { EventType::Warning } else { EventType::Normal },
                    reason: reason.clone(),
                    note: Some(message.clone()),
                    // The recorder folds events of one action into the first, and would lose a new cause.
                    action: format!("Reconcile-{}", crate::digest(&[message], 4)),
                    secondary: None,
                };
                if let Err(error) = self.recorder.publish(&event, &target.reference()).await {
                    tracing::debug!("cannot record an event about {target}: {}", explain(&error));
                }
            }
        }
        Ok(())
    }

    fn applied(&self) -> MutexGuard<'_, HashMap<String, (u64, Option<String>)>> {
        self.applied.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl WriteError {
    /// Whether the plan was made from an old view, which is no news to a user.
    pub fn is_stale(&self) -> bool {
        matches!(&*self.source, kube::Error::Api(status) if status.code == 409)
    }
}

fn unless_gone<T>(result: kube::Result<T>) -> kube::Result<()> {
    match result {
        Err(kube::Error::Api(status)) if status.is_not_found() => Ok(()),
        other => other.map(drop),
    }
}

fn explain(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}
