//! Full disks, huge disks, and what writes cost.

use bytes::Bytes;
use cuttle_store::sim::SimDisk;
use cuttle_store::{Error, Op, Options, Store};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::*;

/// Makes objects until the store refuses, and returns their number.
fn fill(store: &mut Store<SimDisk>, disk: &SimDisk, prefix: u8, ops: impl Fn(u64) -> Vec<Op>) -> u64 {
    for number in 0.. {
        match store.submit(transaction(&name(prefix, number), ops(number))) {
            Ok(_) if store.is_congested() => settle(store, disk).unwrap(),
            Ok(_) => {}
            Err(Error::NoSpace) => {
                assert_eq!(store.stat(&name(prefix, number)).unwrap(), None);
                settle(store, disk).unwrap();
                return number;
            }
            Err(error) => panic!("{error}"),
        }
    }
    unreachable!("the disk is finite")
}

fn name(prefix: u8, number: u64) -> Vec<u8> {
    [&[prefix][..], &number.reverse_bits().to_be_bytes()].concat()
}

#[test]
fn a_full_store_restarts_reads_and_deletes_and_then_takes_writes_again() {
    for length in [3000, 100 << 10] {
        let disk = SimDisk::new(6 * MIB, 0);
        let mut store = open(&disk).unwrap();
        let (empty, data) = (store.space(), |number| vec![write(0, &noise(number, length))]);
        let objects = fill(&mut store, &disk, 0, data);
        assert!(store.space().used > empty.available * 9 / 10 && store.space().available < length as u64);
        // Small keys go on into the reserve, until they too are refused.
        let small = fill(&mut store, &disk, 1, |number| vec![Op::SetKey(noise(0, 1000), noise(number, 900))]);
        assert!(small > 0);

        disk.power_loss();
        let mut store = open(&disk).unwrap();
        assert_eq!(
            join(&read(&mut store, &disk, &name(0, objects - 1)).unwrap()),
            noise(objects - 1, length)
        );
        let log_entry = Op::SetKey(noise(1, 16), noise(1, 90));
        commit(&mut store, &disk, &name(0, 0), [Op::Zero { offset: 1, length: 5000 }, log_entry]).unwrap();
        for (object, _) in store.list(b"", b"", usize::MAX).unwrap() {
            store.submit(transaction(&object, [Op::Remove])).unwrap();
        }
        settle(&mut store, &disk).unwrap();
        assert!(store.space().available > empty.available * 3 / 4, "{:?}", store.space());
        assert!(fill(&mut store, &disk, 2, data) >= objects * 98 / 100);
    }
}

#[test]
fn the_space_reported_as_available_can_be_written() {
    let disk = SimDisk::new(8 * MIB, 0);
    let mut store = open(&disk).unwrap();
    for round in 0..3 {
        commit(&mut store, &disk, b"a", [Op::Truncate(0)]).unwrap();
        let data = noise(round, store.space().available as usize - 1);
        commit(&mut store, &disk, b"a", [write(1, &data)]).unwrap();
        assert!(store.space().available < MIB / 4);
    }
}

#[test]
fn a_nearly_full_store_takes_overwrites_for_ever() {
    let (disk, mut rng) = (SimDisk::new(4 * MIB, 0), ChaCha8Rng::seed_from_u64(0));
    let mut store = open(&disk).unwrap();
    let mut expected = noise(0, store.space().available as usize - (64 << 10)).to_vec();
    commit(&mut store, &disk, b"a", [write(0, &expected.clone().into())]).unwrap();
    for seed in 0..600 {
        let data = noise(seed, if seed % 10 == 0 { 32 << 10 } else { 4096 });
        let offset = rng.random_range(0..(expected.len() - data.len()) / 4096) * 4096;
        expected[offset..][..data.len()].copy_from_slice(&data);
        store.submit(transaction(b"a", [write(offset as u64, &data)])).unwrap();
    }
    assert!(join(&read(&mut store, &disk, b"a").unwrap()) == expected);
}

#[test]
fn a_transaction_larger_than_the_log_is_atomic_and_durable() {
    let disk = SimDisk::new(16 * MIB, 0);
    let mut store = open(&disk).unwrap();
    let keys: Vec<_> = (0..5000).map(|number| (name(0, number).into(), noise(number, 100))).collect();
    commit(&mut store, &disk, b"a", keys.iter().cloned().map(|(key, value)| Op::SetKey(key, value))).unwrap();
    commit(&mut store, &disk, b"b", [Op::Tag([1; 16])]).unwrap();
    disk.power_loss();
    let (mut store, mut keys) = (open(&disk).unwrap(), keys);
    keys.sort();
    assert!(store.keys(b"a", b"", b"", usize::MAX).unwrap() == keys && store.stat(b"b").unwrap().is_some());
}

#[test]
fn a_sparse_16_tib_device_costs_what_a_small_one_does() {
    let [small, huge] = [1 << 30, 16 << 40].map(|size| {
        let disk = SimDisk::new(size, 0);
        let mut store = open(&disk).unwrap();
        for number in 0..100 {
            commit(&mut store, &disk, &name(0, number), [write(0, &noise(number, 20_000))]).unwrap();
        }
        disk.power_loss();
        let mut store = open(&disk).unwrap();
        let opening = store.counters();
        assert_eq!(join(&read(&mut store, &disk, &name(0, 42)).unwrap()), noise(42, 20_000));
        assert!(store.space().available > size / 100 * 90);
        (opening, disk.occupied_bytes())
    });
    assert_eq!(small, huge);
}

#[test]
fn space_that_is_freed_goes_back_to_the_device() {
    let disk = SimDisk::new(64 * MIB, 0);
    let mut store = open(&disk).unwrap();
    commit(&mut store, &disk, b"a", [write(0, &noise(0, 16 << 20))]).unwrap();
    assert!(disk.occupied_bytes() > 16 * MIB);
    commit(&mut store, &disk, b"a", [Op::Remove]).unwrap();
    assert!(disk.occupied_bytes() < MIB && store.space().used == 0);
}

#[test]
fn a_quiet_store_gives_back_the_space_of_removed_keys() {
    let disk = SimDisk::new(16 * MIB, 0);
    let mut store = open(&disk).unwrap();
    commit(&mut store, &disk, b"a", (0..20).map(|key| Op::SetKey(noise(key, 9), noise(key, 50_000))))
        .unwrap();
    commit(&mut store, &disk, b"a", [Op::Remove]).unwrap();
    assert!(store.space().used > 1_000_000);
    for _ in 0..10 {
        store.seal();
        settle(&mut store, &disk).unwrap();
    }
    assert_eq!(store.space().used, 0);
}

#[test]
fn small_replicated_writes_cost_at_most_two_and_a_half_times_their_bytes() {
    // The default proportions of data, memory and log, at a sixty-fourth of the size.
    let options = Options { memory_bytes: 4 << 20, log_bytes: 3 << 19, ..Options::default() };
    let (disk, mut rng) = (SimDisk::new(256 * MIB, 0), ChaCha8Rng::seed_from_u64(0));
    let mut store = Store::open(disk.clone(), CLUSTER, STORE, options).unwrap();
    for object in 0..8 {
        commit(&mut store, &disk, &name(0, object), [write(0, &noise(object, 4 << 20))]).unwrap();
    }
    let (before, block, writes) = (store.counters(), noise(0, 4096), 2048_u64);
    for number in 0..writes {
        let ops = [write(rng.random_range(0..1024) * 4096, &block), Op::Tag(rng.random())];
        let mut transaction = transaction(&name(0, rng.random_range(0..8)), ops);
        let (meta, entry) = (Bytes::from_static(b"meta"), Bytes::from(number.to_be_bytes().to_vec()));
        transaction.push(meta.clone(), Op::SetKey(entry.clone(), block.slice(..90)));
        transaction.push(meta.clone(), Op::SetKey(Bytes::from_static(b"session"), block.slice(..60)));
        if number % 256 == 0 {
            transaction.push(meta, Op::RemoveKeys { from: Bytes::new(), until: entry });
        }
        store.submit(transaction).unwrap();
        if number % 8 == 7 {
            settle(&mut store, &disk).unwrap();
        }
    }
    let after = store.counters();
    assert!(after.checkpoints > before.checkpoints + 8);
    let amplification = (after.written_bytes - before.written_bytes) as f64 / (writes * 4096) as f64;
    assert!(amplification <= 2.5, "{amplification}");
}

#[test]
fn an_open_object_costs_no_lookup_and_follows_each_checkpoint() {
    let disk = SimDisk::new(8 * MIB, 0);
    let mut store = open(&disk).unwrap();
    for size in 1..4 {
        commit(&mut store, &disk, b"a", [Op::Truncate(size)]).unwrap();
        let checkpoints = store.counters().checkpoints;
        while store.counters().checkpoints < checkpoints + 2 {
            commit(&mut store, &disk, b"filler", [write(0, &noise(size, 8 << 10))]).unwrap();
        }
        let before = store.open_object_stats();
        (0..3).for_each(|_| assert_eq!(store.stat(b"a").unwrap().unwrap().size, size));
        let after = store.open_object_stats();
        assert_eq!((after.misses - before.misses, after.hits - before.hits), (1, 2));
    }
}
