//! Object names, and the hash that places them.

use std::fmt;

use bytes::Bytes;

use crate::limits::OBJECT_NAME_BYTES_MAX;
use crate::{Namespace, PoolId};

/// Names an object in the cluster.
#[derive(Clone, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct ObjectId {
    pub pool: PoolId,
    pub namespace: Namespace,
    /// Any bytes, from 1 to [`OBJECT_NAME_BYTES_MAX`] of them.
    pub name: Bytes,
}

/// A name that is empty or too long.
#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
#[error("an object name has {length} bytes; use 1 to {OBJECT_NAME_BYTES_MAX}")]
pub struct NameError {
    pub length: usize,
}

impl ObjectId {
    /// Checks the length of the name.
    pub fn new(pool: PoolId, namespace: Namespace, name: impl Into<Bytes>) -> Result<Self, NameError> {
        let name = name.into();
        match name.len() {
            1..=OBJECT_NAME_BYTES_MAX => Ok(Self { pool, namespace, name }),
            length => Err(NameError { length }),
        }
    }

    /// The object's position in its pool. Stored data depends on this function, so it never changes.
    pub fn hash(&self) -> u32 {
        (xxhash_rust::xxh3::xxh3_64_with_seed(&self.name, self.namespace.0) >> 32) as u32
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.pool, self.namespace, self.name.escape_ascii())
    }
}
