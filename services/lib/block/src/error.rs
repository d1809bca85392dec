//! Why managing a volume, or I/O on one, failed.

use cuttle_client::{MonitorError, ObjectError};
use cuttle_model::format_size;

use crate::limits::{BURST_MAX, BURST_MIN};
use crate::record::OWNER_BYTES_MAX;
use crate::spec::{LABEL_BYTES_MAX, LABELS_MAX};
use crate::{AttachmentId, LAYERS_MAX, NAME_BYTES_MAX, SIZE_MAX, SNAPSHOTS_MAX, WRITERS_MAX};

/// From [`Volumes`](crate::Volumes).
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum VolumeError {
    #[error(
        "{name:?} is not a volume name; use 1 to {NAME_BYTES_MAX} letters, digits, '-', '_' and '.', \
         starting with a letter or digit"
    )]
    InvalidName { name: String },
    #[error("a volume cannot have {}; give a size above 0 and at most {}", format_size(*size), format_size(SIZE_MAX))]
    InvalidSize { size: u64 },
    #[error("a volume takes at most {LABELS_MAX} labels, each with a key and under {LABEL_BYTES_MAX} bytes")]
    InvalidLabels,
    #[error("{owner:?} cannot own an attachment; use a name of 1 to {OWNER_BYTES_MAX} bytes")]
    InvalidOwner { owner: String },
    #[error("there is no pool {pool:?}; see `cuttle pool list`")]
    NoPool { pool: String },
    #[error("there is no volume {name:?}; see `cuttle volume list`")]
    NotFound { name: String },
    #[error("volume {name:?} already exists, with {} in pool {pool:?}; choose another name", format_size(*size))]
    Exists { name: String, size: u64, pool: String },
    #[error("volume {name:?} is being deleted; create it again if you need it")]
    Deleting { name: String },
    #[error("volume {name:?} is attached by {owner:?}; stop it there, or detach it by force if that is gone")]
    Attached { name: String, owner: String },
    #[error("{owner:?} already has volume {name:?} attached in the other mode; detach it first")]
    OtherMode { name: String, owner: String },
    #[error("attachment {id} of volume {name:?} was detached; attach the volume again")]
    Detached { name: String, id: AttachmentId },
    #[error("volume {name:?} has format {format}, which this program is too old for; upgrade it")]
    NewerFormat { name: String, format: u32 },
    #[error("the record of volume {name:?} is not valid; something other than Cuttle has written it")]
    BadRecord { name: String },
    #[error("volume {name:?} keeps being changed by others; try again")]
    Contended { name: String },
    #[error("cannot erase the data of volume {name:?}: {cause}")]
    Purge { name: String, cause: ObjectError },
    #[error("cannot work on the data of volume {name:?}: {cause}")]
    Data { name: String, cause: ObjectError },
    #[error("volume {name:?} has {} and cannot shrink to {}; give a larger size", format_size(*size), format_size(*wanted))]
    Shrink { name: String, size: u64, wanted: u64 },
    #[error("snapshot {origin:?} has {} and does not fit into {}; give a larger size", format_size(*size), format_size(*wanted))]
    TooSmall { origin: String, size: u64, wanted: u64 },
    #[error("a limit must be above 0, and a burst from {BURST_MIN:?} to {BURST_MAX:?}")]
    InvalidLimits,
    #[error(
        "{name:?} is not a snapshot name; use 1 to {NAME_BYTES_MAX} letters, digits, '-', '_' and '.', \
         starting with a letter or digit"
    )]
    InvalidSnapshotName { name: String },
    #[error("volume {volume:?} has no snapshot {name:?}; see `cuttle snapshot list`")]
    NoSnapshot { volume: String, name: String },
    #[error("volume {volume:?} already has a snapshot {name:?}; choose another name")]
    SnapshotExists { volume: String, name: String },
    #[error("volume {name:?} has {SNAPSHOTS_MAX} snapshots, which is the most; delete one")]
    TooManySnapshots { name: String },
    #[error(
        "volume {name:?} would have over {LAYERS_MAX} layers; delete snapshots or flatten clones, and let \
         their layers merge"
    )]
    TooDeep { name: String },
    #[error("volume {name:?} has {WRITERS_MAX} writers, which is the most; detach one")]
    TooManyWriters { name: String },
    #[error(
        "volume {name:?} is in use by {owner:?} with an older Cuttle, which would lose it; upgrade that first"
    )]
    OldHolder { name: String, owner: String },
    #[error("there is no volume {name:?} in the trash; see `cuttle trash list`")]
    NotInTrash { name: String },
    #[error("{name:?} is a filesystem, not a block volume; use `cuttle fs`")]
    IsFilesystem { name: String },
    #[error(transparent)]
    Monitor(#[from] MonitorError),
}

impl VolumeError {
    /// Whether the same call can succeed later with nobody's help.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Monitor(error) => error.is_transient(),
            Self::Purge { cause, .. } | Self::Data { cause, .. } => {
                matches!(cause, ObjectError::Expired | ObjectError::Fenced)
            }
            Self::Contended { .. } => true,
            Self::InvalidName { .. }
            | Self::InvalidSize { .. }
            | Self::InvalidLabels
            | Self::InvalidOwner { .. }
            | Self::NoPool { .. }
            | Self::NotFound { .. }
            | Self::Exists { .. }
            | Self::Deleting { .. }
            | Self::Attached { .. }
            | Self::OtherMode { .. }
            | Self::Detached { .. }
            | Self::NewerFormat { .. }
            | Self::Shrink { .. }
            | Self::TooSmall { .. }
            | Self::InvalidSnapshotName { .. }
            | Self::NoSnapshot { .. }
            | Self::SnapshotExists { .. }
            | Self::TooManySnapshots { .. }
            | Self::TooDeep { .. }
            | Self::TooManyWriters { .. }
            | Self::OldHolder { .. }
            | Self::NotInTrash { .. }
            | Self::InvalidLimits
            | Self::IsFilesystem { .. }
            | Self::BadRecord { .. } => false,
        }
    }
}

/// From an open [`Volume`](crate::Volume). An outage is never one of these: I/O waits for it to end.
/// After a failed write, each byte of its range may be old or new.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum IoError {
    #[error("{length} bytes at {offset} reach past the end of volume {volume:?}, which has {size}")]
    OutOfRange { volume: String, offset: u64, length: u64, size: u64 },
    #[error("one call cannot cover {length} bytes; split it into parts of at most {limit}")]
    TooLong { length: u64, limit: u64 },
    #[error("volume {volume:?} is attached read-only")]
    ReadOnly { volume: String },
    #[error("volume {volume:?} was detached, or attached elsewhere; attach it again")]
    Fenced { volume: String },
    /// The cluster is full, or the pool is at its quota. Discards still work.
    #[error("cannot write to volume {volume:?}: {cause}")]
    NoSpace { volume: String, cause: ObjectError },
    #[error(
        "object {object} of volume {volume:?} has no intact copy of {length} bytes at {offset} of the volume; \
         overwrite them, or restore from a backup"
    )]
    Damaged { volume: String, object: String, offset: u64, length: u64 },
    #[error("a compare-and-write needs data as long as what it expects, within one 4 MiB stripe")]
    NotAtomic,
    /// Nothing was written.
    #[error("other writes to volume {volume:?} keep coming between the comparison and the write; try again")]
    Contended { volume: String },
    #[error("I/O on volume {volume:?} failed: {cause}")]
    Object { volume: String, cause: ObjectError },
}
