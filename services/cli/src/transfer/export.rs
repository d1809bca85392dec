//! `cuttle volume export`.
//!
//! Invariant: an export that fails or is interrupted removes its file, so none passes for whole.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::pin::pin;

use anyhow::anyhow;
use clap::Args;
use cuttle_block::{Access, Volume, VolumeError, Volumes, split_snapshot};
use cuttle_model::format_size;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use tokio::task::spawn_blocking;

use super::{CHUNK_BYTES, CHUNKS_IN_FLIGHT_MAX, Local, dense_ranges, owner};
use crate::context::interruption;
use crate::status::explaining_stalls;
use crate::{Context, example, output};

/// Write a volume or a snapshot to a raw image, a block device or a stream
#[derive(Args)]
#[command(after_help = example!("cuttle volume export disk ./disk.raw", "cuttle volume export disk@monday - | gzip > disk.gz"))]
pub struct Export {
    /// The volume, or one of its snapshots
    #[arg(value_name = "NAME[@SNAP]")]
    name: String,
    /// What to write; - for stdout
    file: Local,
}

/// Output, written once from start to end.
struct Sink {
    file: File,
    /// Whether it is an empty file, in which what is skipped reads as zeroes.
    sparse: bool,
    offset: u64,
}

impl Export {
    pub async fn run(self, context: &Context, volumes: &Volumes) -> anyhow::Result<()> {
        let (file, (name, snapshot)) = (&self.file, split_snapshot(&self.name));
        let (info, mut access) = (volumes.show(name).await?, Access::reader(owner("export")));
        if let Some(snapshot) = snapshot {
            let absent = || VolumeError::NoSnapshot { volume: name.into(), name: snapshot.into() };
            access = access.snapshot(&info.snapshot(snapshot).ok_or_else(absent)?.name);
        } else if let Some(writer) = info.writer() {
            output::note(format_args!(
                "warning: {} may write meanwhile, so the copy is not of one moment",
                writer.owner
            ));
        }
        let (output, interrupted) = (file.create()?, interruption()?);
        let copy = async {
            let volume = volumes.attach(name, &access).await?;
            self.copy(&volume, Sink::new(output).map_err(|error| file.cannot_write(error))?).await
        };
        let outcome = tokio::select! {
            outcome = explaining_stalls(volumes.client(), &info.pool, copy) => outcome,
            () = interrupted => Err(anyhow!("the export was interrupted; run it again")),
        };
        if volumes.detach(name, &owner("export")).await.is_err() {
            output::note(format_args!(
                "warning: volume {name} may still be attached; see `cuttle volume show {name}`"
            ));
        }
        let (name, size) = (&self.name, outcome.inspect_err(|_| file.abandon())?);
        let value = json!({ "name": name, "size": size });
        file.tell(context, &value, format!("Exported volume {name} ({}) to {file}", format_size(size)))
    }

    /// Returns the size that it copied.
    async fn copy(&self, volume: &Volume, mut sink: Sink) -> anyhow::Result<u64> {
        let (size, bar) = (volume.size(), output::bytes_bar("Exporting", Some(volume.size())));
        let cannot_write = |error| self.file.cannot_write(error);
        for window in split(0..size, Volume::ALLOCATED_BYTES_MAX) {
            let allocated = volume.allocated(window.start, window.end - window.start).await?;
            let read = async |part: Range<u64>| {
                anyhow::Ok((part.start, volume.read(part.start, part.end - part.start).await?))
            };
            let mut chunks =
                pin!(stream::iter(chunks_of(allocated)).map(read).buffered(CHUNKS_IN_FLIGHT_MAX));
            while let Some((offset, data)) = chunks.try_next().await? {
                sink = spawn_blocking(move || sink.write(offset, &data)).await?.map_err(cannot_write)?;
                bar.set_position(offset);
            }
        }
        spawn_blocking(move || sink.finish(size)).await?.map(|()| size).map_err(cannot_write)
    }
}

fn split(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let cells = range.start / step..range.end.div_ceil(step);
    cells.map(move |cell| (cell * step).max(range.start)..((cell + 1) * step).min(range.end))
}

/// One read for each stripe that holds data, however scattered that is.
fn chunks_of(allocated: Vec<Range<u64>>) -> Vec<Range<u64>> {
    let mut chunks: Vec<Range<u64>> = Vec::new();
    for part in allocated.into_iter().flat_map(|range| split(range, CHUNK_BYTES)) {
        match chunks.last_mut() {
            Some(last) if last.start / CHUNK_BYTES == part.start / CHUNK_BYTES => last.end = part.end,
            _ => chunks.push(part),
        }
    }
    chunks
}

impl Sink {
    fn new(file: File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let appends = rustix::fs::fcntl_getfl(&file)?.contains(rustix::fs::OFlags::APPEND);
        Ok(Self { sparse: metadata.is_file() && metadata.len() == 0 && !appends, file, offset: 0 })
    }

    fn write(mut self, offset: u64, data: &[u8]) -> io::Result<Self> {
        for part in dense_ranges(data) {
            self.skip_to(offset + part.start as u64)?;
            self.offset += part.len() as u64;
            self.file.write_all(&data[part])?;
        }
        Ok(self)
    }

    fn skip_to(&mut self, offset: u64) -> io::Result<()> {
        let gap = offset - std::mem::replace(&mut self.offset, offset);
        if self.sparse {
            self.file.seek(SeekFrom::Start(offset)).map(drop)
        } else {
            let mut buffered = io::BufWriter::with_capacity(gap.min(CHUNK_BYTES) as usize, &self.file);
            io::copy(&mut io::repeat(0).take(gap), &mut buffered).and_then(|_| buffered.flush())
        }
    }

    fn finish(mut self, size: u64) -> io::Result<()> {
        self.skip_to(size)?;
        if self.sparse {
            self.file.set_len(size)?;
        }
        // A pipe or a terminal has nothing to sync.
        self.file
            .sync_data()
            .or_else(|error| if error.kind() == io::ErrorKind::InvalidInput { Ok(()) } else { Err(error) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scattered_data_takes_one_read_in_each_stripe() {
        let chunks = chunks_of(vec![10..20, 100..CHUNK_BYTES + 5, 3 * CHUNK_BYTES..3 * CHUNK_BYTES + 1]);
        assert_eq!(
            chunks,
            [10..CHUNK_BYTES, CHUNK_BYTES..CHUNK_BYTES + 5, 3 * CHUNK_BYTES..3 * CHUNK_BYTES + 1]
        );
    }
}
