//! An OSD's machine: a disk, a clock that drifts, and a process that comes and goes.

use std::time::Duration;

use cuttle_model::{BootCount, Epoch, Level, OsdId};
use cuttle_proto::v1::{self, boot_reply, call, envelope::Body};
use cuttle_proto::{encode_location, encode_uuid};
use cuttle_replication::{Access, ClientId, Fatal, Lane, Osd, Output, TICK};
use cuttle_store::sim::SimDisk;
use cuttle_store::{OpenError, Options, Store};
use rand::Rng;
use uuid::Uuid;

use crate::monitor::CLUSTER;
use crate::network::{Host, Message};
use crate::world::{Checked, Event, World};

const DISK_BYTES: u64 = 12 << 20;
const REQUEST_BYTES_MAX: u64 = 4 << 20;

pub struct Machine {
    pub disk: SimDisk,
    pub osd: Option<Osd<SimDisk>>,
    /// The disk as it was at an earlier stop.
    pub image: Option<SimDisk>,
    /// Whether a fault has given it a reason to stop, and whether to find its store corrupt.
    pub may_fail: bool,
    pub may_be_corrupt: bool,
    booting: Option<v1::BootRequest>,
    clock_rate: f64,
    ticks: u64,
    disk_is_scheduled: bool,
}

impl World {
    pub fn add_machine(&mut self) {
        let host = Host::Osd(self.machines.len());
        self.machines.push(Machine {
            disk: SimDisk::new(DISK_BYTES, self.rng.random()),
            osd: None,
            image: None,
            may_fail: false,
            may_be_corrupt: false,
            booting: None,
            clock_rate: self.rng.random_range(0.96..1.04),
            ticks: 0,
            disk_is_scheduled: false,
        });
        let delay = self.up_to(TICK);
        self.after(delay, host, Event::Start);
        self.after(delay, host, Event::Tick);
    }

    /// Ends the process, and starts it again after `outage`.
    pub fn stop_osd(&mut self, index: usize, loses_power: bool, outage: Duration) {
        let machine = &mut self.machines[index];
        let identity = machine.osd.as_ref().and_then(Osd::identity);
        if loses_power {
            machine.disk.power_loss()
        } else {
            machine.disk.crash()
        }
        (machine.osd, machine.booting) = (None, None);
        self.frozen.remove(&Host::Osd(index));
        if let Some((id, boot)) = identity.filter(|_| !loses_power) {
            self.send(Host::Osd(index), Host::Monitor, Message::Disconnected(id, boot));
        }
        self.after(outage, Host::Osd(index), Event::Start);
    }

    pub fn osd_event(&mut self, index: usize, event: Event) -> Checked {
        match event {
            Event::Tick => self.after(TICK, Host::Osd(index), Event::Tick),
            Event::Start if self.machines[index].osd.is_none() => self.start_osd(index)?,
            Event::Disk => self.machines[index].disk_is_scheduled = false,
            _ => {}
        }
        let Some(mut osd) = self.machines[index].osd.take() else {
            self.refuse(index, event);
            return Ok(());
        };
        let outcome = self.feed(index, &mut osd, event);
        self.machines[index].osd = Some(osd);
        match outcome {
            Ok(()) => Ok(()),
            Err(error) => self.osd_failed(index, &error),
        }
    }

    fn osd_failed(&mut self, index: usize, error: &dyn std::error::Error) -> Checked {
        let machine = &mut self.machines[index];
        tracing::info!(%error, "stopping");
        if !machine.may_fail && !machine.may_be_corrupt {
            return Err(format!("osd {index} failed with no cause: {error}"));
        }
        self.stop_osd(index, true, Duration::from_millis(500));
        if error.to_string().contains("corrupt") && self.machines[index].may_be_corrupt {
            self.count("corrupt store replaced");
            self.machines[index].disk.wipe();
        }
        Ok(())
    }

    fn clock(&self, index: usize) -> Duration {
        Duration::from_secs(1000 * index as u64) + self.now.mul_f64(self.machines[index].clock_rate)
    }

    fn start_osd(&mut self, index: usize) -> Checked {
        let (disk, id) = (self.machines[index].disk.clone(), Uuid::from_u128(self.rng.random()));
        let opened = Store::open(disk, CLUSTER, id, Options::small());
        match opened.map(|store| Osd::open(store, REQUEST_BYTES_MAX, self.rng.random(), self.clock(index))) {
            Ok(Ok(osd)) => self.machines[index].osd = Some(osd),
            Ok(Err(error)) => self.osd_failed(index, &error)?,
            // Damage to both labels leaves nothing that says whose disk it is.
            Err(OpenError::Foreign) => self.osd_failed(index, &OpenError::Corrupt { what: "label" })?,
            Err(error) => self.osd_failed(index, &error)?,
        }
        Ok(())
    }

    fn refuse(&mut self, index: usize, event: Event) {
        let Event::Message(from, message) = event else { return };
        let boot = match *message {
            Message::Peer(v1::Envelope { to_boot, body: Some(Body::Ping(_)), .. }) => to_boot,
            Message::Request(_) => 0,
            _ => return,
        };
        self.send(Host::Osd(index), from, Message::Refused(OsdId(index as u32), BootCount(boot)));
    }

    fn feed(&mut self, index: usize, osd: &mut Osd<SimDisk>, event: Event) -> Result<(), Fatal> {
        let now = self.clock(index);
        match event {
            Event::Tick => {
                osd.tick(now)?;
                self.call_monitors(index, osd);
            }
            Event::Disk => drop(self.machines[index].disk.step()),
            Event::Message(from, message) => match (from, *message) {
                (_, Message::Map(map)) => osd.set_map(now, map)?,
                (_, Message::Peer(envelope)) => osd.receive(now, envelope)?,
                (_, Message::Refused(peer, boot)) => osd.peer_refused(peer, boot),
                (Host::Client(client), Message::Request(request)) => {
                    osd.request(now, ClientId(client as u64), &Access::Everything, request)?;
                }
                (_, Message::BootReply(nonce, v1::BootReply { outcome })) => {
                    let is_final = !matches!(outcome, Some(boot_reply::Outcome::WaitMilliseconds(_)));
                    match self.machines[index]
                        .booting
                        .take_if(|request| is_final && request.nonce == nonce)
                        .and(outcome)
                    {
                        Some(boot_reply::Outcome::Booted(booted)) => {
                            osd.booted(now, OsdId(booted.osd), Epoch(booted.map_epoch))?
                        }
                        Some(boot_reply::Outcome::Stale(recorded)) => {
                            self.count("stale boot");
                            osd.boot_was_stale(BootCount(recorded))?;
                        }
                        _ => {}
                    }
                }
                (_, other) => unreachable!("{other:?} is not for an OSD"),
            },
            _ => {}
        }
        osd.poll(now)?;
        for output in osd.outputs().collect::<Vec<_>>() {
            self.carry_out(index, osd, output);
        }
        if self.machines[index].disk.has_pending()
            && !std::mem::replace(&mut self.machines[index].disk_is_scheduled, true)
        {
            let latency = self.up_to(self.scenario.disk_latency);
            self.after(latency, Host::Osd(index), Event::Disk);
        }
        Ok(())
    }

    fn call_monitors(&mut self, index: usize, osd: &Osd<SimDisk>) {
        let machine = &mut self.machines[index];
        machine.ticks += 1;
        let message = match (&machine.booting, osd.identity()) {
            _ if !machine.ticks.is_multiple_of(5) => return,
            (Some(request), _) => Message::Boot(request.clone()),
            (None, Some((id, boot))) => {
                let (suspicions, pgs) = (osd.suspicions(), osd.reports().collect());
                let (load, pools) = (Some(osd.fill()), osd.pool_spaces());
                Message::Beat(v1::Beat {
                    osd: id.0,
                    boot: boot.0,
                    load,
                    suspicions,
                    pgs,
                    pools,
                    traffic: None,
                })
            }
            (None, None) => return,
        };
        self.send(Host::Osd(index), Host::Monitor, message);
    }

    fn carry_out(&mut self, index: usize, osd: &Osd<SimDisk>, output: Output) {
        let (to, message) = match output {
            Output::Reply(client, reply) => (Host::Client(client.0 as usize), Message::Reply(reply)),
            Output::Send(peer, lane, envelope) => {
                self.note_call(peer, lane, &envelope);
                (Host::Osd(peer.0 as usize), Message::Peer(envelope))
            }
            Output::Propose(id, boot, proposal) => (
                Host::Monitor,
                Message::Propose(v1::ProposeRequest { osd: id.0, boot: boot.0, proposals: vec![proposal] }),
            ),
            Output::Boot { count, nonce } => {
                let address = format!("osd-{index}:1");
                let request = v1::BootRequest {
                    format_level: cuttle_model::FORMAT_LEVEL,
                    store: encode_uuid(osd.store().label().store),
                    boot: count.0,
                    nonce,
                    osd: Some(index as u32),
                    peer_address: address.clone(),
                    address,
                    location: encode_location(&[(Level::Host, format!("host-{index}"))].into()),
                    class: "ssd".into(),
                    capacity_bytes: DISK_BYTES,
                    joined: osd.has_joined(),
                };
                self.machines[index].booting = Some(request.clone());
                (Host::Monitor, Message::Boot(request))
            }
            Output::NeedMap(_) => return,
        };
        self.send(Host::Osd(index), to, message);
    }

    fn note_call(&mut self, peer: OsdId, lane: Lane, envelope: &v1::Envelope) {
        let Some(Body::Call(v1::Call { pg, epoch, body: Some(body), .. })) = &envelope.body else { return };
        let name = match body {
            call::Body::Query(_) => "query",
            call::Body::Extend(_) | call::Body::Tail(_) => "roll forward",
            call::Body::Enlist(_) => "enlist",
            call::Body::Survey(_) => "survey",
            call::Body::Import(_) => "import",
            call::Body::Complete(_) => "complete",
            call::Body::Mend(_) => "mend",
            call::Body::Distrust(_) => "distrust",
            call::Body::Stage(_) => "stage again",
            call::Body::Clear(_) => "change shard",
            call::Body::Scrubbed(_) => "scrubbed",
            _ => return,
        };
        tracing::debug!(pg = ?cuttle_model::PgId::unpack(*pg), epoch, ?lane, "{name} to {peer}");
        self.count(name);
    }
}
