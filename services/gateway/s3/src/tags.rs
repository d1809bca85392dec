//! Tags of objects and of buckets.

use std::collections::BTreeMap;

use cuttle_buckets::Access;
use http::{HeaderMap, StatusCode};
use s3s::dto::{Tag, Tagging};
use s3s::{S3Result, s3_error};

use crate::call::{Answer, Call, empty};
use crate::errors::of_read;
use crate::headers::Headers;
use crate::payload::Payload;
use crate::target::Query;
use crate::{read, xml};

pub type Tags = BTreeMap<String, String>;

pub fn in_header(headers: &HeaderMap) -> S3Result<Tags> {
    let tags = Query::parse(headers.text("x-amz-tagging")?.unwrap_or(""));
    let tags =
        tags.map_err(|_| s3_error!(InvalidTag, "Give x-amz-tagging as a query, with each name once."))?;
    Ok(tags.iter().map(|(name, value)| (name.into(), value.into())).collect())
}

pub fn in_xml(body: &[u8]) -> S3Result<Tags> {
    from_list(xml::parse_setting::<Tagging>(body)?.tag_set)
}

pub fn from_list(list: Vec<Tag>) -> S3Result<Tags> {
    let count = list.len();
    let tags: Tags =
        list.into_iter().filter_map(|tag| Some((tag.key?, tag.value.unwrap_or_default()))).collect();
    if tags.len() < count {
        return Err(s3_error!(InvalidTag, "Give each tag a key of its own."));
    }
    Ok(tags)
}

pub fn to_list(tags: &Tags) -> Vec<Tag> {
    tags.iter().map(|(key, value)| Tag { key: Some(key.clone()), value: Some(value.clone()) }).collect()
}

pub async fn get(call: &Call) -> Answer {
    let tag_set = to_list(&call.bucket(Access::Own).await?.settings.tags);
    if tag_set.is_empty() {
        return Err(s3_error!(NoSuchTagSet, "The bucket has no tags."));
    }
    xml::respond(&Tagging { tag_set })
}

pub async fn put(call: &Call, payload: &mut Payload) -> Answer {
    let tags = in_xml(&payload.read_setting(&call.headers).await?)?;
    call.configure(StatusCode::NO_CONTENT, |settings| settings.tags.clone_from(&tags)).await
}

pub async fn get_of_object(call: &Call) -> Answer {
    let object = read::head(call).await?;
    let mut response = xml::respond(&Tagging { tag_set: to_list(&object.description.tags) })?;
    response.headers_mut().put_version(&object);
    Ok(response)
}

pub async fn put_of_object(call: &Call, payload: &mut Payload) -> Answer {
    let tags = in_xml(&payload.read_setting(&call.headers).await?)?;
    set_of_object(call, tags, StatusCode::OK).await
}

pub async fn delete_of_object(call: &Call) -> Answer {
    set_of_object(call, Tags::new(), StatusCode::NO_CONTENT).await
}

async fn set_of_object(call: &Call, tags: Tags, status: StatusCode) -> Answer {
    let version = call.version()?;
    let object = call.buckets().describe(call.object(), version, |it| it.tags.clone_from(&tags)).await;
    let mut response = empty(status);
    response.headers_mut().put_version(&object.map_err(|error| of_read(error, version.is_some()))?);
    Ok(response)
}
