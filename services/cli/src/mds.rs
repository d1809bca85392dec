//! `cuttle mds`, and the flags of `cuttle daemon mds`.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use clap::{Args, Subcommand};
use cuttle_client::Client;
use cuttle_client::proto::{Health, Warning};
use cuttle_fs::Filesystems;
use cuttle_mds::{Options, ServerInfo, Shares};
use cuttle_model::parse_size;
use serde::Serialize;

use crate::{Context, daemon, duration, example, output};

/// Clients renew twice a second, and their leases last half of the timeout.
const SESSION_TIMEOUT_MIN: Duration = Duration::from_secs(4);

/// Look at the metadata servers, which serve the filesystems
#[derive(Subcommand)]
#[command(after_help = example!("cuttle mds list"))]
pub enum Command {
    /// List the servers and their filesystems; JSON adds their counters
    #[command(visible_alias = "ls", after_help = example!("cuttle mds list -o json"))]
    List,
}

/// Run a metadata server; it needs no disk, and takes filesystems by itself
#[derive(Args)]
#[command(after_help = example!("cuttle daemon mds --name mds-0 --advertise 10.0.0.1"))]
pub struct Daemon {
    /// What `cuttle mds list` calls it
    #[arg(long, default_value = "mds")]
    name: String,
    /// Where it listens
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:7420")]
    listen: SocketAddr,
    /// The address at which others reach it
    #[arg(long, value_name = "IP")]
    advertise: Option<IpAddr>,
    /// Serve /healthz, /readyz and /metrics here, over plain HTTP
    #[arg(long, value_name = "ADDR")]
    health: Option<SocketAddr>,
    /// The inodes and names that it caches
    #[arg(long, value_name = "N", default_value_t = Options::CACHE_ENTRIES, env = "CUTTLE_MDS_CACHE_ENTRIES")]
    cache_entries: usize,
    /// The shares of the cache's three queues, or `lru` for one plain queue
    #[arg(long, value_name = "Q1,Q2,Q3", default_value = "0.2,0.4,0.4", env = "CUTTLE_MDS_CACHE_SHARES")]
    cache_shares: Shares,
    /// Its memory budget; the cache shrinks as the process nears it [default: 256Mi]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, env = "CUTTLE_MDS_MEMORY")]
    memory: Option<u64>,
    /// How long a client may be silent before it is fenced; give all servers the same [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = duration::parse, env = "CUTTLE_MDS_SESSION_TIMEOUT")]
    session_timeout: Option<Duration>,
    /// Handle no request while the journal is being flushed, for comparison
    #[arg(long, env = "CUTTLE_MDS_NO_PIPELINE", value_parser = clap::builder::FalseyValueParser::new())]
    no_pipeline: bool,
}

#[derive(Serialize)]
struct Server {
    name: String,
    address: String,
    state: &'static str,
    /// With their requests per second.
    filesystems: BTreeMap<String, u64>,
    counters: BTreeMap<String, u64>,
}

impl Command {
    pub async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        let Self::List = self;
        let servers: Vec<_> = cuttle_mds::servers(client).await?.into_iter().map(Server::from).collect();
        let row = |server: &Server| {
            let filesystems: Vec<_> = server.filesystems.keys().map(String::as_str).collect();
            let load = server.filesystems.values().sum::<u64>().to_string();
            [server.name.clone(), server.address.clone(), server.state.into(), load, filesystems.join(", ")]
        };
        let titles = ["NAME", "ADDRESS", "STATE", "REQUESTS/S", "FILESYSTEMS"];
        context.print(&servers, || output::table(titles, servers.iter().map(row)))
    }
}

/// The monitors do not watch metadata servers, so `cuttle status` looks for itself.
pub async fn absence(client: &Client) -> Option<Warning> {
    let filesystem = Filesystems::new(client.clone()).list().await.ok()?.pop()?;
    cuttle_mds::servers(client).await.ok()?.iter().all(|server| server.report.is_none()).then(|| Warning {
        code: "NoMds".into(),
        severity: Health::Error.into(),
        message: format!("no metadata server answers, so filesystems such as {:?} wait", filesystem.name),
        remedy: "start one; `cuttle mds list` shows those that have run".into(),
    })
}

impl From<ServerInfo> for Server {
    fn from(ServerInfo { name, address, report, .. }: ServerInfo) -> Self {
        let state = match &report {
            None => "unreachable",
            Some(report) if report.volumes.is_empty() => "standby",
            Some(_) => "active",
        };
        let report = report.unwrap_or_default();
        let (filesystems, counters) =
            (report.volumes.into_iter().collect(), report.counters.into_iter().collect());
        Self { name, address, state, filesystems, counters }
    }
}

impl Daemon {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        let mut options = Options::new(daemon::storage_daemon_config(context)?, self.name, self.listen);
        (options.advertise, options.health) = (self.advertise, self.health);
        (options.cache_entries, options.cache_shares) = (self.cache_entries, self.cache_shares);
        options.memory = self.memory.unwrap_or(options.memory);
        options.session_timeout = self.session_timeout.unwrap_or(options.session_timeout);
        options.pipelined = !self.no_pipeline;
        anyhow::ensure!(
            options.session_timeout >= SESSION_TIMEOUT_MIN,
            "clients could not keep their leases; give a --session-timeout of at least 4s"
        );
        Ok(cuttle_mds::run(options)?)
    }
}
