//! Staging on a real store, at sizes that the simulator does not reach.

use std::time::Duration;

use bytes::Bytes;
use cuttle_model::limits::OBJECT_BYTES_MAX;
use cuttle_model::{Epoch, Namespace, ObjectId, PgId, PoolId, Version};
use cuttle_proto::ranges::{Ranges, wire};
use cuttle_proto::v1::{self, step::Kind};
use cuttle_store::sim::SimDisk;
use cuttle_store::{Options, Store, Transaction};

use super::{Grant, Replica};
use crate::erasure::{outline, shard};
use crate::layout;
use crate::node::Node;

struct Holder {
    node: Node<SimDisk>,
    replica: Replica,
    object: Bytes,
}

impl Holder {
    fn new() -> Self {
        let (disk, id) = (SimDisk::new(16 << 20, 1), "00000000000000000000000000000001".parse().unwrap());
        let store = Store::open(disk, id, id, Options::small()).unwrap();
        let (mut node, mut replica) =
            (Node::new(store, 0, Duration::ZERO), Replica::absent(PgId::containing(PoolId(1), 0, 0)));
        let info = v1::ReplicaInfo { shard: Some(0), ..Default::default() };
        replica.set_info(&mut node, Transaction::new(), info).unwrap();
        let object = ObjectId::new(PoolId(1), Namespace(0), "a").unwrap();
        Self { node, replica, object: layout::object_key(&object, object.hash()) }
    }

    fn stage(&mut self, change: v1::ShardChange, steps: Vec<v1::Step>) {
        let entry = v1::Entry {
            version: Some(Version { epoch: Epoch(1), sequence: self.replica.tip().sequence + 1 }.into()),
            object: self.object.clone(),
            exists: true,
            ..Default::default()
        };
        let write = v1::Staged { entries: vec![entry], steps, change: Some(change), ..Default::default() };
        assert!(self.replica.stage(&mut self.node, write).unwrap());
    }

    fn settle(&mut self) {
        let tip = self.replica.tip();
        assert!(self.replica.settle(&mut self.node, tip).unwrap());
    }

    fn stored(&mut self) -> Replica {
        Replica::load(&mut self.node.store, self.replica.id, self.replica.head, Grant::default()).unwrap()
    }

    fn places(&mut self) -> Ranges {
        let (key, all) = (layout::shard_key(&self.object), (0..2 * shard::PLANE).into());
        shard::occupied(&mut self.node.store, &key, &all).unwrap()
    }
}

fn blocks(offset: u64, length: usize) -> v1::ShardChange {
    v1::ShardChange {
        extents: vec![v1::Extent { offset, data: vec![1; length].into() }],
        ..Default::default()
    }
}

#[test]
fn old_blocks_stay_until_a_write_is_applied_and_nothing_stays_of_one_that_is_undone() {
    let (mut holder, start) = (Holder::new(), shard::PLANE - (64 << 10));
    let (lower, upper) =
        (Ranges::from(start..shard::PLANE), Ranges::from(start + shard::PLANE..2 * shard::PLANE));
    holder.stage(blocks(start, 64 << 10), Vec::new());
    holder.replica.discard_staged(&mut holder.node).unwrap();
    assert_eq!(holder.node.store.stat(&layout::shard_key(&holder.object)).unwrap(), None);

    holder.stage(blocks(start, 64 << 10), Vec::new());
    holder.settle();
    holder.stage(blocks(start, 64 << 10), Vec::new());
    assert_eq!(holder.places(), lower.with(&upper));
    holder.replica.discard_staged(&mut holder.node).unwrap();
    assert_eq!(holder.places(), lower);

    for length in [64 << 10, 4 << 10] {
        holder.stage(blocks(start, length), Vec::new());
        holder.settle();
        assert_eq!(holder.places(), upper);
    }
}

#[test]
fn a_staged_write_longer_than_a_value_is_stored_and_removed_whole() {
    let mut holder = Holder::new();
    let key = |key: u8| Kind::SetKey(v1::Pair { key: vec![key].into(), value: vec![key; 50_000].into() });
    holder.stage(blocks(0, 4096), (0..4).map(|index| v1::Step { kind: Some(key(index)) }).collect());
    holder.stage(v1::ShardChange::default(), Vec::new());
    assert_eq!(holder.stored().staged, holder.replica.staged);
    holder.settle();
    assert!(holder.stored().staged.is_empty());
    assert_eq!(holder.node.store.keys(&holder.object, &[], &[], 9).unwrap().len(), 4);
}

#[test]
fn an_outline_of_many_pieces_is_cut_and_joined_to_the_byte() {
    let (mut holder, mut expected) = (Holder::new(), Ranges::default());
    let comb = || (0..500).map(|tooth| tooth * 10..tooth * 10 + 4).collect();
    let edits: [(Ranges, Ranges); 6] = [
        (Ranges::default(), comb()),
        ((1002..3002).into(), (1500..1501).into()),
        (Ranges::default(), (4..4990).into()),
        (comb(), (OBJECT_BYTES_MAX - 1..OBJECT_BYTES_MAX).into()),
        ((14..20).into(), (30..34).into()),
        ((7..OBJECT_BYTES_MAX).into(), Ranges::default()),
    ];
    for (cleared, filled) in edits {
        let change =
            v1::ShardChange { cleared: cleared.to_wire(), filled: filled.to_wire(), ..Default::default() };
        holder.stage(change, Vec::new());
        holder.settle();
        expected = expected.without(&cleared).with(&filled);
        let (store, key) = (&mut holder.node.store, layout::shard_key(&holder.object));
        assert_eq!(outline::within(store, &key, &(0..OBJECT_BYTES_MAX).into()).unwrap(), expected);
        let totals = outline::totals(store, &key).unwrap();
        assert_eq!((totals.bytes, totals.pieces), (expected.bytes(), expected.iter().count() as u64));
        assert_eq!(store.keys(&key, &[], &[], usize::MAX).unwrap().len() as u64, totals.pieces + 1);
    }
    assert_eq!(expected.to_wire(), [wire(4..7)]);
}

#[test]
fn a_placed_write_does_not_keep_the_message_that_brought_it() {
    let mut holder = Holder::new();
    let message = Bytes::from(holder.object.to_vec());
    let object = std::mem::replace(&mut holder.object, message.clone());
    holder.stage(blocks(0, 64 << 10), Vec::new());
    holder.object = object;
    assert!(message.is_unique());
}
