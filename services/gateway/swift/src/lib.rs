//! The Swift front end: a container is a bucket, and an account is a user's buckets. Storage and access
//! checks are left to `cuttle-buckets`.
//!
//! Invariant: nothing is stored until the whole body has arrived and matches its ETag, and a feature of
//! Swift that a request asks for is either given or refused.

mod account;
mod acl;
mod address;
mod bulk;
mod call;
mod conditions;
mod container;
mod content;
mod guard;
mod info;
mod listing;
mod login;
mod manifest;
mod metadata;
mod payload;
mod read;
mod refusal;
mod temp_url;
mod wire;
mod write;

use cuttle_accounts::Accounts;
use cuttle_buckets::Buckets;
use cuttle_edge::{Body, Peer};
use http::request::Parts;
use http::{Method, Request, Response, StatusCode, header};

use crate::address::{Address, Query};
use crate::call::Call;
use crate::payload::Payload;
use crate::refusal::{Refusal, Result};
use crate::wire::{Answer, Headers, empty};

const METHODS: &str = "OPTIONS, GET, HEAD, PUT, POST, COPY, DELETE";

/// The Swift API. Clones are cheap.
#[derive(Clone)]
pub struct Swift {
    accounts: Accounts,
    buckets: Buckets,
}

/// Whether a request is for Swift. Do not ask about one whose host name is a bucket's.
///
/// No bucket is called `auth` or `swift`. One may be called `info`, so what could be meant for it is S3's.
pub fn claims(request: &Request<Body>) -> bool {
    let uri = request.uri();
    if uri.path() == "/info" {
        let is_signed = request.headers().contains_key(header::AUTHORIZATION);
        return request.method() == Method::GET && uri.query().is_none() && !is_signed;
    }
    matches!(uri.path().split('/').nth(1), Some("auth" | "swift")) && !is_signed_for_s3(request)
}

/// So that S3 can tell its own clients, in their own words, that these names are taken.
fn is_signed_for_s3(request: &Request<Body>) -> bool {
    request.headers().get(header::AUTHORIZATION).is_some_and(|value| value.as_bytes().starts_with(b"AWS"))
}

impl Swift {
    pub fn new(accounts: Accounts, buckets: Buckets) -> Self {
        Self { accounts, buckets }
    }

    /// Answers a request that it [`claims`], which must have a [`Peer`] in its extensions.
    pub async fn handle(&self, request: Request<Body>) -> Response<Body> {
        let (head, body) = request.into_parts();
        let mut payload = Payload::new(&head, body);
        let mut response = Box::pin(self.answer(head, &mut payload)).await.unwrap_or_else(Refusal::respond);
        let headers = response.headers_mut();
        if !payload.discard().await {
            headers.put("connection", "close");
        }
        let id = format!("tx{:021x}", rand::random::<u64>());
        headers.put("x-trans-id", &id);
        headers.put("x-openstack-request-id", id);
        // A shared cache does not know that these headers make an answer private.
        headers.put("vary", "X-Auth-Token, X-Storage-Token, Accept");
        // Cookies know no ports, so a stored page could otherwise act with those of the web UI. Browsers show
        // no PDF in a sandbox, and give one no access to its origin anyway.
        headers.put("x-content-type-options", "nosniff");
        if headers.get(header::CONTENT_TYPE).is_none_or(|kind| kind != "application/pdf") {
            headers.put("content-security-policy", "sandbox allow-downloads");
        }
        response
    }

    async fn answer(&self, head: Parts, payload: &mut Payload) -> Answer {
        let peer = peer(&head)?;
        let reads = matches!(head.method, Method::GET | Method::HEAD);
        match head.uri.path().trim_end_matches('/') {
            _ if head.method == Method::OPTIONS => return Ok(options()),
            "/auth" | "/auth/v1" | "/auth/v1.0" if reads => return login::sign_in(self, &head, peer).await,
            "/info" | "/swift/info" if reads => return Ok(info::answer()),
            _ => {}
        }
        let (address, query) = (Address::parse(head.uri.path())?, Query::parse(head.uri.query())?);
        let call = Call::admit(self, head, address, query, peer).await?;
        guard::check(&call)?;
        match (call.container().is_empty(), call.key().is_empty(), call.method.as_str()) {
            (true, _, "POST" | "DELETE") if call.query.has("bulk-delete") => {
                bulk::delete(&call, payload).await
            }
            (true, _, "GET" | "HEAD") => account::get(&call).await,
            (true, _, "POST") => account::post(&call).await,
            (true, _, _) => Err(Refusal::method("GET, HEAD, POST")),
            (_, true, "GET" | "HEAD") => container::get(&call).await,
            (_, true, "PUT") => container::put(&call).await,
            (_, true, "POST") => container::post(&call).await,
            (_, true, "DELETE") => container::delete(&call).await,
            (_, true, _) => Err(Refusal::method("GET, HEAD, PUT, POST, DELETE")),
            (_, _, "GET" | "HEAD") => read::get(&call).await,
            (_, _, "PUT") => write::put(&call, payload).await,
            (_, _, "COPY") => write::copy_to(&call, payload).await,
            (_, _, "POST") => write::post(&call).await,
            (_, _, "DELETE") => write::delete(&call).await,
            _ => Err(Refusal::method(METHODS)),
        }
    }
}

impl std::fmt::Debug for Swift {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Swift").finish_non_exhaustive()
    }
}

fn peer(head: &Parts) -> Result<Peer> {
    let unknown = || Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, "the sender is unknown; report this");
    head.extensions.get().copied().ok_or_else(unknown)
}

/// It allows no other origin, which is how a browser's preflight is refused.
fn options() -> Response<Body> {
    let mut response = empty(StatusCode::NO_CONTENT);
    response.headers_mut().put("allow", METHODS);
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_may_be_meant_for_a_bucket_is_left_to_s3() {
        for (method, uri, authorization, expected) in [
            ("GET", "/auth/v1.0", None, true),
            ("PUT", "/swift/v1/AUTH_a/c", Some("Basic of-a-proxy"), true),
            ("GET", "/info", None, true),
            ("GET", "/info", Some("AWS4-HMAC-SHA256 x"), false),
            ("GET", "/info?list-type=2", None, false),
            ("GET", "/info/key", None, false),
            ("POST", "/info", None, false),
            ("PUT", "/swift", Some("AWS4-HMAC-SHA256 x"), false),
            ("GET", "/swiftly/key", None, false),
            ("GET", "/", None, false),
        ] {
            let mut request = Request::builder().method(method).uri(uri).body(Body::empty()).unwrap();
            request
                .headers_mut()
                .extend(authorization.map(|it| (header::AUTHORIZATION, it.parse().unwrap())));
            assert_eq!(claims(&request), expected, "{method} {uri}");
        }
    }
}
