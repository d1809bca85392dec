//! The client of the auth service: who is asking, and what they may do.
//!
//! Invariant: no answer is older than two seconds. So a logout, a new password or a disabled account takes
//! effect everywhere within that time, and at once for the [`Accounts`] that made the change. A client that
//! cannot confirm its cache waits for some seconds, and then fails with a
//! [transient](AccountError::is_transient) error.

mod accounts;
mod admin;
mod cache;
mod error;
mod link;
mod meters;
mod secrets;
mod user;
#[doc(hidden)]
pub mod wire;

pub use accounts::Accounts;
pub use admin::{Actor, AuditEntry, Credential, UserSettings};
pub use error::AccountError;
pub use ipnet::IpNet;
pub use meters::{Meter, Meters, Service};
pub use secrets::{S3Key, TOKEN_LIFETIME, Token, generate_password};
pub use user::{Permission, Permissions, User, UserId, UserRole, parse_range};
