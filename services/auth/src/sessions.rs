//! Tokens, which are stored only as digests.
//!
//! Invariant: a token that is deleted before it expires goes in a transaction that tells the caches.

use cuttle_accounts::{AccountError, TOKEN_LIFETIME, Token};
use cuttle_client::proto::RecordChange;

use crate::login::Proof;
use crate::service::Service;
use crate::store::{Contention, Read, delete, put};
use crate::stored::{Account, Pointer, SESSION_PREFIX, STATE_KEY, Session, digest, mark, now};

/// Of one user, and as many again for Swift, whose clients sign in for each command and never out. At the
/// limit, the oldest end.
const SESSIONS_MAX: usize = 1024;
/// Deleted in one transaction.
const BATCH: usize = 24;

impl Service {
    pub async fn begin_session(
        &self,
        account: &Account,
        proof: &Proof,
        swift: bool,
    ) -> Result<Token, AccountError> {
        let user = account.user.id;
        let mut session = Session {
            user,
            epoch: account.epoch,
            expires: now() + TOKEN_LIFETIME.as_secs(),
            swift,
            ..Session::default()
        };
        match proof {
            Proof::Password => {}
            Proof::AppPassword(mark) => session.app_password.clone_from(mark),
            Proof::S3Key(mark) => session.s3_key.clone_from(mark),
        }
        let token = Token(rand::random());
        let digest = digest(&token.0);
        let mut changes =
            vec![put(token_key(&digest), &session), put(session.key(&digest), &Pointer { user })];
        let others = self.store.0.list_records(&session.prefix()).await?;
        if others.len() < SESSIONS_MAX {
            self.store.commit(Vec::new(), changes).await?;
        } else {
            changes.extend(others[..BATCH].iter().flat_map(|record| deletions(&record.key)));
            self.revoke(user, changes).await?;
        }
        Ok(token)
    }

    pub async fn session(&self, token: &[u8]) -> Result<Option<(Session, Account)>, AccountError> {
        let Some(session) = self.store.get::<Session>(&token_key(&digest(token))).await? else {
            return Ok(None);
        };
        let account = self.store.account(session.user).await?;
        Ok(account.filter(|account| session.is_valid(account, now())).map(|account| (session, account)))
    }

    pub async fn end_session(&self, token: &[u8]) -> Result<(), AccountError> {
        let digest = digest(token);
        match self.store.get::<Session>(&token_key(&digest)).await? {
            Some(session) => self.revoke(session.user, deletions(&session.key(&digest)).into()).await,
            None => Ok(()),
        }
    }

    /// Deletes the tokens that have expired.
    pub async fn sweep_sessions(&self) -> Result<(), AccountError> {
        let mut records = self.store.0.list_records(SESSION_PREFIX).await?;
        let now = now();
        records.retain(|record| parse_key(&record.key).is_some_and(|(expires, _)| expires <= now));
        for batch in records.chunks(BATCH) {
            let changes = batch.iter().flat_map(|record| deletions(&record.key)).collect();
            self.store.commit(Vec::new(), changes).await?;
        }
        Ok(())
    }

    async fn revoke(&self, user: u64, changes: Vec<RecordChange>) -> Result<(), AccountError> {
        let (_writing, mut contention) = (self.writing.lock().await, Contention::default());
        loop {
            let Read { value: mut state, unchanged } = self.store.state().await?;
            state.touch(user, 0);
            let changes = changes.iter().cloned().chain([put(STATE_KEY, &state)]).collect();
            if self.store.commit(vec![unchanged], changes).await? {
                return Ok(());
            }
            contention.lost().await?;
        }
    }
}

impl Session {
    pub fn is_by_password(&self) -> bool {
        self.app_password.is_empty() && self.s3_key.is_empty()
    }

    fn is_valid(&self, account: &Account, now: u64) -> bool {
        let has = |all: &[_], wanted: &str| wanted.is_empty() || all.iter().any(|it| mark(it) == wanted);
        now < self.expires
            && self.epoch == account.epoch
            && has(&account.app_passwords, &self.app_password)
            && has(&account.s3_keys, &self.s3_key)
    }

    fn prefix(&self) -> String {
        format!("{SESSION_PREFIX}{}/{}/", self.user, if self.swift { "swift" } else { "login" })
    }

    fn key(&self, digest: &str) -> String {
        format!("{}{:012}-{digest}", self.prefix(), self.expires)
    }
}

fn token_key(digest: &str) -> String {
    format!("auth/token/{digest}")
}

/// The expiry and the digest in what [`Session::key`] made.
fn parse_key(key: &str) -> Option<(u64, &str)> {
    let (expires, digest) = key.rsplit_once('/')?.1.split_once('-')?;
    Some((expires.parse().ok()?, digest))
}

fn deletions(key: &str) -> [RecordChange; 2] {
    [delete(key), delete(token_key(parse_key(key).unwrap_or_default().1))]
}

#[cfg(test)]
mod tests {
    use cuttle_proto::auth::Credential;

    use super::*;

    #[test]
    fn a_session_ends_with_its_time_its_epoch_or_its_credential() {
        let key =
            |secret: &str| Credential { id: "KEY".into(), secret: secret.into(), ..Credential::default() };
        let account = Account { epoch: 2, s3_keys: vec![key("first")], ..Account::default() };
        let session = Session { epoch: 2, expires: 100, s3_key: mark(&key("first")), ..Session::default() };
        assert!(session.is_valid(&account, 99) && !session.is_valid(&account, 100));
        assert!(!session.is_valid(&Account { epoch: 3, ..account.clone() }, 0));
        assert!(!session.is_valid(&Account { s3_keys: vec![], ..account.clone() }, 0));
        assert!(!session.is_valid(&Account { s3_keys: vec![key("second")], ..account }, 0));
    }

    #[test]
    fn the_key_in_a_users_list_leads_to_the_token() {
        let key = Session { user: 7, expires: 100, ..Session::default() }.key("ab");
        assert_eq!(parse_key(&key), Some((100, "ab")));
        assert_eq!(
            deletions(&key).map(|it| it.key),
            ["auth/session/7/login/000000000100-ab", "auth/token/ab"]
        );
    }
}
