//! The package `cuttle.v1.fs`, and what else a filesystem's clients and metadata servers must agree on.
//!
//! Invariant: the hash and the names here are stored, so they never change.

use bytes::Bytes;

tonic::include_proto!("cuttle.v1.fs");

/// The root directory's inode.
pub const ROOT: u64 = 1;
/// `VolumeRecord::format` of a filesystem. Programs that know only block volumes refuse it.
pub const RECORD_FORMAT: u32 = 2;
/// Above every [`name_hash`]. It leaves room for `.` and `..` in a signed directory offset.
pub const HASH_END: u64 = 1 << 62;

/// Bytes in the name of an entry, or of an extended attribute.
pub const NAME_BYTES_MAX: usize = 255;
/// Bytes in a symbolic link's target.
pub const TARGET_BYTES_MAX: usize = 4095;
/// Bytes in the names and values of one inode's extended attributes, and 8 more for each. Past it, ENOSPC.
pub const XATTR_BYTES_MAX: usize = 56 << 10;
/// Bytes in a file. Past it, EFBIG.
pub const FILE_BYTES_MAX: u64 = 1 << 50;
/// Names of one file. Past it, EMLINK.
pub const LINKS_MAX: u32 = 65_000;
/// Names in one lookup.
pub const LOOKUP_NAMES_MAX: usize = 256;
/// Inode numbers in one reservation.
pub const RESERVATION_MAX: u32 = 4096;
/// Unanswered calls of one session.
pub const CALLS_MAX: usize = 512;
/// Deferred changes of one session that are not yet durable.
pub const DEFERRED_MAX: usize = 8192;
/// Leases of one session. Past it, the MDS grants only those that it must, so a client stays below it.
pub const LEASES_MAX: usize = 1 << 17;

/// Places a name in its directory.
pub fn name_hash(name: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(name) >> 2
}

/// The object that holds a file's bytes from `stripe` times 4 MiB on.
pub fn data_object(inode: u64, stripe: u64) -> Bytes {
    format!("{inode:016x}.{stripe:08x}").into()
}

/// The key of the record that says which MDS serves a volume.
pub fn location_key(volume: &str) -> String {
    format!("volume/{volume}/mds")
}

/// The key of the record that says which snapshot a volume is being copied from.
pub fn copy_key(volume: &str) -> String {
    format!("mds/copy/{volume}")
}

/// Whether a mount is barred that began when `last_eviction` was the volume's latest.
pub fn is_evicted(evictions: &[crate::v1::FilesystemEviction], owner: &str, last_eviction: u64) -> bool {
    evictions.iter().any(|eviction| eviction.serial > last_eviction && eviction.owner == owner)
}
