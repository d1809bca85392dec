//! Applies a bucket's lifecycle rules.
//!
//! Invariant: a version expires only if it is still as it was judged, and the rules are still the bucket's.

use std::time::Duration;

use futures::future::try_join_all;

use crate::buckets::{Buckets, Open};
use crate::draft::{Draft, Step};
use crate::error::BucketError;
use crate::index::{Attempt, Fault, Purpose};
use crate::list::Versions;
use crate::multipart::abort;
use crate::object::Condition;
use crate::rows::{END, Key, Table, raise};
use crate::settings::LifecycleRule;
use crate::stored::{Entry, OpenUpload, Version, now};
use crate::versions::{Found, History, find, likely_rows};

/// Deletes that are sent together, so that they share writes.
const EXPIRIES_AT_ONCE: usize = 64;

/// Times are in milliseconds.
struct Judge<'a> {
    rules: Vec<&'a LifecycleRule>,
    now: u64,
    day: u64,
}

/// Of a version that is not the latest.
#[derive(Clone, Copy)]
struct Superseded {
    at: u64,
    /// How many others that are not the latest are newer.
    newer: u32,
}

impl Buckets {
    pub(crate) async fn apply_lifecycle(&self, open: &Open) -> Attempt<()> {
        let judge = Judge::new(&open.record.bucket.settings.lifecycle, now(), self.0.options.day);
        let Some(prefix) = judge.shared_prefix() else { return Ok(()) };
        let until = [&prefix[..], &[END]].concat();
        let scan = |table| open.index.scan(open.guard, table, &prefix, &until, usize::MAX);

        let mut uploads = scan(Table::Uploads);
        while let Some((key, upload)) = uploads.next::<OpenUpload>().await? {
            if judge.aborts(&key.text()?, upload.started) {
                match abort(open, &key, upload.id).await {
                    Err(Fault::Failed(BucketError::NoUpload)) => {}
                    outcome => outcome?,
                }
            }
        }
        if !judge.can_expire() {
            return Ok(());
        }

        let (mut versions, mut due) = (Versions::new(scan(Table::Heads), scan(Table::Versions)), Vec::new());
        let mut previous: Option<(Key, Superseded)> = None;
        while let Some((key, found)) = versions.next().await? {
            let superseded = previous.filter(|(of, _)| *of == key && !found.is_latest).map(|(_, it)| it);
            let newer = superseded.map_or(0, |it| it.newer.saturating_add(1));
            previous = Some((key.clone(), Superseded { at: found.entry.modified, newer }));
            if (found.is_latest || superseded.is_some())
                && judge.expires(&key.text()?, &found.entry, superseded)
            {
                due.push(self.expire(open, key, found));
            }
            if due.len() == EXPIRIES_AT_ONCE {
                try_join_all(std::mem::take(&mut due)).await?;
            }
        }
        try_join_all(due).await.map(drop)
    }

    async fn expire(&self, open: &Open, key: Key, judged: Found) -> Attempt<()> {
        let (history, rows) = (self.history(open, &key), likely_rows(&key, Some(judged.entry.version())));
        open.index
            .change(open.guard, Purpose::Free, &key, rows, move |draft| expire(draft, &history, &judged))
            .await
    }
}

fn expire(draft: &mut Draft, history: &History, judged: &Found) -> Step<()> {
    let Found { entry, is_latest } = judged;
    let found = find(draft, &history.key, Some(entry.version()))?;
    if !found.is_some_and(|found| found.entry == *entry && found.is_latest == *is_latest) {
        return Ok(());
    }
    // To remove a marker that hides a version would bring that version back.
    if *is_latest
        && entry.is_marker
        && draft.get::<Version>(&history.key.version(entry.stamp))?.is_some_and(|row| row.older.is_some())
    {
        return Ok(());
    }
    let version = (entry.is_marker || !is_latest).then(|| entry.version());
    history.delete(draft, version, &Condition::Always).map(drop)
}

impl<'a> Judge<'a> {
    fn new(rules: &'a [LifecycleRule], now: u64, day: Duration) -> Self {
        Self {
            rules: rules.iter().filter(|rule| rule.enabled).collect(),
            now,
            day: (day.as_millis() as u64).max(1),
        }
    }

    /// The position of what every rule's prefix starts with, if there is a rule.
    fn shared_prefix(&self) -> Option<Vec<u8>> {
        let shared =
            |a: Vec<u8>, b: Vec<u8>| a.into_iter().zip(b).map_while(|(a, b)| (a == b).then_some(a)).collect();
        self.rules.iter().map(|rule| raise(&rule.prefix)).reduce(shared)
    }

    fn can_expire(&self) -> bool {
        self.rules.iter().any(|rule| {
            rule.expire_markers
                || rule.expire_at.is_some()
                || rule.expire_days.or(rule.noncurrent_days).is_some()
        })
    }

    fn aborts(&self, key: &str, started: u64) -> bool {
        self.rules
            .iter()
            .any(|rule| key.starts_with(&rule.prefix) && self.has_passed(started, rule.abort_days))
    }

    fn expires(&self, key: &str, entry: &Entry, superseded: Option<Superseded>) -> bool {
        self.rules.iter().filter(|rule| selects(rule, key, entry)).any(|rule| match superseded {
            Some(Superseded { at, newer }) => {
                self.has_passed(at, rule.noncurrent_days) && newer >= rule.noncurrent_kept.unwrap_or(0)
            }
            None => {
                entry.is_marker && rule.expire_markers
                    || self.has_passed(entry.modified, rule.expire_days)
                    || rule.expire_at.is_some_and(|at| self.now / 1000 >= at)
            }
        })
    }

    fn has_passed(&self, since: u64, days: Option<u32>) -> bool {
        days.is_some_and(|days| self.now / self.day >= since.div_ceil(self.day).saturating_add(days.into()))
    }
}

fn selects(rule: &LifecycleRule, key: &str, entry: &Entry) -> bool {
    key.starts_with(&rule.prefix)
        && rule.tags.iter().all(|(name, value)| entry.about.tags.get(name) == Some(value))
        && rule.larger_than.is_none_or(|size| entry.size > size)
        && rule.smaller_than.is_none_or(|size| entry.size < size)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_expires_only_what_all_its_filters_select_and_only_when_its_days_have_ended() {
        let days = LifecycleRule { enabled: true, expire_days: Some(2), ..LifecycleRule::default() };
        let old = LifecycleRule {
            expire_days: None,
            noncurrent_days: Some(1),
            noncurrent_kept: Some(2),
            ..days.clone()
        };
        let tags = [("a".to_owned(), "b".to_owned())].into();
        let superseded = |at, newer| Some(Superseded { at, newer });
        // A day is 100 long, and the object of 10 bytes was written at 50.
        let cases = [
            ("before midnight", days.clone(), 299, None, false),
            ("at midnight", days.clone(), 300, None, true),
            ("disabled", LifecycleRule { enabled: false, ..days.clone() }, 900, None, false),
            ("another prefix", LifecycleRule { prefix: "x".into(), ..days.clone() }, 900, None, false),
            ("another tag", LifecycleRule { tags, ..days.clone() }, 900, None, false),
            ("not larger", LifecycleRule { larger_than: Some(10), ..days.clone() }, 900, None, false),
            ("smaller", LifecycleRule { smaller_than: Some(11), ..days.clone() }, 900, None, true),
            ("by date", LifecycleRule { expire_at: Some(1), ..old.clone() }, 1000, None, true),
            ("not the latest", days.clone(), 900, superseded(60, 0), false),
            ("the latest", old.clone(), 900, None, false),
            ("kept", old.clone(), 900, superseded(60, 1), false),
            ("past those kept", old.clone(), 900, superseded(60, 2), true),
            ("lately superseded", old.clone(), 900, superseded(850, 2), false),
        ];
        let entry = Entry { size: 10, modified: 50, ..Entry::default() };
        for (name, rule, now, superseded, expected) in cases {
            let rules = [rule];
            let judge = Judge::new(&rules, now, Duration::from_millis(100));
            assert_eq!(judge.expires("key", &entry, superseded), expected, "{name}");
        }
    }
}
