//! The limits that clients and daemons agree on. A request past one is refused as invalid.

/// Bytes in an object's name: S3's longest key, with room for a prefix.
pub const OBJECT_NAME_BYTES_MAX: usize = 1280;
/// Bytes of data in an object. Recovery locks an object while it copies it, so objects stay small.
pub const OBJECT_BYTES_MAX: u64 = 256 << 20;
/// The unit in which volumes and files are striped over objects.
pub const STRIPE_BYTES: u64 = 4 << 20;
/// Bytes of data that one request may write or read.
pub const REQUEST_DATA_BYTES_MAX: usize = 4 << 20;
/// Bytes of attributes, keys and compared data in one request, and of keys in one reply.
pub const REQUEST_METADATA_BYTES_MAX: usize = 512 << 10;
/// Steps, conditions included, in one request.
pub const REQUEST_STEPS_MAX: usize = 1024;
/// Bytes in the name of an attribute or ordered key.
pub const KEY_BYTES_MAX: usize = 1280;
/// Bytes in the value of an attribute or ordered key.
pub const VALUE_BYTES_MAX: usize = 64 << 10;
/// Bytes in all the names and values of one object's attributes.
pub const ATTRIBUTES_BYTES_MAX: usize = 16 << 10;
/// Objects or keys in one page of a listing.
pub const PAGE_ENTRIES_MAX: usize = 1024;
/// Writes of one session that one PG remembers. A client keeps no more than this between its lowest
/// unfinished write to a PG and its newest.
pub const SESSION_WRITES_MAX: usize = 256;
/// Bytes in a gRPC message between a client and a daemon.
pub const CLIENT_MESSAGE_BYTES_MAX: usize = 6 << 20;
/// Bytes in a gRPC message between OSDs. The largest holds a PG's whole uncommitted tail.
pub const PEER_MESSAGE_BYTES_MAX: usize = 32 << 20;
/// Copies of an object in a replicated pool.
pub const REPLICAS_MAX: u8 = 7;
/// Data shards of an erasure code, which has at least two.
pub const DATA_SHARDS_MAX: u8 = 16;
/// Parity shards of an erasure code, which has at least one.
pub const PARITY_SHARDS_MAX: u8 = 4;
