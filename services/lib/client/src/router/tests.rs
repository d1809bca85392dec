use std::collections::{BTreeMap, BTreeSet};

use cuttle_model::Pg;
use cuttle_model::limits::SESSION_WRITES_MAX;
use cuttle_proto::v1::{Read, Write};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

const POOL: PoolId = PoolId(1);
const RESEND_AFTER: Duration = Duration::from_secs(1);

/// One pool of `2^bits` PGs, which all changed in `pg_epoch`.
fn map(epoch: u64, pg_epoch: u64, bits: u8, primary: Option<u32>) -> Arc<ClusterMap> {
    let pg = Pg { epoch: Epoch(pg_epoch), primary: primary.map(OsdId), ..Pg::default() };
    let pgs = PgId::covering(POOL, bits).map(|id| (id, pg.clone())).collect();
    Arc::new(ClusterMap { epoch: Epoch(epoch), time: 100 * epoch, pgs, ..ClusterMap::default() })
}

fn router() -> Router {
    Router::new(SessionId::default(), map(1, 1, 0, Some(0)), RESEND_AFTER)
}

fn request(object: usize, action: Action) -> Request {
    Request { pool: POOL.0, name: object.to_string().into(), action: Some(action), ..Request::default() }
}

fn write(object: usize) -> Request {
    request(object, Action::Write(Write::default()))
}

fn hash(request: &Request) -> u32 {
    ObjectId::new(POOL, Namespace(0), request.name.clone()).unwrap().hash()
}

fn header(request: &Request) -> &Write {
    let Some(Action::Write(write)) = &request.action else { panic!("not a write") };
    write
}

fn answer(request: &Request, outcome: Outcome) -> Reply {
    Reply { tag: request.tag, outcome: outcome.into(), map_epoch: request.map_epoch, ..Reply::default() }
}

#[derive(Debug, Default, PartialEq)]
struct Outputs {
    sent: Vec<Request>,
    completed: Vec<(Ticket, Outcome)>,
}

fn drain(router: &mut Router) -> Outputs {
    let mut outputs = Outputs::default();
    while let Some(output) = router.output() {
        match output {
            Output::Send { request, .. } => outputs.sent.push(request),
            Output::Complete { ticket, reply } => outputs.completed.push((ticket, reply.outcome())),
        }
    }
    outputs
}

#[test]
fn a_write_is_resent_unchanged_when_and_only_when_it_may_have_been_lost() {
    type Event = fn(&mut Router, &Request);
    fn ahead(router: &mut Router, sent: &Request) {
        router.reply(Reply { map_epoch: 3, ..answer(sent, Outcome::Reroute) });
        router.tick(PAUSE_MAX);
    }
    let cases: [(&str, Event, bool); 12] = [
        ("an unrelated map", |router, _| router.map(map(2, 1, 0, Some(0))), false),
        ("a new PG epoch", |router, _| router.map(map(2, 2, 0, Some(0))), true),
        ("a new primary", |router, _| router.map(map(2, 2, 0, Some(1))), true),
        ("no primary", |router, _| router.map(map(2, 2, 0, None)), false),
        ("a split", |router, _| router.map(map(2, 2, 1, Some(0))), true),
        ("silence", |router, _| router.tick(RESEND_AFTER), true),
        ("busy, at once", |router, sent| router.reply(answer(sent, Outcome::Busy)), false),
        (
            "busy, after a pause",
            |router, sent| {
                router.reply(answer(sent, Outcome::Busy));
                router.tick(router.deadline().unwrap());
            },
            true,
        ),
        ("rerouted by a map that has not come", ahead, false),
        (
            "rerouted by a map that has come",
            |router, sent| {
                ahead(router, sent);
                assert_eq!(router.wanted_epoch(), Some(Epoch(3)));
                router.map(map(3, 1, 0, Some(0)));
            },
            true,
        ),
        (
            "another OSD's link",
            |router, _| {
                router.link_broke(OsdId(1));
                router.tick(PAUSE_MAX);
            },
            false,
        ),
        (
            "a mended link",
            |router, _| {
                router.link_broke(OsdId(0));
                router.link_up(OsdId(0));
            },
            true,
        ),
    ];
    for (name, event, is_resent) in cases {
        let mut router = router();
        router.submit(write(0));
        let first = drain(&mut router).sent.remove(0);
        event(&mut router, &first);
        let Outputs { sent, completed } = drain(&mut router);
        assert_eq!((sent.len(), completed.len()), (usize::from(is_resent), 0), "{name}");
        assert!(sent.iter().all(|again| header(again) == header(&first) && again.tag != first.tag), "{name}");
    }
}

#[test]
fn a_request_waits_for_its_map_and_ends_with_its_pool() {
    let mut router = router();
    let early = router.submit(Request { map_epoch: 2, ..request(0, Action::Read(Read::default())) });
    assert_eq!((drain(&mut router), router.wanted_epoch()), (Outputs::default(), Some(Epoch(2))));
    router.map(map(2, 1, 0, Some(0)));
    assert_eq!(drain(&mut router).sent[0].map_epoch, 2);

    let stalled = router.submit(write(0));
    router.map(Arc::new(ClusterMap { epoch: Epoch(3), ..ClusterMap::default() }));
    assert_eq!(drain(&mut router).completed, [(early, Outcome::NoPool), (stalled, Outcome::NoPool)]);
    assert!(router.is_idle() && router.windows.is_empty());
}

#[test]
fn one_unfinished_write_holds_back_its_own_pg_only() {
    let mut router = router();
    let stuck = router.submit(write(0));
    let sibling = (1..).find(|&object| (hash(&write(object)) ^ hash(&write(0))) >> 31 == 1).unwrap();
    for _ in 1..SESSION_WRITES_MAX {
        router.submit(write(0));
    }
    router.submit(write(0));
    router.submit(write(sibling));
    let sent = drain(&mut router).sent;
    assert_eq!(sent.len(), SESSION_WRITES_MAX);
    sent[1..].iter().for_each(|request| router.reply(answer(request, Outcome::Ok)));
    assert_eq!(drain(&mut router).sent, []);

    router.map(map(2, 2, 1, Some(0)));
    let after = drain(&mut router).sent;
    let floors: Vec<_> =
        after.iter().map(|request| (header(request).sequence, header(request).floor)).collect();
    assert_eq!(floors, [(1, 1), (257, 257)]);

    // Success counts even from an attempt that has been superseded.
    router.reply(answer(&sent[0], Outcome::Ok));
    let Outputs { sent, completed } = drain(&mut router);
    assert_eq!((header(&sent[0]).floor, completed), (258, vec![(stuck, Outcome::Ok)]));
}

#[test]
fn a_failure_is_reported_only_once_later_floors_will_pass_it() {
    let mut router = router();
    let [older, failed] = [0, 1].map(|object| router.submit(write(object)));
    let sent = drain(&mut router).sent;
    router.reply(answer(&sent[1], Outcome::Full));
    assert_eq!(drain(&mut router), Outputs::default());
    router.reply(answer(&sent[0], Outcome::Ok));
    assert_eq!(drain(&mut router).completed, [(older, Outcome::Ok), (failed, Outcome::Full)]);
}

/// What the PGs remember of the session, by the rules of `object.proto`.
#[derive(Default)]
struct Cluster {
    /// For each of the finest PGs, so that splitting needs no work.
    floors: BTreeMap<PgId, u64>,
    /// Each sequence that ran, with its object's hash.
    ran: BTreeMap<u64, u32>,
    /// For each object, when the newest write that ran on it was submitted.
    latest: BTreeMap<u32, u64>,
}

const BITS_MAX: u8 = 2;

impl Cluster {
    /// A test write's `generation` is the step of its submission. `ended` has the step of each completion.
    fn serve(&mut self, map: &ClusterMap, request: &Request, ended: &BTreeMap<u64, u64>) -> Outcome {
        let (&Write { sequence, floor, .. }, hash) = (header(request), hash(request));
        let (pg, _) = map.pg_containing(POOL, hash).unwrap();
        let known = self.floors.get(&PgId::containing(POOL, hash, BITS_MAX)).copied().unwrap_or(0);
        if sequence < known {
            assert!(ended.contains_key(&request.generation), "a floor passed an unfinished write");
            return Outcome::Expired;
        }
        if self.ran.insert(sequence, hash).is_none() {
            let latest = self.latest.entry(hash).or_default();
            assert!(ended.get(&request.generation).is_none_or(|end| end > latest), "a straggler overtook");
            *latest = request.generation.max(*latest);
        }
        for part in PgId::covering(POOL, BITS_MAX).filter(|&part| pg.covers(part)) {
            self.floors.insert(part, floor.max(known));
        }
        let remembered = self.ran.range(floor.max(known)..).filter(|&(_, &hash)| pg.contains(hash)).count();
        assert!(remembered <= SESSION_WRITES_MAX);
        Outcome::Ok
    }
}

/// Returns everything that was sent.
fn run_on_a_bad_network(seed: u64) -> Vec<Request> {
    const BUSY_STEPS: u64 = 3000;
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let (mut router, mut cluster, mut current, mut bits) =
        (router(), Cluster::default(), map(1, 1, 0, Some(0)), 0);
    let (mut requests, mut replies, mut history) = (Vec::<Request>::new(), Vec::<Reply>::new(), Vec::new());
    let (mut submitted, mut ended, mut sequences) = (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
    let mut acknowledged = BTreeSet::new();
    for step in 1..100 * BUSY_STEPS {
        let is_busy = step < BUSY_STEPS;
        if !is_busy && router.is_idle() {
            break;
        }
        router.tick(Duration::from_micros(200 * step));
        match rng.random_range(0..1000) {
            0..300 if is_busy => {
                submitted.insert(
                    router.submit(Request { generation: step, ..write(rng.random_range(0..12)) }),
                    step,
                );
            }
            300..302 if is_busy => {
                bits = BITS_MAX.min(bits + rng.random_range(0..2));
                current = map(current.epoch.0 + 1, current.epoch.0 + 1, bits, Some(rng.random_range(0..2)));
            }
            302..304 if is_busy => router.link_broke(OsdId(rng.random_range(0..2))),
            304..320 => router.map(current.clone()),
            320..700 if !requests.is_empty() => {
                let request = requests.swap_remove(rng.random_range(0..requests.len()));
                let outcome = match rng.random_range(0..20) {
                    0 => Outcome::Busy,
                    1 => Outcome::Full,
                    2 => Outcome::Reroute,
                    _ => cluster.serve(&current, &request, &ended),
                };
                replies.push(Reply { map_epoch: current.epoch.0, ..answer(&request, outcome) });
                requests.extend(rng.random_ratio(1, 10).then_some(request));
            }
            700.. if !replies.is_empty() => {
                let reply = replies.swap_remove(rng.random_range(0..replies.len()));
                if rng.random_ratio(19, 20) {
                    router.reply(reply);
                }
            }
            _ => {}
        }
        let Outputs { sent, completed } = drain(&mut router);
        for request in sent {
            let sequence = header(&request).sequence;
            assert_eq!(*sequences.entry(request.generation).or_insert(sequence), sequence, "seed {seed}");
            history.push(request.clone());
            requests.push(request);
        }
        for (ticket, outcome) in completed {
            assert!(ended.insert(submitted[&ticket], step).is_none(), "seed {seed}");
            assert!(matches!(outcome, Outcome::Ok | Outcome::Full), "seed {seed}: {outcome:?}");
            acknowledged.extend((outcome == Outcome::Ok).then(|| sequences[&submitted[&ticket]]));
        }
    }
    assert_eq!(ended.len(), submitted.len(), "seed {seed} left writes unfinished");
    assert!(
        acknowledged.len() > 500 && acknowledged.iter().all(|sequence| cluster.ran.contains_key(sequence))
    );
    history
}

#[test]
fn every_write_ends_and_runs_at_most_once_through_loss_repeats_and_splits() {
    for seed in 0..10 {
        run_on_a_bad_network(seed);
    }
}

#[test]
fn the_same_inputs_give_the_same_outputs() {
    assert!(run_on_a_bad_network(99) == run_on_a_bad_network(99));
}
