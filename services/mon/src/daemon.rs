//! Starts a monitor, and stops it.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use cuttle_transport::{Config, Health, Role, Routes, Transport};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use crate::raft::{Consensus, is_address};
use crate::{Error, lead, metrics, service};

#[derive(Clone, Debug)]
pub struct Options {
    /// Its `monitors` are the members of a new cluster, and how a new monitor finds an old cluster.
    pub config: Config,
    /// A folder for this monitor alone. It is created if need be.
    pub data: PathBuf,
    pub listen: SocketAddr,
    /// The `host:port` at which others reach this monitor.
    pub advertise: String,
    /// Where to answer probes.
    pub health: Option<SocketAddr>,
}

/// Runs a monitor until SIGTERM or SIGINT, on a runtime of its own.
pub fn run(options: Options) -> Result<(), Error> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::Runtime)?;
    runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate()).map_err(Error::Runtime)?;
        let mut interrupt = signal(SignalKind::interrupt()).map_err(Error::Runtime)?;
        let address = options.listen;
        let listener = TcpListener::bind(address).await.map_err(|cause| Error::Listen { address, cause })?;
        let stop = async {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
        };
        serve(options, listener, stop).await
    })
}

/// Runs a monitor on the caller's runtime until `stop` completes. `listener` stands for `options.listen`.
pub async fn serve(
    options: Options,
    listener: TcpListener,
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    if !is_address(&options.advertise) {
        return Err(Error::Advertise(options.advertise));
    }
    let transport = Transport::new(&options.config)?;
    if transport.identity().role != Role::Mon {
        return Err(Error::Role(transport.identity().role));
    }
    let address = options.health.unwrap_or(options.listen);
    let health = Health::start(options.health).map_err(|cause| Error::Listen { address, cause })?;
    health.identify("mon", Some(&options.config.certificates));
    let consensus = Arc::new(Consensus::open(&options, transport.clone()).await?);
    tracing::info!(id = consensus.id().0, address = options.advertise, "monitor started");

    let (lead, leads) = watch::channel(None);
    metrics::export(&health, &consensus, leads.clone());
    let routes =
        Routes::new(service::server(consensus.clone(), leads)).add_service(consensus.clone().server());
    let result = tokio::select! {
        () = stop => Ok(()),
        error = consensus.run() => Err(error),
        never = transport.serve(listener, routes) => match never {},
        () = lead::run(&consensus, &lead) => Ok(()),
        () = report_readiness(&consensus, &health) => Ok(()),
    };
    drop(lead);
    consensus.shut_down().await;
    result
}

async fn report_readiness(consensus: &Consensus, health: &Health) {
    let mut leader = consensus.leader();
    loop {
        health.set_ready(leader.borrow_and_update().is_some());
        if leader.changed().await.is_err() {
            return;
        }
    }
}
