//! Calls that manage accounts and buckets.

use cuttle_accounts::Accounts;
use cuttle_buckets::{Admin, BucketError};
use cuttle_client::Client;
use tonic::{Response, Status};

use super::{Storage, StorageError, finish};

/// Clones share one connection to the auth service.
#[derive(Clone)]
pub struct Tenants {
    pub client: Client,
    pub accounts: Accounts,
    pub buckets: Admin,
}

impl Tenants {
    pub(super) fn new(client: Client) -> Self {
        Self { accounts: Accounts::new(client.clone()), buckets: Admin::new(client.clone()), client }
    }
}

impl Storage {
    /// Gives `calls` the usual deadline, all together.
    pub async fn with_tenants<T, F>(&self, calls: impl FnOnce(Tenants) -> F) -> Result<T, StorageError>
    where
        F: Future<Output = Result<T, BucketError>>,
    {
        let running = calls(self.tenants()?);
        finish(async { running.await.map(Response::new).map_err(|error| Status::unknown(error.to_string())) })
            .await
    }
}
