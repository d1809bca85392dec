//! Write locks, in one document of each user's drive, so that they hold on every gateway.
//!
//! Invariant: no two live locks conflict, since each is judged and added in one change of that document.

use std::time::{Duration, SystemTime};

use cuttle_drive::{DriveError, DrivePath, Entry, NewFile, Space};
use cuttle_edge::Body;
use dav_server::davpath::DavPath;
use dav_server::ls::{DavLock, DavLockSystem, LsFuture};
use futures::FutureExt;
use http::StatusCode;
use http::request::Parts;
use serde::{Deserialize, Serialize};
use xmltree::Element;

use crate::body;
use crate::guard::{Asked, Verb, href};
use crate::refusal::Refusal;
use crate::seconds;
use crate::visit::{Visit, drive_path};

const DOCUMENT: &str = "webdav-locks";
const FORMAT: u32 = 1;
const LOCKS_MAX: usize = 1024;
/// Of a `LOCK` request's body, which is mostly its owner.
const BODY_BYTES_MAX: usize = 4096;
/// So that a client which has died keeps nobody out for longer. Those that live refresh their locks.
const SECONDS_MAX: u64 = 600;

#[derive(Debug, Deserialize, Serialize)]
pub struct Locks {
    format: u32,
    locks: Vec<Lock>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
struct Lock {
    token: String,
    path: DrivePath,
    is_folder: bool,
    deep: bool,
    shared: bool,
    /// An XML element, or empty.
    owner: String,
    /// Seconds since 1970.
    expires: u64,
}

/// Checks the body of a `LOCK`, and returns what `dav-server` needs of it.
pub async fn prepare(visit: &Visit, head: &mut Parts, body: Body) -> Result<Body, Refusal> {
    if let Some(info) = body::read(body, BODY_BYTES_MAX, "lockinfo").await? {
        let known = ["lockscope", "locktype", "owner"].into_iter().filter_map(|name| info.child(name));
        let known: String = known.map(body::Element::to_xml).collect();
        return Ok(format!(r#"<lockinfo xmlns="DAV:">{known}</lockinfo>"#).into());
    }
    let (locks, Asked { conditions, path, .. }) = (Locks::read(&visit.space).await?, &visit.asked);
    if conditions.0.is_empty() {
        return Err(Refusal::bad("a LOCK needs a body, or an If header with the token to refresh; add one"));
    }
    let held = locks.covering(path).find(|lock| conditions.tokens().any(|token| token == lock.token));
    let header = held.and_then(|lock| format!("(<{}>)", lock.token).parse().ok());
    head.headers.insert("if", header.ok_or_else(Refusal::condition_failed)?);
    Ok(Body::empty())
}

/// Refuses the request's change at `path`, and with `deep` below it, unless it has the tokens for that.
pub async fn admit(visit: &Visit, path: &DrivePath, deep: bool) -> Result<(), Refusal> {
    let changes_folder = match visit.asked.verb {
        Verb::Delete | Verb::Mkcol | Verb::Copy | Verb::Move => true,
        _ => visit.target.is_none(),
    };
    let tokens: Vec<_> = visit.asked.conditions.tokens().collect();
    let locks = Locks::read(&visit.space).await?;
    if locks.admits(path, deep, changes_folder, &tokens) { Ok(()) } else { Err(Refusal::locked()) }
}

/// Locking a name that is free makes an empty file of it.
pub async fn create_locked(visit: &Visit) -> Result<Entry, Refusal> {
    let mut new = NewFile::new(visit.asked.path.clone(), Some(0));
    new.replace = false;
    match async { visit.space.create(new).await?.finish(None).await }.await {
        Err(DriveError::Exists { path }) => Ok(visit.space.stat(&path).await?),
        made => Ok(made?),
    }
}

/// Ends the locks on what a request has deleted, moved away or replaced. One on the destination itself stays,
/// for programs that save by renaming over the file that they have locked.
pub async fn release(visit: &Visit) {
    let Asked { verb, path, destination, .. } = &visit.asked;
    let (source, destination) = ((*verb != Verb::Copy).then(|| path.clone()), destination.clone());
    let is_void = move |lock: &Lock| {
        let below = |root: &Option<DrivePath>| root.as_ref().and_then(|root| lock.path.below(root));
        below(&source).is_some() || below(&destination).is_some_and(|rest| !rest.is_root())
    };
    if Locks::read(&visit.space).await.is_ok_and(|locks| locks.locks.iter().any(&is_void)) {
        // The change itself has been made. If this fails, the locks expire.
        let releasing =
            update(&visit.space, move |locks| Ok(locks.extract_if(.., |lock| is_void(lock)).count()));
        releasing.await.ok();
    }
}

impl Locks {
    /// Those that are live.
    pub async fn read(space: &Space) -> Result<Self, Refusal> {
        let mut locks: Self = space.document(DOCUMENT).await?;
        locks.prune()?;
        Ok(locks)
    }

    /// Whether a lock with this token guards `path`, or the folder that holds it.
    pub fn concerns(&self, token: &str, path: &DrivePath) -> bool {
        let parent = path.parent().unwrap_or_default();
        self.covering(path).chain(self.covering(&parent)).any(|lock| lock.token == token)
    }

    /// The value of the property `lockdiscovery`.
    pub fn discovery(&self, path: &DrivePath) -> String {
        let describe = |lock: &Lock| {
            format!(
                "<D:activelock><D:lockscope><D:{}/></D:lockscope><D:locktype><D:write/></D:locktype>\
                 <D:depth>{}</D:depth>{}<D:timeout>Second-{}</D:timeout>\
                 <D:locktoken><D:href>{}</D:href></D:locktoken><D:lockroot><D:href>{}</D:href></D:lockroot>\
                 </D:activelock>",
                if lock.shared { "shared" } else { "exclusive" },
                if lock.deep { "infinity" } else { "0" },
                lock.owner,
                lock.expires.saturating_sub(now()),
                lock.token,
                href(&lock.path, lock.is_folder),
            )
        };
        self.covering(path).map(describe).collect()
    }

    fn prune(&mut self) -> Result<(), Refusal> {
        if self.format != FORMAT {
            return Err(DriveError::Unreadable { what: "list of locks" }.into());
        }
        let now = now();
        self.locks.retain(|lock| lock.expires > now);
        Ok(())
    }

    fn covering<'a>(&'a self, path: &'a DrivePath) -> impl Iterator<Item = &'a Lock> {
        self.locks.iter().filter(|lock| lock.covers(path))
    }

    /// For each resource that would change and is locked, one of its locks' tokens must be there.
    fn admits(&self, path: &DrivePath, deep: bool, changes_folder: bool, tokens: &[&str]) -> bool {
        let parent = path.parent().filter(|_| changes_folder);
        let below =
            self.locks.iter().map(|lock| &lock.path).filter(|root| deep && root.below(path).is_some());
        [path].into_iter().chain(&parent).chain(below).all(|changed| {
            let mut locks = self.covering(changed).peekable();
            locks.peek().is_none() || locks.any(|lock| tokens.contains(&lock.token.as_str()))
        })
    }
}

impl Default for Locks {
    fn default() -> Self {
        Self { format: FORMAT, locks: Vec::new() }
    }
}

impl Lock {
    fn covers(&self, path: &DrivePath) -> bool {
        path.below(&self.path).is_some_and(|rest| self.deep || rest.is_root())
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        !(self.shared && other.shared) && (self.covers(&other.path) || other.covers(&self.path))
    }

    fn for_reply(&self, seconds: u64) -> DavLock {
        let path =
            DavPath::new(&href(&self.path, self.is_folder)).expect("the href of a path is a valid one");
        DavLock {
            token: self.token.clone(),
            owner: Element::parse(self.owner.as_bytes()).ok().map(Box::new),
            timeout: Some(Duration::from_secs(seconds)),
            shared: self.shared,
            deep: self.deep,
            ..refused(&path)
        }
    }
}

impl DavLockSystem for Visit {
    fn lock(
        &self,
        path: &DavPath,
        _: Option<&str>,
        owner: Option<&Element>,
        timeout: Option<Duration>,
        shared: bool,
        deep: bool,
    ) -> LsFuture<'_, Result<DavLock, DavLock>> {
        let (refused, seconds) = (refused(path), granted(timeout));
        let lock = Lock {
            token: format!("opaquelocktoken:{}", uuid::Uuid::new_v4()),
            path: self.asked.path.clone(),
            is_folder: self.target.as_ref().is_some_and(|target| target.is_folder),
            deep,
            shared,
            owner: owner.map(owner_xml).unwrap_or_default(),
            expires: now() + seconds,
        };
        let adding = self.attempt(async move {
            if self.target.is_none() {
                admit(self, &lock.path, false).await?;
            }
            let reply = lock.for_reply(seconds);
            update(&self.space, move |locks| {
                if locks.iter().any(|other| other.conflicts_with(&lock)) {
                    return Err(Refusal::locked());
                }
                if locks.len() >= LOCKS_MAX {
                    let message = format!("a user may hold {LOCKS_MAX} locks; close some files");
                    return Err(Refusal::new(StatusCode::INSUFFICIENT_STORAGE, message));
                }
                locks.push(lock);
                Ok(reply)
            })
            .await
        });
        adding.map(|added| added.map_err(|_| refused)).boxed()
    }

    fn unlock(&self, _: &DavPath, token: &str) -> LsFuture<'_, Result<(), ()>> {
        let (path, token) = (self.asked.path.clone(), token.to_owned());
        Box::pin(async move {
            let removing = update(&self.space, move |locks| {
                let index = locks.iter().position(|lock| lock.token == token && lock.covers(&path));
                index
                    .map(|index| drop(locks.remove(index)))
                    .ok_or_else(|| Refusal::explain(StatusCode::CONFLICT))
            });
            // Even after a failure, since that is how a lock whose file cannot be made is taken back.
            self.attempt(std::future::ready(removing.await)).await.map_err(drop)
        })
    }

    fn refresh(
        &self,
        _: &DavPath,
        token: &str,
        timeout: Option<Duration>,
    ) -> LsFuture<'_, Result<DavLock, ()>> {
        let (token, seconds) = (token.to_owned(), granted(timeout));
        let refreshing = update(&self.space, move |locks| {
            let lock =
                locks.iter_mut().find(|lock| lock.token == token).ok_or_else(Refusal::condition_failed)?;
            lock.expires = now() + seconds;
            Ok(lock.for_reply(seconds))
        });
        self.attempt(refreshing).map(|refreshed| refreshed.map_err(drop)).boxed()
    }

    /// The tokens are those that the guard has read. A refresh has had its one checked by [`prepare`].
    fn check(
        &self,
        path: &DavPath,
        _: Option<&str>,
        _: bool,
        deep: bool,
        _: &[String],
    ) -> LsFuture<'_, Result<(), DavLock>> {
        let (refused, path) = (refused(path), drive_path(path));
        let checking = self.attempt(async move {
            if self.asked.verb == Verb::Lock { Ok(()) } else { admit(self, &path?, deep).await }
        });
        checking.map(|checked| checked.map_err(|_| refused)).boxed()
    }

    /// Only `PROPFIND` asks, and that has [`Locks::discovery`].
    fn discover(&self, _: &DavPath) -> LsFuture<'_, Vec<DavLock>> {
        std::future::ready(Vec::new()).boxed()
    }

    /// This is called before a destination is replaced, which may yet fail. [`release`] comes after.
    fn delete(&self, _: &DavPath) -> LsFuture<'_, Result<(), ()>> {
        std::future::ready(Ok(())).boxed()
    }
}

async fn update<T: Send + 'static>(
    space: &Space,
    change: impl FnOnce(&mut Vec<Lock>) -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    space
        .update_document(DOCUMENT, |locks: &mut Locks| locks.prune().and_then(|()| change(&mut locks.locks)))
        .await?
}

/// The error that `dav-server` wants of a lock system. It reads nothing in it.
fn refused(path: &DavPath) -> DavLock {
    DavLock {
        token: String::new(),
        path: Box::new(path.clone()),
        principal: None,
        owner: None,
        timeout_at: None,
        timeout: None,
        shared: false,
        deep: false,
    }
}

/// `dav-server` has given the element the prefix `D`, which the client may not have declared.
fn owner_xml(owner: &Element) -> String {
    let (mut owner, mut xml) = (owner.clone(), Vec::new());
    owner.namespaces.get_or_insert_with(xmltree::Namespace::empty).force_put("D", body::DAV);
    let config = xmltree::EmitterConfig::new().write_document_declaration(false);
    owner
        .write_with_config(&mut xml, config)
        .ok()
        .and_then(|()| String::from_utf8(xml).ok())
        .unwrap_or_default()
}

fn granted(asked: Option<Duration>) -> u64 {
    asked.map_or(SECONDS_MAX, |asked| asked.as_secs().clamp(1, SECONDS_MAX))
}

fn now() -> u64 {
    seconds(SystemTime::now())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lock(token: &str, path: &str, deep: bool, shared: bool) -> Lock {
        let (token, path) = (token.into(), path.parse().unwrap());
        Lock { token, path, is_folder: false, deep, shared, owner: String::new(), expires: u64::MAX }
    }

    #[test]
    fn locks_conflict_where_they_overlap_unless_both_are_shared() {
        let cases = [
            (lock("", "/a", false, false), lock("", "/a", false, true), true),
            (lock("", "/a", true, true), lock("", "/a/b", false, true), false),
            (lock("", "/a", true, false), lock("", "/a/b", false, true), true),
            (lock("", "/a", false, false), lock("", "/a/b", true, false), false),
            (lock("", "/a", true, false), lock("", "/ab", true, false), false),
            (lock("", "/caf\u{e9}", false, false), lock("", "/cafe\u{301}", false, false), true),
        ];
        for (a, b, expected) in cases {
            assert_eq!([a.conflicts_with(&b), b.conflicts_with(&a)], [expected; 2], "{a:?} {b:?}");
        }
    }

    #[test]
    fn a_change_needs_a_token_for_each_locked_thing_that_it_touches() {
        let locks = vec![
            lock("folder", "/a", false, false),
            lock("file", "/a/f", false, false),
            lock("one", "/s", true, true),
            lock("two", "/s", true, true),
        ];
        let locks = Locks { format: FORMAT, locks };
        let cases: [(_, _, _, _, &[&str], _); 9] = [
            ("rewrite a free member", "/a/g", false, false, &[], true),
            ("add a member", "/a/g", false, true, &[], false),
            ("add it with the token", "/a/g", false, true, &["folder"], true),
            ("rewrite the locked file", "/a/f", false, false, &["folder"], false),
            ("delete it with its token alone", "/a/f", true, true, &["file"], false),
            ("delete the folder with its token alone", "/a", true, true, &["folder"], false),
            ("delete it with both", "/a", true, true, &["folder", "file"], true),
            ("write below shared locks", "/s/x/y", false, true, &[], false),
            ("with either token", "/s/x/y", false, true, &["two"], true),
        ];
        for (name, path, deep, changes_folder, tokens, expected) in cases {
            assert_eq!(
                locks.admits(&path.parse().unwrap(), deep, changes_folder, tokens),
                expected,
                "{name}"
            );
        }
    }

    #[test]
    fn expired_locks_go_and_a_later_format_is_refused() {
        let expired = Lock { expires: 1, ..lock("old", "/a", false, false) };
        let mut locks = Locks { format: FORMAT, locks: vec![expired, lock("new", "/b", false, false)] };
        locks.prune().unwrap();
        assert_eq!(locks.locks.iter().map(|lock| &lock.token).collect::<Vec<_>>(), ["new"]);
        assert!(Locks { format: 2, locks: Vec::new() }.prune().is_err());
    }
}
