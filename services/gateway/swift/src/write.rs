//! PUT, COPY, POST and DELETE of an object.

use bytes::Bytes;
use cuttle_buckets::{Access, Condition, Description, Digest, Object, Writer};
use futures::TryStreamExt;
use http::StatusCode;
use md5::{Digest as _, Md5};

use crate::address::Place;
use crate::bulk;
use crate::call::{Account, Call};
use crate::content::{self, Content};
use crate::manifest::{self, DYNAMIC_MARK, Kind, STATIC_MARK, Wish};
use crate::metadata::Change;
use crate::payload::Payload;
use crate::refusal::{Refusal, Result};
use crate::wire::{Answer, Headers, decode, empty, encode, hex};

/// An object, and the account that it is in.
type Location<'a> = (&'a Account, &'a Place);

/// An object on its way in. Dropping it stores nothing.
struct Upload {
    writer: Writer,
    sum: Md5,
}

impl Upload {
    async fn begin((account, place): Location<'_>, length: Option<u64>) -> Result<Self> {
        Ok(Self { writer: account.buckets.put(account.target(place).await?, length).await?, sum: Md5::new() })
    }

    async fn write(&mut self, data: Bytes) -> Result {
        self.sum.update(&data);
        Ok(self.writer.write(data).await?)
    }

    async fn commit(self, call: &Call, description: Description) -> Result<Object> {
        let etag = hex(self.sum);
        if !description.headers.contains_key(STATIC_MARK) {
            check_etag(call, &etag)?;
        }
        Ok(self.writer.commit(description, Digest { etag, checksum: None }, condition(call)?).await?)
    }
}

pub async fn put(call: &Call, payload: &mut Payload) -> Answer {
    let own = (&call.account, &call.place);
    if let Some(source) = call.headers.text("x-copy-from")? {
        let source = Place::object(&decode(source)?, "X-Copy-From")?;
        return copy(call, payload, (&call.account_in("x-copy-from-account").await?, &source), own).await;
    }
    let (length, description) = (payload.length()?, describe(call, own, Description::default()).await?);
    match call.query.get("multipart-manifest") {
        Some("put") => {
            call.account.container(call.container(), Access::Write).await?;
            let wishes = manifest::parse(&payload.read(manifest::BYTES_MAX).await?)?;
            created(&put_manifest(call, own, wishes, description).await?)
        }
        Some(_) => Err(Refusal::bad("multipart-manifest=get is for a copy; give X-Copy-From, or use `put`")),
        None => {
            let mut upload = Upload::begin(own, length).await?;
            while let Some(data) = payload.next().await? {
                upload.write(data).await?;
            }
            created(&upload.commit(call, description).await?)
        }
    }
}

async fn put_manifest(
    call: &Call,
    (account, place): Location<'_>,
    wishes: Vec<Wish>,
    mut description: Description,
) -> Result<Object> {
    if description.headers.contains_key(DYNAMIC_MARK) {
        return Err(both_kinds());
    }
    let segments = manifest::resolve(account, place, wishes).await?;
    let (size, etag) = manifest::summary(&segments);
    check_etag(call, &etag)?;
    description.headers.insert(STATIC_MARK.into(), format!("{size} {etag}"));
    let text = serde_json::to_vec(&segments).expect("its keys are text");
    let mut upload = Upload::begin((account, place), Some(text.len() as u64)).await?;
    upload.write(text.into()).await?;
    upload.commit(call, description).await
}

pub async fn copy_to(call: &Call, payload: &mut Payload) -> Answer {
    let place = Place::object(&decode(call.headers.text("destination")?.unwrap_or(""))?, "Destination")?;
    let account = call.account_in("destination-account").await?;
    copy(call, payload, (&call.account, &call.place), (&account, &place)).await
}

/// The copy of a large object holds its data, unless `?multipart-manifest=get` asks for the manifest.
async fn copy(
    call: &Call,
    payload: &mut Payload,
    (origin, source): Location<'_>,
    to: Location<'_>,
) -> Answer {
    if call.query.get("multipart-manifest") == Some("put") || payload.read(0).await.is_err() {
        return Err(Refusal::bad("a copy takes no body; send an empty one"));
    }
    let reader = origin.buckets.get(origin.target(source).await?, None).await?;
    let (original, keeps_manifest) = (reader.object().clone(), call.query.has("multipart-manifest"));
    let mut inherited = original.description.clone();
    if call.headers.is_on("x-fresh-metadata")? {
        inherited.metadata.clear();
        inherited.headers.retain(|name, _| name == "content-type" || name == DYNAMIC_MARK);
    }
    inherited.headers.retain(|name, _| name != STATIC_MARK && (keeps_manifest || name != DYNAMIC_MARK));
    let description = describe(call, to, inherited).await?;

    let object = match Kind::of(&original)? {
        Kind::Static { .. } if keeps_manifest => {
            let wishes = manifest::read(reader).await?.into_iter().map(Wish::from).collect();
            put_manifest(call, to, wishes, description).await?
        }
        Kind::Plain => {
            check_etag(call, &original.digest.etag)?;
            origin.buckets.copy(reader, to.0.target(to.1).await?, description, condition(call)?).await?
        }
        _ => {
            let content =
                if keeps_manifest { Content::raw(reader) } else { Content::of(origin, reader).await? };
            let (size, mut upload) = (content.size, Upload::begin(to, Some(content.size)).await?);
            let mut data = content.stream(origin, 0..size).await?;
            while let Some(piece) = data.try_next().await? {
                upload.write(piece).await?;
            }
            upload.commit(call, description).await?
        }
    };
    let mut response = created(&object)?;
    response.headers_mut().put("x-copied-from", encode(&source.path()));
    response.headers_mut().put("x-copied-from-last-modified", httpdate::fmt_http_date(original.modified));
    Ok(response)
}

/// Replaces the metadata and the content headers. The type, a manifest's mark and S3's tags stay unless given.
pub async fn post(call: &Call) -> Answer {
    let (account, target) = (&call.account, call.account.target(&call.place).await?);
    let mut wanted = describe(call, (account, &call.place), Description::default()).await?;
    if call.headers.text("content-type")?.is_none() && !call.headers.is_on("x-detect-content-type")? {
        wanted.headers.remove("content-type");
    }
    let clashes = |stored: &Description| {
        stored.headers.contains_key(STATIC_MARK) && wanted.headers.contains_key(DYNAMIC_MARK)
    };
    let change = |stored: &mut Description| {
        if !clashes(stored) {
            stored
                .headers
                .retain(|name, _| ["content-type", STATIC_MARK, DYNAMIC_MARK].contains(&name.as_str()));
            stored.headers.extend(wanted.headers.clone());
            stored.metadata.clone_from(&wanted.metadata);
        }
    };
    let object = account.buckets.describe(target, None, change).await?;
    if clashes(&object.description) { Err(both_kinds()) } else { Ok(empty(StatusCode::ACCEPTED)) }
}

pub async fn delete(call: &Call) -> Answer {
    let account = &call.account;
    if !call.query.has("multipart-manifest") {
        return remove(account, &call.place).await.map(|()| empty(StatusCode::NO_CONTENT));
    }
    account.container(call.container(), Access::Delete).await?;
    let (target, mut segments) = (account.target(&call.place).await?, Vec::new());
    let reader = account.buckets.get(target, None).await?;
    let (etag, mut report) = (reader.object().digest.etag.clone(), bulk::Report::new(call)?);
    if matches!(Kind::of(reader.object())?, Kind::Static { .. }) {
        segments.extend(manifest::read(reader).await?.iter().map(|segment| Place::split(&segment.name)));
    }
    // Clients read only the status of this answer. The manifest stays, so that the delete can be repeated.
    report.remove(account, segments).await;
    report.first_failure()?;
    // What replaced the manifest meanwhile has segments of its own.
    account.buckets.delete(target, None, Condition::Matches(etag)).await?;
    report.deleted += 1;
    Ok(report.respond())
}

pub async fn remove(account: &Account, place: &Place) -> Result {
    // With no condition, a name that was never used would get a delete marker.
    account.buckets.delete(account.target(place).await?, None, Condition::Exists).await?;
    Ok(())
}

/// Lays what the request says of an object over `description`.
async fn describe(
    call: &Call,
    (account, place): Location<'_>,
    mut description: Description,
) -> Result<Description> {
    let change = Change::parse(&call.headers, "object")?;
    change.apply(&mut description.metadata);
    change.outcome()?;
    for name in content::HEADERS.into_iter().chain([DYNAMIC_MARK]) {
        if let Some(value) = call.headers.text(name)? {
            description.headers.insert(name.into(), value.into());
        }
    }
    if call.headers.is_on("x-detect-content-type")? || !description.headers.contains_key("content-type") {
        let guess = mime_guess::from_path(&place.key).first_or_octet_stream();
        description.headers.insert("content-type".into(), guess.to_string());
    }
    if let Some(mark) = description.headers.get(DYNAMIC_MARK) {
        manifest::check_prefix(account, mark).await?;
    }
    description.check()?;
    Ok(description)
}

/// The guard has refused every other.
fn condition(call: &Call) -> Result<Condition> {
    Ok(call.headers.text("if-none-match")?.map_or(Condition::Always, |_| Condition::Absent))
}

fn check_etag(call: &Call, found: &str) -> Result {
    if call.headers.text("etag")?.is_none_or(|etag| etag.trim_matches('"').eq_ignore_ascii_case(found)) {
        return Ok(());
    }
    let message = "the data does not match its ETag; nothing was stored, so send it again";
    Err(Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, message))
}

fn both_kinds() -> Refusal {
    Refusal::bad("a static large object cannot be dynamic too; leave out X-Object-Manifest")
}

fn created(object: &Object) -> Answer {
    let mut response = empty(StatusCode::CREATED);
    match Kind::of(object)? {
        Kind::Static { etag, .. } => response.headers_mut().put("etag", format!("\"{etag}\"")),
        _ => response.headers_mut().put("etag", &object.digest.etag),
    }
    response.headers_mut().put("last-modified", httpdate::fmt_http_date(object.modified));
    Ok(response)
}
