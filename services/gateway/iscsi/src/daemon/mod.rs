//! Runs a gateway: its two listeners, and its view of the catalog.
//!
//! Invariant: it answers no peer until its earlier run is fenced, since it cannot speak for that run's
//! writes. It takes no login until the others know where to ask it.

mod backend;

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use backend::Backend;
pub use backend::gateway_of;
use cuttle_client::{Client, Config, ConnectError};
use cuttle_proto::iscsi;
use cuttle_proto::iscsi::gateway_server::{self, GatewayServer};
use cuttle_transport::{Health, Role, Routes, authorize};
use tokio::net::TcpListener;
use tokio::time::sleep;
use tonic::{Request, Response, Status};

use crate::catalog::Catalog;
use crate::catalog::record::HEAD;
use crate::gateway::{Gateway, Timeouts};
use crate::{GatewayId, GatewayInfo, Name, TargetError, connection};

/// For changes whose author could not reach this gateway.
const POLL_PERIOD: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// For each of the two steps of stopping.
const STOP_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub struct Options {
    pub config: Config,
    pub id: GatewayId,
    /// For other gateways and administrators.
    pub listen: SocketAddr,
    /// For initiators.
    pub iscsi: SocketAddr,
    /// The address at which others reach this gateway, if not that of `listen`.
    pub advertise: Option<IpAddr>,
    /// The `host:port` that initiators are told, if not the advertised address and the port of `iscsi`.
    pub portal: Option<String>,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    #[error("cannot listen on {address}: {source}; stop what uses it, or choose another address")]
    Listen { address: SocketAddr, source: io::Error },
    #[error("others cannot reach a gateway at {listen}; pass --advertise with this machine's address")]
    NoAddress { listen: SocketAddr },
    #[error("a gateway cannot run with a certificate for {role}; issue one with --role gateway")]
    WrongRole { role: Role },
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error(transparent)]
    Catalog(#[from] TargetError),
}

#[derive(Clone)]
struct Daemon {
    gateway: Arc<Gateway>,
    backend: Arc<Backend>,
}

/// Serves until `stop`, on the caller's runtime, which must be a current-thread one. It waits for a
/// cluster that is away, and is ready once it takes logins.
pub async fn serve(
    options: Options,
    health: &Health,
    stop: impl Future<Output = ()>,
) -> Result<(), StartError> {
    let advertised = options.advertise.unwrap_or(options.listen.ip());
    if advertised.is_unspecified() {
        return Err(StartError::NoAddress { listen: options.listen });
    }
    let ((control, address), (portal, initiators)) =
        (bind(options.listen).await?, bind(options.iscsi).await?);
    let initiators = Some(initiators)
        .filter(|own| !own.ip().is_unspecified())
        .unwrap_or((advertised, initiators.port()).into());
    let info = GatewayInfo {
        id: options.id,
        portal: options.portal.clone().unwrap_or_else(|| initiators.to_string()),
        address: SocketAddr::new(advertised, address.port()).to_string(),
    };
    let mut stop = std::pin::pin!(stop);
    let daemon = tokio::select! {
        daemon = Daemon::start(&options) => daemon?,
        () = &mut stop => return Ok(()),
    };
    let gateway = Arc::downgrade(&daemon.gateway);
    health.export(move |metrics| {
        let sessions = gateway.upgrade().map_or(0, |gateway| gateway.describe_sessions(None).len());
        metrics.gauge("cuttle_gateway_iscsi_sessions", "Sessions of initiators with targets").set(sessions);
    });
    let transport = daemon.backend.client().transport().clone();
    let mut answering =
        std::pin::pin!(transport.serve(control, Routes::new(GatewayServer::new(daemon.clone()))));
    let work = async {
        let register = |catalog: &mut Catalog| Ok(catalog.gateways.insert(info.id, info.clone()));
        patiently(|| daemon.backend.targets.change(register), TargetError::is_transient).await?;
        patiently(|| daemon.refresh(), TargetError::is_transient).await?;
        tracing::info!(portal = info.portal, "{} serves iSCSI", info.id);
        health.set_ready(true);
        Ok::<_, StartError>(tokio::join!(daemon.accept(portal), daemon.poll()))
    };
    tokio::select! {
        never = &mut answering => match never {},
        Err(error) = work => return Err(error),
        () = stop => health.set_ready(false),
    }
    tokio::select! {
        never = answering => match never {},
        () = daemon.gateway.close(STOP_PATIENCE) => Ok(()),
    }
}

impl Daemon {
    async fn start(options: &Options) -> Result<Self, StartError> {
        let is_transient =
            |error: &ConnectError| matches!(error, ConnectError::Monitor(error) if error.is_transient());
        let client = patiently(|| Client::connect(&options.config), is_transient).await?;
        let role = client.transport().identity().role;
        if role != Role::Gateway {
            return Err(StartError::WrongRole { role });
        }
        let backend = Arc::new(Backend::new(options.id, client));
        patiently(|| backend.fence_predecessor(), |error| error.is_transient())
            .await
            .map_err(TargetError::from)?;
        Ok(Self { gateway: Gateway::new(options.id, backend.clone(), Timeouts::default()), backend })
    }

    async fn refresh(&self) -> Result<(), TargetError> {
        let head = self.backend.client().get_record(HEAD).await?.record;
        if head.is_some_and(|head| head.version != self.gateway.catalog().version) {
            self.gateway.obey(self.backend.targets.load().await?);
            self.backend.locate_peers(&self.gateway.catalog());
        }
        Ok(())
    }

    async fn poll(&self) -> Infallible {
        let mut was_failing = false;
        loop {
            sleep(POLL_PERIOD).await;
            let outcome = self.refresh().await;
            if let (Err(error), false) = (&outcome, was_failing) {
                tracing::warn!("serving the targets as they last were: {error}");
            }
            was_failing = outcome.is_err();
        }
    }

    async fn accept(&self, portal: TcpListener) -> Infallible {
        loop {
            match portal.accept().await {
                Ok((stream, address)) => {
                    stream.set_nodelay(true).ok(); // It fails only for a connection that has ended.
                    tokio::spawn(connection::serve(self.gateway.clone(), stream, address));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(RETRY_PAUSE).await;
                }
            }
        }
    }
}

#[tonic::async_trait]
impl gateway_server::Gateway for Daemon {
    async fn reload(
        &self,
        request: Request<iscsi::ReloadRequest>,
    ) -> Result<Response<iscsi::ReloadReply>, Status> {
        authorize(&request, &[Role::Admin, Role::Gateway])?;
        self.refresh().await.map_err(|error| Status::unavailable(error.to_string()))?;
        Ok(Response::new(iscsi::ReloadReply {}))
    }

    async fn list_sessions(
        &self,
        request: Request<iscsi::ListSessionsRequest>,
    ) -> Result<Response<iscsi::ListSessionsReply>, Status> {
        authorize(&request, &[Role::Admin, Role::Gateway])?;
        let target = Some(&request.get_ref().target).filter(|target| !target.is_empty());
        let target = target
            .map(|target| target.parse::<Name>())
            .transpose()
            .map_err(|error| Status::invalid_argument(error.to_string()))?;
        let sessions = self.gateway.describe_sessions(target.as_ref());
        Ok(Response::new(iscsi::ListSessionsReply { sessions }))
    }

    async fn settle(
        &self,
        request: Request<iscsi::SettleRequest>,
    ) -> Result<Response<iscsi::SettleReply>, Status> {
        authorize(&request, &[Role::Gateway])?;
        let (request, id) = (request.into_inner(), self.gateway.id);
        if request.to != u32::from(id.0) {
            return Err(Status::failed_precondition(format!("this address now belongs to {id}")));
        }
        Ok(Response::new(iscsi::SettleReply { opening: self.gateway.units.settle(request).await }))
    }
}

async fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr), StartError> {
    let failed = |source| StartError::Listen { address, source };
    let listener = TcpListener::bind(address).await.map_err(failed)?;
    let bound = listener.local_addr().map_err(failed)?;
    Ok((listener, bound))
}

/// Repeats a call for as long as it fails in a way that may pass.
async fn patiently<T, E: std::fmt::Display, F: Future<Output = Result<T, E>>>(
    call: impl Fn() -> F,
    is_transient: impl Fn(&E) -> bool,
) -> Result<T, E> {
    loop {
        match call().await {
            Err(error) if is_transient(&error) => tracing::warn!("waiting for the cluster: {error}"),
            outcome => return outcome,
        }
        sleep(RETRY_PAUSE).await;
    }
}
