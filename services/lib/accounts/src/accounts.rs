//! Logins, and the checks that gateways make on every request.
//!
//! Nothing runs while nothing is asked: the cache is confirmed only on behalf of a request.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_lc_rs::hmac;
use cuttle_client::Client;
use cuttle_proto::auth::find_request::By;
use cuttle_proto::auth::{self, Purpose};
use parking_lot::Mutex;

use crate::cache::{Cache, Detail, Digest, Entry, Key};
use crate::link::{Link, PATIENCE, call, late};
use crate::wire::{KEY_BYTES_MAX, NAME_BYTES_MAX, PASSWORD_BYTES_MAX};
use crate::{AccountError, Token, User, UserId};

/// Password checks in flight. Those of one user and address share a turn, so that a client which opens many
/// connections at once costs one hash.
const TURNS: usize = 64;

/// The auth service. Clones are cheap, and share one connection and one cache.
#[derive(Clone)]
pub struct Accounts(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub link: Link,
    pub cache: Mutex<Cache>,
    confirming: Arc<tokio::sync::Mutex<()>>,
    turns: [tokio::sync::Mutex<()>; TURNS],
    hasher: RandomState,
    /// Random, so that the cache holds nothing that is of use outside this process.
    digest_key: hmac::Key,
}

impl Accounts {
    /// Connects on first use.
    pub fn new(client: Client) -> Self {
        Self(Arc::new(Inner {
            link: Link::new(client),
            cache: Mutex::default(),
            confirming: Arc::default(),
            turns: std::array::from_fn(|_| tokio::sync::Mutex::default()),
            hasher: RandomState::new(),
            digest_key: hmac::Key::new(hmac::HMAC_SHA256, &rand::random::<[u8; 32]>()),
        }))
    }

    /// Makes a token for a password or an app password. A token of the latter manages no account.
    pub async fn login(
        &self,
        name: &str,
        password: &str,
        from: IpAddr,
    ) -> Result<(Token, Arc<User>), AccountError> {
        self.make_token(name, password, from, Purpose::Session).await
    }

    /// Like [`Self::login`], but also takes one of the user's S3 secret keys. Only
    /// [`Self::check_swift_token`] accepts a token that was had for such a key.
    pub async fn login_swift(
        &self,
        name: &str,
        key: &str,
        from: IpAddr,
    ) -> Result<(Token, Arc<User>), AccountError> {
        self.make_token(name, key, from, Purpose::Swift).await
    }

    /// A token that has already ended is no error.
    pub async fn logout(&self, token: &Token) -> Result<(), AccountError> {
        let outcome =
            call!(self.0.link, logout, auth::LogoutRequest { token: token.0.to_vec().into() }).await;
        self.0.cache.lock().doubt(Instant::now());
        outcome.map(drop)
    }

    /// Cached.
    pub async fn check_token(&self, token: &Token, from: IpAddr) -> Result<Arc<User>, AccountError> {
        self.check_session(token, from, false).await
    }

    /// Cached. Accepts the tokens of both [`Self::login`] and [`Self::login_swift`].
    pub async fn check_swift_token(&self, token: &Token, from: IpAddr) -> Result<Arc<User>, AccountError> {
        self.check_session(token, from, true).await
    }

    /// Checks a password or an app password. Cached while it is right.
    pub async fn check_password(
        &self,
        name: &str,
        password: &str,
        from: IpAddr,
    ) -> Result<Arc<User>, AccountError> {
        let request = login_request(name, password, from, Purpose::Check)?;
        let digest = self.digest(&request.name, password);
        let key = Key::Password(request.name.clone(), from);
        self.confirm().await?;
        let user = match self.known_password(&key, digest) {
            Some(user) => user,
            None => self.ask_about_password(request, key, digest).await?,
        };
        user.admit(from)?;
        Ok(user)
    }

    /// Cached. Returns the key's user and its secret, with which the caller must check the signature.
    pub async fn check_s3_key(
        &self,
        access_key: &str,
        from: IpAddr,
    ) -> Result<(Arc<User>, String), AccountError> {
        if access_key.len() > KEY_BYTES_MAX {
            return Err(AccountError::BadAccessKey);
        }
        match self.find(Key::S3(access_key.into())).await? {
            Some(Entry { user, detail: Detail::SecretKey(secret) }) => {
                user.admit(from).map(|()| (user, secret))
            }
            _ => Err(AccountError::BadAccessKey),
        }
    }

    /// Cached. The user may be disabled.
    pub async fn user(&self, id: UserId) -> Result<Option<Arc<User>>, AccountError> {
        Ok(self.find(Key::Id(id)).await?.map(|entry| entry.user))
    }

    /// Cached. The user may be disabled.
    pub async fn user_named(&self, name: &str) -> Result<Option<Arc<User>>, AccountError> {
        if name.len() > NAME_BYTES_MAX {
            return Ok(None);
        }
        Ok(self.find(Key::Name(name.to_ascii_lowercase())).await?.map(|entry| entry.user))
    }

    /// Everyone, by name. Not cached. The caller decides who may see it.
    pub async fn users(&self) -> Result<Vec<Arc<User>>, AccountError> {
        let reply = call!(self.0.link, list_users, auth::ListUsersRequest {}).await?;
        reply.users.into_iter().map(|user| user.try_into().map(Arc::new)).collect()
    }

    /// Whether this user existed and has been deleted, which is for ever. Only then may its data be erased.
    pub async fn is_deleted(&self, id: UserId) -> Result<bool, AccountError> {
        Ok(call!(self.0.link, find, auth::FindRequest { by: Some(By::Id(id.0)) }).await?.deleted)
    }

    /// An Argon2id hash of something other than a user's password, such as that of a share link.
    pub async fn hash_secret(&self, secret: &str) -> Result<String, AccountError> {
        Ok(call!(self.0.link, hash_secret, auth::HashSecretRequest { secret: secret.into() }).await?.hash)
    }

    /// Whether `secret` is what [`Self::hash_secret`] was given. Not cached. Many wrong guesses give
    /// [`AccountError::Throttled`].
    pub async fn verify_secret(&self, hash: &str, secret: &str, from: IpAddr) -> Result<bool, AccountError> {
        if secret.len() > PASSWORD_BYTES_MAX {
            return Ok(false);
        }
        let request =
            auth::VerifySecretRequest { hash: hash.into(), secret: secret.into(), address: from.to_string() };
        Ok(call!(self.0.link, verify_secret, request).await?.matches)
    }

    async fn make_token(
        &self,
        name: &str,
        password: &str,
        from: IpAddr,
        purpose: Purpose,
    ) -> Result<(Token, Arc<User>), AccountError> {
        let reply = call!(self.0.link, login, login_request(name, password, from, purpose)?).await?;
        let token = Token(reply.token[..].try_into().map_err(|_| senseless())?);
        Ok((token, Arc::new(reply.user.ok_or_else(senseless)?.try_into()?)))
    }

    async fn check_session(
        &self,
        token: &Token,
        from: IpAddr,
        for_buckets: bool,
    ) -> Result<Arc<User>, AccountError> {
        match self.find(Key::Token(*token)).await? {
            Some(Entry { user, detail: Detail::Token { expires, buckets_only } })
                if Instant::now() < expires && (for_buckets || !buckets_only) =>
            {
                user.admit(from).map(|()| user)
            }
            _ => Err(AccountError::BadToken),
        }
    }

    fn known_password(&self, key: &Key, digest: Digest) -> Option<Arc<User>> {
        let mut cache = self.0.cache.lock();
        if let Some(entry) = cache.get(&Key::AppPassword(digest)) {
            return Some(entry.user.clone());
        }
        match cache.get(key)? {
            Entry { user, detail: Detail::Password(known) } if *known == digest => Some(user.clone()),
            // Or the cache would judge any number of guesses, past the service's limit.
            _ => {
                cache.remove(key);
                None
            }
        }
    }

    async fn ask_about_password(
        &self,
        request: auth::LoginRequest,
        key: Key,
        digest: Digest,
    ) -> Result<Arc<User>, AccountError> {
        let _turn = self.0.turns[self.0.hasher.hash_one(&key) as usize % TURNS].lock().await;
        if let Some(user) = self.known_password(&key, digest) {
            return Ok(user);
        }
        let ticket = self.0.cache.lock().ticket();
        let reply = call!(self.0.link, login, request).await?;
        let user = Arc::new(User::try_from(reply.user.ok_or_else(senseless)?)?);
        let key = if reply.generated { Key::AppPassword(digest) } else { key };
        self.0.cache.lock().insert(
            ticket,
            key,
            Entry { user: user.clone(), detail: Detail::Password(digest) },
        );
        Ok(user)
    }

    async fn find(&self, key: Key) -> Result<Option<Entry>, AccountError> {
        self.confirm().await?;
        let ticket = {
            let cache = self.0.cache.lock();
            if let Some(entry) = cache.get(&key) {
                return Ok(Some(entry.clone()));
            }
            cache.ticket()
        };
        let by = match &key {
            Key::Id(id) => By::Id(id.0),
            Key::Name(name) => By::Name(name.clone()),
            Key::Token(token) => By::Token(token.0.to_vec().into()),
            Key::S3(access_key) => By::AccessKey(access_key.clone()),
            Key::AppPassword(_) | Key::Password(..) => return Ok(None),
        };
        // Boxed, to keep the future of a cached check small.
        let reply = Box::pin(call!(self.0.link, find, auth::FindRequest { by: Some(by) })).await?;
        let Some(user) = reply.user else { return Ok(None) };
        let detail = match key {
            Key::Token(_) => Detail::Token {
                expires: Instant::now() + Duration::from_secs(reply.seconds_left).min(crate::TOKEN_LIFETIME),
                buckets_only: reply.buckets_only,
            },
            Key::S3(_) => Detail::SecretKey(reply.secret_key),
            _ => Detail::None,
        };
        let entry = Entry { user: Arc::new(user.try_into()?), detail };
        self.0.cache.lock().insert(ticket, key, entry.clone());
        Ok(Some(entry))
    }

    /// Returns once the cache may answer a request that arrives now.
    async fn confirm(&self) -> Result<(), AccountError> {
        let arrived = Instant::now();
        let (is_trusted, is_due) = {
            let cache = self.0.cache.lock();
            (cache.is_trusted(arrived), cache.is_due(arrived))
        };
        if !is_trusted {
            return Box::pin(self.await_confirmation(arrived)).await;
        }
        if is_due && let Ok(turn) = self.0.confirming.clone().try_lock_owned() {
            let accounts = self.clone();
            tokio::spawn(async move {
                // If it fails, trust runs out, and the next request finds out why.
                accounts.fetch_changes().await.ok();
                drop(turn);
            });
        }
        Ok(())
    }

    async fn await_confirmation(&self, arrived: Instant) -> Result<(), AccountError> {
        let confirming = async {
            let _turn = self.0.confirming.lock().await;
            while !self.0.cache.lock().is_trusted(arrived) {
                self.fetch_changes().await?;
            }
            Ok(())
        };
        // A little longer than one call, whose error says more.
        tokio::time::timeout(PATIENCE + Duration::from_secs(1), confirming).await.map_err(|_| late())?
    }

    /// The caller holds `confirming`.
    async fn fetch_changes(&self) -> Result<(), AccountError> {
        let (asked, since) = (Instant::now(), self.0.cache.lock().revision());
        let changes = call!(self.0.link, get_changes, auth::GetChangesRequest { since }).await?;
        self.0.cache.lock().confirm(asked, &changes);
        Ok(())
    }

    fn digest(&self, name: &str, password: &str) -> Digest {
        let mut context = hmac::Context::with_key(&self.0.digest_key);
        for part in [&name.len().to_le_bytes(), name.as_bytes(), password.as_bytes()] {
            context.update(part);
        }
        context.sign().as_ref().try_into().expect("SHA-256 has 32 bytes")
    }
}

impl std::fmt::Debug for Accounts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Accounts").finish_non_exhaustive()
    }
}

fn login_request(
    name: &str,
    password: &str,
    from: IpAddr,
    purpose: Purpose,
) -> Result<auth::LoginRequest, AccountError> {
    if name.len() > NAME_BYTES_MAX || password.len() > PASSWORD_BYTES_MAX {
        return Err(AccountError::BadPassword);
    }
    Ok(auth::LoginRequest {
        name: name.to_ascii_lowercase(),
        password: password.into(),
        address: from.to_string(),
        purpose: purpose.into(),
    })
}

pub(crate) fn senseless() -> AccountError {
    AccountError::Unavailable { cause: "its answer makes no sense".into() }
}
