//! Reads files.

use std::ops::Range;

use bytes::Bytes;
use cuttle_accounts::Permission;
use cuttle_fs::Filesystem;
use futures::{Stream, stream};

use crate::tree::{Open, optional};
use crate::{ContentHash, DriveError, DrivePath, Entry, Space};

pub(crate) const HASH_ATTRIBUTE: &[u8] = b"user.cuttle.hash";
/// The filesystem reads pieces of this size without a copy.
const PIECE_BYTES_MAX: u64 = 1 << 20;
/// What a slow receiver of a stream keeps waiting.
const STREAMED_BYTES_MAX: u64 = 256 << 10;
/// How often a file that is replaced between its lookup and its opening is looked up again.
const OPENS_MAX: usize = 8;

/// One version of a file. It stays readable when the file is replaced or deleted.
pub struct Download {
    entry: Entry,
    file: Open,
}

impl Space {
    pub async fn open(&self, path: &DrivePath) -> Result<Download, DriveError> {
        self.need(Permission::Download)?;
        for _ in 0..OPENS_MAX {
            match self.open_entry(self.stat(path).await?).await {
                Err(DriveError::NotFound { .. }) => {}
                opened => return opened,
            }
        }
        Err(DriveError::Changed { path: path.clone() })
    }

    /// Of a file. One that was written through a mount of the filesystem has none.
    pub async fn hash(&self, entry: &Entry) -> Result<Option<ContentHash>, DriveError> {
        self.need(Permission::List)?;
        stored_hash(self.files(), entry.inode).await
    }

    pub(crate) async fn open_entry(&self, entry: Entry) -> Result<Download, DriveError> {
        let file = Open::new(self.files(), entry.inode).await.map_err(DriveError::at(&entry.path))?;
        Ok(Download { entry, file })
    }
}

pub(crate) async fn stored_hash(files: &Filesystem, inode: u64) -> Result<Option<ContentHash>, DriveError> {
    let stored = optional(files.xattr(inode, HASH_ATTRIBUTE).await)?;
    Ok(stored.and_then(|bytes| bytes[..].try_into().ok()).map(ContentHash))
}

impl Download {
    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    /// Up to `length` bytes, and at most 1 MiB. It returns none only at the end, or if asked for none.
    pub async fn read(&self, offset: u64, length: usize) -> Result<Bytes, DriveError> {
        let left = self.entry.size.saturating_sub(offset);
        let length = left.min(length as u64).min(PIECE_BYTES_MAX - offset % PIECE_BYTES_MAX) as usize;
        let data = self.file.files.read(self.file.handle, offset, length).await?;
        if data.len() == length {
            Ok(data)
        } else {
            Err(DriveError::Changed { path: self.entry.path.clone() })
        }
    }

    /// The bytes of a range, as far as the file has them.
    pub fn stream(self, range: Range<u64>) -> impl Stream<Item = Result<Bytes, DriveError>> + Send + 'static {
        let end = range.end.min(self.entry.size);
        stream::try_unfold((self, range.start), move |(download, offset)| async move {
            if offset >= end {
                return Ok(None);
            }
            let data = download.read(offset, (end - offset).min(STREAMED_BYTES_MAX) as usize).await?;
            let next = offset + data.len() as u64;
            Ok(Some((data, (download, next))))
        })
    }
}

impl std::fmt::Debug for Download {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Download").field("entry", &self.entry).finish_non_exhaustive()
    }
}
