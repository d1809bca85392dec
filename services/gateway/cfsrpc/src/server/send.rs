//! Sends the chunks of downloads, a piece at a time.

use std::io;

use bytes::Bytes;
use cuttle_accounts::Permission;
use cuttle_drive::{Download, DriveError};
use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::Server;
use super::metadata::described;
use super::session::{Job, OPEN_TIME, Output, frame, refuse, reply};
use crate::message::Answer;
use crate::wire::{OBJECT_BYTES, Operation, Outcome};

/// What a connection holds of a chunk while it waits.
const PIECE_BYTES: u64 = 256 << 10;

/// A reply that is ready to start.
struct Chunk {
    download: Download,
    answer: Answer,
    end: u64,
    first: Bytes,
}

/// One connection's lane.
pub async fn run(server: &Server, mut jobs: mpsc::Receiver<Job>, output: &Output) -> io::Result<()> {
    // Keeping the file open keeps what has been read ahead.
    let mut open = None;
    loop {
        let job = match timeout(OPEN_TIME, jobs.recv()).await {
            Ok(job) => job,
            Err(_) => {
                open = None;
                jobs.recv().await
            }
        };
        let Some(job) = job else { return Ok(()) };
        let mut turn = server.sending.turn(job.user()).await;
        let chunksize = Some(server.sending.chunk_size());
        let Chunk { download, answer, end, first: mut piece } = match prepare(server, &job, open.take()).await
        {
            Ok(chunk) => chunk,
            Err(refusal) => {
                drop(turn);
                reply(output, job.id, Answer { chunksize, ..*refusal }).await?;
                continue;
            }
        };
        let mut offset = job.arguments.offset;
        let head = frame(job.id, Answer { chunksize, ..answer }, (end - offset) as u32);
        let mut output = turn.wait_for_peer(output.lock()).await;
        turn.wait_for_peer(output.write_all(&head)).await?;
        while !piece.is_empty() {
            turn.wait_for_peer(output.write_all(&piece)).await?;
            offset += piece.len() as u64;
            // The length has been promised, so only hanging up can take it back.
            piece = read(&download, offset, end).await.map_err(io::Error::other)?;
        }
        drop(turn);
        output.flush().await?;
        open = Some(download).filter(|download| end < download.entry().size);
    }
}

async fn prepare(server: &Server, job: &Job, open: Option<Download>) -> Result<Chunk, Box<Answer>> {
    let (path, offset, wanted) = (job.path()?, job.arguments.offset, job.arguments.etag.as_ref());
    let is_wanted = |download: &Download| wanted == Some(&download.entry().etag());
    let download = match open.filter(|open| open.entry().path == path && is_wanted(open)) {
        Some(open) if job.space.may(Permission::Download) => open,
        _ => job.space.open(&path).await?,
    };
    let size = download.entry().size;
    let length = match (job.operation, job.arguments.chunksize) {
        _ if wanted.is_some() && !is_wanted(&download) => return Err(DriveError::Changed { path }.into()),
        _ if offset > size => {
            return Err(refuse(Outcome::Invalid, format!("the file has only {size} bytes")));
        }
        (Operation::Open, _) if size > OBJECT_BYTES => {
            return Err(refuse(
                Outcome::TooLarge,
                format!("open is for up to {OBJECT_BYTES} bytes; use download"),
            ));
        }
        (Operation::Open, _) => size,
        (_, Some(length)) if length > server.chunk_max => {
            let reason =
                format!("a chunk may have {} bytes; ask for the announced chunksize", server.chunk_max);
            return Err(refuse(Outcome::TooLarge, reason));
        }
        (_, length) => length.unwrap_or_else(|| server.sending.chunk_size()),
    };
    let end = size.min(offset + length);
    let answer =
        Answer { offset: Some(offset), ..Answer::listing([described(&job.space, download.entry()).await?]) };
    Ok(Chunk { first: read(&download, offset, end).await?, download, answer, end })
}

async fn read(download: &Download, offset: u64, end: u64) -> Result<Bytes, DriveError> {
    download.read(offset, (end - offset).min(PIECE_BYTES) as usize).await
}
