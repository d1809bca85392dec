//! The JSON of requests and replies. Either side ignores the fields that it does not know.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use cuttle_drive::{DriveError, Entry};
use serde::{Deserialize, Serialize};

use crate::wire::Outcome;

/// Declares a struct whose fields are all left out while they have their defaults.
macro_rules! sparse {
    ($(#[$doc:meta])* $name:ident { $($(#[$meta:meta])* $field:ident: $kind:ty,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
        #[serde(default)]
        #[non_exhaustive]
        pub struct $name {
            $($(#[$meta])* #[serde(skip_serializing_if = "is_default")] pub $field: $kind,)*
        }
    };
}

sparse! {
    /// Of any request. `docs/cfsrpc.md` says which ones each operation takes.
    Arguments {
        filename: Option<String>,
        directoryname: Option<String>,
        filetype: Option<FileType>,
        destiny: Option<String>,
        chunksize: Option<u64>,
        uploadid: Option<String>,
        offset: u64,
        totalsize: Option<u64>,
        /// In nanoseconds since 1970.
        modified: Option<u64>,
        hash: Option<String>,
        etag: Option<String>,
        replace: Option<bool>,
        parents: bool,
        cancel: bool,
        cookie: Option<String>,
        bin: bool,
        binid: Option<String>,
        query: Option<String>,
        version: Option<u64>,
    }
}

sparse! {
    /// Of any reply.
    Answer {
        result: Option<Outcome>,
        reason: Option<String>,
        chunksize: Option<u64>,
        /// Only of `mount`, whose `chunksize` is for uploads.
        downloadchunksize: Option<u64>,
        offset: Option<u64>,
        file: Option<Vec<Item>>,
        directory: Option<Vec<Item>>,
        cookie: Option<String>,
        incomplete: bool,
        binid: Option<String>,
        version: Option<u64>,
    }
}

sparse! {
    /// A file, which has a `filename`, or a folder, which has a `directoryname`.
    Item {
        filename: Option<String>,
        directoryname: Option<String>,
        path: String,
        filesize: Option<u64>,
        modified: u64,
        etag: String,
        hash: Option<String>,
        binid: Option<String>,
        deleted: Option<u64>,
    }
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum FileType {
    Directory,
    /// Also any other word, such as an extension.
    #[serde(other)]
    File,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

pub fn nanoseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos().try_into().unwrap_or(u64::MAX)
}

pub fn time(nanoseconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_nanos(nanoseconds)
}

impl Arguments {
    /// That name one file or folder.
    pub fn of(path: impl ToString) -> Self {
        Self { filename: Some(path.to_string()), ..Self::default() }
    }
}

impl Item {
    pub fn is_folder(&self) -> bool {
        self.filename.is_none()
    }

    pub fn name(&self) -> &str {
        self.filename.as_ref().or(self.directoryname.as_ref()).map_or("", String::as_str)
    }

    pub fn size(&self) -> u64 {
        self.filesize.unwrap_or(0)
    }
}

impl From<&Entry> for Item {
    fn from(entry: &Entry) -> Self {
        Self {
            filename: (!entry.is_folder).then(|| entry.name.clone()),
            directoryname: entry.is_folder.then(|| entry.name.clone()),
            path: entry.path.to_string(),
            filesize: Some(entry.size),
            modified: nanoseconds(entry.modified),
            etag: entry.etag(),
            ..Self::default()
        }
    }
}

impl Answer {
    /// Folders, and then files.
    pub fn items(self) -> impl Iterator<Item = Item> {
        self.directory.into_iter().chain(self.file).flatten()
    }

    pub(crate) fn listing(items: impl IntoIterator<Item = Item>) -> Self {
        let (directory, file) = items.into_iter().partition(Item::is_folder);
        Self { directory: Some(directory), file: Some(file), ..Self::default() }
    }

    pub(crate) fn refusal(outcome: Outcome, reason: impl ToString) -> Self {
        Self { result: Some(outcome), reason: Some(reason.to_string()), ..Self::default() }
    }
}

impl From<DriveError> for Answer {
    fn from(error: DriveError) -> Self {
        let outcome = match error.http_status() {
            _ if matches!(error, DriveError::Busy) => Outcome::Busy,
            400 => Outcome::Invalid,
            401 => Outcome::Unauthenticated,
            403 => Outcome::Denied,
            404 => Outcome::NotFound,
            409 => Outcome::Conflict,
            412 => Outcome::Changed,
            413 => Outcome::TooLarge,
            429 | 503 => Outcome::Unavailable,
            507 => Outcome::Quota,
            _ => Outcome::Failed,
        };
        Self::refusal(outcome, error)
    }
}
