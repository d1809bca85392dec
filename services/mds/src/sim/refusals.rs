//! What a volume answers to bad requests, and to those at its limits.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use cuttle_history::memory::Memory;
use cuttle_proto::fs::change::Kind;
use cuttle_proto::fs::client_item::Kind as Item;
use cuttle_proto::fs::mds_item::Kind as Reply;
use cuttle_proto::fs::*;
use proptest::prelude::*;
use prost::Message;
use rustix::io::Errno;
use tonic::Code;

use super::SESSION_TIMEOUT;
use super::cluster::Cluster;
use super::model::{DIRECTORY, FILE};
use crate::volume::{Settings, StreamId};

/// A session's number is its stream's.
struct Bench<'a> {
    cluster: Cluster<'a>,
    calls: u64,
}

fn with_bench(test: impl FnOnce(&mut Bench)) {
    with_timeout(SESSION_TIMEOUT, test);
}

fn with_timeout(session_timeout: Duration, test: impl FnOnce(&mut Bench)) {
    let (metadata, data) = (Memory::default(), Memory::default());
    let settings = Settings { session_timeout, journal: Default::default(), fragments: Default::default() };
    let mut bench = Bench { cluster: Cluster::new(&metadata, &data, settings, 100), calls: 0 };
    bench.open(Hello { session: 1, ..Hello::default() }).unwrap();
    test(&mut bench);
}

impl Bench<'_> {
    fn open(&mut self, hello: Hello) -> Result<Vec<Reply>, Code> {
        let session = hello.session;
        self.cluster.streams.insert(StreamId(session), VecDeque::new());
        self.cluster.volume.connect(StreamId(session), hello);
        self.send(session, vec![Item::Ready(Ready::default())])
    }

    fn send(&mut self, session: u64, items: Vec<Item>) -> Result<Vec<Reply>, Code> {
        let items = items.into_iter().map(|kind| ClientItem { kind: Some(kind) });
        self.cluster.volume.receive(StreamId(session), items.collect());
        self.cluster.settle();
        let messages: Result<Vec<_>, _> =
            self.cluster.streams.get_mut(&StreamId(session)).unwrap().drain(..).collect();
        let messages =
            messages.map_err(|ending| ending.map_or_else(|status| status.code(), |()| Code::Ok))?;
        Ok(messages.into_iter().flat_map(|message| message.items).filter_map(|item| item.kind).collect())
    }

    fn call(&mut self, session: u64, kind: call::Kind) -> Option<Answer> {
        self.calls += 1;
        answer(self.send(session, vec![Item::Call(Call { id: self.calls, kind: Some(kind) })]))
    }

    fn change(&mut self, kind: Kind) -> Result<u64, Errno> {
        let answer = self.call(1, call::Kind::Change(Change { time: None, kind: Some(kind) })).unwrap();
        if answer.errno == 0 { Ok(answer.number) } else { Err(Errno::from_raw_os_error(answer.errno)) }
    }
}

fn answer(replies: Result<Vec<Reply>, Code>) -> Option<Answer> {
    replies
        .unwrap()
        .into_iter()
        .find_map(|reply| if let Reply::Answer(answer) = reply { Some(answer) } else { None })
}

fn create(directory: u64, name: impl Into<Bytes>, mode: u32) -> Kind {
    Kind::Create(CreateInode { directory, name: name.into(), mode, ..CreateInode::default() })
}

#[test]
fn bad_changes_get_their_errno() {
    with_bench(|bench| {
        let top = bench.change(create(ROOT, "top", DIRECTORY)).unwrap();
        let (below, inode) = (
            bench.change(create(top, "below", DIRECTORY)).unwrap(),
            bench.change(create(top, "f", FILE)).unwrap(),
        );
        let resize = |size| {
            Kind::SetAttributes(SetAttributes {
                inode,
                size: Some(size),
                allocated: Some(size),
                ..Default::default()
            })
        };
        let xattr = |bytes, replace| {
            Kind::SetXattr(SetXattr {
                inode,
                name: "user.a".into(),
                value: Some(vec![0; bytes].into()),
                create: false,
                replace,
            })
        };
        let into_itself = Rename {
            directory: ROOT,
            name: "top".into(),
            new_directory: below,
            new_name: "a".into(),
            ..Default::default()
        };
        let cases = [
            (create(ROOT, vec![b'a'; NAME_BYTES_MAX + 1], FILE), Errno::NAMETOOLONG),
            (create(ROOT, "a/b", FILE), Errno::INVAL),
            (create(ROOT, "..", FILE), Errno::INVAL),
            (create(ROOT, "", FILE), Errno::NOENT),
            (create(ROOT, "a", 0o644), Errno::INVAL),
            (create(ROOT, "a", 0o120_777), Errno::NOENT),
            (create(inode, "a", FILE), Errno::NOTDIR),
            (create(99, "a", FILE), Errno::STALE),
            (Kind::Rename(into_itself), Errno::INVAL),
            (resize(FILE_BYTES_MAX + 1), Errno::FBIG),
            (xattr(XATTR_BYTES_MAX, false), Errno::NOSPC),
            (xattr(1, true), Errno::NODATA),
        ];
        for (kind, errno) in cases {
            assert_eq!(bench.change(kind.clone()), Err(errno), "{kind:?}");
        }
        bench.cluster.volume.quota_bytes = 100;
        bench.change(resize(100)).unwrap();
        assert_eq!(bench.change(create(ROOT, "a", FILE)), Err(Errno::DQUOT));
        bench.change(resize(99)).unwrap();
        bench.change(create(ROOT, vec![0xff; NAME_BYTES_MAX], FILE)).unwrap();
    });
}

#[test]
fn sessions_keep_to_their_rights_and_their_turn() {
    with_bench(|bench| {
        let hello = |session| Hello { session, ..Hello::default() };
        assert_eq!(bench.open(hello(0)), Err(Code::InvalidArgument));
        assert_eq!(bench.open(Hello { resume: true, ..hello(2) }), Err(Code::Aborted));
        assert_eq!(bench.open(Hello { exclusive: "a".into(), ..hello(2) }), Err(Code::FailedPrecondition));
        bench.open(Hello { read_only: true, ..hello(2) }).unwrap();
        let change = Change { time: None, kind: Some(create(ROOT, "a", FILE)) };
        assert_eq!(
            bench.call(2, call::Kind::Change(change.clone())).unwrap().errno,
            Errno::ROFS.raw_os_error()
        );
        let defer = |sequence| vec![Item::Deferred(Deferred { sequence, change: Some(change.clone()) })];
        let unreserved = Reply::Failed(DeferredFailure { sequence: 1, errno: Errno::INVAL.raw_os_error() });
        assert_eq!(bench.send(1, defer(1)), Ok(vec![unreserved, Reply::Durable(1)]));
        assert_eq!(bench.send(1, defer(3)), Err(Code::InvalidArgument));
        assert_eq!(bench.send(2, vec![Item::Close(true)]), Err(Code::Ok));
        assert_eq!(Vec::from_iter(bench.cluster.attached.keys()), [&1]);
    });
}

#[test]
fn a_session_may_ask_to_be_fenced_sooner_and_its_leases_are_as_much_shorter() {
    with_timeout(Duration::from_secs(30), |bench| {
        for (session, timeout_milliseconds, lease) in [(2, 1, 2000), (3, 8000, 4000), (4, 60_000, 15_000)] {
            let replies = bench.open(Hello { session, timeout_milliseconds, ..Hello::default() }).unwrap();
            assert!(matches!(&replies[0], Reply::Welcome(welcome) if welcome.lease_milliseconds == lease));
        }
        for (seconds, left) in [(3, &[1, 2, 3, 4][..]), (7, &[1, 3, 4]), (29, &[1, 4]), (32, &[])] {
            while bench.cluster.now < Duration::from_secs(seconds) {
                bench.cluster.now += Duration::from_millis(100);
                bench.cluster.settle();
            }
            assert_eq!(Vec::from_iter(bench.cluster.attached.keys().copied()), left, "after {seconds} s");
        }
    });
}

#[test]
fn a_waiting_lock_can_be_cancelled_and_is_granted_when_its_holder_closes() {
    with_bench(|bench| {
        bench.open(Hello { session: 2, ..Hello::default() }).unwrap();
        let lock = Some(FileLock { kind: LockKind::Exclusive.into(), end: 9, ..FileLock::default() });
        let wait = call::Kind::SetLock(SetLock { inode: ROOT, lock, wait: true });
        assert_eq!(bench.call(1, wait.clone()).unwrap().errno, 0);
        assert_eq!(bench.call(2, wait.clone()), None);
        assert_eq!(
            answer(bench.send(2, vec![Item::Cancel(bench.calls)])).unwrap().errno,
            Errno::INTR.raw_os_error()
        );
        assert_eq!(bench.call(2, wait), None);
        assert_eq!(bench.send(1, vec![Item::Close(true)]), Err(Code::Ok));
        assert_eq!(answer(bench.send(2, Vec::new())).unwrap().errno, 0);
    });
}

proptest! {
    #[test]
    fn garbled_items_leave_a_volume_serving(damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..6)) {
        with_bench(|bench| {
            let rename = Rename { directory: 1, name: "a".into(), new_directory: 2, new_name: "b".into(), ..Default::default() };
            let resize = SetAttributes { inode: 3, size: Some(9), reach: Some(u64::MAX), ..Default::default() };
            let changes = [create(1, "d", DIRECTORY), create(1, "a", FILE), Kind::Rename(rename), Kind::SetAttributes(resize)];
            let calls = changes.into_iter().map(|kind| call::Kind::Change(Change { time: None, kind: Some(kind) }));
            let calls = calls.chain([call::Kind::Reserve(4), call::Kind::ReadDirectory(ReadDirectory { directory: 2, from: 5 })]);
            let items = (1..).zip(calls).map(|(id, kind)| ClientItem { kind: Some(Item::Call(Call { id, kind: Some(kind) })) });
            let mut bytes = ToMds { items: items.collect() }.encode_to_vec();
            damage.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
            let items = ToMds::decode(&bytes[..]).unwrap_or_default().items;
            let _ = bench.send(1, items.into_iter().filter_map(|item| item.kind).collect());
            bench.open(Hello { session: 2, ..Hello::default() }).unwrap();
            assert_eq!(bench.call(2, call::Kind::Reserve(1)).unwrap().errno, 0);
        });
    }
}
