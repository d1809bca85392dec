//! Erasure-coded and compressed pools, under volumes, filesystems and buckets, and through the loss of disks.

use std::fs;
use std::time::Duration;

use bytes::Bytes;
use cuttle_accounts::{Accounts, Actor, Meters, UserSettings};
use cuttle_block::{Access, Volumes};
use cuttle_buckets::{Buckets, Condition, Description, Digest, Settings, Target};
use cuttle_client::{Client, Config};
use cuttle_fs::{Filesystem, NewInode, Options, ROOT};
use futures::TryStreamExt;
use rand::{RngCore, SeedableRng};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Dev, eventually, is_running, pattern};

const MIB: usize = 1 << 20;

/// Bytes that do not compress.
fn random(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    rand::rngs::StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

fn with_client<T>(dev: &Dev, work: impl AsyncFnOnce(Client) -> T) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let work =
        async { work(Client::connect(&Config::load(dev.config("admin")).unwrap()).await.unwrap()).await };
    runtime.block_on(async { tokio::time::timeout(Duration::from_secs(120), work).await.unwrap() })
}

fn pool(dev: &Dev, name: &str) -> Value {
    dev.json("df")["pools"].as_array().unwrap().iter().find(|pool| pool["name"] == name).unwrap().clone()
}

/// Logical, stored and raw bytes.
fn bytes(dev: &Dev, name: &str) -> [usize; 3] {
    let pool = pool(dev, name);
    ["logical_bytes", "stored_bytes", "raw_bytes"].map(|field| pool[field].as_u64().unwrap() as usize)
}

fn export(dev: &Dev, volume: &str) -> Vec<u8> {
    dev.pipe(&format!("volume export {volume} -"), b"")
}

fn destroy(dev: &Dev, osd: u32) {
    let pid = dev.pid(&format!("osd.{osd}"));
    dev.signal(&format!("osd.{osd}"), Signal::KILL);
    eventually("the OSD is dead", || !is_running(pid));
    fs::remove_file(dev.dir().join(format!("osd.{osd}/block"))).unwrap();
}

#[test]
fn a_coded_pool_holds_every_kind_of_data_in_less_space() {
    let dev = Dev::start("--gateways 0");
    codes_that_do_not_fit_and_changes_of_code_are_refused(&dev);
    dev.run("pool create packed --compression zstd");
    dev.pipe("volume import - text --pool packed", &pattern(4 * MIB));
    let image = random(0, 8 * MIB);
    dev.pipe("volume import - disk --pool cold", &image);
    eventually("random data takes 3/2 of its size", || bytes(&dev, "cold") == [8 * MIB, 8 * MIB, 12 * MIB]);
    eventually("64 KiB of text take a block", || bytes(&dev, "packed") == [4 * MIB, MIB / 4, 3 * MIB / 4]);
    dev.run("pool update packed --compression none");
    dev.pipe("volume import - plain --pool packed", &pattern(MIB));
    dev.run("pool update cold --compression lz4");

    volumes_have_snapshots_clones_and_a_trash(&dev, image);
    filesystems_keep_their_metadata_in_the_companion(&dev);
    buckets_keep_their_index_in_the_companion(&dev);
    eventually("only new data is plain", || bytes(&dev, "packed")[..2] == [5 * MIB, 5 * MIB / 4]);
    assert!(export(&dev, "text") == pattern(4 * MIB));
    assert_eq!(dev.json("pool scrub cold --wait")["repairs"], 0);
}

fn codes_that_do_not_fit_and_changes_of_code_are_refused(dev: &Dev) {
    dev.fails("pool create cold --erasure 4+2", 1, "4+2 needs 6 hosts, and the cluster has 3");
    dev.fails("pool create cold --erasure 2+1 --device-class tape", 1, "\"tape\", and the cluster has 0");
    dev.fails("pool create cold --erasure 1+2", 2, "2 to 16 data shards");
    dev.fails("pool create cold --erasure 2+1 --replicas 3", 2, "cannot be used with");
    dev.fails("pool create cold --compression gzip", 2, "lz4, zstd or none");
    let created = crate::harness::finish(dev.command("pool create cold --erasure 2+1").spawn().unwrap());
    assert!(
        created.status.success() && String::from_utf8_lossy(&created.stderr).contains("no shard to spare")
    );
    assert_eq!(pool(dev, "cold")["erasure"], json!({ "data": 2, "parity": 1 }));
    dev.fails("pool update cold --erasure 2+2", 1, "create a pool with the code 2+2");
    dev.fails("pool update default --erasure 2+1", 1, "cannot be changed in place");
    dev.fails("pool delete cold.meta", 1, "holds the metadata of \"cold\"");
}

fn volumes_have_snapshots_clones_and_a_trash(dev: &Dev, image: Vec<u8>) {
    dev.run("snapshot create disk@before");
    let mut changed = image.clone();
    with_client(dev, async |client| {
        let volume = Volumes::new(client).attach("disk", &Access::writer("here")).await.unwrap();
        for (offset, length) in [(7, 1), (8192, 4096), (65_000, 70_001), (3 * MIB + 5, 2 * MIB)] {
            changed[offset..][..length].copy_from_slice(&pattern(length));
            volume.write(offset as u64, pattern(length).into()).await.unwrap();
        }
        changed[100_000..1_000_000].fill(0);
        volume.discard(100_000, 900_000).await.unwrap();
        volume.compare_and_write(0, &changed[..512], vec![9; 512].into()).await.unwrap();
        changed[..512].fill(9);
        volume.detach().await.unwrap();
    });
    assert!(export(dev, "disk") == changed && export(dev, "disk@before") == image);

    // This is also how data moves to a pool of another kind.
    dev.run("volume clone disk@before warm --pool default");
    dev.run("volume flatten warm");
    dev.run("volume clone disk@before twin");
    dev.run("snapshot delete disk@before");
    dev.run("volume flatten twin");
    dev.run("volume delete disk");
    dev.run("volume undelete disk");
    assert!(export(dev, "warm") == image && export(dev, "twin") == image && export(dev, "disk") == changed);
}

fn filesystems_keep_their_metadata_in_the_companion(dev: &Dev) {
    let replace = |name: &str, offset: usize, data: &[u8]| {
        with_client(dev, async |client| {
            let files = Filesystem::mount(&client, name, Options::new("here")).await.unwrap();
            let found = match files.lookup(ROOT, b"file").await {
                Ok(found) => found,
                Err(_) => files.create(ROOT, b"file", NewInode::file(0o644)).await.unwrap(),
            };
            let handle = files.open(found.inode).await.unwrap().handle;
            let before = files.read(handle, 0, 1 << 20).await.unwrap();
            files.write(handle, offset as u64, Bytes::copy_from_slice(data)).await.unwrap();
            files.close(handle).await.unwrap();
            files.unmount().await.unwrap();
            before
        })
    };
    let mut data = random(1, 300_000);
    dev.run("fs create home --pool cold");
    assert!(replace("home", 0, &data).is_empty());
    dev.run("snapshot create home@first");
    assert!(replace("home", 1000, b"changed") == data);
    dev.run("fs clone home@first copy");
    assert!(replace("copy", 0, b"other") == data);
    data[1000..1007].copy_from_slice(b"changed");
    assert!(replace("home", 0, b"last") == data);

    eventually("the companion holds metadata", || pool(dev, "cold.meta")["objects"] != 0);
    dev.run("snapshot delete home@first");
    for name in ["copy", "home"] {
        dev.run(&format!("fs delete {name}"));
    }
    eventually("it is erased with its filesystems", || pool(dev, "cold.meta")["objects"] == 0);
}

fn buckets_keep_their_index_in_the_companion(dev: &Dev) {
    let data = random(3, MIB + 1);
    with_client(dev, async |client| {
        let accounts = Accounts::new(client.clone());
        let user = accounts.create_user(Actor::Certificate, "ada", &UserSettings::default()).await.unwrap();
        let buckets = Buckets::new(client.clone(), accounts, Meters::default(), "cold");
        buckets.create_bucket(Some(&user), "photos", Settings::default()).await.unwrap();
        let target = Target { caller: Some(&user), bucket: "photos", key: "large" };
        let mut writer = buckets.put(target, None).await.unwrap();
        writer.write(data.clone().into()).await.unwrap();
        let digest = Digest { etag: "etag".into(), checksum: None };
        writer.commit(Description::default(), digest, Condition::Always).await.unwrap();
        let read = buckets.get(target, None).await.unwrap().stream(0..data.len() as u64);
        assert!(read.try_collect::<Vec<_>>().await.unwrap().concat() == data);

        let record = client.get_record("buckets/name/photos").await.unwrap().record.unwrap();
        let namespace = cuttle_model::Namespace(record.holding.unwrap().namespace);
        for (pool, holds_data) in [("cold", true), ("cold.meta", false)] {
            let objects = client.objects(client.pool(pool).unwrap(), namespace);
            let found: Vec<_> = objects.list().try_collect().await.unwrap();
            assert!(!found.is_empty() && found.iter().all(|it| it.name.starts_with(b"data.") == holds_data));
        }
    });
}

#[test]
fn a_coded_pool_is_rebuilt_after_m_losses_and_names_what_m_plus_one_cost() {
    let dev = Dev::start("--erasure 2+2 --osds 6 --mds 0 --gateways 0 --no-restart");
    let image = random(2, 17 * MIB + 123);
    dev.pipe("volume import - disk", &image);
    for osd in [0, 1] {
        destroy(&dev, osd);
        dev.run(&format!("osd out {osd}"));
    }
    dev.run("status --wait-clean 100s");
    assert!(export(&dev, "disk") == image);
    assert_eq!(dev.json("pool scrub default --wait")["repairs"], 0);

    // Every PG is now on the same four OSDs.
    [2, 3, 4].into_iter().for_each(|osd| destroy(&dev, osd));
    eventually("the status names the volume", || {
        let status = dev.json("status");
        status["health"] == "error" && status["warnings"].to_string().contains("volume/disk")
    });
    with_client(&dev, async |client| {
        let volume = Volumes::new(client).attach("disk", &Access::reader("here")).await.unwrap();
        let read = async |offset: usize| {
            // A read may wait for the OSDs or fail. One of the shard that is left may also succeed.
            if let Ok(Ok(data)) =
                tokio::time::timeout(Duration::from_secs(1), volume.read(offset as u64, 1 << 18)).await
            {
                assert!(image[offset..].starts_with(&data), "wrong bytes at {offset}");
            }
        };
        futures::future::join_all((0..16).map(|mib| read(mib * MIB))).await;
    });
}
