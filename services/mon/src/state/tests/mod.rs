mod osds;
mod pools;
mod records;
mod sets;

use cuttle_model::Redundancy;
use cuttle_proto::v1;
use proptest::prelude::*;
use prost::Message;

use super::{Command, Image, Refusal};
use crate::world::World;

#[derive(Clone, PartialEq, Message)]
struct Wrapped {
    #[prost(oneof = "Command", tags = "1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13")]
    command: Option<Command>,
}

#[test]
fn a_pool_made_before_its_osds_ends_up_spread_over_them() {
    let mut world = World::empty();
    world.create_pool("default", 3).unwrap();
    for osd in 0..6 {
        world.boot(osd);
        world.run(0.25);
    }
    world.run(5.0);
    assert!(world.status().clean);
    assert_eq!(world.map().pgs.len(), 32);
    assert!(world.status().osds.iter().all(|osd| osd.pgs == 16 && (4..=6).contains(&osd.primaries)));
}

#[test]
fn min_size_rises_only_once_every_set_has_reached_it() {
    let mut world = World::empty();
    (0..3).for_each(|osd| world.boot(osd));
    world.create_pool("default", 1).unwrap();
    world.run(1.0);
    let request = v1::UpdatePoolRequest {
        request_id: world.id(),
        name: "default".into(),
        replicas: Some(3),
        ..Default::default()
    };
    world.apply(Command::UpdatePool(request)).unwrap();
    let sizes =
        |world: &World| world.map().pools.values().map(|pool| (pool.redundancy, pool.min_size)).next();
    assert_eq!(sizes(&world), Some((Redundancy::Replicas(3), 1)));
    world.run(1.0);
    assert_eq!(sizes(&world), Some((Redundancy::Replicas(3), 2)));
}

#[test]
fn bad_pools_are_refused() {
    let mut world = World::new(3);
    assert_eq!(world.create_pool("default", 3), Err(Refusal::PoolExists("default".into())));
    for (name, replicas) in [("", 3), ("a\nb", 3), ("a", 0), ("a", 8), ("a", 259)] {
        assert!(
            matches!(world.create_pool(name, replicas), Err(Refusal::Invalid { .. })),
            "{name:?} {replicas}"
        );
    }
}

/// A state with something in every table, and a valid command of each kind that a peer can send.
fn busy_world() -> (World, Vec<Command>) {
    let mut world = World::new(4);
    records::create(&mut world, "volume/a");
    let open = records::request(&mut world, &[], [("volume/a", v1::record_change::Kind::Open("me".into()))]);
    world.apply(Command::Transact(open.clone())).unwrap();
    let reweight = v1::UpdateOsdRequest { request_id: world.id(), osd: 1, out: None, weight: Some(9) };
    world.apply(Command::UpdateOsd(reweight.clone())).unwrap();
    world.stop(0);
    world.run(301.0);
    let (id, pg) = world.pg();
    let commands = vec![
        Command::Boot(world.boot_request(0)),
        Command::Propose(world.proposal(id, world.set(&pg.members))),
        Command::Transact(v1::TransactRequest { request_id: world.id(), ..open }),
        Command::UpdateOsd(v1::UpdateOsdRequest { request_id: world.id(), ..reweight }),
        Command::RemoveOsd(v1::RemoveOsdRequest { request_id: world.id(), osd: 0 }),
        Command::LoseOsd(v1::LoseOsdRequest { request_id: world.id(), osd: 0, dry_run: false }),
        Command::UpdatePool(v1::UpdatePoolRequest {
            request_id: world.id(),
            name: "default".into(),
            replicas: Some(2),
            ..Default::default()
        }),
    ];
    (world, commands)
}

#[test]
fn an_image_restores_the_same_state() {
    let (world, _) = busy_world();
    let bytes = Image::of(&world.state).encode_to_vec();
    assert!(Image::decode(&*bytes).unwrap().restore() == Some(world.state));
}

#[test]
fn mangled_commands_and_images_never_panic_and_monitors_still_agree() {
    let (world, commands) = busy_world();
    let image = Image::of(&world.state).encode_to_vec();
    let mangle = |mut bytes: Vec<u8>, edits: &[(prop::sample::Index, u8)]| {
        edits.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
        bytes
    };
    proptest!(|(command in prop::sample::select(commands), edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..3))| {
        let _ = Image::decode(&*mangle(image.clone(), &edits)).map(Image::restore);
        let bytes = mangle(Wrapped { command: Some(command) }.encode_to_vec(), &edits);
        if let Ok(Wrapped { command: Some(command) }) = Wrapped::decode(&*bytes) {
            let (mut one, mut other) = (world.state.clone(), Image::of(&world.state).restore().unwrap());
            prop_assert_eq!(one.apply(9, &command), other.apply(9, &command));
            prop_assert!(one == other);
        }
    });
}
