//! Slow work on a PG's own objects, a page at each tick: counting them, and deleting a stray copy.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use cuttle_model::{ClusterMap, Epoch, Member, Version};
use cuttle_proto::v1;
use cuttle_store::{Device, Op, Transaction};

use crate::error::Result;
use crate::layout;
use crate::node::Node;
use crate::replica::Replica;

/// Objects that one tick counts, and that it deletes.
pub const OBJECTS_PER_TICK: usize = 512;
/// The least time between two counts of a PG.
pub const RECOUNT_AFTER: Duration = Duration::from_secs(1);
/// The same two for copies that are not primaries. No quota depends on their counts.
pub const COPIED_OBJECTS_PER_TICK: usize = 128;
pub const RECOUNT_COPY_AFTER: Duration = Duration::from_secs(4);

#[derive(Default)]
struct Count {
    /// The head and the epoch at which it began. Catch-up changes a copy without moving its head.
    began: (Version, Epoch),
    namespaces: BTreeMap<u64, v1::NamespaceUsage>,
    space: v1::PoolSpace,
}

/// Counts a PG's objects again after it has changed, which keeps accounting off the write path.
#[derive(Default)]
pub struct Census {
    /// The last finished count, and when that was.
    counted: Option<(Count, Duration)>,
    under_way: Option<(Count, Bytes)>,
}

impl Census {
    pub fn usage(&self) -> Option<impl Iterator<Item = v1::NamespaceUsage>> {
        self.counted.as_ref().map(|(count, _)| count.namespaces.values().copied())
    }

    /// What this copy takes in the store.
    pub fn space(&self) -> v1::PoolSpace {
        self.counted.as_ref().map(|(count, _)| count.space).unwrap_or_default()
    }

    /// Takes what it counts out of `allowance`.
    pub fn step<D: Device>(
        &mut self,
        node: &mut Node<D>,
        replica: &Replica,
        pause: Duration,
        allowance: &mut usize,
    ) -> Result<()> {
        let began = (replica.head, replica.adopted());
        let is_fresh = |(count, at): &(Count, Duration)| count.began == began || node.now < *at + pause;
        if *allowance == 0 || (self.under_way.is_none() && self.counted.as_ref().is_some_and(is_fresh)) {
            return Ok(());
        }
        let [first, until] = layout::object_bounds(replica.id);
        let (mut count, from) = self.under_way.take().unwrap_or((Count { began, ..Count::default() }, first));
        let page = node.store.list(&from, &until, *allowance)?;
        for (key, stat) in &page {
            let namespace = layout::parse_object_key(key).map_or(0, |(object, _)| object.namespace.0);
            let usage = count.namespaces.entry(namespace);
            let usage = usage.or_insert(v1::NamespaceUsage { namespace, objects: 0, bytes: 0 });
            usage.objects += 1;
            usage.bytes += replica.data_bytes(&mut node.store, key, stat)?;
            let stat = match replica.is_coded() {
                true => node.store.stat(&layout::shard_key(key))?.unwrap_or_default(),
                false => *stat,
            };
            count.space.allocated_bytes += stat.allocated;
            count.space.stored_bytes += stat.stored;
        }
        *allowance -= page.len();
        match page.last().filter(|_| *allowance == 0) {
            Some((last, _)) => self.under_way = Some((count, layout::after(last))),
            None => self.counted = Some((count, node.now)),
        }
        Ok(())
    }
}

/// Whether the map tells this OSD to delete its copy: the pool is gone, or the PG is whole on others.
/// The PG's epoch must be past the adopted one, so that no proposal which names this copy can commit.
pub fn is_stray(map: &ClusterMap, me: Member, replica: &Replica) -> bool {
    let Some(pool) = map.pools.get(&replica.id.pool()) else { return true };
    map.pgs.get(&replica.id).is_some_and(|pg| {
        let is_whole = pg.members.len() >= pool.redundancy.size().into()
            && pg.members.iter().all(|&member| map.is_up(member));
        pg.epoch > replica.adopted() && is_whole && !pg.members.contains(&me) && !pg.targets.contains(&me.osd)
    })
}

/// Deletes a page of a stray copy. Returns whether nothing of it is left.
pub fn delete_some<D: Device>(
    node: &mut Node<D>,
    replica: &mut Replica,
    allowance: &mut usize,
) -> Result<bool> {
    let (mut transaction, is_last) = remove_page(node, replica, allowance)?;
    if is_last {
        replica.push_removal(&mut transaction);
        node.submit(transaction)?;
    } else {
        replica.set_info(node, transaction, v1::ReplicaInfo { complete: false, ..replica.info })?;
    }
    Ok(is_last)
}

/// What removes a page of a copy's objects, and whether that is the last. The copy must stop being complete.
pub fn remove_page<D: Device>(
    node: &mut Node<D>,
    replica: &mut Replica,
    allowance: &mut usize,
) -> Result<(Transaction, bool)> {
    replica.abandon_staged(node)?;
    let [from, until] = layout::object_bounds(replica.id);
    let page = node.store.list(&from, &until, *allowance)?;
    let is_last = page.len() < *allowance;
    *allowance = allowance.saturating_sub(page.len().max(1));
    let mut transaction = Transaction::new();
    for (object, _) in page {
        if replica.is_coded() {
            transaction.push(layout::shard_key(&object), Op::Remove);
        }
        transaction.push(object, Op::Remove);
    }
    Ok((transaction, is_last))
}
