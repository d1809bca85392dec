//! Reads a table in order, across shards.
//!
//! Invariant: it returns every row that exists from its start to its end, once, whatever is split meanwhile.

use std::collections::VecDeque;

use bytes::Bytes;
use cuttle_model::limits::PAGE_ENTRIES_MAX;
use prost::Message;

use super::{Attempt, Guard, Index};
use crate::rows::{END, Key, Table, after, position};
use crate::stored::decode;

/// Rows asked for after a jump past all that were read, since another jump is likely.
const PAGE_ROWS_MIN: usize = 16;

pub struct Scan {
    index: Index,
    guard: Guard,
    table: Table,
    /// Rows before this have been read.
    from: Vec<u8>,
    until: Vec<u8>,
    rows: VecDeque<(Bytes, Bytes)>,
    page: usize,
    reads: u64,
}

impl Index {
    /// Scans between two positions. `wanted` is about how many rows will be taken.
    pub fn scan(&self, guard: Guard, table: Table, from: &[u8], until: &[u8], wanted: usize) -> Scan {
        let (from, until, page) = (from.into(), until.into(), wanted.clamp(1, PAGE_ENTRIES_MAX));
        Scan { index: self.clone(), guard, table, from, until, rows: VecDeque::new(), page, reads: 0 }
    }

    pub fn scan_all(&self, guard: Guard, table: Table) -> Scan {
        self.scan(guard, table, &[], &[END], usize::MAX)
    }
}

impl Scan {
    pub async fn next<T: Message + Default>(&mut self) -> Attempt<Option<(Key, T)>> {
        self.next_before(&[END]).await
    }

    /// Like [`Self::next`], but leaves the rows from `end` on for later.
    pub async fn next_before<T: Message + Default>(&mut self, end: &[u8]) -> Attempt<Option<(Key, T)>> {
        while self.rows.is_empty() && self.from < self.until && self.from[..] < *end {
            self.read().await?;
        }
        let Some((row, value)) = self.rows.pop_front_if(|(row, _)| position(row) < end) else {
            return Ok(None);
        };
        Ok(Some((Key::of_row(&row), decode(&value)?)))
    }

    /// Skips the rows before a position.
    pub fn skip_to(&mut self, to: &[u8]) {
        while self.rows.pop_front_if(|(row, _)| position(row) < to).is_some() {}
        if self.from[..] < *to {
            (self.from, self.page) = (to.into(), PAGE_ROWS_MIN);
        }
    }

    /// Goes on from a position, with rows that are read from now on.
    pub fn restart_at(&mut self, from: &[u8]) {
        self.rows.clear();
        self.from = from.into();
    }

    pub fn reads(&self) -> u64 {
        self.reads
    }

    async fn read(&mut self) -> Attempt<()> {
        let (from, until) = (self.table.at(&self.from), self.table.at(&self.until));
        let mut seen =
            self.index.read_range(self.index.route(&self.from), from, until, self.page as u32).await?;
        self.guard.check(&seen.header)?;
        if !seen.header.reaches(&self.from) {
            return self.index.redirect(&seen, &self.from).await;
        }
        let count = seen.rows.len();
        seen.rows.retain(|row| seen.header.reaches(position(&row.key)));
        match (seen.rows.last(), seen.header.next()) {
            (Some(last), _) if seen.has_more && seen.rows.len() == count => {
                (self.from, self.page) = (after(&last.key), PAGE_ENTRIES_MAX.min(self.page * 4));
            }
            (_, Some(next)) => {
                self.index.learn(&seen.header.end, next);
                self.from = seen.header.end.to_vec();
            }
            (_, None) => self.from = vec![END],
        }
        self.rows.extend(seen.rows.into_iter().map(|row| (row.key, row.value)));
        self.reads += 1;
        Ok(())
    }
}
