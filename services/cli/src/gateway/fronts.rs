//! The front ends that users sign in to. The drive's share one thread, and those of buckets another.

use std::convert::Infallible;
use std::future::pending;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use clap::Args;
use cuttle_accounts::{Accounts, Meters};
use cuttle_buckets::Buckets;
use cuttle_client::Config;
use cuttle_drive::Drive;
use cuttle_edge::{Http, Listener, Tls};
use cuttle_model::parse_size;
use cuttle_s3::S3;
use cuttle_swift::Swift;
use cuttle_transport::Health;
use cuttle_web::{Cluster, Web};
use cuttle_webdav::WebDav;
use ipnet::IpNet;

use super::requests::Requests;
use super::thread::{Idle, Thread};

/// For ending the drive's session with a cluster that may be away.
const CLOSE_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Fronts {
    /// Serve the web UI, /api and /dav here
    #[arg(long, value_name = "ADDR")]
    web: Option<SocketAddr>,
    /// Serve CFSRPC here
    #[arg(long, value_name = "ADDR", requires = "tls")]
    drive: Option<SocketAddr>,
    /// Serve S3 and Swift here
    #[arg(long, value_name = "ADDR")]
    s3: Option<SocketAddr>,
    /// The folder of tls.crt and tls.key, which users see; replacing them needs no restart
    #[arg(long, value_name = "DIR")]
    tls: Option<PathBuf>,
    /// Serve --web and --s3 without TLS, as behind a proxy that has it
    #[arg(long)]
    plain_http: bool,
    /// Also serve each bucket at BUCKET.NAME; may be repeated
    #[arg(long, value_name = "NAME")]
    s3_domain: Vec<String>,
    /// Believe X-Forwarded-For and X-Forwarded-Proto from these addresses; may be repeated
    #[arg(long, value_name = "CIDR", value_parser = cuttle_accounts::parse_range)]
    trusted_proxy: Vec<IpNet>,
    /// The pool of the drive and of new buckets
    #[arg(long, value_name = "NAME", default_value = "default", env = "CUTTLE_GATEWAY_POOL")]
    pool: String,
    /// The memory for CFSRPC's chunks; an eighth of it is the largest chunk size [default: 128Mi]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, env = "CUTTLE_DRIVE_MEMORY")]
    drive_memory: Option<u64>,
    /// Announce this chunk size in place of CSDA's, for comparison
    #[arg(long, value_name = "SIZE", value_parser = parse_size, env = "CUTTLE_DRIVE_CHUNK")]
    drive_chunk: Option<u64>,
    /// For trying lifecycle rules out: the length of a day, in every bucket of the cluster [default: 24h]
    #[arg(long, value_name = "TIME", value_parser = parse_day, env = "CUTTLE_LIFECYCLE_DAY")]
    lifecycle_day: Option<Duration>,
}

impl Fronts {
    /// Binds every port before it returns.
    pub fn start(&self, config: &Config, id: u16, health: &Health) -> anyhow::Result<Vec<Thread>> {
        let tls = self.tls.as_deref().map(Tls::load).transpose()?;
        ensure!(
            tls.is_some() || self.plain_http || self.web.or(self.s3).is_none(),
            "--web and --s3 need a certificate; pass --tls, or else --plain-http"
        );
        let (meters, mut threads) = (Meters::default(), Vec::new());
        if self.web.or(self.drive).is_some() {
            threads.push(self.start_drive(config, id, tls.clone(), meters.clone(), health)?);
        }
        if let Some(address) = self.s3 {
            threads.push(self.start_buckets(config, address, &tls, meters, health)?);
        }
        Ok(threads)
    }

    fn start_drive(
        &self,
        config: &Config,
        id: u16,
        tls: Option<Tls>,
        meters: Meters,
        health: &Health,
    ) -> anyhow::Result<Thread> {
        let idle = Idle::new()?;
        let web = self.web.map(|address| bind(&idle, address, self.http_tls(&tls))).transpose()?;
        let cfsrpc = self.drive.map(|address| bind(&idle, address, tls.clone())).transpose()?;
        let drive_port = cfsrpc.as_ref().map(Listener::address).transpose()?.map(|address| address.port());
        let drive_fingerprint = Arc::new(move || drive_port.and(tls.as_ref()).map(Tls::fingerprint));
        let options = cuttle_drive::Options::new(format!("gateway {id}"), &self.pool);
        let (mut http, mut chunks) = (self.http(), cuttle_cfsrpc::Options::default());
        (chunks.memory, chunks.fixed_chunk) = (self.drive_memory.unwrap_or(chunks.memory), self.drive_chunk);
        http.http2 = true;
        let requests = ["webdav", "web"].map(|front| Requests::export(health, front));
        Ok(idle.start("drive", config, async move |client, stop| {
            let accounts = Accounts::new(client.clone());
            let check_mds: cuttle_web::MdsCheck =
                |client| Box::pin(async move { crate::mds::absence(&client).await });
            let cluster = Cluster::new(client.clone(), meters.clone(), check_mds);
            let drive = Drive::new(client, accounts.clone(), meters, options);
            let server = cuttle_cfsrpc::Server::new(accounts.clone(), drive.clone(), &chunks);
            let disk = WebDav::new(accounts.clone(), drive.clone());
            let info = cuttle_web::Options { drive_port, drive_fingerprint };
            let pages = Web::new(accounts, drive.clone(), cluster, info);
            let handle = move |request| {
                let (disk, pages, [to_disk, to_pages]) = (disk.clone(), pages.clone(), requests.clone());
                async move {
                    if cuttle_webdav::claims(&request) {
                        to_disk.count(disk.handle(request)).await
                    } else {
                        to_pages.count(pages.handle(request)).await
                    }
                }
            };
            tokio::select! {
                never = if_any(web.map(|listener| http.serve(listener, handle))) => match never {},
                never = if_any(cfsrpc.map(|listener| server.serve(listener))) => match never {},
                never = drive.maintain() => match never {},
                () = stop.cancelled() => {}
            }
            tokio::time::timeout(CLOSE_PATIENCE, drive.close()).await.ok();
        })?)
    }

    fn start_buckets(
        &self,
        config: &Config,
        address: SocketAddr,
        tls: &Option<Tls>,
        meters: Meters,
        health: &Health,
    ) -> anyhow::Result<Thread> {
        let idle = Idle::new()?;
        let listener = bind(&idle, address, self.http_tls(tls))?;
        let (http, pool, domains) = (self.http(), self.pool.clone(), self.s3_domain.clone());
        let (mut options, day) = (cuttle_buckets::Options::default(), self.lifecycle_day);
        options.day = day.unwrap_or(options.day);
        let requests = ["s3", "swift"].map(|front| Requests::export(health, front));
        Ok(idle.start("buckets", config, async move |client, stop| {
            let accounts = Accounts::new(client.clone());
            let buckets = Buckets::with_options(client, accounts.clone(), meters, pool, options);
            let s3 = S3::new(accounts.clone(), buckets.clone(), cuttle_s3::Options { domains });
            let swift = Swift::new(accounts, buckets.clone());
            let handle = move |request| {
                let swift =
                    (cuttle_swift::claims(&request) && !s3.is_hosted(&request)).then(|| swift.clone());
                let (s3, [to_s3, to_swift]) = (s3.clone(), requests.clone());
                async move {
                    match swift {
                        Some(swift) => to_swift.count(swift.handle(request)).await,
                        None => to_s3.count(s3.handle(request)).await,
                    }
                }
            };
            tokio::select! {
                never = http.serve(listener, handle) => match never {},
                never = buckets.maintain() => match never {},
                never = if_any(day.map(|day| sweep_daily(&buckets, day))) => match never {},
                () = stop.cancelled() => {}
            }
        })?)
    }

    fn http(&self) -> Http {
        let mut http = Http::default();
        http.proxies.clone_from(&self.trusted_proxy);
        http
    }

    fn http_tls(&self, tls: &Option<Tls>) -> Option<Tls> {
        tls.clone().filter(|_| !self.plain_http)
    }
}

/// The usual hour between applications of the lifecycle rules would hide a shorter day.
async fn sweep_daily(buckets: &Buckets, day: Duration) -> Infallible {
    loop {
        tokio::time::sleep(day).await;
        if let Err(error) = buckets.sweep().await {
            tracing::warn!(%error, "cannot sweep the buckets");
        }
    }
}

fn parse_day(text: &str) -> anyhow::Result<Duration> {
    let day = crate::duration::parse(text)?;
    ensure!(day >= Duration::from_secs(1), "give at least 1s");
    Ok(day)
}

fn bind(idle: &Idle, address: SocketAddr, tls: Option<Tls>) -> anyhow::Result<Listener> {
    let _entered = idle.enter();
    Listener::bind(address, tls).map_err(|error| {
        anyhow!("cannot listen on {address}: {error}; stop what uses it, or choose another address")
    })
}

async fn if_any(server: Option<impl Future<Output = Infallible>>) -> Infallible {
    match server {
        Some(server) => server.await,
        None => pending().await,
    }
}
