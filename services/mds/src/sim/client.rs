//! A client that keeps the protocol, and caches nothing but its leases. It has one call in flight at most.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use cuttle_proto::fs::client_item::Kind as Item;
use cuttle_proto::fs::{
    Call, Change, Deferred, Hello, Lease, Leased, Ready, Reclaim, Release, Welcome, call,
};

use crate::volume::StreamId;

#[derive(Clone, Copy)]
pub struct Held {
    pub lease: Lease,
    pub reach: u64,
    stamp: u64,
}

#[derive(Default)]
pub struct Client {
    pub session: u64,
    pub stream: Option<StreamId>,
    /// Sent, and yet to arrive.
    pub sent: VecDeque<Item>,
    pub is_welcomed: bool,
    pub leases: BTreeMap<u64, Held>,
    pub call: Option<Call>,
    pub unconfirmed: VecDeque<Deferred>,
    pub reserved: Range<u64>,
    pub has_lock: bool,
    sequence: u64,
    resume: bool,
}

impl Client {
    pub fn new(session: u64) -> Self {
        Self { session, ..Self::default() }
    }

    pub fn hello(&mut self, stream: StreamId, new_generation: bool) -> Hello {
        (self.stream, self.is_welcomed) = (Some(stream), false);
        self.sent.clear();
        Hello { session: self.session, resume: self.resume, new_generation, ..Hello::default() }
    }

    pub fn welcomed(&mut self, welcome: Welcome) {
        (self.is_welcomed, self.resume) = (true, true);
        let oldest = self.unconfirmed.front().map_or(self.sequence + 1, |oldest| oldest.sequence);
        assert!(welcome.durable + 1 >= oldest, "a change that was confirmed has been lost");
        self.confirm(welcome.durable);
        self.leases.values_mut().for_each(|held| held.stamp = 0);
        let with =
            |lease| self.leases.iter().filter(|(_, held)| held.lease == lease).map(|(&it, _)| it).collect();
        let [pin, read, write] = [Lease::Pin, Lease::Read, Lease::Write].map(with);
        self.sent.push_back(Item::Reclaim(Reclaim { pin, read, write }));
        self.sent.extend(self.unconfirmed.iter().cloned().map(Item::Deferred));
        self.sent.push_back(Item::Ready(Ready::default()));
        self.sent.extend(self.call.clone().map(Item::Call));
    }

    pub fn confirm(&mut self, durable: u64) {
        self.unconfirmed.retain(|deferred| deferred.sequence > durable);
    }

    pub fn lease(&self, inode: u64) -> Lease {
        self.leases.get(&inode).map_or(Lease::None, |held| held.lease)
    }

    pub fn accept(&mut self, leased: &Leased) {
        let inode = leased.inode.as_ref().unwrap();
        if leased.lease() > Lease::None {
            self.hold(inode.number, leased.lease(), leased.stamp);
        }
        self.leases.entry(inode.number).and_modify(|held| held.reach = inode.reach);
    }

    pub fn hold(&mut self, inode: u64, lease: Lease, stamp: u64) {
        let lease = lease.max(self.lease(inode));
        self.leases.insert(inode, Held { lease, stamp, reach: 0 });
    }

    pub fn release(&mut self, inode: u64, keep: Lease, stamp: u64) {
        let keep = keep.min(self.lease(inode));
        let held = self.leases.remove(&inode);
        let stamp = held.map_or(stamp, |held| held.stamp.max(stamp));
        self.leases.extend(
            held.filter(|_| keep > Lease::None).map(|held| (inode, Held { lease: keep, stamp, ..held })),
        );
        self.sent.push_back(Item::Release(Release { inode, keep: keep.into(), stamp }));
    }

    pub fn start(&mut self, id: u64, kind: call::Kind) {
        self.call = Some(Call { id, kind: Some(kind) });
        self.sent.extend(self.call.clone().map(Item::Call));
    }

    pub fn defer(&mut self, change: Change) {
        self.sequence += 1;
        self.unconfirmed.push_back(Deferred { sequence: self.sequence, change: Some(change) });
        self.sent.extend(self.unconfirmed.back().cloned().map(Item::Deferred));
    }
}
