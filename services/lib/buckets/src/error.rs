//! Why a call failed.

use cuttle_accounts::AccountError;
use cuttle_client::{MonitorError, ObjectError};
use cuttle_model::format_size;

use crate::VersionId;
use crate::limits::*;

pub(crate) type Result<T, E = BucketError> = std::result::Result<T, E>;

/// After `Monitor`, `Store` or `Account`, a change may have been made. After any other, none was.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BucketError {
    #[error("access is denied; ask the bucket's owner for a grant, or an administrator for the permission")]
    Denied,
    #[error("there is no such bucket; check its name, or create it")]
    NoBucket,
    #[error("a bucket of that name exists; names are shared by all users, so choose another")]
    BucketExists { is_yours: bool },
    #[error("the bucket is not empty; delete its objects and their versions first")]
    NotEmpty,
    #[error("a user may have {BUCKETS_MAX} buckets; delete one first")]
    TooManyBuckets,
    #[error(
        "a bucket's name has 1 to {NAME_BYTES_MAX} bytes, with no slash or control character, and is not \
         `.`, `..`, `auth` or `swift`"
    )]
    InvalidName,
    #[error("a key has 1 to {KEY_BYTES_MAX} bytes")]
    InvalidKey,
    #[error("there is no object with that key")]
    NoKey,
    #[error("the object has no such version")]
    NoVersion,
    /// The version that was asked for, or else the latest, is a delete marker.
    #[error("the object is deleted; name an earlier version to read it")]
    DeleteMarker { version: VersionId },
    #[error("there is no such upload; it may have been completed or aborted")]
    NoUpload,
    #[error("part numbers run from 1 to {PARTS_MAX}, and must name a part of the object")]
    InvalidPartNumber,
    #[error("part {number} was not uploaded, or has another ETag; list the upload's parts")]
    InvalidPart { number: u32 },
    #[error("name at least one part, in ascending order")]
    InvalidPartOrder,
    #[error("part {number} is too small; every part but the last needs {}", format_size(PART_BYTES_MIN))]
    PartTooSmall { number: u32 },
    #[error("the data is larger than {}; split it", format_size(*limit))]
    TooLarge { limit: u64 },
    #[error("the body has {found} bytes where {declared} were declared; send it again")]
    WrongLength { declared: u64, found: u64 },
    #[error("the range lies outside the object")]
    InvalidRange,
    #[error("the metadata is larger than {limit} bytes; shorten it")]
    MetadataTooLarge { limit: usize },
    #[error("use at most {limit} tags, with names of 1 to 128 characters and values of up to 256")]
    InvalidTags { limit: usize },
    #[error("the settings are not valid: {rule}")]
    InvalidSettings { rule: &'static str },
    #[error("a condition of the request does not hold; read the object again")]
    ConditionFailed,
    #[error("the bucket's owner would pass their quota of {}; delete data, or have it raised", format_size(*quota))]
    OverQuota { quota: u64 },
    /// The transfer stalled for so long that its data was collected, or others kept changing the same thing.
    #[error("the request was overtaken by other changes; send it again")]
    Interrupted,
    #[error("stored {what} cannot be read; check that this program is as new as the one that wrote it")]
    Unreadable { what: &'static str },
    #[error(transparent)]
    Monitor(#[from] MonitorError),
    #[error(transparent)]
    Store(#[from] ObjectError),
    #[error(transparent)]
    Account(#[from] AccountError),
}
