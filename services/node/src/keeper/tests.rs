use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::link::{Link, Mount};
use super::*;

struct Running {
    stop: UnixStream,
    thread: JoinHandle<io::Result<()>>,
}

fn start(path: &Path) -> Running {
    let (listener, file) = socket::listen(path, SocketType::SEQPACKET).unwrap();
    let (stop, stopping) = UnixStream::pair().unwrap();
    let thread = thread::spawn(move || {
        let _file = file;
        keep(&listener, stopping.as_fd())
    });
    Running { stop, thread }
}

/// A keeper, and a server that holds one mount. The stream ends when the mount's last holder is gone.
async fn holding_one(folder: &tempfile::TempDir) -> (PathBuf, Running, Link, UnixStream) {
    let path = folder.path().join("keeper");
    let keeper = start(&path);
    let (link, inherited) = Link::connect(&path).await;
    assert!(inherited.is_empty());
    link.stay().await;
    let (connection, witness) = UnixStream::pair().unwrap();
    let descriptors = vec![Arc::new(connection.into())];
    link.hold("a", Mount { note: "note".into(), descriptors, device: None }).await;
    (path, keeper, link, witness)
}

fn assert_inherited(inherited: &BTreeMap<String, Mount>, witness: &mut UnixStream) {
    assert_eq!(inherited["a"].note, "note");
    rustix::io::write(&inherited["a"].descriptors[0], b"!").unwrap();
    assert_eq!(witness.read(&mut [0]).unwrap(), 1);
}

#[tokio::test]
async fn a_mount_passes_to_the_next_server_and_closes_when_released() {
    let folder = tempfile::tempdir().unwrap();
    let (path, _keeper, link, mut witness) = holding_one(&folder).await;
    drop(link);

    let (link, inherited) = Link::connect(&path).await;
    assert_inherited(&inherited, &mut witness);
    drop(inherited);
    link.release("a").await;
    assert_eq!(witness.read(&mut [0]).unwrap(), 0);
}

#[tokio::test]
async fn a_server_whose_keeper_stopped_first_hands_over_to_the_next_before_leaving() {
    let folder = tempfile::tempdir().unwrap();
    let (path, mut keeper, link, mut witness) = holding_one(&folder).await;
    keeper.stop.write_all(&[0]).unwrap();
    keeper.thread.join().unwrap().unwrap();

    let _keeper = start(&path);
    link.leave().await;
    drop(link);
    assert_inherited(&Link::connect(&path).await.1, &mut witness);
}

#[tokio::test]
async fn a_keeper_whose_server_left_first_waits_for_the_next_before_stopping() {
    let folder = tempfile::tempdir().unwrap();
    let (path, mut keeper, link, mut witness) = holding_one(&folder).await;
    link.leave().await;
    keeper.stop.write_all(&[0]).unwrap();
    drop(link);

    let (link, inherited) = Link::connect(&path).await;
    assert_inherited(&inherited, &mut witness);
    link.stay().await;
    keeper.thread.join().unwrap().unwrap();
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn an_arbitrary_packet_is_refused_and_releases_nothing(
        opening in prop::sample::select(vec!["", "{\"type\":\"hold\",", "{\"type\":\"release\",\"name\":"]),
        rest in prop::collection::vec(any::<u8>(), 0..64),
    ) {
        let (ours, theirs) = std::os::unix::net::UnixDatagram::pair().unwrap();
        let mut keeper = Keeper::default();
        keeper.held.insert("a".into(), Held { note: String::new(), descriptors: Vec::new(), _pin: None });
        theirs.send(&[opening.as_bytes(), &rest].concat()).unwrap();
        prop_assert!(keeper.answer(&Channel(ours.into())).is_err());
        prop_assert_eq!(keeper.held.len(), 1);
    }
}
