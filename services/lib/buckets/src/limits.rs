//! What one bucket, object or request may hold.

/// Bytes in a bucket's name. S3 allows fewer, and checks that itself.
pub const NAME_BYTES_MAX: usize = 255;
/// Buckets of one user.
pub const BUCKETS_MAX: usize = 1000;
/// Bytes of a bucket's stored settings, or of an account's metadata. Monitors hold them in memory.
pub const SETTINGS_BYTES_MAX: usize = 32 << 10;
/// Bytes in an object's key.
pub const KEY_BYTES_MAX: usize = 1024;
/// Bytes in the names and values of an object's metadata and headers together.
pub const METADATA_BYTES_MAX: usize = 16 << 10;
/// Tags of an object.
pub const OBJECT_TAGS_MAX: usize = 10;
/// Tags of a bucket.
pub const BUCKET_TAGS_MAX: usize = 50;
/// Bytes in an object.
pub const OBJECT_BYTES_MAX: u64 = 5 << 40;
/// Bytes in a part.
pub const PART_BYTES_MAX: u64 = 5 << 30;
/// Bytes in every part of an object but its last.
pub const PART_BYTES_MIN: u64 = 5 << 20;
/// The highest part number. The lowest is 1.
pub const PARTS_MAX: u32 = 10_000;
/// Items in one page of a listing. A larger limit counts as this.
pub const PAGE_ITEMS_MAX: usize = 1000;
/// Bytes of stored settings over all of one user's buckets, so that nobody can fill the monitors.
pub const USER_SETTINGS_BYTES_MAX: usize = 2 << 20;
