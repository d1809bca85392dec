//! The node plugin's process: takes over its predecessor's mounts, serves CSI, and hands them on.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use cuttle_block::Volumes;
use cuttle_client::{Client, Config, ConnectError};
use cuttle_proto::csi::controller_server::ControllerServer;
use cuttle_proto::csi::identity_server::IdentityServer;
use cuttle_proto::csi::node_server::NodeServer;
use cuttle_transport::Health;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::transport::Server;

use super::identity::{self, BlockIdentity};
use super::node::BlockNode;
use super::{BlockController, DRIVER};
use crate::keeper::link::Link;
use crate::process::{self, Signals};
use crate::{Error, ListenError, socket};

/// The pause between attempts to reach the cluster at start.
const CONNECT_INTERVAL: Duration = Duration::from_millis(500);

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

/// Runs the node plugin, and blocks. Its socket serves the Controller too, as far as its certificate allows.
///
/// After SIGTERM or SIGINT it stops as soon as a keeper holds every mount. A second signal stops it at once.
pub fn run(options: &Options) -> Result<(), Error> {
    let health = Health::start(options.health).map_err(Error::Health)?;
    let own = create_folder(&options.kubelet.join("plugins").join(DRIVER))?;
    let registry = create_folder(&options.kubelet.join("plugins_registry"))?;
    let endpoint = own.join("csi.sock");
    let _lock = lock(&own, &endpoint)?;

    process::block_on(async {
        let mut signals = Signals::new()?;
        let joined =
            async { Ok::<_, Error>((connect(&options.config).await?, Link::connect(&options.keeper).await)) };
        let (client, (keeper, inherited)) = tokio::select! {
            joined = joined => joined?,
            () = signals.next() => return Ok(()),
        };
        let node =
            BlockNode::start(options.node.clone(), Volumes::new(client.clone()), keeper, inherited).await;
        let serve = async {
            let (listener, _file) = socket::listen_stream(&endpoint)?;
            let serving = Server::builder()
                .add_service(IdentityServer::new(BlockIdentity))
                .add_service(ControllerServer::new(BlockController::for_node(client, options.node.clone())))
                .add_service(NodeServer::new(node.clone()))
                .serve_with_incoming(UnixListenerStream::new(listener));
            health.set_ready(true);
            tracing::info!(socket = %endpoint.display(), "the node plugin is ready");
            tokio::select! {
                served = serving => served.map_err(|error| Error::Process(std::io::Error::other(error))),
                Err(error) = identity::register(&registry, &endpoint) => Err(error),
            }
        };
        let served = tokio::select! {
            served = serve => served,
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

/// Waits out an outage, which a restart would not shorten.
async fn connect(config: &Config) -> Result<Client, ConnectError> {
    loop {
        match Client::connect(config).await {
            Err(ConnectError::Monitor(error)) if error.is_transient() => tracing::warn!("waiting: {error}"),
            connected => return connected,
        }
        tokio::time::sleep(CONNECT_INTERVAL).await;
    }
}
