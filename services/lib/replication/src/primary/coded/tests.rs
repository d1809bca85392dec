//! A serving primary of a 2+1 PG, with requests that the simulator's clients never make.

use std::sync::Arc;
use std::time::Duration;

use cuttle_model::limits::{PEER_MESSAGE_BYTES_MAX, REQUEST_STEPS_MAX};
use cuttle_model::{
    BootCount, Epoch, Generation, Level, Namespace, OsdId, Pg, PgId, Pool, PoolId, Redundancy,
};
use cuttle_proto::v1::{self, Outcome, request::Action, step::Kind};
use cuttle_store::sim::SimDisk;
use cuttle_store::{Options, Store};
use prost::Message;

use crate::erasure::BLOCK;
use crate::node::{Address, ClientId, Node, Output};
use crate::primary::Primary;
use crate::replica::Replica;
use crate::request::{Access, Pending};

const OSDS: [OsdId; 3] = [OsdId(0), OsdId(1), OsdId(2)];

struct Leader {
    node: Node<SimDisk>,
    replica: Replica,
    primary: Primary,
}

impl Leader {
    fn new() -> Self {
        let (disk, uuid) = (SimDisk::new(256 << 20, 1), "00000000000000000000000000000001".parse().unwrap());
        let store = Store::open(disk, uuid, uuid, Options::default()).unwrap();
        let (mut node, id) = (Node::new(store, 0, Duration::ZERO), PgId::containing(PoolId(1), 0, 0));
        node.me = Some(Address { osd: OSDS[0], boot: BootCount::default() });
        let pool = Pool {
            failure_domain: Level::Osd,
            ..Pool::new("coded", Redundancy::Erasure { data: 2, parity: 1 }, 2)
        };
        let map = Arc::make_mut(&mut node.map);
        map.epoch = Epoch(1);
        map.osds.extend(OSDS.map(|osd| (osd, cuttle_model::Osd::default())));
        map.pools.insert(id.pool(), pool);
        map.pgs.insert(id, Pg { epoch: Epoch(1), ..Pg::default() });
        map.generations.insert(Generation(1), Namespace(0));
        let (mut primary, mut replica) =
            (Primary::new(&node, id, node.member().unwrap()), Replica::absent(id));
        (primary.lead, replica.info.shard) = (None, Some(0));
        primary.control.with(|control| {
            (control.active, control.holders) = (true, OSDS.map(Some).into());
            (1..3).for_each(|shard| control.follow(OSDS[shard], shard, true));
        });
        OSDS.into_iter().for_each(|osd| primary.granted(osd, Duration::MAX));
        Self { node, replica, primary }
    }

    fn ask(&mut self, generation: u64, action: Action) {
        let (name, map_epoch, action) = ("a".into(), self.node.map.epoch.0, Some(action));
        let request = v1::Request { pool: 1, name, map_epoch, generation, action, ..Default::default() };
        let Ok(pending) = Pending::check(ClientId(1), &Access::Everything, request) else {
            panic!("invalid")
        };
        self.primary.serve(&mut self.node, &mut self.replica, pending).unwrap();
    }

    fn advance(&mut self) {
        self.primary.advance(&mut self.node, &mut self.replica).unwrap();
    }

    /// Has every member acknowledge what is staged.
    fn commit(&mut self) {
        let sequence = self.replica.tip().sequence;
        self.primary.appended(sequence);
        OSDS.into_iter().for_each(|osd| self.primary.acknowledged(osd, sequence, Duration::ZERO));
        self.advance();
    }

    fn replies(&self) -> Vec<&v1::Reply> {
        let outputs = self.node.outputs.iter();
        outputs
            .filter_map(|output| if let Output::Reply(_, reply) = output { Some(reply) } else { None })
            .collect()
    }
}

/// Writes one byte at each offset.
fn write(sequence: u64, offsets: impl Iterator<Item = u64>) -> Action {
    let step = |offset| v1::Step { kind: Some(Kind::Write(v1::Extent { offset, data: "x".into() })) };
    let (session, steps) = (vec![1; 16].into(), offsets.map(step).collect());
    Action::Write(v1::Write { session, sequence, steps, ..Default::default() })
}

#[test]
fn a_listing_after_a_fence_shows_what_the_fenced_writer_still_gets_acknowledged() {
    let mut leader = Leader::new();
    leader.ask(1, write(1, 0..1));
    leader.advance();
    leader.ask(0, Action::List(v1::List::default()));
    assert_eq!(leader.replies().len(), 1, "steady writes must not hold up listings");
    leader.node.outputs.clear();

    let map = Arc::make_mut(&mut leader.node.map);
    map.epoch = Epoch(2);
    map.generations.clear();
    leader.ask(0, Action::List(v1::List::default()));
    leader.commit();
    let seen: Vec<_> = leader.replies().iter().map(|reply| (reply.outcome(), reply.objects.len())).collect();
    assert_eq!(seen, [(Outcome::Ok, 0), (Outcome::Ok, 1)]);
}

#[test]
fn scattered_writes_that_wait_together_make_no_share_too_large_to_send() {
    let (mut leader, steps) = (Leader::new(), REQUEST_STEPS_MAX as u64);
    for index in 0..9 {
        leader.ask(0, write(index + 1, (0..steps).map(|step| (index * steps + step) * 2 * BLOCK)));
    }
    leader.advance();
    let weight = |output: &Output| if let Output::Send(.., sent) = output { sent.encoded_len() } else { 0 };
    let heaviest = leader.node.outputs.iter().map(weight).max().unwrap();
    assert!((4 << 20..PEER_MESSAGE_BYTES_MAX).contains(&heaviest), "{heaviest}");
}
