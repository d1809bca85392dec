//! The drive over HTTP: the REST API under `/api`, and the web UI that is built on it.
//!
//! Invariant: files are reached only through the [`Space`](cuttle_drive::Space) of whoever a request is from,
//! and nothing is kept between requests, so any gateway can answer the next one.

mod admin;
mod archive;
mod bin;
mod cluster;
mod delivery;
mod downloads;
mod files;
mod input;
mod openapi;
mod pages;
mod public;
mod quota;
mod refusal;
mod session;
mod sharing;
mod uploads;
mod user;

use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use cuttle_accounts::Accounts;
use cuttle_drive::Drive;
use cuttle_edge::Body;
use http::{HeaderValue, Request, Response};
use tower::ServiceExt;
use utoipa_axum::router::OpenApiRouter;

pub use crate::cluster::{Cluster, MdsCheck};
use crate::refusal::Refusal;

/// Of every answer that does not set its own.
const SAFE_HEADERS: [(&str, &str); 6] = [
    ("cache-control", "no-store"),
    ("content-security-policy", "sandbox; default-src 'none'; frame-ancestors 'none'"),
    ("cross-origin-resource-policy", "same-origin"),
    // The address of a link's page is its secret.
    ("referrer-policy", "no-referrer"),
    ("x-content-type-options", "nosniff"),
    ("x-robots-tag", "noindex"),
];

/// What `GET /api/info` tells clients of CFSRPC.
#[derive(Clone)]
pub struct Options {
    pub drive_port: Option<u16>,
    /// Asked on each request, since the certificate may be renewed.
    pub drive_fingerprint: Arc<dyn Fn() -> Option<String> + Send + Sync>,
}

/// The front end. Clones are cheap.
#[derive(Clone)]
pub struct Web(Router);

#[derive(Clone)]
struct Services {
    accounts: Accounts,
    drive: Drive,
    cluster: Cluster,
    options: Options,
}

type Routes = OpenApiRouter<Services>;

impl Web {
    /// Does no I/O.
    pub fn new(accounts: Accounts, drive: Drive, cluster: Cluster, options: Options) -> Self {
        let (api, document) = api().split_for_parts();
        let router = api
            .route("/api/openapi.json", get(openapi::serve(document)))
            .route("/", get(pages::drive))
            .route("/s/{token}", get(pages::link))
            .route("/ui/{*path}", get(pages::asset))
            .route("/favicon.ico", get(pages::icon))
            .fallback(async || Refusal::no_route())
            .method_not_allowed_fallback(async || Refusal::wrong_method());
        Self(router.with_state(Services { accounts, drive, cluster, options }))
    }

    /// The request must have a [`Peer`](cuttle_edge::Peer) in its extensions.
    pub async fn handle(&self, request: Request<Body>) -> Response<Body> {
        let Ok(mut response) = self.0.clone().oneshot(request).await;
        for (name, value) in SAFE_HEADERS {
            response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
        }
        response
    }
}

/// Each route is declared once, for both the router and the OpenAPI document.
fn api() -> Routes {
    openapi::frame()
        .merge(session::routes())
        .merge(user::routes())
        .merge(quota::routes())
        .merge(admin::routes())
        .merge(cluster::routes())
        .merge(files::routes())
        .merge(downloads::routes())
        .merge(uploads::routes())
        .merge(bin::routes())
        .merge(sharing::routes())
        .merge(public::routes())
}

impl std::fmt::Debug for Web {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Web").finish_non_exhaustive()
    }
}
