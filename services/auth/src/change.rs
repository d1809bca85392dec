//! Changes to accounts.
//!
//! Invariant: a change, its indexes and its audit entry are one transaction. It depends on the record `state`,
//! which is read first and which every change rewrites. So all that was read to judge it, the actor's own
//! rights included, still holds when it commits.

use std::net::IpAddr;

use cuttle_accounts::{AccountError, User};
use cuttle_client::proto::RecordChange;
use cuttle_proto::auth;
use cuttle_proto::auth::change_request::Kind;

use crate::edit::{self, require};
use crate::login::parse_address;
use crate::service::Service;
use crate::store::{Contention, Read, delete, put};
use crate::stored::{self, Account, Audit, Pointer, STATE_KEY, State};

pub const AUDIT_ENTRIES_MAX: u64 = 10_000;
const USERS_MAX: u64 = 10_000;
const FIRST_ADMIN: &str = "admin";

/// The other end of a call.
pub struct Caller {
    /// The name in its certificate.
    pub name: String,
    pub is_admin: bool,
    pub address: Option<IpAddr>,
}

/// On whose behalf it calls.
pub struct Actor {
    name: String,
    address: Option<IpAddr>,
    /// Unless it is the caller itself.
    account: Option<Account>,
}

/// An account before and after a change.
struct Step {
    action: &'static str,
    before: Option<Account>,
    after: Option<Account>,
}

impl Service {
    pub async fn change_account(
        &self,
        caller: &Caller,
        request: &auth::ChangeRequest,
    ) -> Result<Option<auth::User>, AccountError> {
        let Some(kind) = &request.kind else {
            return Err(invalid("the auth service does not know this change; upgrade it"));
        };
        let (mut hash, mut writing, mut contention) = (None, None, Contention::default());
        loop {
            let Read { value: mut state, unchanged } = self.store.state().await?;
            if let Some(done) =
                state.recent.iter().find(|it| it.request_id == request.request_id && it.request_id != 0)
            {
                return Ok(self.store.account(done.user).await?.map(|account| account.user));
            }
            let actor = self.actor(caller, request.actor.as_ref()).await?;
            actor.check(request.user, kind)?;
            if writing.is_none() {
                // Hashing may queue, so it comes before the lock, and then everything is read again.
                hash = self.hash_for(&actor, kind).await?;
                writing = Some(self.writing.lock().await);
                continue;
            }
            let step = self.plan(&state, &actor, request.user, kind, hash.as_deref()).await?;
            if step.before == step.after {
                return Ok(step.after.map(|account| account.user));
            }
            let changes = self.record(&mut state, &actor, &step, request.request_id).await?;
            if self.store.commit(vec![unchanged], changes).await? {
                let user = step.after.as_ref().or(step.before.as_ref()).map(|account| &account.user.name);
                tracing::info!(actor = actor.name, user, "{}", step.action);
                return Ok(step.after.map(|account| account.user));
            }
            contention.lost().await?;
        }
    }

    /// Makes the first administrator, once in a cluster's life.
    pub async fn found(&self, password: &str) -> Result<(), AccountError> {
        let actor = Actor { name: "certificate:auth".into(), address: None, account: None };
        loop {
            let Read { value: mut state, unchanged } = self.store.state().await?;
            if std::mem::replace(&mut state.founded, true) {
                return Ok(());
            }
            let mut changes = vec![put(STATE_KEY, &state)];
            if self.store.account_named(FIRST_ADMIN).await?.is_none() {
                let settings =
                    auth::Settings { role: Some(auth::UserRole::Admin.into()), ..Default::default() };
                let mut account = Account::new(state.last_user + 1, FIRST_ADMIN, "")?;
                account.apply(&settings, Some(&self.hash_password(password).await?))?;
                let step = Step { action: "create-user", before: None, after: Some(account) };
                changes = self.record(&mut state, &actor, &step, 0).await?;
            }
            self.store.commit(vec![unchanged], changes).await?;
        }
    }

    pub async fn actor(&self, caller: &Caller, actor: Option<&auth::Actor>) -> Result<Actor, AccountError> {
        let Some(actor) = actor.filter(|actor| !actor.token.is_empty()) else {
            if !caller.is_admin {
                return Err(denied(
                    "this needs an administrator; sign in as one, or use a certificate for admin",
                ));
            }
            return Ok(Actor {
                name: format!("certificate:{:.64}", caller.name),
                address: caller.address,
                account: None,
            });
        };
        let from = parse_address(&actor.address)?;
        let (session, account) = self.session(&actor.token).await?.ok_or(AccountError::BadToken)?;
        User::try_from(account.user.clone())?.admit(from)?;
        if !session.is_by_password() {
            return Err(denied("an app password or a key cannot manage accounts; sign in with the password"));
        }
        Ok(Actor { name: account.user.name.clone(), address: Some(from), account: Some(account) })
    }

    pub async fn existing(&self, id: u64) -> Result<Account, AccountError> {
        self.store.account(id).await?.ok_or_else(|| AccountError::NotFound {
            message: format!("there is no user with the id {id}; see `cuttle user list`"),
        })
    }

    /// The hash of the password that a change sets, if it sets one.
    async fn hash_for(&self, actor: &Actor, kind: &Kind) -> Result<Option<String>, AccountError> {
        let settings = match kind {
            Kind::Create(auth::CreateUser { settings, .. })
            | Kind::Declare(auth::DeclareUser { settings, .. }) => settings.as_ref(),
            Kind::Update(settings) => Some(settings),
            Kind::ChangePassword(auth::ChangePassword { old, new }) => {
                let (Some(account), Some(from)) = (&actor.account, actor.address) else {
                    return Err(invalid("a certificate has no password; set the user's instead"));
                };
                edit::check_password(new)?;
                self.check_password(account, &account.user.name, old, from).await.map_err(
                    |error| match error {
                        AccountError::BadPassword => denied("the current password is wrong; type it again"),
                        error => error,
                    },
                )?;
                return self.hash_password(new).await.map(Some);
            }
            _ => None,
        };
        let Some(password) = settings.and_then(|settings| settings.password.as_deref()) else {
            return Ok(None);
        };
        if let Kind::Declare(auth::DeclareUser { name, .. }) = kind
            && let Some(Account { password_hash, .. }) = self.store.account_named(name).await?
            && self.hasher.turn().await?.verify(&password_hash, password).await?
        {
            return Ok(Some(password_hash));
        }
        self.hash_password(password).await.map(Some)
    }

    async fn hash_password(&self, password: &str) -> Result<String, AccountError> {
        edit::check_password(password)?;
        self.hasher.turn().await?.hash(password).await
    }

    async fn plan(
        &self,
        state: &State,
        actor: &Actor,
        user: u64,
        kind: &Kind,
        hash: Option<&str>,
    ) -> Result<Step, AccountError> {
        let before = match kind {
            Kind::Create(auth::CreateUser { name, .. })
            | Kind::Declare(auth::DeclareUser { name, .. })
            | Kind::Retract(auth::RetractUser { name, .. }) => self.store.account_named(name).await?,
            Kind::ChangePassword(_) => actor.account.clone(),
            _ => Some(self.existing(user).await?),
        };
        let (mut account, unset) = (before.clone().unwrap_or_default(), auth::Settings::default());
        let action = match kind {
            Kind::Create(auth::CreateUser { name, settings }) => {
                if before.is_some() {
                    let message = format!("user {:?} already exists; choose another name", account.user.name);
                    return Err(AccountError::Exists { message });
                }
                account = Account::new(state.last_user + 1, name, "")?;
                account.apply(settings.as_ref().unwrap_or(&unset), hash).map(|()| "create-user")?
            }
            Kind::Declare(auth::DeclareUser { owner, name, settings, s3_key }) => {
                require(!owner.is_empty(), "a declared user needs an owner; name it")?;
                if before.is_none() {
                    account = Account::new(state.last_user + 1, name, owner)?;
                } else if account.user.owner != *owner {
                    return Err(conflict(format!(
                        "user {name:?} exists, and was not made by {owner}; delete it, or choose another name"
                    )));
                }
                account.apply(settings.as_ref().unwrap_or(&unset), hash)?;
                account.declare_s3_key(s3_key.as_ref())?;
                if before.is_none() { "create-user" } else { "update-user" }
            }
            Kind::Retract(auth::RetractUser { owner, .. }) => {
                let before = before.filter(|account| !owner.is_empty() && account.user.owner == *owner);
                return Ok(Step { action: "delete-user", before, after: None });
            }
            Kind::Delete(_) => return Ok(Step { action: "delete-user", before, after: None }),
            Kind::Update(settings) => account.apply(settings, hash).map(|()| "update-user")?,
            Kind::ChangePassword(_) if !account.user.owner.is_empty() => {
                return Err(conflict(format!("{} sets this password; change it there", account.user.owner)));
            }
            Kind::ChangePassword(_) => account.apply(&unset, hash).map(|()| "change-password")?,
            Kind::AddAppPassword(new) => account.add_app_password(new).map(|()| "create-app-password")?,
            Kind::RevokeAppPassword(id) => edit::revoke(&mut account.app_passwords, id, "app password")
                .map(|()| "revoke-app-password")?,
            Kind::AddS3Key(new) => account.add_s3_key(new).map(|()| "create-s3-key")?,
            Kind::RevokeS3Key(id) => {
                edit::revoke(&mut account.s3_keys, id, "S3 key").map(|()| "revoke-s3-key")?
            }
        };
        Ok(Step { action, before, after: Some(account) })
    }

    /// Checks what concerns more than one account, and returns the whole transaction.
    async fn record(
        &self,
        state: &mut State,
        actor: &Actor,
        Step { action, before, after }: &Step,
        request_id: u64,
    ) -> Result<Vec<RecordChange>, AccountError> {
        let Some(account) = after.as_ref().or(before.as_ref()) else { return Ok(Vec::new()) };
        let (id, name) = (account.user.id, &account.user.name);
        let is_admin = |account: &Option<Account>| account.as_ref().is_some_and(Account::is_active_admin);
        if is_admin(before)
            && !is_admin(after)
            && !self
                .store
                .accounts()
                .await?
                .iter()
                .any(|other| other.user.id != id && other.is_active_admin())
        {
            return Err(conflict(format!("{name:?} is the last administrator; make another first")));
        }
        let mut changes = self.index_keys(id, before.as_ref(), after.as_ref()).await?;
        if before.is_none() {
            if state.users >= USERS_MAX {
                return Err(conflict(format!("a cluster has at most {USERS_MAX} users; delete one first")));
            }
            (state.last_user, state.users) = (id, state.users + 1);
            changes.push(put(stored::name_key(name), &Pointer { user: id }));
        }
        let detail = if after.is_some() {
            changes.push(put(stored::user_key(id), account));
            account.describe(&before.clone().map_or_else(|| Account::new(id, name, ""), Ok)?)?
        } else {
            state.users = state.users.saturating_sub(1);
            changes.extend([stored::user_key(id), stored::name_key(name), stored::known_key(id)].map(delete));
            format!("id {id}")
        };
        let entry = auth::AuditEntry {
            sequence: state.last_audit + 1,
            time: stored::now(),
            actor: actor.name.clone(),
            address: actor.address.map(|address| address.to_canonical().to_string()).unwrap_or_default(),
            action: (*action).into(),
            user: name.clone(),
            detail,
        };
        // Or any user could push an administrator's deeds out of the log.
        if actor.check_admin().is_ok() {
            state.last_audit = entry.sequence;
            changes.extend(entry.sequence.checked_sub(AUDIT_ENTRIES_MAX).map(stored::audit_key).map(delete));
            changes.push(put(stored::audit_key(entry.sequence), &Audit { entry }));
        }
        state.touch(id, request_id);
        changes.push(put(STATE_KEY, state));
        Ok(changes)
    }

    async fn index_keys(
        &self,
        user: u64,
        before: Option<&Account>,
        after: Option<&Account>,
    ) -> Result<Vec<RecordChange>, AccountError> {
        let keys = |account: Option<&Account>| -> Vec<_> {
            account
                .iter()
                .flat_map(|account| &account.s3_keys)
                .map(|it| stored::access_key_key(&it.id))
                .collect()
        };
        let (old, new) = (keys(before), keys(after));
        let mut changes: Vec<_> = old.iter().filter(|key| !new.contains(key)).map(delete).collect();
        for key in new {
            if !old.contains(&key) {
                if self.store.get::<Pointer>(&key).await?.is_some() {
                    let message = "another user has this access key; choose another".into();
                    return Err(AccountError::Exists { message });
                }
                changes.push(put(key, &Pointer { user }));
            }
        }
        Ok(changes)
    }
}

impl Actor {
    pub fn check_admin(&self) -> Result<(), AccountError> {
        if self.account.as_ref().is_none_or(Account::is_active_admin) {
            Ok(())
        } else {
            Err(denied("only an administrator may do this; ask one"))
        }
    }

    pub fn check_admin_or_self(&self, user: u64) -> Result<(), AccountError> {
        if self.account.as_ref().is_some_and(|account| account.user.id == user) {
            Ok(())
        } else {
            self.check_admin()
        }
    }

    fn check(&self, user: u64, kind: &Kind) -> Result<(), AccountError> {
        let is_cosmetic = |settings: &auth::Settings| {
            auth::Settings { display_name: None, ..settings.clone() } == auth::Settings::default()
        };
        match kind {
            Kind::ChangePassword(_) => Ok(()),
            Kind::Update(settings) if is_cosmetic(settings) => self.check_admin_or_self(user),
            Kind::AddAppPassword(_)
            | Kind::RevokeAppPassword(_)
            | Kind::AddS3Key(_)
            | Kind::RevokeS3Key(_) => self.check_admin_or_self(user),
            Kind::Declare(_) | Kind::Retract(_) if self.account.is_some() => {
                Err(denied("only the operator declares users; create one instead"))
            }
            Kind::Create(_) | Kind::Update(_) | Kind::Delete(_) | Kind::Declare(_) | Kind::Retract(_) => {
                self.check_admin()
            }
        }
    }
}

fn denied(message: &str) -> AccountError {
    AccountError::Denied { message: message.into() }
}

fn invalid(message: &str) -> AccountError {
    AccountError::Invalid { message: message.into() }
}

fn conflict(message: String) -> AccountError {
    AccountError::Conflict { message }
}
