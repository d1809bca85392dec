//! Writers, readers and the collector take turns request by request, from a seed, and are fenced at any point.
//!
//! `SIM_SEED=N` runs one seed, and `SIM_SEEDS=N` so many.

use std::cell::RefCell;
use std::collections::BTreeMap;

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_proto::v1;
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::content::ALL_DATA;
use crate::memory::{Memory, Object, apply, at_once};
use crate::{Live, Step, collect, read_at, restore};

const SEEDS: u64 = 300;
/// Each has found a bug.
const KEPT_SEEDS: [u64; 1] = [6681];
const ERAS: usize = 12;
const OBJECTS: u64 = 4;

type Model = BTreeMap<Bytes, Option<Object>>;

fn contents<'a>(objects: impl Iterator<Item = (&'a Bytes, &'a Object)>) -> Vec<String> {
    let filled = objects.filter(|(_, object)| !object.data.is_empty() || !object.keys.is_empty());
    filled.map(|(name, object)| format!("{name:?} {:?} {:?}", object.data, object.keys)).collect()
}

fn expected(model: &Model) -> Vec<String> {
    contents(model.iter().filter_map(|(name, object)| Some((name, object.as_ref()?))))
}

fn random_steps(rng: &mut ChaCha8Rng) -> Vec<Step> {
    let key = |rng: &mut ChaCha8Rng| Bytes::from(vec![rng.random_range(..12)]);
    let step = |_| match (rng.random_range(0..12), Bytes::from(vec![rng.random_range(1..=255)])) {
        (0, _) => Step::Remove(true),
        (1, _) => Step::Zero(v1::Range { offset: rng.random_range(..4), length: 2 }),
        (2, _) => Step::RemoveKey(key(rng)),
        (3..6, data) => Step::Write(v1::Extent { offset: rng.random_range(..4), data }),
        (_, value) => Step::SetKey(v1::Pair { key: key(rng), value }),
    };
    let mut steps: Vec<_> = (0..4).map(step).collect();
    steps.truncate(rng.random_range(1..=4));
    steps
}

async fn check(store: &Memory, snapshot: u64, model: &Model) {
    let copy = Memory::default();
    restore(&store, snapshot, &&copy).await.unwrap();
    assert_eq!(contents(copy.objects.borrow().iter()), expected(model), "snapshot {snapshot}");
}

fn run(seed: u64) {
    let (mut rng, store) = (ChaCha8Rng::seed_from_u64(seed), &Memory::default());
    let (model, mut snapshots) = (&RefCell::new(Model::new()), BTreeMap::<u64, Model>::new());
    // A purged object is never used again, so another takes its place.
    let mut names: Vec<_> = (0..OBJECTS).collect();
    for era in 1..=ERAS as u64 {
        let ids: Vec<_> = snapshots.keys().copied().collect();
        let writers = [(); 2].map(|()| Live::new(store, ids.last().copied().unwrap_or(0)));
        let mut tasks: Vec<LocalBoxFuture<()>> =
            vec![async { collect(&store, &ids).await.unwrap() }.boxed_local()];
        tasks.extend(snapshots.iter().map(|(&id, model)| check(store, id, model).boxed_local()));
        let purged = rng.random_ratio(1, 3).then(|| std::mem::replace(&mut names[0], OBJECTS + era));
        names.rotate_left(1);
        if let Some(name) = purged.map(|name| Bytes::from(name.to_string())) {
            // Whoever purges does so again until it is done, so it is not cut off.
            at_once(writers[0].purge(name.clone())).unwrap();
            model.borrow_mut().remove(&name);
        }
        for _ in 0..rng.random_range(0..10) {
            let name = Bytes::from(names.iter().choose(&mut rng).unwrap().to_string());
            let (writer, steps) = (&writers[rng.random_range(..2_usize)], random_steps(&mut rng));
            let write = async move {
                writer.write(name.clone(), steps.clone()).await.unwrap();
                steps
                    .into_iter()
                    .for_each(|step| apply(model.borrow_mut().entry(name.clone()).or_default(), step));
            };
            tasks.push(write.boxed_local());
        }
        let turns = if rng.random() { rng.random_range(..100) } else { usize::MAX };
        for _ in 0..turns {
            let Some(next) = (0..tasks.len()).choose(&mut rng) else { break };
            if tasks[next].as_mut().now_or_never().is_some() {
                drop(tasks.swap_remove(next));
            }
        }
        drop(tasks);
        at_once(check(store, u64::MAX, &model.borrow().clone()));
        snapshots.retain(|_, _| rng.random_ratio(3, 4));
        snapshots.extend(rng.random_ratio(2, 3).then(|| (era, model.borrow().clone())));
    }
    at_once(collect(&store, &[])).unwrap();
    assert_eq!(contents(store.objects.borrow().iter()), expected(&model.borrow()));
    let is_known = |name: &Bytes| model.borrow().get(name).is_some_and(Option::is_some);
    assert_eq!(store.objects.borrow().keys().find(|name| !is_known(name)), None, "it is left over");
}

#[test]
fn every_snapshot_keeps_its_content_and_nothing_is_left_after_the_last() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let all = (0..number("SIM_SEEDS").unwrap_or(SEEDS)).chain(KEPT_SEEDS);
    for seed in number("SIM_SEED").map_or_else(|| all.collect(), |seed| vec![seed]) {
        std::panic::catch_unwind(|| run(seed)).unwrap_or_else(|_| panic!("replay with SIM_SEED={seed}"));
    }
}

#[test]
fn damage_fails_only_the_snapshots_that_have_it() {
    let store = &Memory::default();
    let put = |newest, data: &'static str| {
        let steps = vec![Step::Remove(true), Step::Write(v1::Extent { offset: 0, data: data.into() })];
        at_once(Live::new(store, newest).write("a".into(), steps)).unwrap();
    };
    let read = |snapshot| {
        let read = v1::Read { data: Some(ALL_DATA), ..v1::Read::default() };
        at_once(read_at(&store, snapshot, "a".into(), read)).map(|reply| reply.extents[0].data.clone())
    };
    put(0, "first");
    put(1, "second");
    store.objects.borrow_mut().get_mut(&b"a"[..]).unwrap().is_damaged = true;
    assert_eq!(read(1).unwrap(), "first");
    assert!(matches!(read(2), Err(ObjectError::Damaged { .. })));
    put(2, "third");
    assert!(matches!(read(2), Err(ObjectError::Damaged { .. })));
    assert_eq!(read(3).unwrap(), "third");
    at_once(collect(&store, &[])).unwrap();
    assert_eq!(store.objects.borrow().len(), 1);
}

#[test]
fn purging_copies_nothing() {
    let store = &Memory::default();
    let write = Step::Write(v1::Extent { offset: 0, data: "data".into() });
    at_once(Live::new(store, 0).write("a".into(), vec![write])).unwrap();
    at_once(Live::new(store, 1).purge("a".into())).unwrap();
    assert_eq!(store.objects.borrow().values().map(|object| object.data.len()).sum::<usize>(), 4);
}
