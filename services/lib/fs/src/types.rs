//! What a filesystem's calls take and return.

use std::time::Duration;

use bytes::Bytes;
use cuttle_proto::fs as wire;
use rustix::fs::FileType;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// How to mount. A successor reads them from the ledger, so only add fields, with defaults.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Options {
    /// Names this client to people, such as by its host.
    pub owner: String,
    pub read_only: bool,
    /// Keeps the volume to clients of this owner, which must all ask for that.
    pub exclusive: bool,
    /// Copies whatever is not yet durable to a [ledger](crate::Filesystem::ledger), for a successor.
    pub keep_ledger: bool,
    /// Names and inodes to cache, together.
    pub cache_entries: usize,
    /// Evicts by plain LRU rather than AC-RU.
    pub plain_lru: bool,
    /// A name hit more often than this in 5 s has its fragment fetched. 0 turns prefetch off.
    pub prefetch_threshold: u32,
    /// Resolves the uncached part of a path in one round trip, rather than one for each name.
    pub whole_paths: bool,
    /// Answers a change before the MDS has, where leases allow it.
    pub defer: bool,
    /// How long others wait for this client if it dies, and so how long it may be silent before it is fenced.
    /// It can only shorten the server's own timeout, and to no less than 4 s.
    #[serde(default)]
    pub session_timeout: Option<Duration>,
}

impl Options {
    /// For writing, with every mechanism on, and no ledger.
    pub fn new(owner: impl Into<String>) -> Self {
        Self {
            owner: owner.into(),
            read_only: false,
            exclusive: false,
            keep_ledger: false,
            cache_entries: 100_000,
            plain_lru: false,
            prefetch_threshold: 10,
            whole_paths: true,
            defer: true,
            session_timeout: None,
        }
    }
}

/// What a client has done since it started.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Counters {
    /// Round trips to the MDS, of which `lookups` resolved names and `prefetches` fetched fragments.
    pub calls: u64,
    pub lookups: u64,
    pub prefetches: u64,
    /// Round trips saved by resolving several names in one.
    pub lookups_saved: u64,
    /// Changes answered before the MDS had them.
    pub deferred: u64,
    pub cache_hits: u64,
    /// The hits that moved their entry in the order of eviction.
    pub cache_moves: u64,
    pub cache_evictions: u64,
    pub recalls: u64,
    pub object_reads: u64,
    pub object_writes: u64,
    pub sessions_lost: u64,
}

/// Since 1970.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct Time {
    pub seconds: i64,
    pub nanoseconds: u32,
}

impl Time {
    pub fn now() -> Self {
        let now = clock_gettime(ClockId::Realtime);
        Self { seconds: now.tv_sec, nanoseconds: now.tv_nsec as u32 }
    }

    pub(crate) fn encode(self) -> Option<wire::Timestamp> {
        Some(wire::Timestamp { seconds: self.seconds, nanoseconds: self.nanoseconds })
    }

    fn decode(time: Option<wire::Timestamp>) -> Self {
        time.map_or_else(Self::default, |time| Self { seconds: time.seconds, nanoseconds: time.nanoseconds })
    }
}

/// What `stat` shows.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Attributes {
    /// Never reused.
    pub inode: u64,
    /// The type and the permissions.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// Of a directory, the number of its entries.
    pub size: u64,
    /// The bytes that count against the quota.
    pub allocated: u64,
    pub device: u32,
    /// Reads do not change it.
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
}

impl Attributes {
    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    pub(crate) fn of(inode: &wire::Inode) -> Self {
        Self {
            inode: inode.number,
            mode: inode.mode,
            uid: inode.uid,
            gid: inode.gid,
            links: inode.links,
            size: inode.size,
            allocated: inode.allocated,
            device: inode.device as u32,
            atime: Time::decode(inode.accessed),
            mtime: Time::decode(inode.modified),
            ctime: Time::decode(inode.changed),
        }
    }
}

/// An inode to create.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct NewInode {
    /// The type and the permissions.
    pub mode: u32,
    pub uid: u32,
    /// A set-group-ID directory gives its own instead.
    pub gid: u32,
    pub device: u32,
    /// Of a symbolic link.
    pub target: Bytes,
}

impl NewInode {
    pub fn new(mode: u32, uid: u32, gid: u32) -> Self {
        Self { mode, uid, gid, ..Self::default() }
    }

    /// Owned by root.
    pub fn file(permissions: u32) -> Self {
        Self::new(FileType::RegularFile.as_raw_mode() | permissions, 0, 0)
    }

    /// Owned by root.
    pub fn directory(permissions: u32) -> Self {
        Self::new(FileType::Directory.as_raw_mode() | permissions, 0, 0)
    }
}

/// The attributes to set. The others stay.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Change {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
}

/// One name in a listing.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Entry {
    pub name: Bytes,
    pub inode: u64,
    pub kind: FileType,
    /// Where the listing goes on after it. It stays valid whatever happens to the directory.
    pub cookie: u64,
    /// If they were at hand.
    pub attributes: Option<Attributes>,
}

/// Names an open file, for this client and its successors.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct Handle(pub u64);

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Opened {
    pub handle: Handle,
    /// As [`Filesystem::revalidate`](crate::Filesystem::revalidate) returns.
    pub unchanged: bool,
}

/// An advisory lock.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Lock {
    /// Names the holder among this client's.
    pub owner: u64,
    /// `flock` locks and `fcntl` locks never conflict with each other.
    pub flock: bool,
    pub kind: LockKind,
    pub start: u64,
    /// Exclusive. `u64::MAX` for no end.
    pub end: u64,
    pub pid: u32,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum LockKind {
    Unlock,
    Shared,
    Exclusive,
}

/// What `df` shows.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Space {
    /// The quota.
    pub bytes_total: u64,
    pub bytes_used: u64,
    pub inodes_used: u64,
}
