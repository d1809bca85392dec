//! The resources of `storage.cuttle.dev/v1alpha1`. Their doc comments are what `kubectl explain` shows.
//!
//! Invariant: whatever the schemas admit decodes into these types. One object that did not would stop
//! the watch of its whole kind, so sizes and names stay text here, and plans explain what is wrong.

#![allow(clippy::duplicated_attributes, reason = "printer columns share their types")]

mod bucket;
mod cluster;
pub mod conditions;
pub mod definitions;
pub mod foreign;
mod gateways;
mod iscsi;
mod operations;
mod pool;
mod size;
mod text;
mod user;
mod volume;

pub use bucket::*;
pub use cluster::*;
pub use cuttle_node::csi::Driver;
pub use gateways::*;
pub use iscsi::*;
pub use operations::*;
pub use pool::*;
pub use size::Size;
pub use text::{BucketName, Host, Label, Name, Network, Path};
pub use user::*;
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

/// The rule that an optional field is neither changed, added nor removed.
fn fixed(field: &str) -> Value {
    let same = format!(
        "has(self.{field}) ? has(oldSelf.{field}) && self.{field} == oldSelf.{field} : !has(oldSelf.{field})"
    );
    rule(&same, &format!("{field} cannot change"))
}

fn default_pool() -> Name {
    Name(DEFAULT_POOL.into())
}

fn yes() -> bool {
    true
}
