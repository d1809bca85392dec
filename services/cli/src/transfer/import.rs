//! `cuttle volume import`.
//!
//! Invariant: an import that fails or is interrupted deletes its volume, so none is left half filled.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};

use anyhow::{anyhow, ensure};
use bytes::Bytes;
use clap::Args;
use cuttle_block::{Access, NewVolume, VolumeError, Volumes};
use cuttle_model::{format_size, parse_size};
use futures::{TryStreamExt, stream};
use indicatif::ProgressBar;
use rustix::io::Errno;
use serde_json::json;
use tokio::task::spawn_blocking;

use super::{CHUNK_BYTES, CHUNKS_IN_FLIGHT_MAX, Local, dense_ranges, owner};
use crate::context::interruption;
use crate::status::explaining_stalls;
use crate::{Context, example, output};

/// Create a volume from a raw image, a block device or a stream
#[derive(Args)]
#[command(after_help = example!("cuttle volume import ./debian.raw disk", "zcat disk.gz | cuttle volume import - disk"))]
pub struct Import {
    /// What to read; - for stdin
    file: Local,
    /// The new volume's name
    name: String,
    /// The volume's size [default: the input's, for which a stream is first saved in TMPDIR]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// The pool that holds it
    #[arg(long, default_value = "default")]
    pool: String,
}

/// Input, read once from start to end.
struct Source {
    file: File,
    /// Known for a file or device, whose holes can then be skipped.
    size: Option<u64>,
    offset: u64,
}

impl Import {
    pub async fn run(self, context: &Context, volumes: &Volumes) -> anyhow::Result<()> {
        let Self { file, name, pool, .. } = &self;
        // Refuses what it can before it consumes a stream.
        volumes.client().pool(pool)?;
        if let Some(info) = volumes.find(name).await?.filter(|info| !info.deleting) {
            return Err(VolumeError::Exists { name: info.name, size: info.size, pool: info.pool }.into());
        }
        let mut source = Source::new(file.open()?).map_err(|error| file.cannot_read(error))?;
        if source.size.or(self.size).is_none() {
            let file = file.clone();
            source = spawn_blocking(move || source.spool(&file)).await??;
        }
        let size = self.size.or(source.size).unwrap_or_default();
        ensure!(size > 0, "{file} is empty; pass --size to make a volume all the same");
        ensure!(source.size.unwrap_or_default() <= size, self.too_small(size));

        let interrupted = interruption()?;
        volumes.create(&NewVolume::new(name, size).pool(pool)).await?;
        let outcome = tokio::select! {
            outcome = explaining_stalls(volumes.client(), pool, self.fill(volumes, source)) => outcome,
            () = interrupted => Err(anyhow!("the import was interrupted and its volume deleted; run it again")),
        };
        if outcome.is_err() && self.undo(volumes).await.is_err() {
            output::note(format_args!("warning: volume {name} is incomplete; detach and delete it"));
        }
        let (stored, sizes) = outcome.map(|stored| (stored, [size, stored].map(format_size)))?;
        let value = json!({ "name": name, "pool": pool, "size": size, "data_bytes": stored });
        context.tell(
            &value,
            format!("Imported {file} as volume {name} ({}, of which {} is data)", sizes[0], sizes[1]),
        )
    }

    /// Returns the bytes that were not holes.
    async fn fill(&self, volumes: &Volumes, source: Source) -> anyhow::Result<u64> {
        let volume = &volumes.attach(&self.name, &Access::writer(owner("import"))).await?;
        volumes.mark_formatted(&self.name).await?;
        let bar = &output::bytes_bar("Importing", source.size);
        let chunks = stream::try_unfold(source, async |mut source| {
            let (chunk, source) = spawn_blocking(move || (source.next(), source)).await?;
            anyhow::Ok(chunk.map_err(|error| self.file.cannot_read(error))?.map(|chunk| (chunk, source)))
        });
        let write = async |(offset, data): (u64, Bytes)| {
            let end = offset + data.len() as u64;
            ensure!(end <= volume.size(), self.too_small(volume.size()));
            let ranges = dense_ranges(&data);
            let writes =
                ranges.iter().map(|part| volume.write(offset + part.start as u64, data.slice(part.clone())));
            futures::future::try_join_all(writes).await?;
            advance(bar, end);
            Ok(ranges.iter().map(|part| part.len() as u64).sum::<u64>())
        };
        let written = chunks.map_ok(write).try_buffered(CHUNKS_IN_FLIGHT_MAX);
        let stored = written.try_fold(0, async |sum, bytes| Ok(sum + bytes)).await?;
        volume.detach().await?;
        Ok(stored)
    }

    async fn undo(&self, volumes: &Volumes) -> Result<(), VolumeError> {
        volumes.detach(&self.name, &owner("import")).await?;
        volumes.delete_later(&self.name).await?;
        // During an outage, the erasing is left to the cluster's periodic purge.
        let _ = tokio::time::timeout(std::time::Duration::from_secs(5), volumes.delete(&self.name)).await;
        Ok(())
    }

    fn too_small(&self, size: u64) -> anyhow::Error {
        anyhow!("{} does not fit into {}; raise --size, or leave it out", self.file, format_size(size))
    }
}

impl Source {
    fn new(mut file: File) -> io::Result<Self> {
        let kind = file.metadata()?.file_type();
        // Stdin may be a file of which something has been read already; then it counts as a stream.
        let seekable = (kind.is_file() || kind.is_block_device()) && file.stream_position()? == 0;
        let size = seekable.then(|| file.seek(SeekFrom::End(0))).transpose()?;
        Ok(Self { file, size, offset: 0 })
    }

    /// The next chunk that may hold data, and its offset.
    fn next(&mut self) -> io::Result<Option<(u64, Bytes)>> {
        if self.size.is_some() {
            self.offset = match rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(self.offset)) {
                Ok(data) => self.offset.max(data / CHUNK_BYTES * CHUNK_BYTES),
                Err(Errno::NXIO) => return Ok(None),
                Err(_) => self.offset, // It knows nothing of holes.
            };
            self.file.seek(SeekFrom::Start(self.offset))?;
        }
        let (start, mut data) = (self.offset, Vec::with_capacity(CHUNK_BYTES as usize));
        self.offset += (&self.file).take(CHUNK_BYTES).read_to_end(&mut data)? as u64;
        Ok((!data.is_empty()).then(|| (start, data.into())))
    }

    /// Copies a stream to a sparse file without a name, to learn its size.
    fn spool(mut self, name: &Local) -> anyhow::Result<Self> {
        let no_room =
            |error| anyhow!("cannot save the stream in TMPDIR: {error}; pass --size to import it directly");
        let (spool, bar) = (tempfile::tempfile().map_err(no_room)?, output::bytes_bar("Reading", None));
        while let Some((offset, data)) = self.next().map_err(|error| name.cannot_read(error))? {
            for part in dense_ranges(&data) {
                spool.write_all_at(&data[part.clone()], offset + part.start as u64).map_err(no_room)?;
            }
            advance(&bar, self.offset);
        }
        spool.set_len(self.offset).and_then(|()| Self::new(spool)).map_err(no_room)
    }
}

fn advance(bar: &ProgressBar, position: u64) {
    bar.set_position(position.max(bar.position()));
}
