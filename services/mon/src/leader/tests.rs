use std::time::Duration;

use cuttle_model::{BootCount, OsdId};
use cuttle_proto::v1;

use super::Leader;
use crate::state::Command;
use crate::world::{CAPACITY, World};

fn suspect(world: &mut World, from: &[u32], about: &[u32], refused: bool) {
    let suspicion = |&osd: &u32| v1::Suspicion { osd, boot: world.map().osds[&OsdId(osd)].boot.0, refused };
    let suspicions: Vec<_> = about.iter().map(suspicion).collect();
    from.iter().for_each(|osd| world.beats.get_mut(osd).unwrap().suspicions.extend(&suspicions));
}

fn freeze(world: &mut World, osds: &[u32]) {
    world.beats.retain(|osd, _| !osds.contains(osd));
}

fn close(world: &mut World, osd: u32) {
    freeze(world, &[osd]);
    world.leader.disconnected(OsdId(osd), BootCount(1));
}

fn settings(world: &mut World, request: v1::UpdateSettingsRequest) {
    world.apply(Command::UpdateSettings(request)).unwrap();
}

#[test]
fn each_failure_marks_the_right_osds_down_at_the_right_time() {
    type Fault = fn(&mut World);
    let cases: [(&str, Fault, f64, &[u32]); 11] = [
        (
            "killed",
            |w| {
                close(w, 0);
                suspect(w, &[1], &[0], true)
            },
            0.25,
            &[0],
        ),
        (
            "killed with the last leader",
            |w| {
                freeze(w, &[0]);
                w.leader = Leader::new(1, w.now);
                suspect(w, &[1, 2], &[0], true)
            },
            0.25,
            &[0],
        ),
        (
            "frozen, with one witness",
            |w| {
                freeze(w, &[0]);
                suspect(w, &[1], &[0], false)
            },
            2.5,
            &[0],
        ),
        ("a stalled disk", |w| freeze(w, &[0]), 4.0, &[0]),
        ("a closed stream alone", |w| close(w, 0), 4.0, &[0]),
        (
            "cut off from its peers",
            |w| {
                suspect(w, &[0], &[1, 2, 3, 4], false);
                suspect(w, &[1, 2], &[0], false)
            },
            1.25,
            &[0],
        ),
        ("a firewall on one host", |w| suspect(w, &[0], &[1, 2, 3, 4], true), 1.5, &[0]),
        ("one broken link", |w| suspect(w, &[3], &[4], false), 3.25, &[3]),
        (
            "a partition",
            |w| {
                suspect(w, &[3, 4], &[0, 1, 2], false);
                suspect(w, &[0, 1, 2], &[3, 4], false)
            },
            1.25,
            &[3, 4],
        ),
        ("most are silent", |w| freeze(w, &[0, 1, 2]), 8.0, &[0, 1, 2]),
        (
            "not yet heard by a new leader",
            |w| {
                freeze(w, &[0]);
                w.leader = Leader::new(1, w.now)
            },
            8.25,
            &[0],
        ),
    ];
    for (name, fault, seconds, expected) in cases {
        let mut world = World::new(5);
        fault(&mut world);
        world.run(seconds - 0.25);
        assert_eq!(world.down(), [0; 0], "{name}: too early");
        world.run(0.25);
        assert_eq!(world.down(), expected, "{name}");
        world.run(10.0);
        assert_eq!(world.down(), expected, "{name}: later");
    }
}

#[test]
fn a_leader_that_was_paused_blames_nobody_for_the_silence() {
    let mut world = World::new(3);
    world.now += Duration::from_secs(60);
    for _ in 0..8 {
        world.tick();
        world.now += super::TICK;
    }
    world.run(10.0);
    assert_eq!(world.down(), [0; 0]);
}

#[test]
fn suspicions_that_pass_with_an_overload_mark_nobody_down() {
    for (leader_pause, seconds) in [(0, 0.75), (2, 2.5)] {
        let mut world = World::new(3);
        world.now += Duration::from_secs(leader_pause);
        suspect(&mut world, &[1, 2], &[0], false);
        world.run(seconds);
        world.beats.values_mut().for_each(|beat| beat.suspicions.clear());
        world.run(10.0);
        assert_eq!(world.down(), [0; 0]);
    }
}

#[test]
fn the_cluster_is_not_clean_while_a_failure_is_still_being_judged() {
    let mut world = World::new(3);
    assert!(world.status().clean);
    close(&mut world, 0);
    assert!(!world.status().clean);
}

#[test]
fn an_osd_that_flaps_waits_longer_each_time_unless_a_pg_needs_it() {
    let mut world = World::new(3);
    let delay = |world: &mut World| {
        let request = world.boot_request(0);
        world.leader.boot_delay(world.now, &world.state, &request).map(|delay| delay.as_secs())
    };
    for expected in [None, None, Some(4), Some(8), Some(16), Some(30)] {
        world.boot(0);
        world.run(1.0);
        suspect(&mut world, &[1, 2], &[0], false);
        world.run(1.25);
        assert_eq!((world.down(), delay(&mut world)), (vec![0], expected));
    }
    assert!(world.warnings().contains(&"OsdFlapping".into()));
    world.stop(1);
    assert_eq!(delay(&mut world), None);
}

#[test]
fn an_osd_goes_out_after_the_grace_and_the_maintenance_and_is_in_when_it_returns() {
    let mut world = World::new(4);
    let request = v1::UpdateSettingsRequest {
        down_out_seconds: Some(10),
        maintenance_seconds: Some(20),
        balancer: None,
    };
    settings(&mut world, request);
    world.stop(0);
    world.run(19.0);
    assert_eq!(world.warnings(), ["OsdDown", "Maintenance", "PgDegraded"]);
    world.run(2.0);
    assert!(world.map().osds[&OsdId(0)].out && world.status().clean && world.warnings().is_empty());
    world.boot(0);
    world.run(2.0);
    assert_eq!(world.copies(0), 24);

    // With most of them down, none goes out.
    (0..3).for_each(|osd| world.stop(osd));
    world.run(30.0);
    assert!(world.map().osds.values().all(|osd| !osd.out));
    assert_eq!(world.status().health(), v1::Health::Error);
}

#[test]
fn stalled_pgs_rebuild_at_once_and_move_back_when_their_osds_return() {
    let mut world = World::new(6);
    world.stop(0);
    world.stop(1);
    assert!(world.status().pgs.unwrap().stalled > 0);
    world.run(1.0);
    assert_eq!(world.status().pgs.unwrap().active, 32);
    world.boot(0);
    world.boot(1);
    world.run(2.0);
    assert!(world.status().clean && (0..6).all(|osd| world.copies(osd) == 16));
}

#[test]
fn pgs_split_as_the_cluster_grows() {
    let mut world = World::new(3);
    (3..12).for_each(|osd| world.boot(osd));
    world.run(6.0);
    assert!(
        world.status().clean && world.map().pgs.len() == 64 && (0..12).all(|osd| world.copies(osd) == 16)
    );
}

#[test]
fn the_quota_flag_follows_usage_and_survives_a_new_leader() {
    let mut world = World::new(3);
    let request = v1::UpdatePoolRequest {
        request_id: world.id(),
        name: "default".into(),
        quota_bytes: Some(160),
        ..Default::default()
    };
    world.apply(Command::UpdatePool(request)).unwrap();
    let is_over = |world: &World| world.map().pools.values().all(|pool| pool.over_quota);
    world.report.bytes = 10;
    world.run(1.0);
    world.leader = Leader::new(1, world.now);
    world.tick();
    assert!(is_over(&world));
    world.report.bytes = 9;
    world.run(1.0);
    assert!(!is_over(&world));
}

#[test]
fn status_names_damaged_volumes_and_estimates_recovery() {
    let mut world = World::new(3);
    let holding = v1::Holding { pool: 1, namespace: 0 };
    let put = v1::record_change::Kind::Put(v1::PutRecord { value: "v".into(), holding: Some(holding) });
    let changes = vec![v1::RecordChange { key: "volume/a".into(), kind: Some(put) }];
    let request = v1::TransactRequest { request_id: world.id(), conditions: vec![], changes };
    world.apply(Command::Transact(request)).unwrap();
    world.report.damaged = vec![v1::ObjectName { namespace: 1, name: "0".into() }];
    world.report.namespaces = vec![v1::NamespaceUsage { namespace: 1, objects: 1, bytes: 10 }];
    (world.report.backfilling, world.report.bytes_to_recover) = (true, 100);
    for _ in 0..20 {
        world.load(0).recovered_bytes += 50;
        world.run(0.25);
    }
    let status = world.status();
    assert!(status.warnings[0].code == "DataDamaged" && status.warnings[0].message.contains("volume/a"));
    let expected =
        v1::Recovery { bytes_left: 1600, bytes_done: 1000, bytes_per_second: 200, seconds_left: Some(8) };
    assert_eq!(status.recovery, Some(expected));
    let usage = v1::Usage { objects: 16, bytes: 160, damaged_objects: 16, complete: true };
    assert_eq!(world.leader.usages(&world.state, &[v1::Holding { namespace: 1, ..holding }]), [usage]);
}

#[test]
fn the_balancer_waits_for_quiet_unless_it_has_waited_an_hour_or_an_osd_is_near_full() {
    let cases = [
        // Name, the fill of the fullest, whether clients are busy, whether it is on, first move by.
        ("quiet", 0.5, false, true, Some(30..40)),
        ("busy", 0.5, true, true, Some(3595..3610)),
        ("near full", 0.9, true, true, Some(0..6)),
        ("even enough", 0.31, false, true, None),
        ("turned off", 0.9, false, false, None),
    ];
    for (name, fill, is_busy, balancer, expected) in cases {
        // A new OSD that is full when it joins gets no share, and so leaves work for the balancer.
        let mut world = World::new(3);
        settings(&mut world, v1::UpdateSettingsRequest { balancer: Some(balancer), ..Default::default() });
        world.boot(3);
        world.load(3).full = true;
        world.report.bytes = 1 << 20;
        world.run(3.0);
        world.load(3).full = false;
        (0..4).for_each(|osd| {
            world.load(osd).used_bytes = (CAPACITY as f64 * if osd == 0 { fill } else { 0.3 }) as u64
        });
        world.leader = Leader::new(1, world.now);
        let limit = expected.as_ref().map_or(60, |expected| expected.end);
        let first_move = (0..limit).find(|_| {
            world.load(0).client_written_bytes += u64::from(is_busy) << 20;
            world.now += Duration::from_secs(1);
            world.heartbeat();
            world.tick();
            world.map().pgs.values().any(|pg| pg.targets.contains(&OsdId(3)))
        });
        assert!(
            first_move
                .map_or(expected.is_none(), |at| expected.is_some_and(|range| range.contains(&(at + 1)))),
            "{name}: {first_move:?}"
        );
    }
}
