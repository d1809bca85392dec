//! Shared POSIX filesystems: [`Filesystems`] manages their volumes, and a [`Filesystem`] is one client of one.
//!
//! Invariant: a client caches, buffers and defers only under a lease from the metadata server (MDS), and
//! makes all of it durable before it gives the lease back. So every client sees the others' changes at
//! once. A change that has not been synced can die with its client; if the client lives, its next sync fails.
//!
//! ```no_run
//! use cuttle_client::{Client, Config};
//! use cuttle_fs::{Filesystem, Filesystems, NewFilesystem, NewInode, Options, ROOT};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::connect(&Config::from_env()?).await?;
//! Filesystems::new(client.clone()).create(&NewFilesystem::new("home", 1 << 30)).await?;
//! let files = Filesystem::mount(&client, "home", Options::new("my-host")).await?;
//! let file = files.create(ROOT, b"greeting", NewInode::file(0o644)).await?;
//! let handle = files.open(file.inode).await?.handle;
//! files.write(handle, 0, "hello".into()).await?;
//! files.sync(handle).await?;
//! files.unmount().await?;
//! # Ok(()) }
//! ```

mod attributes;
mod cache;
mod calls;
mod data;
mod error;
mod eviction;
mod extents;
mod filesystem;
mod flush;
mod handles;
mod leases;
mod ledger;
mod link;
mod locks;
mod lookup;
mod names;
mod namespace;
mod read;
mod record;
mod recovery;
mod slots;
mod snapshots;
mod state;
mod types;
mod volumes;
mod write;

pub use cuttle_proto::fs::{NAME_BYTES_MAX, ROOT};
pub use error::{FsVolumeError, MountError};
pub use filesystem::Filesystem;
pub use record::FilesystemInfo;
pub use rustix::fs::{FallocateFlags, FileType, RenameFlags, XattrFlags};
pub use rustix::io::Errno;
pub use snapshots::FsSnapshotInfo;
pub use types::{
    Attributes, Change, Counters, Entry, Handle, Lock, LockKind, NewInode, Opened, Options, Space, Time,
};
pub use volumes::{Filesystems, NewFilesystem};
