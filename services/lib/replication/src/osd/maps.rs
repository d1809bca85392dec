//! Brings an OSD's PGs in line with the map. It may skip any number of epochs.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use cuttle_model::{ClusterMap, Member, PgId};
use cuttle_store::Device;

use super::{Local, Osd};
use crate::error::Result;
use crate::housekeeping::is_stray;
use crate::node::Address;
use crate::peers::Peers;
use crate::primary::Primary;
use crate::replica::Replica;

impl<D: Device> Osd<D> {
    pub fn set_map(&mut self, now: Duration, map: Arc<ClusterMap>) -> Result<()> {
        if map.epoch > self.node.map.epoch {
            (self.node.now, self.node.map) = (now, map);
            self.obey_map()?;
        }
        Ok(())
    }

    pub(super) fn obey_map(&mut self) -> Result<()> {
        let map = self.node.map.clone();
        if let Some((id, _)) = self.boot.accepted.filter(|&(_, epoch)| epoch <= map.epoch) {
            self.node.me = Some(Address { osd: id, boot: self.boot.count });
            let me = self.node.member().expect("set above");
            if map.is_up(me) && map.osds[&id].boot == self.boot.count {
                self.take_duties(&map, me)?;
            } else {
                tracing::warn!("the monitors have marked this OSD down; booting again");
                self.stand_down();
                self.start_boot()?;
            }
        }
        for (from, call) in std::mem::take(&mut self.early_calls).into_values() {
            self.call(from, call)?;
        }
        std::mem::take(&mut self.early_requests).into_iter().try_for_each(|pending| self.route(pending))
    }

    fn stand_down(&mut self) {
        (self.node.me, self.node.peers) = (None, Peers::default());
        self.node.loopback.clear();
        self.early_calls.clear();
        for local in self.pgs.values_mut() {
            local.is_stray = false;
            if let Some(primary) = local.primary.take() {
                primary.retire(&mut self.node);
            }
        }
    }

    fn take_duties(&mut self, map: &ClusterMap, me: Member) -> Result<()> {
        for (id, local) in &mut self.pgs {
            let epoch = map.pgs.get(id).map(|pg| pg.epoch);
            if let Some(primary) = local.primary.take_if(|primary| Some(primary.epoch) != epoch) {
                primary.retire(&mut self.node);
            }
        }
        self.split(map)?;

        let (mut peers, mut led) = (BTreeSet::new(), Vec::new());
        for (&id, pg) in &map.pgs {
            let involved = pg.members.iter().map(|member| member.osd).chain(pg.targets.iter().copied());
            if involved.clone().any(|osd| osd == me.osd) {
                peers.extend(involved.filter(|&osd| osd != me.osd));
            }
            if pg.primary == Some(me.osd) && pg.members.contains(&me) && map.pools.contains_key(&id.pool()) {
                led.push(id);
            }
        }
        self.node.peers.follow(&peers, map, self.node.awake);
        for id in led {
            let local = self.pgs.entry(id).or_insert_with(|| Replica::absent(id).into());
            local.primary.get_or_insert_with(|| Primary::new(&self.node, id, me)).follow_map(&self.node);
            self.stirred.insert(id);
        }
        for (id, local) in &mut self.pgs {
            local.is_stray = is_stray(map, me, &local.replica);
            let size = map.pools.get(&id.pool()).map_or(0, |pool| pool.redundancy.size());
            local.replica.keeps_long_log = map.pgs.get(id).is_some_and(|pg| {
                let is_member = |&target| pg.members.iter().any(|member| member.osd == target);
                pg.members.len() < size.into() || !pg.targets.iter().all(is_member)
            });
        }
        Ok(())
    }

    /// Halves each local PG until it matches the map.
    fn split(&mut self, map: &ClusterMap) -> Result<()> {
        let has_split = |id: &PgId| map.pgs_within(*id).next().is_some_and(|(found, _)| found != *id);
        let mut parents: Vec<_> = self.pgs.keys().copied().filter(has_split).collect();
        while let Some(id) = parents.pop() {
            let halves = id.split().expect("a smaller PG exists");
            let Local { replica, .. } = self.pgs.remove(&id).expect("listed above");
            self.pgs.extend(replica.split(&mut self.node, halves)?.map(|half| (half.id, half.into())));
            parents.extend(halves.into_iter().filter(has_split));
        }
        Ok(())
    }
}
