//! Takes files: in one request, or in chunks that any gateway can go on with.
//!
//! Invariant: the bytes that an answer counts are durable. Every chunk repeats the whole description of its file,
//! so a gateway needs to remember nothing.

use std::time::{Duration, UNIX_EPOCH};

use axum::Json;
use axum::body::HttpBody;
use cuttle_drive::{ContentHash, DriveError, NewFile, Upload};
use cuttle_edge::Body;
use futures::StreamExt;
use http::header::IF_MATCH;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use crate::Routes;
use crate::files::{At, Entry, Place};
use crate::input::{Arguments, Segments};
use crate::openapi::Content;
use crate::refusal::{Answer, Refusal};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Description {
    /// Lets it take the place of a file, which is then gone for good.
    replace: Option<bool>,
    /// Makes the folders on the way.
    parents: Option<bool>,
    /// Now, unless given.
    modified: Option<u64>,
    /// SHA-256 over the SHA-256 digests of its 4 MiB blocks, in hex. Other content is refused.
    hash: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Extent {
    /// Of the whole file.
    size: u64,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Position {
    /// Where the body starts in the file: at most `received`.
    offset: u64,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
struct Id {
    /// Of your choice, and new for each file.
    id: String,
}

#[derive(Serialize, ToSchema)]
struct Progress {
    /// The offset of the next chunk.
    received: u64,
    /// The file, once it is stored.
    entry: Option<Entry>,
    /// Whether it was stored from its hash alone.
    instant: bool,
}

pub fn routes() -> Routes {
    Routes::new().routes(routes!(upload)).routes(routes!(begin_upload, send_chunk, cancel_upload))
}

/// Upload a file in one request
///
/// With `If-Match`, it replaces only the file with that `ETag`.
#[utoipa::path(put, path = "/api/files/content", tag = "files", params(Place, Description),
    request_body(content = Content, content_type = "application/octet-stream"),
    responses((status = CREATED, body = Entry)))]
async fn upload(
    at: At,
    Arguments(description): Arguments<Description>,
    headers: HeaderMap,
    body: Body,
) -> Answer<(StatusCode, Json<Entry>)> {
    let (mut new, hash) = description.parse(&at, HttpBody::size_hint(&body).exact())?;
    if let Some(tag) = headers.get(IF_MATCH) {
        // A proxy that compresses marks the tag as weak.
        let tag = String::from_utf8_lossy(tag.as_bytes());
        new.if_match = Some(tag.trim_start_matches("W/").trim_matches('"').into());
        new.replace = true;
    }
    let mut upload = at.space.create(new).await?;
    receive(&mut upload, body, 0).await?;
    Ok((StatusCode::CREATED, Json(upload.finish(hash).await?.into())))
}

/// Begin an upload in chunks, or learn where it goes on
///
/// The quota is checked at once. If you already have a file with this `hash`, nothing needs to be sent.
#[utoipa::path(post, path = "/api/uploads/{id}", tag = "uploads", params(Id, Place, Extent, Description),
    responses((status = OK, body = Progress)))]
async fn begin_upload(
    at: At,
    Segments(Id { id }): Segments<Id>,
    Arguments(Extent { size }): Arguments<Extent>,
    Arguments(description): Arguments<Description>,
) -> Answer<Json<Progress>> {
    let (new, hash) = description.parse(&at, Some(size))?;
    if let Some(hash) = hash.filter(|_| size > 0)
        && let Some(entry) = instant(&at, hash, new.clone()).await?
    {
        at.space.cancel_upload(&id).await?;
        return Ok(Json(Progress { received: size, entry: Some(entry.into()), instant: true }));
    }
    settle(at.space.upload(&id, new).await?, size, hash).await
}

/// Send a chunk
///
/// What has arrived before is skipped, so a chunk can be sent again. The last one stores the file.
#[utoipa::path(put, path = "/api/uploads/{id}", tag = "uploads", params(Id, Place, Extent, Position, Description),
    request_body(content = Content, content_type = "application/octet-stream"),
    responses((status = OK, body = Progress)))]
async fn send_chunk(
    at: At,
    Segments(Id { id }): Segments<Id>,
    Arguments(Extent { size }): Arguments<Extent>,
    Arguments(Position { offset }): Arguments<Position>,
    Arguments(description): Arguments<Description>,
    body: Body,
) -> Answer<Json<Progress>> {
    let (new, hash) = description.parse(&at, Some(size))?;
    let mut upload = at.space.upload(&id, new).await?;
    let Some(repeated) = upload.received().checked_sub(offset) else {
        let message = format!("only {} bytes have arrived; go on from there", upload.received());
        return Err(Refusal::new(StatusCode::CONFLICT, "wrong_offset", message));
    };
    receive(&mut upload, body, repeated).await?;
    settle(upload, size, hash).await
}

/// Discard an unfinished upload, and free the quota that it holds
#[utoipa::path(delete, path = "/api/uploads/{id}", tag = "uploads", params(Id, ("share" = Option<String>, Query)),
    responses((status = NO_CONTENT)))]
async fn cancel_upload(at: At, Segments(Id { id }): Segments<Id>) -> Answer<StatusCode> {
    at.space.cancel_upload(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn instant(at: &At, hash: ContentHash, mut new: NewFile) -> Answer<Option<cuttle_drive::Entry>> {
    // The same content may take its own place, so that the request can be repeated after a lost answer.
    if let Ok(old) = at.space.stat(&new.path).await
        && at.space.hash(&old).await.is_ok_and(|old| old == Some(hash))
    {
        (new.replace, new.if_match) = (true, Some(old.etag()));
    }
    match at.space.instant(hash, new).await {
        // The name or the room may be taken by this very upload.
        Err(DriveError::Exists { .. } | DriveError::OverQuota { .. }) => Ok(None),
        outcome => Ok(outcome?),
    }
}

async fn receive(upload: &mut Upload, body: Body, mut skip: u64) -> Answer<()> {
    let mut pieces = body.into_data_stream();
    while let Some(piece) = pieces.next().await {
        let piece = piece.map_err(|_| Refusal::cut_short())?;
        let skipped = skip.min(piece.len() as u64);
        skip -= skipped;
        upload.write(piece.slice(skipped as usize..)).await?;
    }
    Ok(())
}

async fn settle(upload: Upload, size: u64, hash: Option<ContentHash>) -> Answer<Json<Progress>> {
    let received = upload.received();
    let entry = if received == size {
        Some(upload.finish(hash).await?.into())
    } else {
        upload.sync().await?;
        None
    };
    Ok(Json(Progress { received, entry, instant: false }))
}

impl Description {
    fn parse(self, at: &At, size: Option<u64>) -> Answer<(NewFile, Option<ContentHash>)> {
        let mut new = NewFile::new(at.path.clone(), size);
        new.replace = self.replace.unwrap_or(false);
        new.parents = self.parents.unwrap_or(false);
        if let Some(seconds) = self.modified {
            let time = UNIX_EPOCH.checked_add(Duration::from_secs(seconds));
            new.modified =
                Some(time.ok_or_else(|| Refusal::invalid("give `modified` in seconds since 1970"))?);
        }
        let hash = self.hash.map(|hash| hash.parse()).transpose();
        Ok((new, hash.map_err(|_| Refusal::invalid("give `hash` as 64 hexadecimal digits"))?))
    }
}
