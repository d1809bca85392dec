//! A cluster in memory. A test can stall one gateway's writes on their way to the disk, and cut it off.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use cuttle_proto::iscsi::SettleRequest;
use parking_lot::Mutex;
use tokio::sync::watch;
use tonic::async_trait;

use crate::cluster::{Cluster, Disk, Fault, Stored};
use crate::gateway::Gateway;
use crate::{GatewayId, Lun, Serial};

pub const BLOCKS: u32 = 1 << 16;

#[derive(Default)]
pub struct World {
    pub state: Mutex<State>,
    pub stalled: watch::Sender<Option<GatewayId>>,
}

#[derive(Default)]
pub struct State {
    pub gateways: BTreeMap<GatewayId, Arc<Gateway>>,
    /// Those that never answer another gateway.
    pub silent: BTreeSet<GatewayId>,
    /// Blocks that every volume has grown by.
    pub growth: u64,
    pub writes: u64,
    blocks: BTreeMap<(Serial, u64), Bytes>,
    generations: BTreeMap<(Serial, GatewayId), u64>,
    records: BTreeMap<Serial, Stored>,
    counter: u64,
}

/// One gateway's way to the world.
pub struct Handle {
    pub world: Arc<World>,
    pub id: GatewayId,
}

struct Attached {
    world: Arc<World>,
    key: (Serial, GatewayId),
    generation: u64,
}

#[async_trait]
impl Cluster for Handle {
    async fn open(&self, lun: &Lun, _writable: bool) -> Result<Box<dyn Disk>, Fault> {
        let mut state = self.world.state.lock();
        state.counter += 1;
        let (key, generation) = ((lun.serial, self.id), state.counter);
        state.generations.insert(key, generation);
        Ok(Box::new(Attached { world: self.world.clone(), key, generation }))
    }

    async fn load(&self, serial: Serial) -> Result<Stored, Fault> {
        Ok(self.world.state.lock().records.get(&serial).cloned().unwrap_or_default())
    }

    async fn swap(&self, serial: Serial, stored: &Stored) -> Result<Option<u64>, Fault> {
        let mut state = self.world.state.lock();
        let current = state.records.entry(serial).or_default();
        Ok((current.version == stored.version).then(|| {
            *current = Stored { version: stored.version + 1, record: stored.record.clone() };
            current.version
        }))
    }

    async fn settle(&self, peer: GatewayId, request: SettleRequest) -> Result<u64, Fault> {
        if self.world.state.lock().silent.contains(&peer) {
            return std::future::pending().await;
        }
        let gateway = self.world.state.lock().gateways[&peer].clone();
        Ok(gateway.units.settle(request).await)
    }
}

impl Attached {
    fn unless_fenced<T>(&self, work: impl FnOnce(&mut State) -> T) -> Result<T, Fault> {
        let mut state = self.world.state.lock();
        if state.generations.get(&self.key) == Some(&self.generation) {
            Ok(work(&mut state))
        } else {
            Err(Fault::Fenced)
        }
    }

    async fn change<T>(&self, work: impl FnOnce(&mut State) -> T) -> Result<T, Fault> {
        self.world.stalled.subscribe().wait_for(|stalled| *stalled != Some(self.key.1)).await.unwrap();
        self.unless_fenced(|state| state.writes += 1)?;
        self.unless_fenced(work)
    }

    fn keys(&self, range: Range<u64>) -> impl Iterator<Item = (Serial, u64)> {
        assert!(range.end <= self.size(), "{range:?} is outside the disk");
        range.step_by(512).map(|offset| (self.key.0, offset))
    }
}

#[async_trait]
impl Disk for Attached {
    fn size(&self) -> u64 {
        (u64::from(BLOCKS) + self.world.state.lock().growth) * 512
    }

    async fn read(&self, range: Range<u64>) -> Result<Bytes, Fault> {
        let keys = self.keys(range);
        self.unless_fenced(|state| {
            keys.map(|key| state.blocks.get(&key).map_or(&[0; 512][..], |block| block))
                .collect::<Vec<_>>()
                .concat()
                .into()
        })
    }

    async fn write(&self, offset: u64, data: Bytes) -> Result<(), Fault> {
        let blocks = self.keys(offset..offset + data.len() as u64).zip(data.chunks(512));
        self.change(|state| state.blocks.extend(blocks.map(|(key, block)| (key, data.slice_ref(block)))))
            .await
    }

    async fn discard(&self, range: Range<u64>) -> Result<(), Fault> {
        let keys = self.keys(range);
        self.change(|state| keys.for_each(|key| drop(state.blocks.remove(&key)))).await
    }

    async fn allocated(&self, range: Range<u64>) -> Result<Vec<Range<u64>>, Fault> {
        let range = (self.key.0, range.start)..(self.key.0, range.end);
        self.unless_fenced(|state| {
            state.blocks.range(range).map(|(&(_, offset), _)| offset..offset + 512).collect()
        })
    }

    async fn compare_and_write(
        &self,
        offset: u64,
        expected: Bytes,
        data: Bytes,
    ) -> Result<Option<u64>, Fault> {
        self.change(|state| {
            let block = state.blocks.entry((self.key.0, offset)).or_insert(vec![0; 512].into());
            let differs = block.iter().zip(&expected).position(|(found, expected)| found != expected);
            if differs.is_none() {
                *block = data;
            }
            differs.map(|at| at as u64)
        })
        .await
    }

    async fn peers(&self) -> Result<Vec<GatewayId>, Fault> {
        let is_peer = |key: &&(Serial, GatewayId)| key.0 == self.key.0 && key.1 != self.key.1;
        self.unless_fenced(|state| state.generations.keys().filter(is_peer).map(|key| key.1).collect())
    }

    async fn fence(&self, peer: GatewayId) -> Result<(), Fault> {
        self.world.state.lock().generations.remove(&(self.key.0, peer));
        Ok(())
    }

    async fn catch_up(&self) -> Result<(), Fault> {
        self.unless_fenced(|_| ())
    }

    async fn close(&self) -> Result<(), Fault> {
        self.unless_fenced(|state| state.generations.remove(&self.key)).ok();
        Ok(())
    }
}
