//! Why a call failed.

use cuttle_model::{Epoch, ObjectId};
use cuttle_transport::CertificateError;
use tonic::Code;

/// From [`Client::connect`](crate::Client::connect).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    #[error(transparent)]
    Certificate(#[from] CertificateError),
    #[error(transparent)]
    Monitor(#[from] MonitorError),
}

/// From a call to the monitors. After a [transient](Self::is_transient) one, a change may have been made.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MonitorError {
    #[error("no monitor answers ({cause}); check that the cluster is running and the configuration names it")]
    Unreachable { cause: String },
    #[error("the monitors have no leader ({cause}); check that more than half of them are running")]
    NoQuorum { cause: String },
    #[error("no monitor has sent map {epoch}; check that more than half of them are running")]
    MapLate { epoch: Epoch },
    /// Nothing was changed. The code is one of `InvalidArgument`, `NotFound`, `AlreadyExists`,
    /// `FailedPrecondition` and `PermissionDenied`, unless the monitors are of another version.
    #[error("{message}")]
    Refused { code: Code, message: String },
}

impl MonitorError {
    /// Whether the same call can succeed later with nobody's help.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Unreachable { .. } | Self::NoQuorum { .. } | Self::MapLate { .. } => true,
            Self::Refused { .. } => false,
        }
    }

    /// `Unavailable` for a transient error.
    pub fn code(&self) -> Code {
        if let Self::Refused { code, .. } = self { *code } else { Code::Unavailable }
    }
}

/// From object I/O. An outage is never one of these: requests wait for it to end.
///
/// A write that fails with `Fenced`, `Full`, `OverQuota` or `Expired` may have run in an earlier attempt.
/// It never runs after a write to the same object that this client starts later.
#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum ObjectError {
    #[error("a condition of the write does not hold; read the object again")]
    ConditionFailed,
    #[error("this attachment has been fenced; attach again")]
    Fenced,
    #[error("the cluster is full; delete or discard data, or add an OSD")]
    Full,
    #[error("the pool has reached its quota; delete or discard data, or raise the quota")]
    OverQuota,
    #[error("no copy of that part of object {object} is intact; overwrite it, or restore from a backup")]
    Damaged { object: ObjectId },
    #[error("the write waited for so long that its outcome is forgotten; read the object to learn it")]
    Expired,
    #[error("the request is not valid: {detail}")]
    Invalid { detail: String },
    #[error("access is denied: {detail}")]
    Denied { detail: String },
    #[error("the pool does not exist; see `cuttle pool list`")]
    NoPool,
    #[error("object {object} keeps being changed by another client; try again")]
    Contended { object: ObjectId },
    #[error("an OSD's answer makes no sense ({detail}); check that this program is as new as the cluster")]
    BadReply { detail: String },
}

/// The message of a status, or for a broken connection its root cause, which says more.
pub(crate) fn describe(status: &tonic::Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |error| error.source());
    causes.last().map_or_else(|| status.message().to_owned(), ToString::to_string)
}
