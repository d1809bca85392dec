//! A session as SCSI sees it: an initiator port, a target port, and the units between them.
//!
//! Invariant: a link is never replaced while its LUN exists. If its unit is lost, the session ends, so a
//! write that was queued before a fence cannot run under the next attachment.

use std::collections::HashMap;
use std::sync::Arc;

use cuttle_proto::iscsi;
use parking_lot::Mutex;

use super::{Failure, Sense};
use crate::catalog::{Catalog, fingerprint};
use crate::cluster::Fault;
use crate::unit::{Link, Units};
use crate::{GatewayId, Lun, Name, Rights, Serial, Target};

pub struct Nexus {
    /// The same in every session between these two ports.
    pub id: u64,
    pub initiator_port: String,
    pub target: Name,
    pub gateway: GatewayId,
    /// Only the counters are filled in.
    pub statistics: Mutex<iscsi::Session>,
    initiator: u64,
    units: Arc<Units>,
    view: Mutex<View>,
}

#[derive(Default)]
struct View {
    catalog: Arc<Catalog>,
    rights: Rights,
    /// Whether the initiator has yet to hear that LUNs came or went.
    has_changed: bool,
    links: HashMap<Serial, Arc<Link>>,
}

impl Nexus {
    /// It has no LUNs until the first [`Self::update`].
    pub fn new(initiator: &Name, isid: u64, target: Name, gateway: GatewayId, units: Arc<Units>) -> Self {
        let initiator_port = format!("{initiator},i,0x{isid:012x}");
        Self {
            id: fingerprint(&format!("{initiator_port} {}", target_port(&target, gateway))),
            initiator_port,
            target,
            gateway,
            statistics: Mutex::default(),
            initiator: fingerprint(initiator.as_str()),
            units,
            view: Mutex::default(),
        }
    }

    pub fn target_port(&self) -> String {
        target_port(&self.target, self.gateway)
    }

    pub fn update(&self, catalog: &Arc<Catalog>, rights: Rights) {
        let view = &mut *self.view.lock();
        let inventory = |catalog: &Catalog| {
            let listed =
                |target: &Target| target.luns.iter().map(|(&number, lun)| (number, lun.serial)).collect();
            catalog.targets.get(&self.target).map(listed)
        };
        let (before, after): (Option<Vec<_>>, _) = (inventory(&view.catalog), inventory(catalog));
        view.has_changed |= before.is_some() && before != after;
        view.links.retain(|serial, _| after.iter().flatten().any(|(_, kept)| kept == serial));
        (view.catalog, view.rights) = (catalog.clone(), rights);
    }

    pub fn is_read_only(&self) -> bool {
        self.view.lock().rights.read_only
    }

    pub fn luns(&self) -> Vec<(u16, Lun)> {
        let view = self.view.lock();
        let luns = view.catalog.targets.get(&self.target).into_iter().flat_map(|target| &target.luns);
        luns.map(|(&number, lun)| (number, lun.clone())).collect()
    }

    /// Finds a LUN by its address, which has one level and either the peripheral or the flat form.
    pub fn lun(&self, address: u64) -> Option<(u16, Lun)> {
        let number = Some((address >> 48) as u16 & !0x4000).filter(|_| address << 16 == 0)?;
        Some((number, self.view.lock().catalog.targets.get(&self.target)?.luns.get(&number)?.clone()))
    }

    /// Whether the session may write, as of now, to a LUN that it found earlier.
    pub fn may_write(&self, number: u16, serial: Serial) -> bool {
        let view = self.view.lock();
        let lun = view.catalog.targets.get(&self.target).and_then(|target| target.luns.get(&number));
        !view.rights.read_only && lun.is_some_and(|lun| lun.serial == serial && !lun.read_only)
    }

    pub fn take_change(&self) -> bool {
        std::mem::take(&mut self.view.lock().has_changed)
    }

    pub async fn link(&self, lun: &Lun, is_write: bool) -> Result<Arc<Link>, Failure> {
        let writable = {
            let view = self.view.lock();
            match view.links.get(&lun.serial) {
                // The volume is attached for reading, and this LUN has since come to need more.
                Some(link) if !link.unit.writable && !lun.read_only => return Err(Failure::Lost),
                Some(link) => return Ok(link.clone()),
                None => view.catalog.luns().any(|other| other.serial == lun.serial && !other.read_only),
            }
        };
        let link = match self.units.link(lun, writable, self.id, self.initiator).await {
            Ok(link) => self.view.lock().links.entry(lun.serial).or_insert_with(|| link.into()).clone(),
            Err(Fault::Busy | Fault::Fenced) => return Err(Failure::Busy),
            Err(_) => return Err(Sense::NOT_READY.into()),
        };
        if is_write {
            link.doubt_everything();
        }
        Ok(link)
    }

    /// Gives a unit attention on every unit that the session has used.
    pub fn attend(&self, code: u16) {
        self.view.lock().links.values().for_each(|link| link.attend(code));
    }

    /// Resets a unit on every gateway. A session that may not write to it may not disturb those that do.
    pub async fn reset(&self, number: u16, lun: &Lun) -> Result<(), Failure> {
        if self.may_write(number, lun.serial) {
            self.link(lun, false).await?.unit.reset().await?;
        }
        Ok(())
    }

    /// Call it once the session's commands have ended.
    pub async fn close(&self) {
        let links = std::mem::take(&mut self.view.lock().links);
        for link in links.into_values() {
            link.release().await.ok(); // If not now, then when the unit is next reviewed.
        }
    }
}

fn target_port(target: &Name, gateway: GatewayId) -> String {
    format!("{target},t,0x{:04x}", gateway.portal_group())
}
