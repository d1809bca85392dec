//! One change to one key's rows, worked out against what was read of them. Performs no I/O.

use std::collections::HashMap;

use bytes::Bytes;
use prost::Message;

use crate::error::BucketError;
use crate::rows::Table;
use crate::stored::{Tally, decode, encode};

/// Rows by name, with `None` for one that is known to be absent.
pub type Rows = HashMap<Bytes, Option<Bytes>>;
pub type Step<T> = Result<T, Stop>;

/// Either way, the draft's changes are dropped.
#[derive(Debug)]
pub enum Stop {
    /// It needs a row that was not read, and is to be run again with that.
    Unread,
    Refused(BucketError),
}

pub struct Draft<'a> {
    known: &'a Rows,
    /// Every row that it asked for. Its outcome stands only while these do.
    pub read: Vec<Bytes>,
    pub changes: Vec<(Bytes, Option<Bytes>)>,
    pub tally: Tally,
}

impl From<BucketError> for Stop {
    fn from(error: BucketError) -> Self {
        Self::Refused(error)
    }
}

impl<'a> Draft<'a> {
    pub fn new(known: &'a Rows) -> Self {
        Self { known, read: Vec::new(), changes: Vec::new(), tally: Tally::default() }
    }

    pub fn bytes(&mut self, row: &Bytes) -> Step<Option<Bytes>> {
        if let Some((_, value)) = self.changes.iter().rfind(|(changed, _)| changed == row) {
            return Ok(value.clone());
        }
        if !self.read.contains(row) {
            self.read.push(row.clone());
        }
        self.known.get(row).cloned().ok_or(Stop::Unread)
    }

    pub fn get<T: Message + Default>(&mut self, row: &Bytes) -> Step<Option<T>> {
        Ok(self.bytes(row)?.map(|value| decode(&value)).transpose()?)
    }

    /// For a row that another refers to.
    pub fn linked<T: Message + Default>(&mut self, row: &Bytes) -> Step<T> {
        Ok(self.get(row)?.ok_or(BucketError::Unreadable { what: "list of versions" })?)
    }

    pub fn set(&mut self, row: Bytes, value: &impl Message) -> Step<()> {
        self.discount(&row)?;
        self.insert(row, value)
    }

    /// Like [`Self::set`], for a row that cannot exist yet.
    pub fn insert(&mut self, row: Bytes, value: &impl Message) -> Step<()> {
        let value = encode(value);
        self.tally = self.tally + Tally::of(&row, &value)?;
        self.changes.push((row, Some(value)));
        Ok(())
    }

    pub fn set_inline(&mut self, row: Bytes, data: Bytes) {
        self.changes.push((row, Some(data)));
    }

    pub fn remove(&mut self, row: Bytes) -> Step<()> {
        self.discount(&row)?;
        self.changes.push((row, None));
        Ok(())
    }

    fn discount(&mut self, row: &Bytes) -> Step<()> {
        if Table::WEIGHED.iter().any(|table| table.has(row))
            && let Some(old) = self.bytes(row)?
        {
            self.tally = self.tally + -Tally::of(row, &old)?;
        }
        Ok(())
    }
}
