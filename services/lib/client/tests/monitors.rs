//! Finding a monitor that is of use, among stand-ins on loopback that are not.

use std::convert::Infallible;
use std::task::{Context, Poll};
use std::time::Duration;

use cuttle_client::{Client, Config, MonitorError, proto};
use cuttle_model::{ClusterId, ClusterMap, Epoch};
use cuttle_proto::LEADER_METADATA;
use cuttle_transport::{Authority, Identity, Role, Routes, Transport};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, stream};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tonic::body::Body;
use tonic::codegen::{Service, http};
use tonic::server::{Grpc, NamedService};
use tonic::{Code, Response, Status};
use tonic_prost::ProstCodec;

/// Sends maps of these epochs, a tenth of a second apart, and then nothing. It answers any other call with
/// `refusal`, or if there is none, with an empty message.
#[derive(Clone, Default)]
struct StandIn {
    epochs: Vec<u64>,
    refusal: Option<Status>,
}

impl NamedService for StandIn {
    const NAME: &str = "cuttle.v1.Monitor";
}

impl Service<http::Request<Body>> for StandIn {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let Self { epochs, refusal } = self.clone();
        let subscribe = tower::service_fn(move |_: tonic::Request<proto::SubscribeRequest>| {
            let updates = stream::iter(epochs.clone()).then(|epoch| async move {
                tokio::time::sleep(Duration::from_millis(100)).await;
                let map = ClusterMap { epoch: Epoch(epoch), ..ClusterMap::default() };
                Ok(proto::MapUpdate { map: Some((&map).into()), ..Default::default() })
            });
            std::future::ready(Ok(Response::new(updates.chain(stream::pending()))))
        });
        let other = tower::service_fn(move |_: tonic::Request<()>| {
            std::future::ready(refusal.clone().map_or(Ok(Response::new(())), Err))
        });
        let answer = async move {
            if request.uri().path().ends_with("/Subscribe") {
                Grpc::new(ProstCodec::default()).server_streaming(subscribe, request).await
            } else {
                Grpc::new(ProstCodec::default()).unary(other, request).await
            }
        };
        answer.map(Ok).boxed()
    }
}

/// Everyone in it shares one certificate.
struct Network(TempDir);

impl Network {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let authority = Authority::create(ClusterId::default()).unwrap();
        authority.issue(&Identity::new(Role::Mon, "mon")).unwrap().save(&folder).unwrap();
        Self(folder)
    }

    fn config(&self, monitors: &[&String]) -> Config {
        Config::new(ClusterId::default(), monitors.iter().copied().cloned().collect(), self.0.path())
    }

    fn serve(&self, listener: TcpListener, stand_in: StandIn) {
        tokio::spawn(Transport::new(&self.config(&[])).unwrap().serve(listener, Routes::new(stand_in)));
    }

    async fn start(&self, stand_in: StandIn) -> String {
        let (listener, address) = listen().await;
        self.serve(listener, stand_in);
        address
    }

    /// Returns a client that follows `first`, and could follow a monitor that has epoch 9.
    async fn client_of(&self, first: StandIn) -> Client {
        let (first, (late, second)) = (self.start(first).await, listen().await);
        let client = Client::connect(&self.config(&[&first, &second])).await.unwrap();
        self.serve(late, StandIn { epochs: vec![9], refusal: None });
        client
    }
}

async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

#[tokio::test]
async fn a_silent_monitor_is_left() {
    let client = Network::new().client_of(StandIn { epochs: vec![1], refusal: None }).await;
    let mut maps = client.maps();
    tokio::time::timeout(Duration::from_secs(60), maps.wait_for(|map| map.epoch == Epoch(9)))
        .await
        .unwrap()
        .unwrap();
}

#[tokio::test]
async fn a_lively_monitor_that_lacks_a_known_epoch_is_left() {
    let client = Network::new().client_of(StandIn { epochs: vec![1; 1000], refusal: None }).await;
    assert_eq!(client.map_at(Epoch(9)).await.unwrap().epoch, Epoch(9));
}

#[tokio::test]
async fn a_call_follows_a_hint_to_a_leader_that_is_not_configured() {
    let network = Network::new();
    let leader = network.start(StandIn::default()).await;
    let mut hint = Status::unavailable("not the leader");
    hint.metadata_mut().insert(LEADER_METADATA, leader.parse().unwrap());
    let follower = network.start(StandIn { epochs: vec![1], refusal: Some(hint) }).await;
    let client = Client::connect(&network.config(&[&follower])).await.unwrap();
    assert_eq!(client.list_monitors().await.unwrap(), []);
    assert_eq!(*client.monitors().leader().borrow(), Some(leader));
}

#[tokio::test]
async fn a_refusal_is_final_and_keeps_its_words() {
    let network = Network::new();
    let leader =
        network.start(StandIn { epochs: vec![1], refusal: Some(Status::not_found("no such pool")) }).await;
    let error =
        Client::connect(&network.config(&[&leader])).await.unwrap().delete_pool("a").await.unwrap_err();
    assert_eq!(
        (error.code(), error.to_string(), error.is_transient()),
        (Code::NotFound, "no such pool".into(), false)
    );
}

#[tokio::test]
async fn connecting_gives_up_and_names_the_monitor_that_did_not_answer() {
    // Bound but not listening, so it refuses and nothing else can take the port.
    let (network, socket) = (Network::new(), tokio::net::TcpSocket::new_v4().unwrap());
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    let error = Client::connect(&network.config(&[&address])).await.unwrap_err();
    assert!(error.to_string().contains(&address), "{error}");
    assert!(matches!(error, cuttle_client::ConnectError::Monitor(MonitorError::Unreachable { .. })));
}
