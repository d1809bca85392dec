//! One gateway's handle on the drive: its mount of the filesystem, and its caches.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use cuttle_accounts::{Accounts, Meter, Meters, Service, User, UserId};
use cuttle_client::Client;
use cuttle_fs::{Filesystem, Filesystems, FsVolumeError, NewFilesystem, ROOT};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::home::Home;
use crate::tree::{self, optional};
use crate::{DriveError, Hasher, Space};

/// The filesystem that holds every user's files.
pub const FILESYSTEM: &str = "cuttle-drive";
/// Only users' quotas and the pool limit the drive.
const FILESYSTEM_BYTES: u64 = 1 << 50;
const FORMAT_ATTRIBUTE: &[u8] = b"user.cuttle.format";
const FORMAT: &str = "1";
/// How long the users of a gateway that has died wait for what it held.
const SESSION_TIMEOUT: Duration = Duration::from_secs(8);
const CACHE_ENTRIES: usize = 40_000;
/// Homes that are kept open though nobody uses them.
const IDLE_HOMES_MAX: usize = 4096;
/// Of each cache of [`Drive`].
const CACHE_BYTES_MAX: usize = 8 << 20;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Names this gateway among the filesystem's clients.
    pub name: String,
    /// Where the filesystem is made, on first use.
    pub pool: String,
    /// How long an item stays in the recycle bin.
    pub bin_time: Duration,
    /// How long an upload that nobody goes on with is kept.
    pub upload_time: Duration,
}

impl Options {
    pub fn new(name: impl Into<String>, pool: impl Into<String>) -> Self {
        let day = Duration::from_secs(86_400);
        Self { name: name.into(), pool: pool.into(), bin_time: 30 * day, upload_time: day }
    }
}

/// Clones are cheap, and share one session with the filesystem.
#[derive(Clone)]
pub struct Drive(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    client: Client,
    pub accounts: Accounts,
    pub meters: Meters,
    pub options: Options,
    mount: OnceCell<Mount>,
    homes: Mutex<HashMap<UserId, Arc<Home>>>,
    /// What has been hashed of each upload's durable bytes.
    pub hashers: Cache<Hasher>,
    pub documents: Cache<Bytes>,
}

#[derive(Clone)]
pub(crate) struct Mount {
    pub files: Filesystem,
    pub users: u64,
    /// Holds what counts against nobody, until it is erased.
    pub rubbish: u64,
}

/// By inode, for what never changes. It starts over when it is full.
pub(crate) struct Cache<T>(Mutex<(Weighed<T>, usize)>);
type Weighed<T> = HashMap<u64, (T, usize)>;

impl Drive {
    /// Does no I/O. The filesystem is mounted, and created if need be, on first use.
    pub fn new(client: Client, accounts: Accounts, meters: Meters, options: Options) -> Self {
        let shared = Arc::new(Shared {
            client,
            accounts,
            meters: meters.clone(),
            options,
            mount: OnceCell::new(),
            homes: Mutex::default(),
            hashers: Cache(Mutex::default()),
            documents: Cache(Mutex::default()),
        });
        meters.register(Service::Drive, Arc::new(DriveMeter(Arc::downgrade(&shared))));
        Self(shared)
    }

    /// A user's own files. Take a new one for each request, so that it has their current permissions.
    pub async fn space(&self, user: &Arc<User>) -> Result<Space, DriveError> {
        Ok(Space::own(self.clone(), self.home(user.id).await?, user.clone()))
    }

    /// The bytes that a user's files, recycle bin and unfinished uploads take. It creates nothing.
    pub async fn used(&self, user: UserId) -> Result<u64, DriveError> {
        match self.existing_home(user).await? {
            Some(home) => Ok(home.state().await?.used),
            None => Ok(0),
        }
    }

    /// Ends the session, so that other gateways need not wait for it. Every call fails from then on.
    pub async fn close(&self) {
        if let Some(mount) = self.0.mount.get() {
            mount.files.unmount().await.ok();
        }
    }

    pub(crate) async fn home(&self, user: UserId) -> Result<Arc<Home>, DriveError> {
        if let Some(home) = self.0.homes.lock().get(&user) {
            return Ok(home.clone());
        }
        let home = Arc::new(Home::open(self.mount().await?, user).await?);
        let mut homes = self.0.homes.lock();
        if homes.len() >= IDLE_HOMES_MAX {
            homes.retain(|_, home| Arc::strong_count(home) > 1);
        }
        Ok(homes.entry(user).or_insert(home).clone())
    }

    pub(crate) async fn existing_home(&self, user: UserId) -> Result<Option<Arc<Home>>, DriveError> {
        let Some(Mount { files, users, .. }) = self.existing_mount().await? else { return Ok(None) };
        match optional(files.lookup(*users, user.0.to_string().as_bytes()).await)? {
            Some(_) => self.home(user).await.map(Some),
            None => Ok(None),
        }
    }

    pub(crate) async fn existing_mount(&self) -> Result<Option<&Mount>, DriveError> {
        let filesystems = Filesystems::new(self.0.client.clone());
        if !self.0.mount.initialized() && filesystems.find(FILESYSTEM).await.map_err(unavailable)?.is_none() {
            return Ok(None);
        }
        self.mount().await.map(Some)
    }

    async fn mount(&self) -> Result<&Mount, DriveError> {
        if self.0.mount.get().is_none() {
            // A mount that was dropped half way would hold up the others until its session expired.
            let drive = self.clone();
            detached(async move { drive.0.mount.get_or_try_init(|| drive.0.start()).await.map(drop) })
                .await?;
        }
        Ok(self.0.mount.get().expect("it has just been set"))
    }
}

impl Shared {
    async fn start(&self) -> Result<Mount, DriveError> {
        let filesystems = Filesystems::new(self.client.clone());
        if filesystems.find(FILESYSTEM).await.map_err(unavailable)?.is_none() {
            let new = NewFilesystem::new(FILESYSTEM, FILESYSTEM_BYTES).pool(&self.options.pool);
            match filesystems.create(&new).await {
                Ok(_) | Err(FsVolumeError::Exists { .. }) => {}
                Err(error) => return Err(unavailable(error)),
            }
        }
        let mut options = cuttle_fs::Options::new(&self.options.name);
        (options.session_timeout, options.cache_entries) = (Some(SESSION_TIMEOUT), CACHE_ENTRIES);
        let files = Filesystem::mount(&self.client, FILESYSTEM, options).await.map_err(unavailable)?;
        let prepared = async {
            match optional(files.xattr(ROOT, FORMAT_ATTRIBUTE).await)? {
                None => tree::set_attribute(&files, ROOT, FORMAT_ATTRIBUTE, FORMAT.into()).await?,
                Some(format) if format == FORMAT => {}
                Some(_) => return Err(DriveError::Unreadable { what: "filesystem" }),
            }
            let users = tree::directory(&files, ROOT, "users").await?;
            let rubbish = tree::directory(&files, ROOT, "rubbish").await?;
            files.sync_directory(ROOT).await?;
            Ok(Mount { files: files.clone(), users, rubbish })
        };
        let prepared = prepared.await;
        if prepared.is_err() {
            files.unmount().await.ok();
        }
        prepared
    }
}

impl<T: Clone> Cache<T> {
    pub fn get(&self, inode: u64) -> Option<T> {
        self.0.lock().0.get(&inode).map(|(value, _)| value.clone())
    }

    pub fn put(&self, inode: u64, value: T, bytes: usize) {
        let (values, total) = &mut *self.0.lock();
        *total -= values.remove(&inode).map_or(0, |(_, bytes)| bytes);
        if *total + bytes > CACHE_BYTES_MAX {
            (*values, *total) = Default::default();
        }
        values.insert(inode, (value, bytes));
        *total += bytes;
    }
}

/// Runs to its end, whatever becomes of the caller.
pub(crate) async fn detached<T: Send + 'static>(
    work: impl Future<Output = Result<T, DriveError>> + Send + 'static,
) -> Result<T, DriveError> {
    tokio::spawn(work).await.map_err(unavailable)?
}

fn unavailable(cause: impl std::fmt::Display) -> DriveError {
    DriveError::Unavailable { cause: cause.to_string() }
}

struct DriveMeter(Weak<Shared>);

impl Meter for DriveMeter {
    fn used(&self, user: UserId) -> BoxFuture<'_, Option<u64>> {
        Box::pin(async move { Drive(self.0.upgrade()?).used(user).await.ok() })
    }
}

impl std::fmt::Debug for Drive {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Drive").field("options", &self.0.options).finish_non_exhaustive()
    }
}
