//! The real cluster: volumes, the monitors' records, and the other gateways.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::Range;

use bytes::Bytes;
use cuttle_block::{Access, Comparison, IoError, Volume, VolumeError, Volumes};
use cuttle_client::Client;
use cuttle_proto::iscsi::gateway_client::GatewayClient;
use cuttle_proto::iscsi::{SettleRequest, UnitRecord};
use cuttle_proto::v1;
use cuttle_proto::v1::record_change::Kind;
use cuttle_transport::Channel;
use parking_lot::Mutex;
use prost::Message;
use tonic::async_trait;

use crate::catalog::{Catalog, record};
use crate::cluster::{Cluster, Disk, Fault, Stored};
use crate::{GatewayId, Lun, Serial, Targets};

/// With a gateway's id, the owner of its attachments.
const OWNER_PREFIX: &str = "iscsi gateway.";

pub struct Backend {
    id: GatewayId,
    volumes: Volumes,
    pub targets: Targets,
    /// With the address of each.
    peers: Mutex<BTreeMap<GatewayId, (String, GatewayClient<Channel>)>>,
}

struct Attached {
    gateway: GatewayId,
    volumes: Volumes,
    volume: Volume,
}

/// The gateway that owns an attachment, if one does.
pub fn gateway_of(owner: &str) -> Option<GatewayId> {
    owner.strip_prefix(OWNER_PREFIX)?.parse().ok().map(GatewayId)
}

fn owner(gateway: GatewayId) -> String {
    format!("{OWNER_PREFIX}{}", gateway.0)
}

impl Backend {
    pub fn new(id: GatewayId, client: Client) -> Self {
        Self {
            id,
            volumes: Volumes::new(client.clone()),
            targets: Targets::new(client),
            peers: Mutex::default(),
        }
    }

    pub fn client(&self) -> &Client {
        self.volumes.client()
    }

    /// Learns where the other gateways are. One that has been removed may still run, so none is forgotten.
    pub fn locate_peers(&self, catalog: &Catalog) {
        let mut peers = self.peers.lock();
        for gateway in catalog.gateways.values() {
            if peers.get(&gateway.id).is_none_or(|(address, _)| *address != gateway.address) {
                peers.insert(gateway.id, (gateway.address.clone(), self.targets.connect(&gateway.address)));
            }
        }
    }

    /// Fences what an earlier run of this gateway left attached.
    pub async fn fence_predecessor(&self) -> Result<(), VolumeError> {
        for info in self.volumes.list().await? {
            if info.attachments.iter().any(|held| gateway_of(&held.owner) == Some(self.id)) {
                self.volumes.detach(&info.name, &owner(self.id)).await?;
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Cluster for Backend {
    async fn open(&self, lun: &Lun, writable: bool) -> Result<Box<dyn Disk>, Fault> {
        let access =
            if writable { Access::shared_writer(owner(self.id)) } else { Access::reader(owner(self.id)) };
        let volume = self.volumes.attach(&lun.volume, &access).await.map_err(volume_fault)?;
        if Serial::of(self.client(), &volume.info()) != lun.serial {
            volume.detach().await.map_err(volume_fault)?;
            return Err(fault(
                format_args!("volume {:?} has been replaced; add its LUN again", lun.volume),
                false,
            ));
        }
        Ok(Box::new(Attached { gateway: self.id, volumes: self.volumes.clone(), volume }))
    }

    async fn load(&self, serial: Serial) -> Result<Stored, Fault> {
        let reply = self.client().get_record(&record::unit_key(serial)).await;
        let Some(found) = reply.map_err(|error| volume_fault(error.into()))?.record else {
            return Ok(Stored::default());
        };
        let record =
            record::decode(&found, |value: &UnitRecord| value.format).map_err(|error| fault(error, false))?;
        Ok(Stored { version: found.version, record })
    }

    async fn swap(&self, serial: Serial, stored: &Stored) -> Result<Option<u64>, Fault> {
        let unchanged = v1::RecordCondition { key: record::unit_key(serial), version: stored.version };
        let put = Kind::Put(v1::PutRecord { value: stored.record.encode_to_vec().into(), holding: None });
        let change = v1::RecordChange { key: record::unit_key(serial), kind: Some(put) };
        let reply = self.client().transact(vec![unchanged], vec![change]).await;
        let reply = reply.map_err(|error| volume_fault(error.into()))?;
        Ok(reply.committed.then_some(reply.version))
    }

    async fn settle(&self, peer: GatewayId, request: SettleRequest) -> Result<u64, Fault> {
        let (_, mut stub) = self.peers.lock().get(&peer).cloned().ok_or(Fault::Failed)?;
        match stub.settle(request).await {
            Ok(reply) => Ok(reply.into_inner().opening),
            Err(status) => Err(fault(format_args!("cannot ask {peer}: {}", status.message()), true)),
        }
    }
}

#[async_trait]
impl Disk for Attached {
    fn size(&self) -> u64 {
        self.volume.size()
    }

    async fn read(&self, range: Range<u64>) -> Result<Bytes, Fault> {
        self.volume.read(range.start, range.end - range.start).await.map_err(io_fault)
    }

    async fn write(&self, offset: u64, data: Bytes) -> Result<(), Fault> {
        self.volume.write(offset, data).await.map_err(io_fault)
    }

    async fn discard(&self, range: Range<u64>) -> Result<(), Fault> {
        self.volume.discard(range.start, range.end - range.start).await.map_err(io_fault)
    }

    async fn allocated(&self, range: Range<u64>) -> Result<Vec<Range<u64>>, Fault> {
        self.volume.allocated(range.start, range.end - range.start).await.map_err(io_fault)
    }

    async fn compare_and_write(
        &self,
        offset: u64,
        expected: Bytes,
        data: Bytes,
    ) -> Result<Option<u64>, Fault> {
        match self.volume.compare_and_write(offset, &expected, data).await.map_err(io_fault)? {
            Comparison::Written => Ok(None),
            Comparison::Differs { at } => Ok(Some(at)),
        }
    }

    async fn peers(&self) -> Result<Vec<GatewayId>, Fault> {
        let info = self.volumes.find(self.volume.name()).await.map_err(volume_fault)?;
        let attachments = info.map(|info| info.attachments).unwrap_or_default();
        if attachments.iter().all(|held| held.id != self.volume.attachment()) {
            return Err(Fault::Fenced);
        }
        let gateways = attachments.iter().filter_map(|held| gateway_of(&held.owner));
        Ok(gateways.filter(|&gateway| gateway != self.gateway).collect())
    }

    async fn fence(&self, peer: GatewayId) -> Result<(), Fault> {
        self.volume.fence(&owner(peer)).await.map(drop).map_err(volume_fault)
    }

    async fn catch_up(&self) -> Result<(), Fault> {
        self.volume.refresh().await.map_err(volume_fault)
    }

    async fn close(&self) -> Result<(), Fault> {
        self.volume.detach().await.map_err(volume_fault)
    }
}

fn fault(cause: impl Display, is_transient: bool) -> Fault {
    tracing::warn!("{cause}");
    if is_transient { Fault::Busy } else { Fault::Failed }
}

fn volume_fault(error: VolumeError) -> Fault {
    match error {
        VolumeError::Detached { .. } => Fault::Fenced,
        error => fault(&error, error.is_transient()),
    }
}

fn io_fault(error: IoError) -> Fault {
    match error {
        IoError::Fenced { .. } => Fault::Fenced,
        IoError::Contended { .. } => Fault::Busy,
        IoError::NoSpace { .. } => Fault::Full,
        IoError::Damaged { .. } => {
            tracing::error!("{error}");
            Fault::Damaged
        }
        error => fault(error, false),
    }
}
