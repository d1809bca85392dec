//! `X-Container-Read` and `X-Container-Write`, which are the bucket's grants.
//!
//! Invariant: a list is taken only if it can be kept as it is written.

use std::collections::BTreeSet;

use cuttle_accounts::{Accounts, UserId};
use cuttle_buckets::{Grant, Settings};
use http::HeaderMap;

use crate::address::ACCOUNT_PREFIX;
use crate::call::Call;
use crate::refusal::{Refusal, Result};
use crate::wire::Headers;

const PUBLIC: [&str; 2] = [".r:*", ".rlistings"];
const ENTRIES_MAX: usize = 100;

/// Each list that is given replaces the one before.
pub struct Change {
    readers: Option<List>,
    writers: Option<List>,
}

#[derive(Default)]
struct List {
    is_public: bool,
    users: BTreeSet<UserId>,
}

impl Change {
    pub async fn parse(call: &Call) -> Result<Self> {
        Ok(Self { readers: List::parse(call, "read").await?, writers: List::parse(call, "write").await? })
    }

    pub fn is_empty(&self) -> bool {
        self.readers.is_none() && self.writers.is_none()
    }

    pub fn apply(&self, settings: &mut Settings) {
        let users = |list: &Option<List>, has: fn(&&Grant) -> bool| match list {
            Some(list) => list.users.clone(),
            None => settings.grants.iter().filter(has).map(|grant| grant.user).collect(),
        };
        let (readers, writers) = (users(&self.readers, |it| it.read), users(&self.writers, |it| it.write));
        let grant = |&user| Grant { user, read: readers.contains(&user), write: writers.contains(&user) };
        settings.grants = readers.union(&writers).map(grant).collect();
        settings.public_read = self.readers.as_ref().map_or(settings.public_read, |list| list.is_public);
    }
}

impl List {
    async fn parse(call: &Call, right: &str) -> Result<Option<Self>> {
        let Some(text) = call.headers.given(&format!("x-container-{right}"))? else {
            return Ok(call.headers.contains_key(format!("x-remove-container-{right}")).then(Self::default));
        };
        let entries = text.split(',').map(str::trim).filter(|entry| !entry.is_empty());
        let (groups, names): (BTreeSet<_>, BTreeSet<_>) = entries.partition(|entry| entry.starts_with(".r"));
        let mut list = Self { is_public: right == "read" && groups == PUBLIC.into(), users: BTreeSet::new() };
        if !list.is_public && !groups.is_empty() {
            return Err(Refusal::unsupported(
                "this ACL",
                "name users, or for reading give `.r:*,.rlistings`",
            ));
        }
        if names.len() > ENTRIES_MAX {
            return Err(Refusal::bad(format!("the ACL is too long; name {ENTRIES_MAX} users at most")));
        }
        let owner = call.account.owner()?.id;
        for name in names {
            let user = match (call.accounts.user_named(name).await?, name.strip_prefix(ACCOUNT_PREFIX)) {
                (None, Some(name)) => call.accounts.user_named(name).await?,
                (user, _) => user,
            };
            let user =
                user.ok_or_else(|| Refusal::bad(format!("there is no user {name:.64}; check the ACL")))?;
            list.users.extend(Some(user.id).filter(|&id| id != owner));
        }
        Ok(Some(list))
    }
}

pub async fn put(headers: &mut HeaderMap, accounts: &Accounts, settings: &Settings) -> Result {
    let (mut readers, mut writers) = (Vec::new(), Vec::new());
    if settings.public_read {
        readers.extend(PUBLIC.map(String::from));
    }
    for grant in &settings.grants {
        if let Some(user) = accounts.user(grant.user).await? {
            readers.extend(grant.read.then(|| user.name.clone()));
            writers.extend(grant.write.then(|| user.name.clone()));
        }
    }
    for (name, list) in [("x-container-read", readers), ("x-container-write", writers)] {
        if !list.is_empty() {
            headers.put(name, list.join(","));
        }
    }
    Ok(())
}
