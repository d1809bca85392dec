//! The drive as a filesystem of `dav-server`.
//!
//! Invariant: a request makes one change, in one step. `dav-server` would clear a destination first, and copy
//! a folder file by file. So it is told that both ends of a copy or move are files, and clears nothing.

use std::io::SeekFrom;
use std::time::SystemTime;

use bytes::{Buf, Bytes};
use cuttle_drive::{Download, DriveError, DrivePath, Entry, NewFile, Upload};
use dav_server::davpath::DavPath;
use dav_server::fs::{
    DavDirEntry, DavFile, DavFileSystem, DavMetaData, FsError, FsFuture, FsResult, FsStream, OpenOptions,
    ReadDirMeta,
};
use futures::FutureExt;
use futures::future::{err, ok};
use http::StatusCode;

use crate::guard::{Asked, Depth, Verb};
use crate::locks;
use crate::refusal::Refusal;
use crate::visit::{Visit, drive_path};

#[derive(Clone, Debug)]
struct Metadata(Entry);

#[derive(Debug)]
struct File {
    visit: Visit,
    stage: Stage,
}

#[derive(Debug)]
enum Stage {
    Reading { download: Download, offset: u64 },
    Writing(Option<Box<Upload>>),
    Stored(Entry),
}

impl DavFileSystem for Visit {
    fn metadata<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, Box<dyn DavMetaData>> {
        Box::pin(async move {
            let found = self.attempt(async { self.find(&drive_path(path)?).await }).await?;
            let mut entry = found.ok_or(FsError::NotFound)?;
            if let Some(destination) = &self.asked.destination {
                entry.is_folder &= entry.path != self.asked.path && entry.path != *destination;
            }
            Ok(Box::new(Metadata(entry)) as _)
        })
    }

    /// Only `PROPFIND` lists, and that is answered elsewhere.
    fn read_dir<'a>(
        &'a self,
        _: &'a DavPath,
        _: ReadDirMeta,
    ) -> FsFuture<'a, FsStream<Box<dyn DavDirEntry>>> {
        err(FsError::NotImplemented).boxed()
    }

    fn open<'a>(&'a self, _: &'a DavPath, options: OpenOptions) -> FsFuture<'a, Box<dyn DavFile>> {
        Box::pin(self.attempt(async move {
            let stage = match self.asked.verb {
                Verb::Put => Stage::Writing(Some(self.begin_upload(options.create_new).await?.into())),
                Verb::Lock => Stage::Stored(locks::create_locked(self).await?),
                _ => Stage::Reading { download: self.space.open(&self.asked.path).await?, offset: 0 },
            };
            Ok(Box::new(File { visit: self.clone(), stage }) as _)
        }))
    }

    fn create_dir<'a>(&'a self, _: &'a DavPath) -> FsFuture<'a, ()> {
        Box::pin(self.attempt(async {
            let made = self.space.make_folder(&self.asked.path, false).await;
            made.map(drop).map_err(|error| taken_as(StatusCode::METHOD_NOT_ALLOWED, error))
        }))
    }

    fn remove_dir<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, ()> {
        self.remove_file(path)
    }

    fn remove_file<'a>(&'a self, _: &'a DavPath) -> FsFuture<'a, ()> {
        Box::pin(self.attempt(async {
            if self.asked.verb == Verb::Delete {
                self.space.delete(&self.asked.path).await?;
                locks::release(self).await;
            }
            Ok(())
        }))
    }

    fn rename<'a>(&'a self, _: &'a DavPath, to: &'a DavPath) -> FsFuture<'a, ()> {
        Box::pin(self.attempt(async { self.transfer(&drive_path(to)?).await }))
    }

    fn copy<'a>(&'a self, from: &'a DavPath, to: &'a DavPath) -> FsFuture<'a, ()> {
        self.rename(from, to)
    }
}

impl Visit {
    async fn begin_upload(&self, only_new: bool) -> Result<Upload, Refusal> {
        if self.target.as_ref().is_some_and(|target| target.is_folder) {
            let error = DriveError::IsFolder { path: self.asked.path.clone() };
            return Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, error.to_string()));
        }
        let mut new = NewFile::new(self.asked.path.clone(), self.asked.size);
        new.modified = self.asked.modified;
        new.if_match = self.target.as_ref().filter(|_| self.asked.is_conditional).map(Entry::etag);
        new.replace = !only_new && (self.target.is_some() || !self.asked.is_conditional);
        self.space.create(new).await.map_err(|error| taken_as(StatusCode::PRECONDITION_FAILED, error))
    }

    async fn finish_upload(&self, upload: Upload) -> Result<Entry, Refusal> {
        // Someone may have taken a lock while the file was arriving.
        locks::admit(self, &self.asked.path, false).await?;
        let kept = match &self.target {
            Some(old) => self.space.properties(old).await?,
            None => Bytes::new(),
        };
        let stored =
            upload.finish(None).await.map_err(|error| taken_as(StatusCode::PRECONDITION_FAILED, error))?;
        if !kept.is_empty() {
            // Another writer's newer file may be there by now, so its entry must not be reported as ours.
            self.space.amend(&self.asked.path, None, |now| if now.is_empty() { kept } else { now }).await?;
        }
        Ok(stored)
    }

    async fn transfer(&self, to: &DrivePath) -> Result<(), Refusal> {
        let Asked { verb, path: from, overwrite, depth, .. } = &self.asked;
        let shell = self.target.as_ref().filter(|source| source.is_folder && *depth == Some(Depth::Zero));
        let done = match (verb, shell) {
            (Verb::Move, Some(_)) => {
                return Err(Refusal::bad("a folder moves with all that it holds; leave Depth out"));
            }
            (Verb::Move, None) => self.space.rename(from, to, *overwrite).await,
            (_, Some(source)) => self.copy_shell(source, to).await,
            (_, None) => self.space.copy(from, &self.space, to, *overwrite).await,
        };
        done.map_err(|error| taken_as(StatusCode::PRECONDITION_FAILED, error))?;
        locks::release(self).await;
        Ok(())
    }

    /// Copies a folder without what it holds. This alone takes several steps.
    async fn copy_shell(&self, source: &Entry, to: &DrivePath) -> Result<Entry, DriveError> {
        let properties = self.space.properties(source).await?;
        match self.space.make_folder(to, false).await {
            Err(DriveError::Exists { .. }) if self.asked.overwrite => {
                self.space.delete(to).await?;
                self.space.make_folder(to, false).await?
            }
            made => made?,
        };
        self.space.amend(to, None, |_| properties).await
    }
}

impl DavFile for File {
    fn metadata(&mut self) -> FsFuture<'_, Box<dyn DavMetaData>> {
        match &self.stage {
            Stage::Reading { download, .. } => ok(Box::new(Metadata(download.entry().clone())) as _).boxed(),
            Stage::Stored(entry) => ok(Box::new(Metadata(entry.clone())) as _).boxed(),
            Stage::Writing(_) => err(FsError::NotFound).boxed(),
        }
    }

    fn seek(&mut self, to: SeekFrom) -> FsFuture<'_, u64> {
        let (Stage::Reading { offset, .. }, SeekFrom::Start(to)) = (&mut self.stage, to) else {
            return misused();
        };
        *offset = to;
        ok(to).boxed()
    }

    fn read_bytes(&mut self, count: usize) -> FsFuture<'_, Bytes> {
        let Stage::Reading { download, offset } = &mut self.stage else { return misused() };
        Box::pin(self.visit.attempt(async move {
            let data = download.read(*offset, count).await?;
            *offset += data.len() as u64;
            Ok(data)
        }))
    }

    fn write_buf(&mut self, mut data: Box<dyn Buf + Send>) -> FsFuture<'_, ()> {
        self.write_bytes(data.copy_to_bytes(data.remaining()))
    }

    fn write_bytes(&mut self, data: Bytes) -> FsFuture<'_, ()> {
        let Stage::Writing(Some(upload)) = &mut self.stage else { return misused() };
        Box::pin(self.visit.attempt(async { Ok(upload.write(data).await?) }))
    }

    /// Comes once, after the body's last byte.
    fn flush(&mut self) -> FsFuture<'_, ()> {
        let Stage::Writing(upload) = &mut self.stage else { return misused() };
        let Some(upload) = upload.take() else { return misused() };
        Box::pin(async {
            self.stage = Stage::Stored(self.visit.attempt(self.visit.finish_upload(*upload)).await?);
            Ok(())
        })
    }
}

impl DavMetaData for Metadata {
    fn len(&self) -> u64 {
        self.0.size
    }

    fn modified(&self) -> FsResult<SystemTime> {
        Ok(self.0.modified)
    }

    fn is_dir(&self) -> bool {
        self.0.is_folder
    }

    fn etag(&self) -> Option<String> {
        Some(self.0.etag())
    }
}

/// Each method has its own status for a name that is taken.
fn taken_as(status: StatusCode, error: DriveError) -> Refusal {
    if let DriveError::Exists { .. } = error { Refusal::new(status, error.to_string()) } else { error.into() }
}

fn misused<'a, T: Send + 'a>() -> FsFuture<'a, T> {
    err(FsError::GeneralFailure).boxed()
}
