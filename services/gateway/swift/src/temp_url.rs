//! Temporary URLs. Whoever holds one acts as the account's owner, with one method, on the objects it names.

use std::time::SystemTime;

use aws_lc_rs::hmac;
use cuttle_accounts::{User, parse_range};
use cuttle_buckets::{BucketError, Buckets};
use cuttle_edge::Peer;
use data_encoding::{BASE64URL_NOPAD, HEXLOWER_PERMISSIVE};
use http::request::Parts;
use http::{HeaderMap, StatusCode};
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::address::{ACCOUNT_PREFIX, Address, Query, ROOT};
use crate::call::Call;
use crate::metadata::Metadata;
use crate::refusal::{Refusal, Result};
use crate::wire::{Headers, encode};

/// In an account's or a container's metadata. There are two so that one can be replaced.
pub const KEY_NAMES: [&str; 2] = ["temp-url-key", "temp-url-key-2"];
pub const METHODS: [&str; 5] = ["GET", "HEAD", "PUT", "POST", "DELETE"];
pub const DIGESTS: [(&str, hmac::Algorithm); 3] = [
    ("sha1", hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY),
    ("sha256", hmac::HMAC_SHA256),
    ("sha512", hmac::HMAC_SHA512),
];

/// A signature, and each text that it would have to be of.
struct Claim {
    algorithm: hmac::Algorithm,
    signature: Vec<u8>,
    texts: Vec<String>,
}

/// Returns the container's name, if the key was its own and not the account's.
pub async fn verify(
    buckets: &Buckets,
    owner: Option<&User>,
    head: &Parts,
    address: &Address,
    query: &Query,
    peer: Peer,
) -> Result<Option<String>> {
    let claim = Claim::parse(head.method.as_str(), address, query, SystemTime::now())?;
    if let Some(range) = query.get("temp_url_ip_range")
        && !parse_range(range).is_ok_and(|range| range.contains(&peer.address.to_canonical()))
    {
        return Err(refuse("the temporary URL is for another address; ask for a new one"));
    }
    let owner = owner.ok_or_else(wrong)?;
    let only = if claim.is_signed_by(&buckets.account_metadata(owner.id).await?) {
        None
    } else {
        match buckets.inspect(&address.place.container).await {
            Ok(bucket) if bucket.owner == owner.id && claim.is_signed_by(&bucket.settings.metadata) => {
                Some(bucket.name.clone())
            }
            Ok(_) | Err(BucketError::NoBucket | BucketError::InvalidName) => return Err(wrong()),
            Err(error) => return Err(error.into()),
        }
    };
    owner.admit(peer.address)?;
    Ok(only)
}

impl Claim {
    fn parse(method: &str, address: &Address, query: &Query, now: SystemTime) -> Result<Self> {
        let (algorithm, signature) = parse_signature(query.text("temp_url_sig")).ok_or_else(wrong)?;
        let expires = query.text("temp_url_expires");
        let as_date = || Some(OffsetDateTime::parse(expires, &Rfc3339).ok()?.unix_timestamp());
        let expires = expires.parse().ok().or_else(as_date).ok_or_else(wrong)?;
        if expires <= OffsetDateTime::from(now).unix_timestamp() {
            return Err(refuse("the temporary URL has expired; ask for a new one"));
        }
        let methods = match method {
            _ if address.place.key.is_empty() || !METHODS.contains(&method) => return Err(wrong()),
            "HEAD" => &["HEAD", "GET", "PUT", "POST"][..],
            _ => &[method],
        };

        let (own, container) = (address.place.path(), format!("{}/", address.place.container));
        let (tag, paths) = match query.get("temp_url_prefix") {
            None => ("", vec![own.clone()]),
            // `swift tempurl` counts the path's parts, so below /swift it puts the container into the prefix.
            Some(prefix) => ("prefix:", vec![format!("{container}{prefix}"), prefix.into()]),
        };
        let ip = query.get("temp_url_ip_range").map_or(String::new(), |range| format!("ip={range}\n"));
        let (user, mut texts) = (&address.user, Vec::new());
        for path in paths.iter().filter(|&path| path.starts_with(&container) && own.starts_with(path)) {
            // Some clients sign the whole path, and others from /v1 on.
            for root in [ROOT, "/v1"] {
                let text =
                    |method| format!("{ip}{method}\n{expires}\n{tag}{root}/{ACCOUNT_PREFIX}{user}/{path}");
                texts.extend(methods.iter().map(text));
            }
        }
        Ok(Self { algorithm, signature, texts })
    }

    fn is_signed_by(&self, metadata: &Metadata) -> bool {
        KEY_NAMES.iter().filter_map(|&name| metadata.get(name)).any(|key| {
            let key = hmac::Key::new(self.algorithm, key.as_bytes());
            self.texts.iter().any(|text| hmac::verify(&key, text.as_bytes(), &self.signature).is_ok())
        })
    }
}

/// Hexadecimal, or `DIGEST:BASE64` in either alphabet.
fn parse_signature(text: &str) -> Option<(hmac::Algorithm, Vec<u8>)> {
    let (named, signature) = match text.split_once(':') {
        Some((name, text)) => {
            let text = text.trim_end_matches('=').replace(['+', ' '], "-").replace('/', "_");
            (Some(name), BASE64URL_NOPAD.decode(text.as_bytes()).ok()?)
        }
        None => (None, HEXLOWER_PERMISSIVE.decode(text.as_bytes()).ok()?),
    };
    let (_, algorithm) = DIGESTS.into_iter().find(|(name, algorithm)| {
        named.is_none_or(|named| named == *name)
            && algorithm.digest_algorithm().output_len() == signature.len()
    })?;
    Some((algorithm, signature))
}

/// A browser saves the object under its own name, unless the URL or the object says otherwise.
pub fn name_download(call: &Call, headers: &mut HeaderMap) {
    let (given, is_inline) = (call.query.get("filename"), call.query.has("inline"));
    if given.is_none() && !is_inline && headers.contains_key("content-disposition") {
        return;
    }
    let own = call.key().trim_end_matches('/').rsplit('/').next().unwrap_or("");
    let name = encode(given.unwrap_or(own)).replace('/', "%2F");
    let (how, plain) = (if is_inline { "inline" } else { "attachment" }, name.replace("%20", " "));
    headers.put("content-disposition", format!("{how}; filename=\"{plain}\"; filename*=UTF-8''{name}"));
}

fn refuse(message: &str) -> Refusal {
    Refusal::new(StatusCode::UNAUTHORIZED, message)
}

fn wrong() -> Refusal {
    refuse("the temporary URL is not valid for this request; check its key, method and path")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signature_opens_only_what_it_names() {
        let keys = Metadata::from([("temp-url-key-2".into(), "key".into())]);
        for (signed, method, path, parameters, expected) in [
            ("GET\n9\n/swift/v1/AUTH_a/c/o", "GET", "c/o", "", true),
            ("PUT\n9\n/v1/AUTH_a/c/o", "HEAD", "c/o", "", true),
            ("HEAD\n9\n/v1/AUTH_a/c/o", "GET", "c/o", "", false),
            ("COPY\n9\n/v1/AUTH_a/c/o", "COPY", "c/o", "", false),
            ("GET\n9\n/v1/AUTH_a/c/", "GET", "c/", "", false),
            ("GET\n9\n/v1/AUTH_a/c/o", "GET", "c/o2", "temp_url_prefix=o", false),
            ("GET\n9\nprefix:/v1/AUTH_a/c/o", "GET", "c/o2", "temp_url_prefix=o", true),
            ("GET\n9\nprefix:/v1/AUTH_a/c/o", "GET", "c/o2", "temp_url_prefix=c/o", true),
            ("GET\n9\nprefix:/v1/AUTH_a/c/o", "GET", "c/p", "temp_url_prefix=o", false),
            ("GET\n9\nprefix:/v1/AUTH_a/c", "GET", "c2/o", "temp_url_prefix=c", false),
            ("ip=::1\nGET\n9\n/v1/AUTH_a/c/o", "GET", "c/o", "", false),
            ("GET\n9\n/v1/AUTH_a/c/o", "GET", "c/o", "temp_url_expires=1970-01-01T00:00:09Z", true),
            ("GET\n9\n/v1/AUTH_a/c/o", "GET", "c/o", "temp_url_expires=10", false),
            ("GET\n0\n/v1/AUTH_a/c/o", "GET", "c/o", "temp_url_expires=0", false),
        ] {
            let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, b"key"), signed.as_bytes());
            let signature = HEXLOWER_PERMISSIVE.encode(signature.as_ref());
            let query =
                Query::parse(Some(&format!("temp_url_sig={signature}&temp_url_expires=9&{parameters}")));
            let address = Address::parse(&format!("/swift/v1/AUTH_a/{path}")).unwrap();
            let claim = Claim::parse(method, &address, &query.unwrap(), SystemTime::UNIX_EPOCH);
            assert_eq!(claim.is_ok_and(|claim| claim.is_signed_by(&keys)), expected, "{signed:?} {path}");
        }
    }
}
