//! I/O on an open volume.
//!
//! Invariant: a call returns, even with an error, only once every request that it sent has been answered.
//! Otherwise a straggler could overwrite the caller's next write.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_model::limits::STRIPE_BYTES;
use futures::StreamExt;
use futures::stream::FuturesOrdered;
use tokio::sync::{Mutex, watch};
use tokio_util::task::AbortOnDropHandle;

use crate::compare::Exchange;
use crate::grip::Grip;
use crate::limits::Throttle;
use crate::stripes::{Piece, stripes};
use crate::view::{View, stored_stripes};
use crate::{AttachmentId, Comparison, IoError, VolumeError, VolumeInfo, Volumes};

/// The objects that one call works on at once.
const PIECES_IN_FLIGHT_MAX: usize = 32;
/// About how many entries of a listing cost as much as one request.
const LISTED_PER_REQUEST: u64 = 16;
/// Compare-and-writes that run at once, if they are in different stripes.
const EXCHANGES_MAX: usize = 16;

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
    grip: Arc<Grip>,
    _follower: AbortOnDropHandle<()>,
    throttle: Throttle,
    exchanges: [Mutex<()>; EXCHANGES_MAX],
    never_formatted: bool,
    /// A failed write may yet create its object, unless a later write to its PG comes first. So from
    /// then on, a listing does not prove that a stripe needs no discard.
    has_failed_write: AtomicBool,
}

impl Volume {
    /// Bytes in one [`Self::read`].
    pub const READ_BYTES_MAX: u64 = 64 << 20;
    /// Bytes that one [`Self::allocated`] covers.
    pub const ALLOCATED_BYTES_MAX: u64 = 64 << 30;

    pub(crate) fn new(volumes: Volumes, view: View) -> Self {
        let (never_formatted, grip) = (view.info.never_formatted, Arc::new(Grip::new(volumes, view)));
        Self(Arc::new(Shared {
            _follower: AbortOnDropHandle::new(tokio::spawn(grip.clone().follow())),
            grip,
            throttle: Throttle::new(),
            exchanges: Default::default(),
            never_formatted,
            has_failed_write: false.into(),
        }))
    }

    pub fn name(&self) -> &str {
        &self.0.grip.name
    }

    /// In bytes. It grows soon after the volume is resized.
    pub fn size(&self) -> u64 {
        self.0.grip.size()
    }

    /// Follows [`Self::size`].
    pub fn sizes(&self) -> watch::Receiver<u64> {
        self.0.grip.sizes.subscribe()
    }

    /// The volume's record, as this handle last read it.
    pub fn info(&self) -> VolumeInfo {
        self.0.grip.view().info.clone()
    }

    pub fn is_read_only(&self) -> bool {
        self.0.grip.attachment.read_only
    }

    pub fn attachment(&self) -> AttachmentId {
        self.0.grip.attachment.id
    }

    /// Whether the volume had never been formatted when it was opened.
    pub fn never_formatted(&self) -> bool {
        self.0.never_formatted
    }

    /// Returns exactly `length` bytes. What was never written reads as zeroes.
    pub async fn read(&self, offset: u64, length: u64) -> Result<Bytes, IoError> {
        let range = self.check(offset, length, Self::READ_BYTES_MAX)?;
        self.admit(length).await;
        let read = |piece: Piece| self.run(piece, move |view| async move { view.read(piece).await });
        match only_piece(&range) {
            Some(piece) => read(piece).await,
            None => Ok(Box::pin(each(&range, stripes(&range), read)).await?.concat().into()),
        }
    }

    /// Returns once the data is durable on every replica. The part within each 4 MiB stripe is atomic.
    pub async fn write(&self, offset: u64, data: Bytes) -> Result<(), IoError> {
        let range = self.check_writable(offset, data.len() as u64)?;
        self.admit(data.len() as u64).await;
        let write = |piece: Piece| {
            let (data, start) = (&data, (piece.start() - offset) as usize);
            self.run(piece, move |view| async move {
                view.write(piece, data.slice(start..start + piece.length as usize)).await
            })
        };
        self.note_failure(match only_piece(&range) {
            Some(piece) => write(piece).await,
            None => Box::pin(each(&range, stripes(&range), write)).await.map(drop),
        })
    }

    /// Writes `data` if the volume holds `expected` there, as one step that no other writer comes between.
    /// Both have the same length, and lie within one 4 MiB stripe.
    pub async fn compare_and_write(
        &self,
        offset: u64,
        expected: &[u8],
        data: Bytes,
    ) -> Result<Comparison, IoError> {
        let range = self.check_writable(offset, data.len() as u64)?;
        let piece = match only_piece(&range) {
            Some(piece) if expected.len() == data.len() => piece,
            _ if expected.is_empty() && data.is_empty() => return Ok(Comparison::Written),
            _ => return Err(IoError::NotAtomic),
        };
        self.admit(piece.length).await;
        let _turn = self.0.exchanges[piece.stripe as usize % EXCHANGES_MAX].lock().await;
        let exchange = &Exchange::new(&self.0.grip.attachment.owner, piece, expected, data);
        let outcome = self.run(piece, move |view| async move { exchange.run(&view).await }).await;
        self.note_failure(outcome)?.ok_or_else(|| IoError::Contended { volume: self.name().into() })
    }

    /// Frees a range, which then reads as zeroes, to the byte. It works on a full cluster, but only for whole
    /// sectors of 512 bytes where a snapshot or a clone's origin has data.
    pub async fn discard(&self, offset: u64, length: u64) -> Result<(), IoError> {
        let range = self.check_writable(offset, length)?;
        self.admit(0).await;
        let discard = |piece: Piece| self.run(piece, move |view| async move { view.discard(piece).await });
        let listed =
            if self.0.has_failed_write.load(Ordering::Relaxed) { None } else { self.list(&range).await? };
        self.note_failure(match listed {
            Some(stored) => each(&range, stored, discard).await.map(drop),
            None => each(&range, stripes(&range), discard).await.map(drop),
        })
    }

    /// Makes a range read as zeroes. Volumes are thin, so this frees it, as [`Self::discard`] does.
    pub async fn write_zeroes(&self, offset: u64, length: u64) -> Result<(), IoError> {
        self.discard(offset, length).await
    }

    /// The parts of a range that hold data, in order and with gaps between them. The rest reads as zeroes.
    pub async fn allocated(&self, offset: u64, length: u64) -> Result<Vec<Range<u64>>, IoError> {
        let range = self.check(offset, length, Self::ALLOCATED_BYTES_MAX)?;
        let ask = |piece: Piece| {
            self.run(piece, move |view| async move {
                Ok(view.allocated(piece).await?.into_iter().map(|part| piece.clip(part)).collect::<Vec<_>>())
            })
        };
        let parts = match self.list(&range).await? {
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

    /// Reads the volume's record now. The size and limits are then current, and nothing that a writer had in
    /// flight when it was fenced can land after a later request of this handle.
    pub async fn refresh(&self) -> Result<(), VolumeError> {
        self.0.grip.refresh().await
    }

    /// Detaches another owner and refreshes this handle, which may then repeat that owner's unanswered writes.
    /// Returns whether it was attached.
    pub async fn fence(&self, owner: &str) -> Result<bool, VolumeError> {
        let was_attached = self.0.grip.volumes.detach(self.name(), owner).await?;
        self.refresh().await.map(|()| was_attached)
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

    async fn admit(&self, bytes: u64) {
        if self.0.grip.is_limited() {
            Box::pin(self.0.throttle.admit(bytes, || self.0.grip.view().limits)).await;
        }
    }

    fn note_failure<T>(&self, outcome: Result<T, IoError>) -> Result<T, IoError> {
        outcome.inspect_err(|_| self.0.has_failed_write.store(true, Ordering::Relaxed))
    }

    /// The stripes of a range that have an object, if listing the volume is cheaper than trying them all,
    /// as it is when `mkfs` discards a new one.
    async fn list(&self, range: &Range<u64>) -> Result<Option<Vec<u64>>, IoError> {
        let (wanted, grip) = (&stripes(range), &self.0.grip);
        let count = wanted.end - wanted.start;
        if count <= PIECES_IN_FLIGHT_MAX as u64
            || count <= 2 * grip.volumes.client.map().pgs_of(grip.view().info.pool_id).count() as u64
        {
            return Ok(None);
        }
        let list = move |view: Arc<View>| async move {
            stored_stripes(&view.tiers, wanted, count * LISTED_PER_REQUEST).await
        };
        self.run(Piece::new(range, wanted.start), list).await
    }

    async fn run<T, F>(&self, piece: Piece, send: impl Fn(Arc<View>) -> F) -> Result<T, IoError>
    where
        F: Future<Output = Result<T, ObjectError>>,
    {
        loop {
            let view = self.0.grip.view();
            let error = match send(view.clone()).await {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            // Boxed, so that the rare path does not enlarge the future of every request.
            Box::pin(self.0.grip.recover(&view, error)).await.map_err(|cause| self.explain(piece, cause))?;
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
