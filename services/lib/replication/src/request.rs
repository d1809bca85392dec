//! Checks a client's request against the limits, before anything else looks at it.

use std::sync::Arc;

use bytes::Bytes;
use cuttle_model::limits::{
    KEY_BYTES_MAX, OBJECT_BYTES_MAX, REQUEST_DATA_BYTES_MAX, REQUEST_METADATA_BYTES_MAX, REQUEST_STEPS_MAX,
    VALUE_BYTES_MAX,
};
use cuttle_model::{Namespace, ObjectId, PoolId};
use cuttle_proto::v1::request::Action;
use cuttle_proto::v1::{self, Outcome, condition, step};

use crate::budget::Charge;
use crate::layout;
use crate::node::ClientId;

/// What a client's certificate lets it touch.
#[derive(Clone, Debug)]
pub enum Access {
    Everything,
    Namespaces(Arc<[Namespace]>),
}

/// A valid request that has not been answered.
pub(crate) struct Pending {
    pub waiter: Waiter,
    pub map_epoch: u64,
    pub generation: u64,
    pub pool: PoolId,
    pub namespace: Namespace,
    pub hash: u32,
    /// The object's key in the store; empty for a listing.
    pub key: Bytes,
    pub action: Action,
    /// The bytes of data and metadata that it carries or asks for, with the overhead of its steps.
    pub bytes: u64,
    /// Whether it found damage, and a repair has been tried since.
    pub repaired: bool,
    /// Held while it waits for a PG that is not active.
    pub stalled: Option<Charge>,
}

/// Who gets the reply.
pub(crate) struct Waiter {
    pub client: ClientId,
    pub tag: u64,
    pub charge: Option<Charge>,
}

pub(crate) struct Refusal {
    pub outcome: Outcome,
    pub detail: String,
}

impl Refusal {
    pub fn new(outcome: Outcome, detail: impl Into<String>) -> Self {
        Self { outcome, detail: detail.into() }
    }
}

impl From<Refusal> for v1::Reply {
    fn from(refusal: Refusal) -> Self {
        Self { outcome: refusal.outcome.into(), detail: refusal.detail, ..Self::default() }
    }
}

impl Pending {
    /// What it takes in memory. The overhead makes a limit on bytes a limit on the count too.
    pub fn weight(&self) -> u64 {
        self.bytes + 1024
    }

    pub fn check(client: ClientId, access: &Access, request: v1::Request) -> Result<Self, Refusal> {
        let (pool, namespace) = (PoolId(request.pool), Namespace(request.namespace));
        if matches!(access, Access::Namespaces(allowed) if !allowed.contains(&namespace)) {
            return Err(Refusal::new(Outcome::Denied, "this certificate does not name that volume"));
        }
        let action =
            request.action.ok_or_else(|| invalid("the request has no action that this OSD knows"))?;
        let (hash, key) = if let Action::List(list) = &action {
            let from = list.from.clone().unwrap_or_default();
            at_most("a cursor's bytes", from.position.len(), KEY_BYTES_MAX + 16)?;
            (from.hash, Bytes::new())
        } else {
            let object =
                ObjectId::new(pool, namespace, request.name).map_err(|error| invalid(error.to_string()))?;
            let hash = object.hash();
            (hash, layout::object_key(&object, hash))
        };
        let bytes = match &action {
            Action::Read(read) => check_read(read)?,
            Action::Write(write) if write.essential && matches!(access, Access::Namespaces(_)) => {
                return Err(Refusal::new(
                    Outcome::Denied,
                    "only a daemon may use the space that is kept back",
                ));
            }
            Action::Write(write) => {
                check_write(write)?
                    + (write.steps.len() + write.conditions.len()) * layout::operation_bytes(&key)
            }
            Action::List(_) => REQUEST_METADATA_BYTES_MAX,
        };
        Ok(Self {
            waiter: Waiter { client, tag: request.tag, charge: None },
            map_epoch: request.map_epoch,
            generation: request.generation,
            pool,
            namespace,
            hash,
            key,
            action,
            bytes: bytes as u64,
            repaired: false,
            stalled: None,
        })
    }
}

fn check_read(read: &v1::Read) -> Result<usize, Refusal> {
    let data = read.data.map_or(0, |range| usize::try_from(range.length).unwrap_or(usize::MAX));
    at_most("the bytes of a read", data, REQUEST_DATA_BYTES_MAX)?;
    at_most("the keys of a read", read.keys.len(), REQUEST_STEPS_MAX)?;
    if read.scan.is_some() && !read.keys.is_empty() {
        return Err(invalid("a read may name keys or scan them, but not both"));
    }
    for key in read.keys.iter().chain(read.scan.iter().flat_map(|scan| [&scan.from, &scan.until])) {
        // One more than a key, so that a scan can go on just after the longest.
        at_most("the bytes of a key", key.len(), KEY_BYTES_MAX + 1)?;
    }
    let wants_keys = read.scan.is_some() || !read.keys.is_empty();
    Ok(data + if wants_keys { REQUEST_METADATA_BYTES_MAX } else { 0 })
}

fn check_write(write: &v1::Write) -> Result<usize, Refusal> {
    if write.session.len() != 16 || write.sequence == 0 || write.floor > write.sequence {
        return Err(invalid(
            "a write needs a session of 16 bytes, and a sequence from 1 that is not below its floor",
        ));
    }
    at_most("the steps of a write", write.steps.len() + write.conditions.len(), REQUEST_STEPS_MAX)?;
    let (mut data, mut metadata) = (0, 0);
    for condition in &write.conditions {
        match condition
            .kind
            .as_ref()
            .ok_or_else(|| invalid("a condition is of a kind that this OSD does not know"))?
        {
            condition::Kind::Exists(_) | condition::Kind::Version(_) => {}
            condition::Kind::Attribute(expected) | condition::Kind::Key(expected) => {
                metadata += check_pair(&expected.key, expected.value.as_deref().unwrap_or_default())?;
            }
        }
    }
    for step in &write.steps {
        match step.kind.as_ref().ok_or_else(|| invalid("a step is of a kind that this OSD does not know"))? {
            step::Kind::Write(extent) => {
                check_end(extent.offset, extent.data.len() as u64)?;
                data += extent.data.len();
            }
            step::Kind::Zero(range) => check_end(range.offset, range.length)?,
            step::Kind::Truncate(size) => check_end(*size, 0)?,
            step::Kind::Remove(_) => {}
            step::Kind::SetAttribute(pair) | step::Kind::SetKey(pair) => {
                metadata += check_pair(&pair.key, &pair.value)?
            }
            step::Kind::RemoveAttribute(key) | step::Kind::RemoveKey(key) => {
                metadata += check_pair(key, &[])?
            }
        }
    }
    at_most("the bytes of data in a write", data, REQUEST_DATA_BYTES_MAX)?;
    at_most("the bytes of keys and attributes in a write", metadata, REQUEST_METADATA_BYTES_MAX)?;
    Ok(data + metadata)
}

fn check_pair(key: &[u8], value: &[u8]) -> Result<usize, Refusal> {
    if key.is_empty() {
        return Err(invalid("a key or attribute needs a name"));
    }
    at_most("the bytes of a key", key.len(), KEY_BYTES_MAX)?;
    at_most("the bytes of a value", value.len(), VALUE_BYTES_MAX)?;
    Ok(key.len() + value.len())
}

fn check_end(offset: u64, length: u64) -> Result<(), Refusal> {
    if offset.saturating_add(length) > OBJECT_BYTES_MAX {
        return Err(invalid(format!(
            "an object ends at {OBJECT_BYTES_MAX} bytes; stripe larger data over several"
        )));
    }
    Ok(())
}

fn at_most(what: &str, found: usize, limit: usize) -> Result<(), Refusal> {
    if found > limit {
        return Err(invalid(format!("{what} number {found}, and the limit is {limit}")));
    }
    Ok(())
}

fn invalid(detail: impl Into<String>) -> Refusal {
    Refusal::new(Outcome::Invalid, detail)
}
