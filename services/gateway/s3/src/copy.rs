//! CopyObject and UploadPartCopy. The source is read as the caller, so it needs the caller's own access.

use std::convert::Infallible;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use cuttle_buckets::{BucketError, Object, Reader, Target, VersionId};
use cuttle_edge::Body;
use futures::{StreamExt, TryStreamExt, stream};
use http::Response;
use http_body_util::BodyExt;
use s3s::dto::{self, CopyObjectResult, CopyPartResult, ETag};
use s3s::{S3Result, s3_error};
use tokio::time::timeout;

use crate::call::{Answer, Call, parse_version};
use crate::checksum::{self, Algorithm, Sums, with_checksum};
use crate::conditions::{self, OF_SOURCE};
use crate::errors::{self, OrS3};
use crate::headers::Headers;
use crate::summing::Summing;
use crate::{acl, description, multipart, read, target, xml};

/// Well inside the time that clients and proxies wait for a byte.
const SILENCE_MAX: Duration = Duration::from_secs(15);

struct Source {
    bucket: String,
    key: String,
    version: Option<VersionId>,
}

impl Source {
    fn of(call: &Call) -> S3Result<Self> {
        let header = call.headers.text("x-amz-copy-source")?.unwrap_or("");
        let (path, version) = header.split_once("?versionId=").map_or((header, None), |(a, b)| (a, Some(b)));
        let path = target::decode(path)?;
        match path.strip_prefix('/').unwrap_or(&path).split_once('/') {
            Some((bucket, key)) if !bucket.is_empty() && !key.is_empty() => {
                target::check_key(key)?;
                Ok(Self {
                    bucket: bucket.into(),
                    key: key.into(),
                    version: version.map(parse_version).transpose()?,
                })
            }
            _ => Err(s3_error!(InvalidArgument, "Give x-amz-copy-source as BUCKET/KEY, percent-encoded.")),
        }
    }

    async fn open(&self, call: &Call) -> S3Result<Reader> {
        let target = Target { caller: call.caller(), bucket: &self.bucket, key: &self.key };
        let reader = call.buckets().get(target, self.version).await.map_err(|error| match error {
            BucketError::DeleteMarker { .. } if self.version.is_some() => {
                s3_error!(InvalidRequest, "That version is a delete marker. Copy another.")
            }
            error => errors::of_bucket(error),
        })?;
        read::refuse_manifest(reader.object())?;
        match conditions::is_wanted(conditions::validators(reader.object()), &call.headers, OF_SOURCE)? {
            true => Ok(reader),
            false => Err(conditions::failed()),
        }
    }
}

pub async fn object(call: Call) -> Answer {
    patiently(SILENCE_MAX, async move { copy_object(&call).await }).await
}

pub async fn part(call: Call) -> Answer {
    patiently(SILENCE_MAX, async move { copy_part(&call).await }).await
}

async fn copy_object(call: &Call) -> Answer {
    let (source, condition) = (Source::of(call)?, conditions::of_change(&call.headers)?);
    let (mut description, algorithm) =
        (description::parse(&call.headers)?, Algorithm::chosen(&call.headers)?);
    let new_metadata = replaces(call, "x-amz-metadata-directive")?;
    let new_tags = replaces(call, "x-amz-tagging-directive")?;
    if call.headers.contains_key("x-amz-copy-source-range") || Algorithm::given(&call.headers)?.is_some() {
        return Err(s3_error!(
            NotImplemented,
            "A copy of an object takes no range, and no checksum's value."
        ));
    }
    acl::check_for_object(call).await?;

    let reader = source.open(call).await?;
    let original = reader.object().clone();
    let is_itself =
        source.bucket == call.target.bucket && source.key == call.target.key && source.version.is_none();
    if is_itself && !(new_metadata || new_tags || algorithm.is_some()) {
        return Err(s3_error!(
            InvalidRequest,
            "A copy onto itself must replace the metadata, tags or checksum."
        ));
    }
    if !new_metadata {
        description.headers.clone_from(&original.description.headers);
        description.metadata.clone_from(&original.description.metadata);
    }
    if !new_tags {
        description.tags.clone_from(&original.description.tags);
    }

    // The copy has no parts, so a checksum of parts has to be computed afresh.
    let old = original.digest.checksum.as_ref();
    let kept = old.filter(|sum| !sum.is_composite).and_then(Algorithm::of);
    let algorithm = algorithm.or(old.and_then(Algorithm::of));
    let object = if algorithm == kept {
        call.buckets().copy(reader, call.object(), description, condition).await.or_s3()?
    } else {
        let mut writer = call.buckets().put(call.object(), Some(original.size)).await.or_s3()?;
        let (mut data, mut sums) =
            (reader.stream(0..original.size), Summing::new(Sums::default().storing(algorithm)));
        while let Some(piece) = data.try_next().await.or_s3()? {
            sums.add(&piece).await?;
            writer.write(piece).await.or_s3()?;
        }
        writer.commit(description, sums.end().await?.finish(None)?, condition).await.or_s3()?
    };

    let result = CopyObjectResult {
        e_tag: Some(ETag::Strong(object.digest.etag.clone())),
        last_modified: Some(object.modified.into()),
        checksum_type: checksum::type_of(&object.digest.checksum),
        ..Default::default()
    };
    let mut response = xml::respond(&with_checksum!(&object.digest.checksum, result))?;
    response.headers_mut().put_version(&object);
    Ok(naming_source(response, &original))
}

async fn copy_part(call: &Call) -> Answer {
    let (upload, number) = (multipart::upload_id(call)?, multipart::part_number(call)?);
    let reader = Source::of(call)?.open(call).await?;
    let original = reader.object().clone();
    let range = source_range(call.headers.text("x-amz-copy-source-range")?, original.size)?;

    let length = Some(range.end - range.start);
    let mut writer = call.buckets().put_part(call.object(), upload, number, length).await.or_s3()?;
    let algorithm = writer.upload().checksum.as_ref().and_then(Algorithm::of);
    let (mut data, mut sums) = (reader.stream(range), Summing::new(Sums::default().storing(algorithm)));
    while let Some(piece) = data.try_next().await.or_s3()? {
        sums.add(&piece).await?;
        writer.write(piece).await.or_s3()?;
    }
    let part = writer.commit(sums.end().await?.finish(None)?).await.or_s3()?;

    let (e_tag, last_modified) = (Some(ETag::Strong(part.digest.etag)), Some(part.modified.into()));
    let result = CopyPartResult { e_tag, last_modified, ..Default::default() };
    Ok(naming_source(xml::respond(&with_checksum!(&part.digest.checksum, result))?, &original))
}

fn replaces(call: &Call, directive: &str) -> S3Result<bool> {
    match call.headers.text(directive)? {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(s3_error!(InvalidArgument, "Set {directive} to COPY or REPLACE.")),
    }
}

fn source_range(header: Option<&str>, size: u64) -> S3Result<Range<u64>> {
    match header.map(dto::Range::parse) {
        None => Ok(0..size),
        Some(Ok(dto::Range::Int { first, last: Some(last) })) if last < size => Ok(first..last + 1),
        Some(_) => {
            Err(s3_error!(InvalidArgument, "Give the range as bytes=FIRST-LAST, within {size} bytes."))
        }
    }
}

fn naming_source(mut response: Response<Body>, source: &Object) -> Response<Body> {
    if source.is_versioned {
        response.headers_mut().put("x-amz-copy-source-version-id", source.version.to_string());
    }
    response
}

/// A long copy answers 200 and then spaces, as S3 does. Its clients look for an error in the body.
async fn patiently(silence: Duration, work: impl Future<Output = Answer> + Send + 'static) -> Answer {
    let mut work = Box::pin(work);
    if let Ok(answer) = timeout(silence, &mut work).await {
        return answer;
    }
    let rest = stream::unfold(Some(work), move |work| async move {
        let mut work = work?;
        let Ok(answer) = timeout(silence, &mut work).await else {
            return Some((Bytes::from(" "), Some(work)));
        };
        let body = answer.unwrap_or_else(|error| errors::respond(error, "")).into_body();
        let text = body.collect().await.ok()?.to_bytes();
        Some((text.slice_ref(text.strip_prefix(xml::DECLARATION)?), None))
    });
    let all = stream::iter([Bytes::from(xml::DECLARATION)]).chain(rest);
    let mut response = Response::new(Body::from_stream(all.map(Ok::<_, Infallible>)));
    response.headers_mut().put("content-type", "application/xml");
    Ok(response)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_long_copy_keeps_talking_and_ends_in_one_document() {
        let (end, ended) = tokio::sync::oneshot::channel();
        let response = patiently(Duration::ZERO, async { ended.await.unwrap() });
        let mut pieces = response.await.unwrap().into_body().into_data_stream();
        for expected in [xml::DECLARATION, b" ", b" "] {
            assert_eq!(pieces.try_next().await.unwrap().unwrap(), expected);
        }
        end.send(Err(conditions::failed())).unwrap();
        assert!(pieces.try_next().await.unwrap().unwrap().starts_with(b"<Error><Code>PreconditionFailed"));
        assert!(pieces.next().await.is_none());
    }
}
