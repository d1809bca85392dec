//! What users store. Measuring reads data, so it has a deadline, and what it misses is null.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use cuttle_accounts::Service;
use futures::{StreamExt, stream};
use serde::Serialize;
use tokio::time::{Instant, timeout_at};
use utoipa::ToSchema;
use utoipa_axum::routes;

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

pub fn routes() -> Routes {
    Routes::new().routes(routes!(cluster_users))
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
                timeout_at(deadline, services.drive.used(user.id)),
                timeout_at(deadline, services.cluster.meters.used_elsewhere(Service::Drive, user.id)),
            );
            UserUsage {
                name: user.name.clone(),
                display_name: user.display_name.clone(),
                quota: user.quota,
                drive: drive.ok().and_then(Result::ok),
                buckets: buckets.ok(),
            }
        });
    }
    Ok(Json(stream::iter(measurements).buffered(MEASUREMENTS_MAX).collect().await))
}
