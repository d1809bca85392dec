//! Edits a pod template with one container.

use serde_json::{Value, json};

/// A pod template under construction.
pub struct Template(pub Value);

impl Template {
    pub fn container(&mut self) -> &mut Value {
        &mut self.0["spec"]["containers"][0]
    }

    pub fn arguments(&mut self, arguments: impl IntoIterator<Item = String>) {
        arguments.into_iter().for_each(|argument| push(&mut self.container()["args"], json!(argument)));
    }

    pub fn field(&mut self, variable: &str, path: &str) {
        let source = json!({"fieldRef": {"apiVersion": "v1", "fieldPath": path}});
        push(&mut self.container()["env"], json!({"name": variable, "valueFrom": source}));
    }

    pub fn port(&mut self, name: &str, port: u16) {
        push(&mut self.container()["ports"], json!({"name": name, "containerPort": port, "protocol": "TCP"}));
    }

    pub fn volume(&mut self, name: &str, mut source: Value) {
        source["name"] = json!(name);
        push(&mut self.0["spec"]["volumes"], source);
    }

    pub fn mount(&mut self, name: &str, path: &str, source: Value) -> &mut Value {
        self.volume(name, source);
        let mounts = &mut self.container()["volumeMounts"];
        let index = mounts.as_array().map_or(0, Vec::len);
        push(mounts, json!({"name": name, "mountPath": path}));
        &mut mounts[index]
    }

    /// Root, still with no capability.
    pub fn root(&mut self) {
        let context = &mut self.0["spec"]["securityContext"];
        (context["runAsNonRoot"], context["runAsUser"], context["runAsGroup"]) =
            (json!(false), json!(0), json!(0));
    }

    pub fn privileged(&mut self) {
        self.root();
        self.container()["securityContext"] = json!({"privileged": true, "readOnlyRootFilesystem": true});
    }
}

pub fn push(list: &mut Value, item: Value) {
    match list {
        Value::Array(items) => items.push(item),
        _ => *list = json!([item]),
    }
}
