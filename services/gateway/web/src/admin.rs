//! Administration of accounts, and the audit log. No route here opens anyone's files.
//!
//! `{userid}` is always a name. Names may be all digits, so taking numbers too could delete the wrong user.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequestParts, State};
use cuttle_accounts::{User, UserRole, UserSettings, parse_range};
use http::header::IF_NONE_MATCH;
use http::request::Parts;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use crate::input::{Arguments, Input, Segments, present};
use crate::quota::{self, Usage};
use crate::refusal::{Answer, Refusal};
use crate::session::Caller;
use crate::user::Account;
use crate::{Routes, Services};

const AUDIT_PAGE_DEFAULT: u32 = 100;

/// A caller with the role admin.
pub struct Admin(Caller);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
struct Subject {
    /// The user's name.
    userid: String,
}

/// What is left out stays as it is.
#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    display_name: Option<String>,
    /// At least 8 characters. It ends the user's sessions.
    password: Option<String>,
    /// `admin`, `user` or `read-only`.
    role: Option<String>,
    /// Some of `list`, `download`, `upload`, `delete`, `move`, `mkdir` and `share`.
    permissions: Option<Vec<String>>,
    /// Address ranges such as `10.0.0.0/8`. None allows every address.
    allowed: Option<Vec<String>>,
    disabled: Option<bool>,
    /// Bytes. Null removes the limit.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<u64>)]
    quota: Option<Option<u64>>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Quota {
    /// Bytes, over the drive and the buckets together. Null removes the limit.
    #[serde(deserialize_with = "Option::deserialize")]
    #[schema(required)]
    quota: Option<u64>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Page {
    /// Only entries with a lower `sequence`.
    before: Option<u64>,
    /// 100 unless given, and at most 1,000.
    limit: Option<u32>,
}

#[derive(Serialize, ToSchema)]
struct AuditEntry {
    sequence: u64,
    time: u64,
    actor: String,
    address: String,
    action: String,
    user: String,
    detail: String,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(users))
        .routes(routes!(user, put_user, delete_user))
        .routes(routes!(set_access))
        .routes(routes!(user_usage, set_quota))
        .routes(routes!(audit))
}

/// List the users
#[utoipa::path(get, path = "/api/admin", tag = "admin", responses((status = OK, body = Vec<Account>)))]
async fn users(State(services): State<Services>, _: Admin) -> Answer<Json<Vec<Account>>> {
    Ok(Json(services.accounts.users().await?.iter().map(|user| Account::of(user)).collect()))
}

/// Read an account
#[utoipa::path(get, path = "/api/admin/{userid}", tag = "admin", params(Subject),
    responses((status = OK, body = Account)))]
async fn user(
    State(services): State<Services>,
    _: Admin,
    subject: Segments<Subject>,
) -> Answer<Json<Account>> {
    Ok(Json(Account::of(&*subject.0.find(&services).await?)))
}

/// Create a user, or change one
///
/// With `If-None-Match: *` it only creates.
#[utoipa::path(put, path = "/api/admin/{userid}", tag = "admin", params(Subject), request_body = Settings,
    responses((status = CREATED, body = Account), (status = OK, body = Account)))]
async fn put_user(
    State(services): State<Services>,
    Admin(admin): Admin,
    Segments(subject): Segments<Subject>,
    headers: HeaderMap,
    Input(settings): Input<Settings>,
) -> Answer<(StatusCode, Json<Account>)> {
    let (accounts, settings) = (&services.accounts, settings.parse()?);
    let known = accounts.user_named(&subject.userid).await?.filter(|_| !headers.contains_key(IF_NONE_MATCH));
    let (status, user) = match known {
        Some(user) => (StatusCode::OK, accounts.update_user(admin.actor(), user.id, &settings).await?),
        None => (StatusCode::CREATED, accounts.create_user(admin.actor(), &subject.userid, &settings).await?),
    };
    Ok((status, Json(Account::of(&user))))
}

/// Delete a user, and all their data
#[utoipa::path(delete, path = "/api/admin/{userid}", tag = "admin", params(Subject),
    responses((status = NO_CONTENT)))]
async fn delete_user(
    State(services): State<Services>,
    Admin(admin): Admin,
    Segments(subject): Segments<Subject>,
) -> Answer<StatusCode> {
    services.accounts.delete_user(admin.actor(), subject.find(&services).await?.id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Set a user's role, permissions, address ranges or password, or disable the account
#[utoipa::path(put, path = "/api/admin/{userid}/auth", tag = "admin", params(Subject), request_body = Settings,
    responses((status = OK, body = Account)))]
async fn set_access(
    State(services): State<Services>,
    Admin(admin): Admin,
    Segments(subject): Segments<Subject>,
    Input(settings): Input<Settings>,
) -> Answer<Json<Account>> {
    subject.update(&services, &admin, settings).await
}

/// Tell how much a user stores
#[utoipa::path(get, path = "/api/admin/{userid}/quota", tag = "admin", params(Subject),
    responses((status = OK, body = Usage)))]
async fn user_usage(
    State(services): State<Services>,
    _: Admin,
    Segments(subject): Segments<Subject>,
) -> Answer<Json<Usage>> {
    quota::usage(&services, subject.find(&services).await?).await
}

/// Set a user's quota
#[utoipa::path(put, path = "/api/admin/{userid}/quota", tag = "admin", params(Subject), request_body = Quota,
    responses((status = OK, body = Account)))]
async fn set_quota(
    State(services): State<Services>,
    Admin(admin): Admin,
    Segments(subject): Segments<Subject>,
    Input(Quota { quota }): Input<Quota>,
) -> Answer<Json<Account>> {
    subject.update(&services, &admin, Settings { quota: Some(quota), ..Settings::default() }).await
}

/// Read the audit log, newest first
#[utoipa::path(get, path = "/api/audit", tag = "admin", params(Page),
    responses((status = OK, body = Vec<AuditEntry>)))]
async fn audit(
    State(services): State<Services>,
    Admin(admin): Admin,
    Arguments(page): Arguments<Page>,
) -> Answer<Json<Vec<AuditEntry>>> {
    let limit = page.limit.unwrap_or(AUDIT_PAGE_DEFAULT);
    let entries =
        services.accounts.audit(admin.actor(), page.before, limit).await?.into_iter().map(|entry| {
            let cuttle_accounts::AuditEntry { sequence, time, actor, address, action, user, detail, .. } =
                entry;
            AuditEntry { sequence, time, actor, address, action, user, detail }
        });
    Ok(Json(entries.collect()))
}

impl FromRequestParts<Services> for Admin {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, services: &Services) -> Answer<Self> {
        let caller = Caller::from_request_parts(request, services).await?;
        if caller.user.role != UserRole::Admin {
            let message = "only an administrator may do this; ask one";
            return Err(Refusal::new(StatusCode::FORBIDDEN, "denied", message));
        }
        Ok(Self(caller))
    }
}

impl Subject {
    async fn find(&self, services: &Services) -> Answer<Arc<User>> {
        services.accounts.user_named(&self.userid).await?.ok_or_else(|| Refusal::no_user(&self.userid))
    }

    async fn update(&self, services: &Services, admin: &Caller, settings: Settings) -> Answer<Json<Account>> {
        let (id, settings) = (self.find(services).await?.id, settings.parse()?);
        Ok(Json(Account::of(&*services.accounts.update_user(admin.actor(), id, &settings).await?)))
    }
}

impl Settings {
    fn parse(self) -> Answer<UserSettings> {
        let mut settings = UserSettings::default();
        settings.display_name = self.display_name;
        settings.password = self.password;
        settings.disabled = self.disabled;
        settings.quota = self.quota;
        settings.role = self.role.map(|role| role.parse()).transpose()?;
        settings.permissions =
            self.permissions.map(|names| names.iter().map(|name| name.parse()).collect()).transpose()?;
        settings.allowed =
            self.allowed.map(|ranges| ranges.iter().map(|range| parse_range(range)).collect()).transpose()?;
        Ok(settings)
    }
}
