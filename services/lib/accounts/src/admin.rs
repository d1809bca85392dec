//! Changes to accounts. The service judges each by its [`Actor`], and writes it to the audit log.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use cuttle_proto::auth;
use cuttle_proto::auth::change_request::Kind;
use ipnet::IpNet;

use crate::accounts::senseless;
use crate::link::call;
use crate::{AccountError, Accounts, Permissions, S3Key, Token, User, UserId, UserRole, generate_password};

/// Who asks for a change.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Actor {
    /// The client itself, whose certificate must have the role admin.
    Certificate,
    /// Someone who has signed in. An administrator may do anything. Others may change their own display name
    /// and password, and manage their own app passwords and S3 keys.
    User { token: Token, from: IpAddr },
}

/// What to set. Start from the default, which changes nothing, and makes an ordinary user with no limits.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct UserSettings {
    pub display_name: Option<String>,
    pub role: Option<UserRole>,
    pub permissions: Option<Permissions>,
    /// An empty list allows every address.
    pub allowed: Option<Vec<IpNet>>,
    /// `Some(None)` removes the limit.
    pub quota: Option<Option<u64>>,
    /// Disabling ends the user's sessions.
    pub disabled: Option<bool>,
    /// At least 8 characters. It ends the user's sessions. A user without one can use only keys.
    pub password: Option<String>,
}

/// An app password or an S3 key, without its secret.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Credential {
    /// For an S3 key, its access key.
    pub id: String,
    pub label: String,
    /// Seconds since 1970.
    pub created: u64,
}

#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct AuditEntry {
    /// Rises by one.
    pub sequence: u64,
    /// Seconds since 1970.
    pub time: u64,
    /// A user's name, or `certificate:NAME`.
    pub actor: String,
    pub address: String,
    /// Such as `create-user`.
    pub action: String,
    /// The name of the user whose account changed.
    pub user: String,
    pub detail: String,
}

impl Accounts {
    pub async fn create_user(
        &self,
        actor: Actor,
        name: &str,
        settings: &UserSettings,
    ) -> Result<Arc<User>, AccountError> {
        let create = auth::CreateUser { name: name.into(), settings: Some(settings.into()) };
        self.change(actor, UserId(0), Kind::Create(create)).await?.ok_or_else(senseless)
    }

    pub async fn update_user(
        &self,
        actor: Actor,
        user: UserId,
        settings: &UserSettings,
    ) -> Result<Arc<User>, AccountError> {
        self.change(actor, user, Kind::Update(settings.into())).await?.ok_or_else(senseless)
    }

    /// The gateways then erase the user's data.
    pub async fn delete_user(&self, actor: Actor, user: UserId) -> Result<(), AccountError> {
        self.change(actor, user, Kind::Delete(true)).await.map(drop)
    }

    /// Changes the password of whoever has the token. That ends all their sessions, this one too.
    pub async fn change_password(
        &self,
        token: &Token,
        from: IpAddr,
        old: &str,
        new: &str,
    ) -> Result<(), AccountError> {
        let change = auth::ChangePassword { old: old.into(), new: new.into() };
        self.change(Actor::User { token: *token, from }, UserId(0), Kind::ChangePassword(change))
            .await
            .map(drop)
    }

    /// Creates a user that belongs to `owner`, or updates the one that does. It refuses anyone else's with
    /// [`AccountError::Conflict`]. `key` replaces the one that was declared before. What is already so is not
    /// changed, so repeating it ends no session and logs nothing. Needs an admin certificate.
    pub async fn declare_user(
        &self,
        owner: &str,
        name: &str,
        settings: &UserSettings,
        key: Option<&S3Key>,
    ) -> Result<Arc<User>, AccountError> {
        let declare = auth::DeclareUser {
            owner: owner.into(),
            name: name.into(),
            settings: Some(settings.into()),
            s3_key: key.map(|key| s3_credential(key, "")),
        };
        self.change(Actor::Certificate, UserId(0), Kind::Declare(declare)).await?.ok_or_else(senseless)
    }

    /// Deletes the user if it exists and belongs to `owner`, and otherwise does nothing.
    pub async fn retract_user(&self, owner: &str, name: &str) -> Result<(), AccountError> {
        let retract = auth::RetractUser { owner: owner.into(), name: name.into() };
        self.change(Actor::Certificate, UserId(0), Kind::Retract(retract)).await.map(drop)
    }

    /// Returns the id and the password, which cannot be read again.
    pub async fn create_app_password(
        &self,
        actor: Actor,
        user: UserId,
        label: &str,
    ) -> Result<(String, String), AccountError> {
        let (id, secret) = (format!("{:08x}", rand::random::<u32>()), generate_password());
        let new =
            auth::Credential { id: id.clone(), secret: secret.clone(), label: label.into(), created: 0 };
        self.change(actor, user, Kind::AddAppPassword(new)).await.map(|_| (id, secret))
    }

    pub async fn app_passwords(&self, actor: Actor, user: UserId) -> Result<Vec<Credential>, AccountError> {
        Ok(self.credentials(actor, user).await?.app_passwords.into_iter().map(credential).collect())
    }

    /// Also ends the sessions that it began.
    pub async fn revoke_app_password(
        &self,
        actor: Actor,
        user: UserId,
        id: &str,
    ) -> Result<(), AccountError> {
        self.change(actor, user, Kind::RevokeAppPassword(id.into())).await.map(drop)
    }

    pub async fn create_s3_key(
        &self,
        actor: Actor,
        user: UserId,
        label: &str,
    ) -> Result<S3Key, AccountError> {
        let key = S3Key::generate();
        self.add_s3_key(actor, user, &key, label).await.map(|()| key)
    }

    /// Gives the user a key that was made elsewhere. It is no error if the user has that very key.
    pub async fn add_s3_key(
        &self,
        actor: Actor,
        user: UserId,
        key: &S3Key,
        label: &str,
    ) -> Result<(), AccountError> {
        self.change(actor, user, Kind::AddS3Key(s3_credential(key, label))).await.map(drop)
    }

    pub async fn s3_keys(&self, actor: Actor, user: UserId) -> Result<Vec<Credential>, AccountError> {
        Ok(self.credentials(actor, user).await?.s3_keys.into_iter().map(credential).collect())
    }

    /// Also ends the Swift sessions that it began.
    pub async fn revoke_s3_key(
        &self,
        actor: Actor,
        user: UserId,
        access_key: &str,
    ) -> Result<(), AccountError> {
        self.change(actor, user, Kind::RevokeS3Key(access_key.into())).await.map(drop)
    }

    /// Up to `limit` entries, and at most 1,000, from before a sequence or else from the end. Newest first.
    pub async fn audit(
        &self,
        actor: Actor,
        before: Option<u64>,
        limit: u32,
    ) -> Result<Vec<AuditEntry>, AccountError> {
        let request =
            auth::ReadAuditRequest { actor: Some(actor.into()), before: before.unwrap_or(0), limit };
        let entry = |auth::AuditEntry { sequence, time, actor, address, action, user, detail }| AuditEntry {
            sequence,
            time,
            actor,
            address,
            action,
            user,
            detail,
        };
        Ok(call!(self.0.link, read_audit, request).await?.entries.into_iter().map(entry).collect())
    }

    async fn credentials(
        &self,
        actor: Actor,
        user: UserId,
    ) -> Result<auth::ListCredentialsReply, AccountError> {
        let request = auth::ListCredentialsRequest { actor: Some(actor.into()), user: user.0 };
        call!(self.0.link, list_credentials, request).await
    }

    async fn change(
        &self,
        actor: Actor,
        user: UserId,
        kind: Kind,
    ) -> Result<Option<Arc<User>>, AccountError> {
        let request = auth::ChangeRequest {
            actor: Some(actor.into()),
            request_id: rand::random_range(1..=u64::MAX),
            user: user.0,
            kind: Some(kind),
        };
        let outcome = call!(self.0.link, change, request).await;
        self.0.cache.lock().doubt(Instant::now());
        outcome?.user.map(|user| user.try_into().map(Arc::new)).transpose()
    }
}

impl From<Actor> for auth::Actor {
    fn from(actor: Actor) -> Self {
        match actor {
            Actor::Certificate => Self::default(),
            Actor::User { token, from } => Self { token: token.0.to_vec().into(), address: from.to_string() },
        }
    }
}

impl std::fmt::Debug for UserSettings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("UserSettings").field("role", &self.role).finish_non_exhaustive()
    }
}

fn s3_credential(key: &S3Key, label: &str) -> auth::Credential {
    auth::Credential {
        id: key.access_key.clone(),
        secret: key.secret_key.clone(),
        label: label.into(),
        created: 0,
    }
}

fn credential(auth::Credential { id, label, created, .. }: auth::Credential) -> Credential {
    Credential { id, label, created }
}
