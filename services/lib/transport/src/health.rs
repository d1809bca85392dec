//! Answers Kubernetes probes in plain HTTP: `/healthz` while the process lives, `/readyz` once it says so.
//!
//! It has a thread of its own, so a daemon that is busy replaying its log is not killed for it.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

const REQUEST_BYTES_MAX: u64 = 8 << 10;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// Further probes wait in the kernel's backlog.
const PROBES_MAX: usize = 64;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A daemon's readiness. It is served until the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Health {
    ready: watch::Sender<bool>,
    address: Option<SocketAddr>,
}

impl Health {
    /// Starts as not ready. Without an address, it serves nothing. It needs no runtime.
    pub fn start(address: Option<SocketAddr>) -> io::Result<Self> {
        let (ready, readiness) = watch::channel(false);
        let Some(address) = address else { return Ok(Self { ready, address: None }) };
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let address = Some(listener.local_addr()?);
        std::thread::Builder::new().name("health".into()).spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            if let Err(error) = runtime.and_then(|runtime| runtime.block_on(serve(listener, readiness))) {
                tracing::error!(%error, "cannot serve health probes");
            }
        })?;
        Ok(Self { ready, address })
    }

    pub fn set_ready(&self, ready: bool) {
        self.ready.send_if_modified(|current| std::mem::replace(current, ready) != ready);
    }

    /// Where it listens.
    pub fn address(&self) -> Option<SocketAddr> {
        self.address
    }
}

async fn serve(listener: std::net::TcpListener, mut readiness: watch::Receiver<bool>) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    let mut probes = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if probes.len() < PROBES_MAX => match accepted {
                Ok((stream, _)) => {
                    probes.spawn(tokio::time::timeout(REQUEST_TIMEOUT, answer(stream, *readiness.borrow())));
                }
                Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
            },
            Some(_) = probes.join_next() => {}
            changed = readiness.changed() => if changed.is_err() {
                return Ok(());
            },
        }
    }
}

async fn answer(mut stream: TcpStream, ready: bool) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(REQUEST_BYTES_MAX)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    // Closing with headers unread would reset the connection under the answer.
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let status = match request.split([' ', '?']).nth(1) {
        Some("/healthz") => "200 OK",
        Some("/readyz") if ready => "200 OK",
        Some("/readyz") => "503 Service Unavailable",
        _ => "404 Not Found",
    };
    stream
        .write_all(format!("HTTP/1.1 {status}\r\ncontent-length: 0\r\nconnection: close\r\n\r\n").as_bytes())
        .await
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use super::*;

    #[test]
    fn readiness_follows_the_daemon_and_liveness_does_not() {
        let health = Health::start(Some(([127, 0, 0, 1], 0).into())).unwrap();
        let connect = || std::net::TcpStream::connect(health.address().unwrap()).unwrap();
        let status = |path| {
            let (mut stream, mut answer) = (connect(), String::new());
            write!(stream, "GET {path} HTTP/1.1\r\nHost: a\r\n\r\n").unwrap();
            stream.read_to_string(&mut answer).unwrap();
            answer[9..12].to_owned()
        };
        let _silent = connect();
        assert_eq!(["/healthz", "/readyz", "/"].map(status), ["200", "503", "404"]);
        health.set_ready(true);
        assert_eq!(["/healthz", "/readyz?verbose"].map(status), ["200", "200"]);
    }
}
