//! Why a store refuses to open, refuses a call, or stops.

use std::io;
use std::path::PathBuf;

use uuid::Uuid;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the store is full; delete data or add disks")]
    NoSpace,

    #[error("{what} is {found} bytes, above the limit of {limit}")]
    Limit { what: &'static str, found: u64, limit: u64 },

    #[error("the disk failed a {operation}: {source}; check the disk and its free space, or replace it")]
    Io { operation: &'static str, source: io::Error },

    #[error("the store's {what} is corrupt; replace or wipe the disk, and it is refilled from other copies")]
    Corrupt { what: &'static str },

    #[error("a checkpoint ran out of space; enlarge the device, and start again")]
    ReserveExhausted,

    #[error("the store stopped after an earlier error; start it again")]
    Stopped,
}

impl Error {
    /// Whether the store has stopped. If not, the call changed nothing.
    pub fn is_fatal(&self) -> bool {
        match self {
            Self::NoSpace | Self::Limit { .. } => false,
            Self::Io { .. } | Self::Corrupt { .. } | Self::ReserveExhausted | Self::Stopped => true,
        }
    }

    pub(crate) fn io(operation: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io { operation, source }
    }
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    #[error("cannot open {}: {source}; check the path and its permissions", path.display())]
    Path { path: PathBuf, source: io::Error },

    #[error("{} is neither a file nor a block device; name one of those", path.display())]
    NotADisk { path: PathBuf },

    #[error("{} is in use by another process, or mounted; stop that first", path.display())]
    InUse { path: PathBuf },

    #[error(
        "the disk holds foreign data, or a store whose labels are destroyed; \
         use another disk, or wipe this one if its data is not needed"
    )]
    Foreign,

    #[error("the disk belongs to cluster {found}, not {expected}; use another disk, or wipe this one")]
    OtherCluster { found: Uuid, expected: Uuid },

    #[error("the disk has {size} bytes and needs at least {needed}; enlarge it")]
    TooSmall { size: u64, needed: u64 },

    #[error(
        "the store has format {version} with features {features:#x}; run the newer release that wrote it"
    )]
    Unsupported { version: u32, features: u64 },

    #[error("the store's {what} is corrupt; replace or wipe the disk, and it is refilled from other copies")]
    Corrupt { what: &'static str },

    /// The device failed while the store was being opened. Its contents may be intact.
    #[error(transparent)]
    Failed(Error),
}

impl From<Error> for OpenError {
    fn from(error: Error) -> Self {
        match error {
            Error::Corrupt { what } => Self::Corrupt { what },
            other => Self::Failed(other),
        }
    }
}
