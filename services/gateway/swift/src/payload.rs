//! A request's body.

use bytes::Bytes;
use cuttle_edge::Body;
use http::request::Parts;
use http::{StatusCode, Version, header};
use http_body::Body as _;
use http_body_util::BodyExt;

use crate::refusal::{Refusal, Result};

/// Of a body that is not wanted. Past this, closing the connection is cheaper than reading on.
const DISCARD_BYTES_MAX: u64 = 1 << 20;

pub struct Payload {
    body: Body,
    /// Whether the request says where its body ends.
    is_framed: bool,
    /// The client sends nothing until the body is first read.
    is_held_back: bool,
    is_broken: bool,
}

impl Payload {
    pub fn new(head: &Parts, body: Body) -> Self {
        let has = |name| head.headers.contains_key(name);
        let is_framed =
            has(header::CONTENT_LENGTH) || has(header::TRANSFER_ENCODING) || head.version > Version::HTTP_11;
        Self { body, is_framed, is_held_back: has(header::EXPECT), is_broken: false }
    }

    /// `None` for a chunked body. Ask before reading.
    pub fn length(&self) -> Result<Option<u64>> {
        if !self.is_framed {
            let message = "the body has no length; send Content-Length, or a chunked body";
            return Err(Refusal::new(StatusCode::LENGTH_REQUIRED, message));
        }
        Ok(self.body.size_hint().exact())
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        self.is_held_back = false;
        let frame = self.body.frame().await.transpose().map_err(|_| {
            self.is_broken = true;
            Refusal::new(
                StatusCode::REQUEST_TIMEOUT,
                "the body broke off; nothing was stored, so send it again",
            )
        })?;
        Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
    }

    pub async fn read(&mut self, limit: usize) -> Result<Vec<u8>> {
        let mut all = Vec::new();
        while all.len() as u64 + self.body.size_hint().lower().min(u64::MAX / 2) <= limit as u64 {
            match self.next().await? {
                Some(data) => all.extend_from_slice(&data),
                None => return Ok(all),
            }
        }
        let message = format!("this request's body has at most {limit} bytes; send less");
        Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, message))
    }

    /// Reads what is left, so that a client which is still sending gets its answer and not a reset. Returns
    /// whether the connection can be used again.
    pub async fn discard(&mut self) -> bool {
        let mut left = DISCARD_BYTES_MAX;
        while !self.body.is_end_stream() {
            if self.is_broken || self.is_held_back || left == 0 || self.body.size_hint().lower() > left {
                return false;
            }
            match self.next().await {
                Ok(Some(data)) => left = left.saturating_sub(data.len() as u64),
                Ok(None) => break,
                Err(_) => return false,
            }
        }
        true
    }
}
