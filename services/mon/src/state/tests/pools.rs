//! Erasure-coded pools, and their companions.

use cuttle_model::{Compression, Level, Pool, Redundancy};
use cuttle_proto::v1;

use crate::state::{Command, Refusal};
use crate::world::World;

fn create(world: &mut World, name: &str, data: u32, parity: u32) -> Result<(), Refusal> {
    let redundancy = Some(v1::create_pool_request::Redundancy::Erasure(v1::Erasure { data, parity }));
    let (request_id, name, compression) = (world.id(), name.into(), "lz4".into());
    let request = v1::CreatePoolRequest { request_id, name, redundancy, compression, ..Default::default() };
    world.apply(Command::CreatePool(request)).map(drop)
}

fn update(world: &mut World, name: &str, change: fn(&mut v1::UpdatePoolRequest)) -> Result<(), Refusal> {
    let mut request =
        v1::UpdatePoolRequest { request_id: world.id(), name: name.into(), ..Default::default() };
    change(&mut request);
    world.apply(Command::UpdatePool(request)).map(drop)
}

fn delete(world: &mut World, name: &str) -> Result<(), Refusal> {
    let request = v1::DeletePoolRequest { request_id: world.id(), name: name.into() };
    world.apply(Command::DeletePool(request)).map(drop)
}

fn pool(world: &World, name: &str) -> Pool {
    world.map().pool_named(name).unwrap().1.clone()
}

#[test]
fn a_code_keeps_a_spare_shard_if_it_can_and_its_companion_survives_as_much() {
    let mut world = World::new(11);
    for (data, parity, min_size, replicas) in [(2, 1, 2, 2), (2, 2, 3, 3), (4, 2, 5, 3), (8, 3, 9, 4)] {
        let name = format!("{data}+{parity}");
        create(&mut world, &name, data, parity).unwrap();
        let coded = pool(&world, &name);
        let companion = &world.map().pools[&coded.metadata_pool.unwrap()];
        assert_eq!((coded.min_size, coded.compression), (min_size, Some(Compression::Lz4)));
        assert_eq!(
            (&companion.name, companion.redundancy),
            (&format!("{name}.meta"), Redundancy::Replicas(replicas))
        );
    }
}

#[test]
fn a_code_that_cannot_be_placed_leaves_no_pool() {
    let mut world = World::new(5);
    world.create_pool("taken.meta", 1).unwrap();
    let refusal = create(&mut world, "cold", 4, 2).unwrap_err().to_string();
    assert!(refusal.starts_with("the code 4+2 needs 6 hosts, and the cluster has 5;"), "{refusal}");
    assert!(matches!(create(&mut world, "taken", 2, 1), Err(Refusal::CompanionNameTaken { .. })));
    for (name, data, parity) in
        [("a", 1, 1), ("a", 2, 0), ("a", 258, 1), ("a", 2, 5), (&"a".repeat(316), 2, 1)]
    {
        assert!(matches!(create(&mut world, name, data, parity), Err(Refusal::Invalid { .. })));
    }
    assert_eq!(world.map().pools.len(), 2);
}

#[test]
fn a_code_never_changes_and_its_companion_follows_it_to_the_end() {
    let mut world = World::new(4);
    create(&mut world, "cold", 2, 2).unwrap();
    let is_fixed = |outcome| matches!(outcome, Err(Refusal::CodeFixed { .. }));
    assert!(is_fixed(update(&mut world, "cold", |it| it.replicas = Some(4))));
    for name in ["cold", "default"] {
        assert!(is_fixed(
            update(&mut world, name, |it| it.erasure = Some(v1::Erasure { data: 2, parity: 1 }))
        ));
    }
    update(&mut world, "cold", |it| it.erasure = Some(v1::Erasure { data: 2, parity: 2 })).unwrap();
    let elsewhere = update(&mut world, "cold", |it| it.device_class = Some("tape".into()));
    assert!(matches!(elsewhere, Err(Refusal::TooFewDomains { found: 0, .. })));
    let weaker = update(&mut world, "cold.meta", |it| it.replicas = Some(2));
    assert!(matches!(weaker, Err(Refusal::CompanionTooWeak { .. })));

    update(&mut world, "cold.meta", |it| it.device_class = Some("ssd".into())).unwrap();
    update(&mut world, "cold", |it| it.failure_domain = Some("osd".into())).unwrap();
    let companion = pool(&world, "cold.meta");
    assert_eq!((companion.failure_domain, companion.device_class), (Level::Osd, Some("ssd".into())));
    update(&mut world, "cold", |it| it.compression = Some("none".into())).unwrap();
    assert_eq!(pool(&world, "cold").compression, None);

    assert!(matches!(delete(&mut world, "cold.meta"), Err(Refusal::CompanionInUse { .. })));
    delete(&mut world, "cold").unwrap();
    assert_eq!(world.map().pools.len(), 1);
}
