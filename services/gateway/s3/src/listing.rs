//! Listings of objects (both versions), of versions and of uploads.

use cuttle_buckets::{Object, PAGE_ITEMS_MAX, Page, Query};
use data_encoding::BASE64URL_NOPAD;
use s3s::dto::{
    self, CommonPrefix, DeleteMarkerEntry, ETag, EncodingType, ListMultipartUploadsOutput,
    ListObjectVersionsOutput, ListObjectsOutput, ListObjectsV2Output, MultipartUpload, ObjectVersion, Owner,
};
use s3s::xml::SerializeContent;
use s3s::{S3Result, s3_error};

use crate::call::{Answer, Call, parse_version};
use crate::errors::OrS3;
use crate::target::encode;
use crate::{checksum, multipart, xml};

/// What all listings take, and say back.
struct Listing<'a> {
    query: Query<'a>,
    encodes: bool,
}

impl<'a> Listing<'a> {
    fn of(call: &'a Call, after: &'a str, limit: &str) -> S3Result<Self> {
        let parameters = &call.target.query;
        let text = |name| parameters.get(name).unwrap_or("");
        let limit = parameters.number(limit)?.unwrap_or(PAGE_ITEMS_MAX).min(PAGE_ITEMS_MAX);
        let encodes = match text("encoding-type") {
            "" => false,
            "url" => true,
            _ => return Err(s3_error!(InvalidArgument, "Set encoding-type to url, or leave it out.")),
        };
        Ok(Self {
            query: Query { prefix: text("prefix"), delimiter: text("delimiter"), after, limit },
            encodes,
        })
    }

    fn show(&self, name: &str) -> Option<String> {
        Some(if self.encodes { encode(name) } else { name.into() })
    }

    /// In the first version of the listing, Java's SDK decodes the prefix, and asks for the next page with it,
    /// while boto3 hands it on as it comes. So only what decoding or XML would change is encoded.
    fn lightly_encoded_prefix(&self) -> String {
        let show = |character: char| match character {
            '%' | '+' | '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' if self.encodes => {
                encode(&character.to_string())
            }
            _ => character.to_string(),
        };
        self.query.prefix.chars().map(show).collect()
    }

    fn delimiter(&self) -> Option<String> {
        self.show(self.query.delimiter).filter(|delimiter| !delimiter.is_empty())
    }

    fn encoding(&self) -> Option<EncodingType> {
        self.encodes.then(|| EncodingType::from_static(EncodingType::URL))
    }

    fn prefixes<T, Id>(&self, page: &Page<T, Id>) -> Option<Vec<CommonPrefix>> {
        Some(page.prefixes.iter().map(|prefix| CommonPrefix { prefix: self.show(prefix) }).collect())
    }

    /// A page of no items has no successor, or a client would ask for it for ever.
    fn next<'p, T, Id>(&self, page: &'p Page<T, Id>) -> Option<&'p (String, Option<Id>)> {
        page.next.as_ref().filter(|_| self.query.limit > 0)
    }

    fn entry(&self, object: &Object, owner: &Option<Owner>) -> dto::Object {
        dto::Object {
            key: self.show(&object.key),
            size: Some(object.size as i64),
            e_tag: Some(ETag::Strong(object.digest.etag.clone())),
            last_modified: Some(object.modified.into()),
            owner: owner.clone(),
            storage_class: Some(dto::ObjectStorageClass::from_static("STANDARD")),
            checksum_algorithm: object.digest.checksum.as_ref().map(|sum| vec![sum.algorithm.clone().into()]),
            checksum_type: checksum::type_of(&object.digest.checksum),
            restore_status: None,
        }
    }
}

/// A name to sign in with is not for the public.
async fn owner(call: &Call, objects: &[Object]) -> S3Result<Option<Owner>> {
    match objects.first().filter(|_| call.user.is_some()) {
        Some(object) => call.owner(object.owner).await,
        None => Ok(None),
    }
}

pub async fn objects(call: &Call) -> Answer {
    match call.target.query.given("list-type") {
        None | Some("1") => by_marker(call).await,
        Some("2") => by_token(call).await,
        Some(_) => Err(s3_error!(InvalidArgument, "Set list-type to 2, or leave it out.")),
    }
}

async fn by_marker(call: &Call) -> Answer {
    let listing = Listing::of(call, call.target.query.get("marker").unwrap_or(""), "max-keys")?;
    let page =
        call.buckets().list_objects(call.caller(), &call.target.bucket, listing.query).await.or_s3()?;
    let (owner, next) = (owner(call, &page.items).await?, listing.next(&page));
    xml::respond(&ListObjectsOutput {
        name: Some(call.target.bucket.clone()),
        prefix: Some(listing.lightly_encoded_prefix()),
        marker: listing.show(listing.query.after),
        next_marker: next.and_then(|(key, _)| listing.show(key)),
        max_keys: Some(listing.query.limit as i32),
        is_truncated: Some(next.is_some()),
        contents: Some(page.items.iter().map(|object| listing.entry(object, &owner)).collect()),
        common_prefixes: listing.prefixes(&page),
        delimiter: listing.delimiter(),
        encoding_type: listing.encoding(),
        request_charged: None,
    })
}

async fn by_token(call: &Call) -> Answer {
    let parameters = &call.target.query;
    let (token, start) = (parameters.get("continuation-token"), parameters.given("start-after"));
    let after = match token.filter(|token| !token.is_empty()) {
        Some(token) => (BASE64URL_NOPAD
            .decode(token.as_bytes())
            .ok()
            .and_then(|key| String::from_utf8(key).ok()))
        .ok_or_else(|| s3_error!(InvalidArgument, "Give the continuation token of the previous page."))?,
        None => start.unwrap_or("").into(),
    };
    let listing = Listing::of(call, &after, "max-keys")?;
    let page =
        call.buckets().list_objects(call.caller(), &call.target.bucket, listing.query).await.or_s3()?;
    let wants_owner = parameters.get("fetch-owner").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    let owner = if wants_owner { owner(call, &page.items).await? } else { None };
    let next = listing.next(&page);
    xml::respond(&ListObjectsV2Output {
        name: Some(call.target.bucket.clone()),
        prefix: listing.show(listing.query.prefix),
        start_after: start.and_then(|start| listing.show(start)),
        continuation_token: token.map(str::to_owned),
        next_continuation_token: next.map(|(key, _)| BASE64URL_NOPAD.encode(key.as_bytes())),
        max_keys: Some(listing.query.limit as i32),
        key_count: Some((page.items.len() + page.prefixes.len()) as i32),
        is_truncated: Some(next.is_some()),
        contents: Some(page.items.iter().map(|object| listing.entry(object, &owner)).collect()),
        common_prefixes: listing.prefixes(&page),
        delimiter: listing.delimiter(),
        encoding_type: listing.encoding(),
        request_charged: None,
    })
}

pub async fn versions(call: &Call) -> Answer {
    let listing = Listing::of(call, call.target.query.get("key-marker").unwrap_or(""), "max-keys")?;
    let marker = call.target.query.given("version-id-marker");
    if marker.is_some() && listing.query.after.is_empty() {
        return Err(s3_error!(InvalidArgument, "Give key-marker with version-id-marker."));
    }
    let after = marker.map(parse_version).transpose()?;
    let page = call.buckets().list_versions(call.caller(), &call.target.bucket, listing.query, after).await;
    let page = page.or_s3()?;
    let (owner, next) = (owner(call, &page.items).await?, listing.next(&page));
    let output = ListObjectVersionsOutput {
        name: Some(call.target.bucket.clone()),
        prefix: listing.show(listing.query.prefix),
        key_marker: listing.show(listing.query.after),
        version_id_marker: Some(marker.unwrap_or("").into()),
        next_key_marker: next.and_then(|(key, _)| listing.show(key)),
        next_version_id_marker: next.and_then(|(_, version)| Some(version.as_ref()?.to_string())),
        max_keys: Some(listing.query.limit as i32),
        is_truncated: Some(next.is_some()),
        common_prefixes: listing.prefixes(&page),
        delimiter: listing.delimiter(),
        encoding_type: listing.encoding(),
        ..Default::default()
    };
    // Versions and delete markers go in one order, which s3s's two lists would lose.
    xml::respond_with(|writer| {
        writer.element_with_ns("ListVersionsResult", xml::NAMESPACE, |writer| {
            output.serialize_content(writer)?;
            page.items.iter().try_for_each(|object| {
                let dto::Object {
                    key,
                    size,
                    e_tag,
                    last_modified,
                    owner,
                    checksum_algorithm,
                    checksum_type,
                    ..
                } = listing.entry(object, &owner);
                let (version_id, is_latest) = (Some(object.version.to_string()), Some(object.is_latest));
                if object.is_delete_marker {
                    let marker = DeleteMarkerEntry { is_latest, key, last_modified, owner, version_id };
                    return writer.content("DeleteMarker", &marker);
                }
                let version = ObjectVersion {
                    key,
                    version_id,
                    is_latest,
                    size,
                    e_tag,
                    last_modified,
                    owner,
                    checksum_algorithm,
                    checksum_type,
                    storage_class: Some(dto::ObjectVersionStorageClass::from_static("STANDARD")),
                    restore_status: None,
                };
                writer.content("Version", &version)
            })
        })
    })
}

pub async fn uploads(call: &Call) -> Answer {
    let listing = Listing::of(call, call.target.query.get("key-marker").unwrap_or(""), "max-uploads")?;
    let marker = call.target.query.given("upload-id-marker").filter(|_| !listing.query.after.is_empty());
    let after = marker.map(str::parse).transpose();
    let after =
        after.map_err(|_| s3_error!(InvalidArgument, "Take upload-id-marker from the previous page."))?;
    let page = call.buckets().list_uploads(call.caller(), &call.target.bucket, listing.query, after).await;
    let page = page.or_s3()?;
    let mut uploads = Vec::with_capacity(page.items.len());
    for upload in &page.items {
        let owner = if call.user.is_some() { call.owner(upload.initiator).await? } else { None };
        uploads.push(MultipartUpload {
            key: listing.show(&upload.key),
            upload_id: Some(upload.id.to_string()),
            initiated: Some(upload.started.into()),
            initiator: owner.clone().map(multipart::initiator),
            owner,
            storage_class: Some(dto::StorageClass::from_static("STANDARD")),
            checksum_algorithm: upload.checksum.as_ref().map(|sum| sum.algorithm.clone().into()),
            checksum_type: checksum::type_of(&upload.checksum),
        });
    }
    let next = listing.next(&page);
    xml::respond(&ListMultipartUploadsOutput {
        bucket: Some(call.target.bucket.clone()),
        prefix: listing.show(listing.query.prefix),
        key_marker: listing.show(listing.query.after),
        upload_id_marker: Some(marker.unwrap_or("").into()),
        next_key_marker: next.and_then(|(key, _)| listing.show(key)),
        next_upload_id_marker: next.and_then(|(_, id)| Some(id.as_ref()?.to_string())),
        max_uploads: Some(listing.query.limit as i32),
        is_truncated: Some(next.is_some()),
        uploads: Some(uploads),
        common_prefixes: listing.prefixes(&page),
        delimiter: listing.delimiter(),
        encoding_type: listing.encoding(),
        request_charged: None,
    })
}
