//! Frees what has expired or been left behind. Every gateway does, and none needs the others to.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Instant;

use cuttle_accounts::UserId;

use crate::buckets::{Buckets, Open};
use crate::catalog::Spare;
use crate::collect::{collect, erase_bucket};
use crate::error::Result;
use crate::index::{Attempt, Fault};

/// Lifecycle rules visit every version, so they are applied in one round in so many.
const ROUNDS_PER_LIFECYCLE: u32 = 60;

impl Buckets {
    /// Calls [`Self::sweep`] for ever: about every minute, and with lifecycle rules every hour.
    pub async fn maintain(&self) -> Infallible {
        let (period, mut round) = (self.0.options.sweep_period, rand::random_range(0..ROUNDS_PER_LIFECYCLE));
        let mut pause = period;
        loop {
            // Gateways draw their own, so that they seldom sweep together.
            tokio::time::sleep(pause.mul_f64(rand::random_range(0.5..1.5))).await;
            round = (round + 1) % ROUNDS_PER_LIFECYCLE;
            let began = Instant::now();
            if let Err(error) = self.sweep_with(round == 0).await {
                tracing::warn!(%error, "cannot sweep the buckets");
            }
            pause = began.elapsed().clamp(period, period * 10);
        }
    }

    /// Applies lifecycle rules, finishes splits, and erases loose data that is due, deleted buckets, and the
    /// buckets of deleted users. A failure in one bucket does not stop it.
    pub async fn sweep(&self) -> Result<()> {
        self.sweep_with(true).await
    }

    async fn sweep_with(&self, lifecycle: bool) -> Result<()> {
        let catalog = &self.0.catalog;
        let (records, mut outcome) = (catalog.list(None).await?, Ok(()));
        let mut users: BTreeSet<_> = records.iter().map(|record| record.bucket.owner).collect();
        for record in records {
            // After any other fault the bucket has changed, and the next round sees how.
            if let Err(Fault::Failed(error)) = self.sweep_bucket(&self.adopt(record), lifecycle).await {
                outcome = outcome.and(Err(error));
            }
        }
        users.extend(catalog.accounts().await?);
        for user in users {
            outcome = outcome.and(self.sweep_user(user).await);
        }
        for spare in catalog.doomed().await? {
            outcome = outcome.and(self.sweep_spare(&spare).await);
        }
        outcome
    }

    async fn sweep_bucket(&self, open: &Open, lifecycle: bool) -> Attempt<()> {
        open.index.settle_all().await?;
        let applied = if lifecycle { self.apply_lifecycle(open).await } else { Ok(()) };
        collect(&open.index).await.and(applied)
    }

    async fn sweep_user(&self, user: UserId) -> Result<()> {
        let Self(shared) = self;
        if shared.accounts.user(user).await?.is_some() || !shared.accounts.is_deleted(user).await? {
            return Ok(());
        }
        for record in shared.catalog.list(Some(user)).await? {
            shared.catalog.purge(&record.bucket.name, user).await?;
        }
        shared.catalog.configure_account(user, |metadata| metadata.clear()).await
    }

    async fn sweep_spare(&self, spare: &Spare) -> Result<()> {
        if erase_bucket(&self.0.catalog.index(spare.place)).await? {
            self.0.catalog.forget(spare).await?;
        }
        Ok(())
    }
}
