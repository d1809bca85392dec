//! Takes one volume, and gives it a network, the OSDs and a clock until it is lost or deleted.
//!
//! Each round takes whatever is ready before it polls the volume, which makes the journal's group commit.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_history::Live;
use cuttle_proto::fs::{Timestamp, ToMds};
use cuttle_proto::v1::{FilesystemEviction, VolumeHolder};
use futures::future::{self, AbortHandle};
use futures::stream::{self, FuturesUnordered, LocalBoxStream, SelectAll};
use futures::{FutureExt, StreamExt};
use rustix::time::{ClockId, clock_gettime};
use tokio::sync::mpsc;
use tokio::time::MissedTickBehavior;

use super::Server;
use super::objects::Osds;
use super::records::{Filesystem, Halt, Tenure};
use super::service::{Arrival, Outgoing};
use crate::disk::{Disk, DiskError, Replay, purge, truncate};
use crate::follower::Follower;
use crate::volume::{Done, Effect, Job, Opening, StreamId, Volume};

const TICK: Duration = Duration::from_millis(500);
/// Messages taken in one round, so that clients do not starve the journal.
const ROUND_MESSAGES_MAX: usize = 128;

/// What the steward and a volume's task tell each other.
#[derive(Default)]
pub struct Post {
    pub quota_bytes: Cell<u64>,
    pub is_open: Cell<bool>,
    /// And has no snapshots left.
    pub is_deleted: Cell<bool>,
    /// Those that it should have.
    pub snapshots: RefCell<Vec<u64>>,
    /// From the latest survey, until the volume has looked at them.
    pub evictions: Cell<Vec<FilesystemEviction>>,
    /// An idle volume does no I/O, so it would not find its fence.
    pub is_taken: Cell<bool>,
    pub requests: Cell<u64>,
}

struct Stores {
    disk: Disk<Osds>,
    data: Live<Osds>,
}

#[derive(Default)]
struct Streams {
    incoming: SelectAll<LocalBoxStream<'static, (StreamId, Option<ToMds>)>>,
    outgoing: BTreeMap<StreamId, (Outgoing, AbortHandle)>,
    last: u64,
}

/// Also returns `Ok` if another server came first. `follower` is left right for following the volume.
pub async fn run(
    server: &Server,
    filesystem: &Filesystem,
    follower: &mut Follower,
    post: &Post,
    mut arrivals: mpsc::Receiver<Arrival>,
) -> Result<(), Halt> {
    let Some(mut tenure) = filesystem.take(&server.client, &server.registration).await? else {
        return Ok(());
    };
    server.shared.counters.takeovers.add(1);
    tracing::info!(volume = filesystem.name, "serving a volume");
    post.is_open.set(true);
    let mut flushed = Vec::new();
    loop {
        let prepared = tokio::select! {
            prepared = tenure.prepare(&flushed) => prepared?,
            ended = post.ended() => ended.map(|()| None)?,
        };
        let Some((filesystem, map_epoch)) = prepared else { break };
        let snapshots = filesystem.taken();
        post.snapshots.replace(snapshots.clone());
        let live = |objects: &Osds| Live::new(objects.clone(), snapshots.last().copied().unwrap_or(0));
        let stores = Stores { disk: Disk::new(live(&tenure.metadata)), data: live(&tenure.data) };
        follower.hand_over(&stores.disk).await?;
        let mut volume = open(server, &filesystem, map_epoch, &stores.disk).await?;
        let patience = 2 * server.settings.session_timeout;
        let outcome = tokio::select! {
            outcome = serve(&mut volume, &tenure, &stores, post, &snapshots, &mut arrivals, patience) => outcome,
            Err(error) = tenure.collect(&filesystem) => Err(error),
        };
        follower.resume_at(volume.durable_tail());
        flushed = outcome?;
        tenure = tenure.renew(&server.registration).await?;
    }
    drop(arrivals);
    // A copy may have been cut short, with its writes still in flight.
    tenure.renew(&server.registration).await?.erase().await?;
    tracing::info!(volume = filesystem.name, "erased a deleted volume");
    Ok(())
}

async fn open(
    server: &Server,
    filesystem: &Filesystem,
    map_epoch: u64,
    disk: &Disk<Osds>,
) -> Result<Volume, Halt> {
    let Replay { updates, bytes, tail } = disk.replay(disk.head().await?.start).await?;
    let opening = Opening {
        namespace: filesystem.data.namespace,
        state: disk.state().await?,
        replayed: updates,
        replayed_bytes: bytes,
        tail,
        attached: filesystem.sessions().collect(),
        map_epoch,
        quota_bytes: filesystem.value.size,
        created: Timestamp { seconds: filesystem.value.created as i64, nanoseconds: 0 },
        newest_snapshot: filesystem.taken().last().copied().unwrap_or(0),
        view: filesystem.history().view,
    };
    let opened =
        Volume::open(opening, server.settings, server.cache.clone(), server.shared.counters.clone(), now());
    Ok(opened.map_err(DiskError::Format)?)
}

/// Returns `Ok` once the volume is deleted or its snapshots are to change. Before a change, clients have
/// `patience` to hand over what they have buffered. The result is the snapshots that were wanted before that began.
async fn serve(
    volume: &mut Volume,
    tenure: &Tenure,
    stores: &Stores,
    post: &Post,
    taken: &[u64],
    arrivals: &mut mpsc::Receiver<Arrival>,
    patience: Duration,
) -> Result<Vec<u64>, Halt> {
    let (mut streams, mut jobs) = (Streams::default(), FuturesUnordered::new());
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut change = None;
    while !post.is_deleted.get() {
        if post.is_taken.get() {
            return Err(Halt::Taken);
        }
        if change.is_none() && *post.snapshots.borrow() != taken {
            change = Some((post.snapshots.borrow().clone(), now() + patience));
        }
        if let Some((wanted, _)) = change.take_if(|(_, deadline)| volume.flush_clients() || now() > *deadline)
        {
            return Ok(wanted);
        }
        volume.quota_bytes = post.quota_bytes.get();
        volume.is_pool_full = tenure.is_pool_full();
        if let evictions @ [_, ..] = &post.evictions.take()[..] {
            volume.evict(evictions);
        }
        for effect in volume.poll(now()) {
            match effect {
                Effect::Run(job) => jobs.push(perform(job, tenure, stores)),
                Effect::End(id, ending) => {
                    streams.remove(id).into_iter().for_each(|it| it.end(ending.clone()))
                }
                Effect::Send(id, message) => {
                    if streams.outgoing.get(&id).is_some_and(|(outgoing, _)| !outgoing.send(message)) {
                        streams.deliver(volume, (id, None));
                    }
                }
            }
        }
        post.requests.update(|requests| requests + std::mem::take(&mut volume.requests));
        tokio::select! {
            biased;
            Some(done) = jobs.next() => volume.complete(done?),
            Some(arrival) = arrivals.recv() => streams.add(volume, arrival),
            Some(received) = streams.incoming.next() => streams.deliver(volume, received),
            _ = ticks.tick() => {}
        }
        // Lets the flush and the answers of the last round leave, and more requests arrive.
        tokio::task::yield_now().await;
        while let Some(Some(done)) = jobs.next().now_or_never() {
            volume.complete(done?);
        }
        for _ in 0..ROUND_MESSAGES_MAX {
            let Some(Some(received)) = streams.incoming.next().now_or_never() else { break };
            streams.deliver(volume, received);
        }
    }
    Ok(Vec::new())
}

async fn perform(job: Job, tenure: &Tenure, Stores { disk, data }: &Stores) -> Result<Done, Halt> {
    Ok(match job {
        Job::Load(wanted) => Done::Loaded(disk.load(wanted).await?),
        Job::Flush(position, frame) => disk.append(position, frame).await.map(|()| Done::Flushed)?,
        Job::WriteBack(write_back) => disk.write_back(write_back).await.map(|()| Done::WrittenBack)?,
        Job::Confirm => disk.head().await.map(|_| Done::Confirmed)?,
        Job::Truncate(erasure) => truncate(data, erasure).await.map(|()| Done::Truncated(erasure))?,
        Job::Purge(erasure) => purge(data, erasure).await.map(|()| Done::Purged(erasure))?,
        Job::Attach { session, owner, read_only, last_eviction, is_new } => {
            let holder = VolumeHolder { id: session, owner, read_only, ..VolumeHolder::default() };
            Done::Attached { session, outcome: tenure.attach(holder, last_eviction, is_new).await? }
        }
        Job::Fence { session } => Done::Fenced { session, map_epoch: tenure.fence(session).await? },
    })
}

impl Post {
    /// Returns `Ok` once the volume is deleted.
    async fn ended(&self) -> Result<(), Halt> {
        while !self.is_deleted.get() {
            if self.is_taken.get() {
                return Err(Halt::Taken);
            }
            tokio::time::sleep(TICK).await;
        }
        Ok(())
    }
}

impl Streams {
    fn add(&mut self, volume: &mut Volume, Arrival { hello, rest, incoming, outgoing }: Arrival) {
        self.last += 1;
        let id = StreamId(self.last);
        let messages = incoming.map(Result::ok).chain(stream::once(future::ready(None)));
        let (messages, abort) = stream::abortable(messages.map(move |message| (id, message)));
        self.incoming.push(messages.boxed_local());
        self.outgoing.insert(id, (outgoing, abort));
        volume.connect(id, hello);
        volume.receive(id, rest);
    }

    /// Nothing is the stream's end.
    fn deliver(&mut self, volume: &mut Volume, (id, message): (StreamId, Option<ToMds>)) {
        match message {
            Some(message) => volume.receive(id, message.items),
            None => {
                self.remove(id);
                volume.disconnect(id);
            }
        }
    }

    fn remove(&mut self, id: StreamId) -> Option<Outgoing> {
        let (outgoing, abort) = self.outgoing.remove(&id)?;
        abort.abort();
        Some(outgoing)
    }
}

/// Leases need a clock that runs on while the machine is suspended, which `Instant` does not.
fn now() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Boottime)).expect("the clock is not negative")
}
