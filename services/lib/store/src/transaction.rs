//! Changes to objects that take effect together or not at all.

use bytes::Bytes;

use crate::{Codec, Error};

/// The longest object key, attribute name or key name. Two fit in a page of the index.
pub const KEY_BYTES_MAX: usize = 1400;
/// The longest value of an attribute or key.
pub const VALUE_BYTES_MAX: usize = 128 << 10;
pub const OBJECT_BYTES_MAX: u64 = 256 << 20;
/// Counts data, keys, names and values, and 32 bytes for each operation.
pub const TRANSACTION_BYTES_MAX: usize = 64 << 20;
const OP_BYTES: usize = 32;
/// A bound may be a longest name with a suffix, as "just after this name" is.
const BOUND_BYTES_MAX: usize = 2 * KEY_BYTES_MAX;

/// Every operation but `Remove` creates the object if it is absent.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Op {
    /// Sets the object's version.
    Tag([u8; 16]),
    /// Grows the object to the end of the data, unless that is empty.
    Write {
        offset: u64,
        data: Bytes,
    },
    /// Makes a hole, to the byte. The size stays.
    Zero {
        offset: u64,
        length: u64,
    },
    /// The range reads as damaged until it is overwritten, zeroed or truncated away. The size stays; a part
    /// beyond it shows once the object grows.
    Damage {
        offset: u64,
        length: u64,
    },
    /// Sets the size, up or down, and drops everything beyond it.
    Truncate(u64),
    /// Removes data, attributes and keys. Later operations start afresh.
    Remove,
    SetAttribute(Bytes, Bytes),
    RemoveAttribute(Bytes),
    SetKey(Bytes, Bytes),
    RemoveKey(Bytes),
    /// `until` is exclusive; empty means no end.
    RemoveKeys {
        from: Bytes,
        until: Bytes,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Transaction {
    pub(crate) ops: Vec<(Bytes, Op)>,
    pub(crate) codec: Option<Codec>,
    pub(crate) is_postponed: bool,
}

impl Transaction {
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds an operation on the object named `key`. Operations apply in order.
    pub fn push(&mut self, key: Bytes, op: Op) {
        self.ops.push((key, op));
    }

    /// Has large writes compressed, where that saves space. Reads need not know.
    pub fn compress(&mut self, codec: Option<Codec>) {
        self.codec = codec;
    }

    /// Lets it wait for the commit of a later transaction, [`crate::Store::hurry`] or [`crate::Store::seal`].
    /// It is for a small one that nobody waits for, whose own commit would only hold up the next.
    pub fn postpone(&mut self) {
        self.is_postponed = true;
    }

    /// The key of the first object that it writes data to.
    pub fn first_written(&self) -> Option<&Bytes> {
        self.ops.iter().find(|(_, op)| matches!(op, Op::Write { .. })).map(|(key, _)| key)
    }

    pub fn is_empty(&self) -> bool {
        self.ops.is_empty()
    }

    pub fn len(&self) -> usize {
        self.ops.len()
    }

    pub(crate) fn check_limits(&self) -> Result<(), Error> {
        let mut total = 0;
        for (key, op) in &self.ops {
            total += OP_BYTES + within("an object's key", key.len(), KEY_BYTES_MAX)?;
            total += match op {
                Op::Tag(_) | Op::Zero { .. } | Op::Damage { .. } | Op::Remove => 0,
                Op::Write { offset, data } => {
                    check_size(offset.saturating_add(data.len() as u64))?;
                    data.len()
                }
                Op::Truncate(size) => check_size(*size).map(|()| 0)?,
                Op::SetAttribute(name, value) | Op::SetKey(name, value) => {
                    within("a name", name.len(), KEY_BYTES_MAX)?
                        + within("a value", value.len(), VALUE_BYTES_MAX)?
                }
                Op::RemoveAttribute(name) | Op::RemoveKey(name) => {
                    within("a name", name.len(), KEY_BYTES_MAX)?
                }
                Op::RemoveKeys { from, until } => {
                    within("a bound", from.len(), BOUND_BYTES_MAX)?
                        + within("a bound", until.len(), BOUND_BYTES_MAX)?
                }
            };
        }
        within("a transaction", total, TRANSACTION_BYTES_MAX).map(drop)
    }
}

fn within(what: &'static str, found: usize, limit: usize) -> Result<usize, Error> {
    if found > limit {
        Err(Error::Limit { what, found: found as u64, limit: limit as u64 })
    } else {
        Ok(found)
    }
}

fn check_size(found: u64) -> Result<(), Error> {
    if found > OBJECT_BYTES_MAX {
        return Err(Error::Limit { what: "an object", found, limit: OBJECT_BYTES_MAX });
    }
    Ok(())
}
