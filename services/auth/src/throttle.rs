//! Limits wrong guesses, over all daemons.
//!
//! Each failure adds time to a counter's debt, which runs down by itself, and a refused attempt adds none. So
//! a limit ends within half a minute of the last guess. Only failures from a user's own network can keep that
//! user out of a network that has given the right password before.
//!
//! Counters are kept by hash, for names that exist and names that do not alike.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use cuttle_accounts::AccountError;
use futures::future::try_join_all;

use crate::store::{Contention, Read, Store, put};
use crate::stored::{Debt, Failures, now};

/// Of one name from one network.
const PAIR: Limit = Limit { burst: 10, seconds_each: 30 };
/// Of all names from one network.
const NETWORK: Limit = Limit { burst: 100, seconds_each: 3 };
/// Of one name from all networks.
const NAME: Limit = Limit { burst: 50, seconds_each: 30 };
/// In each of the 256 shards. Those nearest to being forgiven make room.
const DEBTS_MAX: usize = 256;

#[derive(Clone, Copy)]
struct Limit {
    burst: u64,
    seconds_each: u64,
}

#[derive(Clone, Copy)]
struct Counter {
    id: u64,
    limit: Limit,
}

/// The counters of one attempt: those of the pair, the network and the name.
pub struct Guess([Counter; 3]);

/// One host has a whole /64 of IPv6.
pub fn network(address: IpAddr) -> String {
    match address.to_canonical() {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).to_string(),
    }
}

impl Guess {
    /// `realm` keeps users' passwords and other secrets apart.
    pub fn new(realm: &str, name: &str, from: IpAddr) -> Self {
        let network = network(from);
        let counter = |limit, text: String| {
            let hash = digest(&SHA256, text.as_bytes());
            Counter { id: hash.as_ref().first_chunk().copied().map_or(0, u64::from_be_bytes), limit }
        };
        Self([
            counter(PAIR, format!("{realm} pair {network} {name}")),
            counter(NETWORK, format!("{realm} network {network}")),
            counter(NAME, format!("{realm} name {name}")),
        ])
    }

    pub async fn admit(&self, store: &Store, is_known: bool) -> Result<(), AccountError> {
        let counters = &self.0[..if is_known { 1 } else { self.0.len() }];
        let wait = |counter: Counter| async move {
            store.read(&counter.key()).await.map(|shard| counter.wait(&shard.value, now()))
        };
        match try_join_all(counters.iter().copied().map(wait)).await?.into_iter().max() {
            None | Some(0) => Ok(()),
            Some(seconds) => Err(AccountError::Throttled { retry_after: Duration::from_secs(seconds) }),
        }
    }

    pub async fn fail(&self, store: &Store) -> Result<(), AccountError> {
        let keys: BTreeSet<_> = self.0.iter().map(Counter::key).collect();
        let mut contention = Contention::default();
        loop {
            let (mut conditions, mut changes) = (Vec::new(), Vec::new());
            for key in &keys {
                let Read { mut value, unchanged } = store.read(key).await?;
                for counter in self.0.iter().filter(|counter| counter.key() == *key) {
                    counter.charge(&mut value, now());
                }
                conditions.push(unchanged);
                changes.push(put(key, &value));
            }
            if store.commit(conditions, changes).await? {
                return Ok(());
            }
            contention.lost().await?;
        }
    }
}

impl Counter {
    fn key(&self) -> String {
        format!("auth/failures/{:02x}", self.id >> 56)
    }

    /// In seconds. More than any honest debt comes from a clock that was ahead, and does not count.
    fn debt(&self, shard: &Failures, now: u64) -> u64 {
        let until = shard.debts.iter().find(|debt| debt.counter == self.id).map_or(0, |debt| debt.until);
        let debt = until.saturating_sub(now);
        if debt > 12 * self.limit.burst * self.limit.seconds_each { 0 } else { debt }
    }

    fn wait(&self, shard: &Failures, now: u64) -> u64 {
        self.debt(shard, now).saturating_sub((self.limit.burst - 1) * self.limit.seconds_each)
    }

    fn charge(&self, shard: &mut Failures, now: u64) {
        let Limit { burst, seconds_each } = self.limit;
        let until = now + (self.debt(shard, now) + seconds_each).min(burst * seconds_each);
        shard.debts.retain(|debt| debt.counter != self.id && debt.until > now);
        shard.debts.sort_by_key(|debt| std::cmp::Reverse(debt.until));
        shard.debts.truncate(DEBTS_MAX - 1);
        shard.debts.push(Debt { counter: self.id, until });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COUNTER: Counter = Counter { id: 0, limit: PAIR };

    #[test]
    fn a_burst_is_free_and_then_guesses_are_spaced_but_never_barred_for_long() {
        let mut shard = Failures::default();
        for _ in 0..10 {
            assert_eq!(COUNTER.wait(&shard, 1000), 0);
            COUNTER.charge(&mut shard, 1000);
        }
        assert_eq!([1000, 1029, 1030].map(|now| COUNTER.wait(&shard, now)), [30, 1, 0]);
        (0..1000).for_each(|_| COUNTER.charge(&mut shard, 1030));
        assert_eq!([1030, 1060].map(|now| COUNTER.wait(&shard, now)), [30, 0]);
    }

    #[test]
    fn a_flood_of_names_neither_grows_a_shard_nor_frees_a_counter_at_its_limit() {
        let mut shard = Failures::default();
        (0..10).for_each(|_| COUNTER.charge(&mut shard, 1000));
        (1..1000).for_each(|id| Counter { id, limit: PAIR }.charge(&mut shard, 1000));
        assert_eq!((shard.debts.len(), COUNTER.wait(&shard, 1000)), (DEBTS_MAX, 30));
    }

    #[test]
    fn the_addresses_of_one_host_are_one_network() {
        let of = |text: &str| network(text.parse().unwrap());
        assert_eq!(of("2001:db8:0:1::5"), of("2001:db8:0:1:ffff::6"));
        assert_ne!(of("2001:db8:0:1::5"), of("2001:db8:0:2::5"));
        assert_eq!(of("::ffff:192.0.2.1"), "192.0.2.1");
    }
}
