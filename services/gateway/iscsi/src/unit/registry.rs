//! The units that a gateway has open.
//!
//! Invariant: a gateway says that it does not have a unit open only when it has no write to it that could
//! still land. So a unit is listed from before its first write until after its last.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cuttle_proto::iscsi::SettleRequest;
use parking_lot::Mutex;

use super::{Link, Site, Unit};
use crate::cluster::Fault;
use crate::{Lun, Serial};

pub struct Units {
    site: Site,
    /// How often an open unit is reviewed, and closed if no session uses it.
    period: Duration,
    slots: Mutex<HashMap<Serial, Arc<Slot>>>,
}

#[derive(Default)]
struct Slot {
    /// Held while the unit opens or closes.
    turn: tokio::sync::Mutex<()>,
    unit: Mutex<Option<Arc<Unit>>>,
}

impl Units {
    pub fn new(site: Site, period: Duration) -> Self {
        Self { site, period, slots: Mutex::default() }
    }

    /// Links a session to a unit, which is opened if need be.
    pub async fn link(&self, lun: &Lun, writable: bool, nexus: u64, initiator: u64) -> Result<Link, Fault> {
        let slot = {
            let mut slots = self.slots.lock();
            slots.retain(|_, slot| Arc::strong_count(slot) > 1);
            slots.entry(lun.serial).or_default().clone()
        };
        let _turn = slot.turn.lock().await;
        if let Some(unit) = slot.open_unit().filter(|unit| unit.writable || !writable) {
            return Ok(Link::new(unit, nexus, initiator));
        }
        slot.close().await;
        let unit = Arc::new(Unit::open(self.site.clone(), lun, writable).await?);
        *slot.unit.lock() = Some(unit.clone());
        if let Err(fault) = unit.join().await {
            slot.close().await;
            return Err(fault);
        }
        tokio::spawn(slot.clone().tend(unit.clone(), self.period));
        Ok(Link::new(unit, nexus, initiator))
    }

    /// Answers another gateway, and returns the number of the unit's opening, or 0.
    pub async fn settle(&self, request: SettleRequest) -> u64 {
        let unit = self.slots.lock().get(&Serial(request.serial)).and_then(|slot| slot.open_unit());
        let Some(unit) = unit else { return 0 };
        unit.answer(request).await;
        unit.opening
    }

    /// Detaches every volume.
    pub async fn close(&self) {
        let slots: Vec<_> = self.slots.lock().values().cloned().collect();
        let close = async |slot: Arc<Slot>| {
            let unit = slot.open_unit();
            if let Some(unit) = unit {
                // Peers go on waiting for its writes until the fence is committed.
                if unit.disk.close().await.is_ok() {
                    unit.lose();
                }
            }
        };
        futures::future::join_all(slots.into_iter().map(close)).await;
    }
}

impl Slot {
    fn open_unit(&self) -> Option<Arc<Unit>> {
        self.unit.lock().clone().filter(|unit| !unit.is_lost())
    }

    /// For a unit that is idle, read-only or fenced.
    async fn close(&self) {
        let unit = self.unit.lock().take();
        if let Some(unit) = unit {
            unit.lose();
            // If this fails, the attachment stays until the unit is next opened or the gateway restarts.
            unit.disk.close().await.ok();
        }
    }

    async fn tend(self: Arc<Self>, unit: Arc<Unit>, period: Duration) {
        while !unit.is_lost() {
            tokio::time::sleep(period).await;
            unit.review().await.ok(); // The cause has been logged, and the next round tries again.
            let _turn = self.turn.lock().await;
            if unit.is_idle() && !unit.is_lost() {
                self.close().await;
            }
        }
    }
}
