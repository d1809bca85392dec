//! One HTTP/1.1 connection to an S3 endpoint. Requests are signed with SigV4, and their bodies are not.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use aws_lc_rs::{digest, hmac};
use bytes::Bytes;
use data_encoding::HEXLOWER;
use futures::stream::{self, BoxStream, StreamExt};
use http_body_util::{BodyExt, Limited, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Method, Request, Response, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// For sending a request and the start of its answer, and then for each piece of that.
pub const PATIENCE: Duration = Duration::from_secs(600);
/// Of an answer that is not an object.
const TEXT_BYTES_MAX: usize = 4 << 20;
const SIGNED_HEADERS: &str = "host;x-amz-content-sha256;x-amz-date";
const UNSIGNED: &str = "UNSIGNED-PAYLOAD";

type Body = StreamBody<BoxStream<'static, Result<Frame<Bytes>, Infallible>>>;

pub struct Keys {
    pub access_key: String,
    pub secret_key: String,
    pub region: String,
}

pub struct Endpoint {
    authority: String,
    host: String,
    port: u16,
    tls: Option<TlsConnector>,
    keys: Keys,
}

/// Connects on first use, and again whenever the server has closed it between requests.
pub struct Connection<'a> {
    endpoint: &'a Endpoint,
    sender: Option<SendRequest<Body>>,
    /// The day's signing key.
    signer: Option<(String, hmac::Key)>,
}

/// A request's body, and its length.
pub struct Payload(pub u64, pub BoxStream<'static, Bytes>);

impl From<String> for Payload {
    fn from(text: String) -> Self {
        Self(text.len() as u64, stream::iter((!text.is_empty()).then(|| text.into())).boxed())
    }
}

impl Endpoint {
    pub fn new(url: &str, keys: Keys) -> anyhow::Result<Self> {
        let bad = || anyhow!("{url:?} is not an S3 endpoint; write one such as http://127.0.0.1:7540");
        let uri: Uri = url.parse().map_err(|_| bad())?;
        let authority = uri.authority().filter(|_| uri.path() == "/").ok_or_else(bad)?;
        let (tls, port) = match uri.scheme_str() {
            Some("http") => (None, 80),
            Some("https") => (Some(trusting_the_system()?), 443),
            _ => return Err(bad()),
        };
        let (host, port) = (authority.host().trim_matches(['[', ']']), authority.port_u16().unwrap_or(port));
        Ok(Self { authority: authority.to_string(), host: host.into(), port, tls, keys })
    }

    pub fn connection(&self) -> Connection<'_> {
        Connection { endpoint: self, sender: None, signer: None }
    }

    async fn connect(&self) -> anyhow::Result<SendRequest<Body>> {
        let tcp = TcpStream::connect((self.host.as_str(), self.port)).await?;
        tcp.set_nodelay(true)?;
        match &self.tls {
            Some(tls) => converse(tls.connect(ServerName::try_from(self.host.clone())?, tcp).await?).await,
            None => converse(tcp).await,
        }
    }
}

fn trusting_the_system() -> anyhow::Result<TlsConnector> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let config = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let config = config.with_safe_default_protocol_versions()?.with_root_certificates(roots);
    Ok(Arc::new(config.with_no_client_auth()).into())
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> anyhow::Result<SendRequest<Body>> {
    let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender)
}

impl Connection<'_> {
    /// `target` is a path and perhaps a query, both already as SigV4 writes them. Any status is returned.
    pub async fn ask(
        &mut self,
        method: Method,
        target: &str,
        Payload(length, data): Payload,
    ) -> anyhow::Result<Response<Incoming>> {
        let (endpoint, now) = (self.endpoint, time::OffsetDateTime::now_utc());
        let day = format!("{:04}{:02}{:02}", now.year(), u8::from(now.month()), now.day());
        let moment = format!("{day}T{:02}{:02}{:02}Z", now.hour(), now.minute(), now.second());
        let mut request = Request::builder()
            .header("authorization", self.authorization(&method, target, &moment))
            .header("host", &endpoint.authority)
            .header("x-amz-content-sha256", UNSIGNED)
            .header("x-amz-date", moment);
        if matches!(method, Method::PUT | Method::POST) {
            request = request.header("content-length", length);
        }
        let body = StreamBody::new(data.map(|piece| Ok(Frame::data(piece))).boxed());
        let request = request.method(method).uri(target).body(body)?;

        let unreachable = || format!("{} does not answer; check the endpoint", endpoint.authority);
        let mut kept = self.sender.take();
        if let Some(sender) = &mut kept
            && sender.ready().await.is_err()
        {
            kept = None;
        }
        let sender = self.sender.insert(match kept {
            Some(sender) => sender,
            None => {
                let connected = timeout(CONNECT_TIMEOUT, endpoint.connect()).await;
                connected.with_context(unreachable)?.with_context(unreachable)?
            }
        });
        timeout(PATIENCE, sender.send_request(request))
            .await
            .with_context(unreachable)?
            .with_context(unreachable)
    }

    /// Like [`Self::ask`], but anything other than success is an error.
    pub async fn call(
        &mut self,
        method: Method,
        target: &str,
        payload: impl Into<Payload>,
    ) -> anyhow::Result<Response<Incoming>> {
        let response = self.ask(method.clone(), target, payload.into()).await?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let answer = text(response).await?;
        let [code, message] = ["Code", "Message"].map(|name| elements(&answer, name).next().unwrap_or(""));
        let remedy = if status == StatusCode::FORBIDDEN { "check the keys" } else { "see the server's log" };
        bail!("{method} {target} was answered {status} ({code:.64} {message:.256}); {remedy}")
    }

    fn authorization(&mut self, method: &Method, target: &str, moment: &str) -> String {
        let (Endpoint { authority, keys, .. }, day) = (self.endpoint, &moment[..8]);
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let scope = format!("{day}/{}/s3/aws4_request", keys.region);
        let key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
        self.signer.take_if(|(made, _)| made != day);
        let (_, signer) = self.signer.get_or_insert_with(|| {
            let first = key(format!("AWS4{}", keys.secret_key).as_bytes());
            let next = |last, part: &str| key(hmac::sign(&last, part.as_bytes()).as_ref());
            (day.into(), scope.split('/').fold(first, next))
        });
        let canonical = format!(
            "{method}\n{path}\n{query}\nhost:{authority}\nx-amz-content-sha256:{UNSIGNED}\n\
             x-amz-date:{moment}\n\n{SIGNED_HEADERS}\n{UNSIGNED}"
        );
        let hash = HEXLOWER.encode(digest::digest(&digest::SHA256, canonical.as_bytes()).as_ref());
        let signature = hmac::sign(signer, format!("AWS4-HMAC-SHA256\n{moment}\n{scope}\n{hash}").as_bytes());
        format!(
            "AWS4-HMAC-SHA256 Credential={}/{scope}, SignedHeaders={SIGNED_HEADERS}, Signature={}",
            keys.access_key,
            HEXLOWER.encode(signature.as_ref())
        )
    }
}

pub async fn text(response: Response<Incoming>) -> anyhow::Result<String> {
    let body = timeout(PATIENCE, Limited::new(response.into_body(), TEXT_BYTES_MAX).collect()).await?;
    let body = body.map_err(|error| anyhow!("an answer broke off ({error}); see the server's log"))?;
    Ok(String::from_utf8_lossy(&body.to_bytes()).into_owned())
}

/// The contents of each such element. What the benchmark reads needs no unescaping.
pub fn elements<'a>(xml: &'a str, name: &'a str) -> impl Iterator<Item = &'a str> {
    xml.split('<').filter_map(move |piece| piece.strip_prefix(name)?.strip_prefix('>'))
}

/// As SigV4 writes a query's value.
pub fn encode(text: &str) -> String {
    use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(text, RESERVED).to_string()
}

/// A long operation answers 200 first, and may then fail.
pub async fn outcome(response: Response<Incoming>) -> anyhow::Result<String> {
    let answer = text(response).await?;
    ensure!(elements(&answer, "Error").next().is_none(), "the server failed ({answer:.256}); see its log");
    Ok(answer)
}
