//! Opens, resumes and ends sessions.
//!
//! Invariant: a session loses its leases and locks only after the monitors have fenced its generation, and
//! whoever gets them next is told of a map that shows the fence. The monitors' attachments say which
//! sessions are alive, so a server that dies between them and the journal leaves no doubt.

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_proto::fs::mds_item::Kind as Reply;
use cuttle_proto::fs::{CALLS_MAX, Hello, Lease, Recall, Welcome, is_evicted};
use cuttle_proto::v1::FilesystemEviction;
use rustc_hash::FxHashMap;
use tonic::Status;

use super::link::Link;
use super::{Effect, Job, StreamId, Volume};
use crate::key::{Key, State};
use crate::leases::compatible;
use crate::stored::{Erasure, Outcome, SessionRecord, encode};
use crate::tables::{NOBODY, Tables};

/// Below the monitors' limit on a record's attachments.
const SESSIONS_MAX: usize = 1000;
/// The shortest silence that a session may ask to be fenced after. Clients renew twice a second.
const TIMEOUT_MIN: Duration = Duration::from_secs(4);
const OWNER_BYTES_MAX: usize = 768;
/// Answers go back in order, so fewer than this many calls ran after one whose answer was lost.
const OUTCOMES_MAX: u64 = 2 * CALLS_MAX as u64;

#[derive(Debug)]
pub struct Attached {
    pub generation: u64,
    pub map_epoch: u64,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Phase {
    Attaching { is_new: bool },
    Open,
    Ending { is_closed: bool, is_fenced: bool },
}

pub struct Session {
    pub record: SessionRecord,
    pub outcomes: Outcomes,
    pub stream: Option<StreamId>,
    phase: Phase,
    generation: u64,
    /// Whether it may hold leases from an earlier server, which this one does not know yet.
    is_unrecovered: bool,
    silent_for: Duration,
}

/// The last calls that changed something, in a ring of slots.
#[derive(Default)]
pub struct Outcomes {
    slots: FxHashMap<u32, Outcome>,
    slot_of_call: FxHashMap<u64, u32>,
    next_serial: u64,
}

impl Outcomes {
    pub fn get(&self, call: u64) -> Option<&Outcome> {
        self.slots.get(self.slot_of_call.get(&call)?)
    }

    pub fn insert(&mut self, outcome: Outcome) {
        let (call, slot) = (outcome.call, (outcome.serial % OUTCOMES_MAX) as u32);
        self.next_serial = self.next_serial.max(outcome.serial.saturating_add(1));
        if let Some(old) = self.slots.insert(slot, outcome) {
            self.slot_of_call.remove(&old.call);
        }
        self.slot_of_call.insert(call, slot);
    }

    pub fn record(&mut self, tables: &mut Tables, session: u64, outcome: Outcome) {
        let outcome = Outcome { serial: self.next_serial, ..outcome };
        tables.put(
            Key::slot(State::Outcome, session, (outcome.serial % OUTCOMES_MAX) as u32),
            encode(&outcome),
        );
        self.insert(outcome);
    }
}

impl Session {
    pub fn restored(record: SessionRecord) -> Self {
        Self {
            record,
            outcomes: Outcomes::default(),
            stream: None,
            phase: Phase::Open,
            generation: 0,
            is_unrecovered: true,
            silent_for: Duration::ZERO,
        }
    }

    pub fn heard(&mut self) {
        self.silent_for = Duration::ZERO;
    }

    /// How long it may be silent, on a server that allows `longest`.
    pub fn timeout(&self, longest: Duration) -> Duration {
        match self.record.timeout_milliseconds {
            0 => longest,
            asked => Duration::from_millis(asked.into()).max(TIMEOUT_MIN).min(longest),
        }
    }

    pub fn is_open(&self) -> bool {
        self.phase == Phase::Open
    }

    pub fn is_attaching(&self) -> bool {
        matches!(self.phase, Phase::Attaching { .. })
    }
}

impl Volume {
    /// Takes a new stream, whose sender may use this volume.
    pub fn connect(&mut self, stream: StreamId, mut hello: Hello) {
        hello.read_only |= self.view.is_some();
        if let Err(status) = self.admit(&hello) {
            return self.effects.push(Effect::End(stream, Err(status)));
        }
        let Hello { session: id, new_generation, owner, read_only, exclusive, last_eviction, .. } = hello;
        if let Some(old) = self.sessions.get(&id).and_then(|session| session.stream) {
            self.end_stream(old, Status::unavailable("a newer stream has taken this session"));
        }
        let is_new = !self.sessions.contains_key(&id);
        let session = self.sessions.entry(id).or_insert_with(|| {
            let record = SessionRecord {
                owner,
                read_only,
                exclusive,
                timeout_milliseconds: hello.timeout_milliseconds,
                last_eviction,
                ..SessionRecord::default()
            };
            Session { is_unrecovered: false, ..Session::restored(record) }
        });
        session.stream = Some(stream);
        session.heard();
        self.links.insert(stream, Link::new(id));
        if is_new || new_generation {
            session.phase = Phase::Attaching { is_new };
            let SessionRecord { owner, read_only, last_eviction, .. } = session.record.clone();
            self.run(Some(Job::Attach { session: id, owner, read_only, last_eviction, is_new }));
        } else {
            self.welcome(id);
        }
    }

    /// Takes note that a stream has broken. Its session keeps its leases until it expires.
    pub fn disconnect(&mut self, stream: StreamId) {
        let Some(link) = self.links.remove(&stream) else { return };
        if let Some(session) = self.sessions.get_mut(&link.session).filter(|it| it.stream == Some(stream)) {
            session.stream = None;
            self.tasks.remove_all(link.session);
        }
    }

    pub(super) fn end_stream(&mut self, stream: StreamId, status: Status) {
        self.disconnect(stream);
        self.effects.push(Effect::End(stream, Err(status)));
    }

    /// Whether every lease that a client may be using is known.
    pub(super) fn is_recovered(&self) -> bool {
        self.sessions.values().all(|session| !session.is_unrecovered)
    }

    pub(super) fn update_session(&mut self, id: u64, update: impl FnOnce(&mut SessionRecord)) {
        let record = &mut self.session(id).record;
        update(record);
        let value = encode(record);
        self.namespace.tables.put(Key::state(State::Session, id), value);
    }

    /// Ends the sessions that only the journal has, and fences those that only the monitors have.
    pub(super) fn reconcile(&mut self, mut attached: BTreeMap<u64, u64>) {
        for id in self.sessions.keys().copied().collect::<Vec<_>>() {
            match attached.remove(&id) {
                Some(generation) => self.session(id).generation = generation,
                None => self.end_session(id, false),
            }
        }
        for id in attached.into_keys() {
            self.sessions
                .insert(id, Session { is_unrecovered: false, ..Session::restored(Default::default()) });
            self.end_session(id, true);
        }
    }

    pub(super) fn attached(&mut self, id: u64, outcome: Result<Attached, Status>) {
        let session = self.session(id);
        let is_new = std::mem::replace(&mut session.phase, Phase::Open) == Phase::Attaching { is_new: true };
        match outcome {
            Ok(Attached { generation, map_epoch }) => {
                session.generation = generation;
                session.heard();
                tracing::info!(
                    session = id,
                    owner = session.record.owner,
                    is_new,
                    "a session has a generation"
                );
                self.map_epoch = self.map_epoch.max(map_epoch);
                self.update_session(id, |_| {});
                self.welcome(id);
            }
            Err(status) => {
                if let Some(stream) = session.stream {
                    self.end_stream(stream, status);
                }
                self.end_session(id, is_new);
            }
        }
    }

    pub(super) fn ready(&mut self, id: u64, mut reclaimed: FxHashMap<u64, Lease>, keep_pins: bool) {
        for inode in self.leases.revoke(id).into_iter().filter(|_| keep_pins) {
            reclaimed.entry(inode).or_insert(Lease::Pin);
        }
        for (inode, lease) in reclaimed.into_iter().filter(|&(_, lease)| lease != Lease::None) {
            let keep = compatible(self.leases.of_others(id, inode));
            self.leases.assume(id, inode, lease.min(keep), 0);
            if keep < lease {
                tracing::warn!(session = id, inode, "a session reclaims a lease that another has");
                self.leases.recalls.push((id, Recall { inode, keep: keep.into(), stamp: 0 }));
            }
        }
        self.session(id).is_unrecovered = false;
        self.leases_changed();
    }

    pub(super) fn expire_sessions(&mut self, elapsed: Duration) {
        let mut expired = Vec::new();
        for (&id, session) in self.sessions.iter_mut().filter(|(_, session)| session.is_open()) {
            session.silent_for += elapsed;
            expired.extend((session.silent_for > session.timeout(self.session_timeout)).then_some(id));
        }
        expired.into_iter().for_each(|id| self.end_session(id, false));
    }

    /// Ends the sessions that these evictions bar.
    pub fn evict(&mut self, evictions: &[FilesystemEviction]) {
        let is_barred = |it: &Session| is_evicted(evictions, &it.record.owner, it.record.last_eviction);
        let barred = self.sessions.iter().filter(|(_, session)| session.is_open() && is_barred(session));
        barred.map(|(&id, _)| id).collect::<Vec<_>>().into_iter().for_each(|id| self.end_session(id, false));
    }

    /// Unless it `is_closed`, its client may have left data where no inode says so.
    pub(super) fn end_session(&mut self, id: u64, is_closed: bool) {
        let session = self.session(id);
        session.phase = Phase::Ending { is_closed, is_fenced: false };
        if !is_closed {
            tracing::warn!(session = id, owner = session.record.owner, "evicting a session");
            if let Some(stream) = session.stream {
                self.end_stream(stream, ended());
            }
            self.counters.evictions.add(1);
        }
        self.tasks.remove_all(id);
        // A successor ends a session that is fenced, so its last changes must be durable first.
        self.run_later(Job::Fence { session: id });
    }

    pub(super) fn fenced(&mut self, id: u64, map_epoch: u64) {
        self.map_epoch = self.map_epoch.max(map_epoch);
        if let Phase::Ending { is_fenced, .. } = &mut self.session(id).phase {
            *is_fenced = true;
        }
    }

    /// Removes one session that is fenced, if there is one.
    pub(super) fn remove_fenced(&mut self) -> bool {
        let fenced = self.sessions.iter().find_map(|(&id, session)| match session.phase {
            Phase::Ending { is_closed, is_fenced: true } => Some((id, is_closed)),
            _ => None,
        });
        let Some((id, is_closed)) = fenced.filter(|_| self.has_room()) else { return false };
        let session = self.sessions.remove(&id).expect("it was just found");
        let tables = &mut self.namespace.tables;
        tables.act_for(NOBODY);
        tables.put(Key::state(State::Session, id), None);
        session.outcomes.slots.keys().for_each(|&slot| tables.put(Key::slot(State::Outcome, id, slot), None));
        self.locks.revoke(tables, id);
        self.leases.revoke(id);
        if !is_closed {
            self.evicted.insert(id);
            tables.put(Key::state(State::Evicted, id), encode(&()));
            for unused in session.record.reservations {
                let inodes = unused.end.saturating_sub(unused.next);
                self.discard(Erasure { inode: unused.next, inodes, from: 0, until: 1, unlikely: true });
            }
        }
        if let Some(link) = session.stream.and_then(|stream| self.links.get_mut(&stream)) {
            link.closed = Some(self.namespace.tables.latest);
        }
        self.leases_changed();
        true
    }

    fn admit(&self, hello: &Hello) -> Result<(), Status> {
        if hello.session == NOBODY || hello.owner.len().max(hello.exclusive.len()) > OWNER_BYTES_MAX {
            return Err(Status::invalid_argument(
                "give a session other than 0, and names of at most 768 bytes",
            ));
        }
        let is_rival = |other: &&SessionRecord| {
            other.exclusive != hello.exclusive && !(other.read_only && hello.read_only)
        };
        let open = self.sessions.values().filter(|other| !matches!(other.phase, Phase::Ending { .. }));
        match self.sessions.get(&hello.session).map(|session| session.phase) {
            Some(Phase::Open) => Ok(()),
            Some(_) => Err(Status::unavailable("the session waits for the monitors; try again")),
            None if hello.resume || self.evicted.contains(&hello.session) => Err(ended()),
            None if self.sessions.len() >= SESSIONS_MAX => {
                Err(Status::failed_precondition("the volume is mounted 1,000 times; unmount it somewhere"))
            }
            None => open.map(|other| &other.record).find(is_rival).map_or(Ok(()), |rival| {
                Err(Status::failed_precondition(format!(
                    "the volume is for one node at a time, and {:?} has it mounted; unmount it there",
                    rival.owner
                )))
            }),
        }
    }

    fn welcome(&mut self, id: u64) {
        let (latest, session) = (self.namespace.tables.latest, &self.sessions[&id]);
        let welcome = Welcome {
            generation: session.generation,
            durable: session.record.applied,
            lease_milliseconds: (session.timeout(self.session_timeout) / 2).as_millis() as u64,
            newest_snapshot: self.newest_snapshot,
            view: self.view,
        };
        if let Some(link) = self.link_of(id) {
            link.push(latest, Reply::Welcome(welcome));
            link.is_stalled = false;
        }
    }

    fn leases_changed(&mut self) {
        self.tasks.wake_all();
        self.cleaner.reconsider_all();
    }

    pub(super) fn session(&mut self, id: u64) -> &mut Session {
        self.sessions.get_mut(&id).expect("a session outlasts its jobs, lane and tasks")
    }
}

fn ended() -> Status {
    Status::aborted("the session has expired or been fenced; open a new one")
}
