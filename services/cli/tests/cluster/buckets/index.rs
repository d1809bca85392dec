//! The index under races, splits and crashes.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use cuttle_buckets::{BucketError, Condition, Description, Options, Query, VersionId, Versioning};
use futures::future::join_all;
use futures::{StreamExt, stream};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::{Door, Lab, assert_fails, digest, everything, small, stored, until};
use crate::harness::pattern;

type Model = BTreeMap<String, Vec<u8>>;

fn name(rng: &mut StdRng, letters: usize) -> String {
    (0..letters).map(|_| *['a', 'b', '/', '\0', 'é', '\u{10ffff}'].choose(rng).unwrap()).collect()
}

async fn assert_holds(door: &Door, model: &Model) {
    assert_eq!(door.list(everything()).await, model.keys().cloned().collect::<Vec<_>>());
    join_all(
        model.iter().map(async |(key, data)| assert_eq!(&door.get(key).await.unwrap(), data, "{key:?}")),
    )
    .await;
    assert_eq!(door.usage().await, (model.len() as u64, model.values().map(|data| data.len() as u64).sum()));
}

async fn shards(door: &Door) -> u64 {
    door.engine.usage(door.caller(), &door.name).await.unwrap().shards
}

pub async fn listings_follow_a_model_while_two_gateways_split_the_index(lab: &Lab) {
    let (doors, seed) = (&lab.doors("model", None, small()).await, rand::random::<u32>().into());
    eprintln!("seed: {seed}");
    // Each writer has the keys that end in its number, so it knows what a listing must show of them.
    let writers = (0..12_u64).map(async |writer| {
        let (mut rng, mut model, mark) =
            (StdRng::seed_from_u64(seed + writer), Model::new(), format!("{writer:x}."));
        for step in 0..40 {
            let (door, letters) = (doors.choose(&mut rng).unwrap(), rng.random_range(0..4));
            let key = name(&mut rng, letters) + &mark;
            if rng.random_ratio(1, 5) {
                assert_eq!(door.delete(&key).await.unwrap(), model.remove(&key).is_some(), "{key:?}");
            } else {
                let data = vec![step; *[0, 30, 30, 30, 150].choose(&mut rng).unwrap()];
                door.put(&key, &data).await.unwrap();
                model.insert(key.clone(), data);
            }
            let other = doors.choose(&mut rng).unwrap();
            assert_eq!(other.get(&key).await.ok().as_ref(), model.get(&key), "{key:?}");
            if step % 12 == writer as u8 {
                let listed = other.list(everything()).await;
                assert!(listed.is_sorted_by(|a, b| a < b));
                assert!(listed.iter().filter(|key| key.ends_with(&mark)).eq(model.keys()));
            }
        }
        model
    });
    let model: Model = join_all(writers).await.into_iter().flatten().collect();
    let cold = Door { engine: super::engine(&lab.clients[1], small()), ..doors[1].clone() };
    assert_holds(&cold, &model).await;
    assert!(shards(&cold).await > 4);

    let mut rng = StdRng::seed_from_u64(seed);
    for round in 0..24 {
        let (prefix, after) = (name(&mut rng, round % 2), name(&mut rng, round % 3));
        let delimiter = *["", "/", "/", "a/", "\0"].choose(&mut rng).unwrap();
        let rolled_up = model.keys().filter_map(|key| {
            let end = key.strip_prefix(&prefix)?.find(delimiter).filter(|_| !delimiter.is_empty());
            Some(key[..end.map_or(key.len(), |at| prefix.len() + at + delimiter.len())].to_owned())
        });
        let expected: BTreeSet<_> = rolled_up.filter(|name| *name > after).collect();
        let query = Query { prefix: &prefix, delimiter, after: &after, limit: rng.random_range(3..60) };
        assert_eq!(cold.list(query).await, Vec::from_iter(expected), "{query:?}");
    }
}

pub async fn gateways_that_die_in_splits_lose_no_acknowledged_write(lab: &Lab) {
    let [door, _] = &lab.doors("crashes", None, small()).await;
    let (objects, mut acknowledged, mut torn) = (lab.namespace(door).await, BTreeSet::new(), 0);
    // The 17th key starts a split. The gateway dies some requests later, and so at one step after another.
    for round in 0.. {
        let keys = lab.crash_after(door, small(), async move |door| {
            let keys: Vec<_> = (0..17).map(|number| format!("{round:02}/{number:02}")).collect();
            join_all(keys.iter().map(async |key| door.put(key, key).await.unwrap())).await;
            for _ in 0..round % 10 * 3 {
                door.engine.head(door.at(&keys[16]), None).await.unwrap();
            }
            keys
        });
        acknowledged.extend(keys.await);
        assert_eq!(door.list(everything()).await, Vec::from_iter(acknowledged.clone()));
        let usage = door.engine.usage(door.caller(), &door.name).await.unwrap();
        assert_eq!(usage.objects, acknowledged.len() as u64);
        if stored(&objects, "index.").await.len() as u64 > usage.shards {
            torn += 1;
            // The first is left for the next writer to finish.
            if torn > 1 {
                door.engine.sweep().await.unwrap();
            }
        }
        if round >= 9 && torn >= 2 {
            break;
        }
        assert!(round < 99, "no gateway died while it was filling a shard");
    }
    door.engine.sweep().await.unwrap();
    assert_holds(door, &acknowledged.into_iter().map(|key| (key.clone(), key.into())).collect()).await;
    let count = shards(door).await;
    assert_eq!(stored(&objects, "index.").await.len() as u64, count);
}

pub async fn a_small_object_costs_one_write(lab: &Lab) {
    let [door, _] = &lab.doors("cost", None, Options::default()).await;
    let objects = lab.namespace(door).await;
    let writes =
        async || objects.read("index.0", Default::default()).await.unwrap().version.unwrap().sequence;
    let before = writes().await;
    for number in 0..10 {
        door.put(&(number % 7).to_string(), pattern(4096)).await.unwrap();
    }
    assert_eq!(writes().await - before, 10);
    join_all((0..50).map(async |number| door.put(&number.to_string(), pattern(4096)).await.unwrap())).await;
    assert!(writes().await - before < 20, "puts that wait together share a write");
    assert_eq!(stored(&objects, "").await, ["index.0"]);
}

pub async fn the_largest_rows_are_batched_and_moved(lab: &Lab) {
    let mut options = small();
    (options.shard_bytes, options.inline_bytes, options.chunk_bytes) = (2 << 20, 32 << 10, 1 << 20);
    let [door, other] = &lab.doors("large-rows", None, options).await;
    let model: Model = (0..48).map(|number| (format!("{number:01024}"), pattern(32 << 10))).collect();
    let description =
        Description { metadata: [("long".to_owned(), "x".repeat(16_000))].into(), ..Description::default() };
    // The second round replaces them, so their rows do not fit one reply either.
    for _ in 0..2 {
        let puts = model.iter().map(async |(key, data)| {
            let mut writer = door.engine.put(door.at(key), None).await.unwrap();
            writer.write(data.clone().into()).await.unwrap();
            writer.commit(description.clone(), digest(data), Condition::Always).await.unwrap();
        });
        join_all(puts).await;
    }
    until("the shard is split", async || shards(other).await > 1).await;
    assert_holds(other, &model).await;
    assert!(stored(&lab.namespace(door).await, "data.").await.is_empty());
    assert_fails!(door.put(&"k".repeat(1025), ""), BucketError::InvalidKey);
}

pub async fn racing_conditional_writes_have_one_winner(lab: &Lab) {
    let doors = &lab.doors("conditions", None, small()).await;
    for round in 0..10 {
        let key = &format!("lock {round}");
        let data = |racer: usize| format!("{racer:0>20}").repeat(1 + round % 2 * 10).into_bytes();
        let racers =
            (0..6).map(async |racer| doors[racer % 2].put_if(key, &data(racer), Condition::Absent).await);
        let outcomes = join_all(racers).await;
        let winners: Vec<_> = (0..6).filter(|&racer| outcomes[racer].is_ok()).collect();
        assert!(
            outcomes.iter().all(|it| matches!(it, Ok(_) | Err(BucketError::ConditionFailed))),
            "{outcomes:?}"
        );
        assert_eq!(winners.len(), 1);
        assert_eq!(doors[0].get(key).await.unwrap(), data(winners[0]));
    }

    doors[0].put("counter", "0").await.unwrap();
    let increments = stream::iter(0..30).for_each_concurrent(4, async |number| {
        let door = &doors[number % 2];
        loop {
            let old = String::from_utf8(door.get("counter").await.unwrap()).unwrap();
            let new = (old.parse::<u32>().unwrap() + 1).to_string();
            match door.put_if("counter", new.as_bytes(), Condition::Matches(old)).await {
                Err(BucketError::ConditionFailed) => {}
                outcome => return drop(outcome.unwrap()),
            }
        }
    });
    increments.await;
    assert_eq!(doors[1].get("counter").await.unwrap(), b"30");
}

pub async fn versions_are_listed_and_restored_in_order(lab: &Lab) {
    let doors @ [a, b] = &lab.doors("versions", None, small()).await;
    b.put("key", "null").await.unwrap();
    a.configure(|settings| settings.versioning = Versioning::Enabled).await;
    let written = RefCell::new(BTreeMap::new());
    let puts = stream::iter(0..60).for_each_concurrent(8, async |number| {
        let key = if number % 3 == 0 { "key".into() } else { format!("key {}", number % 20) };
        let object = doors[number % 2].put(&key, number.to_string()).await.unwrap();
        written.borrow_mut().insert((key, std::cmp::Reverse(object.version)), number.to_string());
    });
    puts.await;
    let mut written = written.into_inner();
    written.insert(("key".into(), std::cmp::Reverse(VersionId::NULL)), "null".into());
    let listed = b.versions(7).await;
    assert!(listed.iter().map(|it| (&it.key, it.version)).eq(written.keys().map(|(key, id)| (key, id.0))));
    assert_eq!(listed.iter().filter(|it| it.is_latest).count(), 21);
    for ((key, version), data) in &written {
        assert_eq!(a.get_version(key, Some(version.0)).await.unwrap(), data.as_bytes());
    }

    assert!(a.delete("key").await.unwrap());
    assert_fails!(b.get("key"), BucketError::DeleteMarker { .. });
    assert_eq!(b.list(everything()).await.len(), 20);
    let tag = |it: &mut Description| drop(it.tags.insert("kept".into(), "yes".into()));
    a.engine.describe(a.at("key"), Some(VersionId::NULL), tag).await.unwrap();
    assert_fails!(a.remove(), BucketError::NotEmpty);

    let doomed = b.versions(1000).await.into_iter().filter(|it| it.version != VersionId::NULL).enumerate();
    let deletes = doomed.map(async |(number, it)| {
        let door = &doors[number % 2];
        assert!(
            door.engine.delete(door.at(&it.key), Some(it.version), Condition::Always).await.unwrap().existed
        );
    });
    join_all(deletes).await;
    assert_holds(b, &[("key".into(), "null".into())].into()).await;
    assert_eq!(b.engine.head(b.at("key"), None).await.unwrap().description.tags["kept"], "yes");
}

pub async fn a_put_and_the_deletion_of_its_bucket_never_both_succeed(lab: &Lab) {
    let [a, b] = &lab.doors("deletion", None, small()).await;
    // The put starts some requests later each time, and so meets each step of the deletion.
    for requests in 0..14 {
        let late_put = async {
            for _ in 0..requests / 2 {
                lab.clients[1].get_record("none").await.unwrap();
            }
            b.put("key", pattern(10 + requests % 2 * 500)).await
        };
        match tokio::join!(a.remove(), late_put) {
            (Ok(()), Err(BucketError::NoBucket)) => a.create().await.unwrap(),
            (Err(BucketError::NotEmpty), Ok(_)) => assert!(a.delete("key").await.unwrap()),
            outcomes => panic!("{outcomes:?}"),
        }
        assert!(b.list(everything()).await.is_empty());
    }

    // The other gateway still remembers the bucket that had the name.
    a.remove().await.unwrap();
    a.create().await.unwrap();
    b.put("key", "new").await.unwrap();
    assert_eq!(a.get("key").await.unwrap(), b"new");
}
