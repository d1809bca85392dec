//! The latest that OSDs have said about their load and their PGs, and the rates that follow from it.

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_model::{ClusterMap, OsdId, Pg, PgId, PoolId};
use cuttle_placement::Load;
use cuttle_proto::v1;

use crate::state::State;

/// Rates are taken over at least this long.
const RATE_WINDOW: Duration = Duration::from_secs(2);
/// Traffic is measured against the busiest OSD's, but against no less than this many bytes a second, so
/// that heartbeats alone do not make an OSD look busy.
const TRAFFIC_SCALE_MIN: u64 = 10 << 20;
const DAMAGED_PER_PG_MAX: usize = 16;

#[derive(Default)]
pub struct Reports {
    osds: BTreeMap<OsdId, Meter>,
    pgs: BTreeMap<PgId, v1::PgReport>,
    /// Bytes that have been recovered since there was last nothing to recover.
    recovered: u64,
}

struct Meter {
    boot: u64,
    latest: v1::OsdLoad,
    window: (Duration, v1::OsdLoad),
    /// Each counter's rise per second in the last window.
    rates: v1::OsdLoad,
    pools: Vec<v1::PoolSpace>,
}

impl Reports {
    pub fn heard(&mut self, now: Duration, state: &State, id: OsdId, beat: v1::Beat) {
        if let Some(load) = beat.load {
            let new = || Meter {
                boot: beat.boot,
                latest: load,
                window: (now, load),
                rates: v1::OsdLoad::default(),
                pools: Vec::new(),
            };
            let meter = self.osds.entry(id).or_insert_with(new);
            if meter.boot != beat.boot {
                *meter = new();
            }
            let recovered = load.recovered_bytes.saturating_sub(meter.latest.recovered_bytes);
            self.recovered = self.recovered.saturating_add(recovered);
            meter.update(now, load);
            meter.pools = beat.pools;
            meter.pools.retain(|space| state.map().pools.contains_key(&PoolId(space.pool)));
        }
        for mut report in beat.pgs {
            if let Some(pg) = PgId::unpack(report.pg)
                && state
                    .map()
                    .pgs
                    .get(&pg)
                    .is_some_and(|pg| pg.primary == Some(id) && report.epoch <= pg.epoch.0)
                && self.pgs.get(&pg).is_none_or(|known| known.epoch <= report.epoch)
            {
                report.damaged.truncate(DAMAGED_PER_PG_MAX);
                self.pgs.insert(pg, report);
            }
        }
    }

    pub fn prune(&mut self, map: &ClusterMap) {
        self.pgs.retain(|id, _| map.pgs.contains_key(id));
        self.osds.retain(|id, _| map.osds.contains_key(id));
        for (_, meter) in self.osds.iter_mut().filter(|(id, _)| !map.osds[*id].up) {
            meter.rates = v1::OsdLoad::default();
        }
    }

    /// The last report on a PG, which may be from an earlier epoch.
    pub fn last(&self, id: PgId) -> Option<&v1::PgReport> {
        self.pgs.get(&id)
    }

    pub fn current(&self, id: PgId, pg: &Pg) -> Option<&v1::PgReport> {
        self.last(id).filter(|report| report.epoch == pg.epoch.0)
    }

    pub fn is_clean(&self, state: &State, id: PgId, pg: &Pg) -> bool {
        let is_idle = |report: &v1::PgReport| report.active && !report.recovering && !report.backfilling;
        self.current(id, pg).is_some_and(is_idle) && state.is_in_place(id, pg)
    }

    /// An OSD's last load, and the rates of its counters.
    pub fn osd(&self, id: OsdId) -> (v1::OsdLoad, v1::OsdLoad) {
        self.osds.get(&id).map(|meter| (meter.latest, meter.rates)).unwrap_or_default()
    }

    pub fn loads(&self, map: &ClusterMap) -> BTreeMap<OsdId, Load> {
        let traffic =
            |meter: &Meter| meter.rates.network_received_bytes.saturating_add(meter.rates.network_sent_bytes);
        let busiest = self.osds.values().map(traffic).fold(TRAFFIC_SCALE_MIN, u64::max);
        let load = |meter: &Meter| {
            let v1::OsdLoad { used_bytes, capacity_bytes, full, .. } = meter.latest;
            let fill = if full { 1.0 } else { (used_bytes as f64 / capacity_bytes.max(1) as f64).min(1.0) };
            Load { fill, traffic: traffic(meter) as f64 / busiest as f64 }
        };
        self.osds
            .iter()
            .filter(|(id, _)| map.osds.contains_key(id))
            .map(|(&id, meter)| (id, load(meter)))
            .collect()
    }

    /// Bytes a second between clients and the cluster. Recovery does not count, or the balancer would
    /// mistake its own work for a busy cluster.
    pub fn client_traffic(&self) -> u64 {
        total(
            self.osds
                .values()
                .flat_map(|meter| [meter.rates.client_read_bytes, meter.rates.client_written_bytes]),
        )
    }

    pub fn pool_usage(&self, map: &ClusterMap, pool: PoolId) -> v1::Usage {
        let reports = || map.pgs_of(pool).filter_map(|(id, _)| self.last(id));
        v1::Usage {
            objects: total(reports().map(|report| report.objects)),
            bytes: total(reports().map(|report| report.bytes)),
            damaged_objects: total(reports().map(|report| report.damaged.len() as u64)),
            complete: map.pgs_of(pool).all(|(id, pg)| pg.creating || self.last(id).is_some()),
        }
    }

    /// The sums over the OSDs that are in or up. One that is down counts as it was last heard.
    pub fn pool_space(&self, map: &ClusterMap, pool: PoolId) -> v1::PoolSpace {
        let counts = |id: &OsdId| map.osds.get(id).is_some_and(|osd| osd.up || !osd.out);
        let meters = || self.osds.iter().filter(|(id, _)| counts(id)).map(|(_, meter)| meter);
        let spaces = || meters().filter_map(|meter| meter.pools.iter().find(|space| space.pool == pool.0));
        v1::PoolSpace {
            pool: pool.0,
            allocated_bytes: total(spaces().map(|space| space.allocated_bytes)),
            stored_bytes: total(spaces().map(|space| space.stored_bytes)),
        }
    }

    pub fn usages(&self, map: &ClusterMap, holdings: &[v1::Holding]) -> Vec<v1::Usage> {
        let mut pools = BTreeMap::<u32, BTreeMap<u64, v1::Usage>>::new();
        for holding in holdings {
            pools.entry(holding.pool).or_default().insert(holding.namespace, v1::Usage::default());
        }
        for (&pool, usages) in &mut pools {
            let complete = self.pool_usage(map, PoolId(pool)).complete;
            usages.values_mut().for_each(|usage| usage.complete = complete);
            for report in map.pgs_of(PoolId(pool)).filter_map(|(id, _)| self.last(id)) {
                for part in &report.namespaces {
                    usages.entry(part.namespace).and_modify(|usage| {
                        usage.objects = usage.objects.saturating_add(part.objects);
                        usage.bytes = usage.bytes.saturating_add(part.bytes);
                    });
                }
                for object in &report.damaged {
                    usages.entry(object.namespace).and_modify(|usage| usage.damaged_objects += 1);
                }
            }
        }
        holdings.iter().map(|holding| pools[&holding.pool][&holding.namespace]).collect()
    }

    /// Starts the count of recovered bytes afresh once nothing is left to copy.
    pub fn measure_recovery(&mut self, state: &State) {
        if self.recovered > 0 && self.recovery(state).is_none() {
            self.recovered = 0;
        }
    }

    pub fn recovery(&self, state: &State) -> Option<v1::Recovery> {
        let map = state.map();
        let left = map.pgs.iter().filter_map(|(&id, pg)| {
            let is_copying = |report: &&v1::PgReport| report.recovering || report.backfilling;
            if let Some(report) = self.current(id, pg).filter(is_copying) {
                return Some(report.bytes_to_recover);
            }
            // It has yet to start, or is between two epochs.
            let has_copy = |osd| state.intact_members(id, pg).any(|member| member.osd == osd);
            let lacks_copy = |&osd: &OsdId| map.osds.get(&osd).is_some_and(|osd| osd.up) && !has_copy(osd);
            let is_waiting = pg.primary.is_some() && pg.targets.iter().any(lacks_copy);
            is_waiting.then(|| self.last(id).map_or(0, |report| report.bytes_to_recover))
        });
        let bytes_left = left.reduce(u64::saturating_add)?;
        let bytes_per_second = total(self.osds.values().map(|meter| meter.rates.recovered_bytes));
        let seconds_left = (bytes_per_second > 0).then(|| bytes_left.div_ceil(bytes_per_second));
        Some(v1::Recovery { bytes_left, bytes_done: self.recovered, bytes_per_second, seconds_left })
    }
}

impl Meter {
    fn update(&mut self, now: Duration, load: v1::OsdLoad) {
        self.latest = load;
        let (start, before) = self.window;
        let elapsed = now.saturating_sub(start);
        if elapsed < RATE_WINDOW {
            return;
        }
        let rate = |counter: fn(&v1::OsdLoad) -> u64| {
            (counter(&load).saturating_sub(counter(&before)) as f64 / elapsed.as_secs_f64()) as u64
        };
        self.window = (now, load);
        self.rates = v1::OsdLoad {
            cpu_microseconds: rate(|load| load.cpu_microseconds),
            network_received_bytes: rate(|load| load.network_received_bytes),
            network_sent_bytes: rate(|load| load.network_sent_bytes),
            disk_read_bytes: rate(|load| load.disk_read_bytes),
            disk_written_bytes: rate(|load| load.disk_written_bytes),
            client_reads: rate(|load| load.client_reads),
            client_writes: rate(|load| load.client_writes),
            client_read_bytes: rate(|load| load.client_read_bytes),
            client_written_bytes: rate(|load| load.client_written_bytes),
            recovered_bytes: rate(|load| load.recovered_bytes),
            ..v1::OsdLoad::default()
        };
    }
}

/// A sum of numbers that came from other daemons.
pub fn total(values: impl Iterator<Item = u64>) -> u64 {
    values.fold(0, u64::saturating_add)
}
