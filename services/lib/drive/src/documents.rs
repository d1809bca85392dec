//! Small JSON documents that belong to a user, and that every gateway sees alike.
//!
//! Invariant: a document is replaced whole, by a rename, so one inode always has the same bytes.

use bytes::Bytes;
use cuttle_fs::{NewInode, RenameFlags};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::home::{Home, Locked};
use crate::tree::{Open, optional};
use crate::{Drive, DriveError, Space};

const DOCUMENT_BYTES_MAX: usize = 2 << 20;
const DRAFT: &[u8] = b".draft";

impl Space {
    /// The owner's document of a front end, or the default. Reading one that has not changed costs no I/O.
    pub async fn document<T: DeserializeOwned + Default>(&self, name: &'static str) -> Result<T, DriveError> {
        self.need_owner()?;
        self.drive.document(&self.home, name).await
    }

    /// Changes a document of up to 2 MiB in one step, whatever other gateways do. `name` is a plain word.
    pub async fn update_document<T, R>(
        &self,
        name: &'static str,
        update: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> Result<R, DriveError>
    where
        T: DeserializeOwned + Serialize + Default + Send + Sync + 'static,
        R: Send + 'static,
    {
        self.need_owner()?;
        self.change(async move |space, mut locked| {
            let mut document = space.drive.document(&space.home, name).await?;
            let before = encode(&document)?;
            let outcome = update(&mut document);
            if encode(&document)? != before {
                locked.store(name, &document).await?;
                locked.commit().await?;
            }
            Ok(outcome)
        })
        .await
    }
}

impl Drive {
    pub(crate) async fn document<T: DeserializeOwned + Default>(
        &self,
        home: &Home,
        name: &str,
    ) -> Result<T, DriveError> {
        let stored = loop {
            let Some(found) = optional(home.files.lookup(home.documents, name.as_bytes()).await)? else {
                return Ok(T::default());
            };
            if let Some(cached) = self.0.documents.get(found.inode) {
                break cached;
            }
            if let Some(file) = optional(Open::new(&home.files, found.inode).await)? {
                let read =
                    Bytes::copy_from_slice(&home.files.read(file.handle, 0, DOCUMENT_BYTES_MAX).await?);
                self.0.documents.put(found.inode, read.clone(), read.len() + 128);
                break read;
            }
        };
        serde_json::from_slice(&stored).or(Err(DriveError::Unreadable { what: "document" }))
    }
}

impl Locked {
    pub(crate) async fn store(&mut self, name: &str, document: &impl Serialize) -> Result<(), DriveError> {
        let encoded = encode(document)?;
        self.begin().await?;
        let Home { files, documents, .. } = &*self.home;
        if optional(files.lookup(*documents, DRAFT).await)?.is_some() {
            files.unlink(*documents, DRAFT).await?;
        }
        let draft = files.create(*documents, DRAFT, NewInode::file(0o600)).await?.inode;
        let file = Open::new(files, draft).await?;
        files.write(file.handle, 0, encoded.clone()).await?;
        files.sync(file.handle).await?;
        self.begin().await?;
        let Home { files, documents, .. } = &*self.home;
        files.rename(*documents, DRAFT, *documents, name.as_bytes(), RenameFlags::empty()).await?;
        let bytes = encoded.len() + 128;
        self.drive.0.documents.put(draft, encoded, bytes);
        Ok(())
    }
}

fn encode(document: &impl Serialize) -> Result<Bytes, DriveError> {
    let limit = DOCUMENT_BYTES_MAX as u64;
    let encoded = serde_json::to_vec(document).ok().filter(|encoded| encoded.len() <= DOCUMENT_BYTES_MAX);
    encoded.map(Bytes::from).ok_or(DriveError::TooMany { what: "bytes of favourites, links or locks", limit })
}
