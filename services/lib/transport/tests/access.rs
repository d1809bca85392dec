//! Who gets an answer from a server on loopback, and what the others are told.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use cuttle_model::ClusterId;
use cuttle_proto::v1::objects_client::ObjectsClient;
use cuttle_proto::v1::objects_server::{Objects, ObjectsServer};
use cuttle_proto::v1::{Reply, Request};
use cuttle_transport::{
    Authority, CertificateError, Channel, Config, ConnectError, Credentials, Identity, Role, Routes,
    Transport, authorize,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use tempfile::TempDir;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tonic::{Code, Response, Status, Streaming};

/// Answers an administrator with its name, and counts every call that reaches it.
struct Greeter(Arc<AtomicUsize>);

#[tonic::async_trait]
impl Objects for Greeter {
    type ExchangeStream = tokio_stream::Once<Result<Reply, Status>>;

    async fn exchange(
        &self,
        request: tonic::Request<Streaming<Request>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        self.0.fetch_add(1, Ordering::Relaxed);
        let detail = authorize(&request, &[Role::Admin])?.name.clone();
        Ok(Response::new(tokio_stream::once(Ok(Reply { detail, ..Reply::default() }))))
    }
}

struct Member {
    transport: Transport,
    folder: TempDir,
}

struct Server {
    authority: Authority,
    address: String,
    calls: Arc<AtomicUsize>,
    member: Member,
    task: tokio::task::JoinHandle<std::convert::Infallible>,
}

fn authority() -> Authority {
    Authority::create(ClusterId::default()).unwrap()
}

fn issue(authority: &Authority, role: Role, name: &str) -> Credentials {
    authority.issue(&Identity::new(role, name)).unwrap()
}

fn member(credentials: &Credentials) -> Member {
    let folder = tempfile::tempdir().unwrap();
    credentials.save(&folder).unwrap();
    Member {
        transport: Transport::new(&Config::new(ClusterId::default(), Vec::new(), folder.path())).unwrap(),
        folder,
    }
}

async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

async fn server() -> Server {
    let (authority, calls, (listener, address)) = (authority(), Arc::default(), listen().await);
    let member = member(&issue(&authority, Role::Osd, "osd"));
    let routes = Routes::new(ObjectsServer::new(Greeter(Arc::clone(&calls))));
    Server { task: tokio::spawn(member.transport.serve(listener, routes)), authority, address, calls, member }
}

async fn greet(channel: Channel) -> Result<String, Status> {
    let mut replies = ObjectsClient::new(channel).exchange(tokio_stream::empty()).await?.into_inner();
    Ok(replies.message().await?.unwrap().detail)
}

impl Server {
    async fn connect(&self, member: &Member) -> Result<Channel, ConnectError> {
        member.transport.connect(&self.address, Role::Osd).await
    }
}

#[tokio::test]
async fn only_the_right_role_is_answered() {
    let server = server().await;
    for &role in Role::ALL {
        let channel = server.connect(&member(&issue(&server.authority, role, "ada"))).await.unwrap();
        let expected = if role == Role::Admin { Ok("ada".into()) } else { Err(Code::PermissionDenied) };
        assert_eq!(greet(channel).await.map_err(|status| status.code()), expected, "{role}");
    }
}

#[tokio::test]
async fn certificates_of_another_authority_are_refused_by_either_end() {
    let server = server().await;
    let foreign = issue(&authority(), Role::Admin, "eve");
    let trusting = Credentials { ca: server.authority.certificate_pem().into(), ..foreign.clone() };
    let distrusting = Credentials { ca: foreign.ca.clone(), ..issue(&server.authority, Role::Admin, "ada") };
    for credentials in [foreign, trusting, distrusting] {
        let error = server.connect(&member(&credentials)).await.unwrap_err();
        assert!(matches!(error, ConnectError::Tls { .. }), "{error}");
    }
    assert_eq!(server.calls.load(Ordering::Relaxed), 0);
}

#[tokio::test]
async fn a_peer_without_a_certificate_gets_nothing() {
    let server = server().await;
    let plain = Channel::from_shared(format!("http://{}", server.address)).unwrap().connect_lazy();
    assert!(greet(plain).await.is_err());

    // A web browser's view: it accepts the server, and has no certificate to show.
    let key = rcgen::KeyPair::from_pem(server.authority.key_pem()).unwrap();
    let issuer = rcgen::Issuer::from_ca_cert_pem(server.authority.certificate_pem(), key).unwrap();
    let mut params = rcgen::CertificateParams::new(["localhost".into()]).unwrap();
    params.distinguished_name.push(rcgen::DnType::OrganizationName, ClusterId::default().to_string());
    params.distinguished_name.push(rcgen::DnType::OrganizationalUnitName, "osd");
    let key = rcgen::KeyPair::generate().unwrap();
    let (ca, certificate) =
        (server.authority.certificate_pem(), params.signed_by(&key, &issuer).unwrap().pem());
    Credentials { ca: ca.into(), certificate, key: key.serialize_pem() }.save(&server.member.folder).unwrap();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(ca.as_bytes()).unwrap()).unwrap();
    let builder =
        rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let config = builder
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let (name, tcp) =
        (ServerName::try_from("localhost").unwrap(), TcpStream::connect(&server.address).await.unwrap());
    let mut stream = tokio_rustls::TlsConnector::from(Arc::new(config)).connect(name, tcp).await.unwrap();
    let error = stream.read_u8().await.unwrap_err();
    assert!(error.to_string().contains("CertificateRequired"), "{error}");
    assert_eq!(server.calls.load(Ordering::Relaxed), 0);
}

#[tokio::test]
async fn a_daemon_cannot_pass_for_one_of_another_role() {
    let server = server().await;
    let admin = member(&issue(&server.authority, Role::Admin, "ada"));
    let error = admin.transport.connect(&server.address, Role::Mon).await.unwrap_err();
    assert!(matches!(error, ConnectError::WrongPeer { .. }), "{error}");
}

#[tokio::test]
async fn both_ends_take_new_certificates_and_ignore_broken_ones() {
    let server = server().await;
    let client = member(&issue(&server.authority, Role::Admin, "old"));
    let open = server.connect(&client).await.unwrap();
    let successor = authority();
    issue(&successor, Role::Osd, "osd").save(&server.member.folder).unwrap();
    assert!(server.connect(&client).await.is_err());
    issue(&successor, Role::Admin, "new").save(&client.folder).unwrap();
    assert_eq!(greet(server.connect(&client).await.unwrap()).await.unwrap(), "new");

    std::fs::write(client.folder.path().join("tls.key"), issue(&successor, Role::Admin, "half").key).unwrap();
    assert_eq!(greet(server.connect(&client).await.unwrap()).await.unwrap(), "new");
    assert_eq!(greet(open).await.unwrap(), "old");
}

#[tokio::test]
async fn a_stopped_server_refuses_and_closes_its_connections() {
    let mut server = server().await;
    let admin = member(&issue(&server.authority, Role::Admin, "ada"));
    let open = server.connect(&admin).await.unwrap();
    server.task.abort();
    (&mut server.task).await.unwrap_err();
    assert!(server.connect(&admin).await.unwrap_err().is_refused());
    assert!(greet(open).await.is_err());
}

#[tokio::test]
async fn silence_ends_a_handshake_at_either_end() {
    let server = server().await;
    let mut mute_client = TcpStream::connect(&server.address).await.unwrap();
    let (_mute_server, address) = listen().await;
    let error = server.member.transport.connect(&address, Role::Osd).await.unwrap_err();
    assert!(matches!(error, ConnectError::TimedOut { .. }), "{error}");
    assert_eq!(mute_client.read(&mut [0]).await.unwrap(), 0);
}

#[test]
fn a_certificate_of_another_cluster_is_refused_at_the_start() {
    let folder = member(&issue(&authority(), Role::Osd, "osd")).folder;
    let config =
        Config::new("6f1c1f0e-3f0b-4f43-9d53-0c5d0a1f7a11".parse().unwrap(), Vec::new(), folder.path());
    assert!(matches!(Transport::new(&config), Err(CertificateError::OtherCluster { .. })));
}
