//! How much a user stores.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use cuttle_accounts::User;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::refusal::Answer;
use crate::session::Caller;
use crate::{Routes, Services};

#[derive(Serialize, ToSchema)]
pub struct Usage {
    /// Null is no limit.
    quota: Option<u64>,
    /// `drive` and `buckets` together.
    used: u64,
    /// Null without a quota.
    free: Option<u64>,
    /// Files, the recycle bin, and the whole size of unfinished uploads.
    drive: u64,
    buckets: u64,
}

pub fn routes() -> Routes {
    Routes::new().routes(routes!(own_usage))
}

/// Tell how much you store
#[utoipa::path(get, path = "/api/user/quota", tag = "user", responses((status = OK, body = Usage)))]
async fn own_usage(State(services): State<Services>, caller: Caller) -> Answer<Json<Usage>> {
    usage(&services, caller.user).await
}

pub async fn usage(services: &Services, user: Arc<User>) -> Answer<Json<Usage>> {
    let usage = services.drive.space(&user).await?.usage().await?;
    let (drive, buckets) = (usage.used, usage.elsewhere);
    Ok(Json(Usage {
        quota: usage.quota,
        used: drive.saturating_add(buckets),
        free: usage.free(),
        drive,
        buckets,
    }))
}
