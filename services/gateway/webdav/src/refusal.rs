//! Why a request is not served: a status, and one line that gives the cause and the remedy.

use cuttle_accounts::AccountError;
use cuttle_drive::{DriveError, PathError};
use cuttle_edge::Body;
use http::{Response, StatusCode, header};

use crate::{METHODS, respond, set};

#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Refusal {
    pub status: StatusCode,
    message: String,
    /// In seconds.
    retry_after: Option<u64>,
}

impl Refusal {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        let retry_after = (status == StatusCode::SERVICE_UNAVAILABLE).then_some(2);
        Self { status, message: message.into(), retry_after }
    }

    pub fn bad(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn locked() -> Self {
        Self::new(
            StatusCode::LOCKED,
            "this is locked; close it where it is open, or wait for the lock to end",
        )
    }

    pub fn condition_failed() -> Self {
        Self::new(
            StatusCode::PRECONDITION_FAILED,
            "a condition of the request does not hold; look at the file again",
        )
    }

    /// For a refusal of `dav-server`, which gives no reason.
    pub fn explain(status: StatusCode) -> Self {
        let message = match status {
            StatusCode::LOCKED => return Self::locked(),
            StatusCode::PRECONDITION_FAILED => return Self::condition_failed(),
            StatusCode::NOT_FOUND => "there is no such file or folder; check the name",
            StatusCode::CONFLICT => {
                "the folder, or the lock, that this needs does not exist; create it first"
            }
            StatusCode::UNSUPPORTED_MEDIA_TYPE => "this method takes no body; leave it out",
            StatusCode::BAD_GATEWAY => {
                return Self::bad("the request's body broke off; nothing was stored, so send it again");
            }
            _ => "the request's headers or body do not suit its method; see RFC 4918",
        };
        Self::new(status, message)
    }

    pub fn into_response(self) -> Response<Body> {
        if self.status.is_server_error() && self.status != StatusCode::INSUFFICIENT_STORAGE {
            tracing::warn!(status = self.status.as_u16(), cause = self.message, "a WebDAV request failed");
        }
        let mut response = respond(self.status, "text/plain; charset=utf-8", self.message + "\n");
        // Windows would remember for a minute that a name is absent.
        set(&mut response, header::CACHE_CONTROL, "no-store");
        match self.status {
            StatusCode::UNAUTHORIZED => {
                set(&mut response, header::WWW_AUTHENTICATE, r#"Basic realm="Cuttle", charset="UTF-8""#);
            }
            StatusCode::METHOD_NOT_ALLOWED => set(&mut response, header::ALLOW, METHODS),
            _ => {}
        }
        response.headers_mut().extend(self.retry_after.map(|seconds| (header::RETRY_AFTER, seconds.into())));
        response
    }
}

impl From<AccountError> for Refusal {
    fn from(error: AccountError) -> Self {
        let mut refusal = Self::new(status(error.http_status()), error.to_string());
        if let AccountError::Throttled { retry_after } = error {
            refusal.retry_after = Some(retry_after.as_secs());
        }
        refusal
    }
}

impl From<DriveError> for Refusal {
    fn from(error: DriveError) -> Self {
        Self::new(status(error.http_status()), error.to_string())
    }
}

impl From<PathError> for Refusal {
    fn from(error: PathError) -> Self {
        Self::bad(error.to_string())
    }
}

fn status(code: u16) -> StatusCode {
    StatusCode::from_u16(code).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}
