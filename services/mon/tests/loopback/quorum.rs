//! Founding, failover, and every way in which the set of monitors changes.

use cuttle_mon::Error;
use cuttle_proto::v1;
use cuttle_proto::v1::record_change::Kind;
use cuttle_transport::{Identity, Role};
use futures::StreamExt;
use tonic::Code;

use crate::cluster::{Cluster, admin, eventually, patiently, transaction};

#[tokio::test]
async fn a_lone_monitor_keeps_its_records_across_a_restart_at_a_new_address() {
    let mut cluster = Cluster::running(1, 0).await;
    let id = cluster.identity(0).await.id;
    cluster.put("a").await;
    cluster.stop(0).await;
    cluster.readdress(0);
    cluster.start(0);
    assert_eq!(cluster.settle(1).await[0].id, id);
    assert_eq!(cluster.keys(&admin()).await, ["a"]);
}

#[tokio::test]
async fn a_cluster_is_founded_only_once_all_its_monitors_answer() {
    let mut cluster = Cluster::new(3, 0);
    cluster.start(2);
    cluster.start(0);
    let refusal = cluster.stub(0, &admin()).list_monitors(v1::ListMonitorsRequest {}).await.unwrap_err();
    assert_eq!(refusal.code(), Code::Unavailable);
    assert!(!cluster.identity(0).await.started && !cluster.identity(2).await.started);
    cluster.wipe(0).await;
    cluster.start(1);
    cluster.start(0);
    cluster.settle(3).await;
}

#[tokio::test]
async fn a_retry_after_a_failover_gets_the_first_answer() {
    let mut cluster = Cluster::running(3, 0).await;
    let request = transaction("a", Kind::Put(v1::PutRecord::default()));
    let first = cluster.call(&admin(), async |stub| stub.transact(request.clone()).await).await.unwrap();
    cluster.stop(cluster.leader().await).await;
    let second = cluster.call(&admin(), async |stub| stub.transact(request.clone()).await).await.unwrap();
    assert_eq!(first, second);
    assert_eq!(cluster.put("b").await.version, first.version + 1);
}

#[tokio::test]
async fn a_wiped_monitor_returns_under_a_new_id_and_catches_up_from_a_snapshot() {
    let mut cluster = Cluster::running(3, 0).await;
    let big = || Kind::Put(v1::PutRecord { value: vec![7; 64 << 10].into(), holding: None });
    for _ in 0..5 {
        let mut request = transaction("big", big());
        request.changes = vec![request.changes[0].clone(); 64];
        cluster.call(&admin(), async |stub| stub.transact(request.clone()).await).await.unwrap();
    }
    let log_is_cut = |index| std::fs::metadata(cluster.data(index).join("log")).unwrap().len() < 16 << 20;
    eventually(async || (0..3).all(log_is_cut).then_some(())).await;

    // In the end, every copy has come from a snapshot.
    for index in 0..3 {
        let old = cluster.identity(index).await.id;
        cluster.wipe(index).await;
        cluster.start(index);
        assert!(cluster.settle(3).await.iter().all(|monitor| monitor.id != old));
    }
    assert_eq!(cluster.keys(&admin()).await, ["big"]);
}

#[tokio::test]
async fn wiped_monitors_make_no_quorum_and_recovery_goes_on_from_the_survivor() {
    let mut cluster = Cluster::running(3, 0).await;
    let before = cluster.put("a").await;
    let survivor = cluster.leader().await;
    let (old_id, lost) = (cluster.identity(survivor).await.id, [(survivor + 1) % 3, (survivor + 2) % 3]);
    for index in lost {
        cluster.wipe(index).await;
    }
    lost.into_iter().for_each(|index| cluster.start(index));

    // The survivor sends its subscribers on, and the newcomers have not voted for it as their old selves.
    let mut stub = cluster.stub(survivor, &admin());
    let updates = stub.subscribe(v1::SubscribeRequest { epoch: 0 }).await.unwrap().into_inner();
    let updates: Vec<_> = patiently(updates.collect()).await;
    assert!(updates[0].as_ref().unwrap().map.is_some());
    assert_eq!(updates.last().unwrap().as_ref().unwrap_err().code(), Code::Unavailable);
    for index in lost {
        assert!(!cluster.identity(index).await.started);
    }

    assert!(matches!(cuttle_mon::recover(&cluster.data(survivor)), Err(Error::InUse(_))));
    cluster.stop(survivor).await;
    let recovered = cuttle_mon::recover(&cluster.data(survivor)).unwrap();
    assert!(recovered.monitor.0 != old_id && recovered.removed.len() == 2);
    cluster.start(survivor);
    cluster.settle(3).await;
    let after = cluster.put("b").await;
    assert_eq!(cluster.keys(&admin()).await, ["a", "b"]);
    assert!(after.map_epoch > before.map_epoch + 1_000_000 && after.version > before.version + 1_000_000);
}

#[tokio::test]
async fn a_quorum_forms_again_when_every_address_has_changed() {
    let mut cluster = Cluster::running(3, 0).await;
    cluster.put("a").await;
    for index in 0..3 {
        cluster.stop(index).await;
        cluster.readdress(index);
    }
    (0..3).for_each(|index| cluster.start(index));
    cluster.settle(3).await;
    assert_eq!(cluster.keys(&admin()).await, ["a"]);
}

#[tokio::test]
async fn monitors_are_added_by_configuration_or_by_command_and_removed_for_good() {
    let mut cluster = Cluster::running(1, 2).await;
    cluster.put("a").await;
    let remove = async |cluster: &Cluster, id| {
        cluster.call(&admin(), async |stub| stub.remove_monitor(v1::RemoveMonitorRequest { id }).await).await
    };
    let first = cluster.identity(0).await.id;
    assert_eq!(remove(&cluster, first).await.unwrap_err().code(), Code::FailedPrecondition);

    cluster.listed = 2;
    cluster.start(1);
    cluster.start(2);
    cluster.settle(2).await;
    assert!(!cluster.identity(2).await.started);
    let add = v1::AddMonitorRequest { address: cluster.address(2) };
    cluster.call(&admin(), async |stub| stub.add_monitor(add.clone()).await).await.unwrap();
    cluster.settle(3).await;

    remove(&cluster, first).await.unwrap();
    assert!(matches!(cluster.failure(0).await, Error::Removed(_)));
    cluster.settle(2).await;
    assert_eq!(cluster.keys(&admin()).await, ["a"]);
}

#[tokio::test]
async fn a_folder_that_is_in_use_foreign_or_damaged_is_refused_untouched() {
    let mut cluster = Cluster::running(1, 1).await;
    cluster.put("a").await;
    cluster.start_on(1, cluster.data(0));
    assert!(matches!(cluster.failure(1).await, Error::InUse(_)));
    cluster.stop(0).await;

    let path = cluster.data(0).join("log");
    let mut log = std::fs::read(&path).unwrap();
    let mut other = Cluster::new(1, 0);
    other.start_on(0, cluster.data(0));
    assert!(matches!(other.failure(0).await, Error::OtherCluster { .. }));
    assert_eq!(std::fs::read(&path).unwrap(), log);

    log[4096 + 30] ^= 1;
    std::fs::write(&path, &log).unwrap();
    cluster.start(0);
    assert!(matches!(cluster.failure(0).await, Error::Format { .. }));
    assert_eq!(std::fs::read(&path).unwrap(), log);
}

#[tokio::test]
async fn raft_answers_only_monitors_and_only_under_its_own_id() {
    let cluster = Cluster::running(1, 0).await;
    let id = cluster.identity(0).await.id;
    let vote = Some(v1::RaftVote { term: 99, monitor: 1, committed: false });
    for (identity, to, expected) in
        [(admin(), id, Code::PermissionDenied), (Identity::new(Role::Mon, "mon"), id + 1, Code::NotFound)]
    {
        let mut stub = v1::raft_client::RaftClient::new(cluster.channel(0, &identity));
        let refusal =
            stub.vote(v1::RaftVoteRequest { to, vote, last: None, pre_vote: false }).await.unwrap_err();
        assert_eq!(refusal.code(), expected);
    }
}
