//! Browses and arranges files: listings, search, favourites, folders, moves and copies.

use std::collections::HashSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::Json;
use axum::extract::{FromRequestParts, State};
use cuttle_accounts::Permission;
use cuttle_drive::{DriveError, DrivePath, Space};
use http::StatusCode;
use http::request::Parts;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use crate::input::{Arguments, Input};
use crate::refusal::{Answer, Refusal};
use crate::session::Caller;
use crate::{Routes, Services};

/// Less than proxies allow a silent answer.
const WAIT_MAX: Duration = Duration::from_secs(25);

/// A path among the caller's files, or in a folder that is shared with them.
#[derive(Deserialize, IntoParams, ToSchema)]
#[into_params(parameter_in = Query)]
pub struct Place {
    /// Such as `/photos/cat.jpg`. It is `/` unless given.
    #[serde(default)]
    #[param(required = false)]
    path: String,
    /// The id of a folder that is shared with you, at which the path then starts.
    share: Option<String>,
}

/// The [`Place`] in the query, as the caller may see it.
pub struct At {
    pub space: Space,
    pub path: DrivePath,
    is_own: bool,
    writable: bool,
}

/// The caller's own files.
pub struct Own(pub Space);

#[derive(Serialize, ToSchema)]
pub struct Entry {
    name: String,
    path: String,
    folder: bool,
    /// 0 for a folder.
    size: u64,
    modified: u64,
    /// Only in listings of your own files.
    #[serde(skip_serializing_if = "Option::is_none")]
    favourite: Option<bool>,
    /// Whether it has a link, or is shared with a user. Only in listings of your own files.
    #[serde(skip_serializing_if = "Option::is_none")]
    shared: Option<bool>,
}

#[derive(Serialize, ToSchema)]
struct Listing {
    /// The name of the shared folder at which the path starts, or empty.
    root: String,
    /// False in a folder that is shared to be viewed only.
    writable: bool,
    entries: Vec<Entry>,
}

#[derive(Serialize, ToSchema)]
struct Details {
    #[serde(flatten)]
    entry: Entry,
    /// A file's content hash.
    hash: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Search {
    /// Words that a name must all hold, in any case and with any accents.
    q: String,
}

#[derive(Serialize, ToSchema)]
struct Found {
    entries: Vec<Entry>,
    /// False if there may be more.
    complete: bool,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct NewFolder {
    /// Also makes the folders on the way, and accepts one that exists.
    parents: Option<bool>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Transfer {
    from: Place,
    /// With the new name.
    to: Place,
    /// Sends what is at `to` to the recycle bin, instead of refusing.
    #[serde(default)]
    replace: bool,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Known {
    /// Waits up to 25 s for another version than this.
    since: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct Version {
    version: u64,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list))
        .routes(routes!(stat))
        .routes(routes!(search))
        .routes(routes!(make_folder))
        .routes(routes!(move_entry))
        .routes(routes!(copy_entry))
        .routes(routes!(favourites, add_favourite, remove_favourite))
        .routes(routes!(changes))
}

/// List a folder
#[utoipa::path(get, path = "/api/files", tag = "files", params(Place), responses((status = OK, body = Listing)))]
async fn list(at: At) -> Answer<Json<Listing>> {
    let entries = at.marked(at.space.list(&at.path).await?).await?;
    Ok(Json(Listing { root: at.space.stat(&DrivePath::ROOT).await?.name, writable: at.writable, entries }))
}

/// Describe a file or folder
#[utoipa::path(get, path = "/api/files/stat", tag = "files", params(Place),
    responses((status = OK, body = Details)))]
async fn stat(at: At) -> Answer<Json<Details>> {
    let entry = at.space.stat(&at.path).await?;
    let hash = at.space.hash(&entry).await?.map(|hash| hash.to_string());
    Ok(Json(Details { entry: entry.into(), hash }))
}

/// Search below a folder by name
#[utoipa::path(get, path = "/api/files/search", tag = "files", params(Place, Search),
    responses((status = OK, body = Found)))]
async fn search(at: At, Arguments(Search { q }): Arguments<Search>) -> Answer<Json<Found>> {
    let found = at.space.search(&at.path, &q).await?;
    Ok(Json(Found { entries: at.marked(found.entries).await?, complete: found.complete }))
}

/// Make a folder
#[utoipa::path(post, path = "/api/files/folder", tag = "files", params(Place, NewFolder),
    responses((status = CREATED, body = Entry)))]
async fn make_folder(at: At, Arguments(new): Arguments<NewFolder>) -> Answer<(StatusCode, Json<Entry>)> {
    let made = at.space.make_folder(&at.path, new.parents.unwrap_or(false)).await?;
    Ok((StatusCode::CREATED, Json(made.into())))
}

/// Move or rename a file or folder
///
/// Into or out of a shared folder, it is copied, and the original then goes to its owner's recycle bin.
#[utoipa::path(post, path = "/api/files/move", tag = "files", request_body = Transfer,
    responses((status = OK, body = Entry)))]
async fn move_entry(
    State(services): State<Services>,
    caller: Caller,
    Input(transfer): Input<Transfer>,
) -> Answer<Json<Entry>> {
    let from = transfer.from.reach(&services, &caller).await?;
    let to = transfer.to.reach(&services, &caller).await?;
    if transfer.from.share == transfer.to.share {
        return Ok(Json(from.space.rename(&from.path, &to.path, transfer.replace).await?.into()));
    }
    from.need(&[Permission::Move, Permission::Delete])?;
    if from.path.is_root() {
        return Err(DriveError::Root.into());
    }
    let copy = from.space.copy(&from.path, &to.space, &to.path, transfer.replace).await?;
    from.space.delete(&from.path).await?;
    Ok(Json(copy.into()))
}

/// Copy a file or folder
#[utoipa::path(post, path = "/api/files/copy", tag = "files", request_body = Transfer,
    responses((status = CREATED, body = Entry)))]
async fn copy_entry(
    State(services): State<Services>,
    caller: Caller,
    Input(transfer): Input<Transfer>,
) -> Answer<(StatusCode, Json<Entry>)> {
    let from = transfer.from.reach(&services, &caller).await?;
    let to = transfer.to.reach(&services, &caller).await?;
    let copy = from.space.copy(&from.path, &to.space, &to.path, transfer.replace).await?;
    Ok((StatusCode::CREATED, Json(copy.into())))
}

/// List your favourites
#[utoipa::path(get, path = "/api/favourites", tag = "files", responses((status = OK, body = Vec<Entry>)))]
async fn favourites(Own(space): Own) -> Answer<Json<Vec<Entry>>> {
    Ok(Json(marked(&space, space.favourites().await?).await?))
}

/// Make a file or folder of your own a favourite
#[utoipa::path(put, path = "/api/favourites", tag = "files", params(Place), responses((status = NO_CONTENT)))]
async fn add_favourite(at: At) -> Answer<StatusCode> {
    at.space.set_favourite(&at.path, true).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Take a file or folder from your favourites
#[utoipa::path(delete, path = "/api/favourites", tag = "files", params(Place), responses((status = NO_CONTENT)))]
async fn remove_favourite(at: At) -> Answer<StatusCode> {
    at.space.set_favourite(&at.path, false).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Wait for a change
///
/// The version rises with every change to your files, or with `share` to those of the folder's owner.
#[utoipa::path(get, path = "/api/changes", tag = "files", params(Known, ("share" = Option<String>, Query)),
    responses((status = OK, body = Version)))]
async fn changes(at: At, Arguments(known): Arguments<Known>) -> Answer<Json<Version>> {
    let version = match known.since {
        Some(since) => tokio::time::timeout(WAIT_MAX, at.space.changed(since)).await.unwrap_or(Ok(since))?,
        None => at.space.version().await?,
    };
    Ok(Json(Version { version }))
}

impl Place {
    async fn reach(&self, services: &Services, caller: &Caller) -> Answer<At> {
        let path = DrivePath::parse(&self.path)?;
        let Some(id) = &self.share else {
            return Ok(At {
                space: services.drive.space(&caller.user).await?,
                path,
                is_own: true,
                writable: true,
            });
        };
        let (space, share) = services.drive.shared(&caller.user, id).await?;
        Ok(At { space, path, is_own: false, writable: share.writable })
    }
}

impl At {
    fn need(&self, permissions: &[Permission]) -> Answer<()> {
        let missing = permissions.iter().find(|&&permission| !self.space.may(permission));
        missing.map_or(Ok(()), |&permission| Err(DriveError::Denied(permission).into()))
    }

    async fn marked(&self, entries: Vec<cuttle_drive::Entry>) -> Answer<Vec<Entry>> {
        if self.is_own { marked(&self.space, entries).await } else { Ok(plain(entries)) }
    }
}

pub fn plain(entries: Vec<cuttle_drive::Entry>) -> Vec<Entry> {
    entries.into_iter().map(Entry::from).collect()
}

async fn marked(own: &Space, entries: Vec<cuttle_drive::Entry>) -> Answer<Vec<Entry>> {
    let favourites: HashSet<_> = own.favourites().await?.into_iter().map(|entry| entry.path).collect();
    let mut shared: HashSet<_> = own.links().await?.into_iter().map(|link| link.path).collect();
    shared.extend(own.shares().await?.into_iter().map(|share| share.path));
    let mark = |entry: cuttle_drive::Entry| Entry {
        favourite: Some(favourites.contains(&entry.path)),
        shared: Some(shared.contains(&entry.path)),
        ..entry.into()
    };
    Ok(entries.into_iter().map(mark).collect())
}

pub fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

impl From<cuttle_drive::Entry> for Entry {
    fn from(entry: cuttle_drive::Entry) -> Self {
        let cuttle_drive::Entry { name, path, is_folder: folder, size, modified, .. } = entry;
        Self {
            name,
            path: path.into(),
            folder,
            size,
            modified: seconds(modified),
            favourite: None,
            shared: None,
        }
    }
}

impl FromRequestParts<Services> for At {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, services: &Services) -> Answer<Self> {
        let caller = Caller::from_request_parts(request, services).await?;
        let Arguments::<Place>(place) = Arguments::from_request_parts(request, services).await?;
        place.reach(services, &caller).await
    }
}

impl FromRequestParts<Services> for Own {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, services: &Services) -> Answer<Self> {
        let caller = Caller::from_request_parts(request, services).await?;
        Ok(Self(services.drive.space(&caller.user).await?))
    }
}
