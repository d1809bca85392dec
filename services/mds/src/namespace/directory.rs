//! Directories, as fragments that each hold one range of name hashes in one object.
//!
//! Invariant: a directory's fragments tile the hashes, and each is half of a range that was once a
//! fragment. A split or a merge copies the entries to new objects and drops the old, in one step that
//! changes nothing a client can see.

use bytes::Bytes;
use cuttle_proto::fs::{HASH_END, NAME_BYTES_MAX, Timestamp, name_hash};
use prost::Message;
use rustix::io::Errno;

use super::{Draft, Namespace, decode, require};
use crate::key::{FragmentId, Key};
use crate::stored::{Node, encode};
use crate::tables::{Attempt, NOBODY};

/// A layout has a row for each fragment, in order: the top 32 bits of its first hash, and its serial.
const ROW_BYTES: usize = 8;
const WIDTH_MIN: u64 = HASH_END >> 32;
/// A layout is one value.
const FRAGMENTS_MAX: usize = cuttle_model::limits::VALUE_BYTES_MAX / ROW_BYTES;
/// Among how many fragments the smallest is sought.
const SMALLEST_AMONG_MAX: usize = 16;
/// A listing ends with the hash that takes it past this.
const LISTING_BYTES: usize = 512 << 10;

#[derive(Clone, Copy, Debug)]
pub struct FragmentSettings {
    /// A fragment splits at so many entries, or at a quarter of that while it is hot. Two halves merge
    /// when they are cold and have under three eighths of it.
    pub entries_max: u64,
    /// The heat that is hot. Each listing adds one, and [`Namespace::cool`] halves it.
    pub hot: u32,
}

impl Default for FragmentSettings {
    fn default() -> Self {
        Self { entries_max: 1024, hot: 32 }
    }
}

struct Layout {
    directory: u64,
    rows: Bytes,
}

#[derive(Clone, Copy)]
pub struct Fragment {
    id: FragmentId,
    index: usize,
    pub start: u64,
    end: u64,
}

/// Every entry of a range of hashes.
pub struct Listed {
    pub fragment: FragmentId,
    pub from: u64,
    pub until: u64,
    pub entries: Vec<(Bytes, Node)>,
}

impl Layout {
    fn rows(&self) -> &[[u8; ROW_BYTES]] {
        self.rows.as_chunks().0
    }

    fn start(row: &[u8; ROW_BYTES]) -> u64 {
        (u64::from_be_bytes(*row) >> 32) * WIDTH_MIN
    }

    fn at(&self, index: usize) -> Option<Fragment> {
        let row = self.rows().get(index)?;
        let id = FragmentId { directory: self.directory, serial: u64::from_be_bytes(*row) as u32 };
        let end = self.rows().get(index + 1).map_or(HASH_END, Self::start);
        Some(Fragment { id, index, start: Self::start(row), end })
    }

    fn find(&self, hash: u64) -> Result<Fragment, Errno> {
        let index = self.rows().partition_point(|row| Self::start(row) <= hash).checked_sub(1);
        index.and_then(|index| self.at(index)).filter(|found| hash < found.end).ok_or(Errno::IO)
    }

    /// The other half of the range that a fragment was split from, unless that has been split again.
    fn sibling(&self, Fragment { index, start, end, .. }: Fragment) -> Option<Fragment> {
        let width = end - start;
        let sibling =
            self.at(if (start / width).is_multiple_of(2) { index + 1 } else { index.checked_sub(1)? })?;
        (sibling.end.checked_sub(sibling.start) == Some(width)).then_some(sibling)
    }
}

impl Namespace {
    pub fn warm(&mut self, fragment: FragmentId) {
        *self.heat.entry(fragment).or_default() += 1;
    }

    pub fn cool(&mut self) {
        self.heat.retain(|_, heat| {
            *heat /= 2;
            *heat > 0
        });
    }
}

impl Draft<'_> {
    pub fn directory(&mut self, number: u64) -> Attempt<Node> {
        let node = self.node(number)?;
        require(node.is_directory(), Errno::NOTDIR)?;
        Ok(node)
    }

    /// The inode that a name stands for.
    pub fn find(&mut self, directory: &Node, name: &[u8]) -> Attempt<Option<u64>> {
        check_name(name)?;
        if directory.inode.size == 0 {
            return Ok(None);
        }
        let fragment = self.fragment(directory, name_hash(name))?;
        self.get(&fragment.id.entry(name))
    }

    pub fn fragment(&mut self, directory: &Node, hash: u64) -> Attempt<Fragment> {
        Ok(self.layout(directory)?.find(hash)?)
    }

    pub fn smallest_fragment(&mut self, directory: &Node) -> Attempt<Fragment> {
        let layout = self.layout(directory)?;
        let fragments = (0..SMALLEST_AMONG_MAX).map_while(|index| layout.at(index));
        let sized: Vec<_> =
            fragments.map(|each| self.population(directory, each).map(|size| (size, each))).collect();
        let sized = sized.into_iter().collect::<Attempt<Vec<_>>>()?;
        Ok(sized.into_iter().min_by_key(|&(size, _)| size).ok_or(Errno::IO)?.1)
    }

    /// Lists from a hash to the end of its fragment, or as far as fits. The draft must have changed nothing.
    pub fn list(&mut self, directory: &Node, from: u64) -> Attempt<Listed> {
        let fragment = self.fragment(directory, from)?;
        let mut listed = Listed { fragment: fragment.id, from, until: HASH_END, entries: Vec::new() };
        if directory.inode.size == 0 {
            return Ok(listed);
        }
        listed.until = fragment.end;
        let (mut bytes, mut last_hash, mut stopped) = (0, 0, None);
        for (key, value) in self.namespace.tables.scan(fragment.id)? {
            let Some((hash, name)) = key.as_entry().filter(|&(hash, _)| hash >= from) else { continue };
            if bytes > LISTING_BYTES && hash != last_hash {
                listed.until = hash;
                break;
            }
            last_hash = hash;
            // It goes on past a miss, so that one round loads all the inodes.
            match self.child(decode(&value)?) {
                Ok(node) => {
                    bytes += name.len() + node.encoded_len();
                    listed.entries.push((name, node));
                }
                Err(stop) => stopped = stopped.or(Some(stop)),
            }
        }
        stopped.map_or(Ok(listed), Err)
    }

    /// Points a name at an inode, or at nothing, and counts the change in its directory.
    pub(super) fn set_entry(
        &mut self,
        directory: u64,
        name: &[u8],
        [old, new]: [Option<&Node>; 2],
        time: Timestamp,
    ) -> Attempt<()> {
        let growth = i64::from(new.is_some()) - i64::from(old.is_some());
        let subdirectories = |node: Option<&Node>| i32::from(node.is_some_and(Node::is_directory));
        let mut was_filled = true;
        let directory = self.edit(directory, time, |Node { inode, filled, .. }| {
            inode.size = inode.size.saturating_add_signed(growth);
            inode.links = inode.links.saturating_add_signed(subdirectories(new) - subdirectories(old));
            inode.modified = Some(time);
            was_filled = std::mem::replace(filled, true);
            Ok(())
        })?;
        let fragment = self.fragment(&directory, name_hash(name))?;
        if !was_filled {
            self.namespace.tables.begin(fragment.id);
        }
        let mut population = directory.inode.size;
        if directory.last_serial > 0 {
            population = self.population(&directory, fragment)?.saturating_add_signed(growth);
            self.put(fragment.id.population(), encode(&population));
        }
        // Only a fragment that could not be split gets this far.
        require(growth <= 0 || population <= self.namespace.settings.entries_max * 2, Errno::NOSPC)?;
        self.put(fragment.id.entry(name), new.and_then(|node| encode(&node.inode.number)));
        Ok(())
    }

    /// Drops the objects of an empty directory.
    pub(super) fn drop_fragments(&mut self, directory: &Node) -> Attempt<()> {
        let layout = self.layout(directory)?;
        for fragment in (0..).map_while(|index| layout.at(index)).filter(|_| directory.filled) {
            self.put(fragment.id.dropped(), None);
        }
        if directory.last_serial > 0 {
            self.put(Key::layout(directory.inode.number), None);
        }
        Ok(())
    }

    /// Reads a directory whose entry `name` is about to change. The draft must have changed nothing.
    pub(super) fn prepare(&mut self, directory: u64, name: &[u8]) -> Attempt<Node> {
        let directory = self.directory(directory)?;
        require(directory.inode.links > 0, Errno::NOENT)?;
        // Asking for the entry now lets it share a round of loads with the fragment's size.
        let found = self.find(&directory, name);
        let directory = self.reshape(directory, name_hash(name))?;
        found.map(|_| directory)
    }

    /// Splits or merges the fragment that holds a hash, if that is due. It takes effect at once, whatever
    /// becomes of the draft, which must have changed nothing.
    pub fn reshape(&mut self, directory: Node, hash: u64) -> Attempt<Node> {
        let FragmentSettings { entries_max, hot } = self.namespace.settings;
        let layout = self.layout(&directory)?;
        let fragment = layout.find(hash)?;
        let (population, heat) = (self.population(&directory, fragment)?, self.heat(fragment));
        let Fragment { start, end, .. } = fragment;
        let is_hot = heat >= hot && layout.rows().len() < FRAGMENTS_MAX / 2;
        if population >= if is_hot { entries_max / 4 } else { entries_max } {
            if end - start > WIDTH_MIN && layout.rows().len() < FRAGMENTS_MAX {
                let directory =
                    self.replace(directory, &layout, &[fragment], &[start, start.midpoint(end), end])?;
                self.namespace.counters.fragment_splits.add(1);
                return Ok(directory);
            }
        } else if let Some(sibling) = layout.sibling(fragment)
            && heat + self.heat(sibling) == 0
            && population < entries_max * 3 / 8
            && population.saturating_add(self.population(&directory, sibling)?) < entries_max * 3 / 8
        {
            let pair = if sibling.start < start { [sibling, fragment] } else { [fragment, sibling] };
            let directory = self.replace(directory, &layout, &pair, &[pair[0].start, pair[1].end])?;
            self.namespace.counters.fragment_merges.add(1);
            return Ok(directory);
        }
        Ok(directory)
    }

    /// Moves the entries of adjacent fragments into new ones, between each two `bounds`.
    fn replace(
        &mut self,
        mut directory: Node,
        layout: &Layout,
        old: &[Fragment],
        bounds: &[u64],
    ) -> Attempt<Node> {
        assert!(self.effects.updates.is_empty(), "a draft's changes would miss the new fragments");
        require(directory.last_serial < u32::MAX - 2, Errno::NOSPC)?;
        let heat = self.heat(old[0]).div_ceil(2);
        let namespace = &mut *self.namespace;
        let mut entries = Vec::new();
        for fragment in old {
            let page = namespace.tables.scan(fragment.id)?;
            entries.extend(page.into_iter().filter_map(|(key, value)| Some((key.as_entry()?, value))));
        }
        // Were the actor the author, it would not wait for others' changes among these to be durable.
        let actor = std::mem::replace(&mut namespace.tables.actor, NOBODY);
        let mut rows = layout.rows()[..old[0].index].to_vec();
        for range in bounds.windows(2).map(|pair| pair[0]..pair[1]) {
            directory.last_serial += 1;
            let id = FragmentId { directory: layout.directory, serial: directory.last_serial };
            namespace.tables.begin(id);
            namespace.heat.insert(id, heat);
            let mut population = 0_u64;
            for ((_, name), value) in entries.iter().filter(|((hash, _), _)| range.contains(hash)) {
                namespace.tables.put(id.entry(name), Some(value.clone()));
                population += 1;
            }
            namespace.tables.put(id.population(), encode(&population));
            rows.push((((range.start / WIDTH_MIN) << 32) | u64::from(id.serial)).to_be_bytes());
        }
        rows.extend(&layout.rows()[old[0].index + old.len()..]);
        old.iter().for_each(|fragment| namespace.tables.put(fragment.id.dropped(), None));
        namespace.tables.put(Key::layout(layout.directory), Some(rows.into_flattened().into()));
        namespace.save(&directory);
        namespace.tables.actor = actor;
        Ok(directory)
    }

    fn layout(&mut self, directory: &Node) -> Attempt<Layout> {
        let rows = match directory.last_serial > 0 && directory.inode.links > 0 {
            true => self.raw(&Key::layout(directory.inode.number))?.ok_or(Errno::IO)?,
            false => Bytes::from_static(&[0; ROW_BYTES]),
        };
        Ok(Layout { directory: directory.inode.number, rows })
    }

    fn population(&mut self, directory: &Node, fragment: Fragment) -> Attempt<u64> {
        match directory.last_serial > 0 && directory.inode.links > 0 {
            true => Ok(self.get(&fragment.id.population())?.ok_or(Errno::IO)?),
            false => Ok(directory.inode.size),
        }
    }

    fn heat(&self, fragment: Fragment) -> u32 {
        self.namespace.heat.get(&fragment.id).copied().unwrap_or_default()
    }
}

fn check_name(name: &[u8]) -> Result<(), Errno> {
    require(name.len() <= NAME_BYTES_MAX, Errno::NAMETOOLONG)?;
    require(!name.is_empty(), Errno::NOENT)?;
    require(name != b"." && name != b".." && !name.contains(&b'/') && !name.contains(&0), Errno::INVAL)
}
