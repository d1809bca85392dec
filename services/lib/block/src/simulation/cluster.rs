//! A cluster in memory that promises no more than a real one: a PG learns of a fence only from a request
//! that names its epoch, and a write runs whether or not its sender is still there.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use cuttle_client::{MonitorError, ObjectError};
use cuttle_model::{ClusterMap, Epoch, Generation, Namespace, ObjectId, Pool, PoolId, Redundancy};
use cuttle_proto::v1;
use cuttle_proto::v1::record_change::Kind;
use futures::{Stream, TryStreamExt, stream};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::sync::watch;

use super::object::Object;
use crate::volumes::CHANGES_MAX;

const PGS: u32 = 8;
const POOL: PoolId = PoolId(1);

thread_local!(static DICE: RefCell<ChaCha8Rng> = RefCell::new(ChaCha8Rng::seed_from_u64(0)));

/// A number below `end`, from the seed.
pub fn roll(end: u64) -> u64 {
    DICE.with_borrow_mut(|dice| dice.random_range(0..end))
}

/// Mostly short, and now and then long enough to be overtaken by a whole operation.
pub async fn delay() {
    let longest = match roll(100) {
        0 => 600,
        1..8 => 40,
        _ => 3,
    };
    for _ in 0..roll(longest) {
        tokio::task::yield_now().await;
    }
}

pub async fn sleep(_: Duration) {
    delay().await;
}

/// A PG, a hash and a name.
type Key = (u32, u32, Bytes);

#[derive(Debug, Default)]
pub struct World {
    pub records: BTreeMap<String, v1::Record>,
    pub objects: BTreeMap<Namespace, BTreeMap<Key, Object>>,
    /// The share of writes with data that find the cluster full.
    pub full_percent: u64,
    pub keeps_answers: bool,
    /// Requests that have reached a PG.
    pub requests: u64,
    map: ClusterMap,
    /// Versions, namespaces and generations are all drawn from it.
    counter: u64,
    fenced_in: BTreeMap<Generation, Epoch>,
    pg_epochs: [Epoch; PGS as usize],
}

#[derive(Clone, Debug)]
pub struct Client {
    pub world: Arc<Mutex<World>>,
    map: watch::Sender<Arc<ClusterMap>>,
}

#[derive(Clone, Debug)]
pub struct Objects {
    client: Client,
    namespace: Namespace,
    generation: Option<Generation>,
    epoch: Epoch,
}

impl World {
    fn draw(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }

    fn change(&mut self, v1::RecordChange { key, kind }: v1::RecordChange, reply: &mut v1::TransactReply) {
        let mut record = self.records.remove(&key).unwrap_or_default();
        let (before, mut is_kept) = (record.attachments.clone(), true);
        match kind.unwrap() {
            Kind::Put(put) => (record.value, record.holding) = (put.value, put.holding.or(record.holding)),
            Kind::Delete(_) => (record.attachments, is_kept) = (Vec::new(), false),
            Kind::Fence(generation) => record.attachments.retain(|held| held.generation != generation),
            Kind::Open(holder) => {
                let generation = self.draw();
                self.map
                    .generations
                    .insert(Generation(generation), Namespace(record.holding.unwrap().namespace));
                record.attachments.push(v1::Attachment { generation, holder });
                reply.generations.push(generation);
            }
        }
        for gone in before.iter().filter(|held| !record.attachments.contains(held)) {
            self.map.generations.remove(&Generation(gone.generation));
            self.fenced_in.insert(Generation(gone.generation), self.map.epoch);
        }
        if let Some(holding) = record.holding.as_mut().filter(|holding| holding.namespace == 0) {
            holding.namespace = self.draw();
            reply.namespaces.push(holding.namespace);
        }
        if is_kept {
            self.records.insert(key.clone(), v1::Record { key, version: reply.version, ..record });
        }
    }
}

impl Client {
    /// The first client of a new cluster.
    pub fn start(seed: u64) -> Self {
        DICE.set(ChaCha8Rng::seed_from_u64(seed));
        let mut world = World::default();
        let pool = Pool::new("default", Redundancy::Replicas(1), 1);
        world.map.pools.insert(POOL, pool);
        Self { map: watch::Sender::new(Arc::new(world.map.clone())), world: Arc::new(Mutex::new(world)) }
    }

    /// Another process's, whose map goes its own way.
    pub fn another(&self) -> Self {
        Self { world: self.world.clone(), map: watch::Sender::new(self.map()) }
    }

    pub fn map(&self) -> Arc<ClusterMap> {
        self.map.borrow().clone()
    }

    pub fn maps(&self) -> watch::Receiver<Arc<ClusterMap>> {
        self.map.subscribe()
    }

    pub async fn map_at(&self, epoch: Epoch) -> Result<Arc<ClusterMap>, MonitorError> {
        if self.map().epoch < epoch {
            self.map.send_replace(Arc::new(self.world.lock().unwrap().map.clone()));
        }
        Ok(self.map())
    }

    pub fn objects(&self, _: PoolId, namespace: Namespace) -> Objects {
        Objects { client: self.clone(), namespace, generation: None, epoch: self.map().epoch }
    }

    pub async fn barrier(&self, pool: PoolId, namespace: Namespace) -> Result<(), ObjectError> {
        let objects = self.objects(pool, namespace);
        futures::future::try_join_all((0..PGS).map(|pg| objects.visit(pg, |_| ()))).await.map(drop)
    }

    pub async fn get_record(&self, key: &str) -> Result<v1::GetRecordReply, MonitorError> {
        self.call(|world| v1::GetRecordReply {
            record: world.records.get(key).cloned(),
            map_epoch: world.map.epoch.0,
        })
        .await
    }

    /// Each page has one record.
    pub async fn list_records(&self, prefix: &str) -> Result<Vec<v1::Record>, MonitorError> {
        let mut found: Vec<v1::Record> = Vec::new();
        loop {
            let after = found.last().map_or(prefix, |last| &last.key).to_owned();
            let next = |world: &mut World| {
                world
                    .records
                    .range((Bound::Excluded(after), Bound::Unbounded))
                    .next()
                    .map(|(_, next)| next.clone())
            };
            match self.call(next).await?.filter(|record| record.key.starts_with(prefix)) {
                Some(record) => found.push(record),
                None => return Ok(found),
            }
        }
    }

    pub async fn transact(
        &self,
        conditions: Vec<v1::RecordCondition>,
        changes: Vec<v1::RecordChange>,
    ) -> Result<v1::TransactReply, MonitorError> {
        assert!(changes.len() <= CHANGES_MAX);
        let transact = |world: &mut World| {
            let version = |key| world.records.get(key).map_or(0, |record| record.version);
            if conditions.iter().any(|condition| version(&condition.key) != condition.version) {
                return v1::TransactReply::default();
            }
            world.map.epoch.0 += 1;
            let (version, map_epoch) = (world.draw(), world.map.epoch.0);
            let mut reply = v1::TransactReply { committed: true, version, map_epoch, ..Default::default() };
            changes.into_iter().for_each(|change| world.change(change, &mut reply));
            reply
        };
        self.call(transact).await
    }

    pub async fn usage(&self, holdings: &[v1::Holding]) -> Result<Vec<v1::Usage>, MonitorError> {
        let usage = |world: &World, namespace| {
            let objects = world.objects.get(&Namespace(namespace)).into_iter().flatten();
            v1::Usage { bytes: objects.map(|(_, object)| object.bytes()).sum(), ..Default::default() }
        };
        self.call(|world| holdings.iter().map(|holding| usage(world, holding.namespace)).collect()).await
    }

    pub async fn status(&self) -> Result<v1::ClusterStatus, MonitorError> {
        self.call(|_| v1::ClusterStatus::default()).await
    }

    async fn call<T>(&self, work: impl FnOnce(&mut World) -> T) -> Result<T, MonitorError> {
        delay().await;
        let (reply, epoch) = {
            let world = &mut self.world.lock().unwrap();
            (work(world), world.map.epoch)
        };
        delay().await;
        self.map_at(epoch).await.map(|_| reply)
    }
}

impl Objects {
    pub fn with_generation(&self, generation: Generation, epoch: Epoch) -> Self {
        Self { generation: Some(generation), epoch: epoch.max(self.epoch), ..self.clone() }
    }

    pub async fn read(&self, name: Bytes, read: v1::Read) -> Result<v1::Reply, ObjectError> {
        let key = self.key(name);
        self.visit(key.0, |world| {
            self.own(world).get(&key).map(|object| object.read(&read)).unwrap_or_default()
        })
        .await
    }

    pub async fn read_range(&self, name: Bytes, offset: u64, length: u64) -> Result<Bytes, ObjectError> {
        let read = v1::Read { data: Some(v1::Range { offset, length }), ..Default::default() };
        let mut bytes = vec![0; length as usize];
        for extent in self.read(name, read).await?.extents {
            bytes[(extent.offset - offset) as usize..][..extent.data.len()].copy_from_slice(&extent.data);
        }
        Ok(bytes.into())
    }

    pub async fn write(
        &self,
        name: Bytes,
        conditions: Vec<v1::Condition>,
        steps: Vec<v1::Step>,
    ) -> Result<v1::Reply, ObjectError> {
        let (this, key) = (self.clone(), self.key(name));
        let has_data = steps.iter().any(|step| matches!(step.kind, Some(v1::step::Kind::Write(_))));
        let send = async move {
            let apply = |world: &mut World| {
                if has_data && roll(100) < world.full_percent {
                    return Err(ObjectError::Full);
                }
                let (version, objects) = (v1::Version { epoch: 1, sequence: world.draw() }, this.own(world));
                let mut object = objects.remove(&key);
                let outcome = Object::write(&mut object, &conditions, steps, version);
                objects.extend(object.map(|object| (key.clone(), object)));
                outcome
            };
            let outcome = this.visit(key.0, apply).await?;
            if this.client.world.lock().unwrap().keeps_answers {
                return outcome;
            }
            // The answer is lost, and the second attempt fares worse.
            match roll(100) {
                0 if this.generation.is_some() => Err(ObjectError::Expired),
                1..20 => {
                    let epoch = this.client.world.lock().unwrap().map.epoch;
                    Self { epoch, ..this.clone() }.visit(key.0, |_| outcome).await?
                }
                _ => outcome,
            }
        };
        tokio::spawn(send).await.unwrap()
    }

    pub async fn delete(&self, name: Bytes) -> Result<bool, ObjectError> {
        self.write(name, Vec::new(), vec![v1::Step { kind: Some(v1::step::Kind::Remove(true)) }])
            .await
            .map(|_| true)
    }

    /// Each page has one PG.
    pub fn list(&self) -> impl Stream<Item = Result<v1::Listed, ObjectError>> + Send {
        let pages = stream::try_unfold(0..PGS, move |mut pgs: Range<u32>| async move {
            let Some(pg) = pgs.next() else { return Ok(None) };
            let page = |world: &mut World| -> Vec<_> {
                let keys = self.own(world).keys().filter(|key| key.0 == pg);
                keys.map(|key| Ok(v1::Listed { name: key.2.clone(), size: 0 })).collect()
            };
            Ok::<_, ObjectError>(Some((stream::iter(self.visit(pg, page).await?), pgs)))
        });
        pages.try_flatten()
    }

    fn key(&self, name: Bytes) -> Key {
        let hash = ObjectId { pool: POOL, namespace: self.namespace, name: name.clone() }.hash();
        (hash % PGS, hash, name)
    }

    fn own<'a>(&self, world: &'a mut World) -> &'a mut BTreeMap<Key, Object> {
        world.objects.entry(self.namespace).or_default()
    }

    async fn visit<T>(&self, pg: u32, work: impl FnOnce(&mut World) -> T) -> Result<T, ObjectError> {
        delay().await;
        let (outcome, latest) = {
            let world = &mut *self.client.world.lock().unwrap();
            let known = self.epoch.max(world.pg_epochs[pg as usize]);
            world.pg_epochs[pg as usize] = known;
            world.requests += 1;
            let fenced_in = self.generation.and_then(|generation| world.fenced_in.get(&generation));
            let is_fenced = fenced_in.is_some_and(|&epoch| epoch <= known);
            (if is_fenced { Err(ObjectError::Fenced) } else { Ok(work(world)) }, world.map.epoch)
        };
        if roll(20) == 0 {
            self.client.map_at(latest).await.unwrap();
        }
        delay().await;
        outcome
    }
}
