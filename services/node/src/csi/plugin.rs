//! The node plugin's process: takes over its predecessor's mounts, serves CSI, and hands them on.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use cuttle_block::Volumes;
use cuttle_client::{Client, Config};
use cuttle_proto::csi::controller_server::{Controller, ControllerServer};
use cuttle_proto::csi::identity_server::IdentityServer;
use cuttle_proto::csi::node_server::NodeServer;
use cuttle_transport::Health;
use tokio::net::UnixListener;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::transport::Server;

use super::node::NodeService;
use super::{BlockController, Driver, FilesystemController, identity};
use crate::keeper::link::Link;
use crate::process::{self, Signals};
use crate::{Error, ListenError, socket};

/// The pause between attempts to reach the cluster at start.

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    pub config: Config,
    /// The node's name in Kubernetes.
    pub node: String,
    /// The kubelet's folder, which must have the same path here as on the host.
    pub kubelet: PathBuf,
    /// The keeper's socket.
    pub keeper: PathBuf,
    /// Where to serve `/healthz` and `/readyz`.
    pub health: Option<SocketAddr>,
}

impl Options {
    pub fn new(config: Config, node: String, kubelet: PathBuf, keeper: PathBuf) -> Self {
        Self { config, node, kubelet, keeper, health: None }
    }
}

/// Runs the node plugin, and blocks. Each driver's socket serves its Controller too, as far as the
/// certificate allows.
///
/// After SIGTERM or SIGINT it stops as soon as a keeper holds every mount. A second signal stops it at once.
pub fn run(options: &Options) -> Result<(), Error> {
    let health = Health::start(options.health).map_err(Error::Health)?;
    health.identify("csi-node", Some(&options.config.certificates));
    let folder = |driver: Driver| create_folder(&options.kubelet.join("plugins").join(driver.name()));
    let own = folder(Driver::Block)?;
    let registry = create_folder(&options.kubelet.join("plugins_registry"))?;
    let (endpoint, shared_endpoint) = (own.join("csi.sock"), folder(Driver::Filesystem)?.join("csi.sock"));
    let _lock = lock(&own, &endpoint)?;

    process::block_on(async {
        let mut signals = Signals::new()?;
        let joined = async {
            Ok::<_, Error>((
                Client::connect_patiently(&options.config).await?,
                Link::connect(&options.keeper).await,
            ))
        };
        let (client, (keeper, inherited)) = tokio::select! {
            joined = joined => joined?,
            () = signals.next() => return Ok(()),
        };
        let node =
            NodeService::start(options.node.clone(), Volumes::new(client.clone()), keeper, inherited).await;
        node.export(&health);
        let serving = async {
            let (block, shared) =
                (socket::listen_stream(&endpoint)?, socket::listen_stream(&shared_endpoint)?);
            let volumes = BlockController::for_node(client.clone(), options.node.clone());
            let filesystems = FilesystemController::new(client);
            health.set_ready(true);
            tracing::info!(socket = %endpoint.display(), "the node plugin is ready");
            tokio::select! {
                served = serve(Driver::Block, block.0, volumes, &node) => served,
                served = serve(Driver::Filesystem, shared.0, filesystems, &node) => served,
                Err(error) = identity::register(Driver::Block, &registry, &endpoint) => Err(error),
                Err(error) = identity::register(Driver::Filesystem, &registry, &shared_endpoint) => Err(error),
            }
        };
        let served = tokio::select! {
            served = serving => served,
            () = signals.next() => Ok(()),
        };
        health.set_ready(false);
        tokio::select! {
            () = node.stop() => {}
            () = signals.next() => {}
        }
        served
    })
}

async fn serve(
    driver: Driver,
    listener: UnixListener,
    controller: impl Controller,
    node: &NodeService,
) -> Result<(), Error> {
    let serving = Server::builder()
        .add_service(IdentityServer::new(driver))
        .add_service(ControllerServer::new(controller))
        .add_service(NodeServer::new(node.of(driver)))
        .serve_with_incoming(UnixListenerStream::new(listener));
    serving.await.map_err(|error| Error::Process(std::io::Error::other(error)))
}

fn create_folder(path: &Path) -> Result<PathBuf, Error> {
    let created = fs::create_dir_all(path).and_then(|()| std::path::absolute(path));
    created.map_err(|cause| Error::Folder { path: path.into(), cause })
}

/// Keeps out a second plugin, which would fence this one while it still answers the kernel.
fn lock(folder: &Path, endpoint: &Path) -> Result<File, Error> {
    let failed = |cause| Error::Folder { path: folder.into(), cause };
    let file = File::open(folder).map_err(failed)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(fs::TryLockError::WouldBlock) => Err(ListenError::InUse { path: endpoint.into() }.into()),
        Err(fs::TryLockError::Error(cause)) => Err(failed(cause)),
    }
}
