//! What is shown of a file or folder.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use cuttle_fs::{Attributes, FileType, Time};

use crate::DrivePath;

/// The end of the year 9999, past which dates cannot be written.
const SECONDS_MAX: u64 = 253_402_300_799;

#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Entry {
    /// Within the space that was asked.
    pub path: DrivePath,
    /// The last name of `path`. The root of a link or share has the name that its owner sees.
    pub name: String,
    pub is_folder: bool,
    /// 0 for a folder.
    pub size: u64,
    /// Between 1970 and 9999.
    pub modified: SystemTime,
    pub(crate) inode: u64,
}

impl Entry {
    /// Changes whenever a file's content, or a folder's names, do. It has no quotes.
    pub fn etag(&self) -> String {
        let modified = self.modified.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
        format!("{:x}-{:x}-{modified:x}", self.inode, self.size)
    }

    pub(crate) fn new(path: DrivePath, attributes: &Attributes) -> Self {
        let (is_folder, Time { seconds, nanoseconds }) = (is_folder(attributes), attributes.mtime);
        let seconds = (seconds.max(0) as u64).min(SECONDS_MAX);
        Self {
            name: path.name().into(),
            path,
            is_folder,
            size: if is_folder { 0 } else { attributes.size },
            modified: UNIX_EPOCH + Duration::new(seconds, nanoseconds.min(999_999_999)),
            inode: attributes.inode,
        }
    }
}

pub(crate) fn is_folder(attributes: &Attributes) -> bool {
    attributes.kind() == FileType::Directory
}

/// Whatever else a mount of the filesystem has put there stays hidden.
pub(crate) fn is_shown(attributes: &Attributes) -> bool {
    matches!(attributes.kind(), FileType::Directory | FileType::RegularFile)
}

pub(crate) fn stored_time(time: SystemTime) -> Time {
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    Time { seconds: since.as_secs().min(SECONDS_MAX) as i64, nanoseconds: since.subsec_nanos() }
}

pub(crate) fn seconds(time: SystemTime) -> u64 {
    stored_time(time).seconds as u64
}

pub(crate) fn from_seconds(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(seconds.min(SECONDS_MAX))
}
