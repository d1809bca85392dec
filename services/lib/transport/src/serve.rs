//! Accepts connections, and tells each handler who is calling.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tonic::Status;
use tower::ServiceExt;

use crate::socket::{self, Socket};
use crate::{Identity, Role, Routes, Transport};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Bounds what peers without a certificate can hold. Further connections wait in the kernel's backlog.
const HANDSHAKES_MAX: usize = 512;
/// Calls in progress on one connection. Further ones wait at the client.
const STREAMS_MAX: u32 = 1024;
/// Longer than the client's, whose pings make these needless while it lives.
const PING_INTERVAL: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_secs(5);
/// Lets descriptors be freed when `accept` has run out of them.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone)]
struct Caller {
    identity: Arc<Identity>,
    address: SocketAddr,
}

/// Returns who sent a request, or refuses it unless the sender has one of `roles`.
///
/// ```
/// # use cuttle_transport::{Role, authorize};
/// # fn handler(request: tonic::Request<()>) -> Result<(), tonic::Status> {
/// let caller = authorize(&request, &[Role::Osd, Role::Admin])?;
/// # Ok(()) }
/// ```
pub fn authorize<T>(request: &tonic::Request<T>, roles: &[Role]) -> Result<Arc<Identity>, Status> {
    match request.extensions().get::<Caller>() {
        Some(Caller { identity, .. }) if roles.contains(&identity.role) => Ok(identity.clone()),
        Some(Caller { identity, .. }) => {
            let needed = roles.iter().map(|role| role.name()).collect::<Vec<_>>().join(" or ");
            Err(Status::permission_denied(format!(
                "{identity} may not do this; use a certificate for {needed}"
            )))
        }
        None => Err(Status::unauthenticated("the request came without a certificate")),
    }
}

/// Where a request came from.
pub fn remote_address<T>(request: &tonic::Request<T>) -> Option<SocketAddr> {
    request.extensions().get::<Caller>().map(|caller| caller.address)
}

impl Transport {
    /// Serves `routes` to the cluster's members, for ever. Dropping the future closes the listener and
    /// every connection.
    pub fn serve(&self, listener: TcpListener, routes: Routes) -> impl Future<Output = Infallible> + use<> {
        let (transport, routes) = (self.clone(), routes.prepare());
        async move {
            let (mut handshakes, mut connections) = (JoinSet::new(), JoinSet::new());
            loop {
                tokio::select! {
                    accepted = listener.accept(), if handshakes.len() < HANDSHAKES_MAX => match accepted {
                        Ok((tcp, address)) => drop(handshakes.spawn(transport.clone().greet(tcp, address))),
                        Err(error) => {
                            tracing::warn!(%error, "cannot accept a connection");
                            tokio::time::sleep(ACCEPT_PAUSE).await;
                        }
                    },
                    Some(greeted) = handshakes.join_next() => if let Ok(Some((stream, caller))) = greeted {
                        connections.spawn(serve_connection(stream, caller, routes.clone()));
                    },
                    Some(_) = connections.join_next() => {}
                }
            }
        }
    }

    async fn greet(self, tcp: TcpStream, address: SocketAddr) -> Option<(TlsStream<Socket>, Caller)> {
        let tls = self.certificates.current();
        let handshake = async { TlsAcceptor::from(tls.server.clone()).accept(socket::prepare(tcp)?).await };
        let outcome = tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await;
        match outcome.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(mut stream) => {
                stream.get_mut().1.set_buffer_limit(Some(socket::SEND_BUFFER_BYTES));
                if let Some(identity) = tls.peer(stream.get_ref().1) {
                    return Some((stream, Caller { identity: Arc::new(identity), address }));
                }
                tracing::warn!(%address, "refused a certificate that has no role in this cluster");
            }
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                tracing::warn!(%address, %error, "refused a connection");
            }
            // Probes of the port end this way.
            Err(error) => tracing::debug!(%address, %error, "a handshake did not finish"),
        }
        None
    }
}

async fn serve_connection(stream: TlsStream<Socket>, caller: Caller, routes: Routes) {
    let address = caller.address;
    let service = hyper::service::service_fn(move |mut request: http::Request<Incoming>| {
        request.extensions_mut().insert(caller.clone());
        routes.clone().oneshot(request)
    });
    let connection = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .auto_date_header(false)
        .initial_stream_window_size(socket::STREAM_WINDOW_BYTES)
        .initial_connection_window_size(socket::CONNECTION_WINDOW_BYTES)
        .max_frame_size(socket::FRAME_BYTES_MAX)
        .max_concurrent_streams(STREAMS_MAX)
        .keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .serve_connection(TokioIo::new(stream), service);
    if let Err(error) = connection.await {
        tracing::debug!(%address, %error, "a connection ended");
    }
}
