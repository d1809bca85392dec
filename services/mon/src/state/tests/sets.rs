use cuttle_model::{Member, OsdId, PgId, StoreId};
use cuttle_proto::v1;
use cuttle_proto::v1::proposal::Kind;

use crate::state::{Command, Reply, Split};
use crate::world::World;

#[test]
fn a_set_drops_members_that_are_down_but_never_below_min_size() {
    let mut world = World::new(3);
    let epoch = world.map().epoch;
    world.stop(0);
    assert_eq!((world.copies(0), world.map().epoch), (0, epoch.next()));
    world.stop(1);
    assert_eq!((world.copies(1), world.pg().1.primary), (16, Some(OsdId(2))));
    world.stop(2);
    assert_eq!((world.copies(1), world.copies(2), world.pg().1.primary), (16, 16, None));

    // The one that left first has missed writes, and its return must change nothing.
    world.boot(0);
    world.run(1.0);
    assert_eq!((world.copies(0), world.pg().1.primary), (0, None));
    world.boot(1);
    world.run(1.0);
    assert_eq!([0, 1, 2].map(|osd| world.copies(osd)), [16, 16, 0]);
}

#[test]
fn a_proposal_takes_effect_only_if_it_is_current_and_sound() {
    type Edit = fn(&mut v1::ProposeRequest);
    fn set(request: &mut v1::ProposeRequest) -> &mut Vec<v1::Candidate> {
        let Some(Kind::Set(set)) = &mut request.proposals[0].kind else { unreachable!() };
        &mut set.members
    }
    let cases: [(&str, Edit, bool, bool); 10] = [
        // Name, edit, whether the epoch moves, whether the set changes.
        ("sound", |_| {}, true, true),
        ("the same set", |request| set(request).truncate(2), true, false),
        ("an old epoch", |request| request.proposals[0].epoch -= 1, false, false),
        ("an old boot of the sender", |request| request.boot -= 1, false, false),
        ("not from the primary", |request| request.osd = 3 - request.osd, false, false),
        ("an old boot of the newcomer", |request| set(request)[2].boot -= 1, true, false),
        ("another store", |request| set(request)[2].store = vec![9; 16].into(), true, false),
        ("below min_size", |request| set(request).truncate(1), true, false),
        ("without the sender", |request| drop(set(request).remove(0)), true, false),
        ("a member twice", |request| *set(request) = vec![set(request)[0].clone(); 2], true, false),
    ];
    for (name, edit, moves, changes) in cases {
        let mut world = World::new(3);
        world.stop(0);
        world.boot(0);
        let (id, before) = world.pg();
        let primary = before.primary.unwrap();
        let members = [primary, OsdId(3 - primary.0), OsdId(0)].map(|osd| world.member(osd));
        let mut request = world.proposal(id, world.set(&members));
        edit(&mut request);
        world.apply(Command::Propose(request)).unwrap();
        let (_, after) = world.pg();
        let is_same_set =
            after.members.len() == 2 && after.members.iter().all(|member| before.members.contains(member));
        assert_eq!((after.epoch > before.epoch, !is_same_set), (moves, changes), "{name}");
    }
}

#[test]
fn a_boot_renews_every_pg_of_the_osd_and_no_other() {
    let mut world = World::new(5);
    world.boot(0);
    for pg in world.map().pgs.values() {
        assert_eq!(pg.epoch == world.map().epoch, pg.targets.contains(&OsdId(0)));
    }
}

#[test]
fn a_primary_that_resigns_leads_again_only_after_a_new_set() {
    let mut world = World::new(3);
    let (id, pg) = world.pg();
    let [first, second, third] = pg.targets[..] else { unreachable!() };
    world.propose(id, Kind::Resign(true));
    assert_eq!((world.pg().1.members.len(), world.pg().1.primary), (2, Some(second)));
    world.propose(id, Kind::Resign(true));
    assert_eq!((world.pg().1.members.len(), world.pg().1.primary), (2, Some(third)));
    world.boot(second.0);
    assert_eq!(world.pg().1.primary, Some(third));

    // With nobody to take over, it stays, and saying so again makes no new epoch.
    world.stop(third.0);
    let stuck = world.pg();
    world.propose(id, Kind::Resign(true));
    assert_eq!((world.pg(), stuck.1.primary), (stuck, Some(second)));
    world.boot(third.0);
    assert_eq!(world.pg().1.primary, Some(third));

    world.propose(id, world.set(&[first, second, third].map(|osd| world.member(osd))));
    assert_eq!(world.pg().1.primary, Some(first));
}

#[test]
fn a_new_store_under_an_old_id_is_no_member() {
    let mut world = World::new(3);
    world.stop(0);
    world.stop(1);
    let old = world.member(OsdId(1));
    let request = v1::BootRequest { store: world.id(), boot: 1, ..world.boot_request(1) };
    world.boot_with(request).unwrap();
    let stores = |world: &World| -> Vec<StoreId> {
        world
            .pg()
            .1
            .members
            .iter()
            .filter(|member| member.osd == old.osd)
            .map(|member: &Member| member.store)
            .collect()
    };
    assert_eq!((stores(&world), world.pg().1.primary), (vec![old.store], Some(OsdId(2))));
    world.run(1.0);
    assert_eq!(stores(&world), [world.member(OsdId(1)).store]);
}

#[test]
fn only_a_pg_that_is_still_clean_splits() {
    let mut world = World::new(3);
    let split = |world: &World| {
        Command::Split(Split { epochs: [(world.pg().0.pack(), world.pg().1.epoch.0)].into() })
    };
    let early = split(&world);
    world.stop(0);
    world.apply(split(&world)).unwrap();
    world.boot(0);
    world.run(1.0);
    world.apply(early).unwrap();
    assert_eq!(world.map().pgs.len(), 16);

    let (id, parent) = world.pg();
    world.apply(split(&world)).unwrap();
    let halves: Vec<_> =
        world.map().pgs_within(id).map(|(id, pg)| (id, pg.members.clone(), pg.primary)).collect();
    assert_eq!(halves, id.split().unwrap().map(|half| (half, parent.members.clone(), parent.primary)));
}

/// With a clean 2+2 pool on four OSDs, and one of its PGs.
fn coded() -> (World, PgId) {
    let mut world = World::empty();
    (0..4).for_each(|osd| world.boot(osd));
    let redundancy = Some(v1::create_pool_request::Redundancy::Erasure(v1::Erasure { data: 2, parity: 2 }));
    let (request_id, name) = (world.id(), "coded".into());
    let request = v1::CreatePoolRequest { request_id, name, redundancy, ..Default::default() };
    world.apply(Command::CreatePool(request)).unwrap();
    world.run(3.0);
    let id = world.pg().0;
    (world, id)
}

/// Returns whether the monitors warn that the PG may have lost data.
fn lose(world: &mut World, osd: u32, id: PgId) -> bool {
    let request = v1::LoseOsdRequest { request_id: world.id(), osd, dry_run: false };
    matches!(world.apply(Command::LoseOsd(request)), Ok(Reply::LoseOsd(reply)) if reply.pgs.contains(&id.pack()))
}

#[test]
fn a_code_is_salvaged_only_with_a_warning_and_until_it_has_enough_shards_again() {
    let (mut world, id) = coded();
    (0..3).for_each(|osd| world.stop(osd));
    assert_eq!(world.map().pgs[&id].members.len(), 3);
    assert_eq!((lose(&mut world, 1, id), world.map().pgs[&id].salvaged.0), (false, 0));
    assert!(lose(&mut world, 2, id));
    assert_eq!(world.map().pools[&id.pool()].scrub_serial, 1);

    let members = world.map().pgs[&id].members.clone();
    let Kind::Set(set) = world.set(&members) else { unreachable!() };
    world.propose(id, Kind::Salvaging(set.clone()));
    assert_ne!(world.map().pgs[&id].salvaged.0, 0);
    world.propose(id, Kind::Set(set));
    assert_eq!(world.map().pgs[&id].salvaged.0, 0);
}

#[test]
fn shards_that_their_primary_found_incomplete_count_as_lost() {
    let (mut world, id) = coded();
    let pg = world.map().pgs[&id].clone();
    let others: Vec<_> = pg.members.iter().copied().filter(|member| Some(member.osd) != pg.primary).collect();
    let Kind::Set(set) = world.set(&others) else { unreachable!() };
    world.propose(id, Kind::Incomplete(set.clone()));
    let epoch = world.map().epoch;
    world.propose(id, Kind::Incomplete(set));
    assert_eq!((world.map().epoch, world.map().pgs[&id].members.len()), (epoch, 3));
    assert!(lose(&mut world, others[2].osd.0, id));
}
