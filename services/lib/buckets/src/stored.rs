//! The values of a shard's rows: a byte for the format, then a protocol buffer.
//!
//! A field's tag is never reused. Whatever an older release must not ignore needs a new format.

use std::collections::BTreeMap;
use std::ops::{Add, Neg};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use prost::{Enumeration, Message, Oneof};

use crate::error::{BucketError, Result};
use crate::object::{Checksum, Description, Digest, VersionId};
use crate::rows::Table;

const FORMAT: u8 = 1;
/// What the smallest row adds to its shard's load, so that one limit bounds both bytes and keys.
const LOAD_MIN: usize = 2 << 10;
/// About the length of a part's value.
const PART_LOAD: usize = 128;

/// Microseconds since 1970, then random bits.
#[derive(Clone, Copy, Eq, Hash, Message, PartialEq)]
pub struct Id {
    #[prost(fixed64, tag = "1")]
    time: u64,
    #[prost(fixed64, tag = "2")]
    random: u64,
}

/// One version of an object.
#[derive(Clone, Message, PartialEq)]
pub struct Entry {
    /// Above those of the key's older versions. It is the version's id, unless that is null.
    #[prost(message, required, tag = "1")]
    pub stamp: Id,
    #[prost(bool, tag = "2")]
    pub is_null: bool,
    #[prost(bool, tag = "3")]
    pub is_marker: bool,
    #[prost(uint64, tag = "4")]
    pub size: u64,
    /// Like every time here, in milliseconds since 1970.
    #[prost(uint64, tag = "5")]
    pub modified: u64,
    #[prost(message, required, tag = "6")]
    pub sums: Sums,
    #[prost(message, required, tag = "7")]
    pub about: About,
    /// Unset if it is inline, or there is none.
    #[prost(oneof = "Data", tags = "8, 9")]
    pub data: Option<Data>,
}

#[derive(Clone, Message, PartialEq)]
pub struct Head {
    #[prost(message, required, tag = "1")]
    pub entry: Entry,
    /// Whether every version has a row, this one too. If not, this is the only one, and null.
    #[prost(bool, tag = "2")]
    pub has_rows: bool,
    /// The stamp of the null version's row.
    #[prost(message, optional, tag = "3")]
    pub null: Option<Id>,
}

/// Linked to its neighbours, so that a change finds them without a scan.
#[derive(Clone, Message, PartialEq)]
pub struct Version {
    #[prost(message, required, tag = "1")]
    pub entry: Entry,
    #[prost(message, optional, tag = "2")]
    pub older: Option<Id>,
    #[prost(message, optional, tag = "3")]
    pub newer: Option<Id>,
}

#[derive(Clone, Oneof, PartialEq)]
pub enum Data {
    #[prost(message, tag = "8")]
    Blob(Blob),
    #[prost(message, tag = "9")]
    Parts(PartSet),
}

/// Bytes in the data pool, cut into chunks. They never change once a version or a part has them.
#[derive(Clone, Copy, Message, PartialEq)]
pub struct Blob {
    #[prost(message, required, tag = "1")]
    pub id: Id,
    #[prost(uint64, tag = "2")]
    pub chunk_bytes: u64,
    /// While it is being written, a bound.
    #[prost(uint64, tag = "3")]
    pub size: u64,
}

/// Some of an upload's parts.
#[derive(Clone, Message, PartialEq)]
pub struct PartSet {
    #[prost(message, required, tag = "1")]
    pub upload: Id,
    /// A bit for each number.
    #[prost(bytes = "vec", tag = "2")]
    chosen: Vec<u8>,
}

#[derive(Clone, Message, PartialEq)]
pub struct OpenUpload {
    #[prost(message, required, tag = "1")]
    pub id: Id,
    #[prost(uint64, tag = "2")]
    pub initiator: u64,
    #[prost(uint64, tag = "3")]
    pub started: u64,
    #[prost(message, required, tag = "4")]
    pub sums: Sums,
    #[prost(message, required, tag = "5")]
    pub about: About,
    /// Of all its parts.
    #[prost(uint64, tag = "6")]
    pub size: u64,
    /// How often a part was stored, so that this row changes whenever a part does.
    #[prost(uint32, tag = "7")]
    pub puts: u32,
}

#[derive(Clone, Message, PartialEq)]
pub struct StoredPart {
    #[prost(uint32, tag = "1")]
    pub number: u32,
    #[prost(message, required, tag = "2")]
    pub blob: Blob,
    #[prost(uint64, tag = "3")]
    pub modified: u64,
    #[prost(message, required, tag = "4")]
    pub sums: Sums,
}

#[derive(Clone, Message, PartialEq)]
pub struct Loose {
    #[prost(enumeration = "Fate", tag = "1")]
    pub fate: i32,
    /// When it may be doomed.
    #[prost(uint64, tag = "2")]
    pub due: u64,
    /// A blob, or those parts of an upload that are *not* in the set.
    #[prost(oneof = "Data", tags = "8, 9")]
    pub data: Option<Data>,
}

#[derive(Clone, Copy, Debug, Enumeration, Eq, PartialEq)]
pub enum Fate {
    /// Only from here can data come to belong to a version or a part.
    Writing = 0,
    /// Its version is gone, but may still have readers.
    Retired = 1,
    /// Anybody may delete it.
    Doomed = 2,
}

#[derive(Clone, Message, PartialEq)]
pub struct Sums {
    #[prost(string, tag = "1")]
    pub etag: String,
    #[prost(string, optional, tag = "2")]
    algorithm: Option<String>,
    #[prost(string, tag = "3")]
    value: String,
    #[prost(bool, tag = "4")]
    is_composite: bool,
}

#[derive(Clone, Message, PartialEq)]
pub struct About {
    #[prost(btree_map = "string, string", tag = "1")]
    headers: BTreeMap<String, String>,
    #[prost(btree_map = "string, string", tag = "2")]
    metadata: BTreeMap<String, String>,
    #[prost(btree_map = "string, string", tag = "3")]
    pub tags: BTreeMap<String, String>,
}

/// What some rows add up to, or a change in that.
#[derive(Clone, Copy, Message, PartialEq)]
pub struct Tally {
    #[prost(sint64, tag = "1")]
    pub objects: i64,
    #[prost(sint64, tag = "2")]
    pub bytes: i64,
    /// About how much of the shard itself they take.
    #[prost(sint64, tag = "3")]
    pub load: i64,
}

pub fn encode(value: &impl Message) -> Bytes {
    let mut bytes = Vec::with_capacity(1 + value.encoded_len());
    bytes.push(FORMAT);
    value.encode(&mut bytes).expect("a vector grows");
    bytes.into()
}

pub fn decode<T: Message + Default>(value: &[u8]) -> Result<T> {
    let message = value.strip_prefix(&[FORMAT]).and_then(|message| T::decode(message).ok());
    message.ok_or(BucketError::Unreadable { what: "bucket index" })
}

pub fn now() -> u64 {
    since_1970().as_millis() as u64
}

pub fn from_now(wait: Duration) -> u64 {
    now().saturating_add(wait.as_millis().try_into().unwrap_or(u64::MAX))
}

pub fn time(milliseconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(milliseconds)
}

fn since_1970() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Id {
    pub fn new() -> Self {
        Self::default().next()
    }

    /// A higher one, even if this gateway's clock is behind.
    pub fn next(self) -> Self {
        Self {
            time: self.time.saturating_add(1).max(since_1970().as_micros() as u64),
            random: rand::random(),
        }
    }
}

impl From<u128> for Id {
    fn from(id: u128) -> Self {
        Self { time: (id >> 64) as u64, random: id as u64 }
    }
}

impl From<Id> for u128 {
    fn from(id: Id) -> Self {
        Self::from(id.time) << 64 | Self::from(id.random)
    }
}

impl Entry {
    pub fn version(&self) -> VersionId {
        if self.is_null { VersionId::NULL } else { VersionId(self.stamp.into()) }
    }

    pub fn is_inline(&self) -> bool {
        self.data.is_none() && self.size > 0
    }

    pub fn parts(&self) -> u32 {
        if let Some(Data::Parts(set)) = &self.data { set.count() } else { 0 }
    }
}

impl Data {
    pub fn id(&self) -> Id {
        match self {
            Self::Blob(blob) => blob.id,
            Self::Parts(set) => set.upload,
        }
    }
}

impl Blob {
    pub fn chunks(&self) -> u64 {
        self.size.div_ceil(self.chunk_bytes.max(1))
    }

    pub fn chunk_name(&self, number: u64) -> Bytes {
        format!("data.{:032x}.{number}", u128::from(self.id)).into()
    }
}

impl PartSet {
    pub fn new(upload: Id, numbers: impl IntoIterator<Item = u32>) -> Self {
        let mut chosen = Vec::new();
        for number in numbers {
            let byte = number as usize / 8;
            chosen.resize(chosen.len().max(byte + 1), 0);
            chosen[byte] |= 1 << (number % 8);
        }
        Self { upload, chosen }
    }

    pub fn has(&self, number: u32) -> bool {
        self.chosen.get(number as usize / 8).is_some_and(|byte| byte & 1 << (number % 8) != 0)
    }

    pub fn count(&self) -> u32 {
        self.chosen.iter().map(|byte| byte.count_ones()).sum()
    }
}

impl Loose {
    pub fn new(fate: Fate, due: u64, data: Data) -> Self {
        Self { fate: fate.into(), due, data: Some(data) }
    }

    pub fn is(&self, fate: Fate) -> bool {
        self.fate == i32::from(fate)
    }
}

impl From<Digest> for Sums {
    fn from(Digest { etag, checksum }: Digest) -> Self {
        match checksum {
            Some(Checksum { algorithm, value, is_composite }) => {
                Self { etag, algorithm: Some(algorithm), value, is_composite }
            }
            None => Self { etag, ..Self::default() },
        }
    }
}

impl From<Sums> for Digest {
    fn from(Sums { etag, algorithm, value, is_composite }: Sums) -> Self {
        Self { etag, checksum: algorithm.map(|algorithm| Checksum { algorithm, value, is_composite }) }
    }
}

impl From<Description> for About {
    fn from(Description { headers, metadata, tags }: Description) -> Self {
        Self { headers, metadata, tags }
    }
}

impl From<About> for Description {
    fn from(About { headers, metadata, tags }: About) -> Self {
        Self { headers, metadata, tags }
    }
}

impl Tally {
    /// Inline data and parts count with the row that has them, so they can be changed without being read.
    pub fn of(row: &[u8], value: &[u8]) -> Result<Self> {
        let held =
            |entry: &Entry| (entry.size, if entry.is_inline() { entry.size } else { 0 }, entry.parts());
        let (is_object, (bytes, inline, parts)) = if Table::Heads.has(row) {
            let Head { entry, has_rows, .. } = decode(value)?;
            (!entry.is_marker, if has_rows { (0, 0, 0) } else { held(&entry) })
        } else if Table::Versions.has(row) {
            (false, held(&decode::<Version>(value)?.entry))
        } else if Table::Uploads.has(row) {
            let upload: OpenUpload = decode(value)?;
            (false, (upload.size, 0, upload.puts))
        } else {
            return Ok(Self::default());
        };
        let rows = row.len() + value.len() + parts as usize * (row.len() + PART_LOAD);
        let load = rows.saturating_add(inline as usize).max(LOAD_MIN);
        Ok(Self { objects: is_object.into(), bytes: bytes as i64, load: load as i64 })
    }
}

impl Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            objects: self.objects.wrapping_add(other.objects),
            bytes: self.bytes.wrapping_add(other.bytes),
            load: self.load.wrapping_add(other.load),
        }
    }
}

impl Neg for Tally {
    type Output = Self;

    fn neg(self) -> Self {
        let Self { objects, bytes, load } = self;
        Self { objects: objects.wrapping_neg(), bytes: bytes.wrapping_neg(), load: load.wrapping_neg() }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_value_keeps_its_bytes_and_another_format_is_refused() {
        let set = PartSet::new(Id::from(1 << 64 | 2), [1, 9]);
        let loose = Loose::new(Fate::Retired, 5, Data::Parts(set));
        let bytes = b"\x01\x08\x01\x10\x05\x4a\x18\x0a\x12\x09\x01\0\0\0\0\0\0\0\x11\x02\0\0\0\0\0\0\0\x12\x02\x02\x02";
        assert_eq!(encode(&loose), bytes[..]);
        assert_eq!(decode::<Loose>(bytes).unwrap(), loose);
        assert!(decode::<Loose>(&[&[2], &bytes[1..]].concat()).is_err());
    }

    proptest! {
        #[test]
        fn no_value_makes_a_tally_panic(table in "[hvu]", value in prop::collection::vec(0..80_u8, 0..12)) {
            let tally = Tally::of(table.as_bytes(), &[&[FORMAT], &value[..]].concat());
            prop_assert!(tally.map_or(true, |tally| tally.load >= LOAD_MIN as i64));
        }
    }
}
