//! Snapshots of block volumes, volumes that start as copies, and what filesystems share of that. A snapshot's
//! id is `VOLUME@NAME`.
//!
//! Invariant: a snapshot that CSI asked for outlives its volume, and one taken only to clone a volume goes
//! as soon as the clone exists.

use std::time::{Duration, UNIX_EPOCH};

use cuttle_block::{
    NewSnapshot, NewVolume, SnapshotInfo, VolumeError, VolumeInfo, Volumes, check_name, split_snapshot,
};
use cuttle_proto::csi::volume_content_source::Type;
use cuttle_proto::csi::{self, CapacityRange, list_snapshots_response};
use tonic::Status;
use xxhash_rust::xxh3::xxh3_64;

use super::access::{missing, required};
use super::{done_if_absent, parameters, ranges, status};

/// The snapshot that a new volume starts from.
pub struct Origin {
    pub volume: String,
    pub snapshot: String,
    /// Whether it is taken for this one copy.
    pub is_temporary: bool,
}

impl Origin {
    /// The origin of the volume `copy`.
    pub fn new(source: &csi::VolumeContentSource, copy: &str) -> Result<Self, Status> {
        match source.r#type.as_ref().ok_or_else(|| missing("kind of source"))? {
            Type::Snapshot(source) => {
                let id = &source.snapshot_id;
                let absent =
                    || Status::not_found(format!("there is no snapshot {id:?}; name one as VOLUME@SNAPSHOT"));
                let (volume, snapshot) = id.split_once('@').ok_or_else(absent)?;
                Ok(Self { volume: volume.into(), snapshot: snapshot.into(), is_temporary: false })
            }
            Type::Volume(source) => {
                let snapshot = format!("clone-{:016x}", xxh3_64(copy.as_bytes()));
                Ok(Self { volume: source.volume_id.clone(), snapshot, is_temporary: true })
            }
        }
    }

    pub fn id(&self) -> String {
        format!("{}@{}", self.volume, self.snapshot)
    }

    /// Creates the volume. If the range asks for no size, it gets the source's.
    pub async fn copy(
        &self,
        volumes: &Volumes,
        mut new: NewVolume,
        range: CapacityRange,
    ) -> Result<VolumeInfo, Status> {
        let (volume, name) = (&self.volume, &self.snapshot);
        let snapshot = match self.is_temporary {
            true => volumes.ensure_snapshot(&NewSnapshot::new(volume, name)).await,
            false => volumes.find_snapshot(volume, name).await.and_then(|found| {
                found.ok_or_else(|| VolumeError::NoSnapshot { volume: volume.clone(), name: name.clone() })
            }),
        };
        let size = snapshot.map_err(status)?.size;
        if range.required_bytes == 0 && ranges::satisfies(size, range) {
            new.size = size;
        }
        volumes.ensure(&new.from_snapshot(volume, name)).await.map_err(status)
    }

    /// Call it whether or not the copy was made.
    pub async fn release(&self, volumes: &Volumes) -> Result<(), Status> {
        if self.is_temporary { delete(volumes, &self.id()).await } else { Ok(()) }
    }
}

pub async fn create(
    volumes: &Volumes,
    request: &csi::CreateSnapshotRequest,
) -> Result<csi::Snapshot, Status> {
    if let Some(taken) = existing(all(volumes).await?, request)? {
        return Ok(taken);
    }
    let new = NewSnapshot::new(&request.source_volume_id, &request.name).outlives_volume(true);
    volumes.ensure_snapshot(&new).await.map(describe).map_err(status)
}

/// Checks a request, and returns the snapshot that it asks for if that is among `all`.
pub fn existing(
    mut all: Vec<csi::Snapshot>,
    request: &csi::CreateSnapshotRequest,
) -> Result<Option<csi::Snapshot>, Status> {
    let (name, volume) =
        (required(&request.name, "name")?, required(&request.source_volume_id, "source volume id")?);
    check_name(name).map_err(|error| Status::invalid_argument(error.to_string()))?;
    parameters::check(&request.parameters, &[])?;
    // To CSI a name is unique in the cluster, and not only in its volume.
    all.retain(|taken| split_snapshot(&taken.snapshot_id).1 == Some(name));
    match all.into_iter().max_by_key(|taken| taken.source_volume_id == volume) {
        Some(taken) if taken.source_volume_id != volume => Err(Status::already_exists(format!(
            "volume {:?} has a snapshot {name:?}; choose another name",
            taken.source_volume_id
        ))),
        found => Ok(found),
    }
}

pub async fn delete(volumes: &Volumes, id: &str) -> Result<(), Status> {
    match id.split_once('@') {
        Some((volume, name)) => done_if_absent(volumes.delete_snapshot(volume, name).await),
        None => Ok(()),
    }
}

pub async fn all(volumes: &Volumes) -> Result<Vec<csi::Snapshot>, Status> {
    Ok(volumes.list_snapshots().await.map_err(status)?.into_iter().map(describe).collect())
}

pub fn list(
    mut all: Vec<csi::Snapshot>,
    request: &csi::ListSnapshotsRequest,
) -> Result<csi::ListSnapshotsResponse, Status> {
    let matches = |wanted: &str, found: &str| wanted.is_empty() || wanted == found;
    all.retain(|found| {
        matches(&request.snapshot_id, &found.snapshot_id)
            && matches(&request.source_volume_id, &found.source_volume_id)
    });
    let (page, next_token) =
        ranges::page(all, |found| &found.snapshot_id, request.max_entries, &request.starting_token)?;
    let entries = page.into_iter().map(|found| list_snapshots_response::Entry { snapshot: Some(found) });
    Ok(csi::ListSnapshotsResponse { entries: entries.collect(), next_token })
}

fn describe(SnapshotInfo { volume, name, size, created, .. }: SnapshotInfo) -> csi::Snapshot {
    snapshot(volume, &name, size, created)
}

pub fn snapshot(volume: String, name: &str, size: u64, created: u64) -> csi::Snapshot {
    csi::Snapshot {
        snapshot_id: format!("{volume}@{name}"),
        size_bytes: size as i64,
        creation_time: UNIX_EPOCH.checked_add(Duration::from_secs(created)).map(Into::into),
        source_volume_id: volume,
        ready_to_use: true,
    }
}
