//! An owner's links and shared folders, and what others share with the caller.

use std::time::{Duration, SystemTime};

use axum::Json;
use axum::extract::State;
use cuttle_drive::{DriveError, DrivePath};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::files::{Own, seconds};
use crate::input::{Input, Segments};
use crate::refusal::{Answer, Refusal};
use crate::session::Caller;
use crate::{Routes, Services};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewLink {
    path: String,
    /// Seconds from now. Without it the link never expires.
    expires_in: Option<u32>,
    password: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Link {
    token: String,
    /// The link's page, on this host.
    url: String,
    path: String,
    created: u64,
    expires: Option<u64>,
    has_password: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewShare {
    /// A folder of your own.
    path: String,
    /// A user's name.
    user: String,
    #[serde(default)]
    writable: bool,
}

#[derive(Serialize, ToSchema)]
struct Share {
    /// What its guest gives as `share`.
    id: String,
    /// To its owner, the folder's path. To its guest, only its name.
    path: String,
    owner: String,
    /// The guest.
    user: String,
    writable: bool,
}

#[derive(Serialize, ToSchema)]
struct Received {
    #[serde(flatten)]
    share: Share,
    modified: u64,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(links, create_link))
        .routes(routes!(revoke_link))
        .routes(routes!(shares, share))
        .routes(routes!(unshare))
        .routes(routes!(received))
}

/// List your links
#[utoipa::path(get, path = "/api/links", tag = "sharing", responses((status = OK, body = Vec<Link>)))]
async fn links(Own(space): Own) -> Answer<Json<Vec<Link>>> {
    Ok(Json(space.links().await?.into_iter().map(Link::from).collect()))
}

/// Make a link to a file or folder
#[utoipa::path(post, path = "/api/links", tag = "sharing", request_body = NewLink,
    responses((status = CREATED, body = Link)))]
async fn create_link(Own(space): Own, Input(new): Input<NewLink>) -> Answer<(StatusCode, Json<Link>)> {
    let mut terms = cuttle_drive::NewLink::default();
    terms.expires = new.expires_in.map(|seconds| SystemTime::now() + Duration::from_secs(seconds.into()));
    terms.password = new.password;
    Ok((StatusCode::CREATED, Json(space.create_link(&DrivePath::parse(&new.path)?, terms).await?.into())))
}

/// Revoke a link
#[utoipa::path(delete, path = "/api/links/{token}", tag = "sharing", params(("token" = String, Path)),
    responses((status = NO_CONTENT)))]
async fn revoke_link(Own(space): Own, Segments(token): Segments<String>) -> Answer<StatusCode> {
    space.revoke_link(&token).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List the folders that you share
#[utoipa::path(get, path = "/api/shares", tag = "sharing", responses((status = OK, body = Vec<Share>)))]
async fn shares(Own(space): Own) -> Answer<Json<Vec<Share>>> {
    Ok(Json(space.shares().await?.into_iter().map(Share::from).collect()))
}

/// Share a folder with a user, or change whether they may write to it
#[utoipa::path(post, path = "/api/shares", tag = "sharing", request_body = NewShare,
    responses((status = OK, body = Share)))]
async fn share(Own(space): Own, Input(new): Input<NewShare>) -> Answer<Json<Share>> {
    match space.share(&DrivePath::parse(&new.path)?, &new.user, new.writable).await {
        Err(DriveError::Gone { what: "user" }) => Err(Refusal::no_user(&new.user)),
        shared => Ok(Json(shared?.into())),
    }
}

/// Stop sharing a folder with a user
#[utoipa::path(delete, path = "/api/shares/{id}", tag = "sharing", params(("id" = String, Path)),
    responses((status = NO_CONTENT)))]
async fn unshare(Own(space): Own, Segments(id): Segments<String>) -> Answer<StatusCode> {
    space.unshare(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List the folders that are shared with you
#[utoipa::path(get, path = "/api/shared", tag = "sharing", responses((status = OK, body = Vec<Received>)))]
async fn received(State(services): State<Services>, caller: Caller) -> Answer<Json<Vec<Received>>> {
    let mut received = Vec::new();
    for share in services.drive.shared_with(&caller.user).await? {
        let root =
            async { services.drive.shared(&caller.user, &share.id).await?.0.stat(&DrivePath::ROOT).await };
        match root.await {
            Err(DriveError::Gone { .. } | DriveError::NotFound { .. }) => {}
            root => received.push(Received { modified: seconds(root?.modified), share: share.into() }),
        }
    }
    Ok(Json(received))
}

impl From<cuttle_drive::Link> for Link {
    fn from(link: cuttle_drive::Link) -> Self {
        Self {
            url: format!("/s/{}", link.token),
            token: link.token,
            path: link.path.into(),
            created: seconds(link.created),
            expires: link.expires.map(seconds),
            has_password: link.has_password,
        }
    }
}

impl From<cuttle_drive::Share> for Share {
    fn from(share: cuttle_drive::Share) -> Self {
        let (owner, user) = (share.owner.name.clone(), share.guest.name.clone());
        Self { id: share.id, path: share.path.into(), owner, user, writable: share.writable }
    }
}
