//! Buckets as wholes, and their versioning.

use cuttle_buckets::{Access, BUCKETS_MAX, Settings, Versioning};
use http::StatusCode;
use s3s::dto::{
    self, BucketVersioningStatus, CreateBucketConfiguration, GetBucketLocationOutput,
    GetBucketVersioningOutput, ListBucketsOutput, VersioningConfiguration,
};
use s3s::s3_error;

use crate::acl::Acl;
use crate::call::{Answer, Call, empty};
use crate::errors::OrS3;
use crate::headers::Headers;
use crate::payload::Payload;
use crate::xml;

pub async fn list(call: &Call) -> Answer {
    let user =
        call.caller().ok_or_else(|| s3_error!(AccessDenied, "Sign the request to list your buckets."))?;
    let query = &call.target.query;
    let (prefix, after) = (query.given("prefix"), query.get("continuation-token").unwrap_or(""));
    let limit = query.number("max-buckets")?.unwrap_or(BUCKETS_MAX).max(1);
    let all = call.buckets().list_buckets(Some(user)).await.or_s3()?;
    let mut later =
        all.into_iter().filter(|it| it.name.starts_with(prefix.unwrap_or("")) && *it.name > *after);
    let shown = later.by_ref().take(limit).map(|bucket| dto::Bucket {
        name: Some(bucket.name),
        creation_date: Some(bucket.created.into()),
        bucket_region: None,
    });
    let buckets: Vec<_> = shown.collect();
    xml::respond(&ListBucketsOutput {
        continuation_token: later.next().and_then(|_| buckets.last()?.name.clone()),
        buckets: Some(buckets),
        owner: call.owner(user.id).await?,
        prefix: prefix.map(str::to_owned),
    })
}

pub async fn create(call: &Call, payload: &mut Payload) -> Answer {
    let name = &call.target.bucket;
    if !s3s::path::check_bucket_name(name) {
        let rule = "3 to 63 lower-case letters, digits, dots and hyphens, with a letter or digit at each end";
        return Err(s3_error!(InvalidBucketName, "A bucket's name has {rule}, and is not an IP address."));
    }
    let body = payload.read_setting(&call.headers).await?;
    if !body.is_empty() {
        let wishes: CreateBucketConfiguration = xml::parse_setting(&body)?;
        if wishes.bucket.is_some() || wishes.location.is_some() {
            return Err(s3_error!(NotImplemented, "Directory buckets are not supported."));
        }
    }
    let mut settings = Settings::default();
    if let Some(user) = call.caller()
        && let Some(acl) = Acl::in_headers(call, user.id).await?
    {
        acl.apply(&mut settings);
    }
    call.buckets().create_bucket(call.caller(), name, settings).await.or_s3()?;
    let mut response = empty(StatusCode::OK);
    response.headers_mut().put("location", format!("/{name}"));
    Ok(response)
}

pub async fn head(call: &Call) -> Answer {
    call.bucket(Access::Any).await?;
    let mut response = empty(StatusCode::OK);
    response.headers_mut().put("x-amz-bucket-region", &call.region);
    Ok(response)
}

pub async fn delete(call: &Call) -> Answer {
    call.buckets().delete_bucket(call.caller(), &call.target.bucket).await.or_s3()?;
    Ok(empty(StatusCode::NO_CONTENT))
}

pub async fn location(call: &Call) -> Answer {
    call.bucket(Access::Any).await?;
    let region = Some(call.region.clone()).filter(|region| region != "us-east-1");
    xml::respond(&GetBucketLocationOutput { location_constraint: region.map(Into::into) })
}

pub async fn get_versioning(call: &Call) -> Answer {
    let status = match call.bucket(Access::Own).await?.settings.versioning {
        Versioning::Off => None,
        Versioning::Enabled => Some(BucketVersioningStatus::ENABLED),
        Versioning::Suspended => Some(BucketVersioningStatus::SUSPENDED),
    };
    xml::respond(&GetBucketVersioningOutput {
        status: status.map(BucketVersioningStatus::from_static),
        mfa_delete: None,
    })
}

pub async fn put_versioning(call: &Call, payload: &mut Payload) -> Answer {
    let wish: VersioningConfiguration = xml::parse_setting(&payload.read_setting(&call.headers).await?)?;
    if wish.mfa_delete.is_some_and(|mfa| mfa.as_str() != "Disabled") {
        return Err(s3_error!(NotImplemented, "MFA delete is not supported."));
    }
    let versioning = match wish.status.as_ref().map(BucketVersioningStatus::as_str) {
        Some(BucketVersioningStatus::ENABLED) => Versioning::Enabled,
        Some(BucketVersioningStatus::SUSPENDED) => Versioning::Suspended,
        _ => return Err(xml::malformed("Status must be Enabled or Suspended")),
    };
    call.configure(StatusCode::OK, |settings| settings.versioning = versioning).await
}
