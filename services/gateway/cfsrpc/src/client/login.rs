//! The three calls of the REST API that a client of CFSRPC needs.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cuttle_accounts::Token;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use http::{Method, Request, Response, Uri};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};

use super::{ClientError, Endpoint, trust};
use crate::wire::{Outcome, PORT};

const REPLY_BYTES_MAX: usize = 64 << 10;
/// Sign-ins wait their turn for the password's hash.
const REPLY_TIMEOUT: Duration = Duration::from_secs(120);

/// A gateway's web address.
#[derive(Clone, Debug)]
pub struct Site {
    host: String,
    port: u16,
    /// As the URL has it.
    authority: String,
    tls: Option<Arc<ClientConfig>>,
}

/// What a gateway tells anyone.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Info {
    pub drive_port: Option<u16>,
    pub drive_fingerprint: Option<String>,
}

impl Site {
    /// An `https` address is checked against the system's authorities, and those in `ca_file`.
    pub fn new(url: &str, ca_file: Option<&Path>) -> Result<Self, ClientError> {
        let bad = || ClientError::BadUrl { url: url.into() };
        let uri: Uri = url.trim().parse().map_err(|_| bad())?;
        let (tls, port) = match uri.scheme_str() {
            Some("http") => (None, 80),
            Some("https") | None => (Some(trust::authorities(ca_file)?), 443),
            _ => return Err(bad()),
        };
        let authority =
            uri.authority().filter(|authority| !authority.as_str().contains('@')).ok_or_else(bad)?;
        let port = authority.port_u16().unwrap_or(port);
        Ok(Self { host: authority.host().into(), port, authority: authority.to_string(), tls })
    }

    pub async fn login(&self, user: &str, password: &str) -> Result<Token, ClientError> {
        let body = json!({ "username": user, "password": password });
        let reply = self.call(Method::POST, "/api/user/login", None, Some(body)).await?;
        reply["token"]
            .as_str()
            .and_then(|token| token.parse().ok())
            .ok_or_else(|| self.foreign("it gave no token"))
    }

    pub async fn logout(&self, token: &Token) -> Result<(), ClientError> {
        self.call(Method::POST, "/api/user/logout", Some(token), None).await.map(drop)
    }

    pub async fn info(&self) -> Result<Info, ClientError> {
        serde_json::from_value(self.call(Method::GET, "/api/info", None, None).await?)
            .map_err(|error| self.foreign(error))
    }

    /// Where to speak CFSRPC: at `addresses`, which commas separate, or else on this host. The certificate
    /// there must be the one that this site names.
    pub async fn endpoint(&self, addresses: Option<&str>, token: Token) -> Result<Endpoint, ClientError> {
        let Info { drive_port, drive_fingerprint } = self.info().await?;
        let fingerprint = drive_fingerprint.ok_or_else(|| self.foreign("it serves no CFSRPC"))?;
        let own = format!("{}:{}", self.host, drive_port.unwrap_or(PORT));
        Ok(Endpoint::new(addresses.unwrap_or(&own), &fingerprint, token))
    }

    async fn call(
        &self,
        method: Method,
        path: &str,
        token: Option<&Token>,
        body: Option<Value>,
    ) -> Result<Value, ClientError> {
        let mut request = Request::builder().method(method).uri(path).header(HOST, &self.authority);
        if let Some(token) = token {
            request = request.header(AUTHORIZATION, format!("Bearer {token}"));
        }
        let body = Full::from(body.map(|body| body.to_string()).unwrap_or_default());
        let request =
            request.header(CONTENT_TYPE, "application/json").body(body).expect("its parts are valid");
        let address = format!("{}:{}", self.host, self.port);
        let reply = match self.tls.clone() {
            Some(config) => exchange(trust::connect(&address, config).await?, request).await,
            None => exchange(trust::connect_plain(&address).await?, request).await,
        };
        let (head, body) = reply.map_err(|source| ClientError::Network { address, source })?.into_parts();
        let body: Value = serde_json::from_slice(&body).unwrap_or_default();
        let outcome = match head.status.as_u16() {
            200..300 => return Ok(body),
            401 => Outcome::Unauthenticated,
            403 | 429 => Outcome::Denied,
            503 => Outcome::Unavailable,
            _ => Outcome::Failed,
        };
        match body["message"].as_str().or(body["error"].as_str()) {
            Some(reason) => Err(ClientError::Refused { outcome, reason: reason.into() }),
            None => Err(self.foreign(head.status)),
        }
    }

    fn foreign(&self, detail: impl ToString) -> ClientError {
        ClientError::Foreign { address: self.authority.clone(), detail: detail.to_string() }
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Full<Bytes>>,
) -> io::Result<Response<Bytes>> {
    let exchange = async {
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let (head, body) = sender.send_request(request).await?.into_parts();
        let body = Limited::new(body, REPLY_BYTES_MAX).collect().await?.to_bytes();
        Ok::<_, Box<dyn std::error::Error + Send + Sync>>(Response::from_parts(head, body))
    };
    tokio::time::timeout(REPLY_TIMEOUT, exchange).await?.map_err(io::Error::other)
}
