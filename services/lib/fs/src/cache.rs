//! The cache of inodes and names, and the promises that let the kernel cache them too.
//!
//! Invariant: under a lease, the cache is right. An answer from the MDS may be older than the client's own
//! deferred changes, so it only fills gaps.

use std::time::Duration;

use bytes::Bytes;
use cuttle_proto::fs::{self as wire, HASH_END, LEASES_MAX, Lease, name_hash};
use rustix::fs::FileType;

use crate::names::{Names, Target};
use crate::state::{Node, State, now};
use crate::{Attributes, Filesystem};

/// How long an outside cache may keep a name or attributes. A recall may have to wait this out.
const PROMISE: Duration = Duration::from_millis(50);
/// The kernel counts in ticks of up to 10 ms, and rounds up.
const PROMISE_MARGIN: Duration = Duration::from_millis(25);
/// The kernel starts its clock when the caller next runs, which on a busy machine is late. So a promise
/// this recent is taken to have only just begun.
const PROMISE_DOUBT: Duration = Duration::from_secs(2);
/// Entries that one `shrink` may find it cannot evict.
const SKIPS_MAX: usize = 4;

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Key {
    Inode(u64),
    /// A directory and a hash.
    Name(u64, u64),
}

/// After a recall nothing is promised for a while, so a run of recalls waits only once.
#[derive(Default)]
pub struct Promises {
    quiet_until: Duration,
    /// When all that were made before the quiet have run out.
    over_at: Duration,
}

impl Filesystem {
    /// How long another cache, such as the kernel's, may keep these attributes. No other client changes
    /// them before that. It is zero unless they are still current.
    pub fn promise_attributes(&self, attributes: &Attributes) -> Duration {
        self.shared.lock().promise(attributes.inode, |node| Attributes::of(&node.inode) == *attributes)
    }

    /// The same for a name that leads to `inode`.
    pub fn promise_name(&self, directory: u64, name: &[u8], inode: u64) -> Duration {
        self.shared.lock().promise(directory, |node| {
            node.names.as_ref().and_then(|names| names.find(name)?).is_some_and(|found| found.inode == inode)
        })
    }
}

pub fn kind(inode: &wire::Inode) -> FileType {
    FileType::from_raw_mode(inode.mode)
}

pub fn target(inode: &wire::Inode) -> Target {
    Target { inode: inode.number, kind: kind(inode) }
}

impl Node {
    pub fn names(&mut self) -> &mut Names {
        self.names.get_or_insert_default()
    }

    fn is_promised(&self, now: Duration) -> bool {
        self.promised.is_some_and(|then| now < then + PROMISE_DOUBT)
    }
}

impl State {
    /// The inode, if it may be used without asking. It counts as a hit.
    pub fn cached(&mut self, inode: u64) -> Option<&mut Node> {
        let is_valid = self.is_valid();
        let node = self.nodes.get_mut(&inode).filter(|node| is_valid && node.lease >= Lease::Read)?;
        self.order.get(&Key::Inode(inode));
        Some(node)
    }

    /// What a name leads to, if that is known. It counts as a hit.
    pub fn cached_name(&mut self, directory: u64, name: &[u8]) -> Option<Option<Target>> {
        let found = self.cached(directory)?.names.as_ref()?.find(name)?;
        self.order.get(&Key::Name(directory, name_hash(name)));
        Some(found)
    }

    /// Takes in a grant, and corrects its inode if the cache is ahead of it.
    pub fn absorb(&mut self, leased: &mut wire::Leased) {
        let (lease, stamp) = (leased.lease(), leased.stamp);
        let Some(inode) = &mut leased.inode else { return };
        if lease == Lease::None && !self.nodes.contains_key(&inode.number) {
            return;
        }
        let node = self.node(inode.number);
        if node.lease == Lease::Write {
            inode.clone_from(&node.inode);
        } else {
            node.inode = inode.clone();
            // Slices would keep their whole message alive.
            let xattrs = node.inode.xattrs.iter_mut().flat_map(|xattr| [&mut xattr.name, &mut xattr.value]);
            for bytes in xattrs.chain([&mut node.inode.target]) {
                *bytes = Bytes::copy_from_slice(bytes);
            }
        }
        let was_cached = node.lease >= Lease::Read;
        (node.lease, node.stamp) = (node.lease.max(lease), node.stamp.max(stamp));
        if !was_cached && lease >= Lease::Read && kind(inode) == FileType::Directory && inode.size == 0 {
            node.names().learn(0, HASH_END);
        }
    }

    pub fn absorb_listing(&mut self, listing: &mut wire::Listing) {
        for entry in &mut listing.entries {
            let Some(leased) = &mut entry.inode else { continue };
            self.absorb(leased);
            if let Some(inode) = &leased.inode {
                self.set_name(listing.directory, &entry.name, Some(target(inode)), 0, false);
            }
        }
        if let Some(node) = self.nodes.get_mut(&listing.directory).filter(|node| node.lease >= Lease::Read) {
            node.names().learn(listing.from, listing.until);
        }
    }

    /// Finds or adds a node.
    pub fn node(&mut self, inode: u64) -> &mut Node {
        self.nodes.entry(inode).or_insert_with(|| {
            self.order.insert(Key::Inode(inode), ());
            Node::default()
        })
    }

    /// Does nothing without a lease on the directory.
    pub fn set_name(
        &mut self,
        directory: u64,
        name: &[u8],
        target: Option<Target>,
        sequence: u64,
        replace: bool,
    ) {
        if let Some(node) = self.nodes.get_mut(&directory).filter(|node| node.lease >= Lease::Read) {
            let key = Key::Name(directory, node.names().set(name, target, sequence, replace));
            if self.order.peek(&key).is_none() {
                self.order.insert(key, ());
            }
        }
    }

    pub fn forget_name(&mut self, directory: u64, name: &[u8]) {
        if let Some(names) = self.nodes.get_mut(&directory).and_then(|node| node.names.as_mut()) {
            names.forget(name_hash(name));
            self.order.remove(&Key::Name(directory, name_hash(name)));
        }
    }

    /// Evicts down to the capacity. What is in use goes back to the head.
    pub fn shrink(&mut self) {
        let capacity = self.options.cache_entries.min(LEASES_MAX / 8 * 7);
        let mut skips = 0;
        while self.order.len() > capacity && skips < SKIPS_MAX {
            let Some((key, ())) = self.order.pop_tail() else { break };
            let (Key::Inode(inode) | Key::Name(inode, _)) = key;
            let Some(node) = self.nodes.get_mut(&inode) else { continue };
            let is_gone = match key {
                Key::Name(_, hash) => node.names().evict(hash, self.durable),
                Key::Inode(_) if node.opens > 0 || node.users > 0 || node.calling > 0 => false,
                Key::Inode(_) if node.deferred > self.durable || self.buffers.contains_key(&inode) => false,
                Key::Inode(_) if node.is_promised(now()) => false,
                Key::Inode(_) => {
                    self.release(inode, Lease::None);
                    true
                }
            };
            if is_gone {
                self.counters.cache_evictions += 1;
            } else {
                self.order.insert(key, ());
                skips += 1;
            }
        }
    }

    /// How long a lease must still be kept for what has been promised under it.
    pub fn promise_left(&mut self, inode: u64) -> Duration {
        let now = now();
        if !self.nodes.get(&inode).is_some_and(|node| node.is_promised(now)) {
            return Duration::ZERO;
        }
        if now >= self.promises.quiet_until {
            self.promises.over_at = now + PROMISE + PROMISE_MARGIN;
        }
        self.promises.quiet_until = now + PROMISE_DOUBT;
        self.promises.over_at.saturating_sub(now)
    }

    fn promise(&mut self, inode: u64, is_current: impl FnOnce(&Node) -> bool) -> Duration {
        let now = now();
        let may_promise = now >= self.promises.quiet_until && now + PROMISE_DOUBT < self.valid_until;
        match self.nodes.get_mut(&inode) {
            Some(node)
                if may_promise && node.lease >= Lease::Read && node.recall.is_none() && is_current(node) =>
            {
                node.promised = Some(now);
                PROMISE
            }
            _ => Duration::ZERO,
        }
    }
}
