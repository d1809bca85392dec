//! GET and HEAD of an object.

use cuttle_buckets::{Object, Reader};
use cuttle_edge::{Body, Validators};
use futures::TryStreamExt;
use http::{HeaderMap, Method, StatusCode};
use md5::{Digest, Md5};

use crate::call::Call;
use crate::conditions::{is_wanted, range_of};
use crate::content::{self, Content};
use crate::manifest::{self, DYNAMIC_MARK, Kind, STATIC_MARK, Wish};
use crate::wire::{Answer, Headers, JSON, empty, hex, timestamp};
use crate::{metadata, temp_url};

pub async fn get(call: &Call) -> Answer {
    let account = &call.account;
    let reader = account.buckets.get(account.target(&call.place).await?, None).await?;
    let (object, kind) = (reader.object().clone(), Kind::of(reader.object())?);
    let wants_manifest = call.query.has("multipart-manifest");
    let content = match kind {
        Kind::Static { .. } | Kind::Parts if wants_manifest => {
            return show_manifest(call, reader, &kind).await;
        }
        _ if wants_manifest => Content::raw(reader),
        _ => Content::of(account, reader).await?,
    };

    let (mut response, size) = (empty(StatusCode::OK), content.size);
    let headers = response.headers_mut();
    describe(call, headers, &object, &kind);
    // Quotes are how Swift says that an ETag is not the data's MD5.
    let quote = if wants_manifest || matches!(kind, Kind::Plain) { "" } else { "\"" };
    headers.put("etag", [quote, &content.etag, quote].concat());
    let validators = Validators { etag: &content.etag, modified: object.modified };
    if !is_wanted(validators, &call.headers)? {
        *response.status_mut() = StatusCode::NOT_MODIFIED;
        return Ok(response);
    }
    let asked = if call.method == Method::GET { range_of(validators, &call.headers, size)? } else { None };
    let range = asked.clone().unwrap_or(0..size);
    headers.put("accept-ranges", "bytes");
    headers.put("content-length", range.end - range.start);
    if asked.is_some() {
        headers.put("content-range", format!("bytes {}-{}/{size}", range.start, range.end - 1));
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    if call.method == Method::GET {
        *response.body_mut() =
            Body::from_stream(content.stream(account, range).await?.map_err(content::cut_off));
    }
    Ok(response)
}

async fn show_manifest(call: &Call, reader: Reader, kind: &Kind) -> Answer {
    let mut response = empty(StatusCode::OK);
    let (headers, modified) = (response.headers_mut(), reader.object().modified);
    describe(call, headers, reader.object(), kind);
    let segments = if matches!(kind, Kind::Parts) { Vec::new() } else { manifest::read(reader).await? };
    let text = match call.query.text("format") {
        "raw" => serde_json::to_vec(&segments.into_iter().map(Wish::from).collect::<Vec<_>>()),
        _ => serde_json::to_vec(&segments),
    };
    let text = text.expect("its keys are text");
    let etag = hex(Md5::new_with_prefix(&text));
    headers.remove("content-encoding");
    headers.put("content-type", JSON);
    headers.put("etag", &etag);
    match is_wanted(Validators { etag: &etag, modified }, &call.headers)? {
        true => *response.body_mut() = text.into(),
        false => *response.status_mut() = StatusCode::NOT_MODIFIED,
    }
    Ok(response)
}

fn describe(call: &Call, headers: &mut HeaderMap, object: &Object, kind: &Kind) {
    for name in content::HEADERS.into_iter().chain([DYNAMIC_MARK]) {
        if let Some(value) = object.description.headers.get(name) {
            headers.put(name, value);
        }
    }
    if matches!(kind, Kind::Static { .. } | Kind::Parts) {
        headers.put(STATIC_MARK, "True");
    }
    headers.put("content-type", content::type_of(object));
    headers.put("last-modified", httpdate::fmt_http_date(object.modified));
    headers.put("x-timestamp", timestamp(object.modified));
    let is_shown = |name: &str| !call.is_temp_url || name.starts_with("public-");
    metadata::put(headers, "object", &object.description.metadata, is_shown);
    if call.is_temp_url {
        temp_url::name_download(call, headers);
    }
}
