//! Creating, linking, unlinking and renaming.
//!
//! Invariant: every directory has one name, and following `parent` from it leads to the root.

use cuttle_model::limits::STRIPE_BYTES;
use cuttle_proto::fs::{
    CreateInode, Inode, LINKS_MAX, LinkInode, ROOT, Rename, TARGET_BYTES_MAX, Timestamp, Unlink,
};
use rustix::fs::FileType;
use rustix::io::Errno;

use super::attributes::PERMISSIONS;
use super::{Draft, born_at, require};
use crate::key::{Key, State};
use crate::stored::{Node, encode};
use crate::tables::Attempt;

/// How far above a directory a rename looks for the root.
const DEPTH_MAX: usize = 1 << 16;

impl Draft<'_> {
    /// The caller has checked that a number other than 0 is the actor's to use.
    pub(super) fn create(&mut self, create: &CreateInode, time: Timestamp) -> Attempt<()> {
        let &CreateInode { directory, ref name, mut number, mode, uid, gid, device, ref target } = create;
        let parent = self.prepare(directory, name)?;
        require(self.find(&parent, name)?.is_none(), Errno::EXIST)?;
        if number == 0 {
            self.effects.totals.last_inode += 1;
            number = self.effects.totals.last_inode;
        }
        let kind = FileType::from_raw_mode(mode);
        let mode = kind.as_raw_mode() | (mode & PERMISSIONS);
        let inode = Inode { number, mode, uid, gid, links: 1, ..born_at(time) };
        let inode = match kind {
            FileType::RegularFile => Inode { reach: STRIPE_BYTES, ..inode },
            FileType::Directory => Inode { links: 2, parent: directory, ..inode },
            FileType::Symlink => {
                require(!target.is_empty(), Errno::NOENT)?;
                require(target.len() <= TARGET_BYTES_MAX, Errno::NAMETOOLONG)?;
                Inode { size: target.len() as u64, target: target.clone(), ..inode }
            }
            FileType::CharacterDevice | FileType::BlockDevice => Inode { device, ..inode },
            FileType::Fifo | FileType::Socket => inode,
            FileType::Unknown => return Err(Errno::INVAL.into()),
        };
        let node = Node { inode, writer: self.namespace.tables.actor, ..Node::default() };
        self.store(&node);
        self.effects.totals.inodes += 1;
        self.effects.created = Some(number);
        self.set_entry(directory, name, [None, Some(&node)], time)
    }

    pub(super) fn link(&mut self, link: &LinkInode, time: Timestamp) -> Attempt<()> {
        let parent = self.prepare(link.directory, &link.name)?;
        require(self.find(&parent, &link.name)?.is_none(), Errno::EXIST)?;
        let node = self.edit(link.inode, time, |node| {
            require(!node.is_directory(), Errno::PERM)?;
            require(node.inode.links > 0, Errno::NOENT)?;
            require(node.inode.links < LINKS_MAX, Errno::MLINK)?;
            node.inode.links += 1;
            Ok(())
        })?;
        self.set_entry(link.directory, &link.name, [None, Some(&node)], time)
    }

    pub(super) fn unlink(&mut self, unlink: &Unlink, time: Timestamp) -> Attempt<()> {
        let parent = self.prepare(unlink.directory, &unlink.name)?;
        let node = self.named(&parent, &unlink.name)?.ok_or(Errno::NOENT)?;
        self.drop_link(&node, unlink.is_directory, time)?;
        self.set_entry(unlink.directory, &unlink.name, [Some(&node), None], time)
    }

    pub(super) fn rename(&mut self, rename: &Rename, time: Timestamp) -> Attempt<()> {
        let &Rename { directory, ref name, new_directory, ref new_name, no_replace, exchange } = rename;
        require(!(no_replace && exchange), Errno::INVAL)?;
        self.prepare(directory, name)?;
        let to = self.prepare(new_directory, new_name)?;
        // Preparing the second may have reshaped the first.
        let from = self.directory(directory)?;
        let source = self.named(&from, name)?.ok_or(Errno::NOENT)?;
        let target = self.named(&to, new_name)?;
        require(!no_replace || target.is_none(), Errno::EXIST)?;
        require(!exchange || target.is_some(), Errno::NOENT)?;
        if target.as_ref().is_some_and(|target| target.inode.number == source.inode.number) {
            return Ok(());
        }
        self.reparent(&source, new_directory, time)?;
        match &target {
            Some(target) if exchange => self.reparent(target, directory, time)?,
            Some(target) => self.drop_link(target, source.is_directory(), time)?,
            None => {}
        }
        self.set_entry(directory, name, [Some(&source), target.as_ref().filter(|_| exchange)], time)?;
        self.set_entry(new_directory, new_name, [target.as_ref(), Some(&source)], time)
    }

    pub fn named(&mut self, directory: &Node, name: &[u8]) -> Attempt<Option<Node>> {
        self.find(directory, name)?.map(|number| self.child(number)).transpose()
    }

    fn reparent(&mut self, node: &Node, parent: u64, time: Timestamp) -> Attempt<()> {
        if node.is_directory() && node.inode.parent != parent {
            let (mut above, mut depth) = (parent, 0);
            while above != ROOT {
                require(above != node.inode.number, Errno::INVAL)?;
                require(depth < DEPTH_MAX, Errno::LOOP)?;
                (above, depth) = (self.peek(above)?.inode.parent, depth + 1);
            }
        }
        let parent = if node.is_directory() { parent } else { 0 };
        let moved = self.edit(node.inode.number, time, |node| {
            node.inode.parent = parent;
            Ok(())
        });
        moved.map(drop)
    }

    fn drop_link(&mut self, node: &Node, as_directory: bool, time: Timestamp) -> Attempt<()> {
        if as_directory {
            require(node.is_directory(), Errno::NOTDIR)?;
            require(node.inode.size == 0, Errno::NOTEMPTY)?;
            self.drop_fragments(node)?;
        }
        let Node { inode, .. } = self.edit(node.inode.number, time, |node| {
            require(as_directory || !node.is_directory(), Errno::ISDIR)?;
            node.inode.links = if as_directory { 0 } else { node.inode.links.saturating_sub(1) };
            Ok(())
        })?;
        if inode.links == 0 {
            self.put(Key::state(State::Orphan, inode.number), encode(&()));
            self.effects.orphaned = Some(inode.number);
        }
        Ok(())
    }
}
