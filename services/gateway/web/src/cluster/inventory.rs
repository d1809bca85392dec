//! What the cluster holds and serves: volumes and iSCSI targets.

use std::collections::{BTreeMap, HashMap};

use axum::Json;
use axum::extract::State;
use cuttle_block::{CLAIM_LABEL, Volumes};
use cuttle_fs::Filesystems;
use cuttle_iscsi::{SessionInfo, Targets};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::traffic::Traffic;
use super::unavailable;
use crate::admin::Admin;
use crate::refusal::Answer;
use crate::{Routes, Services};

#[derive(Serialize, ToSchema)]
struct Volume {
    name: String,
    /// `block` or `filesystem`.
    kind: &'static str,
    pool: String,
    size: u64,
    /// With its snapshots, and without copies.
    used_bytes: u64,
    /// The `NAMESPACE/NAME` of the PersistentVolumeClaim that it was made for.
    claim: Option<String>,
    /// Who has it attached or mounted.
    users: Vec<String>,
    traffic: Traffic,
}

#[derive(Serialize, ToSchema)]
struct Iscsi {
    targets: Vec<IscsiTarget>,
    /// The gateways that did not answer, and whose sessions are missing.
    unreachable: Vec<u16>,
}

#[derive(Serialize, ToSchema)]
struct IscsiTarget {
    name: String,
    /// In the order of their LUNs.
    volumes: Vec<String>,
    sessions: Vec<IscsiSession>,
}

#[derive(Serialize, ToSchema)]
struct IscsiSession {
    gateway: u16,
    initiator: String,
    addresses: Vec<String>,
    account: Option<String>,
    read_only: bool,
    age_seconds: u64,
    /// Since its login.
    read_bytes: u64,
    written_bytes: u64,
}

pub fn routes() -> Routes {
    Routes::new().routes(routes!(cluster_volumes)).routes(routes!(cluster_iscsi))
}

/// List the block volumes and filesystems, with their claims and traffic
#[utoipa::path(get, path = "/api/cluster/volumes", tag = "cluster", responses((status = OK, body = Vec<Volume>)))]
async fn cluster_volumes(State(services): State<Services>, _: Admin) -> Answer<Json<Vec<Volume>>> {
    let client = &services.cluster.client;
    let blocks = Volumes::new(client.clone()).list().await.map_err(unavailable)?;
    let filesystems = Filesystems::new(client.clone()).list().await.map_err(unavailable)?;
    let traffic = client.traffic(None).await?.namespaces;
    let traffic: HashMap<_, _> =
        traffic.into_iter().filter_map(|it| Some((it.namespace, it.traffic?))).collect();
    let blocks = blocks.into_iter().filter(|info| !info.deleting).map(|mut info| Volume {
        name: info.name,
        kind: "block",
        pool: info.pool,
        size: info.size,
        used_bytes: info.usage.map_or(0, |usage| usage.bytes),
        claim: info.labels.remove(CLAIM_LABEL),
        users: info.attachments.into_iter().map(|attachment| attachment.owner).collect(),
        traffic: traffic.get(&info.namespace.0).copied().into(),
    });
    let filesystems = filesystems.into_iter().filter(|info| !info.deleting).map(|mut info| Volume {
        name: info.name,
        kind: "filesystem",
        pool: info.pool,
        size: info.size,
        used_bytes: info.usage.map_or(0, |usage| usage.bytes),
        claim: info.labels.remove(CLAIM_LABEL),
        users: info.clients,
        traffic: traffic.get(&info.namespace.0).copied().into(),
    });
    let mut volumes: Vec<_> = blocks.chain(filesystems).collect();
    volumes.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(Json(volumes))
}

/// List the iSCSI targets, with their sessions on every gateway
#[utoipa::path(get, path = "/api/cluster/iscsi", tag = "cluster", responses((status = OK, body = Iscsi)))]
async fn cluster_iscsi(State(services): State<Services>, _: Admin) -> Answer<Json<Iscsi>> {
    let targets = Targets::new(services.cluster.client.clone());
    let (targets, found) = tokio::try_join!(targets.list(), targets.all_sessions()).map_err(unavailable)?;
    let mut sessions = BTreeMap::<_, Vec<_>>::new();
    for session in found.sessions {
        sessions.entry(session.target.clone()).or_default().push(session.into());
    }
    let targets = targets.into_iter().map(|target| IscsiTarget {
        sessions: sessions.remove(&target.name.to_string()).unwrap_or_default(),
        name: target.name.to_string(),
        volumes: target.luns.into_values().map(|lun| lun.volume).collect(),
    });
    let unreachable = found.unreachable.iter().map(|gateway| gateway.0).collect();
    Ok(Json(Iscsi { targets: targets.collect(), unreachable }))
}

impl From<SessionInfo> for IscsiSession {
    fn from(session: SessionInfo) -> Self {
        Self {
            gateway: session.gateway.0,
            initiator: session.initiator,
            addresses: session.addresses,
            account: session.account,
            read_only: session.read_only,
            age_seconds: session.age_seconds,
            read_bytes: session.read_bytes,
            written_bytes: session.written_bytes,
        }
    }
}
