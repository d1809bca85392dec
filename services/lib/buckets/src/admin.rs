//! Manages buckets for the operator and administrators, with no access checks.

use std::sync::Arc;

use cuttle_accounts::UserId;
use cuttle_client::Client;

use crate::catalog::Catalog;
use crate::error::{BucketError, Result};
use crate::index::{Fault, Guard};
use crate::settings::{Bucket, Settings, Usage};

#[derive(Clone)]
pub struct Admin(Catalog);

impl Admin {
    pub fn new(client: Client) -> Self {
        Self(Catalog(client))
    }

    pub async fn get(&self, name: &str) -> Result<Option<Bucket>> {
        Ok(self.0.get(name).await?.map(|record| Arc::unwrap_or_clone(record.bucket)))
    }

    /// Everybody's, by name.
    pub async fn list(&self) -> Result<Vec<Bucket>> {
        let records = self.0.list(None).await?;
        let mut buckets: Vec<_> = records.into_iter().map(|it| Arc::unwrap_or_clone(it.bucket)).collect();
        buckets.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(buckets)
    }

    /// Takes one read for each shard, and waits out an outage.
    pub async fn usage(&self, bucket: &Bucket) -> Result<Usage> {
        let record = self.0.get(&bucket.name).await?.filter(|record| record.bucket.owner == bucket.owner);
        match self.0.index(record.ok_or(BucketError::NoBucket)?.place).usage(Guard::NONE).await {
            Err(Fault::Stale) => Err(BucketError::NoBucket),
            usage => Ok(usage?),
        }
    }

    /// Deletes a bucket that has no version of any object.
    pub async fn delete(&self, name: &str) -> Result<()> {
        self.0.delete(name, |_| Ok(())).await
    }

    /// Makes a bucket, unless this owner has it already.
    pub async fn ensure(&self, name: &str, owner: UserId, pool: &str, label: Option<&str>) -> Result<Bucket> {
        match self.0.create(name, owner, pool, label, Settings::default()).await {
            Err(BucketError::BucketExists { is_yours: true }) => {
                self.get(name).await?.filter(|bucket| bucket.owner == owner).ok_or(BucketError::Interrupted)
            }
            created => Ok(Arc::unwrap_or_clone(created?.bucket)),
        }
    }

    /// `change` may run more than once.
    pub async fn configure(
        &self,
        name: &str,
        change: impl Fn(&mut Settings) + Send + Sync,
    ) -> Result<Bucket> {
        let changed = |bucket: &Bucket| {
            let mut settings = bucket.settings.clone();
            change(&mut settings);
            Ok(settings)
        };
        Ok(Arc::unwrap_or_clone(self.0.configure(name, changed).await?.bucket))
    }

    /// Deletes a bucket with its objects, which the gateways then erase. It is no error if this owner has
    /// no such bucket.
    pub async fn purge(&self, name: &str, owner: UserId) -> Result<()> {
        self.0.purge(name, owner).await
    }
}
