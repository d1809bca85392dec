//! Keeps a stream open to whichever MDS serves the volume.
//!
//! Invariant: a broken stream loses nothing, since the next one reclaims the leases and repeats whatever is
//! unconfirmed. Only the MDS's word ends a session.

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use cuttle_model::Epoch;
use cuttle_model::limits::CLIENT_MESSAGE_BYTES_MAX;
use cuttle_proto::fs::metadata_client::MetadataClient;
use cuttle_proto::fs::{self as wire, Lease, client_item, location_key, mds_item};
use cuttle_transport::Role;
use futures::Stream;
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval, sleep};
use tonic::{Code, Status};

use crate::calls::Delivery;
use crate::state::{Shared, State, now};
use crate::{Filesystems, FsVolumeError};

const RENEW_INTERVAL: Duration = Duration::from_millis(500);
/// After so long without a message, another MDS may have taken over.
const SILENCE_MAX: Duration = Duration::from_millis(1500);
const PAUSE_MIN: Duration = Duration::from_millis(20);
const PAUSE_MAX: Duration = Duration::from_millis(250);
/// A message is closed at this size, which with one more item stays below the MDS's limit.
const MESSAGE_BYTES_FULL: usize = 512 << 10;
const RECLAIMS_PER_ITEM_MAX: usize = 8192;

/// One stream's view of the session.
struct Connection {
    outbox: mpsc::UnboundedSender<client_item::Kind>,
    hello_sent: Duration,
    asked_for_generation: bool,
    lease: Duration,
    epoch: Epoch,
}

/// Runs until the client has ended.
pub async fn run(shared: Arc<Shared>) {
    let mut pause = PAUSE_MIN;
    while shared.lock().ended.is_none() {
        let ending = connect(&shared).await.err().unwrap_or_else(|| Status::ok("it was unmounted"));
        let (was_open, deliveries) =
            shared.update(|state| (state.stream.take().is_some(), state.broke(ending)));
        deliver(deliveries);
        pause = if was_open { PAUSE_MIN } else { PAUSE_MAX.min(pause * 2) };
        sleep(pause).await;
    }
}

pub fn deliver(deliveries: Vec<Delivery>) {
    for (caller, reply) in deliveries {
        if let Some(caller) = caller {
            caller.send(reply).ok();
        }
    }
}

async fn locate(shared: &Shared, hello: &wire::Hello) -> Result<wire::MdsLocation, Status> {
    let found = shared.client.get_record(&location_key(&hello.volume)).await;
    match found.as_ref().map(|found| &found.record) {
        Ok(Some(record)) => {
            Message::decode(record.value.clone()).map_err(|_| Status::unavailable("its record is damaged"))
        }
        Err(error) if error.is_transient() => Err(Status::unavailable(error.to_string())),
        _ => match Filesystems::new(shared.client.clone()).read(&hello.volume).await.map(|read| read.found) {
            Ok(Some(volume)) if volume.namespace.0 == hello.namespace && !volume.deleting => {
                Err(Status::unavailable("none has taken it"))
            }
            Err(FsVolumeError::Monitor(error)) => Err(Status::new(error.code(), error.to_string())),
            _ => Err(Status::not_found("it has been deleted")),
        },
    }
}

/// Returns `Ok` when the MDS has confirmed that the session is closed.
async fn connect(shared: &Shared) -> Result<(), Status> {
    let (hello, known) = {
        let state = shared.lock();
        (state.session.hello.clone(), state.location.clone())
    };
    // Without monitors no other MDS can take over, so the last one is worth a try.
    let location = match (locate(shared, &hello).await, known) {
        (Err(status), Some(known)) if status.code() == Code::Unavailable => known,
        (located, _) => located?,
    };
    shared.lock().location = Some(location.clone());
    let (heard, mut last_heard) = tokio::sync::watch::channel(());
    let moved = async {
        let mut patience = SILENCE_MAX;
        loop {
            let is_silent = tokio::time::timeout(patience, last_heard.changed()).await.is_err();
            patience = if is_silent { PAUSE_MAX } else { SILENCE_MAX };
            if is_silent && locate(shared, &hello).await.is_ok_and(|current| current != location) {
                return Status::unavailable("another server has taken it");
            }
        }
    };
    let exchange = async {
        let channel = shared.client.transport().connect(&location.address, Role::Mds).await;
        let channel = channel.map_err(|error| Status::unavailable(error.to_string()))?;
        let mut stub = MetadataClient::new(channel).max_decoding_message_size(4 * CLIENT_MESSAGE_BYTES_MAX);
        let (outbox, queued) = mpsc::unbounded_channel();
        outbox.send(client_item::Kind::Hello(hello.clone())).ok();
        let mut connection = Connection {
            outbox,
            hello_sent: now(),
            asked_for_generation: hello.new_generation,
            lease: Duration::ZERO,
            epoch: Epoch(0),
        };
        let mut messages = stub.session(batches(queued)).await?.into_inner();
        let mut ticks = interval(RENEW_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let message = tokio::select! {
                message = messages.message() => message?,
                _ = ticks.tick() => {
                    shared.lock().tick();
                    continue;
                }
            };
            let Some(message) = message else {
                return if shared.lock().closing { Ok(()) } else { Err(Status::unavailable("it hung up")) };
            };
            heard.send_replace(());
            deliver(shared.update(|state| connection.receive(state, message)));
        }
    };
    tokio::select! {
        ended = exchange => ended,
        moved = moved => Err(moved),
        () = shared.reconnect.notified() => Err(Status::unavailable("the client needs a new generation")),
    }
}

/// Sends whatever is queued, with no timer.
fn batches(mut queued: mpsc::UnboundedReceiver<client_item::Kind>) -> impl Stream<Item = wire::ToMds> {
    futures::stream::poll_fn(move |context| {
        let mut next = std::task::ready!(queued.poll_recv(context));
        let (mut items, mut bytes) = (Vec::new(), 0);
        while let Some(kind) = next {
            bytes += kind.encoded_len();
            items.push(wire::ClientItem { kind: Some(kind) });
            next = if bytes < MESSAGE_BYTES_FULL { queued.try_recv().ok() } else { None };
        }
        Poll::Ready((!items.is_empty()).then_some(wire::ToMds { items }))
    })
}

impl Connection {
    fn receive(&mut self, state: &mut State, message: wire::FromMds) -> Vec<Delivery> {
        let mut deliveries = Vec::new();
        state.space = message.space.unwrap_or(state.space);
        if self.epoch < Epoch(message.map_epoch) {
            self.epoch = Epoch(message.map_epoch);
            state.objects.require(self.epoch);
        }
        for item in message.items.into_iter().filter_map(|item| item.kind) {
            match item {
                mds_item::Kind::Welcome(welcome) => {
                    state.objects = state.objects.welcomed(&state.shared().client, &welcome, self.epoch);
                    self.lease = Duration::from_millis(welcome.lease_milliseconds.min(u32::MAX.into()));
                    state.valid_until = self.hello_sent + self.lease;
                    state.session.hello.new_generation &= !self.asked_for_generation;
                    state.welcomed(welcome.durable, self.outbox.clone());
                }
                mds_item::Kind::Renewed(sent) => {
                    state.valid_until =
                        state.valid_until.max(now().min(Duration::from_micros(sent)) + self.lease);
                }
                mds_item::Kind::Answer(answer) => deliveries.extend(state.answered(answer)),
                mds_item::Kind::Durable(durable) => state.confirmed(durable),
                mds_item::Kind::Failed(failure) => state.failed(failure),
                mds_item::Kind::Recall(recall) => state.recalled(recall),
                mds_item::Kind::Flush(_) => state.hand_over(),
            }
        }
        state.shrink();
        deliveries
    }
}

impl State {
    fn tick(&mut self) {
        self.send(client_item::Kind::Renew(now().as_micros() as u64));
        self.flush_older_than(RENEW_INTERVAL);
        self.ledger.trim();
        self.shrink();
    }

    fn welcomed(&mut self, durable: u64, outbox: mpsc::UnboundedSender<client_item::Kind>) {
        self.session.hello.resume = true;
        self.save_session();
        self.confirmed(durable);
        (self.deferred, self.sent, self.stream) = (self.deferred.max(durable), durable, Some(outbox));
        let leases: Vec<_> = self.nodes.iter().map(|(&inode, node)| (inode, node.lease)).collect();
        self.nodes.values_mut().for_each(|node| node.stamp = 0);
        for leases in leases.chunks(RECLAIMS_PER_ITEM_MAX) {
            let with = |wanted| leases.iter().filter(|held| held.1 == wanted).map(|held| held.0).collect();
            let reclaim =
                wire::Reclaim { pin: with(Lease::Pin), read: with(Lease::Read), write: with(Lease::Write) };
            self.send(client_item::Kind::Reclaim(reclaim));
        }
        self.send_deferred();
        self.send(client_item::Kind::Ready(wire::Ready { keep_pins: false }));
        let calls: Vec<_> = self.calls.values().map(|pending| pending.call.clone()).collect();
        calls.into_iter().for_each(|call| self.send(client_item::Kind::Call(call)));
        for id in self.cancelled.clone() {
            self.send(client_item::Kind::Cancel(id));
        }
        if self.closing {
            self.send(client_item::Kind::Close(true));
        }
    }

    fn broke(&mut self, status: Status) -> Vec<Delivery> {
        self.calls.values_mut().for_each(|pending| pending.repeated = true);
        // Each repeat of a reservation pushes an older one out of those that the MDS keeps.
        if self.reserving {
            self.reserved.clear();
        }
        match status.code() {
            Code::Aborted if self.closing => self.end(status),
            Code::Aborted => return self.lose_session(&status),
            Code::InvalidArgument if self.session.hello.resume => return self.lose_session(&status),
            Code::Ok
            | Code::NotFound
            | Code::PermissionDenied
            | Code::FailedPrecondition
            | Code::InvalidArgument => {
                if self.valid_until > Duration::ZERO && !self.closing {
                    tracing::error!(
                        volume = self.session.hello.volume,
                        "its I/O fails from now on: {}",
                        status.message()
                    );
                }
                self.end(status);
            }
            _ => {
                tracing::debug!(
                    volume = self.session.hello.volume,
                    "no stream to the MDS: {}",
                    status.message()
                );
                self.trouble = status.message().into();
            }
        }
        Vec::new()
    }

    /// Fails every call from now on.
    pub fn end(&mut self, status: Status) {
        self.ended.get_or_insert(status);
        (self.valid_until, self.stream) = (Duration::ZERO, None);
        self.calls.values_mut().for_each(|pending| (pending.caller, pending.permit) = (None, None));
    }
}
