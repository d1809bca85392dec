//! Opens connections. Each channel has a TCP connection of its own, so bulk data on one never delays
//! heartbeats on another.

use std::io;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::AsyncBufReadExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tonic::transport::Endpoint;

use crate::socket::{self, Socket};
use crate::{Channel, Role, Transport};

/// For the name's lookup, TCP and TLS together.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// A peer that has been silent for the interval is pinged, and given up on after the timeout.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const PING_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    /// The host answered, but nothing listens there, or it reset the connection.
    #[error("{address} refused the connection")]
    Refused { address: String },
    #[error("{address} did not answer within {} s", CONNECT_TIMEOUT.as_secs())]
    TimedOut { address: String },
    /// The name does not resolve, or no route leads there.
    #[error("cannot reach {address}: {cause}")]
    Unreachable { address: String, cause: io::Error },
    #[error(
        "TLS with {address} failed: {cause}; check that both ends have valid certificates of this cluster"
    )]
    Tls { address: String, cause: String },
    #[error("{address} is not one of this cluster's {expected} daemons; check the address")]
    WrongPeer { address: String, expected: Role },
}

impl ConnectError {
    /// Whether the peer's host said no, as it does once the process has died. It is a hint and no
    /// proof: a firewall can say the same.
    pub fn is_refused(&self) -> bool {
        matches!(self, Self::Refused { .. })
    }

    fn new(address: &str, cause: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionRefused, ConnectionReset, TimedOut, UnexpectedEof};
        let address = address.to_owned();
        match cause.kind() {
            ConnectionRefused | ConnectionReset | BrokenPipe | UnexpectedEof => Self::Refused { address },
            TimedOut => Self::TimedOut { address },
            _ if cause.get_ref().is_some_and(|inner| inner.is::<rustls::Error>()) => {
                Self::Tls { address, cause: cause.to_string() }
            }
            _ => Self::Unreachable { address, cause },
        }
    }
}

impl Transport {
    /// Connects to the daemon at `address` (`host:port`), which must have the role `expected`.
    ///
    /// When the peer dies, or is silent for five seconds, the calls in progress fail. The channel's
    /// next call connects again. The connection closes once the channel and its streams are dropped.
    pub async fn connect(&self, address: &str, expected: Role) -> Result<Channel, ConnectError> {
        let stream = self.dial(address, expected).await?;
        Ok(self.channel(address, expected, Some(stream)))
    }

    /// Like [`Self::connect`], but leaves connecting to the first call. Call it within a runtime.
    pub fn connect_lazily(&self, address: &str, expected: Role) -> Channel {
        self.channel(address, expected, None)
    }

    fn channel(&self, address: &str, expected: Role, mut first: Option<TlsStream<Socket>>) -> Channel {
        let (transport, address) = (self.clone(), address.to_owned());
        let connector = tower::service_fn(move |_| {
            let (first, transport, address) = (first.take(), transport.clone(), address.clone());
            async move {
                match first {
                    Some(stream) => Ok(TokioIo::new(stream)),
                    None => transport.dial(&address, expected).await.map(TokioIo::new),
                }
            }
        });
        // The connector brings both the address and TLS, so this URI only fills the `:authority` header.
        Endpoint::from_static("http://cuttle")
            .initial_stream_window_size(socket::STREAM_WINDOW_BYTES)
            .initial_connection_window_size(socket::CONNECTION_WINDOW_BYTES)
            .max_frame_size(socket::FRAME_BYTES_MAX)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .keep_alive_while_idle(true)
            .connect_with_connector_lazy(connector)
    }

    async fn dial(&self, address: &str, expected: Role) -> Result<TlsStream<Socket>, ConnectError> {
        let failed = |cause| ConnectError::new(address, cause);
        let attempt = async {
            let tcp = TcpStream::connect(address).await.map_err(failed)?;
            let name = ServerName::from(
                tcp.peer_addr().map_err(|_| failed(io::ErrorKind::ConnectionReset.into()))?.ip(),
            );
            let tls = self.certificates.current();
            let connecting =
                TlsConnector::from(tls.client.clone()).connect(name, socket::prepare(tcp).map_err(failed)?);
            let mut stream = connecting.await.map_err(failed)?;
            if tls.peer(stream.get_ref().1).is_none_or(|peer| peer.role != expected) {
                return Err(ConnectError::WrongPeer { address: address.into(), expected });
            }
            stream.get_mut().1.set_buffer_limit(Some(socket::SEND_BUFFER_BYTES));
            // In TLS 1.3 the server judges our certificate after our handshake has ended. Its HTTP/2
            // settings, or its alert, bring the verdict.
            if stream.fill_buf().await.map_err(failed)?.is_empty() {
                return Err(failed(io::ErrorKind::UnexpectedEof.into()));
            }
            Ok(stream)
        };
        let outcome = tokio::time::timeout(CONNECT_TIMEOUT, attempt).await;
        outcome.unwrap_or_else(|_| Err(ConnectError::TimedOut { address: address.into() }))
    }
}
