//! Serves the web UI from the binary.
//!
//! Invariant: a page may load only this origin's own files, and run no inline script or parsed markup.

use axum::extract::Path;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG, IF_NONE_MATCH};
use http::{HeaderMap, StatusCode};
use rust_embed::Embed;

use crate::refusal::Refusal;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      media-src 'self'; connect-src 'self'; frame-src 'self'; form-action 'none'; \
                      base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

#[derive(Embed)]
#[folder = "ui"]
struct Files;

pub async fn drive(headers: HeaderMap) -> Response {
    embedded("index.html", &headers)
}

/// The same page for every link: its script asks what the link leads to.
pub async fn link(headers: HeaderMap) -> Response {
    embedded("link.html", &headers)
}

pub async fn icon(headers: HeaderMap) -> Response {
    embedded("logo.svg", &headers)
}

pub async fn asset(Path(path): Path<String>, headers: HeaderMap) -> Response {
    embedded(&path, &headers)
}

fn embedded(path: &str, request: &HeaderMap) -> Response {
    let Some(file) = Files::get(path) else {
        return Refusal::no_route().into_response();
    };
    let tag = format!("\"{}\"", data_encoding::HEXLOWER.encode(&file.metadata.sha256_hash()[..12]));
    let content_type = format!("{}; charset=utf-8", mime_guess::from_path(path).first_or_octet_stream());
    // Checked on every load, so that an upgrade never mixes old modules with new.
    let headers = [
        (CACHE_CONTROL, "no-cache"),
        (CONTENT_SECURITY_POLICY, POLICY),
        (CONTENT_TYPE, &content_type),
        (ETAG, &tag),
    ];
    if request.get(IF_NONE_MATCH).is_some_and(|known| *known == tag) {
        return (StatusCode::NOT_MODIFIED, headers).into_response();
    }
    (headers, file.data).into_response()
}
