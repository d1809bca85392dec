//! What the listings of accounts and of containers share: their parameters, and their two formats.

use cuttle_edge::Body;
use http::{Response, StatusCode};
use serde::Serialize;

use crate::call::Call;
use crate::refusal::{Refusal, Result};
use crate::wire::{self, Headers};

pub const ENTRIES_MAX: usize = 10_000;

pub struct Listing<'a> {
    pub prefix: &'a str,
    pub delimiter: &'a str,
    pub marker: &'a str,
    end_marker: &'a str,
    limit: usize,
    is_json: bool,
    entries: Vec<Entry>,
}

#[derive(Serialize)]
#[serde(untagged)]
pub enum Entry {
    Container {
        name: String,
        count: u64,
        bytes: u64,
        last_modified: String,
    },
    Object {
        name: String,
        hash: String,
        bytes: u64,
        content_type: String,
        last_modified: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        slo_etag: Option<String>,
    },
    Folder {
        subdir: String,
    },
}

impl Entry {
    pub fn name(&self) -> &str {
        let (Self::Container { name, .. } | Self::Object { name, .. } | Self::Folder { subdir: name }) = self;
        name
    }
}

impl<'a> Listing<'a> {
    pub fn parse(call: &'a Call) -> Result<Self> {
        let limit = match call.query.text("limit") {
            "" => Some(ENTRIES_MAX),
            text => text.parse().ok().filter(|&limit| limit <= ENTRIES_MAX),
        };
        let bad = || format!("the limit is not valid; give one from 0 to {ENTRIES_MAX}");
        let limit = limit.ok_or_else(|| Refusal::new(StatusCode::PRECONDITION_FAILED, bad()))?;
        let [prefix, delimiter, marker, end_marker] =
            ["prefix", "delimiter", "marker", "end_marker"].map(|name| call.query.text(name));
        Ok(Self {
            prefix,
            delimiter,
            marker,
            end_marker,
            limit,
            is_json: wants_json(call)?,
            entries: Vec::new(),
        })
    }

    pub fn room(&self) -> usize {
        self.limit - self.entries.len()
    }

    /// Takes entries in order. Returns false once no later one is wanted.
    pub fn push(&mut self, entry: Entry) -> bool {
        if self.room() == 0 || !self.end_marker.is_empty() && entry.name() >= self.end_marker {
            return false;
        }
        if entry.name() > self.entries.last().map_or(self.marker, Entry::name) {
            self.entries.push(entry);
        }
        self.room() > 0
    }

    pub fn respond(self) -> Response<Body> {
        if self.is_json {
            wire::json(&self.entries)
        } else if self.entries.is_empty() {
            wire::empty(StatusCode::NO_CONTENT)
        } else {
            wire::text(StatusCode::OK, self.entries.iter().flat_map(|entry| [entry.name(), "\n"]).collect())
        }
    }
}

/// Or else text.
pub fn wants_json(call: &Call) -> Result<bool> {
    let choice = match call.query.text("format").to_ascii_lowercase().as_str() {
        "" => negotiate(call.headers.text("accept")?.unwrap_or("*/*")),
        "json" => Some(true),
        "plain" => Some(false),
        _ => None,
    };
    let message = "that format is not supported; ask for JSON or plain text";
    choice.ok_or_else(|| Refusal::new(StatusCode::NOT_ACCEPTABLE, message))
}

/// Whether JSON is preferred to text, if either is accepted. A type that is named beats a wildcard.
fn negotiate(accept: &str) -> Option<bool> {
    let offers = accept.split(',').filter_map(|offer| {
        let mut parts = offer.split(';').map(str::trim);
        let (is_named, is_json) = match parts.next()?.to_ascii_lowercase().as_str() {
            "application/json" => (true, true),
            "text/plain" => (true, false),
            "application/*" => (false, true),
            "text/*" | "*/*" => (false, false),
            _ => return None,
        };
        let quality = parts.find_map(|part| part.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0_f32);
        Some(((quality * 1000.0) as u32, is_named, is_json))
    });
    offers.filter(|offer| offer.0 > 0).max().map(|offer| offer.2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_best_accepted_format_is_chosen() {
        for (accept, expected) in [
            ("*/*", Some(false)),
            ("*/*, application/json", Some(true)),
            ("application/json;q=0.5, text/plain", Some(false)),
            ("application/xml, application/json; q=0", None),
        ] {
            assert_eq!(negotiate(accept), expected, "{accept}");
        }
    }
}
