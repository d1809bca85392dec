//! A volume as a logical unit, kept in step with the other gateways that have it open.
//!
//! Invariant: a change to the unit's record is reported only once every other gateway has adopted it or
//! has been fenced. A gateway attaches, greets the others and only then reads the record, so none can miss
//! a change. A unit that finds itself fenced is lost for good, with the sessions that use it.

mod link;
mod peers;
mod registry;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use cuttle_proto::iscsi::{Claim, Notice, UnitRecord};
use link::LinkState;
pub use link::{Link, Writing};
use parking_lot::Mutex;
pub use registry::Units;
use tokio::sync::{Notify, oneshot};

use crate::catalog::record::FORMAT;
use crate::cluster::{Cluster, Disk, Fault, Stored};
use crate::{GatewayId, Lun, Serial};

/// Two for every registrant.
const NOTICES_MAX: usize = 256;
/// Each lost race means that someone else made progress, so only a crowd reaches this.
const RACES_MAX: u32 = 64;
/// Claims the whole unit for no initiator: the writes in flight end, and nothing is put in doubt.
const DRAIN: Claim = Claim { initiator: 0, start: 0, end: u64::MAX };

/// The additional sense codes of unit attentions.
pub mod attention {
    pub const RESET: u16 = 0x2903;
    pub const MODE_CHANGED: u16 = 0x2a01;
    pub const RESERVATIONS_PREEMPTED: u16 = 0x2a03;
    pub const RESERVATIONS_RELEASED: u16 = 0x2a04;
    pub const REGISTRATIONS_PREEMPTED: u16 = 0x2a05;
    pub const CAPACITY_CHANGED: u16 = 0x2a09;
    pub const LUNS_CHANGED: u16 = 0x3f0e;
    pub const COMMANDS_CLEARED: u16 = 0x477f;
}

/// What the units of one gateway share.
#[derive(Clone)]
pub struct Site {
    pub gateway: GatewayId,
    pub cluster: Arc<dyn Cluster>,
    /// How long another gateway may take to answer. It is asked twice before it is fenced.
    pub patience: Duration,
}

pub struct Unit {
    site: Site,
    pub serial: Serial,
    pub disk: Box<dyn Disk>,
    pub writable: bool,
    /// Never 0. By it, peers know that this gateway's earlier attachment has been fenced.
    opening: u64,
    is_lost: AtomicBool,
    state: Mutex<State>,
    /// Told whenever a write leaves `State::writes`.
    landed: Notify,
}

#[derive(Default)]
struct State {
    stored: Stored,
    /// Numbers links, writes, doubts and greetings.
    counter: u64,
    links: HashMap<u64, LinkState>,
    /// Those that the disk is working on.
    writes: HashMap<u64, Range<u64>>,
    /// With the number of each one's latest greeting.
    peers: BTreeMap<GatewayId, u64>,
    /// The opening with which each one last answered.
    openings: BTreeMap<GatewayId, u64>,
    /// Waiting for the next round of questions to the peers.
    claims: Vec<(Claim, oneshot::Sender<()>)>,
    is_asking: bool,
}

impl Unit {
    /// Attaches the volume. The unit must be able to answer its peers before [`Self::join`] is called.
    pub async fn open(site: Site, lun: &Lun, writable: bool) -> Result<Self, Fault> {
        let disk = site.cluster.open(lun, writable).await?;
        let (opening, state, landed) = (rand::random_range(1..=u64::MAX), Mutex::default(), Notify::new());
        Ok(Self { site, serial: lun.serial, disk, writable, opening, is_lost: false.into(), state, landed })
    }

    /// Makes it ready for commands.
    pub async fn join(&self) -> Result<(), Fault> {
        self.tell_everyone(&[], None).await?;
        self.review().await
    }

    /// Notices what no gateway has lived to tell: a fence, a changed record, or a RESERVE without a session.
    pub async fn review(&self) -> Result<(), Fault> {
        self.watch(self.disk.peers().await)?;
        let stored = self.reload().await?;
        let Some(reserver) = stored.record.reserver else { return Ok(()) };
        let gateway = GatewayId(reserver.gateway as u16);
        let is_held = if gateway == self.site.gateway {
            self.state.lock().links.values().any(|link| link.nexus == reserver.nexus)
        } else {
            self.settle_with(gateway, self.request(&[], None)).await?
        };
        if is_held { Ok(()) } else { self.release_if_unchanged(stored).await }
    }

    pub fn is_lost(&self) -> bool {
        self.is_lost.load(Ordering::Relaxed)
    }

    pub fn lose(&self) {
        self.is_lost.store(true, Ordering::Relaxed);
    }

    /// Passes on the outcome of a call to the disk, and notices a fence.
    pub fn watch<T>(&self, outcome: Result<T, Fault>) -> Result<T, Fault> {
        if matches!(outcome, Err(Fault::Fenced)) {
            self.lose();
        }
        outcome
    }

    pub fn is_idle(&self) -> bool {
        self.state.lock().links.is_empty()
    }

    /// Looks at the record as this gateway knows it.
    pub fn with_record<T>(&self, look: impl FnOnce(&UnitRecord) -> T) -> T {
        look(&self.state.lock().stored.record)
    }

    pub async fn reload(&self) -> Result<Stored, Fault> {
        let stored = self.site.cluster.load(self.serial).await?;
        self.adopt(&stored);
        Ok(stored)
    }

    /// Edits the record, and has every gateway obey it. With `drain`, the writes that they had in flight
    /// have ended too.
    pub async fn change<E: From<Fault>>(
        &self,
        drain: bool,
        edit: impl Fn(&mut UnitRecord) -> Result<(), E>,
    ) -> Result<(), E> {
        for _ in 0..RACES_MAX {
            let before = self.reload().await?;
            let mut after = before.clone();
            edit(&mut after.record)?;
            // Without an edit, the others are still told: an earlier attempt may not have got that far.
            if after.record == before.record || self.store(&mut after).await? {
                let claims: &[Claim] = if drain { &[DRAIN] } else { &[] };
                self.tell_everyone(claims, Some(&after)).await?;
                self.settle_here(claims, None).await;
                return Ok(());
            }
        }
        Err(Fault::Busy.into())
    }

    /// A logical unit reset, which leaves persistent reservations alone.
    pub async fn reset(&self) -> Result<(), Fault> {
        let reset = |record: &mut UnitRecord| {
            (record.reserver, record.descriptor_sense, record.write_protected) = (None, false, false);
            post(record, attention::RESET, Audience::AllBut(0));
            Ok(())
        };
        self.change(true, reset).await
    }

    async fn store(&self, stored: &mut Stored) -> Result<bool, Fault> {
        stored.record.format = FORMAT;
        let Some(version) = self.site.cluster.swap(self.serial, stored).await? else { return Ok(false) };
        stored.version = version;
        self.adopt(stored);
        Ok(true)
    }

    /// Ends the RESERVE of `stored`, unless the record has changed since: it may then hold a new one.
    async fn release_if_unchanged(&self, mut stored: Stored) -> Result<(), Fault> {
        stored.record.reserver = None;
        if self.store(&mut stored).await? {
            self.tell_everyone(&[], Some(&stored)).await?;
        }
        Ok(())
    }

    /// Takes a record if it is newer, and delivers the unit attentions that were posted in between.
    fn adopt(&self, stored: &Stored) {
        let state = &mut *self.state.lock();
        if stored.version <= state.stored.version {
            return;
        }
        let unseen = stored.record.notices_posted.saturating_sub(state.stored.record.notices_posted);
        let notices = &stored.record.notices;
        for notice in &notices[notices.len().saturating_sub(unseen as usize)..] {
            for link in
                state.links.values_mut().filter(|link| (link.nexus == notice.nexus) != notice.for_others)
            {
                link.attend(notice.code as u16);
            }
        }
        state.stored = stored.clone();
    }
}

impl State {
    fn next_number(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }
}

/// The nexuses that a unit attention is for.
pub enum Audience {
    Only(u64),
    AllBut(u64),
}

/// Adds a unit attention to a record. Each gateway delivers it to the sessions that it has at the time.
pub fn post(record: &mut UnitRecord, code: u16, audience: Audience) {
    let (Audience::Only(nexus) | Audience::AllBut(nexus)) = audience;
    record.notices.push(Notice {
        code: code.into(),
        nexus,
        for_others: matches!(audience, Audience::AllBut(_)),
    });
    record.notices.drain(..record.notices.len().saturating_sub(NOTICES_MAX));
    record.notices_posted += 1;
}
