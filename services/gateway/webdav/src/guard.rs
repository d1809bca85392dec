//! Reads a request's line and headers, refuses what is malformed, and leaves only what `dav-server` takes well.

use std::time::{Duration, SystemTime};

use cuttle_drive::{DriveError, DrivePath};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};

use crate::condition::Conditions;
use crate::refusal::Refusal;

pub const PREFIX: &str = "/dav";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');
/// Any offset of this many digits can be added to another.
const OFFSET_DIGITS_MAX: usize = 18;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Verb {
    /// Or `HEAD`.
    Get,
    Put,
    Delete,
    Mkcol,
    Copy,
    Move,
    Propfind,
    Proppatch,
    Lock,
    Unlock,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Depth {
    Zero,
    One,
    Infinity,
}

#[derive(Debug)]
pub struct Asked {
    pub verb: Verb,
    pub path: DrivePath,
    pub depth: Option<Depth>,
    pub destination: Option<DrivePath>,
    pub overwrite: bool,
    pub conditions: Conditions,
    /// Whether it may replace only the version of the file that its conditions were checked against.
    pub is_conditional: bool,
    /// Of the file that is put.
    pub size: Option<u64>,
    pub modified: Option<SystemTime>,
}

impl Asked {
    pub fn take(head: &mut Parts) -> Result<Self, Refusal> {
        let verb = Verb::of(head.method.as_str())?;
        let path = locate(head.uri.path().as_bytes())?;
        let path = path.ok_or_else(|| Refusal::new(StatusCode::NOT_FOUND, "WebDAV is at /dav; ask there"))?;
        head.uri =
            href(&path, false).parse().map_err(|_| Refusal::bad("the path is too long; shorten it"))?;
        let headers = &mut head.headers;
        check_entity_tags(headers)?;
        simplify_range(headers);
        let conditions =
            take(headers, "if")?.map(|text| Conditions::parse(&text)).transpose()?.unwrap_or_default();
        let is_conditional = conditions.has_entity_tag()
            || [header::IF_MATCH, header::IF_UNMODIFIED_SINCE].iter().any(|name| headers.contains_key(name));
        let depth = match take(headers, "depth")?.map(|text| text.to_ascii_lowercase()).as_deref() {
            None => None,
            Some("0") => Some(Depth::Zero),
            Some("1") => Some(Depth::One),
            Some("infinity") => Some(Depth::Infinity),
            Some(_) => return Err(Refusal::bad("that is no Depth; use 0, 1 or infinity")),
        };
        match (verb, depth) {
            (Verb::Copy | Verb::Move | Verb::Lock, Some(Depth::One)) => {
                return Err(Refusal::bad("this method has no Depth of 1; use 0 or infinity"));
            }
            // With this, a folder goes to the recycle bin in one piece, rather than file by file.
            (Verb::Delete, _) | (Verb::Lock, Some(Depth::Zero)) => drop(headers.insert("depth", 0.into())),
            _ => {}
        }
        let mut asked = Self {
            verb,
            path,
            depth,
            destination: None,
            overwrite: true,
            conditions,
            is_conditional,
            size: None,
            modified: None,
        };
        match verb {
            Verb::Put => asked.take_upload(headers)?,
            Verb::Copy | Verb::Move => asked.take_destination(headers)?,
            _ => {}
        }
        Ok(asked)
    }

    fn take_upload(&mut self, headers: &mut HeaderMap) -> Result<(), Refusal> {
        if headers.contains_key(header::CONTENT_RANGE) || headers.contains_key("oc-chunked") {
            return Err(Refusal::bad("a part of a file cannot be put; send all of it"));
        }
        // The Finder sends chunks, and announces their sum.
        let expected = take(headers, "x-expected-entity-length")?;
        self.size = take(headers, "content-length")?
            .or(expected)
            .map(|text| text.parse())
            .transpose()
            .map_err(|_| Refusal::bad("the file's length is not a number; give it in bytes"))?;
        let parse = |text: String| {
            let (whole, fraction) = text.split_once('.').unwrap_or((&text, "0"));
            let seconds =
                whole.parse::<i64>().ok().filter(|_| fraction.bytes().all(|byte| byte.is_ascii_digit()));
            let time = seconds
                .and_then(|it| SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(it.max(0) as u64)));
            time.ok_or_else(|| Refusal::bad("X-OC-Mtime is not a time; give it in seconds since 1970"))
        };
        self.modified = take(headers, "x-oc-mtime")?.map(parse).transpose()?;
        Ok(())
    }

    fn take_destination(&mut self, headers: &mut HeaderMap) -> Result<(), Refusal> {
        let given =
            headers.get("destination").ok_or_else(|| Refusal::bad("there is no Destination; add one"))?;
        let destination = locate(given.as_bytes())?.ok_or_else(|| {
            Refusal::new(StatusCode::BAD_GATEWAY, "the Destination is not below /dav; name one that is")
        })?;
        if self.path.is_root() || destination.is_root() {
            return Err(DriveError::Root.into());
        }
        if destination.below(&self.path).or(self.path.below(&destination)).is_some() {
            return Err(DriveError::IntoItself.into());
        }
        self.overwrite = match take(headers, "overwrite")?.as_deref() {
            None | Some("T" | "t") => true,
            Some("F" | "f") => false,
            Some(_) => return Err(Refusal::bad("that is no Overwrite; use T or F")),
        };
        headers.insert("overwrite", HeaderValue::from_static(if self.overwrite { "T" } else { "F" }));
        headers.insert("destination", href(&destination, false).parse().expect("an href is printable ASCII"));
        self.destination = Some(destination);
        Ok(())
    }
}

impl Verb {
    fn of(method: &str) -> Result<Self, Refusal> {
        Ok(match method {
            "GET" | "HEAD" => Self::Get,
            "PUT" => Self::Put,
            "DELETE" => Self::Delete,
            "MKCOL" => Self::Mkcol,
            "COPY" => Self::Copy,
            "MOVE" => Self::Move,
            "PROPFIND" => Self::Propfind,
            "PROPPATCH" => Self::Proppatch,
            "LOCK" => Self::Lock,
            "UNLOCK" => Self::Unlock,
            _ => {
                return Err(Refusal::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "that method is not served; see Allow",
                ));
            }
        })
    }
}

/// What a URL or an absolute path names, if that is below [`PREFIX`]. Its host may be that of any proxy.
pub fn locate(url: &[u8]) -> Result<Option<DrivePath>, Refusal> {
    let url = url.split(|&byte| byte == b'?').next().unwrap_or_default();
    let mut segments = url.split(|&byte| byte == b'/');
    match segments.next() {
        Some(b"") => {}
        Some(scheme) if scheme.ends_with(b":") && segments.next() == Some(b"") => drop(segments.next()),
        _ => return Err(Refusal::bad("that is no URL; give a whole one, or a path from the first /")),
    }
    if segments.next() != Some(&PREFIX.as_bytes()[1..]) {
        return Ok(None);
    }
    let mut path = DrivePath::ROOT;
    for segment in segments.filter(|segment| !segment.is_empty()) {
        let name = percent_decode(segment).decode_utf8();
        path = path.join(&name.map_err(|_| Refusal::bad("a name is not UTF-8; encode it so"))?)?;
    }
    Ok(Some(path))
}

/// It has nothing that XML or a header would need escaped.
pub fn href(path: &DrivePath, is_folder: bool) -> String {
    let slash = if is_folder && !path.is_root() { "/" } else { "" };
    format!("{PREFIX}{}{slash}", utf8_percent_encode(path.as_str(), ESCAPED))
}

/// Removes a header that may come once.
fn take(headers: &mut HeaderMap, name: &str) -> Result<Option<String>, Refusal> {
    let malformed = || Refusal::bad(format!("the header {name} is repeated or is not UTF-8; send it once"));
    if headers.get_all(name).iter().count() > 1 {
        return Err(malformed());
    }
    headers
        .remove(name)
        .map(|value| String::from_utf8(value.as_bytes().into()).map_err(|_| malformed()))
        .transpose()
}

/// `dav-server` panics on a lone quote, and ignores a condition that is not ASCII.
fn check_entity_tags(headers: &HeaderMap) -> Result<(), Refusal> {
    let is_sound = |value: &HeaderValue| {
        value.to_str().is_ok_and(|tags| tags.split(',').all(|tag| !matches!(tag.trim(), "\"" | "W/\"")))
    };
    let names = [header::IF_MATCH, header::IF_NONE_MATCH, header::IF_RANGE];
    if names.iter().flat_map(|name| headers.get_all(name)).all(is_sound) {
        Ok(())
    } else {
        Err(Refusal::bad("an entity tag is malformed; send it as it was given"))
    }
}

/// Keeps one range whose arithmetic cannot overflow. For anything else, HTTP allows the whole file.
fn simplify_range(headers: &mut HeaderMap) {
    let simplify = |given: String| {
        let (first, last) = given.strip_prefix("bytes=")?.trim().split_once('-')?;
        let is_valid = first.bytes().chain(last.bytes()).all(|byte| byte.is_ascii_digit());
        let last = if last.len() > OFFSET_DIGITS_MAX { "" } else { last };
        format!("bytes={first}-{last}").parse().ok().filter(|_| is_valid && first.len() + last.len() > 0)
    };
    let given = take(headers, "range");
    headers.remove(header::RANGE);
    headers.extend(given.ok().flatten().and_then(simplify).map(|range: HeaderValue| (header::RANGE, range)));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn ask(method: &str, headers: &[(&str, &str)]) -> Result<(Asked, Parts), u16> {
        let request = http::Request::builder().method(method).uri("/dav/a/b");
        let request = headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        let (mut head, ()) = request.body(()).unwrap().into_parts();
        Asked::take(&mut head).map(|asked| (asked, head)).map_err(|refusal| refusal.status.as_u16())
    }

    #[test]
    fn a_url_names_something_below_the_root_or_nothing() {
        let cases = [
            ("/dav", Ok(Some("/"))),
            ("/dav//a/b%20c+d/?x=/..", Ok(Some("/a/b c+d"))),
            ("https://proxy:8443/dav/名/%2525", Ok(Some("/名/%25"))),
            ("/davx/a", Ok(None)),
            ("http://dav/a", Ok(None)),
            ("dav/a", Err(())),
            ("/dav/../a", Err(())),
            ("/dav/a/%2e%2E", Err(())),
            ("/dav/..%2Fa", Err(())),
            ("/dav/a%00", Err(())),
            ("/dav/%ff", Err(())),
        ];
        for (url, expected) in cases {
            let found = locate(url.as_bytes()).map_err(drop);
            assert_eq!(found, expected.map(|path| path.map(|path| path.parse().unwrap())), "{url}");
        }
    }

    #[test]
    fn what_would_lose_data_or_stop_the_gateway_is_refused() {
        let cases = [
            ("MOVE", "destination", "/dav/a", 403),
            ("MOVE", "destination", "/dav/a/b/c", 403),
            ("COPY", "destination", "/dav/", 403),
            ("COPY", "destination", "/api/x", 502),
            ("COPY", "depth", "0", 400),
            ("PUT", "content-range", "bytes 1-2/3", 400),
            ("PUT", "x-oc-mtime", "yesterday", 400),
            ("PUT", "if", "(<urn:a", 400),
            ("PUT", "if-match", "\"a\", W/\"", 400),
            ("GET", "if-range", "\"", 400),
            ("PROPFIND", "depth", "2", 400),
            ("PATCH", "x-update-range", "append", 405),
        ];
        for (method, name, value, status) in cases {
            assert_eq!(ask(method, &[(name, value)]).err(), Some(status), "{method} {name}: {value}");
        }
        assert_eq!(ask("MOVE", &[("destination", "/dav/c"), ("overwrite", "no")]).err(), Some(400));
    }

    #[test]
    fn only_one_range_that_cannot_overflow_is_kept() {
        let cases = [
            ("bytes=1-2", Some("bytes=1-2")),
            ("bytes=-5", Some("bytes=-5")),
            ("bytes=0-18446744073709551615", Some("bytes=0-")),
            ("bytes=0-1,0-1", None),
            ("bytes=-", None),
            ("lines=1-2", None),
        ];
        for (given, expected) in cases {
            let (_, head) = ask("GET", &[("range", given)]).unwrap();
            assert_eq!(head.headers.get("range").map(|it| it.to_str().unwrap()), expected, "{given}");
        }
    }

    proptest! {
        #[test]
        fn any_name_comes_back_from_its_href(name in r"\PC{1,40}") {
            if let Ok(path) = DrivePath::ROOT.join(&name) {
                let href = href(&path, true);
                prop_assert!(href.bytes().all(|byte| byte.is_ascii_graphic() && !b"<>&\"'".contains(&byte)));
                prop_assert_eq!(locate(href.as_bytes()), Ok(Some(path)));
            }
        }
    }
}
