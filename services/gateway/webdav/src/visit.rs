//! One request's view of a drive, which `dav-server` gets as both its filesystem and its locks.

use std::sync::Arc;

use cuttle_accounts::Permission;
use cuttle_drive::{DriveError, DrivePath, Entry, Space};
use cuttle_edge::Body;
use dav_server::DavHandler;
use dav_server::davpath::DavPath;
use dav_server::fs::{FsError, FsResult};
use http::request::Parts;
use http::{Request, Response, StatusCode};
use parking_lot::Mutex;

use crate::condition::{About, Test};
use crate::guard::{Asked, PREFIX, Verb};
use crate::locks::Locks;
use crate::refusal::Refusal;

/// What a slow receiver of a file keeps waiting.
const READ_BYTES: usize = 256 << 10;

#[derive(Clone, Debug)]
pub struct Visit(Arc<State>);

#[derive(Debug)]
pub struct State {
    pub space: Space,
    pub asked: Asked,
    /// What the request's path named when it began. Its conditions are judged by this.
    pub target: Option<Entry>,
    failure: Mutex<Option<Refusal>>,
}

impl Visit {
    /// Refuses what the user may not do, and a request whose `If` header does not hold.
    pub async fn begin(space: Space, asked: Asked) -> Result<Self, Refusal> {
        let needed = match asked.verb {
            Verb::Put | Verb::Copy | Verb::Proppatch | Verb::Lock => Some(Permission::Upload),
            Verb::Delete => Some(Permission::Delete),
            Verb::Mkcol => Some(Permission::Mkdir),
            Verb::Move => Some(Permission::Move),
            Verb::Get | Verb::Propfind | Verb::Unlock => None,
        };
        if let Some(needed) = needed.filter(|&needed| !space.may(needed)) {
            return Err(DriveError::Denied(needed).into());
        }
        let target = find(&space, &asked.path).await?;
        let visit = Self(Arc::new(State { space, asked, target, failure: Mutex::default() }));
        if visit.conditions_hold().await? { Ok(visit) } else { Err(Refusal::condition_failed()) }
    }

    /// Hands the request to `dav-server`.
    pub async fn run(&self, head: Parts, body: Body) -> Result<Response<Body>, Refusal> {
        let handler = DavHandler::builder()
            .strip_prefix(PREFIX)
            .filesystem(Box::new(self.clone()))
            .locksystem(Box::new(self.clone()))
            .read_buf_size(READ_BYTES)
            .build_handler();
        let response = handler.handle(Request::from_parts(head, body)).await;
        let status = response.status();
        match self.failure.lock().clone() {
            Some(failure) => Err(failure),
            None if status.as_u16() >= 400 && status != StatusCode::RANGE_NOT_SATISFIABLE => {
                Err(Refusal::explain(status))
            }
            // An empty stream would be sent in chunks, which old clients take badly.
            None if matches!(response.body().inner, dav_server::body::BodyType::Empty) => {
                Ok(response.map(|_| Body::empty()))
            }
            None => Ok(response.map(Body::new)),
        }
    }

    /// Runs a step, unless an earlier one has failed.
    pub async fn attempt<T>(&self, step: impl Future<Output = Result<T, Refusal>>) -> FsResult<T> {
        if self.failure.lock().is_some() {
            return Err(FsError::GeneralFailure);
        }
        step.await.map_err(|refusal| {
            self.failure.lock().get_or_insert(refusal);
            FsError::GeneralFailure
        })
    }

    pub async fn find(&self, path: &DrivePath) -> Result<Option<Entry>, Refusal> {
        if *path == self.asked.path { Ok(self.target.clone()) } else { find(&self.space, path).await }
    }

    async fn conditions_hold(&self) -> Result<bool, Refusal> {
        let Asked { conditions, path, destination, .. } = &self.asked;
        if conditions.0.is_empty() {
            return Ok(true);
        }
        let locks = Locks::read(&self.space).await?;
        'lists: for list in &conditions.0 {
            let about = match &list.about {
                About::Request => Some(path),
                About::Path(path) => Some(path),
                About::Nothing => None,
            };
            for (test, expected) in &list.tests {
                let outcome = match (test, about) {
                    (_, None) => false,
                    // Clients also name a lock on the folder or the destination without saying where it is.
                    (Test::Token(token), Some(path)) => {
                        let also = destination.as_ref().filter(|_| list.about == About::Request);
                        [path].into_iter().chain(also).any(|path| locks.concerns(token, path))
                    }
                    (Test::EntityTag(tag), Some(path)) => {
                        self.find(path).await?.is_some_and(|it| it.etag() == *tag)
                    }
                };
                if outcome != *expected {
                    continue 'lists;
                }
            }
            return Ok(true);
        }
        Ok(false)
    }
}

impl std::ops::Deref for Visit {
    type Target = State;

    fn deref(&self) -> &State {
        &self.0
    }
}

pub fn drive_path(path: &DavPath) -> Result<DrivePath, Refusal> {
    Ok(DrivePath::parse(&String::from_utf8_lossy(path.as_bytes()))?)
}

async fn find(space: &Space, path: &DrivePath) -> Result<Option<Entry>, Refusal> {
    match space.stat(path).await {
        Err(DriveError::NotFound { .. }) => Ok(None),
        found => Ok(Some(found?)),
    }
}
