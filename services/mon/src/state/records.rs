//! Small versioned records, and the generations that are opened through them.
//!
//! Invariant: the map lists exactly the generations of the records' attachments. So none outlives its
//! record, and one that is fenced is gone from the map in the same commit.

use std::collections::BTreeSet;
use std::ops::Bound;

use bytes::Bytes;
use cuttle_model::limits::{PAGE_ENTRIES_MAX, VALUE_BYTES_MAX};
use cuttle_model::{Generation, Namespace, PoolId};
use cuttle_proto::v1;
use cuttle_proto::v1::record_change::Kind;
use prost::Message;

use super::refusal::{limit, require};
use super::{Draft, Refusal, State, set};

const KEY_BYTES_MAX: usize = 512;
const HOLDER_BYTES_MAX: usize = 1024;
const ATTACHMENTS_MAX: usize = 1024;
/// Of conditions, and of changes, in one transaction.
const STEPS_MAX: usize = 64;
/// Every monitor holds all records in memory.
const RECORD_BYTES_MAX: usize = 128 << 20;
/// A page ends with the record that takes it past this.
const PAGE_BYTES: usize = 1 << 20;

/// Whether `key` is `parent`, or below it.
pub fn is_within(key: &str, parent: &str) -> bool {
    key.strip_prefix(parent).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl State {
    pub fn record(&self, key: &str) -> Option<&v1::Record> {
        self.records.get(key)
    }

    /// A page of those records that `visible` lets through.
    pub fn list_records(
        &self,
        request: &v1::ListRecordsRequest,
        visible: impl Fn(&v1::Record) -> bool,
    ) -> v1::ListRecordsReply {
        let v1::ListRecordsRequest { prefix, after, limit } = request;
        let start =
            if after < prefix { Bound::Included(prefix.clone()) } else { Bound::Excluded(after.clone()) };
        let limit = if *limit == 0 { PAGE_ENTRIES_MAX } else { PAGE_ENTRIES_MAX.min(*limit as usize) };
        let mut reply = v1::ListRecordsReply { map_epoch: self.map.epoch.0, ..Default::default() };
        let mut bytes = 0;
        let matching =
            self.records.range((start, Bound::Unbounded)).take_while(|(key, _)| key.starts_with(prefix));
        for record in matching.map(|(_, record)| record).filter(|record| visible(record)) {
            if reply.records.len() == limit || bytes > PAGE_BYTES {
                reply.more = true;
                break;
            }
            bytes += record.encoded_len();
            reply.records.push(record.clone());
        }
        reply
    }

    /// The keys of the records whose objects, or whose objects' metadata, are in these pools.
    pub(crate) fn holders_in(&self, pools: &BTreeSet<PoolId>) -> impl Iterator<Item = &str> {
        let is_among = |pool| {
            pools.contains(&pool) || self.map.metadata_pool(pool).is_some_and(|it| pools.contains(&it))
        };
        let holds =
            move |record: &&v1::Record| record.holding.is_some_and(|holding| is_among(PoolId(holding.pool)));
        self.records.values().filter(holds).map(|record| record.key.as_str())
    }

    /// The key of a record that holds these objects.
    pub(crate) fn holder_of(&self, holding: v1::Holding) -> Option<&str> {
        self.records.values().find(|record| record.holding == Some(holding)).map(|record| record.key.as_str())
    }
}

impl Draft {
    pub(super) fn transact(
        &mut self,
        request: &v1::TransactRequest,
        scoped: bool,
    ) -> Result<v1::TransactReply, Refusal> {
        let steps = request.conditions.len().max(request.changes.len());
        require(steps <= STEPS_MAX, "transaction", "give at most 64 conditions and 64 changes")?;
        let version_of = |key: &String| self.state.records.get(key).map_or(0, |record| record.version);
        if request.conditions.iter().any(|condition| version_of(&condition.key) != condition.version) {
            return Ok(v1::TransactReply::default());
        }
        self.state.counters.record_version += 1;
        let version = self.state.counters.record_version;
        let mut reply = v1::TransactReply { committed: true, version, ..Default::default() };
        let bytes_before = self.state.counters.record_bytes;
        for change in &request.changes {
            let key = &change.key;
            require((1..=KEY_BYTES_MAX).contains(&key.len()), "record key", "use 1 to 512 bytes")?;
            let before = self.state.records.remove(key);
            let after = self.change(change, before.clone(), &mut reply)?;
            let holding = |record: &Option<v1::Record>| record.as_ref().map(|record| record.holding);
            if scoped && holding(&before) != holding(&after) {
                return Err(Refusal::OutOfScope(key.clone()));
            }
            self.state.counters.record_bytes -= before.map_or(0, |record| record.encoded_len() as u64);
            if let Some(record) = after {
                let record = v1::Record { version, ..record };
                self.state.counters.record_bytes += record.encoded_len() as u64;
                self.state.records.insert(key.clone(), record);
            }
        }
        // At the limit, whatever frees space or fences must still work.
        if self.state.counters.record_bytes > bytes_before {
            limit(self.state.counters.record_bytes as usize, RECORD_BYTES_MAX, "bytes of records")?;
        }
        Ok(reply)
    }

    /// Returns the record as it is afterwards.
    fn change(
        &mut self,
        change: &v1::RecordChange,
        mut record: Option<v1::Record>,
        reply: &mut v1::TransactReply,
    ) -> Result<Option<v1::Record>, Refusal> {
        let key = &change.key;
        match change
            .kind
            .as_ref()
            .ok_or(Refusal::Invalid { what: "change", rule: "put, delete, open or fence" })?
        {
            Kind::Put(put) => {
                require(put.value.len() <= VALUE_BYTES_MAX, "record value", "use at most 64 KiB")?;
                let record =
                    record.get_or_insert_with(|| v1::Record { key: key.clone(), ..Default::default() });
                // Copies, here and below, so that a record does not keep a network buffer alive.
                record.value = Bytes::copy_from_slice(&put.value);
                if let Some(holding) = put.holding.filter(|&holding| Some(holding) != record.holding) {
                    if !record.attachments.is_empty() {
                        return Err(Refusal::Attached(key.clone()));
                    }
                    record.holding = Some(self.allocate(holding, reply)?);
                }
            }
            Kind::Delete(_) => {
                for attachment in record.take().into_iter().flat_map(|record| record.attachments) {
                    self.set_generation(attachment.generation, None);
                }
            }
            Kind::Open(holder) => {
                require(holder.len() <= HOLDER_BYTES_MAX, "holder", "use at most 1 KiB")?;
                let Some(v1::Record { holding: Some(holding), attachments, .. }) = &mut record else {
                    return Err(Refusal::NothingToAttach(key.clone()));
                };
                limit(attachments.len() + 1, ATTACHMENTS_MAX, "attachments")?;
                self.state.counters.generation += 1;
                let generation = self.state.counters.generation;
                attachments.push(v1::Attachment { generation, holder: Bytes::copy_from_slice(holder) });
                self.set_generation(generation, Some(Namespace(holding.namespace)));
                reply.generations.push(generation);
            }
            &Kind::Fence(generation) => {
                if let Some(v1::Record { attachments, .. }) = &mut record
                    && let Some(index) = attachments.iter().position(|open| open.generation == generation)
                {
                    attachments.remove(index);
                    self.set_generation(generation, None);
                }
            }
        }
        Ok(record)
    }

    fn allocate(
        &mut self,
        mut holding: v1::Holding,
        reply: &mut v1::TransactReply,
    ) -> Result<v1::Holding, Refusal> {
        if !self.state.map.pools.contains_key(&PoolId(holding.pool)) {
            return Err(Refusal::NoPoolId(PoolId(holding.pool)));
        }
        let last = &mut self.state.counters.namespace;
        require(holding.namespace <= *last, "namespace", "name one that was allocated, or 0 for a new one")?;
        if holding.namespace == 0 {
            *last += 1;
            holding.namespace = *last;
            reply.namespaces.push(*last);
        }
        Ok(holding)
    }

    fn set_generation(&mut self, generation: u64, namespace: Option<Namespace>) {
        set(
            &mut self.state.map.generations,
            &mut self.increment.generations,
            Generation(generation),
            namespace,
        );
    }
}
