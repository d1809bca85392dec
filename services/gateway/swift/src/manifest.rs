//! Large objects, whose data lies in other objects of the same account.
//!
//! A static one stores its list of segments as its data, and a dynamic one names their prefix. Either has a
//! mark among its stored headers, which S3 cannot set.
//!
//! Invariant: whoever makes a manifest may read its segments. Otherwise a temporary URL, which reads as the
//! owner, would show a grantee what was not granted.

use cuttle_buckets::{Access, Object, PAGE_ITEMS_MAX, Query, Reader};
use futures::{StreamExt, TryStreamExt, stream};
use http::StatusCode;
use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};

use crate::address::Place;
use crate::call::Account;
use crate::refusal::{Refusal, Result};
use crate::wire::{decode, hex};

/// Its value is the whole's size and ETag, with a space between.
pub const STATIC_MARK: &str = "x-static-large-object";
/// Its value is `CONTAINER/PREFIX`, percent-encoded, as it was sent.
pub const DYNAMIC_MARK: &str = "x-object-manifest";
pub const SEGMENTS_MAX: usize = 1000;
pub const DYNAMIC_SEGMENTS_MAX: usize = 10_000;
pub const BYTES_MAX: usize = 8 << 20;
const CHECKS_AT_ONCE: usize = 16;

pub enum Kind {
    Plain,
    /// Uploaded in parts through S3. Its ETag is no MD5, and Swift's clients expect that only of a large
    /// object, so it passes for a static one without segments.
    Parts,
    Static {
        size: u64,
        etag: String,
    },
    /// The key is the segments' prefix.
    Dynamic(Place),
}

/// As it is stored, and as `?multipart-manifest=get` shows it.
#[derive(Clone, Deserialize, Serialize)]
pub struct Segment {
    /// `/CONTAINER/OBJECT`.
    pub name: String,
    pub hash: String,
    pub bytes: u64,
}

/// A segment as a client names it. What it says besides the path must hold.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Wish {
    path: String,
    etag: Option<String>,
    size_bytes: Option<Size>,
}

#[derive(Deserialize, Serialize)]
#[serde(untagged)]
enum Size {
    Number(u64),
    Text(String),
}

impl Kind {
    pub fn of(object: &Object) -> Result<Self> {
        let headers = &object.description.headers;
        if let Some(mark) = headers.get(STATIC_MARK) {
            let (size, etag) = mark.split_once(' ').ok_or_else(unreadable)?;
            Ok(Self::Static { size: size.parse().map_err(|_| unreadable())?, etag: etag.into() })
        } else if let Some(mark) = headers.get(DYNAMIC_MARK) {
            Ok(Self::Dynamic(Place::split(&decode(mark)?)))
        } else {
            Ok(if object.parts > 0 { Self::Parts } else { Self::Plain })
        }
    }
}

impl From<Segment> for Wish {
    fn from(segment: Segment) -> Self {
        Self { path: segment.name, etag: Some(segment.hash), size_bytes: Some(Size::Number(segment.bytes)) }
    }
}

/// The size and the ETag of the whole.
pub fn summary(segments: &[Segment]) -> (u64, String) {
    let sum = segments.iter().fold(Md5::new(), |sum, segment| sum.chain_update(&segment.hash));
    (segments.iter().fold(0, |size, segment| segment.bytes.saturating_add(size)), hex(sum))
}

pub fn parse(body: &[u8]) -> Result<Vec<Wish>> {
    let wishes: Vec<Wish> = serde_json::from_slice(body).map_err(|error| {
        let cause = error.to_string();
        Refusal::bad(format!("the manifest is not valid ({cause:.160}); list each path, etag and size_bytes"))
    })?;
    match wishes.len() {
        0 => Err(Refusal::bad("the manifest is empty; list at least one segment")),
        1..=SEGMENTS_MAX => Ok(wishes),
        _ => {
            let message = format!("a manifest has at most {SEGMENTS_MAX} segments; make them larger");
            Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, message))
        }
    }
}

/// Looks at each segment of the manifest that is to be stored at `own`.
pub async fn resolve(account: &Account, own: &Place, wishes: Vec<Wish>) -> Result<Vec<Segment>> {
    stream::iter(wishes).map(|wish| check(account, own, wish)).buffered(CHECKS_AT_ONCE).try_collect().await
}

async fn check(account: &Account, own: &Place, wish: Wish) -> Result<Segment> {
    let place = Place::object(&wish.path, "a segment's path")?;
    let name = format!("/{}", place.path());
    let refuse = |fault: &str| Refusal::bad(format!("segment {name:.1300}: {fault}"));
    let found = async { Ok::<_, Refusal>(account.buckets.head(account.target(&place).await?, None).await?) };
    let object =
        found.await.map_err(|it| if it.status.is_server_error() { it } else { refuse(&it.message) })?;
    let has_size = |size| match size {
        Size::Number(size) => size == object.size,
        Size::Text(size) => size.parse() == Ok(object.size),
    };
    if place == *own {
        Err(refuse("the manifest would replace it; store that under another name"))
    } else if !matches!(Kind::of(&object)?, Kind::Plain | Kind::Parts) {
        Err(refuse("a large object as a segment is not supported; list its own segments"))
    } else if wish.etag.is_some_and(|etag| etag.trim_matches('"') != object.digest.etag) {
        Err(refuse("it has another ETag; upload it again"))
    } else if !wish.size_bytes.is_none_or(has_size) {
        Err(refuse("it has another size; upload it again"))
    } else {
        Ok(Segment { name, hash: object.digest.etag, bytes: object.size })
    }
}

/// Checks the value of a new dynamic mark.
pub async fn check_prefix(account: &Account, mark: &str) -> Result {
    let prefix = Place::object(&decode(mark)?, "X-Object-Manifest")?;
    for access in [Access::List, Access::Read] {
        let found = account.container(&prefix.container, access).await;
        // The owner may make the container later, and will be able to read whatever it holds.
        if found.as_ref().is_err_and(|it| it.status != StatusCode::NOT_FOUND || account.owner().is_err()) {
            found?;
        }
    }
    Ok(())
}

/// The segments of a static manifest.
pub async fn read(reader: Reader) -> Result<Vec<Segment>> {
    let size = reader.object().size;
    let pieces: Vec<_> = reader.stream(0..size).try_collect().await?;
    serde_json::from_slice(&pieces.concat()).map_err(|_| unreadable())
}

/// The segments of a dynamic manifest, as they are now.
pub async fn list(account: &Account, prefix: &Place) -> Result<Vec<Segment>> {
    let (target, mut segments, mut next) = (account.target(prefix).await?, Vec::new(), Some(String::new()));
    while let Some(after) = &next {
        let query = Query { prefix: target.key, delimiter: "", after, limit: PAGE_ITEMS_MAX };
        let page = account.buckets.list_objects(target.caller, target.bucket, query).await?;
        for object in page.items {
            let name = format!("/{}/{}", target.bucket, object.key);
            if matches!(Kind::of(&object)?, Kind::Static { .. }) {
                let message =
                    format!("segment {name} is a large object, which is not supported; move it away");
                return Err(Refusal::new(StatusCode::CONFLICT, message));
            }
            segments.push(Segment { name, hash: object.digest.etag, bytes: object.size });
        }
        if segments.len() > DYNAMIC_SEGMENTS_MAX {
            let message = format!("the object has over {DYNAMIC_SEGMENTS_MAX} segments; make them larger");
            return Err(Refusal::new(StatusCode::CONFLICT, message));
        }
        next = page.next.map(|(last, _)| last);
    }
    Ok(segments)
}

fn unreadable() -> Refusal {
    cuttle_buckets::BucketError::Unreadable { what: "manifest" }.into()
}
