//! The results of recent writes, by which a PG runs each write at most once.
//!
//! Invariant: a write that is in the log either has its result here, or is refused as expired. The
//! table changes only by log entries, so all copies with one head have the same table.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use cuttle_model::limits::SESSION_WRITES_MAX;
use cuttle_proto::v1;

/// A PG takes no new session past this many, which bounds the table that a newcomer is sent.
const SESSIONS_MAX: usize = 16_384;
/// With more sessions than the first number, those idle for the second, in seconds, are forgotten.
/// Few sessions cost little, and a long memory lets a write wait out a long outage.
const EXPIRY: [(usize, u64); 2] = [(4096, 1200), (64, 24 * 3600)];

#[derive(Clone, Default)]
pub struct Sessions {
    table: BTreeMap<Bytes, v1::SessionRecord>,
    /// The sessions that have changed or gone since they were last stored.
    dirty: BTreeSet<Bytes>,
    horizon: u64,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    New,
    Done(v1::WriteResult),
    Expired,
    Busy,
}

impl Sessions {
    pub fn new(records: impl IntoIterator<Item = v1::SessionRecord>, horizon: u64) -> Self {
        let owned = |record: v1::SessionRecord| {
            let session = Bytes::copy_from_slice(&record.session); // A slice would pin a whole message.
            (session.clone(), v1::SessionRecord { session, ..record })
        };
        Self { table: records.into_iter().map(owned).collect(), dirty: BTreeSet::new(), horizon }
    }

    pub fn horizon(&self) -> u64 {
        self.horizon
    }

    pub fn records(&self) -> impl Iterator<Item = &v1::SessionRecord> {
        self.table.values()
    }

    /// Each changed session, with its record unless it is forgotten.
    pub fn dirty(&self) -> impl Iterator<Item = (&Bytes, Option<&v1::SessionRecord>)> {
        self.dirty.iter().map(|session| (session, self.table.get(session)))
    }

    pub fn mark_stored(&mut self) {
        self.dirty.clear();
    }

    pub fn judge(&self, write: &v1::Write, time: u64) -> Verdict {
        let known = self.table.get(&write.session);
        let results = known.map_or(&[][..], |record| &record.results);
        if let Some(result) = results.iter().find(|result| result.sequence == write.sequence) {
            return Verdict::Done(*result);
        }
        if write.born < self.horizon || known.is_some_and(|record| write.sequence < record.floor) {
            return Verdict::Expired;
        }
        let kept = results.iter().filter(|result| result.sequence >= write.floor).count();
        // The write at the floor always runs, since it is the one that lets the floor rise.
        let crowded = kept >= SESSION_WRITES_MAX + usize::from(write.sequence == write.floor);
        let no_place = known.is_none() && self.table.len() >= SESSIONS_MAX && self.next_horizon(time) == 0;
        if crowded || no_place { Verdict::Busy } else { Verdict::New }
    }

    /// The horizon for the next entry to carry: just past the sessions that are due to go, or 0.
    pub fn next_horizon(&self, time: u64) -> u64 {
        let Some(&(_, idle)) = EXPIRY.iter().find(|&&(count, _)| self.table.len() > count) else { return 0 };
        let due = self.records().map(|record| record.born).filter(|born| born.saturating_add(idle) < time);
        due.max().map_or(0, |born| born + 1)
    }

    pub fn knows(&self, session: &Bytes) -> bool {
        self.table.contains_key(session)
    }

    pub fn apply(&mut self, entry: &v1::Entry) {
        if entry.horizon != 0 {
            self.horizon = self.horizon.max(entry.horizon);
            let forgotten = self.table.extract_if(.., |_, record| record.born < entry.horizon);
            self.dirty.extend(forgotten.map(|(session, _)| session));
        }
        if !self.knows(&entry.session) {
            let session = Bytes::copy_from_slice(&entry.session);
            self.table.insert(session.clone(), v1::SessionRecord { session, ..v1::SessionRecord::default() });
        }
        let record = self.table.get_mut(&entry.session).expect("inserted above");
        record.floor = record.floor.max(entry.floor);
        record.born = record.born.max(entry.born);
        record.results.retain(|result| result.sequence >= record.floor);
        record.results.extend(entry.result);
        if !self.dirty.contains(&record.session) {
            self.dirty.insert(record.session.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(session: u8, sequence: u64, floor: u64, born: u64) -> v1::Write {
        v1::Write { session: vec![session; 16].into(), sequence, floor, born, ..v1::Write::default() }
    }

    fn run(sessions: &mut Sessions, write: &v1::Write, time: u64) -> v1::WriteResult {
        assert_eq!(sessions.judge(write, time), Verdict::New);
        let result = v1::WriteResult { sequence: write.sequence, size: 7, ..v1::WriteResult::default() };
        sessions.apply(&v1::Entry {
            session: write.session.clone(),
            floor: write.floor,
            born: write.born,
            result: Some(result),
            horizon: sessions.next_horizon(time),
            ..v1::Entry::default()
        });
        result
    }

    #[test]
    fn a_retry_gets_its_result_until_the_floor_passes_it() {
        let mut sessions = Sessions::default();
        let result = run(&mut sessions, &write(1, 1, 1, 0), 0);
        run(&mut sessions, &write(1, 2, 1, 0), 0);
        assert_eq!(sessions.judge(&write(1, 1, 1, 0), 0), Verdict::Done(result));
        run(&mut sessions, &write(1, 3, 2, 0), 0);
        assert_eq!(sessions.judge(&write(1, 1, 1, 0), 0), Verdict::Expired);
    }

    #[test]
    fn a_forgotten_session_is_refused_and_a_fresh_write_of_it_runs() {
        let mut sessions = Sessions::default();
        for session in 0..70 {
            run(&mut sessions, &write(session, 1, 1, 100), 100);
        }
        run(&mut sessions, &write(99, 1, 1, 200_000), 200_000);
        assert_eq!(sessions.records().count(), 1);
        assert_eq!(sessions.judge(&write(5, 1, 1, 100), 200_000), Verdict::Expired);
        assert_eq!(sessions.judge(&write(5, 2, 2, 200_000), 200_000), Verdict::New);
    }

    #[test]
    fn a_full_session_takes_only_the_write_at_its_floor() {
        let mut sessions = Sessions::default();
        let last = SESSION_WRITES_MAX as u64 + 1;
        for sequence in 2..=last {
            run(&mut sessions, &write(1, sequence, 1, 0), 0);
        }
        assert_eq!(sessions.judge(&write(1, last + 1, 1, 0), 0), Verdict::Busy);
        assert_eq!(sessions.judge(&write(1, 1, 1, 0), 0), Verdict::New);
    }
}
