//! Serves one volume: sessions, leases and locks, over its tree and its journal. It performs no I/O and
//! reads no clock.
//!
//! Invariant: nothing leaves, be it an answer or an erasure, until every change that it depends on is
//! durable. A successor that replays the journal therefore contradicts nothing that has been seen.
//!
//! The driver must call [`Volume::poll`] after each burst of input and at least twice a second, run every
//! [`Job`] to its end, and drop the volume if one finds that it is fenced.

mod calls;
mod cleaning;
mod flushing;
mod link;
mod sessions;
mod tasks;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cleaning::Cleaner;
use cuttle_proto::fs::{FromMds, Space, Timestamp};
use cuttle_proto::v1::FilesystemSource;
use link::Link;
use prost::Message;
use rustc_hash::FxHashSet;
pub use sessions::Attached;
use sessions::Session;
use tasks::Tasks;
use tonic::Status;

use crate::counters::Counters;
use crate::journal::{Journal, JournalSettings, WriteBack};
use crate::key::{Key, State};
use crate::leases::Leases;
use crate::locks::Locks;
use crate::namespace::{FragmentSettings, Namespace};
use crate::stored::{Erasure, FormatError, LockList, Position, Update};
use crate::tables::{Batch, Cache, Loaded, Tables, Wanted};

/// A volume that has not changed for so long writes back what it has, which shortens the next takeover.
const IDLE_AFTER: Duration = Duration::from_secs(5);
const COOLING_PERIOD: Duration = Duration::from_secs(5);
const SWEEP_PERIOD: Duration = Duration::from_millis(250);
/// A longer gap between polls is this server's own stall, and does not count against its clients.
const SWEEP_GAP_MAX: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// A session that is silent for so long is evicted. Its leases lapse after half of that, and a server
    /// renews them only within a quarter of it after it last knew that it was not fenced.
    pub session_timeout: Duration,
    pub journal: JournalSettings,
    pub fragments: FragmentSettings,
}

/// Names one stream of one client.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct StreamId(pub u64);

/// What a server knows once it has fenced its predecessor and read the journal.
pub struct Opening {
    pub namespace: u64,
    /// All of the table `state`.
    pub state: Vec<(Key, Bytes)>,
    pub replayed: Vec<Update>,
    pub replayed_bytes: usize,
    pub tail: Position,
    /// The sessions that the monitors list, with their generations.
    pub attached: BTreeMap<u64, u64>,
    /// A map that shows the predecessor fenced.
    pub map_epoch: u64,
    pub quota_bytes: u64,
    pub created: Timestamp,
    /// As in `Welcome`.
    pub newest_snapshot: u64,
    pub view: Option<FilesystemSource>,
}

#[derive(Debug)]
pub enum Effect {
    Send(StreamId, FromMds),
    End(StreamId, Result<(), Status>),
    Run(Job),
}

/// Each ends in the [`Done`] of the like name.
#[derive(Debug)]
pub enum Job {
    Load(Wanted),
    Flush(Position, Bytes),
    WriteBack(WriteBack),
    /// Checks that this server is not fenced.
    Confirm,
    Truncate(Erasure),
    Purge(Erasure),
    /// Fences the session's generation and opens another. Unless it `is_new`, it must have one.
    Attach {
        session: u64,
        owner: String,
        read_only: bool,
        last_eviction: u64,
        is_new: bool,
    },
    Fence {
        session: u64,
    },
}

#[derive(Debug)]
pub enum Done {
    Loaded(Loaded),
    Flushed,
    WrittenBack,
    Confirmed,
    Truncated(Erasure),
    Purged(Erasure),
    Attached { session: u64, outcome: Result<Attached, Status> },
    Fenced { session: u64, map_epoch: u64 },
}

pub struct Volume {
    pub quota_bytes: u64,
    /// The volume then shows as full, whatever its quota.
    pub is_pool_full: bool,
    /// Calls and deferred changes since the driver last took this count.
    pub requests: u64,
    newest_snapshot: u64,
    view: Option<FilesystemSource>,
    session_timeout: Duration,
    counters: Arc<Counters>,
    namespace: Namespace,
    journal: Journal,
    leases: Leases,
    locks: Locks,
    sessions: BTreeMap<u64, Session>,
    links: BTreeMap<StreamId, Link>,
    evicted: FxHashSet<u64>,
    tasks: Tasks,
    cleaner: Cleaner,
    map_epoch: u64,
    effects: Vec<Effect>,
    /// Each runs once its batch is durable.
    later: VecDeque<(Batch, Job)>,
    is_loading: bool,
    is_written_back: bool,
    clock: Clock,
}

#[derive(Default)]
struct Clock {
    now: Duration,
    swept: Duration,
    cooled: Duration,
    flushed: Duration,
    /// When the last check for a fence that passed, and the one in flight, began.
    confirmed: Option<Duration>,
    confirming: Option<Duration>,
}

impl Volume {
    pub fn open(
        opening: Opening,
        settings: Settings,
        cache: Cache,
        counters: Arc<Counters>,
        now: Duration,
    ) -> Result<Self, FormatError> {
        let mut state: BTreeMap<Key, Bytes> = opening.state.into_iter().collect();
        for (key, value) in opening.replayed.iter().filter(|(key, _)| key.as_state().is_some()) {
            match value {
                Some(value) => state.insert(key.clone(), value.clone()),
                None => state.remove(key),
            };
        }
        let totals = state.get(&Key::state(State::Totals, 0)).map(decode).transpose()?;
        if totals.is_none() && opening.tail != Position::default() {
            return Err(FormatError::Damaged("state"));
        }
        let tables = Tables::new(opening.namespace, cache, opening.replayed);
        let mut volume = Self {
            quota_bytes: opening.quota_bytes,
            is_pool_full: false,
            requests: 0,
            newest_snapshot: opening.newest_snapshot,
            view: opening.view,
            session_timeout: settings.session_timeout,
            namespace: Namespace::new(tables, totals, opening.created, settings.fragments, counters.clone()),
            journal: Journal::new(settings.journal, counters.clone(), opening.tail, opening.replayed_bytes),
            counters,
            leases: Leases::default(),
            locks: Locks::default(),
            sessions: BTreeMap::new(),
            links: BTreeMap::new(),
            evicted: FxHashSet::default(),
            tasks: Tasks::default(),
            cleaner: Cleaner::default(),
            map_epoch: opening.map_epoch,
            effects: Vec::new(),
            later: VecDeque::new(),
            is_loading: false,
            is_written_back: false,
            clock: Clock { now, swept: now, cooled: now, flushed: now, ..Clock::default() },
        };
        for (key, value) in &state {
            match key.as_state().ok_or(FormatError::Damaged("state"))? {
                (State::Totals, _) => {}
                (State::Session, id) => drop(volume.sessions.insert(id, Session::restored(decode(value)?))),
                (State::Outcome, id) => {
                    let session = volume.sessions.get_mut(&id).ok_or(FormatError::Damaged("state"))?;
                    session.outcomes.insert(decode(value)?);
                }
                (State::Evicted, id) => drop(volume.evicted.insert(id)),
                (State::Locks, inode) => volume.locks.restore(inode, decode::<LockList>(value)?.locks),
                (State::Orphan, inode) => volume.cleaner.add_orphan(inode),
                (State::Garbage, _) => volume.cleaner.add_garbage(decode(value)?),
            }
        }
        volume.reconcile(opening.attached);
        Ok(volume)
    }

    pub fn complete(&mut self, done: Done) {
        match done {
            Done::Loaded(loaded) => {
                self.is_loading = false;
                self.counters.loaded_keys.add(loaded.keys.len());
                self.namespace.tables.add_loaded(loaded);
                self.tasks.wake_loading();
                self.resume_lanes();
                self.cleaner.is_loading = false;
            }
            Done::Flushed => {
                self.journal.flushed();
                self.clock.flushed = self.clock.now;
            }
            Done::WrittenBack => self.is_written_back = true,
            Done::Confirmed => self.clock.confirmed = self.clock.confirming.take(),
            Done::Truncated(erasure) => self.cleaner.truncated.push_back(erasure),
            Done::Purged(erasure) => self.cleaner.purged.push_back(erasure),
            Done::Attached { session, outcome } => self.attached(session, outcome),
            Done::Fenced { session, map_epoch } => self.fenced(session, map_epoch),
        }
    }

    /// Does all that can be done now. `now` is by a clock that runs on while the machine is suspended.
    pub fn poll(&mut self, now: Duration) -> Vec<Effect> {
        self.clock.now = now;
        self.sweep();
        self.work();
        if !self.is_loading {
            if std::mem::take(&mut self.is_written_back) {
                self.journal.written_back(&mut self.namespace.tables);
                self.work();
            }
            let wanted = self.namespace.tables.take_wanted();
            self.is_loading = wanted.is_some();
            self.run(wanted.map(Job::Load));
        }
        let flush = self.journal.next_flush(&mut self.namespace.tables);
        let is_idle = flush.is_none() && now >= self.clock.flushed + IDLE_AFTER;
        self.run(flush.map(|(position, frame)| Job::Flush(position, frame)));
        let write_back = self.journal.next_write_back(&self.namespace.tables, is_idle);
        self.run(write_back.map(Job::WriteBack));
        while let Some((_, job)) = self.later.pop_front_if(|(batch, _)| *batch <= self.journal.durable) {
            self.run(Some(job));
        }
        if self.is_confirmed() {
            self.send();
        }
        std::mem::take(&mut self.effects)
    }

    /// The end of what is durable in the journal. The cache's entries are right as of there.
    pub fn durable_tail(&self) -> Position {
        self.journal.durable_tail
    }

    fn work(&mut self) {
        loop {
            let progress = [self.run_tasks(), self.run_lanes(), self.remove_fenced(), self.clean()];
            self.queue_recalls();
            if !progress.contains(&true) {
                break;
            }
        }
    }

    fn has_room(&mut self) -> bool {
        self.journal.has_room(&mut self.namespace.tables)
    }

    fn run(&mut self, job: Option<Job>) {
        self.effects.extend(job.map(Effect::Run));
    }

    /// Runs a job once all changes so far are durable.
    fn run_later(&mut self, job: Job) {
        self.later.push_back((self.namespace.tables.latest, job));
    }

    fn space(&self) -> Space {
        let totals = self.namespace.totals;
        let quota_bytes = self.quota_bytes.min(if self.is_pool_full { totals.used_bytes } else { u64::MAX });
        Space { quota_bytes, used_bytes: totals.used_bytes, inodes: totals.inodes }
    }

    /// A server that is fenced without knowing it must stop renewing leases before its successor evicts.
    fn is_confirmed(&mut self) -> bool {
        let age = self.clock.confirmed.map_or(Duration::MAX, |confirmed| self.clock.now - confirmed);
        let timeouts = self.sessions.values().map(|session| session.timeout(self.session_timeout));
        let timeout = timeouts.min().unwrap_or(self.session_timeout);
        if age > timeout / 12 && self.clock.confirming.is_none() && !self.links.is_empty() {
            self.clock.confirming = Some(self.clock.now);
            self.run(Some(Job::Confirm));
        }
        age < timeout / 4
    }

    fn sweep(&mut self) {
        let Clock { now, swept, cooled, .. } = self.clock;
        if now >= swept + SWEEP_PERIOD {
            self.clock.swept = now;
            self.leases.expire_contention(now);
            self.expire_sessions(SWEEP_GAP_MAX.min(now - swept));
        }
        if now >= cooled + COOLING_PERIOD {
            self.clock.cooled = now;
            self.namespace.cool();
        }
    }
}

fn decode<T: Default + Message>(value: &Bytes) -> Result<T, FormatError> {
    T::decode(&value[..]).map_err(|_| FormatError::Damaged("state"))
}
