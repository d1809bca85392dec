//! What the PGs of one OSD share: the store, the map, the time, and the way out to the driver.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use cuttle_model::{BootCount, ClusterMap, Compression, Epoch, Member, OsdId, PgId, StoreId};
use cuttle_proto::v1::{self, Outcome, envelope::Body};
use cuttle_store::{Codec, Device, ReadId, Store, Ticket, Transaction};

use crate::budget::Meter;
use crate::error::Result;
use crate::layout;
use crate::member::Gathers;
use crate::peers::Peers;
use crate::primary::{ClientRead, Pace};
use crate::request::{Refusal, Waiter};

/// The driver's name for one client's stream.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct ClientId(pub u64);

/// Each lane has its own connection, so that neither heartbeats nor writes queue behind bulk data.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub enum Lane {
    Heartbeat,
    Data,
    Recovery,
}

/// Work for the driver.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "the large variant is the common one")]
pub enum Output {
    Reply(ClientId, v1::Reply),
    Send(OsdId, Lane, v1::Envelope),
    /// Send this to the monitors once, in the name of this boot. It is repeated for as long as it matters.
    Propose(OsdId, BootCount, v1::Proposal),
    /// Boot with these, and call [`crate::Osd::booted`] or [`crate::Osd::boot_was_stale`].
    Boot {
        count: BootCount,
        nonce: u64,
    },
    /// The monitors have a map of at least this epoch.
    NeedMap(Epoch),
}

/// Totals since the OSD started.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Counters {
    pub client_reads: u64,
    pub client_writes: u64,
    pub client_read_bytes: u64,
    pub client_written_bytes: u64,
    pub recovered_bytes: u64,
}

/// One boot of one OSD.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Address {
    pub osd: OsdId,
    pub boot: BootCount,
}

/// What may happen only once everything submitted before it is durable.
pub(crate) enum Deferred {
    Ack(Address, v1::Ack),
    Answer(Address, Lane, Box<v1::Answer>),
    Appended { pg: PgId, epoch: Epoch, sequence: u64 },
    Boot { count: BootCount, nonce: u64 },
}

pub(crate) struct Node<D: Device> {
    pub store: Store<D>,
    /// Set while the map lists this boot as up. Without it, the OSD takes no part in anything.
    pub me: Option<Address>,
    pub map: Arc<ClusterMap>,
    /// The driver's clock, which counts suspension. Leases go by it.
    pub now: Duration,
    /// The time that this OSD has been running and ticking. Timeouts go by it.
    pub awake: Duration,
    pub peers: Peers,
    pub outputs: Vec<Output>,
    /// Messages from this OSD to itself: a primary calls its own copy as it calls any other.
    pub loopback: VecDeque<Body>,
    pub deferred: VecDeque<(Ticket, Deferred)>,
    pub client_reads: BTreeMap<ReadId, ClientRead>,
    pub gathers: Gathers,
    /// The new data that this OSD has admitted as a primary, and not yet committed.
    pub growth: Meter,
    /// The requests that wait for PGs that are not active.
    pub stalled: Meter,
    pub request_bytes_max: u64,
    pub pace: Rc<Pace>,
    pub ping_due: bool,
    pub counters: Counters,
    submitted: Ticket,
}

impl<D: Device> Node<D> {
    pub fn new(store: Store<D>, request_bytes_max: u64, now: Duration) -> Self {
        Self {
            submitted: store.durable(),
            store,
            me: None,
            map: Arc::default(),
            now,
            awake: Duration::ZERO,
            peers: Peers::default(),
            outputs: Vec::new(),
            loopback: VecDeque::new(),
            deferred: VecDeque::new(),
            client_reads: BTreeMap::new(),
            gathers: Gathers::default(),
            growth: Meter::default(),
            stalled: Meter::default(),
            request_bytes_max,
            pace: Rc::default(),
            ping_due: false,
            counters: Counters::default(),
        }
    }

    pub fn member(&self) -> Option<Member> {
        self.me.map(|me| Member { osd: me.osd, store: StoreId(self.store.label().store) })
    }

    /// Returns false if the store refused the transaction whole, for its size or for lack of space.
    pub fn try_submit(&mut self, mut transaction: Transaction) -> Result<bool> {
        transaction.compress(self.codec(&transaction));
        match self.store.submit(transaction) {
            Ok(ticket) => self.submitted = ticket,
            Err(error) if error.is_fatal() => return Err(error.into()),
            Err(error) => {
                tracing::warn!(%error, "the store refused a transaction");
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// That of the pool to which the transaction writes data.
    fn codec(&self, transaction: &Transaction) -> Option<Codec> {
        match self.map.pools.get(&layout::pool_of(transaction.first_written()?)?)?.compression? {
            Compression::Lz4 => Some(Codec::Lz4),
            Compression::Zstd => Some(Codec::Zstd),
            _ => None,
        }
    }

    /// Submits what the store's reserve exists for, and the OSD cannot do without.
    pub fn submit(&mut self, transaction: Transaction) -> Result<()> {
        self.submitted = self.store.submit(transaction)?;
        Ok(())
    }

    pub fn defer(&mut self, deferred: Deferred) {
        self.store.hurry();
        self.deferred.push_back((self.submitted, deferred));
    }

    /// What primaries may still admit. The margin absorbs what several of them have in flight at once.
    pub fn room(&self) -> u64 {
        self.store.space().available.saturating_sub(self.margin())
    }

    /// The same for essential writes, which may use half of the margin.
    pub fn essential_room(&self) -> u64 {
        self.store.space().available.saturating_sub(self.margin() / 2)
    }

    pub fn margin(&self) -> u64 {
        let capacity = self.store.space().capacity;
        (capacity / 50).max((capacity / 8).min(32 << 20))
    }

    /// Sends to the boot that the map lists.
    pub fn send(&mut self, osd: OsdId, lane: Lane, body: Body) {
        if let Some(boot) = self.map.osds.get(&osd).map(|osd| osd.boot) {
            self.send_to(Address { osd, boot }, lane, body);
        }
    }

    pub fn send_to(&mut self, to: Address, lane: Lane, body: Body) {
        match self.me {
            Some(me) if me == to => self.loopback.push_back(body),
            Some(me) if me.osd != to.osd => {
                let envelope = v1::Envelope {
                    from: me.osd.0,
                    from_boot: me.boot.0,
                    to_boot: to.boot.0,
                    body: Some(body),
                };
                self.outputs.push(Output::Send(to.osd, lane, envelope));
            }
            _ => {}
        }
    }

    pub fn reply(&mut self, waiter: Waiter, reply: impl Into<v1::Reply>) {
        let reply = v1::Reply { tag: waiter.tag, map_epoch: self.map.epoch.0, ..reply.into() };
        self.outputs.push(Output::Reply(waiter.client, reply));
    }

    pub fn busy(&mut self, waiter: Waiter) {
        self.reply(waiter, Refusal::new(Outcome::Busy, ""));
    }

    pub fn reroute(&mut self, waiter: Waiter) {
        self.reply(waiter, Refusal::new(Outcome::Reroute, ""));
    }
}
