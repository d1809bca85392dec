//! Snapshots, clones, growth, limits and the trash. `cuttle-block` has their model test.

use std::time::Duration;

use bytes::Bytes;
use cuttle_block::{Access, Comparison, IoError, NewSnapshot, NewVolume, Volume, VolumeError, Volumes};
use cuttle_client::proto;
use cuttle_model::limits::STRIPE_BYTES;
use cuttle_transport::{Identity, VolumeGrant};
use futures::future::{join, try_join_all};
use futures::{FutureExt, TryStreamExt};
use serde_json::json;

use crate::harness::{eventually, pattern};
use crate::library::{connect_as, new_volume, on_cluster};

const MIB: u64 = 1 << 20;

async fn contents(volume: &Volume) -> Bytes {
    volume.read(0, volume.size()).await.unwrap()
}

async fn until(mut holds: impl AsyncFnMut() -> bool) {
    while !holds().await {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// Whether each stripe of a volume is in one object again, after a turn of the background work.
async fn has_merged(volumes: &Volumes, name: &str, stripes: usize) -> bool {
    if let Err(error) = volumes.purge().await {
        assert!(error.is_transient(), "{error}");
    }
    let info = volumes.show(name).await.unwrap();
    let objects = volumes.client().objects(info.pool_id, info.namespace);
    objects.list().try_collect::<Vec<_>>().await.unwrap().len() == stripes
}

#[test]
fn a_clone_outlives_its_origin_and_every_byte_comes_back() {
    on_cluster("--osds 1", async |dev, volumes| {
        let export = |name: &str| dev.pipe(&format!("volume export {name} -"), b"");
        let (old, disk) = (pattern(6 * MIB as usize), new_volume(&volumes, "disk", 6 * MIB).await);
        disk.write(0, old.clone().into()).await.unwrap();
        // The writer cannot run while a command does, and is not waited for.
        dev.run("snapshot create disk@old");
        disk.write(MIB, vec![7; MIB as usize].into()).await.unwrap();
        disk.discard(4 * MIB - 100, MIB + 100).await.unwrap();
        let mut new = old.clone();
        new[MIB as usize..2 * MIB as usize].fill(7);
        new[4 * MIB as usize - 100..5 * MIB as usize].fill(0);
        assert!(contents(&disk).await == new && export("disk") == new && export("disk@old") == old);
        let space =
            json!({ "live_bytes": 5 * MIB + 4096 - 100, "snapshot_bytes": 2 * MIB + 100, "trash_bytes": 0 });
        eventually("the space is known", || dev.json("volume show disk")["space"] == space);

        dev.fails("snapshot create disk@old", 1, "already has");
        dev.fails("snapshot create disk@a/b", 1, "not a snapshot name");
        dev.fails("snapshot create disk", 2, "such as");
        dev.fails("snapshot rollback disk@old", 1, "is attached");
        dev.fails("volume export disk@absent -", 1, "no snapshot");
        dev.fails("volume clone disk@old small --size 1Mi", 1, "does not fit");
        dev.run("snapshot create disk@new");
        disk.detach().await.unwrap();
        dev.run("snapshot rollback disk@old");
        assert!(export("disk") == old && export("disk@new") == new);
        assert_eq!(dev.json("snapshot list disk")[1]["name"], "new");

        dev.run("pool create other --replicas 1");
        dev.run("volume clone disk@new copy --pool other");
        dev.run("snapshot delete disk@new");
        dev.run("volume delete disk --now");
        volumes.purge().await.unwrap();
        assert!(export("copy") == new && dev.run("volume show copy").contains("disk@new"));
        dev.fails("volume undelete disk", 1, "no volume");
        dev.fails("pool delete default", 1, "disk");

        dev.run("volume flatten copy");
        until(async || has_merged(&volumes, "copy", 2).await && dev.json("trash list") == json!([])).await;
        dev.run("pool delete default");
        assert!(export("copy") == new);
    });
}

#[test]
fn a_deleted_volume_waits_in_the_trash_until_its_time_is_up() {
    on_cluster("--osds 1", async |dev, volumes| {
        dev.pipe("volume import - disk", b"first");
        dev.run("snapshot create disk@kept");
        dev.run("volume delete disk");
        dev.fails("volume show disk", 1, "undelete");
        dev.pipe("volume import - disk", b"second");
        eventually("the trash is counted", || dev.json("volume show disk")["space"]["trash_bytes"] != 0);
        volumes.purge().await.unwrap();
        dev.fails("volume undelete disk", 1, "already exists");
        dev.run("volume undelete disk --as older");
        assert_eq!(dev.run("volume export older@kept -") + &dev.run("volume export disk -"), "firstsecond");

        dev.run("volume delete older");
        assert_eq!(dev.json("trash empty older")["erased"], 1);
        dev.fails("volume undelete older", 1, "in the trash");
        dev.run("volume delete disk");
        assert_eq!(dev.json("trash keep")["retention_seconds"], 24 * 3600);
        dev.run("trash keep 0s");
        until(async || volumes.purge().await.is_ok() && dev.json("trash list") == json!([])).await;

        dev.run("trash keep 1h");
        dev.run("volume create last --size 1Mi");
        dev.run("volume delete last");
        dev.run("pool delete default");
    });
}

#[test]
fn writers_that_share_a_volume_follow_its_changes_and_can_fence_one_another() {
    on_cluster("--osds 1", async |dev, admin| {
        let info = admin.create(&NewVolume::new("disk", MIB)).await.unwrap();
        let grant = VolumeGrant { name: info.name, namespace: info.namespace };
        let scoped = connect_as(dev, &Identity::client("vm", [grant])).await;
        let a = admin.attach("disk", &Access::shared_writer("a")).await.unwrap();
        let b = scoped.attach("disk", &Access::shared_writer("b")).await.unwrap();

        let count = async |volume: &Volume| {
            let mut increments = 0;
            while increments < 20 {
                let old = volume.read(0, 1).await.unwrap();
                let outcome = volume.compare_and_write(0, &old, vec![old[0] + 1].into()).await.unwrap();
                increments += u8::from(outcome == Comparison::Written);
            }
        };
        let snapshots = async {
            for name in ["s0", "s1", "s2"] {
                admin.create_snapshot(&NewSnapshot::new("disk", name)).await.unwrap();
            }
        };
        join(join(count(&a), count(&b)), snapshots).await;
        assert_eq!(
            b.compare_and_write(0, &[40, 1], "xx".into()).await.unwrap(),
            Comparison::Differs { at: 1 }
        );

        dev.fails("volume resize disk --size 1Ki", 1, "cannot shrink");
        dev.run("volume resize disk --size 8Mi");
        b.sizes().wait_for(|&size| size == 8 * MIB).await.unwrap();
        b.write(8 * MIB - 1, "z".into()).await.unwrap();
        a.refresh().await.unwrap();
        assert_eq!(a.read(8 * MIB - 1, 1).await.unwrap(), "z");
        assert!(matches!(
            a.compare_and_write(STRIPE_BYTES - 1, &[0, 0], "xx".into()).await,
            Err(IoError::NotAtomic)
        ));

        // At a byte a second, the second read would wait for days.
        dev.run("volume limit disk --bandwidth 1");
        until(async || a.info().limits.bandwidth == Some(1)).await;
        a.read(0, MIB).await.unwrap();
        let mut held = Box::pin(a.read(0, 1));
        assert!((&mut held).now_or_never().is_none());
        b.read(0, 1).await.unwrap();
        tokio::select! {
            _ = &mut held => panic!("the limit does not hold"),
            listed = admin.list() => drop(listed.unwrap()),
        }
        assert_eq!(dev.json("volume limit disk --bandwidth 0 --iops 5000")["bandwidth"], json!(null));
        assert_eq!(held.await.unwrap()[0], 40);

        assert!(a.fence("b").await.unwrap());
        a.write(0, "a".into()).await.unwrap();
        assert!(matches!(b.write(0, "b".into()).await, Err(IoError::Fenced { .. })));
    });
}

#[test]
fn a_pool_at_its_quota_takes_discards_and_frees_snapshots_and_trash() {
    on_cluster("--osds 1", async |dev, volumes| {
        dev.pipe("volume import - junk", b"junk");
        dev.run("volume delete junk");
        let (mut model, disk) = (pattern(4 * MIB as usize), new_volume(&volumes, "disk", 4 * MIB).await);
        disk.write(0, model.clone().into()).await.unwrap();
        dev.run("snapshot create disk@old");
        // More fragments than one request can merge.
        let starts = (0..1100).map(|index| index * 1000);
        try_join_all(starts.clone().map(|start| disk.write(start, "new".into()))).await.unwrap();
        starts.for_each(|start| model[start as usize..][..3].copy_from_slice(b"new"));

        dev.run("pool update default --quota 4Mi");
        until(async || matches!(disk.write(0, "new".into()).await, Err(IoError::NoSpace { .. }))).await;
        disk.discard(2 * MIB, 2 * MIB).await.unwrap();
        model[2 * MIB as usize..].fill(0);
        dev.run("snapshot delete disk@old");
        until(async || {
            // It may report that the pool is full, and frees what it can all the same.
            volumes.purge().await.ok();
            assert!(contents(&disk).await == model);
            dev.json("df")["pools"][0]["objects"] == 1
        })
        .await;
        assert_eq!(dev.json("trash list"), json!([]));
    });
}

#[test]
fn a_volume_that_an_older_program_holds_is_left_in_its_format() {
    on_cluster("--osds 1", async |_, volumes| {
        volumes.create(&NewVolume::new("disk", MIB)).await.unwrap();
        // Its id, its owner `old`, and its opener.
        let holder = Bytes::from_static(b"\x09idididid\x12\x03old\x21openopen");
        let open = proto::RecordChange {
            key: "volume/disk".into(),
            kind: Some(proto::record_change::Kind::Open(holder)),
        };
        volumes.client().transact(Vec::new(), vec![open]).await.unwrap();
        let new = NewSnapshot::new("disk", "s");
        assert!(matches!(volumes.create_snapshot(&new).await, Err(VolumeError::OldHolder { .. })));
        assert!(matches!(volumes.resize("disk", 2 * MIB).await, Err(VolumeError::OldHolder { .. })));
        volumes.attach("disk", &Access::writer("old")).await.unwrap();
        volumes.create_snapshot(&new).await.unwrap();
    });
}

#[test]
fn a_volume_cannot_pass_itself_off_as_a_clone() {
    on_cluster("--osds 1", async |dev, volumes| {
        dev.pipe("volume import - theirs", b"secret");
        dev.run("snapshot create theirs@s");
        dev.run("volume clone theirs@s genuine");
        dev.run("volume create mine --size 6");
        // The genuine clone's record, but for its warrant, which comes last in the layout.
        let client = volumes.client();
        let mut value = client.get_record("volume/genuine").await.unwrap().record.unwrap().value.to_vec();
        let origin = value.len() - b"\x6a\x08theirs@s".len();
        value[origin - 1] ^= 1;
        let put = proto::record_change::Kind::Put(proto::PutRecord { value: value.into(), holding: None });
        let forgery = proto::RecordChange { key: "volume/mine".into(), kind: Some(put) };
        client.transact(Vec::new(), vec![forgery]).await.unwrap();

        assert_eq!(dev.json("volume show mine")["shares_origin"], true);
        dev.run("snapshot create mine@s");
        for line in ["volume export mine -", "volume flatten mine", "volume clone mine@s copy"] {
            dev.fails(line, 1, "not valid");
        }
        assert_eq!(dev.run("volume export genuine -"), "secret");
    });
}
