//! A bucket and what its owner can set. These are stored as JSON, so a field's name never changes.

use std::collections::BTreeMap;
use std::time::SystemTime;

use cuttle_accounts::UserId;
use serde::{Deserialize, Serialize};

use crate::error::{BucketError, Result};
use crate::limits::BUCKET_TAGS_MAX;
use crate::object::check_tags;

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Bucket {
    pub name: String,
    pub owner: UserId,
    pub created: SystemTime,
    /// Names the resource that it was made for, if [`Admin::ensure`](crate::Admin::ensure) made it.
    pub label: Option<String>,
    pub pool: cuttle_model::PoolId,
    pub settings: Settings,
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Settings {
    /// Anyone may list and read, without signing in.
    pub public_read: bool,
    pub grants: Vec<Grant>,
    pub versioning: Versioning,
    pub cors: Vec<CorsRule>,
    pub lifecycle: Vec<LifecycleRule>,
    pub tags: BTreeMap<String, String>,
    /// Swift's container metadata. It may hold secrets: show those to the owner only.
    pub metadata: BTreeMap<String, String>,
}

/// Lets another user read or write. Neither implies the other.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct Grant {
    pub user: UserId,
    pub read: bool,
    pub write: bool,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Versioning {
    /// It has never been on, and cannot be returned to.
    #[default]
    Off,
    Enabled,
    Suspended,
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct CorsRule {
    pub id: Option<String>,
    pub origins: Vec<String>,
    pub methods: Vec<String>,
    pub headers: Vec<String>,
    pub expose: Vec<String>,
    pub max_age_seconds: Option<u32>,
}

/// Applies to the objects that match all of its filters. Days end at the next midnight UTC.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LifecycleRule {
    pub id: Option<String>,
    pub enabled: bool,
    pub prefix: String,
    pub tags: BTreeMap<String, String>,
    pub larger_than: Option<u64>,
    pub smaller_than: Option<u64>,
    /// Deletes the latest version so long after it was written.
    pub expire_days: Option<u32>,
    /// Deletes the latest version from this time on, in seconds since 1970.
    pub expire_at: Option<u64>,
    /// Removes a delete marker that is its key's only version.
    pub expire_markers: bool,
    /// Removes a version so long after a newer one was written.
    pub noncurrent_days: Option<u32>,
    /// Spares so many of the newest such versions.
    pub noncurrent_kept: Option<u32>,
    /// Aborts an upload so long after it began.
    pub abort_days: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Usage {
    /// Keys whose latest version is an object.
    pub objects: u64,
    /// Of every version, and of the parts of unfinished uploads. Quotas count this.
    pub bytes: u64,
    pub shards: u64,
}

impl Settings {
    pub(crate) fn check(&self, before: &Self) -> Result<()> {
        if self.versioning == Versioning::Off && before.versioning != Versioning::Off {
            return Err(BucketError::InvalidSettings {
                rule: "versioning can be suspended, but not turned off",
            });
        }
        check_tags(&self.tags, BUCKET_TAGS_MAX)
    }
}
