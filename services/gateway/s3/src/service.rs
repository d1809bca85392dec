//! Takes a request from its arrival to its operation, and finishes every answer.

use std::cmp::Reverse;
use std::sync::Arc;

use cuttle_accounts::{Accounts, User};
use cuttle_buckets::Buckets;
use cuttle_edge::{Body, Peer};
use http::header::{
    CONNECTION, CONTENT_SECURITY_POLICY, CONTENT_TYPE, EXPECT, HOST, VARY, X_CONTENT_TYPE_OPTIONS,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, Version};
use s3s::{S3Result, s3_error};

use crate::call::{Answer, Call};
use crate::chunked::Chain;
use crate::errors::OrS3;
use crate::headers::Headers;
use crate::operation::Operation;
use crate::payload::Payload;
use crate::signature::SigningKey;
use crate::target::{Target, hosted_bucket};
use crate::{cors, errors, form, guard, signature};

/// What is said to a request that names no region.
const REGION: &str = "cuttle";

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Host names under which `BUCKET.NAME` means a bucket. Every other host name is served by path.
    pub domains: Vec<String>,
}

/// The S3 API. Clones are cheap.
#[derive(Clone)]
pub struct S3(Arc<Service>);

pub(crate) struct Service {
    pub accounts: Accounts,
    pub buckets: Buckets,
    domains: Vec<String>,
}

impl S3 {
    pub fn new(accounts: Accounts, buckets: Buckets, options: Options) -> Self {
        let mut domains: Vec<_> =
            options.domains.iter().map(|domain| domain.trim_matches('.').to_ascii_lowercase()).collect();
        domains.sort_by_key(|domain| Reverse(domain.len()));
        Self(Arc::new(Service { accounts, buckets, domains }))
    }

    /// Whether the request's host names a bucket, so that any path is a key, even one like Swift's.
    pub fn is_hosted(&self, request: &Request<Body>) -> bool {
        let host = request.headers().get(HOST).and_then(|host| host.to_str().ok());
        host.and_then(|host| hosted_bucket(host, &self.0.domains)).is_some()
    }

    /// Answers one request, which must have a [`Peer`] in its extensions.
    pub async fn handle(&self, request: Request<Body>) -> Response<Body> {
        let (head, body) = request.into_parts();
        let (waits_to_send, version) = (head.headers.contains_key(EXPECT), head.version);
        let (mut payload, mut cross_origin) = (Payload::new(body), HeaderMap::new());
        // No `100 Continue` is sent for an empty body. The AWS CLI then misreads the next answer on that
        // connection, and waits a minute for it.
        let is_misread = waits_to_send && payload.has_ended();
        let answer = self.answer(head, &mut payload, &mut cross_origin).await;
        let id = format!("{:016X}", rand::random::<u64>());
        let mut response = answer.unwrap_or_else(|error| errors::respond(error, &id));

        let headers = response.headers_mut();
        if (!payload.discard(waits_to_send).await || is_misread) && version == Version::HTTP_11 {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        headers.extend(cross_origin);
        headers.entry(VARY).or_insert(HeaderValue::from_static("Origin"));
        headers.put("x-amz-request-id", id);
        confine(headers);
        response
    }

    async fn answer(&self, mut head: Parts, payload: &mut Payload, cross_origin: &mut HeaderMap) -> Answer {
        let service = &self.0;
        let peer =
            *head.extensions.get::<Peer>().ok_or_else(|| s3_error!(InternalError, "No peer is known."))?;
        let target =
            Target::parse(&head.uri, head.headers.text(HOST.as_str())?.unwrap_or(""), &service.domains)?;
        if head.method == Method::OPTIONS {
            return cors::preflight(service, &target.bucket, &head.headers).await;
        }
        *cross_origin = cors::allow(service, &target.bucket, &head).await;

        let (mut user, mut chain, mut region) = (None::<Arc<User>>, None, REGION.to_owned());
        let is_form = guard::is_form(&head.method, &head.headers, &target.query);
        if !is_form && let Some(claim) = guard::claim(&head.headers, &target.query)? {
            let access_key = &claim.credential.access_key;
            let (signer, secret) = service.accounts.check_s3_key(access_key, peer.address).await.or_s3()?;
            signature::verify(&head, access_key, &secret).await?;
            if !claim.presigned && Payload::has_signed_chunks(&head.headers) {
                chain = Some(chain_of(&head.headers, &claim, &secret)?);
            }
            (user, region) = (Some(signer), claim.credential.region().into());
        }
        guard::adopt_parameters(&mut head.headers, &target.query)?;
        guard::refuse_unsupported(&head.headers)?;
        if !is_form {
            payload.expect(&head.headers, chain)?;
        }

        let (method, headers) = (head.method, head.headers);
        let call = Call { service: service.clone(), user, region, method, target, headers, peer };
        if is_form {
            return Box::pin(form::post(call, payload)).await;
        }
        let operation =
            Operation::of(&call.method, &call.target, call.headers.contains_key("x-amz-copy-source"))?;
        call.run(operation, payload).await
    }
}

fn chain_of(headers: &HeaderMap, claim: &guard::Claim, secret: &str) -> S3Result<Chain> {
    Ok(Chain {
        key: SigningKey::new(secret, &claim.credential),
        context: format!("{}\n{}", headers.text("x-amz-date")?.unwrap_or(""), claim.credential.scope),
        previous: claim.signature.clone(),
    })
}

/// Cookies know no ports, so a page from a bucket could otherwise act with, or overwrite, the web UI's.
/// A sandboxed page has an origin of its own and runs no script.
fn confine(headers: &mut HeaderMap) {
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    // Browsers show no PDF in a sandbox, and give one no access to its origin anyway.
    if headers.get(CONTENT_TYPE).is_none_or(|kind| kind != "application/pdf") {
        headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox allow-downloads"));
    }
}
