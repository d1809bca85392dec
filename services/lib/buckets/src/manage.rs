//! Calls on buckets as wholes, and on accounts.

use std::collections::BTreeMap;
use std::sync::Arc;

use cuttle_accounts::{Permission, UserId};
use futures::{StreamExt, TryStreamExt, stream};

use crate::access::{Access, Caller, check_settings, permitted};
use crate::buckets::Buckets;
use crate::error::{BucketError, Result};
use crate::index::{Fault, Guard};
use crate::settings::{Bucket, Settings, Usage};

/// Buckets that one call measures at a time.
const MEASURED_AT_ONCE: usize = 16;

impl Buckets {
    pub async fn create_bucket(
        &self,
        caller: Caller<'_>,
        name: &str,
        settings: Settings,
    ) -> Result<Arc<Bucket>> {
        self.create_bucket_in(caller, name, &self.0.pool, settings).await
    }

    pub async fn create_bucket_in(
        &self,
        caller: Caller<'_>,
        name: &str,
        pool: &str,
        settings: Settings,
    ) -> Result<Arc<Bucket>> {
        let user = permitted(caller, Permission::Mkdir)?;
        check_settings(user, &Settings::default(), &settings)?;
        Ok(self.remember(self.0.catalog.create(name, user.id, pool, None, settings).await?).record.bucket)
    }

    /// Deletes a bucket that has no version of any object. Its unfinished uploads go with it. A put that
    /// races this either fails or makes it fail.
    pub async fn delete_bucket(&self, caller: Caller<'_>, name: &str) -> Result<()> {
        let allow = |bucket: &Bucket| {
            permitted(caller.filter(|user| user.id == bucket.owner), Permission::Delete).map(drop)
        };
        self.0.catalog.delete(name, allow).await?;
        self.forget(name);
        Ok(())
    }

    /// The caller's own, by name.
    pub async fn list_buckets(&self, caller: Caller<'_>) -> Result<Vec<Bucket>> {
        let records = self.0.catalog.list(Some(permitted(caller, Permission::List)?.id)).await?;
        Ok(records.into_iter().map(|record| Arc::unwrap_or_clone(record.bucket)).collect())
    }

    pub async fn list_buckets_with_usage(&self, caller: Caller<'_>) -> Result<Vec<(Bucket, Usage)>> {
        let measured = self.measure(permitted(caller, Permission::List)?.id).await?;
        Ok(measured.into_iter().map(|(bucket, usage)| (Arc::unwrap_or_clone(bucket), usage)).collect())
    }

    /// A bucket with its current settings, if the caller has that access.
    pub async fn bucket(&self, caller: Caller<'_>, name: &str, access: Access) -> Result<Arc<Bucket>> {
        self.attempt(caller, name, access, |open| async move {
            open.index.confirm(open.guard).await.map(|()| open.record.bucket)
        })
        .await
    }

    /// Like [`Self::bucket`], with no access check: for what decides about access.
    pub async fn inspect(&self, name: &str) -> Result<Arc<Bucket>> {
        match self.recall(name).await? {
            Some(open) if open.index.confirm(open.guard).await.is_ok() => Ok(open.record.bucket),
            _ => Ok(self.fetch(name).await?.record.bucket),
        }
    }

    /// Changes the settings, for every gateway. `change` may run more than once. The owner needs the `upload`
    /// permission, `share` to widen access, and `delete` to add a lifecycle rule.
    pub async fn configure(
        &self,
        caller: Caller<'_>,
        name: &str,
        change: impl Fn(&mut Settings) + Send + Sync,
    ) -> Result<Arc<Bucket>> {
        let changed = |bucket: &Bucket| {
            let owner = permitted(caller.filter(|user| user.id == bucket.owner), Permission::Upload)?;
            let mut settings = bucket.settings.clone();
            change(&mut settings);
            check_settings(owner, &bucket.settings, &settings).map(|()| settings)
        };
        Ok(self.remember(self.0.catalog.configure(name, changed).await?).record.bucket)
    }

    /// Counts every acknowledged change, at one read for each shard.
    pub async fn usage(&self, caller: Caller<'_>, name: &str) -> Result<Usage> {
        self.attempt(caller, name, Access::List, |open| async move { open.index.usage(open.guard).await })
            .await
    }

    /// Makes no access check, and may return secrets.
    pub async fn account_metadata(&self, owner: UserId) -> Result<BTreeMap<String, String>> {
        Ok(self.0.catalog.account(owner).await?.0)
    }

    /// Changes the caller's own metadata. `change` may run more than once.
    pub async fn configure_account(
        &self,
        caller: Caller<'_>,
        change: impl Fn(&mut BTreeMap<String, String>) + Send + Sync,
    ) -> Result<()> {
        self.0.catalog.configure_account(permitted(caller, Permission::Upload)?.id, change).await
    }

    pub(crate) async fn measure(&self, owner: UserId) -> Result<Vec<(Arc<Bucket>, Usage)>> {
        let readings = stream::iter(self.0.catalog.list(Some(owner)).await?).map(|record| async move {
            match self.0.catalog.index(record.place).usage(Guard::NONE).await {
                Err(Fault::Stale) => Ok(None),
                usage => Ok::<_, BucketError>(Some((record.bucket, usage?))),
            }
        });
        let readings: Vec<_> = readings.buffered(MEASURED_AT_ONCE).try_collect().await?;
        Ok(readings.into_iter().flatten().collect())
    }
}
