//! An object's data, whether it is its own or that of its segments.
//!
//! Invariant: a large object's stream gives the bytes that its size and ETag stand for, or breaks off.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use cuttle_buckets::{Object, Reader};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use http::StatusCode;

use crate::address::Place;
use crate::call::Account;
use crate::manifest::{self, Kind, Segment};
use crate::refusal::{Refusal, Result};

/// Stored with an object and given back, as S3 does.
pub const HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];

pub type Data = BoxStream<'static, Result<Bytes>>;

pub struct Content {
    pub size: u64,
    pub etag: String,
    source: Source,
}

enum Source {
    Own(Box<Reader>),
    /// Read only if the data is wanted.
    Manifest(Box<Reader>),
    Segments(Vec<Segment>),
}

impl Content {
    /// What is stored under the object's name, even if that is a manifest.
    pub fn raw(reader: Reader) -> Self {
        let Object { size, digest, .. } = reader.object();
        Self { size: *size, etag: digest.etag.clone(), source: Source::Own(reader.into()) }
    }

    pub async fn of(account: &Account, reader: Reader) -> Result<Self> {
        Ok(match Kind::of(reader.object())? {
            Kind::Plain | Kind::Parts => Self::raw(reader),
            Kind::Static { size, etag } => Self { size, etag, source: Source::Manifest(reader.into()) },
            Kind::Dynamic(prefix) => {
                let segments = manifest::list(account, &prefix).await?;
                let (size, etag) = manifest::summary(&segments);
                Self { size, etag, source: Source::Segments(segments) }
            }
        })
    }

    /// Opens the first segment at once, while a failure can still have a status.
    pub async fn stream(self, account: &Account, range: Range<u64>) -> Result<Data> {
        let segments = match self.source {
            _ if range.is_empty() => return Ok(stream::empty().boxed()),
            Source::Own(reader) => return Ok(reader.stream(range).err_into().boxed()),
            Source::Manifest(reader) => manifest::read(*reader).await?,
            Source::Segments(segments) => segments,
        };
        let account = account.clone();
        let mut opened = stream::iter(cut(segments, range))
            .then(move |(segment, range)| open(account.clone(), segment, range))
            .boxed();
        let first = opened.try_next().await?;
        Ok(stream::iter(first.map(Ok)).chain(opened).try_flatten().boxed())
    }
}

/// The segments that a range touches, each with its own share of it.
fn cut(segments: Vec<Segment>, range: Range<u64>) -> Vec<(Segment, Range<u64>)> {
    let mut offset = 0_u64;
    let share = |segment: Segment| {
        let [start, end] = [range.start, range.end].map(|at| at.saturating_sub(offset).min(segment.bytes));
        offset = offset.saturating_add(segment.bytes);
        (start < end).then_some((segment, start..end))
    };
    segments.into_iter().filter_map(share).collect()
}

async fn open(account: Account, segment: Segment, range: Range<u64>) -> Result<Data> {
    let place = Place::split(&segment.name);
    let found = async { Ok::<_, Refusal>(account.buckets.get(account.target(&place).await?, None).await?) };
    match found.await {
        Ok(reader)
            if reader.object().digest.etag == segment.hash && reader.object().size == segment.bytes =>
        {
            Ok(reader.stream(range).err_into().boxed())
        }
        Err(refusal) if refusal.status != StatusCode::NOT_FOUND => Err(refusal),
        _ => {
            let message = format!("segment {} is gone or has changed; upload the object again", segment.name);
            Err(Refusal::new(StatusCode::CONFLICT, message))
        }
    }
}

/// For a stream whose answer has begun. The client sees a body that is too short.
pub fn cut_off(refusal: Refusal) -> io::Error {
    tracing::warn!(cause = refusal.message, "a Swift download was cut off");
    io::Error::other(refusal.message)
}

pub fn type_of(object: &Object) -> &str {
    object.description.headers.get("content-type").map_or("application/octet-stream", String::as_str)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_range_is_cut_into_exactly_its_bytes() {
        let (whole, pieces) = ("abcdefg", ["abc", "", "d", "efg", ""]);
        let segment =
            |text: &str| Segment { name: text.into(), hash: String::new(), bytes: text.len() as u64 };
        for end in 0..=whole.len() {
            for start in 0..=end {
                let shares = cut(pieces.map(segment).into(), start as u64..end as u64);
                assert!(shares.iter().all(|(_, range)| !range.is_empty()));
                let texts =
                    shares.iter().map(|(it, range)| &it.name[range.start as usize..range.end as usize]);
                assert_eq!(texts.collect::<String>(), whole[start..end]);
            }
        }
    }
}
