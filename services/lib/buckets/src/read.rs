//! Reads objects.
//!
//! Invariant: a reader gives one version's bytes or an error, never a mixture or zeroes for what is gone.
//! While it lives, it keeps that version's data from falling due.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cuttle_client::{Objects, assemble, proto as v1};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::AbortHandle;

use crate::access::{Access, Target};
use crate::buckets::Buckets;
use crate::draft::Draft;
use crate::error::{BucketError, Result};
use crate::index::{Fault, Guard, Index, Purpose};
use crate::multipart::scan_parts;
use crate::object::{Object, Part, VersionId};
use crate::rows::Key;
use crate::stored::{Blob, Data, Fate, Id, Loose, PartSet, StoredPart, from_now};
use crate::versions::{find_object, likely_rows};

/// Reads in flight for one reader.
const READS_MAX: usize = 4;
/// Parts that a gateway remembers, over all objects. Past it, it forgets them all.
const LAYOUT_PARTS_MAX: usize = 32_768;

/// One version of an object. It stays readable if the object is replaced or deleted.
pub struct Reader {
    buckets: Buckets,
    index: Index,
    key: Key,
    object: Object,
    data: Option<Data>,
    inline: Bytes,
    pin: Option<Pin>,
}

/// The parts of objects that were read lately, by upload, and their count. They never change.
#[derive(Default)]
pub(crate) struct Layouts(Mutex<(HashMap<Id, Layout>, usize)>);

type Layout = Arc<[StoredPart]>;

struct Pin(AbortHandle);

/// Bytes that count against the gateway's memory until the front end has sent them.
struct Counted {
    data: Bytes,
    _memory: OwnedSemaphorePermit,
}

impl Buckets {
    pub async fn head(&self, target: Target<'_>, version: Option<VersionId>) -> Result<Object> {
        let key = &Key::new(target.key)?;
        self.attempt(target.caller, target.bucket, Access::Read, |open| async move {
            let look = |draft: &mut Draft| find_object(draft, key, version);
            let found = open.index.look(open.guard, key, likely_rows(key, version), look).await?;
            Ok(open.object(target.key.into(), found))
        })
        .await
    }

    pub async fn get(&self, target: Target<'_>, version: Option<VersionId>) -> Result<Reader> {
        let key = &Key::new(target.key)?;
        self.attempt(target.caller, target.bucket, Access::Read, |open| async move {
            let mut rows = likely_rows(key, version);
            rows.push(key.inline(version.unwrap_or(VersionId::NULL).0));
            let look = |draft: &mut Draft| {
                let found = find_object(draft, key, version)?;
                if !found.entry.is_inline() {
                    return Ok((found, Bytes::new()));
                }
                let inline = draft.bytes(&key.inline(found.entry.version().0))?;
                let inline = inline.filter(|inline| inline.len() as u64 == found.entry.size);
                Ok((found, inline.ok_or(BucketError::Unreadable { what: "object" })?))
            };
            let (found, inline) = open.index.look(open.guard, key, rows, look).await?;
            let (data, grace) = (found.entry.data.clone(), self.0.options.read_grace);
            let pin = data.as_ref().map(|data| Pin::new(open.index.clone(), key.clone(), data.id(), grace));
            let object = open.object(target.key.into(), found);
            Ok(Reader {
                buckets: self.clone(),
                index: open.index,
                key: key.clone(),
                object,
                data,
                inline,
                pin,
            })
        })
        .await
    }
}

impl Reader {
    pub fn object(&self) -> &Object {
        &self.object
    }

    /// None, unless it was uploaded in parts.
    pub async fn parts(&self) -> Result<Vec<Part>> {
        let Some(Data::Parts(set)) = &self.data else { return Ok(Vec::new()) };
        Ok(self.layout(set).await?.iter().cloned().map(Part::from).collect())
    }

    /// Where its `number`th part lies. An object without parts is its own first.
    pub async fn part_range(&self, number: u32) -> Result<(Range<u64>, Option<Part>)> {
        let before = number.checked_sub(1).ok_or(BucketError::InvalidPartNumber)? as usize;
        let layout = match &self.data {
            Some(Data::Parts(set)) => self.layout(set).await?,
            _ if before == 0 => return Ok((0..self.object.size, None)),
            _ => return Err(BucketError::InvalidPartNumber),
        };
        let part = layout.get(before).ok_or(BucketError::InvalidPartNumber)?;
        let start: u64 = layout[..before].iter().map(|part| part.blob.size).sum();
        Ok((start..start + part.blob.size, Some(part.clone().into())))
    }

    /// The bytes of a range, which must lie within the object.
    pub fn stream(self, range: Range<u64>) -> BoxStream<'static, Result<Bytes>> {
        if range.start > range.end || range.end > self.object.size {
            return stream::iter([Err(BucketError::InvalidRange)]).boxed();
        }
        if range.is_empty() {
            return stream::empty().boxed();
        }
        if self.data.is_none() {
            return stream::iter([Ok(self.inline.slice(range.start as usize..range.end as usize))]).boxed();
        }
        stream::once(self.read(range)).try_flatten().boxed()
    }

    async fn read(self, range: Range<u64>) -> Result<BoxStream<'static, Result<Bytes>>> {
        let spans = match &self.data {
            Some(Data::Blob(blob)) => spans([*blob], range),
            Some(Data::Parts(set)) => spans(self.layout(set).await?.iter().map(|part| part.blob), range),
            None => Vec::new(),
        };
        let (Self { buckets, index, pin, .. }, mut spans) = (self, spans.into_iter().peekable());
        // Each read is a task, so a reader that is not polled holds nothing that others wait for.
        let reads = std::iter::from_fn(move || {
            let (_pinned, (blob, left)) = (&pin, spans.peek_mut()?);
            let chunk = blob.chunk_bytes.max(1);
            let (length, memory) = buckets.buffer((left.end - left.start).min(chunk - left.start % chunk));
            let (name, range) =
                (blob.chunk_name(left.start / chunk), v1::Range { offset: left.start % chunk, length });
            left.start += length;
            spans.next_if(|(_, left)| left.is_empty());
            let read = tokio::spawn(read_chunk(index.chunks().clone(), name, range, memory));
            Some(async { read.await.map_err(|_| BucketError::Interrupted)? })
        });
        Ok(stream::iter(reads).buffered(READS_MAX).boxed())
    }

    async fn layout(&self, set: &PartSet) -> Result<Layout> {
        let layouts = &self.buckets.0.layouts.0;
        if let Some(layout) = layouts.lock().0.get(&set.upload) {
            return Ok(layout.clone());
        }
        let mut parts = scan_parts(&self.index, Guard::NONE, &self.key, set.upload, 0, usize::MAX).await?;
        parts.retain(|part| set.has(part.number));
        if parts.len() != set.count() as usize {
            return Err(BucketError::Interrupted);
        }
        let (layout, (known, count)) = (Layout::from(parts), &mut *layouts.lock());
        if *count + layout.len() > LAYOUT_PARTS_MAX {
            (*known, *count) = Default::default();
        }
        *count += layout.len();
        known.insert(set.upload, layout.clone());
        Ok(layout)
    }
}

/// The part of each blob that falls in a range of them all.
fn spans(blobs: impl IntoIterator<Item = Blob>, range: Range<u64>) -> Vec<(Blob, Range<u64>)> {
    let mut start = 0_u64;
    let spans = blobs.into_iter().map(|blob| {
        let span = range.start.saturating_sub(start)..range.end.saturating_sub(start).min(blob.size);
        start = start.saturating_add(blob.size);
        (blob, span)
    });
    spans.filter(|(_, span)| !span.is_empty()).collect()
}

async fn read_chunk(
    chunks: Objects,
    name: Bytes,
    range: v1::Range,
    memory: Option<OwnedSemaphorePermit>,
) -> Result<Bytes> {
    let reply = chunks.read(name, v1::Read { data: Some(range), ..v1::Read::default() }).await?;
    if reply.size < range.offset + range.length {
        return Err(BucketError::Interrupted);
    }
    let data = assemble(range, reply.extents)?;
    Ok(match memory {
        Some(_memory) => Bytes::from_owner(Counted { data, _memory }),
        None => data,
    })
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl Pin {
    /// Costs no I/O for a reader that ends within a quarter of the grace.
    fn new(index: Index, key: Key, data: Id, grace: Duration) -> Self {
        let task = tokio::spawn(async move {
            loop {
                tokio::time::sleep(grace / 4).await;
                let row = key.loose(data);
                let rows = vec![row.clone()];
                let put_off = move |draft: &mut Draft| match draft.get::<Loose>(&row)? {
                    Some(loose) if loose.is(Fate::Retired) => {
                        draft.set(row.clone(), &Loose { due: loose.due.max(from_now(grace)), ..loose })
                    }
                    _ => Ok(()),
                };
                if let Err(Fault::Stale) =
                    Box::pin(index.change(Guard::NONE, Purpose::Free, &key, rows, put_off)).await
                {
                    return;
                }
            }
        });
        Self(task.abort_handle())
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.0.abort();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_cut_at_the_ends_of_parts() {
        let cut = |range| {
            let blobs = [5, 0, 7, 3].map(|size| Blob { size, ..Blob::default() });
            spans(blobs, range).into_iter().map(|(blob, span)| (blob.size, span)).collect::<Vec<_>>()
        };
        assert_eq!(cut(0..15), [(5, 0..5), (7, 0..7), (3, 0..3)]);
        assert_eq!(cut(4..6), [(5, 4..5), (7, 0..1)]);
        assert_eq!(cut(5..12), [(7, 0..7)]);
    }
}
