//! `cuttle-drive` as two gateways use it, CFSRPC, and `cuttle drive`. One cluster serves every case.

mod command;
mod protocol;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use cuttle_accounts::{Accounts, Actor, Meters, Permission, User, UserRole, UserSettings};
use cuttle_client::{Client, Config};
use cuttle_drive::{
    ContentHash, Drive, DriveError, DrivePath, Entry, FILESYSTEM, Hasher, NewFile, NewLink, Options, Space,
};
use cuttle_fs::{Filesystem, NewInode, ROOT};
use futures::TryStreamExt;
use futures::future::join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::harness::{Dev, pattern};

const PASSWORD: &str = "a good password";
const HERE: IpAddr = IpAddr::V4(std::net::Ipv4Addr::LOCALHOST);

macro_rules! assert_fails {
    ($call:expr, $pattern:pat) => {
        match $call.await.map(drop) {
            Err($pattern) => {}
            other => panic!("{} gave {other:?}", stringify!($call)),
        }
    };
}

struct Lab {
    client: Client,
    accounts: Accounts,
    drives: [Drive; 2],
}

impl Lab {
    fn drive(client: &Client, tune: impl FnOnce(&mut Options)) -> Drive {
        let mut options = Options::new("test", "default");
        tune(&mut options);
        Drive::new(client.clone(), Accounts::new(client.clone()), Meters::default(), options)
    }

    async fn user(&self, name: &str, quota: Option<u64>) -> Arc<User> {
        eprintln!("user: {name}");
        let mut settings = UserSettings::default();
        (settings.quota, settings.password) = (Some(quota), Some(PASSWORD.into()));
        self.accounts.create_user(Actor::Certificate, name, &settings).await.unwrap()
    }

    /// A new user's files, through each gateway.
    async fn spaces(&self, name: &str, quota: Option<u64>) -> (Space, Space) {
        let user = self.user(name, quota).await;
        let (a, b) = tokio::join!(self.drives[0].space(&user), self.drives[1].space(&user));
        (a.unwrap(), b.unwrap())
    }
}

fn path(text: &str) -> DrivePath {
    text.parse().unwrap()
}

fn sized(name: &str, size: usize) -> NewFile {
    let mut new = NewFile::new(path(name), Some(size as u64));
    new.parents = true;
    new
}

fn hash(data: &[u8]) -> ContentHash {
    let mut hasher = Hasher::default();
    hasher.update(data);
    hasher.finish()
}

async fn put(space: &Space, name: &str, data: impl AsRef<[u8]>) -> Result<Entry, DriveError> {
    let mut upload = space.create(sized(name, data.as_ref().len())).await?;
    upload.write(Bytes::copy_from_slice(data.as_ref())).await?;
    upload.finish(None).await
}

async fn get(space: &Space, name: &str) -> Result<Vec<u8>, DriveError> {
    Ok(space.open(&path(name)).await?.stream(0..u64::MAX).try_collect::<Vec<_>>().await?.concat())
}

async fn tree(space: &Space) -> Vec<Entry> {
    let (mut walk, mut entries) = (space.walk(&DrivePath::ROOT).await.unwrap(), Vec::new());
    while let Some(entry) = walk.next().await.unwrap() {
        entries.push(entry);
    }
    entries.sort_by(|a, b| a.path.cmp(&b.path));
    entries
}

async fn paths(space: &Space) -> Vec<String> {
    tree(space).await.iter().map(|entry| entry.path.to_string()).collect()
}

async fn used(space: &Space) -> u64 {
    space.usage().await.unwrap().used
}

#[tokio::test]
async fn the_drive_keeps_its_promises() {
    let dev = Dev::start("--osds 1 --gateways 2");
    let client = Client::connect(&Config::load(dev.config("admin")).unwrap()).await.unwrap();
    let drives = [(); 2].map(|()| Lab::drive(&client, |_| ()));
    let lab = Lab { accounts: Accounts::new(client.clone()), client, drives };
    an_upload_goes_on_at_another_gateway_and_appears_whole(&lab).await;
    the_quota_counts_files_the_bin_and_unfinished_uploads(&lab).await;
    nothing_is_overwritten_by_a_move_a_copy_or_a_restore(&lab).await;
    a_hash_finds_only_the_users_own_files(&lab).await;
    links_and_shares_reach_their_own_file_and_nothing_else(&lab).await;
    racing_changes_leave_the_count_right(&lab).await;
    a_change_that_was_cut_short_is_put_right(&lab).await;
    protocol::run(&lab, &dev).await;
    lab.user("commands", Some(20 << 20)).await;
    let _dev = tokio::task::spawn_blocking(move || command::run(dev)).await.unwrap();
    a_sweep_frees_only_what_has_expired(&lab).await;
}

async fn an_upload_goes_on_at_another_gateway_and_appears_whole(lab: &Lab) {
    let ((a, b), data) = (lab.spaces("resume", None).await, Bytes::from(pattern(9 << 20)));
    put(&a, "/d/f", "old").await.unwrap();
    let (reader, version) = (b.open(&path("/d/f")).await.unwrap(), b.version().await.unwrap());
    let mut upload = a.upload("id", sized("/d/f", data.len())).await.unwrap();
    upload.write(data.slice(..5_000_000)).await.unwrap();
    upload.sync().await.unwrap();
    assert_fails!(upload.finish(None), DriveError::WrongSize { .. });
    assert_eq!(get(&b, "/d/f").await.unwrap(), b"old");
    assert_fails!(b.upload("id", sized("/other", data.len())), DriveError::Invalid { .. });

    let mut upload = b.upload("id", sized("/d/f", data.len())).await.unwrap();
    assert_eq!(upload.received(), 5_000_000);
    assert_fails!(upload.write(data.clone()), DriveError::WrongSize { .. });
    upload.write(data.slice(5_000_000..)).await.unwrap();
    let stored = upload.finish(Some(hash(&data))).await.unwrap();
    assert!(get(&a, "/d/f").await.unwrap() == data);
    assert_eq!(reader.read(0, 9).await.unwrap(), "old");
    assert!(b.changed(version).await.unwrap() > version);

    // The reply to the last chunk was lost.
    let again = a.upload("id", sized("/d/f", data.len())).await.unwrap();
    assert_eq!(again.received(), data.len() as u64);
    assert_eq!(again.finish(Some(hash(&data))).await.unwrap().etag(), stored.etag());

    let mut wrong = a.upload("wrong", sized("/d/f", 3)).await.unwrap();
    wrong.write("abc".into()).await.unwrap();
    assert_fails!(wrong.finish(Some(hash(b"abd"))), DriveError::WrongHash);
    assert_eq!((paths(&b).await, used(&b).await), (vec!["/d".into(), "/d/f".into()], data.len() as u64));
}

async fn the_quota_counts_files_the_bin_and_unfinished_uploads(lab: &Lab) {
    let (a, b) = lab.spaces("quota", Some(100)).await;
    put(&a, "/f", [1; 60]).await.unwrap();
    assert_fails!(b.create(sized("/g", 41)), DriveError::OverQuota { needed: 41, free: 40 });
    assert_fails!(b.copy(&path("/f"), &b, &path("/g"), false), DriveError::OverQuota { .. });
    let mut endless = b.create(NewFile::new(path("/g"), None)).await.unwrap();
    assert_fails!(endless.write(vec![1; 41].into()), DriveError::OverQuota { .. });
    drop(endless);
    put(&b, "/f", [2; 70]).await.unwrap();

    drop(a.upload("first", sized("/g", 30)).await.unwrap());
    assert_fails!(put(&b, "/h", "x"), DriveError::OverQuota { free: 0, .. });
    drop(b.upload("a newer version", sized("/g", 20)).await.unwrap());
    assert_eq!(used(&a).await, 90);
    a.cancel_upload("a newer version").await.unwrap();

    let (first, second) = tokio::join!(put(&a, "/x", [3; 20]), put(&b, "/y", [4; 20]));
    assert_ne!(first.is_ok(), second.is_ok());
    let id = a.delete(&path("/f")).await.unwrap();
    assert_eq!((used(&b).await, b.bin_bytes().await.unwrap()), (90, 70));
    b.purge(&id).await.unwrap();
    assert_fails!(a.restore(&id), DriveError::Gone { .. });
    assert_eq!(used(&a).await, 20);
}

async fn nothing_is_overwritten_by_a_move_a_copy_or_a_restore(lab: &Lab) {
    let (a, b) = lab.spaces("names", None).await;
    put(&a, "/d/é.txt", "first").await.unwrap();
    put(&a, "/other", "second").await.unwrap();
    assert_eq!(get(&b, "/d/e\u{301}.txt").await.unwrap(), b"first");
    assert_eq!(b.search(&DrivePath::ROOT, "E. TXT").await.unwrap().entries[0].path, path("/d/é.txt"));
    assert_fails!(b.rename(&path("/other"), &path("/d/e\u{301}.txt"), false), DriveError::Exists { .. });
    assert_fails!(b.rename(&path("/d"), &path("/d/inner"), true), DriveError::IntoItself);
    assert_fails!(b.copy(&path("/d/é.txt"), &b, &path("/d"), true), DriveError::IntoItself);
    assert_fails!(put(&b, "/d", "x"), DriveError::IsFolder { .. });
    assert_fails!(put(&b, "/other/x", "x"), DriveError::NotFolder { .. });
    assert_fails!(b.remove_folder(&path("/d")), DriveError::NotEmpty { .. });
    assert_fails!(b.delete(&DrivePath::ROOT), DriveError::Root);

    b.copy(&path("/d"), &b, &path("/copy"), false).await.unwrap();
    let long_ago = SystemTime::UNIX_EPOCH + Duration::from_secs(1000);
    a.amend(&path("/copy/é.txt"), Some(long_ago), |_| "note".into()).await.unwrap();
    let (copy, original) =
        (b.stat(&path("/copy/é.txt")).await.unwrap(), b.stat(&path("/d/é.txt")).await.unwrap());
    assert!(copy.modified == long_ago && original.modified != long_ago);
    assert_eq!([b.properties(&copy).await.unwrap(), b.properties(&original).await.unwrap()], ["note", ""]);
    assert_eq!(get(&b, "/copy/é.txt").await.unwrap(), b"first");

    a.rename(&path("/other"), &path("/d/é.txt"), true).await.unwrap();
    let replaced = b.bin().await.unwrap().remove(0);
    assert_eq!(b.restore(&replaced.id).await.unwrap().path, path("/d/é (2).txt"));
    assert_eq!(
        [get(&a, "/d/é.txt").await.unwrap(), get(&a, "/d/é (2).txt").await.unwrap()],
        [&b"second"[..], b"first"]
    );
    let inner = a.delete(&path("/copy/é.txt")).await.unwrap();
    a.remove_folder(&path("/copy")).await.unwrap();
    assert_eq!(b.restore(&inner).await.unwrap().path, path("/copy/é.txt"));
    assert_fails!(b.restore("../files"), DriveError::Gone { .. });
}

async fn a_hash_finds_only_the_users_own_files(lab: &Lab) {
    let ((a, b), (stranger, _)) = (lab.spaces("hashes", None).await, lab.spaces("stranger", None).await);
    put(&a, "/secret", "content").await.unwrap();
    a.rename(&path("/secret"), &path("/moved"), false).await.unwrap();
    assert_eq!(stranger.instant(hash(b"content"), sized("/mine", 7)).await.unwrap(), None);
    for _ in 0..2 {
        assert!(b.instant(hash(b"content"), sized("/again", 7)).await.unwrap().is_some());
    }
    assert_eq!((get(&a, "/again").await.unwrap(), used(&a).await), (b"content".into(), 14));
    for name in ["/moved", "/again"] {
        put(&a, name, "changed").await.unwrap();
    }
    assert_eq!(b.instant(hash(b"content"), sized("/late", 7)).await.unwrap(), None);
}

async fn links_and_shares_reach_their_own_file_and_nothing_else(lab: &Lab) {
    let ((owner, _), guest) = (lab.spaces("owner", None).await, lab.user("guest", Some(1)).await);
    let (other, third) = (&lab.drives[1], lab.user("third", None).await);
    put(&owner, "/team/plan", "plan").await.unwrap();
    put(&owner, "/private", "private").await.unwrap();
    let mut locked = NewLink::default();
    locked.password = Some("open sesame".into());
    let file = owner.create_link(&path("/team/plan"), locked).await.unwrap().token;
    let folder = owner.create_link(&path("/team"), NewLink::default()).await.unwrap().token;
    let share = owner.share(&path("/team"), "guest", false).await.unwrap().id;
    owner.set_favourite(&path("/team/plan"), true).await.unwrap();

    owner.rename(&path("/team"), &path("/renamed"), false).await.unwrap();
    put(&owner, "/team/plan", "not shared").await.unwrap();
    assert_eq!(owner.favourites().await.unwrap()[0].path, path("/renamed/plan"));
    assert_fails!(other.link(&file, None), DriveError::NeedsPassword);
    assert_fails!(other.unlock_link(&file, "a guess", HERE), DriveError::WrongPassword);
    let foreign = other.unlock_link(&folder, "", HERE).await.unwrap();
    assert_fails!(other.link(&file, Some(&foreign)), DriveError::NeedsPassword);
    let pass = lab.drives[0].unlock_link(&file, "open sesame", HERE).await.unwrap();
    assert_eq!(get(&other.link(&file, Some(&pass)).await.unwrap().0, "/").await.unwrap(), b"plan");
    let (visitor, reader) =
        (other.link(&folder, None).await.unwrap().0, other.shared(&guest, &share).await.unwrap().0);
    for space in [&visitor, &reader] {
        assert_eq!(paths(space).await, ["/plan"]);
        assert_fails!(put(space, "/new", "x"), DriveError::Denied(Permission::Upload));
        assert_fails!(space.delete(&path("/plan")), DriveError::Denied(Permission::Delete));
        assert_fails!(space.bin(), DriveError::NotOwner);
        assert_fails!(space.create_link(&path("/plan"), NewLink::default()), DriveError::NotOwner);
    }
    assert_fails!(other.shared(&third, &share), DriveError::Gone { .. });
    assert_eq!(other.shared_with(&guest).await.unwrap()[0].path, path("/renamed"));

    assert_eq!(owner.share(&path("/renamed"), "guest", true).await.unwrap().id, share);
    let writer = other.shared(&guest, &share).await.unwrap().0;
    put(&writer, "/new", "from a guest").await.unwrap();
    assert_eq!(get(&owner, "/renamed/new").await.unwrap(), b"from a guest");
    assert_eq!(writer.instant(hash(b"private"), sized("/stolen", 7)).await.unwrap(), None);
    let mut reading = (*guest).clone();
    reading.role = UserRole::ReadOnly;
    assert_fails!(
        put(&other.shared(&reading.into(), &share).await.unwrap().0, "/x", "x"),
        DriveError::Denied(_)
    );

    let late = writer.create(sized("/late", 0)).await.unwrap();
    let id = owner.delete(&path("/renamed")).await.unwrap();
    assert_fails!(late.finish(None), DriveError::Gone { .. });
    owner.restore(&id).await.unwrap();
    assert_fails!(other.link(&folder, None), DriveError::Gone { .. });
    assert_fails!(other.shared(&guest, &share), DriveError::Gone { .. });
}

async fn racing_changes_leave_the_count_right(lab: &Lab) {
    let (a, b) = lab.spaces("races", None).await;
    let race = async |(seed, space): (u64, &Space)| {
        let (mut random, mut done) = (StdRng::seed_from_u64(seed), 0);
        for _ in 0..25 {
            let [from, to] =
                [(); 2].map(|()| ["/a", "/b", "/a/c", "/b/c", "/a/c/d"][random.random_range(0..5)]);
            let outcome = match random.random_range(0..8) {
                0..3 => {
                    put(space, &format!("{from}/f"), vec![1; random.random_range(1..999)]).await.map(drop)
                }
                3 => space.rename(&path(from), &path(to), true).await.map(drop),
                4 => space.copy(&path(from), space, &path(to), true).await.map(drop),
                5 => space.delete(&path(from)).await.map(drop),
                turn => match space.bin().await.unwrap().pop() {
                    Some(item) if turn == 6 => space.restore(&item.id).await.map(drop),
                    Some(item) => space.purge(&item.id).await,
                    None => Ok(()),
                },
            };
            assert!(outcome.as_ref().err().is_none_or(|error| error.http_status() < 500), "{outcome:?}");
            done += usize::from(outcome.is_ok());
        }
        done
    };
    assert!(join_all((0..).zip([&a, &a, &b, &b]).map(race)).await.iter().sum::<usize>() > 30);
    let files: u64 = tree(&a).await.iter().map(|entry| entry.size).sum();
    assert_eq!(used(&b).await, files + b.bin_bytes().await.unwrap());
}

/// A mount does what a gateway would have done up to its death, in the middle of a move.
async fn a_change_that_was_cut_short_is_put_right(lab: &Lab) {
    let (a, b) = lab.spaces("crash", None).await;
    put(&a, "/gone", [1; 10]).await.unwrap();
    put(&a, "/kept", [2; 20]).await.unwrap();
    let token = a.create_link(&path("/gone"), NewLink::default()).await.unwrap().token;
    let files = Filesystem::mount(&lab.client, FILESYSTEM, cuttle_fs::Options::new("test")).await.unwrap();
    let home = files.resolve(ROOT, format!("users/{}", a.owner().id.0).as_bytes()).await.unwrap().inode;
    files.create(home, b"unsettled", NewInode::file(0o600)).await.unwrap();
    files.unlink(files.lookup(home, b"files").await.unwrap().inode, b"gone").await.unwrap();
    files.unmount().await.unwrap();
    put(&b, "/gone", [3; 5]).await.unwrap();
    assert_eq!(used(&a).await, 25);
    assert_fails!(lab.drives[0].link(&token, None), DriveError::Gone { .. });
}

/// It comes last, since it empties every bin.
async fn a_sweep_frees_only_what_has_expired(lab: &Lab) {
    let ((a, _), (leaver, _)) = (lab.spaces("sweep", None).await, lab.spaces("leaver", None).await);
    put(&a, "/kept", [1; 1]).await.unwrap();
    put(&a, "/binned", [2; 10]).await.unwrap();
    a.delete(&path("/binned")).await.unwrap();
    drop(a.upload("id", sized("/unfinished", 100)).await.unwrap());
    put(&leaver, "/f", "data").await.unwrap();
    lab.accounts.delete_user(Actor::Certificate, leaver.owner().id).await.unwrap();
    let patient = Lab::drive(&lab.client, |_| ());
    patient.sweep().await.unwrap();
    assert_eq!((used(&a).await, patient.used(leaver.owner().id).await.unwrap()), (111, 0));
    let hasty =
        Lab::drive(&lab.client, |options| (options.bin_time, options.upload_time) = Default::default());
    hasty.sweep().await.unwrap();
    assert_eq!((used(&a).await, a.bin().await.unwrap(), paths(&a).await), (1, vec![], vec!["/kept".into()]));
}
