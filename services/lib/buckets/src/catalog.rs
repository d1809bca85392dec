//! The monitors' records of buckets, as JSON.
//!
//! | Key under `buckets/` | Value | Holds |
//! |---|---|---|
//! | `owner/USER/NAME` | The bucket. Its version is the bucket's *revision*. | The index pool |
//! | `name/NAME` | Its owner | The data pool |
//! | `spare/ID` | A namespace whose bucket is not made yet, or is deleted | The index pool |
//! | `account/USER` | Swift's account metadata | |
//!
//! Invariant: one record always stands for a namespace that has objects, and a bucket gets its name only
//! after its first shard exists.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cuttle_accounts::UserId;
use cuttle_client::Client;
use cuttle_client::proto::{self as v1, record_change::Kind};
use cuttle_model::{Namespace, PoolId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{BucketError, Result};
use crate::index::{Fault, Index, Place};
use crate::limits::{BUCKETS_MAX, NAME_BYTES_MAX, SETTINGS_BYTES_MAX, USER_SETTINGS_BYTES_MAX};
use crate::settings::{Bucket, Settings};
use crate::stored::{from_now, now, time};

const FORMAT: u32 = 1;
const OWNERS: &str = "buckets/owner/";
const SPARES: &str = "buckets/spare/";
const ACCOUNTS: &str = "buckets/account/";
/// How long making a bucket may take before its namespace is collected.
const CREATION_TIME_MAX: Duration = Duration::from_secs(600);
/// How often a change starts again because another came between.
pub const TRIES_MAX: u32 = 32;

#[derive(Clone)]
pub struct Catalog(pub Client);

#[derive(Clone, Debug)]
pub struct Record {
    pub bucket: Arc<Bucket>,
    pub revision: u64,
    pub place: Place,
}

pub struct Spare {
    key: String,
    version: u64,
    due: u64,
    pub place: Place,
}

#[derive(Deserialize, Serialize)]
struct Versioned<T> {
    format: u32,
    value: T,
}

#[derive(Deserialize, Serialize)]
struct StoredBucket {
    name: String,
    owner: UserId,
    created: u64,
    label: Option<String>,
    data_pool: u32,
    settings: Settings,
}

#[derive(Deserialize, Serialize)]
struct StoredSpare {
    data_pool: u32,
    /// When it may be erased. 0 once it can no longer become a bucket.
    due: u64,
}

impl Catalog {
    pub async fn get(&self, name: &str) -> Result<Option<Record>> {
        if check_name(name).is_err() {
            return Ok(None);
        }
        let Some(owner) = self.0.get_record(&name_key(name)).await?.record else { return Ok(None) };
        let reply = self.0.get_record(&bucket_key(decode(&owner.value)?, name)).await?;
        // The bucket's pool may be newer than this client's map.
        self.0.map_at(cuttle_model::Epoch(reply.map_epoch)).await?;
        reply.record.as_ref().map(Record::parse).transpose()
    }

    /// By name. Without an owner, everybody's.
    pub async fn list(&self, owner: Option<UserId>) -> Result<Vec<Record>> {
        let prefix = owner.map_or(OWNERS.into(), |owner| bucket_key(owner, ""));
        self.0.list_records(&prefix).await?.iter().map(Record::parse).collect()
    }

    pub async fn create(
        &self,
        name: &str,
        owner: UserId,
        pool: &str,
        label: Option<&str>,
        settings: Settings,
    ) -> Result<Record> {
        check_name(name)?;
        settings.check(&Settings::default())?;
        self.check_free(name, owner).await?;
        if self.0.list_records(&bucket_key(owner, "")).await?.len() >= BUCKETS_MAX {
            return Err(BucketError::TooManyBuckets);
        }
        let (index_pool, data_pool) = self.pools(pool)?;
        let (created, label) = (time(now()), label.map(str::to_owned));
        let bucket = Arc::new(Bucket { name: name.into(), owner, created, label, pool: data_pool, settings });
        let value = encode_bucket(&bucket);
        self.check_room(&bucket, &value).await?;

        let spare_key = spare_key();
        let spare = encode(StoredSpare { data_pool: data_pool.0, due: from_now(CREATION_TIME_MAX) });
        let unborn = put(&spare_key, spare, Some(holding(index_pool, Namespace(0))));
        let spare = self.0.transact(Vec::new(), vec![unborn]).await?;
        let namespace = Namespace(*spare.namespaces.first().ok_or(BucketError::Interrupted)?);
        let place = Place { index_pool, data_pool, namespace };
        self.index(place).create().await?;

        let changes = vec![
            delete(&spare_key),
            put(&name_key(name), encode(owner), Some(holding(data_pool, namespace))),
            put(&bucket_key(owner, name), value, Some(holding(index_pool, namespace))),
        ];
        match self.swap(&[(&spare_key, spare.version), (&name_key(name), 0)], changes).await? {
            Some(revision) => Ok(Record { bucket, revision, place }),
            None => self.check_free(name, owner).await.and(Err(BucketError::Interrupted)),
        }
    }

    /// Returns once every gateway goes by the new settings.
    pub async fn configure(
        &self,
        name: &str,
        change: impl Fn(&Bucket) -> Result<Settings>,
    ) -> Result<Record> {
        for _ in 0..TRIES_MAX {
            let mut record = self.get(name).await?.ok_or(BucketError::NoBucket)?;
            let settings = change(&record.bucket)?;
            if settings != record.bucket.settings {
                settings.check(&record.bucket.settings)?;
                Arc::make_mut(&mut record.bucket).settings = settings;
                self.check_room(&record.bucket, &encode_bucket(&record.bucket)).await?;
                let Some(revision) = self.store(&record).await? else { continue };
                record.revision = revision;
            }
            // Even with no change, since this may repeat a call that was cut off here.
            return match self.index(record.place).announce(record.revision).await {
                Ok(()) => Ok(record),
                Err(Fault::Stale) => Err(BucketError::NoBucket),
                Err(fault) => Err(fault.into()),
            };
        }
        Err(BucketError::Interrupted)
    }

    /// Returns the new revision, unless the record has changed since it was read.
    pub async fn store(&self, record: &Record) -> Result<Option<u64>> {
        let key = record.key();
        self.swap(&[(&key, record.revision)], vec![put(&key, encode_bucket(&record.bucket), None)]).await
    }

    /// Removes a bucket that has no version of any object, unless `allow` refuses.
    pub async fn delete(&self, name: &str, allow: impl Fn(&Bucket) -> Result<()>) -> Result<()> {
        for _ in 0..TRIES_MAX {
            let record = self.get(name).await?.ok_or(BucketError::NoBucket)?;
            allow(&record.bucket)?;
            match self.index(record.place).close(record.revision).await {
                Ok(()) if self.remove(&record).await? => return Ok(()),
                Err(Fault::Failed(error)) => return Err(error),
                Ok(()) | Err(_) => {}
            }
        }
        Err(BucketError::Interrupted)
    }

    /// Frees the name and leaves the contents to be erased, unless the record has changed since it was read.
    async fn remove(&self, record: &Record) -> Result<bool> {
        let (key, Place { index_pool, data_pool, namespace }) = (record.key(), record.place);
        let spare = encode(StoredSpare { data_pool: data_pool.0, due: 0 });
        let changes = vec![
            delete(&key),
            delete(&name_key(&record.bucket.name)),
            put(&spare_key(), spare, Some(holding(index_pool, namespace))),
        ];
        Ok(self.swap(&[(&key, record.revision)], changes).await?.is_some())
    }

    /// Removes a bucket with all that is in it, if it is this owner's.
    pub async fn purge(&self, name: &str, owner: UserId) -> Result<()> {
        for _ in 0..TRIES_MAX {
            let Some(record) = self.get(name).await?.filter(|it| it.bucket.owner == owner) else {
                return Ok(());
            };
            if self.remove(&record).await? {
                return match self.index(record.place).announce_erasure().await {
                    Ok(()) | Err(Fault::Stale) => Ok(()),
                    Err(fault) => Err(fault.into()),
                };
            }
        }
        Err(BucketError::Interrupted)
    }

    /// The namespaces that will never be a bucket's, or never again.
    pub async fn doomed(&self) -> Result<Vec<Spare>> {
        let mut doomed = Vec::new();
        for record in self.0.list_records(SPARES).await? {
            let StoredSpare { data_pool, due } = decode(&record.value)?;
            let spare =
                Spare { place: place(&record, data_pool)?, key: record.key, version: record.version, due };
            if spare.due == 0 || spare.due <= now() && self.doom(&spare).await? {
                doomed.push(spare);
            }
        }
        Ok(doomed)
    }

    pub async fn forget(&self, spare: &Spare) -> Result<()> {
        self.swap(&[], vec![delete(&spare.key)]).await.map(drop)
    }

    /// A user's metadata, and the version of its record.
    pub async fn account(&self, user: UserId) -> Result<(BTreeMap<String, String>, u64)> {
        match self.0.get_record(&account_key(user)).await?.record {
            Some(record) => Ok((decode(&record.value)?, record.version)),
            None => Ok(Default::default()),
        }
    }

    pub async fn configure_account(
        &self,
        user: UserId,
        change: impl Fn(&mut BTreeMap<String, String>),
    ) -> Result<()> {
        let key = account_key(user);
        for _ in 0..TRIES_MAX {
            let (mut metadata, version) = self.account(user).await?;
            change(&mut metadata);
            let value = encode(&metadata);
            check_size(value.len(), SETTINGS_BYTES_MAX)?;
            let change = if metadata.is_empty() { delete(&key) } else { put(&key, value, None) };
            if self.swap(&[(&key, version)], vec![change]).await?.is_some() {
                return Ok(());
            }
        }
        Err(BucketError::Interrupted)
    }

    /// The users who have metadata.
    pub async fn accounts(&self) -> Result<Vec<UserId>> {
        let records = self.0.list_records(ACCOUNTS).await?;
        Ok(records.iter().filter_map(|record| record.key.strip_prefix(ACCOUNTS)?.parse().ok()).collect())
    }

    /// For calls that store no object, and so split nothing.
    pub fn index(&self, place: Place) -> Index {
        Index::new(&self.0, place, u64::MAX)
    }

    /// The pools for the index and for the data of a bucket that is to be in the named one.
    fn pools(&self, name: &str) -> Result<(PoolId, PoolId)> {
        let pool = self.0.pool(name)?;
        Ok((pool, pool))
    }

    async fn doom(&self, spare: &Spare) -> Result<bool> {
        let value = encode(StoredSpare { data_pool: spare.place.data_pool.0, due: 0 });
        Ok(self.swap(&[(&spare.key, spare.version)], vec![put(&spare.key, value, None)]).await?.is_some())
    }

    async fn check_free(&self, name: &str, asker: UserId) -> Result<()> {
        match self.get(name).await? {
            Some(record) => Err(BucketError::BucketExists { is_yours: record.bucket.owner == asker }),
            None => Ok(()),
        }
    }

    async fn check_room(&self, bucket: &Bucket, value: &Bytes) -> Result<()> {
        check_size(value.len(), SETTINGS_BYTES_MAX)?;
        if value.len() <= USER_SETTINGS_BYTES_MAX / BUCKETS_MAX {
            return Ok(());
        }
        let (key, all) = (bucket_key(bucket.owner, &bucket.name), bucket_key(bucket.owner, ""));
        let others = self.0.list_records(&all).await?.into_iter().filter(|record| record.key != key);
        check_size(
            others.map(|record| record.value.len()).sum::<usize>() + value.len(),
            USER_SETTINGS_BYTES_MAX,
        )
    }

    /// Returns the changed records' version, if the named ones had theirs.
    async fn swap(&self, versions: &[(&str, u64)], changes: Vec<v1::RecordChange>) -> Result<Option<u64>> {
        let conditions =
            versions.iter().map(|&(key, version)| v1::RecordCondition { key: key.into(), version });
        let reply = self.0.transact(conditions.collect(), changes).await?;
        Ok(reply.committed.then_some(reply.version))
    }
}

impl Record {
    fn parse(record: &v1::Record) -> Result<Self> {
        let StoredBucket { name, owner, created, label, data_pool, settings } = decode(&record.value)?;
        let bucket = Bucket { name, owner, created: time(created), label, pool: PoolId(data_pool), settings };
        Ok(Self { bucket: Arc::new(bucket), revision: record.version, place: place(record, data_pool)? })
    }

    fn key(&self) -> String {
        bucket_key(self.bucket.owner, &self.bucket.name)
    }
}

fn check_name(name: &str) -> Result<()> {
    // The last two are the first steps of Swift's paths, on the port that S3 shares.
    let is_reserved = [".", "..", "auth", "swift"].contains(&name);
    let is_plain = !name.contains(|letter: char| letter == '/' || letter.is_control());
    if (1..=NAME_BYTES_MAX).contains(&name.len()) && is_plain && !is_reserved {
        return Ok(());
    }
    Err(BucketError::InvalidName)
}

fn check_size(bytes: usize, limit: usize) -> Result<()> {
    if bytes > limit { Err(BucketError::MetadataTooLarge { limit }) } else { Ok(()) }
}

fn name_key(name: &str) -> String {
    format!("buckets/name/{name}")
}

fn bucket_key(owner: UserId, name: &str) -> String {
    format!("{OWNERS}{owner}/{name}")
}

fn spare_key() -> String {
    format!("{SPARES}{:032x}", rand::random::<u128>())
}

fn account_key(user: UserId) -> String {
    format!("{ACCOUNTS}{user}")
}

fn place(record: &v1::Record, data_pool: u32) -> Result<Place> {
    let v1::Holding { pool, namespace } = record.holding.ok_or(BucketError::Unreadable { what: "bucket" })?;
    Ok(Place { index_pool: PoolId(pool), data_pool: PoolId(data_pool), namespace: Namespace(namespace) })
}

fn holding(pool: PoolId, namespace: Namespace) -> v1::Holding {
    v1::Holding { pool: pool.0, namespace: namespace.0 }
}

fn put(key: &str, value: Bytes, holding: Option<v1::Holding>) -> v1::RecordChange {
    v1::RecordChange { key: key.into(), kind: Some(Kind::Put(v1::PutRecord { value, holding })) }
}

fn delete(key: &str) -> v1::RecordChange {
    v1::RecordChange { key: key.into(), kind: Some(Kind::Delete(true)) }
}

fn encode_bucket(bucket: &Bucket) -> Bytes {
    let Bucket { name, owner, created, label, pool, settings } = bucket.clone();
    let created = created.duration_since(std::time::UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
    encode(StoredBucket { name, owner, created, label, data_pool: pool.0, settings })
}

fn encode(value: impl Serialize) -> Bytes {
    serde_json::to_vec(&Versioned { format: FORMAT, value }).expect("its maps have text for keys").into()
}

fn decode<T: DeserializeOwned>(value: &[u8]) -> Result<T> {
    let stored = serde_json::from_slice::<Versioned<T>>(value).ok().filter(|stored| stored.format == FORMAT);
    stored.map(|stored| stored.value).ok_or(BucketError::Unreadable { what: "bucket" })
}
