//! Changing an inode's attributes.
//!
//! Invariant: no object holds a file's data at or past its reach. Whatever lies between the size and the
//! reach was written by `Node::writer`, or was left by a truncation if that is nobody. The caller erases
//! what a truncation or a dead writer left before it lets the size or the reach change again.

use cuttle_proto::fs::{
    FILE_BYTES_MAX, NAME_BYTES_MAX, SetAttributes, SetXattr, Timestamp, XATTR_BYTES_MAX, Xattr,
};
use rustix::fs::FileType;
use rustix::io::Errno;

use super::{Draft, checked, require};
use crate::stored::Node;
use crate::tables::{Attempt, NOBODY};

pub const PERMISSIONS: u32 = 0o7777;
const XATTR_OVERHEAD_BYTES: usize = 8;

impl Draft<'_> {
    pub(super) fn set_attributes(&mut self, set: &SetAttributes, time: Timestamp) -> Attempt<()> {
        let (actor, mut used_bytes) = (self.namespace.tables.actor, self.effects.totals.used_bytes);
        self.edit(set.inode, time, |node| {
            if set.size.or(set.allocated).or(set.reach).is_some() {
                used_bytes = used_bytes.saturating_sub(node.inode.allocated);
                resize(node, set, actor)?;
                used_bytes = used_bytes.saturating_add(node.inode.allocated);
            }
            let inode = &mut node.inode;
            inode.mode =
                set.mode.map_or(inode.mode, |mode| (inode.mode & !PERMISSIONS) | (mode & PERMISSIONS));
            inode.uid = set.uid.unwrap_or(inode.uid);
            inode.gid = set.gid.unwrap_or(inode.gid);
            inode.accessed = set.accessed.map(checked).transpose()?.or(inode.accessed);
            inode.modified = set.modified.map(checked).transpose()?.or(inode.modified);
            Ok(())
        })?;
        self.effects.totals.used_bytes = used_bytes;
        Ok(())
    }

    pub(super) fn set_xattr(&mut self, set: &SetXattr, time: Timestamp) -> Attempt<()> {
        require((1..=NAME_BYTES_MAX).contains(&set.name.len()), Errno::RANGE)?;
        require(!set.name.contains(&0), Errno::INVAL)?;
        let edited = self.edit(set.inode, time, |node| {
            let xattrs = &mut node.inode.xattrs;
            let found = xattrs.binary_search_by(|xattr| xattr.name.cmp(&set.name));
            require(found.is_ok() || (set.value.is_some() && !set.replace), Errno::NODATA)?;
            require(found.is_err() || !set.create, Errno::EXIST)?;
            let new = set.value.clone().map(|value| Xattr { name: set.name.clone(), value });
            xattrs.splice(found.map_or_else(|at| at..at, |at| at..at + 1), new);
            let bytes =
                xattrs.iter().map(|xattr| xattr.name.len() + xattr.value.len() + XATTR_OVERHEAD_BYTES);
            require(bytes.sum::<usize>() <= XATTR_BYTES_MAX, Errno::NOSPC)
        });
        edited.map(drop)
    }
}

fn resize(node: &mut Node, set: &SetAttributes, actor: u64) -> Result<(), Errno> {
    require(!node.is_directory(), Errno::ISDIR)?;
    require(node.kind() == FileType::RegularFile, Errno::INVAL)?;
    require(set.size.unwrap_or(0) <= FILE_BYTES_MAX, Errno::FBIG)?;
    let Node { inode, writer, .. } = node;
    let size = set.size.unwrap_or(inode.size);
    // Another's reach past the size is empty: it sent its size before it released its lease.
    if *writer != actor && (size < inode.size || set.reach.is_some()) {
        (inode.reach, *writer) = (inode.reach.min(inode.size), actor);
    }
    inode.reach = inode.reach.max(set.reach.unwrap_or(0).min(FILE_BYTES_MAX));
    if size < inode.size {
        *writer = NOBODY;
    }
    inode.size = size;
    inode.allocated = set.allocated.unwrap_or(inode.allocated).min(size);
    Ok(())
}
