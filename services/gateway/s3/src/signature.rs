//! Verifies signatures: a request's through s3s, and those of chunks and forms with the same signing key.
//!
//! s3s is shown only a request's head. Given a body, it holds each chunk and each form in memory whole. Its
//! own parsing of operations is passed by too: that refuses headers which S3 takes (any `Expires`, a list of
//! ETags), and it panics on the metadata value `=?=`.

use std::sync::{Arc, LazyLock};

use async_trait::async_trait;
use aws_lc_rs::hmac;
use data_encoding::HEXLOWER;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{Extensions, HeaderMap, HeaderValue, Method, Request, Response, Uri};
use s3s::auth::SimpleAuth;
use s3s::config::StaticConfigProvider;
use s3s::route::S3Route;
use s3s::service::S3ServiceBuilder;
use s3s::validation::NameValidation;
use s3s::{Body, S3Error, S3ErrorCode, S3Request, S3Response, S3Result, s3_error};

use crate::guard::Credential;

/// Checks the signature, its date and its expiry.
pub async fn verify(head: &Parts, access_key: &str, secret: &str) -> S3Result {
    static CONFIG: LazyLock<Arc<StaticConfigProvider>> = LazyLock::new(Arc::default);
    let mut service = S3ServiceBuilder::new(Verifier);
    service.set_config(CONFIG.clone());
    service.set_auth(SimpleAuth::from_single(access_key, secret));
    service.set_validation(Verifier);
    service.set_route(Verifier);

    let mut request = Request::new(Body::empty());
    *request.method_mut() = head.method.clone();
    *request.uri_mut() = head.uri.clone();
    *request.version_mut() = head.version;
    *request.headers_mut() = head.headers.clone();
    if head.method == Method::POST {
        hide_content_type(request.headers_mut())?;
    }
    let response = service.build().call(request).await;
    let response = response.map_err(|_| s3_error!(InternalError, "The signature could not be checked."))?;
    if response.extensions().get::<Verifier>().is_some() { Ok(()) } else { judge(&response) }
}

/// s3s takes every POST of `multipart/form-data` for a form, even the start of an upload. After a space it
/// recognises no type, and a signature does not cover such spaces.
fn hide_content_type(headers: &mut HeaderMap) -> S3Result {
    for (_, value) in headers.iter_mut().filter(|(name, _)| *name == CONTENT_TYPE) {
        *value =
            HeaderValue::from_bytes(&[b" ", value.as_bytes()].concat()).map_err(S3Error::internal_error)?;
    }
    Ok(())
}

/// Reads s3s's refusal, and says it with a remedy.
fn judge(refusal: &Response<Body>) -> S3Result {
    let body = refusal.body().bytes().unwrap_or_default();
    let element = |name| {
        let (_, rest) = str::from_utf8(&body).ok()?.split_once(&format!("<{name}>"))?;
        rest.split('<').next()
    };
    Err(match (element("Code").unwrap_or("AccessDenied"), element("Message").unwrap_or("")) {
        // s3s looks at the region's spelling only once the signature has matched. s3cmd signs for `US`.
        ("InvalidRequest", message) if message.starts_with("invalid credential region") => return Ok(()),
        ("SignatureDoesNotMatch", _) => mismatch(),
        ("RequestTimeTooSkewed", _) => {
            s3_error!(
                RequestTimeTooSkewed,
                "The request's time is over 15 minutes off. Set the client's clock."
            )
        }
        ("AccessDenied", "Request has expired") => {
            s3_error!(AccessDenied, "Request has expired. Get a new URL.")
        }
        (code, message) => S3Error::with_message(
            S3ErrorCode::from_bytes(code.as_bytes()).unwrap_or(S3ErrorCode::AccessDenied),
            format!("The signature cannot be verified: {message}."),
        ),
    })
}

/// Takes every request off s3s once its signature is verified, and marks the answer to one that had any.
#[derive(Clone)]
struct Verifier;

impl s3s::S3 for Verifier {}

impl NameValidation for Verifier {
    /// With a virtual host, what s3s takes for a bucket is the start of a key.
    fn validate_bucket_name(&self, _: &str) -> bool {
        true
    }
}

#[async_trait]
impl S3Route for Verifier {
    fn is_match(&self, _: &Method, _: &Uri, _: &HeaderMap, _: &mut Extensions) -> bool {
        true
    }

    async fn call(&self, request: S3Request<Body>) -> S3Result<S3Response<Body>> {
        request.credentials.ok_or_else(mismatch)?;
        let mut response = S3Response::new(Body::empty());
        response.extensions.insert(Self);
        Ok(response)
    }
}

pub fn mismatch() -> S3Error {
    s3_error!(
        SignatureDoesNotMatch,
        "The signature does not match. Check the secret key and what was signed."
    )
}

/// A secret, narrowed to one day and region.
pub struct SigningKey(hmac::Key);

impl SigningKey {
    pub fn new(secret: &str, credential: &Credential) -> Self {
        let key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
        let narrow = |wide, part: &str| key(hmac::sign(&wide, part.as_bytes()).as_ref());
        Self(credential.scope.split('/').fold(key(format!("AWS4{secret}").as_bytes()), narrow))
    }

    pub fn verify(&self, text: &str, signature: &str) -> S3Result {
        let signature = HEXLOWER.decode(signature.as_bytes()).map_err(|_| mismatch())?;
        hmac::verify(&self.0, text.as_bytes(), &signature).map_err(|_| mismatch())
    }
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::digest::{SHA256, digest};
    use time::{Duration, OffsetDateTime};

    use super::*;
    use crate::errors::code;
    use crate::guard::ALGORITHM;

    /// A POST to `/b/k?uploads` with a type, signed with the secret `secret` some minutes ago.
    fn signed(region: &str, kind: &str, minutes: i64) -> Parts {
        let at = OffsetDateTime::now_utc() - Duration::minutes(minutes);
        let day = format!("{}{:02}{:02}", at.year(), u8::from(at.month()), at.day());
        let date = format!("{day}T{:02}{:02}{:02}Z", at.hour(), at.minute(), at.second());
        let (scope, names) = (format!("{day}/{region}/s3/aws4_request"), "content-type;host;x-amz-date");
        let canonical = format!(
            "POST\n/b/k\nuploads=\ncontent-type:{kind}\nhost:h\nx-amz-date:{date}\n\n{names}\nUNSIGNED-PAYLOAD"
        );
        let hash = HEXLOWER.encode(digest(&SHA256, canonical.as_bytes()).as_ref());
        let key = SigningKey::new("secret", &Credential::parse(&format!("K/{scope}")).unwrap());
        let signature = hmac::sign(&key.0, format!("{ALGORITHM}\n{date}\n{scope}\n{hash}").as_bytes());
        let signature = HEXLOWER.encode(signature.as_ref());
        let request = Request::post("/b/k?uploads")
            .header("host", "h")
            .header("content-type", kind.as_bytes())
            .header("x-amz-date", date)
            .header("x-amz-content-sha256", "UNSIGNED-PAYLOAD")
            .header(
                "authorization",
                format!("{ALGORITHM} Credential=K/{scope},SignedHeaders={names},Signature={signature}"),
            );
        request.body(()).unwrap().into_parts().0
    }

    #[tokio::test]
    async fn any_region_and_type_is_taken_with_the_right_secret_and_time_only() {
        for (region, kind) in
            [("cuttle", "a/b"), ("US", "a/b"), ("", "é"), ("r", "multipart/form-data; boundary=a")]
        {
            verify(&signed(region, kind, 0), "K", "secret").await.unwrap();
            assert_eq!(code(verify(&signed(region, kind, 0), "K", "other").await), "SignatureDoesNotMatch");
            for minutes in [-20, 20] {
                assert_eq!(
                    code(verify(&signed(region, kind, minutes), "K", "secret").await),
                    "RequestTimeTooSkewed"
                );
            }
        }
    }

    #[tokio::test]
    async fn a_request_that_was_changed_after_signing_is_refused() {
        let changes: [fn(&mut Parts); 5] = [
            |head| head.method = Method::DELETE,
            |head| head.uri = Uri::from_static("/b/other?uploads"),
            |head| head.uri = Uri::from_static("/b/k?uploads&acl"),
            |head| drop(head.headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/html"))),
            |head| {
                let listed =
                    head.headers["authorization"].to_str().unwrap().replace("-date,", "-date;x-amz-meta-a,");
                head.headers.insert("authorization", listed.parse().unwrap());
                head.headers.insert("x-amz-meta-a", "é".as_bytes().try_into().unwrap());
            },
        ];
        for (index, change) in changes.into_iter().enumerate() {
            let mut head = signed("US", "a/b", 0);
            change(&mut head);
            assert_eq!(code(verify(&head, "K", "secret").await), "SignatureDoesNotMatch", "{index}");
        }
    }
}
