//! Why a call on the drive failed. Every message is fit to show to the user who made it.

use cuttle_accounts::{AccountError, Permission};
use cuttle_fs::Errno;
use cuttle_model::format_size;

use crate::{DrivePath, PathError};

#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DriveError {
    #[error(transparent)]
    Path(#[from] PathError),
    #[error("that is not valid: {rule}")]
    Invalid { rule: &'static str },
    #[error("there is no {:?}; check the name", path.as_str())]
    NotFound { path: DrivePath },
    /// A link, a share, a user or an item of the recycle bin.
    #[error("that {what} does not exist, or no longer does")]
    Gone { what: &'static str },
    #[error("there is no folder {:?}; create it first", path.as_str())]
    NoParent { path: DrivePath },
    #[error("{:?} already exists; choose another name, or replace it", path.as_str())]
    Exists { path: DrivePath },
    #[error("{:?} is a folder; name a file", path.as_str())]
    IsFolder { path: DrivePath },
    #[error("{:?} is not a folder; name one", path.as_str())]
    NotFolder { path: DrivePath },
    #[error("{:?} is not empty; delete it with what it holds instead", path.as_str())]
    NotEmpty { path: DrivePath },
    #[error("{:?} has changed meanwhile; look at it again", path.as_str())]
    Changed { path: DrivePath },
    #[error(
        "nothing can be moved or copied into itself, or over a folder that holds it; choose another place"
    )]
    IntoItself,
    #[error("the top folder cannot be replaced, moved or deleted; name something in it")]
    Root,
    #[error("you may not {} here; ask an administrator or the folder's owner", verb(*.0))]
    Denied(Permission),
    #[error("only the owner of these files may do that")]
    NotOwner,
    #[error("this link needs its password")]
    NeedsPassword,
    #[error("that is not this link's password")]
    WrongPassword,
    #[error(
        "this needs {}, and the quota has {} left; delete something and empty the recycle bin, or ask for more",
        format_size(*needed),
        format_size(*free)
    )]
    OverQuota { needed: u64, free: u64 },
    #[error("the cluster has no room; ask an administrator")]
    Full,
    #[error("the limit is {limit} {what}")]
    TooMany { what: &'static str, limit: u64 },
    #[error("the file was to have {expected} bytes, not {found}; nothing was stored")]
    WrongSize { expected: u64, found: u64 },
    #[error("the file's content does not have the hash that was given; nothing was stored, so send it again")]
    WrongHash,
    #[error("another request is sending this upload; try again once it has ended")]
    Busy,
    /// A change that fails so may have taken effect.
    #[error("the drive cannot do that just now ({cause}); try again")]
    Unavailable { cause: String },
    #[error("the drive's stored {what} is damaged, or of a newer version; ask an administrator")]
    Unreadable { what: &'static str },
    #[error(transparent)]
    Account(#[from] AccountError),
}

impl DriveError {
    /// Whether the same call can succeed later with nobody's help.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Busy | Self::Unavailable { .. } => true,
            Self::Account(error) => error.is_transient(),
            _ => false,
        }
    }

    /// The HTTP status that stands for it.
    pub fn http_status(&self) -> u16 {
        match self {
            Self::Path(_) | Self::Invalid { .. } | Self::WrongSize { .. } | Self::WrongHash => 400,
            Self::NeedsPassword | Self::WrongPassword => 401,
            Self::Denied(_) | Self::NotOwner | Self::Root | Self::IntoItself => 403,
            Self::NotFound { .. } | Self::Gone { .. } => 404,
            Self::NoParent { .. }
            | Self::Exists { .. }
            | Self::IsFolder { .. }
            | Self::NotFolder { .. }
            | Self::NotEmpty { .. } => 409,
            Self::Changed { .. } => 412,
            Self::TooMany { .. } => 413,
            Self::Unreadable { .. } => 500,
            Self::Busy | Self::Unavailable { .. } => 503,
            Self::OverQuota { .. } | Self::Full => 507,
            Self::Account(error) => error.http_status(),
        }
    }

    /// The same, for a call that named `path`.
    pub(crate) fn at(path: &DrivePath) -> impl Fn(Errno) -> Self {
        move |errno| match errno {
            Errno::NOENT | Errno::NOTDIR | Errno::STALE => Self::NotFound { path: path.clone() },
            Errno::EXIST => Self::Exists { path: path.clone() },
            Errno::ISDIR => Self::IsFolder { path: path.clone() },
            Errno::NOTEMPTY => Self::NotEmpty { path: path.clone() },
            errno => errno.into(),
        }
    }
}

impl From<Errno> for DriveError {
    fn from(errno: Errno) -> Self {
        match errno {
            Errno::NOSPC | Errno::DQUOT => Self::Full,
            errno => Self::Unavailable { cause: errno.to_string() },
        }
    }
}

fn verb(permission: Permission) -> &'static str {
    match permission {
        Permission::List => "list files",
        Permission::Download => "download",
        Permission::Upload => "upload",
        Permission::Delete => "delete",
        Permission::Move => "move or rename",
        Permission::Mkdir => "create folders",
        Permission::Share => "share",
        _ => "do that",
    }
}
