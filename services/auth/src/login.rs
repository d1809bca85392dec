//! Judges passwords.
//!
//! Invariant: a name that does not exist gets the answer, the delay and the limits that a wrong password gets.
//! A guess is admitted and charged within one turn of the hasher, so guesses sent at once gain only a few.

use std::net::IpAddr;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use cuttle_accounts::wire::PASSWORD_BYTES_MAX;
use cuttle_accounts::{AccountError, User};
use cuttle_proto::auth::{self, Purpose};

use crate::service::Service;
use crate::store::put;
use crate::stored::{Account, Known, digest, known_key, mark};
use crate::throttle::{Guess, network};

const KNOWN_NETWORKS_MAX: usize = 32;

/// What was shown, with the mark of the credential.
pub enum Proof {
    Password,
    AppPassword(String),
    S3Key(String),
}

impl Service {
    pub async fn sign_in(&self, request: auth::LoginRequest) -> Result<auth::LoginReply, AccountError> {
        let (from, purpose) = (parse_address(&request.address)?, request.purpose());
        let auth::LoginRequest { name, password, .. } = &request;
        let account = self.store.account_named(name).await?.unwrap_or_default();
        // Nobody can guess these, so they work even while guesses at the password are being refused.
        let proof = match generated(&account, password, purpose) {
            Some(proof) => proof,
            None => self.check_password(&account, name, password, from).await.map(|()| Proof::Password)?,
        };
        User::try_from(account.user.clone())?.admit(from)?;
        let token = match purpose {
            Purpose::Check => Vec::new(),
            _ => self.begin_session(&account, &proof, purpose == Purpose::Swift).await?.0.into(),
        };
        let generated = !matches!(proof, Proof::Password);
        Ok(auth::LoginReply { user: Some(account.user), token: token.into(), generated })
    }

    /// For a user that does not exist, `account` is the default.
    pub async fn check_password(
        &self,
        account: &Account,
        name: &str,
        password: &str,
        from: IpAddr,
    ) -> Result<(), AccountError> {
        let (key, network) = (known_key(account.user.id), network(from));
        let mut known = self.store.read::<Known>(&key).await?;
        let is_known = known.value.networks.contains(&network);
        let guess = Guess::new("user", &name.to_ascii_lowercase(), from);
        if !self.judge(&guess, is_known, &account.password_hash, password).await? {
            // What was typed for a name that does not exist may be a password.
            tracing::info!(user = account.user.name, %from, "a wrong password");
            return Err(AccountError::BadPassword);
        }
        if !is_known {
            let networks = &mut known.value.networks;
            networks.push(network);
            networks.drain(..networks.len().saturating_sub(KNOWN_NETWORKS_MAX));
            // If another login got there first, the next one from here adds it.
            self.store.commit(vec![known.unchanged], vec![put(key, &known.value)]).await?;
        }
        Ok(())
    }

    pub async fn judge(
        &self,
        guess: &Guess,
        is_known: bool,
        hash: &str,
        password: &str,
    ) -> Result<bool, AccountError> {
        let outcome = self.try_guess(guess, is_known, hash, password).await;
        self.checks.count(&outcome);
        outcome
    }

    async fn try_guess(
        &self,
        guess: &Guess,
        is_known: bool,
        hash: &str,
        password: &str,
    ) -> Result<bool, AccountError> {
        if password.len() > PASSWORD_BYTES_MAX {
            return Ok(false);
        }
        let turn = self.hasher.turn().await?;
        guess.admit(&self.store, is_known).await?;
        let matches = turn.verify(hash, password).await?;
        if !matches {
            guess.fail(&self.store).await?;
        }
        Ok(matches)
    }
}

pub fn parse_address(text: &str) -> Result<IpAddr, AccountError> {
    text.parse().map_err(|_| AccountError::Invalid {
        message: "the request lacks its client's IP address; add it".into(),
    })
}

fn generated(account: &Account, password: &str, purpose: Purpose) -> Option<Proof> {
    let given = digest(password.as_bytes());
    let is_given = |stored: &str| verify_slices_are_equal(stored.as_bytes(), given.as_bytes()).is_ok();
    let app_password = account.app_passwords.iter().find(|it| is_given(&it.secret));
    let s3_key = || {
        account.s3_keys.iter().find(|it| purpose == Purpose::Swift && is_given(&digest(it.secret.as_bytes())))
    };
    app_password.map(mark).map(Proof::AppPassword).or_else(|| s3_key().map(mark).map(Proof::S3Key))
}
