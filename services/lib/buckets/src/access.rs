//! Who may do what with a bucket.

use std::sync::Arc;

use cuttle_accounts::{Permission, User};

use crate::error::{BucketError, Result};
use crate::settings::{Bucket, Grant, Settings};

/// `None` for somebody who has not signed in.
pub type Caller<'a> = Option<&'a Arc<User>>;

/// An object, and who asks for it.
#[derive(Clone, Copy, Debug)]
pub struct Target<'a> {
    pub caller: Caller<'a>,
    pub bucket: &'a str,
    pub key: &'a str,
}

/// The owner has every grant. An administrator has no more than any user.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Access {
    /// Any grant, or a public bucket.
    Any,
    /// A grant to read and the `list` permission, or a public bucket.
    List,
    /// A grant to read and the `download` permission, or a public bucket.
    Read,
    /// A grant to write and the `upload` permission.
    Write,
    /// A grant to write and the `delete` permission.
    Delete,
    /// Being the owner.
    Own,
}

impl Access {
    pub(crate) fn allows(self, caller: Caller, bucket: &Bucket) -> bool {
        if bucket.settings.public_read && matches!(self, Self::Any | Self::List | Self::Read) {
            return true;
        }
        let Some(user) = caller.filter(|user| !user.disabled) else { return false };
        let is_owner = user.id == bucket.owner;
        let has = |right: fn(&Grant) -> bool| {
            is_owner || bucket.settings.grants.iter().any(|grant| grant.user == user.id && right(grant))
        };
        match self {
            Self::Any => has(|grant| grant.read || grant.write),
            Self::List => has(|grant| grant.read) && user.may(Permission::List),
            Self::Read => has(|grant| grant.read) && user.may(Permission::Download),
            Self::Write => has(|grant| grant.write) && user.may(Permission::Upload),
            Self::Delete => has(|grant| grant.write) && user.may(Permission::Delete),
            Self::Own => is_owner,
        }
    }
}

pub(crate) fn permitted(caller: Caller<'_>, permission: Permission) -> Result<&Arc<User>> {
    caller.filter(|user| user.may(permission)).ok_or(BucketError::Denied)
}

/// A setting must not do for a user what the user may not do.
pub(crate) fn check_settings(user: &User, before: &Settings, after: &Settings) -> Result<()> {
    let was_given = |new: &Grant| {
        let covers = |old: &Grant| old.user == new.user && old.read >= new.read && old.write >= new.write;
        before.grants.iter().any(covers)
    };
    let shares = after.public_read && !before.public_read || !after.grants.iter().all(was_given);
    let deletes = after.lifecycle.iter().any(|rule| !before.lifecycle.contains(rule));
    if shares && !user.may(Permission::Share) || deletes && !user.may(Permission::Delete) {
        return Err(BucketError::Denied);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use cuttle_accounts::{UserId, UserRole};

    use super::Access::*;
    use super::*;

    #[test]
    fn a_grant_and_a_permission_must_both_allow_a_call() {
        let grant = |id, read, write| Grant { user: UserId(id), read, write };
        let cases = [
            // Name, user, role, whether the bucket is public, what is allowed.
            ("owner", Some(1), UserRole::User, false, vec![Any, List, Read, Write, Delete, Own]),
            ("read-only owner", Some(1), UserRole::ReadOnly, false, vec![Any, List, Read, Own]),
            ("reader", Some(2), UserRole::User, false, vec![Any, List, Read]),
            ("writer", Some(3), UserRole::User, false, vec![Any, Write, Delete]),
            ("read-only writer", Some(3), UserRole::ReadOnly, false, vec![Any]),
            ("administrator", Some(4), UserRole::Admin, false, vec![]),
            ("nobody", None, UserRole::User, false, vec![]),
            ("the public", None, UserRole::User, true, vec![Any, List, Read]),
        ];
        for (name, id, role, public_read, expected) in cases {
            let grants = vec![grant(2, true, false), grant(3, false, true)];
            let bucket = Bucket {
                name: "bucket".into(),
                owner: UserId(1),
                created: std::time::UNIX_EPOCH,
                label: None,
                pool: cuttle_model::PoolId(1),
                settings: Settings { public_read, grants, ..Settings::default() },
            };
            let user = id.map(|id| {
                let mut user = User::new(UserId(id), name);
                user.role = role;
                Arc::new(user)
            });
            let mut allowed = vec![Any, List, Read, Write, Delete, Own];
            allowed.retain(|access| access.allows(user.as_ref(), &bucket));
            assert_eq!(allowed, expected, "{name}");
        }
    }

    #[test]
    fn only_widening_access_needs_the_permission_to_share() {
        let mut user = User::new(UserId(1), "a");
        user.permissions = [Permission::Upload].into_iter().collect();
        let granting = |write| Settings {
            grants: vec![Grant { user: UserId(2), read: true, write }],
            ..Settings::default()
        };
        assert!(check_settings(&user, &granting(true), &granting(false)).is_ok());
        assert!(check_settings(&user, &granting(false), &granting(true)).is_err());
        assert!(
            check_settings(&user, &granting(true), &Settings { public_read: true, ..granting(true) })
                .is_err()
        );
    }
}
