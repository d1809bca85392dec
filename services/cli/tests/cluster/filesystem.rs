//! `cuttle fs`, and `cuttle-fs` as a program uses it. One cluster serves every case, each on its own volume.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use cuttle_client::{Client, Config};
use cuttle_fs::{
    Change, Errno, FallocateFlags, Filesystem, Filesystems, Handle, Lock, LockKind, MountError,
    NewFilesystem, NewInode, Options, ROOT, RenameFlags,
};
use cuttle_model::limits::STRIPE_BYTES;
use cuttle_transport::{Identity, VolumeGrant};
use futures::future::join;
use rustix::process::Signal;

use crate::harness::{Dev, pattern};
use crate::library::connect_as;

struct Volume<'a> {
    client: &'a Client,
    name: &'static str,
}

impl<'a> Volume<'a> {
    async fn new(client: &'a Client, name: &'static str, size: u64) -> Self {
        eprintln!("case: {name}");
        Filesystems::new(client.clone()).create(&NewFilesystem::new(name, size)).await.unwrap();
        Self { client, name }
    }

    async fn mount(&self) -> Filesystem {
        self.mount_with(|_| ()).await
    }

    async fn mount_with(&self, tune: impl FnOnce(&mut Options)) -> Filesystem {
        let mut options = Options::new("here");
        tune(&mut options);
        Filesystem::mount(self.client, self.name, options).await.unwrap()
    }
}

async fn create(files: &Filesystem, name: &[u8]) -> (u64, Handle) {
    let inode = files.create(ROOT, name, NewInode::file(0o644)).await.unwrap().inode;
    (inode, files.open(inode).await.unwrap().handle)
}

async fn open(files: &Filesystem, name: &[u8]) -> Handle {
    files.open(files.lookup(ROOT, name).await.unwrap().inode).await.unwrap().handle
}

async fn names(files: &Filesystem, directory: u64) -> Vec<Bytes> {
    let (mut names, mut cookie) = (Vec::new(), 0);
    loop {
        let page = files.read_directory(directory, cookie, 7).await.unwrap();
        let Some(last) = page.last() else { return names.split_off(2) };
        cookie = last.cookie;
        names.extend(page.into_iter().map(|entry| entry.name));
    }
}

fn sized(size: u64) -> Change {
    let mut change = Change::default();
    change.size = Some(size);
    change
}

#[test]
fn filesystems_serve_their_clients() {
    let dev = Dev::start("--osds 1 --mds 2");
    commands_manage_volumes(&dev);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let cases = async {
        let client = &Client::connect(&Config::load(dev.config("admin")).unwrap()).await.unwrap();
        unsynced_changes_show_on_another_client(Volume::new(client, "coherent", 1 << 30).await).await;
        bad_input_gets_its_errno(Volume::new(client, "errors", 1 << 20).await).await;
        appends_and_locks_are_shared(Volume::new(client, "shared", 1 << 30).await).await;
        a_successor_finishes_what_was_answered(Volume::new(client, "resumed", 1 << 30).await).await;
        each_mechanism_saves_round_trips(Volume::new(client, "fast", 1 << 30).await).await;
        a_scoped_client_reaches_only_its_volume(&dev, Volume::new(client, "scoped", 1 << 30).await).await;
        an_evicted_mount_never_writes_again(Volume::new(client, "evicted", 1 << 30).await).await;
        a_failover_shows_as_a_pause(&dev, Volume::new(client, "failover", 1 << 30).await).await;
    };
    runtime.block_on(async { tokio::time::timeout(Duration::from_secs(240), cases).await.unwrap() });
}

fn commands_manage_volumes(dev: &Dev) {
    dev.run("fs create home --size 1Gi");
    dev.run("volume create disk --size 1Gi");
    dev.fails("fs create home", 1, "already exists");
    dev.fails("fs create disk", 1, "is a block volume");
    dev.fails("fs resize home --size 1Mi", 1, "cannot shrink");
    dev.run("fs resize home --size 2Gi");
    assert_eq!(dev.json("fs show home")["size"], 2_u64 << 30);
    for (kind, name) in [("fs", "home"), ("volume", "disk")] {
        let all = dev.json(&format!("{kind} list"));
        assert_eq!(all.as_array().unwrap().iter().map(|one| &one["name"]).collect::<Vec<_>>(), [name]);
    }
    dev.run("fs delete home");
    dev.fails("fs show home", 1, "there is no filesystem");
}

async fn unsynced_changes_show_on_another_client(volume: Volume<'_>) {
    let (one, two) = (volume.mount().await, volume.mount().await);
    assert_eq!(two.lookup(ROOT, b"\xff").await, Err(Errno::NOENT));
    let ((inode, writer), data) = (create(&one, b"\xff").await, Bytes::from(pattern(9000)));
    let start = STRIPE_BYTES - 4000;
    one.write(writer, start, data.clone()).await.unwrap();
    assert_eq!(two.lookup(ROOT, b"\xff").await.unwrap().size, start + 9000);
    let reader = open(&two, b"\xff").await;
    assert_eq!(two.read(reader, start, 1 << 20).await.unwrap(), data);

    one.set_attributes(inode, sized(start + 10)).await.unwrap();
    one.set_attributes(inode, sized(start + 9000)).await.unwrap();
    one.allocate(writer, start, 5, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE).await.unwrap();
    let expected = [&[0; 5], &data[5..10], &[0; 8990]].concat();
    assert!(!two.revalidate(inode).await.unwrap());
    assert_eq!(two.read(reader, start, 1 << 20).await.unwrap(), expected);

    one.rename(ROOT, b"\xff", ROOT, b"moved", RenameFlags::empty()).await.unwrap();
    assert_eq!(names(&two, ROOT).await, ["moved"]);
    one.close(writer).await.unwrap();
    one.unlink(ROOT, b"moved").await.unwrap();
    one.unmount().await.unwrap();
    assert_eq!(two.lookup(ROOT, b"moved").await, Err(Errno::NOENT));
    assert_eq!(two.read(reader, start, 1 << 20).await.unwrap(), expected);
    assert_eq!(two.attributes(inode).await.unwrap().links, 0);
    two.unmount().await.unwrap();
}

async fn bad_input_gets_its_errno(volume: Volume<'_>) {
    let (files, plain) = (volume.mount().await, RenameFlags::empty());
    let outer = files.create(ROOT, b"outer", NewInode::directory(0o755)).await.unwrap().inode;
    let inner = files.create(outer, b"inner", NewInode::directory(0o755)).await.unwrap().inode;
    assert_eq!(files.create(ROOT, &[b'x'; 256], NewInode::file(0)).await, Err(Errno::NAMETOOLONG));
    assert_eq!(files.create(ROOT, b"outer", NewInode::file(0)).await, Err(Errno::EXIST));
    assert_eq!(files.rename(ROOT, b"outer", inner, b"loop", plain).await, Err(Errno::INVAL));
    assert_eq!(files.remove_directory(ROOT, b"outer").await, Err(Errno::NOTEMPTY));
    assert_eq!(files.unlink(outer, b"inner").await, Err(Errno::ISDIR));

    let (_, handle) = create(&files, b"large").await;
    assert_eq!(files.write(handle, u64::MAX, "a".into()).await, Err(Errno::FBIG));
    files.append(handle, pattern(1 << 20).into()).await.unwrap();
    assert_eq!(files.append(handle, "a".into()).await, Err(Errno::DQUOT));
    files.write(handle, 0, "an overwrite".into()).await.unwrap();
    assert_eq!(files.resolve(ROOT, b"large/below").await, Err(Errno::NOTDIR));

    let reader = volume.mount_with(|options| options.read_only = true).await;
    assert_eq!(reader.unlink(ROOT, b"large").await, Err(Errno::ROFS));
    let mut alone = Options::new("there");
    alone.exclusive = true;
    let refused = Filesystem::mount(volume.client, volume.name, alone).await;
    assert!(matches!(refused, Err(MountError::Exclusive { .. })), "{refused:?}");
    reader.unmount().await.unwrap();
    files.unmount().await.unwrap();
}

async fn appends_and_locks_are_shared(volume: Volume<'_>) {
    let (one, two) = (volume.mount().await, volume.mount().await);
    let ((inode, first), second) = (create(&one, b"log").await, open(&two, b"log").await);
    let append = async |files: &Filesystem, handle, bytes: std::ops::Range<u8>| {
        for byte in bytes {
            files.append(handle, vec![byte].into()).await.unwrap();
            files.sync(handle).await.unwrap();
        }
    };
    join(append(&one, first, 0..10), append(&two, second, 10..20)).await;
    let mut log = one.read(first, 0, 100).await.unwrap().to_vec();
    log.sort_unstable();
    assert_eq!(log, Vec::from_iter(0..20));

    let lock = Lock { owner: 1, flock: false, kind: LockKind::Exclusive, start: 5, end: 9, pid: 0 };
    one.lock(first, lock).await.unwrap();
    assert_eq!(two.lock(second, lock).await, Err(Errno::AGAIN));
    assert_eq!(two.test_lock(inode, lock).await.unwrap().map(|held| held.start..held.end), Some(5..9));
    assert_eq!(two.wait_for_lock(second, lock, async {}).await, Err(Errno::INTR));
    let (granted, closed) =
        join(two.wait_for_lock(second, lock, std::future::pending()), one.close(first)).await;
    assert_eq!((granted, closed), (Ok(()), Ok(())));
    one.unmount().await.unwrap();
    two.unmount().await.unwrap();
}

async fn a_successor_finishes_what_was_answered(volume: Volume<'_>) {
    let first = volume.mount_with(|options| options.keep_ledger = true).await;
    let (_, handle) = create(&first, b"log").await;
    first.flush().await.unwrap();
    let created = first.tagged(7).create(ROOT, b"new", NewInode::file(0o600)).await.unwrap();
    first.tagged(8).append(handle, "once".into()).await.unwrap();
    let (ledger, before) = (first.ledger().unwrap().unwrap(), first.counters());
    assert!(before.deferred > 0 && before.object_writes == 0, "nothing was left to the successor");
    drop(first);

    let second = Filesystem::resume(volume.client, &ledger).await.unwrap();
    assert_eq!(second.tagged(7).create(ROOT, b"new", NewInode::file(0o600)).await, Ok(created));
    second.tagged(8).append(handle, "once".into()).await.unwrap();
    second.sync(handle).await.unwrap();
    second.unmount().await.unwrap();
    let other = volume.mount().await;
    assert_eq!(other.read(open(&other, b"log").await, 0, 100).await.unwrap(), "once");
    assert_eq!(other.lookup(ROOT, b"new").await, Ok(created));
    other.unmount().await.unwrap();
}

async fn each_mechanism_saves_round_trips(volume: Volume<'_>) {
    let writer = volume.mount_with(|options| options.cache_entries = 20).await;
    let mut deepest = ROOT;
    for _ in 0..5 {
        deepest = writer.create(deepest, b"d", NewInode::directory(0o755)).await.unwrap().inode;
    }
    let expected: BTreeSet<Bytes> = (0..100).map(|number| number.to_string().into()).collect();
    for name in &expected {
        writer.create(deepest, name, NewInode::file(0o644)).await.unwrap();
    }
    writer.flush().await.unwrap();
    assert_eq!(BTreeSet::from_iter(names(&writer, deepest).await), expected);
    let counters = writer.counters();
    assert!(counters.deferred >= 100 && counters.cache_evictions > 0, "{counters:?}");
    writer.unmount().await.unwrap();

    for (is_on, cold, warm) in [(true, 1, 1), (false, 6, 7)] {
        let tune = |options: &mut Options| {
            options.whole_paths = is_on;
            options.prefetch_threshold *= u32::from(is_on);
        };
        let reader = volume.mount_with(tune).await;
        reader.resolve(ROOT, b"d/d/d/d/d/0").await.unwrap();
        assert_eq!(reader.counters().lookups, cold);
        for _ in 0..11 {
            reader.lookup(deepest, b"0").await.unwrap();
        }
        // Its answer comes behind the fragment.
        reader.space().await.unwrap();
        reader.lookup(deepest, b"99").await.unwrap();
        assert_eq!((reader.counters().lookups, reader.counters().prefetches), (warm, is_on.into()));
        reader.unmount().await.unwrap();

        let reader = volume.mount_with(tune).await;
        for name in &expected {
            reader.lookup(deepest, name).await.unwrap();
        }
        let lookups = reader.counters().lookups;
        assert!(if is_on { lookups < 50 } else { lookups == 100 }, "{lookups}");
        reader.unmount().await.unwrap();
    }
}

async fn a_scoped_client_reaches_only_its_volume(dev: &Dev, volume: Volume<'_>) {
    let namespace = Filesystems::new(volume.client.clone()).show(volume.name).await.unwrap().namespace;
    let identity = Identity::client("app", [VolumeGrant { name: volume.name.into(), namespace }]);
    let client = &connect_as(dev, &identity).await.client().clone();

    let files = Volume { client, ..volume }.mount().await;
    let (_, handle) = create(&files, b"own").await;
    files.append(handle, "data".into()).await.unwrap();
    files.unmount().await.unwrap();
    let refused = Filesystem::mount(client, "shared", Options::new("app")).await.unwrap_err();
    assert!(refused.to_string().contains("does not cover"), "{refused}");
}

async fn a_failover_shows_as_a_pause(dev: &Dev, volume: Volume<'_>) {
    let files = volume.mount().await;
    let (inode, handle) = create(&files, b"log").await;
    let lock = Lock { owner: 1, flock: true, kind: LockKind::Exclusive, start: 0, end: u64::MAX, pid: 0 };
    files.lock(handle, lock).await.unwrap();
    files.append(handle, "before".into()).await.unwrap();
    files.rename(ROOT, b"log", ROOT, b"moved", RenameFlags::empty()).await.unwrap();
    ["mds.0", "mds.1"].into_iter().for_each(|daemon| dev.signal(daemon, Signal::KILL));
    files.append(handle, " and after".into()).await.unwrap();
    files.sync(handle).await.unwrap();

    let other = volume.mount().await;
    assert_eq!(names(&other, ROOT).await, ["moved"]);
    assert_eq!(other.read(open(&other, b"moved").await, 0, 100).await.unwrap(), "before and after");
    assert!(other.test_lock(inode, lock).await.unwrap().is_some());
    assert_eq!(files.counters().sessions_lost, 0);
}

async fn an_evicted_mount_never_writes_again(volume: Volume<'_>) {
    let other = Filesystem::mount(volume.client, volume.name, Options::new("there")).await.unwrap();
    let (live, dead) = (volume.mount().await, volume.mount_with(|options| options.keep_ledger = true).await);
    let ((_, handle), ledger) = (create(&live, b"file").await, dead.ledger().unwrap().unwrap());
    live.write(handle, 0, "kept".into()).await.unwrap();
    live.sync(handle).await.unwrap();
    drop(dead);

    Filesystems::new(volume.client.clone()).evict(volume.name, "here").await.unwrap();
    let late = async { live.write(handle, 0, "late".into()).await.and(live.sync(handle).await) };
    assert_eq!(late.await, Err(Errno::IO));
    assert_eq!(live.space().await.err(), Some(Errno::IO));
    assert!(live.has_ended() && !other.has_ended());
    let resumed = Filesystem::resume(volume.client, &ledger).await;
    assert!(matches!(resumed, Err(MountError::Refused { cause, .. }) if cause.contains("evicted")));
    for files in [other, volume.mount().await] {
        assert_eq!(files.read(open(&files, b"file").await, 0, 9).await.unwrap(), "kept");
        files.unmount().await.unwrap();
    }
}
