//! Decides what a `StorageUser` or a `Bucket` needs. Performs no I/O.
//!
//! Invariant: it changes only an account that bears the resource's mark, a bucket of that account, and a
//! Secret that the resource owns. A tenant can edit that Secret, so nothing is taken from it but secrets.

use std::sync::Arc;

use cuttle_accounts::{S3Key, User, UserId, UserRole, UserSettings, generate_password};
use cuttle_buckets::Versioning;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::FINALIZER;
use super::wish::{BucketWish, Tenant, Wish, is_owner};
use crate::api::conditions::Verdict;
use crate::api::{DeletionPolicy, Network, Size, TenantRole};
use crate::digest;
use crate::endpoint::{Endpoint, Variables};
use crate::keys::{self, text};
use crate::kubernetes::{Action, Target, owner_reference};

/// On a Secret: a hash of the credentials that the account was last given. While it matches, the password
/// is not sent again, which would cost the auth service a hash of it on every pass.
const APPLIED: &str = "storage.cuttle.dev/applied";
const PASSWORD: &str = "CUTTLE_PASSWORD";
const SECRET_KEY: &str = "AWS_SECRET_ACCESS_KEY";

#[derive(Default)]
pub struct Observed {
    /// Whoever has the name that the resource's account would have, and likewise the bucket and the Secret.
    pub account: Option<Arc<User>>,
    pub bucket: Option<FoundBucket>,
    pub secret: Option<Secret>,
    pub pools: Vec<String>,
}

pub struct FoundBucket {
    pub owner: UserId,
    pub pool: String,
    pub versioning: Versioning,
}

/// In this order, so that a pod which finds the Secret can use it at once.
#[derive(Default)]
pub struct Plan {
    pub finalizer: Option<Action>,
    pub account: Option<UserSettings>,
    pub key: Option<S3Key>,
    /// The pool in which to create the bucket.
    pub create_in: Option<String>,
    pub versioning: Option<Versioning>,
    pub secret: Option<Action>,
    pub problem: Option<Verdict>,
}

pub fn plan(resource: &impl Tenant, observed: &Observed, endpoint: &Endpoint) -> Plan {
    let wish = resource.wish();
    try_plan(resource, &wish, observed, endpoint).unwrap_or_else(|problem| {
        // A lockout must not wait for the rest of the spec to be right.
        let is_open = own_account(&wish, observed).is_some_and(|account| !account.disabled);
        Plan { account: (wish.disabled && is_open).then(lockout), problem: Some(problem), ..Plan::default() }
    })
}

pub fn lockout() -> UserSettings {
    let mut settings = UserSettings::default();
    settings.disabled = Some(true);
    settings
}

/// Whether the account was made for a resource, and is still open.
pub fn is_tenant(account: &User) -> bool {
    !account.disabled && account.owner.as_deref().is_some_and(is_owner)
}

fn try_plan(
    resource: &impl Tenant,
    wish: &Wish,
    observed: &Observed,
    endpoint: &Endpoint,
) -> Result<Plan, Verdict> {
    let mut settings = settings(wish)?;
    let account = own_account(wish, observed);
    if observed.account.is_some() && account.is_none() {
        let message = format!("the cluster has another account named {}; use another name", wish.account);
        return Err(Verdict::no("UserTaken", message));
    }
    let is_own = |secret: &Secret| {
        secret.owner_references().iter().any(|owner| Some(&owner.uid) == resource.meta().uid.as_ref())
    };
    if observed.secret.as_ref().is_some_and(|secret| !is_own(secret)) {
        let message =
            format!("another Secret is named {}; delete it, or use another secretName", wish.secret);
        return Err(Verdict::no("SecretTaken", message));
    }
    let mut plan = Plan::default();
    if let Some(bucket) = &wish.bucket {
        plan_bucket(bucket, account, observed, &endpoint.spec.pool, &mut plan)?;
    }
    // Only now, so that deleting a resource which could not adopt retained data does not erase it.
    plan.finalizer = Action::finalizer(resource, FINALIZER, wish.policy == DeletionPolicy::Delete);

    let stored =
        |name| text(observed.secret.as_ref()?, name).filter(|text| !text.is_empty()).map(str::to_owned);
    let secret_key = stored(SECRET_KEY).unwrap_or_else(|| S3Key::generate().secret_key);
    // Derived, so that no tenant can name another's key.
    let access_key = format!("CK{}", digest(&[&wish.account, &secret_key], 9).to_uppercase());
    let password = wish.bucket.is_none().then(|| stored(PASSWORD).unwrap_or_else(generate_password));
    let applied = digest(&[&secret_key, password.as_deref().unwrap_or_default()], 16);
    let is_applied =
        observed.secret.as_ref().is_some_and(|secret| secret.annotations().get(APPLIED) == Some(&applied));
    let key = S3Key { access_key, secret_key };
    let variables = variables(wish, &key, password.as_deref(), endpoint);
    settings.password = password.filter(|_| !is_applied || account.is_none());
    plan.secret = write_secret(resource, wish, observed.secret.as_ref(), &variables, &applied);
    Ok(Plan { account: Some(settings), key: Some(key), ..plan })
}

fn own_account<'a>(wish: &Wish, observed: &'a Observed) -> Option<&'a User> {
    observed.account.as_deref().filter(|account| account.owner.as_ref() == Some(&wish.owner))
}

fn settings(wish: &Wish) -> Result<UserSettings, Verdict> {
    let mut settings = UserSettings::default();
    settings.role = Some(match wish.role {
        TenantRole::User => UserRole::User,
        TenantRole::ReadOnly => UserRole::ReadOnly,
    });
    let quota = wish.quota.map(Size::bytes).transpose();
    settings.quota = Some(quota.map_err(|error| Verdict::no("InvalidSize", error))?);
    settings.allowed = Some(wish.allowed.iter().map(Network::parse).collect::<Result<_, _>>()?);
    settings.disabled = Some(wish.disabled);
    Ok(settings)
}

fn plan_bucket(
    wish: &BucketWish,
    account: Option<&User>,
    observed: &Observed,
    usual_pool: &str,
    plan: &mut Plan,
) -> Result<(), Verdict> {
    let (name, pool) = (&wish.name, wish.pool.unwrap_or(usual_pool));
    match &observed.bucket {
        Some(found) if account.is_none_or(|account| account.id != found.owner) => {
            let message = format!("someone else has a bucket named {name}; use another bucketName");
            return Err(Verdict::no("BucketTaken", message));
        }
        Some(found) if wish.pool.is_some_and(|pool| pool != found.pool) => {
            let message = format!(
                "an earlier Bucket of this name left {name} in the pool {}; delete this one, which erases nothing, \
                 and apply one that matches or has another name",
                found.pool
            );
            return Err(Verdict::no("RetainedDataDiffers", message));
        }
        Some(_) => {}
        None if observed.pools.iter().any(|known| known == pool) => plan.create_in = Some(pool.into()),
        None => {
            return Err(Verdict::no(
                "PoolNotFound",
                format!("there is no Pool {pool}; see `kubectl get pools`"),
            ));
        }
    }
    let is_versioned = observed.bucket.as_ref().is_some_and(|found| found.versioning == Versioning::Enabled);
    let change = wish.versioning.filter(|wanted| *wanted != is_versioned);
    plan.versioning = change.map(|wanted| if wanted { Versioning::Enabled } else { Versioning::Suspended });
    Ok(())
}

fn variables(wish: &Wish, key: &S3Key, password: Option<&str>, endpoint: &Endpoint) -> Variables {
    let mut variables = if wish.bucket.is_some() { endpoint.s3_variables() } else { endpoint.variables() };
    variables.extend([("AWS_ACCESS_KEY_ID", key.access_key.clone()), (SECRET_KEY, key.secret_key.clone())]);
    variables.extend(wish.bucket.as_ref().map(|bucket| ("BUCKET_NAME", bucket.name.clone())));
    if let Some(password) = password {
        variables.extend([
            ("CUTTLE_USER", wish.account.clone()),
            (PASSWORD, password.into()),
            ("ST_USER", wish.account.clone()),
            ("ST_KEY", key.secret_key.clone()),
        ]);
    }
    variables
}

/// Never an apply, which would overwrite a Secret that appeared after this one was read.
fn write_secret(
    resource: &impl Tenant,
    wish: &Wish,
    stored: Option<&Secret>,
    variables: &Variables,
    applied: &str,
) -> Option<Action> {
    let fields = variables.iter().map(|(name, value)| (*name, &**value));
    let mut manifest = keys::secret(&resource.namespace().unwrap_or_default(), &wish.secret, fields);
    let annotations = json!({APPLIED: applied});
    let Some(stored) = stored else {
        manifest.object["metadata"]["annotations"] = annotations;
        return Some(Action::Create(manifest.owned_by(owner_reference(resource))));
    };
    let mut data = manifest.object["data"].take();
    if data == json!(stored.data) && stored.annotations().get(APPLIED).is_some_and(|last| last == applied) {
        return None;
    }
    for name in
        stored.data.iter().flat_map(|data| data.keys()).filter(|name| !variables.contains_key(name.as_str()))
    {
        data[name] = Value::Null;
    }
    Some(Action::Patch(Target::of(stored), json!({"metadata": {"annotations": annotations}, "data": data})))
}
