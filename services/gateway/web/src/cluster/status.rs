//! Health, capacity, PGs, monitors, OSDs and pools.

use axum::Json;
use axum::extract::State;
use cuttle_client::proto::{self as v1, pool::Redundancy};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::traffic::Traffic;
use crate::admin::Admin;
use crate::refusal::Answer;
use crate::{Routes, Services};

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Health {
    Ok,
    Warning,
    Error,
}

#[derive(Serialize, ToSchema)]
struct ClusterStatus {
    health: Health,
    /// The worst first.
    warnings: Vec<Warning>,
    /// On the OSDs that are in, with every copy.
    capacity_bytes: u64,
    used_bytes: u64,
    pgs: Pgs,
    /// Null while nothing is being copied.
    recovery: Option<Recovery>,
    monitors: Vec<Monitor>,
    osds: Vec<Osd>,
    pools: Vec<Pool>,
}

#[derive(Serialize, ToSchema)]
struct Warning {
    code: String,
    severity: Health,
    message: String,
    remedy: String,
}

/// A PG counts under every state that it is in.
#[derive(Serialize, ToSchema)]
struct Pgs {
    total: u32,
    active: u32,
    clean: u32,
    peering: u32,
    degraded: u32,
    recovering: u32,
    backfilling: u32,
    remapped: u32,
    stale: u32,
    inconsistent: u32,
    stalled: u32,
    scrubbing: u32,
}

#[derive(Serialize, ToSchema)]
struct Recovery {
    bytes_done: u64,
    bytes_left: u64,
    bytes_per_second: u64,
    seconds_left: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct Monitor {
    address: String,
    leader: bool,
    in_quorum: bool,
}

#[derive(Serialize, ToSchema)]
struct Osd {
    id: u32,
    up: bool,
    out: bool,
    full: bool,
    class: String,
    /// From the widest level down to the host.
    location: Vec<Place>,
    capacity_bytes: u64,
    used_bytes: u64,
    pgs: u32,
    /// Fill and network traffic combined, from 0 to 1.
    load: f64,
    cpu_cores: f64,
    memory_bytes: u64,
    /// Per second, in both directions together.
    network_bytes: u64,
    /// Of the PGs that it leads.
    traffic: Traffic,
}

#[derive(Serialize, ToSchema)]
struct Place {
    level: String,
    name: String,
}

#[derive(Serialize, ToSchema)]
struct Pool {
    name: String,
    /// In words, such as `3 replicas`.
    redundancy: String,
    failure_domain: String,
    device_class: Option<String>,
    quota_bytes: Option<u64>,
    objects: u64,
    /// As users count, without copies.
    used_bytes: u64,
    available_bytes: u64,
    pgs: Pgs,
}

pub fn routes() -> Routes {
    Routes::new().routes(routes!(cluster_status))
}

/// Tell the cluster's health, with a remedy for each warning, and the state of its daemons and pools
#[utoipa::path(get, path = "/api/cluster", tag = "cluster", responses((status = OK, body = ClusterStatus)))]
async fn cluster_status(State(services): State<Services>, _: Admin) -> Answer<Json<ClusterStatus>> {
    let cluster = &services.cluster;
    let (status, traffic) = tokio::try_join!(cluster.client.status(), cluster.client.traffic(None))?;
    let warnings = cluster.mds_warning().await.into_iter().chain(status.warnings);
    let warnings: Vec<_> = warnings.map(Warning::from).collect();
    let monitor = |monitor: v1::MonitorStatus| Monitor {
        address: monitor.address,
        leader: monitor.leader,
        in_quorum: monitor.voter && monitor.reachable,
    };
    Ok(Json(ClusterStatus {
        health: warnings.iter().map(|warning| warning.severity).max().unwrap_or(Health::Ok),
        warnings,
        capacity_bytes: status.capacity_bytes,
        used_bytes: status.used_bytes,
        pgs: status.pgs.unwrap_or_default().into(),
        recovery: status.recovery.map(|recovery| Recovery {
            bytes_done: recovery.bytes_done,
            bytes_left: recovery.bytes_left,
            bytes_per_second: recovery.bytes_per_second,
            seconds_left: recovery.seconds_left,
        }),
        monitors: status.monitors.into_iter().map(monitor).collect(),
        osds: status.osds.into_iter().map(|osd| Osd::new(osd, &traffic)).collect(),
        pools: status.pools.into_iter().map(Pool::from).collect(),
    }))
}

impl From<v1::Warning> for Warning {
    fn from(warning: v1::Warning) -> Self {
        let severity = if warning.severity() == v1::Health::Error { Health::Error } else { Health::Warning };
        Self { code: warning.code, severity, message: warning.message, remedy: warning.remedy }
    }
}

impl From<v1::PgCounts> for Pgs {
    fn from(pgs: v1::PgCounts) -> Self {
        Self {
            total: pgs.total,
            active: pgs.active,
            clean: pgs.clean,
            peering: pgs.peering,
            degraded: pgs.degraded,
            recovering: pgs.recovering,
            backfilling: pgs.backfilling,
            remapped: pgs.remapped,
            stale: pgs.stale,
            inconsistent: pgs.inconsistent,
            stalled: pgs.stalled,
            scrubbing: pgs.scrubbing,
        }
    }
}

impl Osd {
    fn new(status: v1::OsdStatus, traffic: &v1::ClusterTraffic) -> Self {
        let mut osd = status.osd.unwrap_or_default();
        osd.location
            .sort_by_key(|bucket| std::cmp::Reverse(bucket.level.parse::<cuttle_model::Level>().ok()));
        Self {
            id: status.id,
            up: osd.up,
            out: osd.out,
            full: status.full,
            class: osd.class,
            location: osd.location.into_iter().map(|it| Place { level: it.level, name: it.name }).collect(),
            capacity_bytes: osd.capacity_bytes,
            used_bytes: status.used_bytes,
            pgs: status.pgs,
            load: status.load,
            cpu_cores: status.cpu,
            memory_bytes: status.memory_bytes,
            network_bytes: status.network_received_bytes.saturating_add(status.network_sent_bytes),
            traffic: traffic.osds.get(&status.id).copied().into(),
        }
    }
}

impl From<v1::PoolStatus> for Pool {
    fn from(status: v1::PoolStatus) -> Self {
        let pool = status.pool.unwrap_or_default();
        let redundancy = match pool.redundancy {
            Some(Redundancy::Replicas(1)) => "1 replica".into(),
            Some(Redundancy::Replicas(replicas)) => format!("{replicas} replicas"),
            Some(Redundancy::Erasure(code)) => format!("{}+{} erasure code", code.data, code.parity),
            None => "unknown".into(),
        };
        Self {
            name: pool.name,
            redundancy,
            failure_domain: pool.failure_domain,
            device_class: pool.device_class,
            quota_bytes: pool.quota_bytes,
            objects: status.objects,
            used_bytes: status.used_bytes,
            available_bytes: status.available_bytes,
            pgs: status.pgs.unwrap_or_default().into(),
        }
    }
}
