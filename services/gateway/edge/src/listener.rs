//! Accepts connections, and finishes their handshakes.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::net::sockopt;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite, BufReader, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::{Peer, Tls};

/// Of one listener. Further ones wait in the kernel's backlog.
const CONNECTIONS_MAX: usize = 4096;
const BACKLOG: u32 = 4096;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a peer may acknowledge nothing, or take nothing of what waits for it.
const STALL_MAX: Duration = Duration::from_secs(120);
const KEEPALIVE_PERIOD: Duration = Duration::from_secs(30);
/// How long a closing connection discards what still arrives. Closing at once would reset it, and the peer
/// would lose the refusal of the upload that it is still sending.
const LINGER_MAX: Duration = Duration::from_secs(5);
/// Lets descriptors be freed when `accept` has run out of them.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// rustls asks for 4 KiB at a time.
const RECEIVE_BUFFER_BYTES: usize = 32 << 10;

/// A port, with or without TLS.
#[derive(Debug)]
pub struct Listener {
    socket: TcpListener,
    tls: Option<Tls>,
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// One peer's bytes. Shutting it down waits a few seconds for the peer to do the same.
pub struct Connection {
    stream: Box<dyn Stream>,
    peer: Peer,
    pub(crate) is_http2: bool,
    linger: Option<Pin<Box<Sleep>>>,
}

impl Listener {
    /// Belongs to the current runtime.
    pub fn bind(address: SocketAddr, tls: Option<Tls>) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        Ok(Self { socket: socket.listen(BACKLOG)?, tls })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Runs `handle` for each connection, for ever. Dropping the future closes them all. `protocols` are
    /// offered by ALPN.
    pub async fn serve<F>(
        self,
        protocols: &[&[u8]],
        handle: impl Fn(Connection) -> F + Clone + Send + 'static,
    ) -> Infallible
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (tls, mut connections) = (self.tls.map(|tls| tls.config(protocols)), JoinSet::new());
        loop {
            let accepted = tokio::select! {
                accepted = self.socket.accept(), if connections.len() < CONNECTIONS_MAX => accepted,
                Some(_) = connections.join_next() => continue,
            };
            let (tcp, address) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let (tls, handle) = (tls.clone(), handle.clone());
            connections.spawn(async move {
                match Box::pin(Connection::greet(tcp, address, tls)).await {
                    Ok(connection) => handle(connection).await,
                    // Probes of the port end this way.
                    Err(error) => tracing::debug!(%address, %error, "a handshake did not finish"),
                }
            });
        }
    }
}

impl Connection {
    pub fn peer(&self) -> Peer {
        self.peer
    }

    async fn greet(tcp: TcpStream, address: SocketAddr, tls: Option<Arc<ServerConfig>>) -> io::Result<Self> {
        tcp.set_nodelay(true)?;
        sockopt::set_socket_keepalive(&tcp, true)?;
        sockopt::set_tcp_keepidle(&tcp, KEEPALIVE_PERIOD)?;
        sockopt::set_tcp_keepintvl(&tcp, KEEPALIVE_PERIOD)?;
        sockopt::set_tcp_user_timeout(&tcp, STALL_MAX.as_millis() as u32)?;
        let peer = Peer { address: address.ip().to_canonical(), secure: tls.is_some() };
        let Some(tls) = tls else {
            return Ok(Self { stream: Box::new(tcp), peer, is_http2: false, linger: None });
        };
        let handshake = TlsAcceptor::from(tls).accept(BufReader::with_capacity(RECEIVE_BUFFER_BYTES, tcp));
        let stream = timeout(HANDSHAKE_TIMEOUT, handshake).await??;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        Ok(Self { stream: Box::new(stream), peer, is_http2, linger: None })
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, linger, .. } = &mut *self;
        if linger.is_none() {
            ready!(Pin::new(&mut *stream).poll_shutdown(context))?;
        }
        let deadline = linger.get_or_insert_with(|| Box::pin(sleep(LINGER_MAX)));
        let mut discarded = [0; 16 << 10];
        while deadline.as_mut().poll(context).is_pending() {
            let mut buffer = ReadBuf::new(&mut discarded);
            if ready!(Pin::new(&mut *stream).poll_read(context, &mut buffer)).is_err()
                || buffer.filled().is_empty()
            {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
