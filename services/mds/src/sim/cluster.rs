//! A server and its standby, whose jobs run and end in any order, and who may swap at any moment.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use cuttle_cache::{Shares, Tgl};
use cuttle_history::memory::{Memory, at_once};
use cuttle_history::{Live, collect};
use cuttle_proto::fs::{FromMds, Timestamp};
use prost::Message;
use rand::Rng;
use rand_chacha::ChaCha8Rng;
use tonic::Status;

use crate::counters::Counters;
use crate::disk::{Disk, DiskError, Replay, purge, truncate};
use crate::follower::Follower;
use crate::key::State;
use crate::stored::{Erasure, Outcome, decode_frames};
use crate::tables::Cache;
use crate::volume::{Attached, Done, Effect, Job, Opening, Settings, StreamId, Volume};

const NAMESPACE: u64 = 7;

/// A message, or the stream's end.
pub type Delivery = Result<FromMds, Result<(), Status>>;

pub struct Cluster<'a> {
    pub volume: Volume,
    pub now: Duration,
    pub counters: Arc<Counters>,
    /// What each open stream has yet to deliver to its client.
    pub streams: BTreeMap<StreamId, VecDeque<Delivery>>,
    /// The changes of calls that have reached the journal since this was last emptied.
    pub journaled: Vec<Outcome>,
    /// The erasures that have begun since this was last emptied.
    pub erased: Vec<Erasure>,
    pub attached: BTreeMap<u64, u64>,
    /// Those that exist. A change takes effect at the next failover.
    pub snapshots: Vec<u64>,
    pub data: Live<&'a Memory>,
    pub settings: Settings,
    metadata: &'a Memory,
    disk: Disk<&'a Memory>,
    /// Of the server, and of the standby.
    caches: [(Cache, Follower); 2],
    jobs: Vec<Job>,
    finished: Vec<Done>,
    map_epoch: u64,
}

fn new_cache(entries: usize) -> (Cache, Follower) {
    let cache = Cache::new(Tgl::new(entries, Shares::default()).into());
    (cache.clone(), Follower::new(NAMESPACE, cache))
}

fn opening(
    disk: &Disk<&Memory>,
    attached: BTreeMap<u64, u64>,
    map_epoch: u64,
    newest_snapshot: u64,
) -> Opening {
    let Replay { updates, bytes, tail } = at_once(disk.replay(at_once(disk.head()).unwrap().start)).unwrap();
    Opening {
        namespace: NAMESPACE,
        state: at_once(disk.state()).unwrap(),
        replayed: updates,
        replayed_bytes: bytes,
        tail,
        attached,
        map_epoch,
        quota_bytes: u64::MAX,
        created: Timestamp::default(),
        newest_snapshot,
        view: None,
    }
}

impl<'a> Cluster<'a> {
    pub fn new(metadata: &'a Memory, data: &'a Memory, settings: Settings, cache_entries: usize) -> Self {
        let (disk, caches) = (Disk::new(Live::new(metadata, 0)), [cache_entries; 2].map(new_cache));
        let (counters, now) = (Arc::<Counters>::default(), Duration::ZERO);
        let opening = opening(&disk, BTreeMap::new(), 1, 0);
        Self {
            volume: Volume::open(opening, settings, caches[0].0.clone(), counters.clone(), now).unwrap(),
            now,
            counters,
            streams: BTreeMap::new(),
            journaled: Vec::new(),
            erased: Vec::new(),
            attached: BTreeMap::new(),
            settings,
            snapshots: Vec::new(),
            metadata,
            data: Live::new(data, 0),
            disk,
            caches,
            jobs: Vec::new(),
            finished: Vec::new(),
            map_epoch: 1,
        }
    }

    pub fn poll(&mut self) {
        for effect in self.volume.poll(self.now) {
            let (stream, delivery) = match effect {
                Effect::Send(stream, message) => (stream, Ok(message)),
                Effect::End(stream, ending) => (stream, Err(ending)),
                Effect::Run(job) => {
                    self.jobs.push(job);
                    continue;
                }
            };
            self.streams.entry(stream).and_modify(|queue| queue.push_back(delivery));
        }
    }

    /// Runs one job, or reports one as done.
    pub fn advance(&mut self, rng: &mut ChaCha8Rng) {
        if !self.jobs.is_empty() && rng.random() {
            let job = self.jobs.swap_remove(rng.random_range(..self.jobs.len()));
            let done = self.perform(job).unwrap();
            self.finished.push(done);
        } else if !self.finished.is_empty() {
            self.volume.complete(self.finished.swap_remove(rng.random_range(..self.finished.len())));
        }
    }

    /// Runs every job, and those that they lead to.
    pub fn settle(&mut self) {
        self.poll();
        while let Some(done) =
            self.finished.pop().or_else(|| self.jobs.pop().map(|job| self.perform(job).unwrap()))
        {
            self.volume.complete(done);
            self.poll();
        }
    }

    pub fn follow(&mut self) {
        self.counters
            .followed_updates
            .add(at_once(self.caches[1].1.catch_up(&Disk::new(Live::new(self.metadata, 0)))).unwrap());
    }

    /// Some of the server's jobs land, perhaps in part, before the standby's fence does.
    pub fn fail_over(&mut self, rng: &mut ChaCha8Rng) {
        for job in std::mem::take(&mut self.jobs) {
            let writes_left = Some(rng.random_range(0..6));
            [self.metadata, self.data.store].iter().for_each(|store| store.writes_left.set(writes_left));
            if rng.random() {
                let _ = self.perform(job);
            }
        }
        [self.metadata, self.data.store].iter().for_each(|store| store.writes_left.set(None));
        self.finished.clear();
        self.streams.clear();
        self.caches[0].1.resume_at(self.volume.durable_tail());
        if rng.random() {
            let entries = self.caches[0].0.borrow().capacity();
            self.caches[0] = new_cache(entries);
        }
        self.caches.swap(0, 1);
        let newest = self.snapshots.last().copied().unwrap_or(0);
        (self.disk, self.data) =
            (Disk::new(Live::new(self.metadata, newest)), Live::new(self.data.store, newest));
        [self.metadata, self.data.store]
            .iter()
            .for_each(|store| at_once(collect(store, &self.snapshots)).unwrap());
        at_once(self.caches[0].1.hand_over(&self.disk)).unwrap();
        let opening = opening(&self.disk, self.attached.clone(), self.map_epoch, newest);
        let (cache, counters) = (self.caches[0].0.clone(), self.counters.clone());
        self.volume = Volume::open(opening, self.settings, cache, counters, self.now).unwrap();
        self.counters.takeovers.add(1);
    }

    fn perform(&mut self, job: Job) -> Result<Done, DiskError> {
        if let Job::Truncate(erasure) | Job::Purge(erasure) = job {
            self.erased.push(erasure);
        }
        Ok(match job {
            Job::Load(wanted) => Done::Loaded(at_once(self.disk.load(wanted))?),
            Job::Flush(position, frame) => {
                at_once(self.disk.append(position, frame.clone()))?;
                let mut updates = Vec::new();
                decode_frames(&frame, &mut updates)?;
                let outcomes = updates
                    .into_iter()
                    .filter(|(key, _)| matches!(key.as_state(), Some((State::Outcome, _))));
                self.journaled.extend(outcomes.filter_map(|(_, value)| Outcome::decode(value?).ok()));
                Done::Flushed
            }
            Job::WriteBack(write_back) => {
                at_once(self.disk.write_back(write_back)).map(|()| Done::WrittenBack)?
            }
            Job::Confirm => Done::Confirmed,
            Job::Truncate(erasure) => {
                at_once(truncate(&self.data, erasure)).map(|()| Done::Truncated(erasure))?
            }
            Job::Purge(erasure) => at_once(purge(&self.data, erasure)).map(|()| Done::Purged(erasure))?,
            Job::Attach { session, .. } => {
                self.map_epoch += 1;
                self.attached.insert(session, self.map_epoch);
                let outcome = Ok(Attached { generation: self.map_epoch, map_epoch: self.map_epoch });
                Done::Attached { session, outcome }
            }
            Job::Fence { session } => {
                self.map_epoch += 1;
                self.attached.remove(&session);
                Done::Fenced { session, map_epoch: self.map_epoch }
            }
        })
    }
}
