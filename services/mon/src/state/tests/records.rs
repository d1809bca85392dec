use cuttle_model::{Generation, Namespace};
use cuttle_proto::v1;
use cuttle_proto::v1::record_change::Kind;

use crate::state::{ANSWERS_MAX, Command, Refusal, Reply};
use crate::world::World;

pub fn request<'a>(
    world: &mut World,
    conditions: &[(&str, u64)],
    changes: impl IntoIterator<Item = (&'a str, Kind)>,
) -> v1::TransactRequest {
    v1::TransactRequest {
        request_id: world.id(),
        conditions: conditions
            .iter()
            .map(|&(key, version)| v1::RecordCondition { key: key.into(), version })
            .collect(),
        changes: changes
            .into_iter()
            .map(|(key, kind)| v1::RecordChange { key: key.into(), kind: Some(kind) })
            .collect(),
    }
}

fn transact<'a>(
    world: &mut World,
    conditions: &[(&str, u64)],
    changes: impl IntoIterator<Item = (&'a str, Kind)>,
) -> Result<v1::TransactReply, Refusal> {
    let request = request(world, conditions, changes);
    let Reply::Transact(reply) = world.apply(Command::Transact(request))? else { unreachable!() };
    Ok(reply)
}

fn allocate() -> Kind {
    Kind::Put(v1::PutRecord { value: "v".into(), holding: Some(v1::Holding { pool: 1, namespace: 0 }) })
}

pub fn create(world: &mut World, key: &str) -> v1::TransactReply {
    transact(world, &[(key, 0)], [(key, allocate())]).unwrap()
}

#[test]
fn a_transaction_happens_whole_or_not_at_all() {
    let mut world = World::new(3);
    let first = create(&mut world, "a");
    assert!(first.committed && !create(&mut world, "a").committed);
    let changes = [("a", Kind::Delete(true)), ("b", Kind::Open("me".into()))];
    assert_eq!(transact(&mut world, &[], changes), Err(Refusal::NothingToAttach("b".into())));

    assert!(transact(&mut world, &[("a", first.version)], [("a", Kind::Delete(true))]).unwrap().committed);
    let second = create(&mut world, "a");
    assert!(second.version > first.version && second.namespaces > first.namespaces);
}

#[test]
fn the_map_lists_exactly_the_attached_generations() {
    let mut world = World::new(3);
    let namespace = Namespace(create(&mut world, "a").namespaces[0]);
    create(&mut world, "b");
    let open = |world: &World| {
        world.map().generations.iter().map(|(&id, &namespace)| (id, namespace)).collect::<Vec<_>>()
    };
    let first = transact(&mut world, &[], [("a", Kind::Open("one".into()))]).unwrap().generations[0];
    transact(&mut world, &[], [("b", Kind::Fence(first))]).unwrap();
    assert_eq!(open(&world), [(Generation(first), namespace)]);
    assert_eq!(transact(&mut world, &[], [("a", allocate())]), Err(Refusal::Attached("a".into())));

    let second =
        transact(&mut world, &[], [("a", Kind::Fence(first)), ("a", Kind::Open("two".into()))]).unwrap();
    assert_eq!(
        (open(&world), second.map_epoch),
        (vec![(Generation(first + 1), namespace)], world.map().epoch.0)
    );
    transact(&mut world, &[], [("a", Kind::Delete(true))]).unwrap();
    assert_eq!(open(&world), []);
}

#[test]
fn a_retry_gets_the_stored_answer_and_answers_are_bounded() {
    let mut world = World::new(3);
    let command =
        Command::Transact(request(&mut world, &[], [("a", allocate()), ("a", Kind::Open("me".into()))]));
    let first = world.apply(command.clone());
    for _ in 1..ANSWERS_MAX {
        transact(&mut world, &[], []).unwrap();
    }
    assert_eq!(world.apply(command), first);
    assert_eq!((world.map().generations.len(), world.state.answers.len()), (1, ANSWERS_MAX));
}

#[test]
fn pages_cover_a_prefix_once() {
    let mut world = World::new(3);
    for key in ["u", "v/", "v/a", "v/b", "v/c", "v0"] {
        create(&mut world, key);
    }
    let page = |after: &str| {
        let request = v1::ListRecordsRequest { prefix: "v/".into(), after: after.into(), limit: 2 };
        let reply = world.state.list_records(&request, |_| true);
        (reply.records.into_iter().map(|record| record.key).collect::<Vec<_>>().join(" "), reply.more)
    };
    assert_eq!(
        ["", "v/a", "w"].map(page),
        [("v/ v/a".into(), true), ("v/b v/c".into(), false), (String::new(), false)]
    );
}

#[test]
fn a_pool_cannot_be_deleted_while_a_record_holds_its_objects() {
    let mut world = World::new(3);
    create(&mut world, "volume/a");
    let delete =
        Command::DeletePool(v1::DeletePoolRequest { request_id: world.id(), name: "default".into() });
    assert_eq!(
        world.apply(delete.clone()),
        Err(Refusal::PoolInUse { pool: "default".into(), record: "volume/a".into() })
    );
    transact(&mut world, &[], [("volume/a", Kind::Delete(true))]).unwrap();
    world.apply(delete).unwrap();
    assert!(world.map().pgs.is_empty());
    assert!(matches!(transact(&mut world, &[], [("b", allocate())]), Err(Refusal::NoPoolId(_))));
}
