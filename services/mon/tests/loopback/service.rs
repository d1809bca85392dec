//! The calls of OSDs, clients and administrators.

use cuttle_model::{ClusterMap, Level, Namespace, OsdId};
use cuttle_proto::v1::record_change::Kind;
use cuttle_proto::{LEADER_METADATA, encode_location, v1};
use cuttle_transport::{Identity, Role, VolumeGrant};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Streaming};

use crate::cluster::{Cluster, admin, eventually, patiently, random_id};

fn osd() -> Identity {
    Identity::new(Role::Osd, "osd")
}

fn boot_request(id: u32) -> v1::BootRequest {
    v1::BootRequest {
        store: random_id(),
        boot: 1,
        osd: Some(id),
        address: "osd:1".into(),
        peer_address: "osd:2".into(),
        location: encode_location(&[(Level::Host, id.to_string())].into()),
        capacity_bytes: 1 << 30,
        ..Default::default()
    }
}

async fn boot(cluster: &Cluster, id: u32) {
    let request = boot_request(id);
    cluster.call(&osd(), async |stub| stub.boot(request.clone()).await).await.unwrap();
}

async fn create_pool(cluster: &Cluster, caller: &Identity) -> Result<u32, tonic::Status> {
    let request =
        v1::CreatePoolRequest { request_id: random_id(), name: "default".into(), ..Default::default() };
    Ok(cluster.call(caller, async |stub| stub.create_pool(request.clone()).await).await?.pool)
}

async fn follow(
    updates: &mut Streaming<v1::MapUpdate>,
    map: &mut ClusterMap,
    until: impl Fn(&ClusterMap) -> bool,
) {
    while !until(map) {
        let update = updates.message().await.unwrap().unwrap();
        if let Some(whole) = update.map {
            *map = whole.try_into().unwrap();
        }
        for increment in update.increments {
            map.apply(&increment.try_into().unwrap()).unwrap();
        }
    }
}

#[tokio::test]
async fn subscribers_see_a_pool_placed_and_a_dead_osd_marked_down() {
    let cluster = Cluster::running(1, 0).await;
    let mut stub = cluster.stub(0, &osd());
    let mut updates = stub.subscribe(v1::SubscribeRequest { epoch: 0 }).await.unwrap().into_inner();
    let mut map = ClusterMap::default();
    create_pool(&cluster, &admin()).await.unwrap();
    for id in 0..3 {
        boot(&cluster, id).await;
    }
    let is_placed =
        |map: &ClusterMap| map.pgs.len() == 16 && map.pgs.values().all(|pg| pg.targets.len() == 3);
    patiently(follow(&mut updates, &mut map, is_placed)).await;
    assert_eq!(map.monitors.values().collect::<Vec<_>>(), [&cluster.address(0)]);

    let mut streams = Vec::new();
    for (id, suspicions) in [(1, vec![v1::Suspicion { osd: 0, boot: 1, refused: true }]), (0, vec![])] {
        let (beats, stream) = mpsc::channel(1);
        let mut replies = stub.heartbeat(ReceiverStream::new(stream)).await.unwrap().into_inner();
        beats.send(v1::Beat { osd: id, boot: 1, suspicions, ..Default::default() }).await.unwrap();
        assert!(replies.message().await.unwrap().unwrap().map_epoch >= map.epoch.0);
        streams.push((beats, replies));
    }
    streams.pop();
    patiently(follow(&mut updates, &mut map, |map| !map.osds[&OsdId(0)].up)).await;
    assert!(map.pgs.values().all(|pg| pg.primary != Some(OsdId(0))));
}

#[tokio::test]
async fn a_follower_names_the_leader_and_serves_the_map() {
    let cluster = Cluster::running(3, 0).await;
    eventually(async || {
        let leader = cluster.leader().await;
        let mut stub = cluster.stub((leader + 1) % 3, &admin());
        let refusal = stub.get_status(v1::GetStatusRequest {}).await.err()?;
        assert_eq!(refusal.code(), Code::Unavailable);
        let mut updates = stub.subscribe(v1::SubscribeRequest { epoch: 0 }).await.ok()?.into_inner();
        let update = updates.message().await.ok()??;
        assert_eq!(ClusterMap::try_from(update.map?).unwrap().monitors.len(), 3);
        let hints = [refusal.metadata().get(LEADER_METADATA)?.to_str().unwrap(), &update.leader];
        (hints == [&cluster.address(leader); 2]).then_some(())
    })
    .await;
}

#[tokio::test]
async fn each_role_is_refused_the_calls_of_the_others() {
    let cluster = Cluster::running(1, 0).await;
    let (node, client) = (Identity::new(Role::Node, "node"), Identity::client("client", []));
    let refusals = [
        create_pool(&cluster, &node).await.err(),
        create_pool(&cluster, &osd()).await.err(),
        cluster.transact(&osd(), "a", Kind::Delete(true)).await.err(),
        cluster.stub(0, &admin()).boot(v1::BootRequest::default()).await.err(),
        cluster.stub(0, &node).propose(v1::ProposeRequest::default()).await.err(),
        cluster.stub(0, &node).leave(v1::LeaveRequest::default()).await.err(),
        cluster.stub(0, &node).heartbeat(tokio_stream::empty()).await.err(),
        cluster.stub(0, &node).lose_osd(v1::LoseOsdRequest::default()).await.err(),
        cluster.stub(0, &node).update_settings(v1::UpdateSettingsRequest::default()).await.err(),
        cluster.stub(0, &node).remove_monitor(v1::RemoveMonitorRequest::default()).await.err(),
        cluster.stub(0, &client).get_status(v1::GetStatusRequest {}).await.err(),
    ];
    assert_eq!(
        refusals.map(|refusal| refusal.map(|status| status.code())),
        [Some(Code::PermissionDenied); 11]
    );
}

#[tokio::test]
async fn a_scoped_client_reaches_only_the_volume_that_it_was_granted() {
    let cluster = Cluster::running(1, 0).await;
    let pool = create_pool(&cluster, &admin()).await.unwrap();
    let put = |namespace| {
        Kind::Put(v1::PutRecord { value: "v".into(), holding: Some(v1::Holding { pool, namespace }) })
    };
    let own = cluster.transact(&admin(), "volume/a", put(0)).await.unwrap().namespaces[0];
    let other = cluster.transact(&admin(), "volume/ab", put(0)).await.unwrap().namespaces[0];
    let client = Identity::client("client", [VolumeGrant { name: "a".into(), namespace: Namespace(own) }]);
    let open = || Kind::Open("me".into());

    assert_eq!(cluster.keys(&client).await, ["volume/a"]);
    for (key, kind) in [
        ("volume/ab", open()),
        ("volume/a", put(other)),
        ("volume/a", Kind::Delete(true)),
        ("volume/a/x", put(0)),
    ] {
        assert_eq!(
            cluster.transact(&client, key, kind).await.unwrap_err().code(),
            Code::PermissionDenied,
            "{key}"
        );
    }
    assert_eq!(cluster.transact(&client, "volume/a", open()).await.unwrap().generations.len(), 1);

    cluster.transact(&admin(), "volume/a", Kind::Delete(true)).await.unwrap();
    cluster.transact(&admin(), "volume/a", put(0)).await.unwrap();
    assert_eq!(
        cluster.transact(&client, "volume/a", open()).await.unwrap_err().code(),
        Code::PermissionDenied
    );
}

#[tokio::test]
async fn only_the_auth_service_and_administrators_reach_the_records_of_accounts() {
    let cluster = Cluster::running(1, 0).await;
    for key in ["auth/server/a", "auth/user/1", "author"] {
        cluster.put(key).await;
    }
    let cases: [(_, &[&str], _); 4] = [
        (Role::Auth, &["auth/server/a", "auth/user/1", "author"], true),
        (Role::Gateway, &["auth/server/a", "author"], false),
        (Role::Node, &["author"], false),
        (Role::Mds, &["author"], false),
    ];
    for (role, visible, keeps) in cases {
        let caller = Identity::new(role, "caller");
        assert_eq!(cluster.keys(&caller).await, visible, "{role}");
        let request = v1::GetRecordRequest { key: "auth/user/1".into() };
        let read = cluster.call(&caller, async |stub| stub.get_record(request.clone()).await).await;
        let changed = cluster.transact(&caller, "auth/server/b", Kind::Delete(true)).await;
        let expected = (!keeps).then_some(Code::PermissionDenied);
        assert_eq!([read.err(), changed.err()].map(|it| it.map(|it| it.code())), [expected; 2], "{role}");
    }
}

#[tokio::test]
async fn a_new_format_waits_for_every_osd_and_then_keeps_older_ones_out() {
    let cluster = Cluster::running(3, 0).await;
    let (admin, store) = (Identity::new(Role::Admin, "admin"), random_id());
    let boot = async |boot, format_level| {
        let request = v1::BootRequest { store: store.clone(), boot, format_level, ..boot_request(0) };
        cluster.call(&osd(), async |stub| stub.boot(request.clone()).await).await.map(drop)
    };
    let compress = async || {
        let (name, compression) = ("default".into(), Some("lz4".into()));
        let request =
            v1::UpdatePoolRequest { request_id: random_id(), name, compression, ..Default::default() };
        cluster.call(&admin, async |stub| stub.update_pool(request.clone()).await).await.map(drop)
    };
    boot(1, 0).await.unwrap();
    create_pool(&cluster, &admin).await.unwrap();
    let coded = v1::CreatePoolRequest {
        request_id: random_id(),
        name: "cold".into(),
        redundancy: Some(v1::create_pool_request::Redundancy::Erasure(v1::Erasure { data: 2, parity: 1 })),
        ..Default::default()
    };
    let created = cluster.call(&admin, async |stub| stub.create_pool(coded.clone()).await).await.map(drop);
    for refusal in [created, compress().await] {
        assert!(refusal.unwrap_err().message().contains("osd.0 last started with an older release"));
    }

    boot(2, cuttle_model::FORMAT_LEVEL).await.unwrap();
    compress().await.unwrap();
    assert!(boot(3, 0).await.unwrap_err().message().contains("upgrade the OSD"));
}
