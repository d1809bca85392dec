//! Starts and ends a client.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use cuttle_block::split_snapshot;
use cuttle_client::Client;
use cuttle_proto::fs::{self as wire, Lease, ROOT, call, client_item};
use rustix::io::Errno;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Code, Status};

use crate::calls::Lane;
use crate::ledger::{Ledger, Record, SessionRecord};
use crate::state::{Node, Shared, State};
use crate::{Counters, Filesystems, FsVolumeError, MountError, Options, Space, link};

/// How long `mount` waits for an MDS. It covers one that is starting, or taking over.
const MOUNT_PATIENCE: Duration = Duration::from_secs(45);
/// How long a caller has to repeat a call that it made to a predecessor.
const REPEAT_PATIENCE: Duration = Duration::from_secs(600);

/// One client of a filesystem. Clones are cheap, and share its session and cache.
///
/// Calls wait out any outage. They check no permissions. Dropping the last clone is like a crash: call
/// [`Self::unmount`] first.
#[derive(Clone)]
pub struct Filesystem {
    pub(crate) shared: Arc<Shared>,
    pub(crate) tag: u64,
    _running: Arc<Running>,
}

struct Running {
    shared: Arc<Shared>,
    _link: AbortOnDropHandle<()>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.shared.update(|state| {
            // The ledger stays as it is, for a successor.
            state.ledger = Ledger::default();
            state.end(Status::cancelled("it was dropped"));
        });
    }
}

impl Filesystem {
    /// Opens a session. `VOLUME@SNAPSHOT` gives a snapshot, read-only. The client's tasks run on the current
    /// runtime.
    pub async fn mount(client: &Client, volume: &str, mut options: Options) -> Result<Self, MountError> {
        let filesystems = Filesystems::new(client.clone());
        if let (source, Some(snapshot)) = split_snapshot(volume) {
            filesystems.ensure_view(source, snapshot).await?;
            (options.read_only, options.exclusive) = (true, false);
        } else if filesystems.find(volume).await?.is_none_or(|found| found.deleting) {
            return Err(MountError::NotFound { name: volume.into() });
        }
        let copied = tokio::time::timeout(MOUNT_PATIENCE, filesystems.wait_until_copied(volume)).await;
        let found = copied.map_err(|_| FsVolumeError::Copying { name: volume.into() })??;
        let hello = wire::Hello {
            volume: volume.into(),
            namespace: found.namespace.0,
            session: rand::random_range(1..=u64::MAX),
            owner: options.owner.clone(),
            last_eviction: found.last_eviction(),
            read_only: options.read_only,
            exclusive: if options.exclusive { options.owner.clone() } else { String::new() },
            timeout_milliseconds: options
                .session_timeout
                .map_or(0, |timeout| timeout.as_millis().clamp(1, u32::MAX.into()) as u32),
            ..Default::default()
        };
        let text = serde_json::to_string(&options).expect("the options are plain values");
        let session = SessionRecord { hello, pool: found.pool_id.0, incarnation: 0, options: text };
        let ledger = if options.keep_ledger { Ledger::create() } else { Ok(Ledger::default()) };
        let filesystem =
            Self::start(Shared::new(client, options, session, ledger.map_err(MountError::Ledger)?));
        let welcomed = filesystem.shared.until(|state| state.stream.as_ref().map(drop));
        match tokio::time::timeout(MOUNT_PATIENCE, welcomed).await {
            Ok(Ok(())) => Ok(filesystem),
            _ => Err(filesystem.refusal()),
        }
    }

    /// Takes over from a client that has died or been dropped, given its [ledger](Self::ledger). That client
    /// is fenced, and its handles, locks and unsynced changes become this one's. It waits out any outage.
    pub async fn resume(client: &Client, ledger: &OwnedFd) -> Result<Self, MountError> {
        let (ledger, records) = ledger.try_clone().and_then(Ledger::open).map_err(MountError::Ledger)?;
        let session = records.iter().rev().find_map(|found| match &found.record {
            Record::Session(session) => Some(session.clone()),
            _ => None,
        });
        let mut session = session.ok_or_else(|| MountError::Ledger(io::Error::other("it has no session")))?;
        let options =
            serde_json::from_str(&session.options).map_err(|error| MountError::Ledger(error.into()))?;
        session.incarnation += 1;
        session.hello.new_generation = true;
        let shared = Shared::new(client, options, session, ledger);
        shared.lock().inherit(records);
        let filesystem = Self::start(shared);
        let replayed = async {
            filesystem.shared.until(|state| state.stream.as_ref().map(drop)).await?;
            filesystem.shared.update(State::flush_all);
            let is_partial = |node: &Node| node.lease == Lease::Write && node.recall.is_some();
            let is_replayed = |state: &State| state.calls.is_empty() && !state.nodes.values().any(is_partial);
            filesystem.shared.until(|state| is_replayed(state).then_some(())).await
        };
        replayed.await.map_err(|_| filesystem.refusal())?;
        filesystem.shared.lock().later(REPEAT_PATIENCE, |state| state.ledger.settle_inherited());
        Ok(filesystem)
    }

    /// Whether every call fails from now on, as after an [eviction](Filesystems::evict).
    pub fn has_ended(&self) -> bool {
        self.shared.lock().ended.is_some()
    }

    fn start(shared: Arc<Shared>) -> Self {
        let link = AbortOnDropHandle::new(tokio::spawn(link::run(shared.clone())));
        Self { _running: Arc::new(Running { shared: shared.clone(), _link: link }), shared, tag: 0 }
    }

    fn refusal(&self) -> MountError {
        let state = self.shared.lock();
        let name = state.session.hello.volume.clone();
        match state.ended.as_ref().map(|status| (status.code(), status.message().into())) {
            None => MountError::NoServer { name, cause: state.trouble.clone() },
            Some((Code::NotFound, _)) => MountError::NotFound { name },
            Some((Code::FailedPrecondition, cause)) => MountError::Exclusive { name, cause },
            Some((_, cause)) => MountError::Refused { name, cause },
        }
    }

    /// A memory file with all that is answered but not durable, if [`Options::keep_ledger`] asked for one.
    /// Have another process keep it open.
    pub fn ledger(&self) -> io::Result<Option<OwnedFd>> {
        self.shared.lock().ledger.descriptor()
    }

    /// The same client, for one call under a number of the caller's, below 2^63, or 0 for none. If that call
    /// is repeated to a successor under the same number, it takes effect once. [`Self::settle`] must follow.
    #[must_use]
    pub fn tagged(&self, tag: u64) -> Self {
        Self { tag, ..self.clone() }
    }

    /// The call with this tag will not be repeated.
    pub fn settle(&self, tag: u64) {
        self.shared.lock().ledger.settle(tag);
    }

    /// Makes every change so far durable. Fails if any was lost and no sync has reported that.
    pub async fn flush(&self) -> Result<(), Errno> {
        self.shared.drain_all().await?;
        let (era, sequence) = self.shared.update(|state| (state.era, state.deferred));
        self.shared.confirm(era, sequence).await?;
        self.shared.lock().lost.values().next().map_or(Ok(()), |(errno, _)| Err(*errno))
    }

    /// Flushes, and ends the session with its locks. Every call fails from then on.
    pub async fn unmount(&self) -> Result<(), Errno> {
        let flushed = self.flush().await;
        self.shared.update(|state| {
            state.closing = true;
            state.send_deferred();
            state.send(client_item::Kind::Close(true));
        });
        self.shared.until(|_| None::<()>).await.ok();
        flushed
    }

    pub async fn space(&self) -> Result<Space, Errno> {
        let (era, sequence) = self.shared.update(|state| (state.era, state.deferred));
        self.shared.confirm(era, sequence).await?;
        // Any answer brings the current figures.
        let ask = call::Kind::Acquire(wire::Acquire { inode: ROOT, lease: Lease::None.into() });
        self.shared.call(Lane::General, ask, 0).await?;
        let state = self.shared.lock();
        let wire::Space { quota_bytes, used_bytes, inodes } = state.space;
        Ok(Space {
            bytes_total: quota_bytes,
            bytes_used: used_bytes.saturating_add(state.growth),
            inodes_used: inodes,
        })
    }

    pub fn counters(&self) -> Counters {
        let state = self.shared.lock();
        let stats = state.order.stats();
        Counters { cache_hits: stats.hits, cache_moves: stats.moves, ..state.counters }
    }
}

impl std::fmt::Debug for Filesystem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Filesystem").field("owner", &self.shared.options.owner).finish_non_exhaustive()
    }
}
