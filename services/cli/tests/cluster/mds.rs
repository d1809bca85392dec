//! Metadata servers as real processes: fencing a frozen one, moving a volume, and erasing what is deleted.

use std::time::Duration;

use cuttle_client::{Client, Config};
use cuttle_fs::{Filesystem, Filesystems, NewFilesystem, NewInode, Options, ROOT};
use cuttle_model::{Namespace, PoolId};
use futures::StreamExt;
use futures::future::try_join_all;
use rustix::process::Signal;

use crate::harness::Dev;

const PAUSE: Duration = Duration::from_millis(50);

/// How many volumes each server has, by its name.
async fn spread(client: &Client) -> Vec<usize> {
    let servers = cuttle_mds::servers(client).await.unwrap();
    servers.into_iter().map(|server| server.report.map_or(0, |report| report.volumes.len())).collect()
}

async fn count_objects(client: &Client, pool: PoolId, namespace: u64) -> usize {
    client.objects(pool, Namespace(namespace)).list().map(Result::unwrap).count().await
}

async fn make_directories(mounts: &[Filesystem], made: &mut u64) {
    *made += 1;
    let name = made.to_string();
    let making = mounts.iter().map(|files| files.create(ROOT, name.as_bytes(), NewInode::directory(0o755)));
    try_join_all(making).await.unwrap();
}

async fn scenario(dev: &Dev, client: &Client) {
    while spread(client).await.len() < 2 {
        tokio::time::sleep(PAUSE).await;
    }
    let (filesystems, mut mounts, mut made) = (Filesystems::new(client.clone()), Vec::new(), 0);
    for name in ["one", "two"] {
        filesystems.create(&NewFilesystem::new(name, 1 << 30)).await.unwrap();
        let mut options = Options::new("here");
        options.defer = false;
        mounts.push(Filesystem::mount(client, name, options).await.unwrap());
    }

    // The frozen server wakes with requests in its sockets that its successor has already run.
    let frozen = format!("mds.{}", spread(client).await.iter().position(|&count| count > 0).unwrap());
    dev.signal(&frozen, Signal::STOP);
    make_directories(&mounts, &mut made).await;
    dev.signal(&frozen, Signal::CONT);
    while !spread(client).await.contains(&0) {
        tokio::time::sleep(PAUSE).await;
    }
    while spread(client).await != [1, 1] {
        for _ in 0..10 {
            make_directories(&mounts, &mut made).await;
            // Calls that go together make a load however slow the machine is.
            try_join_all(mounts.iter().cycle().take(64).map(Filesystem::space)).await.unwrap();
            tokio::time::sleep(PAUSE).await;
        }
    }
    make_directories(&mounts, &mut made).await;
    for (name, files) in ["one", "two"].into_iter().zip(mounts) {
        assert_eq!(files.counters().sessions_lost, 0);
        files.unmount().await.unwrap();
        let files = Filesystem::mount(client, name, Options::new("there")).await.unwrap();
        assert_eq!(u64::from(files.attributes(ROOT).await.unwrap().links), 2 + made);
        files.unmount().await.unwrap();
    }

    let (pool, data) = (client.pool("default").unwrap(), filesystems.show("one").await.unwrap().namespace.0);
    let files = Filesystem::mount(client, "one", Options::new("here")).await.unwrap();
    for name in [b"kept", b"gone"] {
        let inode = files.create(ROOT, name, NewInode::file(0o644)).await.unwrap().inode;
        let handle = files.open(inode).await.unwrap().handle;
        for offset in [0, 1 << 40] {
            files.write(handle, offset, "data".into()).await.unwrap();
        }
        files.sync(handle).await.unwrap();
        files.close(handle).await.unwrap();
    }
    assert_eq!(count_objects(client, pool, data).await, 4);
    // Deleting needs the journal, which must therefore pass a pool's quota.
    dev.run("pool update default --quota 1");
    while !client.map().pools[&pool].over_quota {
        tokio::time::sleep(PAUSE).await;
    }
    files.unlink(ROOT, b"gone").await.unwrap();
    files.unmount().await.unwrap();
    while count_objects(client, pool, data).await != 2 {
        tokio::time::sleep(PAUSE).await;
    }

    let assignment = format!("mds/volume/{data}");
    let metadata = client.get_record(&assignment).await.unwrap().record.unwrap().holding.unwrap().namespace;
    assert!(metadata != data && count_objects(client, pool, metadata).await > 0);
    filesystems.delete("one").await.unwrap();
    assert_eq!(
        (count_objects(client, pool, data).await, count_objects(client, pool, metadata).await),
        (0, 0)
    );
    assert_eq!(client.get_record(&assignment).await.unwrap().record, None);
    assert_eq!(client.list_records("volume/one").await.unwrap(), []);
}

#[test]
fn volumes_leave_a_frozen_server_move_back_under_load_and_are_erased() {
    let dev = Dev::start("--osds 1 --mds 2");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let client = Client::connect(&Config::load(dev.config("admin")).unwrap()).await.unwrap();
        tokio::time::timeout(Duration::from_secs(240), scenario(&dev, &client)).await.unwrap();
    });
}

#[test]
fn status_says_when_filesystems_have_no_server() {
    let dev = Dev::start("--osds 1 --mds 0");
    let is_missed = || dev.run("status").contains("no metadata server answers");
    assert!(!is_missed());
    dev.run("fs create home");
    assert!(is_missed());
}
