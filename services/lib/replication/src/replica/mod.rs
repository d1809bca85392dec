//! This OSD's copy of one PG: its promises, log and sessions.
//!
//! Invariant: memory changes only after the store has taken the matching transaction, and nobody is
//! told of a change before it is durable.

mod sessions;
mod staging;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use cuttle_model::{Epoch, OsdId, PgId, Version};
use cuttle_proto::v1::{self, step};
use cuttle_store::{Device, Op, Stat, Store, Transaction};
use prost::Message;
pub use sessions::{Sessions, Verdict};
pub use staging::{last_entry, staged_version};

use crate::erasure::{BLOCK, outline};
use crate::error::{Fatal, Result, decode};
use crate::layout::{self, version};
use crate::node::Node;

/// Entries kept while the PG is whole. Members differ by at most a primary's window, and this is
/// several of those. Most entries are trimmed before the store ever indexes them.
pub const LOG_ENTRIES_SHORT: u64 = 384;
/// Entries kept while a member is away, so that it can return by copying only the ranges it missed.
pub const LOG_ENTRIES_LONG: u64 = 16_384;
/// Entries between trims, each of which also stores the sessions.
const TRIM_INTERVAL: u64 = 128;
/// The most of a log that is read at once. Entries are small unless they name many keys. It exceeds a
/// primary's window, and fits twice in a message or a transaction.
pub const LOG_READ_BYTES_MAX: usize = 10 << 20;

pub struct Replica {
    pub id: PgId,
    pub info: v1::ReplicaInfo,
    pub head: Version,
    /// In an erasure-coded PG, the writes after the head, oldest first.
    pub staged: VecDeque<v1::Staged>,
    pub sessions: Sessions,
    /// The last read lease that this copy granted.
    pub grant: Grant,
    /// The last call of this epoch that must not run out of order, and its answer.
    pub last_call: Option<Box<v1::Answer>>,
    /// Whether this epoch's primary knows that the copy is not complete, and is filling it.
    pub enlisted: bool,
    pub keeps_long_log: bool,
    /// Objects with a range that no member could supply, as far as this OSD has seen as primary.
    pub damaged: BTreeSet<Bytes>,
    pub repairs: u64,
    key: Bytes,
}

/// A primary asks for leases only once it has waited out all earlier ones, so the last grant is the
/// only one that matters.
#[derive(Clone, Copy, Default)]
pub struct Grant {
    /// Unknown after a restart.
    pub holder: Option<OsdId>,
    pub until: Duration,
}

impl Replica {
    /// A PG of which the store has nothing. It is not complete: a missing PG is never an empty one.
    pub fn absent(id: PgId) -> Self {
        Self {
            id,
            info: v1::ReplicaInfo::default(),
            head: Version::NONE,
            staged: VecDeque::new(),
            sessions: Sessions::default(),
            grant: Grant::default(),
            last_call: None,
            enlisted: false,
            keeps_long_log: false,
            damaged: BTreeSet::new(),
            repairs: 0,
            key: layout::pg_key(id),
        }
    }

    pub fn load<D: Device>(store: &mut Store<D>, id: PgId, head: Version, grant: Grant) -> Result<Self> {
        let mut replica = Self { head, grant, ..Self::absent(id) };
        let info =
            store.value(&replica.key, &layout::INFO)?.ok_or(Fatal::Undecodable { record: "PG record" })?;
        replica.info = decode("PG record", info)?;
        let records = store.keys(&replica.key, layout::SESSIONS[0], layout::SESSIONS[1], usize::MAX)?;
        let records: Result<Vec<_>> =
            records.into_iter().map(|(_, value)| decode("session", value)).collect();
        replica.sessions = Sessions::new(records?, replica.info.horizon);
        for sequence in replica.info.sessions_through + 1..=head.sequence {
            let entry = replica.entry(store, sequence)?.ok_or(Fatal::Undecodable { record: "log" })?;
            replica.sessions.apply(&entry);
        }
        replica.load_staged(store)?;
        Ok(replica)
    }

    /// Whether it holds shards. One that has no position in a code has no object of such a PG either.
    pub fn is_coded(&self) -> bool {
        self.info.shard.is_some()
    }

    /// What users count an object as: its data that is not holes, in whole blocks.
    pub fn data_bytes<D: Device>(&self, store: &mut Store<D>, object: &[u8], stat: &Stat) -> Result<u64> {
        if !self.is_coded() {
            return Ok(stat.allocated);
        }
        Ok(outline::totals(store, &layout::shard_key(object))?.bytes.next_multiple_of(BLOCK))
    }

    pub fn adopted(&self) -> Epoch {
        Epoch(self.info.adopted)
    }

    pub fn entry<D: Device>(&self, store: &mut Store<D>, sequence: u64) -> Result<Option<v1::Entry>> {
        store.value(&self.key, &layout::log_key(sequence))?.map(|value| decode("log", value)).transpose()
    }

    /// The entries after `sequence`, oldest first. If the log or the limit ends sooner, only the newest.
    pub fn entries_after<D: Device>(&self, store: &mut Store<D>, sequence: u64) -> Result<Vec<v1::Entry>> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for sequence in (sequence..self.head.sequence).rev().map(|before| before + 1) {
            let Some(entry) = self.entry(store, sequence)? else { break };
            bytes += entry.encoded_len();
            if bytes > LOG_READ_BYTES_MAX {
                break;
            }
            entries.push(entry);
        }
        entries.reverse();
        Ok(entries)
    }

    /// Every entry after `point`, if that is in this copy's history and they can all be read.
    pub fn continuation<D: Device>(
        &self,
        store: &mut Store<D>,
        point: Version,
    ) -> Result<Option<Vec<v1::Entry>>> {
        if !self.continues(store, point)? {
            return Ok(None);
        }
        let entries = self.entries_after(store, point.sequence)?;
        Ok((point.sequence + entries.len() as u64 == self.head.sequence).then_some(entries))
    }

    pub fn recent_entries<D: Device>(&self, store: &mut Store<D>) -> Result<Vec<v1::Entry>> {
        self.entries_after(store, self.head.sequence.saturating_sub(LOG_ENTRIES_SHORT))
    }

    /// Whether `point` is in this copy's history, and the log has everything after it.
    pub fn continues<D: Device>(&self, store: &mut Store<D>, point: Version) -> Result<bool> {
        Ok(match point {
            _ if point == self.head => true,
            Version::NONE => self.entry(store, 1)?.is_some(),
            _ => self.entry(store, point.sequence)?.is_some_and(|entry| version(entry.version) == point),
        })
    }

    /// Stores `info`, atomically with `transaction`.
    pub fn set_info<D: Device>(
        &mut self,
        node: &mut Node<D>,
        mut transaction: Transaction,
        info: v1::ReplicaInfo,
    ) -> Result<()> {
        self.push_info(&mut transaction, &info);
        node.submit(transaction)?;
        self.info = info;
        Ok(())
    }

    pub fn push_info(&self, transaction: &mut Transaction, info: &v1::ReplicaInfo) {
        transaction.push(self.key.clone(), Op::SetKey(layout::INFO, info.encode_to_vec().into()));
    }

    /// Logs one write, and applies its steps if they are given. Returns false if the store has no room.
    pub fn append<D: Device>(
        &mut self,
        node: &mut Node<D>,
        entry: &v1::Entry,
        encoded: Bytes,
        steps: Option<&[v1::Step]>,
    ) -> Result<bool> {
        let mut transaction = Transaction::new();
        if let Some(steps) = steps {
            for op in steps.iter().filter_map(|step| step.kind.clone().map(op)) {
                transaction.push(entry.object.clone(), op);
            }
            if entry.exists {
                transaction.push(entry.object.clone(), Op::Tag(layout::tag(version(entry.version))));
            }
        }
        self.extend(node, transaction, [(entry, encoded)])
    }

    /// Logs entries, atomically with `transaction`. Returns false if the store has no room.
    pub fn extend<'a, D: Device>(
        &mut self,
        node: &mut Node<D>,
        mut transaction: Transaction,
        entries: impl IntoIterator<Item = (&'a v1::Entry, Bytes)> + Clone,
    ) -> Result<bool> {
        let mut head = self.head;
        for (entry, encoded) in entries.clone() {
            head = version(entry.version);
            transaction.push(self.key.clone(), Op::SetKey(layout::log_key(head.sequence), encoded));
        }
        transaction.push(self.key.clone(), Op::Tag(layout::tag(head)));
        if !node.try_submit(transaction)? {
            return Ok(false);
        }
        self.head = head;
        for (entry, _) in entries {
            self.sessions.apply(entry);
            if entry.removed {
                self.damaged.remove(&entry.object);
            }
        }
        if head.sequence.saturating_sub(self.info.sessions_through) >= TRIM_INTERVAL {
            self.trim(node)?;
        }
        Ok(true)
    }

    /// Stores the sessions, which frees the entries that they came from.
    fn trim<D: Device>(&mut self, node: &mut Node<D>) -> Result<()> {
        let mut transaction = Transaction::new();
        for (session, record) in self.sessions.dirty() {
            let key = layout::session_key(session);
            let op = match record {
                Some(record) => Op::SetKey(key, record.encode_to_vec().into()),
                None => Op::RemoveKey(key),
            };
            transaction.push(self.key.clone(), op);
        }
        let kept = if self.keeps_long_log { LOG_ENTRIES_LONG } else { LOG_ENTRIES_SHORT };
        if let Some(first_kept) = self.head.sequence.checked_sub(kept) {
            let (from, until) = (layout::log_key(0), layout::log_key(first_kept));
            transaction.push(self.key.clone(), Op::RemoveKeys { from, until });
        }
        let info = v1::ReplicaInfo {
            horizon: self.sessions.horizon(),
            sessions_through: self.head.sequence,
            ..self.info
        };
        self.push_info(&mut transaction, &info);
        if node.try_submit(transaction)? {
            self.info = info;
            self.sessions.mark_stored();
        }
        Ok(())
    }

    /// Everything but the objects, for a newcomer or for a half of this PG.
    pub fn describe<D: Device>(&self, store: &mut Store<D>) -> Result<v1::Enlist> {
        Ok(v1::Enlist {
            head: Some(self.head.into()),
            info: Some(v1::ReplicaInfo { horizon: self.sessions.horizon(), ..self.info }),
            entries: self.recent_entries(store)?,
            sessions: self.sessions.records().cloned().collect(),
        })
    }

    /// The copy that `state` describes, and in `transaction` what makes it replace any other of its PG.
    pub fn restore(id: PgId, state: v1::Enlist, grant: Grant, transaction: &mut Transaction) -> Self {
        let head = version(state.head);
        let info = v1::ReplicaInfo { sessions_through: head.sequence, ..state.info.unwrap_or_default() };
        let replica = Self {
            info,
            head,
            grant,
            sessions: Sessions::new(state.sessions, info.horizon),
            ..Self::absent(id)
        };
        replica.push_removal(transaction);
        transaction.push(replica.key.clone(), Op::Tag(layout::tag(head)));
        replica.push_info(transaction, &info);
        let mut set =
            |key, value: Vec<u8>| transaction.push(replica.key.clone(), Op::SetKey(key, value.into()));
        for entry in &state.entries {
            set(layout::log_key(version(entry.version).sequence), entry.encode_to_vec());
        }
        for record in replica.sessions.records() {
            set(layout::session_key(&record.session), record.encode_to_vec());
        }
        replica
    }

    /// Both halves inherit the log, the staged writes, the sessions and the lease. Each ignores the other's objects.
    pub fn split<D: Device>(self, node: &mut Node<D>, halves: [PgId; 2]) -> Result<[Self; 2]> {
        let state = self.describe(&mut node.store)?;
        let mut transaction = Transaction::new();
        self.push_removal(&mut transaction);
        let halves = halves.map(|half| {
            let half = Self::restore(half, state.clone(), self.grant, &mut transaction);
            self.staged.iter().for_each(|write| half.push_staged(&mut transaction, write));
            Self { staged: self.staged.clone(), ..half }
        });
        node.submit(transaction)?;
        Ok(halves)
    }

    /// Removes everything but the objects.
    pub fn push_removal(&self, transaction: &mut Transaction) {
        transaction.push(self.key.clone(), Op::Remove);
    }
}

fn op(step: step::Kind) -> Op {
    match step {
        step::Kind::Write(extent) => Op::Write { offset: extent.offset, data: extent.data },
        step::Kind::Zero(range) => Op::Zero { offset: range.offset, length: range.length },
        step::Kind::Truncate(size) => Op::Truncate(size),
        step::Kind::Remove(_) => Op::Remove,
        step::Kind::SetAttribute(pair) => Op::SetAttribute(pair.key, pair.value),
        step::Kind::RemoveAttribute(key) => Op::RemoveAttribute(key),
        step::Kind::SetKey(pair) => Op::SetKey(pair.key, pair.value),
        step::Kind::RemoveKey(key) => Op::RemoveKey(key),
    }
}
