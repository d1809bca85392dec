//! What a `StorageUser` or a `Bucket` asks for, in the terms that the two share.
//!
//! Invariant: an account's name follows from its resource's kind, namespace and name, in such a way that
//! no tenant can choose one that gives another's.

use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::api::{
    Bucket, BucketStatus, DeletionPolicy, Name, Network, Size, StorageUser, TenantRole, UserStatus,
};
use crate::digest;

const ACCOUNT_BYTES_MAX: usize = 64;
/// Leaves room for a hash in the 63 bytes that S3 allows.
const BUCKET_STEM_BYTES_MAX: usize = 54;

pub struct Wish<'a> {
    /// Marks the account as this resource's, and as that of a later one of its name.
    pub owner: String,
    pub account: String,
    pub secret: String,
    pub role: TenantRole,
    pub quota: Option<&'a Size>,
    pub allowed: &'a [Network],
    pub disabled: bool,
    pub policy: DeletionPolicy,
    pub bucket: Option<BucketWish<'a>>,
}

pub struct BucketWish<'a> {
    pub name: String,
    pub pool: Option<&'a str>,
    pub versioning: Option<bool>,
}

pub trait Tenant:
    Resource<DynamicType = (), Scope = NamespaceResourceScope>
    + Clone
    + Debug
    + DeserializeOwned
    + Send
    + Sync
    + 'static
{
    type Status: PartialEq + Serialize + Send;

    fn wish(&self) -> Wish<'_>;
    fn status(&self) -> Self::Status;
    fn conditions(status: &Self::Status) -> &[Condition];
    /// `used` is `None` where it could not be counted.
    fn next_status(&self, ready: Condition, used: Option<String>) -> Self::Status;
}

/// Whether a resource of either kind has put this mark on an account.
pub fn is_owner(mark: &str) -> bool {
    mark.split_once('/').is_some_and(|(kind, _)| kind == StorageUser::kind(&()) || kind == Bucket::kind(&()))
}

impl Tenant for StorageUser {
    type Status = UserStatus;

    fn wish(&self) -> Wish<'_> {
        let (spec, namespace, name) = (&self.spec, self.namespace().unwrap_or_default(), self.name_any());
        // A namespace has no dot, so this can be read in one way only.
        let plain = Some(format!("{name}.{namespace}")).filter(|plain| plain.len() <= ACCOUNT_BYTES_MAX);
        Wish {
            owner: owner(self),
            account: plain.unwrap_or_else(|| format!("user-{}", digest(&[&namespace, &name], 16))),
            secret: secret(self, spec.secret_name.as_ref()),
            role: spec.role,
            quota: spec.quota.as_ref(),
            allowed: &spec.allowed_networks,
            disabled: spec.disabled,
            policy: spec.deletion_policy,
            bucket: None,
        }
    }

    fn status(&self) -> UserStatus {
        self.status.clone().unwrap_or_default()
    }

    fn conditions(status: &UserStatus) -> &[Condition] {
        &status.conditions
    }

    fn next_status(&self, ready: Condition, _: Option<String>) -> UserStatus {
        UserStatus { conditions: vec![ready], user_name: Some(self.wish().account) }
    }
}

impl Tenant for Bucket {
    type Status = BucketStatus;

    fn wish(&self) -> Wish<'_> {
        let (spec, namespace, name) = (&self.spec, self.namespace().unwrap_or_default(), self.name_any());
        let usual = || {
            let stem = format!("{namespace}-{name}").replace('.', "-");
            format!("{stem:.BUCKET_STEM_BYTES_MAX$}-{}", digest(&[&namespace, &name], 4))
        };
        let bucket = spec.bucket_name.as_ref().map_or_else(usual, ToString::to_string);
        Wish {
            owner: owner(self),
            // With the bucket's name, so that deleting it spares what an earlier Bucket kept under another.
            account: format!("bucket-{}", digest(&[&namespace, &name, &bucket], 16)),
            secret: secret(self, spec.secret_name.as_ref()),
            role: TenantRole::User,
            quota: spec.quota.as_ref(),
            allowed: &[],
            disabled: false,
            policy: spec.deletion_policy,
            bucket: Some(BucketWish {
                name: bucket,
                pool: spec.pool.as_deref(),
                versioning: spec.versioning,
            }),
        }
    }

    fn status(&self) -> BucketStatus {
        self.status.clone().unwrap_or_default()
    }

    fn conditions(status: &BucketStatus) -> &[Condition] {
        &status.conditions
    }

    fn next_status(&self, ready: Condition, used: Option<String>) -> BucketStatus {
        let Wish { account, bucket, .. } = self.wish();
        BucketStatus {
            conditions: vec![ready],
            bucket_name: bucket.map(|bucket| bucket.name),
            user_name: Some(account),
            used: used.or(self.status().used),
        }
    }
}

fn owner<K: Tenant>(resource: &K) -> String {
    let namespace = resource.namespace().unwrap_or_default();
    format!("{}/{namespace}/{}", K::kind(&()), resource.name_any())
}

fn secret(resource: &impl Tenant, chosen: Option<&Name>) -> String {
    chosen.map_or_else(|| resource.name_any(), ToString::to_string)
}
