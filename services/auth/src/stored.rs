//! What the monitors' records hold for accounts, as Protocol Buffers whose field 1 is the format.
//!
//! | Key below `auth/` | Value |
//! |---|---|
//! | `state` | [`State`]. Every change to a user, and every revocation, depends on it and rewrites it |
//! | `user/ID` | [`Account`] |
//! | `name/NAME`, `key/ACCESS_KEY` | [`Pointer`] |
//! | `token/DIGEST` | [`Session`] |
//! | `session/ID/CLASS/EXPIRY-DIGEST` | [`Pointer`], to list a user's tokens, oldest first |
//! | `known/ID` | [`Known`] |
//! | `failures/SHARD` | [`Failures`] |
//! | `audit/SEQUENCE` | [`Audit`] |
//!
//! The format rises with every field that an older program must not ignore or drop. Such a program refuses it.

use cuttle_proto::auth;
use prost::Message;

pub const FORMAT: u32 = 1;
pub const STATE_KEY: &str = "auth/state";
pub const USER_PREFIX: &str = "auth/user/";
pub const AUDIT_PREFIX: &str = "auth/audit/";
pub const SESSION_PREFIX: &str = "auth/session/";

/// A client that is further behind drops its whole cache.
const RECENT_MAX: usize = 256;

/// The field that every record has. Messages concatenate, so the others need not declare it.
#[derive(Message)]
pub struct Header {
    #[prost(uint32, tag = 1)]
    pub format: u32,
}

#[derive(Message)]
pub struct State {
    #[prost(uint64, tag = 2)]
    pub revision: u64,
    /// The changes that led to `revision`, oldest first.
    #[prost(message, repeated, tag = 3)]
    pub recent: Vec<Recent>,
    #[prost(uint64, tag = 4)]
    pub last_user: u64,
    #[prost(uint64, tag = 5)]
    pub users: u64,
    #[prost(uint64, tag = 6)]
    pub last_audit: u64,
    /// Whether the first administrator has been made.
    #[prost(bool, tag = 7)]
    pub founded: bool,
}

#[derive(Message)]
pub struct Recent {
    #[prost(uint64, tag = 1)]
    pub user: u64,
    /// Or 0.
    #[prost(fixed64, tag = 2)]
    pub request_id: u64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Account {
    #[prost(message, required, tag = 2)]
    pub user: auth::User,
    /// In PHC form, or empty.
    #[prost(string, tag = 3)]
    pub password_hash: String,
    /// Only the tokens of this epoch are valid.
    #[prost(uint64, tag = 4)]
    pub epoch: u64,
    /// Each with the [`digest`] of its secret.
    #[prost(message, repeated, tag = 5)]
    pub app_passwords: Vec<auth::Credential>,
    /// Each with the secret itself, which checking a signature needs.
    #[prost(message, repeated, tag = 6)]
    pub s3_keys: Vec<auth::Credential>,
    /// The access key that the owner last declared.
    #[prost(string, tag = 7)]
    pub declared_key: String,
}

#[derive(Message)]
pub struct Pointer {
    #[prost(uint64, tag = 2)]
    pub user: u64,
}

#[derive(Message)]
pub struct Session {
    #[prost(uint64, tag = 2)]
    pub user: u64,
    #[prost(uint64, tag = 3)]
    pub epoch: u64,
    #[prost(uint64, tag = 4)]
    pub expires: u64,
    #[prost(bool, tag = 5)]
    pub swift: bool,
    /// The [`mark`] of the app password that began it, or empty.
    #[prost(string, tag = 6)]
    pub app_password: String,
    /// Likewise, of the S3 key.
    #[prost(string, tag = 7)]
    pub s3_key: String,
}

/// Where the user's password was last given rightly, oldest first.
#[derive(Message)]
pub struct Known {
    #[prost(string, repeated, tag = 2)]
    pub networks: Vec<String>,
}

#[derive(Message)]
pub struct Failures {
    #[prost(message, repeated, tag = 2)]
    pub debts: Vec<Debt>,
}

#[derive(Message)]
pub struct Debt {
    #[prost(fixed64, tag = 1)]
    pub counter: u64,
    /// When all its failures are forgiven.
    #[prost(uint64, tag = 2)]
    pub until: u64,
}

#[derive(Message)]
pub struct Audit {
    #[prost(message, required, tag = 2)]
    pub entry: auth::AuditEntry,
}

impl State {
    /// Makes every cache drop what it knows of a user.
    pub fn touch(&mut self, user: u64, request_id: u64) {
        self.revision += 1;
        self.recent.push(Recent { user, request_id });
        self.recent.drain(..self.recent.len().saturating_sub(RECENT_MAX));
    }

    pub fn changes(&self, since: u64) -> auth::GetChangesReply {
        let missed = self.revision.checked_sub(since).and_then(|missed| usize::try_from(missed).ok());
        let first = missed.and_then(|missed| self.recent.len().checked_sub(missed));
        auth::GetChangesReply {
            revision: self.revision,
            users: first.iter().flat_map(|&first| &self.recent[first..]).map(|it| it.user).collect(),
            everyone: first.is_none(),
        }
    }
}

impl Account {
    pub fn is_active_admin(&self) -> bool {
        self.user.role() == auth::UserRole::Admin && !self.user.disabled
    }
}

pub fn user_key(id: u64) -> String {
    format!("{USER_PREFIX}{id}")
}

pub fn name_key(name: &str) -> String {
    format!("auth/name/{}", name.to_ascii_lowercase())
}

pub fn access_key_key(access_key: &str) -> String {
    format!("auth/key/{access_key}")
}

pub fn known_key(id: u64) -> String {
    format!("auth/known/{id}")
}

pub fn audit_key(sequence: u64) -> String {
    format!("{AUDIT_PREFIX}{sequence:020}")
}

/// SHA-256, which is enough for what was drawn at random.
pub fn digest(secret: &[u8]) -> String {
    data_encoding::HEXLOWER.encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, secret).as_ref())
}

/// Names a credential together with its secret, so that a later one with the same id revives no token.
pub fn mark(credential: &auth::Credential) -> String {
    digest(&credential.encode_to_vec())[..16].to_owned()
}

/// Seconds since 1970.
pub fn now() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_is_told_whom_it_missed_or_else_to_forget_everyone() {
        let mut state = State::default();
        (1..=300).for_each(|user| state.touch(user, 0));
        let told = |since| Some(state.changes(since)).filter(|it| !it.everyone).map(|it| it.users);
        assert_eq!(told(300), Some(vec![]));
        assert_eq!(told(298), Some(vec![299, 300]));
        assert_eq!(told(44), Some((45..=300).collect()));
        assert_eq!([told(43), told(0), told(301)], [None, None, None]);
    }
}
