//! What users store. Measuring reads data, so it has a deadline, and what it misses is null.

use std::collections::HashMap;
use std::time::{Duration, UNIX_EPOCH};

use axum::Json;
use axum::extract::State;
use cuttle_accounts::Service;
use futures::{StreamExt, stream};
use serde::Serialize;
use tokio::time::{Instant, timeout_at};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::unavailable;
use crate::admin::Admin;
use crate::refusal::Answer;
use crate::{Routes, Services};

const MEASURING_TIME_MAX: Duration = Duration::from_secs(8);
const MEASUREMENTS_MAX: usize = 16;

#[derive(Serialize, ToSchema)]
struct UserUsage {
    name: String,
    display_name: String,
    /// Null is no limit.
    quota: Option<u64>,
    /// Null if it could not be measured in time.
    drive: Option<u64>,
    buckets: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct Bucket {
    name: String,
    /// Null if the user has been deleted.
    owner: Option<String>,
    pool: Option<String>,
    /// Whether anyone may read it.
    public: bool,
    created: u64,
    /// Null if it could not be measured in time.
    objects: Option<u64>,
    /// Of every version, and of unfinished uploads.
    bytes: Option<u64>,
}

pub fn routes() -> Routes {
    Routes::new().routes(routes!(cluster_users)).routes(routes!(cluster_buckets))
}

/// List every user's buckets, with their sizes
#[utoipa::path(get, path = "/api/cluster/buckets", tag = "cluster", responses((status = OK, body = Vec<Bucket>)))]
async fn cluster_buckets(State(services): State<Services>, _: Admin) -> Answer<Json<Vec<Bucket>>> {
    let client = &services.cluster.client;
    let (catalog, map) = (&cuttle_buckets::Admin::new(client.clone()), client.map());
    let buckets = catalog.list().await.map_err(unavailable)?;
    let owners: HashMap<_, _> =
        services.accounts.users().await?.into_iter().map(|user| (user.id, user)).collect();
    let (mut measurements, deadline) = (Vec::new(), Instant::now() + MEASURING_TIME_MAX);
    for bucket in buckets {
        let owner = owners.get(&bucket.owner).map(|user| user.name.clone());
        let pool = map.pools.get(&bucket.pool).map(|pool| pool.name.clone());
        measurements.push(async move {
            let usage = before(deadline, catalog.usage(&bucket)).await.and_then(Result::ok);
            Bucket {
                name: bucket.name,
                owner,
                pool,
                public: bucket.settings.public_read,
                created: bucket.created.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
                objects: usage.as_ref().map(|usage| usage.objects),
                bytes: usage.map(|usage| usage.bytes),
            }
        });
    }
    Ok(Json(stream::iter(measurements).buffered(MEASUREMENTS_MAX).collect().await))
}

/// Tell how much each user stores
#[utoipa::path(get, path = "/api/cluster/users", tag = "cluster", responses((status = OK, body = Vec<UserUsage>)))]
async fn cluster_users(State(services): State<Services>, _: Admin) -> Answer<Json<Vec<UserUsage>>> {
    let (users, deadline) = (services.accounts.users().await?, Instant::now() + MEASURING_TIME_MAX);
    let mut measurements = Vec::new();
    for user in users {
        let services = &services;
        measurements.push(async move {
            let (drive, buckets) = tokio::join!(
                before(deadline, services.drive.used(user.id)),
                before(deadline, services.cluster.meters.used_elsewhere(Service::Drive, user.id)),
            );
            UserUsage {
                name: user.name.clone(),
                display_name: user.display_name.clone(),
                quota: user.quota,
                drive: drive.and_then(Result::ok),
                buckets,
            }
        });
    }
    Ok(Json(stream::iter(measurements).buffered(MEASUREMENTS_MAX).collect().await))
}

/// Does not begin what is already too late.
async fn before<T>(deadline: Instant, measurement: impl Future<Output = T>) -> Option<T> {
    if Instant::now() < deadline { timeout_at(deadline, measurement).await.ok() } else { None }
}
