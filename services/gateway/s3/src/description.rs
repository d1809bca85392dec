//! An object's content headers, metadata and tags, from a request and into an answer. Values stay as sent.

use cuttle_buckets::Description;
use http::{HeaderMap, HeaderName};
use s3s::{S3Result, s3_error};

use crate::errors::OrS3;
use crate::headers::{Headers, utf8};
use crate::tags;

pub const CONTENT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];
/// S3's limit on the names and values of user metadata together.
const METADATA_BYTES_MAX: usize = 2 << 10;

pub fn parse(headers: &HeaderMap) -> S3Result<Description> {
    let mut description = Description::default();
    for (name, value) in headers {
        let name = name.as_str();
        let (map, short) = match name.strip_prefix("x-amz-meta-") {
            Some(short) => (&mut description.metadata, short),
            None if CONTENT_HEADERS.contains(&name) => (&mut description.headers, name),
            None => continue,
        };
        let value = utf8(name, value)?;
        map.entry(short.into()).and_modify(|all| all.extend([",", value])).or_insert_with(|| value.into());
    }
    // This coding was the request's, and is not the object's.
    if let Some(codings) = description.headers.get_mut("content-encoding") {
        let kept: Vec<_> = codings.split(',').filter(|coding| coding.trim() != "aws-chunked").collect();
        *codings = kept.join(",").trim().into();
    }
    description.headers.retain(|_, value| !value.is_empty());

    if description.metadata.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>()
        > METADATA_BYTES_MAX
    {
        return Err(s3_error!(
            MetadataTooLarge,
            "Shorten the metadata to {METADATA_BYTES_MAX} bytes in all."
        ));
    }
    description.tags = tags::in_header(headers)?;
    description.check().or_s3()?;
    Ok(description)
}

pub fn put(headers: &mut HeaderMap, description: &Description) {
    headers.put("content-type", "binary/octet-stream");
    for name in CONTENT_HEADERS {
        if let Some(value) = description.headers.get(name) {
            headers.put(name, value);
        }
    }
    let mut missing = 0;
    for (name, value) in &description.metadata {
        let name = HeaderName::try_from(format!("x-amz-meta-{name}"));
        missing += usize::from(!name.is_ok_and(|name| headers.put(name, value)));
    }
    for (name, count) in [("x-amz-missing-meta", missing), ("x-amz-tagging-count", description.tags.len())] {
        if count > 0 {
            headers.put(name, count.to_string());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::headers::of;

    #[test]
    fn what_was_said_of_an_object_comes_back_without_the_requests_own_coding() {
        let kept =
            [("expires", "0"), ("content-type", "a/b"), ("x-amz-meta-a", "=?="), ("x-amz-meta-b", "é")];
        let sent = [("content-encoding", "aws-chunked, gzip"), ("x-amz-meta-c", "1"), ("x-amz-meta-c", "2")];
        let mut answer = HeaderMap::new();
        put(&mut answer, &parse(&of(&[&kept[..], &sent, &[("set-cookie", "a=b")]].concat())).unwrap());
        assert_eq!(
            answer,
            of(&[&kept[..], &[("content-encoding", "gzip"), ("x-amz-meta-c", "1,2")]].concat())
        );
    }
}
