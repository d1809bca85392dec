//! Buckets of objects: the storage, access checks and quotas under S3 and Swift. `docs/buckets.md` has the
//! design.
//!
//! Invariant: all that is known of one key is in one shard of its bucket's index, and changes there in one
//! conditional write. Data outside the index is named by an object, a part or a row of loose data, from before
//! its first byte is written until its last is deleted. A gateway holds nothing that another needs.

mod access;
mod admin;
mod buckets;
mod catalog;
mod change;
mod collect;
mod draft;
mod error;
mod index;
mod lifecycle;
mod limits;
mod list;
mod maintain;
mod manage;
mod multipart;
mod object;
mod quota;
mod read;
mod rows;
mod settings;
mod spool;
mod stored;
mod versions;

pub use access::{Access, Caller, Target};
pub use admin::Admin;
pub use buckets::{Buckets, Options};
pub use change::Writer;
pub use error::BucketError;
pub use limits::*;
pub use multipart::PartWriter;
pub use object::{
    Checksum, Condition, Deleted, Description, Digest, Object, Page, Part, Query, Upload, UploadId, VersionId,
};
pub use read::Reader;
pub use settings::{Bucket, CorsRule, Grant, LifecycleRule, Settings, Usage, Versioning};
