//! DeleteObject and DeleteObjects.

use cuttle_buckets::{Access, Condition, Deleted, Target};
use futures::{StreamExt, stream};
use http::StatusCode;
use s3s::dto::{self, Delete, DeleteObjectsOutput, DeletedObject, ObjectIdentifier};
use s3s::{S3Result, s3_error};

use crate::call::{Answer, Call, empty, parse_version};
use crate::checksum::Sums;
use crate::errors::OrS3;
use crate::headers::Headers;
use crate::payload::{LIST_BYTES_MAX, Payload};
use crate::{conditions, target, xml};

const KEYS_MAX: usize = 1000;
/// Deletes in flight for one request, so that they share the OSDs' flushes.
const AT_ONCE_MAX: usize = 32;

pub async fn one(call: &Call) -> Answer {
    let (version, condition) = (call.version()?, conditions::of_change(&call.headers)?);
    let deleted = call.buckets().delete(call.object(), version, condition).await.or_s3()?;
    let mut response = empty(StatusCode::NO_CONTENT);
    if let Some(version) = deleted.marker.or(version) {
        response.headers_mut().put("x-amz-version-id", version.to_string());
    }
    if deleted.marker.is_some() {
        response.headers_mut().put("x-amz-delete-marker", "true");
    }
    Ok(response)
}

pub async fn many(call: &Call, payload: &mut Payload) -> Answer {
    call.bucket(Access::Delete).await?;
    let request: Delete = xml::parse(&payload.read(LIST_BYTES_MAX, Sums::expecting(&call.headers)?).await?)?;
    if request.objects.len() > KEYS_MAX {
        return Err(xml::malformed(format_args!("it names more than {KEYS_MAX} keys")));
    }
    let deletes = stream::iter(request.objects).map(|object| async { (delete(call, &object).await, object) });
    let mut outcomes = deletes.buffered(AT_ONCE_MAX);
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    while let Some((outcome, ObjectIdentifier { key, version_id, .. })) = outcomes.next().await {
        match outcome {
            Ok(_) if request.quiet == Some(true) => {}
            Ok(Deleted { marker, .. }) => deleted.push(DeletedObject {
                key: Some(key),
                version_id,
                delete_marker: marker.map(|_| true),
                delete_marker_version_id: marker.map(|version| version.to_string()),
            }),
            Err(error) => errors.push(dto::Error {
                key: Some(key),
                version_id,
                code: Some(error.code().as_str().into()),
                message: error.message().map(str::to_owned),
            }),
        }
    }
    xml::respond(&DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() })
}

async fn delete(call: &Call, object: &ObjectIdentifier) -> S3Result<Deleted> {
    if object.size.is_some() || object.last_modified_time.is_some() {
        return Err(s3_error!(
            NotImplemented,
            "A delete can depend on the ETag, but not on the size or time."
        ));
    }
    target::check_key(&object.key)?;
    let version = object.version_id.as_deref().filter(|id| !id.is_empty()).map(parse_version).transpose()?;
    let condition =
        object.e_tag.as_ref().map_or(Condition::Always, |etag| conditions::matching(etag.value()));
    call.buckets().delete(Target { key: &object.key, ..call.object() }, version, condition).await.or_s3()
}
