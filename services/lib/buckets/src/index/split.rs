//! Moves the upper part of a shard to a new one.
//!
//! The steps are: freeze the part, fill the new shard, declare it filled, end the old one at the frozen part,
//! and tidy up. Each is a conditional write, and the headers say which comes next, so any number of gateways
//! can take them, at any pace.
//!
//! Invariant: rows are copied only into a shard that is still filling, and until it is filled, the originals
//! cannot change. Nothing leads to the new shard before the old one has ended.

use std::collections::BTreeMap;

use bytes::Bytes;
use cuttle_client::proto::Pair;
use cuttle_model::limits::REQUEST_METADATA_BYTES_MAX;

use super::shard::{Header, Seen, Split, exists, set_row};
use super::{Attempt, Index, ShardId};
use crate::rows::{END, Key, Table, after, shard_row};
use crate::stored::{Tally, encode};

/// Few enough that they fit a write, with its condition, however long their names.
const REMOVALS_MAX: usize = 256;
/// A reply can have more rows than fit one write with its condition, but not twice as many.
const COPY_BYTES_MAX: usize = REQUEST_METADATA_BYTES_MAX - (8 << 10);
const COPY_ROWS_MAX: u32 = 1000;

/// One shard's rows in some tables, from a key on, a page at a time.
struct Pages<'a> {
    index: &'a Index,
    shard: ShardId,
    tables: &'a [Table],
    start: &'a [u8],
    from: Vec<u8>,
}

impl Index {
    /// Starts a split in the background. `latest` is a key that was just written.
    pub(super) fn split_if_due(&self, shard: ShardId, load: i64, latest: Key) {
        if load <= self.0.load_max {
            return;
        }
        let mut spared = self.0.spared.lock();
        if spared.get(&shard).is_some_and(|&until| load <= until) {
            return;
        }
        spared.insert(shard, i64::MAX);
        let index = self.clone();
        tokio::spawn(async move {
            let outcome = index.split(shard, &latest).await;
            let outcome =
                outcome.inspect_err(|fault| tracing::warn!(?fault, "cannot split a bucket's shard"));
            match outcome {
                Ok(true) => index.0.spared.lock().remove(&shard),
                Ok(false) | Err(_) => index.0.spared.lock().insert(shard, load.saturating_add(load / 4)),
            };
        });
    }

    /// Returns false if all the load is one key's.
    async fn split(&self, shard: ShardId, latest: &Key) -> Attempt<bool> {
        let seen = self.read_header(shard).await?;
        let header = &seen.header;
        if header.is_untidy {
            self.settle(shard).await?;
        }
        if !header.is_settled()
            || header.is_closed
            || header.is_erased()
            || seen.tally.load <= self.0.load_max
        {
            return Ok(true);
        }
        let (mut loads, mut pages) =
            (BTreeMap::<Key, i64>::new(), Pages::new(self, shard, &Table::WEIGHED, &[]));
        while let Some(rows) = pages.next().await? {
            for row in rows {
                *loads.entry(Key::of_row(&row.key)).or_default() += Tally::of(&row.key, &row.value)?.load;
            }
        }
        let Some(at) = choose(&loads, latest) else { return Ok(false) };
        // If the header is the same, the shard's range has been too, so `at` lies inside it.
        let split = Some(Split { at: at.start().clone(), to: rand::random_range(1..=u64::MAX) });
        if self.swap_header(&seen, Header { split, ..header.clone() }).await? {
            self.settle(shard).await?;
        }
        Ok(true)
    }

    /// Finishes whatever split a shard is in.
    pub(super) async fn settle(&self, shard: ShardId) -> Attempt<()> {
        let mut copied = Vec::new();
        loop {
            let moving = self.0.moving.lock().await;
            let seen = self.read_header(shard).await?;
            if let Some(split) = &seen.header.split {
                self.hand_over(&seen, split, &mut copied).await?;
            } else if seen.header.is_untidy {
                drop(moving);
                self.tidy(&seen, std::mem::take(&mut copied)).await?;
            } else {
                return Ok(());
            }
        }
    }

    /// Finishes the splits that their gateways left.
    pub async fn settle_all(&self) -> Attempt<()> {
        let mut next = Some(ShardId::FIRST);
        while let Some(shard) = next {
            next = self.settled(shard).await?.header.next();
        }
        Ok(())
    }

    pub(super) async fn settled(&self, shard: ShardId) -> Attempt<Seen> {
        loop {
            let seen = self.read_header(shard).await?;
            if seen.header.is_settled() {
                return Ok(seen);
            }
            self.settle(shard).await?;
        }
    }

    async fn hand_over(&self, seen: &Seen, split: &Split, copied: &mut Vec<Bytes>) -> Attempt<()> {
        let (old, to) = (&seen.header, ShardId(split.to));
        let (end, following, revision) = (old.end.clone(), old.following, old.revision);
        let empty = Header { end, following, revision, is_filling: true, ..Header::default() };
        self.write_if(to, exists(false), vec![empty.store()]).await?;
        let mut new = self.read_header(to).await?;
        while new.header.is_filling {
            self.fill(seen.shard, &split.at, &new, copied).await?;
            new = self.read_header(to).await?;
        }
        let (end, following, base) = (split.at.clone(), split.to, old.base + -new.header.base);
        self.swap_header(seen, Header { end, following, base, split: None, is_untidy: true, ..old.clone() })
            .await?;
        Ok(())
    }

    async fn fill(&self, from: ShardId, at: &[u8], new: &Seen, copied: &mut Vec<Bytes>) -> Attempt<()> {
        let (mut pages, mut base) = (Pages::new(self, from, &Table::KEYED, at), Tally::default());
        let mut page = pages.next().await?;
        while let Some(rows) = page {
            for row in &rows {
                base = base + Tally::of(&row.key, &row.value)?;
                // A copy, or it would keep the whole reply in memory.
                copied.push(Bytes::copy_from_slice(&row.key));
            }
            let is_filling;
            (page, is_filling) = tokio::try_join!(pages.next(), self.copy(&rows, new))?;
            if !is_filling {
                return Ok(());
            }
        }
        self.swap_header(new, Header { base, is_filling: false, ..new.header.clone() }).await.map(drop)
    }

    /// Returns whether the shard is still filling.
    async fn copy(&self, rows: &[Pair], new: &Seen) -> Attempt<bool> {
        let mut bytes = 0;
        let fits = |row: &&Pair| {
            bytes += row.key.len() + row.value.len();
            bytes <= COPY_BYTES_MAX
        };
        let (first, rest) = rows.split_at(rows.iter().take_while(fits).count());
        for rows in [first, rest].into_iter().filter(|rows| !rows.is_empty()) {
            let steps = rows.iter().map(|row| set_row(row.key.clone(), Some(row.value.clone())));
            if !self.write_if(new.shard, new.same_header(), steps.collect()).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// `copied` spares it from reading again the rows that are known to have moved.
    async fn tidy(&self, seen: &Seen, copied: Vec<Bytes>) -> Attempt<()> {
        let Header { end, following, .. } = &seen.header;
        self.write_if(ShardId::FIRST, exists(true), vec![set_row(shard_row(end), Some(encode(following)))])
            .await?;
        // A shard's end only ever moves down, so what was once past it is never its own again.
        self.remove(seen.shard, copied).await?;
        let mut pages = Pages::new(self, seen.shard, &Table::KEYED, end);
        while let Some(rows) = pages.next().await? {
            self.remove(seen.shard, rows.into_iter().map(|row| row.key).collect()).await?;
        }
        self.swap_header(seen, Header { is_untidy: false, ..seen.header.clone() }).await.map(drop)
    }

    async fn remove(&self, shard: ShardId, rows: Vec<Bytes>) -> Attempt<()> {
        for rows in rows.chunks(REMOVALS_MAX) {
            self.write_if(shard, exists(true), rows.iter().map(|row| set_row(row.clone(), None)).collect())
                .await?;
        }
        Ok(())
    }
}

impl<'a> Pages<'a> {
    fn new(index: &'a Index, shard: ShardId, tables: &'a [Table], start: &'a [u8]) -> Self {
        Self { index, shard, tables, start, from: start.into() }
    }

    async fn next(&mut self) -> Attempt<Option<Vec<Pair>>> {
        let Some((table, later)) = self.tables.split_first() else { return Ok(None) };
        let seen =
            self.index.read_range(self.shard, table.at(&self.from), table.at(&[END]), COPY_ROWS_MAX).await?;
        match seen.rows.last().filter(|_| seen.has_more) {
            Some(last) => self.from = after(&last.key),
            None => (self.tables, self.from) = (later, self.start.into()),
        }
        Ok(Some(seen.rows))
    }
}

/// The first key of the new shard: the middle one by load. But keys often arrive in order, so if the latest
/// is near the end, little is moved and the old shard stays full.
fn choose<'a>(loads: &'a BTreeMap<Key, i64>, latest: &Key) -> Option<&'a Key> {
    let total: i64 = loads.values().sum();
    let is_appending = loads.range(latest..).map(|(_, load)| load).sum::<i64>() <= total / 16;
    let (share, mut moved) = (if is_appending { total / 16 } else { total / 2 }, 0);
    let mut keys = loads.iter().skip(1).rev().peekable();
    while let Some((key, load)) = keys.next() {
        moved += load;
        if moved >= share || keys.peek().is_none() {
            return Some(key);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_split_leaves_a_key_on_each_side() {
        let key = |number: usize| Key::new(&format!("{number:02}")).unwrap();
        let cases = [
            // Name, loads, the latest key, the first key that moves.
            ("writes all over", vec![1; 32], 7, Some(16)),
            ("writes in order", vec![1; 32], 31, Some(30)),
            ("a heavy first key", vec![100, 1, 1], 0, Some(1)),
            ("a heavy last key", vec![1, 1, 100], 2, Some(2)),
            ("one key", vec![100], 0, None),
        ];
        for (name, loads, latest, expected) in cases {
            let loads = loads.into_iter().enumerate().map(|(number, load)| (key(number), load)).collect();
            assert_eq!(choose(&loads, &key(latest)), expected.map(key).as_ref(), "{name}");
        }
    }
}
