//! Speaks HTTP on a listener's connections.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http::header::{COOKIE, HOST};
use http::{HeaderValue, Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use ipnet::IpNet;

use crate::body::Impatient;
use crate::{Body, Connection, Listener};

/// For the head of a request, and so also between requests.
const IDLE_MAX: Duration = Duration::from_secs(120);
/// Bounds a request's head, and what a connection buffers.
const BUFFER_BYTES_MAX: usize = 256 << 10;
const HEADERS_MAX: usize = 200;
const HTTP2_STREAMS_MAX: u32 = 64;
const HTTP2_HEAD_BYTES_MAX: u32 = 64 << 10;

/// How to serve HTTP.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Http {
    /// Whose `X-Forwarded-For` and `X-Forwarded-Proto` are believed.
    pub proxies: Vec<IpNet>,
    /// Offers HTTP/2 over TLS. Browsers need it past six requests at once; bulk transfers are faster without.
    pub http2: bool,
}

impl Http {
    /// Answers requests for ever. Each has a [`Peer`](crate::Peer) in its extensions.
    pub async fn serve<F>(
        self,
        listener: Listener,
        handle: impl Fn(Request<Body>) -> F + Clone + Send + 'static,
    ) -> Infallible
    where
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        let protocols: &[&[u8]] = if self.http2 { &[b"h2", b"http/1.1"] } else { &[b"http/1.1"] };
        let proxies: Arc<[IpNet]> = self.proxies.into();
        listener
            .serve(protocols, move |connection| converse(connection, proxies.clone(), handle.clone()))
            .await
    }
}

async fn converse<F>(
    connection: Connection,
    proxies: Arc<[IpNet]>,
    handle: impl Fn(Request<Body>) -> F + Send + 'static,
) where
    F: Future<Output = Response<Body>> + Send + 'static,
{
    let (peer, is_http2) = (connection.peer(), connection.is_http2);
    let service = hyper::service::service_fn(move |request: Request<Incoming>| {
        let mut request = request.map(|body| Body::new(Impatient::new(body)));
        let peer = peer.behind(&proxies, request.headers());
        request.extensions_mut().insert(peer);
        if is_http2 {
            as_in_http1(&mut request);
        }
        let answer = Box::pin(handle(request));
        async move { Ok::<_, Infallible>(answer.await) }
    });
    let outcome = if is_http2 {
        http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .max_concurrent_streams(HTTP2_STREAMS_MAX)
            .max_header_list_size(HTTP2_HEAD_BYTES_MAX)
            .keep_alive_interval(IDLE_MAX)
            .serve_connection(TokioIo::new(connection), service)
            .await
    } else {
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE_MAX)
            .max_buf_size(BUFFER_BYTES_MAX)
            .max_headers(HEADERS_MAX)
            .serve_connection(TokioIo::new(connection), service)
            .await
    };
    if let Err(error) = outcome {
        tracing::debug!(address = %peer.address, %error, "a connection ended");
    }
}

/// HTTP/2 has no `Host`, and may split the cookies over several lines.
fn as_in_http1(request: &mut Request<Body>) {
    if let Some(Ok(host)) = request.uri().authority().map(|host| HeaderValue::from_str(host.as_str())) {
        request.headers_mut().insert(HOST, host);
    }
    let cookies: Vec<_> = request.headers().get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        request.headers_mut().insert(COOKIE, joined);
    }
}
