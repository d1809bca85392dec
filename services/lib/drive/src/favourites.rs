//! The files and folders that their owner has starred.

use cuttle_accounts::Permission;

use crate::{DriveError, DrivePath, Entry, Space, tree};

impl Space {
    /// In the order of their starring.
    pub async fn favourites(&self) -> Result<Vec<Entry>, DriveError> {
        self.need_owner()?;
        self.need(Permission::List)?;
        let mut entries = Vec::new();
        for path in self.drive.marks(&self.home).await?.favourites {
            let found = tree::resolve(self.files(), self.root, &path).await?;
            entries.extend(found.map(|found| self.entry(&path, &found)));
        }
        Ok(entries)
    }

    pub async fn set_favourite(&self, path: &DrivePath, is_favourite: bool) -> Result<(), DriveError> {
        self.need(Permission::List)?;
        self.mark(path.clone(), move |marks, entry| {
            marks.favourites.retain(|path| !path.is_same(&entry.path));
            marks.favourites.extend(is_favourite.then(|| entry.path.clone()));
            Ok(())
        })
        .await
    }
}
