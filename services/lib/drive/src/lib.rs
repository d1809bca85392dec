//! The cloud drive: each user's files on one shared filesystem, for every front end of every gateway.
//!
//! Invariants:
//! - A [`Space`] is the only way to files. It reaches nothing outside its root, and checks its user's
//!   permissions in every call.
//! - A file never changes once it has a name. It is written aside, made durable, and then renamed, so it
//!   appears whole or not at all, a reader keeps what it opened, and a copy is a further name.
//! - A change returns only once it is durable. It runs under its owner's lock, and to its end even if the
//!   caller's future is dropped.
//!
//! A gateway keeps only caches. `docs/drive.md` has the stored layout.

mod bin;
mod copy;
mod documents;
mod download;
mod drive;
mod entry;
mod error;
mod favourites;
mod hash;
mod home;
mod links;
mod maintain;
mod marks;
mod names;
mod path;
mod properties;
mod shares;
mod space;
mod tree;
mod upload;

pub use bin::Binned;
pub use download::Download;
pub use drive::{Drive, FILESYSTEM, Options};
pub use entry::Entry;
pub use error::DriveError;
pub use hash::{BLOCK_BYTES, ContentHash, Hasher};
pub use links::{Link, NewLink};
pub use path::{DrivePath, PathError};
pub use shares::Share;
pub use space::{Found, Page, Space, Usage};
pub use tree::Walk;
pub use upload::{NewFile, Upload};
