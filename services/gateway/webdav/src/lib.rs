//! WebDAV, classes 1 and 2, at `/dav`: each user's drive as a disk.
//!
//! `dav-server` runs the methods, behind a guard. It takes any failure of storage for absence, and some
//! malformed headers make it panic. Hence the invariants:
//! - It sees only paths and headers that [`guard`] has checked, or written anew.
//! - After the first failure in a request nothing more is changed, and that failure is the answer.
//! - A listing is complete, or the response breaks off.

mod body;
mod condition;
mod files;
mod guard;
mod locks;
mod login;
mod patch;
mod propfind;
mod refusal;
mod visit;

use std::time::SystemTime;

use cuttle_accounts::Accounts;
use cuttle_drive::Drive;
use cuttle_edge::Body;
use http::header::{self, HeaderName, HeaderValue};
use http::{Method, Request, Response, StatusCode};

use crate::guard::{Asked, Verb};
use crate::refusal::Refusal;
use crate::visit::Visit;

const METHODS: &str = "OPTIONS, GET, HEAD, PUT, DELETE, MKCOL, COPY, MOVE, PROPFIND, PROPPATCH, LOCK, UNLOCK";
const FOLDER_NOTE: &str = "This is a WebDAV folder. Connect to this address from a file manager.\n";
/// On every response. Nothing that a user has stored may run in the origin of the web UI, or load into it.
const HEADERS: [(&str, &str); 4] = [
    ("content-security-policy", "sandbox; default-src 'none'"),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("cache-control", "private, no-cache"),
];

/// Clones are cheap.
#[derive(Clone)]
pub struct WebDav {
    accounts: Accounts,
    drive: Drive,
}

/// Whether a request is for `/dav` or below it, or is `OPTIONS /`, which Windows asks first.
pub fn claims(request: &Request<Body>) -> bool {
    match request.uri().path() {
        "/" | "*" => request.method() == Method::OPTIONS,
        path => path.strip_prefix(guard::PREFIX).is_some_and(|rest| rest.is_empty() || rest.starts_with('/')),
    }
}

impl WebDav {
    pub fn new(accounts: Accounts, drive: Drive) -> Self {
        Self { accounts, drive }
    }

    /// Answers a request that it [`claims`].
    pub async fn handle(&self, request: Request<Body>) -> Response<Body> {
        let mut response = match *request.method() {
            Method::OPTIONS => options(),
            _ => Box::pin(self.serve(request)).await.unwrap_or_else(Refusal::into_response),
        };
        for (name, value) in HEADERS {
            response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
        }
        response
    }

    async fn serve(&self, request: Request<Body>) -> Result<Response<Body>, Refusal> {
        let (mut head, body) = request.into_parts();
        let user = login::user(&self.accounts, &head).await?;
        let asked = Asked::take(&mut head)?;
        let visit = Visit::begin(self.drive.space(&user).await?, asked).await?;
        let Asked { verb, modified, .. } = visit.asked;
        let mut response = match verb {
            Verb::Propfind => propfind::answer(visit.clone(), body).await?,
            Verb::Proppatch => patch::answer(&visit, head, body).await?,
            Verb::Lock => {
                let body = locks::prepare(&visit, &mut head, body).await?;
                visit.run(head, body).await?
            }
            Verb::Get if visit.target.as_ref().is_some_and(|target| target.is_folder) => {
                respond(StatusCode::OK, "text/plain; charset=utf-8", FOLDER_NOTE)
            }
            Verb::Get => {
                let mut response = visit.run(head, body).await?;
                set(&mut response, header::CONTENT_DISPOSITION, "attachment");
                response
            }
            _ => visit.run(head, body).await?,
        };
        if verb == Verb::Put && modified.is_some() {
            set(&mut response, HeaderName::from_static("x-oc-mtime"), "accepted");
        }
        Ok(response)
    }
}

impl std::fmt::Debug for WebDav {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("WebDav").finish_non_exhaustive()
    }
}

/// The same for every path and for anyone, since Windows and Office ask before they sign in.
fn options() -> Response<Body> {
    let mut response = Response::new(Body::empty());
    set(&mut response, HeaderName::from_static("dav"), "1, 2");
    set(&mut response, HeaderName::from_static("ms-author-via"), "DAV");
    set(&mut response, header::ALLOW, METHODS);
    set(&mut response, header::CONTENT_LENGTH, "0");
    response
}

fn respond(status: StatusCode, content_type: &'static str, body: impl Into<Body>) -> Response<Body> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    set(&mut response, header::CONTENT_TYPE, content_type);
    response
}

fn respond_xml(status: StatusCode, body: impl Into<Body>) -> Response<Body> {
    respond(status, "application/xml; charset=utf-8", body)
}

fn set(response: &mut Response<Body>, name: HeaderName, value: &'static str) {
    response.headers_mut().insert(name, HeaderValue::from_static(value));
}

/// Seconds since 1970.
fn seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}
