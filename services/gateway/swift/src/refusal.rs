//! Why a request is not served: a status, and one line that gives the cause and the remedy.

use cuttle_accounts::AccountError;
use cuttle_buckets::BucketError;
use cuttle_edge::Body;
use http::{Response, StatusCode};

use crate::wire::{Headers, text};

pub type Result<T = ()> = std::result::Result<T, Refusal>;

#[derive(Debug)]
pub struct Refusal {
    pub status: StatusCode,
    pub message: String,
    header: Option<(&'static str, String)>,
}

impl Refusal {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), header: None }
    }

    pub fn with(self, name: &'static str, value: impl ToString) -> Self {
        Self { header: Some((name, value.to_string())), ..self }
    }

    pub fn bad(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    /// Not 501, which clients would retry.
    pub fn unsupported(what: &str, remedy: &str) -> Self {
        Self::bad(format!("{what} is not supported; {remedy}"))
    }

    pub fn anonymous() -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "nobody is signed in; send an X-Auth-Token from /auth/v1.0")
    }

    pub fn method(allowed: &str) -> Self {
        let message = format!("this address does not take that method; use {allowed}");
        Self::new(StatusCode::METHOD_NOT_ALLOWED, message).with("allow", allowed)
    }

    pub fn respond(self) -> Response<Body> {
        if self.status.is_server_error() {
            tracing::warn!(status = self.status.as_u16(), cause = self.message, "a Swift request failed");
        }
        let mut response = text(self.status, self.message + "\n");
        if self.status == StatusCode::UNAUTHORIZED {
            response.headers_mut().put("www-authenticate", r#"Swift realm="Cuttle""#);
        }
        if let Some((name, value)) = self.header {
            response.headers_mut().put(name, value);
        }
        response
    }
}

impl From<AccountError> for Refusal {
    fn from(error: AccountError) -> Self {
        let status = StatusCode::from_u16(error.http_status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let refusal = Self::new(status, error.to_string());
        match error {
            AccountError::Throttled { retry_after } => refusal.with("retry-after", retry_after.as_secs()),
            _ => refusal,
        }
    }
}

impl From<BucketError> for Refusal {
    fn from(error: BucketError) -> Self {
        use BucketError::*;
        let status = match error {
            Account(error) => return error.into(),
            NoBucket => {
                return Self::new(StatusCode::NOT_FOUND, "there is no such container; create it first");
            }
            NoKey | DeleteMarker { .. } => {
                return Self::new(StatusCode::NOT_FOUND, "there is no such object; check its name");
            }
            Denied | TooManyBuckets => StatusCode::FORBIDDEN,
            BucketExists { .. } | NotEmpty => StatusCode::CONFLICT,
            InvalidName
            | InvalidKey
            | WrongLength { .. }
            | MetadataTooLarge { .. }
            | InvalidSettings { .. } => StatusCode::BAD_REQUEST,
            TooLarge { .. } | OverQuota { .. } => StatusCode::PAYLOAD_TOO_LARGE,
            ConditionFailed => StatusCode::PRECONDITION_FAILED,
            Interrupted | Monitor(_) | Store(_) => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, error.to_string())
    }
}
