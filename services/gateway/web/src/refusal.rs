//! Why a request failed: a status, a code for programs, and a sentence for people.

use std::time::Duration;

use axum::Json;
use axum::response::{IntoResponse, Response};
use cuttle_accounts::AccountError;
use cuttle_drive::{DriveError, PathError};
use http::StatusCode;
use http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use serde::Serialize;
use utoipa::ToSchema;

pub type Answer<T> = Result<T, Refusal>;

#[derive(Debug, Serialize, ToSchema)]
pub struct Refusal {
    #[serde(skip)]
    pub status: StatusCode,
    #[serde(skip)]
    retry_after: Option<Duration>,
    /// Such as `signed_out`, `not_found`, `exists` or `over_quota`.
    code: &'static str,
    /// The cause and the remedy.
    error: String,
}

impl Refusal {
    pub fn new(status: StatusCode, code: &'static str, message: impl ToString) -> Self {
        Self { status, retry_after: None, code, error: message.to_string() }
    }

    pub fn invalid(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid", message)
    }

    pub fn no_user(name: &str) -> Self {
        Self::of(404, None, format!("there is no user named {name:.64}; check the name"))
    }

    pub fn no_route() -> Self {
        Self::of(404, None, "there is nothing at this address; see /api/openapi.json")
    }

    pub fn wrong_method() -> Self {
        let message = "this address does not take that method; see /api/openapi.json";
        Self::new(StatusCode::METHOD_NOT_ALLOWED, "invalid", message)
    }

    pub fn not_signed_in() -> Self {
        let message = "sign in first, and send the token as `Authorization: Bearer`";
        Self::new(StatusCode::UNAUTHORIZED, "signed_out", message)
    }

    pub fn cut_short() -> Self {
        Self::new(StatusCode::REQUEST_TIMEOUT, "cut_short", "the request's body was cut short; send it again")
    }

    /// With the code that goes with the status, unless a more exact one is given.
    fn of(status: u16, code: Option<&'static str>, message: impl ToString) -> Self {
        let general = match status {
            400 => "invalid",
            401 => "signed_out",
            403 => "denied",
            404 => "not_found",
            409 => "conflict",
            412 => "changed",
            413 => "too_large",
            429 => "throttled",
            503 => "unavailable",
            507 => "full",
            _ => "failed",
        };
        let status = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        Self::new(status, code.unwrap_or(general), message)
    }
}

impl From<AccountError> for Refusal {
    fn from(error: AccountError) -> Self {
        let (code, retry_after) = match error {
            AccountError::BadPassword => (Some("bad_password"), None),
            AccountError::Exists { .. } => (Some("exists"), None),
            AccountError::Throttled { retry_after } => (None, Some(retry_after)),
            _ => (None, None),
        };
        Self { retry_after, ..Self::of(error.http_status(), code, error) }
    }
}

impl From<DriveError> for Refusal {
    fn from(error: DriveError) -> Self {
        let code = match error {
            DriveError::Account(error) => return error.into(),
            DriveError::Exists { .. } => Some("exists"),
            DriveError::OverQuota { .. } => Some("over_quota"),
            DriveError::NeedsPassword => Some("needs_password"),
            DriveError::WrongPassword => Some("bad_password"),
            DriveError::WrongHash => Some("wrong_hash"),
            _ => None,
        };
        Self::of(error.http_status(), code, error)
    }
}

impl From<PathError> for Refusal {
    fn from(error: PathError) -> Self {
        Self::invalid(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        if self.status.is_server_error() && self.code != "over_quota" {
            tracing::warn!(error = self.error, "a request of the REST API failed");
        }
        let challenge = (self.status == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        let wait = self.retry_after.map(|wait| [(RETRY_AFTER, wait.as_secs().max(1).to_string())]);
        (self.status, challenge, wait, Json(self)).into_response()
    }
}
