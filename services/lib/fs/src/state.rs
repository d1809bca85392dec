//! Everything that a client knows, behind one lock that is never held across a wait.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use cuttle_cache::AcRu;
use cuttle_client::Client;
use cuttle_model::{Namespace, PoolId};
use cuttle_proto::fs::{self as wire, Lease};
use rustc_hash::FxHashMap;
use rustix::io::Errno;
use rustix::time::{ClockId, clock_gettime};
use tokio::sync::{Notify, RwLock, Semaphore, mpsc};
use tonic::Status;

use crate::cache::{Key, Promises};
use crate::calls::{LANE_CALLS_MAX, Pending, Unconfirmed};
use crate::data::Data;
use crate::flush::Buffer;
use crate::ledger::{Ledger, LockerRecord, OpenRecord, Place, SessionRecord};
use crate::names::Names;
use crate::read::{READ_AHEAD_CHUNKS_MAX, ReadAhead};
use crate::{Counters, Options};

/// Files share this many gates. Sharing one only makes a truncation wait for another file's I/O.
const GATES: usize = 61;

pub struct Shared {
    pub client: Client,
    pub options: Options,
    state: Mutex<State>,
    changed: Notify,
    /// Reads and writes share a file's gate, and whatever erases data has it alone. Take the lease first.
    gates: [RwLock<()>; GATES],
    pub lanes: [Arc<Semaphore>; 3],
    pub read_ahead: Arc<Semaphore>,
    /// Asks for a new stream.
    pub reconnect: Notify,
}

pub struct State {
    shared: Weak<Shared>,
    runtime: tokio::runtime::Handle,
    pub options: Options,
    pub ledger: Ledger,
    pub counters: Counters,

    pub session: SessionRecord,
    pub session_place: Place,
    /// Counts the sessions that were lost. What began in one must not touch the next.
    pub era: u64,
    /// Why the client has ended for good.
    pub ended: Option<Status>,
    /// Whether the MDS has been asked to end the session.
    pub closing: bool,
    pub location: Option<wire::MdsLocation>,
    /// Why the last attempt to connect failed.
    pub trouble: String,
    /// Leases may be used until then.
    pub valid_until: Duration,
    pub objects: Data,
    pub space: wire::Space,
    /// The open stream. What waits in it is bounded by the calls, deferred changes and leases.
    pub stream: Option<mpsc::UnboundedSender<wire::client_item::Kind>>,

    pub calls: BTreeMap<u64, Pending>,
    pub next_call: u64,
    /// Those of the calls that are to stop waiting.
    pub cancelled: BTreeSet<u64>,
    pub unconfirmed: VecDeque<Unconfirmed>,
    /// The sequences of the last deferred change that was made, sent and confirmed.
    pub deferred: u64,
    pub sent: u64,
    pub durable: u64,
    /// Inode numbers for deferred creates, and whether more are on their way.
    pub reserved: VecDeque<Range<u64>>,
    pub reserving: bool,

    pub nodes: FxHashMap<u64, Node>,
    pub order: AcRu<Key, ()>,
    pub promises: Promises,
    pub handles: FxHashMap<u64, (OpenRecord, Place)>,
    /// By inode, owner and whether it is for `flock`.
    pub lockers: BTreeMap<(u64, u64, bool), (LockerRecord, Place)>,
    /// The inodes that have lost changes, until a sync has said so.
    pub lost: FxHashMap<u64, (Errno, Place)>,
    /// Only for files with writes that have not reached the OSDs.
    pub buffers: FxHashMap<u64, Buffer>,
    pub buffered_bytes: usize,
    /// The number of the newest batch of writes.
    pub batches: u64,
    /// What this client has added to the volume's usage, and `space` does not show yet.
    pub growth: u64,
}

/// An inode on which the client has a lease.
#[derive(Default)]
pub struct Node {
    /// True only under `Lease::Read` or more. Under `Lease::Write` it may be ahead of the MDS.
    pub inode: wire::Inode,
    pub lease: Lease,
    /// The newest grant or recall on this stream.
    pub stamp: u64,
    /// What the MDS has asked the lease to be lowered to.
    pub recall: Option<Lease>,
    /// Operations that need the lease until they end.
    pub users: u32,
    pub opens: u32,
    /// Unanswered calls that change it. Nothing is deferred beside them.
    pub calling: u32,
    /// The last deferred change to it.
    pub deferred: u64,
    /// When an outside cache was last allowed to keep something of it.
    pub promised: Option<Duration>,
    /// Whether the lease has been held ever since its data was last revalidated.
    pub validated: bool,
    /// Changes in this directory that were not deferred for want of a lease on the child.
    pub misses: u32,
    pub names: Option<Box<Names>>,
    pub read_ahead: Option<Box<ReadAhead>>,
}

/// The clock of leases, which goes on while the machine sleeps.
pub fn now() -> Duration {
    let now = clock_gettime(ClockId::Boottime);
    Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}

impl Shared {
    pub fn new(client: &Client, options: Options, session: SessionRecord, ledger: Ledger) -> Arc<Self> {
        Arc::new_cyclic(|shared| Self {
            client: client.clone(),
            options: options.clone(),
            changed: Notify::new(),
            gates: std::array::from_fn(|_| RwLock::new(())),
            lanes: LANE_CALLS_MAX.map(|calls| Arc::new(Semaphore::new(calls))),
            read_ahead: Arc::new(Semaphore::new(READ_AHEAD_CHUNKS_MAX)),
            reconnect: Notify::new(),
            state: Mutex::new(State {
                shared: shared.clone(),
                runtime: tokio::runtime::Handle::current(),
                // Not every entry may be evicted, so `shrink` enforces the capacity.
                order: if options.plain_lru { AcRu::plain(usize::MAX) } else { AcRu::new(usize::MAX) },
                options,
                ledger,
                counters: Counters::default(),
                objects: Data::new(client.objects(PoolId(session.pool), Namespace(session.hello.namespace))),
                next_call: session.incarnation << 44,
                session,
                session_place: None,
                era: 0,
                ended: None,
                closing: false,
                location: None,
                trouble: "none has answered".into(),
                valid_until: Duration::ZERO,
                space: wire::Space::default(),
                stream: None,
                calls: BTreeMap::new(),
                cancelled: BTreeSet::new(),
                unconfirmed: VecDeque::new(),
                deferred: 0,
                sent: 0,
                durable: 0,
                reserved: VecDeque::new(),
                reserving: false,
                nodes: FxHashMap::default(),
                promises: Promises::default(),
                handles: FxHashMap::default(),
                lockers: BTreeMap::new(),
                lost: FxHashMap::default(),
                buffers: FxHashMap::default(),
                buffered_bytes: 0,
                batches: 0,
                growth: 0,
            }),
        })
    }

    /// For what nobody waits for.
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the state, and has every waiter look again.
    pub fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.lock());
        self.changed.notify_waiters();
        result
    }

    /// Tries `attempt` after each update until it gives something. Fails once the client has ended.
    pub async fn until<T>(&self, mut attempt: impl FnMut(&mut State) -> Option<T>) -> Result<T, Errno> {
        loop {
            let changed = self.changed.notified();
            {
                let mut state = self.lock();
                if state.ended.is_some() {
                    return Err(Errno::IO);
                }
                if let Some(result) = attempt(&mut state) {
                    return Ok(result);
                }
            }
            changed.await;
        }
    }

    pub fn gate(&self, inode: u64) -> &RwLock<()> {
        &self.gates[(inode % GATES as u64) as usize]
    }
}

impl State {
    pub fn shared(&self) -> Arc<Shared> {
        self.shared.upgrade().expect("the state is inside it")
    }

    pub fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> tokio::task::JoinHandle<T> {
        self.runtime.spawn(task)
    }

    /// Runs `change` after a pause.
    pub fn later(&self, pause: Duration, change: impl FnOnce(&mut Self) + Send + 'static) {
        let shared = self.shared.clone();
        self.spawn(async move {
            tokio::time::sleep(pause).await;
            shared.upgrade().map(|shared| shared.update(change))
        });
    }

    pub fn is_valid(&self) -> bool {
        now() < self.valid_until
    }
}
