//! Starts the service, keeps it where clients find it, and sweeps what has expired.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use cuttle_accounts::AccountError;
use cuttle_accounts::wire::SERVER_PREFIX;
use cuttle_client::proto::RecordCondition;
use cuttle_client::{Client, ConnectError};
use cuttle_proto::auth::ServerRecord;
use cuttle_transport::{Config, Health, Role};
use futures::future::join_all;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};

use crate::service::Service;
use crate::store::{Store, delete, put};

/// Before a call that failed for a passing reason is made again.
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// How long a daemon that another wrongly took for dead may be missing from the list.
const REGISTER_PERIOD: Duration = Duration::from_secs(10);
const SWEEP_PERIOD: Duration = Duration::from_secs(3600);
const LEAVE_TIMEOUT: Duration = Duration::from_secs(1);

#[non_exhaustive]
pub struct Options {
    pub config: Config,
    pub listen: SocketAddr,
    /// The address at which others reach this daemon, if not that of `listen`.
    pub advertise: Option<IpAddr>,
    pub health: Option<SocketAddr>,
    /// For the user `admin`, if the cluster has never had one.
    pub admin_password: Option<String>,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error("cannot listen on {address}: {cause}; stop what uses it, or choose another address")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("others cannot reach this daemon at {listen}; pass --advertise with its IP address")]
    NoAddress { listen: SocketAddr },
    #[error("this daemon's certificate is for {role}; use one for auth")]
    WrongRole { role: Role },
    #[error("cannot create the user admin: {0}")]
    FirstAdmin(AccountError),
    #[error("cannot start: {0}; check the process's limit on open files")]
    Runtime(io::Error),
}

impl Options {
    pub fn new(config: Config, listen: SocketAddr) -> Self {
        Self { config, listen, advertise: None, health: None, admin_password: None }
    }
}

/// Serves until SIGTERM or SIGINT, on a runtime of its own.
pub fn run(options: Options) -> Result<(), Error> {
    let address = options.health.unwrap_or(options.listen);
    let health = Health::start(options.health).map_err(|cause| Error::Listen { address, cause })?;
    health.identify("auth", Some(&options.config.certificates));
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::Runtime)?;
    runtime.block_on(async {
        let mut terminated = signal(SignalKind::terminate()).map_err(Error::Runtime)?;
        let mut interrupted = signal(SignalKind::interrupt()).map_err(Error::Runtime)?;
        let mut stopped = futures::future::select(Box::pin(terminated.recv()), Box::pin(interrupted.recv()));
        let (service, listener, address) = tokio::select! {
            started = start(&options) => started?,
            _ = &mut stopped => return Ok(()),
        };
        service.checks.clone().export(&health);
        let store = &service.store;
        tokio::select! {
            never = store.0.transport().serve(listener, service.clone().routes()) => match never {},
            never = stay_registered(store, &address, &health) => match never {},
            never = sweep(&service, &address) => match never {},
            _ = stopped => {}
        }
        // Clients pass over a daemon that does not answer, too.
        timeout(LEAVE_TIMEOUT, store.commit(Vec::new(), vec![delete(server_key(&address))])).await.ok();
        Ok(())
    })
}

async fn start(options: &Options) -> Result<(std::sync::Arc<Service>, TcpListener, String), Error> {
    let listen = options.listen;
    let advertised = options.advertise.unwrap_or(listen.ip());
    if advertised.is_unspecified() {
        return Err(Error::NoAddress { listen });
    }
    let refused = |cause| Error::Listen { address: listen, cause };
    let listener = TcpListener::bind(listen).await.map_err(refused)?;
    let address = SocketAddr::new(advertised, listener.local_addr().map_err(refused)?.port()).to_string();
    let client = Client::connect_patiently(&options.config).await?;
    let role = client.transport().identity().role;
    if role != Role::Auth {
        return Err(Error::WrongRole { role });
    }
    let service = Service::new(client);
    while let Some(password) = &options.admin_password {
        match service.found(password).await {
            Ok(()) => break,
            Err(error) if error.is_transient() => tracing::warn!("{error}"),
            Err(error) => return Err(Error::FirstAdmin(error)),
        }
        sleep(RETRY_PAUSE).await;
    }
    tracing::info!(address, "serving");
    Ok((service, listener, address))
}

fn server_key(address: &str) -> String {
    format!("{SERVER_PREFIX}{address}")
}

async fn stay_registered(store: &Store, address: &str, health: &Health) -> Infallible {
    // The first write is unconditional, so that whoever found this address dead before cannot delete it now.
    let (key, mut is_first) = (server_key(address), true);
    loop {
        let register = async {
            if is_first || store.0.get_record(&key).await?.record.is_none() {
                let record = ServerRecord { address: address.into(), ..ServerRecord::default() };
                store.commit(Vec::new(), vec![put(&key, &record)]).await?;
            }
            Ok::<_, AccountError>(())
        };
        match register.await {
            Ok(()) => {
                is_first = false;
                health.set_ready(true);
                sleep(REGISTER_PERIOD).await;
            }
            Err(error) => {
                tracing::warn!("{error}");
                sleep(REGISTER_PERIOD / 10).await;
            }
        }
    }
}

async fn sweep(service: &Service, own: &str) -> Infallible {
    loop {
        for outcome in [forget_the_dead(&service.store, own).await, service.sweep_sessions().await] {
            if let Err(error) = outcome {
                tracing::warn!(%error, "cannot sweep");
            }
        }
        sleep(SWEEP_PERIOD).await;
    }
}

async fn forget_the_dead(store: &Store, own: &str) -> Result<(), AccountError> {
    let records = store.0.list_records(SERVER_PREFIX).await?;
    let probes = records.into_iter().map(async |record| {
        let address = record.key.strip_prefix(SERVER_PREFIX).unwrap_or_default();
        if address != own && store.0.transport().connect(address, Role::Auth).await.is_err() {
            let unchanged = RecordCondition { key: record.key.clone(), version: record.version };
            store.commit(vec![unchanged], vec![delete(record.key)]).await?;
        }
        Ok(())
    });
    join_all(probes).await.into_iter().collect()
}
