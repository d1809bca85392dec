//! Refuses the features of Swift that are not built, before anything is changed.

use http::{HeaderMap, Method};

use crate::address::Query;
use crate::call::Call;
use crate::refusal::{Refusal, Result};
use crate::wire::{Headers, is_true};

const LEAVE_OUT: &str = "leave it out";
const BY_VERSIONING: &str = "use the bucket's versioning, through S3";
const BY_QUOTA: &str = "ask an administrator for a quota on the user";

/// The start of a header's name, and what to do instead.
const HEADERS: [(&str, &str); 16] = [
    ("x-delete-a", "give the bucket a lifecycle rule, through S3"),
    ("x-symlink-", "copy the object"),
    ("x-versions-", BY_VERSIONING),
    ("x-history-location", BY_VERSIONING),
    ("x-container-sync-", LEAVE_OUT),
    ("x-storage-policy", LEAVE_OUT),
    ("x-container-meta-quota-", BY_QUOTA),
    ("x-account-meta-quota-", BY_QUOTA),
    ("x-account-quota-", BY_QUOTA),
    ("x-account-access-control", "use X-Container-Read and X-Container-Write"),
    ("x-container-meta-web-", LEAVE_OUT),
    ("x-container-meta-access-control-", "CORS is served only through S3"),
    ("x-static-large-object", "PUT a manifest with ?multipart-manifest=put"),
    ("x-amz-", "send it through S3"),
    ("content-range", "send the whole object, or a segment"),
    ("x-object-sysmeta-", LEAVE_OUT),
];

const PARAMETERS: [(&str, &str); 5] = [
    ("path", "use prefix and delimiter"),
    ("versions", BY_VERSIONING),
    ("version-id", BY_VERSIONING),
    ("extract-archive", "upload each file"),
    ("part-number", "use Range"),
];
/// These may be given, if they are off.
const SWITCHES: [&str; 3] = ["reverse", "heartbeat", "async"];

pub fn check(call: &Call) -> Result {
    let is_object = !call.key().is_empty();
    check_headers(&call.method, &call.headers, is_object)?;
    check_query(&call.method, &call.query, is_object)?;
    // On a container, it must never be taken for a plain DELETE.
    let is_bulk = call.container().is_empty() && matches!(call.method, Method::POST | Method::DELETE);
    if call.query.has("bulk-delete") && !is_bulk {
        return Err(Refusal::bad("bulk-delete is misplaced; POST it to the account's own URL"));
    }
    // Whoever holds the URL acts as the owner, and these would reach objects that it does not name.
    let reaches = |name| call.headers.contains_key(name);
    if call.is_temp_url
        && (call.query.has("multipart-manifest") || reaches("x-copy-from") || reaches("x-object-manifest"))
    {
        return Err(Refusal::bad("a temporary URL neither copies nor handles manifests; use a token"));
    }
    Ok(())
}

fn check_headers(method: &Method, headers: &HeaderMap, is_object: bool) -> Result {
    // An empty value only turns a feature off.
    for (name, _) in headers.iter().filter(|(_, value)| !value.is_empty()) {
        if let Some((_, remedy)) = HEADERS.iter().find(|(start, _)| name.as_str().starts_with(start)) {
            return Err(Refusal::unsupported(name.as_str(), remedy));
        }
    }
    if matches!(*method, Method::GET | Method::HEAD) {
        return Ok(());
    }
    let may_create = is_object && matches!(method.as_str(), "PUT" | "COPY");
    for name in ["if-match", "if-none-match", "if-unmodified-since", "if-modified-since", "range"] {
        if headers.text(name)?.is_some_and(|value| !(may_create && name == "if-none-match" && value == "*")) {
            let remedy = "only a new object takes a condition, which is If-None-Match: *";
            return Err(Refusal::unsupported(&format!("{name} on a change"), remedy));
        }
    }
    Ok(())
}

fn check_query(method: &Method, query: &Query, is_object: bool) -> Result {
    if let Some((name, remedy)) = PARAMETERS.iter().find(|(name, _)| query.has(name)) {
        return Err(Refusal::unsupported(&format!("?{name}"), remedy));
    }
    if let Some(name) = SWITCHES.iter().find(|name| is_true(query.text(name))) {
        return Err(Refusal::unsupported(&format!("?{name}"), LEAVE_OUT));
    }
    match (query.get("multipart-manifest"), method.as_str()) {
        (None, _) => Ok(()),
        (Some("get"), "GET" | "HEAD" | "PUT" | "COPY")
        | (Some("put"), "PUT")
        | (Some("delete"), "DELETE")
            if is_object =>
        {
            Ok(())
        }
        _ => Err(Refusal::bad(
            "multipart-manifest does not fit; give an object's own method: get, put or delete",
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::headers;

    #[test]
    fn only_what_can_be_kept_passes() {
        for (method, header, passes) in [
            ("PUT", ("x-delete-after", "60"), false),
            ("POST", ("x-delete-at", ""), true),
            ("PUT", ("if-none-match", "*"), true),
            ("PUT", ("if-none-match", "abc"), false),
            ("DELETE", ("if-none-match", "*"), false),
            ("DELETE", ("if-match", "abc"), false),
            ("COPY", ("range", "bytes=0-1"), false),
            ("GET", ("if-match", "abc"), true),
        ] {
            let outcome = check_headers(&method.parse().unwrap(), &headers(&[header]), true);
            assert_eq!(outcome.is_ok(), passes, "{method} {header:?}");
        }
        for (method, query, passes) in [
            (Method::GET, "reverse=false&symlink=get", true),
            (Method::GET, "reverse=on", false),
            (Method::DELETE, "version-id=1", false),
            (Method::DELETE, "multipart-manifest=get", false),
            (Method::PUT, "multipart-manifest=PUT", false),
        ] {
            assert_eq!(
                check_query(&method, &Query::parse(Some(query)).unwrap(), true).is_ok(),
                passes,
                "{query}"
            );
        }
    }
}
