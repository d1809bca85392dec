//! Holds a bucket's owner to their quota, which the drive shares.
//!
//! A gateway counts its own puts at once, those under way too, and other gateways' at its next reading. It
//! refuses a put only after a new reading.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use cuttle_accounts::{Meter, Service, UserId};
use futures::future::BoxFuture;
use parking_lot::Mutex;

use crate::access::Caller;
use crate::buckets::{Buckets, Shared};
use crate::error::{BucketError, Result};

const READING_AGE: Duration = Duration::from_secs(2);
/// A reading that takes long is kept for so many times as long.
const AGE_PER_EFFORT: u32 = 20;
/// Past this many, those that no put uses are dropped.
const LEDGERS_MAX: usize = 4096;

#[derive(Default)]
pub struct Ledgers(Mutex<HashMap<UserId, Arc<Ledger>>>);

#[derive(Default)]
struct Ledger {
    counts: Mutex<Counts>,
    reading: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Counts {
    /// When the last reading began, and when it expires.
    read: Option<(Instant, Instant)>,
    /// That reading, and what was stored here since it began.
    used: u64,
    /// All that was ever stored here.
    stored: u64,
    claimed: u64,
}

/// Room for one put. Dropping it gives the room back.
pub struct Claim {
    ledger: Arc<Ledger>,
    owner: UserId,
    quota: u64,
    bytes: u64,
    /// The size of what the put will replace.
    pub credit: u64,
}

pub struct BucketMeter(pub(crate) Weak<Shared>);

impl Meter for BucketMeter {
    fn used(&self, user: UserId) -> BoxFuture<'_, Option<u64>> {
        Box::pin(async move { Buckets(self.0.upgrade()?).bytes_of(user).await.ok() })
    }
}

impl Buckets {
    /// An empty claim, if the owner has a quota.
    pub(crate) async fn claim(&self, caller: Caller<'_>, owner: UserId) -> Result<Option<Claim>> {
        let quota = match caller.filter(|user| user.id == owner) {
            Some(owner) => owner.quota,
            None => Box::pin(self.0.accounts.user(owner)).await?.ok_or(BucketError::Denied)?.quota,
        };
        Ok(quota.map(|quota| {
            let mut ledgers = self.0.ledgers.0.lock();
            if ledgers.len() >= LEDGERS_MAX {
                ledgers.retain(|_, ledger| Arc::strong_count(ledger) > 1);
            }
            Claim { ledger: ledgers.entry(owner).or_default().clone(), owner, quota, bytes: 0, credit: 0 }
        }))
    }

    async fn bytes_of(&self, owner: UserId) -> Result<u64> {
        Ok(self.measure(owner).await?.iter().map(|(_, usage)| usage.bytes).sum())
    }
}

impl Claim {
    /// Raises the claim to `bytes`.
    pub async fn grow(&mut self, buckets: &Buckets, bytes: u64) -> Result<()> {
        if bytes <= self.bytes {
            return Ok(());
        }
        let asked = Instant::now();
        let elsewhere = buckets.0.meters.used_elsewhere(Service::Buckets, self.owner).await;
        let is_current = self.ledger.counts.lock().read.is_some_and(|(_, expires)| asked < expires);
        if is_current && self.take(bytes, elsewhere) {
            return Ok(());
        }
        // Without room, only a reading that began after this call will do.
        self.ledger
            .read(buckets, self.owner, |began, expires| began >= asked || !is_current && asked < expires)
            .await?;
        if self.take(bytes, elsewhere) { Ok(()) } else { Err(BucketError::OverQuota { quota: self.quota }) }
    }

    /// The bytes are now in the index.
    pub fn spend(mut self) {
        let mut counts = self.ledger.counts.lock();
        counts.used = counts.used.saturating_add(self.bytes);
        counts.stored = counts.stored.wrapping_add(self.bytes);
        counts.claimed -= std::mem::take(&mut self.bytes);
    }

    fn take(&mut self, bytes: u64, elsewhere: u64) -> bool {
        let mut counts = self.ledger.counts.lock();
        let claimed = counts.claimed + (bytes - self.bytes);
        let total = counts.used.saturating_add(claimed).saturating_add(elsewhere);
        let fits = bytes <= self.credit || total.saturating_sub(self.credit) <= self.quota;
        if fits {
            (counts.claimed, self.bytes) = (claimed, bytes);
        }
        fits
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.ledger.counts.lock().claimed -= self.bytes;
    }
}

impl Ledger {
    /// Takes a reading, unless by its turn there is one that `will_do`.
    async fn read(
        &self,
        buckets: &Buckets,
        owner: UserId,
        will_do: impl Fn(Instant, Instant) -> bool,
    ) -> Result<()> {
        let _turn = self.reading.lock().await;
        let (read, stored) = {
            let counts = self.counts.lock();
            (counts.read, counts.stored)
        };
        if !read.is_some_and(|(began, expires)| will_do(began, expires)) {
            let began = Instant::now();
            let used = buckets.bytes_of(owner).await?;
            let mut counts = self.counts.lock();
            counts.used = used.saturating_add(counts.stored.wrapping_sub(stored));
            let age = (began.elapsed() * AGE_PER_EFFORT).clamp(READING_AGE, READING_AGE * 30);
            counts.read = Some((began, Instant::now() + age));
        }
        Ok(())
    }
}
