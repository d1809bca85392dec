//! The POSIX tree of one volume. It knows nothing of leases, and performs no I/O.
//!
//! Invariant: a request works on a [`Draft`], which takes effect whole or not at all. So a name and its
//! inode's link count change together, and an inode that loses its last name becomes an orphan at once.

mod attributes;
mod directory;
mod names;

use std::sync::Arc;

use bytes::Bytes;
use cuttle_proto::fs::{Change, Inode, ROOT, Timestamp, change};
pub use directory::{FragmentSettings, Listed};
use prost::Message;
use rustc_hash::FxHashMap;
use rustix::fs::FileType;
use rustix::io::Errno;

use crate::counters::Counters;
use crate::key::{FragmentId, Key, State};
use crate::stored::{Node, Totals, Update, encode};
use crate::tables::{Attempt, Stop, Tables};

/// Anyone may write to a new volume, as with a pod's `emptyDir`.
const ROOT_PERMISSIONS: u32 = 0o777;

pub struct Namespace {
    pub tables: Tables,
    pub totals: Totals,
    pub counters: Arc<Counters>,
    settings: FragmentSettings,
    /// How often each fragment has been listed of late.
    heat: FxHashMap<FragmentId, u32>,
}

pub struct Draft<'a> {
    namespace: &'a mut Namespace,
    pub effects: Effects,
}

/// What a draft has read, and would change.
#[derive(Default)]
pub struct Effects {
    totals: Totals,
    updates: Vec<Update>,
    pub seen: Vec<u64>,
    pub altered: Vec<u64>,
    pub created: Option<u64>,
    pub orphaned: Option<u64>,
}

impl Node {
    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.inode.mode)
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == FileType::Directory
    }

    /// The inode as a session sees it.
    pub fn shown_to(self, session: u64) -> Inode {
        let reach =
            if self.writer == session { self.inode.reach } else { self.inode.reach.min(self.inode.size) };
        Inode { reach, ..self.inode }
    }
}

impl Namespace {
    /// A volume without totals is new, and gets its root.
    pub fn new(
        tables: Tables,
        totals: Option<Totals>,
        created: Timestamp,
        settings: FragmentSettings,
        counters: Arc<Counters>,
    ) -> Self {
        let mut namespace = Self {
            tables,
            totals: totals.unwrap_or_default(),
            counters,
            settings,
            heat: FxHashMap::default(),
        };
        if totals.is_none() {
            let mode = FileType::Directory.as_raw_mode() | ROOT_PERMISSIONS;
            let inode = Inode { number: ROOT, mode, links: 2, parent: ROOT, ..born_at(created) };
            namespace.save(&Node { inode, ..Node::default() });
            namespace.set_totals(Totals { last_inode: ROOT, inodes: 1, used_bytes: 0 });
        }
        namespace
    }

    pub fn draft(&mut self) -> Draft<'_> {
        Draft { effects: Effects { totals: self.totals, ..Effects::default() }, namespace: self }
    }

    pub fn commit(&mut self, effects: &mut Effects) {
        effects.updates.drain(..).for_each(|(key, value)| self.tables.put(key, value));
        self.set_totals(effects.totals);
    }

    pub fn node(&mut self, number: u64) -> Attempt<Node> {
        self.draft().peek(number)
    }

    /// For a change that no client can see.
    pub fn save(&mut self, node: &Node) {
        self.tables.put(Key::inode(node.inode.number), encode(node));
    }

    /// Takes inode numbers, and returns the first.
    pub fn reserve(&mut self, count: u64) -> u64 {
        let first = self.totals.last_inode + 1;
        self.set_totals(Totals { last_inode: self.totals.last_inode + count, ..self.totals });
        first
    }

    /// Removes an orphan's inode.
    pub fn reap(&mut self, Inode { number, allocated, .. }: &Inode) {
        self.tables.put(Key::inode(*number), None);
        self.tables.put(Key::state(State::Orphan, *number), None);
        let Totals { last_inode, inodes, used_bytes } = self.totals;
        let (inodes, used_bytes) = (inodes.saturating_sub(1), used_bytes.saturating_sub(*allocated));
        self.set_totals(Totals { last_inode, inodes, used_bytes });
    }

    fn set_totals(&mut self, totals: Totals) {
        if std::mem::replace(&mut self.totals, totals) != totals {
            self.tables.put(Key::state(State::Totals, 0), encode(&totals));
        }
    }
}

impl Draft<'_> {
    pub fn apply(&mut self, change: &Change) -> Attempt<()> {
        let time = checked(change.time.unwrap_or_default())?;
        match change.kind.as_ref().ok_or(Errno::NOSYS)? {
            change::Kind::Create(create) => self.create(create, time),
            change::Kind::Link(link) => self.link(link, time),
            change::Kind::Unlink(unlink) => self.unlink(unlink, time),
            change::Kind::Rename(rename) => self.rename(rename, time),
            change::Kind::SetAttributes(set) => self.set_attributes(set, time),
            change::Kind::SetXattr(set) => self.set_xattr(set, time),
        }
    }

    /// Reads an inode whose attributes matter to the request.
    pub fn node(&mut self, number: u64) -> Attempt<Node> {
        self.effects.seen.push(number);
        self.peek(number)
    }

    /// Reads the inode of an entry, for which it is damage to be absent.
    pub fn child(&mut self, number: u64) -> Attempt<Node> {
        self.node(number).map_err(|stop| if stop == Errno::STALE.into() { Errno::IO.into() } else { stop })
    }

    fn peek(&mut self, number: u64) -> Attempt<Node> {
        Ok(self.get(&Key::inode(number))?.ok_or(Errno::STALE)?)
    }

    fn store(&mut self, node: &Node) {
        if !self.effects.altered.contains(&node.inode.number) {
            self.effects.altered.push(node.inode.number);
        }
        self.put(Key::inode(node.inode.number), encode(node));
    }

    /// Changes an inode, and its `changed`.
    fn edit(
        &mut self,
        number: u64,
        time: Timestamp,
        edit: impl FnOnce(&mut Node) -> Result<(), Errno>,
    ) -> Attempt<Node> {
        let mut node = self.node(number)?;
        edit(&mut node)?;
        node.inode.changed = Some(time);
        self.store(&node);
        Ok(node)
    }

    fn get<T: Default + Message>(&mut self, key: &Key) -> Attempt<Option<T>> {
        self.raw(key)?.as_deref().map(decode).transpose()
    }

    fn raw(&mut self, key: &Key) -> Attempt<Option<Bytes>> {
        match self.effects.updates.iter().rfind(|(updated, _)| updated == key) {
            Some((_, value)) => Ok(value.clone()),
            None => self.namespace.tables.get(key),
        }
    }

    fn put(&mut self, key: Key, value: Option<Bytes>) {
        self.effects.updates.push((key, value));
    }
}

fn decode<T: Default + Message>(value: &[u8]) -> Attempt<T> {
    T::decode(value).map_err(|_| Stop::Failed(Errno::IO))
}

fn checked(time: Timestamp) -> Result<Timestamp, Errno> {
    require(time.nanoseconds < 1_000_000_000, Errno::INVAL).map(|()| time)
}

fn born_at(time: Timestamp) -> Inode {
    Inode { accessed: Some(time), modified: Some(time), changed: Some(time), ..Inode::default() }
}

pub fn require(condition: bool, otherwise: Errno) -> Result<(), Errno> {
    if condition { Ok(()) } else { Err(otherwise) }
}
