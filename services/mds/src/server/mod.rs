//! The daemon: one thread that serves some volumes, and stands by for the rest.

mod metrics;
mod objects;
mod peers;
mod plan;
mod records;
mod serve;
mod service;
mod snapshots;
mod steward;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use cuttle_cache::{Shares, Tgl};
use cuttle_client::{Client, ConnectError};
use cuttle_transport::{Config, Health};
pub use peers::{ServerInfo, servers};
use service::Shared;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use crate::journal::JournalSettings;
use crate::namespace::FragmentSettings;
use crate::stored::Registration;
use crate::tables::Cache;
use crate::volume::Settings;

/// Before a call that failed for a passing reason is made again.
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// How long a server that is stopping tries to tell its peers so.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    pub config: Config,
    /// For people.
    pub name: String,
    pub listen: SocketAddr,
    /// The address at which others reach this server, if not that of `listen`.
    pub advertise: Option<IpAddr>,
    pub health: Option<SocketAddr>,
    /// The clean inodes and names that it keeps, over all volumes.
    pub cache_entries: usize,
    pub cache_shares: Shares,
    /// The cache shrinks while the process grows past four fifths of this.
    pub memory: u64,
    /// How long a client may be silent before it is fenced. All servers of a cluster need the same.
    pub session_timeout: Duration,
    /// Whether requests are handled while the journal is being flushed.
    pub pipelined: bool,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error("cannot listen on {address}: {cause}; stop what uses it, or choose another address")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("others cannot reach this server at {listen}; pass --advertise with its IP address")]
    NoAddress { listen: SocketAddr },
    #[error("cannot start: {0}; check the process's limit on open files")]
    Runtime(io::Error),
}

/// What all the volumes of a server have in common.
struct Server {
    client: Client,
    registration: Registration,
    settings: Settings,
    cache: Cache,
    shared: Arc<Shared>,
}

impl Options {
    pub const CACHE_ENTRIES: usize = 200_000;
    pub const MEMORY: u64 = 256 << 20;

    pub fn new(config: Config, name: String, listen: SocketAddr) -> Self {
        Self {
            config,
            name,
            listen,
            advertise: None,
            health: None,
            cache_entries: Self::CACHE_ENTRIES,
            cache_shares: Shares::default(),
            memory: Self::MEMORY,
            session_timeout: Duration::from_secs(30),
            pipelined: true,
        }
    }
}

/// Serves until SIGTERM or SIGINT, on a runtime of its own.
pub fn run(options: Options) -> Result<(), Error> {
    let address = options.health.unwrap_or(options.listen);
    let health = Health::start(options.health).map_err(|cause| Error::Listen { address, cause })?;
    health.identify("mds", Some(&options.config.certificates));
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::Runtime)?;
    tokio::task::LocalSet::new().block_on(&runtime, async {
        let mut terminated = signal(SignalKind::terminate()).map_err(Error::Runtime)?;
        let mut interrupted = signal(SignalKind::interrupt()).map_err(Error::Runtime)?;
        let stopped = futures::future::select(Box::pin(terminated.recv()), Box::pin(interrupted.recv()));
        let mut stopped = std::pin::pin!(stopped);
        let (server, listener) = tokio::select! {
            started = start(&options) => started?,
            _ = &mut stopped => return Ok(()),
        };
        metrics::export(&health, server.shared.clone());
        health.set_ready(true);
        let routes = service::routes(server.client.clone(), server.shared.clone());
        tokio::select! {
            never = server.client.transport().serve(listener, routes) => match never {},
            never = steward::run(server.clone(), &options) => match never {},
            _ = stopped => {}
        }
        let leaving = records::deregister(&server.client, server.registration.incarnation);
        let _ = tokio::time::timeout(LEAVE_TIMEOUT, leaving).await; // Peers find out by themselves too.
        Ok(())
    })
}

async fn start(options: &Options) -> Result<(Rc<Server>, TcpListener), Error> {
    let &Options { listen, session_timeout, pipelined, .. } = options;
    let advertised = options.advertise.unwrap_or(listen.ip());
    if advertised.is_unspecified() {
        return Err(Error::NoAddress { listen });
    }
    let refused = |cause| Error::Listen { address: listen, cause };
    let listener = TcpListener::bind(listen).await.map_err(refused)?;
    let address = SocketAddr::new(advertised, listener.local_addr().map_err(refused)?.port()).to_string();
    let client = Client::connect_patiently(&options.config).await?;
    let incarnation = uuid::Uuid::new_v4().as_u64_pair().1;
    tracing::info!(name = options.name, address, "standing by");
    let journal = JournalSettings { pipelined, ..JournalSettings::default() };
    let server = Server {
        client,
        registration: Registration { incarnation, name: options.name.clone(), address },
        settings: Settings { session_timeout, journal, fragments: FragmentSettings::default() },
        cache: Cache::new(Tgl::new(options.cache_entries, options.cache_shares).into()),
        shared: Arc::new(Shared::new(incarnation)),
    };
    Ok((Rc::new(server), listener))
}
