//! Twice a second, looks at the records and the other servers, and takes the volumes that it should.
//!
//! Invariant: a volume is either served or followed, by one task, which has its [`Follower`]. Serving
//! needs nothing from here, so it goes on while the monitors are away.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::{Duration, Instant};

use cuttle_client::MonitorError;
use cuttle_history::Live;
use futures::future::join_all;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::peers::Peers;
use super::plan::{self, Standing};
use super::records::{self, Filesystem, Halt};
use super::serve::{self, Post};
use super::{Options, Server};
use crate::disk::Disk;
use crate::follower::Follower;

const ROUND: Duration = Duration::from_millis(500);
/// A volume that the least loaded server has not taken by then is for anyone.
const VACANCY_MAX: Duration = Duration::from_millis(1500);
/// Before a server tries again for a volume that was taken from it, and for one that it could not serve.
const PAUSE_AFTER_LOSS: Duration = Duration::from_secs(1);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);
/// After any volume comes or goes, loads take about this long to show it.
const PAUSE_BETWEEN_MOVES: Duration = Duration::from_secs(10);
/// What each round's requests count for in a load.
const LOAD_GAIN: f64 = 0.125;
const FOLLOWED_MAX: usize = 8;
/// Streams that may wait for a volume to open.
const ARRIVALS_MAX: usize = 1024;
/// Memory pressure leaves the cache at least this much.
const CACHE_ENTRIES_MIN: usize = 1000;

struct Served {
    name: String,
    post: Rc<Post>,
    task: JoinHandle<(Follower, Result<(), Halt>)>,
    requests: u64,
    load: f64,
}

struct Steward {
    server: Rc<Server>,
    peers: Peers,
    /// All of these are by the namespace of the volume's data.
    filesystems: BTreeMap<u64, Filesystem>,
    served: BTreeMap<u64, Served>,
    followed: BTreeMap<u64, Follower>,
    vacant_since: BTreeMap<u64, Instant>,
    paused_until: BTreeMap<u64, Instant>,
    moved: Instant,
    measured: Instant,
    resident_bytes: u64,
}

pub async fn run(server: Rc<Server>, options: &Options) -> Infallible {
    let mut steward = Steward {
        server,
        peers: Peers::default(),
        filesystems: BTreeMap::new(),
        served: BTreeMap::new(),
        followed: BTreeMap::new(),
        vacant_since: BTreeMap::new(),
        paused_until: BTreeMap::new(),
        moved: Instant::now(),
        measured: Instant::now(),
        resident_bytes: 0,
    };
    let mut was_reached = true;
    loop {
        steward.collect().await;
        let surveyed = steward.survey().await;
        match &surveyed {
            Ok(()) => steward.decide(),
            Err(error) if was_reached => tracing::warn!("{error}"),
            Err(_) => {}
        }
        was_reached = surveyed.is_ok();
        steward.measure(options);
        let Steward { server, peers, filesystems, followed, .. } = &mut steward;
        let following = join_all(followed.iter_mut().map(async |(namespace, follower)| {
            let Some(objects) = filesystems.get(namespace).and_then(|it| it.metadata(&server.client)) else {
                return;
            };
            // A follower that fails only stays behind.
            let updates = follower.catch_up(&Disk::new(Live::new(objects, 0))).await.unwrap_or_default();
            server.shared.counters.followed_updates.add(updates);
        }));
        // While this server cannot reach the monitors, the fault may well be its own.
        let probing = async {
            if was_reached {
                peers.probe(ROUND).await;
            }
        };
        let _ = tokio::join!(sleep(ROUND), probing, timeout(ROUND, following));
    }
}

impl Steward {
    /// Takes back the volumes whose tasks have ended.
    async fn collect(&mut self) {
        let ended: Vec<_> = self.served.extract_if(.., |_, served| served.task.is_finished()).collect();
        for (namespace, Served { name, task, .. }) in ended {
            self.server.shared.notices().doors.remove(&namespace);
            let (follower, outcome) = task.await.expect("a volume's task does not panic");
            let pause = match outcome {
                Ok(()) => Duration::ZERO,
                Err(Halt::Monitor(error)) if error.is_transient() => Duration::ZERO,
                Err(Halt::Taken) => {
                    tracing::info!(volume = name, "another server has taken a volume");
                    PAUSE_AFTER_LOSS
                }
                Err(error) => {
                    tracing::error!(volume = name, "cannot serve a volume: {error}");
                    PAUSE_AFTER_FAILURE
                }
            };
            self.paused_until.insert(namespace, Instant::now() + pause);
            if self.followed.len() < FOLLOWED_MAX {
                self.followed.insert(namespace, follower);
            }
        }
    }

    async fn survey(&mut self) -> Result<(), MonitorError> {
        let Server { client, registration: me, shared, .. } = &*self.server;
        // Only a listing that began after a volume was opened can show that it has been taken since.
        let opened: Vec<_> = self.served.iter().filter(|(_, served)| served.post.is_open.get()).collect();
        let (mut servers, filesystems, pins) = records::survey(client).await?;
        let filesystems: BTreeMap<_, _> = filesystems.into_iter().map(|it| (it.data.namespace, it)).collect();
        for (namespace, Served { post, .. }) in opened {
            let filesystem = filesystems.get(namespace).filter(|it| it.server() == Some(me.incarnation));
            post.is_taken.set(filesystem.is_none());
            if let Some(filesystem) = filesystem {
                let wanted = filesystem.wanted(&pins);
                post.is_deleted.set(filesystem.value.deleting && wanted.is_empty());
                post.snapshots.replace(wanted);
                post.evictions.set(filesystem.value.evictions.clone());
            }
            post.quota_bytes.update(|old| filesystem.map_or(old, |it| it.value.size));
        }
        shared.notices().reached_monitors = Instant::now();
        if servers.extract_if(.., |server| server.incarnation == me.incarnation).count() == 0 {
            records::register(client, me).await?;
        }
        self.peers.update(client, servers);
        for peer in self.peers.0.values().filter(|peer| peer.is_forgotten()) {
            records::deregister(client, peer.registration.incarnation).await?;
        }
        if !filesystems.values().map(Filesystem::server).eq(self.filesystems.values().map(Filesystem::server))
        {
            self.moved = Instant::now();
        }
        self.filesystems = filesystems;
        Ok(())
    }

    fn decide(&mut self) {
        let (me, now) = (self.server.registration.incarnation, Instant::now());
        let (mut standings, vacant) = self.standings();
        self.vacant_since =
            vacant.iter().map(|it| (*it, self.vacant_since.get(it).copied().unwrap_or(now))).collect();
        self.paused_until.retain(|_, until| *until > now);
        let mut wanted = plan::adopt(me, &mut standings, &vacant);
        wanted.extend(
            self.vacant_since.iter().filter(|(_, since)| now > **since + VACANCY_MAX).map(|(it, _)| it),
        );
        if vacant.is_empty() && now > self.moved + PAUSE_BETWEEN_MOVES {
            wanted.extend(plan::relieve(me, &standings));
        }
        wanted.into_iter().for_each(|namespace| self.take(namespace));

        self.followed.retain(|namespace, _| self.filesystems.contains_key(namespace));
        if self.served.is_empty() {
            for &namespace in self.filesystems.keys().take(FOLLOWED_MAX.saturating_sub(self.followed.len())) {
                self.followed
                    .entry(namespace)
                    .or_insert_with(|| Follower::new(namespace, self.server.cache.clone()));
            }
        }
    }

    /// The live servers, and the volumes that none of them has.
    fn standings(&self) -> (Vec<Standing>, Vec<u64>) {
        let me = self.server.registration.incarnation;
        let alive =
            self.peers.0.iter().filter(|(_, peer)| peer.is_alive()).map(|(&incarnation, _)| incarnation);
        let mut volumes: BTreeMap<_, Vec<_>> = alive.chain([me]).map(|it| (it, Vec::new())).collect();
        let mut vacant = Vec::new();
        for (&namespace, filesystem) in &self.filesystems {
            let here = self.served.get(&namespace).map(|served| (me, served.load as u64));
            let elsewhere = filesystem.server().and_then(|server| {
                let peer = self.peers.0.get(&server).filter(|peer| peer.is_alive())?;
                Some((server, peer.report.volumes.get(&filesystem.name).copied().unwrap_or_default()))
            });
            match elsewhere.or(here) {
                Some((server, load)) => volumes.entry(server).or_default().push((namespace, load)),
                None => vacant.push(namespace),
            }
        }
        (
            volumes.into_iter().map(|(incarnation, volumes)| Standing { incarnation, volumes }).collect(),
            vacant,
        )
    }

    fn take(&mut self, namespace: u64) {
        if self.served.contains_key(&namespace) || self.paused_until.contains_key(&namespace) {
            return;
        }
        let (server, filesystem) = (self.server.clone(), self.filesystems[&namespace].clone());
        let follower = self.followed.remove(&namespace);
        let mut follower = follower.unwrap_or_else(|| Follower::new(namespace, server.cache.clone()));
        let (door, arrivals) = mpsc::channel(ARRIVALS_MAX);
        server.shared.notices().doors.insert(namespace, door);
        let post = Rc::new(Post { quota_bytes: filesystem.value.size.into(), ..Post::default() });
        let (name, its_post) = (filesystem.name.clone(), post.clone());
        let task = tokio::task::spawn_local(async move {
            let outcome = serve::run(&server, &filesystem, &mut follower, &its_post, arrivals).await;
            (follower, outcome)
        });
        self.served.insert(namespace, Served { name, post, task, requests: 0, load: 0.0 });
    }

    /// Updates the loads and the cache's counters, and fits the cache to the memory.
    fn measure(&mut self, options: &Options) {
        let seconds =
            std::mem::replace(&mut self.measured, Instant::now()).elapsed().max(ROUND).as_secs_f64();
        for served in self.served.values_mut() {
            let before = std::mem::replace(&mut served.requests, served.post.requests.get());
            served.load += LOAD_GAIN * ((served.requests - before) as f64 / seconds - served.load);
        }
        let shared = &self.server.shared;
        shared.notices().loads = self.served.values().map(|it| (it.name.clone(), it.load as u64)).collect();

        let mut cache = self.server.cache.borrow_mut();
        let before = std::mem::replace(&mut self.resident_bytes, resident_bytes());
        let capacity =
            fitted(cache.capacity(), [before, self.resident_bytes], options.cache_entries, options.memory);
        cache.set_capacity(capacity);
        let (counters, stats) = (&shared.counters, cache.stats());
        counters.cache_hits.set(stats.hits);
        counters.cache_misses.set(stats.misses);
        counters.cache_evictions.set(stats.evictions);
        counters.cache_capacity.set(capacity as u64);
        for (counter, weight) in
            [&counters.cache_q1, &counters.cache_q2, &counters.cache_q3].iter().zip(cache.weights())
        {
            counter.set(weight as u64);
        }
    }
}

/// The allocator keeps most of what is freed, so only further growth is a reason to shrink again.
fn fitted(capacity: usize, [before, resident]: [u64; 2], entries_max: usize, memory: u64) -> usize {
    match resident {
        _ if resident > memory / 5 * 4 && resident > before => {
            (capacity / 4 * 3).max(CACHE_ENTRIES_MIN.min(entries_max))
        }
        _ if resident < memory / 5 * 3 => capacity.saturating_add(capacity / 8 + 1).min(entries_max),
        _ => capacity,
    }
}

fn resident_bytes() -> u64 {
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    statm.split(' ').nth(1).and_then(|pages| pages.parse().ok()).unwrap_or(0)
        * rustix::param::page_size() as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_shrinks_while_memory_grows_and_recovers_when_it_falls() {
        let fit = |capacity, resident| fitted(capacity, resident, 8000, 100);
        assert_eq!([fit(8000, [70, 90]), fit(6000, [90, 90]), fit(1100, [90, 95])], [6000, 6000, 1000]);
        assert_eq!([fit(6000, [90, 50]), fit(7900, [50, 50])], [6751, 8000]);
    }
}
