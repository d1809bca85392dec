//! Reads and sets what an inode holds: attributes, a link's target, and extended attributes.

use bytes::Bytes;
use cuttle_proto::fs::change::Kind;
use cuttle_proto::fs::{self as wire, FILE_BYTES_MAX, Lease, NAME_BYTES_MAX, XATTR_BYTES_MAX, call};
use rustix::fs::{FileType, XattrFlags};
use rustix::io::Errno;

use crate::cache::kind;
use crate::calls::Lane;
use crate::leases::Hold;
use crate::{Attributes, Change, Filesystem, Time};

const PERMISSIONS: u32 = 0o7777;
/// `system.` is left out: its access control lists would be stored but not obeyed.
const XATTR_PREFIXES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

impl Filesystem {
    /// Fails with `ESTALE` once the inode is gone.
    pub async fn attributes(&self, inode: u64) -> Result<Attributes, Errno> {
        self.inspect(inode, Attributes::of).await
    }

    pub async fn read_link(&self, inode: u64) -> Result<Bytes, Errno> {
        let target = |inode: &wire::Inode| (kind(inode) == FileType::Symlink).then(|| inode.target.clone());
        self.inspect(inode, target).await?.ok_or(Errno::INVAL)
    }

    /// Setting the size sets the mtime too, unless one is given.
    pub async fn set_attributes(&self, inode: u64, change: Change) -> Result<Attributes, Errno> {
        let (hold, now) = (self.shared.hold(inode, Lease::Write).await?, Time::now());
        let set = wire::SetAttributes {
            inode,
            mode: change.mode.map(|mode| mode & PERMISSIONS),
            uid: change.uid,
            gid: change.gid,
            accessed: change.atime.and_then(Time::encode),
            modified: change.mtime.or(change.size.map(|_| now)).and_then(Time::encode),
            ..Default::default()
        };
        if let Some(size) = change.size {
            self.resize(&hold, size, now).await?;
        }
        if self.shared.options.defer {
            let deferred = self.shared.until(|state| {
                state.may_defer().then(|| {
                    apply(&mut hold.node(state)?.inode, &set, now.encode());
                    state.counters.deferred += 1;
                    Ok(state.defer(now.encode(), Kind::SetAttributes(set), vec![inode], 0))
                })
            });
            deferred.await??;
        } else {
            let change = wire::Change { time: now.encode(), kind: Some(Kind::SetAttributes(set)) };
            self.shared.call_held(&hold, change, 0).await?;
        }
        let mut state = self.shared.lock();
        let attributes = Attributes::of(&hold.node(&mut state)?.inode);
        // A successor would otherwise flush with the times of the last write.
        if state.buffers.contains_key(&inode) {
            state.accept(inode, 0, &Bytes::new(), 0, 0);
        }
        Ok(attributes)
    }

    async fn resize(&self, hold: &Hold, size: u64, now: Time) -> Result<(), Errno> {
        let _alone = self.shared.gate(hold.inode).write().await;
        let current = Attributes::of(&hold.node(&mut self.shared.lock())?.inode);
        match current.kind() {
            FileType::RegularFile if size > FILE_BYTES_MAX => Err(Errno::FBIG),
            FileType::RegularFile if size > current.size => self.touch(hold, size, 0).await,
            FileType::RegularFile if size < current.size => {
                self.shared.drain_file(hold.inode).await?;
                let (inode, modified) = (hold.inode, now.encode());
                let set = wire::SetAttributes { inode, size: Some(size), modified, ..Default::default() };
                hold.node(&mut self.shared.lock())?.read_ahead = None;
                let change = wire::Change { time: modified, kind: Some(Kind::SetAttributes(set)) };
                self.shared.call_held(hold, change, 0).await
            }
            FileType::RegularFile => Ok(()),
            FileType::Directory => Err(Errno::ISDIR),
            _ => Err(Errno::INVAL),
        }
    }

    pub async fn xattr(&self, inode: u64, name: &[u8]) -> Result<Bytes, Errno> {
        check_xattr_name(name)?;
        let find =
            |inode: &wire::Inode| Some(inode.xattrs.iter().find(|xattr| xattr.name == name)?.value.clone());
        self.inspect(inode, find).await?.ok_or(Errno::NODATA)
    }

    pub async fn xattr_names(&self, inode: u64) -> Result<Vec<Bytes>, Errno> {
        self.inspect(inode, |inode| inode.xattrs.iter().map(|xattr| xattr.name.clone()).collect()).await
    }

    /// Without a value it removes the attribute.
    pub async fn set_xattr(
        &self,
        inode: u64,
        name: &[u8],
        value: Option<Bytes>,
        flags: XattrFlags,
    ) -> Result<(), Errno> {
        check_xattr_name(name)?;
        if value.as_ref().is_some_and(|value| value.len() > XATTR_BYTES_MAX) {
            return Err(Errno::NOSPC);
        }
        if self.shared.replay(self.tag).await?.is_some() {
            return Ok(());
        }
        let hold = self.shared.hold(inode, Lease::Write).await?;
        let (create, replace) = (flags.contains(XattrFlags::CREATE), flags.contains(XattrFlags::REPLACE));
        let set = wire::SetXattr { inode, name: Bytes::copy_from_slice(name), value, create, replace };
        let change = wire::Change { time: Time::now().encode(), kind: Some(Kind::SetXattr(set)) };
        self.shared.call_held(&hold, change, self.tag).await
    }

    /// Looks at an inode as it is now.
    pub(crate) async fn inspect<T>(
        &self,
        inode: u64,
        look: impl FnOnce(&wire::Inode) -> T,
    ) -> Result<T, Errno> {
        if let Some(node) = self.shared.lock().cached(inode) {
            return Ok(look(&node.inode));
        }
        let read = call::Kind::Acquire(wire::Acquire { inode, lease: Lease::None.into() });
        let answer = self.shared.call(Lane::General, read, 0).await?.answer;
        answer.inodes.first().and_then(|leased| leased.inode.as_ref()).map(look).ok_or(Errno::IO)
    }
}

/// Makes a change as the MDS does, but for the reach.
pub fn apply(inode: &mut wire::Inode, set: &wire::SetAttributes, time: Option<wire::Timestamp>) {
    inode.mode = set.mode.map_or(inode.mode, |permissions| inode.mode & !PERMISSIONS | permissions);
    (inode.uid, inode.gid) = (set.uid.unwrap_or(inode.uid), set.gid.unwrap_or(inode.gid));
    (inode.accessed, inode.modified) = (set.accessed.or(inode.accessed), set.modified.or(inode.modified));
    inode.size = set.size.unwrap_or(inode.size);
    inode.allocated = inode.allocated.min(inode.size);
    if set.reach.is_none() {
        inode.changed = time;
    }
}

fn check_xattr_name(name: &[u8]) -> Result<(), Errno> {
    match XATTR_PREFIXES.iter().find_map(|prefix| name.strip_prefix(*prefix)) {
        _ if name.len() > NAME_BYTES_MAX => Err(Errno::RANGE),
        Some(rest) if rest.is_empty() || rest.contains(&0) => Err(Errno::INVAL),
        Some(_) => Ok(()),
        None => Err(Errno::OPNOTSUPP),
    }
}
