//! Creates and lists volumes.
//!
//! Invariant: every change to a record is planned from one version of it, and commits only if that is
//! still the version. So callers may race, crash and repeat themselves.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use cuttle_client::Client;
use cuttle_model::{Epoch, Namespace};
use cuttle_proto::v1;
use cuttle_proto::v1::record_change::Kind;

use crate::record::{KEY_PREFIX, key};
use crate::{NewVolume, Usage, VolumeError, VolumeInfo, check_name};

/// Each lost race means that someone else made progress, so only a crowd reaches this.
const RACES_MAX: u32 = 64;
const RACE_PAUSE_MAX: Duration = Duration::from_millis(20);

/// The volumes of a cluster. Clones are cheap.
///
/// A call that ends in a [transient](VolumeError::is_transient) error may have taken effect.
#[derive(Clone, Debug)]
pub struct Volumes {
    pub(crate) client: Client,
}

/// What a change to a record gave.
pub struct Changed<T> {
    pub planned: T,
    /// Empty but for the epoch if the plan had no changes.
    pub reply: v1::TransactReply,
}

impl Volumes {
    pub fn new(client: Client) -> Self {
        Self { client }
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Creates a volume, or fails with [`VolumeError::Exists`]. If one of that name is half deleted,
    /// this finishes deleting it first.
    pub async fn create(&self, new: &NewVolume) -> Result<VolumeInfo, VolumeError> {
        match self.find_or_create(new).await? {
            (info, true) => Ok(info),
            (info, false) => Err(exists(info)),
        }
    }

    /// Like [`Self::create`], but returns an existing volume that has the same size and pool.
    pub async fn ensure(&self, new: &NewVolume) -> Result<VolumeInfo, VolumeError> {
        let (info, _) = self.find_or_create(new).await?;
        if info.size == new.size && info.pool == new.pool { Ok(info) } else { Err(exists(info)) }
    }

    /// A volume without its usage, if it exists.
    pub async fn find(&self, name: &str) -> Result<Option<VolumeInfo>, VolumeError> {
        Ok(self.change(name, |info| Ok((Vec::new(), info))).await?.planned)
    }

    /// A volume with its usage.
    pub async fn show(&self, name: &str) -> Result<VolumeInfo, VolumeError> {
        let mut found =
            [self.find(name).await?.ok_or_else(|| VolumeError::NotFound { name: name.into() })?];
        self.add_usage(&mut found).await?;
        let [info] = found;
        Ok(info)
    }

    /// Every volume with its usage, by name. Records that this program cannot read are logged and left out.
    pub async fn list(&self) -> Result<Vec<VolumeInfo>, VolumeError> {
        let mut all = self.list_records().await?;
        self.add_usage(&mut all).await?;
        Ok(all)
    }

    /// Clears [`VolumeInfo::never_formatted`], for good. Call it once a new filesystem is durable and
    /// before it is mounted, or before data is put on the volume in any other way.
    pub async fn mark_formatted(&self, name: &str) -> Result<(), VolumeError> {
        let plan = |info| {
            let info = live(name, info)?;
            let put = info.never_formatted.then(|| VolumeInfo { never_formatted: false, ..info }.put());
            Ok((put.into_iter().collect(), ()))
        };
        self.change(name, plan).await.map(drop)
    }

    pub(crate) async fn list_records(&self) -> Result<Vec<VolumeInfo>, VolumeError> {
        let records = self.client.list_records(KEY_PREFIX).await?;
        let map = self.client.map();
        let decode = |record: &v1::Record| {
            let name = record.key.strip_prefix(KEY_PREFIX).filter(|name| check_name(name).is_ok())?;
            VolumeInfo::decode(name, record, &map).inspect_err(|error| tracing::warn!("{error}")).ok()
        };
        Ok(records.iter().filter_map(decode).collect())
    }

    /// Reads a volume's record, and commits the changes that `plan` makes of it, until no one else has
    /// come between. The client's map then shows every generation opened or fenced so far.
    pub(crate) async fn change<T>(
        &self,
        name: &str,
        plan: impl Fn(Option<VolumeInfo>) -> Result<(Vec<Kind>, T), VolumeError>,
    ) -> Result<Changed<T>, VolumeError> {
        check_name(name)?;
        for _ in 0..RACES_MAX {
            let v1::GetRecordReply { record, map_epoch } = self.client.get_record(&key(name)).await?;
            let map = self.client.map_at(Epoch(map_epoch)).await?;
            let version = record.as_ref().map_or(0, |record| record.version);
            let (changes, planned) =
                plan(record.map(|record| VolumeInfo::decode(name, &record, &map)).transpose()?)?;
            if changes.is_empty() {
                return Ok(Changed { planned, reply: v1::TransactReply { map_epoch, ..Default::default() } });
            }
            let changes =
                changes.into_iter().map(|kind| v1::RecordChange { key: key(name), kind: Some(kind) });
            let unchanged = v1::RecordCondition { key: key(name), version };
            let reply = self.client.transact(vec![unchanged], changes.collect()).await?;
            if reply.committed {
                return Ok(Changed { planned, reply });
            }
            tokio::time::sleep(RACE_PAUSE_MAX.mul_f64(rand::random())).await;
        }
        Err(VolumeError::Contended { name: name.into() })
    }

    /// Also returns whether this call created it.
    async fn find_or_create(&self, new: &NewVolume) -> Result<(VolumeInfo, bool), VolumeError> {
        new.check()?;
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let plan = |existing| {
            if let Some(info) = existing {
                return Ok((Vec::new(), info));
            }
            let pool = self.client.map().pool_named(&new.pool).map(|(id, _)| id);
            let info = new.planned(pool.ok_or_else(|| VolumeError::NoPool { pool: new.pool.clone() })?, now);
            Ok((vec![info.put()], info))
        };
        for _ in 0..RACES_MAX {
            let Changed { planned: info, reply } = self.change(&new.name, plan).await?;
            match reply.namespaces.first() {
                Some(&namespace) => {
                    return Ok((VolumeInfo { namespace: Namespace(namespace), ..info }, true));
                }
                None if info.deleting => self.erase(&info).await?,
                None => return Ok((info, false)),
            }
        }
        Err(VolumeError::Contended { name: new.name.clone() })
    }

    async fn add_usage(&self, volumes: &mut [VolumeInfo]) -> Result<(), VolumeError> {
        let holdings: Vec<_> = volumes.iter().map(VolumeInfo::holding).collect();
        for (info, usage) in volumes.iter_mut().zip(self.client.usage(&holdings).await?) {
            let v1::Usage { objects, bytes, damaged_objects, complete } = usage;
            info.usage = Some(Usage { bytes, objects, damaged_objects, complete });
        }
        Ok(())
    }
}

/// Refuses a volume that is absent or on its way out.
pub fn live(name: &str, info: Option<VolumeInfo>) -> Result<VolumeInfo, VolumeError> {
    match info {
        Some(info) if info.deleting => Err(VolumeError::Deleting { name: name.into() }),
        Some(info) => Ok(info),
        None => Err(VolumeError::NotFound { name: name.into() }),
    }
}

fn exists(VolumeInfo { name, size, pool, .. }: VolumeInfo) -> VolumeError {
    VolumeError::Exists { name, size, pool }
}
