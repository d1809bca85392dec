//! The loop that feeds the state machine, and carries out what it asks.
//!
//! It reads the streams itself, so a congested store pushes back through HTTP/2's windows with no queue
//! between. Each round takes whatever is ready before it polls the store, which makes the group commit.

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_client::Monitors;
use cuttle_model::{BootCount, OsdId, StoreId};
use cuttle_proto::v1;
use cuttle_replication::{Access, ClientId, Fatal, Lane, Osd, Output, TICK};
use cuttle_store::FileDevice;
use cuttle_transport::{Config, Health, Transport};
use futures::stream::{self, BoxStream, SelectAll};
use futures::{FutureExt, StreamExt, future};
use prost::Message;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::MissedTickBehavior;
use tonic::Streaming;

use crate::host::{self, now};
use crate::links::{End, Links, Opened, Received};
use crate::metrics::{self, Reading};
use crate::monitors::{self, Booted, PROPOSALS_MAX};
use crate::outbox::Outbox;
use crate::traffic::Meter;
use crate::{Error, disk_events, services};

/// Messages taken from each kind of stream in one round, so that none starves another or the disk.
const ROUND_MESSAGES_MAX: usize = 128;
/// Replies that a client may leave untaken before its requests stop being read.
const CLIENT_BACKLOG_BYTES_MAX: usize = 16 << 20;
/// New streams and other rare events. Their senders wait when it is full.
const EVENTS_MAX: usize = 64;
const BEAT_INTERVAL: Duration = Duration::from_millis(500);

pub enum Event {
    Client { access: Access, requests: Box<Streaming<v1::Request>>, replies: Outbox<v1::Reply> },
    Link(Box<Opened>),
    Refused(End),
    Booted(Booted),
}

/// A request, or the end of its client's stream.
type FromClient = (ClientId, Option<v1::Request>);

struct Shard {
    osd: Osd<FileDevice>,
    monitors: Monitors,
    readings: watch::Sender<Option<Reading>>,
    traffic: Meter,
    health: Health,
    boot: v1::BootRequest,
    links: Links,
    clients: BTreeMap<ClientId, (Access, Outbox<v1::Reply>)>,
    last_client: u64,
    from_clients: SelectAll<BoxStream<'static, FromClient>>,
    from_peers: SelectAll<BoxStream<'static, Received>>,
    heartbeats: SelectAll<BoxStream<'static, Received>>,
    events: mpsc::Sender<Event>,
    proposals: mpsc::Sender<(OsdId, BootCount, v1::Proposal)>,
    beats: watch::Sender<Option<v1::Beat>>,
    next_beat: Duration,
    received_bytes: u64,
    replied_bytes: u64,
    tasks: JoinSet<()>,
}

pub async fn run(
    osd: Osd<FileDevice>,
    config: &Config,
    transport: Transport,
    listener: TcpListener,
    boot: v1::BootRequest,
    health: Health,
) -> Result<(), Error> {
    let monitors = Monitors::start(config, transport.clone());
    let ((events, incoming), (proposals, proposed)) =
        (mpsc::channel(EVENTS_MAX), mpsc::channel(4 * PROPOSALS_MAX));
    let (beats, mut tasks) = (watch::Sender::new(None), JoinSet::new());
    let routes = services::routes(StoreId(osd.store().label().store), events.clone());
    tasks.spawn(transport.serve(listener, routes).map(|never| match never {}));
    tasks.spawn(monitors::heartbeats(monitors.clone(), beats.subscribe()));
    tasks.spawn(monitors::propose(monitors.clone(), proposed));
    let mut shard = Shard {
        osd,
        monitors,
        readings: metrics::export(&health),
        traffic: Meter::new(now()),
        health,
        boot,
        links: Links::new(transport, events.clone()),
        clients: BTreeMap::new(),
        last_client: 0,
        from_clients: SelectAll::new(),
        from_peers: SelectAll::new(),
        heartbeats: SelectAll::new(),
        events,
        proposals,
        beats,
        next_beat: Duration::ZERO,
        received_bytes: 0,
        replied_bytes: 0,
        tasks,
    };
    shard.serve(incoming).await?;
    if let Some((id, boot)) = shard.osd.identity() {
        monitors::leave(&shard.monitors, id, boot).await;
    }
    Ok(shard.osd.into_store().close().map_err(Fatal::from)?)
}

impl Shard {
    async fn serve(&mut self, mut events: mpsc::Receiver<Event>) -> Result<(), Error> {
        let disk = disk_events::watch(self.osd.store()).map_err(Error::Runtime)?;
        let mut terminate = signal(SignalKind::terminate()).map_err(Error::Runtime)?;
        let mut interrupt = signal(SignalKind::interrupt()).map_err(Error::Runtime)?;
        let mut maps = self.monitors.maps();
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            self.osd.poll(now())?;
            self.carry_out();
            // The busy streams come last, and are read in `take_ready` after anything else.
            let listening = !self.osd.store().is_congested();
            tokio::select! {
                biased;
                _ = ticks.tick() => {
                    if terminate.recv().now_or_never().or(interrupt.recv().now_or_never()).is_some() {
                        return Ok(());
                    }
                    self.osd.tick(now())?;
                    self.beat();
                }
                Some(received) = self.heartbeats.next() => self.take_from_peer(received)?,
                Some(event) = events.recv() => self.take_event(event)?,
                Ok(()) = maps.changed() => {
                    let map = maps.borrow_and_update().clone();
                    self.osd.set_map(now(), map)?;
                    self.follow_map();
                }
                ready = disk.readable() => ready.map_err(Error::Runtime)?.clear_ready(),
                Some(received) = self.from_peers.next(), if listening => self.take_from_peer(received)?,
                Some(request) = self.from_clients.next(), if listening => self.take_from_client(request)?,
            }
            self.take_ready()?;
            tokio::task::consume_budget().await;
        }
    }

    fn take_ready(&mut self) -> Result<(), Fatal> {
        for _ in 0..ROUND_MESSAGES_MAX {
            let next = (!self.osd.store().is_congested()).then(|| self.from_peers.next().now_or_never());
            let Some(Some(Some(received))) = next else { break };
            self.take_from_peer(received)?;
        }
        for _ in 0..ROUND_MESSAGES_MAX {
            let next = (!self.osd.store().is_congested()).then(|| self.from_clients.next().now_or_never());
            let Some(Some(Some(request))) = next else { break };
            self.take_from_client(request)?;
        }
        Ok(())
    }

    fn take_from_peer(&mut self, received: Received) -> Result<(), Fatal> {
        match received {
            Received::Message(envelope) => {
                self.received_bytes += envelope.encoded_len() as u64;
                self.osd.receive(now(), envelope)?;
            }
            Received::Closed(end, serial) => {
                if self.links.close(end, serial) && end.lane == Lane::Heartbeat {
                    self.refused(end);
                }
            }
        }
        Ok(())
    }

    fn take_from_client(&mut self, (client, request): FromClient) -> Result<(), Fatal> {
        match (request, self.clients.get(&client)) {
            (Some(request), Some((access, _))) => {
                let now = now();
                self.traffic.asked(now, client, &request);
                self.osd.request(now, client, access, request)?;
            }
            _ => {
                self.clients.remove(&client);
                self.osd.client_left(client);
                self.traffic.client_left(client);
            }
        }
        Ok(())
    }

    fn take_event(&mut self, event: Event) -> Result<(), Error> {
        match event {
            Event::Client { access, requests, replies } => {
                self.last_client += 1;
                let client = ClientId(self.last_client);
                let requests = replies
                    .throttle(requests, CLIENT_BACKLOG_BYTES_MAX)
                    .scan((), |(), request| future::ready(request.ok()));
                self.from_clients.push(
                    requests
                        .map(Some)
                        .chain(stream::iter([None]))
                        .map(move |request| (client, request))
                        .boxed(),
                );
                self.clients.insert(client, (access, replies));
            }
            Event::Link(opened) if opened.end.lane == Lane::Heartbeat => {
                self.heartbeats.push(self.links.open(*opened))
            }
            Event::Link(opened) => self.from_peers.push(self.links.open(*opened)),
            Event::Refused(end) => self.refused(end),
            Event::Booted(Booted::Accepted(id, epoch)) => {
                tracing::info!(osd = %id, address = self.boot.address, "joined the cluster");
                self.osd.booted(now(), id, epoch)?;
                self.follow_map();
            }
            Event::Booted(Booted::Stale(recorded)) => self.osd.boot_was_stale(recorded)?,
            Event::Booted(Booted::Refused(error)) => return Err(Error::Refused(error)),
        }
        Ok(())
    }

    fn refused(&mut self, end: End) {
        self.osd.peer_refused(end.osd, end.boot);
        self.beat();
    }

    fn follow_map(&mut self) {
        self.links.follow(self.osd.identity(), self.osd.peers(), self.osd.map());
        self.health.set_ready(self.osd.identity().is_some());
        self.next_beat = self.next_beat.min(now() + TICK);
    }

    fn carry_out(&mut self) {
        let (joined, mut time) = (self.osd.has_joined(), None);
        for output in self.osd.outputs() {
            match output {
                Output::Reply(client, reply) => {
                    self.traffic.answered(*time.get_or_insert_with(now), client, &reply);
                    if let Some((_, replies)) = self.clients.get(&client) {
                        let bytes = reply.encoded_len();
                        self.replied_bytes += bytes as u64;
                        replies.push(reply, bytes);
                    }
                }
                Output::Send(osd, lane, envelope) => self.links.send(osd, lane, envelope),
                Output::Propose(osd, boot, proposal) => drop(self.proposals.try_send((osd, boot, proposal))),
                Output::NeedMap(epoch) => self.monitors.expect(epoch),
                Output::Boot { count, nonce } => {
                    let request = v1::BootRequest { boot: count.0, nonce, joined, ..self.boot.clone() };
                    while self.tasks.try_join_next().is_some() {}
                    self.tasks.spawn(monitors::boot(self.monitors.clone(), request, self.events.clone()));
                }
            }
        }
    }

    /// Publishes a heartbeat if one is due, or the suspicions have changed.
    fn beat(&mut self) {
        let Some((osd, boot)) = self.osd.identity().filter(|_| !self.osd.is_stalled()) else {
            self.beats.send_if_modified(|beat| beat.take().is_some());
            return;
        };
        let suspicions = self.osd.suspicions();
        if now() < self.next_beat
            && self.beats.borrow().as_ref().is_some_and(|beat| beat.suspicions == suspicions)
        {
            return;
        }
        self.next_beat = now() + BEAT_INTERVAL - TICK / 2;
        let load = self.load();
        self.readings.send_replace(Some(Reading { osd, load, totals: self.traffic.totals }));
        let beat = v1::Beat {
            osd: osd.0,
            boot: boot.0,
            load: Some(load),
            traffic: Some(self.traffic.report(now())),
            suspicions,
            pgs: self.osd.reports().collect(),
            pools: self.osd.pool_spaces(),
        };
        self.beats.send_replace(Some(beat));
    }

    fn load(&self) -> v1::OsdLoad {
        let (disk, work) = (self.osd.store().counters(), self.osd.counters());
        let open = self.osd.store().open_object_stats();
        v1::OsdLoad {
            memory_bytes: host::resident_bytes(),
            cpu_microseconds: host::cpu_time().as_micros() as u64,
            network_received_bytes: self.received_bytes + work.client_written_bytes,
            network_sent_bytes: self.links.sent_bytes + self.replied_bytes,
            disk_read_bytes: disk.read_bytes,
            disk_written_bytes: disk.written_bytes,
            client_reads: work.client_reads,
            client_writes: work.client_writes,
            client_read_bytes: work.client_read_bytes,
            client_written_bytes: work.client_written_bytes,
            recovered_bytes: work.recovered_bytes,
            open_object_hits: open.hits,
            open_object_misses: open.misses,
            ..self.osd.fill()
        }
    }
}
