//! Sums up the cluster for people.

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_model::{OsdId, Pg, PgId, Pool, PoolId};
use cuttle_proto::v1;

use super::reports::total;
use super::{Leader, too_large};
use crate::state::State;

const DAMAGED_MAX: usize = 100;
/// The part of an OSD that a pool can count on. The store keeps the rest in reserve.
const USABLE: f64 = 0.95;

impl Leader {
    /// Everything but the monitors, which only Raft knows.
    pub fn status(&self, now: Duration, state: &State) -> v1::ClusterStatus {
        let map = state.map();
        let mut pgs = v1::PgCounts::default();
        map.pgs.iter().for_each(|(&id, pg)| self.count(&mut pgs, state, id, pg));
        let in_osds = || map.osds.iter().filter(|(_, osd)| !osd.out);
        let is_at_rest =
            state.is_placed() && too_large(state).next().is_none() && self.detector.is_calm(now, map);
        let mut status = v1::ClusterStatus {
            map_epoch: map.epoch.0,
            health: v1::Health::Ok.into(),
            warnings: Vec::new(),
            clean: pgs.clean == pgs.total && is_at_rest,
            capacity_bytes: total(in_osds().map(|(_, osd)| osd.capacity_bytes)),
            used_bytes: total(in_osds().map(|(&id, _)| self.reports.osd(id).0.used_bytes)),
            pgs: Some(pgs),
            recovery: self.reports.recovery(state),
            monitors: Vec::new(),
            osds: self.osd_statuses(state),
            pools: map.pools.iter().map(|(&id, pool)| self.pool_status(state, id, pool)).collect(),
            damaged: self.damaged(state),
            settings: Some(state.settings()),
        };
        self.warn(state, &mut status);
        status
    }

    pub fn usages(&self, state: &State, holdings: &[v1::Holding]) -> Vec<v1::Usage> {
        self.reports.usages(state.map(), holdings)
    }

    fn count(&self, counts: &mut v1::PgCounts, state: &State, id: PgId, pg: &Pg) {
        let report = self.reports.current(id, pg);
        let says = |flag: fn(&v1::PgReport) -> bool| u32::from(report.is_some_and(flag));
        let copies = state.intact_members(id, pg).count();
        let size = state.map().pools[&id.pool()].redundancy.size();
        let is_stale = pg.primary.is_none();
        let is_stalled = !is_stale && copies < state.min_size(id);
        let is_active = !is_stale && !is_stalled && report.is_some_and(|report| report.active);
        counts.total += 1;
        counts.active += u32::from(is_active);
        counts.clean += u32::from(self.reports.is_clean(state, id, pg));
        counts.peering += u32::from(!is_stale && !is_stalled && !is_active);
        counts.degraded += u32::from(copies < size.into());
        counts.recovering += says(|report| report.recovering);
        counts.backfilling += says(|report| report.backfilling);
        counts.remapped += u32::from(pg.members.iter().any(|member| !pg.targets.contains(&member.osd)));
        counts.stale += u32::from(is_stale);
        counts.inconsistent +=
            u32::from(self.reports.last(id).is_some_and(|report| !report.damaged.is_empty()));
        counts.stalled += u32::from(is_stalled);
        counts.scrubbing += says(|report| report.scrubbing);
    }

    fn osd_statuses(&self, state: &State) -> Vec<v1::OsdStatus> {
        let map = state.map();
        let mut held = BTreeMap::<OsdId, (u32, u32)>::new();
        for (pg, member) in map.pgs.values().flat_map(|pg| pg.members.iter().map(move |member| (pg, member)))
        {
            let (pgs, primaries) = held.entry(member.osd).or_default();
            *pgs += 1;
            *primaries += u32::from(pg.primary == Some(member.osd));
        }
        let loads = self.reports.loads(map);
        let statuses = map.osds.iter().map(|(id, osd)| {
            let (pgs, primaries) = held.get(id).copied().unwrap_or_default();
            let (latest, rates) = self.reports.osd(*id);
            v1::OsdStatus {
                id: id.0,
                osd: Some(osd.into()),
                pgs,
                primaries,
                used_bytes: latest.used_bytes,
                full: latest.full,
                memory_bytes: latest.memory_bytes,
                cpu: rates.cpu_microseconds as f64 / 1e6,
                network_received_bytes: rates.network_received_bytes,
                network_sent_bytes: rates.network_sent_bytes,
                disk_read_bytes: rates.disk_read_bytes,
                disk_written_bytes: rates.disk_written_bytes,
                client_reads: rates.client_reads,
                client_writes: rates.client_writes,
                client_read_bytes: rates.client_read_bytes,
                client_written_bytes: rates.client_written_bytes,
                load: loads.get(id).map_or(0.0, |load| load.combined()),
                open_object_hits: latest.open_object_hits,
                open_object_misses: latest.open_object_misses,
            }
        });
        statuses.collect()
    }

    fn pool_status(&self, state: &State, id: PoolId, pool: &Pool) -> v1::PoolStatus {
        let map = state.map();
        let mut pgs = v1::PgCounts::default();
        map.pgs_of(id).for_each(|(id, pg)| self.count(&mut pgs, state, id, pg));
        let usage = self.reports.pool_usage(map, id);
        let space = self.reports.pool_space(map, id);
        let saved = u128::from(space.allocated_bytes.saturating_sub(space.stored_bytes))
            * u128::from(usage.bytes)
            / u128::from(space.allocated_bytes.max(1));
        let shards = f64::from(pool.redundancy.data_shards());
        // The pool is full as soon as its first OSD is.
        let room = cuttle_placement::shares(map, pool).into_iter().map(|(osd, share)| {
            let (load, _) = self.reports.osd(osd);
            let free = map.osds[&osd].capacity_bytes as f64 * USABLE - load.used_bytes as f64;
            if load.full { 0 } else { (free / share * shards) as u64 }
        });
        let quota_left = pool.quota_bytes.map_or(u64::MAX, |quota| quota.saturating_sub(usage.bytes));
        let failure_domains = cuttle_placement::failure_domains(map, pool);
        let reports = || map.pgs_of(id).map(|(id, _)| self.reports.last(id));
        let scrubbed = |report: &Option<&v1::PgReport>| report.map_or(0, |report| report.scrub_serial);
        v1::PoolStatus {
            id: id.0,
            pool: Some(pool.into()),
            pgs: Some(pgs),
            objects: usage.objects,
            used_bytes: usage.bytes,
            stored_bytes: usage.bytes - saved as u64,
            raw_bytes: space.stored_bytes,
            available_bytes: room.min().unwrap_or(0).min(quota_left),
            failure_domains: failure_domains as u32,
            satisfiable: failure_domains >= pool.redundancy.size().into(),
            pgs_to_scrub: reports().filter(|report| scrubbed(report) < pool.scrub_serial).count() as u32,
            repairs: total(reports().flatten().map(|report| report.repairs)),
        }
    }

    fn damaged(&self, state: &State) -> Vec<v1::DamagedObject> {
        let map = state.map();
        let reports = map.pgs.keys().filter_map(|&id| Some((id.pool(), self.reports.last(id)?)));
        let objects =
            reports.flat_map(|(pool, report)| report.damaged.iter().map(move |object| (pool, object)));
        let describe = |(pool, object): (PoolId, &v1::ObjectName)| {
            let holder = state.holder_of(v1::Holding { pool: pool.0, namespace: object.namespace });
            v1::DamagedObject {
                pool: map.pools[&pool].name.clone(),
                namespace: object.namespace,
                name: object.name.clone(),
                record: holder.unwrap_or_default().to_owned(),
            }
        };
        objects.take(DAMAGED_MAX).map(describe).collect()
    }
}
