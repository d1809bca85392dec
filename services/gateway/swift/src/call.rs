//! A request whose sender is known, and the account that it is for.
//!
//! Invariant: every bucket is reached through [`Account`], which shows only those of its owner. Names are
//! shared by all users, so otherwise whoever took a name first would get another's uploads, or supply the
//! segments of their large object.

use std::sync::Arc;

use cuttle_accounts::{Accounts, User};
use cuttle_buckets::{Access, Bucket, BucketError, Buckets, Caller, Target};
use cuttle_edge::Peer;
use http::request::Parts;
use http::{HeaderMap, Method, StatusCode};

use crate::address::{ACCOUNT_PREFIX, Address, Place, Query};
use crate::refusal::{Refusal, Result};
use crate::wire::{Headers, decode};
use crate::{Swift, login, temp_url};

pub struct Call {
    pub accounts: Accounts,
    pub account: Account,
    pub place: Place,
    pub method: Method,
    pub query: Query,
    pub headers: HeaderMap,
    pub is_temp_url: bool,
}

/// One user's containers, as someone sees them.
#[derive(Clone)]
pub struct Account {
    pub buckets: Buckets,
    /// `None` for a user who does not exist.
    owner: Option<Arc<User>>,
    /// `None` without a token.
    caller: Option<Arc<User>>,
    /// The container whose key signed a temporary URL, which opens no other.
    only: Option<String>,
}

impl Call {
    pub async fn admit(
        swift: &Swift,
        head: Parts,
        address: Address,
        query: Query,
        peer: Peer,
    ) -> Result<Self> {
        let owner = swift.accounts.user_named(&address.user).await?;
        let is_temp_url = query.has("temp_url_sig") || query.has("temp_url_expires");
        let (caller, only) = if is_temp_url {
            let only =
                temp_url::verify(&swift.buckets, owner.as_deref(), &head, &address, &query, peer).await?;
            (owner.clone(), only)
        } else {
            (login::user(&swift.accounts, &head.headers, peer).await?, None)
        };
        if caller.is_none() && !matches!(head.method, Method::GET | Method::HEAD) {
            return Err(Refusal::anonymous());
        }
        let account = Account { buckets: swift.buckets.clone(), owner, caller, only };
        let (accounts, place) = (swift.accounts.clone(), address.place);
        Ok(Self { accounts, account, place, method: head.method, query, headers: head.headers, is_temp_url })
    }

    pub fn container(&self) -> &str {
        &self.place.container
    }

    pub fn key(&self) -> &str {
        &self.place.key
    }

    /// The account that a header names, or else the request's own.
    pub async fn account_in(&self, header: &str) -> Result<Account> {
        let Some(name) = self.headers.text(header)? else { return Ok(self.account.clone()) };
        let owner = match decode(name)?.strip_prefix(ACCOUNT_PREFIX) {
            Some(user) => self.accounts.user_named(user).await?,
            None => {
                return Err(Refusal::bad(format!("{header} names no account; write {ACCOUNT_PREFIX}USER")));
            }
        };
        Ok(Account { owner, ..self.account.clone() })
    }
}

impl Account {
    pub fn caller(&self) -> Caller<'_> {
        self.caller.as_ref()
    }

    /// The caller, who must be the owner.
    pub fn owner(&self) -> Result<&User> {
        match (&self.caller, &self.owner) {
            (Some(caller), Some(owner)) if caller.id == owner.id => Ok(caller),
            (Some(_), _) => Err(Refusal::new(
                StatusCode::FORBIDDEN,
                "only the account's own user may do this; use the storage URL that came with your token",
            )),
            (None, _) => Err(Refusal::anonymous()),
        }
    }

    /// The container, if the caller has that access to it.
    pub async fn container(&self, name: &str, access: Access) -> Result<Arc<Bucket>> {
        self.find(name).await?;
        self.buckets.bucket(self.caller(), name, access).await.map_err(|error| self.explain(error))
    }

    /// For a call that checks the caller's access itself.
    pub async fn target<'a>(&'a self, place: &'a Place) -> Result<Target<'a>> {
        let bucket = self.find(&place.container).await?;
        if self.caller.is_none() && !bucket.settings.public_read {
            return Err(Refusal::anonymous());
        }
        Ok(Target { caller: self.caller(), bucket: &place.container, key: &place.key })
    }

    async fn find(&self, name: &str) -> Result<Arc<Bucket>> {
        if self.only.as_ref().is_some_and(|only| only != name) {
            let message = "a container's key opens no other container; sign the URL with the account's key";
            return Err(Refusal::new(StatusCode::FORBIDDEN, message));
        }
        match self.buckets.inspect(name).await {
            Ok(bucket) if self.owner.as_ref().is_some_and(|owner| owner.id == bucket.owner) => Ok(bucket),
            Ok(_) | Err(BucketError::InvalidName) => Err(self.explain(BucketError::NoBucket)),
            Err(error) => Err(self.explain(error)),
        }
    }

    /// Someone without a token is asked for one, and learns nothing else.
    fn explain(&self, error: BucketError) -> Refusal {
        match error {
            BucketError::Denied | BucketError::NoBucket if self.caller.is_none() => Refusal::anonymous(),
            error => error.into(),
        }
    }
}
