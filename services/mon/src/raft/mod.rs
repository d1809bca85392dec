//! Replicates the state machine. Nothing outside this module knows openraft.
//!
//! Invariant: a monitor's id is drawn when its log is created, and lives in that log. So a monitor that
//! has forgotten its votes has also forgotten its name, and can only join as a new learner.

mod disk;
mod frame;
mod join;
mod log;
mod machine;
mod members;
mod network;
mod recover;
mod service;
mod wire;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use cuttle_model::MonId;
use cuttle_transport::Transport;
use openraft::async_runtime::WatchReceiver;
use openraft::{Instant as _, ReadPolicy, ServerState, SnapshotPolicy};
use tokio::sync::watch;

use self::disk::Folder;
use self::log::Log;
pub use self::machine::Published;
use self::machine::{Machine, Stamped};
pub use self::members::{MemberError, is_address};
use self::network::Peers;
pub use self::recover::{Recovered, recover};
use crate::state::{Command, Refusal, Reply};
use crate::{Error, Options};

openraft::declare_raft_types!(Types: D = Stamped, R = Option<Result<Reply, Refusal>>);

type Entry = openraft::type_config::alias::EntryOf<Types>;
type LogId = openraft::type_config::alias::LogIdOf<Types>;
type Vote = openraft::type_config::alias::VoteOf<Types>;
type Membership = openraft::Membership<u64, openraft::BasicNode>;

/// A follower stands for election 1.25 to 1.6 s after it last heard the leader: it waits out the
/// leader's lease, which is the upper bound, and then a time between the bounds.
const ELECTION_MILLISECONDS: (u64, u64) = (500, 750);
/// openraft takes its heartbeat interval as the time for a reply too. So that is as long as it may be,
/// which a loaded follower needs, and we ask for the heartbeats in between.
const HEARTBEAT_TIMEOUT_MILLISECONDS: u64 = 490;
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);
/// After this long without word from the quorum, a monitor must assume that it has moved on.
const CONTACT: Duration = Duration::from_millis(1500);
/// A command that takes longer is reported as unavailable. It may still commit.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);
/// The log is held in memory too, and is cut by a snapshot when it reaches either of these.
const LOG_ENTRIES_MAX: u64 = 1000;
const LOG_BYTES_MAX: usize = 16 << 20;

pub struct Consensus {
    raft: openraft::Raft<Types, Machine>,
    id: MonId,
    address: String,
    /// The configuration's monitors.
    seeds: Vec<String>,
    folder: PathBuf,
    log: Log,
    peers: Peers,
    published: watch::Receiver<Arc<Published>>,
    leader: watch::Sender<Option<LeaderHint>>,
    /// When a leader was last obeyed.
    obeyed: Mutex<Option<Instant>>,
    /// Held through each change of membership.
    changing: tokio::sync::Mutex<()>,
}

/// The leader of a quorum that this monitor is in touch with.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct LeaderHint {
    pub address: String,
    pub is_self: bool,
}

/// This monitor does not lead a quorum, or could not show in time that it does.
#[derive(Debug)]
pub struct NotLeader;

pub fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs())
}

impl Consensus {
    pub async fn open(options: &Options, transport: Transport) -> Result<Self, Error> {
        let (path, cluster) = (options.data.clone(), options.config.cluster);
        let load = move || {
            let folder = Arc::new(Folder::lock(&path)?);
            let stored = folder.load_or_create(cluster)?;
            let machine = Machine::new(folder.clone(), cluster, stored.snapshot);
            Ok::<_, Error>((stored.log.monitor, Log::start(folder, stored.log)?, machine))
        };
        let (id, log, machine) = tokio::task::spawn_blocking(load).await.map_err(stopped)??;
        let config = openraft::Config {
            heartbeat_interval: HEARTBEAT_TIMEOUT_MILLISECONDS,
            election_timeout_min: ELECTION_MILLISECONDS.0,
            election_timeout_max: ELECTION_MILLISECONDS.1,
            enable_pre_vote: Some(true),
            // The state is rebuilt from the log, which only an election shows to be committed.
            enable_leader_restore: Some(false),
            snapshot_policy: SnapshotPolicy::LogsSinceLast(LOG_ENTRIES_MAX),
            max_in_snapshot_log_to_keep: LOG_ENTRIES_MAX / 10,
            backoff: "50ms ...400ms".into(),
            ..Default::default()
        };
        let (peers, published) = (Peers::new(transport), machine.published());
        let config = Arc::new(config.validate().map_err(stopped)?);
        Ok(Self {
            raft: openraft::Raft::new(id.0, config, peers.clone(), log.clone(), machine)
                .await
                .map_err(stopped)?,
            id,
            address: options.advertise.clone(),
            seeds: options.config.monitors.clone(),
            folder: options.data.clone(),
            log,
            peers,
            published,
            leader: watch::Sender::new(None),
            obeyed: Mutex::new(None),
            changing: tokio::sync::Mutex::new(()),
        })
    }

    /// Does the upkeep, until the monitor cannot go on.
    pub async fn run(&self) -> Error {
        tokio::select! {
            error = self.watch() => error,
            error = self.stay_a_member() => error,
            never = self.finish_changes() => match never {},
        }
    }

    pub async fn shut_down(&self) {
        if let Err(error) = self.raft.shutdown().await {
            tracing::warn!("the replicated log did not stop cleanly: {error}");
        }
    }

    pub fn id(&self) -> MonId {
        self.id
    }

    pub fn published(&self) -> watch::Receiver<Arc<Published>> {
        self.published.clone()
    }

    pub fn latest(&self) -> Arc<Published> {
        self.published.borrow().clone()
    }

    pub fn leader(&self) -> watch::Receiver<Option<LeaderHint>> {
        self.leader.subscribe()
    }

    pub fn other_leader(&self) -> Option<String> {
        self.leader.borrow().clone().filter(|leader| !leader.is_self).map(|leader| leader.address)
    }

    pub async fn commit(&self, command: Command) -> Result<Result<Reply, Refusal>, NotLeader> {
        let write = self.raft.client_write(Stamped::new(unix_time(), command));
        let written = tokio::time::timeout(COMMIT_TIMEOUT, write).await.map_err(|_| NotLeader)?;
        written.ok().and_then(|written| written.data).ok_or(NotLeader)
    }

    /// Returns once the published state has every command that any leader has answered.
    pub async fn catch_up(&self) -> Result<(), NotLeader> {
        let read = tokio::time::timeout(CONTACT, self.raft.ensure_linearizable(ReadPolicy::ReadIndex)).await;
        self.check_contact();
        if matches!(read, Ok(Ok(_))) { Ok(()) } else { Err(NotLeader) }
    }

    /// Waits until this monitor has won an election, and returns the term. `None` once Raft has stopped.
    pub async fn elected(&self) -> Option<u64> {
        let mut server = self.raft.server_metrics();
        loop {
            if let Some(term) = self.term_led() {
                return Some(term);
            }
            server.changed().await.ok()?;
        }
    }

    /// Waits until this monitor no longer leads in `term`, or has lost touch with its quorum.
    pub async fn deposed(&self, term: u64) {
        let (mut server, mut leader) = (self.raft.server_metrics(), self.leader());
        while self.term_led() == Some(term) && leader.borrow_and_update().is_some() {
            tokio::select! {
                changed = server.changed() => if changed.is_err() { return },
                _ = leader.changed() => {}
            }
        }
    }

    fn term_led(&self) -> Option<u64> {
        let server = self.raft.server_metrics();
        let server = server.borrow_watched();
        (server.state == ServerState::Leader).then_some(server.vote.leader_id.term)
    }

    /// The latest, committed or not.
    fn membership(&self) -> Membership {
        self.raft.server_metrics().borrow_watched().membership_config.membership().clone()
    }

    async fn watch(&self) -> Error {
        let mut server = self.raft.server_metrics();
        loop {
            self.check_contact();
            let (running, applied) = {
                let metrics = self.raft.metrics();
                let metrics = metrics.borrow_watched();
                (metrics.running_state.clone(), metrics.last_applied)
            };
            if let Err(fatal) = running {
                return stopped(fatal);
            }
            // Should Raft have stopped, the next round says why.
            if self.term_led().is_some() {
                let _ = self.raft.trigger().heartbeat().await;
            }
            if let Some(applied) = applied.filter(|_| self.log.bytes() > LOG_BYTES_MAX) {
                let _ = self.raft.trigger().snapshot().await;
                let _ = self.raft.trigger().purge_log(applied.index).await;
            }
            if let Ok(Err(closed)) = tokio::time::timeout(HEARTBEAT_INTERVAL, server.changed()).await {
                let fatal = self.raft.is_initialized().await.err();
                return fatal.map_or_else(|| stopped(closed), stopped);
            }
        }
    }

    fn check_contact(&self) {
        let hint = self.find_leader();
        self.leader.send_if_modified(|known| std::mem::replace(known, hint) != *known);
    }

    fn find_leader(&self) -> Option<LeaderHint> {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        let (leader, membership) = (metrics.current_leader?, metrics.membership_config.membership());
        if leader == self.id.0 {
            let is_alone = membership.voter_ids().all(|voter| voter == leader);
            let is_heard =
                is_alone || metrics.last_quorum_acked.is_some_and(|acked| acked.elapsed() < CONTACT);
            let is_current =
                metrics.last_applied.is_some_and(|applied| applied.leader_id == metrics.vote.leader_id);
            let hint = LeaderHint { address: self.address.clone(), is_self: true };
            return (metrics.state == ServerState::Leader && is_heard && is_current).then_some(hint);
        }
        lock(&self.obeyed).filter(|obeyed| obeyed.elapsed() < CONTACT)?;
        Some(LeaderHint {
            address: self.peers.address(leader, membership.get_node(&leader)?),
            is_self: false,
        })
    }
}

fn stopped(cause: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::Stopped(Box::new(cause))
}

fn lock<T>(mutex: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().expect("no holder of this lock can panic")
}

#[cfg(test)]
mod tests;
