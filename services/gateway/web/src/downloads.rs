//! Sends a file, a range of it, or a zip of several.
//!
//! Invariant: whatever can be refused is refused before the first byte. A later failure breaks the connection,
//! so that a part is never taken for the whole.

use std::collections::{HashSet, VecDeque};
use std::io;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use cuttle_accounts::Permission;
use cuttle_drive::{Download, DriveError, DrivePath, Entry, Space, Walk};
use cuttle_edge::{Body, Part};
use futures::{TryStreamExt, stream};
use http::header::{
    ACCEPT_RANGES, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, IF_NONE_MATCH, IF_RANGE,
    LAST_MODIFIED, RANGE,
};
use http::{HeaderMap, StatusCode};
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::routes;

use crate::archive::Archive;
use crate::delivery;
use crate::files::{At, Place};
use crate::input::Arguments;
use crate::openapi::Content;
use crate::refusal::{Answer, Refusal};
use crate::session::Caller;
use crate::{Routes, Services};

const ZIP_PATHS_MAX: usize = 1000;
const ZIP_PIECE_BYTES: usize = 256 << 10;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Manner {
    /// To be shown, not saved. Pictures, sound, video and PDF keep their type, and all else is plain text.
    inline: Option<bool>,
}

/// A query in which `path` may be repeated.
pub type Selection = Vec<(String, String)>;

pub fn routes() -> Routes {
    Routes::new().routes(routes!(download)).routes(routes!(download_zip))
}

/// Download a file
///
/// It honours `Range` (one range), `If-Range` and `If-None-Match`.
#[utoipa::path(get, path = "/api/files/content", tag = "files", params(Place, Manner), responses(
    (status = OK, body = Content, content_type = "application/octet-stream"),
    (status = PARTIAL_CONTENT, body = Content, content_type = "application/octet-stream"),
    (status = NOT_MODIFIED),
))]
async fn download(at: At, Arguments(manner): Arguments<Manner>, request: HeaderMap) -> Answer<Response> {
    file(&at.space, &at.path, manner, &request).await
}

/// Download folders and files as one zip
#[utoipa::path(get, path = "/api/files/zip", tag = "files",
    params(("path" = Option<Vec<String>>, Query), ("share" = Option<String>, Query)),
    responses((status = OK, body = Content, content_type = "application/zip")))]
async fn download_zip(
    State(services): State<Services>,
    caller: Caller,
    Arguments(selection): Arguments<Selection>,
) -> Answer<Response> {
    let space = match selection.iter().find(|(name, _)| name == "share") {
        Some((_, id)) => services.drive.shared(&caller.user, id).await?.0,
        None => services.drive.space(&caller.user).await?,
    };
    zip(space, &selection).await
}

pub async fn file(space: &Space, path: &DrivePath, manner: Manner, request: &HeaderMap) -> Answer<Response> {
    let download = space.open(path).await?;
    let entry = download.entry();
    let (size, tag, date) =
        (entry.size, format!("\"{}\"", entry.etag()), httpdate::fmt_http_date(entry.modified));
    let header = |name| request.get(name).and_then(|value| value.to_str().ok());
    let is_cached = header(IF_NONE_MATCH).is_some_and(|known| known == "*" || known.contains(&tag));
    // Only a tag is trusted: the uploader chooses the date, so two contents can share one.
    let range = header(RANGE).filter(|_| header(IF_RANGE).is_none_or(|known| known == tag));
    let description = delivery::headers(&entry.name, manner.inline.unwrap_or(false));
    let validators = [
        (ETAG, tag),
        (LAST_MODIFIED, date),
        (CACHE_CONTROL, "private, no-cache".into()),
        (ACCEPT_RANGES, "bytes".into()),
    ];
    if is_cached {
        return Ok((StatusCode::NOT_MODIFIED, description, validators).into_response());
    }
    let (status, range, extent) = match range.map_or(Part::Whole, |range| Part::of(range, size)) {
        Part::Whole => (StatusCode::OK, 0..size, None),
        Part::Range(range) => {
            let extent = format!("bytes {}-{}/{size}", range.start, range.end - 1);
            (StatusCode::PARTIAL_CONTENT, range, Some([(CONTENT_RANGE, extent)]))
        }
        Part::Unsatisfiable => {
            let message = format!("the file has {size} bytes; ask for a range within them");
            let refusal = Refusal::new(StatusCode::RANGE_NOT_SATISFIABLE, "invalid", message);
            return Ok(([(CONTENT_RANGE, format!("bytes */{size}"))], refusal).into_response());
        }
    };
    let length = [(CONTENT_LENGTH, range.end - range.start)];
    Ok((status, description, validators, extent, length, Body::from_stream(download.stream(range)))
        .into_response())
}

pub async fn zip(space: Space, selection: &Selection) -> Answer<Response> {
    let mut paths: Vec<_> =
        selection.iter().filter(|(name, _)| name == "path").map(|(_, path)| &**path).collect();
    if paths.len() > ZIP_PATHS_MAX {
        return Err(DriveError::TooMany { what: "paths in one zip", limit: ZIP_PATHS_MAX as u64 }.into());
    } else if paths.is_empty() {
        paths.push("/");
    }
    if let Some(missing) = [Permission::List, Permission::Download].into_iter().find(|&it| !space.may(it)) {
        return Err(DriveError::Denied(missing).into());
    }
    let (mut chosen, mut names) = (VecDeque::new(), HashSet::new());
    for path in paths {
        let mut entry = space.stat(&DrivePath::parse(path)?).await?;
        let name = if entry.name.is_empty() { "files" } else { &entry.name }.to_owned();
        // Things from several folders may have one name.
        let numbered = (2..).map(|number| format!("({number}) {name}"));
        entry.name =
            [name.clone()].into_iter().chain(numbered).find(|it| names.insert(it.clone())).unwrap_or(name);
        chosen.push_back(entry);
    }
    let name = if chosen.len() == 1 { &chosen[0].name } else { "files" };
    let description = delivery::headers(&format!("{name}.zip"), false);
    let packer = Packer { space, chosen, folder: None, file: None };
    let pieces = stream::try_unfold(Some((packer, Archive::new())), |state| async {
        let Some((mut packer, mut archive)) = state else { return Ok(None) };
        match packer.step(&mut archive).await? {
            Some(piece) => Ok(Some((piece, Some((packer, archive))))),
            None => archive.finish().map(|directory| Some((directory, None))),
        }
    });
    let body = Body::from_stream(pieces.inspect_err(|error| tracing::warn!(%error, "a zip was cut short")));
    Ok((description, [(CONTENT_TYPE, "application/zip")], body).into_response())
}

/// Where a zip has got to.
struct Packer {
    space: Space,
    /// Each with its name in the zip.
    chosen: VecDeque<Entry>,
    folder: Option<(Entry, Walk)>,
    file: Option<(Download, u64)>,
}

impl Packer {
    /// The next piece of the zip, until only its directory is left.
    async fn step(&mut self, archive: &mut Archive) -> io::Result<Option<Bytes>> {
        if let Some((file, offset)) = self.file.as_mut().filter(|(file, offset)| *offset < file.entry().size)
        {
            let data = file.read(*offset, ZIP_PIECE_BYTES).await.map_err(io::Error::other)?;
            *offset += data.len() as u64;
            return archive.data(&data).map(Some);
        }
        while let Some((name, entry)) = self.next().await.map_err(io::Error::other)? {
            if archive.is_full() {
                return Err(io::Error::other("too many files for one zip; download the folders one by one"));
            } else if entry.is_folder {
                return archive.folder(&name, entry.modified).map(Some);
            }
            let file = match self.space.open(&entry.path).await {
                Err(DriveError::NotFound { .. }) => continue, // It was deleted since it was listed.
                opened => opened.map_err(io::Error::other)?,
            };
            let header = archive.file(&name, file.entry().size, file.entry().modified)?;
            self.file = Some((file, 0));
            return Ok(Some(header));
        }
        Ok(None)
    }

    /// The next file or folder, and its path in the zip.
    async fn next(&mut self) -> Result<Option<(String, Entry)>, DriveError> {
        if let Some((top, walk)) = &mut self.folder
            && let Some(entry) = walk.next().await?
        {
            let below = entry.path.names().skip(top.path.names().count());
            let names: Vec<_> = [top.name.as_str()].into_iter().chain(below).collect();
            return Ok(Some((names.join("/"), entry)));
        }
        self.folder = None;
        let Some(top) = self.chosen.pop_front() else { return Ok(None) };
        if top.is_folder {
            self.folder = Some((top.clone(), self.space.walk(&top.path).await?));
        }
        Ok(Some((top.name.clone(), top)))
    }
}
