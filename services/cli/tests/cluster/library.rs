//! `cuttle-client` and `cuttle-block`, as a program uses them.

use std::time::Duration;

use bytes::Bytes;
use cuttle_block::{Access, IoError, NewVolume, Volume, VolumeError, Volumes};
use cuttle_client::proto::{self, condition, record_change, step};
use cuttle_client::{Client, Config, ObjectError};
use cuttle_model::Namespace;
use cuttle_model::limits::{SESSION_WRITES_MAX, STRIPE_BYTES};
use cuttle_transport::{Authority, Identity, Role, VolumeGrant};
use futures::future::{join_all, try_join_all};
use futures::{FutureExt, TryStreamExt};
use rustix::process::Signal;

use crate::harness::{Dev, pattern};

/// Runs a test on a new cluster, and turns a hang into a failure.
pub fn on_cluster(flags: &str, test: impl AsyncFnOnce(&Dev, Volumes)) {
    let dev = Dev::start(flags);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let client = Client::connect(&Config::load(dev.config("admin")).unwrap()).await.unwrap();
        tokio::time::timeout(Duration::from_secs(120), test(&dev, Volumes::new(client))).await.unwrap();
    });
}

pub async fn new_volume(volumes: &Volumes, name: &str, size: u64) -> Volume {
    volumes.create(&NewVolume::new(name, size)).await.unwrap();
    volumes.attach(name, &Access::writer("here")).await.unwrap()
}

pub async fn connect_as(dev: &Dev, identity: &Identity) -> Volumes {
    let mut config = Config::load(dev.config("admin")).unwrap();
    config.certificates = dev.path(&identity.name);
    let authority = Authority::load(dev.dir().join("authority")).unwrap();
    authority.issue(identity).unwrap().save(&config.certificates).unwrap();
    Volumes::new(Client::connect(&config).await.unwrap())
}

#[test]
fn a_volume_behaves_as_an_array_of_bytes() {
    on_cluster("--osds 1", async |_, volumes| {
        const STRIPE: usize = STRIPE_BYTES as usize;
        let mut model = vec![0; 2 * STRIPE + 5001];
        let volume = new_volume(&volumes, "disk", model.len() as u64).await;
        let changes = [
            // Offset, length, and whether it is written rather than discarded.
            (3, 1, true),
            (STRIPE - 5000, STRIPE + 10_001, true),
            (STRIPE - 7, 4200, false),
            (STRIPE + 8192, 0, true),
            (STRIPE, STRIPE, false),
            (2 * STRIPE - 1, 2, true),
            (2 * STRIPE, 5001, false),
        ];
        for (offset, length, is_write) in changes {
            let data = if is_write { pattern(length) } else { vec![0; length] };
            model[offset..][..length].copy_from_slice(&data);
            match is_write {
                true => volume.write(offset as u64, data.into()).await.unwrap(),
                false => volume.discard(offset as u64, length as u64).await.unwrap(),
            }
            assert!(volume.read(1, volume.size() - 1).await.unwrap() == model[1..], "{length} at {offset}");
        }
        for part in volume.allocated(0, volume.size()).await.unwrap() {
            assert!(part.end - part.start <= 8192, "{part:?} was mostly discarded or never written");
            model[part.start as usize..part.end as usize].fill(0);
        }
        assert!(model == vec![0; model.len()], "data lies outside the allocated ranges");
        for (offset, length) in [(volume.size(), 1), (u64::MAX, 2)] {
            assert!(matches!(volume.read(offset, length).await, Err(IoError::OutOfRange { .. })));
        }

        // Trying each of these 268 million stripes would never end.
        let huge = new_volume(&volumes, "huge", cuttle_block::SIZE_MAX).await;
        try_join_all([0, 1 << 35, huge.size() - 4096].map(|at| huge.write(at, pattern(4096).into())))
            .await
            .unwrap();
        assert_eq!(huge.allocated(0, 1 << 36).await.unwrap(), [0..4096, 1 << 35..(1 << 35) + 4096]);
        huge.discard(2, huge.size() - 2).await.unwrap();
        assert_eq!(huge.read(0, 3).await.unwrap(), b"\x01\x02\0"[..]);
        assert_eq!(huge.allocated(huge.size() - (1 << 36), 1 << 36).await.unwrap(), []);
    });
}

#[test]
fn only_the_latest_holder_of_a_volume_can_use_it() {
    on_cluster("--osds 1", async |_, volumes| {
        let is_fenced = async |volume: &Volume| {
            matches!(volume.write(0, "stale".into()).await, Err(IoError::Fenced { .. }))
        };
        let first = new_volume(&volumes, "disk", 4096).await;
        let refusal = volumes.attach("disk", &Access::writer("there")).await.unwrap_err();
        assert!(matches!(&refusal, VolumeError::Attached { owner, .. } if owner == "here"), "{refusal}");

        let restarted = volumes.attach("disk", &Access::writer("here")).await.unwrap();
        restarted.write(0, "fresh".into()).await.unwrap();
        assert!(is_fenced(&first).await);
        first.detach().await.unwrap();

        // As after a renewal whose answer was lost: the generation is new, and the holder the same.
        let key = "volume/disk";
        let held = volumes.client().get_record(key).await.unwrap().record.unwrap().attachments.remove(0);
        let changes = [record_change::Kind::Fence(held.generation), record_change::Kind::Open(held.holder)];
        let changes = changes.map(|kind| proto::RecordChange { key: key.into(), kind: Some(kind) });
        volumes.client().transact(Vec::new(), changes.into()).await.unwrap();
        try_join_all((0..8).map(|_| restarted.write(0, "fresh".into()))).await.unwrap();

        let reader = volumes.attach("disk", &Access::reader("viewer")).await.unwrap();
        assert!(matches!(reader.discard(0, 1).await, Err(IoError::ReadOnly { .. })));
        let granted = volumes.grant("disk", &Access::writer("there").force(true)).await.unwrap();
        assert!(is_fenced(&restarted).await);
        let opened = volumes.open("disk", granted.id).await.unwrap();
        assert_eq!(volumes.grant("disk", &Access::writer("there")).await.unwrap().id, granted.id);
        assert_eq!(opened.read(0, 5).await.unwrap(), "fresh");

        assert!(volumes.detach("disk", "there").await.unwrap() && is_fenced(&opened).await);
        assert!(matches!(volumes.open("disk", granted.id).await, Err(VolumeError::Detached { .. })));
        assert_eq!(reader.read(0, 5).await.unwrap(), "fresh");

        let racers: Vec<_> = (0..8).map(|index| Access::writer(format!("racer {index}"))).collect();
        let outcomes = join_all(racers.iter().map(|racer| volumes.attach("disk", racer))).await;
        assert_eq!(outcomes.iter().flatten().count(), 1);
    });
}

#[test]
fn a_delete_that_was_left_half_done_is_finished_and_leaves_nothing() {
    on_cluster("--osds 1", async |_, volumes| {
        let new = NewVolume::new("disk", 1 << 30);
        let volume = new_volume(&volumes, "disk", new.size).await;
        try_join_all((0..100).map(|stripe| volume.write(stripe * STRIPE_BYTES, "x".into()))).await.unwrap();
        volumes.mark_formatted("disk").await.unwrap();
        let old = volumes.ensure(&new).await.unwrap();
        assert!(
            !old.never_formatted && matches!(volumes.create(&new).await, Err(VolumeError::Exists { .. }))
        );
        assert!(matches!(volumes.delete("disk").await, Err(VolumeError::Attached { .. })));

        volume.detach().await.unwrap();
        volumes.delete_later("disk").await.unwrap();
        assert!(volumes.attach("disk", &Access::writer("here")).await.is_err());
        let (created, purged) = tokio::join!(volumes.create(&new), volumes.purge());
        purged.unwrap();
        assert!(created.is_ok_and(|new| new.never_formatted && new.namespace != old.namespace));
        let left: Vec<_> =
            volumes.client().objects(old.pool_id, old.namespace).list().try_collect().await.unwrap();
        assert_eq!((left, volumes.list().await.unwrap().len()), (Vec::new(), 1));
    });
}

#[test]
fn a_certificate_reaches_only_what_its_role_and_volumes_allow() {
    on_cluster("--osds 1", async |dev, admin| {
        let mine = admin.create(&NewVolume::new("mine", 4096)).await.unwrap();
        let other = admin.create(&NewVolume::new("other", 4096)).await.unwrap();
        let grant = VolumeGrant { name: mine.name, namespace: mine.namespace };
        let scoped = connect_as(dev, &Identity::client("vm", [grant])).await;
        let volume = scoped.attach("mine", &Access::writer("vm")).await.unwrap();
        volume.write(0, "x".into()).await.unwrap();
        volume.detach().await.unwrap();
        let essential = async |volumes: &Volumes| {
            let step = proto::Step { kind: Some(step::Kind::Truncate(1)) };
            let objects = volumes.client().objects(mine.pool_id, mine.namespace);
            objects.write_essential("a".into(), Vec::new(), vec![step]).await
        };
        assert!(matches!(essential(&scoped).await, Err(ObjectError::Denied { .. })));
        essential(&admin).await.unwrap();

        for volumes in [&scoped, &connect_as(dev, &Identity::new(Role::Osd, "disk")).await] {
            let client = volumes.client();
            assert!(volumes.find("other").await.is_err_and(|error| !error.is_transient()));
            assert!(
                volumes.create(&NewVolume::new("more", 1)).await.is_err_and(|error| !error.is_transient())
            );
            assert!(client.scrub_pool("default").await.is_err_and(|error| !error.is_transient()));
            for objects in
                [other.namespace, Namespace(0)].map(|namespace| client.objects(other.pool_id, namespace))
            {
                assert!(matches!(objects.get("a").await, Err(ObjectError::Denied { .. })));
                assert!(matches!(objects.put("a", "x".into()).await, Err(ObjectError::Denied { .. })));
                assert!(matches!(
                    objects.list().try_collect::<Vec<_>>().await,
                    Err(ObjectError::Denied { .. })
                ));
            }
        }

        admin.delete("mine").await.unwrap();
        admin.create(&NewVolume::new("mine", 4096)).await.unwrap();
        assert!(scoped.attach("mine", &Access::reader("vm")).await.is_err());
    });
}

#[test]
fn writes_run_exactly_once_while_daemons_die_and_freeze() {
    on_cluster("--mons 3", async |dev, volumes| {
        let client = volumes.client();
        let objects = client.objects(client.pool("default").unwrap(), Namespace(0));
        // Each write needs the version that the last one left, so one that ran twice would fail.
        let mut versions = vec![proto::Version::default(); 24];
        let mut round = async |fault: &dyn Fn()| {
            let chains = versions.iter_mut().enumerate().map(async |(index, version)| {
                for turn in 0..10 {
                    let unchanged = proto::Condition { kind: Some(condition::Kind::Version(*version)) };
                    let step = proto::Step { kind: Some(step::Kind::Truncate(turn)) };
                    let reply = objects.write(index.to_string(), vec![unchanged], vec![step]).await.unwrap();
                    *version = reply.version.unwrap();
                    if (index, turn) == (0, 2) {
                        fault();
                    }
                }
            });
            join_all(chains).await;
        };
        round(&|| dev.signal("osd.0", Signal::KILL)).await;
        let healed = loop {
            match client.status().await {
                Ok(status)
                    if status.clean && status.osds.iter().any(|osd| osd.osd.as_ref().unwrap().boot > 1) =>
                {
                    break status;
                }
                _ => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        };

        let leader = healed.monitors.into_iter().find(|monitor| monitor.leader).unwrap();
        let monitors = Config::load(dev.config("admin")).unwrap().monitors;
        let leader =
            format!("mon.{}", monitors.iter().position(|address| *address == leader.address).unwrap());
        round(&|| [&leader, "osd.1"].into_iter().for_each(|daemon| dev.signal(daemon, Signal::STOP))).await;
        new_volume(&volumes, "disk", 4096).await.write(0, "x".into()).await.unwrap();
    });
}

#[test]
fn io_needs_no_monitor_and_survives_abandoned_writes() {
    on_cluster("--osds 1 --no-restart", async |dev, volumes| {
        let volume = new_volume(&volumes, "disk", 1 << 20).await;
        volume.write(0, "x".into()).await.unwrap();
        dev.signal("mon.0", Signal::KILL);
        for _ in 0..2 * SESSION_WRITES_MAX {
            volume.write(4096, Bytes::from_static(b"abandoned")).now_or_never();
            tokio::task::yield_now().await;
        }
        assert!(volumes.list().await.unwrap_err().is_transient());
        volume.write(0, "kept".into()).await.unwrap();
        assert_eq!(volume.read(0, 4).await.unwrap(), "kept");
    });
}
