//! The operations that move no data.

use std::time::Duration;

use cuttle_accounts::Permission;
use cuttle_drive::{DriveError, DrivePath, Entry, Space};

use super::Server;
use super::session::{Answered, Job};
use crate::message::{Answer, FileType, Item, nanoseconds};
use crate::wire::Operation;

/// A listing goes on in another reply once it has so many entries.
const LISTING_FULL: usize = 4096;
/// How long a watch waits, which is short enough for proxies.
const WATCH_TIME: Duration = Duration::from_secs(25);

pub async fn run(server: &Server, job: Job) -> Answer {
    let _turn = server.metadata.turn(job.user()).await;
    answer(server, &job).await.unwrap_or_else(|refusal| *refusal)
}

/// Answers once the user's files have changed, or after a while, or when the connection is `ending`.
pub async fn watch(server: &Server, job: Job, ending: impl Future) -> Answer {
    let watched = async {
        if let Some(known) = job.arguments.version {
            tokio::select! {
                changed = job.space.changed(known) => drop(changed?),
                () = tokio::time::sleep(WATCH_TIME) => {}
                _ = ending => {}
            }
            server.accounts.check_token(&job.token, job.from).await?;
        }
        Ok::<_, DriveError>(Answer { version: Some(job.space.version().await?), ..Answer::default() })
    };
    watched.await.unwrap_or_else(Answer::from)
}

async fn answer(server: &Server, job: &Job) -> Answered {
    let Job { space, arguments, .. } = job;
    let one = |entry: Entry| Answer::listing([Item::from(&entry)]);
    let folder = || {
        if arguments.filename.is_none() && arguments.directoryname.is_none() {
            Ok(DrivePath::ROOT)
        } else {
            job.path()
        }
    };
    let (replace, binid) = (arguments.replace.unwrap_or(false), arguments.binid.as_deref());
    let destiny = || {
        let destiny =
            arguments.destiny.as_ref().ok_or(DriveError::Invalid { rule: "this needs a destiny" })?;
        Ok::<DrivePath, DriveError>(destiny.parse()?)
    };
    Ok(match job.operation {
        Operation::Mount => {
            let listing = match space.may(Permission::List) {
                true => list(space, &DrivePath::ROOT, None).await?,
                false => Answer::listing([]),
            };
            let (up, down) = (server.receiving.chunk_size(), server.sending.chunk_size());
            Answer { chunksize: Some(up), downloadchunksize: Some(down), ..listing }
        }
        Operation::Opendir if arguments.bin => Answer::listing(space.bin().await?.into_iter().map(|item| {
            Item { binid: Some(item.id), deleted: Some(nanoseconds(item.deleted)), ..Item::from(&item.entry) }
        })),
        Operation::Opendir => list(space, &folder()?, arguments.cookie.as_deref()).await?,
        Operation::Stat => Answer::listing([described(space, &space.stat(&job.path()?).await?).await?]),
        Operation::Mkdir => one(space.make_folder(&job.path()?, arguments.parents).await?),
        Operation::Rmdir => space.remove_folder(&job.path()?).await.map(|()| Answer::default())?,
        Operation::Move => one(space.rename(&subject(job).await?, &destiny()?, replace).await?),
        Operation::Copy => one(space.copy(&subject(job).await?, space, &destiny()?, replace).await?),
        Operation::Delete => match binid {
            Some(id) => space.purge(id).await.map(|()| Answer::default())?,
            None if arguments.bin && folder()?.is_root() => {
                space.empty_bin().await.map(|()| Answer::default())?
            }
            None if arguments.bin => {
                return Err(DriveError::Invalid { rule: "name an item of the bin by its binid" }.into());
            }
            None => Answer { binid: Some(space.delete(&subject(job).await?).await?), ..Answer::default() },
        },
        Operation::Restore => {
            one(space.restore(binid.ok_or(DriveError::Invalid { rule: "this needs a binid" })?).await?)
        }
        Operation::Search => {
            let found = space.search(&folder()?, arguments.query.as_deref().unwrap_or_default()).await?;
            Answer { incomplete: !found.complete, ..Answer::listing(found.entries.iter().map(Item::from)) }
        }
        Operation::Unmount | Operation::Upload | Operation::Download | Operation::Open | Operation::Watch => {
            unreachable!("{:?} has another lane", job.operation)
        }
    })
}

/// The path, if it is of the `filetype` that was given.
async fn subject(job: &Job) -> Result<DrivePath, DriveError> {
    let path = job.path()?;
    let Some(wanted) = job.arguments.filetype else { return Ok(path) };
    match (wanted, job.space.stat(&path).await?.is_folder) {
        (FileType::File, true) => Err(DriveError::IsFolder { path }),
        (FileType::Directory, false) => Err(DriveError::NotFolder { path }),
        _ => Ok(path),
    }
}

async fn list(space: &Space, folder: &DrivePath, cookie: Option<&str>) -> Result<Answer, DriveError> {
    let cookie =
        cookie.map_or(Ok(0), str::parse).or(Err(DriveError::Invalid { rule: "that is no cookie" }))?;
    let (mut entries, mut next) = (Vec::new(), Some(cookie));
    while let Some(cookie) = next.filter(|_| entries.len() < LISTING_FULL) {
        let page = space.page(folder, cookie).await?;
        entries.extend(page.entries);
        next = page.next;
    }
    entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    Ok(Answer {
        cookie: next.map(|cookie| cookie.to_string()),
        ..Answer::listing(entries.iter().map(Item::from))
    })
}

/// With its hash, for a user who may list.
pub async fn described(space: &Space, entry: &Entry) -> Result<Item, DriveError> {
    let hash = if space.may(Permission::List) { space.hash(entry).await? } else { None };
    Ok(Item { hash: hash.map(|hash| hash.to_string()), ..Item::from(entry) })
}
