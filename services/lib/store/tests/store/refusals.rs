//! Disks that must be refused, and left as they were.

use cuttle_store::sim::SimDisk;
use cuttle_store::{
    Error, KEY_BYTES_MAX, Label, OBJECT_BYTES_MAX, Op, OpenError, Options, Store, VALUE_BYTES_MAX,
};
use uuid::Uuid;

use crate::support::*;

const LABELS: [u64; 2] = [0, 16];
const LOG: u64 = 32;

/// A store whose log has three batches of one block, stopped without closing.
fn three_batches() -> SimDisk {
    let disk = SimDisk::new(4 * MIB, 0);
    let mut store = open(&disk).unwrap();
    for tag in 1..=3 {
        commit(&mut store, &disk, b"a", [Op::Tag([tag; 16])]).unwrap();
    }
    disk
}

fn refusal(disk: &SimDisk) -> OpenError {
    let before = image(disk);
    let error = open(disk).err().expect("the disk was accepted");
    assert!(image(disk) == before, "the disk was touched before: {error}");
    error
}

#[test]
fn foreign_data_at_either_end_is_refused() {
    for block in [0, 1, 16, 255, 768, 1023] {
        let disk = SimDisk::new(4 * MIB, 0);
        overwrite(&disk, block, b"someone's data");
        assert!(matches!(refusal(&disk), OpenError::Foreign), "block {block}");
    }
}

#[test]
fn another_clusters_store_is_refused() {
    let (disk, other) = (SimDisk::new(4 * MIB, 0), Uuid::from_u128(9));
    Store::open(disk.clone(), other, STORE, Options::small()).unwrap();
    assert!(matches!(refusal(&disk), OpenError::OtherCluster { found, expected: CLUSTER } if found == other));
}

#[test]
fn a_small_disk_is_refused() {
    assert!(matches!(refusal(&SimDisk::new(MIB, 0)), OpenError::TooSmall { size: MIB, .. }));
}

#[test]
fn a_store_keeps_the_label_that_it_was_formatted_with() {
    let store = Store::open(three_batches(), CLUSTER, Uuid::from_u128(9), Options::small()).unwrap();
    assert_eq!(store.label(), Label { cluster: CLUSTER, store: STORE });
}

#[test]
fn an_unknown_version_or_feature_is_refused() {
    for (byte, expected) in [(8, (3, 0)), (12, (1, 2))] {
        let disk = three_batches();
        let mut label = image(&disk)[0][..508].to_vec();
        label[byte] |= 2;
        label.extend(crc_fast::crc32_iscsi(&label).to_le_bytes());
        overwrite(&disk, LABELS[0], &label);
        assert!(
            matches!(refusal(&disk), OpenError::Unsupported { version, features } if (version, features) == expected)
        );
    }
}

#[test]
fn one_damaged_label_is_repaired() {
    let disk = three_batches();
    for label in [LABELS[0], LABELS[1], LABELS[0]] {
        overwrite(&disk, label, &[0; 4096]);
        assert_eq!(open(&disk).unwrap().stat(b"a").unwrap().unwrap().tag, [3; 16]);
    }
}

#[test]
fn a_store_without_labels_is_not_taken_for_blank() {
    let disk = SimDisk::new(4 * MIB, 0);
    open(&disk).unwrap();
    LABELS.into_iter().for_each(|label| overwrite(&disk, label, b"CUTTLEOSdamage"));
    assert!(matches!(refusal(&disk), OpenError::Corrupt { what: "label" }));
    LABELS.into_iter().for_each(|label| overwrite(&disk, label, &[0; 4096]));
    assert!(matches!(refusal(&disk), OpenError::Foreign));
}

#[test]
fn damage_before_the_last_batch_is_corruption() {
    for batch in [0, 1] {
        let disk = three_batches();
        overwrite(&disk, LOG + batch, b"rot");
        assert!(matches!(refusal(&disk), OpenError::Corrupt { what: "log" }));
    }
}

#[test]
fn damage_to_the_last_batch_is_a_torn_tail_and_an_unclean_stop() {
    let disk = three_batches();
    overwrite(&disk, LOG + 2, b"rot");
    let mut store = open(&disk).unwrap();
    assert_eq!((store.stat(b"a").unwrap().unwrap().tag, store.stopped_cleanly()), ([2; 16], false));
    store.close().unwrap();
    assert!(open(&disk).unwrap().stopped_cleanly());
    assert!(!open(&disk).unwrap().stopped_cleanly());
}

#[test]
fn damage_to_a_sealed_batch_is_corruption() {
    let disk = SimDisk::new(4 * MIB, 0);
    let mut store = open(&disk).unwrap();
    commit(&mut store, &disk, b"a", [Op::Tag([1; 16])]).unwrap();
    let written = [(); 2].map(|()| {
        store.seal();
        settle(&mut store, &disk).unwrap();
        store.counters().written_bytes
    });
    assert_eq!(written[0], written[1], "a second seal is free");
    overwrite(&disk, LOG, b"rot");
    assert!(matches!(refusal(&disk), OpenError::Corrupt { what: "log" }));
}

#[test]
fn a_transaction_beyond_a_limit_changes_nothing() {
    let disk = SimDisk::new(4 * MIB, 0);
    let mut store = open(&disk).unwrap();
    let (byte, long) = (noise(0, 1), noise(0, KEY_BYTES_MAX + 1));
    let cases = [
        ("object key", &long[..], vec![]),
        ("name", b"a", vec![Op::SetKey(long.clone(), byte.clone())]),
        ("value", b"a", vec![Op::SetAttribute(byte.clone(), noise(0, VALUE_BYTES_MAX + 1))]),
        ("write", b"a", vec![write(OBJECT_BYTES_MAX, &byte)]),
        ("overflow", b"a", vec![write(u64::MAX, &byte)]),
        ("size", b"a", vec![Op::Truncate(OBJECT_BYTES_MAX + 1)]),
        ("transaction", b"a", vec![write(0, &noise(0, MIB as usize)); 65]),
    ];
    for (name, object, ops) in cases {
        let error = store.submit(transaction(object, [Op::Tag([1; 16])].into_iter().chain(ops))).unwrap_err();
        assert!(matches!(error, Error::Limit { .. }) && !error.is_fatal(), "{name}");
    }
    assert!(store.list(b"", b"", 1).unwrap().is_empty() && store.is_idle());
    let to_the_limit = [write(OBJECT_BYTES_MAX - 1, &byte), Op::Zero { offset: 1, length: u64::MAX }];
    commit(&mut store, &disk, b"a", to_the_limit).unwrap();
    assert_eq!(
        store.stat(b"a").unwrap().map(|stat| (stat.size, stat.allocated)),
        Some((OBJECT_BYTES_MAX, 0))
    );
}
