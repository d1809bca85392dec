//! What uploads and downloads share: several files at once, their progress, and telling what is unchanged.

use std::cell::RefCell;
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::path::Path;

use anyhow::bail;
use cuttle_cfsrpc::client::{Client, ClientError, Endpoint};
use cuttle_cfsrpc::message::{Item, nanoseconds};
use cuttle_cfsrpc::wire::Outcome;
use cuttle_drive::Hasher;
use cuttle_model::format_size;
use futures::future::try_join_all;
use indicatif::ProgressBar;
use serde::Serialize;

use crate::Context;
use crate::output::{self, count};

/// Hides the round trips of small files.
const CONNECTIONS: usize = 4;

#[derive(Default, Serialize)]
pub struct Summary {
    pub files: u64,
    pub bytes: u64,
    /// Of `bytes`, those that an earlier run had moved.
    pub resumed_bytes: u64,
    pub unchanged: u64,
    #[serde(skip)]
    pub failed: u64,
}

pub enum Done {
    Moved { bytes: u64, resumed_bytes: u64 },
    Unchanged,
}

/// One file's part of a progress bar.
pub struct Progress<'a> {
    bar: &'a ProgressBar,
    shown: u64,
}

impl Progress<'_> {
    pub fn reach(&mut self, bytes: u64) {
        self.bar.inc(bytes.saturating_sub(self.shown));
        self.shown = self.shown.max(bytes);
    }
}

impl Summary {
    /// Goes on past a file that cannot be moved, but says so.
    pub fn skip(&mut self, error: &anyhow::Error) {
        output::note(format_args!("warning: {}", output::error_line(error)));
        self.failed += 1;
    }

    /// Moves files of these sizes. Trouble with one file stops the others only if they would have it too.
    pub async fn run<T>(
        mut self,
        (endpoint, client): (&Endpoint, &mut Client),
        verb: &'static str,
        files: Vec<(T, u64)>,
        transfer: impl AsyncFn(&mut Client, &T, &mut Progress<'_>) -> anyhow::Result<Done>,
    ) -> anyhow::Result<Self> {
        let bar = output::bytes_bar(verb, Some(files.iter().map(|(_, size)| size).sum()));
        let mut others: Vec<_> =
            (1..CONNECTIONS.min(files.len())).map(|_| Client::new(endpoint.clone())).collect();
        let (left, summary) = (RefCell::new(files.iter()), RefCell::new(&mut self));
        let next = || left.borrow_mut().next();
        let work = async |client: &mut Client| {
            while let Some((file, size)) = next() {
                let mut progress = Progress { bar: &bar, shown: 0 };
                let done = transfer(client, file, &mut progress).await;
                progress.reach(*size);
                let mut summary = summary.borrow_mut();
                match done {
                    Ok(Done::Unchanged) => summary.unchanged += 1,
                    Ok(Done::Moved { bytes, resumed_bytes }) => {
                        (summary.files, summary.bytes) = (summary.files + 1, summary.bytes + bytes);
                        summary.resumed_bytes += resumed_bytes;
                    }
                    Err(error) if files.len() > 1 && is_of_one_file(&error) => {
                        bar.suspend(|| summary.skip(&error))
                    }
                    Err(error) => return Err(error),
                }
            }
            Ok(())
        };
        try_join_all(others.iter_mut().chain([client]).map(&work)).await?;
        for client in others {
            client.unmount().await;
        }
        Ok(self)
    }

    pub fn tell(&self, context: &Context, verb: &str) -> anyhow::Result<()> {
        let mut sentence = format!("{verb} {} ({})", count(self.files, "file"), format_size(self.bytes));
        if self.resumed_bytes > 0 {
            sentence += &format!(", going on after {}", format_size(self.resumed_bytes));
        }
        if self.unchanged > 0 {
            sentence += &format!(", and skipped {} unchanged", self.unchanged);
        }
        if self.failed > 0 {
            bail!("{}, but left out {}; see the warnings above", sentence.to_lowercase(), self.failed);
        }
        context.tell(self, sentence)
    }
}

pub fn is_of_one_file(error: &anyhow::Error) -> bool {
    use Outcome::{Changed, Conflict, Invalid, NotFound, TooLarge};
    error.downcast_ref::<ClientError>().is_none_or(|error| {
        matches!(error, ClientError::Local(_))
            || matches!(error.outcome(), Some(Changed | Conflict | Invalid | NotFound | TooLarge))
    })
}

/// Whether a local file has a remote one's size, and its time or else its hash.
pub async fn is_same(
    client: &mut Client,
    local: &Path,
    metadata: &Metadata,
    remote: &Item,
) -> anyhow::Result<bool> {
    if !metadata.is_file() || remote.is_folder() || metadata.len() != remote.size() {
        return Ok(false);
    } else if nanoseconds(metadata.modified()?) == remote.modified {
        return Ok(true);
    }
    let Some(hash) = client.stat(&remote.path.parse()?).await?.and_then(|item| item.hash) else {
        return Ok(false);
    };
    let local = local.to_owned();
    let hashed = tokio::task::spawn_blocking(move || hash_of(&File::open(local)?)).await?;
    Ok(hashed.is_ok_and(|hasher| hasher.finish().to_string() == hash))
}

/// Reads a file to its end.
pub fn hash_of(mut file: &File) -> io::Result<Hasher> {
    let (mut hasher, mut buffer) = (Hasher::default(), vec![0; 256 << 10]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(hasher),
            length => hasher.update(&buffer[..length]),
        }
    }
}
