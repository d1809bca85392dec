//! What the holder of a link can see and download, without an account.

use axum::Json;
use axum::extract::{Extension, FromRequestParts, State};
use axum::response::{IntoResponse, Response};
use cuttle_drive::{DrivePath, Link, Space};
use cuttle_edge::Peer;
use http::HeaderMap;
use http::header::SET_COOKIE;
use http::request::Parts;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use crate::downloads::{self, Manner, Selection};
use crate::files::{Entry, plain, seconds};
use crate::input::{Arguments, Input, Segments};
use crate::openapi::Content;
use crate::refusal::{Answer, Refusal};
use crate::session::{bearer, read_cookie};
use crate::{Routes, Services};

const COOKIE: &str = "cuttle-link";

/// What the route's link shows, if it has no password or the request has its pass.
struct Visit(Space, Link);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
struct Token {
    token: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Within {
    /// Below the link's folder. Without it, the link's own file or folder.
    #[serde(default)]
    #[param(required = false)]
    path: String,
}

#[derive(Serialize, ToSchema)]
struct Shown {
    /// The name of the link's file or folder.
    root: String,
    /// The owner's display name, which may be empty.
    owner: String,
    expires: Option<u64>,
    /// What `path` names.
    entry: Entry,
    /// What that holds, if it is a folder.
    entries: Vec<Entry>,
}

#[derive(Deserialize, ToSchema)]
struct Unlock {
    password: String,
}

#[derive(Serialize, ToSchema)]
struct Pass {
    /// Send it as `Authorization: Bearer`. It lasts 12 hours.
    pass: String,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(visit_link))
        .routes(routes!(unlock_link))
        .routes(routes!(download_from_link))
        .routes(routes!(zip_from_link))
}

/// Look at what a link shows
#[utoipa::path(get, path = "/api/public/{token}", tag = "public", security(()), params(Token, Within),
    responses((status = OK, body = Shown)))]
async fn visit_link(Visit(space, link): Visit, Arguments(within): Arguments<Within>) -> Answer<Json<Shown>> {
    let entry = space.stat(&DrivePath::parse(&within.path)?).await?;
    Ok(Json(Shown {
        root: space.stat(&DrivePath::ROOT).await?.name,
        owner: space.owner().display_name.clone(),
        expires: link.expires.map(seconds),
        entries: if entry.is_folder { plain(space.list(&entry.path).await?) } else { Vec::new() },
        entry: entry.into(),
    }))
}

/// Give a link's password
///
/// The pass also comes as a cookie.
#[utoipa::path(post, path = "/api/public/{token}/unlock", tag = "public", security(()), params(Token),
    request_body = Unlock, responses((status = OK, body = Pass)))]
async fn unlock_link(
    State(services): State<Services>,
    Extension(peer): Extension<Peer>,
    Segments(Token { token }): Segments<Token>,
    Input(unlock): Input<Unlock>,
) -> Answer<impl IntoResponse> {
    // Once it is known to be a link's, the token has only characters that are safe in a header.
    let pass = services.drive.unlock_link(&token, &unlock.password, peer.address).await?;
    let secure = if peer.secure { "; Secure" } else { "" };
    let cookie = format!("{COOKIE}={pass}; Path=/api/public/{token}; HttpOnly; SameSite=Strict{secure}");
    Ok(([(SET_COOKIE, cookie)], Json(Pass { pass })))
}

/// Download a file of a link
#[utoipa::path(get, path = "/api/public/{token}/content", tag = "public", security(()),
    params(Token, Within, Manner), responses(
    (status = OK, body = Content, content_type = "application/octet-stream"),
    (status = PARTIAL_CONTENT, body = Content, content_type = "application/octet-stream"),
    (status = NOT_MODIFIED),
))]
async fn download_from_link(
    Visit(space, _): Visit,
    Arguments(within): Arguments<Within>,
    Arguments(manner): Arguments<Manner>,
    request: HeaderMap,
) -> Answer<Response> {
    downloads::file(&space, &DrivePath::parse(&within.path)?, manner, &request).await
}

/// Download folders and files of a link as one zip
#[utoipa::path(get, path = "/api/public/{token}/zip", tag = "public", security(()),
    params(Token, ("path" = Option<Vec<String>>, Query)),
    responses((status = OK, body = Content, content_type = "application/zip")))]
async fn zip_from_link(
    Visit(space, _): Visit,
    Arguments(selection): Arguments<Selection>,
) -> Answer<Response> {
    downloads::zip(space, &selection).await
}

impl FromRequestParts<Services> for Visit {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, services: &Services) -> Answer<Self> {
        let Segments(Token { token }) = Segments::from_request_parts(request, services).await?;
        let pass = bearer(&request.headers).or_else(|| read_cookie(&request.headers, COOKIE));
        let (space, link) = services.drive.link(&token, pass).await?;
        Ok(Self(space, link))
    }
}
