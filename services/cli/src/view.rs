//! The cluster's state in the form that `-o json` promises: fields may be added, but none changes meaning.

use std::collections::BTreeMap;

use cuttle_client::Client;
use cuttle_client::proto::{self as v1, pool::Redundancy};
use serde::Serialize;

#[derive(Clone, Copy, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    Ok,
    Warning,
    Error,
}

#[derive(Serialize)]
pub struct Cluster {
    pub health: Health,
    pub clean: bool,
    pub warnings: Vec<Warning>,
    pub epoch: u64,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub pgs: Pgs,
    pub recovery: Option<Recovery>,
    pub monitors: Vec<Monitor>,
    pub osds: Vec<Osd>,
    pub pools: Vec<Pool>,
    pub damaged: Vec<Damaged>,
    pub settings: Settings,
}

#[derive(Serialize)]
pub struct Warning {
    pub code: String,
    pub severity: Health,
    pub message: String,
    pub remedy: String,
}

#[derive(Serialize)]
pub struct Pgs {
    pub total: u32,
    pub active: u32,
    pub clean: u32,
    #[serde(flatten)]
    pub other: BTreeMap<&'static str, u32>,
}

#[derive(Serialize)]
pub struct Recovery {
    pub bytes_done: u64,
    pub bytes_left: u64,
    pub bytes_per_second: u64,
    pub seconds_left: Option<u64>,
}

#[derive(Serialize)]
pub struct Monitor {
    /// As text, since many JSON readers round numbers this large.
    pub id: String,
    pub address: String,
    pub leader: bool,
    pub voter: bool,
    pub reachable: bool,
}

#[derive(Serialize)]
pub struct Osd {
    pub id: u32,
    pub up: bool,
    pub out: bool,
    pub full: bool,
    pub boot: u64,
    pub address: String,
    pub location: BTreeMap<String, String>,
    pub class: String,
    pub weight_mib: u64,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub pgs: u32,
    pub primaries: u32,
    pub load: f64,
    pub cpu_cores: f64,
    pub memory_bytes: u64,
    pub open_object_hits: u64,
    pub open_object_misses: u64,
    pub per_second: Rates,
}

#[derive(Serialize)]
pub struct Rates {
    pub client_reads: u64,
    pub client_writes: u64,
    pub client_read_bytes: u64,
    pub client_written_bytes: u64,
    pub network_received_bytes: u64,
    pub network_sent_bytes: u64,
    pub disk_read_bytes: u64,
    pub disk_written_bytes: u64,
}

#[derive(Serialize)]
pub struct Pool {
    pub id: u32,
    pub name: String,
    pub replicas: Option<u32>,
    pub erasure: Option<Erasure>,
    pub compression: Option<String>,
    /// The id of the replicated pool that holds its metadata, if it is erasure-coded.
    pub metadata_pool: Option<u32>,
    pub min_size: u32,
    pub failure_domain: String,
    pub device_class: Option<String>,
    pub quota_bytes: Option<u64>,
    pub failure_domains: u32,
    pub satisfiable: bool,
    pub objects: u64,
    /// What users wrote. `logical_bytes` is the same, under the name that sets it apart from the next two.
    pub used_bytes: u64,
    pub logical_bytes: u64,
    pub stored_bytes: u64,
    pub raw_bytes: u64,
    pub available_bytes: u64,
    pub pgs: Pgs,
    pub pgs_to_scrub: u32,
    pub repairs: u64,
}

#[derive(Clone, Copy, Serialize)]
pub struct Erasure {
    pub data: u32,
    pub parity: u32,
}

#[derive(Serialize)]
pub struct Damaged {
    pub pool: String,
    pub namespace: u64,
    pub object: String,
    pub volume: Option<String>,
}

#[derive(Serialize)]
pub struct Settings {
    pub down_out_seconds: u64,
    pub balancer: bool,
    /// Seconds since 1970, unless there is no maintenance.
    pub maintenance_until: Option<u64>,
}

/// The volume that a monitor's record stands for.
pub fn volume_of(record: &str) -> Option<&str> {
    record.strip_prefix("volume/").or_else(|| Some(record.strip_prefix("trash/")?.split_once('/')?.0))
}

pub fn now() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

impl Cluster {
    pub async fn fetch(client: &Client) -> Result<Self, cuttle_client::MonitorError> {
        let status = client.status().await?;
        Ok(Self {
            health: status.health().into(),
            clean: status.clean,
            warnings: all(status.warnings),
            epoch: status.map_epoch,
            capacity_bytes: status.capacity_bytes,
            used_bytes: status.used_bytes,
            pgs: status.pgs.unwrap_or_default().into(),
            recovery: status.recovery.map(|recovery| Recovery {
                bytes_done: recovery.bytes_done,
                bytes_left: recovery.bytes_left,
                bytes_per_second: recovery.bytes_per_second,
                seconds_left: recovery.seconds_left,
            }),
            monitors: all(status.monitors),
            osds: all(status.osds),
            pools: all(status.pools),
            damaged: all(status.damaged),
            settings: status.settings.unwrap_or_default().into(),
        })
    }

    pub fn take_pool(self, name: &str) -> anyhow::Result<Pool> {
        let found = self.pools.into_iter().find(|pool| pool.name == name);
        found.ok_or_else(|| anyhow::anyhow!("there is no pool {name:?}; see `cuttle pool list`"))
    }

    pub fn take_osd(self, id: u32) -> anyhow::Result<Osd> {
        let found = self.osds.into_iter().find(|osd| osd.id == id);
        found.ok_or_else(|| anyhow::anyhow!("there is no osd.{id}; see `cuttle osd list`"))
    }
}

pub fn all<M, V: From<M>>(messages: Vec<M>) -> Vec<V> {
    messages.into_iter().map(V::from).collect()
}

impl From<v1::Health> for Health {
    fn from(health: v1::Health) -> Self {
        match health {
            v1::Health::Ok => Self::Ok,
            v1::Health::Warning | v1::Health::Unspecified => Self::Warning,
            v1::Health::Error => Self::Error,
        }
    }
}

impl From<v1::Warning> for Warning {
    fn from(warning: v1::Warning) -> Self {
        let severity = warning.severity().into();
        Self { code: warning.code, severity, message: warning.message, remedy: warning.remedy }
    }
}

impl From<v1::PgCounts> for Pgs {
    fn from(counts: v1::PgCounts) -> Self {
        let other = BTreeMap::from([
            ("backfilling", counts.backfilling),
            ("degraded", counts.degraded),
            ("inconsistent", counts.inconsistent),
            ("peering", counts.peering),
            ("recovering", counts.recovering),
            ("remapped", counts.remapped),
            ("scrubbing", counts.scrubbing),
            ("stale", counts.stale),
            ("stalled", counts.stalled),
        ]);
        Self { total: counts.total, active: counts.active, clean: counts.clean, other }
    }
}

impl std::fmt::Display for Pgs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.clean == self.total {
            write!(f, "{} active and clean", self.total)?;
        } else {
            write!(f, "{} of {} active, {} clean", self.active, self.total, self.clean)?;
        }
        self.other
            .iter()
            .filter(|(_, count)| **count > 0)
            .try_for_each(|(state, count)| write!(f, ", {count} {state}"))
    }
}

impl From<v1::MonitorStatus> for Monitor {
    fn from(v1::MonitorStatus { id, address, leader, voter, reachable, .. }: v1::MonitorStatus) -> Self {
        Self { id: id.to_string(), address, leader, voter, reachable }
    }
}

impl From<v1::OsdStatus> for Osd {
    fn from(status: v1::OsdStatus) -> Self {
        let osd = status.osd.unwrap_or_default();
        Self {
            id: status.id,
            up: osd.up,
            out: osd.out,
            full: status.full,
            boot: osd.boot,
            address: osd.address,
            location: osd.location.into_iter().map(|bucket| (bucket.level, bucket.name)).collect(),
            class: osd.class,
            weight_mib: osd.weight,
            capacity_bytes: osd.capacity_bytes,
            used_bytes: status.used_bytes,
            pgs: status.pgs,
            primaries: status.primaries,
            load: status.load,
            cpu_cores: status.cpu,
            memory_bytes: status.memory_bytes,
            open_object_hits: status.open_object_hits,
            open_object_misses: status.open_object_misses,
            per_second: Rates {
                client_reads: status.client_reads,
                client_writes: status.client_writes,
                client_read_bytes: status.client_read_bytes,
                client_written_bytes: status.client_written_bytes,
                network_received_bytes: status.network_received_bytes,
                network_sent_bytes: status.network_sent_bytes,
                disk_read_bytes: status.disk_read_bytes,
                disk_written_bytes: status.disk_written_bytes,
            },
        }
    }
}

impl From<Erasure> for v1::Erasure {
    fn from(Erasure { data, parity }: Erasure) -> Self {
        Self { data, parity }
    }
}

impl From<v1::PoolStatus> for Pool {
    fn from(status: v1::PoolStatus) -> Self {
        let pool = status.pool.unwrap_or_default();
        Self {
            id: status.id,
            name: pool.name,
            replicas: match pool.redundancy {
                Some(Redundancy::Replicas(replicas)) => Some(replicas),
                _ => None,
            },
            erasure: match pool.redundancy {
                Some(Redundancy::Erasure(v1::Erasure { data, parity })) => Some(Erasure { data, parity }),
                _ => None,
            },
            compression: Some(pool.compression).filter(|name| !name.is_empty()),
            metadata_pool: pool.metadata_pool,
            min_size: pool.min_size,
            failure_domain: pool.failure_domain,
            device_class: pool.device_class,
            quota_bytes: pool.quota_bytes,
            failure_domains: status.failure_domains,
            satisfiable: status.satisfiable,
            objects: status.objects,
            used_bytes: status.used_bytes,
            logical_bytes: status.used_bytes,
            stored_bytes: status.stored_bytes,
            raw_bytes: status.raw_bytes,
            available_bytes: status.available_bytes,
            pgs: status.pgs.unwrap_or_default().into(),
            pgs_to_scrub: status.pgs_to_scrub,
            repairs: status.repairs,
        }
    }
}

impl From<v1::DamagedObject> for Damaged {
    fn from(damaged: v1::DamagedObject) -> Self {
        Self {
            pool: damaged.pool,
            namespace: damaged.namespace,
            object: String::from_utf8_lossy(&damaged.name).into_owned(),
            volume: volume_of(&damaged.record).map(str::to_owned),
        }
    }
}

impl From<v1::Settings> for Settings {
    fn from(settings: v1::Settings) -> Self {
        Self {
            down_out_seconds: settings.down_out_seconds,
            balancer: settings.balancer,
            maintenance_until: Some(settings.maintenance_until).filter(|&until| until > now()),
        }
    }
}
