//! A user's own account: name, password, app passwords and S3 keys.

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use cuttle_accounts::{Permission, User, UserSettings};
use http::StatusCode;
use http::header::SET_COOKIE;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::input::{Input, Segments};
use crate::refusal::{Answer, Refusal};
use crate::session::{self, Caller, Session};
use crate::{Routes, Services};

#[derive(Serialize, ToSchema)]
pub struct Account {
    username: String,
    display_name: String,
    /// `admin`, `user` or `read-only`.
    role: &'static str,
    /// As set: some of `list`, `download`, `upload`, `delete`, `move`, `mkdir` and `share`.
    permissions: Vec<&'static str>,
    /// Those of the permissions that the role leaves.
    may: Vec<&'static str>,
    /// Address ranges. None allows every address.
    allowed: Vec<String>,
    /// Bytes. Null is no limit.
    quota: Option<u64>,
    disabled: bool,
    /// The Kubernetes resource that declares the account, and would undo a change to it.
    managed_by: Option<String>,
    created: u64,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Profile {
    display_name: Option<String>,
    /// A new password, of at least 8 characters.
    password: Option<String>,
    /// Needed with `password`.
    old_password: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum Changed {
    Password(Session),
    Name { user: Account },
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewCredential {
    /// What it is for.
    #[serde(default)]
    label: String,
}

#[derive(Serialize, ToSchema)]
struct Credential {
    /// For an S3 key, its access key.
    id: String,
    label: String,
    created: u64,
}

#[derive(Serialize, ToSchema)]
struct Secret {
    /// For an S3 key, its access key.
    id: String,
    /// Shown only this once.
    secret: String,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(account, change_account))
        .routes(routes!(app_passwords, create_app_password))
        .routes(routes!(revoke_app_password))
        .routes(routes!(s3_keys, create_s3_key))
        .routes(routes!(revoke_s3_key))
}

/// Read your account
#[utoipa::path(get, path = "/api/user/info", tag = "user", responses((status = OK, body = Account)))]
async fn account(caller: Caller) -> Json<Account> {
    Json(Account::of(&caller.user))
}

/// Change your display name or password
///
/// A new password ends all your sessions, so the answer then holds a new token.
#[utoipa::path(put, path = "/api/user/info", tag = "user", request_body = Profile,
    responses((status = OK, body = Changed)))]
async fn change_account(
    State(services): State<Services>,
    mut caller: Caller,
    Input(profile): Input<Profile>,
) -> Answer<Response> {
    let passwords = match (profile.old_password, profile.password) {
        (Some(old), Some(new)) => Some((old, new)),
        (None, None) => None,
        _ => return Err(Refusal::invalid("a new password needs both `old_password` and `password`")),
    };
    if profile.display_name.is_some() {
        let mut settings = UserSettings::default();
        settings.display_name = profile.display_name;
        caller.user = services.accounts.update_user(caller.actor(), caller.user.id, &settings).await?;
    }
    let Some((old, new)) = passwords else {
        return Ok(Json(Changed::Name { user: Account::of(&caller.user) }).into_response());
    };
    let from = caller.peer.address;
    services.accounts.change_password(&caller.token, from, &old, &new).await?;
    let session = session::begin(&services, &caller.user.name, &new, from).await?;
    Ok(([(SET_COOKIE, session.cookie(caller.peer))], Json(Changed::Password(session))).into_response())
}

/// List your app passwords
#[utoipa::path(get, path = "/api/user/app-passwords", tag = "user",
    responses((status = OK, body = Vec<Credential>)))]
async fn app_passwords(State(services): State<Services>, caller: Caller) -> Answer<Json<Vec<Credential>>> {
    Ok(credentials(services.accounts.app_passwords(caller.actor(), caller.user.id).await?))
}

/// Make an app password
#[utoipa::path(post, path = "/api/user/app-passwords", tag = "user", request_body = NewCredential,
    responses((status = CREATED, body = Secret)))]
async fn create_app_password(
    State(services): State<Services>,
    caller: Caller,
    Input(new): Input<NewCredential>,
) -> Answer<(StatusCode, Json<Secret>)> {
    let (id, secret) =
        services.accounts.create_app_password(caller.actor(), caller.user.id, &new.label).await?;
    Ok((StatusCode::CREATED, Json(Secret { id, secret })))
}

/// Revoke an app password
#[utoipa::path(delete, path = "/api/user/app-passwords/{id}", tag = "user", params(("id" = String, Path)),
    responses((status = NO_CONTENT)))]
async fn revoke_app_password(
    State(services): State<Services>,
    caller: Caller,
    Segments(id): Segments<String>,
) -> Answer<StatusCode> {
    services.accounts.revoke_app_password(caller.actor(), caller.user.id, &id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List your S3 keys
#[utoipa::path(get, path = "/api/user/s3-keys", tag = "user", responses((status = OK, body = Vec<Credential>)))]
async fn s3_keys(State(services): State<Services>, caller: Caller) -> Answer<Json<Vec<Credential>>> {
    Ok(credentials(services.accounts.s3_keys(caller.actor(), caller.user.id).await?))
}

/// Make an S3 key
#[utoipa::path(post, path = "/api/user/s3-keys", tag = "user", request_body = NewCredential,
    responses((status = CREATED, body = Secret)))]
async fn create_s3_key(
    State(services): State<Services>,
    caller: Caller,
    Input(new): Input<NewCredential>,
) -> Answer<(StatusCode, Json<Secret>)> {
    let key = services.accounts.create_s3_key(caller.actor(), caller.user.id, &new.label).await?;
    Ok((StatusCode::CREATED, Json(Secret { id: key.access_key, secret: key.secret_key })))
}

/// Revoke an S3 key
#[utoipa::path(delete, path = "/api/user/s3-keys/{id}", tag = "user", params(("id" = String, Path)),
    responses((status = NO_CONTENT)))]
async fn revoke_s3_key(
    State(services): State<Services>,
    caller: Caller,
    Segments(id): Segments<String>,
) -> Answer<StatusCode> {
    services.accounts.revoke_s3_key(caller.actor(), caller.user.id, &id).await?;
    Ok(StatusCode::NO_CONTENT)
}

impl Account {
    pub fn of(user: &User) -> Self {
        Self {
            username: user.name.clone(),
            display_name: user.display_name.clone(),
            role: user.role.name(),
            permissions: user.permissions.iter().map(Permission::name).collect(),
            may: user.permissions.iter().filter(|&it| user.may(it)).map(Permission::name).collect(),
            allowed: user.allowed.iter().map(ToString::to_string).collect(),
            quota: user.quota,
            disabled: user.disabled,
            managed_by: user.owner.clone(),
            created: user.created,
        }
    }
}

fn credentials(all: Vec<cuttle_accounts::Credential>) -> Json<Vec<Credential>> {
    Json(all.into_iter().map(|it| Credential { id: it.id, label: it.label, created: it.created }).collect())
}
