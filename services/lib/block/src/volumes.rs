//! Creates and lists volumes.
//!
//! Invariant: every change to a record is planned from one version of it, and commits only if that is
//! still the version. So callers may race, crash and repeat themselves.

use cuttle_model::{Epoch, Namespace};
use cuttle_proto::v1;
use cuttle_proto::v1::record_change::Kind;

use crate::cluster::{Client, back_off, now};
use crate::record::{LIVE_PREFIX, Place};
use crate::{NewVolume, Usage, VolumeError, VolumeInfo, check_name};

/// Each lost race means that someone else made progress, so only a crowd reaches this.
pub const RACES_MAX: u32 = 64;
/// The monitors' limit on the changes in one transaction.
pub const CHANGES_MAX: usize = 64;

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

/// One version of a record.
pub struct Fetched {
    pub info: Option<VolumeInfo>,
    /// Holds while it is still the version.
    pub unchanged: v1::RecordCondition,
    pub map_epoch: u64,
}

impl Volumes {
    pub fn new(client: Client) -> Self {
        Self { client }
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Creates a volume or a clone, or fails with [`VolumeError::Exists`]. If one of that name is half deleted,
    /// this finishes deleting it first.
    pub async fn create(&self, new: &NewVolume) -> Result<VolumeInfo, VolumeError> {
        match self.find_or_create(new).await? {
            (info, true) => Ok(info),
            (info, false) => Err(exists(info)),
        }
    }

    /// Like [`Self::create`], but returns an existing volume that has the same size, pool and origin.
    pub async fn ensure(&self, new: &NewVolume) -> Result<VolumeInfo, VolumeError> {
        let (info, _) = self.find_or_create(new).await?;
        let is_same = (info.size, &info.pool, &info.origin) == (new.size, &new.pool, &new.origin);
        if is_same { Ok(info) } else { Err(exists(info)) }
    }

    /// A volume without its usage, if it exists.
    pub async fn find(&self, name: &str) -> Result<Option<VolumeInfo>, VolumeError> {
        Ok(self.fetch(&Place::live(name)).await?.info)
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
        let mut all = self.list_records(LIVE_PREFIX).await?;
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

    pub(crate) async fn list_records(&self, prefix: &str) -> Result<Vec<VolumeInfo>, VolumeError> {
        let all = self.decode_records(prefix).await?.into_iter();
        Ok(all.filter_map(|info| info.inspect_err(|error| tracing::warn!("{error}")).ok()).collect())
    }

    pub(crate) async fn decode_records(
        &self,
        prefix: &str,
    ) -> Result<Vec<Result<VolumeInfo, VolumeError>>, VolumeError> {
        let records = self.client.list_records(prefix).await?;
        let map = self.client.map();
        let decode =
            |record: &v1::Record| Some(VolumeInfo::decode(&Place::parse(&record.key)?, record, &map));
        let decoded = records.iter().filter_map(decode);
        Ok(decoded.filter(|info| !matches!(info, Err(VolumeError::IsFilesystem { .. }))).collect())
    }

    /// Reads a record. The client's map then shows every generation opened or fenced so far.
    pub(crate) async fn fetch(&self, place: &Place) -> Result<Fetched, VolumeError> {
        check_name(&place.name)?;
        let v1::GetRecordReply { record, map_epoch } = self.client.get_record(&place.key()).await?;
        let map = self.client.map_at(Epoch(map_epoch)).await?;
        let version = record.as_ref().map_or(0, |record| record.version);
        let info = record.map(|record| VolumeInfo::decode(place, &record, &map)).transpose()?;
        Ok(Fetched { info, unchanged: v1::RecordCondition { key: place.key(), version }, map_epoch })
    }

    /// Returns `None`, after a pause, if someone else has come between.
    pub(crate) async fn commit(
        &self,
        conditions: Vec<v1::RecordCondition>,
        changes: Vec<v1::RecordChange>,
    ) -> Result<Option<v1::TransactReply>, VolumeError> {
        let reply = self.client.transact(conditions, changes).await?;
        if !reply.committed {
            back_off().await;
        }
        Ok(reply.committed.then_some(reply))
    }

    pub(crate) async fn change<T>(
        &self,
        name: &str,
        plan: impl Fn(Option<VolumeInfo>) -> Result<(Vec<Kind>, T), VolumeError>,
    ) -> Result<Changed<T>, VolumeError> {
        self.change_at(&Place::live(name), plan).await
    }

    /// Reads a volume's record, and commits the changes that `plan` makes of it, until no one else has
    /// come between. The client's map then shows every generation opened or fenced so far.
    pub(crate) async fn change_at<T>(
        &self,
        place: &Place,
        plan: impl Fn(Option<VolumeInfo>) -> Result<(Vec<Kind>, T), VolumeError>,
    ) -> Result<Changed<T>, VolumeError> {
        for _ in 0..RACES_MAX {
            let Fetched { info, unchanged, map_epoch } = self.fetch(place).await?;
            let (changes, planned) = plan(info)?;
            if changes.is_empty() {
                return Ok(Changed { planned, reply: v1::TransactReply { map_epoch, ..Default::default() } });
            }
            let changes = changes.into_iter().map(|kind| place.change(kind)).collect();
            if let Some(reply) = self.commit(vec![unchanged], changes).await? {
                return Ok(Changed { planned, reply });
            }
        }
        Err(VolumeError::Contended { name: place.name.clone() })
    }

    /// Also returns whether this call created it.
    async fn find_or_create(&self, new: &NewVolume) -> Result<(VolumeInfo, bool), VolumeError> {
        new.check()?;
        let place = Place::live(&new.name);
        for _ in 0..RACES_MAX {
            let Fetched { info, unchanged, .. } = self.fetch(&place).await?;
            match info {
                Some(info) if info.deleting => self.erase(&info).await?,
                Some(info) => return Ok((info, false)),
                None => {
                    if let Some(info) = self.try_create(new, unchanged).await? {
                        return Ok((info, true));
                    }
                }
            }
        }
        Err(VolumeError::Contended { name: new.name.clone() })
    }

    async fn try_create(
        &self,
        new: &NewVolume,
        absent: v1::RecordCondition,
    ) -> Result<Option<VolumeInfo>, VolumeError> {
        let pool = self.client.map().pool_named(&new.pool).map(|(id, _)| id);
        let mut info =
            new.planned(pool.ok_or_else(|| VolumeError::NoPool { pool: new.pool.clone() })?, now());
        let (mut conditions, mut changes) = (vec![absent], Vec::new());
        if let Some(origin) = &new.origin {
            let (unchanged, pins) = self.plan_clone(&mut info, origin).await?;
            conditions.push(unchanged);
            changes.extend(pins);
        }
        changes.push(info.place().change(info.put()));
        let Some(reply) = self.commit(conditions, changes).await? else { return Ok(None) };
        info.namespace = Namespace(*reply.namespaces.first().ok_or_else(|| info.bad_record())?);
        Ok(Some(info))
    }

    pub(crate) async fn add_usage(&self, volumes: &mut [VolumeInfo]) -> Result<(), VolumeError> {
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

pub fn exists(VolumeInfo { name, size, pool, .. }: VolumeInfo) -> VolumeError {
    VolumeError::Exists { name, size, pool }
}
