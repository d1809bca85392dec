//! Changes names: create, link, unlink and rename.
//!
//! Invariant: a change is deferred only if the cache proves that the MDS will accept it, and the client has
//! the write lease on all that it alters. Every other case, and so every refusal, is the MDS's to decide.

use bytes::Bytes;
use cuttle_model::limits::STRIPE_BYTES;
use cuttle_proto::fs::change::Kind;
use cuttle_proto::fs::{self as wire, HASH_END, LINKS_MAX, Lease, RESERVATION_MAX, TARGET_BYTES_MAX, call};
use rustix::fs::{FileType, RenameFlags};
use rustix::io::Errno;

use crate::cache::{kind, target};
use crate::calls::Lane;
use crate::lookup::check_name;
use crate::names::Target;
use crate::state::State;
use crate::{Attributes, Filesystem, NewInode, Time};

const SET_GID: u32 = 0o2000;
/// After so many changes in a directory had to wait for a child's lease, its fragment is fetched with them all.
const MISSES_PER_PREFETCH: u32 = 4;

type Stamp = Option<wire::Timestamp>;

impl Filesystem {
    /// Makes a file, directory, symbolic link or special file, or fails with `EEXIST`.
    pub async fn create(&self, directory: u64, name: &[u8], new: NewInode) -> Result<Attributes, Errno> {
        let (name, NewInode { mut mode, uid, mut gid, device, target }) = (check_name(name)?, new);
        match FileType::from_raw_mode(mode) {
            FileType::Unknown => return Err(Errno::INVAL),
            FileType::Symlink if target.is_empty() => return Err(Errno::NOENT),
            FileType::Symlink if target.len() > TARGET_BYTES_MAX => return Err(Errno::NAMETOOLONG),
            FileType::Symlink => {}
            _ if !target.is_empty() => return Err(Errno::INVAL),
            _ => {}
        }
        let parent = self.attributes(directory).await?;
        if parent.mode & SET_GID != 0 {
            gid = parent.gid;
            mode |= if FileType::from_raw_mode(mode) == FileType::Directory { SET_GID } else { 0 };
        }
        let (mode, device) = (mode & 0o177_777, device.into());
        let create = wire::CreateInode { directory, name, number: 0, mode, uid, gid, device, target };
        self.change_and_show(Kind::Create(create), 0).await
    }

    pub async fn link(&self, inode: u64, directory: u64, name: &[u8]) -> Result<Attributes, Errno> {
        self.change_and_show(Kind::Link(wire::LinkInode { inode, directory, name: check_name(name)? }), inode)
            .await
    }

    /// An open file stays usable until it is closed.
    pub async fn unlink(&self, directory: u64, name: &[u8]) -> Result<(), Errno> {
        let unlink = wire::Unlink { directory, name: check_name(name)?, is_directory: false };
        self.change(Kind::Unlink(unlink)).await.map(drop)
    }

    pub async fn remove_directory(&self, directory: u64, name: &[u8]) -> Result<(), Errno> {
        let unlink = wire::Unlink { directory, name: check_name(name)?, is_directory: true };
        self.change(Kind::Unlink(unlink)).await.map(drop)
    }

    /// Atomic, as `renameat2` is, with `NOREPLACE` or `EXCHANGE`.
    pub async fn rename(
        &self,
        directory: u64,
        name: &[u8],
        new_directory: u64,
        new_name: &[u8],
        flags: RenameFlags,
    ) -> Result<(), Errno> {
        let (no_replace, exchange) = (flags == RenameFlags::NOREPLACE, flags == RenameFlags::EXCHANGE);
        if !(flags.is_empty() || no_replace || exchange) {
            return Err(Errno::INVAL);
        }
        let (name, new_name) = (check_name(name)?, check_name(new_name)?);
        let rename = wire::Rename { directory, name, new_directory, new_name, no_replace, exchange };
        self.change(Kind::Rename(rename)).await.map(drop)
    }

    /// Returns the inode that was created, or else `inode`.
    async fn change_and_show(&self, kind: Kind, inode: u64) -> Result<Attributes, Errno> {
        let answer = self.change(kind).await?;
        let number = if inode == 0 { answer.number } else { inode };
        match answer.inodes.iter().flat_map(|leased| &leased.inode).find(|inode| inode.number == number) {
            Some(inode) => Ok(Attributes::of(inode)),
            None => self.attributes(number).await,
        }
    }

    async fn change(&self, kind: Kind) -> Result<wire::Answer, Errno> {
        if self.shared.options.read_only {
            return Err(Errno::ROFS);
        }
        let mut done = self.shared.replay(self.tag).await?;
        if done.is_none() && self.shared.options.defer {
            done = self
                .shared
                .until(|state| state.may_defer().then(|| state.try_defer(&kind, self.tag)))
                .await?;
        }
        if let Some(number) = done {
            return Ok(wire::Answer { number, ..Default::default() });
        }
        let change = wire::Change { time: Time::now().encode(), kind: Some(kind) };
        Ok(self.shared.call(Lane::General, call::Kind::Change(change), self.tag).await?.answer)
    }
}

/// The inodes that a change of names is sure to alter.
pub fn subjects(change: &wire::Change) -> Vec<u64> {
    match &change.kind {
        Some(Kind::Create(create)) => vec![create.directory],
        Some(Kind::Link(link)) => vec![link.directory, link.inode],
        Some(Kind::Unlink(unlink)) => vec![unlink.directory],
        Some(Kind::Rename(rename)) => vec![rename.directory, rename.new_directory],
        _ => Vec::new(),
    }
}

impl State {
    /// Makes a change in the cache and queues it, if that is allowed. Returns the inode that it created, or 0.
    fn try_defer(&mut self, change: &Kind, tag: u64) -> Option<u64> {
        let time = Time::now().encode();
        let created = match change {
            Kind::Create(create) => self.defer_create(create, time, tag)?,
            Kind::Link(link) => self.defer_link(link, time, tag).map(|()| 0)?,
            Kind::Unlink(unlink) => self.defer_unlink(unlink, time, tag).map(|()| 0)?,
            Kind::Rename(rename) => self.defer_rename(rename, time, tag).map(|()| 0)?,
            Kind::SetAttributes(_) | Kind::SetXattr(_) => return None,
        };
        self.counters.deferred += 1;
        self.shrink();
        Some(created)
    }

    fn defer_create(&mut self, create: &wire::CreateInode, time: Stamp, tag: u64) -> Option<u64> {
        self.reserve();
        if self.owned_name(create.directory, &create.name)?.is_some() || !self.has_room(1) {
            return None;
        }
        let number = self.reserved.iter_mut().find_map(Iterator::next)?;
        let wire::CreateInode { directory, mode, uid, gid, device, .. } = *create;
        let (is_file, is_directory) = [FileType::RegularFile, FileType::Directory]
            .map(|kind| kind == FileType::from_raw_mode(mode))
            .into();
        let inode = wire::Inode {
            number,
            mode,
            uid,
            gid,
            device,
            links: 1 + u32::from(is_directory),
            size: create.target.len() as u64,
            reach: if is_file { STRIPE_BYTES } else { 0 },
            accessed: time,
            modified: time,
            changed: time,
            parent: if is_directory { directory } else { 0 },
            target: create.target.clone(),
            ..Default::default()
        };
        let change = Kind::Create(wire::CreateInode { number, ..create.clone() });
        let sequence = self.defer(time, change, vec![directory, number], tag);
        self.enter(directory, &create.name, None, Some(target(&inode)), time, sequence);
        let node = self.node(number);
        (node.inode, node.lease) = (inode, Lease::Write);
        if is_directory {
            node.names().learn(0, HASH_END);
        }
        Some(number)
    }

    fn defer_link(&mut self, link: &wire::LinkInode, time: Stamp, tag: u64) -> Option<()> {
        let is_free = self.owned_name(link.directory, &link.name)?.is_none() && self.has_room(1);
        let linked = self.owned_child(link.inode)?;
        if !is_free || kind(linked) == FileType::Directory || !(1..LINKS_MAX).contains(&linked.links) {
            return None;
        }
        (linked.links, linked.changed) = (linked.links + 1, time);
        let linked = target(linked);
        let sequence = self.defer(time, Kind::Link(link.clone()), vec![link.directory, link.inode], tag);
        self.enter(link.directory, &link.name, None, Some(linked), time, sequence);
        Some(())
    }

    fn defer_unlink(&mut self, unlink: &wire::Unlink, time: Stamp, tag: u64) -> Option<()> {
        let found = self.owned_name(unlink.directory, &unlink.name)??;
        let Some(child) = self.owned_child(found.inode) else {
            return self.miss(unlink.directory, &unlink.name);
        };
        let is_directory = found.kind == FileType::Directory;
        if is_directory != unlink.is_directory || (is_directory && child.size > 0) {
            return None;
        }
        (child.links, child.changed) = (if is_directory { 0 } else { child.links.saturating_sub(1) }, time);
        let sequence =
            self.defer(time, Kind::Unlink(unlink.clone()), vec![unlink.directory, found.inode], tag);
        self.enter(unlink.directory, &unlink.name, Some(found), None, time, sequence);
        self.tidy(found.inode);
        Some(())
    }

    fn defer_rename(&mut self, rename: &wire::Rename, time: Stamp, tag: u64) -> Option<()> {
        let moved = self.owned_name(rename.directory, &rename.name)??;
        let replaced = self.owned_name(rename.new_directory, &rename.new_name)?;
        self.owned_child(moved.inode)?;
        let is_directory = moved.kind == FileType::Directory;
        // Only the MDS can tell whether moving a directory makes a loop.
        if rename.exchange || (is_directory && rename.directory != rename.new_directory) {
            return None;
        }
        let mut inodes = vec![rename.directory, rename.new_directory, moved.inode];
        if let Some(replaced) = replaced {
            if rename.no_replace || is_directory || replaced.kind == FileType::Directory || replaced == moved
            {
                return None;
            }
            let old = self.owned_child(replaced.inode)?;
            (old.links, old.changed) = (old.links.saturating_sub(1), time);
            inodes.push(replaced.inode);
        }
        self.node(moved.inode).inode.changed = time;
        let sequence = self.defer(time, Kind::Rename(rename.clone()), inodes, tag);
        self.enter(rename.directory, &rename.name, Some(moved), None, time, sequence);
        self.enter(rename.new_directory, &rename.new_name, replaced, Some(moved), time, sequence);
        replaced.into_iter().for_each(|replaced| self.tidy(replaced.inode));
        Some(())
    }

    /// What a name leads to, if that is known and may be changed.
    fn owned_name(&mut self, directory: u64, name: &[u8]) -> Option<Option<Target>> {
        self.owned(directory).filter(|node| node.inode.links > 0)?;
        self.cached_name(directory, name)
    }

    /// A call in flight may be removing another of its names, and then the two counts of links would cross.
    fn owned_child(&mut self, inode: u64) -> Option<&mut wire::Inode> {
        let child = &self.owned(inode)?.inode;
        let has_other_names = kind(child) != FileType::Directory && child.links > 1;
        let is_safe = !has_other_names || self.calls.values().all(|pending| pending.change().is_none());
        is_safe.then(|| &mut self.node(inode).inode)
    }

    fn miss(&mut self, directory: u64, name: &Bytes) -> Option<()> {
        let node = self.node(directory);
        node.misses += 1;
        if node.misses.is_multiple_of(MISSES_PER_PREFETCH) && self.options.prefetch_threshold > 0 {
            self.prefetch(directory, name);
        }
        None
    }

    /// Makes a name lead to `new` in place of `old`.
    fn enter(
        &mut self,
        directory: u64,
        name: &[u8],
        old: Option<Target>,
        new: Option<Target>,
        time: Stamp,
        sequence: u64,
    ) {
        let subdirectories = |target: Option<Target>| {
            u32::from(target.is_some_and(|target| target.kind == FileType::Directory))
        };
        let inode = &mut self.node(directory).inode;
        inode.size = (inode.size + u64::from(new.is_some())).saturating_sub(old.is_some().into());
        inode.links = inode.links.saturating_add(subdirectories(new)).saturating_sub(subdirectories(old));
        (inode.modified, inode.changed) = (time, time);
        self.set_name(directory, name, new, sequence, true);
    }

    /// Asks for more inode numbers well before they run out.
    fn reserve(&mut self) {
        self.reserved.retain(|numbers| !numbers.is_empty());
        let left: u64 = self.reserved.iter().map(|numbers| numbers.end - numbers.start).sum();
        if !self.reserving && left < u64::from(RESERVATION_MAX / 2) {
            self.reserving = self.call_in_background(call::Kind::Reserve(RESERVATION_MAX));
        }
    }

    /// Copies what a call has altered into the inodes that the client writes. The rest of those may be
    /// ahead of the answer.
    pub fn apply_answer(&mut self, change: &wire::Change, answer: &wire::Answer) {
        let directories = subjects(change);
        for inode in answer.inodes.iter().flat_map(|leased| &leased.inode) {
            let Some(node) = self.nodes.get_mut(&inode.number).filter(|node| node.lease == Lease::Write)
            else {
                continue;
            };
            let cached = &mut node.inode;
            match &change.kind {
                Some(Kind::SetAttributes(set)) => {
                    crate::attributes::apply(cached, set, change.time);
                    cached.reach = inode.reach;
                    continue;
                }
                Some(Kind::SetXattr(_)) => cached.xattrs.clone_from(&inode.xattrs),
                _ if kind(inode) != FileType::Directory => cached.links = inode.links,
                _ if directories.contains(&inode.number) => {
                    (cached.links, cached.size, cached.modified) = (inode.links, inode.size, inode.modified);
                }
                _ if inode.links == 0 => cached.links = 0,
                _ => cached.parent = inode.parent,
            }
            cached.changed = change.time;
        }
    }

    /// Brings the cached names up to date with a call. Those that it leaves in doubt are forgotten.
    pub fn update_names(&mut self, change: &Kind, answer: &wire::Answer, repeated: bool) {
        let inode = |number| {
            answer.inodes.iter().flat_map(|leased| &leased.inode).find(|inode| inode.number == number)
        };
        let (directory, name, known) = match change {
            Kind::Create(create) => {
                (create.directory, &create.name, inode(answer.number).map(target).map(Some))
            }
            Kind::Link(link) => (link.directory, &link.name, inode(link.inode).map(target).map(Some)),
            Kind::Unlink(unlink) => (unlink.directory, &unlink.name, Some(None)),
            Kind::Rename(rename) => {
                self.forget_name(rename.directory, &rename.name);
                (rename.new_directory, &rename.new_name, None)
            }
            Kind::SetAttributes(_) | Kind::SetXattr(_) => return,
        };
        match known.filter(|_| answer.errno == 0 && !repeated) {
            Some(target) => self.set_name(directory, name, target, 0, true),
            None => self.forget_name(directory, name),
        }
    }
}
