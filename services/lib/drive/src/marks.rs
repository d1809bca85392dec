//! A user's favourites, links and shares, as they are stored.
//!
//! Invariant: a mark follows its file or folder when that is moved, and ends when that is deleted. It never
//! passes to something else that comes to have the same path, but for a file that is uploaded in its place.

use serde::{Deserialize, Serialize};

use crate::home::{Home, Locked};
use crate::{Drive, DriveError, DrivePath, Space, tree};

const DOCUMENT: &str = "marks";
/// Of each kind, for one user.
const MARKS_MAX: usize = 1000;

#[derive(Clone, Default, Deserialize, PartialEq, Serialize)]
pub struct Marks {
    pub favourites: Vec<DrivePath>,
    pub links: Vec<LinkRecord>,
    pub shares: Vec<ShareRecord>,
}

#[derive(Clone, Deserialize, PartialEq, Serialize)]
pub struct LinkRecord {
    pub token: String,
    pub path: DrivePath,
    /// In seconds since 1970.
    pub created: u64,
    pub expires: Option<u64>,
    /// As the auth service hashes it.
    pub password: Option<String>,
    /// Signs the passes of those who gave the password.
    pub key: String,
}

#[derive(Clone, Deserialize, PartialEq, Serialize)]
pub struct ShareRecord {
    pub id: String,
    pub path: DrivePath,
    pub user: u64,
    pub writable: bool,
}

impl Marks {
    /// Gives each mark the path that `change` returns, or drops it.
    fn rewrite(&mut self, change: impl Fn(&DrivePath) -> Option<DrivePath>) {
        let keep = |path: &mut DrivePath| change(path).map(|new| *path = new).is_some();
        self.favourites.retain_mut(keep);
        self.links.retain_mut(|link| keep(&mut link.path));
        self.shares.retain_mut(|share| keep(&mut share.path));
    }

    fn paths(&self) -> Vec<DrivePath> {
        let others =
            self.links.iter().map(|link| &link.path).chain(self.shares.iter().map(|share| &share.path));
        self.favourites.iter().chain(others).cloned().collect()
    }
}

impl Drive {
    pub(crate) async fn marks(&self, home: &Home) -> Result<Marks, DriveError> {
        self.document(home, DOCUMENT).await
    }
}

impl Space {
    /// Changes the owner's marks, provided that `subject` exists meanwhile.
    pub(crate) async fn mark<R: Send + 'static>(
        &self,
        subject: DrivePath,
        update: impl FnOnce(&mut Marks, &crate::Entry) -> Result<R, DriveError> + Send + 'static,
    ) -> Result<R, DriveError> {
        self.need_owner()?;
        self.change(async move |space, mut locked| {
            let mut marks = space.drive.marks(&space.home).await?;
            let outcome = update(&mut marks, &space.stat(&subject).await?)?;
            if marks.favourites.len().max(marks.links.len()).max(marks.shares.len()) > MARKS_MAX {
                return Err(DriveError::TooMany {
                    what: "favourites, links or shares",
                    limit: MARKS_MAX as u64,
                });
            }
            locked.store(DOCUMENT, &marks).await?;
            locked.commit().await?;
            Ok(outcome)
        })
        .await
    }
}

impl Locked {
    /// Moves the marks at and below a path of the owner's, or ends them.
    pub(crate) async fn move_marks(
        &mut self,
        from: &DrivePath,
        to: Option<&DrivePath>,
    ) -> Result<(), DriveError> {
        self.rewrite_marks(|path| match path.below(from) {
            Some(rest) => to?.then(&rest).within_limits().ok(),
            None => Some(path.clone()),
        })
        .await
    }

    /// Ends the marks whose move or deletion was cut short.
    pub(crate) async fn drop_dangling_marks(&mut self) -> Result<(), DriveError> {
        let mut dangling = Vec::new();
        for path in self.drive.marks(&self.home).await?.paths() {
            if tree::resolve(&self.home.files, self.home.root, &path).await?.is_none() {
                dangling.push(path);
            }
        }
        self.rewrite_marks(|path| (!dangling.contains(path)).then(|| path.clone())).await
    }

    async fn rewrite_marks(
        &mut self,
        change: impl Fn(&DrivePath) -> Option<DrivePath>,
    ) -> Result<(), DriveError> {
        let before = self.drive.marks(&self.home).await?;
        let mut marks = before.clone();
        marks.rewrite(change);
        if marks == before { Ok(()) } else { self.store(DOCUMENT, &marks).await }
    }
}
