//! What a put, a delete and a lookup do with one key's versions. Performs no I/O.
//!
//! Invariant: a key has a head exactly if it has a version, and the head is a copy of the newest. At most one
//! version is null. A version's data is retired in the draft that removes the version.

use std::time::Duration;

use bytes::Bytes;

use crate::draft::{Draft, Step};
use crate::error::{BucketError, Result};
use crate::object::{Condition, Deleted, VersionId};
use crate::rows::Key;
use crate::settings::Versioning;
use crate::stored::{Data, Entry, Fate, Head, Id, Loose, PartSet, Version, from_now, now};

/// A key, and how its bucket treats it.
#[derive(Clone)]
pub struct History {
    pub key: Key,
    pub versioning: Versioning,
    /// How long retired data is kept for its readers.
    pub grace: Duration,
}

pub struct Found {
    pub entry: Entry,
    pub is_latest: bool,
}

/// The version that is named, or else the latest. It may be a delete marker.
pub fn find(draft: &mut Draft, key: &Key, version: Option<VersionId>) -> Step<Option<Found>> {
    let Some(head) = draft.get::<Head>(&key.head())? else { return Ok(None) };
    let stamp = match version.filter(|&version| version != head.entry.version()) {
        None => return Ok(Some(Found { entry: head.entry, is_latest: true })),
        Some(VersionId::NULL) => head.null,
        Some(VersionId(stamp)) => Some(stamp.into()),
    };
    let Some(stamp) = stamp else { return Ok(None) };
    let row = draft.get::<Version>(&key.version(stamp))?.filter(|row| Some(row.entry.version()) == version);
    Ok(row.map(|row| Found { entry: row.entry, is_latest: false }))
}

/// Like [`find`], for what must be an object.
pub fn find_object(draft: &mut Draft, key: &Key, version: Option<VersionId>) -> Step<Found> {
    let error = match find(draft, key, version)? {
        Some(Found { entry, .. }) if entry.is_marker => {
            BucketError::DeleteMarker { version: entry.version() }
        }
        Some(found) => return Ok(found),
        None if version.is_some() => BucketError::NoVersion,
        None => BucketError::NoKey,
    };
    Err(error.into())
}

/// The rows that most calls need.
pub fn likely_rows(key: &Key, version: Option<VersionId>) -> Vec<Bytes> {
    let named = version.filter(|&version| version != VersionId::NULL).map(|id| key.version(id.0.into()));
    [key.head()].into_iter().chain(named).collect()
}

fn check(condition: &Condition, found: Option<&Found>) -> Result<()> {
    match (condition, found.map(|found| &found.entry).filter(|entry| !entry.is_marker)) {
        (Condition::Always, _) | (Condition::Absent, None) | (Condition::Exists, Some(_)) => Ok(()),
        (Condition::Matches(etag), Some(entry)) if *etag == entry.sums.etag => Ok(()),
        (_, None) => Err(BucketError::NoKey),
        (_, Some(_)) => Err(BucketError::ConditionFailed),
    }
}

impl History {
    /// Makes `entry` the latest version, and returns it with its stamp and time.
    pub fn add(
        &self,
        draft: &mut Draft,
        mut entry: Entry,
        inline: &Bytes,
        condition: &Condition,
    ) -> Step<Entry> {
        let key = &self.key;
        if *condition != Condition::Always {
            check(condition, find(draft, key, None)?.as_ref())?;
        }
        let last = draft.get::<Head>(&key.head())?.map(|head| head.entry.stamp);
        entry.stamp = last.unwrap_or_default().next();
        (entry.is_null, entry.modified) = (self.versioning != Versioning::Enabled, now());
        if entry.is_null
            && let Some(null) = find(draft, key, Some(VersionId::NULL))?
        {
            self.remove(draft, &null.entry)?;
        }

        let (stamp, previous) = (entry.stamp, draft.get::<Head>(&key.head())?);
        let mut head = Head { has_rows: !entry.is_null || previous.is_some(), entry, null: None };
        let older = previous.as_ref().map(|previous| previous.entry.stamp);
        match previous {
            Some(Head { entry, has_rows: true, null }) => {
                self.relink(draft, entry.stamp, |row| row.newer = Some(stamp))?;
                head.null = null;
            }
            Some(Head { entry, .. }) => {
                head.null = older;
                draft
                    .insert(key.version(entry.stamp), &Version { entry, older: None, newer: Some(stamp) })?;
            }
            None => {}
        }
        if head.has_rows {
            head.null = if head.entry.is_null { Some(stamp) } else { head.null };
            draft.insert(key.version(stamp), &Version { entry: head.entry.clone(), older, newer: None })?;
        }
        if head.entry.is_inline() {
            draft.set_inline(key.inline(head.entry.version().0), inline.clone());
        }
        draft.set(key.head(), &head)?;
        Ok(head.entry)
    }

    /// Removes the version that is named. Without one, a bucket with versioning gets a delete marker.
    pub fn delete(
        &self,
        draft: &mut Draft,
        version: Option<VersionId>,
        condition: &Condition,
    ) -> Step<Deleted> {
        let found = find(draft, &self.key, version)?;
        check(condition, found.as_ref())?;
        let entry = found.map(|found| found.entry);
        // While versioning is being turned on, another gateway can be ahead of this one.
        let is_plain = self.versioning == Versioning::Off && entry.as_ref().is_none_or(|entry| entry.is_null);
        if version.is_none() && !is_plain {
            let marker = Entry { is_marker: true, ..Entry::default() };
            let marker = Some(self.add(draft, marker, &Bytes::new(), &Condition::Always)?.version());
            return Ok(Deleted { existed: entry.is_some_and(|entry| !entry.is_marker), marker });
        }
        let Some(entry) = entry else { return Ok(Deleted::default()) };
        self.remove(draft, &entry)?;
        Ok(Deleted { existed: true, marker: entry.is_marker.then(|| entry.version()) })
    }

    /// Stores a changed copy of an existing version.
    pub fn replace(&self, draft: &mut Draft, entry: &Entry) -> Step<()> {
        let head: Head = draft.linked(&self.key.head())?;
        if head.has_rows {
            self.relink(draft, entry.stamp, |row| row.entry = entry.clone())?;
        }
        if head.entry.stamp == entry.stamp {
            draft.set(self.key.head(), &Head { entry: entry.clone(), ..head })?;
        }
        Ok(())
    }

    fn remove(&self, draft: &mut Draft, entry: &Entry) -> Step<()> {
        let key = &self.key;
        if let Some(data) = &entry.data {
            let all = match data {
                Data::Blob(_) => data.clone(),
                Data::Parts(set) => Data::Parts(PartSet::new(set.upload, [])),
            };
            draft.set(key.loose(data.id()), &Loose::new(Fate::Retired, from_now(self.grace), all))?;
        } else if entry.is_inline() {
            draft.remove(key.inline(entry.version().0))?;
        }

        let mut head: Head = draft.linked(&key.head())?;
        if !head.has_rows {
            return draft.remove(key.head());
        }
        let Version { older, newer, .. } = draft.linked(&key.version(entry.stamp))?;
        draft.remove(key.version(entry.stamp))?;
        let before = older.map(|older| self.relink(draft, older, |row| row.newer = newer)).transpose()?;
        match (newer, before) {
            (Some(newer), _) => drop(self.relink(draft, newer, |row| row.older = older)?),
            (None, Some(before)) => head.entry = before,
            (None, None) => return draft.remove(key.head()),
        }
        head.null = head.null.filter(|_| !entry.is_null);
        draft.set(key.head(), &head)
    }

    fn relink(&self, draft: &mut Draft, stamp: Id, change: impl FnOnce(&mut Version)) -> Step<Entry> {
        let mut row: Version = draft.linked(&self.key.version(stamp))?;
        change(&mut row);
        draft.set(self.key.version(stamp), &row)?;
        Ok(row.entry)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;
    use crate::draft::{Rows, Stop};
    use crate::rows::Table;
    use crate::stored::{Blob, Tally, decode};

    #[derive(Default)]
    struct Shard {
        rows: BTreeMap<Bytes, Bytes>,
        tally: Tally,
    }

    impl Shard {
        fn run<T>(&mut self, change: impl Fn(&mut Draft) -> Step<T>) -> Result<T> {
            let mut known = Rows::new();
            loop {
                let mut draft = Draft::new(&known);
                let outcome = change(&mut draft);
                let Draft { read, changes, tally, .. } = draft;
                match outcome {
                    Err(Stop::Unread) => {
                        known.extend(read.into_iter().map(|row| (row.clone(), self.get(&row))))
                    }
                    Err(Stop::Refused(error)) => return Err(error),
                    Ok(value) => {
                        self.tally = self.tally + tally;
                        for (row, value) in changes {
                            self.rows.remove(&row);
                            self.rows.extend(value.map(|value| (row, value)));
                        }
                        return Ok(value);
                    }
                }
            }
        }

        fn get(&self, row: &Bytes) -> Option<Bytes> {
            self.rows.get(row).cloned()
        }

        fn table(&self, table: Table) -> Vec<&Bytes> {
            self.rows.iter().filter(|(row, _)| table.has(row)).map(|(_, value)| value).collect()
        }
    }

    fn history(versioning: Versioning) -> History {
        History { key: Key::new("key").unwrap(), versioning, grace: Duration::ZERO }
    }

    #[test]
    fn a_condition_takes_a_delete_marker_for_no_object() {
        let (mut shard, history) = (Shard::default(), history(Versioning::Enabled));
        let mut entry = Entry::default();
        entry.sums.etag = "a".into();
        let put = |shard: &mut Shard, condition| {
            format!("{:?}", shard.run(|it| history.add(it, entry.clone(), &Bytes::new(), &condition)).err())
        };
        assert_eq!(put(&mut shard, Condition::Exists), "Some(NoKey)");
        assert_eq!(put(&mut shard, Condition::Absent), "None");
        assert_eq!(put(&mut shard, Condition::Absent), "Some(ConditionFailed)");
        assert_eq!(put(&mut shard, Condition::Matches("b".into())), "Some(ConditionFailed)");
        assert_eq!(put(&mut shard, Condition::Matches("a".into())), "None");
        shard.run(|it| history.delete(it, None, &Condition::Exists)).unwrap();
        assert_eq!(put(&mut shard, Condition::Matches("a".into())), "Some(NoKey)");
        assert_eq!(put(&mut shard, Condition::Absent), "None");
    }

    proptest! {
        #[test]
        fn versions_data_and_tallies_follow_a_list(steps in prop::collection::vec((0..7_u8, 0..9_usize), 0..40)) {
            let (mut shard, mut history) = (Shard::default(), history(Versioning::Off));
            // Newest first.
            let (mut model, mut blobs) = (Vec::<Entry>::new(), 0);
            for (action, number) in steps {
                let (key, always) = (history.key.clone(), &Condition::Always);
                let added = match action {
                    0 => {
                        history.versioning = [Versioning::Enabled, Versioning::Suspended][number % 2];
                        None
                    }
                    1..=3 => {
                        let data = (action == 3).then(|| Data::Blob(Blob { id: Id::new(), ..Blob::default() }));
                        blobs += usize::from(data.is_some());
                        let entry = Entry { size: number as u64, data, ..Entry::default() };
                        Some(shard.run(|it| history.add(it, entry.clone(), &vec![0; number].into(), always))?)
                    }
                    4 => {
                        let deleted = shard.run(|it| history.delete(it, None, always))?;
                        prop_assert_eq!(deleted.existed, model.first().is_some_and(|entry| !entry.is_marker));
                        prop_assert_eq!(deleted.marker.is_none(), history.versioning == Versioning::Off);
                        model.retain(|_| deleted.marker.is_some());
                        shard.run(|it| find(it, &key, None))?.map(|found| found.entry)
                    }
                    _ => {
                        let version = model.get(number).map_or(VersionId::NULL, Entry::version);
                        let deleted = shard.run(|it| history.delete(it, Some(version), always))?;
                        prop_assert_eq!(deleted.existed, model.iter().any(|entry| entry.version() == version));
                        model.retain(|entry| entry.version() != version);
                        None
                    }
                };
                if let Some(added) = added {
                    model.retain(|entry| entry.version() != added.version());
                    model.insert(0, added);
                }

                for (place, entry) in model.iter().enumerate() {
                    let found = shard.run(|it| find(it, &key, Some(entry.version())))?.unwrap();
                    prop_assert_eq!((&found.entry, found.is_latest), (entry, place == 0));
                    let inline = shard.get(&key.inline(entry.version().0)).map(|data| data.len() as u64);
                    prop_assert_eq!(inline, entry.is_inline().then_some(entry.size));
                }
                let head = shard.get(&key.head()).map(|head| decode::<Head>(&head).unwrap());
                prop_assert_eq!(head.as_ref().map(|head| &head.entry), model.first());
                let rows = shard.table(Table::Versions).into_iter().map(|row| decode::<Version>(row).unwrap().entry);
                let expected = if head.is_some_and(|head| head.has_rows) { &model[..] } else { &[] };
                prop_assert_eq!(rows.collect::<Vec<_>>(), expected);
                let count = |test: fn(&Entry) -> bool| model.iter().filter(|entry| test(entry)).count();
                prop_assert_eq!(shard.table(Table::Inline).len(), count(Entry::is_inline));
                prop_assert_eq!(shard.table(Table::Loose).len(), blobs - count(|entry| entry.data.is_some()));
                let weights = shard.rows.iter().map(|(row, value)| Tally::of(row, value).unwrap());
                prop_assert_eq!(shard.tally, weights.fold(Tally::default(), |sum, weight| sum + weight));
                prop_assert_eq!(shard.tally.bytes as u64, model.iter().map(|entry| entry.size).sum::<u64>());
            }
        }
    }
}
