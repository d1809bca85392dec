//! What the monitors say, cut down to what statuses show.
//!
//! Invariant: a view holds no counter and no exact byte count, so an idle cluster gives equal views.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cuttle_client::{Client, MonitorError};
use cuttle_model::{ClusterMap, Compression, Epoch, Pool, Redundancy};
use cuttle_proto::{decode_uuid, v1};
use serde_json::{Value, json};

use super::copies::{self, Copies};
use crate::api::conditions::Verdict;
use crate::api::{Health, Size};

const PAUSE_MAX: Duration = Duration::from_secs(15);

/// The latest view, or why there is none.
pub type Sight = Result<Arc<View>, Verdict>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct View {
    /// Each with its remedy.
    pub warnings: Vec<String>,
    pub capacity: String,
    pub used: String,
    pub osds: Vec<OsdView>,
    pub pools: BTreeMap<String, PoolView>,
    pub monitors: Vec<MonitorView>,
    pub copies: BTreeSet<Copies>,
    /// Whether every PG serves, and has all of its copies.
    pub is_whole: bool,
    /// In seconds since 1970.
    pub maintenance_until: i64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct MonitorView {
    pub id: u64,
    /// The name of its Service.
    pub name: String,
    pub voter: bool,
    pub reachable: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct OsdView {
    pub id: i64,
    pub store: String,
    pub up: bool,
    pub out: bool,
    /// The address of its pod.
    pub address: Option<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PoolView {
    pub settings: PoolSettings,
    pub health: Health,
    pub used: String,
    pub stored: String,
    pub raw: String,
    /// How many have an OSD for it.
    pub failure_domains: u32,
    pub over_quota: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PoolSettings {
    pub redundancy: Redundancy,
    pub compression: Option<Compression>,
    pub failure_domain: String,
    pub device_class: Option<String>,
    pub quota_bytes: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Usage {
    pub pool: String,
    pub used: String,
    pub is_damaged: bool,
}

pub async fn look(client: &Client) -> Result<View, MonitorError> {
    let (status, map) = status_and_map(client).await?;
    Ok(View { copies: copies::survey(&map, &status), ..status.into() })
}

/// The map is no older than the status.
pub async fn status_and_map(client: &Client) -> Result<(v1::ClusterStatus, Arc<ClusterMap>), MonitorError> {
    let status = client.status().await?;
    let map = client.map_at(Epoch(status.map_epoch)).await?;
    Ok((status, map))
}

impl From<v1::ClusterStatus> for View {
    fn from(status: v1::ClusterStatus) -> Self {
        let osd = |status: v1::OsdStatus| {
            let osd = status.osd?;
            let (store, address) = (decode_uuid(&osd.store).ok()?.to_string(), osd.address.parse().ok());
            Some(OsdView { id: status.id.into(), store, up: osd.up, out: osd.out, address })
        };
        let monitor = |monitor: &v1::MonitorStatus| {
            let name = monitor.address.split('.').next().unwrap_or_default().to_owned();
            MonitorView { id: monitor.id, name, voter: monitor.voter, reachable: monitor.reachable }
        };
        Self {
            monitors: status.monitors.iter().map(monitor).collect(),
            copies: BTreeSet::new(),
            is_whole: status.pgs.is_some_and(|pgs| pgs.active == pgs.total && pgs.degraded == 0),
            maintenance_until: status
                .settings
                .map_or(0, |it| it.maintenance_until.try_into().unwrap_or(i64::MAX)),
            warnings: status
                .warnings
                .iter()
                .map(|warning| format!("{}; {}", warning.message, warning.remedy))
                .collect(),
            capacity: Size::about(status.capacity_bytes),
            used: Size::about(status.used_bytes),
            osds: status.osds.into_iter().filter_map(osd).collect(),
            pools: status.pools.iter().filter_map(|it| pool(it, &status.pools)).collect(),
        }
    }
}

/// A pool is only as healthy as the one that holds its metadata.
fn pool(status: &v1::PoolStatus, all: &[v1::PoolStatus]) -> Option<(String, PoolView)> {
    let pool = Pool::try_from(status.pool.clone()?).ok()?;
    let is_part =
        |it: &&v1::PoolStatus| it.id == status.id || pool.metadata_pool.is_some_and(|id| id.0 == it.id);
    let any = |is: fn(v1::PgCounts) -> bool| all.iter().filter(is_part).filter_map(|it| it.pgs).any(is);
    let health = match (any(|pgs| pgs.active < pgs.total), any(|pgs| pgs.degraded + pgs.inconsistent > 0)) {
        (true, _) => Health::Unavailable,
        (false, true) => Health::Degraded,
        (false, false) => Health::Healthy,
    };
    let Pool { name, redundancy, compression, device_class, quota_bytes, over_quota, .. } = pool;
    let (failure_domain, failure_domains) = (pool.failure_domain.to_string(), status.failure_domains);
    let settings = PoolSettings { redundancy, compression, failure_domain, device_class, quota_bytes };
    let [used, stored, raw] = [status.used_bytes, status.stored_bytes, status.raw_bytes].map(Size::about);
    Some((name, PoolView { settings, health, used, stored, raw, failure_domains, over_quota }))
}

/// When each pool last served all of its data.
#[derive(Default)]
pub struct Patience(BTreeMap<String, Instant>);

impl Patience {
    /// Shows a short pause as degraded. Every failover or rebalance has one, and every volume of the pool
    /// would turn unready for it.
    pub fn soften(&mut self, mut view: View, now: Instant) -> View {
        self.0.retain(|name, _| view.pools.contains_key(name));
        for (name, pool) in &mut view.pools {
            if pool.health != Health::Unavailable {
                self.0.insert(name.clone(), now);
            } else if self.0.get(name).is_some_and(|served| now - *served < PAUSE_MAX) {
                pool.health = Health::Degraded;
            }
        }
        view
    }
}

impl PoolSettings {
    pub fn replicas(&self) -> Option<u8> {
        (!self.redundancy.is_erasure()).then(|| self.redundancy.size())
    }

    pub fn erasure(&self) -> Option<v1::Erasure> {
        let Redundancy::Erasure { data, parity } = self.redundancy else { return None };
        Some(v1::Erasure { data: data.into(), parity: parity.into() })
    }

    /// The spec of a `Pool` that would change nothing.
    pub fn to_spec(&self) -> Value {
        json!({
            "replicas": self.replicas(),
            "erasure": self.erasure().map(|code| format!("{}+{}", code.data, code.parity)),
            "compression": self.compression,
            "failureDomain": self.failure_domain,
            "deviceClass": self.device_class,
            "quota": self.quota_bytes.map(Size::exactly),
        })
    }
}

impl Usage {
    pub fn new(pool: String, counted: cuttle_block::Usage) -> Self {
        Self { pool, used: Size::about(counted.bytes), is_damaged: counted.damaged_objects > 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::pool_view;

    #[test]
    fn only_a_new_pool_or_a_long_pause_is_unavailable() {
        use Health::{Degraded, Healthy, Unavailable};

        let (mut patience, start) = (Patience::default(), Instant::now());
        let steps = [
            (0, Unavailable, Unavailable),
            (2, Healthy, Healthy),
            (16, Unavailable, Degraded),
            (17, Unavailable, Unavailable),
        ];
        for (second, health, shown) in steps {
            let view =
                View { pools: [("a".into(), PoolView { health, ..pool_view() })].into(), ..View::default() };
            assert_eq!(patience.soften(view, start + Duration::from_secs(second)).pools["a"].health, shown);
        }
    }
}
