//! I/O on an open volume.
//!
//! Invariant: a call returns, even with an error, only once every request that it sent has been answered.
//! Otherwise a straggler could overwrite the caller's next write.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use cuttle_client::{ObjectError, Objects};
use cuttle_model::limits::STRIPE_BYTES;
use cuttle_proto::v1;
use cuttle_proto::v1::step::Kind;
use futures::stream::FuturesOrdered;
use futures::{StreamExt, TryStreamExt};

use crate::grip::Grip;
use crate::stripes::{Piece, stripe_named, stripes};
use crate::{AttachmentId, IoError, VolumeError};

/// The objects that one call works on at once.
const PIECES_IN_FLIGHT_MAX: usize = 32;
/// About how many entries of a listing cost as much as one request.
const LISTED_PER_REQUEST: u64 = 16;

/// An open volume. Clones are cheap and share the attachment.
///
/// Calls run concurrently, and those that overlap in time and range take effect in any order. They wait
/// out an outage, however long. A write whose future is dropped may still land.
///
/// Dropping the last clone leaves the volume attached, for its owner to open again. Use
/// [`Self::detach`] to give it up.
#[derive(Clone, Debug)]
pub struct Volume(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    grip: Grip,
    /// A failed write may yet create its object, unless a later write to its PG comes first. So from
    /// then on, a listing does not prove that a stripe needs no discard.
    has_failed_write: AtomicBool,
}

impl Volume {
    /// Bytes in one [`Self::read`].
    pub const READ_BYTES_MAX: u64 = 64 << 20;
    /// Bytes that one [`Self::allocated`] covers.
    pub const ALLOCATED_BYTES_MAX: u64 = 64 << 30;

    pub(crate) fn new(grip: Grip) -> Self {
        Self(Arc::new(Shared { grip, has_failed_write: false.into() }))
    }

    pub fn name(&self) -> &str {
        &self.0.grip.info.name
    }

    /// In bytes.
    pub fn size(&self) -> u64 {
        self.0.grip.info.size
    }

    pub fn is_read_only(&self) -> bool {
        self.0.grip.attachment.read_only
    }

    pub fn attachment(&self) -> AttachmentId {
        self.0.grip.attachment.id
    }

    /// Whether the volume had never been formatted when it was opened.
    pub fn never_formatted(&self) -> bool {
        self.0.grip.info.never_formatted
    }

    /// Returns exactly `length` bytes. What was never written reads as zeroes.
    pub async fn read(&self, offset: u64, length: u64) -> Result<Bytes, IoError> {
        let range = self.check(offset, length, Self::READ_BYTES_MAX)?;
        let read = |piece: Piece| {
            self.run(piece, move |objects| async move {
                objects.read_range(piece.name(), piece.offset, piece.length).await
            })
        };
        match only_piece(&range) {
            Some(piece) => read(piece).await,
            None => Ok(Box::pin(each(&range, stripes(&range), read)).await?.concat().into()),
        }
    }

    /// Returns once the data is durable on every replica. The part within each 4 MiB stripe is atomic.
    pub async fn write(&self, offset: u64, data: Bytes) -> Result<(), IoError> {
        let range = self.check_writable(offset, data.len() as u64)?;
        let write = |piece: Piece| {
            let data = data.slice((piece.start() - offset) as usize..).split_to(piece.length as usize);
            self.apply(piece, Kind::Write(v1::Extent { offset: piece.offset, data }))
        };
        match only_piece(&range) {
            Some(piece) => write(piece).await,
            None => Box::pin(each(&range, stripes(&range), write)).await.map(drop),
        }
    }

    /// Frees a range, which then reads as zeroes, to the byte. It works on a full cluster.
    pub async fn discard(&self, offset: u64, length: u64) -> Result<(), IoError> {
        let range = self.check_writable(offset, length)?;
        let discard = |piece: Piece| {
            self.apply(
                piece,
                if piece.is_whole(self.size()) { Kind::Remove(true) } else { Kind::Zero(piece.range()) },
            )
        };
        let listed =
            if self.0.has_failed_write.load(Ordering::Relaxed) { None } else { self.list(&range).await };
        match listed {
            Some(stored) => each(&range, stored, discard).await.map(drop),
            None => each(&range, stripes(&range), discard).await.map(drop),
        }
    }

    /// Makes a range read as zeroes. Volumes are thin, so this frees it, as [`Self::discard`] does.
    pub async fn write_zeroes(&self, offset: u64, length: u64) -> Result<(), IoError> {
        self.discard(offset, length).await
    }

    /// The parts of a range that hold data, in order and with gaps between them. The rest reads as zeroes.
    pub async fn allocated(&self, offset: u64, length: u64) -> Result<Vec<Range<u64>>, IoError> {
        let range = self.check(offset, length, Self::ALLOCATED_BYTES_MAX)?;
        let ask = |piece: Piece| {
            self.run(piece, move |objects| async move {
                let read = v1::Read { allocated: Some(piece.range()), ..v1::Read::default() };
                let found = objects.read(piece.name(), read).await?.allocated;
                Ok(found.into_iter().map(|part| piece.clip(part)).collect::<Vec<_>>())
            })
        };
        let parts = match self.list(&range).await {
            Some(stored) => each(&range, stored, ask).await?,
            None => each(&range, stripes(&range), ask).await?,
        };
        let mut merged: Vec<Range<u64>> = Vec::new();
        for part in parts.into_iter().flatten().filter(|part| !part.is_empty()) {
            match merged.last_mut() {
                Some(last) if part.start <= last.end => last.end = last.end.max(part.end),
                _ => merged.push(part),
            }
        }
        Ok(merged)
    }

    /// Fences this attachment and removes it, unless someone else has opened it since.
    pub async fn detach(&self) -> Result<(), VolumeError> {
        self.0.grip.detach().await
    }

    fn check(&self, offset: u64, length: u64, limit: u64) -> Result<Range<u64>, IoError> {
        match offset.checked_add(length).filter(|&end| end <= self.size()) {
            Some(_) if length > limit => Err(IoError::TooLong { length, limit }),
            Some(end) => Ok(offset..end),
            None => {
                Err(IoError::OutOfRange { volume: self.name().into(), offset, length, size: self.size() })
            }
        }
    }

    fn check_writable(&self, offset: u64, length: u64) -> Result<Range<u64>, IoError> {
        if self.is_read_only() {
            return Err(IoError::ReadOnly { volume: self.name().into() });
        }
        self.check(offset, length, u64::MAX)
    }

    /// The stripes of a range that have an object, if listing the volume is cheaper than trying them all,
    /// as it is when `mkfs` discards a new one.
    async fn list(&self, range: &Range<u64>) -> Option<Vec<u64>> {
        let (wanted, grip) = (stripes(range), &self.0.grip);
        let count = wanted.end - wanted.start;
        if count <= PIECES_IN_FLIGHT_MAX as u64
            || count <= 2 * grip.volumes.client.map().pgs_of(grip.info.pool_id).count() as u64
        {
            return None;
        }
        let objects = grip.objects();
        let (mut listing, mut stored) = (pin!(objects.list()), Vec::new());
        for _ in 0..count * LISTED_PER_REQUEST {
            let Some(listed) = listing.try_next().await.ok()? else {
                stored.sort_unstable();
                return Some(stored);
            };
            stored.extend(stripe_named(&listed.name).filter(|stripe| wanted.contains(stripe)));
        }
        None
    }

    async fn apply(&self, piece: Piece, step: Kind) -> Result<(), IoError> {
        let send = |objects: Arc<Objects>| {
            let steps = vec![v1::Step { kind: Some(step.clone()) }];
            async move { objects.write(piece.name(), Vec::new(), steps).await.map(drop) }
        };
        self.run(piece, send).await.inspect_err(|_| self.0.has_failed_write.store(true, Ordering::Relaxed))
    }

    async fn run<T, F>(&self, piece: Piece, send: impl Fn(Arc<Objects>) -> F) -> Result<T, IoError>
    where
        F: Future<Output = Result<T, ObjectError>>,
    {
        loop {
            let objects = self.0.grip.objects();
            let error = match send(objects.clone()).await {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            // Boxed, so that the rare path does not enlarge the future of every request.
            Box::pin(self.0.grip.recover(&objects, error))
                .await
                .map_err(|cause| self.explain(piece, cause))?;
        }
    }

    fn explain(&self, piece: Piece, cause: ObjectError) -> IoError {
        let volume = self.name().into();
        match cause {
            ObjectError::Fenced => IoError::Fenced { volume },
            ObjectError::Full | ObjectError::OverQuota => IoError::NoSpace { volume, cause },
            ObjectError::Damaged { object } => IoError::Damaged {
                volume,
                object: object.to_string(),
                offset: piece.start(),
                length: piece.length,
            },
            cause => IoError::Object { volume, cause },
        }
    }
}

fn only_piece(range: &Range<u64>) -> Option<Piece> {
    let stripe = range.start / STRIPE_BYTES;
    (stripes(range) == (stripe..stripe + 1)).then(|| Piece::new(range, stripe))
}

/// Works on the pieces of `range` in `stripes`, and returns their results in order. After a failure it
/// starts no more, but waits for those in flight.
async fn each<T, F: Future<Output = Result<T, IoError>>>(
    range: &Range<u64>,
    stripes: impl IntoIterator<Item = u64>,
    work: impl Fn(Piece) -> F,
) -> Result<Vec<T>, IoError> {
    let (mut stripes, mut running, mut results) = (stripes.into_iter(), FuturesOrdered::new(), Vec::new());
    loop {
        for stripe in stripes.by_ref().take(PIECES_IN_FLIGHT_MAX - running.len()) {
            running.push_back(work(Piece::new(range, stripe)));
        }
        match running.next().await {
            Some(Ok(result)) => results.push(result),
            Some(Err(error)) => {
                while running.next().await.is_some() {}
                return Err(error);
            }
            None => return Ok(results),
        }
    }
}
