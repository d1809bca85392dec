//! Real monitors in one process, over loopback with TLS.

use std::net::TcpListener;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use cuttle_model::ClusterId;
use cuttle_mon::{Error, Options};
use cuttle_proto::v1::monitor_client::MonitorClient;
use cuttle_proto::v1::record_change::Kind;
use cuttle_proto::{encode_uuid, v1};
use cuttle_transport::{Authority, Channel, Config, Identity, Role, Transport};
use tempfile::TempDir;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tonic::{Code, Response, Status};
use uuid::Uuid;

/// Only ends a test that would hang.
const PATIENCE: Duration = Duration::from_secs(120);

pub type Stub = MonitorClient<Channel>;
type Task = JoinHandle<Result<(), Error>>;

pub struct Cluster {
    folder: TempDir,
    authority: Authority,
    monitors: Vec<Slot>,
    /// How many of the monitors the configuration lists.
    pub listed: usize,
}

struct Slot {
    /// Held while the monitor is stopped too, so that nothing else can take its port.
    listener: TcpListener,
    running: Option<(oneshot::Sender<()>, Task)>,
}

impl Cluster {
    /// Starts none.
    pub fn new(listed: usize, spare: usize) -> Self {
        let authority = Authority::create(ClusterId(Uuid::new_v4())).unwrap();
        let monitors = (0..listed + spare).map(|_| Slot { listener: listener(), running: None }).collect();
        Self { folder: TempDir::new().unwrap(), authority, monitors, listed }
    }

    pub async fn running(listed: usize, spare: usize) -> Self {
        let mut cluster = Self::new(listed, spare);
        (0..listed).for_each(|index| cluster.start(index));
        cluster.settle(listed).await;
        cluster
    }

    pub fn address(&self, index: usize) -> String {
        self.monitors[index].listener.local_addr().unwrap().to_string()
    }

    pub fn data(&self, index: usize) -> PathBuf {
        self.folder.path().join(format!("mon.{index}"))
    }

    pub fn config(&self, identity: &Identity) -> Config {
        let certificates = self.folder.path().join(format!("{}-{}", identity.role, identity.name));
        if !certificates.exists() {
            self.authority.issue(identity).unwrap().save(&certificates).unwrap();
        }
        Config::new(
            self.authority.cluster(),
            (0..self.listed).map(|index| self.address(index)).collect(),
            certificates,
        )
    }

    pub fn start(&mut self, index: usize) {
        self.start_on(index, self.data(index));
    }

    pub fn start_on(&mut self, index: usize, data: PathBuf) {
        let listener = self.monitors[index].listener.try_clone().unwrap();
        let options = Options {
            config: self.config(&Identity::new(Role::Mon, "mon")),
            data,
            listen: listener.local_addr().unwrap(),
            advertise: self.address(index),
            health: None,
        };
        let (stop, stopped) = oneshot::channel();
        let listener = tokio::net::TcpListener::from_std(listener).unwrap();
        let task = tokio::spawn(cuttle_mon::serve(options, listener, async { stopped.await.unwrap_or(()) }));
        assert!(self.monitors[index].running.replace((stop, task)).is_none());
    }

    pub async fn stop(&mut self, index: usize) {
        let (stop, task) = self.monitors[index].running.take().unwrap();
        drop(stop);
        task.await.unwrap().unwrap();
    }

    /// Waits for a monitor to stop by itself.
    pub async fn failure(&mut self, index: usize) -> Error {
        let (_stop, task) = self.monitors[index].running.take().unwrap();
        patiently(task).await.unwrap().unwrap_err()
    }

    pub async fn wipe(&mut self, index: usize) {
        self.stop(index).await;
        std::fs::remove_dir_all(self.data(index)).unwrap();
    }

    pub fn readdress(&mut self, index: usize) {
        let spent = std::mem::replace(&mut self.monitors[index].listener, listener());
        self.monitors.push(Slot { listener: spent, running: None });
    }

    pub fn channel(&self, index: usize, identity: &Identity) -> Channel {
        Transport::new(&self.config(identity)).unwrap().connect_lazily(&self.address(index), Role::Mon)
    }

    pub fn stub(&self, index: usize, identity: &Identity) -> Stub {
        Stub::new(self.channel(index, identity))
    }

    /// Tries each running monitor in turn, until one gives a final answer.
    pub async fn call<T>(
        &self,
        identity: &Identity,
        call: impl AsyncFn(&mut Stub) -> Result<Response<T>, Status>,
    ) -> Result<T, Status> {
        let running = (0..self.monitors.len()).filter(|&index| self.monitors[index].running.is_some());
        let mut stubs: Vec<_> = running.map(|index| self.stub(index, identity)).collect();
        eventually(async || {
            stubs.rotate_left(1);
            match call(&mut stubs[0]).await {
                Err(status)
                    if matches!(status.code(), Code::Unavailable | Code::Unknown | Code::Cancelled) =>
                {
                    None
                }
                answer => Some(answer.map(Response::into_inner)),
            }
        })
        .await
    }

    pub async fn monitors(&self) -> Vec<v1::MonitorStatus> {
        self.call(&admin(), async |stub| stub.list_monitors(v1::ListMonitorsRequest {}).await)
            .await
            .unwrap()
            .monitors
    }

    /// Waits until there are exactly so many monitors, all of them running voters.
    pub async fn settle(&self, count: usize) -> Vec<v1::MonitorStatus> {
        eventually(async || {
            let monitors = self.monitors().await;
            let mut is_settled = monitors.len() == count;
            for monitor in &monitors {
                is_settled &= monitor.voter
                    && monitor.reachable
                    && self.id_at(&monitor.address).await == Some(monitor.id);
            }
            is_settled.then_some(monitors)
        })
        .await
    }

    pub async fn identity(&self, index: usize) -> v1::MonitorIdentity {
        let mut stub =
            v1::raft_client::RaftClient::new(self.channel(index, &Identity::new(Role::Mon, "mon")));
        eventually(async || stub.identify(v1::IdentifyRequest {}).await.ok()).await.into_inner()
    }

    pub async fn leader(&self) -> usize {
        let leader = self.monitors().await.into_iter().find(|monitor| monitor.leader).unwrap();
        self.index_of(&leader.address).unwrap()
    }

    pub async fn put(&self, key: &str) -> v1::TransactReply {
        let put = Kind::Put(v1::PutRecord { value: key.to_owned().into(), holding: None });
        self.transact(&admin(), key, put).await.unwrap()
    }

    pub async fn transact(
        &self,
        identity: &Identity,
        key: &str,
        kind: Kind,
    ) -> Result<v1::TransactReply, Status> {
        let request = transaction(key, kind);
        self.call(identity, async |stub| stub.transact(request.clone()).await).await
    }

    pub async fn keys(&self, identity: &Identity) -> Vec<String> {
        let page = self
            .call(identity, async |stub| stub.list_records(v1::ListRecordsRequest::default()).await)
            .await;
        page.unwrap().records.into_iter().map(|record| record.key).collect()
    }

    fn index_of(&self, address: &str) -> Option<usize> {
        (0..self.monitors.len()).find(|&index| self.address(index) == address)
    }

    async fn id_at(&self, address: &str) -> Option<u64> {
        let index = self.index_of(address).filter(|&index| self.monitors[index].running.is_some())?;
        Some(self.identity(index).await.id)
    }
}

fn listener() -> TcpListener {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    listener
}

pub fn admin() -> Identity {
    Identity::new(Role::Admin, "admin")
}

pub fn random_id() -> Bytes {
    encode_uuid(Uuid::new_v4())
}

pub fn transaction(key: &str, kind: Kind) -> v1::TransactRequest {
    let changes = vec![v1::RecordChange { key: key.to_owned(), kind: Some(kind) }];
    v1::TransactRequest { request_id: random_id(), conditions: Vec::new(), changes }
}

pub async fn patiently<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.expect("the cluster made no progress")
}

pub async fn eventually<T>(mut check: impl AsyncFnMut() -> Option<T>) -> T {
    patiently(async {
        loop {
            match check().await {
                Some(value) => return value,
                None => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        }
    })
    .await
}
