//! Runs the real volume, journal and follower against a model, on a seeded clock, network and disk.
//!
//! Three clients work on one tree while streams break, clients die, and the server is replaced in the
//! middle of its writes. A deferred change enters the model when its client makes it, and a call when it
//! reaches the journal. Whatever comes with a lease must then match the model exactly, data included.
//! Snapshots are taken all along, and each must restore to the model of its moment.
//!
//! `SIM_SEED=N` runs one seed, and `SIM_SEEDS=N` so many.

mod client;
mod cluster;
mod model;
mod refusals;
mod snapshots;
mod workload;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use client::Client;
use cluster::Cluster;
use cuttle_history::memory::Memory;
use cuttle_model::limits::STRIPE_BYTES;
use cuttle_proto::fs::client_item::Kind as Item;
use cuttle_proto::fs::mds_item::Kind as Reply;
use cuttle_proto::fs::{
    Acquire, Answer, Change, ClientItem, HASH_END, Lease, Leased, LockKind, ROOT, ReadDirectory, Space, call,
    data_object, name_hash,
};
use model::Model;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rustix::io::Errno;
use tonic::Code;

use crate::journal::JournalSettings;
use crate::namespace::FragmentSettings;
use crate::volume::{Settings, StreamId};

const SEEDS: u64 = 12;
const STEPS: usize = 8000;
const CLIENTS: usize = 3;
const RESERVATION: u32 = 20;
const SESSION_TIMEOUT: Duration = Duration::from_secs(4);
/// With no more faults, everything must have been answered after so many steps.
const DRAINING_STEPS_MAX: usize = 20_000;

/// The one call in flight that would change the tree.
struct Pending {
    who: usize,
    change: Change,
    /// What the model would have answered, at each moment since it was sent.
    errnos: Vec<i32>,
    /// Set once it is in the journal.
    created: Option<u64>,
}

struct World<'a> {
    rng: ChaCha8Rng,
    cluster: Cluster<'a>,
    metadata: &'a Memory,
    data: &'a Memory,
    model: Model,
    clients: Vec<Client>,
    pending: Option<Pending>,
    /// Numbers calls, times, streams and sessions.
    serial: u64,
    space: Space,
    last_answer: Answer,
    snapshots: BTreeMap<u64, Model>,
}

#[test]
fn what_clients_see_matches_the_model_through_crashes_and_takeovers() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let seeds = number("SIM_SEED").map_or(0..number("SIM_SEEDS").unwrap_or(SEEDS), |seed| seed..seed + 1);
    let mut totals = BTreeMap::<String, u64>::new();
    for seed in seeds.clone() {
        let counters =
            std::panic::catch_unwind(|| run(seed)).unwrap_or_else(|_| panic!("replay with SIM_SEED={seed}"));
        counters.into_iter().for_each(|(name, count)| *totals.entry(name).or_default() += count);
    }
    println!("{totals:?}");
    let exercised = "takeovers evictions recalls deferred_changes fragment_splits fragment_merges write_backs \
        loaded_keys followed_updates purged_inodes journal_overlaps";
    for name in exercised.split_whitespace().filter(|_| seeds.end - seeds.start >= SEEDS) {
        assert!(totals[name] > 0, "no seed had any {name}, so that is not tested");
    }
}

fn run(seed: u64) -> Vec<(String, u64)> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let journal = JournalSettings {
        pipelined: rng.random_ratio(3, 4),
        write_back_keys: rng.random_range(8..200),
        write_back_bytes: 8 << 10,
        segment_bytes: 4 << 10,
    };
    let fragments = FragmentSettings { entries_max: 12, hot: 3 };
    let (metadata, data) = (Memory::default(), Memory::default());
    let settings = Settings { session_timeout: SESSION_TIMEOUT, journal, fragments };
    let cluster = Cluster::new(&metadata, &data, settings, [1, 20, 1000][seed as usize % 3]);
    let mut world = World::new(rng, cluster, &metadata, Model::new(), 0);
    for _ in 0..STEPS {
        world.disturb();
        world.step();
    }
    world.drain();
    while let Some(&id) = world.snapshots.keys().next() {
        world.delete_snapshot(id);
    }
    world.audit();
    world.cluster.counters.all().collect()
}

impl<'a> World<'a> {
    /// No session so far is above `serial`.
    fn new(rng: ChaCha8Rng, cluster: Cluster<'a>, metadata: &'a Memory, model: Model, serial: u64) -> Self {
        Self {
            data: cluster.data.store,
            cluster,
            rng,
            metadata,
            model,
            clients: (1..=CLIENTS as u64).map(|index| Client::new(serial + index)).collect(),
            pending: None,
            serial: serial + CLIENTS as u64,
            space: Space::default(),
            last_answer: Answer::default(),
            snapshots: BTreeMap::new(),
        }
    }

    fn disturb(&mut self) {
        let who = self.rng.random_range(..self.clients.len());
        let client = &self.clients[who];
        let is_free = client.is_welcomed && client.call.is_none();
        match self.rng.random_range(0..4000) {
            ..10 => self.cluster.fail_over(&mut self.rng),
            10..20 => self.break_stream(who),
            20..24 if is_free && client.unconfirmed.is_empty() => {
                (0..8).for_each(|_| self.write(who, false));
                self.replace(who);
            }
            24..27 => self.take_snapshot(),
            27..29 => self.delete_some_snapshot(),
            29..100 => self.cluster.follow(),
            100..200 if client.is_welcomed => self.release(who),
            200..2000 if is_free => self.act(who),
            _ => {}
        }
        self.notice_journal();
    }

    /// Moves everything on by a little.
    fn step(&mut self) {
        self.cluster.now += Duration::from_millis(self.rng.random_range(0..16));
        let who = self.rng.random_range(..self.clients.len());
        match self.clients[who].stream.filter(|stream| self.cluster.streams.contains_key(stream)) {
            None => {
                self.serial += 1;
                let stream = StreamId(self.serial);
                self.cluster.streams.insert(stream, VecDeque::new());
                self.cluster
                    .volume
                    .connect(stream, self.clients[who].hello(stream, self.rng.random_ratio(1, 8)));
            }
            Some(stream) => {
                let sent = &mut self.clients[who].sent;
                let items = sent.drain(..self.rng.random_range(..=sent.len())).chain([Item::Renew(0)]);
                self.cluster
                    .volume
                    .receive(stream, items.map(|kind| ClientItem { kind: Some(kind) }).collect());
                self.deliver(who, stream);
            }
        }
        self.cluster.advance(&mut self.rng);
        self.notice_journal();
        if self.rng.random_ratio(3, 4) {
            self.cluster.poll();
        }
    }

    fn deliver(&mut self, who: usize, stream: StreamId) {
        while self.rng.random_ratio(3, 4)
            && let Some(delivery) = self.cluster.streams.get_mut(&stream).and_then(VecDeque::pop_front)
        {
            let message = match delivery {
                Ok(message) => message,
                Err(ending) => {
                    assert_eq!(ending.clone().unwrap_err().code(), Code::Unavailable, "{ending:?}");
                    return self.break_stream(who);
                }
            };
            self.space = message.space.unwrap();
            for reply in message.items.into_iter().map(|item| item.kind.unwrap()) {
                let client = &mut self.clients[who];
                assert_ne!(
                    client.is_welcomed,
                    matches!(reply, Reply::Welcome(_)),
                    "{reply:?} is out of turn"
                );
                match reply {
                    Reply::Welcome(welcome) => client.welcomed(welcome),
                    Reply::Renewed(_) => {}
                    Reply::Flush(_) => client.sent.push_back(Item::Flushed(true)),
                    Reply::Durable(sequence) => client.confirm(sequence),
                    Reply::Failed(failure) => panic!("{failure:?} among {:?}", client.unconfirmed),
                    Reply::Recall(recall) => {
                        let keep = if self.rng.random() { recall.keep() } else { Lease::None };
                        client.release(recall.inode, keep, recall.stamp);
                    }
                    Reply::Answer(answer) => self.answered(who, answer),
                }
            }
        }
    }

    /// The server may not notice.
    fn break_stream(&mut self, who: usize) {
        let Some(stream) = self.clients[who].stream.take() else { return };
        self.cluster.streams.remove(&stream);
        if self.rng.random() {
            self.cluster.volume.disconnect(stream);
        }
    }

    /// A client dies, and another starts.
    fn replace(&mut self, who: usize) {
        self.break_stream(who);
        self.serial += 1;
        self.clients[who] = Client::new(self.serial);
    }

    fn notice_journal(&mut self) {
        for outcome in std::mem::take(&mut self.cluster.journaled) {
            let pending = self.pending.as_mut().expect("a call ran after its answer");
            assert_eq!(self.clients[pending.who].call.as_ref().unwrap().id, outcome.call);
            assert!(pending.created.replace(outcome.created).is_none(), "a call ran twice");
            if outcome.altered.is_empty() {
                assert!(pending.errnos.contains(&0), "{:?} cannot succeed", pending.change);
            } else {
                let (who, (next, altered)) =
                    (pending.who, self.model.after(&pending.change, outcome.created).unwrap());
                self.commit(who, next, &altered);
            }
        }
        for erasure in std::mem::take(&mut self.cluster.erased) {
            for (_, item) in self.model.0.range(erasure.inode..erasure.inode + erasure.inodes) {
                assert!(
                    item.names == 0 || item.data.last() < Some(&erasure.from),
                    "{erasure:?} is too early"
                );
            }
        }
    }

    fn commit(&mut self, who: usize, next: Model, altered: &[u64]) {
        for other in self.clients.iter().filter(|other| other.session != self.clients[who].session) {
            assert!(
                altered.iter().all(|&inode| other.lease(inode) < Lease::Read),
                "{altered:?} changed under a lease"
            );
        }
        self.model = next;
        self.foresee();
    }

    fn foresee(&mut self) {
        if let Some(Pending { change, errnos, .. }) = &mut self.pending {
            errnos.push(self.model.after(change, u64::MAX).map_or_else(Errno::raw_os_error, |_| 0));
        }
    }

    fn answered(&mut self, who: usize, answer: Answer) {
        let call = self.clients[who].call.take().expect("a call was answered twice");
        assert_eq!(answer.id, call.id);
        let is_stale = answer.errno == Errno::STALE.raw_os_error();
        let entries = answer.listings.iter().flat_map(|listing| &listing.entries);
        answer
            .inodes
            .iter()
            .chain(entries.map(|entry| entry.inode.as_ref().unwrap()))
            .for_each(|it| self.observe(who, it));
        let client = &mut self.clients[who];
        match call.kind.unwrap() {
            call::Kind::Change(change) => {
                let Pending { errnos, created, .. } = self.pending.take().unwrap();
                assert_eq!(
                    created,
                    Some(answer.number).filter(|_| answer.errno == 0),
                    "{change:?}: {answer:?}"
                );
                assert!(is_stale || errnos.contains(&answer.errno), "{change:?}: {answer:?}, not {errnos:?}");
            }
            call::Kind::Acquire(Acquire { inode, .. }) if is_stale => {
                assert!(
                    self.model.0[&inode].names == 0 && client.lease(inode) == Lease::None,
                    "{inode} is lost"
                );
            }
            call::Kind::Acquire(acquire) => assert!(answer.inodes[0].lease() >= acquire.lease()),
            call::Kind::Reserve(count) => client.reserved = answer.number..answer.number + u64::from(count),
            call::Kind::SetLock(set) => {
                client.has_lock = answer.errno == 0 && set.lock.unwrap().kind() == LockKind::Exclusive;
                assert!(
                    self.clients.iter().filter(|client| client.has_lock).count() <= 1,
                    "two have the lock"
                );
            }
            call::Kind::Lookup(lookup) => {
                for (index, (leased, name)) in answer.inodes.iter().zip(&lookup.names).enumerate() {
                    let number = |leased: &Leased| leased.inode.as_ref().unwrap().number;
                    if let Some(entries) = &self.model.0[&number(leased)].entries
                        && leased.lease() >= Lease::Read
                    {
                        assert_eq!(answer.inodes.get(index + 1).map(number), entries.get(name).copied());
                    }
                }
            }
            _ => assert!(answer.errno == 0 || is_stale, "{answer:?}"),
        }
        for (listing, _) in
            answer.listings.iter().zip(&answer.inodes).filter(|(_, it)| it.lease() >= Lease::Read)
        {
            let mut expected = self.model.0[&listing.directory].entries.clone().unwrap();
            expected.retain(|name, _| (listing.from..listing.until).contains(&name_hash(name)));
            let found = listing
                .entries
                .iter()
                .map(|it| (it.name.clone(), it.inode.clone().unwrap().inode.unwrap().number));
            assert_eq!(found.collect::<BTreeMap<_, _>>(), expected);
            assert!(listing.entries.is_sorted_by_key(|entry| name_hash(&entry.name)));
        }
        self.last_answer = answer;
    }

    fn observe(&mut self, who: usize, leased: &Leased) {
        self.clients[who].accept(leased);
        let inode = leased.inode.as_ref().unwrap();
        if leased.lease() >= Lease::Read {
            self.model.check(inode);
            let leases: Vec<_> = self.clients.iter().map(|client| client.lease(inode.number)).collect();
            let users = leases.iter().filter(|&&lease| lease >= Lease::Read).count();
            assert!(users == 1 || !leases.contains(&Lease::Write), "inode {} has {leases:?}", inode.number);
            // A writer may extend the file, so it must find only zeroes past the end.
            let mut data = self.data_of(inode.number);
            data.retain(|&offset| offset < inode.size || leased.lease() == Lease::Write);
            assert_eq!(data, self.model.0[&inode.number].data, "the data of {inode:?}");
        }
    }

    fn data_of(&self, inode: u64) -> BTreeSet<u64> {
        let objects = self.data.objects.borrow();
        let stripes = (0..3).filter_map(|stripe| Some((stripe, objects.get(&data_object(inode, stripe))?)));
        let bytes = stripes.flat_map(|(stripe, object)| (stripe * STRIPE_BYTES..).zip(&object.data));
        bytes.filter(|(_, byte)| **byte != 0).map(|(offset, _)| offset).collect()
    }

    fn drain(&mut self) {
        for _ in 0..DRAINING_STEPS_MAX {
            self.step();
            if self.clients.iter().all(|it| it.is_welcomed && it.call.is_none() && it.unconfirmed.is_empty())
            {
                return;
            }
        }
        panic!("stuck: {:?}", self.clients.iter().map(|it| (&it.call, &it.unconfirmed)).collect::<Vec<_>>());
    }

    fn ask(&mut self, kind: call::Kind) -> Answer {
        self.call(0, kind);
        self.drain();
        assert_eq!(self.last_answer.errno, 0);
        self.last_answer.clone()
    }

    /// Every client dies. A new one must find the whole tree on a new server, and nothing else be left.
    fn audit(&mut self) {
        self.replace(0);
        self.clients.truncate(1);
        self.cluster.fail_over(&mut self.rng);
        self.drain();
        self.ask(workload::lock(LockKind::Exclusive));
        self.model.0.retain(|_, item| item.names > 0);
        for directory in
            self.model.0.keys().copied().filter(|&it| self.model.is_directory(it)).collect::<Vec<_>>()
        {
            let mut from = 0;
            while from < HASH_END {
                let answer = self.ask(call::Kind::ReadDirectory(ReadDirectory { directory, from }));
                assert!(answer.inodes[0].lease() >= Lease::Read, "so it was not checked");
                from = answer.listings[0].until;
            }
        }
        let quiet_until = self.cluster.now + Duration::from_secs(12);
        while self.cluster.now < quiet_until {
            self.step();
            self.cluster.settle();
        }
        self.ask(call::Kind::Acquire(Acquire { inode: ROOT, lease: Lease::Write.into() }));
        assert_eq!(self.space.inodes, self.model.0.len() as u64);
        assert!(self.space.used_bytes <= self.model.0.values().map(|item| item.size).sum());
        assert_eq!(self.cluster.attached.len(), 1);
        let (objects, data) = (self.metadata.objects.borrow(), self.data.objects.borrow());
        let names: Vec<_> =
            objects.keys().chain(data.keys()).map(|name| str::from_utf8(name).unwrap()).collect();
        assert_eq!(names.iter().filter(|name| name.starts_with("journal.")).count(), 1, "{names:?}");
        for name in names {
            assert!(!name.contains('@'), "{name} has outlived the snapshots");
            let number = name.trim_start_matches("directory.").split('.').next().unwrap();
            assert!(
                u64::from_str_radix(number, 16).map_or(true, |it| self.model.0.contains_key(&it)),
                "{name} is left"
            );
        }
    }
}
