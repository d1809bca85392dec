//! A gateway's handle, and how each call comes to act on its bucket's current record.
//!
//! Invariant: a remembered record only ever lets a call go ahead, to a shard that refuses it if the record is
//! out of date. A refusal always rests on what the monitors say.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cuttle_accounts::{Accounts, Meters, Service};
use cuttle_client::Client;
use cuttle_model::limits::REQUEST_DATA_BYTES_MAX;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::access::{Access, Caller};
use crate::catalog::{Catalog, Record, TRIES_MAX};
use crate::error::{BucketError, Result};
use crate::index::{Attempt, Fault, Guard, Index};
use crate::object::Object;
use crate::quota::{BucketMeter, Ledgers};
use crate::read::Layouts;
use crate::rows::Key;
use crate::settings::Versioning;
use crate::stored::time;
use crate::versions::{Found, History};

/// Records that a gateway remembers. Past it, it forgets them all.
const RECORDS_MAX: usize = 1024;
/// Bounds how long a change goes unnoticed if its gateway died before it had told the shards.
const RECORD_AGE_MAX: Duration = Duration::from_secs(10);
const INLINE_BYTES_MAX: usize = 32 << 10;
/// What a transfer moves at a time when all the memory is taken. It never waits for another's.
const PIECE_BYTES_MIN: u64 = 64 << 10;

/// Gateways of one cluster may differ in these.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Objects up to this size are kept in the index. At most 32 KiB.
    pub inline_bytes: usize,
    /// Larger objects are cut into chunks of this size. At most 4 MiB.
    pub chunk_bytes: usize,
    /// A shard is split past this. A key counts as at least 2 KiB.
    pub shard_bytes: u64,
    /// For the buffers of all transfers together.
    pub memory: usize,
    /// How long replaced data outlives its last reader.
    pub read_grace: Duration,
    /// How long a put's data outlives its gateway. A put may stall for half of it.
    pub write_grace: Duration,
    /// The mean pause between rounds of [`Buckets::maintain`].
    pub sweep_period: Duration,
    /// The length of a day in lifecycle rules.
    pub day: Duration,
}

/// Every bucket of a cluster. Clones are cheap, and share caches and memory.
#[derive(Clone)]
pub struct Buckets(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub catalog: Catalog,
    pub accounts: Accounts,
    pub meters: Meters,
    pub pool: String,
    pub options: Options,
    pub ledgers: Ledgers,
    pub layouts: Layouts,
    memory: Arc<Semaphore>,
    records: Mutex<HashMap<String, (Open, Instant)>>,
}

/// A bucket as one call sees it.
#[derive(Clone)]
pub(crate) struct Open {
    pub record: Record,
    pub index: Index,
    pub guard: Guard,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            inline_bytes: INLINE_BYTES_MAX,
            chunk_bytes: 1 << 20,
            shard_bytes: 16 << 20,
            memory: 64 << 20,
            read_grace: Duration::from_secs(300),
            write_grace: Duration::from_secs(1800),
            sweep_period: Duration::from_secs(60),
            day: Duration::from_secs(86_400),
        }
    }
}

impl Buckets {
    /// New buckets go to the pool that is named.
    pub fn new(client: Client, accounts: Accounts, meters: Meters, pool: impl Into<String>) -> Self {
        Self::with_options(client, accounts, meters, pool, Options::default())
    }

    pub fn with_options(
        client: Client,
        accounts: Accounts,
        meters: Meters,
        pool: impl Into<String>,
        mut options: Options,
    ) -> Self {
        options.inline_bytes = options.inline_bytes.min(INLINE_BYTES_MAX);
        options.chunk_bytes = options.chunk_bytes.clamp(1, REQUEST_DATA_BYTES_MAX);
        let shared = Arc::new(Shared {
            catalog: Catalog(client),
            accounts,
            meters: meters.clone(),
            pool: pool.into(),
            memory: Arc::new(Semaphore::new(options.memory.min(Semaphore::MAX_PERMITS))),
            options,
            ledgers: Ledgers::default(),
            layouts: Layouts::default(),
            records: Mutex::default(),
        });
        meters.register(Service::Buckets, Arc::new(BucketMeter(Arc::downgrade(&shared))));
        Self(shared)
    }

    /// Runs `call` on a bucket to which the caller has `access`, and again whenever a shard knows better.
    pub(crate) async fn attempt<T, F: Future<Output = Attempt<T>>>(
        &self,
        caller: Caller<'_>,
        name: &str,
        access: Access,
        call: impl Fn(Open) -> F,
    ) -> Result<T> {
        let mut open = self.open(caller, name, access).await?;
        for _ in 0..TRIES_MAX {
            match call(open.clone()).await {
                Ok(value) => return Ok(value),
                Err(Fault::Failed(error)) => return Err(error),
                Err(Fault::Stale) => {}
                // A new revision makes the deletion fail, so the shard may then be opened.
                Err(Fault::Closed { shard, revision }) => {
                    let newer = match open.record.revision {
                        current if current > revision => Some(current),
                        _ => Box::pin(self.0.catalog.store(&open.record)).await?,
                    };
                    if let Some(newer) = newer
                        && let Err(Fault::Failed(error)) =
                            Box::pin(open.index.announce_to(shard, newer)).await
                    {
                        return Err(error);
                    }
                }
            }
            open = self.open_afresh(caller, name, access).await?;
        }
        Err(BucketError::Interrupted)
    }

    /// The bucket as it is remembered, if that lets the caller in.
    pub(crate) async fn open(&self, caller: Caller<'_>, name: &str, access: Access) -> Result<Open> {
        match self.recall(name).await? {
            Some(open) if self.admits(caller, &open, access).await? => Ok(open),
            _ => self.open_afresh(caller, name, access).await,
        }
    }

    pub(crate) async fn open_afresh(&self, caller: Caller<'_>, name: &str, access: Access) -> Result<Open> {
        let open = self.fetch(name).await?;
        if self.admits(caller, &open, access).await? { Ok(open) } else { Err(BucketError::Denied) }
    }

    /// Others lose their access with the owner's account.
    async fn admits(&self, caller: Caller<'_>, open: &Open, access: Access) -> Result<bool> {
        let bucket = &open.record.bucket;
        if !access.allows(caller, bucket) {
            return Ok(false);
        }
        Ok(caller.is_some_and(|user| user.id == bucket.owner)
            || Box::pin(self.0.accounts.user(bucket.owner)).await?.is_some_and(|owner| !owner.disabled))
    }

    pub(crate) async fn recall(&self, name: &str) -> Result<Option<Open>> {
        let old = match self.0.records.lock().get_mut(name) {
            Some((open, at)) if at.elapsed() < RECORD_AGE_MAX => return Ok(Some(open.clone())),
            Some((open, at)) => {
                // One call asks the monitors, and the others go on.
                *at = Instant::now();
                open.clone()
            }
            None => return Ok(None),
        };
        match self.fetch(name).await {
            Err(BucketError::Monitor(error)) if error.is_transient() => Ok(Some(old)),
            fetched => fetched.map(Some),
        }
    }

    pub(crate) async fn fetch(&self, name: &str) -> Result<Open> {
        let Some(record) = Box::pin(self.0.catalog.get(name)).await? else {
            self.forget(name);
            return Err(BucketError::NoBucket);
        };
        Ok(self.remember(record))
    }

    pub(crate) fn forget(&self, name: &str) {
        self.0.records.lock().remove(name);
    }

    /// Takes a record that the monitors have just given.
    pub(crate) fn remember(&self, record: Record) -> Open {
        let open = self.adopt(record);
        let mut records = self.0.records.lock();
        let name = &open.record.bucket.name;
        if records.len() >= RECORDS_MAX && !records.contains_key(name) {
            records.clear();
        }
        if records.get(name).is_none_or(|(known, _)| known.record.revision <= open.record.revision) {
            let guard = Guard { is_fresh: false, ..open.guard };
            records.insert(name.clone(), (Open { guard, ..open.clone() }, Instant::now()));
        }
        open
    }

    /// Like [`Self::remember`], for a bucket that may not be used again soon.
    pub(crate) fn adopt(&self, record: Record) -> Open {
        let known = self.0.records.lock().get(&record.bucket.name).map(|(open, _)| open.index.clone());
        let index = known.filter(|index| index.place() == record.place);
        let index =
            index.unwrap_or_else(|| Index::new(&self.0.catalog.0, record.place, self.0.options.shard_bytes));
        Open { guard: Guard { revision: record.revision, is_fresh: true }, record, index }
    }

    pub(crate) fn history(&self, open: &Open, key: &Key) -> History {
        let versioning = open.record.bucket.settings.versioning;
        History { key: key.clone(), versioning, grace: self.0.options.read_grace }
    }

    /// How many of the wanted bytes a transfer may buffer, and the memory that they take.
    pub(crate) fn buffer(&self, wanted: u64) -> (u64, Option<OwnedSemaphorePermit>) {
        let large = u32::try_from(wanted).ok().filter(|_| wanted > PIECE_BYTES_MIN);
        match large.and_then(|bytes| self.0.memory.clone().try_acquire_many_owned(bytes).ok()) {
            Some(memory) => (wanted, Some(memory)),
            None => (wanted.min(PIECE_BYTES_MIN), None),
        }
    }
}

impl Open {
    pub fn object(&self, key: String, Found { entry, is_latest }: Found) -> Object {
        let bucket = &self.record.bucket;
        Object {
            key,
            version: entry.version(),
            is_versioned: bucket.settings.versioning != Versioning::Off,
            is_latest,
            is_delete_marker: entry.is_marker,
            owner: bucket.owner,
            size: entry.size,
            modified: time(entry.modified),
            parts: entry.parts(),
            digest: entry.sums.into(),
            description: entry.about.into(),
        }
    }
}

impl std::fmt::Debug for Buckets {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Buckets").field("pool", &self.0.pool).finish_non_exhaustive()
    }
}
