//! A request whose sender is known, and the table from operations to their modules.

use std::sync::Arc;

use cuttle_accounts::{User, UserId};
use cuttle_buckets::{Access, Bucket, Buckets, Settings, VersionId};
use cuttle_edge::{Body, Peer};
use futures::FutureExt;
use http::{HeaderMap, Method, Response, StatusCode};
use s3s::dto::Owner;
use s3s::{S3Result, s3_error};

use crate::errors::OrS3;
use crate::headers::Headers;
use crate::operation::{Operation, Setting};
use crate::payload::Payload;
use crate::service::Service;
use crate::target::{Target, encode};
use crate::{acl, bucket, copy, cors, delete, lifecycle, listing, multipart, read, tags, write};

pub type Answer = S3Result<Response<Body>>;

pub struct Call {
    pub service: Arc<Service>,
    /// `None` if the request is not signed.
    pub user: Option<Arc<User>>,
    /// The one that the client signed for. Saying another would only send it looking elsewhere.
    pub region: String,
    pub method: Method,
    pub target: Target,
    pub headers: HeaderMap,
    pub peer: Peer,
}

impl Call {
    pub async fn run(self, operation: Operation, payload: &mut Payload) -> Answer {
        if self.user.is_none() && !matches!(self.method, Method::GET | Method::HEAD) {
            return Err(s3_error!(AccessDenied, "Only a signed request may change anything."));
        }
        let call = &self;
        // Each is boxed, so that a request takes the memory of its own operation and not of the largest.
        match operation {
            Operation::GetObject => read::get(call).boxed(),
            Operation::GetAttributes => read::attributes(call).boxed(),
            Operation::PutObject => write::put(call, payload).boxed(),
            Operation::CopyObject => copy::object(self).boxed(),
            Operation::DeleteObject => delete::one(call).boxed(),
            Operation::DeleteObjects => delete::many(call, payload).boxed(),
            Operation::GetObjectAcl => acl::get_of_object(call).boxed(),
            Operation::PutObjectAcl => acl::put_of_object(call, payload).boxed(),
            Operation::GetTags => tags::get_of_object(call).boxed(),
            Operation::PutTags => tags::put_of_object(call, payload).boxed(),
            Operation::DeleteTags => tags::delete_of_object(call).boxed(),
            Operation::CreateUpload => multipart::create(call).boxed(),
            Operation::PutPart => multipart::put_part(call, payload).boxed(),
            Operation::CopyPart => copy::part(self).boxed(),
            Operation::ListParts => multipart::list_parts(call).boxed(),
            Operation::CompleteUpload => multipart::complete(call, payload).boxed(),
            Operation::AbortUpload => multipart::abort(call).boxed(),
            Operation::ListObjects => listing::objects(call).boxed(),
            Operation::ListVersions => listing::versions(call).boxed(),
            Operation::ListUploads => listing::uploads(call).boxed(),
            Operation::ListBuckets => bucket::list(call).boxed(),
            Operation::CreateBucket => bucket::create(call, payload).boxed(),
            Operation::HeadBucket => bucket::head(call).boxed(),
            Operation::DeleteBucket => bucket::delete(call).boxed(),
            Operation::GetLocation => bucket::location(call).boxed(),
            Operation::GetSetting(Setting::Acl) => acl::get(call).boxed(),
            Operation::PutSetting(Setting::Acl) => acl::put(call, payload).boxed(),
            Operation::GetSetting(Setting::Cors) => cors::get(call).boxed(),
            Operation::PutSetting(Setting::Cors) => cors::put(call, payload).boxed(),
            Operation::GetSetting(Setting::Lifecycle) => lifecycle::get(call).boxed(),
            Operation::PutSetting(Setting::Lifecycle) => lifecycle::put(call, payload).boxed(),
            Operation::GetSetting(Setting::Tags) => tags::get(call).boxed(),
            Operation::PutSetting(Setting::Tags) => tags::put(call, payload).boxed(),
            Operation::GetSetting(Setting::Versioning) => bucket::get_versioning(call).boxed(),
            Operation::PutSetting(Setting::Versioning) => bucket::put_versioning(call, payload).boxed(),
            Operation::DeleteCors => call.configure(StatusCode::NO_CONTENT, |to| to.cors.clear()).boxed(),
            Operation::DeleteLifecycle => {
                call.configure(StatusCode::NO_CONTENT, |to| to.lifecycle.clear()).boxed()
            }
            Operation::DeleteBucketTags => {
                call.configure(StatusCode::NO_CONTENT, |to| to.tags.clear()).boxed()
            }
        }
        .await
    }

    pub fn buckets(&self) -> &Buckets {
        &self.service.buckets
    }

    pub fn caller(&self) -> Option<&Arc<User>> {
        self.user.as_ref()
    }

    pub fn object(&self) -> cuttle_buckets::Target<'_> {
        cuttle_buckets::Target { caller: self.caller(), bucket: &self.target.bucket, key: &self.target.key }
    }

    /// The object's address, as the client reaches this gateway.
    pub fn url(&self) -> S3Result<String> {
        let (scheme, host) = (if self.peer.secure { "https" } else { "http" }, self.headers.text("host")?);
        let bucket = if self.target.is_hosted { String::new() } else { encode(&self.target.bucket) + "/" };
        Ok(format!("{scheme}://{}/{bucket}{}", host.unwrap_or(""), encode(&self.target.key)))
    }

    pub fn version(&self) -> S3Result<Option<VersionId>> {
        self.target.query.get("versionId").map(parse_version).transpose()
    }

    pub async fn bucket(&self, access: Access) -> S3Result<Arc<Bucket>> {
        self.buckets().bucket(self.caller(), &self.target.bucket, access).await.or_s3()
    }

    pub async fn configure(
        &self,
        status: StatusCode,
        change: impl Fn(&mut Settings) + Send + Sync,
    ) -> Answer {
        self.buckets().configure(self.caller(), &self.target.bucket, change).await.or_s3()?;
        Ok(empty(status))
    }

    /// A user's id in S3 is their name. One who has been deleted has none.
    pub async fn owner(&self, id: UserId) -> S3Result<Option<Owner>> {
        let user = self.service.accounts.user(id).await.or_s3()?;
        Ok(user.map(|user| Owner { id: Some(user.name.clone()), display_name: Some(user.name.clone()) }))
    }
}

pub fn parse_version(text: &str) -> S3Result<VersionId> {
    text.parse().map_err(|_| s3_error!(InvalidArgument, "That is not a version id. Take one from a listing."))
}

pub fn empty(status: StatusCode) -> Response<Body> {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = status;
    response
}
