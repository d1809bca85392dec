//! Downloads a file, or all that a folder holds.
//!
//! Invariant: a local file is replaced only by a whole one whose hash is right, and no name that a gateway
//! sends leads outside the folder that the user named.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{anyhow, ensure};
use cuttle_cfsrpc::client::{Client, ClientError, Endpoint, Sink};
use cuttle_cfsrpc::message::{Item, time};
use cuttle_drive::{DrivePath, Hasher};

use super::existing;
use super::transfer::{Done, Progress, Summary, hash_of, is_same};
use crate::output;

/// Returns nothing if the file went to stdout.
pub async fn run(
    endpoint: &Endpoint,
    client: &mut Client,
    remote: &DrivePath,
    local: &Path,
) -> anyhow::Result<Option<Summary>> {
    let (item, mut summary) = (existing(client, remote).await?, Summary::default());
    let is_stream =
        local == "-" || fs::metadata(local).is_ok_and(|found| !found.is_file() && !found.is_dir());
    let files = if is_stream {
        ensure!(!item.is_folder(), "{:?} is a folder; name a local folder for it", remote.as_str());
        return stream(client, &item, local).await.map(|()| None);
    } else if item.is_folder() {
        gather(client, remote, local, &mut summary).await?
    } else if local.is_dir() || local.as_os_str().as_encoded_bytes().ends_with(b"/") {
        fs::create_dir_all(local).map_err(|error| unwritable(local, &error))?;
        vec![((remote.clone(), item.clone(), local.join(remote.name())), item.size())]
    } else {
        vec![((remote.clone(), item.clone(), local.into()), item.size())]
    };
    summary.run((endpoint, client), "Downloading", files, download).await.map(Some)
}

type Wanted = (DrivePath, Item, PathBuf);

/// Makes the folders, and lists the files.
async fn gather(
    client: &mut Client,
    remote: &DrivePath,
    local: &Path,
    summary: &mut Summary,
) -> anyhow::Result<Vec<(Wanted, u64)>> {
    fs::create_dir_all(local).map_err(|error| unwritable(local, &error))?;
    let (mut files, mut folders) = (Vec::new(), vec![(remote.clone(), local.to_owned())]);
    while let Some((remote, local)) = folders.pop() {
        for item in client.list(&remote).await? {
            let (path, local, size) = (remote.join(item.name())?, local.join(item.name()), item.size());
            if !item.is_folder() {
                files.push(((path, item, local), size));
            } else if let Err(error) = fs::create_dir_all(&local) {
                summary.skip(&unwritable(&local, &error));
            } else {
                folders.push((path, local));
            }
        }
    }
    Ok(files)
}

async fn download(client: &mut Client, wanted: &Wanted, progress: &mut Progress<'_>) -> anyhow::Result<Done> {
    let (remote, listed, local) = wanted;
    let old = fs::metadata(local).ok();
    if let Some(old) = &old
        && is_same(client, local, old, listed).await?
    {
        return Ok(Done::Unchanged);
    }
    let item = existing(client, remote).await?;
    let mut name = Hasher::default();
    name.update(format!("{:?} {}", local.file_name(), item.etag).as_bytes());
    let part = local.with_file_name(format!(".cuttle-{:.16}.part", name.finish().to_string()));
    let failed = |error| unwritable(local, &error);
    let file = File::options().read(true).append(true).create(true).open(&part).map_err(failed)?;
    file.try_lock().map_err(|_| anyhow!("another command is downloading {local:?}; wait for it"))?;
    if let Some(old) = old.filter(fs::Metadata::is_file) {
        file.set_permissions(old.permissions()).map_err(failed)?;
    }
    let (hasher, resumed_bytes) = (hash_of(&file).map_err(failed)?, file.metadata().map_err(failed)?.len());
    let mut sink = Local { output: &file, hasher, written: resumed_bytes, progress: Some(progress) };
    match client.get(&item, resumed_bytes, &mut sink).await {
        Err(ClientError::Local(error)) => return Err(failed(error)),
        Err(error) if error.outcome().is_none() && sink.written > 0 => return Err(error.into()),
        fetched => fetched
            .map_err(Into::into)
            .and_then(|()| sink.check(&item))
            .inspect_err(|_| drop(fs::remove_file(&part)))?,
    }
    file.set_modified(time(item.modified)).and_then(|()| file.sync_data()).map_err(failed)?;
    fs::rename(&part, local).inspect_err(|_| drop(fs::remove_file(&part))).map_err(failed)?;
    Ok(Done::Moved { bytes: item.size(), resumed_bytes })
}

async fn stream(client: &mut Client, item: &Item, local: &Path) -> anyhow::Result<()> {
    let output = match local == "-" {
        true => std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned().map(File::from),
        false => File::options().write(true).open(local),
    };
    let output = output.map_err(|error| unwritable(local, &error))?;
    let mut sink = Local { output: &output, hasher: Hasher::default(), written: 0, progress: None };
    match client.get(item, 0, &mut sink).await {
        Err(ClientError::Local(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            Err(output::Closed.into())
        }
        Err(ClientError::Local(error)) => Err(unwritable(local, &error)),
        fetched => fetched.map_err(Into::into).and_then(|()| sink.check(item)),
    }
}

struct Local<'a, 'b> {
    output: &'a File,
    hasher: Hasher,
    written: u64,
    progress: Option<&'a mut Progress<'b>>,
}

impl Local<'_, '_> {
    fn check(self, item: &Item) -> anyhow::Result<()> {
        let hash = self.hasher.finish().to_string();
        let is_right = self.written == item.size() && item.hash.as_ref().is_none_or(|wanted| *wanted == hash);
        ensure!(is_right, "what came of {:?} does not have its hash; download it again", item.path);
        Ok(())
    }
}

impl Sink for Local<'_, '_> {
    fn write(&mut self, data: &[u8]) -> io::Result<()> {
        self.output.write_all(data)?;
        self.hasher.update(data);
        self.written += data.len() as u64;
        self.progress.iter_mut().for_each(|progress| progress.reach(self.written));
        Ok(())
    }
}

fn unwritable(local: &Path, error: &io::Error) -> anyhow::Error {
    anyhow!("cannot write {local:?}: {error}; check its folder, permissions and free space")
}
