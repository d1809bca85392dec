//! Objects, uploads and listings, as front ends see them.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::SystemTime;

use cuttle_accounts::UserId;

use crate::error::{BucketError, Result};
use crate::limits::{METADATA_BYTES_MAX, OBJECT_TAGS_MAX};

/// Bytes in an ETag, and in a checksum's algorithm and value.
const DIGEST_BYTES_MAX: usize = 256;

/// One version of an object.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Object {
    pub key: String,
    pub version: VersionId,
    /// Whether its bucket has ever had versioning. If not, S3 shows no version.
    pub is_versioned: bool,
    pub is_latest: bool,
    /// Only in a listing of versions.
    pub is_delete_marker: bool,
    /// The bucket's owner.
    pub owner: UserId,
    pub size: u64,
    /// To the millisecond.
    pub modified: SystemTime,
    pub digest: Digest,
    pub description: Description,
    /// 0 unless it was uploaded in parts.
    pub parts: u32,
}

/// What a client says about an object. It is stored as given.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Description {
    /// By lower-case name, such as `content-type` and `cache-control`.
    pub headers: BTreeMap<String, String>,
    /// By lower-case name, without `x-amz-meta-` or `x-object-meta-`.
    pub metadata: BTreeMap<String, String>,
    pub tags: BTreeMap<String, String>,
}

/// What the front end computed from the data.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Digest {
    /// Without quotes.
    pub etag: String,
    pub checksum: Option<Checksum>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Checksum {
    /// As S3 names it, such as `CRC32C`.
    pub algorithm: String,
    /// As S3 sends it. Empty for an upload, which has only chosen how it will be summed.
    pub value: String,
    /// Whether it sums the parts' checksums rather than the data.
    pub is_composite: bool,
}

/// What must hold, at the instant of a change, of the latest version or the one that is named.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Condition {
    #[default]
    Always,
    /// `If-None-Match: *`.
    Absent,
    /// `If-Match: *`. Without an object, the error is `NoKey`.
    Exists,
    /// `If-Match`, without quotes. Without an object, the error is `NoKey`.
    Matches(String),
}

/// Shown as `null`, or as 32 hexadecimal digits.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct VersionId(pub(crate) u128);

/// Shown as 32 hexadecimal digits. Later uploads have higher ids.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct UploadId(pub(crate) u128);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Deleted {
    /// Whether there was an object, or the version that was named.
    pub existed: bool,
    /// The delete marker that was made or removed.
    pub marker: Option<VersionId>,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Upload {
    pub key: String,
    pub id: UploadId,
    pub initiator: UserId,
    pub started: SystemTime,
    pub description: Description,
    pub checksum: Option<Checksum>,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Part {
    pub number: u32,
    pub size: u64,
    pub modified: SystemTime,
    pub digest: Digest,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Query<'a> {
    pub prefix: &'a str,
    /// Keys that have this after the prefix are rolled up. Empty for none.
    pub delimiter: &'a str,
    /// Lists the keys and common prefixes that sort after this.
    pub after: &'a str,
    /// Of items and common prefixes together.
    pub limit: usize,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Page<T, Id = ()> {
    pub items: Vec<T>,
    pub prefixes: Vec<String>,
    /// If there is more: the page's last key or common prefix, and for a key, its last version or upload.
    pub next: Option<(String, Option<Id>)>,
}

impl VersionId {
    /// Of what was written while versioning was off or suspended.
    pub const NULL: Self = Self(0);
}

impl fmt::Display for VersionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::NULL { f.write_str("null") } else { write!(f, "{:032x}", self.0) }
    }
}

impl FromStr for VersionId {
    type Err = BucketError;

    fn from_str(text: &str) -> Result<Self> {
        if text == "null" { Ok(Self::NULL) } else { parse_id(text).map(Self).ok_or(BucketError::NoVersion) }
    }
}

impl fmt::Display for UploadId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl FromStr for UploadId {
    type Err = BucketError;

    fn from_str(text: &str) -> Result<Self> {
        parse_id(text).map(Self).ok_or(BucketError::NoUpload)
    }
}

fn parse_id(text: &str) -> Option<u128> {
    let is_hex = text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    u128::from_str_radix(text, 16).ok().filter(|&id| is_hex && id != 0)
}

impl Description {
    /// Every call that stores one checks it. A front end may do so sooner, before it takes a body.
    pub fn check(&self) -> Result<()> {
        // Each pair also takes a few bytes to store.
        let pairs = self.headers.iter().chain(&self.metadata);
        if pairs.map(|(name, value)| name.len() + value.len() + 8).sum::<usize>() > METADATA_BYTES_MAX {
            return Err(BucketError::MetadataTooLarge { limit: METADATA_BYTES_MAX });
        }
        check_tags(&self.tags, OBJECT_TAGS_MAX)
    }
}

impl Digest {
    pub(crate) fn check(&self) -> Result<()> {
        let checksum = self.checksum.as_ref().map_or(0, |sum| sum.algorithm.len() + sum.value.len());
        if self.etag.len() + checksum > DIGEST_BYTES_MAX {
            return Err(BucketError::MetadataTooLarge { limit: DIGEST_BYTES_MAX });
        }
        Ok(())
    }
}

pub(crate) fn check_tags(tags: &BTreeMap<String, String>, limit: usize) -> Result<()> {
    let fits = |(name, value): (&String, &String)| {
        (1..=128).contains(&name.chars().count()) && value.chars().count() <= 256
    };
    if tags.len() <= limit && tags.iter().all(fits) {
        Ok(())
    } else {
        Err(BucketError::InvalidTags { limit })
    }
}
