//! The connection to the monitors, for clients and daemons alike.
//!
//! Invariant: the map's epoch never goes back. No one monitor, whether dead, frozen or cut off from the
//! rest, holds up a call or the map for longer than it takes to notice.

mod subscription;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use cuttle_model::{ClusterId, ClusterMap, Epoch};
use cuttle_proto::LEADER_METADATA;
use cuttle_proto::v1::monitor_client::MonitorClient;
use cuttle_transport::{Channel, Config, Role, Transport};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tonic::{Code, Status};

use crate::MonitorError;
use crate::error::describe;

/// How long a call goes on while every monitor is plainly absent. It covers a lone monitor's restart.
const UNREACHABLE_PATIENCE: Duration = Duration::from_secs(4);
/// How long it goes on once one has answered, or may only be slow. It covers several elections.
const PATIENCE: Duration = Duration::from_secs(12);
/// Above the transport's limit on connecting, whose error says more.
const ATTEMPT_TIMEOUT: Duration = Duration::from_millis(3500);
const PAUSE_MIN: Duration = Duration::from_millis(20);
const PAUSE_MAX: Duration = Duration::from_secs(1);
/// Holds the whole map of a cluster with a million PGs.
const MESSAGE_BYTES_MAX: usize = 256 << 20;

/// The generated gRPC client for one monitor.
pub type MonitorStub = MonitorClient<Channel>;

/// Keeps the cluster map current, and finds the leader. Clones are cheap and share both.
#[derive(Clone)]
pub struct Monitors {
    shared: Arc<Shared>,
    _subscription: Arc<AbortOnDropHandle<()>>,
}

struct Shared {
    cluster: ClusterId,
    configured: Vec<String>,
    transport: Transport,
    map: watch::Sender<Arc<ClusterMap>>,
    /// The highest epoch that is said to exist.
    expected: watch::Sender<Epoch>,
    leader: watch::Sender<Option<String>>,
    /// Why the subscription is down, while it is.
    trouble: Mutex<Option<MonitorError>>,
    connections: Connections,
    /// When connecting last timed out.
    timed_out: Mutex<Option<Instant>>,
    /// Walks the monitors when there is no hint to follow.
    turn: AtomicUsize,
}

/// By address. Those to followers stay only until the leader is found, to spare them handshakes.
type Connections = Mutex<BTreeMap<String, MonitorStub>>;

/// Why one attempt at a call failed.
enum Failure {
    Connect(cuttle_transport::ConnectError),
    Call(Status),
    Silent,
    LeaderMoved,
}

impl Monitors {
    /// Subscribes to the map in the background, on the current runtime. Until the first one arrives, the
    /// map is empty and has epoch 0.
    pub fn start(config: &Config, transport: Transport) -> Self {
        let shared = Arc::new(Shared {
            cluster: config.cluster,
            configured: config.monitors.clone(),
            transport,
            map: watch::Sender::default(),
            expected: watch::Sender::default(),
            leader: watch::Sender::default(),
            trouble: Mutex::default(),
            connections: Connections::default(),
            timed_out: Mutex::default(),
            turn: AtomicUsize::default(),
        });
        let subscription = AbortOnDropHandle::new(tokio::spawn(subscription::run(shared.clone())));
        Self { shared, _subscription: Arc::new(subscription) }
    }

    /// The newest map that has arrived.
    pub fn map(&self) -> Arc<ClusterMap> {
        self.shared.map.borrow().clone()
    }

    /// Follows the map. A slow reader skips epochs.
    pub fn maps(&self) -> watch::Receiver<Arc<ClusterMap>> {
        self.shared.map.subscribe()
    }

    /// Follows the leader's address, as last heard.
    pub fn leader(&self) -> watch::Receiver<Option<String>> {
        self.shared.leader.subscribe()
    }

    /// Notes that a peer has seen this epoch. If it does not come soon, another monitor is asked for it.
    pub fn expect(&self, epoch: Epoch) {
        if epoch > self.shared.map.borrow().epoch {
            self.shared
                .expected
                .send_if_modified(|expected| epoch > std::mem::replace(expected, epoch.max(*expected)));
        }
    }

    /// Waits for a map of this epoch or a later one, for some seconds.
    pub async fn map_at(&self, epoch: Epoch) -> Result<Arc<ClusterMap>, MonitorError> {
        self.expect(epoch);
        let (mut maps, start) = (self.maps(), Instant::now());
        for wait in [UNREACHABLE_PATIENCE, PATIENCE - UNREACHABLE_PATIENCE] {
            if let Ok(Ok(map)) = timeout(wait, maps.wait_for(|map| map.epoch >= epoch)).await {
                return Ok(map.clone());
            }
            if let Some(error @ MonitorError::Unreachable { .. }) = &*lock(&self.shared.trouble)
                && !self.shared.has_timed_out_since(start)
            {
                return Err(error.clone());
            }
        }
        Err(lock(&self.shared.trouble).clone().unwrap_or(MonitorError::MapLate { epoch }))
    }

    /// Runs `attempt` on the leader, and again after each failure that may pass, for some seconds. So
    /// `attempt` must be safe to repeat.
    pub async fn call<T, F>(&self, attempt: impl FnMut(MonitorStub) -> F) -> Result<T, MonitorError>
    where
        F: Future<Output = Result<T, Status>>,
    {
        self.shared.call(&self.shared.connections, attempt).await
    }

    /// Like [`Self::call`], but on a new connection, which nothing else uses. It lasts as
    /// long as any stream that `attempt` opens and returns, such as an OSD's heartbeats.
    pub async fn call_apart<T, F>(&self, attempt: impl FnMut(MonitorStub) -> F) -> Result<T, MonitorError>
    where
        F: Future<Output = Result<T, Status>>,
    {
        self.shared.call(&Connections::default(), attempt).await
    }
}

impl std::fmt::Debug for Monitors {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Monitors").field("leader", &*self.shared.leader.borrow()).finish_non_exhaustive()
    }
}

impl Shared {
    async fn call<T, F>(
        &self,
        connections: &Connections,
        mut attempt: impl FnMut(MonitorStub) -> F,
    ) -> Result<T, MonitorError>
    where
        F: Future<Output = Result<T, Status>>,
    {
        let start = Instant::now();
        let mut error = MonitorError::Unreachable { cause: "none is configured".into() };
        let mut failed = None;
        loop {
            let has_reached_any = matches!(error, MonitorError::NoQuorum { .. });
            let patience = if has_reached_any || self.has_timed_out_since(start) {
                PATIENCE
            } else {
                UNREACHABLE_PATIENCE
            };
            let leader = self.leader.borrow().clone().filter(|leader| Some(leader) != failed.as_ref());
            let address = leader.or_else(|| self.next_in_turn()).filter(|_| start.elapsed() < patience);
            let Some(address) = address else { return Err(error) };
            let failure = match self.attempt(&address, connections, &mut attempt).await {
                Ok(value) => return Ok(value),
                Err(failure) => failure,
            };
            if !matches!(&failure, Failure::Call(status) if is_from_monitor(status)) {
                lock(connections).remove(&address);
            }
            error = match failure {
                Failure::Call(status) if !may_pass(&status) => {
                    return Err(MonitorError::Refused { code: status.code(), message: describe(&status) });
                }
                Failure::Call(status) => {
                    let hint = status.metadata().get(LEADER_METADATA).and_then(|hint| hint.to_str().ok());
                    hint.inspect(|hint| self.set_leader(hint));
                    // What the supposed leader said explains more than a pointer to it.
                    if hint.is_some() && has_reached_any {
                        error
                    } else {
                        worse(error, trouble(&address, &status))
                    }
                }
                Failure::Connect(cause) => {
                    worse(error, MonitorError::Unreachable { cause: cause.to_string() })
                }
                Failure::Silent => MonitorError::NoQuorum { cause: format!("{address} is silent") },
                Failure::LeaderMoved => MonitorError::NoQuorum { cause: "it keeps changing".into() },
            };
            if failed.replace(address).is_some() {
                timeout(pause_after(start.elapsed()), self.leader.subscribe().changed()).await.ok();
            }
        }
    }

    async fn attempt<T, F>(
        &self,
        address: &str,
        connections: &Connections,
        attempt: &mut impl FnMut(MonitorStub) -> F,
    ) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Status>>,
    {
        let mut leaders = self.leader.subscribe();
        let moved = async {
            while leaders.changed().await.is_ok() && leaders.borrow().as_deref() == Some(address) {}
        };
        let work = async {
            let open = lock(connections).get(address).cloned();
            let stub = match open {
                Some(stub) => stub,
                None => self.connect(address).await.map_err(Failure::Connect)?,
            };
            lock(connections).insert(address.into(), stub.clone());
            let value = attempt(stub).await.map_err(Failure::Call)?;
            lock(connections).retain(|connected, _| connected == address);
            Ok(value)
        };
        tokio::select! {
            biased;
            outcome = work => outcome,
            () = moved => Err(Failure::LeaderMoved),
            () = sleep(ATTEMPT_TIMEOUT) => Err(Failure::Silent),
        }
    }

    async fn connect(&self, address: &str) -> Result<MonitorStub, cuttle_transport::ConnectError> {
        let channel = self.transport.connect(address, Role::Mon).await;
        if matches!(channel, Err(cuttle_transport::ConnectError::TimedOut { .. })) {
            *lock(&self.timed_out) = Some(Instant::now());
        }
        Ok(MonitorClient::new(channel?).max_decoding_message_size(MESSAGE_BYTES_MAX))
    }

    fn has_timed_out_since(&self, start: Instant) -> bool {
        lock(&self.timed_out).is_some_and(|last| last >= start)
    }

    /// Those in the map, then the configured ones, which may have outlived a move of them all.
    fn addresses(&self) -> Vec<String> {
        let mut addresses: Vec<_> = self.map.borrow().monitors.values().cloned().collect();
        for address in &self.configured {
            if !addresses.contains(address) {
                addresses.push(address.clone());
            }
        }
        addresses
    }

    fn next_in_turn(&self) -> Option<String> {
        let mut addresses = self.addresses();
        let index = self.turn.fetch_add(1, Ordering::Relaxed).checked_rem(addresses.len())?;
        Some(addresses.swap_remove(index))
    }

    fn set_leader(&self, address: &str) {
        if !address.is_empty() {
            self.leader.send_if_modified(|leader| leader.replace(address.into()).as_deref() != Some(address));
        }
    }
}

/// A broken connection shows as any of these.
fn may_pass(status: &Status) -> bool {
    use Code::{Aborted, Cancelled, DeadlineExceeded, Internal, Unavailable, Unknown};
    matches!(status.code(), Unavailable | Unknown | Cancelled | DeadlineExceeded | Internal | Aborted)
}

/// Only a status that arose on our side has a source.
fn is_from_monitor(status: &Status) -> bool {
    std::error::Error::source(status).is_none()
}

fn trouble(address: &str, status: &Status) -> MonitorError {
    let cause = format!("{address}: {}", describe(status));
    if is_from_monitor(status) {
        MonitorError::NoQuorum { cause }
    } else {
        MonitorError::Unreachable { cause }
    }
}

/// A short outage is followed closely. In a long one, a whole cluster's retries must not keep the
/// monitors from recovering.
fn pause_after(outage: Duration) -> Duration {
    (outage / 8).clamp(PAUSE_MIN, PAUSE_MAX).mul_f64(rand::random_range(0.5..1.0))
}

/// Once any monitor has answered, the others' absence means a lack of quorum.
fn worse(earlier: MonitorError, later: MonitorError) -> MonitorError {
    if matches!((&earlier, &later), (MonitorError::NoQuorum { .. }, MonitorError::Unreachable { .. })) {
        earlier
    } else {
        later
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
