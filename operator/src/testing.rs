//! Objects for the tests of plans.

use std::sync::Arc;

use kube::Resource;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::api::Health;
use crate::kubernetes::Action;
use crate::storage::{PoolSettings, PoolView, Sight, View};

pub const DELETED: &str = "2026-01-01T00:00:00Z";

/// Applies a JSON merge patch.
pub fn merged(base: Value, patch: Value) -> Value {
    let Value::Object(changes) = patch else { return patch };
    let mut fields = base.as_object().cloned().unwrap_or_default();
    for (name, change) in changes {
        let old = fields.remove(&name).unwrap_or_default();
        fields.extend((!change.is_null()).then(|| (name, merged(old, change))));
    }
    fields.into()
}

/// An object as the API server would give it.
pub fn object<K: DeserializeOwned + Resource<DynamicType = ()>>(name: &str, body: Value) -> K {
    let metadata =
        json!({"name": name, "uid": format!("uid-of-{name}"), "resourceVersion": "1", "generation": 1});
    let head = json!({"apiVersion": K::api_version(&()), "kind": K::kind(&()), "metadata": metadata});
    serde_json::from_value(merged(head, body)).unwrap()
}

/// The objects of one kind that the actions create or apply.
pub fn realized<K: DeserializeOwned + Resource<DynamicType = ()>>(actions: &[Action]) -> Vec<Arc<K>> {
    let manifests = actions.iter().filter_map(|action| match action {
        Action::Apply { manifest, .. } | Action::Create(manifest) => Some(manifest),
        _ => None,
    });
    let of_kind = manifests.filter(|manifest| manifest.target.resource.kind == K::kind(&()));
    of_kind.map(|manifest| Arc::new(object(&manifest.target.name, manifest.object.clone()))).collect()
}

pub fn summary(actions: &[Action]) -> Vec<String> {
    let describe = |action: &Action| match action {
        Action::Apply { manifest, .. } => format!("apply {}", manifest.target),
        Action::Create(manifest) => format!("create {}", manifest.target),
        Action::Patch(target, _) => format!("patch {target}"),
        Action::Status(target, _) | Action::PatchStatus(target, _) => format!("status {target}"),
        Action::Delete(target) => format!("delete {target}"),
        Action::DeleteNow(target) => format!("delete now {target}"),
        Action::Event { reason, .. } => format!("event {reason}"),
    };
    actions.iter().map(describe).collect()
}

pub fn view(change: impl FnOnce(&mut View)) -> Sight {
    let mut view = View::default();
    change(&mut view);
    Ok(Arc::new(view))
}

/// A healthy pool of the default settings.
pub fn pool_view() -> PoolView {
    let settings = PoolSettings {
        redundancy: cuttle_model::Redundancy::Replicas(3),
        compression: None,
        failure_domain: "host".into(),
        device_class: None,
        quota_bytes: None,
    };
    let [used, stored, raw] = ["0"; 3].map(String::from);
    PoolView { settings, health: Health::Healthy, used, stored, raw, failure_domains: 3, over_quota: false }
}
