//! Uploads in parts: their start, their parts, and their end.

use cuttle_buckets::{Access, Checksum, Digest, PAGE_ITEMS_MAX, Part, Upload, UploadId};
use http::{HeaderMap, StatusCode};
use s3s::dto::{
    self, CompleteMultipartUploadOutput, CompletedMultipartUpload, CompletedPart,
    CreateMultipartUploadOutput, ETag, Initiator, ListPartsOutput,
};
use s3s::{S3Result, s3_error};

use crate::call::{Answer, Call, empty};
use crate::checksum::{self, Algorithm, Sums, with_checksum};
use crate::errors::OrS3;
use crate::headers::Headers;
use crate::payload::{LIST_BYTES_MAX, Payload};
use crate::target::number;
use crate::{acl, conditions, description, write, xml};

pub fn upload_id(call: &Call) -> S3Result<UploadId> {
    call.target.query.get("uploadId").unwrap_or("").parse::<UploadId>().or_s3()
}

pub fn part_number(call: &Call) -> S3Result<u32> {
    number("partNumber", call.target.query.get("partNumber").unwrap_or(""))
}

pub async fn create(call: &Call) -> Answer {
    let (description, sum) = (description::parse(&call.headers)?, chosen_checksum(&call.headers)?);
    acl::check_for_object(call).await?;
    let id = call.buckets().create_upload(call.object(), description, sum.clone()).await.or_s3()?;
    let mut response = xml::respond(&CreateMultipartUploadOutput {
        bucket: Some(call.target.bucket.clone()),
        key: Some(call.target.key.clone()),
        upload_id: Some(id.to_string()),
        ..Default::default()
    })?;
    checksum::put_type(response.headers_mut(), &sum);
    if let Some(sum) = sum {
        response.headers_mut().put("x-amz-checksum-algorithm", sum.algorithm);
    }
    Ok(response)
}

fn chosen_checksum(headers: &HeaderMap) -> S3Result<Option<Checksum>> {
    let (algorithm, is_composite) = match (Algorithm::chosen(headers)?, headers.text("x-amz-checksum-type")?)
    {
        (None, None) => return Ok(None),
        (Some(algorithm), None) => (algorithm, algorithm != Algorithm::Crc64Nvme),
        (Some(algorithm), Some("FULL_OBJECT")) if algorithm.is_crc() => (algorithm, false),
        (Some(algorithm), Some("COMPOSITE")) if algorithm != Algorithm::Crc64Nvme => (algorithm, true),
        _ => {
            let rule = "FULL_OBJECT with a CRC, or COMPOSITE with any algorithm but CRC64NVME";
            return Err(s3_error!(InvalidRequest, "Give x-amz-checksum-type as {rule}."));
        }
    };
    Ok(Some(algorithm.checksum(String::new(), is_composite)))
}

pub async fn put_part(call: &Call, payload: &mut Payload) -> Answer {
    let (id, number, sums) = (upload_id(call)?, part_number(call)?, Sums::expecting(&call.headers)?);
    let length = write::length(call, payload)?;
    let mut writer = call.buckets().put_part(call.object(), id, number, length).await.or_s3()?;
    let mut body = payload.checked(sums.storing(writer.upload().checksum.as_ref().and_then(Algorithm::of)));
    while let Some(data) = body.next().await? {
        writer.write(data).await.or_s3()?;
    }
    let part = writer.commit(body.finish().await?).await.or_s3()?;
    let mut response = empty(StatusCode::OK);
    response.headers_mut().put_etag(&part.digest.etag);
    checksum::put_value(response.headers_mut(), &part.digest.checksum);
    Ok(response)
}

pub async fn list_parts(call: &Call) -> Answer {
    let after: u16 = call.target.query.number("part-number-marker")?.unwrap_or(0);
    let limit = call.target.query.number("max-parts")?.unwrap_or(PAGE_ITEMS_MAX).min(PAGE_ITEMS_MAX);
    let listed = call.buckets().list_parts(call.object(), upload_id(call)?, after.into(), limit).await;
    let (upload, parts, more) = listed.or_s3()?;
    let owner = call.owner(upload.initiator).await?;
    let shown = |part: &Part| {
        let shown = dto::Part {
            part_number: Some(part.number as i32),
            size: Some(part.size as i64),
            e_tag: Some(ETag::Strong(part.digest.etag.clone())),
            last_modified: Some(part.modified.into()),
            ..Default::default()
        };
        with_checksum!(&part.digest.checksum, shown)
    };
    xml::respond(&ListPartsOutput {
        bucket: Some(call.target.bucket.clone()),
        key: Some(upload.key),
        upload_id: Some(upload.id.to_string()),
        part_number_marker: Some(after.into()),
        next_part_number_marker: Some(parts.last().map_or(after.into(), |part| part.number as i32)),
        max_parts: Some(limit as i32),
        is_truncated: Some(more),
        parts: Some(parts.iter().map(shown).collect()),
        initiator: owner.clone().map(initiator),
        owner,
        storage_class: Some(dto::StorageClass::from_static("STANDARD")),
        checksum_type: checksum::type_of(&upload.checksum),
        checksum_algorithm: upload.checksum.map(|sum| sum.algorithm.into()),
        ..Default::default()
    })
}

pub fn initiator(owner: dto::Owner) -> Initiator {
    Initiator { id: owner.id, display_name: owner.display_name }
}

pub async fn complete(call: &Call, payload: &mut Payload) -> Answer {
    let (id, condition) = (upload_id(call)?, conditions::of_change(&call.headers)?);
    call.bucket(Access::Write).await?;
    let body = payload.read(LIST_BYTES_MAX, Sums::expecting_md5(&call.headers)?).await?;
    let claimed =
        xml::parse::<CompletedMultipartUpload>(&body)?.parts.ok_or_else(|| xml::malformed("no Part"))?;
    let name = |part: &CompletedPart| {
        Some((part.part_number?.try_into().ok()?, part.e_tag.as_ref()?.value().into()))
    };
    let names: Option<Vec<(u32, String)>> = claimed.iter().map(name).collect();
    let names = names.ok_or_else(|| xml::malformed("each Part needs a PartNumber and an ETag"))?;

    let digest = |upload: &Upload, parts: &[Part]| digest(&call.headers, &claimed, upload, parts);
    let object =
        call.buckets().complete_upload(call.object(), id, &names, condition, digest).await.or_s3()??;
    let output = CompleteMultipartUploadOutput {
        location: Some(call.url()?),
        bucket: Some(call.target.bucket.clone()),
        key: Some(call.target.key.clone()),
        e_tag: Some(ETag::Strong(object.digest.etag.clone())),
        checksum_type: checksum::type_of(&object.digest.checksum),
        ..Default::default()
    };
    let mut response = xml::respond(&with_checksum!(&object.digest.checksum, output))?;
    response.headers_mut().put_version(&object);
    Ok(response)
}

/// The object's ETag and checksum, if its parts are what the request says that they are.
fn digest(
    headers: &HeaderMap,
    claimed: &[CompletedPart],
    upload: &Upload,
    parts: &[Part],
) -> S3Result<Digest> {
    for (claim, part) in claimed.iter().zip(parts) {
        let CompletedPart {
            checksum_crc32: crc32, checksum_crc32c: crc32c, checksum_crc64nvme: crc64, ..
        } = claim;
        let values = [crc32, crc32c, crc64, &claim.checksum_sha1, &claim.checksum_sha256];
        let differs = |(algorithm, value): (Algorithm, &Option<String>)| {
            value.as_deref().is_some_and(|value| !value.is_empty() && Some(value) != sum_of(part, algorithm))
        };
        if Algorithm::ALL.into_iter().zip(values).any(differs) {
            return Err(s3_error!(InvalidPart, "Part {} has another checksum. List the parts.", part.number));
        }
    }
    const SIZE: &str = "x-amz-mp-object-size";
    let size: u64 = parts.iter().map(|part| part.size).sum();
    if headers.text(SIZE)?.map(|value| number::<u64>(SIZE, value)).transpose()?.is_some_and(|it| it != size) {
        return Err(s3_error!(InvalidRequest, "The parts have {size} bytes, which is not what {SIZE} says."));
    }
    let etag = checksum::multipart_etag(parts.iter().map(|part| part.digest.etag.as_str()));
    Ok(Digest { etag, checksum: object_checksum(headers, upload, parts)? })
}

fn sum_of(part: &Part, algorithm: Algorithm) -> Option<&str> {
    part.digest
        .checksum
        .as_ref()
        .filter(|sum| sum.algorithm == algorithm.name())
        .map(|sum| sum.value.as_str())
}

fn object_checksum(headers: &HeaderMap, upload: &Upload, parts: &[Part]) -> S3Result<Option<Checksum>> {
    let (given, kind) = (Algorithm::given(headers)?, headers.text("x-amz-checksum-type")?);
    let chosen = upload.checksum.as_ref().and_then(|sum| Some((Algorithm::of(sum)?, sum.is_composite)));
    let implied =
        given.map(|(algorithm, value)| (algorithm, value.contains('-') || kind == Some("COMPOSITE")));
    let Some((algorithm, is_composite)) = chosen.or(implied) else { return Ok(None) };

    let other =
        || s3_error!(InvalidRequest, "Give the checksum's algorithm and type that the upload began with.");
    let sums: Option<Vec<_>> = parts.iter().map(|part| Some((sum_of(part, algorithm)?, part.size))).collect();
    let sum = algorithm.combine(is_composite, &sums.ok_or_else(other)?)?;
    match given {
        _ if kind.is_some_and(|kind| kind != checksum::type_name(&sum)) => Err(other()),
        Some((of, _)) if of != algorithm => Err(other()),
        // The count after a composite checksum may be left out.
        Some((_, value)) if value != sum.value && Some(value) != sum.value.split('-').next() => {
            Err(algorithm.mismatch())
        }
        _ => Ok(Some(sum)),
    }
}

pub async fn abort(call: &Call) -> Answer {
    call.buckets().abort_upload(call.object(), upload_id(call)?).await.or_s3()?;
    Ok(empty(StatusCode::NO_CONTENT))
}
