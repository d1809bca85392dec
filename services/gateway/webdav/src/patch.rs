//! `PROPPATCH`, and the properties that it stores with a file or folder. All its changes are made, or none.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use cuttle_drive::DriveError;
use cuttle_edge::Body;
use http::request::Parts;
use http::{Response, StatusCode};
use serde::{Deserialize, Serialize};

use crate::body::{self, DAV, Element, MICROSOFT, Name};
use crate::propfind::{CLOSING, OPENING, propstat, response};
use crate::refusal::Refusal;
use crate::respond_xml;
use crate::visit::Visit;

const FORMAT: u32 = 1;
const NO_CHANGE: &str = r#"<propertyupdate xmlns="DAV:"/>"#;

/// As JSON. Nothing is stored while there are none.
#[derive(Debug, Deserialize, Serialize)]
pub struct Properties {
    format: u32,
    /// Each with its whole element.
    properties: Vec<(Name, String)>,
}

enum Change {
    Set(Name, String),
    Remove(Name),
    Time(SystemTime),
}

pub async fn answer(visit: &Visit, head: Parts, body: Body) -> Result<Response<Body>, Refusal> {
    let request = body::read(body, body::BYTES_MAX, "propertyupdate").await?;
    let steps = request.iter().flat_map(Element::children).flat_map(|step| {
        let is_known = step.name.is_dav("set") || step.name.is_dav("remove");
        let properties = step.child("prop").filter(|_| is_known).into_iter().flat_map(Element::children);
        properties.map(|property| (property.name.around(""), judge(property, step.name.is_dav("set"))))
    });
    let steps: Vec<_> = steps.collect();
    if steps.is_empty() {
        return Err(Refusal::bad("the body changes no property; add a set or a remove"));
    }
    // This checks that the target exists, its locks, and the conditions of HTTP.
    visit.run(head, NO_CHANGE.into()).await?;
    let target = visit.target.as_ref().ok_or_else(|| Refusal::explain(StatusCode::NOT_FOUND))?;
    let propstats = if steps.iter().any(|(_, change)| change.is_err()) {
        let status = |change: &Result<_, _>| *change.as_ref().err().unwrap_or(&StatusCode::FAILED_DEPENDENCY);
        steps.iter().map(|(name, change)| propstat(name, status(change))).collect()
    } else {
        let (names, changes): (String, Vec<_>) =
            steps.into_iter().filter_map(|(name, change)| Some((name, change.ok()?))).unzip();
        match apply(visit, changes).await {
            Err(DriveError::TooMany { .. }) => propstat(&names, StatusCode::INSUFFICIENT_STORAGE),
            applied => applied.map(|()| propstat(&names, StatusCode::OK))?,
        }
    };
    Ok(respond_xml(StatusCode::MULTI_STATUS, [OPENING, &response(target, &propstats), CLOSING].concat()))
}

impl Properties {
    /// The rest of `DAV:` is the server's own.
    pub fn can_hold(name: &Name) -> bool {
        name.namespace != DAV || matches!(name.local.as_str(), "displayname" | "getcontentlanguage")
    }

    pub fn decode(stored: &[u8]) -> Result<Self, DriveError> {
        if stored.is_empty() {
            return Ok(Self { format: FORMAT, properties: Vec::new() });
        }
        let decoded = serde_json::from_slice(stored).ok().filter(|it: &Self| it.format == FORMAT);
        decoded.ok_or(DriveError::Unreadable { what: "list of properties" })
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.properties.iter().map(|(name, _)| name)
    }

    pub fn get(&self, name: &Name) -> Option<&str> {
        self.properties.iter().find(|(other, _)| other == name).map(|(_, element)| element.as_str())
    }

    fn encode(&self) -> Bytes {
        if self.properties.is_empty() {
            return Bytes::new();
        }
        serde_json::to_vec(self).expect("it is plain values").into()
    }
}

fn judge(property: &Element, sets: bool) -> Result<Change, StatusCode> {
    let (name, text) = (property.name.clone(), property.text());
    let time = |time: Option<SystemTime>| time.map(Change::Time).ok_or(StatusCode::CONFLICT);
    match (name.namespace.as_str(), name.local.as_str()) {
        // How Windows, and the clients of ownCloud, set a file's time.
        (MICROSOFT, "Win32LastModifiedTime") if sets => time(httpdate::parse_http_date(text.trim()).ok()),
        (DAV, "lastmodified") if sets => time(
            text.trim()
                .parse()
                .ok()
                .and_then(|it| SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(it))),
        ),
        _ if !Properties::can_hold(&name) => Err(StatusCode::FORBIDDEN),
        _ if sets => Ok(Change::Set(name, property.to_xml())),
        _ => Ok(Change::Remove(name)),
    }
}

async fn apply(visit: &Visit, changes: Vec<Change>) -> Result<(), DriveError> {
    let modified =
        changes.iter().rev().find_map(|it| if let Change::Time(time) = it { Some(*time) } else { None });
    let unreadable = Arc::new(OnceLock::new());
    let edit = {
        let unreadable = unreadable.clone();
        move |old: Bytes| {
            let Ok(mut stored) = Properties::decode(&old).map_err(|error| unreadable.set(error)) else {
                return old;
            };
            for change in changes {
                if let Change::Set(name, _) | Change::Remove(name) = &change {
                    stored.properties.retain(|(other, _)| other != name);
                }
                if let Change::Set(name, element) = change {
                    stored.properties.push((name, element));
                }
            }
            stored.encode()
        }
    };
    visit.space.amend(&visit.asked.path, modified, edit).await?;
    unreadable.get().cloned().map_or(Ok(()), Err)
}
