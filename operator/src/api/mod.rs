//! The resources of `storage.cuttle.dev/v1alpha1`. Their doc comments are what `kubectl explain` shows.
//!
//! Invariant: whatever the schemas admit decodes into these types. One object that did not would stop
//! the watch of its whole kind, so sizes and names stay text here, and plans explain what is wrong.

#![allow(clippy::duplicated_attributes, reason = "printer columns share their types")]

mod cluster;
pub mod conditions;
pub mod definitions;
pub mod foreign;
mod iscsi;
mod pool;
mod size;
mod text;
mod volume;

pub use cluster::*;
pub use cuttle_node::csi::Driver;
pub use iscsi::*;
pub use pool::*;
pub use size::Size;
pub use text::{Label, Name, Path};
pub use volume::*;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// The pool that the operator creates, and that a `Volume` uses unless it names another.
pub const DEFAULT_POOL: &str = "default";

/// What becomes of the data when its owner is deleted.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
pub enum DeletionPolicy {
    #[default]
    Retain,
    Delete,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
pub enum VolumeMode {
    #[default]
    Filesystem,
    Block,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum FsType {
    #[default]
    Ext4,
    Xfs,
}

/// A CEL rule, which the API server enforces.
fn rule(rule: &str, message: &str) -> Value {
    json!({"rule": rule, "message": message})
}

fn yes() -> bool {
    true
}
