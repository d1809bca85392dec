//! The `Auth` service. Every call checks its caller's role before anything else.

use std::sync::Arc;

use cuttle_accounts::AccountError;
use cuttle_accounts::wire::PASSWORD_BYTES_MAX;
use cuttle_client::Client;
use cuttle_client::proto::ListRecordsRequest;
use cuttle_proto::auth::auth_server::{Auth, AuthServer};
use cuttle_proto::auth::find_request::By;
use cuttle_proto::auth::{self, Credential};
use cuttle_transport::{Role, Routes, authorize, remote_address};
use tonic::{Request, Response, Status};

use crate::change::{AUDIT_ENTRIES_MAX, Caller};
use crate::edit::require;
use crate::hasher::Hasher;
use crate::login::parse_address;
use crate::metrics::Checks;
use crate::store::{Store, decode};
use crate::stored::{AUDIT_PREFIX, Account, Audit, audit_key, now};
use crate::throttle::Guess;

const CALLERS: &[Role] = &[Role::Gateway, Role::Admin];
const REQUEST_BYTES_MAX: usize = 16 << 10;
const AUDIT_PAGE_MAX: u32 = 1000;

type Answer<T> = Result<Response<T>, Status>;

pub struct Service {
    pub store: Store,
    pub hasher: Hasher,
    pub checks: Checks,
    /// Held around each transaction on the record `state`, so that only daemons contend for it.
    pub writing: tokio::sync::Mutex<()>,
}

impl Service {
    pub fn new(client: Client) -> Arc<Self> {
        Arc::new(Self {
            store: Store(client),
            hasher: Hasher::new(),
            checks: Checks::default(),
            writing: tokio::sync::Mutex::default(),
        })
    }

    pub fn routes(self: Arc<Self>) -> Routes {
        Routes::new(AuthServer::from_arc(self).max_decoding_message_size(REQUEST_BYTES_MAX))
    }

    async fn look_up(&self, by: By) -> Result<auth::FindReply, AccountError> {
        let mut reply = auth::FindReply::default();
        let account = match by {
            By::Id(id) => {
                // In this order, or a user made in between would seem to have been deleted.
                let was_made = (1..=self.store.state().await?.value.last_user).contains(&id);
                let account = self.store.account(id).await?;
                reply.deleted = was_made && account.is_none();
                account
            }
            By::Name(name) => self.store.account_named(&name).await?,
            By::Token(token) => self.session(&token).await?.map(|(session, account)| {
                reply.seconds_left = session.expires.saturating_sub(now());
                reply.buckets_only = !session.s3_key.is_empty();
                account
            }),
            By::AccessKey(access_key) => self.store.account_with_key(&access_key).await?.filter(|account| {
                let key = account.s3_keys.iter().find(|key| key.id == access_key);
                key.inspect(|key| reply.secret_key.clone_from(&key.secret)).is_some()
            }),
        };
        Ok(auth::FindReply { user: account.map(|account| account.user), ..reply })
    }

    async fn audit(&self, before: u64, limit: u32) -> Result<Vec<auth::AuditEntry>, AccountError> {
        let newest = self.store.state().await?.value.last_audit;
        let last = before.checked_sub(1).map_or(newest, |last| last.min(newest));
        let mut after = last.saturating_sub(limit.min(AUDIT_PAGE_MAX).into());
        after = after.max(newest.saturating_sub(AUDIT_ENTRIES_MAX));
        let mut entries = Vec::new();
        while after < last {
            let limit = (last - after) as u32;
            let request = ListRecordsRequest { prefix: AUDIT_PREFIX.into(), after: audit_key(after), limit };
            let page = self.store.0.monitors().call(|mut stub| {
                let request = request.clone();
                async move { stub.list_records(request).await }
            });
            for record in page.await?.into_inner().records {
                entries.push(decode::<Audit>(&record)?.entry);
            }
            after =
                entries.last().map(|entry| entry.sequence).filter(|&reached| reached > after).unwrap_or(last);
        }
        Ok(entries.into_iter().rev().filter(|entry| entry.sequence <= last).collect())
    }
}

fn open<T>(request: Request<T>) -> Result<(Caller, T), Status> {
    let identity = authorize(&request, CALLERS)?;
    let address = remote_address(&request).map(|address| address.ip());
    Ok((
        Caller { name: identity.name.clone(), is_admin: identity.role == Role::Admin, address },
        request.into_inner(),
    ))
}

#[tonic::async_trait]
impl Auth for Service {
    async fn login(&self, request: Request<auth::LoginRequest>) -> Answer<auth::LoginReply> {
        Ok(self.sign_in(open(request)?.1).await?.into())
    }

    async fn logout(&self, request: Request<auth::LogoutRequest>) -> Answer<auth::LogoutReply> {
        self.end_session(&open(request)?.1.token).await?;
        Ok(auth::LogoutReply {}.into())
    }

    async fn find(&self, request: Request<auth::FindRequest>) -> Answer<auth::FindReply> {
        let by = open(request)?.1.by.ok_or_else(|| Status::invalid_argument("say what to find a user by"))?;
        Ok(self.look_up(by).await?.into())
    }

    async fn get_changes(&self, request: Request<auth::GetChangesRequest>) -> Answer<auth::GetChangesReply> {
        let since = open(request)?.1.since;
        Ok(self.store.state().await?.value.changes(since).into())
    }

    async fn list_users(&self, request: Request<auth::ListUsersRequest>) -> Answer<auth::ListUsersReply> {
        open(request)?;
        let mut users: Vec<_> =
            self.store.accounts().await?.into_iter().map(|account| account.user).collect();
        users.sort_by_cached_key(|user| user.name.to_ascii_lowercase());
        Ok(auth::ListUsersReply { users }.into())
    }

    async fn change(&self, request: Request<auth::ChangeRequest>) -> Answer<auth::ChangeReply> {
        let (caller, request) = open(request)?;
        Ok(auth::ChangeReply { user: self.change_account(&caller, &request).await? }.into())
    }

    async fn list_credentials(
        &self,
        request: Request<auth::ListCredentialsRequest>,
    ) -> Answer<auth::ListCredentialsReply> {
        let (caller, request) = open(request)?;
        self.actor(&caller, request.actor.as_ref()).await?.check_admin_or_self(request.user)?;
        let Account { app_passwords, s3_keys, .. } = self.existing(request.user).await?;
        let hide = |all: Vec<Credential>| {
            all.into_iter().map(|it| Credential { secret: String::new(), ..it }).collect()
        };
        Ok(auth::ListCredentialsReply { app_passwords: hide(app_passwords), s3_keys: hide(s3_keys) }.into())
    }

    async fn read_audit(&self, request: Request<auth::ReadAuditRequest>) -> Answer<auth::ReadAuditReply> {
        let (caller, request) = open(request)?;
        self.actor(&caller, request.actor.as_ref()).await?.check_admin()?;
        Ok(auth::ReadAuditReply { entries: self.audit(request.before, request.limit).await? }.into())
    }

    async fn hash_secret(&self, request: Request<auth::HashSecretRequest>) -> Answer<auth::HashSecretReply> {
        let secret = open(request)?.1.secret;
        require(
            (1..=PASSWORD_BYTES_MAX).contains(&secret.len()),
            "that cannot be a password; use 1 to 1024 bytes",
        )?;
        Ok(auth::HashSecretReply { hash: self.hasher.turn().await?.hash(&secret).await? }.into())
    }

    async fn verify_secret(
        &self,
        request: Request<auth::VerifySecretRequest>,
    ) -> Answer<auth::VerifySecretReply> {
        let auth::VerifySecretRequest { hash, secret, address } = open(request)?.1;
        let guess = Guess::new("secret", &hash, parse_address(&address)?);
        Ok(auth::VerifySecretReply { matches: self.judge(&guess, false, &hash, &secret).await? }.into())
    }
}
