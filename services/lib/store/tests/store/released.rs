//! A store as the first release left it: part checkpointed, part only in the log.
//!
//! `released.zst` is the image of a 4 MiB disk on which that release ran [`history`] and then lost power.
//! Neither may change.

use bytes::Bytes;
use cuttle_store::sim::SimDisk;
use cuttle_store::{Codec, Op, Piece, Store};

use crate::support::*;

fn history(disk: &SimDisk) {
    let mut store = open(disk).unwrap();
    for round in 0..2_u8 {
        let data = |length| noise(round.into(), length);
        let shift = u64::from(round) * 50_000;
        let large = [write(shift, &data(300_000)), write(70_001, &data(9)), Op::Tag([round + 1; 16])];
        commit(&mut store, disk, b"large", large).unwrap();
        let holes = [
            Op::Zero { offset: shift + 100, length: 9000 },
            Op::Damage { offset: shift + 20_000, length: 7 },
        ];
        commit(&mut store, disk, b"large", holes).unwrap();
        let name = Bytes::from(vec![round]);
        let keys = [Op::SetKey(name.clone(), data(5000)), Op::SetAttribute(name, data(10)), Op::Truncate(77)];
        commit(&mut store, disk, &[b'k', round], keys).unwrap();
        if round == 0 {
            store.close().unwrap();
            store = open(disk).unwrap();
        }
    }
    disk.power_loss();
}

fn released() -> SimDisk {
    let (disk, image) =
        (SimDisk::new(4 * MIB, 0), zstd::decode_all(&include_bytes!("released.zst")[..]).unwrap());
    for (block, contents) in (0..).zip(image.chunks(4096)).filter(|(_, contents)| *contents != [0; 4096]) {
        overwrite(&disk, block, contents);
    }
    disk
}

/// Everything that a reader can learn, with a byte of data for each offset that has one.
fn contents(store: &mut Store<SimDisk>, disk: &SimDisk) -> Vec<impl PartialEq + use<>> {
    let objects = store.list(b"", b"", 10).unwrap();
    let describe = |(name, stat): (Bytes, _)| {
        let mut bytes = Vec::new();
        for piece in read(store, disk, &name).unwrap() {
            match piece {
                Piece::Data { offset, data } => bytes.extend((offset..).zip(data.into_iter().map(Some))),
                Piece::Damaged { offset, length } => {
                    bytes.extend((offset..offset + length).map(|at| (at, None)))
                }
            }
        }
        let values = [0, 1].map(|key| store.value(&name, &[key]).unwrap());
        (stat, store.attributes(&name).unwrap(), values, bytes, name)
    };
    objects.into_iter().map(describe).collect()
}

#[test]
fn a_released_store_opens_unchanged_and_stays_open_to_that_release_until_it_compresses() {
    let (old, new) = (released(), SimDisk::new(4 * MIB, 0));
    history(&new);
    let expected = contents(&mut open(&new).unwrap(), &new);
    let mut store = open(&old).unwrap();
    assert!(!store.stopped_cleanly() && expected.len() == 3 && contents(&mut store, &old) == expected);
    assert_eq!(features(&old), [0, 0]);

    let mut packed = transaction(b"packed", [write(0, &noise(0, 1 << 16))]);
    packed.compress(Some(Codec::Zstd));
    store.submit(packed).unwrap();
    store.close().unwrap();
    assert_eq!(features(&old), [1, 1]);
    assert!(contents(&mut open(&old).unwrap(), &old)[..3] == expected);
}
