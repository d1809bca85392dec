//! Keeps a volume's tables and journal in objects, and erases its files' data.
//!
//! Invariant: the head moves only after the tables hold every change before it, and a segment is removed
//! only after the head has passed it. Every write here may be made twice.

use std::cell::Cell;

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_history::{KEY_BYTES_MAX, Live, STEPS_MAX, Step, Store, exists};
use cuttle_model::limits::{REQUEST_STEPS_MAX, STRIPE_BYTES};
use cuttle_proto::fs::data_object;
use cuttle_proto::v1::{self, Reply};
use futures::{StreamExt, TryStreamExt, future, stream};
use prost::Message;
use rustc_hash::FxHashMap;
use rustix::io::Errno;

use crate::journal::WriteBack;
use crate::key::{Key, Table};
use crate::stored::{
    Erasure, FORMAT, FormatError, Head, Position, SEGMENT_BYTES, Update, check_format, decode_frames,
};
use crate::tables::{Loaded, Page, Wanted};

const HEAD: &str = "head";
const HEAD_BYTES_MAX: u64 = 4096;
/// Of one load, write-back or erasure.
const REQUESTS_IN_FLIGHT_MAX: usize = 32;
/// Erasing more stripes than this of one file lists the objects instead, since the file may be sparse.
const STRIPES_BY_NAME_MAX: u64 = 4096;
/// More segments than a server leaves to replay.
const REPLAY_SEGMENTS_MAX: u64 = 1024;

#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
pub enum DiskError {
    #[error(transparent)]
    Object(#[from] ObjectError),
    #[error(transparent)]
    Format(#[from] FormatError),
}

/// A stretch of the journal.
#[derive(Default)]
pub struct Replay {
    pub updates: Vec<Update>,
    pub bytes: usize,
    pub tail: Position,
}

pub struct Disk<S> {
    objects: Live<S>,
    /// As in [`Head`], but as far as this server knows.
    trimmed: Cell<u64>,
}

impl<S: Store> Disk<S> {
    pub fn new(objects: Live<S>) -> Self {
        Self { objects, trimmed: Cell::new(0) }
    }

    pub async fn head(&self) -> Result<Head, DiskError> {
        let Some(bytes) = self.data(HEAD.into(), 0, HEAD_BYTES_MAX).await? else {
            return Ok(Head::default());
        };
        let head = Head::decode(bytes).map_err(|_| FormatError::Damaged("journal's head"))?;
        check_format(head.format, "journal's head")?;
        self.trimmed.set(self.trimmed.get().max(head.trimmed));
        Ok(head)
    }

    /// Reads to the end. The next segment is looked for first, since one that has a successor is complete.
    /// For a server that has just taken the volume, these reads also bring the fence to the last two.
    pub async fn replay(&self, from: Position) -> Result<Replay, DiskError> {
        let mut replay = Replay { tail: from, ..Replay::default() };
        for segment in (from.segment..).take(REPLAY_SEGMENTS_MAX as usize) {
            let has_next =
                has_data(&self.objects.store.read(segment_name(segment + 1), v1::Read::default()).await?);
            let offset = if segment == from.segment { from.offset } else { 0 };
            let frames = match self.data(segment_name(segment), offset, SEGMENT_BYTES).await? {
                None if has_next || from != Position::default() => break,
                frames => frames.unwrap_or_default(),
            };
            decode_frames(&frames, &mut replay.updates)?;
            replay.bytes += frames.len();
            replay.tail = Position { segment, offset: offset + frames.len() as u64 };
            if !has_next {
                return Ok(replay);
            }
        }
        Err(FormatError::Damaged("journal").into())
    }

    pub async fn state(&self) -> Result<Page, DiskError> {
        self.scan(Table::State, Bytes::new(), Bytes::new()).await
    }

    pub async fn append(&self, Position { segment, offset }: Position, data: Bytes) -> Result<(), DiskError> {
        Ok(self.objects.write(segment_name(segment), vec![Step::Write(v1::Extent { offset, data })]).await?)
    }

    pub async fn load(&self, wanted: Wanted) -> Result<Loaded, DiskError> {
        let keys = Vec::from_iter(wanted.keys);
        let groups =
            keys.chunk_by(|a, b| a.table() == b.table()).flat_map(|keys| keys.chunks(REQUEST_STEPS_MAX));
        let keys =
            stream::iter(groups).map(|keys| self.values(keys)).buffer_unordered(REQUESTS_IN_FLIGHT_MAX);
        let pages = stream::iter(wanted.fragments).map(async |id| {
            let range = id.entries();
            let page = self.scan(Table::Fragment(id), range.start.bytes().clone(), range.end.bytes().clone());
            damage_as_errno(page.await).map(|page| (id, page))
        });
        let pages = pages.buffer_unordered(REQUESTS_IN_FLIGHT_MAX).try_collect();
        let (keys, fragments) = future::try_join(keys.try_concat(), pages).await?;
        Ok(Loaded { keys, fragments })
    }

    pub async fn write_back(&self, WriteBack { updates, start }: WriteBack) -> Result<(), DiskError> {
        let tables = stream::iter(updates.chunk_by(|(a, _), (b, _)| a.table() == b.table())).map(Ok);
        tables.try_for_each_concurrent(REQUESTS_IN_FLIGHT_MAX, |updates| self.write_table(updates)).await?;
        let data = Head { format: FORMAT, start, trimmed: self.trimmed.get() }.encode_to_vec().into();
        self.objects
            .write(HEAD.into(), vec![Step::Remove(true), Step::Write(v1::Extent { offset: 0, data })])
            .await?;
        for segment in self.trimmed.get()..start.segment {
            self.objects.purge(segment_name(segment)).await?;
            self.trimmed.set(segment + 1);
        }
        Ok(())
    }

    /// An object's data from an offset on, if it exists. What a server writes has no holes.
    async fn data(&self, name: Bytes, offset: u64, length: u64) -> Result<Option<Bytes>, DiskError> {
        let read = v1::Read { data: Some(v1::Range { offset, length }), ..v1::Read::default() };
        let reply = self.objects.store.read(name, read).await?;
        let data = reply.extents.iter().map(|extent| &extent.data[..]).collect::<Vec<_>>().concat();
        match has_data(&reply) {
            true if offset.checked_add(data.len() as u64) != Some(reply.size) => {
                Err(FormatError::Damaged("journal").into())
            }
            found => Ok(found.then(|| data.into())),
        }
    }

    /// Reads keys of one table, in smaller groups if their values are too large for one reply.
    async fn values(&self, keys: &[Key]) -> Result<Vec<(Key, Result<Option<Bytes>, Errno>)>, DiskError> {
        let (mut groups, mut values) = (vec![keys], Vec::with_capacity(keys.len()));
        while let Some(keys) = groups.pop() {
            let read =
                v1::Read { keys: keys.iter().map(|key| key.bytes().clone()).collect(), ..Default::default() };
            let reply = match self.objects.store.read(keys[0].table().object(), read).await {
                Err(ObjectError::Invalid { .. } | ObjectError::Damaged { .. }) if keys.len() > 1 => {
                    groups.extend(keys.chunks(keys.len().div_ceil(8)));
                    continue;
                }
                reply => damage_as_errno(reply.map_err(DiskError::Object))?,
            };
            let found =
                reply.map(|reply| FxHashMap::from_iter(reply.keys.into_iter().map(|it| (it.key, it.value))));
            // Copies, so that a cached value does not keep a network buffer alive.
            let value_of = |key: &Key| match &found {
                Ok(found) => Ok(found.get(key.bytes()).map(|value| Bytes::copy_from_slice(value))),
                Err(errno) => Err(*errno),
            };
            values.extend(keys.iter().map(|key| (key.clone(), value_of(key))));
        }
        Ok(values)
    }

    async fn scan(&self, table: Table, mut from: Bytes, until: Bytes) -> Result<Page, DiskError> {
        let mut page = Page::new();
        loop {
            let scan = Some(v1::KeyScan { from, until: until.clone(), limit: 0 });
            let reply =
                self.objects.store.read(table.object(), v1::Read { scan, ..v1::Read::default() }).await?;
            for v1::Pair { key, value } in &reply.keys {
                let key = Key::parse(key).filter(|key| key.table() == table);
                page.push((key.ok_or(FormatError::Damaged("table"))?, Bytes::copy_from_slice(value)));
            }
            match reply.keys.last().filter(|_| reply.more_keys) {
                Some(last) => from = [&last.key[..], &[0]].concat().into(),
                None => return Ok(page),
            }
        }
    }

    async fn write_table(&self, updates: &[Update]) -> Result<(), ObjectError> {
        let table = updates[0].0.table();
        if matches!(table, Table::Fragment(id) if updates[0].0 == id.dropped()) {
            return self.objects.purge(table.object()).await;
        }
        let (mut steps, mut bytes) = (Vec::new(), 0);
        for (key, value) in updates {
            let (key, size) = (key.bytes().clone(), key.bytes().len() + value.as_ref().map_or(0, Bytes::len));
            if steps.len() == STEPS_MAX || bytes + size > KEY_BYTES_MAX {
                self.objects.write(table.object(), std::mem::take(&mut steps)).await?;
                bytes = 0;
            }
            bytes += size;
            steps.push(match value.clone() {
                Some(value) => Step::SetKey(v1::Pair { key, value }),
                None => Step::RemoveKey(key),
            });
        }
        self.objects.write(table.object(), steps).await
    }
}

/// Erases part of a file that goes on being used.
pub async fn truncate(data: &Live<impl Store>, erasure: Erasure) -> Result<(), ObjectError> {
    erase(data, erasure, async |name| data.write(name, vec![Step::Remove(true)]).await).await
}

/// Erases files that are gone.
pub async fn purge(data: &Live<impl Store>, erasure: Erasure) -> Result<(), ObjectError> {
    erase(data, erasure, async |name| data.purge(name).await).await
}

async fn erase(
    data: &Live<impl Store>,
    erasure: Erasure,
    remove: impl AsyncFn(Bytes) -> Result<(), ObjectError>,
) -> Result<(), ObjectError> {
    let Erasure { inode, inodes, from, until, unlikely } = erasure;
    if let offset @ 1.. = from % STRIPE_BYTES {
        let rest = v1::Range { offset, length: STRIPE_BYTES - offset };
        data.write(data_object(inode, from / STRIPE_BYTES), vec![Step::Zero(rest)]).await?;
    }
    let stripes = from.div_ceil(STRIPE_BYTES)..until.div_ceil(STRIPE_BYTES);
    let names = if stripes.end.saturating_sub(stripes.start) > STRIPES_BY_NAME_MAX {
        let first = data_object(inode, stripes.start);
        let prefix = first.split_inclusive(|&byte| byte == b'.').next().unwrap_or(&first);
        // The names of snapshots' copies are longer.
        let is_past_it =
            |name: &Bytes| name.starts_with(prefix) && name.len() == first.len() && *name >= first;
        let names = data.store.list().map_ok(|listed| Bytes::copy_from_slice(&listed.name));
        names.try_filter(|name| future::ready(is_past_it(name))).try_collect().await?
    } else {
        let files = (inode..).take(inodes as usize);
        files
            .flat_map(|file| stripes.clone().map(move |stripe| data_object(file, stripe)))
            .collect::<Vec<_>>()
    };
    let remove = async |name: Bytes| {
        if unlikely && !exists(&data.store.read(name.clone(), v1::Read::default()).await?) {
            return Ok(());
        }
        remove(name).await
    };
    stream::iter(names).map(Ok).try_for_each_concurrent(REQUESTS_IN_FLIGHT_MAX, remove).await
}

fn segment_name(segment: u64) -> Bytes {
    format!("journal.{segment:x}").into()
}

/// A removed object may live on, empty, for its snapshots.
fn has_data(reply: &Reply) -> bool {
    reply.size > 0
}

/// Damage to one part of the tree fails only the requests that need that part.
fn damage_as_errno<T>(outcome: Result<T, DiskError>) -> Result<Result<T, Errno>, DiskError> {
    match outcome {
        Err(error @ (DiskError::Format(_) | DiskError::Object(ObjectError::Damaged { .. }))) => {
            tracing::error!(%error, "cannot read metadata");
            Ok(Err(Errno::IO))
        }
        outcome => outcome.map(Ok),
    }
}

#[cfg(test)]
mod tests {
    use cuttle_history::memory::{Memory, at_once};

    use super::*;

    #[test]
    fn a_large_write_back_fits_the_limits_of_requests_after_a_snapshot_too() {
        // With their keys, the larger values fill a request to the byte.
        for value_bytes in [1, 1014] {
            let memory = Memory::default();
            for newest in 0..2 {
                let value = Bytes::from(vec![newest as u8; value_bytes]);
                let updates = (0..1100).map(|number| (Key::inode(number), Some(value.clone()))).collect();
                let disk = Disk::new(Live::new(&memory, newest));
                at_once(disk.write_back(WriteBack { updates, start: Position::default() })).unwrap();
                assert_eq!(
                    memory.objects.borrow()[&b"inodes.0"[..]]
                        .keys
                        .values()
                        .filter(|it| **it == value)
                        .count(),
                    1100
                );
            }
        }
    }
}
