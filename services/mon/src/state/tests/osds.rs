use cuttle_model::{Epoch, OsdId};
use cuttle_proto::v1;
use cuttle_proto::v1::boot_reply::Outcome;
use cuttle_proto::v1::proposal::Kind;

use super::records;
use crate::state::{Command, Refusal, Reply};
use crate::world::World;

fn remove(world: &mut World, osd: u32) -> Result<u32, Refusal> {
    let request = v1::RemoveOsdRequest { request_id: world.id(), osd };
    let Reply::RemoveOsd(reply) = world.apply(Command::RemoveOsd(request))? else { unreachable!() };
    Ok(reply.pgs_left)
}

fn lose(world: &mut World, osd: u32, dry_run: bool) -> Result<(usize, Vec<String>), Refusal> {
    let request = v1::LoseOsdRequest { request_id: world.id(), osd, dry_run };
    let Reply::LoseOsd(reply) = world.apply(Command::LoseOsd(request))? else { unreachable!() };
    Ok((reply.pgs.len(), reply.records))
}

#[test]
fn boots_are_checked_against_what_is_recorded() {
    let mut world = World::new(3);
    let (next, store) = (world.boot_request(1), world.id());
    let booted = |osd, ahead| Ok(Outcome::Booted(v1::Booted { osd, map_epoch: world.map().epoch.0 + ahead }));
    let cases = [
        ("the next boot", next.clone(), booted(1, 1)),
        ("its retry", next.clone(), booted(1, 1)),
        ("an old image", v1::BootRequest { nonce: 5, ..next.clone() }, Ok(Outcome::Stale(2))),
        (
            "another id",
            v1::BootRequest { osd: Some(7), ..next.clone() },
            Err(Refusal::OtherOsdId { own: OsdId(1), wanted: OsdId(7) }),
        ),
        (
            "an id that is up",
            v1::BootRequest { store: store.clone(), ..next.clone() },
            Err(Refusal::OsdIdInUse(OsdId(1))),
        ),
        (
            "monitors that were wiped",
            v1::BootRequest { store: store.clone(), joined: true, ..next.clone() },
            Err(Refusal::StoreUnknown),
        ),
        ("any id", v1::BootRequest { store, osd: None, ..next }, booted(3, 2)),
    ];
    for (name, request, expected) in cases {
        let expected = expected.map(|outcome| Reply::Boot(v1::BootReply { outcome: Some(outcome) }));
        assert_eq!(world.apply(Command::Boot(request)), expected, "{name}");
    }
    world.apply(Command::Leave(v1::LeaveRequest { osd: 1, boot: 1 })).unwrap();
    assert_eq!(world.down(), [0; 0]);
}

#[test]
fn an_osd_is_removed_only_once_it_is_drained() {
    let mut world = World::new(4);
    let comeback = world.boot_request(0);
    assert_eq!(remove(&mut world, 0), Ok(24));
    world.run(2.0);
    assert_eq!(remove(&mut world, 0), Ok(0));
    assert_eq!(world.boot_with(comeback), Err(Refusal::StoreRemoved(OsdId(0))));
    assert!(matches!(remove(&mut world, 1), Err(Refusal::NowhereToDrain { left: 2, needed: 3, .. })));
    world.run(1.0);
    assert!(world.status().clean);
}

#[test]
fn an_osd_that_is_out_keeps_its_copies_until_there_is_room_elsewhere() {
    let mut world = World::new(3);
    let request = v1::UpdateOsdRequest { request_id: world.id(), osd: 0, out: Some(true), weight: None };
    world.apply(Command::UpdateOsd(request)).unwrap();
    world.boot(0);
    world.run(2.0);
    assert_eq!(
        (world.copies(0), world.warnings()),
        (16, vec!["CannotDrain".into(), "PoolUnsatisfiable".into()])
    );
    world.boot(3);
    world.run(2.0);
    assert_eq!((world.copies(0), world.copies(3), world.warnings()), (0, 16, vec![]));
}

#[test]
fn losing_an_osd_harms_only_pgs_with_no_other_member() {
    let mut world = World::new(3);
    records::create(&mut world, "volume/a");
    assert_eq!(lose(&mut world, 0, false), Err(Refusal::NotLost(OsdId(0))));
    (0..3).for_each(|osd| world.stop(osd));
    assert_eq!(lose(&mut world, 1, false), Ok((0, vec![])));
    assert_eq!(remove(&mut world, 2), Err(Refusal::OnlyCopy(OsdId(2))));

    // The last to leave the set goes on, alone, though a new OSD is a target too.
    world.boot(3);
    world.boot(0);
    world.run(1.0);
    let before = world.state.clone();
    assert_eq!(lose(&mut world, 2, true), Ok((16, vec!["volume/a".into()])));
    assert!(world.state == before);
    assert_eq!(lose(&mut world, 2, false), Ok((16, vec!["volume/a".into()])));
    let (_, pg) = world.pg();
    assert_eq!((pg.members, pg.salvaged), (vec![world.member(OsdId(0))], world.map().epoch));
    world.run(1.0);
    assert_eq!((world.pg().1.members.len(), world.pg().1.salvaged), (2, Epoch(0)));
}

#[test]
fn a_damaged_member_is_salvaged_only_when_no_intact_one_is_left_to_wait_for() {
    let mut world = World::empty();
    (0..5).for_each(|osd| world.boot(osd));
    world.create_pool("default", 5).unwrap();
    world.run(1.0);
    let (id, pg) = world.pg();
    [4, 3].into_iter().for_each(|position| world.stop(pg.targets[position].0));
    world.propose(id, Kind::Resign(true));
    [2, 1].into_iter().for_each(|position| world.stop(pg.targets[position].0));

    assert_eq!(lose(&mut world, pg.targets[1].0, false), Ok((0, vec![])));
    assert_eq!(world.pg().1.salvaged, Epoch(0));
    assert_eq!(lose(&mut world, pg.targets[2].0, false), Ok((1, vec![])));
    assert_eq!(world.pg().1.salvaged, world.map().epoch);
}
