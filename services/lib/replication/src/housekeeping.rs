//! Slow work on a PG's own objects, a page at each tick: counting them, and deleting a stray copy.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use cuttle_model::{ClusterMap, Member, Version};
use cuttle_proto::v1;
use cuttle_store::{Device, Op, Transaction};

use crate::error::Result;
use crate::layout;
use crate::node::Node;
use crate::replica::Replica;

/// Objects that one tick counts, and that it deletes.
pub const OBJECTS_PER_TICK: usize = 512;
/// The least time between two counts of a PG.
const RECOUNT_AFTER: Duration = Duration::from_secs(1);

type Usage = BTreeMap<u64, v1::NamespaceUsage>;

/// Counts a PG's objects again after it has changed, which keeps accounting off the write path.
#[derive(Default)]
pub struct Census {
    /// The last finished count, and the head at which it began.
    counted: Option<(Version, Usage)>,
    under_way: Option<(Version, Usage, Bytes)>,
    next: Duration,
}

impl Census {
    pub fn usage(&self) -> Option<impl Iterator<Item = v1::NamespaceUsage>> {
        self.counted.as_ref().map(|(_, usage)| usage.values().copied())
    }

    /// Takes what it counts out of `allowance`.
    pub fn step<D: Device>(
        &mut self,
        node: &mut Node<D>,
        replica: &Replica,
        allowance: &mut usize,
    ) -> Result<()> {
        let is_current = self.counted.as_ref().is_some_and(|(head, _)| *head == replica.head);
        if *allowance == 0 || (self.under_way.is_none() && (is_current || node.now < self.next)) {
            return Ok(());
        }
        let [first, until] = layout::object_bounds(replica.id);
        let (head, mut usage, from) = self.under_way.take().unwrap_or((replica.head, Usage::new(), first));
        let page = node.store.list(&from, &until, *allowance)?;
        for (key, stat) in &page {
            let namespace = layout::parse_object_key(key).map_or(0, |(object, _)| object.namespace.0);
            let usage =
                usage.entry(namespace).or_insert(v1::NamespaceUsage { namespace, objects: 0, bytes: 0 });
            usage.objects += 1;
            usage.bytes += stat.allocated;
        }
        *allowance -= page.len();
        match page.last().filter(|_| *allowance == 0) {
            Some((last, _)) => self.under_way = Some((head, usage, layout::after(last))),
            None => (self.counted, self.next) = (Some((head, usage)), node.now + RECOUNT_AFTER),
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
    let [from, until] = layout::object_bounds(replica.id);
    let page = node.store.list(&from, &until, *allowance)?;
    let is_last = page.len() < *allowance;
    *allowance = allowance.saturating_sub(page.len().max(1));
    let mut transaction = Transaction::new();
    page.into_iter().for_each(|(object, _)| transaction.push(object, Op::Remove));
    if is_last {
        replica.push_removal(&mut transaction);
        node.submit(transaction)?;
    } else {
        replica.set_info(node, transaction, v1::ReplicaInfo { complete: false, ..replica.info })?;
    }
    Ok(is_last)
}
