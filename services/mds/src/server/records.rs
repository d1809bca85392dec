//! What servers keep in the monitors' records: who runs, who has which volume, and its sessions.
//!
//! Invariant: one transaction gives a server a volume, fences its predecessor in the metadata and in the
//! data, and tells clients where to go. Every later one depends on that assignment's version, so a server
//! that has lost a volume can neither open nor fence a session.

use std::collections::BTreeMap;

use cuttle_client::{Client, MonitorError, ObjectError, Objects};
use cuttle_model::{Epoch, Generation, Namespace, PoolId};
use cuttle_proto::fs::{MdsLocation, RECORD_FORMAT, copy_key, is_evicted, location_key};
use cuttle_proto::v1::record_change::Kind;
use cuttle_proto::v1::{self, Holding, Record, RecordChange, RecordCondition, VolumeHolder, VolumeRecord};
use futures::{StreamExt, TryStreamExt};
use prost::Message;
use tonic::Status;

use super::RETRY_PAUSE;
use super::objects::Osds;
use super::snapshots::Pins;
use crate::disk::DiskError;
use crate::stored::{Assignment, Registration};
use crate::volume::Attached;

const SERVER_PREFIX: &str = "mds/server/";
const VOLUME_PREFIX: &str = "volume/";
/// Of the monitors' 64 changes in a transaction.
const FENCES_MAX: usize = 32;
const REMOVALS_IN_FLIGHT_MAX: usize = 32;

/// Why a server stops serving a volume.
#[derive(Debug, thiserror::Error)]
pub enum Halt {
    #[error("another server has taken it")]
    Taken,
    #[error(transparent)]
    Monitor(#[from] MonitorError),
    #[error(transparent)]
    Disk(DiskError),
}

/// A filesystem volume's record.
#[derive(Clone)]
pub struct Filesystem {
    pub name: String,
    pub data: Holding,
    pub value: VolumeRecord,
    pub record: Record,
    assignment: Option<Record>,
}

/// A server's right to serve a volume.
pub struct Tenure {
    pub client: Client,
    pub name: String,
    pub namespace: u64,
    assignment: RecordCondition,
    pub metadata: Osds,
    pub data: Osds,
    /// Sessions change one record, so they take turns rather than race.
    turn: tokio::sync::Mutex<()>,
}

impl From<DiskError> for Halt {
    fn from(error: DiskError) -> Self {
        if error == ObjectError::Fenced.into() { Self::Taken } else { Self::Disk(error) }
    }
}

impl From<ObjectError> for Halt {
    fn from(error: ObjectError) -> Self {
        DiskError::from(error).into()
    }
}

impl Filesystem {
    /// Nothing for any other record, or one of a newer format.
    fn decode(record: Record) -> Option<Self> {
        let name = record.key.strip_prefix(VOLUME_PREFIX).filter(|name| !name.contains('/'))?.to_owned();
        let value = VolumeRecord::decode(record.value.clone()).ok()?;
        let data = record.holding.filter(|holding| holding.namespace != 0)?;
        let is_known = value.filesystem && value.format == RECORD_FORMAT;
        is_known.then_some(Self { name, data, value, record, assignment: None })
    }

    /// The volume of this name, if it is the one with this namespace; and a map that is as new.
    pub async fn find(
        client: &Client,
        name: &str,
        namespace: u64,
    ) -> Result<(Option<Self>, u64), MonitorError> {
        let reply = client.get_record(&format!("{VOLUME_PREFIX}{name}")).await?;
        let found = reply.record.and_then(Self::decode).filter(|found| found.data.namespace == namespace);
        Ok((found, reply.map_epoch))
    }

    /// The incarnation that took it last.
    pub fn server(&self) -> Option<u64> {
        Some(Assignment::decode(self.assignment.as_ref()?.value.clone()).ok()?.server)
    }

    /// For reading only, with no generation.
    pub fn metadata(&self, client: &Client) -> Option<Osds> {
        self.assignment.as_ref()?.holding.map(|holding| Osds::new(objects(client, holding)))
    }

    /// The sessions, with their generations.
    pub fn sessions(&self) -> impl Iterator<Item = (u64, u64)> {
        self.record.attachments.iter().filter_map(|attachment| {
            let holder = VolumeHolder::decode(attachment.holder.clone()).ok()?;
            (holder.id != 0).then_some((holder.id, attachment.generation))
        })
    }

    /// Nothing if either record has changed since it was listed, or the client's map has yet to show the pool.
    pub async fn take(&self, client: &Client, server: &Registration) -> Result<Option<Tenure>, MonitorError> {
        let (key, location) = (assignment_key(self.data.namespace), location_key(&self.name));
        let old = self.assignment.clone().unwrap_or_default();
        let new = || client.map().metadata_pool(PoolId(self.data.pool));
        let Some(holding) = old.holding.or_else(|| Some(Holding { pool: new()?.0, namespace: 0 })) else {
            return Ok(None);
        };
        let address = MdsLocation { name: server.name.clone(), address: server.address.clone() };
        let mut changes: Vec<_> =
            old.attachments.iter().map(|it| change(&key, Kind::Fence(it.generation))).collect();
        changes.extend([
            change(&key, put(&Assignment { server: server.incarnation }, Some(holding))),
            change(&key, Kind::Open(Default::default())),
            change(&location, Kind::Delete(true)),
            change(&location, put(&address, Some(self.data))),
            change(&location, Kind::Open(Default::default())),
        ]);
        let conditions = vec![self.unchanged(), RecordCondition { key: key.clone(), version: old.version }];
        let reply = client.transact(conditions, changes).await?;
        let [metadata, data] = reply.generations[..] else { return Ok(None) };
        let holding =
            Holding { namespace: reply.namespaces.first().copied().unwrap_or(holding.namespace), ..holding };
        let open = |holding, generation| {
            objects(client, holding).with_generation(Generation(generation), Epoch(reply.map_epoch))
        };
        Ok(Some(Tenure {
            client: client.clone(),
            name: self.name.clone(),
            namespace: self.data.namespace,
            assignment: RecordCondition { key, version: reply.version },
            metadata: Osds::new(open(holding, metadata)).with_journal(),
            data: Osds::new(open(self.data, data)),
            turn: Default::default(),
        }))
    }

    fn unchanged(&self) -> RecordCondition {
        RecordCondition { key: self.record.key.clone(), version: self.record.version }
    }

    fn fences(&self, session: u64) -> Vec<RecordChange> {
        let generations = self.sessions().filter(|&(id, _)| id == session);
        generations
            .map(|(_, generation)| change(&self.record.key, Kind::Fence(generation)))
            .take(FENCES_MAX)
            .collect()
    }
}

impl Tenure {
    /// A write to the journal shows it, except when the data has a pool and a quota of its own.
    pub fn is_pool_full(&self) -> bool {
        let (data, map) = (self.data.objects.pool(), self.client.map());
        self.metadata.is_full()
            || data != self.metadata.objects.pool()
                && map.pools.get(&data).is_some_and(|pool| pool.over_quota)
    }

    /// The volume's record, and a map that is as new. It waits for the monitors.
    pub async fn filesystem(&self) -> Result<(Filesystem, u64), Halt> {
        let (found, map_epoch) =
            patiently(|| Filesystem::find(&self.client, &self.name, self.namespace)).await?;
        Ok((found.ok_or(Halt::Taken)?, map_epoch))
    }

    pub async fn attach(
        &self,
        holder: VolumeHolder,
        last_eviction: u64,
        is_new: bool,
    ) -> Result<Result<Attached, Status>, Halt> {
        let plan = |filesystem: &Filesystem| {
            let mut changes = filesystem.fences(holder.id);
            if filesystem.value.deleting {
                return Err(gone(&self.name));
            } else if is_evicted(&filesystem.value.evictions, &holder.owner, last_eviction) {
                return Err(Status::permission_denied("this mount was evicted; mount the volume again"));
            } else if changes.is_empty() && !is_new {
                return Err(Status::aborted("the session has been fenced; open a new one"));
            }
            changes.push(change(&filesystem.record.key, Kind::Open(holder.encode_to_vec().into())));
            Ok(changes)
        };
        Ok(match self.change(plan).await {
            Err(Halt::Monitor(refusal)) => Err(Status::failed_precondition(refusal.to_string())),
            outcome => outcome?.and_then(|reply| {
                let generation =
                    *reply.generations.first().ok_or_else(|| Status::internal("no generation"))?;
                Ok(Attached { generation, map_epoch: reply.map_epoch })
            }),
        })
    }

    /// Returns a map that shows the fence.
    pub async fn fence(&self, session: u64) -> Result<u64, Halt> {
        Ok(self.always_change(|filesystem| filesystem.fences(session)).await?.map_epoch)
    }

    /// Takes the volume again, which fences the writes that this tenure still has in flight.
    pub async fn renew(&self, server: &Registration) -> Result<Self, Halt> {
        loop {
            let assignment = Some(self.own_assignment().await?);
            let filesystem = Filesystem { assignment, ..self.filesystem().await?.0 };
            if let Some(tenure) = filesystem.take(&self.client, server).await? {
                return Ok(tenure);
            }
        }
    }

    /// Erases a volume that is marked as deleted, and then its records.
    pub async fn erase(&self) -> Result<(), Halt> {
        // A client may mark its own volume while that is mounted.
        for (session, _) in self.filesystem().await?.0.sessions() {
            self.fence(session).await?;
        }
        let (filesystem, map_epoch) = self.filesystem().await?;
        if !filesystem.value.deleting {
            return Err(Halt::Taken);
        }
        for objects in [&self.data.objects, &self.metadata.objects] {
            let objects = objects.with_generation(objects.generation().unwrap_or_default(), Epoch(map_epoch));
            // A write that was admitted before its fence may commit during a pass, so the last finds nothing.
            loop {
                let removals = objects.list().map(|listed| async { objects.delete(listed?.name).await });
                let removals = removals.buffer_unordered(REMOVALS_IN_FLIGHT_MAX);
                if !removals.try_fold(false, async |_, _| Ok(true)).await? {
                    break;
                }
            }
        }
        let keys = [
            location_key(&self.name),
            copy_key(&self.name),
            self.assignment.key.clone(),
            filesystem.record.key.clone(),
        ];
        let changes = keys.map(|key| change(&key, Kind::Delete(true))).into();
        let reply =
            self.client.transact(vec![filesystem.unchanged(), self.assignment.clone()], changes).await?;
        if reply.committed { Ok(()) } else { Err(Halt::Taken) }
    }

    pub async fn always_change(
        &self,
        plan: impl Fn(&Filesystem) -> Vec<RecordChange>,
    ) -> Result<v1::TransactReply, Halt> {
        let Ok(reply) = self.change(|filesystem| Ok::<_, std::convert::Infallible>(plan(filesystem))).await?;
        Ok(reply)
    }

    /// Commits what `plan` makes of the volume's record, once nobody has come between.
    async fn change<E>(
        &self,
        plan: impl Fn(&Filesystem) -> Result<Vec<RecordChange>, E>,
    ) -> Result<Result<v1::TransactReply, E>, Halt> {
        let _turn = self.turn.lock().await;
        loop {
            let (filesystem, _) = self.filesystem().await?;
            let changes = match plan(&filesystem) {
                Ok(changes) => changes,
                Err(refusal) => return Ok(Err(refusal)),
            };
            let conditions = vec![filesystem.unchanged(), self.assignment.clone()];
            let reply = patiently(|| self.client.transact(conditions.clone(), changes.clone())).await?;
            if reply.committed {
                return Ok(Ok(reply));
            }
            self.own_assignment().await?;
        }
    }

    async fn own_assignment(&self) -> Result<Record, Halt> {
        let current = patiently(|| self.client.get_record(&self.assignment.key)).await?.record;
        current.filter(|current| current.version == self.assignment.version).ok_or(Halt::Taken)
    }
}

/// Every server that has started, and has not been forgotten.
pub async fn registrations(client: &Client) -> Result<Vec<Registration>, MonitorError> {
    Ok(client.list_records(SERVER_PREFIX).await?.iter().filter_map(registration).collect())
}

/// The servers, every filesystem volume with its assignment, and the snapshots that are being copied.
pub async fn survey(client: &Client) -> Result<(Vec<Registration>, Vec<Filesystem>, Pins), MonitorError> {
    let (ours, volumes) = tokio::try_join!(client.list_records("mds/"), client.list_records(VOLUME_PREFIX))?;
    let (servers, pins) = (ours.iter().filter_map(registration).collect(), Pins::among(&ours));
    let mut ours: BTreeMap<_, _> = ours.into_iter().map(|record| (record.key.clone(), record)).collect();
    let assign = |found: Filesystem| Filesystem {
        assignment: ours.remove(&assignment_key(found.data.namespace)),
        ..found
    };
    Ok((servers, volumes.into_iter().filter_map(Filesystem::decode).map(assign).collect(), pins))
}

pub async fn register(client: &Client, server: &Registration) -> Result<(), MonitorError> {
    client
        .transact(Vec::new(), vec![change(&server_key(server.incarnation), put(server, None))])
        .await
        .map(drop)
}

pub async fn deregister(client: &Client, incarnation: u64) -> Result<(), MonitorError> {
    client.transact(Vec::new(), vec![change(&server_key(incarnation), Kind::Delete(true))]).await.map(drop)
}

pub fn gone(volume: &str) -> Status {
    Status::not_found(format!("there is no filesystem {volume:?} any more; see `cuttle fs list`"))
}

pub async fn patiently<T, F>(call: impl Fn() -> F) -> Result<T, MonitorError>
where
    F: Future<Output = Result<T, MonitorError>>,
{
    loop {
        match call().await {
            Err(error) if error.is_transient() => tokio::time::sleep(RETRY_PAUSE).await,
            outcome => return outcome,
        }
    }
}

fn registration(record: &Record) -> Option<Registration> {
    Registration::decode(record.value.clone()).ok().filter(|_| record.key.starts_with(SERVER_PREFIX))
}

fn server_key(incarnation: u64) -> String {
    format!("{SERVER_PREFIX}{incarnation:016x}")
}

pub fn assignment_key(namespace: u64) -> String {
    format!("mds/volume/{namespace}")
}

pub fn objects(client: &Client, holding: Holding) -> Objects {
    client.objects(PoolId(holding.pool), Namespace(holding.namespace))
}

pub fn change(key: &str, kind: Kind) -> RecordChange {
    RecordChange { key: key.into(), kind: Some(kind) }
}

pub fn put(value: &impl Message, holding: Option<Holding>) -> Kind {
    Kind::Put(v1::PutRecord { value: value.encode_to_vec().into(), holding })
}
