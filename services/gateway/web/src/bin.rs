//! Deleting, and the recycle bin.

use axum::Json;
use http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::Routes;
use crate::files::{At, Entry, Own, Place, seconds};
use crate::input::Segments;
use crate::refusal::Answer;

#[derive(Serialize, ToSchema)]
struct Deleted {
    /// In its owner's recycle bin.
    id: String,
}

#[derive(Serialize, ToSchema)]
struct Binned {
    id: String,
    /// With the path that it had.
    #[serde(flatten)]
    entry: Entry,
    deleted: u64,
    /// When it goes for good.
    expires: u64,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(delete))
        .routes(routes!(bin, empty_bin))
        .routes(routes!(restore))
        .routes(routes!(purge))
}

/// Move a file or folder to its owner's recycle bin
#[utoipa::path(delete, path = "/api/files", tag = "files", params(Place), responses((status = OK, body = Deleted)))]
async fn delete(at: At) -> Answer<Json<Deleted>> {
    Ok(Json(Deleted { id: at.space.delete(&at.path).await? }))
}

/// List your recycle bin, newest first
#[utoipa::path(get, path = "/api/bin", tag = "bin", responses((status = OK, body = Vec<Binned>)))]
async fn bin(Own(space): Own) -> Answer<Json<Vec<Binned>>> {
    let items = space.bin().await?.into_iter().map(|item| Binned {
        id: item.id,
        entry: item.entry.into(),
        deleted: seconds(item.deleted),
        expires: seconds(item.expires),
    });
    Ok(Json(items.collect()))
}

/// Delete all that is in your recycle bin for good
#[utoipa::path(delete, path = "/api/bin", tag = "bin", responses((status = NO_CONTENT)))]
async fn empty_bin(Own(space): Own) -> Answer<StatusCode> {
    space.empty_bin().await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Put an item back where it was
///
/// If its name is taken, it gets a number.
#[utoipa::path(post, path = "/api/bin/{id}/restore", tag = "bin", params(("id" = String, Path)),
    responses((status = OK, body = Entry)))]
async fn restore(Own(space): Own, Segments(id): Segments<String>) -> Answer<Json<Entry>> {
    Ok(Json(space.restore(&id).await?.into()))
}

/// Delete an item for good
#[utoipa::path(delete, path = "/api/bin/{id}", tag = "bin", params(("id" = String, Path)),
    responses((status = NO_CONTENT)))]
async fn purge(Own(space): Own, Segments(id): Segments<String>) -> Answer<StatusCode> {
    space.purge(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}
