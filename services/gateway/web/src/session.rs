//! Signing in and out, and who a request is from.
//!
//! Invariant: another site can neither act with a user's cookie nor plant one. A request that changes
//! something and has only the cookie must also carry `X-Requested-With`, which a browser sends across origins
//! only after a preflight, and no preflight is ever granted.

use std::net::IpAddr;
use std::sync::Arc;

use axum::Json;
use axum::extract::{Extension, FromRequestParts, State};
use axum::response::{IntoResponse, Response};
use cuttle_accounts::{AccountError, Actor, TOKEN_LIFETIME, Token, User};
use cuttle_edge::Peer;
use http::header::{AUTHORIZATION, CONTENT_TYPE, COOKIE, SET_COOKIE};
use http::request::Parts;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::input::Input;
use crate::refusal::{Answer, Refusal};
use crate::user::Account;
use crate::{Routes, Services};

/// Whoever a request's token belongs to.
#[derive(Clone)]
pub struct Caller {
    pub user: Arc<User>,
    pub token: Token,
    pub peer: Peer,
}

#[derive(Deserialize, ToSchema)]
struct Login {
    username: String,
    /// The user's password, or one of their app passwords.
    password: String,
}

#[derive(Serialize, ToSchema)]
pub struct Session {
    /// Send it as `Authorization: Bearer`.
    token: String,
    /// Seconds.
    expires_in: u64,
    user: Account,
}

#[derive(Serialize, ToSchema)]
struct Visitor {
    /// Null for someone who is not signed in.
    user: Option<Account>,
}

#[derive(Serialize, ToSchema)]
struct Info {
    version: &'static str,
    /// Where this gateway serves CFSRPC, if it does.
    drive_port: Option<u16>,
    /// The SHA-256 of the certificate on that port.
    drive_fingerprint: Option<String>,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(info))
        .routes(routes!(login))
        .routes(routes!(logout))
        .routes(routes!(visitor))
}

/// Describe this gateway
#[utoipa::path(get, path = "/api/info", tag = "session", security(()), responses((status = OK, body = Info)))]
async fn info(State(services): State<Services>) -> Json<Info> {
    Json(Info {
        version: env!("CARGO_PKG_VERSION"),
        drive_port: services.options.drive_port,
        drive_fingerprint: (services.options.drive_fingerprint)(),
    })
}

/// Sign in
///
/// A request of the type `application/json` also gets the token as a cookie.
#[utoipa::path(post, path = "/api/user/login", tag = "session", security(()), request_body = Login,
    responses((status = OK, body = Session)))]
async fn login(
    State(services): State<Services>,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
    Input(login): Input<Login>,
) -> Answer<Response> {
    let session = begin(&services, &login.username, &login.password, peer.address).await?;
    let cookie = is_preflighted(&headers).then(|| [(SET_COOKIE, session.cookie(peer))]);
    Ok((cookie, Json(session)).into_response())
}

/// Sign out
///
/// Ends the token on every gateway.
#[utoipa::path(post, path = "/api/user/logout", tag = "session", responses((status = NO_CONTENT)))]
async fn logout(State(services): State<Services>, caller: Caller) -> Answer<impl IntoResponse> {
    services.accounts.logout(&caller.token).await?;
    Ok((StatusCode::NO_CONTENT, [(SET_COOKIE, cookie("", 0, caller.peer))]))
}

/// Tell whether anyone is signed in
#[utoipa::path(get, path = "/api/session", tag = "session", security(()), responses((status = OK, body = Visitor)))]
async fn visitor(caller: Answer<Caller>) -> Answer<Json<Visitor>> {
    match caller {
        Ok(caller) => Ok(Json(Visitor { user: Some(Account::of(&caller.user)) })),
        Err(refusal) if refusal.status.is_client_error() => Ok(Json(Visitor { user: None })),
        Err(refusal) => Err(refusal),
    }
}

pub async fn begin(services: &Services, name: &str, password: &str, from: IpAddr) -> Answer<Session> {
    let (token, user) = services.accounts.login(name, password, from).await?;
    Ok(Session { token: token.to_string(), expires_in: TOKEN_LIFETIME.as_secs(), user: Account::of(&user) })
}

impl Session {
    pub fn cookie(&self, peer: Peer) -> String {
        cookie(&self.token, self.expires_in, peer)
    }
}

impl Caller {
    pub fn actor(&self) -> Actor {
        Actor::User { token: self.token, from: self.peer.address }
    }
}

impl FromRequestParts<Services> for Caller {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, services: &Services) -> Answer<Self> {
        let peer = *request.extensions.get::<Peer>().ok_or_else(Refusal::not_signed_in)?;
        let token = bearer(&request.headers).map_or_else(|| cookie_token(request, peer), Ok)?;
        let token = token.parse().map_err(|_| AccountError::BadToken)?;
        Ok(Self { user: services.accounts.check_token(&token, peer.address).await?, token, peer })
    }
}

/// Other schemes are passed over: a browser may add those of a proxy, or of WebDAV, by itself.
pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

fn cookie_token(request: &Parts, peer: Peer) -> Answer<&str> {
    let token = read_cookie(&request.headers, cookie_name(peer)).ok_or_else(Refusal::not_signed_in)?;
    if !request.method.is_safe() && !request.headers.contains_key("x-requested-with") {
        let message = "a cookie alone changes nothing; add an X-Requested-With header, or use a Bearer token";
        return Err(Refusal::new(StatusCode::FORBIDDEN, "cross_site", message));
    }
    Ok(token)
}

pub fn read_cookie<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    // As bytes, since other programs on this host may have set cookies that are not ASCII.
    let pairs = headers.get_all(COOKIE).iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    let mut pairs = pairs.filter_map(|pair| str::from_utf8(pair).ok()?.trim().split_once('='));
    pairs.find_map(|(key, value)| (key == name).then_some(value))
}

/// Whether no form on another site could have sent this.
fn is_preflighted(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/json"))
}

/// Browsers let no other host set a cookie with this prefix, and allow it only over TLS.
fn cookie_name(peer: Peer) -> &'static str {
    if peer.secure { "__Host-cuttle" } else { "cuttle" }
}

fn cookie(token: &str, seconds: u64, peer: Peer) -> String {
    let secure = if peer.secure { "; Secure" } else { "" };
    format!("{}={token}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}", cookie_name(peer))
}
