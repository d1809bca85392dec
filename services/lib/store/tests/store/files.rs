//! The store on a real file, driven by its eventfd.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use cuttle_store::{FileDevice, OpenError, Options, Store};
use rustix::event::{PollFd, PollFlags, poll};

use crate::support::{CLUSTER, MIB, STORE, join, noise, transaction, write};

/// Polls only when the descriptor says so, and so hangs if a completion is not signalled.
fn settle(store: &mut Store<FileDevice>) {
    store.poll().unwrap();
    while !store.is_idle() {
        while poll(&mut [PollFd::new(store, PollFlags::IN)], None) == Err(rustix::io::Errno::INTR) {}
        store.poll().unwrap();
    }
}

fn open(path: &Path, size: Option<u64>) -> Result<Store<FileDevice>, OpenError> {
    Store::open(FileDevice::open(path, size)?, CLUSTER, STORE, Options::small())
}

#[test]
fn writes_survive_a_restart_with_either_way_of_doing_io() {
    for open_device in [FileDevice::open, FileDevice::open_without_io_uring] {
        let folder = tempfile::tempdir().unwrap();
        let open = || {
            let device = open_device(&folder.path().join("store"), Some(64 * MIB)).unwrap();
            Store::open(device, CLUSTER, STORE, Options::small()).unwrap()
        };
        let (mut store, data) = (open(), |number: u16| noise(number.into(), 1 + usize::from(number) * 100));
        for number in 0..400_u16 {
            store.submit(transaction(&number.to_be_bytes(), [write(0, &data(number))])).unwrap();
            if number % 50 == 49 {
                settle(&mut store);
            }
        }
        assert!(store.durable().0 == 400 && store.counters().checkpoints > 1);
        drop(store);

        // More reads at once than the kernel's queue holds.
        let mut store = open();
        let ids: Vec<_> =
            (0..400_u16).map(|number| store.read(&number.to_be_bytes(), 0..MIB).unwrap()).collect();
        settle(&mut store);
        let mut results: Vec<_> =
            std::iter::from_fn(|| store.take_read()).map(|(id, read)| (id, join(&read))).collect();
        results.sort();
        assert!(results.into_iter().eq(ids.into_iter().zip((0..400).map(data))));
    }
}

#[test]
fn a_store_in_use_is_refused_until_it_is_dropped() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("store");
    let store = open(&path, Some(8 * MIB)).unwrap();
    assert!(matches!(open(&path, Some(8 * MIB)), Err(OpenError::InUse { .. })));
    drop(store);
    assert_eq!(open(&path, None).unwrap().label().store, STORE);
}

#[test]
fn what_is_not_a_blank_disk_is_refused_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("letter");
    assert!(matches!(open(&path, None), Err(OpenError::Path { .. })) && !path.exists());
    assert!(matches!(open(folder.path(), Some(8 * MIB)), Err(OpenError::NotADisk { .. })));
    assert!(matches!(open(&path, Some(MIB)), Err(OpenError::TooSmall { .. })) && !path.exists());
    for length in [10, 5 << 20] {
        std::fs::write(&path, noise(0, length)).unwrap();
        assert!(matches!(open(&path, Some(8 * MIB)), Err(OpenError::TooSmall { .. } | OpenError::Foreign)));
        assert!(std::fs::read(&path).unwrap() == noise(0, length));
    }
}

#[test]
fn a_store_is_sparse_and_follows_its_file_up_but_not_down() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("store");
    let capacity = open(&path, Some(64 * MIB)).unwrap().space().capacity;
    let file = std::fs::File::options().write(true).open(&path).unwrap();
    assert!(file.metadata().unwrap().blocks() * 512 < 8 * MIB);
    file.set_len(128 * MIB).unwrap();
    assert_eq!(open(&path, None).unwrap().space().capacity, capacity + 64 * MIB);
    file.set_len(64 * MIB).unwrap();
    assert!(matches!(open(&path, None), Err(OpenError::TooSmall { needed, .. }) if needed == 128 * MIB));
}
