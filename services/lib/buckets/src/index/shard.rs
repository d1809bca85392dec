//! One shard: its header, its counters, and the requests that read and write it.

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_client::proto::{self as v1, condition, step};
use prost::Message;

use super::{Attempt, Fault, Index};
use crate::draft::Rows;
use crate::stored::{Tally, decode, encode};

/// The attribute with the header. Every other one is a counter.
const HEADER: Bytes = Bytes::from_static(b"header");
/// Gateways that add to different counters, and change different keys, do not conflict.
const COUNTERS: u8 = 8;

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct ShardId(pub(super) u64);

#[derive(Clone, Message, PartialEq)]
pub struct Header {
    /// The first key that it does not have. Empty in the last shard.
    #[prost(bytes = "bytes", tag = "1")]
    pub end: Bytes,
    #[prost(fixed64, tag = "2")]
    pub following: u64,
    /// The oldest version of the bucket's record by which it may be used.
    #[prost(uint64, tag = "3")]
    pub revision: u64,
    /// It had no object, and takes none at this revision.
    #[prost(bool, tag = "4")]
    pub is_closed: bool,
    /// With the counters, this adds up to the tally of its rows.
    #[prost(message, required, tag = "5")]
    pub base: Tally,
    #[prost(message, optional, tag = "6")]
    pub split: Option<Split>,
    /// It may still have rows past its end, and the next shard may not be in the table of shards.
    #[prost(bool, tag = "7")]
    pub is_untidy: bool,
    /// It is the target of a split, and does not have all its rows yet.
    #[prost(bool, tag = "8")]
    pub is_filling: bool,
}

/// The rows from `at` on are being copied to shard `to`. They can be read, but not changed.
#[derive(Clone, Message, PartialEq)]
pub struct Split {
    #[prost(bytes = "bytes", tag = "1")]
    pub at: Bytes,
    #[prost(fixed64, tag = "2")]
    pub to: u64,
}

/// One state of a shard.
pub struct Seen {
    pub shard: ShardId,
    pub header: Header,
    pub tally: Tally,
    pub rows: Vec<v1::Pair>,
    pub has_more: bool,
    version: v1::Version,
    attributes: Vec<v1::Pair>,
}

impl ShardId {
    pub const FIRST: Self = Self(0);

    pub(super) fn name(self) -> Bytes {
        format!("index.{:x}", self.0).into()
    }
}

impl Header {
    pub fn reaches(&self, position: &[u8]) -> bool {
        self.end.is_empty() || position < &self.end[..]
    }

    pub fn next(&self) -> Option<ShardId> {
        (!self.end.is_empty()).then_some(ShardId(self.following))
    }

    pub fn is_settled(&self) -> bool {
        self.split.is_none() && !self.is_untidy
    }

    pub fn store(&self) -> v1::Step {
        set_attribute(HEADER, encode(self))
    }
}

impl Seen {
    pub fn same_header(&self) -> v1::Condition {
        self.same_attribute(HEADER)
    }

    pub fn same_everything(&self) -> v1::Condition {
        v1::Condition { kind: Some(condition::Kind::Version(self.version)) }
    }

    pub fn count(&self, counter: u8, change: Tally) -> Attempt<(v1::Condition, v1::Step)> {
        let name = Bytes::from(format!("count.{}", counter % COUNTERS));
        let old: Tally = self.attribute(&name).map(|value| decode(&value)).transpose()?.unwrap_or_default();
        Ok((self.same_attribute(name.clone()), set_attribute(name, encode(&(old + change)))))
    }

    fn attribute(&self, name: &Bytes) -> Option<Bytes> {
        self.attributes.iter().find(|pair| pair.key == name).map(|pair| pair.value.clone())
    }

    fn same_attribute(&self, key: Bytes) -> v1::Condition {
        let value = self.attribute(&key);
        v1::Condition { kind: Some(condition::Kind::Attribute(v1::Expected { key, value })) }
    }
}

pub fn exists(exists: bool) -> v1::Condition {
    v1::Condition { kind: Some(condition::Kind::Exists(exists)) }
}

pub fn same_row(key: Bytes, value: Option<Bytes>) -> v1::Condition {
    v1::Condition { kind: Some(condition::Kind::Key(v1::Expected { key, value })) }
}

pub fn set_row(key: Bytes, value: Option<Bytes>) -> v1::Step {
    let kind = match value {
        Some(value) => step::Kind::SetKey(v1::Pair { key, value }),
        None => step::Kind::RemoveKey(key),
    };
    v1::Step { kind: Some(kind) }
}

fn set_attribute(key: Bytes, value: Bytes) -> v1::Step {
    v1::Step { kind: Some(step::Kind::SetAttribute(v1::Pair { key, value })) }
}

impl Index {
    pub(super) async fn read_header(&self, shard: ShardId) -> Attempt<Seen> {
        self.read(shard, v1::Read::default()).await
    }

    pub(super) async fn read_rows(&self, shard: ShardId, keys: Vec<Bytes>) -> Attempt<(Seen, Rows)> {
        let mut rows: Rows = keys.iter().map(|row| (row.clone(), None)).collect();
        let mut seen = self.read(shard, v1::Read { keys, ..v1::Read::default() }).await?;
        rows.extend(seen.rows.drain(..).map(|row| (row.key, Some(row.value))));
        Ok((seen, rows))
    }

    /// A limit of 0 is as many as fit a reply.
    pub(super) async fn read_range(
        &self,
        shard: ShardId,
        from: Bytes,
        until: Bytes,
        limit: u32,
    ) -> Attempt<Seen> {
        self.read(shard, v1::Read { scan: Some(v1::KeyScan { from, until, limit }), ..v1::Read::default() })
            .await
    }

    async fn read(&self, shard: ShardId, read: v1::Read) -> Attempt<Seen> {
        let reply = self.0.shards.read(shard.name(), v1::Read { attributes: true, ..read }).await?;
        let (mut header, mut tally) = (None, Tally::default());
        for attribute in &reply.attributes {
            if attribute.key == HEADER {
                header = Some(decode::<Header>(&attribute.value)?);
            } else {
                tally = tally + decode(&attribute.value)?;
            }
        }
        // A shard is removed only after its bucket's record.
        let header = header.ok_or(Fault::Stale)?;
        Ok(Seen {
            shard,
            tally: tally + header.base,
            header,
            rows: reply.keys,
            has_more: reply.more_keys,
            version: reply.version.unwrap_or_default(),
            attributes: reply.attributes,
        })
    }

    /// Returns whether the condition held. It works in a full cluster, where a split that could not end
    /// would keep its keys from being deleted.
    pub(super) async fn write_if(
        &self,
        shard: ShardId,
        only: v1::Condition,
        steps: Vec<v1::Step>,
    ) -> Attempt<bool> {
        match self.0.shards.write_essential(shard.name(), vec![only], steps).await {
            Ok(_) => Ok(true),
            Err(ObjectError::ConditionFailed) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// Returns whether the header was still as it was seen.
    pub(super) async fn swap_header(&self, seen: &Seen, header: Header) -> Attempt<bool> {
        self.write_if(seen.shard, seen.same_header(), vec![header.store()]).await
    }
}
