//! Lifecycle rules, between S3's XML and the bucket's settings.
//!
//! Invariant: a rule is kept whole or refused. One that lost a filter would delete more than was meant.

use cuttle_buckets::{Access, LifecycleRule as Rule};
use http::StatusCode;
use s3s::dto::{
    AbortIncompleteMultipartUpload, BucketLifecycleConfiguration, ExpirationStatus, LifecycleExpiration,
    LifecycleRule, LifecycleRuleAndOperator, LifecycleRuleFilter, NoncurrentVersionExpiration, Timestamp,
};
use s3s::{S3Error, S3Result, s3_error};

use crate::call::{Answer, Call};
use crate::payload::Payload;
use crate::{tags, xml};

const RULES_MAX: usize = 100;
const ID_BYTES_MAX: usize = 255;

pub async fn get(call: &Call) -> Answer {
    let rules: Vec<_> = call.bucket(Access::Own).await?.settings.lifecycle.iter().map(show).collect();
    if rules.is_empty() {
        return Err(s3_error!(NoSuchLifecycleConfiguration, "The bucket has no lifecycle rules."));
    }
    xml::respond(&BucketLifecycleConfiguration { rules })
}

pub async fn put(call: &Call, payload: &mut Payload) -> Answer {
    let rules = parse(&payload.read_setting(&call.headers).await?)?;
    call.configure(StatusCode::OK, |settings| settings.lifecycle.clone_from(&rules)).await
}

fn parse(body: &[u8]) -> S3Result<Vec<Rule>> {
    let wishes = xml::parse_setting::<BucketLifecycleConfiguration>(body)?.rules;
    if wishes.len() > RULES_MAX {
        return Err(invalid(format_args!("give at most {RULES_MAX} rules")));
    }
    let mut rules: Vec<Rule> = Vec::new();
    for wish in wishes {
        let rule = parse_rule(wish)?;
        if rule
            .id
            .as_ref()
            .is_some_and(|id| id.len() > ID_BYTES_MAX || rules.iter().any(|it| it.id == rule.id))
        {
            return Err(invalid(format_args!("give each an ID of its own, of at most {ID_BYTES_MAX} bytes")));
        }
        rules.push(rule);
    }
    Ok(rules)
}

fn parse_rule(wish: LifecycleRule) -> S3Result<Rule> {
    if wish.transitions.is_some() || wish.noncurrent_version_transitions.is_some() {
        return Err(s3_error!(
            NotImplemented,
            "There is one storage class, so a rule can have no transition."
        ));
    }
    let mut rule = Rule::default();
    rule.id = wish.id;
    rule.enabled = match wish.status.as_str() {
        ExpirationStatus::ENABLED => true,
        ExpirationStatus::DISABLED => false,
        _ => return Err(xml::malformed("Status must be Enabled or Disabled")),
    };
    let filter = flatten(wish.prefix, wish.filter.unwrap_or_default())?;
    let size =
        |size: Option<i64>| size.map(u64::try_from).transpose().map_err(|_| invalid("a size is negative"));
    rule.prefix = filter.prefix.unwrap_or_default();
    rule.tags = tags::from_list(filter.tags.unwrap_or_default())?;
    rule.larger_than = size(filter.object_size_greater_than)?;
    rule.smaller_than = size(filter.object_size_less_than)?;

    if let Some(LifecycleExpiration { days, date, expired_object_delete_marker: markers }) = wish.expiration {
        (rule.expire_days, rule.expire_markers) = (days.map(positive).transpose()?, markers == Some(true));
        rule.expire_at = date.map(midnight).transpose()?;
        if [days.is_some(), rule.expire_at.is_some(), rule.expire_markers].iter().filter(|&&it| it).count()
            > 1
        {
            return Err(xml::malformed("Expiration takes one of Days, Date and ExpiredObjectDeleteMarker"));
        }
    }
    if let Some(expiration) = wish.noncurrent_version_expiration {
        rule.noncurrent_days = Some(positive(expiration.noncurrent_days.unwrap_or(0))?);
        rule.noncurrent_kept = expiration.newer_noncurrent_versions.map(positive).transpose()?;
    }
    if let Some(abort) = wish.abort_incomplete_multipart_upload {
        rule.abort_days = Some(positive(abort.days_after_initiation.unwrap_or(0))?);
    }

    let has_no_data = rule.abort_days.is_some() || rule.expire_markers;
    if has_no_data && (!rule.tags.is_empty() || rule.larger_than.or(rule.smaller_than).is_some()) {
        return Err(invalid("uploads and delete markers can be chosen only by prefix"));
    }
    if !has_no_data && rule.expire_at.is_none() && rule.expire_days.or(rule.noncurrent_days).is_none() {
        return Err(invalid("give each an action"));
    }
    Ok(rule)
}

/// Every way to write a filter, as the most general one.
fn flatten(prefix: Option<String>, filter: LifecycleRuleFilter) -> S3Result<LifecycleRuleAndOperator> {
    let twice = || xml::malformed("give a rule's conditions in one Filter, and several of them in one And");
    if prefix.is_some() && filter.prefix.is_some() {
        return Err(twice());
    }
    let bare = LifecycleRuleAndOperator {
        prefix: prefix.or(filter.prefix),
        tags: filter.tag.map(|tag| vec![tag]),
        object_size_greater_than: filter.object_size_greater_than,
        object_size_less_than: filter.object_size_less_than,
    };
    match filter.and {
        None => Ok(bare),
        Some(and) if bare == LifecycleRuleAndOperator::default() => Ok(and),
        Some(_) => Err(twice()),
    }
}

fn positive(count: i32) -> S3Result<u32> {
    count
        .try_into()
        .ok()
        .filter(|&count| count > 0)
        .ok_or_else(|| invalid("give days and counts of 1 or more"))
}

fn midnight(date: Timestamp) -> S3Result<u64> {
    let seconds = u64::try_from(time::OffsetDateTime::from(date).unix_timestamp()).ok();
    seconds.filter(|seconds| seconds % 86_400 == 0).ok_or_else(|| invalid("give a date at midnight UTC"))
}

fn invalid(remedy: impl std::fmt::Display) -> S3Error {
    s3_error!(InvalidArgument, "The lifecycle rules are not valid: {remedy}.")
}

fn show(rule: &Rule) -> LifecycleRule {
    let count = |count: Option<u32>| count.and_then(|count| count.try_into().ok());
    let size = |size: Option<u64>| size.and_then(|size| size.try_into().ok());
    let (object_size_greater_than, object_size_less_than) = (size(rule.larger_than), size(rule.smaller_than));
    let others = rule.tags.len() + rule.larger_than.iter().chain(&rule.smaller_than).count();
    let prefix = Some(rule.prefix.clone()).filter(|prefix| !prefix.is_empty() || others == 0);
    let mut tags = tags::to_list(&rule.tags);
    let filter = if others + prefix.iter().count() > 1 {
        let and = LifecycleRuleAndOperator {
            prefix,
            tags: Some(tags),
            object_size_greater_than,
            object_size_less_than,
        };
        LifecycleRuleFilter { and: Some(and), ..Default::default() }
    } else {
        LifecycleRuleFilter {
            and: None,
            prefix,
            tag: tags.pop(),
            object_size_greater_than,
            object_size_less_than,
        }
    };
    let date = |seconds: u64| time::OffsetDateTime::from_unix_timestamp(seconds.try_into().ok()?).ok();
    let expiration = LifecycleExpiration {
        days: count(rule.expire_days),
        date: rule.expire_at.and_then(date).map(Into::into),
        expired_object_delete_marker: rule.expire_markers.then_some(true),
    };
    let status = if rule.enabled { ExpirationStatus::ENABLED } else { ExpirationStatus::DISABLED };
    LifecycleRule {
        id: rule.id.clone(),
        status: ExpirationStatus::from_static(status),
        filter: Some(filter),
        expiration: Some(expiration).filter(|expiration| *expiration != LifecycleExpiration::default()),
        noncurrent_version_expiration: count(rule.noncurrent_days).map(|days| NoncurrentVersionExpiration {
            noncurrent_days: Some(days),
            newer_noncurrent_versions: count(rule.noncurrent_kept),
        }),
        abort_incomplete_multipart_upload: count(rule.abort_days)
            .map(|days| AbortIncompleteMultipartUpload { days_after_initiation: Some(days) }),
        prefix: None,
        transitions: None,
        noncurrent_version_transitions: None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::errors::code;

    const DAY: &str = "<Expiration><Days>1</Days></Expiration>";
    const TAG: &str = "<Tag><Key>k</Key><Value>v</Value></Tag>";

    fn rule(inner: &str) -> S3Result<Rule> {
        let xml = format!(
            "<LifecycleConfiguration><Rule><Status>Enabled</Status>{inner}</Rule></LifecycleConfiguration>"
        );
        Ok(parse(xml.as_bytes())?.remove(0))
    }

    #[test]
    fn a_rule_that_is_shown_means_the_same_when_it_is_put_back() {
        for inner in [
            format!("<Prefix>p</Prefix>{DAY}"),
            format!("<Filter>{TAG}</Filter><Expiration><Date>2030-01-01T00:00:00Z</Date></Expiration>"),
            format!(
                "<Filter><And><Prefix>p</Prefix>{TAG}<ObjectSizeLessThan>9</ObjectSizeLessThan></And></Filter>{DAY}"
            ),
            "<Filter/><NoncurrentVersionExpiration><NoncurrentDays>2</NoncurrentDays>\
             <NewerNoncurrentVersions>3</NewerNoncurrentVersions></NoncurrentVersionExpiration>"
                .into(),
        ] {
            let rule = rule(&inner).unwrap();
            assert_eq!(parse_rule(show(&rule)).unwrap(), rule, "{inner}");
        }
    }

    #[test]
    fn a_rule_is_never_kept_in_part() {
        for (inner, expected) in [
            (format!("{DAY}<Transition><Days>1</Days></Transition>"), "NotImplemented"),
            (format!("{DAY}<Archive/>"), "NotImplemented"),
            (format!("{DAY}<Filter><Suffix>.tmp</Suffix></Filter>"), "NotImplemented"),
            (format!("{DAY}<Filter><Prefix>a</Prefix><And>{TAG}</And></Filter>"), "MalformedXML"),
            (format!("{DAY}<Prefix>a</Prefix><Filter><Prefix/></Filter>"), "MalformedXML"),
            (DAY.replace('1', "0"), "InvalidArgument"),
            ("<Expiration><Date>2030-01-01T12:00:00Z</Date></Expiration>".into(), "InvalidArgument"),
            ("<Filter/>".into(), "InvalidArgument"),
        ] {
            assert_eq!(code(rule(&inner)), expected, "{inner}");
        }
    }
}
