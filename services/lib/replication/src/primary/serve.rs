//! Orders clients' requests, and replies when it is safe.
//!
//! Invariant: no reply depends on an entry that is not committed, and a read is answered only while the
//! primary holds a lease from every electable member.

use bytes::Bytes;
use cuttle_model::{Epoch, Generation, PgId, Version};
use cuttle_proto::ranges::span;
use cuttle_proto::v1::{self, Outcome, envelope::Body, request::Action};
use cuttle_store::{Device, Piece};
use prost::Message;

use super::{Held, InFlight, Primary, WINDOW_BYTES_MAX, WINDOW_ENTRIES_MAX, plan, read, repair};
use crate::budget::Charge;
use crate::error::Result;
use crate::node::{Deferred, Lane, Node};
use crate::replica::{Replica, Verdict};
use crate::request::{Pending, Refusal};

/// A read whose data the store is fetching.
pub struct ClientRead {
    pub pg: PgId,
    pub epoch: Epoch,
    pub pending: Pending,
    reply: v1::Reply,
    barrier: u64,
}

enum Admission {
    Granted(Option<Charge>),
    Refused(Outcome),
    Later,
}

impl Primary {
    pub fn serve<D: Device>(
        &mut self,
        node: &mut Node<D>,
        replica: &mut Replica,
        mut pending: Pending,
    ) -> Result<()> {
        pending.stalled = None;
        if !self.control.get().active {
            // A PG can be stalled for hours, and must leave room for the requests of the others.
            pending.stalled = node.stalled.charge_within(pending.weight(), node.request_bytes_max / 4);
            match pending.stalled {
                Some(_) => self.waiting.push_back(pending),
                None => node.busy(pending.waiter),
            }
            return Ok(());
        }
        if self.must_wait(&pending) {
            self.waiting.push_back(pending);
            return Ok(());
        }
        // The fence is checked here, where the request takes its place in the order.
        // A clone reads its ancestors' namespaces in its own generation, but writes only its own.
        let is_write = matches!(pending.action, Action::Write(_));
        let may_use = |&namespace| namespace == pending.namespace || !is_write;
        if pending.generation != 0
            && !node.map.generations.get(&Generation(pending.generation)).is_some_and(may_use)
        {
            node.reply(pending.waiter, Refusal::new(Outcome::Fenced, ""));
            return Ok(());
        }
        match &pending.action {
            Action::Write(_) => self.write(node, replica, pending)?,
            Action::List(list) => {
                let reply = read::list(&mut node.store, replica.id, pending.namespace, list)?;
                self.hold(
                    node,
                    Held { barrier: replica.head.sequence, is_read: true, waiter: pending.waiter, reply },
                );
            }
            Action::Read(_) if self.coded.is_some() => {
                node.counters.client_reads += 1;
                self.read_coded(node, pending)?;
            }
            Action::Read(read) => {
                node.counters.client_reads += 1;
                let reply = read::describe(&mut node.store, &pending.key, read)?;
                let last_write = self.window.iter().rev().find(|write| write.object == pending.key);
                let barrier = last_write.map_or(0, |write| write.sequence);
                if let Some(range) = read.data.filter(|range| range.offset < reply.size) {
                    let read = node.store.read(&pending.key, span(&range))?;
                    node.client_reads.insert(
                        read,
                        ClientRead { pg: replica.id, epoch: self.epoch, pending, reply, barrier },
                    );
                } else {
                    self.hold(node, Held { barrier, is_read: true, waiter: pending.waiter, reply });
                }
            }
        }
        Ok(())
    }

    fn must_wait(&self, pending: &Pending) -> bool {
        if self.coded.as_ref().is_some_and(|coded| coded.must_wait(pending)) {
            return true;
        }
        let control = self.control.get();
        let is_locked = || control.locked.contains(&pending.key);
        match pending.action {
            Action::Write(_) => control.paused || self.window_is_full(pending.bytes) || is_locked(),
            _ => pending.repaired && self.repairing.contains_key(&pending.key),
        }
    }

    fn window_is_full(&self, bytes: u64) -> bool {
        self.window.len() >= WINDOW_ENTRIES_MAX || self.window_bytes + bytes > WINDOW_BYTES_MAX
    }

    pub fn finish_read<D: Device>(&mut self, node: &mut Node<D>, read: ClientRead, pieces: Vec<Piece>) {
        let ClientRead { mut pending, mut reply, barrier, .. } = read;
        for piece in pieces {
            match piece {
                Piece::Data { offset, data } => {
                    node.counters.client_read_bytes += data.len() as u64;
                    reply.extents.push(v1::Extent { offset, data });
                }
                Piece::Damaged { offset, length } if pending.repaired && self.lost.contains(&pending.key) => {
                    let detail = format!("no copy of the {length} bytes at offset {offset} is intact");
                    reply = Refusal::new(Outcome::Damaged, detail).into();
                    break;
                }
                Piece::Damaged { .. } => {
                    pending.repaired = true;
                    self.start_repair(pending.key.clone());
                    return self.waiting.push_back(pending);
                }
            }
        }
        self.hold(node, Held { barrier, is_read: true, waiter: pending.waiter, reply });
    }

    pub(super) fn start_repair(&mut self, object: Bytes) {
        let pg = self.control.clone();
        self.repairing.entry(object.clone()).or_insert_with(|| Box::pin(repair::repair(pg, object)));
        self.stirred = true;
    }

    fn write<D: Device>(
        &mut self,
        node: &mut Node<D>,
        replica: &mut Replica,
        pending: Pending,
    ) -> Result<()> {
        let Action::Write(write) = &pending.action else { unreachable!("a write") };
        let reply = match replica.sessions.judge(write, node.map.time) {
            _ if write.born > node.map.time => {
                Refusal::new(Outcome::Invalid, "a write is born after its map").into()
            }
            Verdict::Done(result) => plan::reply(result),
            Verdict::Expired => Refusal::new(Outcome::Expired, "").into(),
            Verdict::Busy => Refusal::new(Outcome::Busy, "").into(),
            Verdict::New => {
                let growth = plan::growth(&mut node.store, &pending.key, write)?;
                let (growth, refusal) = match self.admit(node, growth, write.essential) {
                    Admission::Granted(growth) => (growth, None),
                    Admission::Refused(outcome) => (None, Some(outcome)),
                    Admission::Later => {
                        node.busy(pending.waiter);
                        return Ok(());
                    }
                };
                return match self.coded {
                    Some(_) => self.write_coded(node, pending, growth, refusal),
                    None => self.write_whole(node, replica, pending, growth, refusal),
                };
            }
        };
        self.hold(
            node,
            Held { barrier: replica.head.sequence, is_read: false, waiter: pending.waiter, reply },
        );
        Ok(())
    }

    /// Logs and applies a write to a replicated PG, and sends it on.
    fn write_whole<D: Device>(
        &mut self,
        node: &mut Node<D>,
        replica: &mut Replica,
        pending: Pending,
        growth: Option<Charge>,
        refusal: Option<Outcome>,
    ) -> Result<()> {
        let Pending { action: Action::Write(write), waiter, key, bytes, .. } = pending else {
            unreachable!("a write")
        };
        let is_new = !replica.sessions.knows(&write.session);
        let (predecessor, sequence) = (replica.head, replica.head.sequence + 1);
        let version = Version { epoch: self.epoch, sequence };
        let (mut entry, steps) = plan::plan(&mut node.store, &key, write, version, refusal)?;
        entry.horizon = if is_new { replica.sessions.next_horizon(node.map.time) } else { 0 };
        let encoded = Bytes::from(entry.encode_to_vec());
        if !replica.append(node, &entry, encoded.clone(), (!steps.is_empty()).then_some(&steps))? {
            node.busy(waiter);
            return Ok(());
        }
        node.defer(Deferred::Appended { pg: replica.id, epoch: self.epoch, sequence });
        node.counters.client_writes += 1;
        node.counters.client_written_bytes += steps.iter().map(|step| step.encoded_len() as u64).sum::<u64>();
        let (pg, epoch, predecessor) = (replica.id.pack(), self.epoch.0, Some(predecessor.into()));
        let appends =
            vec![v1::Append { pg, epoch, predecessor, entry: encoded, steps, ..Default::default() }];
        let (result, _charges) = (entry.result.expect("every entry has a result"), [growth, None]);
        self.replicate(
            node,
            version,
            InFlight { sequence, object: key, appends, bytes, waiter, result, _charges },
        );
        Ok(())
    }

    /// Space is promised here, since a member cannot refuse what the primary has logged.
    fn admit<D: Device>(&mut self, node: &Node<D>, bytes: u64, is_essential: bool) -> Admission {
        if bytes == 0 {
            return Admission::Granted(None);
        }
        let mut control = self.control.get();
        let members = control.followers.iter().filter(|follower| follower.electable);
        let room_of = |osd| if is_essential { node.peers.essential_room(osd) } else { node.peers.room(osd) };
        let own_room = if is_essential { node.essential_room() } else { node.room() };
        let room = members.map(|follower| room_of(follower.osd)).fold(own_room, u64::min);
        if room > 0 {
            // A newcomer with no room is let go, rather than fail a write that the members can take.
            control.followers.retain(|follower| follower.electable || room_of(follower.osd) > 0);
        }
        if control.pool().over_quota && !is_essential {
            Admission::Refused(Outcome::OverQuota)
        } else if room == 0 {
            Admission::Refused(Outcome::Full)
        } else {
            // Other primaries draw on the same room.
            node.growth
                .charge_within(bytes, room / 4)
                .map_or(Admission::Later, |charge| Admission::Granted(Some(charge)))
        }
    }

    pub(super) fn replicate<D: Device>(&mut self, node: &mut Node<D>, version: Version, write: InFlight) {
        let mut control = self.control.get();
        for follower in &mut control.followers {
            if follower.acknowledged + 1 == write.sequence {
                follower.progressed = node.awake;
            }
            if let Some(append) = write.appends.get(follower.shard) {
                node.send(follower.osd, Lane::Data, Body::Append(append.clone()));
            }
        }
        control.head = version;
        self.window_bytes += write.bytes;
        self.window.push_back(write);
    }

    pub(super) fn hold<D: Device>(&mut self, node: &mut Node<D>, held: Held) {
        let control = self.control.get();
        if held.barrier <= control.committed && (!held.is_read || control.holds_lease(node.now)) {
            node.reply(held.waiter, held.reply);
        } else {
            self.held.push(held);
        }
    }
}
