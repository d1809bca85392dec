//! What a failing disk does to a running store.

use cuttle_store::sim::SimDisk;
use cuttle_store::{Error, Op, Piece, Store};

use crate::support::*;

fn restart(store: Store<SimDisk>, disk: &SimDisk) -> Store<SimDisk> {
    store.close().unwrap();
    open(disk).unwrap()
}

#[test]
fn a_partial_overwrite_leaves_the_rest_of_a_bad_block_damaged() {
    for harm in [SimDisk::rot_data_block, SimDisk::break_data_block] {
        let disk = SimDisk::new(4 * MIB, 0);
        let mut store = open(&disk).unwrap();
        commit(&mut store, &disk, b"a", [write(0, &noise(1, 4096))]).unwrap();
        store = restart(store, &disk);
        assert!(harm(&disk));
        assert_eq!(read(&mut store, &disk, b"a").unwrap(), [Piece::Damaged { offset: 0, length: 4096 }]);

        commit(&mut store, &disk, b"a", [write(100, &noise(2, 50))]).unwrap();
        let expected = [
            Piece::Damaged { offset: 0, length: 100 },
            Piece::Data { offset: 100, data: noise(2, 50) },
            Piece::Damaged { offset: 150, length: 3946 },
        ];
        assert_eq!(read(&mut store, &disk, b"a").unwrap(), expected);
        store = restart(store, &disk);
        assert_eq!(read(&mut store, &disk, b"a").unwrap(), expected);

        commit(&mut store, &disk, b"a", [write(0, &noise(3, 4096))]).unwrap();
        assert_eq!(join(&read(&mut restart(store, &disk), &disk, b"a").unwrap()), noise(3, 4096));
    }
}

#[test]
fn a_lost_write_reads_as_damage_and_not_as_the_old_data() {
    let disk = SimDisk::new(4 * MIB, 0);
    let mut store = open(&disk).unwrap();
    commit(&mut store, &disk, b"a", [write(0, &noise(1, 16 << 10)), Op::Remove]).unwrap();
    store = restart(store, &disk);
    disk.misdirect_next_write();
    commit(&mut store, &disk, b"a", [write(0, &noise(2, 16 << 10))]).unwrap();
    assert_eq!(read(&mut store, &disk, b"a").unwrap(), [Piece::Damaged { offset: 0, length: 16 << 10 }]);
}

#[test]
fn a_failed_sync_stops_the_store_without_acknowledging() {
    for length in [100, 64 << 10] {
        let disk = SimDisk::new(4 * MIB, 0);
        let mut store = open(&disk).unwrap();
        let before = commit(&mut store, &disk, b"a", [Op::Tag([1; 16])]).unwrap();
        disk.fail_next_sync();
        let error = commit(&mut store, &disk, b"a", [write(0, &noise(1, length))]).unwrap_err();
        assert!(matches!(error, Error::Io { .. }) && error.is_fatal());
        assert!(
            matches!(store.poll(), Err(Error::Stopped)) && matches!(store.stat(b"a"), Err(Error::Stopped))
        );
        assert_eq!(store.durable(), before);
    }
}

#[test]
fn what_is_replayed_after_a_failed_sync_is_made_durable() {
    let disk = SimDisk::new(4 * MIB, 0);
    let mut store = open(&disk).unwrap();
    disk.fail_next_sync();
    commit(&mut store, &disk, b"a", [write(0, &noise(1, 100))]).unwrap_err();
    for stop in [SimDisk::crash, SimDisk::power_loss] {
        stop(&disk);
        assert_eq!(join(&read(&mut open(&disk).unwrap(), &disk, b"a").unwrap()), noise(1, 100));
    }
}
