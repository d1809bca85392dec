//! PutObject.

use cuttle_buckets::Object;
use cuttle_edge::Body;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE};
use http::{Response, StatusCode};
use s3s::{S3Result, s3_error};

use crate::call::{Answer, Call, empty};
use crate::checksum::{self, Sums};
use crate::errors::OrS3;
use crate::headers::Headers;
use crate::payload::Payload;
use crate::{acl, conditions, description};

pub async fn put(call: &Call, payload: &mut Payload) -> Answer {
    let description = description::parse(&call.headers)?;
    let condition = conditions::of_change(&call.headers)?;
    let sums = Sums::expecting(&call.headers)?.or_default();
    acl::check_for_object(call).await?;

    let mut writer = call.buckets().put(call.object(), length(call, payload)?).await.or_s3()?;
    let mut body = payload.checked(sums);
    while let Some(data) = body.next().await? {
        writer.write(data).await.or_s3()?;
    }
    let digest = body.finish().await?;
    Ok(stored(&writer.commit(description, digest, condition).await.or_s3()?))
}

/// Of the object or part that a body is the whole of.
pub fn length(call: &Call, payload: &Payload) -> S3Result<Option<u64>> {
    if call.headers.contains_key(CONTENT_RANGE) {
        return Err(s3_error!(
            NotImplemented,
            "Part of an object cannot be written. Use a multipart upload."
        ));
    }
    let has_body =
        call.headers.contains_key(CONTENT_LENGTH) || call.headers.contains_key("transfer-encoding");
    if payload.length() == Some(0) && !has_body {
        return Err(s3_error!(MissingContentLength, "Give Content-Length, even if it is 0."));
    }
    Ok(payload.length())
}

pub fn stored(object: &Object) -> Response<Body> {
    let mut response = empty(StatusCode::OK);
    let headers = response.headers_mut();
    headers.put_etag(&object.digest.etag);
    headers.put_version(object);
    checksum::put_value(headers, &object.digest.checksum);
    checksum::put_type(headers, &object.digest.checksum);
    response
}
