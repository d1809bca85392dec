//! A bucket's index: a chain of shards, each an object whose ordered keys are the rows of a range of keys.
//!
//! Invariant: a shard's start never moves, and its header says where it ends and which shard follows. Every
//! read returns the header, and every write depends on it. So a route is only a hint: one that is out of date
//! leads to an earlier shard, which says so.

mod commit;
mod scan;
mod seal;
mod shard;
mod split;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;

use bytes::Bytes;
use cuttle_client::{Client, ObjectError, Objects};
use cuttle_model::{Namespace, PoolId};
use parking_lot::Mutex;

pub use self::commit::Purpose;
pub use self::scan::Scan;
pub use self::shard::ShardId;
use self::shard::{Header, Seen};
use crate::draft::{Draft, Step, Stop};
use crate::error::BucketError;
use crate::rows::{END, Key, Table, shard_row, shard_start};
use crate::settings::Usage;
use crate::stored::decode;

/// Routes that a gateway remembers for one bucket. Past it, it forgets them all.
const ROUTES_MAX: usize = 16_384;
const ROUTES_PER_READ: u32 = 32;
/// How often one call starts again because others changed what it had read.
const TRIES_MAX: u32 = 256;

/// Where a bucket is stored. Its namespace is never used again.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Place {
    pub index_pool: PoolId,
    pub data_pool: PoolId,
    pub namespace: Namespace,
}

/// Clones share routes and batches.
#[derive(Clone)]
pub struct Index(Arc<Shared>);

struct Shared {
    place: Place,
    shards: Objects,
    chunks: Objects,
    /// The load past which a shard is split.
    load_max: i64,
    /// By where each shard starts.
    routes: Mutex<BTreeMap<Bytes, ShardId>>,
    /// The changes that wait for a shard. A task works on each of these.
    queues: Mutex<HashMap<ShardId, VecDeque<commit::Job>>>,
    /// Shards that are not to be split below a load: while that is under way, or after it was in vain.
    spared: Mutex<HashMap<ShardId, i64>>,
    /// Held by whoever moves rows.
    moving: tokio::sync::Mutex<()>,
    /// The counter to which this gateway adds, in every shard.
    counter: AtomicU8,
}

/// What a caller knows of its bucket's record. A shard that knows better refuses it.
#[derive(Clone, Copy, Debug)]
pub struct Guard {
    pub revision: u64,
    /// Whether the monitors confirmed the record during this call.
    pub is_fresh: bool,
}

#[derive(Debug)]
pub enum Fault {
    /// The bucket's record has changed, or is gone.
    Stale,
    /// A deletion of the bucket at this revision has closed the shard.
    Closed {
        shard: ShardId,
        revision: u64,
    },
    Failed(BucketError),
}

pub type Attempt<T> = Result<T, Fault>;

impl Guard {
    /// For what depends on no setting, adds no object, and goes on in a deleted bucket.
    pub const NONE: Self = Self { revision: u64::MAX, is_fresh: true };

    fn check(self, header: &Header) -> Attempt<()> {
        if header.revision > self.revision || header.is_closed && !self.is_fresh {
            return Err(Fault::Stale);
        }
        Ok(())
    }
}

impl From<BucketError> for Fault {
    fn from(error: BucketError) -> Self {
        Self::Failed(error)
    }
}

impl From<ObjectError> for Fault {
    fn from(error: ObjectError) -> Self {
        if error == ObjectError::NoPool { Self::Stale } else { Self::Failed(error.into()) }
    }
}

impl From<Fault> for BucketError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Stale | Fault::Closed { .. } => Self::Interrupted,
            Fault::Failed(error) => error,
        }
    }
}

impl Index {
    pub fn new(client: &Client, place: Place, load_max: u64) -> Self {
        Self(Arc::new(Shared {
            place,
            shards: client.objects(place.index_pool, place.namespace),
            chunks: client.objects(place.data_pool, place.namespace),
            load_max: load_max.try_into().unwrap_or(i64::MAX),
            routes: Mutex::default(),
            queues: Mutex::default(),
            spared: Mutex::default(),
            moving: tokio::sync::Mutex::default(),
            counter: AtomicU8::new(rand::random()),
        }))
    }

    pub fn place(&self) -> Place {
        self.0.place
    }

    /// Where blobs are. Its pool may be erasure-coded, and have no ordered keys.
    pub fn chunks(&self) -> &Objects {
        &self.0.chunks
    }

    /// Looks at one state of a key's rows. That takes one read, if `look` needs no more than `rows`.
    pub async fn look<T>(
        &self,
        guard: Guard,
        key: &Key,
        mut rows: Vec<Bytes>,
        look: impl Fn(&mut Draft) -> Step<T>,
    ) -> Attempt<T> {
        for _ in 0..TRIES_MAX {
            let shard = self.route(key.start());
            let (seen, known) = self.read_rows(shard, rows.clone()).await?;
            guard.check(&seen.header)?;
            if !seen.header.reaches(key.start()) {
                self.redirect(&seen, key.start()).await?;
                continue;
            }
            let mut draft = Draft::new(&known);
            match look(&mut draft) {
                Ok(value) => return Ok(value),
                Err(Stop::Refused(error)) => return Err(error.into()),
                Err(Stop::Unread) => rows = draft.read,
            }
        }
        Err(BucketError::Interrupted.into())
    }

    /// Fails unless what the caller knows of the bucket is current.
    pub async fn confirm(&self, guard: Guard) -> Attempt<()> {
        guard.check(&self.read_header(ShardId::FIRST).await?.header)
    }

    pub async fn usage(&self, guard: Guard) -> Attempt<Usage> {
        let (mut usage, mut next) = (Usage::default(), Some(ShardId::FIRST));
        while let Some(shard) = next {
            let seen = self.read_header(shard).await?;
            guard.check(&seen.header)?;
            usage.objects += seen.tally.objects.max(0) as u64;
            usage.bytes += seen.tally.bytes.max(0) as u64;
            usage.shards += 1;
            next = seen.header.next();
        }
        Ok(usage)
    }

    fn route(&self, position: &[u8]) -> ShardId {
        let routes = self.0.routes.lock();
        let mut before = routes.range::<[u8], _>((Bound::Unbounded, Bound::Included(position)));
        before.next_back().map_or(ShardId::FIRST, |(_, &shard)| shard)
    }

    fn learn(&self, start: &[u8], shard: ShardId) {
        let mut routes = self.0.routes.lock();
        if !routes.contains_key(start) {
            if routes.len() == ROUTES_MAX {
                routes.clear();
            }
            routes.insert(Bytes::copy_from_slice(start), shard);
        }
    }

    /// Finds a better route to a position that lies past a shard's end.
    async fn redirect(&self, seen: &Seen, position: &[u8]) -> Attempt<()> {
        if self.route(position) != seen.shard {
            return Ok(());
        }
        let until = Table::Shards.at(&[END, END]);
        let known = self.read_range(ShardId::FIRST, shard_row(position), until, ROUTES_PER_READ).await?;
        if let Some(next) = seen.header.next() {
            self.learn(&seen.header.end, next);
        }
        for row in known.rows.iter().rev() {
            self.learn(&shard_start(&row.key), ShardId(decode(&row.value)?));
        }
        Ok(())
    }
}
