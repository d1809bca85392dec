//! Why a monitor does not start, or stops.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use cuttle_model::ClusterId;
use cuttle_transport::{CertificateError, Role};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Certificate(#[from] CertificateError),
    #[error("the certificate has the role {0}; give the monitor one with the role mon")]
    Role(Role),
    #[error("cannot advertise {0:?}; give host:port")]
    Advertise(String),
    #[error("cannot listen on {address}: {cause}; choose another address, or stop what uses this one")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("cannot start: {0}; check the limits on threads and open files")]
    Runtime(io::Error),

    #[error("cannot use {path}: {cause}; check the disk, its free space and the folder's permissions")]
    Disk { path: PathBuf, cause: io::Error },
    #[error("{0} is in use by another monitor; stop that one, or use another folder")]
    InUse(PathBuf),
    #[error(
        "{path} belongs to cluster {found}, not to {expected}; use that cluster's configuration, or another folder"
    )]
    OtherCluster { path: PathBuf, found: ClusterId, expected: ClusterId },
    #[error("{path} {cause}")]
    Format { path: PathBuf, cause: FormatError },
    #[error("{0} holds no monitor's data; name the folder of a monitor that has been in the quorum")]
    NothingToRecover(PathBuf),

    #[error("this monitor has been removed from the cluster; to join as a new one, empty {0}")]
    Removed(PathBuf),
    #[error(
        "the replicated log has stopped: {0}; check the disk and its free space, and restart the monitor"
    )]
    Stopped(Box<dyn std::error::Error + Send + Sync>),
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum FormatError {
    #[error(
        "is damaged or missing; if the other monitors have a quorum, empty the folder and this one rejoins"
    )]
    Damaged,
    #[error("has format {0}, which this version cannot read; run the version that wrote it")]
    Version(u32),
}
