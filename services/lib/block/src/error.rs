//! Why managing a volume, or I/O on one, failed.

use cuttle_client::{MonitorError, ObjectError};
use cuttle_model::format_size;

use crate::record::{LABEL_BYTES_MAX, LABELS_MAX, OWNER_BYTES_MAX};
use crate::{AttachmentId, NAME_BYTES_MAX, SIZE_MAX};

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
    #[error(transparent)]
    Monitor(#[from] MonitorError),
}

impl VolumeError {
    /// Whether the same call can succeed later with nobody's help.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Monitor(error) => error.is_transient(),
            Self::Purge { cause, .. } => matches!(cause, ObjectError::Expired),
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
    #[error("I/O on volume {volume:?} failed: {cause}")]
    Object { volume: String, cause: ObjectError },
}
