//! One volume's metadata as keys and values: what is dirty, over a cache, over the OSDs. Performs no I/O.
//!
//! A read that misses notes what it wants and fails with [`Stop::Load`]. Everything wanted is loaded in
//! one round, and whoever stopped starts again from the beginning.
//!
//! Invariant: a dirty value stays in memory until it has been written back, and every clean one is what
//! the OSDs hold. The caller keeps one round in flight at most, and never calls [`Tables::clean`] during
//! one, since the round may have read what the write-back replaced.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use bytes::Bytes;
use cuttle_cache::{Origin, Tgl};
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::io::Errno;

use crate::key::{FragmentId, Key, Table};
use crate::stored::{Frame, Update};

/// A value counts as one more entry of the cache for each so many bytes.
const BYTES_PER_WEIGHT: usize = 512;
/// More than a record takes beside its key and value.
const RECORD_OVERHEAD_BYTES: usize = 16;
/// The session of changes that a server makes by itself.
pub const NOBODY: u64 = 0;

/// The clean values of all volumes, by namespace and key. It remembers absent keys too.
pub type Cache = Rc<RefCell<Tgl<(u64, Key), Option<Bytes>>>>;

/// Numbers the journal's flushes since the volume was opened. What was replayed is batch 0.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct Batch(pub u64);

/// Why a request has not finished.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Stop {
    Failed(Errno),
    /// Try again after the next round of loads.
    Load,
    /// Try again when something happens to an inode that it waits on.
    Wait,
}

pub type Attempt<T> = Result<T, Stop>;

impl From<Errno> for Stop {
    fn from(errno: Errno) -> Self {
        Self::Failed(errno)
    }
}

/// A round of loads.
#[derive(Debug, Default)]
pub struct Wanted {
    pub keys: BTreeSet<Key>,
    pub fragments: BTreeSet<FragmentId>,
}

/// A fragment's entries, as the OSDs hold them.
pub type Page = Vec<(Key, Bytes)>;

/// What is damaged has `EIO`.
#[derive(Debug, Default)]
pub struct Loaded {
    pub keys: Vec<(Key, Result<Option<Bytes>, Errno>)>,
    pub fragments: Vec<(FragmentId, Result<Page, Errno>)>,
}

struct Dirty {
    value: Option<Bytes>,
    batch: Batch,
    author: u64,
}

/// What was loaded stays for as long as each round's retries use it, so no cache is too small for progress.
struct Held<T> {
    value: Result<T, Errno>,
    used: bool,
}

pub struct Tables {
    namespace: u64,
    cache: Cache,
    dirty: BTreeMap<Key, Dirty>,
    /// Fragments of which every key is dirty, with the batch that began them.
    fresh: FxHashMap<FragmentId, Batch>,
    keys: FxHashMap<Key, Held<Option<Bytes>>>,
    pages: FxHashMap<FragmentId, Held<Page>>,
    wanted: Wanted,
    /// Not yet encoded, and at least as many bytes as that will take.
    changed: FxHashSet<Key>,
    pub changed_bytes: usize,
    /// The batch that takes changes now, and that of the last change.
    pub filling: Batch,
    pub latest: Batch,
    /// The session that reads and writes now.
    pub actor: u64,
    /// The newest batch in which another session changed something that the actor has read.
    pub horizon: Batch,
}

pub fn remember(cache: &Cache, namespace: u64, (key, value): Update, origin: Origin) {
    if key.table() != Table::State {
        let weight = 1 + value.as_ref().map_or(0, Bytes::len) / BYTES_PER_WEIGHT;
        cache.borrow_mut().insert((namespace, key), value, weight as u32, origin);
    }
}

impl Tables {
    /// `replayed` is the journal from its head on.
    pub fn new(namespace: u64, cache: Cache, replayed: Vec<Update>) -> Self {
        let mut dirty = BTreeMap::new();
        for (key, value) in replayed {
            cache.borrow_mut().remove(&(namespace, key.clone()));
            dirty.insert(key, Dirty { value, batch: Batch(0), author: NOBODY });
        }
        Self {
            namespace,
            cache,
            dirty,
            fresh: FxHashMap::default(),
            keys: FxHashMap::default(),
            pages: FxHashMap::default(),
            wanted: Wanted::default(),
            changed: FxHashSet::default(),
            changed_bytes: 0,
            filling: Batch(1),
            latest: Batch(0),
            actor: NOBODY,
            horizon: Batch(0),
        }
    }

    pub fn act_for(&mut self, session: u64) {
        (self.actor, self.horizon) = (session, Batch(0));
    }

    pub fn get(&mut self, key: &Key) -> Attempt<Option<Bytes>> {
        if let Some(dirty) = self.dirty.get(key) {
            if dirty.author != self.actor {
                self.horizon = self.horizon.max(dirty.batch);
            }
            return Ok(dirty.value.clone());
        }
        if matches!(key.table(), Table::Fragment(fragment) if self.fresh.contains_key(&fragment)) {
            return Ok(None);
        }
        if let Some(held) = self.keys.get_mut(key) {
            held.used = true;
            return Ok(held.value.clone()?);
        }
        if !self.wanted.keys.contains(key) {
            if let Some(value) = self.cache.borrow_mut().get(&(self.namespace, key.clone()), true) {
                return Ok(value.clone());
            }
            self.wanted.keys.insert(key.clone());
        }
        Err(Stop::Load)
    }

    /// A fragment's entries. Whoever changes one also changes the directory, so reading that sets the horizon.
    pub fn scan(&mut self, fragment: FragmentId) -> Attempt<BTreeMap<Key, Bytes>> {
        let mut entries = BTreeMap::new();
        if !self.fresh.contains_key(&fragment) {
            let Some(held) = self.pages.get_mut(&fragment) else {
                self.wanted.fragments.insert(fragment);
                return Err(Stop::Load);
            };
            held.used = true;
            entries = held.value.clone()?.into_iter().collect();
        }
        for (key, dirty) in self.dirty.range(fragment.entries()) {
            match &dirty.value {
                Some(value) => entries.insert(key.clone(), value.clone()),
                None => entries.remove(key),
            };
        }
        Ok(entries)
    }

    pub fn put(&mut self, key: Key, value: Option<Bytes>) {
        self.changed_bytes +=
            RECORD_OVERHEAD_BYTES + key.bytes().len() + value.as_ref().map_or(0, Bytes::len);
        self.latest = self.filling;
        self.changed.insert(key.clone());
        if self.dirty.insert(key.clone(), Dirty { value, batch: self.filling, author: self.actor }).is_none()
        {
            self.keys.remove(&key);
            self.cache.borrow_mut().remove(&(self.namespace, key));
        }
    }

    /// Notes that a fragment has never had a key, so that nothing of it is loaded until it is written back.
    pub fn begin(&mut self, fragment: FragmentId) {
        self.fresh.insert(fragment, self.filling);
    }

    /// Encodes what has changed. A key that changed many times takes one record.
    pub fn encode_into(&mut self, frame: &mut Frame) {
        self.changed_bytes = 0;
        for key in self.changed.drain() {
            frame.push(&key, self.dirty[&key].value.clone());
        }
    }

    pub fn dirty_keys(&self) -> usize {
        self.dirty.len()
    }

    /// In order.
    pub fn dirty_values(&self) -> Vec<Update> {
        self.dirty.iter().map(|(key, dirty)| (key.clone(), dirty.value.clone())).collect()
    }

    /// Takes note that every change up to a batch has been written back.
    pub fn clean(&mut self, written: Batch) {
        for (key, dirty) in self.dirty.extract_if(.., |_, dirty| dirty.batch <= written) {
            remember(&self.cache, self.namespace, (key, dirty.value), Origin::Flushed);
        }
        self.fresh.retain(|_, began| *began > written);
        self.pages.clear();
    }

    /// Starts the next round, if anything is wanted.
    pub fn take_wanted(&mut self) -> Option<Wanted> {
        let is_wanted = !self.wanted.keys.is_empty() || !self.wanted.fragments.is_empty();
        self.keys.retain(|_, held| is_wanted && std::mem::take(&mut held.used));
        self.pages.retain(|_, held| is_wanted && std::mem::take(&mut held.used));
        is_wanted.then(|| std::mem::take(&mut self.wanted))
    }

    /// Ends a round. All who stopped try again now, and say anew what they want.
    pub fn add_loaded(&mut self, loaded: Loaded) {
        self.wanted = Wanted::default();
        for (key, value) in loaded.keys {
            if !self.dirty.contains_key(&key) {
                if let Ok(value) = &value {
                    remember(&self.cache, self.namespace, (key.clone(), value.clone()), Origin::Loaded);
                }
                self.keys.insert(key, Held { value, used: true });
            }
        }
        for (fragment, value) in loaded.fragments {
            self.pages.insert(fragment, Held { value, used: true });
        }
    }
}
