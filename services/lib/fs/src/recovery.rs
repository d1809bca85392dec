//! Goes on after a death: that of the process before this one, or that of the session.
//!
//! Invariant: nothing is lost in silence. A successor replays the ledger under the same leases. When the
//! session is lost, its changes are never replayed, and each file that they touched fails its next sync.

use std::sync::Arc;

use cuttle_proto::fs::{self as wire, Lease, call};
use rustc_hash::FxHashSet;
use rustix::io::Errno;
use tonic::Status;

use crate::calls::{Delivery, Pending, Reply, Unconfirmed, check};
use crate::ledger::{Found, OpenRecord, Outcome, Record};
use crate::state::{Shared, State};

/// Inodes whose loss no sync has reported. Past it, only handles and a flush of everything report one.
const LOST_MAX: usize = 1 << 16;

impl Shared {
    /// If a predecessor began the call with this tag, waits for it, and returns the inode that it created.
    pub async fn replay(self: &Arc<Self>, tag: u64) -> Result<Option<u64>, Errno> {
        if tag == 0 || self.lock().ledger.outcome(tag).is_none() {
            return Ok(None);
        }
        let outcome = self.until(|state| state.ledger.outcome(tag).flatten()).await?;
        check(outcome.errno).map(|()| Some(outcome.number))
    }
}

impl State {
    pub fn save_session(&mut self) {
        let new = self.ledger.put(0, || Record::Session(self.session.clone()), &[]);
        let old = std::mem::replace(&mut self.session_place, new);
        self.ledger.free(old);
    }

    /// Takes over a predecessor's records. Little is known of the inodes that it was changing, so their leases
    /// count as recalled: they go back once the changes are durable.
    pub fn inherit(&mut self, records: Vec<Found>) {
        for Found { place, record, tag, data } in records {
            let mut written = Vec::new();
            let replaced = match record {
                Record::Session(_) => std::mem::replace(&mut self.session_place, place),
                Record::Deferred(record) => {
                    self.deferred = record.deferred.sequence;
                    written.clone_from(&record.inodes);
                    written.iter().for_each(|&inode| self.node(inode).deferred = record.deferred.sequence);
                    self.unconfirmed.push_back(Unconfirmed { record, tag, place, growth: 0 });
                    None
                }
                Record::Call(call) => {
                    self.enlist(Pending { call, tag, place, repeated: true, caller: None, permit: None });
                    None
                }
                Record::Write(write) => {
                    written.push(write.inode.number);
                    self.buffer(write.inode.number, write.offset, &data, (place, tag), 0);
                    let number = write.inode.number;
                    self.node(number).inode = write.inode;
                    None
                }
                Record::Open(open) => {
                    let old = self.handles.insert(open.handle, (open, place));
                    let node = self.node(open.inode);
                    node.lease = node.lease.max(Lease::Pin);
                    node.opens += u32::from(old.is_none());
                    old.and_then(|(_, place)| place)
                }
                Record::Locker(locker) => {
                    let key = (locker.inode, locker.owner, locker.flock);
                    self.lockers.insert(key, (locker, place)).and_then(|(_, place)| place)
                }
                Record::Lost(lost) => {
                    let errno = check(lost.errno).err().unwrap_or(Errno::IO);
                    self.lost.insert(lost.number, (errno, place)).and_then(|(_, place)| place)
                }
                Record::Receipt(_) => place,
            };
            self.ledger.free(replaced);
            for inode in written {
                let node = self.node(inode);
                // With no links it would pass for removed, and its data be dropped.
                (node.lease, node.recall, node.inode.links) = (Lease::Write, Some(Lease::Pin), 1);
            }
        }
        self.save_session();
    }

    /// Makes the next sync of an inode fail.
    pub fn lose(&mut self, inode: u64, errno: Errno) {
        if self.lost.len() < LOST_MAX && !self.lost.contains_key(&inode) {
            let record = || Record::Lost(Outcome { errno: errno.raw_os_error(), number: inode });
            self.lost.insert(inode, (errno, self.ledger.put(0, record, &[])));
        }
    }

    /// Reports a loss, once.
    pub fn take_loss(&mut self, inode: u64) -> Result<(), Errno> {
        let Some((errno, place)) = self.lost.remove(&inode) else { return Ok(()) };
        self.ledger.free(place);
        Err(errno)
    }

    /// Drops all that the session held, and prepares another. The losses go on record before anything else.
    pub fn lose_session(&mut self, cause: &Status) -> Vec<Delivery> {
        let changed = self.unconfirmed.iter().flat_map(|change| &change.record.inodes);
        let changed: FxHashSet<u64> = changed.chain(self.buffers.keys()).copied().collect();
        tracing::warn!(
            volume = self.session.hello.volume,
            inodes_with_lost_changes = changed.len(),
            "opening a new session, since the old one has ended: {}",
            cause.message()
        );
        changed.iter().for_each(|&inode| self.lose(inode, Errno::IO));
        let locked: FxHashSet<u64> = self.lockers.keys().map(|key| key.0).collect();
        for (open, place) in self.handles.values_mut() {
            if changed.contains(&open.inode) || locked.contains(&open.inode) {
                *open = OpenRecord { broken: true, ..*open };
                let new = self.ledger.put(0, || Record::Open(*open), &[]);
                self.ledger.free(std::mem::replace(place, new));
            }
        }
        std::mem::take(&mut self.lockers).into_values().for_each(|(_, place)| self.ledger.free(place));
        for buffer in std::mem::take(&mut self.buffers).into_values() {
            buffer.retire(&mut self.ledger);
        }
        for change in std::mem::take(&mut self.unconfirmed) {
            self.ledger.retire(change.place, change.tag, None);
        }
        // A change may or may not have run. Anything else is simply asked again.
        let is_doubtful = |_: &u64, pending: &mut Pending| {
            matches!(pending.call.kind, Some(call::Kind::Change(_) | call::Kind::SetLock(_)))
        };
        let (errno, mut deliveries) = (Errno::IO.raw_os_error(), Vec::new());
        for (_, pending) in self.calls.extract_if(.., is_doubtful) {
            self.ledger.retire(pending.place, pending.tag, Some(Outcome { errno, number: 0 }));
            deliveries.push((
                pending.caller,
                Reply { answer: wire::Answer { errno, ..Default::default() }, hold: None },
            ));
        }
        self.cancelled.clear();
        self.reserved.clear();
        self.nodes.clear();
        self.order.clear();
        for inode in self.handles.values().map(|(open, _)| open.inode).collect::<Vec<_>>() {
            self.node(inode).opens += 1;
        }
        (self.deferred, self.sent, self.durable, self.growth, self.buffered_bytes) = (0, 0, 0, 0, 0);
        self.valid_until = Default::default();
        self.era += 1;
        self.counters.sessions_lost += 1;
        let hello = &mut self.session.hello;
        (hello.session, hello.resume, hello.new_generation) =
            (rand::random_range(1..=u64::MAX), false, false);
        self.save_session();
        deliveries
    }
}
