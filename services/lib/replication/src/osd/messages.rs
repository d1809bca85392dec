//! Messages between OSDs, and the heartbeats that carry read leases.

use std::time::Duration;

use cuttle_model::{BootCount, Epoch, OsdId, PgId};
use cuttle_proto::v1::{self, call, envelope::Body};
use cuttle_store::Device;

use super::Osd;
use crate::error::Result;
use crate::layout::version;
use crate::member;
use crate::node::{Address, Lane, Output};
use crate::replica::{Grant, Replica};
use crate::timing::{LEASE_HELD, LEASE_HONOURED};

/// Calls kept until their map arrives. More are dropped, and come again.
const EARLY_CALLS_MAX: usize = 4096;

impl<D: Device> Osd<D> {
    pub fn receive(&mut self, now: Duration, envelope: v1::Envelope) -> Result<()> {
        self.node.now = now;
        let from = Address { osd: OsdId(envelope.from), boot: BootCount(envelope.from_boot) };
        match envelope.body {
            Some(body)
                if envelope.to_boot == self.boot.count.0
                    && self.node.me.is_none_or(|me| me.osd != from.osd) =>
            {
                self.dispatch(from, body)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn dispatch(&mut self, from: Address, body: Body) -> Result<()> {
        match body {
            Body::Call(call) => self.call(from, call)?,
            _ if self.node.me.is_none() => {}
            Body::Append(append) => {
                self.node.pace.saw_client(self.node.now);
                let local = PgId::unpack(append.pg).and_then(|id| self.pgs.get_mut(&id));
                if let Some(local) = local.filter(|local| local.primary.is_none() && !local.is_stray) {
                    member::append(&mut self.node, &mut local.replica, from, append)?;
                }
            }
            Body::Acks(acks) => {
                self.node.peers.set_room(from.osd, acks.room, acks.essential_room);
                let awake = self.node.awake;
                for ack in acks.acks {
                    if let Some(primary) = self.stir(ack.pg, ack.epoch) {
                        primary.acknowledged(from.osd, ack.sequence, awake);
                    }
                }
            }
            Body::Answer(answer) => {
                if let Some(primary) = self.stir(answer.pg, answer.epoch) {
                    primary.answered(from.osd, answer);
                }
            }
            Body::Ping(ping) => self.pong(from, ping)?,
            Body::Pong(pong) => self.take_pong(from, &pong),
        }
        Ok(())
    }

    pub(super) fn call(&mut self, from: Address, call: v1::Call) -> Result<()> {
        let Some(id) = PgId::unpack(call.pg) else { return Ok(()) };
        let is_query = matches!(call.body, Some(call::Body::Query(_)));
        if self.node.me.is_none() || call.epoch > self.node.map.epoch.0 {
            if is_query && self.early_calls.len() < EARLY_CALLS_MAX {
                if self.early_calls.is_empty() {
                    self.node.outputs.push(Output::NeedMap(Epoch(call.epoch)));
                }
                let kept = self.early_calls.entry(id).or_insert((from, call.clone()));
                if (kept.1.epoch, kept.1.id) < (call.epoch, call.id) {
                    *kept = (from, call);
                }
            }
            return Ok(());
        }
        if !self
            .node
            .map
            .pgs
            .get(&id)
            .is_some_and(|pg| pg.epoch.0 == call.epoch && pg.primary == Some(from.osd))
        {
            return Ok(());
        }
        if is_query {
            self.pgs.entry(id).or_insert_with(|| Replica::absent(id).into()).is_stray = false;
        }
        match self.pgs.get_mut(&id) {
            Some(local) => member::call(&mut self.node, &mut local.replica, from, call),
            None => Ok(()),
        }
    }

    pub(super) fn ping(&mut self) {
        let sent_microseconds = self.node.now.as_micros() as u64;
        for peer in self.node.peers.ids().collect::<Vec<_>>() {
            let primaries = self.pgs.iter().filter_map(|(id, local)| Some((id, local.primary.as_ref()?)));
            let wanting = primaries.filter(|(_, primary)| primary.wants_lease_from(peer));
            let leases = wanting
                .map(|(id, primary)| v1::Lease {
                    pg: id.pack(),
                    epoch: primary.epoch.0,
                    committed: primary.applied(),
                })
                .collect();
            self.node.send(peer, Lane::Heartbeat, Body::Ping(v1::Ping { sent_microseconds, leases }));
        }
    }

    /// Grants the leases of the epochs that this OSD obeys.
    fn pong(&mut self, from: Address, ping: v1::Ping) -> Result<()> {
        if self.is_stalled() {
            return Ok(());
        }
        let mut granted = ping.leases;
        granted.retain(|lease| {
            let local = PgId::unpack(lease.pg).and_then(|id| self.pgs.get_mut(&id));
            let local =
                local.filter(|local| local.replica.info.adopted == lease.epoch && local.primary.is_none());
            local
                .map(|local| {
                    local.replica.grant =
                        Grant { holder: Some(from.osd), until: self.node.now + LEASE_HONOURED }
                })
                .is_some()
        });
        for lease in granted.iter().filter(|lease| lease.committed.is_some()) {
            if let Some(local) = PgId::unpack(lease.pg).and_then(|id| self.pgs.get_mut(&id)) {
                local.replica.settle(&mut self.node, version(lease.committed))?;
            }
        }
        let (room, essential_room) = (self.node.room(), self.node.essential_room());
        let pong = v1::Pong { sent_microseconds: ping.sent_microseconds, granted, room, essential_room };
        self.node.send_to(from, Lane::Heartbeat, Body::Pong(pong));
        Ok(())
    }

    fn take_pong(&mut self, from: Address, pong: &v1::Pong) {
        self.node.peers.heard(from.osd, from.boot, self.node.awake);
        self.node.peers.set_room(from.osd, pong.room, pong.essential_room);
        // The lease counts from when it was asked for, however long the answer took.
        let until = Duration::from_micros(pong.sent_microseconds).min(self.node.now) + LEASE_HELD;
        for lease in &pong.granted {
            if let Some(primary) = self.stir(lease.pg, lease.epoch) {
                primary.granted(from.osd, until);
            }
        }
    }
}
