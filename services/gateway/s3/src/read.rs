//! GetObject, HeadObject and GetObjectAttributes.

use std::ops::Range;

use cuttle_buckets::{BucketError, Checksum, Object, PAGE_ITEMS_MAX, Reader};
use cuttle_edge::Body;
use futures::TryStreamExt;
use http::{Method, Response, StatusCode};
use s3s::dto::{self, GetObjectAttributesOutput, GetObjectAttributesParts, ObjectPart};
use s3s::xml::SerializeContent;
use s3s::{S3Result, s3_error};

use crate::call::{Answer, Call, empty};
use crate::checksum::{self, with_checksum};
use crate::conditions::{self, OF_READ};
use crate::description::{self, CONTENT_HEADERS};
use crate::errors::{OrS3, custom, of_read};
use crate::headers::{Headers, utf8};
use crate::target::number;
use crate::xml;

pub async fn head(call: &Call) -> S3Result<Object> {
    let version = call.version()?;
    call.buckets().head(call.object(), version).await.map_err(|error| of_read(error, version.is_some()))
}

async fn open(call: &Call) -> S3Result<Reader> {
    let version = call.version()?;
    call.buckets().get(call.object(), version).await.map_err(|error| of_read(error, version.is_some()))
}

pub async fn get(call: &Call) -> Answer {
    let part = call.target.query.number("partNumber")?;
    if part.is_none() && call.method == Method::HEAD {
        return Ok(answer(call, &head(call).await?, None)?.0);
    }
    if part.is_some() && call.headers.contains_key("range") {
        return Err(s3_error!(InvalidRequest, "Give a range or a part number, not both."));
    }
    let reader = open(call).await?;
    if call.method == Method::GET {
        refuse_manifest(reader.object())?;
    }
    let part = match part {
        Some(number) => Some(find_part(&reader, number).await?),
        None => None,
    };
    let (mut response, range) = answer(call, reader.object(), part)?;
    if call.method == Method::GET && !range.is_empty() {
        let data =
            reader.stream(range).inspect_err(|error| tracing::warn!(%error, "an S3 download was cut off"));
        *response.body_mut() = Body::from_stream(data);
    }
    Ok(response)
}

/// What is stored for one of Swift's large objects only lists its segments, and must not pass for the data.
pub fn refuse_manifest(object: &Object) -> S3Result {
    const MARKS: [&str; 2] = ["x-object-manifest", "x-static-large-object"];
    if MARKS.iter().any(|mark| object.description.headers.contains_key(*mark)) {
        return Err(s3_error!(
            InvalidObjectState,
            "This is one of Swift's large objects. Read it through Swift."
        ));
    }
    Ok(())
}

/// A part's bytes within its object, and their checksum.
type Extent = (Range<u64>, Option<Checksum>);

async fn find_part(reader: &Reader, number: u32) -> S3Result<Extent> {
    match reader.part_range(number).await {
        Ok((range, part)) => Ok((
            range,
            part.map_or_else(|| reader.object().digest.checksum.clone(), |part| part.digest.checksum),
        )),
        Err(error @ BucketError::InvalidPartNumber) => {
            Err(custom("InvalidPartNumber", StatusCode::RANGE_NOT_SATISFIABLE, error.to_string()))
        }
        Err(error) => Err(error).or_s3(),
    }
}

/// The answer's head, and the bytes that follow it.
fn answer(call: &Call, object: &Object, part: Option<Extent>) -> S3Result<(Response<Body>, Range<u64>)> {
    let validators = conditions::validators(object);
    let mut response = empty(StatusCode::OK);
    let headers = response.headers_mut();
    headers.reserve(16);
    headers.put_etag(&object.digest.etag);
    headers.put("last-modified", httpdate::fmt_http_date(object.modified));
    headers.put_version(object);
    if !conditions::is_wanted(validators, &call.headers, OF_READ)? {
        for name in ["cache-control", "expires"] {
            if let Some(value) = object.description.headers.get(name) {
                headers.put(name, value);
            }
        }
        *response.status_mut() = StatusCode::NOT_MODIFIED;
        return Ok((response, 0..0));
    }

    description::put(headers, &object.description);
    for (name, value) in call.target.query.iter() {
        let overridden = name.strip_prefix("response-");
        if let Some(name) = CONTENT_HEADERS.into_iter().find(|&name| overridden == Some(name)) {
            if call.user.is_none() {
                return Err(s3_error!(InvalidRequest, "Only a signed request may set response-{name}."));
            }
            if !headers.put(name, value) {
                return Err(s3_error!(InvalidArgument, "response-{name} has a control character."));
            }
        }
    }
    if part.is_some() && object.parts > 0 {
        headers.put("x-amz-mp-parts-count", object.parts.to_string());
    }
    let (range, sum) = match part {
        Some((range, sum)) => (Some(range), sum),
        None => match conditions::range_of(validators, &call.headers, object.size)? {
            Some(range) => (Some(range), None),
            None => (None, object.digest.checksum.clone()),
        },
    };
    let wants_sum =
        call.headers.text("x-amz-checksum-mode")?.is_some_and(|it| it.eq_ignore_ascii_case("ENABLED"));
    if wants_sum && sum.is_some() {
        checksum::put_value(headers, &sum);
        checksum::put_type(headers, &object.digest.checksum);
    }
    let bytes = range.clone().unwrap_or(0..object.size);
    headers.put("accept-ranges", "bytes");
    headers.put("content-length", (bytes.end - bytes.start).to_string());
    if let Some(range) = range.filter(|range| !range.is_empty()) {
        headers.put("content-range", format!("bytes {}-{}/{}", range.start, range.end - 1, object.size));
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    Ok((response, bytes))
}

pub async fn attributes(call: &Call) -> Answer {
    const WANTED: &str = "x-amz-object-attributes";
    let reader = open(call).await?;
    let (object, mut output, mut etag) = (reader.object(), GetObjectAttributesOutput::default(), None);
    let lines = call.headers.get_all(WANTED).iter().map(|line| utf8(WANTED, line));
    for name in lines.collect::<S3Result<Vec<_>>>()?.join(",").split(',') {
        match name.trim() {
            "ETag" => etag = Some(&object.digest.etag),
            "ObjectSize" => output.object_size = Some(object.size as i64),
            "StorageClass" => output.storage_class = Some(dto::StorageClass::from_static("STANDARD")),
            "Checksum" => output.checksum = object.digest.checksum.as_ref().map(as_attribute),
            "ObjectParts" if object.parts == 0 || output.object_parts.is_some() => {}
            "ObjectParts" => output.object_parts = Some(parts(call, &reader).await?),
            _ => {
                let known = "ETag, Checksum, ObjectParts, StorageClass or ObjectSize";
                return Err(s3_error!(InvalidArgument, "In {WANTED}, name {known}."));
            }
        }
    }
    // Here alone, S3 gives an ETag without quotes.
    let mut response = xml::respond_with(|writer| {
        writer.element_with_ns("GetObjectAttributesResponse", xml::NAMESPACE, |writer| {
            etag.map(|etag| writer.content("ETag", etag)).transpose()?;
            output.serialize_content(writer)
        })
    })?;
    response.headers_mut().put("last-modified", httpdate::fmt_http_date(object.modified));
    response.headers_mut().put_version(object);
    Ok(response)
}

/// Here a composite checksum has no count of parts after it.
fn as_attribute(sum: &Checksum) -> dto::Checksum {
    let bare = Some(Checksum { value: sum.value.split('-').next().unwrap_or("").into(), ..sum.clone() });
    with_checksum!(&bare, dto::Checksum { checksum_type: checksum::type_of(&bare), ..Default::default() })
}

async fn parts(call: &Call, reader: &Reader) -> S3Result<GetObjectAttributesParts> {
    let header = |name| call.headers.text(name)?.map(|value| number::<u16>(name, value)).transpose();
    let after = header("x-amz-part-number-marker")?.unwrap_or(0);
    let limit = header("x-amz-max-parts")?.map_or(PAGE_ITEMS_MAX, |limit| PAGE_ITEMS_MAX.min(limit.into()));
    let all = reader.parts().await.or_s3()?;
    let mut later = all.iter().filter(|part| part.number > after.into()).map(|part| {
        let (part_number, size) = (Some(part.number as i32), Some(part.size as i64));
        with_checksum!(&part.digest.checksum, ObjectPart { part_number, size, ..Default::default() })
    });
    let page: Vec<_> = later.by_ref().take(limit).collect();
    Ok(GetObjectAttributesParts {
        is_truncated: Some(later.next().is_some()),
        max_parts: Some(limit as i32),
        next_part_number_marker: page.last().and_then(|part| part.part_number),
        part_number_marker: Some(after.into()),
        parts: Some(page),
        total_parts_count: Some(all.len() as i32),
    })
}
