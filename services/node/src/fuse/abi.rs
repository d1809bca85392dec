//! The messages on `/dev/fuse`, in the machine's byte order.

use bytes::Bytes;
use rustix::io::Errno;
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const MAJOR: u32 = 7;
/// The first version that can resend.
pub const MINOR: u32 = 40;
pub const ROOT: u64 = 1;
pub const NOTIFY_INVALIDATE_INODE: i32 = 2;
pub const NOTIFY_INVALIDATE_ENTRY: i32 = 3;
pub const NOTIFY_RESEND: i32 = 7;
/// Set in the `unique` of a request that is sent again.
pub const RESENT: u64 = 1 << 63;

pub mod opcode {
    pub const LOOKUP: u32 = 1;
    pub const FORGET: u32 = 2;
    pub const GETATTR: u32 = 3;
    pub const SETATTR: u32 = 4;
    pub const READLINK: u32 = 5;
    pub const SYMLINK: u32 = 6;
    pub const MKNOD: u32 = 8;
    pub const MKDIR: u32 = 9;
    pub const UNLINK: u32 = 10;
    pub const RMDIR: u32 = 11;
    pub const RENAME: u32 = 12;
    pub const LINK: u32 = 13;
    pub const OPEN: u32 = 14;
    pub const READ: u32 = 15;
    pub const WRITE: u32 = 16;
    pub const STATFS: u32 = 17;
    pub const RELEASE: u32 = 18;
    pub const FSYNC: u32 = 20;
    pub const SETXATTR: u32 = 21;
    pub const GETXATTR: u32 = 22;
    pub const LISTXATTR: u32 = 23;
    pub const REMOVEXATTR: u32 = 24;
    pub const FLUSH: u32 = 25;
    pub const INIT: u32 = 26;
    pub const OPENDIR: u32 = 27;
    pub const READDIR: u32 = 28;
    pub const RELEASEDIR: u32 = 29;
    pub const FSYNCDIR: u32 = 30;
    pub const GETLK: u32 = 31;
    pub const SETLK: u32 = 32;
    pub const SETLKW: u32 = 33;
    pub const CREATE: u32 = 35;
    pub const INTERRUPT: u32 = 36;
    pub const BATCH_FORGET: u32 = 42;
    pub const FALLOCATE: u32 = 43;
    pub const READDIRPLUS: u32 = 44;
    pub const RENAME2: u32 = 45;
}

pub mod feature {
    pub const ASYNC_READ: u64 = 1 << 0;
    pub const POSIX_LOCKS: u64 = 1 << 1;
    pub const BIG_WRITES: u64 = 1 << 5;
    pub const FLOCK_LOCKS: u64 = 1 << 10;
    pub const AUTO_INVALIDATE_DATA: u64 = 1 << 12;
    pub const READDIRPLUS: u64 = 1 << 13;
    pub const READDIRPLUS_AUTO: u64 = 1 << 14;
    pub const ASYNC_DIRECT_IO: u64 = 1 << 15;
    pub const PARALLEL_DIRECTORY_OPERATIONS: u64 = 1 << 18;
    pub const MAX_PAGES: u64 = 1 << 22;
    pub const MORE_FLAGS: u64 = 1 << 30;
    pub const DIRECT_IO_ALLOWS_MMAP: u64 = 1 << 36;
    pub const RESEND: u64 = 1 << 39;
}

pub mod open {
    pub const DIRECT_IO: u32 = 1 << 0;
    pub const KEEP_CACHE: u32 = 1 << 1;
    pub const NO_FLUSH: u32 = 1 << 5;
    pub const PARALLEL_DIRECT_WRITES: u32 = 1 << 6;
}

#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct InHeader {
    pub length: u32,
    pub opcode: u32,
    /// Echoed in the reply. A resent request has the top bit set.
    pub unique: u64,
    pub node: u64,
    pub uid: u32,
    pub gid: u32,
    pub pid: u32,
    pub padding: u32,
}

#[derive(Immutable, IntoBytes)]
#[repr(C)]
pub struct OutHeader {
    pub length: u32,
    /// A negated errno, or the kind of a notification when `unique` is zero.
    pub error: i32,
    pub unique: u64,
}

#[derive(FromBytes)]
#[repr(C)]
struct InitIn {
    major: u32,
    _minor: u32,
    _max_readahead: u32,
    flags: u32,
}

#[derive(Default, Immutable, IntoBytes)]
#[repr(C)]
pub struct InitOut {
    pub major: u32,
    pub minor: u32,
    pub max_readahead: u32,
    pub flags: u32,
    pub max_background: u16,
    pub congestion_threshold: u16,
    pub max_write: u32,
    pub time_granularity: u32,
    pub max_pages: u16,
    pub map_alignment: u16,
    pub more_flags: u32,
    pub unused: [u32; 7],
}

/// Opens both a read and a write.
#[derive(FromBytes)]
#[repr(C)]
struct TransferIn {
    _handle: u64,
    offset: u64,
    length: u32,
    _rest: [u32; 5],
}

#[derive(FromBytes)]
#[repr(C)]
struct FallocateIn {
    _handle: u64,
    offset: u64,
    length: u64,
    mode: u32,
    _padding: u32,
}

#[derive(Default, Immutable, IntoBytes)]
#[repr(C)]
pub struct Attributes {
    pub inode: u64,
    pub size: u64,
    pub blocks: u64,
    pub seconds: [u64; 3],
    pub nanoseconds: [u32; 3],
    pub mode: u32,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    pub block_size: u32,
    pub flags: u32,
}

#[derive(Default, Immutable, IntoBytes)]
#[repr(C)]
pub struct EntryOut {
    pub node: u64,
    pub generation: u64,
    pub name_valid_seconds: u64,
    pub attributes_valid_seconds: u64,
    pub valid_nanoseconds: [u32; 2],
    pub attributes: Attributes,
}

#[derive(Default, Immutable, IntoBytes)]
#[repr(C)]
pub struct AttributesOut {
    pub valid_seconds: u64,
    pub valid_nanoseconds: u32,
    pub padding: u32,
    pub attributes: Attributes,
}

#[derive(Default, Immutable, IntoBytes)]
#[repr(C)]
pub struct OpenOut {
    pub handle: u64,
    pub flags: u32,
    pub padding: u32,
}

#[derive(Default, Immutable, IntoBytes)]
#[repr(C)]
pub struct WriteOut {
    pub length: u32,
    pub padding: u32,
}

#[derive(Default, Immutable, IntoBytes)]
#[repr(C)]
pub struct StatfsOut {
    pub blocks: u64,
    pub blocks_free: u64,
    pub blocks_available: u64,
    pub files: u64,
    pub files_free: u64,
    pub block_size: u32,
    pub name_bytes_max: u32,
    pub fragment_size: u32,
    pub unused: [u32; 7],
}

/// The body of a reply.
pub fn encode(message: &(impl IntoBytes + Immutable)) -> Bytes {
    Bytes::copy_from_slice(message.as_bytes())
}

#[derive(Debug, Eq, PartialEq)]
pub enum Operation {
    Init {
        major: u32,
        features: u64,
    },
    Lookup,
    GetAttributes,
    Open,
    Read {
        offset: u64,
        length: u32,
    },
    Write {
        offset: u64,
        data: Bytes,
    },
    Fallocate {
        offset: u64,
        length: u64,
        mode: u32,
    },
    Fsync,
    Flush,
    Release,
    Statfs,
    /// Takes no reply.
    Forget,
    /// Takes no reply of its own.
    Interrupt,
}

impl Operation {
    /// The error is the one to answer with.
    pub fn decode(opcode: u32, body: &[u8]) -> Result<Self, Errno> {
        Ok(match opcode {
            opcode::INIT => {
                let (init, rest) = take::<InitIn>(body)?;
                let mut features = u64::from(init.flags);
                if features & feature::MORE_FLAGS != 0 {
                    features |= u64::from(take::<u32>(rest)?.0) << 32;
                }
                Self::Init { major: init.major, features }
            }
            opcode::READ => {
                let (read, _) = take::<TransferIn>(body)?;
                Self::Read { offset: read.offset, length: read.length }
            }
            opcode::WRITE => {
                let (write, rest) = take::<TransferIn>(body)?;
                let data = rest.get(..write.length as usize).ok_or(Errno::IO)?;
                Self::Write { offset: write.offset, data: Bytes::copy_from_slice(data) }
            }
            opcode::FALLOCATE => {
                let (FallocateIn { offset, length, mode, .. }, _) = take(body)?;
                Self::Fallocate { offset, length, mode }
            }
            opcode::LOOKUP => Self::Lookup,
            opcode::GETATTR => Self::GetAttributes,
            opcode::OPEN => Self::Open,
            opcode::FSYNC => Self::Fsync,
            opcode::FLUSH => Self::Flush,
            opcode::RELEASE => Self::Release,
            opcode::STATFS => Self::Statfs,
            opcode::FORGET | opcode::BATCH_FORGET => Self::Forget,
            opcode::INTERRUPT => Self::Interrupt,
            _ => return Err(Errno::NOSYS),
        })
    }
}

pub fn take<T: FromBytes>(bytes: &[u8]) -> Result<(T, &[u8]), Errno> {
    T::read_from_prefix(bytes).map_err(|_| Errno::IO)
}

// The kernel's sizes.
const _: () = assert!(size_of::<InHeader>() == 40 && size_of::<TransferIn>() == 40);
const _: () = assert!(size_of::<InitOut>() == 64 && size_of::<StatfsOut>() == 80);
const _: () = assert!(size_of::<EntryOut>() == 128 && size_of::<AttributesOut>() == 104);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn features_above_the_first_word_count_only_when_announced() {
        let init = |flags: u32| Operation::decode(opcode::INIT, [7, 40, 0, flags, 1 << 7].as_bytes());
        let announced = feature::MORE_FLAGS | feature::RESEND;
        assert_eq!(init(1 << 30), Ok(Operation::Init { major: 7, features: announced }));
        assert_eq!(init(0), Ok(Operation::Init { major: 7, features: 0 }));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn arbitrary_bytes_decode_or_fail_cleanly(
            opcode in 0..50_u32,
            body in prop::collection::vec(prop_oneof![Just(0), any::<u8>()], 0..96),
        ) {
            match Operation::decode(opcode, &body) {
                Ok(Operation::Write { data, .. }) => prop_assert!(body[40..].starts_with(&data)),
                Ok(_) => {}
                Err(errno) => prop_assert!(errno == Errno::IO || errno == Errno::NOSYS),
            }
        }
    }
}
