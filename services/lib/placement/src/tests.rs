use std::collections::{BTreeMap, BTreeSet};

use cuttle_model::{
    ClusterMap, Level, Member, Osd, OsdId, Pg, PgId, Pool, PoolId, Redundancy, StoreId, Weight,
};
use proptest::prelude::*;

use crate::{Crush, Goal, Load, Mode, Planner, Rule, Step};

const POOL: PoolId = PoolId(1);

/// A pool of three replicas with no targets yet, on hosts with these OSD weights. Two hosts make a rack.
fn map(bits: u8, hosts: &[&[u64]]) -> ClusterMap {
    let mut map = ClusterMap::default();
    hosts.iter().enumerate().for_each(|(host, weights)| add_host(&mut map, host, weights));
    let pool = Pool::new("default", Redundancy::Replicas(3), 2);
    map.pools.insert(POOL, pool);
    map.pgs.extend(PgId::covering(POOL, bits).map(|id| (id, Pg { creating: true, ..Pg::default() })));
    map
}

fn add_host(map: &mut ClusterMap, host: usize, weights: &[u64]) {
    for &weight in weights {
        let id = OsdId(map.osds.len() as u32);
        let osd = Osd {
            up: true,
            location: [(Level::Host, format!("host{host}")), (Level::Rack, format!("rack{}", host / 2))]
                .into(),
            class: ["ssd", "hdd"][id.0 as usize % 2].into(),
            weight: Weight(weight),
            capacity_bytes: weight << 20,
            ..Osd::default()
        };
        map.osds.insert(id, osd);
    }
}

/// Carries a plan out, and returns how many copies it made.
fn run(map: &mut ClusterMap, loads: &[(u32, Load)], plan: impl FnOnce(&mut Planner)) -> usize {
    let loads = loads.iter().map(|&(osd, load)| (OsdId(osd), load)).collect();
    let mut planner = Planner::new(map, &loads, 1);
    plan(&mut planner);
    let mut copied = 0;
    for (id, targets) in planner.finish() {
        copied += targets.iter().filter(|osd| !map.pgs[&id].targets.contains(osd)).count();
        let members = targets.iter().map(|&osd| Member { osd, store: StoreId::default() }).collect();
        map.pgs.insert(id, Pg { targets, members, ..Pg::default() });
    }
    copied
}

fn settle(map: &mut ClusterMap) -> usize {
    run(map, &[], |planner| {
        planner.repair();
        planner.even_copies();
        planner.even_primaries();
    })
}

fn copies(map: &ClusterMap, osd: u32) -> usize {
    map.pgs.values().filter(|pg| pg.targets.contains(&OsdId(osd))).count()
}

fn place_all(map: &ClusterMap, rule: &Rule) -> Vec<Vec<Option<OsdId>>> {
    let crush = Crush::new(map);
    map.pgs.keys().map(|&pg| crush.place(rule, pg)).collect()
}

fn spread(mode: Mode, count: u8, level: Level, bucket: Option<(Level, &str)>, class: Option<&str>) -> Rule {
    Rule(vec![
        Step::Take { bucket: bucket.map(|(level, name)| (level, name.into())), class: class.map(Into::into) },
        Step::Select { mode, count, level },
        Step::Select { mode, count: 1, level: Level::Osd },
        Step::Emit,
    ])
}

#[test]
fn golden_vectors_pin_the_mapping() {
    let map = map(2, &[&[10, 20], &[10, 10], &[40, 5], &[10, 10], &[30, 30], &[1, 20]]);
    let cases = [
        ("replicas", Rule::of(&map.pools[&POOL]), "8b3 41b b62 826"),
        ("one class in racks", spread(Mode::FirstN, 3, Level::Rack, None, Some("hdd")), "971 719 b71 b17"),
        ("shards", spread(Mode::Indep, 5, Level::Host, None, None), "8634b 41b87 b9412 82614"),
        (
            "too few hosts for shards",
            spread(Mode::Indep, 3, Level::Host, Some((Level::Rack, "rack1")), None),
            "64- 47- 6-4 4-6",
        ),
        (
            "too few hosts for replicas",
            spread(Mode::FirstN, 3, Level::Host, Some((Level::Rack, "rack1")), None),
            "64 47 64 46",
        ),
    ];
    for (name, rule, expected) in cases {
        let show = |osds: &Vec<Option<OsdId>>| {
            osds.iter().map(|osd| osd.map_or("-".into(), |osd| format!("{:x}", osd.0))).collect()
        };
        assert_eq!(
            place_all(&map, &rule).iter().map(show).collect::<Vec<String>>().join(" "),
            expected,
            "{name}"
        );
    }
}

#[test]
fn crush_follows_weight() {
    let map = map(12, &[&[1], &[2], &[3, 4]]);
    let placed = place_all(&map, &spread(Mode::FirstN, 1, Level::Host, None, None));
    for osd in 0..4 {
        let part = placed.iter().filter(|osds| osds[0] == Some(OsdId(osd))).count() as f64 / 4096.0;
        assert!((part - f64::from(osd + 1) / 10.0).abs() < 0.02, "osd.{osd} got {part}");
    }
}

#[test]
fn shards_mostly_keep_their_positions_when_an_osd_goes_out() {
    let mut map = map(8, &[&[1; 20]]);
    let rule = spread(Mode::Indep, 4, Level::Osd, None, None);
    let before = place_all(&map, &rule).concat();
    map.osds[&OsdId(0)].out = true;
    let changed = before.iter().zip(place_all(&map, &rule).concat()).filter(|(old, new)| *old != new).count();
    let needed = before.iter().filter(|&&osd| osd == Some(OsdId(0))).count();
    assert!(needed > 0 && changed < needed * 3 / 2, "{changed} changes where {needed} were needed");
}

#[test]
fn osds_that_disagree_about_their_host_or_name_no_zone_share_a_domain() {
    let mut map = map(0, &[&[1, 1], &[1]]);
    map.osds[&OsdId(1)].location.insert(Level::Rack, "elsewhere".into());
    let domains =
        |failure_domain| crate::failure_domains(&map, &Pool { failure_domain, ..map.pools[&POOL].clone() });
    assert_eq!([Level::Osd, Level::Host, Level::Rack, Level::Zone].map(domains), [3, 2, 1, 1]);
}

#[test]
fn a_new_host_gets_its_share_and_little_else_moves() {
    let mut map = map(10, &[[4, 4, 8, 2].as_slice(); 8]);
    settle(&mut map);
    add_host(&mut map, 8, &[4, 8]);
    let moved = settle(&mut map);
    for (osd, part) in crate::shares(&map, &map.pools[&POOL]) {
        assert!((copies(&map, osd.0) as f64 - part * 1024.0).abs() < 1.0, "osd.{osd}");
        let leads = map.pgs.values().filter(|pg| pg.targets[0] == osd).count();
        assert!((leads as f64 - copies(&map, osd.0) as f64 / 3.0).abs() < 2.0, "osd.{osd} leads {leads}");
    }
    assert!(moved as f64 <= 1.02 * 3072.0 * 12.0 / 156.0, "{moved}");
    assert_eq!(settle(&mut map), 0);
}

#[test]
fn only_the_copies_of_an_osd_that_is_out_move_and_they_avoid_a_loaded_one() {
    let mut map = map(8, &[[1].as_slice(); 8]);
    settle(&mut map);
    map.osds[&OsdId(0)].out = true;
    let busy = Load { fill: 0.5, traffic: 1.0 };
    assert_eq!(run(&mut map, &[(1, busy)], |planner| assert!(!planner.repair())), 96);
    assert_eq!(copies(&map, 0), 0);
    assert!(copies(&map, 1) < 100 && (2..8).all(|osd| copies(&map, osd) > 104));
}

#[test]
fn a_copy_with_nowhere_to_go_stays() {
    let mut map = map(4, &[&[1], &[1], &[1]]);
    settle(&mut map);
    map.osds[&OsdId(0)].out = true;
    map.pools[&POOL].failure_domain = Level::Zone;
    assert_eq!(settle(&mut map), 0);
    assert!(map.pgs.values().all(|pg| pg.targets.len() == 3));
}

#[test]
fn only_a_stalled_pg_leaves_a_target_that_is_merely_down() {
    let mut map = map(6, &[[1].as_slice(); 5]);
    settle(&mut map);
    map.osds[&OsdId(0)].up = false;
    assert_eq!(settle(&mut map), 0);
    map.osds[&OsdId(1)].up = false;
    let up = |pg: &Pg| pg.targets.iter().filter(|osd| osd.0 > 1).count();
    let stalled = map.pgs.values().filter(|pg| up(pg) == 1).count();
    assert_eq!(run(&mut map, &[], |planner| assert!(planner.repair())), stalled);
    assert!(map.pgs.values().all(|pg| up(pg) >= 2));
}

#[test]
fn levelling_evens_bytes_and_then_stops() {
    let mut map = map(6, &[[1000].as_slice(); 6]);
    settle(&mut map);
    let heavy: BTreeSet<_> =
        map.pgs.iter().filter(|(_, pg)| pg.targets.contains(&OsdId(0))).map(|(&id, _)| id).collect();
    let bytes = |pg| if heavy.contains(&pg) { 12 << 20 } else { 4 << 20 };
    let fills = |map: &ClusterMap| {
        let mut fills = BTreeMap::<OsdId, u64>::new();
        map.pgs.iter().for_each(|(&id, pg)| {
            pg.targets.iter().for_each(|&osd| *fills.entry(osd).or_default() += bytes(id))
        });
        fills.into_values().collect::<Vec<_>>()
    };
    assert_eq!(run(&mut map, &[], |planner| planner.level_fill(Goal::Relieve, bytes, 9)), 0);
    let near_full = [(0, Load { fill: 0.9, traffic: 0.0 })];
    assert_eq!(run(&mut map, &near_full, |planner| planner.level_fill(Goal::Relieve, bytes, 2)), 2);
    assert_eq!(copies(&map, 0), 30);

    run(&mut map, &[], |planner| planner.level_fill(Goal::Even, bytes, 1000));
    let fills = fills(&map);
    assert!(fills.iter().max().unwrap() - fills.iter().min().unwrap() <= 12 << 20, "{fills:?}");
    assert_eq!(run(&mut map, &[], |planner| planner.level_fill(Goal::Even, bytes, 1000)), 0);
}

proptest! {
    #[test]
    fn targets_follow_the_rule_on_any_tree(
        hosts in prop::collection::vec(prop::collection::vec(1..1000_u64, 1..4), 1..8),
        out in 0..8_u32,
        down in 0..8_u32,
    ) {
        let mut map = map(4, &hosts.iter().map(Vec::as_slice).collect::<Vec<_>>());
        map.osds.get_mut(&OsdId(out)).into_iter().for_each(|osd| osd.out = true);
        map.osds.get_mut(&OsdId(down)).into_iter().for_each(|osd| osd.up = false);
        settle(&mut map);
        let size = crate::failure_domains(&map, &map.pools[&POOL]).min(3);
        let by_crush = place_all(&map, &Rule::of(&map.pools[&POOL])).into_iter().map(|osds| osds.into_iter().flatten().collect());
        for targets in map.pgs.values().map(|pg| pg.targets.clone()).chain(by_crush) {
            let hosts: BTreeSet<_> = targets.iter().map(|osd| &map.osds[osd].location[&Level::Host]).collect();
            prop_assert_eq!((targets.len(), hosts.len()), (size, size));
            prop_assert!(!targets.contains(&OsdId(out)));
        }
    }
}
