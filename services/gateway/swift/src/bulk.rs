//! Many deletes in one request. The whole list is read and checked before anything is deleted.

use cuttle_edge::Body;
use futures::{StreamExt, stream};
use http::{Response, StatusCode};
use serde_json::json;

use crate::address::Place;
use crate::call::{Account, Call};
use crate::payload::Payload;
use crate::refusal::{Refusal, Result};
use crate::wire::{self, Answer, decode, encode};
use crate::{container, listing, write};

pub const NAMES_MAX: usize = 1000;
/// Enough for that many names of the greatest length, with every byte escaped.
const BYTES_MAX: usize = 4 << 20;
const DELETES_AT_ONCE: usize = 32;

pub struct Report {
    pub deleted: usize,
    absent: usize,
    failures: Vec<(String, Refusal)>,
    is_json: bool,
}

pub async fn delete(call: &Call, payload: &mut Payload) -> Answer {
    let mut report = Report::new(call)?;
    let places = parse(&payload.read(BYTES_MAX).await?)?;
    // Objects first, so that one request can empty a container and delete it.
    let (containers, objects) = places.into_iter().partition(|place| place.key.is_empty());
    report.remove(&call.account, objects).await;
    report.remove(&call.account, containers).await;
    Ok(report.respond())
}

fn parse(body: &[u8]) -> Result<Vec<Place>> {
    let text = str::from_utf8(body).map_err(|_| Refusal::bad("the list is not UTF-8; percent-encode it"))?;
    let lines = text.lines().map(str::trim_ascii).filter(|line| !line.is_empty());
    let places: Vec<_> =
        lines.take(NAMES_MAX + 1).map(|line| Ok(Place::split(&decode(line)?))).collect::<Result<_>>()?;
    if places.len() > NAMES_MAX {
        let message = format!("a bulk delete takes at most {NAMES_MAX} names; split the list");
        return Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, message));
    }
    if places.is_empty() || places.iter().any(|place| place.container.is_empty()) {
        return Err(Refusal::bad("the list is not valid; put CONTAINER or CONTAINER/OBJECT on each line"));
    }
    Ok(places)
}

impl Report {
    pub fn new(call: &Call) -> Result<Self> {
        Ok(Self { deleted: 0, absent: 0, failures: Vec::new(), is_json: listing::wants_json(call)? })
    }

    pub async fn remove(&mut self, account: &Account, places: Vec<Place>) {
        let mut outcomes = stream::iter(places).map(|place| remove(account, place)).buffered(DELETES_AT_ONCE);
        while let Some((path, outcome)) = outcomes.next().await {
            match outcome {
                Ok(()) => self.deleted += 1,
                Err(refusal) if refusal.status == StatusCode::NOT_FOUND => self.absent += 1,
                Err(refusal) => self.failures.push((encode(&path), refusal)),
            }
        }
    }

    pub fn first_failure(&self) -> Result {
        let Some((path, refusal)) = self.failures.first() else { return Ok(()) };
        Err(Refusal::new(refusal.status, format!("{path} was not deleted: {}", refusal.message)))
    }

    /// As in Swift, the status is always 200, and the real one is in the body.
    pub fn respond(self) -> Response<Body> {
        let status = match self.failures.iter().map(|(_, refusal)| refusal.status).max() {
            None => StatusCode::OK,
            Some(worst) if worst.is_server_error() => StatusCode::BAD_GATEWAY,
            Some(_) => StatusCode::BAD_REQUEST,
        };
        let cause = self.first_failure().err().map_or(String::new(), |refusal| refusal.message);
        let Self { deleted, absent, failures, is_json } = self;
        let errors = failures.into_iter().map(|(path, refusal)| [path, refusal.status.to_string()]);
        if is_json {
            return wire::json(&json!({
                "Number Deleted": deleted,
                "Number Not Found": absent,
                "Response Body": cause,
                "Response Status": status.to_string(),
                "Errors": errors.collect::<Vec<_>>(),
            }));
        }
        let errors: String = errors.map(|error| error.join(", ") + "\n").collect();
        let text = format!(
            "Number Deleted: {deleted}\nNumber Not Found: {absent}\nResponse Body: {cause}\n\
             Response Status: {status}\nErrors:\n{errors}"
        );
        wire::text(StatusCode::OK, text)
    }
}

async fn remove(account: &Account, place: Place) -> (String, Result) {
    if place.key.is_empty() {
        let outcome = container::remove(account, &place.container).await;
        return (place.container, outcome);
    }
    (place.path(), write::remove(account, &place).await)
}
