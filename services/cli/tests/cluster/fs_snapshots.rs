//! Snapshots of filesystems, with real servers: taken under writers, mounted, copied and freed.

use std::cell::Cell;
use std::time::Duration;

use bytes::Bytes;
use cuttle_client::{Client, Config};
use cuttle_fs::{
    Change, Errno, Filesystem, Filesystems, FsVolumeError, Handle, NewFilesystem, NewInode, Options, ROOT,
};
use cuttle_model::limits::STRIPE_BYTES;
use futures::TryStreamExt;
use futures::future::join;
use rustix::process::Signal;

use crate::harness::{Dev, pattern};

const SIZE: u64 = 1 << 30;

async fn mount(client: &Client, name: &str) -> Filesystem {
    Filesystem::mount(client, name, Options::new("here")).await.unwrap()
}

async fn open(files: &Filesystem, name: &str) -> (u64, Handle) {
    let inode = match files.lookup(ROOT, name.as_bytes()).await {
        Err(Errno::NOENT) => files.create(ROOT, name.as_bytes(), NewInode::file(0o644)).await,
        found => found,
    };
    let inode = inode.unwrap().inode;
    (inode, files.open(inode).await.unwrap().handle)
}

async fn write(files: &Filesystem, name: &str, offset: u64, data: impl Into<Bytes>) {
    let (_, handle) = open(files, name).await;
    files.write(handle, offset, data.into()).await.unwrap();
    files.close(handle).await.unwrap();
}

async fn read(files: &Filesystem, name: &str, offset: u64) -> Bytes {
    let (_, handle) = open(files, name).await;
    let data = files.read(handle, offset, 1 << 20).await.unwrap();
    files.close(handle).await.unwrap();
    data
}

async fn wait_for(mut holds: impl AsyncFnMut() -> bool) {
    while !holds().await {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

#[test]
fn filesystems_have_snapshots() {
    let dev = Dev::start("--osds 1 --mds 2");
    commands_explain_themselves(&dev);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let cases = async {
        let client = &Client::connect(&Config::load(dev.config("admin")).unwrap()).await.unwrap();
        let filesystems = &Filesystems::new(client.clone());
        join(
            a_snapshot_keeps_its_moment(client, filesystems),
            it_is_one_cut_through_all_mounts(client, filesystems),
        )
        .await;
        a_successor_has_clients_flush_first(&dev, client, filesystems).await;
    };
    runtime.block_on(async { tokio::time::timeout(Duration::from_secs(240), cases).await.unwrap() });
}

fn commands_explain_themselves(dev: &Dev) {
    dev.run("fs create home --size 1Gi");
    dev.run("snapshot create home@monday");
    assert!(!dev.run("status").contains("no metadata server"));
    dev.fails("snapshot create home@monday", 1, "already has a snapshot");
    dev.fails("snapshot create home@a/b", 1, "not a snapshot's name");
    dev.fails("snapshot rollback home@monday", 1, "cuttle fs clone home@monday");
    dev.fails("fs clone home@sunday copy", 1, "has no snapshot");
    dev.fails("fs clone home@monday copy --size 1Mi", 1, "give at least that");
    dev.fails("fs clone home@monday home", 1, "already exists");
    dev.fails("fs delete home", 1, "has snapshots");
    assert_eq!(dev.json("fs clone home@monday copy")["origin"], "home@monday");
    assert_eq!(dev.json("snapshot list"), dev.json("snapshot list home"));
    assert_eq!(dev.json("snapshot list")[0]["type"], "filesystem");
    dev.run("snapshot delete home@monday");
    dev.fails("snapshot delete home@monday", 1, "has no snapshot");
    dev.run("fs delete home");
}

async fn a_snapshot_keeps_its_moment(client: &Client, filesystems: &Filesystems) {
    let info = filesystems.create(&NewFilesystem::new("work", SIZE)).await.unwrap();
    let (files, data, start) = (mount(client, "work").await, pattern(9000), STRIPE_BYTES - 4000);
    for name in ["changed", "cut", "removed"] {
        write(&files, name, start, data.clone()).await;
    }
    // This is still in the client's buffer.
    files.append(open(&files, "open").await.1, "unsynced".into()).await.unwrap();
    filesystems.create_snapshot("work", "first").await.unwrap();
    write(&files, "changed", start, "second").await;
    write(&files, "changed", 0, "in a hole").await;
    let mut cut = Change::default();
    cut.size = Some(start + 5);
    files.set_attributes(open(&files, "cut").await.0, cut).await.unwrap();
    files.unlink(ROOT, b"removed").await.unwrap();
    write(&files, "new", 0, "new").await;
    filesystems.create_snapshot("work", "second").await.unwrap();
    write(&files, "changed", start, "latest").await;
    files.flush().await.unwrap();

    let is_first = async |files: &Filesystem| {
        for name in ["changed", "cut", "removed"] {
            assert_eq!(read(files, name, start).await, data, "{name}");
        }
        assert_eq!(read(files, "changed", 0).await[..9], [0; 9]);
        assert_eq!(read(files, "open", 0).await, "unsynced");
        assert_eq!(files.lookup(ROOT, b"new").await, Err(Errno::NOENT));
    };
    let (first, second) = (mount(client, "work@first").await, mount(client, "work@second").await);
    is_first(&first).await;
    assert_eq!(first.unlink(ROOT, b"cut").await, Err(Errno::ROFS));
    assert_eq!(read(&second, "changed", start).await[..6], *b"second");
    assert_eq!(read(&second, "cut", start).await, data[..5]);
    let refused = filesystems.delete_snapshot("work", "second").await;
    assert!(matches!(refused, Err(FsVolumeError::Mounted { .. })), "{refused:?}");
    second.unmount().await.unwrap();
    filesystems.delete_snapshot("work", "second").await.unwrap();
    first.unmount().await.unwrap();

    // The snapshot stays for as long as the copy needs it.
    filesystems.restore("work", "first", &NewFilesystem::new("restored", SIZE)).await.unwrap();
    filesystems.delete_snapshot("work", "first").await.unwrap();
    let restored = mount(client, "restored").await;
    is_first(&restored).await;
    write(&restored, "changed", start, "copied").await;
    restored.unmount().await.unwrap();
    assert_eq!(read(&files, "changed", start).await[..6], *b"latest");

    let objects = client.objects(info.pool_id, info.namespace);
    // Two of `changed`, and one each of `cut`, `open` and `new`.
    wait_for(async || objects.list().try_collect::<Vec<_>>().await.unwrap().len() == 5).await;
    wait_for(async || client.list_records("volume/work@").await.unwrap().is_empty()).await;
    assert_eq!(files.counters().sessions_lost, 0);
    files.unmount().await.unwrap();

    filesystems.create_snapshot("work", "last").await.unwrap();
    filesystems.delete_later("work").await.unwrap();
    let last = mount(client, "work@last").await;
    assert_eq!(read(&last, "new", 0).await, "new");
    last.unmount().await.unwrap();
    filesystems.delete_snapshot("work", "last").await.unwrap();
    wait_for(async || client.list_records("volume/work").await.unwrap().is_empty()).await;
    assert_eq!(objects.list().try_collect::<Vec<_>>().await.unwrap(), []);
}

/// Two mounts count in turns, each in place in a file of its own.
async fn it_is_one_cut_through_all_mounts(client: &Client, filesystems: &Filesystems) {
    filesystems.create(&NewFilesystem::new("turns", SIZE)).await.unwrap();
    let (mounts, count) = ([mount(client, "turns").await, mount(client, "turns").await], Cell::new(0_u64));
    let names = ["even", "odd"];
    let handles = [open(&mounts[0], names[0]).await.1, open(&mounts[1], names[1]).await.1];
    let counting = async {
        loop {
            let (number, side) = (count.get(), count.get() as usize % 2);
            mounts[side].write(handles[side], 0, number.to_be_bytes().to_vec().into()).await.unwrap();
            mounts[side].sync(handles[side]).await.unwrap();
            count.set(number + 1);
        }
    };
    let snapshots = async {
        wait_for(async || count.get() > 2).await;
        for round in 0..3 {
            let before = count.get();
            filesystems.create_snapshot("turns", &round.to_string()).await.unwrap();
            let after = count.get();
            wait_for(async || count.get() > after + 4).await;
            let (files, mut numbers) = (mount(client, &format!("turns@{round}")).await, Vec::new());
            for name in names {
                numbers.push(u64::from_be_bytes(read(&files, name, 0).await[..].try_into().unwrap()));
            }
            assert_eq!(numbers[0].abs_diff(numbers[1]), 1, "{numbers:?}");
            assert!(
                (before - 1..=after).contains(&numbers[0].max(numbers[1])),
                "{before} {numbers:?} {after}"
            );
            files.unmount().await.unwrap();
        }
    };
    tokio::select! {
        () = counting => {}
        () = snapshots => {}
    }
}

/// The servers die with the request on record, and without having heard of the last write.
async fn a_successor_has_clients_flush_first(dev: &Dev, client: &Client, filesystems: &Filesystems) {
    filesystems.create(&NewFilesystem::new("heir", SIZE)).await.unwrap();
    let files = mount(client, "heir").await;
    let (_, handle) = open(&files, "file").await;
    files.append(handle, "synced, ".into()).await.unwrap();
    files.sync(handle).await.unwrap();
    let signal = |signal| ["mds.0", "mds.1"].map(|server| dev.signal(server, signal));
    signal(Signal::STOP);
    files.append(handle, "unsynced".into()).await.unwrap();
    let kill = async {
        wait_for(async || filesystems.list_snapshots().await.unwrap().iter().any(|it| it.name == "late"))
            .await;
        signal(Signal::KILL);
    };
    join(filesystems.create_snapshot("heir", "late"), kill).await.0.unwrap();
    assert_eq!(read(&mount(client, "heir@late").await, "file", 0).await, "synced, unsynced");
}
