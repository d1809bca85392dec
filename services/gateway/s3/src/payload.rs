//! A request's body, decoded and checked against its length, its signatures and its checksums.
//!
//! Invariant: storing takes a [`Digest`], and [`Checked::finish`] gives one only for a whole body that passed
//! every check.

use std::error::Error;
use std::io;

use bytes::{Bytes, BytesMut};
use cuttle_buckets::Digest;
use cuttle_edge::Body;
use data_encoding::HEXLOWER_PERMISSIVE;
use http::HeaderMap;
use http_body::Body as _;
use http_body_util::BodyExt;
use s3s::{S3Error, S3Result, s3_error};

use crate::checksum::Sums;
use crate::chunked::{Chain, Decoder};
use crate::headers::Headers;
use crate::summing::Summing;
use crate::target::number;

/// Holds 10,000 parts with their checksums, or 1,000 keys.
pub const LIST_BYTES_MAX: usize = 4 << 20;
/// Holds an ACL, tags or a bucket's rules.
pub const SETTING_BYTES_MAX: usize = 128 << 10;
/// How much of a refused body is read, so that its sender gets to see the answer and keeps its connection.
const DISCARD_BYTES_MAX: u64 = 16 << 20;
const CONTENT_SHA256: &str = "x-amz-content-sha256";

pub struct Payload {
    body: Body,
    progress: Progress,
    decoder: Option<Decoder>,
    undecoded: Bytes,
    length: Option<u64>,
    received: u64,
    /// The SHA-256 that was signed.
    hash: Option<Vec<u8>>,
    trailer: Option<(String, String)>,
}

/// A body that is being summed as it is read.
pub struct Checked<'a> {
    payload: &'a mut Payload,
    summing: Summing,
}

impl Checked<'_> {
    pub async fn next(&mut self) -> S3Result<Option<Bytes>> {
        let Some(data) = self.payload.next_unsummed().await? else { return Ok(None) };
        self.summing.add(&data).await?;
        Ok(Some(data))
    }

    /// Called once [`Self::next`] has reported the end.
    pub async fn finish(self) -> S3Result<Digest> {
        assert!(self.payload.has_ended(), "a body is finished before its end");
        let trailer = self.payload.trailer.as_ref().map(|(name, value)| (name.as_str(), value.as_str()));
        self.summing.end().await?.finish(trailer)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Unread,
    Begun,
    Ended,
    Broken,
}

impl Payload {
    pub fn new(body: Body) -> Self {
        let (length, undecoded) = (body.size_hint().exact(), Bytes::new());
        let progress = if body.is_end_stream() { Progress::Ended } else { Progress::Unread };
        Self { body, progress, decoder: None, undecoded, length, received: 0, hash: None, trailer: None }
    }

    pub fn has_signed_chunks(headers: &HeaderMap) -> bool {
        headers.get(CONTENT_SHA256).is_some_and(|form| form.as_bytes().starts_with(b"STREAMING-AWS4"))
    }

    /// Learns the body's form from the headers.
    pub fn expect(&mut self, headers: &HeaderMap, chain: Option<Chain>) -> S3Result {
        let chain = match headers.text(CONTENT_SHA256)? {
            None | Some("UNSIGNED-PAYLOAD") => return Ok(()),
            Some("STREAMING-UNSIGNED-PAYLOAD-TRAILER") => None,
            Some("STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER")
                if chain.is_some() =>
            {
                chain
            }
            Some(hash) => {
                let hash = HEXLOWER_PERMISSIVE.decode(hash.as_bytes()).ok().filter(|hash| hash.len() == 32);
                let hash = hash.ok_or_else(|| {
                    s3_error!(
                        InvalidArgument,
                        "Set {CONTENT_SHA256} to the body's hash, or UNSIGNED-PAYLOAD."
                    )
                })?;
                self.hash = Some(hash);
                return Ok(());
            }
        };
        let name = "x-amz-decoded-content-length";
        self.length = headers.text(name)?.map(|length| number(name, length)).transpose()?;
        self.decoder = Some(Decoder::new(chain));
        Ok(())
    }

    /// Of the data, if the sender has said.
    pub fn length(&self) -> Option<u64> {
        self.length
    }

    pub fn has_ended(&self) -> bool {
        self.progress == Progress::Ended
    }

    pub fn checked(&mut self, sums: Sums) -> Checked<'_> {
        Checked { summing: Summing::new(sums.signed(self.hash.take())), payload: self }
    }

    /// Only for a form, whose checksums are those of its file and not of the body.
    pub async fn next_unsummed(&mut self) -> S3Result<Option<Bytes>> {
        let Some(data) = self.decoded().await? else { return self.finish().map(|()| None) };
        self.received += data.len() as u64;
        if self.length.is_some_and(|length| self.received > length) {
            return Err(s3_error!(IncompleteBody, "The body is longer than its declared length."));
        }
        Ok(Some(data))
    }

    /// Reads a whole document, and verifies the checksums that `sums` expects.
    pub async fn read(&mut self, limit: usize, sums: Sums) -> S3Result<Bytes> {
        let too_long = || s3_error!(MaxMessageLengthExceeded, "This operation takes at most {limit} bytes.");
        if self.length.is_some_and(|length| length > limit as u64) {
            return Err(too_long());
        }
        let (mut whole, mut body) = (BytesMut::new(), self.checked(sums));
        while let Some(data) = body.next().await? {
            if whole.len() + data.len() > limit {
                return Err(too_long());
            }
            whole.extend_from_slice(&data);
        }
        body.finish().await?;
        Ok(whole.freeze())
    }

    pub async fn read_setting(&mut self, headers: &HeaderMap) -> S3Result<Bytes> {
        self.read(SETTING_BYTES_MAX, Sums::expecting(headers)?).await
    }

    /// Reads what is left, if that is little. Returns whether the connection can take another request.
    pub async fn discard(&mut self, waits_to_send: bool) -> bool {
        let is_long = self.body.size_hint().lower() > DISCARD_BYTES_MAX;
        let mut discarded = 0;
        if !(is_long || waits_to_send && self.progress == Progress::Unread) {
            while discarded <= DISCARD_BYTES_MAX
                && let Ok(Some(data)) = self.raw().await
            {
                discarded += data.len() as u64;
            }
        }
        self.has_ended()
    }

    async fn decoded(&mut self) -> S3Result<Option<Bytes>> {
        loop {
            let Some(decoder) = &mut self.decoder else { return self.raw().await };
            if let Some(data) = decoder.decode(&mut self.undecoded)? {
                return Ok(Some(data));
            }
            let Some(more) = self.raw().await? else { return Ok(None) };
            self.undecoded = more;
        }
    }

    async fn raw(&mut self) -> S3Result<Option<Bytes>> {
        loop {
            match self.progress {
                Progress::Ended => return Ok(None),
                Progress::Broken => return Err(short()),
                Progress::Unread | Progress::Begun => self.progress = Progress::Begun,
            }
            match self.body.frame().await.map(|frame| frame.map(|frame| frame.into_data())) {
                None => self.progress = Progress::Ended,
                Some(Ok(Ok(data))) => return Ok(Some(data)),
                Some(Ok(Err(_))) => {} // HTTP's own trailers mean nothing to S3.
                Some(Err(error)) => {
                    self.progress = Progress::Broken;
                    if timed_out(&error) {
                        return Err(s3_error!(RequestTimeout, "The body stopped arriving. Send it again."));
                    }
                }
            }
        }
    }

    fn finish(&mut self) -> S3Result {
        if let Some(decoder) = self.decoder.take() {
            self.trailer = decoder.finish()?;
        }
        if self.length.is_some_and(|length| self.received != length) {
            return Err(short());
        }
        Ok(())
    }
}

fn short() -> S3Error {
    s3_error!(IncompleteBody, "The body ended before its declared length. Send it again.")
}

fn timed_out(error: &(dyn Error + 'static)) -> bool {
    let mut causes = std::iter::successors(Some(error), |&error| error.source());
    causes
        .any(|cause| cause.downcast_ref::<io::Error>().is_some_and(|io| io.kind() == io::ErrorKind::TimedOut))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::errors::code;
    use crate::headers::of;

    const ABC_SHA256: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    const STREAMING: (&str, &str) = (CONTENT_SHA256, "STREAMING-UNSIGNED-PAYLOAD-TRAILER");
    const TRAILER: (&str, &str) = ("x-amz-trailer", "x-amz-checksum-crc32");
    const CHUNKS: &str = "3\r\nabc\r\n0\r\nx-amz-checksum-crc32:NSRBwg==\r\n\r\n";

    async fn read(headers: &[(&str, &str)], body: &str) -> S3Result<Bytes> {
        let (mut payload, headers) = (Payload::new(body.to_owned().into()), of(headers));
        payload.expect(&headers, None)?;
        payload.read(8, Sums::expecting(&headers)?).await
    }

    #[tokio::test]
    async fn a_body_is_given_out_only_if_it_is_what_the_head_says() {
        let length = |length| ("x-amz-decoded-content-length", length);
        assert_eq!(read(&[(CONTENT_SHA256, ABC_SHA256)], "abc").await.unwrap(), "abc");
        assert_eq!(read(&[STREAMING, TRAILER, length("3")], CHUNKS).await.unwrap(), "abc");
        for (headers, body, expected) in [
            (vec![(CONTENT_SHA256, ABC_SHA256)], "abd", "XAmzContentSHA256Mismatch"),
            (vec![(CONTENT_SHA256, ABC_SHA256)], "", "XAmzContentSHA256Mismatch"),
            (vec![(CONTENT_SHA256, "STREAMING-AWS4-HMAC-SHA256-PAYLOAD")], CHUNKS, "InvalidArgument"),
            (vec![STREAMING, TRAILER, length("4")], CHUNKS, "IncompleteBody"),
            (vec![STREAMING, TRAILER, length("2")], CHUNKS, "IncompleteBody"),
            (vec![STREAMING, TRAILER], &CHUNKS.replace("abc", "abd"), "BadDigest"),
            (vec![STREAMING, TRAILER], "3\r\nabc\r\n0\r\n\r\n", "MalformedTrailerError"),
            (vec![STREAMING], CHUNKS, "MalformedTrailerError"),
            (vec![], "123456789", "MaxMessageLengthExceeded"),
            (vec![STREAMING], "9\r\n123456789\r\n0\r\n\r\n", "MaxMessageLengthExceeded"),
        ] {
            assert_eq!(code(read(&headers, body).await), expected, "{headers:?} {body:?}");
        }
    }
}
