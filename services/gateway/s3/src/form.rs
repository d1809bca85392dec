//! Uploads from a browser's form, whose authority is a signed policy.
//!
//! Invariant: the policy is verified, and covers every field, before a byte of the file is taken. The file
//! is streamed.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use cuttle_buckets::{Condition, Object};
use futures::stream;
use http::{HeaderMap, StatusCode};
use multer::{Field, Multipart};
use s3s::post_policy::{PostPolicy, PostPolicyCondition as Rule};
use s3s::{S3Error, S3Result, s3_error};
use time::{Duration, OffsetDateTime};

use crate::call::{Answer, Call};
use crate::checksum::Sums;
use crate::errors::OrS3;
use crate::guard::{self, ALGORITHM, Credential, PRESIGNED_SECONDS_MAX};
use crate::headers::Headers;
use crate::payload::Payload;
use crate::signature::SigningKey;
use crate::summing::Summing;
use crate::target::{check_key, encode};
use crate::{acl, description, tags, write, xml};

/// Of the names and values before the file.
const FIELD_BYTES_MAX: usize = 20 << 10;
const FIELDS_MAX: usize = 200;
/// Of all that arrives before the file's start is found, which may include a few reads of the file.
const PREAMBLE_BYTES_MAX: usize = 2 << 20;
const CLOCK_SKEW_MAX: Duration = Duration::minutes(15);

/// By lower-case name.
type Fields = BTreeMap<String, String>;

pub async fn post(mut call: Call, payload: &mut Payload) -> Answer {
    if call.target.bucket.is_empty() || !call.target.key.is_empty() {
        return Err(s3_error!(MethodNotAllowed, "Post a form to a bucket, and give the key in a field."));
    }
    let boundary =
        multer::parse_boundary(call.headers.text("content-type")?.unwrap_or("")).map_err(unreadable)?;
    let in_file = AtomicBool::new(false);
    let body = stream::try_unfold((payload, 0), |(payload, before)| {
        let in_file = &in_file;
        async move {
            // The parser takes all that is ready before it looks at any.
            tokio::task::yield_now().await;
            if before > PREAMBLE_BYTES_MAX && !in_file.load(Relaxed) {
                return Err(too_long());
            }
            let Some(data) = payload.next_unsummed().await? else { return Ok(None) };
            let received = data.len().saturating_add(before);
            Ok(Some((data, (payload, received))))
        }
    });
    let mut form = Multipart::new(body, boundary);
    let (fields, mut file) = read_fields(&mut form).await?;
    in_file.store(true, Relaxed);

    let (least, most) = authorize(&mut call, &fields).await?;
    let url = call.url()?;
    call.headers = as_headers(&fields)?;
    let mut description = description::parse(&call.headers)?;
    if let Some(xml) = fields.get("tagging") {
        description.tags = tags::in_xml(xml.as_bytes())?;
    }
    acl::check_for_object(&call).await?;

    let (mut sums, mut size) = (Summing::new(Sums::expecting(&call.headers)?.or_default()), 0);
    let mut writer = call.buckets().put(call.object(), None).await.or_s3()?;
    while let Some(data) = file.chunk().await.map_err(unreadable)? {
        size += data.len() as u64;
        if size > most {
            return Err(s3_error!(EntityTooLarge, "The form's policy allows at most {most} bytes."));
        }
        sums.add(&data).await?;
        writer.write(data).await.or_s3()?;
    }
    if size < least {
        return Err(s3_error!(EntityTooSmall, "The form's policy needs at least {least} bytes."));
    }
    let object =
        writer.commit(description, sums.end().await?.finish(None)?, Condition::Always).await.or_s3()?;
    answer(&call, &fields, &object, url)
}

async fn read_fields<'a>(form: &mut Multipart<'a>) -> S3Result<(Fields, Field<'a>)> {
    let (mut fields, mut bytes) = (Fields::new(), 0);
    while let Some(field) = form.next_field().await.map_err(unreadable)? {
        let name = field.name().unwrap_or("").to_ascii_lowercase();
        if name == "file" {
            let filename = field.file_name().and_then(|path| path.rsplit(['/', '\\']).next()).unwrap_or("");
            check_key(filename)?;
            fields.entry("key".into()).and_modify(|key| *key = key.replace("${filename}", filename));
            return Ok((fields, field));
        }
        let value = String::from_utf8(field.bytes().await.map_err(unreadable)?.into());
        let value = value.map_err(|_| s3_error!(InvalidArgument, "The field {name:?} must be UTF-8."))?;
        bytes += name.len() + value.len();
        if bytes > FIELD_BYTES_MAX || fields.len() == FIELDS_MAX {
            return Err(too_long());
        }
        if fields.insert(name, value).is_some() {
            return Err(s3_error!(InvalidArgument, "Give each field of the form only once."));
        }
    }
    Err(s3_error!(InvalidArgument, "End the form with a field named file."))
}

/// Makes `call` that of the policy's signer, for the form's key. Returns the least and the most size.
async fn authorize(call: &mut Call, fields: &Fields) -> S3Result<(u64, u64)> {
    if fields.contains_key("awsaccesskeyid") {
        return Err(guard::old_signature());
    }
    let field = |name: &str| fields.get(name).filter(|value| !value.is_empty());
    let (Some(policy), Some(signature)) = (field("policy"), field("x-amz-signature")) else {
        return Err(s3_error!(AccessDenied, "Give the form a policy and its x-amz-signature."));
    };
    let credential = field("x-amz-credential").and_then(|text| Credential::parse(text));
    let (Some(key), Some(credential), Some(ALGORITHM)) =
        (field("key"), credential, field("x-amz-algorithm").map(String::as_str))
    else {
        return Err(s3_error!(
            InvalidArgument,
            "Give key, x-amz-credential, and x-amz-algorithm {ALGORITHM}."
        ));
    };
    let signer = call.service.accounts.check_s3_key(&credential.access_key, call.peer.address).await;
    let (user, secret) = signer.or_s3()?;
    SigningKey::new(&secret, &credential).verify(policy, signature)?;

    let policy =
        PostPolicy::from_base64(policy).map_err(|error| s3_error!(InvalidPolicyDocument, "{error}"))?;
    let sizes = check_policy(&policy, fields, &call.target.bucket, OffsetDateTime::now_utc())?;
    check_key(key)?;
    (call.user, call.target.key) = (Some(user), key.clone());
    Ok(sizes)
}

fn check_policy(
    policy: &PostPolicy,
    fields: &Fields,
    bucket: &str,
    now: OffsetDateTime,
) -> S3Result<(u64, u64)> {
    let left = OffsetDateTime::from(policy.expiration.clone()) - now;
    if !left.is_positive() {
        return Err(s3_error!(AccessDenied, "The form's policy has expired. Get a new form."));
    }
    if left > Duration::seconds(PRESIGNED_SECONDS_MAX.into()) + CLOCK_SKEW_MAX {
        return Err(s3_error!(InvalidPolicyDocument, "Let the policy expire within 7 days."));
    }
    let value =
        |name: &str| if name == "bucket" { bucket } else { fields.get(name).map_or("", String::as_str) };
    let (mut sizes, mut covered) = ((0, u64::MAX), Vec::new());
    for rule in &policy.conditions {
        let (name, holds) = match rule {
            Rule::Eq { field, value: expected } => (field, value(field) == expected),
            // A browser believes the last of several types.
            Rule::StartsWith { field, prefix } if field == "content-type" => {
                (field, value(field).split(',').all(|kind| kind.trim().starts_with(prefix)))
            }
            Rule::StartsWith { field, prefix } => (field, value(field).starts_with(prefix)),
            Rule::ContentLengthRange { min, max } => {
                sizes = (sizes.0.max(*min), sizes.1.min(*max));
                continue;
            }
        };
        if !holds {
            return Err(s3_error!(AccessDenied, "The field {name:?} is not as the form's policy requires."));
        }
        covered.push(name.as_str());
    }
    let is_exempt =
        |name: &str| matches!(name, "policy" | "x-amz-signature") || name.starts_with("x-ignore-");
    match fields
        .keys()
        .map(String::as_str)
        .chain(["bucket"])
        .find(|it| !is_exempt(it) && !covered.contains(it))
    {
        Some(name) => Err(s3_error!(AccessDenied, "The form's policy needs a condition on {name:?}.")),
        None => Ok(sizes),
    }
}

/// The headers of a PUT that asks for the same.
fn as_headers(fields: &Fields) -> S3Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for (name, value) in fields {
        match name.as_str() {
            "x-amz-algorithm" | "x-amz-credential" | "x-amz-signature" => {}
            "acl" => guard::adopt(&mut headers, "x-amz-acl", value)?,
            "if-match" | "if-none-match" | "x-amz-copy-source" => {
                return Err(s3_error!(NotImplemented, "A form cannot have the field {name}."));
            }
            name if name.starts_with("x-amz-") || name == "content-md5" => {
                guard::adopt(&mut headers, name, value)?
            }
            name if description::CONTENT_HEADERS.contains(&name) => guard::adopt(&mut headers, name, value)?,
            _ => {}
        }
    }
    guard::refuse_unsupported(&headers)?;
    Ok(headers)
}

fn answer(call: &Call, fields: &Fields, object: &Object, url: String) -> Answer {
    let (bucket, etag) = (&call.target.bucket, format!("\"{}\"", object.digest.etag));
    let mut response = write::stored(object);
    let redirect = fields.get("success_action_redirect").or(fields.get("redirect"));
    if let Some(to) = redirect.filter(|to| to.starts_with("http://") || to.starts_with("https://")) {
        let joint = if to.contains('?') { '&' } else { '?' };
        let to = format!(
            "{to}{joint}bucket={}&key={}&etag={}",
            encode(bucket),
            encode(&object.key),
            encode(&etag)
        );
        if response.headers_mut().put("location", to) {
            *response.status_mut() = StatusCode::SEE_OTHER;
            return Ok(response);
        }
    }
    *response.status_mut() = match fields.get("success_action_status").map(String::as_str) {
        Some("200") => StatusCode::OK,
        Some("201") => StatusCode::CREATED,
        _ => StatusCode::NO_CONTENT,
    };
    if response.status() == StatusCode::CREATED {
        let items = [("Location", &url), ("Bucket", bucket), ("Key", &object.key), ("ETag", &etag)];
        let document = xml::respond_with(|writer| {
            writer.element("PostResponse", |it| {
                items.iter().try_for_each(|(name, text)| it.content(name, *text))
            })
        })?;
        response.headers_mut().extend(document.headers().clone());
        *response.body_mut() = document.into_body();
    }
    response.headers_mut().put("location", url);
    Ok(response)
}

fn too_long() -> S3Error {
    s3_error!(
        MaxPostPreDataLengthExceededError,
        "The fields before the file may have {FIELD_BYTES_MAX} bytes."
    )
}

fn unreadable(error: multer::Error) -> S3Error {
    let malformed =
        |cause: &dyn std::fmt::Display| s3_error!(MalformedPOSTRequest, "The form is broken: {cause}.");
    match error {
        multer::Error::StreamReadFailed(cause) => {
            cause.downcast().map_or_else(|cause| malformed(&cause), |it| *it)
        }
        error => malformed(&error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::errors::code;

    fn check(conditions: &str, fields: &[(&str, &str)], days: i64) -> S3Result<(u64, u64)> {
        let json = format!(r#"{{"expiration": "1970-02-01T00:00:00Z", "conditions": [{conditions}]}}"#);
        let fields = fields.iter().map(|&(name, value)| (name.into(), value.into())).collect();
        let now = OffsetDateTime::UNIX_EPOCH + Duration::days(days);
        check_policy(&PostPolicy::from_json(&json).unwrap(), &fields, "b", now)
    }

    #[test]
    fn a_form_may_do_only_what_its_policy_says_and_only_in_its_time() {
        let policy = r#"{"bucket": "b"}, ["starts-with", "$key", "up/"], ["starts-with", "$Content-Type", "image/"],
                        ["content-length-range", 1, 9]"#;
        let (key, image) = (("key", "up/a"), ("content-type", "image/png"));
        assert_eq!(check(policy, &[key, image, ("x-ignore-a", "")], 30).unwrap(), (1, 9));
        for (name, policy, fields, days, expected) in [
            ("late", policy, vec![key, image], 31, "AccessDenied"),
            ("too long", policy, vec![key, image], 23, "InvalidPolicyDocument"),
            ("other key", policy, vec![("key", "a"), image], 30, "AccessDenied"),
            ("two types", policy, vec![key, ("content-type", "image/png,text/html")], 30, "AccessDenied"),
            ("extra field", policy, vec![key, image, ("acl", "public-read")], 30, "AccessDenied"),
            ("other bucket", r#"{"bucket": "c"}"#, vec![("bucket", "c")], 30, "AccessDenied"),
            ("any bucket", r#"{"key": "up/a"}"#, vec![key], 30, "AccessDenied"),
        ] {
            assert_eq!(code(check(policy, &fields, days)), expected, "{name}");
        }
    }
}
