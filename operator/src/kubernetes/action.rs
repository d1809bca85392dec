//! The changes that a plan can ask for. They are plain data, so plans are tested without a cluster.

use std::fmt;

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::api::ApiResource;
use kube::{Resource, ResourceExt};
use serde::Serialize;
use serde_json::{Value, json};

use crate::api::conditions::clip;

/// The label on every object that the operator keeps in shape.
pub const MANAGED: (&str, &str) = ("app.kubernetes.io/managed-by", "cuttle-operator");

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Server-side apply, unless the object is unchanged since this manifest was last applied.
    /// `observed` is the resource version of the object, if it exists.
    Apply {
        manifest: Manifest,
        observed: Option<String>,
    },
    /// Creates the object, and never overwrites one.
    Create(Manifest),
    /// A merge patch, if the object is still as it was observed.
    Patch(Target, Value),
    /// Server-side apply of the status.
    Status(Target, Value),
    /// A merge patch of a status that others write too, if the object is still as it was observed.
    PatchStatus(Target, Value),
    /// Deletes the object, if it is still as it was observed.
    Delete(Target),
    /// Deletes a pod without waiting for its node to confirm that it has ended.
    DeleteNow(Target),
    Event {
        about: Target,
        warning: bool,
        reason: String,
        message: String,
    },
}

/// An object, with its version if it has been observed.
#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub resource: ApiResource,
    pub namespace: Option<String>,
    pub name: String,
    pub uid: Option<String>,
    pub version: Option<String>,
}

/// An object as it should be.
#[derive(Clone, Debug, PartialEq)]
pub struct Manifest {
    pub target: Target,
    pub object: Value,
}

impl Action {
    pub fn apply<K: Resource>(manifest: Manifest, observed: Option<&K>) -> Self {
        Self::Apply { manifest, observed: observed.and_then(ResourceExt::resource_version) }
    }

    pub fn note(about: Target, reason: &str, message: impl ToString) -> Self {
        Self::Event { about, warning: false, reason: reason.into(), message: clip(&message.to_string()) }
    }

    pub fn warn(about: Target, reason: &str, message: impl ToString) -> Self {
        Self::Event { about, warning: true, reason: reason.into(), message: clip(&message.to_string()) }
    }

    /// Writes a status if it has changed, with an event when the Ready condition has a new reason.
    pub fn report<S: PartialEq + Serialize>(
        target: Target,
        before: &S,
        after: &S,
        conditions: impl Fn(&S) -> &[Condition],
    ) -> Vec<Self> {
        if before == after {
            return Vec::new();
        }
        let ready = |status| conditions(status).iter().find(|condition| condition.type_ == "Ready");
        let news = ready(after).filter(|new| ready(before).is_none_or(|old| old.reason != new.reason));
        let event = news.map(|new| {
            let normal = new.status == "True"
                || ["Starting", "Updating", "Scaling", "Draining"].contains(&&*new.reason);
            (if normal { Self::note } else { Self::warn })(target.clone(), &new.reason, &new.message)
        });
        [Self::Status(target, json!(after))].into_iter().chain(event).collect()
    }

    /// Adds or removes a finalizer, unless that is done.
    pub fn finalizer<K: Resource<DynamicType = ()>>(
        object: &K,
        finalizer: &str,
        wanted: bool,
    ) -> Option<Self> {
        let present = object.finalizers().iter().any(|held| held == finalizer);
        let others = object.finalizers().iter().map(String::as_str).filter(|held| *held != finalizer);
        let finalizers: Vec<_> = others.chain(wanted.then_some(finalizer)).collect();
        (present != wanted)
            .then(|| Self::Patch(Target::of(object), json!({"metadata": {"finalizers": finalizers}})))
    }
}

impl Target {
    pub fn of<K: Resource<DynamicType = ()>>(object: &K) -> Self {
        Self {
            resource: ApiResource::erase::<K>(&()),
            namespace: object.namespace(),
            name: object.name_any(),
            uid: object.uid(),
            version: object.resource_version(),
        }
    }

    pub fn named<K: Resource<DynamicType = ()>>(namespace: &str, name: &str) -> Self {
        let resource = ApiResource::erase::<K>(&());
        Self { resource, namespace: Some(namespace.into()), name: name.into(), uid: None, version: None }
    }

    pub fn reference(&self) -> ObjectReference {
        ObjectReference {
            api_version: Some(self.resource.api_version.clone()),
            kind: Some(self.resource.kind.clone()),
            namespace: self.namespace.clone(),
            name: Some(self.name.clone()),
            uid: self.uid.clone(),
            ..ObjectReference::default()
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.namespace {
            Some(namespace) => write!(f, "{} {namespace}/{}", self.resource.kind, self.name),
            None => write!(f, "{} {}", self.resource.kind, self.name),
        }
    }
}

impl Manifest {
    /// Gives `object` its type, name and label, and drops the fields that are null.
    pub fn new<K: Resource<DynamicType = ()>>(
        namespace: Option<&str>,
        name: &str,
        mut object: Value,
    ) -> Self {
        let resource = ApiResource::erase::<K>(&());
        object["apiVersion"] = json!(resource.api_version);
        object["kind"] = json!(resource.kind);
        object["metadata"]["name"] = json!(name);
        object["metadata"]["namespace"] = json!(namespace);
        object["metadata"]["labels"][MANAGED.0] = json!(MANAGED.1);
        drop_nulls(&mut object);
        let namespace = namespace.map(str::to_owned);
        Self { target: Target { resource, namespace, name: name.into(), uid: None, version: None }, object }
    }

    /// Has Kubernetes delete the object along with its owner.
    #[must_use]
    pub fn owned_by(mut self, owner: Value) -> Self {
        self.object["metadata"]["ownerReferences"] = json!([owner]);
        self
    }
}

pub fn owner_reference<K: Resource<DynamicType = ()>>(owner: &K) -> Value {
    json!({
        "apiVersion": K::api_version(&()),
        "kind": K::kind(&()),
        "name": owner.name_any(),
        "uid": owner.uid(),
        "controller": true,
    })
}

fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => {
            items.retain(|item| !item.is_null());
            items.iter_mut().for_each(drop_nulls);
        }
        _ => {}
    }
}
