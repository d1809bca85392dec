//! The current state of every object: the active layer, over the one being checkpointed, over the tree.

mod apply;

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use cuttle_cache::{AcRu, Stats};

use crate::disk::Disk;
use crate::format::chunk::{CHUNK_BYTES, Chunk, State, block_bit, slot_index};
use crate::format::entry::{self, Header, Namespace, ObjectId, PREFIX_BYTES};
use crate::key::Key;
use crate::layer::{Layer, Names, Source, bounds, is_before};
use crate::range_map::split;
use crate::tree::{CORRUPT, Tree};
use crate::{BLOCK_U32, Error};

/// An object with a longer key is never kept open, which bounds their memory.
const OPEN_KEY_BYTES_MAX: usize = 128;

pub struct Index {
    pub disk: Arc<Disk>,
    pub tree: Tree,
    pub frozen: Option<Arc<Layer>>,
    pub active: Layer,
    pub next_object: ObjectId,
    /// What `tree` says of the objects in use, whatever the layers say.
    open: RefCell<AcRu<Box<[u8]>, Option<Header>>>,
}

type Entries<'a, V> = Box<dyn Iterator<Item = Result<(Bytes, V), Error>> + 'a>;

impl Index {
    pub fn new(disk: Arc<Disk>, tree: Tree, next_object: ObjectId) -> Self {
        Self {
            open: AcRu::new(disk.open_objects_max).into(),
            disk,
            tree,
            frozen: None,
            active: Layer { first_object: next_object, ..Layer::default() },
            next_object,
        }
    }

    /// Sets the active layer aside for a checkpoint.
    pub fn freeze(&mut self) -> Arc<Layer> {
        let next = Layer { first_object: self.next_object, ..Layer::default() };
        self.frozen.insert(Arc::new(std::mem::replace(&mut self.active, next))).clone()
    }

    /// Takes the tree into which the frozen layer has been merged.
    pub fn thaw(&mut self, tree: Tree) {
        self.tree = tree;
        for object in self.frozen.take().iter().flat_map(|layer| layer.objects.keys()) {
            self.open.get_mut().remove(&object[..]);
        }
    }

    pub fn open_object_stats(&self) -> Stats {
        self.open.borrow().stats()
    }

    /// Newest first.
    pub fn layers(&self) -> impl DoubleEndedIterator<Item = &Layer> {
        std::iter::once(&self.active).chain(self.frozen.as_deref())
    }

    pub fn header(&self, object: &[u8]) -> Result<Option<Header>, Error> {
        if let Some(header) = self.layers().find_map(|layer| layer.objects.get(object)) {
            return Ok(*header);
        }
        let mut open = self.open.borrow_mut();
        if let Some(header) = open.get(object) {
            return Ok(*header);
        }
        let value = self.tree.get(&self.disk, &entry::object_key(object))?;
        let header = value.map(|value| Header::decode(&value).ok_or(CORRUPT)).transpose()?;
        if object.len() <= OPEN_KEY_BYTES_MAX && self.disk.open_objects_max > 0 {
            open.insert(object.into(), header);
        }
        Ok(header)
    }

    pub fn headers<'a>(&'a self, from: &'a [u8], until: &'a [u8]) -> Result<Entries<'a, Header>, Error> {
        if !is_before(from, until) {
            return Ok(Box::new(std::iter::empty()));
        }
        let end = if until.is_empty() { vec![entry::OBJECTS + 1] } else { entry::object_key(until) };
        let stored = self.tree.scan(&self.disk, &entry::object_key(from), end)?.map(|found| {
            let found = found?;
            let header = Header::decode(&found.value(&self.disk)?).ok_or(CORRUPT)?;
            Ok((Bytes::copy_from_slice(found.key().get(1..).ok_or(CORRUPT)?), header))
        });
        Ok(self.layers().rev().fold(Box::new(stored), |below, layer| {
            let own = layer.objects.range::<[u8], _>(bounds(from, until));
            overlay(own.map(|(key, header)| (key, *header)), below)
        }))
    }

    pub fn value(&self, id: ObjectId, namespace: Namespace, name: &[u8]) -> Result<Option<Bytes>, Error> {
        for names in self.layered_names(id, namespace) {
            if let Some(value) = names.entries.get(name) {
                return Ok(value.as_deref().map(Bytes::copy_from_slice));
            }
            if names.cleared_until(name).is_some() {
                return Ok(None);
            }
        }
        let value = self.tree.get(&self.disk, &entry::name_key(id, namespace, name))?;
        Ok(value.as_deref().map(Bytes::copy_from_slice))
    }

    /// Yields copies, so that what a caller keeps pins no page or record.
    pub fn names<'a>(
        &'a self,
        id: ObjectId,
        namespace: Namespace,
        from: &'a [u8],
        until: &'a [u8],
    ) -> Result<Entries<'a, Bytes>, Error> {
        let layers: Vec<_> = self.layered_names(id, namespace).collect();
        self.names_under(&layers, (id, namespace), from, until)
    }

    fn names_under<'a>(
        &'a self,
        layers: &[&'a Names],
        (id, namespace): (ObjectId, Namespace),
        from: &'a [u8],
        until: &'a [u8],
    ) -> Result<Entries<'a, Bytes>, Error> {
        if !is_before(from, until) {
            return Ok(Box::new(std::iter::empty()));
        }
        let Some((&names, lower)) = layers.split_first() else {
            let (from, until) =
                (entry::name_key(id, namespace, from), entry::names_end(id, namespace, until));
            return Ok(Box::new(self.tree.scan(&self.disk, &from, until)?.map(|found| {
                let found = found?;
                let name = found.key().get(PREFIX_BYTES..).ok_or(CORRUPT)?;
                Ok((Bytes::copy_from_slice(name), Bytes::copy_from_slice(&found.value(&self.disk)?)))
            })));
        };
        // A trimmed log is a cleared range at the start; step over it without reading it.
        let below = match names.cleared_until(from) {
            Some(end) if end.is_empty() => Box::new(std::iter::empty()),
            end => self.names_under(lower, (id, namespace), end.map_or(from, |end| end), until)?,
        };
        let below =
            below.filter(|entry| !entry.as_ref().is_ok_and(|(name, _)| names.cleared_until(name).is_some()));
        let own = names.entries.range::<[u8], _>(bounds(from, until));
        Ok(overlay(own.map(|(name, value)| (name, value.as_deref().map(Bytes::copy_from_slice))), below))
    }

    fn layered_names(&self, id: ObjectId, namespace: Namespace) -> impl Iterator<Item = &Names> {
        self.layers().filter_map(move |layer| Some(layer.contents.get(&id)?.names(namespace)))
    }

    /// Visits the parts of a range in ascending order. Holes may be left out.
    pub fn resolve(
        &self,
        header: &Header,
        range: Range<u32>,
        visit: &mut impl FnMut(Range<u32>, Source<'_>),
    ) -> Result<(), Error> {
        self.resolve_from(0, header.id, range.start..range.end.min(header.end), visit)
    }

    fn resolve_from(
        &self,
        depth: usize,
        id: ObjectId,
        range: Range<u32>,
        visit: &mut impl FnMut(Range<u32>, Source<'_>),
    ) -> Result<(), Error> {
        if range.is_empty() {
            return Ok(());
        }
        let Some(layer) = self.layers().nth(depth) else { return self.resolve_stored(id, range, visit) };
        let exists_below = id < layer.first_object;
        let mut done = range.start;
        for (part, extent) in layer.contents.get(&id).iter().flat_map(|own| own.extents.within(range.clone()))
        {
            if exists_below {
                self.resolve_from(depth + 1, id, done..part.start, visit)?;
            }
            done = part.end;
            extent.visit(part, visit);
        }
        if exists_below { self.resolve_from(depth + 1, id, done..range.end, visit) } else { Ok(()) }
    }

    fn resolve_stored(
        &self,
        id: ObjectId,
        range: Range<u32>,
        visit: &mut impl FnMut(Range<u32>, Source<'_>),
    ) -> Result<(), Error> {
        for part in split(range, CHUNK_BYTES) {
            let Some(value) = self.tree.get(&self.disk, &entry::chunk_key(id, part.start / CHUNK_BYTES))?
            else {
                continue;
            };
            let chunk = Chunk::decode(&value, part.start / CHUNK_BYTES).ok_or(CORRUPT)?;
            for part in split(part, BLOCK_U32) {
                visit_block(&chunk, part, visit);
            }
        }
        Ok(())
    }
}

/// Visits the parts of `range`, which lies within one block of the chunk.
pub fn visit_block<'a>(chunk: &'a Chunk, range: Range<u32>, visit: &mut impl FnMut(Range<u32>, Source<'a>)) {
    if range.is_empty() {
        return;
    }
    if let Some((_, pack)) = chunk.packs.iter().find(|(live, _)| live & block_bit(range.start) != 0) {
        return visit(range, Source::Packed(pack));
    }
    let slot = &chunk.slots[slot_index(range.start)];
    let base = range.start - range.start % BLOCK_U32;
    let mut start = range.start;
    for &(end, state) in slot.runs() {
        let end = range.end.min(base + end);
        if start < end {
            let source = match (state, slot.stored) {
                (State::Hole, _) => Source::Hole,
                (State::Data, Some(block)) => Source::Stored(block),
                (State::Data, None) | (State::Damaged, _) => Source::Damaged,
            };
            visit(start..end, source);
            start = end;
        }
    }
}

/// Merges two ascending streams. `above` wins, and its `None` removes.
fn overlay<'a, V: 'a>(
    above: impl Iterator<Item = (&'a Key, Option<V>)> + 'a,
    below: impl Iterator<Item = Result<(Bytes, V), Error>> + 'a,
) -> Entries<'a, V> {
    let (mut above, mut below) = (above.peekable(), below.peekable());
    Box::new(std::iter::from_fn(move || {
        loop {
            let Some((key, value)) = above.next_if(|(key, _)| match below.peek() {
                Some(Ok((lower, _))) => key[..] <= lower[..],
                Some(Err(_)) => false,
                None => true,
            }) else {
                return below.next();
            };
            below.next_if(|entry| entry.as_ref().is_ok_and(|(lower, _)| lower[..] == key[..]));
            if let Some(value) = value {
                return Some(Ok((Bytes::copy_from_slice(key), value)));
            }
        }
    }))
}
