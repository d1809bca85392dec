//! `PROPFIND`. A long listing is streamed, and breaks off if the drive fails, so that a client which
//! synchronises never takes a part for the whole.

use std::time::SystemTime;

use cuttle_accounts::Permission;
use cuttle_drive::{DriveError, Entry, Usage};
use cuttle_edge::Body;
use futures::{StreamExt, stream};
use http::{Response, StatusCode};
use xml::escape::escape_str_pcdata;

use crate::body::{self, DAV, MICROSOFT, Name};
use crate::guard::{Depth, href};
use crate::locks::Locks;
use crate::patch::Properties;
use crate::refusal::Refusal;
use crate::respond_xml;
use crate::visit::Visit;

pub const OPENING: &str = "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n<D:multistatus xmlns:D=\"DAV:\">";
pub const CLOSING: &str = "</D:multistatus>\n";
const FINITE_DEPTH: &str = "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n<D:error xmlns:D=\"DAV:\"><D:propfind-finite-depth/></D:error>\n";
const SUPPORTED_LOCKS: &str = "\
    <D:lockentry><D:lockscope><D:exclusive/></D:lockscope><D:locktype><D:write/></D:locktype></D:lockentry>\
    <D:lockentry><D:lockscope><D:shared/></D:lockscope><D:locktype><D:write/></D:locktype></D:lockentry>";
/// What `allprop` gives. The quota is given only to those who name it.
const USUAL: [&str; 9] = [
    "creationdate",
    "displayname",
    "getcontentlength",
    "getcontenttype",
    "getetag",
    "getlastmodified",
    "lockdiscovery",
    "resourcetype",
    "supportedlock",
];
/// A part ends with the entry that takes it past this.
const PART_BYTES: usize = 128 << 10;
/// Entries whose stored properties are fetched at once.
const BATCH: usize = 32;

struct Listing {
    visit: Visit,
    /// Those that the request names, which are reported even if they are absent.
    named: Vec<Name>,
    /// Whether it wants all the usual and the stored ones too.
    all: bool,
    names_only: bool,
    locks: Locks,
    usage: Option<Usage>,
    /// Yet to be described, the next one last.
    entries: Vec<Entry>,
    /// Where the folder's next page starts.
    next: Option<u64>,
}

pub async fn answer(visit: Visit, body: Body) -> Result<Response<Body>, Refusal> {
    let request = body::read(body, body::BYTES_MAX, "propfind").await?;
    let target =
        visit.target.clone().ok_or_else(|| DriveError::NotFound { path: visit.asked.path.clone() })?;
    let lists = target.is_folder && visit.asked.depth != Some(Depth::Zero);
    if lists && !visit.space.may(Permission::List) {
        return Err(DriveError::Denied(Permission::List).into());
    }
    if lists && visit.asked.depth == Some(Depth::Infinity) {
        return Ok(respond_xml(StatusCode::FORBIDDEN, FINITE_DEPTH));
    }
    let part = |name| request.as_ref().and_then(|request| request.child(name));
    let (names_only, named) = (part("propname").is_some(), part("prop").or(part("include")));
    let all = request.is_none() || names_only || part("allprop").is_some();
    if !all && part("prop").is_none() {
        return Err(Refusal::bad("the propfind asks for nothing; add prop, allprop or propname"));
    }
    let named: Vec<_> =
        named.into_iter().flat_map(body::Element::children).map(|it| it.name.clone()).collect();
    let wants_usage = named.iter().any(|name| name.namespace == DAV && name.local.starts_with("quota-"));
    let mut listing = Listing {
        locks: Locks::read(&visit.space).await?,
        usage: if wants_usage { Some(visit.space.usage().await?) } else { None },
        visit,
        named,
        all,
        names_only,
        entries: vec![target],
        next: lists.then_some(0),
    };
    let first = OPENING.to_owned() + &listing.part().await?;
    if listing.is_done() {
        return Ok(respond_xml(StatusCode::MULTI_STATUS, first));
    }
    let rest = stream::try_unfold(listing, async |mut listing| {
        if listing.is_done() { Ok(None) } else { listing.part().await.map(|part| Some((part, listing))) }
    });
    let parts = stream::iter([Ok::<_, DriveError>(first)]).chain(rest);
    Ok(respond_xml(StatusCode::MULTI_STATUS, Body::from_stream(parts)))
}

/// Nothing, if there are no properties.
pub fn propstat(properties: &str, status: StatusCode) -> String {
    if properties.is_empty() {
        return String::new();
    }
    format!("<D:propstat><D:prop>{properties}</D:prop><D:status>HTTP/1.1 {status}</D:status></D:propstat>")
}

pub fn response(entry: &Entry, propstats: &str) -> String {
    let propstats = if propstats.is_empty() { "<D:status>HTTP/1.1 200 OK</D:status>" } else { propstats };
    format!("<D:response><D:href>{}</D:href>{propstats}</D:response>", href(&entry.path, entry.is_folder))
}

impl Listing {
    fn is_done(&self) -> bool {
        self.entries.is_empty() && self.next.is_none()
    }

    async fn part(&mut self) -> Result<String, DriveError> {
        let (mut xml, space) = (String::new(), self.visit.space.clone());
        let wants_stored = self.all || self.named.iter().any(Properties::can_hold);
        while xml.len() < PART_BYTES && !self.is_done() {
            if let (true, Some(cookie)) = (self.entries.is_empty(), self.next) {
                let page = space.page(&self.visit.asked.path, cookie).await?;
                (self.entries, self.next) = (page.entries, page.next);
            }
            let batch = self.entries.split_off(self.entries.len().saturating_sub(BATCH));
            let reads: Vec<_> =
                batch.iter().filter(|_| wants_stored).map(|entry| space.properties(entry)).collect();
            let mut stored = futures::future::try_join_all(reads).await?.into_iter();
            for entry in &batch {
                xml += &self.describe(entry, &Properties::decode(&stored.next().unwrap_or_default())?);
            }
        }
        Ok(if self.is_done() { xml + CLOSING } else { xml })
    }

    fn describe(&self, entry: &Entry, stored: &Properties) -> String {
        let (mut found, mut absent) = (String::new(), String::new());
        let mut names = self.named.clone();
        if self.all {
            for name in USUAL.into_iter().map(|local| Name::new(DAV, local)).chain(stored.names().cloned()) {
                if !names.contains(&name) {
                    names.push(name);
                }
            }
        }
        for (index, name) in names.iter().enumerate() {
            match stored.get(name).map(str::to_owned).or_else(|| Some(name.around(&self.live(entry, name)?)))
            {
                Some(_) if self.names_only => found += &name.around(""),
                Some(element) => found += &element,
                None if index < self.named.len() => absent += &name.around(""),
                None => {}
            }
        }
        response(entry, &(propstat(&found, StatusCode::OK) + &propstat(&absent, StatusCode::NOT_FOUND)))
    }

    /// As XML.
    fn live(&self, entry: &Entry, name: &Name) -> Option<String> {
        Some(match (name.namespace.as_str(), name.local.as_str(), entry.is_folder) {
            (DAV, "creationdate", _) => rfc_3339(entry.modified),
            (DAV, "displayname", _) => escape_str_pcdata(&entry.name).into(),
            (DAV, "getcontentlength", false) => entry.size.to_string(),
            (DAV, "getcontenttype", false) => {
                mime_guess::from_path(&entry.name).first_or_octet_stream().to_string()
            }
            (DAV, "getetag", _) => format!("\"{}\"", entry.etag()),
            (DAV, "getlastmodified", _) | (MICROSOFT, "Win32LastModifiedTime", _) => {
                httpdate::fmt_http_date(entry.modified)
            }
            (DAV, "lockdiscovery", _) => self.locks.discovery(&entry.path),
            (DAV, "resourcetype", true) => "<D:collection/>".into(),
            (DAV, "resourcetype", false) => String::new(),
            (DAV, "supportedlock", _) => SUPPORTED_LOCKS.into(),
            (DAV, "quota-available-bytes", true) => self.usage?.free()?.to_string(),
            (DAV, "quota-used-bytes", true) => {
                self.usage.map(|it| it.used.saturating_add(it.elsewhere))?.to_string()
            }
            _ => return None,
        })
    }
}

/// The drive's times lie between 1970 and 9999.
fn rfc_3339(time: SystemTime) -> String {
    let time = time::UtcDateTime::from(time);
    format!("{}T{:02}:{:02}:{:02}Z", time.date(), time.hour(), time.minute(), time.second())
}
