//! Reads and writes the objects of one namespace.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use cuttle_model::limits::{
    CLIENT_MESSAGE_BYTES_MAX, OBJECT_BYTES_MAX, OBJECT_NAME_BYTES_MAX, PAGE_ENTRIES_MAX,
    REQUEST_DATA_BYTES_MAX, REQUEST_METADATA_BYTES_MAX,
};
use cuttle_model::{Epoch, Generation, NameError, Namespace, ObjectId, PoolId, Version};
use cuttle_proto::v1::request::Action;
use cuttle_proto::v1::{self, Outcome, Reply, condition, step};
use futures::{Stream, TryStreamExt, stream};
use prost::Message;
use tokio::sync::Semaphore;

use crate::ObjectError;
use crate::driver::{Driver, REQUEST_COST_MIN};

/// Bytes being written or read through one handle and its clones. It is a fraction of the client's budget,
/// so a volume in a stalled pool does not hold up the client's other volumes.
const IN_FLIGHT_BYTES_MAX: usize = 32 << 20;
/// Leaves room for the name and the fields that the router fills in. An OSD would end the whole stream
/// over a larger message.
const ACTION_BYTES_MAX: usize = CLIENT_MESSAGE_BYTES_MAX - 2 * OBJECT_NAME_BYTES_MAX;
const _: () = assert!(ACTION_BYTES_MAX <= IN_FLIGHT_BYTES_MAX);
/// How often `get` starts over because the object changed under it.
const GET_RESTARTS_MAX: u32 = 16;

/// Never written to, so it takes no memory.
static ZEROES: LazyLock<Bytes> = LazyLock::new(|| vec![0; REQUEST_DATA_BYTES_MAX].into());

/// The objects of one namespace. Clones are cheap.
///
/// Calls run concurrently, and those that overlap in time take effect in any order. They wait out an
/// outage, however long. A write whose future is dropped may still run.
#[derive(Clone)]
pub struct Objects {
    driver: Arc<Driver>,
    budget: Arc<Semaphore>,
    pool: PoolId,
    namespace: Namespace,
    generation: Option<Generation>,
    /// No request is served by an older map.
    epoch: Epoch,
}

impl Objects {
    pub(crate) fn new(driver: Arc<Driver>, pool: PoolId, namespace: Namespace, epoch: Epoch) -> Self {
        Self {
            driver,
            budget: Arc::new(Semaphore::new(IN_FLIGHT_BYTES_MAX)),
            pool,
            namespace,
            generation: None,
            epoch,
        }
    }

    /// The same objects, for an attachment whose generation was opened in `epoch`. Once that is fenced,
    /// every call fails with [`ObjectError::Fenced`].
    #[must_use]
    pub fn with_generation(&self, generation: Generation, epoch: Epoch) -> Self {
        Self { generation: Some(generation), epoch: epoch.max(self.epoch), ..self.clone() }
    }

    pub fn pool(&self) -> PoolId {
        self.pool
    }

    pub fn generation(&self) -> Option<Generation> {
        self.generation
    }

    /// Reads one committed state of an object. An absent object is no error: its version is zero.
    pub fn read(
        &self,
        name: impl Into<Bytes>,
        read: v1::Read,
    ) -> impl Future<Output = Result<Reply, ObjectError>> {
        self.request(name.into(), Action::Read(read))
    }

    /// Applies all the steps if all the conditions hold, or none.
    pub fn write(
        &self,
        name: impl Into<Bytes>,
        conditions: Vec<v1::Condition>,
        steps: Vec<v1::Step>,
    ) -> impl Future<Output = Result<Reply, ObjectError>> {
        self.request(name.into(), Action::Write(v1::Write { conditions, steps, ..v1::Write::default() }))
    }

    /// Like [`Self::write`], for what must be written so that data can be deleted. It passes the pool's
    /// quota, and may use some of the space that a full cluster keeps back. Scoped clients are denied.
    pub async fn write_essential(
        &self,
        name: Bytes,
        conditions: Vec<v1::Condition>,
        steps: Vec<v1::Step>,
    ) -> Result<Reply, ObjectError> {
        let write = v1::Write { conditions, steps, essential: true, ..v1::Write::default() };
        self.request(name, Action::Write(write)).await
    }

    /// Returns exactly `length` bytes, at most 4 MiB. Holes, and whatever lies past the end of the object
    /// or in an absent one, read as zeroes.
    pub async fn read_range(
        &self,
        name: impl Into<Bytes>,
        offset: u64,
        length: u64,
    ) -> Result<Bytes, ObjectError> {
        let range = v1::Range { offset, length };
        assemble(range, self.read(name, data_in(range)).await?.extents)
    }

    /// One version of a whole object, if it exists.
    pub async fn get(&self, name: impl Into<Bytes>) -> Result<Option<Bytes>, ObjectError> {
        let name = name.into();
        'restart: for _ in 0..GET_RESTARTS_MAX {
            let (mut data, mut version) = (Vec::new(), None);
            loop {
                let offset = data.len() as u64;
                let range = v1::Range { offset, length: REQUEST_DATA_BYTES_MAX as u64 };
                let reply = self.read(name.clone(), data_in(range)).await?;
                let found = Version::from(reply.version.unwrap_or_default());
                if found == Version::NONE {
                    return Ok(None);
                }
                if *version.get_or_insert(found) != found {
                    continue 'restart;
                }
                let left = reply.size.min(OBJECT_BYTES_MAX).saturating_sub(offset);
                data.extend_from_slice(&assemble(
                    v1::Range { offset, length: range.length.min(left) },
                    reply.extents,
                )?);
                if left <= range.length {
                    return Ok(Some(data.into()));
                }
            }
        }
        Err(ObjectError::Contended { object: self.id(name) })
    }

    /// Replaces an object. Up to 4 MiB, that is atomic. A larger object is written in parts of that size,
    /// so a reader or a failure can find it cut short, but never mixed with another's data.
    pub async fn put(&self, name: impl Into<Bytes>, mut data: Bytes) -> Result<(), ObjectError> {
        let name = name.into();
        if data.len() as u64 > OBJECT_BYTES_MAX {
            return Err(too_large("an object", OBJECT_BYTES_MAX));
        }
        let (mut offset, mut version) = (0, None);
        loop {
            let part = data.split_to(data.len().min(REQUEST_DATA_BYTES_MAX));
            let end = offset + part.len() as u64;
            let fill = if part.is_empty() {
                step::Kind::Truncate(0)
            } else {
                step::Kind::Write(v1::Extent { offset, data: part })
            };
            let (conditions, steps) = match version {
                None => (Vec::new(), vec![step::Kind::Remove(true), fill]),
                Some(version) => {
                    (vec![v1::Condition { kind: Some(condition::Kind::Version(version)) }], vec![fill])
                }
            };
            let steps = steps.into_iter().map(|kind| v1::Step { kind: Some(kind) }).collect();
            match self.write(name.clone(), conditions, steps).await {
                Ok(_) if data.is_empty() => return Ok(()),
                Ok(reply) => (offset, version) = (end, Some(reply.version.unwrap_or_default())),
                Err(ObjectError::ConditionFailed) => {
                    return Err(ObjectError::Contended { object: self.id(name) });
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Removes an object, and returns whether it existed.
    pub async fn delete(&self, name: impl Into<Bytes>) -> Result<bool, ObjectError> {
        let exists = v1::Condition { kind: Some(condition::Kind::Exists(true)) };
        match self.write(name, vec![exists], vec![v1::Step { kind: Some(step::Kind::Remove(true)) }]).await {
            Ok(_) => Ok(true),
            Err(ObjectError::ConditionFailed) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Every object, in the order of their hashes. One that is created or removed meanwhile may be missed.
    pub fn list(&self) -> impl Stream<Item = Result<v1::Listed, ObjectError>> + Send {
        let pages = stream::try_unfold(Some(v1::Cursor::default()), move |from| async move {
            if from.is_none() {
                return Ok(None);
            }
            let page = self
                .request(Bytes::new(), Action::List(v1::List { from, limit: PAGE_ENTRIES_MAX as u32 }))
                .await?;
            Ok(Some((stream::iter(page.objects.into_iter().map(Ok)), page.next)))
        });
        pages.try_flatten()
    }

    /// Lists from behind the objects of one hash. At the end of a PG, that costs its primary nothing.
    pub(crate) async fn list_after(&self, hash: u32) -> Result<(), ObjectError> {
        let from = Some(v1::Cursor { hash, position: Bytes::from_static(&[0xff; 8]) });
        self.request(Bytes::new(), Action::List(v1::List { from, limit: 1 })).await.map(drop)
    }

    async fn request(&self, name: Bytes, action: Action) -> Result<Reply, ObjectError> {
        let cost = cost(&name, &action)?;
        let request = v1::Request {
            tag: 0,
            map_epoch: self.epoch.0,
            generation: self.generation.unwrap_or_default().0,
            pool: self.pool.0,
            namespace: self.namespace.0,
            name: name.clone(),
            action: Some(action),
        };
        let reply = self.driver.request(request, cost, &self.budget).await;
        Err(match reply.outcome() {
            Outcome::Ok => return Ok(reply),
            Outcome::ConditionFailed => ObjectError::ConditionFailed,
            Outcome::Fenced => ObjectError::Fenced,
            Outcome::Full => ObjectError::Full,
            Outcome::OverQuota => ObjectError::OverQuota,
            Outcome::Damaged => ObjectError::Damaged { object: self.id(name) },
            Outcome::Expired => ObjectError::Expired,
            Outcome::Invalid => ObjectError::Invalid { detail: reply.detail },
            Outcome::Denied => ObjectError::Denied { detail: reply.detail },
            Outcome::NoPool => ObjectError::NoPool,
            Outcome::Unspecified | Outcome::Reroute | Outcome::Busy => {
                ObjectError::BadReply { detail: format!("outcome {}: {}", reply.outcome, reply.detail) }
            }
        })
    }

    pub fn id(&self, name: Bytes) -> ObjectId {
        ObjectId { pool: self.pool, namespace: self.namespace, name }
    }
}

impl std::fmt::Debug for Objects {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Objects")
            .field("pool", &self.pool)
            .field("namespace", &self.namespace)
            .finish_non_exhaustive()
    }
}

/// About how many bytes a request and its reply hold, unless it is too large to send.
fn cost(name: &[u8], action: &Action) -> Result<u32, ObjectError> {
    if !matches!(action, Action::List(_)) && !(1..=OBJECT_NAME_BYTES_MAX).contains(&name.len()) {
        return Err(ObjectError::Invalid { detail: NameError { length: name.len() }.to_string() });
    }
    let (sent, received) = match action {
        Action::Write(write) => (write.encoded_len(), 0),
        Action::List(_) => (0, REQUEST_METADATA_BYTES_MAX),
        Action::Read(read) => {
            let data = read.data.map_or(0, |range| range.length);
            if data > REQUEST_DATA_BYTES_MAX as u64 {
                return Err(too_large("a read", REQUEST_DATA_BYTES_MAX as u64));
            }
            let has_keys = read.scan.is_some() || !read.keys.is_empty();
            (read.encoded_len(), data as usize + if has_keys { REQUEST_METADATA_BYTES_MAX } else { 0 })
        }
    };
    if sent > ACTION_BYTES_MAX {
        return Err(too_large("a request's data", REQUEST_DATA_BYTES_MAX as u64));
    }
    Ok((sent + received).max(REQUEST_COST_MIN) as u32)
}

fn too_large(what: &str, limit: u64) -> ObjectError {
    ObjectError::Invalid { detail: format!("{what} may have at most {}", cuttle_model::format_size(limit)) }
}

fn data_in(range: v1::Range) -> v1::Read {
    v1::Read { data: Some(range), ..v1::Read::default() }
}

/// Fills the holes between the extents of a range of at most 4 MiB. It copies only if there are both.
pub fn assemble(range: v1::Range, mut extents: Vec<v1::Extent>) -> Result<Bytes, ObjectError> {
    let length = range.length as usize;
    match &mut extents[..] {
        [] => return Ok(ZEROES.slice(..length)),
        [only] if only.offset == range.offset && only.data.len() == length => {
            return Ok(std::mem::take(&mut only.data));
        }
        _ => {}
    }
    let mut data = Vec::with_capacity(length);
    for extent in extents {
        let start = extent.offset.checked_sub(range.offset).and_then(|start| usize::try_from(start).ok());
        let start = start
            .filter(|&start| (data.len()..=length).contains(&start) && extent.data.len() <= length - start);
        data.resize(
            start.ok_or_else(|| ObjectError::BadReply { detail: "an extent is out of place".into() })?,
            0,
        );
        data.extend_from_slice(&extent.data);
    }
    data.resize(length, 0);
    Ok(data.into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn holes_read_as_zeroes() {
        let read = |extents: &[(u64, &'static str)]| {
            let extents = extents.iter().map(|&(offset, data)| v1::Extent { offset, data: data.into() });
            assemble(v1::Range { offset: 10, length: 5 }, extents.collect()).ok()
        };
        assert_eq!(read(&[]).unwrap(), "\0\0\0\0\0");
        assert_eq!(read(&[(10, "abcde")]).unwrap(), "abcde");
        assert_eq!(read(&[(11, "b"), (13, "d")]).unwrap(), "\0b\0d\0");
        for misplaced in [&[(9, "a")][..], &[(14, "ef")], &[(10, "ab"), (11, "b")], &[(u64::MAX, "a")]] {
            assert_eq!(read(misplaced), None);
        }
    }

    #[test]
    fn a_request_that_would_end_the_stream_is_never_sent() {
        let write = |length| {
            let kind = Some(step::Kind::Write(v1::Extent { offset: 0, data: vec![0; length].into() }));
            Action::Write(v1::Write { steps: vec![v1::Step { kind }], ..v1::Write::default() })
        };
        assert!(cost(b"a", &write(REQUEST_DATA_BYTES_MAX)).is_ok());
        assert!(cost(b"a", &write(CLIENT_MESSAGE_BYTES_MAX)).is_err());
        assert!(cost(b"", &write(1)).is_err());
        assert!(cost(b"a", &Action::Read(data_in(v1::Range { offset: 0, length: u64::MAX }))).is_err());
    }

    proptest! {
        #[test]
        fn any_extents_give_the_length_asked_for_or_an_error(
            extents in prop::collection::vec((0..40_u64, prop::collection::vec(any::<u8>(), 0..9)), 0..4),
        ) {
            let extents = extents.into_iter().map(|(offset, data)| v1::Extent { offset, data: data.into() });
            let data = assemble(v1::Range { offset: 4, length: 30 }, extents.collect());
            prop_assert!(data.map_or(true, |data| data.len() == 30));
        }
    }
}
