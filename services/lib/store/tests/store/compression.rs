//! What compression saves, what it costs small reads and writes, and how it meets damage and full disks.

use bytes::Bytes;
use cuttle_store::sim::SimDisk;
use cuttle_store::{Codec, Error, Op, Piece, Store};
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::*;

const CODECS: [Codec; 2] = [Codec::Lz4, Codec::Zstd];
const FRAME: u64 = 64 << 10;

fn put(
    store: &mut Store<SimDisk>,
    disk: &SimDisk,
    object: &[u8],
    data: &Bytes,
    codec: Codec,
) -> Result<(), Error> {
    let mut transaction = transaction(object, [write(0, data)]);
    transaction.compress(Some(codec));
    store.submit(transaction)?;
    settle(store, disk)
}

/// Shrinks to 5 blocks in 16.
fn quarter(seed: u64, length: u64) -> Bytes {
    diluted(seed, length as usize, 1024)
}

fn stored(store: &mut Store<SimDisk>, object: &[u8]) -> u64 {
    store.stat(object).unwrap().unwrap().stored
}

#[test]
fn data_that_shrinks_takes_less_space_and_a_small_read_fetches_one_pack() {
    for codec in CODECS {
        let (disk, data) = (SimDisk::new(8 * MIB, 0), quarter(1, MIB));
        let mut store = open(&disk).unwrap();
        put(&mut store, &disk, b"a", &data, codec).unwrap();
        for _ in 0..2 {
            let stat = store.stat(b"a").unwrap().unwrap();
            assert_eq!((stat.allocated, stat.stored), (MIB, MIB * 5 / 16));
            assert!(store.space().used.abs_diff(stat.stored) < 16 << 10);
            assert!(join(&read(&mut store, &disk, b"a").unwrap()) == data);

            let before = store.counters().read_bytes;
            store.read(b"a", 70_000..70_100).unwrap();
            settle(&mut store, &disk).unwrap();
            let expected = Piece::Data { offset: 70_000, data: data.slice(70_000..70_100) };
            assert_eq!(store.take_read().unwrap().1, [expected]);
            assert_eq!(store.counters().read_bytes - before, 5 * 4096);
            disk.power_loss();
            store = open(&disk).unwrap();
        }
    }
}

#[test]
fn a_store_is_flagged_only_once_it_holds_a_pack_and_before_that_is_durable() {
    let disk = SimDisk::new(4 * MIB, 0);
    let mut store = open(&disk).unwrap();
    commit(&mut store, &disk, b"plain", [write(0, &quarter(1, FRAME))]).unwrap();
    put(&mut store, &disk, b"random", &diluted(1, 4 * FRAME as usize, 4096), Codec::Zstd).unwrap();
    put(&mut store, &disk, b"small", &quarter(1, 8192), Codec::Zstd).unwrap();
    assert_eq!(
        [&b"plain"[..], b"random", b"small"].map(|name| stored(&mut store, name)),
        [FRAME, 4 * FRAME, 8192]
    );
    store.close().unwrap();
    assert_eq!(features(&disk), [0, 0]);

    for writes in 0.. {
        let disk = disk.fork();
        let mut store = open(&disk).unwrap();
        disk.fail_after(writes);
        let outcome = put(&mut store, &disk, b"a", &quarter(1, FRAME), Codec::Lz4);
        disk.power_loss();
        let flags = features(&disk);
        let is_there = open(&disk).unwrap().stat(b"a").unwrap().is_some();
        assert!(!is_there || flags == [1, 1]);
        if outcome.is_ok() {
            assert!(is_there);
            break;
        }
    }
}

#[test]
fn small_overwrites_read_nothing_and_never_leave_more_than_the_plain_size() {
    for (codec, crashes) in CODECS.into_iter().zip([false, true]) {
        let (disk, mut rng) = (SimDisk::new(8 * MIB, 0), ChaCha8Rng::seed_from_u64(0));
        let mut store = open(&disk).unwrap();
        let mut expected = quarter(1, 8 * FRAME).to_vec();
        put(&mut store, &disk, b"a", &expected.clone().into(), codec).unwrap();
        let mut blocks: Vec<usize> = (0..128).collect();
        blocks.shuffle(&mut rng);
        for round in blocks.chunks(8) {
            let before = store.counters();
            for &block in round {
                let data = noise(block as u64, if block % 2 == 0 { 4096 } else { 100 });
                expected[block * 4096..][..data.len()].copy_from_slice(&data);
                commit(&mut store, &disk, b"a", [write(block as u64 * 4096, &data)]).unwrap();
            }
            assert!(store.counters().read_bytes - before.read_bytes <= 4096, "more than the index was read");
            if crashes {
                disk.power_loss()
            } else {
                store.close().unwrap()
            }
            store = open(&disk).unwrap();
            let index_bytes = 4096;
            assert_eq!(store.space().used, stored(&mut store, b"a") + index_bytes);
            assert!(join(&read(&mut store, &disk, b"a").unwrap()) == expected);
        }
        assert_eq!(stored(&mut store, b"a"), 8 * FRAME);
    }
}

#[test]
fn a_bad_block_damages_its_own_pack_until_that_is_written_again() {
    for codec in CODECS {
        let (disk, data) = (SimDisk::new(4 * MIB, 0), quarter(1, 4 * FRAME));
        let mut store = open(&disk).unwrap();
        put(&mut store, &disk, b"a", &data, codec).unwrap();
        assert!(disk.rot_data_block());
        let damage = |store: &mut Store<SimDisk>| {
            let mut ranges: Vec<std::ops::Range<u64>> = Vec::new();
            for piece in read(store, &disk, b"a").unwrap() {
                match piece {
                    Piece::Data { offset, data: found } => {
                        assert!(data[offset as usize..].starts_with(&found))
                    }
                    Piece::Damaged { offset, length } => {
                        let start =
                            ranges.pop_if(|last| last.end == offset).map_or(offset, |last| last.start);
                        ranges.push(start..offset + length);
                    }
                }
            }
            ranges
        };
        let found = damage(&mut store);
        let start = found[0].start;
        assert!(found.len() == 1 && start.is_multiple_of(FRAME) && found[0].end == start + FRAME);

        let mend = |from: u64, until: u64| {
            write(start + from, &data.slice((start + from) as usize..(start + until) as usize))
        };
        // So little of the pack is left that a checkpoint would copy it out.
        commit(&mut store, &disk, b"a", [mend(100, 60_000)]).unwrap();
        store.close().unwrap();
        let mut store = open(&disk).unwrap();
        assert_eq!(damage(&mut store), [start..start + 100, start + 60_000..start + FRAME]);
        commit(&mut store, &disk, b"a", [mend(0, 100), mend(60_000, FRAME)]).unwrap();
        assert_eq!(damage(&mut store), []);
        store.close().unwrap();
        let mut store = open(&disk).unwrap();
        assert_eq!(store.space().used, stored(&mut store, b"a") + 4096);
    }
}

#[test]
fn a_disk_full_of_packs_refuses_overwrites_cleanly_and_frees_what_is_discarded() {
    let (disk, mut rng) = (SimDisk::new(4 * MIB, 0), ChaCha8Rng::seed_from_u64(0));
    let mut store = open(&disk).unwrap();
    let (empty, data) = (store.space(), quarter(1, FRAME));
    let objects =
        (0..=255).take_while(|&name| put(&mut store, &disk, &[name], &data, Codec::Lz4).is_ok()).count();
    assert!(objects as u64 * FRAME > 2 * empty.available && store.space().available < FRAME);

    // An overwrite takes a block and frees none.
    let refusal = (0..objects as u8)
        .find_map(|name| commit(&mut store, &disk, &[name], [write(0, &data.slice(..4096))]).err());
    assert!(matches!(refusal, Some(Error::NoSpace)));
    for name in 0..objects as u8 {
        store.submit(transaction(&[name], [Op::Truncate(rng.random_range(4097..8192))])).unwrap();
    }
    settle(&mut store, &disk).unwrap();
    disk.power_loss();
    let mut store = open(&disk).unwrap();
    assert!(store.space().used < objects as u64 * 8192 + FRAME, "{:?}", store.space());
    for name in 0..objects as u8 {
        assert!(data.starts_with(&join(&read(&mut store, &disk, &[name]).unwrap())));
    }
}

#[test]
fn packs_are_scattered_over_a_fragmented_disk() {
    let disk = SimDisk::new(4 * MIB, 0);
    let mut store = open(&disk).unwrap();
    let size = store.space().available / 8192 * 8192;
    commit(&mut store, &disk, b"comb", [write(0, &noise(0, size as usize))]).unwrap();
    let holes = (0..size).step_by(8192).map(|offset| Op::Zero { offset, length: 4096 });
    commit(&mut store, &disk, b"comb", holes).unwrap();
    store.close().unwrap();
    let mut store = open(&disk).unwrap();
    let data = quarter(1, 8 * FRAME);
    for name in 0..6 {
        put(&mut store, &disk, &[name], &data, Codec::Zstd).unwrap();
    }
    disk.power_loss();
    let mut store = open(&disk).unwrap();
    (0..6).for_each(|name| assert!(join(&read(&mut store, &disk, &[name]).unwrap()) == data));
}
