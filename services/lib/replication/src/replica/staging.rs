//! The writes that a copy of an erasure-coded PG holds beyond its head, and can still undo.
//!
//! Invariants:
//! - A staged write changes nothing that a read of the head can see.
//! - It is applied only once every member has staged it, so all can reach the same version of its object.
//! - An object has at most one.

use bytes::Bytes;
use cuttle_model::Version;
use cuttle_proto::ranges::Ranges;
use cuttle_proto::v1;
use cuttle_store::{Device, Op, Store, Transaction};
use prost::Message;

use super::{Replica, op};
use crate::erasure::shard;
use crate::error::{Result, decode};
use crate::layout::{self, version};
use crate::node::Node;

/// A longer record takes several keys.
const RECORD_PART_BYTES: usize = 64 << 10;
/// A placed write with a record no longer than this is applied without a commit of its own.
const POSTPONED_BYTES_MAX: usize = 16 << 10;

/// The last entry, by whose version a staged write is known.
pub fn last_entry(write: &v1::Staged) -> &v1::Entry {
    write.entries.last().expect("a write with no entry is never staged")
}

pub fn staged_version(write: &v1::Staged) -> Version {
    version(last_entry(write).version)
}

impl Replica {
    /// The last entry that it holds, staged or applied.
    pub fn tip(&self) -> Version {
        self.staged.back().map_or(self.head, staged_version)
    }

    pub fn staged_as(&self, named: Version) -> Option<&v1::Staged> {
        self.staged.iter().find(|write| staged_version(write) == named)
    }

    /// The staged write that changes an object of this PG.
    pub fn staged_for(&self, object: &Bytes) -> Option<&v1::Staged> {
        self.staged.iter().find(|write| last_entry(write).object == object && self.change_in(write).is_some())
    }

    /// After a split, a write may be to an object of the other half.
    pub fn change_in<'a>(&self, write: &'a v1::Staged) -> Option<&'a v1::ShardChange> {
        write.change.as_ref().filter(|_| layout::holds(self.id, &last_entry(write).object))
    }

    /// Takes the write after the tip. Returns false if the store has no room.
    pub fn stage<D: Device>(&mut self, node: &mut Node<D>, mut write: v1::Staged) -> Result<bool> {
        let (mut transaction, mut placed) = (Transaction::new(), Ranges::default());
        let object = last_entry(&write).object.clone();
        // A small change waits in its record, and is then made in place. That keeps the planes in long runs.
        let large = node.store.large_write_bytes() as u64;
        if let Some(change) = write.change.as_mut().filter(|change| shard::data_bytes(change) >= large) {
            let extents = std::mem::take(&mut change.extents);
            placed = shard::place(&mut node.store, &mut transaction, &layout::shard_key(&object), &extents)?;
        }
        write.placed = placed.to_wire();
        self.push_staged(&mut transaction, &write);
        if !placed.is_empty() {
            // Its names are slices of the message that brought the blocks, and would keep all of that.
            write = decode("staged write", write.encode_to_vec().into())?;
        }
        let taken = node.try_submit(transaction)?;
        self.staged.extend(taken.then_some(write));
        Ok(taken)
    }

    /// Applies the staged writes up to one that has committed, if that is staged here. Returns false if the
    /// store has no room.
    pub fn settle<D: Device>(&mut self, node: &mut Node<D>, committed: Version) -> Result<bool> {
        let count = self.staged.iter().position(|write| staged_version(write) == committed);
        for _ in 0..count.map_or(0, |last| last + 1) {
            let write = self.staged.pop_front().expect("counted above");
            if !self.apply_staged(node, &write)? {
                self.staged.push_front(write);
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn apply_staged<D: Device>(&mut self, node: &mut Node<D>, write: &v1::Staged) -> Result<bool> {
        let (mut transaction, entry) = (Transaction::new(), last_entry(write));
        if let Some(change) = self.change_in(write) {
            let (key, placed) = (layout::shard_key(&entry.object), Ranges::of(&write.placed));
            shard::apply(&mut node.store, &mut transaction, &key, change, &placed)?;
            let mut push = |op| transaction.push(entry.object.clone(), op);
            write.steps.iter().filter_map(|step| step.kind.clone()).map(op).for_each(&mut push);
            if entry.exists {
                push(Op::Truncate(entry.result.unwrap_or_default().size));
                push(Op::Tag(layout::tag(version(entry.version))));
            }
        }
        self.push_unstaged(&mut transaction, write);
        // The staged record stands for it until it is durable.
        if !write.placed.is_empty() && write.encoded_len() <= POSTPONED_BYTES_MAX {
            transaction.postpone();
        }
        self.extend(
            node,
            transaction,
            write.entries.iter().map(|entry| (entry, entry.encode_to_vec().into())),
        )
    }

    /// Undoes staged writes that may have been acknowledged, and so stops being complete first.
    pub fn abandon_staged<D: Device>(&mut self, node: &mut Node<D>) -> Result<()> {
        if !self.staged.is_empty() {
            self.set_info(node, Transaction::new(), v1::ReplicaInfo { complete: false, ..self.info })?;
        }
        self.discard_staged(node)
    }

    /// Undoes every staged write.
    pub fn discard_staged<D: Device>(&mut self, node: &mut Node<D>) -> Result<()> {
        while let Some(write) = self.staged.back() {
            let (mut transaction, object) = (Transaction::new(), &last_entry(write).object);
            if self.change_in(write).is_some() {
                let key = layout::shard_key(object);
                match node.store.stat(object)? {
                    Some(_) => shard::punch(&mut transaction, &key, &Ranges::of(&write.placed)),
                    None => transaction.push(key, Op::Remove),
                }
            }
            self.push_unstaged(&mut transaction, write);
            node.submit(transaction)?;
            self.staged.pop_back();
        }
        Ok(())
    }

    pub(super) fn push_staged(&self, transaction: &mut Transaction, write: &v1::Staged) {
        let record = Bytes::from(write.encode_to_vec());
        for (index, part) in record.chunks(RECORD_PART_BYTES).enumerate() {
            let key = layout::staged_key(staged_version(write).sequence, index);
            transaction.push(self.key.clone(), Op::SetKey(key, record.slice_ref(part)));
        }
    }

    fn push_unstaged(&self, transaction: &mut Transaction, write: &v1::Staged) {
        for index in 0..write.encoded_len().div_ceil(RECORD_PART_BYTES) {
            let key = layout::staged_key(staged_version(write).sequence, index);
            transaction.push(self.key.clone(), Op::RemoveKey(key));
        }
    }

    pub(super) fn load_staged<D: Device>(&mut self, store: &mut Store<D>) -> Result<()> {
        let parts = store.keys(&self.key, layout::STAGED[0], layout::STAGED[1], usize::MAX)?;
        for record in parts.chunk_by(|(one, _), (next, _)| layout::is_same_staged(one, next)) {
            let record: Vec<_> = record.iter().map(|(_, part)| &part[..]).collect();
            let write: v1::Staged = decode("staged write", record.concat().into())?;
            self.staged.extend((!write.entries.is_empty()).then_some(write));
        }
        Ok(())
    }
}
