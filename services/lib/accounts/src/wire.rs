//! What the auth daemon shares with its client: conversions to and from messages. No stable interface.

use std::time::Duration;

use cuttle_proto::auth;
use tonic::{Code, Status};

use crate::{AccountError, Permissions, User, UserId, UserRole, UserSettings, parse_range};

/// Followed by a daemon's address.
pub const SERVER_PREFIX: &str = "auth/server/";
pub const NAME_BYTES_MAX: usize = 64;
pub const PASSWORD_BYTES_MAX: usize = 1024;
pub const KEY_BYTES_MAX: usize = 128;

/// The kind of a refusal, and after a space its argument.
const REFUSAL_METADATA: &str = "cuttle-refusal";

impl From<AccountError> for Status {
    fn from(error: AccountError) -> Self {
        use AccountError as E;
        let (code, kind) = match &error {
            E::BadPassword => (Code::Unauthenticated, "password".into()),
            E::BadToken => (Code::Unauthenticated, "token".into()),
            E::BadAccessKey => (Code::Unauthenticated, "access-key".into()),
            E::Disabled => (Code::Unauthenticated, "disabled".into()),
            E::AddressDenied { address } => (Code::PermissionDenied, format!("address {address}")),
            E::Throttled { retry_after } => {
                (Code::ResourceExhausted, format!("throttled {}", retry_after.as_secs()))
            }
            E::Denied { .. } => (Code::PermissionDenied, "denied".into()),
            E::NotFound { .. } => (Code::NotFound, "not-found".into()),
            E::Exists { .. } => (Code::AlreadyExists, "exists".into()),
            E::Invalid { .. } => (Code::InvalidArgument, "invalid".into()),
            E::Conflict { .. } => (Code::FailedPrecondition, "conflict".into()),
            E::Unavailable { cause } => return Self::unavailable(cause),
        };
        let mut status = Self::new(code, error.to_string());
        if let Ok(kind) = kind.parse() {
            status.metadata_mut().insert(REFUSAL_METADATA, kind);
        }
        status
    }
}

impl From<Status> for AccountError {
    fn from(status: Status) -> Self {
        let message = status.message().to_owned();
        let refusal = status.metadata().get(REFUSAL_METADATA).and_then(|kind| kind.to_str().ok());
        let refusal = refusal.unwrap_or_default();
        let (kind, argument) = refusal.split_once(' ').unwrap_or((refusal, ""));
        match (kind, status.code()) {
            ("password", _) => Self::BadPassword,
            ("token", _) => Self::BadToken,
            ("access-key", _) => Self::BadAccessKey,
            ("disabled", _) => Self::Disabled,
            ("address", _) => match argument.parse() {
                Ok(address) => Self::AddressDenied { address },
                Err(_) => Self::Denied { message },
            },
            ("throttled", _) => {
                Self::Throttled { retry_after: Duration::from_secs(argument.parse().unwrap_or(1)) }
            }
            (_, Code::PermissionDenied) => Self::Denied { message },
            (_, Code::NotFound) => Self::NotFound { message },
            (_, Code::AlreadyExists) => Self::Exists { message },
            (_, Code::InvalidArgument | Code::OutOfRange) => Self::Invalid { message },
            (_, Code::FailedPrecondition) => Self::Conflict { message },
            _ => Self::Unavailable { cause: message },
        }
    }
}

impl From<UserRole> for auth::UserRole {
    fn from(role: UserRole) -> Self {
        match role {
            UserRole::Admin => Self::Admin,
            UserRole::User => Self::User,
            UserRole::ReadOnly => Self::ReadOnly,
        }
    }
}

impl TryFrom<auth::User> for User {
    type Error = AccountError;

    fn try_from(user: auth::User) -> Result<Self, AccountError> {
        Ok(Self {
            id: UserId(user.id),
            role: match user.role() {
                auth::UserRole::Admin => UserRole::Admin,
                auth::UserRole::User => UserRole::User,
                // A role of a later version gets the least.
                auth::UserRole::ReadOnly | auth::UserRole::Unspecified => UserRole::ReadOnly,
            },
            name: user.name,
            display_name: user.display_name,
            permissions: Permissions(user.permissions & Permissions::ALL.0),
            allowed: user.allowed.iter().map(|range| parse_range(range)).collect::<Result<_, _>>()?,
            quota: user.quota,
            disabled: user.disabled,
            owner: Some(user.owner).filter(|owner| !owner.is_empty()),
            created: user.created,
        })
    }
}

impl From<&UserSettings> for auth::Settings {
    fn from(settings: &UserSettings) -> Self {
        let ranges =
            |ranges: &Vec<_>| auth::Ranges { ranges: ranges.iter().map(ToString::to_string).collect() };
        Self {
            display_name: settings.display_name.clone(),
            role: settings.role.map(|role| auth::UserRole::from(role).into()),
            permissions: settings.permissions.map(|permissions| permissions.0),
            allowed: settings.allowed.as_ref().map(ranges),
            quota: settings.quota.map(|bytes| auth::Quota { bytes }),
            disabled: settings.disabled,
            password: settings.password.clone(),
        }
    }
}

pub fn bits(permissions: Permissions) -> u32 {
    permissions.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_error_crosses_the_wire_unchanged() {
        let message = || "naïve".to_owned();
        let errors = [
            AccountError::BadPassword,
            AccountError::BadToken,
            AccountError::BadAccessKey,
            AccountError::Disabled,
            AccountError::AddressDenied { address: "fd00::1".parse().unwrap() },
            AccountError::Throttled { retry_after: Duration::from_secs(7) },
            AccountError::Denied { message: message() },
            AccountError::NotFound { message: message() },
            AccountError::Exists { message: message() },
            AccountError::Invalid { message: message() },
            AccountError::Conflict { message: message() },
            AccountError::Unavailable { cause: message() },
        ];
        for error in errors {
            assert_eq!(AccountError::from(Status::from(error.clone())), error);
        }
    }
}
