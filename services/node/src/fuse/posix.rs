//! The requests of a whole POSIX filesystem, decoded from `/dev/fuse`. Names are bytes.

use bytes::Bytes;
use cuttle_fs::{Change, Lock, LockKind, Time};
use rustix::fs::{FileType, OFlags};
use rustix::io::Errno;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::abi::{InHeader, opcode, take};

/// The fields of a `SETATTR` that count.
mod set {
    pub const MODE: u32 = 1 << 0;
    pub const UID: u32 = 1 << 1;
    pub const GID: u32 = 1 << 2;
    pub const SIZE: u32 = 1 << 3;
    pub const ATIME: u32 = 1 << 4;
    pub const MTIME: u32 = 1 << 5;
    pub const ATIME_NOW: u32 = 1 << 7;
    pub const MTIME_NOW: u32 = 1 << 8;
}

const WRITE_FROM_CACHE: u32 = 1 << 0;
const WRITE_DROPS_PRIVILEGES: u32 = 1 << 2;
const LOCK_IS_FLOCK: u32 = 1 << 0;
/// Where a lock that runs to the end of its file ends.
const LOCK_END: u64 = i64::MAX as u64;

#[derive(Debug)]
pub enum Call {
    Lookup {
        name: Bytes,
    },
    GetAttributes,
    SetAttributes(Change),
    ReadLink,
    /// Makes an inode of any type, and with `open` opens it with those flags.
    Create {
        name: Bytes,
        mode: u32,
        device: u32,
        target: Bytes,
        open: Option<OFlags>,
    },
    Link {
        name: Bytes,
        inode: u64,
    },
    Remove {
        name: Bytes,
        directory: bool,
    },
    Rename {
        name: Bytes,
        new_parent: u64,
        new_name: Bytes,
        flags: u32,
    },
    Open {
        flags: OFlags,
    },
    Read {
        handle: u64,
        offset: u64,
        length: u32,
    },
    /// Without an offset it appends.
    Write {
        handle: u64,
        offset: Option<u64>,
        data: Bytes,
        drops_privileges: bool,
    },
    Fallocate {
        handle: u64,
        offset: u64,
        length: u64,
        mode: u32,
    },
    Flush {
        handle: u64,
        owner: u64,
    },
    Release {
        handle: u64,
    },
    Fsync {
        handle: u64,
    },
    OpenDirectory,
    ReadDirectory {
        cookie: u64,
        length: u32,
        plus: bool,
    },
    FsyncDirectory,
    ReleaseDirectory,
    Statfs,
    /// Without a name it lists them. With no room, it asks how much is needed.
    GetXattr {
        name: Option<Bytes>,
        room: u32,
    },
    /// Without a value it removes.
    SetXattr {
        name: Bytes,
        value: Option<Bytes>,
        flags: u32,
    },
    TestLock(Lock),
    SetLock {
        handle: u64,
        lock: Lock,
        wait: bool,
    },
}

#[derive(FromBytes)]
#[repr(C)]
struct SetAttributesIn {
    valid: u32,
    _padding: u32,
    _handle: u64,
    size: u64,
    _owner: u64,
    seconds: [i64; 3],
    nanoseconds: [u32; 3],
    mode: u32,
    _unused: u32,
    uid: u32,
    gid: u32,
    _more_unused: u32,
}

#[derive(FromBytes)]
#[repr(C)]
struct TransferIn {
    handle: u64,
    offset: u64,
    length: u32,
    transfer_flags: u32,
    _owner: u64,
    open_flags: u32,
    _padding: u32,
}

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct FileLock {
    start: u64,
    /// Inclusive.
    end: u64,
    kind: i32,
    pid: u32,
}

/// Opens each entry of a listing. Its name follows, padded to 8 bytes.
#[derive(Immutable, IntoBytes)]
#[repr(C)]
pub struct DirectoryEntry {
    pub inode: u64,
    /// Where the listing goes on after it.
    pub cookie: u64,
    pub name_length: u32,
    pub kind: u32,
}

const _: () = assert!(size_of::<SetAttributesIn>() == 88 && size_of::<TransferIn>() == 40);

impl super::Request for Call {
    const IS_BRISK: bool = true;

    fn decode(code: u32, body: &[u8]) -> Result<Self, Errno> {
        let create = |rest, mode, device, open| {
            Ok(Self::Create { name: name(rest)?.0, mode, device, target: Bytes::new(), open })
        };
        Ok(match code {
            opcode::LOOKUP => Self::Lookup { name: name(body)?.0 },
            opcode::GETATTR => Self::GetAttributes,
            opcode::SETATTR => Self::SetAttributes(take::<SetAttributesIn>(body)?.0.change()),
            opcode::READLINK => Self::ReadLink,
            opcode::SYMLINK => {
                let (link, rest) = name(body)?;
                let mode = FileType::Symlink.as_raw_mode() | 0o777;
                Self::Create { name: link, mode, device: 0, target: name(rest)?.0, open: None }
            }
            opcode::MKNOD => {
                let ([mode, device, _umask, _], rest) = take::<[u32; 4]>(body)?;
                return create(rest, mode, device, None);
            }
            opcode::MKDIR => {
                let ([mode, _umask], rest) = take::<[u32; 2]>(body)?;
                return create(rest, FileType::Directory.as_raw_mode() | mode & 0o7777, 0, None);
            }
            opcode::CREATE => {
                let ([flags, mode, _umask, _], rest) = take::<[u32; 4]>(body)?;
                return create(rest, mode, 0, Some(OFlags::from_bits_retain(flags)));
            }
            opcode::LINK => {
                let (inode, rest) = take::<u64>(body)?;
                Self::Link { name: name(rest)?.0, inode }
            }
            opcode::UNLINK | opcode::RMDIR => {
                Self::Remove { name: name(body)?.0, directory: code == opcode::RMDIR }
            }
            opcode::RENAME | opcode::RENAME2 => {
                let (new_parent, rest) = take::<u64>(body)?;
                let ([flags, _], rest) =
                    if code == opcode::RENAME2 { take(rest)? } else { ([0_u32; 2], rest) };
                let (old, rest) = name(rest)?;
                Self::Rename { name: old, new_parent, new_name: name(rest)?.0, flags }
            }
            opcode::OPEN => Self::Open { flags: OFlags::from_bits_retain(take(body)?.0) },
            opcode::READ => {
                let TransferIn { handle, offset, length, .. } = take(body)?.0;
                Self::Read { handle, offset, length }
            }
            opcode::WRITE => {
                let (write, rest) = take::<TransferIn>(body)?;
                let appends = OFlags::from_bits_retain(write.open_flags).contains(OFlags::APPEND)
                    && write.transfer_flags & WRITE_FROM_CACHE == 0;
                Self::Write {
                    handle: write.handle,
                    offset: (!appends).then_some(write.offset),
                    data: Bytes::copy_from_slice(rest.get(..write.length as usize).ok_or(Errno::IO)?),
                    drops_privileges: write.transfer_flags & WRITE_DROPS_PRIVILEGES != 0,
                }
            }
            opcode::FALLOCATE => {
                let ([handle, offset, length], rest) = take::<[u64; 3]>(body)?;
                Self::Fallocate { handle, offset, length, mode: take(rest)?.0 }
            }
            opcode::FLUSH => {
                let [handle, _, owner] = take::<[u64; 3]>(body)?.0;
                Self::Flush { handle, owner }
            }
            opcode::RELEASE => Self::Release { handle: take(body)?.0 },
            opcode::FSYNC => Self::Fsync { handle: take(body)?.0 },
            opcode::OPENDIR => Self::OpenDirectory,
            opcode::READDIR | opcode::READDIRPLUS => {
                let TransferIn { offset, length, .. } = take(body)?.0;
                Self::ReadDirectory { cookie: offset, length, plus: code == opcode::READDIRPLUS }
            }
            opcode::FSYNCDIR => Self::FsyncDirectory,
            opcode::RELEASEDIR => Self::ReleaseDirectory,
            opcode::STATFS => Self::Statfs,
            opcode::GETXATTR => {
                let ([room, _], rest) = take::<[u32; 2]>(body)?;
                Self::GetXattr { name: Some(name(rest)?.0), room }
            }
            opcode::LISTXATTR => Self::GetXattr { name: None, room: take(body)?.0 },
            opcode::SETXATTR => {
                let ([length, flags], rest) = take::<[u32; 2]>(body)?;
                let (name, rest) = name(rest)?;
                let value = Bytes::copy_from_slice(rest.get(..length as usize).ok_or(Errno::IO)?);
                Self::SetXattr { name, value: Some(value), flags }
            }
            opcode::REMOVEXATTR => Self::SetXattr { name: name(body)?.0, value: None, flags: 0 },
            opcode::GETLK | opcode::SETLK | opcode::SETLKW => {
                let ([handle, owner], rest) = take::<[u64; 2]>(body)?;
                let (lock, rest) = take::<FileLock>(rest)?;
                let lock = lock.decode(owner, take::<u32>(rest)?.0 & LOCK_IS_FLOCK != 0)?;
                match code {
                    opcode::GETLK => Self::TestLock(lock),
                    _ => Self::SetLock { handle, lock, wait: code == opcode::SETLKW },
                }
            }
            _ => return Err(Errno::NOSYS),
        })
    }

    fn cost(&self, header: &InHeader) -> Option<usize> {
        match self {
            Self::SetLock { wait: true, lock, .. } if lock.kind != LockKind::Unlock => None,
            Self::Read { length, .. } | Self::ReadDirectory { length, .. } => Some(*length as usize),
            _ => Some(header.length as usize),
        }
    }
}

impl SetAttributesIn {
    fn change(&self) -> Change {
        let has = |field| self.valid & field != 0;
        let time = |index: usize, field, now| {
            let given = Time { seconds: self.seconds[index], nanoseconds: self.nanoseconds[index] };
            has(field).then(|| if has(now) { Time::now() } else { given })
        };
        let mut change = Change::default();
        change.mode = has(set::MODE).then_some(self.mode);
        change.uid = has(set::UID).then_some(self.uid);
        change.gid = has(set::GID).then_some(self.gid);
        change.size = has(set::SIZE).then_some(self.size);
        change.atime = time(0, set::ATIME, set::ATIME_NOW);
        change.mtime = time(1, set::MTIME, set::MTIME_NOW);
        change
    }
}

impl FileLock {
    fn decode(&self, owner: u64, flock: bool) -> Result<Lock, Errno> {
        let kind = match self.kind {
            libc::F_RDLCK => LockKind::Shared,
            libc::F_WRLCK => LockKind::Exclusive,
            libc::F_UNLCK => LockKind::Unlock,
            _ => return Err(Errno::INVAL),
        };
        let end = if self.end >= LOCK_END { u64::MAX } else { self.end + 1 };
        Ok(Lock { owner, flock, kind, start: self.start, end, pid: self.pid })
    }

    /// The answer to a test: the lock in the way, or none.
    pub fn encode(conflict: Option<Lock>) -> Self {
        let Some(lock) = conflict else { return Self { start: 0, end: 0, kind: libc::F_UNLCK, pid: 0 } };
        let kind = if lock.kind == LockKind::Shared { libc::F_RDLCK } else { libc::F_WRLCK };
        Self { start: lock.start, end: lock.end.saturating_sub(1).min(LOCK_END), kind, pid: lock.pid }
    }
}

/// Splits off a name that ends in a zero byte.
fn name(bytes: &[u8]) -> Result<(Bytes, &[u8]), Errno> {
    let end = bytes.iter().position(|&byte| byte == 0).ok_or(Errno::IO)?;
    Ok((Bytes::copy_from_slice(&bytes[..end]), &bytes[end + 1..]))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::fuse::Request;

    #[test]
    fn writing_back_a_mapped_page_never_appends() {
        let offset = |transfer_flags| {
            let body = [0, 0, 9, 0, 0, transfer_flags, 0, 0, OFlags::APPEND.bits(), 0];
            match Call::decode(opcode::WRITE, body.as_bytes()) {
                Ok(Call::Write { offset, .. }) => offset.is_some(),
                other => panic!("{other:?}"),
            }
        };
        assert!(offset(WRITE_FROM_CACHE) && !offset(0));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

        #[test]
        fn arbitrary_bytes_decode_or_fail_cleanly(
            code in 0..50_u32,
            body in prop::collection::vec(prop_oneof![Just(0), any::<u8>()], 0..120),
        ) {
            match Call::decode(code, &body) {
                Ok(Call::Lookup { name } | Call::Create { name, .. }) => prop_assert!(!name.contains(&0)),
                Ok(_) => {}
                Err(errno) => prop_assert!([Errno::IO, Errno::NOSYS, Errno::INVAL].contains(&errno)),
            }
        }
    }
}
