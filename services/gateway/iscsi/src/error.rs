//! Why managing a target failed.

use cuttle_block::VolumeError;
use cuttle_client::MonitorError;

use crate::catalog::{SECRET_BYTES, USER_BYTES_MAX};
use crate::name::NAME_BYTES_MAX;
use crate::{Name, Scope};

/// From [`Targets`](crate::Targets). No message holds a secret.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TargetError {
    #[error(
        "{name:?} is not an iSCSI name; use up to {NAME_BYTES_MAX} bytes in the form \
         iqn.2026-01.com.example:disk, or eui. and 16 hexadecimal digits"
    )]
    InvalidName { name: String },
    #[error("{address:?} is not an address or a network; write it as 10.0.0.7 or 10.0.0.0/24")]
    InvalidAddress { address: String },
    #[error("{user:?} cannot name an account; use 1 to {USER_BYTES_MAX} printable characters and no spaces")]
    InvalidUser { user: String },
    #[error("a CHAP secret cannot have {length} bytes; use {} to {}", SECRET_BYTES.start(), SECRET_BYTES.end())]
    InvalidSecret { length: usize },
    #[error("{what} must be at most {limit}")]
    TooMany { what: &'static str, limit: usize },
    #[error("there is no target {name}; see `cuttle iscsi target list`")]
    NotFound { name: Name },
    #[error("target {name} already exists; choose another name")]
    Exists { name: Name },
    #[error("target {name} already has LUN {number}; choose another number, or remove that LUN first")]
    LunExists { name: Name, number: u16 },
    #[error("target {name} has no LUN {number}; see `cuttle iscsi target show {name}`")]
    NoLun { name: Name, number: u16 },
    #[error("volume {volume:?} is smaller than one block of 512 bytes; use a larger one")]
    TooSmall { volume: String },
    #[error("there is no account {user:?}; see `cuttle iscsi account list`")]
    NoAccount { user: String },
    #[error("account {user:?} already exists; change its secret with `cuttle iscsi account update`")]
    AccountExists { user: String },
    #[error("account {user:?} is bound to {scope}; unbind it first")]
    Bound { user: String, scope: Scope },
    #[error(
        "{scope} would prove itself with the secret of account {user:?}; mutual CHAP needs one of its own"
    )]
    SharedSecret { user: String, scope: Scope },
    #[error("the record {key:?} has format {format}, which this program is too old for; upgrade it")]
    NewerFormat { key: String, format: u32 },
    #[error("the record {key:?} is not valid; something other than Cuttle has written it")]
    BadRecord { key: String },
    #[error("the targets keep being changed by others; try again")]
    Contended,
    #[error(transparent)]
    Volume(#[from] VolumeError),
    #[error(transparent)]
    Monitor(#[from] MonitorError),
}

impl TargetError {
    /// Whether the same call can succeed later with nobody's help.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Volume(error) => error.is_transient(),
            Self::Monitor(error) => error.is_transient(),
            Self::Contended => true,
            Self::InvalidName { .. }
            | Self::InvalidAddress { .. }
            | Self::InvalidUser { .. }
            | Self::InvalidSecret { .. }
            | Self::TooMany { .. }
            | Self::NotFound { .. }
            | Self::Exists { .. }
            | Self::LunExists { .. }
            | Self::NoLun { .. }
            | Self::TooSmall { .. }
            | Self::NoAccount { .. }
            | Self::AccountExists { .. }
            | Self::Bound { .. }
            | Self::SharedSecret { .. }
            | Self::NewerFormat { .. }
            | Self::BadRecord { .. } => false,
        }
    }
}
