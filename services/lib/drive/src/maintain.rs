//! Frees what has expired or been left behind. Every gateway does, and none needs the others to.

use std::convert::Infallible;
use std::time::{Duration, SystemTime};

use cuttle_accounts::UserId;
use cuttle_fs::RenameFlags;

use crate::drive::Mount;
use crate::entry::seconds;
use crate::tree::{self, Children, optional};
use crate::{Drive, DriveError};

/// On average. Gateways draw their own, so that they seldom sweep together.
const PERIOD: Duration = Duration::from_secs(3600);
/// Pruning the index of hashes visits every file, so it is done on one sweep in so many.
const SWEEPS_PER_PRUNING: u32 = 24;

impl Drive {
    /// Calls [`Self::sweep`] about every hour.
    pub async fn maintain(&self) -> Infallible {
        loop {
            tokio::time::sleep(PERIOD.mul_f64(rand::random_range(0.5..1.5))).await;
            if let Err(error) = self.sweep().await {
                tracing::warn!(%error, "cannot sweep the drive");
            }
        }
    }

    /// Erases what has been in a recycle bin for too long, abandoned uploads, and the files of deleted users.
    pub async fn sweep(&self) -> Result<(), DriveError> {
        let Some(mount @ Mount { files, users, rubbish }) = self.existing_mount().await? else {
            return Ok(());
        };
        let (mut homes, mut outcome) = (Children::of(*users), Ok(()));
        while let Some(home) = homes.next(files).await? {
            if let Some(user) = str::from_utf8(&home.name).ok().and_then(|name| name.parse().ok()) {
                outcome = outcome.and(self.sweep_home(mount, UserId(user)).await);
            }
        }
        let mut left = Children::of(*rubbish);
        while let Some(child) = left.next(files).await? {
            tree::erase(files, *rubbish, &child.name).await?;
        }
        outcome
    }

    async fn sweep_home(&self, mount: &Mount, user: UserId) -> Result<(), DriveError> {
        let Mount { files, users, rubbish } = mount;
        if self.0.accounts.is_deleted(user).await? {
            let (name, new_name) = (user.0.to_string(), tree::unique_name());
            let moved =
                files.rename(*users, name.as_bytes(), *rubbish, new_name.as_bytes(), RenameFlags::NOREPLACE);
            return Ok(optional(moved.await).map(drop)?);
        }
        let Some(home) = self.existing_home(user).await? else { return Ok(()) };
        let ago = |time: Duration| seconds(SystemTime::now()).saturating_sub(time.as_secs());
        self.purge_until(&home, ago(self.0.options.bin_time)).await?;
        let mut uploads = Children::of(home.uploads);
        while let Some(upload) = uploads.next(files).await? {
            if upload.attributes.ctime.seconds <= ago(self.0.options.upload_time) as i64 {
                self.cancel(&home, upload.name).await?;
            }
        }
        if rand::random_ratio(1, SWEEPS_PER_PRUNING) {
            self.prune_index(&home).await?;
        }
        Ok(())
    }
}
