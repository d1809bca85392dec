//! What is refused before s3s sees a request, and which `x-amz-` headers an operation may then see.
//!
//! Invariant: every `x-amz-` header that reaches an operation is covered by the signature, if there is one,
//! and is one that this gateway honours. s3s checks only the headers that a request says are signed, so the
//! holder of a presigned PUT could otherwise add `x-amz-copy-source`, and read whatever its signer can.

use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use s3s::{S3Error, S3Result, s3_error};

use crate::headers::Headers;
use crate::target::Query;

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
pub const PRESIGNED_SECONDS_MAX: u32 = 7 * 24 * 3600;

/// Who a request says that it is from. Not yet verified.
#[derive(Debug)]
pub struct Claim {
    pub credential: Credential,
    pub signature: String,
    pub presigned: bool,
}

#[derive(Debug)]
pub struct Credential {
    pub access_key: String,
    /// `DATE/REGION/s3/aws4_request`. Any region is taken, since a cluster is in none.
    pub scope: String,
}

impl Credential {
    pub fn parse(text: &str) -> Option<Self> {
        let (access_key, scope) = text.split_once('/')?;
        matches!(scope.split('/').collect::<Vec<_>>()[..], [_, _, "s3", "aws4_request"])
            .then(|| Self { access_key: access_key.into(), scope: scope.into() })
    }

    pub fn region(&self) -> &str {
        self.scope.split('/').nth(1).unwrap_or("")
    }
}

/// Returns `None` for an anonymous request.
pub fn claim(headers: &HeaderMap, query: &Query) -> S3Result<Option<Claim>> {
    if query.has("AWSAccessKeyId") || query.has("Signature") {
        return Err(old_signature());
    }
    let presigned =
        ["X-Amz-Signature", "X-Amz-Credential", "X-Amz-Algorithm"].iter().any(|name| query.has(name));
    let (claim, signed) = match (headers.text(AUTHORIZATION.as_str())?, presigned) {
        (None, false) => return Ok(None),
        (Some(_), true) => return Err(s3_error!(InvalidArgument, "Sign the headers or the URL, not both.")),
        (Some(header), _) if header.starts_with("AWS ") => return Err(old_signature()),
        (Some(header), _) if header.starts_with("AWS4-ECDSA") => {
            return Err(s3_error!(NotImplemented, "SigV4a is not supported. Use {ALGORITHM}."));
        }
        (Some(header), _) => in_header(header).ok_or_else(|| {
            s3_error!(
                AuthorizationHeaderMalformed,
                "Give {ALGORITHM} with a Credential for s3, SignedHeaders and a Signature."
            )
        })?,
        (None, true) => in_query(query).ok_or_else(|| {
            s3_error!(
                AuthorizationQueryParametersError,
                "Give X-Amz-Algorithm={ALGORITHM}, X-Amz-Credential for s3, X-Amz-Date, X-Amz-SignedHeaders, \
                 X-Amz-Signature, and X-Amz-Expires of at most {PRESIGNED_SECONDS_MAX} seconds."
            )
        })?,
    };
    check_coverage(headers, signed)?;
    Ok(Some(claim))
}

pub fn old_signature() -> S3Error {
    s3_error!(
        InvalidRequest,
        "Signature version 2 is not supported. Use {ALGORITHM}: in boto3 and the AWS CLI, set the \
         region to cuttle, or signature_version to s3v4."
    )
}

fn in_header(header: &str) -> Option<(Claim, &str)> {
    let mut fields = header.strip_prefix(ALGORITHM)?.strip_prefix(' ')?.splitn(3, ',').map(str::trim_start);
    let credential = Credential::parse(fields.next()?.strip_prefix("Credential=")?)?;
    let signed = fields.next()?.strip_prefix("SignedHeaders=")?;
    let signature = fields.next()?.strip_prefix("Signature=")?.trim_end().into();
    Some((Claim { credential, signature, presigned: false }, signed))
}

fn in_query(query: &Query) -> Option<(Claim, &str)> {
    let seconds: u32 = query.get("X-Amz-Expires")?.parse().ok()?;
    if seconds > PRESIGNED_SECONDS_MAX || query.get("X-Amz-Algorithm")? != ALGORITHM {
        return None;
    }
    let credential = Credential::parse(query.get("X-Amz-Credential")?)?;
    let signature = query.get("X-Amz-Signature")?.into();
    Some((Claim { credential, signature, presigned: true }, query.get("X-Amz-SignedHeaders")?))
}

fn check_coverage(headers: &HeaderMap, signed: &str) -> S3Result {
    let is_signed = |name: &str| signed.split(';').any(|found| found == name);
    if !is_signed("host") {
        return Err(s3_error!(AccessDenied, "Include the header host in the signature."));
    }
    for (name, value) in headers {
        let name = name.as_str();
        if is_signed(name) {
            // s3s leaves such a header out of what it verifies, even from the list of names.
            if str::from_utf8(value.as_bytes()).is_err() {
                return Err(s3_error!(InvalidArgument, "The header {name} must be UTF-8."));
            }
        } else if name.starts_with("x-amz-") && name != "x-amz-content-sha256" {
            return Err(s3_error!(
                AccessDenied,
                "The header {name} is not signed. Sign it, or leave it out."
            ));
        }
    }
    Ok(())
}

/// Whether the body is a browser's form. With a query, the type is that of an upload's future object.
pub fn is_form(method: &Method, headers: &HeaderMap, query: &Query) -> bool {
    const FORM: &[u8] = b"multipart/form-data";
    let names_form = |value: &HeaderValue| {
        value.as_bytes().get(..FORM.len()).is_some_and(|is| is.eq_ignore_ascii_case(FORM))
    };
    method == Method::POST
        && query.iter().next().is_none()
        && headers.get_all(CONTENT_TYPE).iter().any(names_form)
}

/// Turns `x-amz-` parameters into the headers that they stand for, as presigned URLs have them.
pub fn adopt_parameters(headers: &mut HeaderMap, query: &Query) -> S3Result {
    for (name, value) in query.iter() {
        let name = name.to_ascii_lowercase();
        match (name.strip_prefix("x-amz-"), value) {
            (
                None | Some("algorithm" | "credential" | "date" | "expires" | "signedheaders" | "signature"),
                _,
            ) => {}
            // The JavaScript SDK presigns with the checksum of no bytes, whatever is to be sent.
            (Some("content-sha256" | "sdk-checksum-algorithm"), _) | (Some("checksum-crc32"), "AAAAAA==") => {
            }
            _ => adopt(headers, &name, value)?,
        }
    }
    Ok(())
}

pub fn adopt(headers: &mut HeaderMap, name: &str, value: &str) -> S3Result {
    let unfit =
        || s3_error!(InvalidArgument, "{name:?} or its value has a character that a header cannot hold.");
    let header = HeaderName::try_from(name).map_err(|_| unfit())?;
    headers
        .try_insert(header, HeaderValue::from_bytes(value.as_bytes()).map_err(|_| unfit())?)
        .map_err(|_| unfit())?;
    Ok(())
}

/// Refuses every `x-amz-` header that would otherwise be ignored, those of the future too.
pub fn refuse_unsupported(headers: &HeaderMap) -> S3Result {
    for (name, value) in headers {
        let Some(short) = name.as_str().strip_prefix("x-amz-") else { continue };
        let honoured = match short {
            "date" | "content-sha256" | "decoded-content-length" | "trailer" => true,
            "acl" | "tagging" | "tagging-directive" | "metadata-directive" | "mp-object-size" => true,
            "copy-source" | "copy-source-range" | "copy-source-if-match" | "copy-source-if-none-match" => {
                true
            }
            "copy-source-if-modified-since" | "copy-source-if-unmodified-since" => true,
            "checksum-algorithm" | "checksum-mode" | "checksum-type" | "sdk-checksum-algorithm" => true,
            "checksum-crc32" | "checksum-crc32c" | "checksum-crc64nvme" | "checksum-sha1"
            | "checksum-sha256" => true,
            "grant-read" | "grant-write" | "grant-read-acp" | "grant-write-acp" | "grant-full-control" => {
                true
            }
            "object-attributes" | "max-parts" | "part-number-marker" => true,
            // These describe the client, or offer something that the server need not take up.
            "user-agent" | "api-version" | "te" | "request-payer" | "optional-object-attributes" => true,
            "bypass-governance-retention" | "transition-default-minimum-object-size" => true,
            "storage-class" => value == "STANDARD",
            "bucket-object-lock-enabled" => value.as_bytes().eq_ignore_ascii_case(b"false"),
            "security-token" if !value.is_empty() => {
                return Err(s3_error!(
                    InvalidToken,
                    "There are no session tokens here. Unset AWS_SESSION_TOKEN."
                ));
            }
            _ => short.starts_with("meta-") || value.is_empty(),
        };
        if !honoured {
            return Err(s3_error!(NotImplemented, "What the header {name} asks for is not supported."));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::errors::code;
    use crate::headers::of;

    const HEADER: &str = "AWS4-HMAC-SHA256 Credential=K/20260101/r/s3/aws4_request,\
                          SignedHeaders=host;x-amz-date;x-amz-meta-a, Signature=abc";
    const URL: &str = "X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=K%2F20260101%2Fr%2Fs3%2Faws4_request\
                       &X-Amz-SignedHeaders=host&X-Amz-Signature=abc&X-Amz-Expires=604800";

    fn claimed(headers: &[(&str, &str)], query: &str) -> S3Result<Option<Claim>> {
        claim(&of(headers), &Query::parse(query).unwrap())
    }

    #[test]
    fn a_claim_is_read_from_the_header_or_the_url() {
        assert!(claimed(&[], "prefix=a").unwrap().is_none());
        for (claim, presigned) in
            [(claimed(&[("authorization", HEADER)], ""), false), (claimed(&[], URL), true)]
        {
            let claim = claim.unwrap().unwrap();
            assert_eq!(claim.credential.access_key, "K");
            assert_eq!(claim.credential.scope, "20260101/r/s3/aws4_request");
            assert_eq!((&*claim.signature, claim.presigned), ("abc", presigned));
        }
    }

    #[test]
    fn what_a_signature_does_not_settle_is_refused() {
        let (hostless, sts) = (HEADER.replace("host;", ""), HEADER.replace("/s3/", "/sts/"));
        let (long, unsigned) = (URL.replace("604800", "604801"), URL.replace("X-Amz-Signature", "x"));
        for (name, headers, query, expected) in [
            ("copy by URL", vec![("x-amz-copy-source", "b/k")], URL, "AccessDenied"),
            ("added ACL", vec![("authorization", HEADER), ("x-amz-acl", "public-read")], "", "AccessDenied"),
            ("any host", vec![("authorization", &hostless)], "", "AccessDenied"),
            ("other service", vec![("authorization", &sts)], "", "AuthorizationHeaderMalformed"),
            ("bearer", vec![("authorization", "Bearer abc")], "", "AuthorizationHeaderMalformed"),
            ("two headers", vec![("authorization", HEADER); 2], "", "InvalidArgument"),
            ("both ways", vec![("authorization", HEADER)], URL, "InvalidArgument"),
            ("V2 header", vec![("authorization", "AWS K:abc")], "", "InvalidRequest"),
            ("V2 URL", vec![], "AWSAccessKeyId=K&Signature=abc&Expires=1", "InvalidRequest"),
            ("over a week", vec![], &long, "AuthorizationQueryParametersError"),
            ("no signature", vec![], &unsigned, "AuthorizationQueryParametersError"),
        ] {
            assert_eq!(code(claimed(&headers, query)), expected, "{name}");
        }
    }

    #[test]
    fn a_header_that_s3s_would_skip_does_not_count_as_signed() {
        let mut headers = of(&[("authorization", HEADER)]);
        headers.insert("x-amz-meta-a", HeaderValue::from_bytes(b"\xff").unwrap());
        assert_eq!(code(claim(&headers, &Query::default())), "InvalidArgument");
    }

    #[test]
    fn a_parameter_becomes_a_header_with_any_text_but_a_line_break() {
        let mut headers = HeaderMap::new();
        adopt(&mut headers, "x-amz-meta-a", "é").unwrap();
        assert_eq!(headers.text("x-amz-meta-a").unwrap(), Some("é"));
        assert_eq!(code(adopt(&mut headers, "x-amz-meta-a", "a\r\nb: c")), "InvalidArgument");
    }

    #[test]
    fn an_unsupported_wish_is_refused_as_a_header_and_as_a_parameter() {
        for (name, value) in [
            ("x-amz-server-side-encryption", "AES256"),
            ("x-amz-server-side-encryption-customer-key", "a"),
            ("x-amz-copy-source-server-side-encryption-customer-key", "a"),
            ("x-amz-object-lock-mode", "COMPLIANCE"),
            ("x-amz-bucket-object-lock-enabled", "True"),
            ("x-amz-storage-class", "GLACIER"),
            ("x-amz-write-offset-bytes", "5"),
            ("x-amz-checksum-xxhash64", "a"),
        ] {
            assert_eq!(code(refuse_unsupported(&of(&[(name, value)]))), "NotImplemented", "{name}");
            let mut headers = HeaderMap::new();
            adopt_parameters(
                &mut headers,
                &Query::parse(&format!("{}={value}", name.to_uppercase())).unwrap(),
            )
            .unwrap();
            assert_eq!(code(refuse_unsupported(&headers)), "NotImplemented", "?{name}");
        }
    }
}
