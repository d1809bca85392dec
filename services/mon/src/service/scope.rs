//! Confines a client to the volumes that its certificate names, and keeps accounts to the auth service.
//!
//! A grant names a volume and its namespace, so it does not pass to a later volume of the same name.

use std::collections::BTreeSet;

use cuttle_model::Namespace;
use cuttle_proto::v1;
use cuttle_transport::{Identity, Role};
use tonic::Status;

use crate::state::{State, is_within};

/// These records hold password hashes and secret keys, and say who is an administrator.
const ACCOUNTS: &str = "auth";
const ACCOUNT_KEEPERS: &[Role] = &[Role::Auth, Role::Admin, Role::Mon];
/// Where gateways find the auth daemons. They may only read it.
const AUTH_SERVERS: &str = "auth/server";

pub fn allows(caller: &Identity, state: &State, key: &str) -> bool {
    if is_withheld(caller, key) {
        return caller.role == Role::Gateway && is_within(key, AUTH_SERVERS);
    }
    caller.role != Role::Client
        || caller.volumes.iter().any(|grant| {
            let volume = format!("volume/{}", grant.name);
            let is_granted =
                |record: &v1::Record| record.holding.is_some_and(|held| held.namespace == grant.namespace.0);
            // That its volume is gone is all that it may learn.
            is_within(key, &volume) && state.record(&volume).map_or(key == volume, is_granted)
        })
}

pub fn check(caller: &Identity, state: &State, key: &str) -> Result<(), Status> {
    if allows(caller, state, key) {
        Ok(())
    } else if is_withheld(caller, key) {
        Err(withheld(caller))
    } else {
        Err(denied(format_args!("{key:?}")))
    }
}

/// Refuses a transaction that touches accounts, unless its caller keeps them.
pub fn check_accounts(caller: &Identity, transaction: &v1::TransactRequest) -> Result<(), Status> {
    let mut keys =
        transaction.conditions.iter().map(|it| &it.key).chain(transaction.changes.iter().map(|it| &it.key));
    if keys.any(|key| is_withheld(caller, key)) { Err(withheld(caller)) } else { Ok(()) }
}

pub fn check_holding(caller: &Identity, holding: v1::Holding) -> Result<(), Status> {
    let is_allowed = caller.role != Role::Client || caller.may_use_namespace(Namespace(holding.namespace));
    if is_allowed { Ok(()) } else { Err(denied(format_args!("namespace {}", holding.namespace))) }
}

/// Checks a transaction's keys, and makes it depend on the records that were checked, so that none can
/// be replaced between the check and the commit.
pub fn confine(
    caller: &Identity,
    state: &State,
    transaction: &mut v1::TransactRequest,
) -> Result<(), Status> {
    transaction.conditions.iter().try_for_each(|condition| check(caller, state, &condition.key))?;
    let changed: BTreeSet<_> = transaction.changes.iter().map(|change| &change.key).collect();
    for key in changed {
        check(caller, state, key)?;
        let checked = v1::RecordCondition {
            key: key.clone(),
            version: state.record(key).map_or(0, |record| record.version),
        };
        if !transaction.conditions.contains(&checked) {
            transaction.conditions.push(checked);
        }
    }
    Ok(())
}

fn is_withheld(caller: &Identity, key: &str) -> bool {
    is_within(key, ACCOUNTS) && !ACCOUNT_KEEPERS.contains(&caller.role)
}

fn withheld(caller: &Identity) -> Status {
    Status::permission_denied(format!("{caller} may not touch the records of accounts; ask the auth service"))
}

fn denied(what: std::fmt::Arguments) -> Status {
    Status::permission_denied(format!(
        "this certificate does not cover {what}; ask for one that names the volume"
    ))
}
