//! What goes wrong.

use std::time::Duration;

use cuttle_mon::leader::Leader;
use cuttle_mon::state::{Command, Reply};
use cuttle_proto::v1;
use rand::Rng;
use rand::seq::{IndexedRandom, IteratorRandom};

use crate::monitor::POOL_NAME;
use crate::network::Host;
use crate::scenario::{Disaster, VICTIM};
use crate::world::{Checked, Event, World};

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Fault {
    Crash,
    PowerLoss,
    /// Every machine loses power at once.
    Blackout,
    SyncError,
    Freeze,
    /// An OSD, and perhaps a second and some clients, lose touch with the rest.
    Partition,
    OneWayCut,
    MonitorOutage,
    /// Another client takes the volume, while the last one goes on writing.
    Takeover,
    AddOsd,
    OutOrIn,
    Scrub,
    Wipe,
    RestoreImage,
    DataRot,
    AnyRot,
    MisdirectedWrite,
}

impl Fault {
    pub const TRANSIENT: [Self; 11] = [
        Self::PowerLoss,
        Self::Blackout,
        Self::SyncError,
        Self::Freeze,
        Self::Partition,
        Self::OneWayCut,
        Self::MonitorOutage,
        Self::Takeover,
        Self::AddOsd,
        Self::OutOrIn,
        Self::Scrub,
    ];
    pub const DESTRUCTIVE: [Self; 4] = [Self::Wipe, Self::RestoreImage, Self::DataRot, Self::DataRot];
    pub const LOG_DAMAGE: [Self; 2] = [Self::AnyRot, Self::MisdirectedWrite];
}

impl World {
    pub fn inject_fault(&mut self) -> Checked {
        if !self.faulty {
            return Ok(());
        }
        let gap = self.up_to(2 * self.scenario.fault_gap);
        self.after(gap, Host::Monitor, Event::Fault);
        let fault = *self.scenario.faults.choose(&mut self.rng).expect("every scenario has crashes");
        let spares = self.scenario.spares_the_others;
        if spares && matches!(fault, Fault::Blackout | Fault::Partition | Fault::OneWayCut) {
            return Ok(());
        }
        let osd = if spares { VICTIM } else { self.rng.random_range(0..self.machines.len()) };
        let longest = if self.rng.random_bool(0.4) { 400 } else { 9000 };
        let outage = self.up_to(Duration::from_millis(longest));
        tracing::info!("FAULT {fault:?}, osd {osd}, for {outage:?}");
        let name = self.apply_fault(fault, osd, outage)?;
        self.count(name);
        Ok(())
    }

    fn apply_fault(&mut self, fault: Fault, osd: usize, outage: Duration) -> Checked<&'static str> {
        let until = self.now + outage;
        Ok(match fault {
            Fault::Crash => {
                self.stop_osd(osd, false, outage);
                "crash"
            }
            Fault::PowerLoss => {
                self.stop_osd(osd, true, outage);
                "power loss"
            }
            Fault::Blackout => {
                for osd in 0..self.machines.len() {
                    let outage = self.up_to(outage);
                    self.stop_osd(osd, true, outage);
                }
                "blackout"
            }
            Fault::SyncError => {
                self.machines[osd].may_fail = true;
                self.machines[osd].disk.fail_next_sync();
                "sync error"
            }
            Fault::Freeze => {
                self.frozen.insert(Host::Osd(osd), until);
                "freeze"
            }
            Fault::Partition => {
                self.partition(osd, until);
                "partition"
            }
            Fault::OneWayCut => {
                let other = *self.hosts().choose(&mut self.rng).expect("not empty");
                let (from, to) =
                    if self.rng.random() { (Host::Osd(osd), other) } else { (other, Host::Osd(osd)) };
                self.network.cut(from, to, until);
                "one-way cut"
            }
            Fault::MonitorOutage => {
                self.frozen.insert(Host::Monitor, until);
                self.monitor.leader = Leader::new(self.rng.random(), self.now);
                "monitor outage"
            }
            Fault::Takeover => {
                self.hand_over_volume()?;
                "takeover"
            }
            Fault::AddOsd => {
                (self.machines.len() < self.scenario.osds_max).then(|| self.add_machine());
                "add osd"
            }
            Fault::OutOrIn => {
                let out = self.rng.random();
                self.set_out(osd, out);
                "out or in"
            }
            Fault::Scrub if self.rng.random() => {
                self.monitor.skipped_seconds += self.rng.random_range(1..8) * 24 * 3600;
                "days pass"
            }
            Fault::Scrub => {
                let request_id = self.request_id();
                self.commit(&Command::ScrubPool(v1::ScrubPoolRequest {
                    request_id,
                    name: POOL_NAME.into(),
                }))?;
                "scrub"
            }
            _ => self.harm_victim(fault, outage),
        })
    }

    fn harm_victim(&mut self, fault: Fault, outage: Duration) -> &'static str {
        if matches!(fault, Fault::Wipe | Fault::RestoreImage) {
            self.stop_osd(VICTIM, true, outage);
        }
        let victim = &mut self.machines[VICTIM];
        victim.may_be_corrupt |= Fault::LOG_DAMAGE.contains(&fault);
        match fault {
            Fault::Wipe => {
                victim.disk.wipe();
                victim.image = None;
                "wipe"
            }
            Fault::RestoreImage => match victim.image.take() {
                Some(image) => {
                    victim.disk.restore(&image);
                    "restore image"
                }
                None => {
                    victim.image = Some(victim.disk.fork());
                    "take image"
                }
            },
            Fault::DataRot => {
                for _ in 0..4 {
                    victim.disk.rot_data_block();
                }
                victim.disk.break_data_block();
                "data rot"
            }
            Fault::AnyRot => {
                victim.disk.rot_any_block();
                "any rot"
            }
            _ => {
                victim.disk.misdirect_next_write();
                "misdirected write"
            }
        }
    }

    fn hosts(&self) -> Vec<Host> {
        let others = (0..self.machines.len()).map(Host::Osd).chain((0..self.clients.len()).map(Host::Client));
        others.chain([Host::Monitor]).collect()
    }

    fn partition(&mut self, osd: usize, until: Duration) {
        let (inside, outside): (Vec<_>, Vec<_>) = self.hosts().into_iter().partition(|&host| match host {
            Host::Osd(index) => index == osd || self.rng.random_bool(0.15),
            Host::Client(_) => self.rng.random_bool(0.4),
            Host::Monitor => false,
        });
        for (&one, &other) in inside.iter().flat_map(|one| outside.iter().map(move |other| (one, other))) {
            self.network.cut(one, other, until);
            self.network.cut(other, one, until);
        }
        if self.rng.random() {
            // A firewall that rejects makes a living OSD look dead at once.
            self.reject(osd, &outside);
        }
    }

    fn reject(&mut self, osd: usize, outside: &[Host]) {
        let Some((id, boot)) = self.machines[osd].osd.as_ref().and_then(|osd| osd.identity()) else { return };
        for &host in outside.iter().filter(|host| matches!(host, Host::Osd(_))) {
            let refusal = Box::new(crate::network::Message::Refused(id, boot));
            self.after(Duration::from_millis(5), host, Event::Message(Host::Osd(osd), refusal));
        }
    }

    fn set_out(&mut self, osd: usize, out: bool) {
        let request = v1::UpdateOsdRequest {
            request_id: self.request_id(),
            osd: osd as u32,
            out: Some(out),
            weight: None,
        };
        // The monitors refuse an OSD that has not joined, and one that the data cannot do without.
        self.commit(&Command::UpdateOsd(request)).ok();
    }

    /// Destroys some disks, and replaces them with blank ones.
    pub fn destroy_disks(&mut self, disaster: Disaster) -> Vec<usize> {
        let (all, redundancy) = (0..self.machines.len(), self.scenario.redundancy);
        let spare = usize::from(redundancy.size() - redundancy.data_shards());
        let doomed: Vec<_> = match disaster {
            Disaster::Sudden => all.filter(|_| self.rng.random_bool(0.6)).collect(),
            Disaster::Bearable => all.choose_multiple(&mut self.rng, spare),
            Disaster::Unbearable => all.choose_multiple(&mut self.rng, spare + 1),
        };
        tracing::info!("FAULT: osds {doomed:?} are destroyed");
        for &osd in &doomed {
            self.stop_osd(osd, true, Duration::from_secs(5));
            self.machines[osd].disk.wipe();
        }
        doomed
    }

    /// Returns whether the monitors warned that writes may be lost.
    pub fn declare_lost(&mut self, osds: &[usize]) -> bool {
        let mut warned = false;
        for &osd in osds {
            let request =
                v1::LoseOsdRequest { request_id: self.request_id(), osd: osd as u32, dry_run: false };
            // They refuse it if the cluster has healed without that disk.
            warned |= matches!(self.commit(&Command::LoseOsd(request)), Ok(Reply::LoseOsd(reply)) if !reply.pgs.is_empty());
            self.set_out(osd, false);
        }
        self.count(if warned { "disaster with loss" } else { "disaster without loss" });
        warned
    }

    pub fn stop_faults(&mut self) {
        tracing::info!("the faults stop");
        self.faulty = false;
        self.network.mend();
        (0..self.machines.len()).for_each(|osd| self.set_out(osd, false));
    }
}
