//! Uploads a file, or all that a folder holds. It deletes nothing.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail, ensure};
use cuttle_cfsrpc::client::{Client, Endpoint, Put, Source};
use cuttle_cfsrpc::message::Item;
use cuttle_cfsrpc::wire::Outcome;
use cuttle_drive::{DrivePath, Hasher};
use unicode_normalization::UnicodeNormalization;

use super::transfer::{Done, Progress, Summary, is_same};
use super::{destination, make_folder};
use crate::output;

struct Wanted {
    local: PathBuf,
    path: DrivePath,
    /// What is there now.
    remote: Option<Item>,
}

pub async fn run(
    endpoint: &Endpoint,
    client: &mut Client,
    local: &Path,
    remote: &str,
) -> anyhow::Result<Summary> {
    let (mut summary, mut files) = (Summary::default(), Vec::new());
    let metadata =
        (local != "-").then(|| fs::metadata(local).map_err(|error| unreadable(local, &error))).transpose()?;
    // The size must be known before the first chunk, and a pipe cannot be read again after a lost connection.
    let mut spool = None;
    match metadata {
        Some(metadata) if metadata.is_dir() => {
            files = gather(client, local, remote.parse()?, &mut summary).await?
        }
        Some(metadata) if metadata.is_file() => {
            let path = destination(client, remote, name_of(local)?).await?;
            files.push((
                Wanted { local: local.into(), remote: client.stat(&path).await?, path },
                metadata.len(),
            ));
        }
        other => {
            let spool = spool.insert(tempfile::NamedTempFile::new()?);
            let size = match other {
                Some(_) => File::open(local).and_then(|mut pipe| io::copy(&mut pipe, spool)),
                None => io::copy(&mut io::stdin(), spool),
            };
            let size = size.map_err(|error| unreadable(local, &error))?;
            files.push((Wanted { local: spool.path().into(), path: remote.parse()?, remote: None }, size));
        }
    }
    summary.run((endpoint, client), "Uploading", files, upload).await
}

/// Makes the folders, and lists the files.
async fn gather(
    client: &mut Client,
    local: &Path,
    remote: DrivePath,
    summary: &mut Summary,
) -> anyhow::Result<Vec<(Wanted, u64)>> {
    let (mut files, mut folders, top) = (Vec::new(), vec![(local.to_owned(), remote.clone())], remote);
    while let Some((local, remote)) = folders.pop() {
        let entries = fs::read_dir(&local).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        let opened = async {
            let entries = entries.map_err(|error| unreadable(&local, &error))?;
            make_folder(client, &remote).await?;
            anyhow::Ok(entries)
        };
        let entries = match opened.await {
            Err(error) if remote != top && super::transfer::is_of_one_file(&error) => {
                summary.skip(&error);
                continue;
            }
            entries => entries?,
        };
        let there = match client.list(&remote).await {
            Err(error) if error.outcome() == Some(Outcome::Denied) => Vec::new(),
            listed => listed?,
        };
        let mut there: HashMap<String, _> =
            there.into_iter().map(|item| (item.name().nfc().collect(), item)).collect();
        let mut seen = HashSet::new();
        for local in entries.iter().map(fs::DirEntry::path) {
            let mut add = || {
                let metadata = fs::symlink_metadata(&local).map_err(|error| unreadable(&local, &error))?;
                if !metadata.is_dir() && !metadata.is_file() {
                    output::note(format_args!(
                        "warning: skipping {local:?}, which is a link or a special file"
                    ));
                    return Ok(());
                }
                let name = name_of(&local)?;
                let path = remote.join(name).map_err(|error| anyhow!("cannot upload {local:?}: {error}"))?;
                let name: String = name.nfc().collect();
                ensure!(
                    seen.insert(name.clone()),
                    "{local:?} differs from another name only in how an accent is encoded; rename it"
                );
                match metadata.is_dir() {
                    true => folders.push((local.clone(), path)),
                    false => files.push((
                        Wanted { local: local.clone(), path, remote: there.remove(&name) },
                        metadata.len(),
                    )),
                }
                Ok(())
            };
            add().unwrap_or_else(|error| summary.skip(&error));
        }
    }
    Ok(files)
}

async fn upload(client: &mut Client, wanted: &Wanted, progress: &mut Progress<'_>) -> anyhow::Result<Done> {
    let Wanted { local, path, remote } = wanted;
    let opened = File::open(local).and_then(|file| Ok((file.metadata()?, file)));
    let (metadata, file) = opened.map_err(|error| unreadable(local, &error))?;
    if let Some(remote) = remote
        && is_same(client, local, &metadata, remote).await?
    {
        return Ok(Done::Unchanged);
    }
    let mut id = Hasher::default();
    id.update(format!("{path} {:?}", stamp(&metadata)).as_bytes());
    let mut put = Put::new(path.clone(), metadata.len(), id.finish().to_string());
    put.modified = metadata.modified().ok();
    let mut source = Local { path: local, file, metadata, progress, resumed_bytes: None };
    client.put(&put, &mut source).await?;
    Ok(Done::Moved { bytes: put.size, resumed_bytes: source.resumed_bytes.unwrap_or(0) })
}

struct Local<'a, 'b> {
    path: &'a Path,
    file: File,
    metadata: Metadata,
    progress: &'a mut Progress<'b>,
    /// What the cluster held before anything was read.
    resumed_bytes: Option<u64>,
}

impl Source for Local<'_, '_> {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.resumed_bytes.get_or_insert(0);
        let read = self.file.read_exact_at(buffer, offset);
        // Failing before the last bytes leave keeps a mix of two versions off the drive.
        let is_last = read.is_err() || offset + buffer.len() as u64 == self.metadata.len();
        if is_last && stamp(&self.file.metadata()?) != stamp(&self.metadata) {
            return Err(io::Error::other(format!(
                "{:?} changed while it was read; upload it again",
                self.path
            )));
        }
        read.map_err(|error| io::Error::other(unreadable(self.path, &error).to_string()))
    }

    fn progress(&mut self, bytes: u64) {
        self.resumed_bytes.get_or_insert(bytes);
        self.progress.reach(bytes);
    }
}

/// Changes whenever the file does.
fn stamp(metadata: &Metadata) -> (u64, u64, [i64; 4]) {
    (
        metadata.ino(),
        metadata.len(),
        [metadata.mtime(), metadata.mtime_nsec(), metadata.ctime(), metadata.ctime_nsec()],
    )
}

fn name_of(local: &Path) -> anyhow::Result<&str> {
    match local.file_name().and_then(|name| name.to_str()) {
        Some(name) => Ok(name),
        None => bail!("the name of {local:?} is not UTF-8; rename it"),
    }
}

fn unreadable(local: &Path, error: &io::Error) -> anyhow::Error {
    anyhow!("cannot read {local:?}: {error}; check its name and permissions")
}
