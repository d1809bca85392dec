//! Access control lists. A bucket's says who may read and who may write; an object has its bucket's.
//!
//! Invariant: a list is taken only if it can be kept as it is written.

use cuttle_accounts::UserId;
use cuttle_buckets::{Access, Bucket, Grant, Settings};
use http::StatusCode;
use s3s::dto::{self, AccessControlPolicy, Grantee, Owner, Permission, Type};
use s3s::{S3Error, S3Result, s3_error};

use crate::call::{Answer, Call, empty};
use crate::errors::OrS3;
use crate::headers::Headers;
use crate::payload::Payload;
use crate::{read, xml};

const EVERYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";
const GRANTS_MAX: usize = 100;
const GRANT_HEADERS: [(&str, &str); 5] = [
    ("x-amz-grant-read", Permission::READ),
    ("x-amz-grant-write", Permission::WRITE),
    ("x-amz-grant-read-acp", Permission::READ_ACP),
    ("x-amz-grant-write-acp", Permission::WRITE_ACP),
    ("x-amz-grant-full-control", Permission::FULL_CONTROL),
];

#[derive(Default)]
pub struct Acl {
    public_read: bool,
    grants: Vec<Grant>,
}

enum Who<'a> {
    User(&'a str),
    Group(&'a str),
}

impl Acl {
    pub async fn in_headers(call: &Call, owner: UserId) -> S3Result<Option<Self>> {
        let mut wishes = Vec::new();
        for (header, permission) in GRANT_HEADERS {
            for grantee in call.headers.text(header)?.into_iter().flat_map(|list| list.split(',')) {
                let (kind, name) = grantee.trim().split_once('=').unwrap_or(("id", grantee));
                let name = name.trim().trim_matches('"');
                wishes.push((if kind == "uri" { Who::Group(name) } else { Who::User(name) }, permission));
            }
        }
        match (call.headers.text("x-amz-acl")?, wishes.is_empty()) {
            (None, true) => Ok(None),
            (None, false) => Self::resolve(call, owner, wishes).await.map(Some),
            (Some(_), false) => Err(s3_error!(InvalidRequest, "Give a canned ACL or grants, not both.")),
            (Some(canned), true) if is_private(canned) => Ok(Some(Self::default())),
            (Some("public-read"), true) => Ok(Some(Self { public_read: true, grants: Vec::new() })),
            (Some(_), true) => Err(s3_error!(NotImplemented, "The canned ACLs are private and public-read.")),
        }
    }

    async fn in_request(call: &Call, payload: &mut Payload, owner: UserId) -> S3Result<Self> {
        let body = payload.read_setting(&call.headers).await?;
        match (Self::in_headers(call, owner).await?, body.is_empty()) {
            (Some(acl), true) => return Ok(acl),
            (None, false) => {}
            _ => return Err(s3_error!(InvalidRequest, "Give the ACL once: in the headers, or in the body.")),
        }
        let grants = xml::parse_setting::<AccessControlPolicy>(&body)?.grants.unwrap_or_default();
        let wishes = grants.iter().map(|grant| {
            let Grantee { id, email_address, uri, .. } = grant.grantee.as_ref()?;
            let user = id.as_deref().or(email_address.as_deref()).map(Who::User);
            Some((uri.as_deref().map(Who::Group).or(user)?, grant.permission.as_ref()?.as_str()))
        });
        let wishes = wishes.collect::<Option<Vec<_>>>();
        let wishes = wishes
            .ok_or_else(|| s3_error!(MalformedACLError, "Give each grant a grantee and a permission."))?;
        Self::resolve(call, owner, wishes).await
    }

    async fn resolve(call: &Call, owner: UserId, wishes: Vec<(Who<'_>, &str)>) -> S3Result<Self> {
        if wishes.len() > GRANTS_MAX {
            return Err(s3_error!(MalformedACLError, "Give at most {GRANTS_MAX} grants."));
        }
        let mut acl = Self::default();
        for (who, permission) in wishes {
            let user = match (who, permission) {
                (Who::Group(EVERYONE), Permission::READ) => {
                    acl.public_read = true;
                    continue;
                }
                (Who::Group(_), _) => return Err(unsupported()),
                (Who::User(name), _) => {
                    (call.service.accounts.user_named(name).await.or_s3()?).ok_or_else(|| {
                        s3_error!(InvalidArgument, "There is no user {name:?}. Give a user's name.")
                    })?
                }
            };
            let (read, write) = match permission {
                _ if user.id == owner => continue,
                Permission::READ => (true, false),
                Permission::WRITE => (false, true),
                _ => return Err(unsupported()),
            };
            match acl.grants.iter_mut().find(|grant| grant.user == user.id) {
                Some(grant) => (grant.read, grant.write) = (grant.read || read, grant.write || write),
                None => acl.grants.push(Grant { user: user.id, read, write }),
            }
        }
        Ok(acl)
    }

    pub fn apply(&self, settings: &mut Settings) {
        settings.public_read = self.public_read;
        settings.grants.clone_from(&self.grants);
    }

    /// An object's list may only repeat what its bucket's gives already.
    fn check_within(&self, bucket: &Bucket) -> S3Result {
        let is_given = |wish: &Grant| {
            let gives =
                |has: &Grant| has.user == wish.user && has.read >= wish.read && has.write >= wish.write;
            bucket.settings.grants.iter().any(gives)
        };
        if self.public_read <= bucket.settings.public_read && self.grants.iter().all(is_given) {
            return Ok(());
        }
        Err(no_own_list())
    }
}

fn is_private(canned: &str) -> bool {
    matches!(canned, "private" | "bucket-owner-read" | "bucket-owner-full-control")
}

fn unsupported() -> S3Error {
    s3_error!(NotImplemented, "A grant is READ or WRITE for a user, or READ for the group AllUsers.")
}

fn no_own_list() -> S3Error {
    s3_error!(NotImplemented, "An object has no ACL of its own. Set the bucket's instead.")
}

/// Checks the ACL that a new object comes with. Several clients send `private` with every one.
pub async fn check_for_object(call: &Call) -> S3Result {
    let has_grants = GRANT_HEADERS.iter().any(|(header, _)| call.headers.contains_key(*header));
    if !has_grants && call.headers.text("x-amz-acl")?.is_none_or(is_private) {
        return Ok(());
    }
    let bucket = call.bucket(Access::Write).await?;
    Acl::in_headers(call, bucket.owner).await?.unwrap_or_default().check_within(&bucket)
}

pub async fn get(call: &Call) -> Answer {
    let bucket = call.bucket(Access::Own).await?;
    let user = |owner: Owner| Grantee {
        type_: Type::from_static(Type::CANONICAL_USER),
        id: owner.id,
        display_name: owner.display_name,
        email_address: None,
        uri: None,
    };
    let owner = call.owner(bucket.owner).await?;
    let mut grants: Vec<_> =
        owner.iter().map(|owner| (user(owner.clone()), Permission::FULL_CONTROL)).collect();
    if bucket.settings.public_read {
        let (type_, uri) = (Type::from_static(Type::GROUP), Some(EVERYONE.into()));
        grants.push((Grantee { type_, uri, ..user(Owner::default()) }, Permission::READ));
    }
    for grant in &bucket.settings.grants {
        let Some(grantee) = call.owner(grant.user).await? else { continue };
        let permissions = [grant.read.then_some(Permission::READ), grant.write.then_some(Permission::WRITE)];
        grants
            .extend(permissions.into_iter().flatten().map(|permission| (user(grantee.clone()), permission)));
    }
    let grants = grants.into_iter().map(|(grantee, permission)| dto::Grant {
        grantee: Some(grantee),
        permission: Some(Permission::from_static(permission)),
    });
    xml::respond(&AccessControlPolicy { owner, grants: Some(grants.collect()) })
}

pub async fn put(call: &Call, payload: &mut Payload) -> Answer {
    let acl = Acl::in_request(call, payload, call.bucket(Access::Own).await?.owner).await?;
    call.configure(StatusCode::OK, |settings| acl.apply(settings)).await
}

pub async fn get_of_object(call: &Call) -> Answer {
    read::head(call).await?;
    get(call).await
}

/// Asked for by itself, a narrower list is a wish to hide the object, which must not seem to have worked.
pub async fn put_of_object(call: &Call, payload: &mut Payload) -> Answer {
    let bucket = call.bucket(Access::Own).await?;
    let acl = Acl::in_request(call, payload, bucket.owner).await?;
    read::head(call).await?;
    acl.check_within(&bucket)?;
    if acl.public_read != bucket.settings.public_read {
        return Err(no_own_list());
    }
    for has in bucket.settings.grants.iter().filter(|has| has.read) {
        let is_kept = acl.grants.iter().any(|wish| wish.user == has.user && wish.read);
        if !is_kept && call.owner(has.user).await?.is_some() {
            return Err(no_own_list());
        }
    }
    Ok(empty(StatusCode::OK))
}
