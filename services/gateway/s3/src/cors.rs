//! Which web pages may use a bucket: its rules, and the headers that they give an answer.

use cuttle_buckets::{Access, BucketError, CorsRule};
use http::request::Parts;
use http::{HeaderMap, HeaderName, StatusCode};
use s3s::dto::{CORSConfiguration, CORSRule};
use s3s::{S3Result, s3_error};

use crate::call::{Answer, Call, empty};
use crate::errors::{OrS3, custom};
use crate::headers::Headers;
use crate::payload::Payload;
use crate::service::Service;
use crate::xml;

const RULES_MAX: usize = 100;
const METHODS: [&str; 5] = ["GET", "HEAD", "PUT", "POST", "DELETE"];

pub async fn preflight(service: &Service, bucket: &str, request: &HeaderMap) -> Answer {
    let (Some(origin), Some(method)) =
        (request.text("origin")?, request.text("access-control-request-method")?)
    else {
        let message = "Give Origin and Access-Control-Request-Method.";
        return Err(custom("BadRequest", StatusCode::BAD_REQUEST, message));
    };
    let names = request.text("access-control-request-headers")?.unwrap_or("");
    let allowed = match service.buckets.inspect(bucket).await {
        Err(BucketError::NoBucket | BucketError::InvalidName) => None,
        found => headers(&found.or_s3()?.settings.cors, origin, method, names),
    };
    let message = "No CORS rule of the bucket allows this origin, method and headers.";
    let mut response = empty(StatusCode::OK);
    *response.headers_mut() =
        allowed.ok_or_else(|| custom("AccessForbidden", StatusCode::FORBIDDEN, message))?;
    Ok(response)
}

/// The headers for any other answer, an error too.
pub async fn allow(service: &Service, bucket: &str, request: &Parts) -> HeaderMap {
    if let Ok(Some(origin)) = request.headers.text("origin")
        && let Ok(bucket) = Box::pin(service.buckets.inspect(bucket)).await
    {
        return headers(&bucket.settings.cors, origin, request.method.as_str(), "").unwrap_or_default();
    }
    HeaderMap::new()
}

/// From the first rule that allows the request. `names` are those of the headers that it wants to send.
fn headers(rules: &[CorsRule], origin: &str, method: &str, names: &str) -> Option<HeaderMap> {
    let any_matches = |patterns: &[String], text: &str| patterns.iter().any(|pattern| matches(pattern, text));
    let rule = rules.iter().find(|rule| {
        let mut names = names.split(',').map(str::trim).filter(|name| !name.is_empty());
        any_matches(&rule.origins, origin)
            && rule.methods.iter().any(|allowed| allowed == method)
            && names.all(|name| any_matches(&rule.headers, name))
    })?;
    let is_open = rule.origins.iter().any(|pattern| pattern == "*");
    let mut headers = HeaderMap::new();
    for (name, value) in [
        ("access-control-allow-origin", if is_open { "*" } else { origin }),
        ("access-control-allow-credentials", if is_open { "" } else { "true" }),
        ("access-control-allow-methods", &rule.methods.join(", ")),
        ("access-control-allow-headers", names),
        ("access-control-expose-headers", &rule.expose.join(", ")),
        ("access-control-max-age", &rule.max_age_seconds.map_or(String::new(), |age| age.to_string())),
        ("vary", "Origin, Access-Control-Request-Headers, Access-Control-Request-Method"),
    ] {
        if !value.is_empty() {
            headers.put(name, value);
        }
    }
    Some(headers)
}

/// A pattern may have one `*`. Case does not matter.
fn matches(pattern: &str, text: &str) -> bool {
    let (pattern, text) = (pattern.to_ascii_lowercase(), text.to_ascii_lowercase());
    match pattern.split_once('*') {
        Some((start, end)) => text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == text,
    }
}

pub async fn get(call: &Call) -> Answer {
    let rules = call.bucket(Access::Own).await?.settings.cors.clone();
    if rules.is_empty() {
        return Err(s3_error!(NoSuchCORSConfiguration, "The bucket has no CORS rules."));
    }
    let rules = rules.into_iter().map(|rule| CORSRule {
        id: rule.id,
        allowed_origins: rule.origins,
        allowed_methods: rule.methods,
        allowed_headers: Some(rule.headers),
        expose_headers: Some(rule.expose),
        max_age_seconds: rule.max_age_seconds.and_then(|age| age.try_into().ok()),
    });
    xml::respond(&CORSConfiguration { cors_rules: rules.collect() })
}

pub async fn put(call: &Call, payload: &mut Payload) -> Answer {
    let wish: CORSConfiguration = xml::parse_setting(&payload.read_setting(&call.headers).await?)?;
    if wish.cors_rules.len() > RULES_MAX {
        return Err(s3_error!(InvalidRequest, "Give at most {RULES_MAX} CORS rules."));
    }
    let rules = wish.cors_rules.into_iter().map(parse_rule).collect::<S3Result<Vec<_>>>()?;
    call.configure(StatusCode::OK, |settings| settings.cors.clone_from(&rules)).await
}

fn parse_rule(rule: CORSRule) -> S3Result<CorsRule> {
    let age = rule.max_age_seconds.map(u32::try_from).transpose();
    let rule = CorsRule {
        id: rule.id,
        origins: rule.allowed_origins,
        methods: rule.allowed_methods,
        headers: rule.allowed_headers.unwrap_or_default(),
        expose: rule.expose_headers.unwrap_or_default(),
        max_age_seconds: age.map_err(|_| xml::malformed("MaxAgeSeconds is negative"))?,
    };
    if !rule.methods.iter().all(|method| METHODS.contains(&method.as_str())) {
        return Err(s3_error!(InvalidRequest, "A CORS rule may allow only {}.", METHODS.join(", ")));
    }
    if rule.origins.iter().chain(&rule.headers).any(|pattern| pattern.matches('*').count() > 1) {
        return Err(s3_error!(InvalidRequest, "An allowed origin or header may have one * at most."));
    }
    if rule.expose.iter().any(|name| HeaderName::try_from(name).is_err()) {
        return Err(s3_error!(InvalidRequest, "Each ExposeHeader must be the name of one header."));
    }
    Ok(rule)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_must_allow_the_origin_the_method_and_every_header() {
        let rules = [CorsRule {
            origins: vec!["https://*.example.com".into()],
            methods: vec!["PUT".into()],
            headers: vec!["X-Amz-*".into(), "content-type".into()],
            ..Default::default()
        }];
        for (origin, method, names, expected) in [
            ("https://a.example.com", "PUT", "x-amz-date, Content-Type", true),
            ("https://a.example.com", "PUT", "x-amz-date, other", false),
            ("https://a.example.com", "GET", "", false),
            ("https://example.com", "PUT", "", false),
            ("https://a.example.com.test", "PUT", "", false),
            ("http://a.example.com", "PUT", "", false),
        ] {
            assert_eq!(
                headers(&rules, origin, method, names).is_some(),
                expected,
                "{origin} {method} {names}"
            );
        }
    }
}
