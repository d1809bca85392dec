//! Why a call was refused, or could not be made.

use std::net::IpAddr;
use std::time::Duration;

use cuttle_client::MonitorError;

/// Every message may be shown to the person who asked.
#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum AccountError {
    /// It does not say whether the user exists.
    #[error("the user name or password is wrong; check both")]
    BadPassword,
    #[error("the session has ended; sign in again")]
    BadToken,
    #[error("there is no such access key; see `cuttle user key list`")]
    BadAccessKey,
    #[error("this account is disabled; ask an administrator")]
    Disabled,
    #[error("this account may not be used from {address}; ask an administrator")]
    AddressDenied { address: IpAddr },
    #[error("too many wrong passwords; try again in {} s", retry_after.as_secs())]
    Throttled { retry_after: Duration },
    /// The actor may not do this.
    #[error("{message}")]
    Denied { message: String },
    #[error("{message}")]
    NotFound { message: String },
    #[error("{message}")]
    Exists { message: String },
    #[error("{message}")]
    Invalid { message: String },
    /// It would remove the last administrator, pass a limit, or take over another owner's account.
    #[error("{message}")]
    Conflict { message: String },
    /// A change may have been made.
    #[error("the auth service does not answer ({cause}); check that it and the monitors are running")]
    Unavailable { cause: String },
}

impl AccountError {
    /// Whether the service failed, and said nothing about the request.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Unavailable { .. })
    }

    /// The HTTP status that stands for it.
    pub fn http_status(&self) -> u16 {
        match self {
            Self::Invalid { .. } => 400,
            Self::BadPassword | Self::BadToken | Self::BadAccessKey | Self::Disabled => 401,
            Self::AddressDenied { .. } | Self::Denied { .. } => 403,
            Self::NotFound { .. } => 404,
            Self::Exists { .. } | Self::Conflict { .. } => 409,
            Self::Throttled { .. } => 429,
            Self::Unavailable { .. } => 503,
        }
    }
}

impl From<MonitorError> for AccountError {
    fn from(error: MonitorError) -> Self {
        match error {
            MonitorError::Refused { code: tonic::Code::PermissionDenied, message } => {
                Self::Denied { message }
            }
            MonitorError::Refused { message, .. } => Self::Conflict { message },
            MonitorError::Unreachable { .. } => Self::Unavailable { cause: "no monitor answers".into() },
            _ => Self::Unavailable { cause: "the monitors have no leader".into() },
        }
    }
}
