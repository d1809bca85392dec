//! Answers Kubernetes probes in plain HTTP: `/healthz` while the process lives, `/readyz` once it says so.
//! It answers Prometheus at `/metrics`.
//!
//! It has a thread of its own, so a daemon that is busy replaying its log is not killed for it.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, UNIX_EPOCH};

use prometheus_client::encoding::prometheus_text::CONTENT_TYPE;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::Metrics;

const REQUEST_BYTES_MAX: u64 = 8 << 10;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// Further probes wait in the kernel's backlog.
const PROBES_MAX: usize = 64;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(8);
/// A page of metrics is served again for so long, so that no flood of scrapes can keep the daemon busy.
const PAGE_AGE_MAX: Duration = Duration::from_millis(500);

type Source = Arc<dyn Fn(&mut Metrics) + Send + Sync>;

/// A daemon's readiness. It is served until the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Health {
    ready: watch::Sender<bool>,
    address: Option<SocketAddr>,
    exporter: Arc<Exporter>,
}

#[derive(Default)]
struct Exporter {
    sources: Mutex<Vec<Source>>,
    /// Locked while the next page is made.
    last: Arc<tokio::sync::Mutex<Option<(Instant, String)>>>,
}

impl Health {
    /// Starts as not ready. Without an address, it serves nothing. It needs no runtime.
    pub fn start(address: Option<SocketAddr>) -> io::Result<Self> {
        let (ready, readiness) = watch::channel(false);
        let mut health = Self { ready, address: None, exporter: Arc::default() };
        let Some(address) = address else { return Ok(health) };
        let (started, exported) = (UNIX_EPOCH.elapsed().unwrap_or_default(), readiness.clone());
        health.export(move |metrics| {
            metrics.add_process(started);
            metrics.gauge("cuttle_ready", "Whether /readyz succeeds").set(*exported.borrow());
        });
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        health.address = Some(listener.local_addr()?);
        let serving = serve(listener, readiness, health.exporter.clone());
        std::thread::Builder::new().name("health".into()).spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            if let Err(error) = runtime.and_then(|runtime| runtime.block_on(serving)) {
                tracing::error!(%error, "cannot serve health probes");
            }
        })?;
        Ok(health)
    }

    /// Has `source` add to every scrape. It runs on a thread that may block, and should hold the daemon's locks
    /// only briefly.
    pub fn export(&self, source: impl Fn(&mut Metrics) + Send + Sync + 'static) {
        self.exporter.sources.lock().unwrap_or_else(PoisonError::into_inner).push(Arc::new(source));
    }

    /// Exports which daemon this is, its version, and when the certificate in that folder expires.
    pub fn identify(&self, daemon: &'static str, certificates: Option<&Path>) {
        let certificates = certificates.map(Path::to_owned);
        self.export(move |metrics| {
            let labels = [("daemon", daemon), ("version", env!("CARGO_PKG_VERSION"))];
            metrics.gauge("cuttle_build_info", "Which daemon this is, and its version").add(labels, true);
            certificates.iter().for_each(|folder| metrics.add_certificate(folder));
        });
    }

    pub fn set_ready(&self, ready: bool) {
        self.ready.send_if_modified(|current| std::mem::replace(current, ready) != ready);
    }

    /// Where it listens.
    pub fn address(&self) -> Option<SocketAddr> {
        self.address
    }
}

impl Exporter {
    async fn page(&self) -> io::Result<String> {
        let mut last = self.last.clone().lock_owned().await;
        if let Some((_, page)) = last.as_ref().filter(|(made, _)| made.elapsed() < PAGE_AGE_MAX) {
            return Ok(page.clone());
        }
        let sources = self.sources.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let making = tokio::task::spawn_blocking(move || {
            let mut metrics = Metrics::default();
            sources.iter().for_each(|source| source(&mut metrics));
            last.insert((Instant::now(), metrics.encode())).1.clone()
        });
        Ok(making.await?)
    }
}

impl std::fmt::Debug for Exporter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Exporter").finish_non_exhaustive()
    }
}

async fn serve(
    listener: std::net::TcpListener,
    mut readiness: watch::Receiver<bool>,
    exporter: Arc<Exporter>,
) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    let mut probes = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if probes.len() < PROBES_MAX => match accepted {
                Ok((stream, _)) => {
                    probes.spawn(timeout(ANSWER_TIMEOUT, answer(stream, *readiness.borrow(), exporter.clone())));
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

async fn answer(mut stream: TcpStream, ready: bool, exporter: Arc<Exporter>) -> io::Result<()> {
    let request = timeout(REQUEST_TIMEOUT, first_line(&mut stream)).await??;
    let (status, body) = match request.split([' ', '?']).nth(1) {
        Some("/healthz") => ("200 OK", String::new()),
        Some("/readyz") if ready => ("200 OK", String::new()),
        Some("/readyz") => ("503 Service Unavailable", String::new()),
        Some("/metrics") => ("200 OK", exporter.page().await?),
        _ => ("404 Not Found", String::new()),
    };
    let headers =
        format!("content-type: {CONTENT_TYPE}\r\ncontent-length: {}\r\nconnection: close", body.len());
    stream.write_all(format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}").as_bytes()).await
}

async fn first_line(stream: &mut TcpStream) -> io::Result<String> {
    let mut lines = BufReader::new(stream.take(REQUEST_BYTES_MAX)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    // Closing with headers unread would reset the connection under the answer.
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    Ok(request)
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

    #[test]
    fn a_scrape_that_waits_for_the_daemon_holds_up_no_probe() {
        let health = Health::start(Some(([127, 0, 0, 1], 0).into())).unwrap();
        let gate = Arc::new(std::sync::Barrier::new(2));
        let source = gate.clone();
        health.export(move |metrics| {
            source.wait();
            source.wait();
            metrics.gauge("slow", "It took a while").set(7_u32);
        });
        let ask = |path| {
            let mut stream = std::net::TcpStream::connect(health.address().unwrap()).unwrap();
            write!(stream, "GET {path} HTTP/1.1\r\n\r\n").unwrap();
            stream
        };
        let scrape = ask("/metrics");
        gate.wait();
        assert!(io::read_to_string(ask("/healthz")).unwrap().starts_with("HTTP/1.1 200"));
        gate.wait();
        let page = io::read_to_string(scrape).unwrap();
        assert!(page.contains("\nslow 7") && page.contains("\ncuttle_ready 0"), "{page}");
    }
}
