//! The service's past answers. Performs no I/O and reads no clock.
//!
//! Invariant: an entry reflects every change up to `revision`, which was the newest at `confirmed`. An answer
//! that was on its way while its user changed may be older than that change, so it is not kept.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cuttle_proto::auth::GetChangesReply;

use crate::{Token, User, UserId};

/// Under the two seconds that are promised.
const TRUST: Duration = Duration::from_millis(1500);
/// A client in use confirms this often, ahead of need, so that no request waits for it.
const RENEWAL: Duration = Duration::from_millis(700);
/// Half are dropped when it is reached.
const ENTRIES_MAX: usize = 32_768;
const CHANGED_MAX: usize = 4096;

pub type Digest = [u8; 32];

#[derive(Clone, Eq, Hash, PartialEq)]
pub enum Key {
    Id(UserId),
    Name(String),
    Token(Token),
    /// An access key.
    S3(String),
    /// Of a name and an app password.
    AppPassword(Digest),
    Password(String, IpAddr),
}

#[derive(Clone)]
pub struct Entry {
    pub user: Arc<User>,
    pub detail: Detail,
}

#[derive(Clone)]
pub enum Detail {
    None,
    Token { expires: Instant, buckets_only: bool },
    SecretKey(String),
    Password(Digest),
}

/// Taken before a question is sent, and shown with its answer.
#[derive(Clone, Copy)]
pub struct Ticket(u64);

#[derive(Default)]
pub struct Cache {
    entries: HashMap<Key, Entry>,
    revision: u64,
    /// When the question that confirmed `revision` was sent.
    confirmed: Option<Instant>,
    /// When this client itself last changed something.
    doubted: Option<Instant>,
    /// Counts confirmations that voided anything.
    round: u64,
    /// The round in which each user was last voided, since the one in which all were.
    changed: HashMap<UserId, u64>,
    all_changed: u64,
}

impl Cache {
    /// Whether a request that arrived then may be answered from here.
    pub fn is_trusted(&self, arrived: Instant) -> bool {
        self.confirmed.is_some_and(|confirmed| arrived < confirmed + TRUST)
    }

    pub fn is_due(&self, now: Instant) -> bool {
        self.confirmed.is_none_or(|confirmed| now >= confirmed + RENEWAL)
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn ticket(&self) -> Ticket {
        Ticket(self.round)
    }

    pub fn get(&self, key: &Key) -> Option<&Entry> {
        self.entries.get(key)
    }

    pub fn remove(&mut self, key: &Key) {
        self.entries.remove(key);
    }

    pub fn insert(&mut self, Ticket(round): Ticket, key: Key, entry: Entry) {
        if self.changed.get(&entry.user.id).unwrap_or(&self.all_changed) > &round {
            return;
        }
        if self.entries.len() >= ENTRIES_MAX {
            let mut keep = false;
            self.entries.retain(|_, _| {
                keep = !keep;
                keep
            });
        }
        self.entries.insert(key, entry);
    }

    /// Trusts nothing until a question sent after `now` is answered.
    pub fn doubt(&mut self, now: Instant) {
        (self.confirmed, self.doubted) = (None, Some(now));
    }

    /// Takes the answer to a question about [`Self::revision`] that was sent at `asked`.
    pub fn confirm(&mut self, asked: Instant, changes: &GetChangesReply) {
        if changes.everyone || self.changed.len() + changes.users.len() > CHANGED_MAX {
            self.round += 1;
            self.all_changed = self.round;
            self.changed.clear();
            self.entries.clear();
        } else if !changes.users.is_empty() {
            self.round += 1;
            let users: HashSet<_> = changes.users.iter().copied().map(UserId).collect();
            self.entries.retain(|_, entry| !users.contains(&entry.user.id));
            self.changed.extend(users.into_iter().map(|user| (user, self.round)));
        }
        self.revision = changes.revision;
        if self.doubted.is_none_or(|doubted| doubted < asked) {
            self.confirmed = Some(asked);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keep(cache: &mut Cache, ticket: Ticket, id: u64) {
        let entry = Entry { user: Arc::new(User::new(UserId(id), "a")), detail: Detail::None };
        cache.insert(ticket, Key::Id(UserId(id)), entry);
    }

    fn kept(cache: &Cache) -> Vec<u64> {
        (1..=4).filter(|&id| cache.get(&Key::Id(UserId(id))).is_some()).collect()
    }

    #[test]
    fn a_change_voids_its_user_and_the_answers_that_were_on_their_way() {
        let (mut cache, now) = (Cache::default(), Instant::now());
        let early = cache.ticket();
        [1, 2].into_iter().for_each(|id| keep(&mut cache, early, id));
        cache.confirm(now, &GetChangesReply { revision: 2, users: vec![1, 3], everyone: false });
        [3, 4].into_iter().for_each(|id| keep(&mut cache, early, id));
        assert_eq!(kept(&cache), [2, 4]);

        let later = cache.ticket();
        keep(&mut cache, later, 3);
        assert_eq!(kept(&cache), [2, 3, 4]);
        cache.confirm(now, &GetChangesReply { revision: 900, users: vec![], everyone: true });
        keep(&mut cache, later, 2);
        assert_eq!(kept(&cache), [0; 0]);
    }

    #[test]
    fn trust_counts_from_the_question_and_ends_with_a_change_of_our_own() {
        let (mut cache, start) = (Cache::default(), Instant::now());
        let at = |milliseconds| start + Duration::from_millis(milliseconds);
        assert!(!cache.is_trusted(at(0)));
        cache.confirm(at(0), &GetChangesReply::default());
        assert!(cache.is_trusted(at(1000)) && cache.is_due(at(1000)) && !cache.is_trusted(at(2000)));
        cache.doubt(at(20));
        cache.confirm(at(10), &GetChangesReply::default());
        assert!(!cache.is_trusted(at(30)));
        cache.confirm(at(30), &GetChangesReply::default());
        assert!(cache.is_trusted(at(40)) && !cache.is_due(at(40)));
    }

    #[test]
    fn it_never_outgrows_its_limit() {
        let mut cache = Cache::default();
        (0..2 * ENTRIES_MAX as u64).for_each(|id| keep(&mut cache, Ticket(0), id));
        assert!((ENTRIES_MAX / 2..=ENTRIES_MAX).contains(&cache.entries.len()));
    }
}
