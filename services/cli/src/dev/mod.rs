//! `cuttle dev`: a whole cluster on loopback, from the same daemons that pods run.
//!
//! Invariant: the file `env` exists only from when the cluster serves until it begins to stop.

mod admin;
mod child;
mod gateways;
mod layout;
mod ports;
mod setup;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{anyhow, bail};
pub use child::tie_to_parent;
use child::{Daemon, Exit};
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use cuttle_block::Volumes;
use cuttle_client::proto::create_pool_request::Redundancy;
use cuttle_client::proto::{CreatePoolRequest, Erasure};
use cuttle_client::{Client, ConnectError};
use cuttle_model::parse_size;
use cuttle_transport::{Config, Role};
pub use layout::{Layout, write_private};
use serde_json::json;
use setup::Setup;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::context::{block_on, interruption};
use crate::output::{self, count, paint, plain, shell_word};
use crate::view::Cluster;
use crate::{Context, example};

const POOL: &str = "default";
const REPLICAS: usize = 3;
const OSDS_MAX: i64 = 64;
const METADATA_SERVERS_MAX: i64 = 16;
const GATEWAYS_MAX: i64 = 16;
const POLL: Duration = Duration::from_millis(25);
/// How long a cluster that serves is given to become clean before it is announced all the same.
const CLEAN_WAIT_MAX: Duration = Duration::from_secs(1);
/// After this, an old cluster is announced even if PGs are stalled, so that it can be repaired.
const ACTIVE_WAIT_MAX: Duration = Duration::from_secs(20);
const START_TIME_MAX: Duration = Duration::from_secs(90);
const PURGE_PERIOD: Duration = Duration::from_secs(10);

/// Run a cluster on this machine; it needs no root and no Kubernetes
#[derive(Args)]
#[command(after_help = example!("cuttle dev", "cuttle dev --dir ./lab --mons 3 --osds 5 --free-ports"))]
pub struct Dev {
    /// Where it keeps its data, from one run to the next [default: ~/.local/share/cuttle/dev]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// The number of monitors of a new cluster [default: 1]
    #[arg(long, value_name = "N", value_parser = PossibleValuesParser::new(["1", "3", "5"]).try_map(|n| n.parse::<usize>()))]
    mons: Option<usize>,
    /// The number of OSDs; a higher one than before adds OSDs [default: 3]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=OSDS_MAX))]
    osds: Option<u16>,
    /// Give the pool `default` of a new cluster this erasure code, and the cluster K+M OSDs if that is over 3
    #[arg(long, value_name = "K+M", value_parser = crate::pool::erasure)]
    erasure: Option<Erasure>,
    /// The size of each new OSD's sparse file [default: 10Gi]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    osd_size: Option<u64>,
    /// The number of metadata servers, for filesystems [default: as before, or 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(0..=METADATA_SERVERS_MAX))]
    mds: Option<u16>,
    /// The number of gateways, which serve iSCSI, the drive, S3 and Swift [default: 1, or as many as before]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(..=GATEWAYS_MAX))]
    gateways: Option<u16>,
    /// Take any free ports, rather than those from 7400, 3260 and 9011
    #[arg(long)]
    free_ports: bool,
    /// Leave a daemon dead when it dies
    #[arg(long)]
    no_restart: bool,
}

/// Daemons that stop together.
struct Group {
    tasks: JoinSet<()>,
    stop: CancellationToken,
}

impl Dev {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        let layout = match &self.dir {
            Some(dir) => Layout { root: std::path::absolute(dir)? },
            None => Layout::usual().ok_or_else(|| anyhow!("there is no home folder; pass --dir"))?,
        };
        block_on(async {
            let interrupted = interruption()?;
            let mut setup = Setup::prepare(layout, &self)?;
            let (sender, exits) = mpsc::channel(1);
            let monitors = Group::start(setup.monitors()?, &sender);
            let osds = Group::start(setup.osds()?, &sender);
            let metadata_servers = Group::start(setup.metadata_servers()?, &sender);
            let auth_daemons = Group::start(setup.auth_daemons()?, &sender);
            let gateways = Group::start(setup.gateways()?, &sender);
            let outcome = tokio::select! {
                outcome = serve(context, &mut setup, exits) => outcome,
                () = interrupted => Ok(()),
            };
            let _ = std::fs::remove_file(setup.layout.env());
            gateways.stop().await;
            metadata_servers.stop().await;
            auth_daemons.stop().await;
            osds.stop().await;
            monitors.stop().await;
            outcome
        })
    }
}

impl Group {
    fn start(daemons: Vec<Daemon>, exits: &mpsc::Sender<Exit>) -> Self {
        let stop = CancellationToken::new();
        Self {
            tasks: daemons.into_iter().map(|daemon| daemon.supervise(exits.clone(), stop.clone())).collect(),
            stop,
        }
    }

    async fn stop(self) {
        self.stop.cancel();
        self.tasks.join_all().await;
    }
}

/// Returns only if the cluster fails to start.
async fn serve(context: &Context, setup: &mut Setup, mut exits: mpsc::Receiver<Exit>) -> anyhow::Result<()> {
    let (dead, watched) = tokio::sync::watch::channel(BTreeSet::new());
    let next = if setup.restart { "restarting it" } else { "it stays down" };
    let client = {
        let starting = async {
            let client = wait_until_serving(setup, watched).await?;
            setup.admin.settle(&client).await;
            anyhow::Ok(client)
        };
        let mut starting = std::pin::pin!(tokio::time::timeout(START_TIME_MAX, starting));
        loop {
            tokio::select! {
                Some(Exit { name, reason }) = exits.recv() => {
                    if !setup.shape.served || (setup.shape.monitors.len() == 1 && name.starts_with("mon")) {
                        bail!("{name} {reason}");
                    }
                    output::note(format_args!("{name} {reason}; {next}"));
                    dead.send_if_modified(|dead| dead.insert(name));
                }
                outcome = &mut starting => break outcome.map_err(|_| {
                    anyhow!("the cluster did not come up; see the logs in {:?}", setup.layout.root.join("log"))
                })??,
            }
        }
    };
    setup.publish()?;
    let _ = announce(context, setup); // The cluster runs whether or not anyone reads this.

    let report = async {
        while let Some(Exit { name, reason }) = exits.recv().await {
            output::note(format_args!("{name} {reason}; {next}"));
        }
    };
    tokio::join!(report, purge(Volumes::new(client)));
    Ok(())
}

/// Creates the pool, and waits for every OSD that has not died.
async fn wait_until_serving(
    setup: &Setup,
    dead: tokio::sync::watch::Receiver<BTreeSet<String>>,
) -> anyhow::Result<Client> {
    let config = Config::load(setup.layout.config(Role::Admin))?;
    let client = loop {
        match Client::connect(&config).await {
            Err(ConnectError::Monitor(error)) if error.is_transient() => sleep(POLL).await,
            outcome => break outcome?,
        }
    };
    let (began, osds, mut active_since) = (Instant::now(), setup.shape.osds.len(), None);
    loop {
        sleep(POLL).await;
        let cluster = match Cluster::fetch(&client).await {
            Err(error) if error.is_transient() => continue,
            outcome => outcome?,
        };
        let is_up = |id| cluster.osds.iter().any(|osd| osd.id as usize == id && osd.up);
        let all_here = (0..osds).all(|id| is_up(id) || dead.borrow().contains(&format!("osd.{id}")));
        let all_here =
            match setup.shape.gateways.are_serving(&client, |name| dead.borrow().contains(name)).await {
                Err(error) if error.is_transient() => continue,
                are_serving => all_here && are_serving?,
            };
        let serves = |id| cluster.pools.iter().any(|pool| pool.id == id && pool.pgs.active == pool.pgs.total);
        match cluster.pools.iter().find(|pool| pool.name == POOL) {
            None if all_here => {
                let replicas = Redundancy::Replicas(osds.min(REPLICAS) as u32);
                let redundancy = Some(setup.erasure.map_or(replicas, Redundancy::Erasure));
                match client
                    .create_pool(CreatePoolRequest { name: POOL.into(), redundancy, ..Default::default() })
                    .await
                {
                    Err(error) if !error.is_transient() => return Err(error.into()),
                    _ => {}
                }
            }
            Some(pool) if setup.erasure.is_some() && pool.erasure.map(Into::into) != setup.erasure => {
                bail!(
                    "pool {POOL} exists, and its code cannot be changed; leave out --erasure, or use another --dir"
                )
            }
            Some(pool) if all_here && serves(pool.id) && pool.metadata_pool.is_none_or(serves) => {
                let waited = active_since.get_or_insert_with(Instant::now).elapsed();
                if cluster.clean || waited > CLEAN_WAIT_MAX {
                    return Ok(client);
                }
            }
            _ if setup.shape.served && began.elapsed() > ACTIVE_WAIT_MAX => {
                output::note(format_args!(
                    "warning: not everything is up (PGs: {}); see `cuttle status`",
                    cluster.pgs
                ));
                return Ok(client);
            }
            _ => {}
        }
    }
}

/// Empties the trash and frees the space of deleted snapshots, as the operator does in Kubernetes.
async fn purge(volumes: Volumes) {
    loop {
        if let Err(error) = volumes.purge().await
            && !error.is_transient()
        {
            output::note(format_args!("warning: {error}"));
        }
        sleep(PURGE_PERIOD).await;
    }
}

fn announce(context: &Context, setup: &Setup) -> anyhow::Result<()> {
    let Setup { layout, shape, admin, .. } = setup;
    let env = layout.env().to_string_lossy().into_owned();
    let value = json!({
        "env": env,
        "monitors": shape.monitors,
        "osds": shape.osds,
        "iscsi_portals": shape.gateways.iscsi,
        "web": shape.gateways.web,
        "drive": shape.gateways.drive,
        "s3": shape.gateways.s3,
        "user": admin::NAME,
        "password": admin.password,
    });
    context.print(&value, || {
        let addresses =
            |all: &[std::net::SocketAddr]| all.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
        let urls = |all: &[std::net::SocketAddr]| {
            all.iter().map(|address| format!("http://{address}")).collect::<Vec<_>>().join(", ")
        };
        let facts = output::fields([
            ("Monitors", addresses(&shape.monitors)),
            ("OSDs", addresses(&shape.osds)),
            ("iSCSI portals", addresses(&shape.gateways.iscsi)),
            ("Web and WebDAV", urls(&shape.gateways.web)),
            ("CFSRPC", addresses(&shape.gateways.drive)),
            ("S3 and Swift", urls(&shape.gateways.s3)),
            ("User", admin::NAME.into()),
            ("Password", admin.password.clone()),
            ("Data and logs", layout.root.display().to_string()),
        ]);
        let is_usual = Layout::usual().is_some_and(|usual| usual.root == layout.root);
        let source =
            if is_usual { String::new() } else { format!("  source {}\n", plain(&shell_word(&env))) };
        // The program is not on the PATH when cargo runs it.
        let program =
            std::env::args_os().next().map_or("cuttle".into(), |name| name.to_string_lossy().into_owned());
        let program = plain(&shell_word(&program)).into_owned();
        let tries = [
            "status",
            "drive ls",
            "volume create disk --size 1Gi",
            "volume serve disk --socket /tmp/disk.sock",
        ];
        let s3 = match shape.gateways.s3.is_empty() {
            true => String::new(),
            false => format!(
                "\nAnd with the AWS CLI:\n\n  source {}\n  aws s3 mb s3://first\n  aws s3 cp /etc/hosts s3://first\n",
                plain(&shell_word(&env))
            ),
        };
        format!(
            "{}, with {} and {}. Ctrl-C stops it.\n\n{facts}\n\nTry this in another terminal:\n\n{source}{}{s3}",
            paint(output::GOOD, "Cuttle is serving"),
            count(shape.monitors.len(), "monitor"),
            count(shape.osds.len(), "OSD"),
            tries.map(|command| format!("  {program} {command}\n")).concat()
        )
    })
}
