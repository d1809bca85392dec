//! Takes the chunks of uploads. One is being received while those before it are made durable.

use std::io;

use cuttle_accounts::Permission;
use cuttle_drive::{DriveError, NewFile, Upload};
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use tokio::time::timeout;

use super::Server;
use super::session::{Answered, Input, Job, SILENCE_MAX, refuse};
use crate::message::{Answer, Arguments, Item, time};
use crate::wire::{Outcome, read_exactly};

/// What a connection holds of a chunk while it waits.
const PIECE_BYTES: u64 = 256 << 10;

/// One connection's end.
#[derive(Default)]
pub struct Receiver {
    /// The upload that expects another chunk, with the id, path and size that it was opened for.
    open: Option<(Identity, Upload)>,
}

type Identity = (Option<String>, String, u64);

impl Receiver {
    /// Lets another connection go on with the upload.
    pub fn close(&mut self) {
        self.open = None;
    }

    /// Reads a chunk. Returns what will answer it, and how many of its bytes are left after a refusal.
    pub async fn take(
        &mut self,
        server: &Server,
        job: Job,
        input: &mut Input,
        mut left: u64,
    ) -> io::Result<(BoxFuture<'static, Answered>, u64)> {
        let refusal = |refusal, left| Ok((ready(Err(refusal)).boxed(), left));
        if job.arguments.cancel {
            self.close();
            let cancelled =
                job.space.cancel_upload(job.arguments.uploadid.as_deref().unwrap_or_default()).await;
            return Ok((ready(cancelled.map(|()| Answer::default()).map_err(Into::into)).boxed(), left));
        }
        let hash = match job.arguments.hash.as_deref().map(str::parse).transpose() {
            Ok(hash) => hash,
            Err(error) => return refusal(Box::<Answer>::from(error), left),
        };
        let (identity, mut upload) = match self.start(&job, left).await {
            Ok(started) => started,
            Err(answer) => return refusal(answer, left),
        };
        if job.arguments.offset != upload.received() {
            let (offset, synced) = (upload.received(), upload.sync());
            self.open = Some((identity, upload));
            let mut answer =
                refuse(Outcome::Offset, format!("the upload has {offset} bytes; go on from there"));
            answer.offset = Some(offset);
            return Ok((synced.map(|synced| synced.map_err(Into::into).and(Err(answer))).boxed(), left));
        }
        let mut turn = server.receiving.turn(job.user()).await;
        while left > 0 {
            let piece = timeout(SILENCE_MAX, read_exactly(input, left.min(PIECE_BYTES) as usize));
            let piece = turn.wait_for_peer(piece).await??;
            left -= piece.len() as u64;
            if let Err(error) = upload.write(piece).await {
                return refusal(error.into(), left);
            }
        }
        let offset = Some(upload.received());
        if upload.received() < identity.2 {
            let synced = upload.sync();
            self.open = Some((identity, upload));
            return Ok((
                synced
                    .map(move |synced| Ok(synced.map(|()| Answer { offset, ..Answer::default() })?))
                    .boxed(),
                0,
            ));
        }
        let finished = async move {
            Ok(Answer { offset, ..Answer::listing([Item::from(&upload.finish(hash).await?)]) })
        };
        Ok((finished.boxed(), 0))
    }

    async fn start(&mut self, job: &Job, length: u64) -> Result<(Identity, Upload), Box<Answer>> {
        let Arguments { uploadid, offset, totalsize, modified, replace, parents, etag, .. } = &job.arguments;
        let (path, total) = (job.path()?, totalsize.unwrap_or(length));
        if offset.saturating_add(length) > total {
            return Err(refuse(
                Outcome::Invalid,
                "the chunk ends past totalsize; give the whole file's size",
            ));
        } else if uploadid.is_none() && length < total {
            return Err(refuse(Outcome::Invalid, "a file in several chunks needs an uploadid"));
        } else if !job.space.may(Permission::Upload) {
            return Err(DriveError::Denied(Permission::Upload).into());
        }
        let identity = (uploadid.clone(), path.to_string(), total);
        if let Some(open) = self.open.take().filter(|(open, _)| *open == identity) {
            return Ok(open);
        }
        let mut new = NewFile::new(path, Some(total));
        (new.modified, new.replace) = (modified.map(time), replace.unwrap_or(true));
        (new.parents, new.if_match) = (*parents, etag.clone());
        let upload = match uploadid {
            Some(id) => job.space.upload(id, new).await?,
            None => job.space.create(new).await?,
        };
        Ok((identity, upload))
    }
}

/// Reads and drops the data of a request that was refused.
pub async fn skip(input: &mut Input, mut left: u64) -> io::Result<()> {
    while left > 0 {
        left -=
            timeout(SILENCE_MAX, read_exactly(input, left.min(PIECE_BYTES) as usize)).await??.len() as u64;
    }
    Ok(())
}
