//! Why managing or mounting a filesystem failed. Calls on a mounted one fail with an errno.

use std::io;

use cuttle_block::{NAME_BYTES_MAX, SIZE_MAX};
use cuttle_client::MonitorError;
use cuttle_model::format_size;

use crate::snapshots::SNAPSHOTS_MAX;
use crate::volumes::{LABEL_BYTES_MAX, LABELS_MAX};

/// From [`Filesystems`](crate::Filesystems).
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FsVolumeError {
    #[error(
        "{name:?} is not a filesystem's name; use 1 to {NAME_BYTES_MAX} letters, digits, '-', '_' and '.', \
         starting with a letter or digit"
    )]
    InvalidName { name: String },
    #[error("a filesystem cannot have {}; give a size above 0 and at most {}", format_size(*size), format_size(SIZE_MAX))]
    InvalidSize { size: u64 },
    #[error(
        "a filesystem takes at most {LABELS_MAX} labels, each with a key and under {LABEL_BYTES_MAX} bytes"
    )]
    InvalidLabels,
    #[error("there is no pool {pool:?}; see `cuttle pool list`")]
    NoPool { pool: String },
    #[error("there is no filesystem {name:?}; see `cuttle fs list`")]
    NotFound { name: String },
    #[error("{name:?} is a block volume; use `cuttle volume`, or choose another name")]
    IsBlock { name: String },
    #[error("filesystem {name:?} already exists, with {} in pool {pool:?}; choose another name", format_size(*size))]
    Exists { name: String, size: u64, pool: String },
    #[error("filesystem {name:?} is being deleted; wait until a metadata server has erased it")]
    Deleting { name: String },
    #[error("filesystem {name:?} is mounted by {owner:?}; unmount it, or wait 30 s if that client is dead")]
    Mounted { name: String, owner: String },
    #[error("filesystem {name:?} has {} and cannot shrink; give at least that", format_size(*size))]
    Shrink { name: String, size: u64 },
    #[error("filesystem {name:?} has format {format}, which this program is too old for; upgrade it")]
    NewerFormat { name: String, format: u32 },
    #[error("the record of {name:?} is not valid; something other than Cuttle has written it")]
    BadRecord { name: String },
    #[error("filesystem {name:?} keeps being changed by others; try again")]
    Contended { name: String },
    #[error(
        "{name:?} is not a snapshot's name; use 1 to {NAME_BYTES_MAX} letters, digits, '-', '_' and '.', \
         starting with a letter or digit"
    )]
    InvalidSnapshotName { name: String },
    #[error("filesystem {volume:?} has no snapshot {name:?}; see `cuttle snapshot list`")]
    NoSnapshot { volume: String, name: String },
    #[error("filesystem {volume:?} already has a snapshot {name:?}; choose another name")]
    SnapshotExists { volume: String, name: String },
    #[error("filesystem {name:?} has {SNAPSHOTS_MAX} snapshots; delete one first")]
    TooManySnapshots { name: String },
    #[error("filesystem {name:?} has snapshots; delete them first, as `cuttle snapshot list` shows them")]
    HasSnapshots { name: String },
    #[error("snapshot {name:?} is not taken yet; check that a metadata server is running")]
    NotTaken { name: String },
    #[error("snapshot {name:?} has {}; give at least that", format_size(*size))]
    SmallerThanOrigin { name: String, size: u64 },
    #[error("filesystem {name:?} is still being copied from its snapshot; try again later")]
    Copying { name: String },
    #[error(transparent)]
    Monitor(#[from] MonitorError),
}

impl FsVolumeError {
    /// Whether the same call can succeed later with nobody's help.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Monitor(error) => error.is_transient(),
            Self::Contended { .. } | Self::Deleting { .. } | Self::NotTaken { .. } | Self::Copying { .. } => {
                true
            }
            Self::InvalidName { .. }
            | Self::InvalidSize { .. }
            | Self::InvalidLabels
            | Self::NoPool { .. }
            | Self::NotFound { .. }
            | Self::IsBlock { .. }
            | Self::Exists { .. }
            | Self::Mounted { .. }
            | Self::Shrink { .. }
            | Self::NewerFormat { .. }
            | Self::InvalidSnapshotName { .. }
            | Self::NoSnapshot { .. }
            | Self::SnapshotExists { .. }
            | Self::TooManySnapshots { .. }
            | Self::HasSnapshots { .. }
            | Self::SmallerThanOrigin { .. }
            | Self::BadRecord { .. } => false,
        }
    }
}

/// From [`Filesystem::mount`](crate::Filesystem::mount) and [`resume`](crate::Filesystem::resume).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MountError {
    #[error("there is no filesystem {name:?}; see `cuttle fs list`")]
    NotFound { name: String },
    /// One of the two mounts asked to keep the volume to its node.
    #[error("cannot mount filesystem {name:?}: {cause}")]
    Exclusive { name: String, cause: String },
    #[error("the metadata server refuses filesystem {name:?}: {cause}")]
    Refused { name: String, cause: String },
    #[error("no metadata server serves filesystem {name:?} ({cause}); check that one is running")]
    NoServer { name: String, cause: String },
    #[error("cannot use the mount's ledger: {0}; check this process's limits on memory and open files")]
    Ledger(#[source] io::Error),
    #[error(transparent)]
    Volume(#[from] FsVolumeError),
}

impl MountError {
    /// Whether the same call can succeed later with nobody's help.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Volume(error) => error.is_transient(),
            Self::NoServer { .. } => true,
            Self::NotFound { .. } | Self::Exclusive { .. } | Self::Refused { .. } | Self::Ledger(_) => false,
        }
    }
}
