//! `cuttle daemon`: the flags of each daemon, and its log.

use std::io::IsTerminal;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use clap::{Args, Subcommand, ValueEnum};
use cuttle_model::{Level, Location, OsdId, parse_size};
use tracing_subscriber::EnvFilter;

use crate::{Context, daemon_node, example};

/// Run one daemon in the foreground, as a pod does
#[derive(Args)]
#[command(after_help = example!("cuttle daemon osd --store /dev/nvme0n1 --location host=a"))]
pub struct Daemon {
    /// The form of the log on stderr; CUTTLE_LOG, such as `debug`, sets its level
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text", env = "CUTTLE_LOG_FORMAT")]
    log_format: LogFormat,
    #[command(subcommand)]
    command: Command,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
enum Command {
    Mon(Mon),
    Osd(Osd),
    Mds(crate::mds::Daemon),
    Auth(crate::daemon_auth::Auth),
    /// Run the CSI plugin of a Kubernetes node
    #[command(after_help = example!(
        "cuttle daemon csi-node --node worker-1 --kubelet-dir /var/lib/kubelet --keeper /run/keeper.sock"
    ))]
    CsiNode(daemon_node::CsiNode),
    /// Hold a node's mounts open while its CSI plugin restarts
    #[command(after_help = example!("cuttle daemon keeper --socket /run/keeper.sock"))]
    Keeper(daemon_node::Keeper),
    Gateway(crate::gateway::Gateway),
}

/// Run a monitor; those of a new cluster are the ones that the configuration lists
#[derive(Args)]
#[command(after_help = example!("cuttle daemon mon --data /srv/mon --advertise mon-0.example.com:7400"))]
struct Mon {
    /// The folder of its state, created if absent
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// Where it listens
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:7400")]
    listen: SocketAddr,
    /// Where others reach it, spelled as in the configuration
    #[arg(long, value_name = "HOST:PORT")]
    advertise: String,
    /// Serve /healthz, /readyz and /metrics here, over plain HTTP
    #[arg(long, value_name = "ADDR")]
    health: Option<SocketAddr>,
}

/// Run an OSD; it formats an empty store, and joins the cluster by itself
#[derive(Args)]
#[command(after_help = example!("cuttle daemon osd --store /dev/nvme0n1 --location host=a,zone=b"))]
struct Osd {
    /// A raw device, or a file, which is created if absent
    #[arg(long, value_name = "PATH")]
    store: PathBuf,
    /// The size of a new file [default: 80% of the free space]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// The id for a new store, free or that of an OSD that is down [default: the lowest free one]
    #[arg(long, value_name = "N")]
    id: Option<OsdId>,
    /// Where it listens
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:7410")]
    listen: SocketAddr,
    /// The address at which others reach it
    #[arg(long, value_name = "IP")]
    advertise: Option<IpAddr>,
    /// Other OSDs reach it at its address in this network instead
    #[arg(long, value_name = "CIDR")]
    replication_network: Option<cuttle_osd::IpNet>,
    /// Its host, and any of rack, room, datacenter, zone and region
    #[arg(long, value_name = "LEVEL=NAME,...", value_parser = parse_location)]
    location: Location,
    /// The kind of device, by which pools can choose OSDs [default: detected]
    #[arg(long)]
    class: Option<String>,
    /// Its memory budget [default: from the cgroup's limit]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
    /// The objects that it keeps open; 0 turns that cache off [default: by its memory]
    #[arg(long, value_name = "COUNT", env = "CUTTLE_OSD_OPEN_OBJECTS")]
    open_objects: Option<usize>,
    /// Serve /healthz, /readyz and /metrics here, over plain HTTP
    #[arg(long, value_name = "ADDR")]
    health: Option<SocketAddr>,
}

impl Daemon {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        crate::dev::tie_to_parent()?;
        start_log(self.log_format);
        match self.command {
            Command::Mon(Mon { data, listen, advertise, health }) => {
                let config = storage_daemon_config(context)?;
                Ok(cuttle_mon::run(cuttle_mon::Options { config, data, listen, advertise, health })?)
            }
            Command::Osd(Osd {
                store,
                size,
                id,
                listen,
                advertise,
                replication_network,
                location,
                class,
                memory,
                open_objects,
                health,
            }) => {
                let config = storage_daemon_config(context)?;
                let options = cuttle_osd::Options {
                    config,
                    store,
                    size,
                    id,
                    listen,
                    advertise,
                    location,
                    class,
                    memory,
                    open_objects,
                    health,
                };
                Ok(cuttle_osd::run_on(options, replication_network)?)
            }
            Command::Mds(command) => command.run(context),
            Command::Auth(command) => command.run(context),
            Command::CsiNode(command) => command.run(context),
            Command::Keeper(command) => command.run(context),
            Command::Gateway(command) => command.run(context),
        }
    }
}

/// Must come before any thread starts, so that they all inherit the mark of an I/O flusher.
pub fn storage_daemon_config(context: &Context) -> anyhow::Result<cuttle_transport::Config> {
    anyhow::ensure!(
        context.names_a_cluster(),
        "a daemon needs a configuration; set CUTTLE_CONFIG or --config"
    );
    let config = context.config()?;
    if let Err(error) = cuttle_node::become_io_flusher() {
        tracing::debug!(%error, "not an I/O flusher, which needs CAP_SYS_RESOURCE");
    }
    Ok(config)
}

pub fn start_log(format: LogFormat) {
    let filter = EnvFilter::try_from_env("CUTTLE_LOG")
        .unwrap_or_else(|_| EnvFilter::new("warn,openraft=off,cuttle=info"))
        // It logs each refused request as an error, and at `debug` the signature that would have been right.
        .add_directive("s3s=off".parse().expect("the directive is valid"));
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    match format {
        LogFormat::Text => log.with_target(false).with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
}

fn parse_location(text: &str) -> anyhow::Result<Location> {
    let mut location = Location::new();
    for part in text.split(',') {
        let Some((level, name)) = part.split_once('=').filter(|(_, name)| !name.trim().is_empty()) else {
            anyhow::bail!("write each part as LEVEL=NAME, such as host=a");
        };
        let level: Level = level.parse()?;
        anyhow::ensure!(level != Level::Osd, "an OSD is not inside an osd; start from its host");
        anyhow::ensure!(
            location.insert(level, name.trim().to_owned()).is_none(),
            "give the {level} only once"
        );
    }
    anyhow::ensure!(location.contains_key(&Level::Host), "add host=NAME");
    Ok(location)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_names_its_host_and_each_level_once() {
        let expected = Location::from([(Level::Host, "a".to_owned()), (Level::Zone, "b".to_owned())]);
        assert_eq!(parse_location("zone=b, host=a").unwrap(), expected);
        for bad in ["", "host", "host=", "zone=b", "host=a,host=b", "host=a,shelf=1", "host=a,osd=1"] {
            assert!(parse_location(bad).is_err(), "{bad}");
        }
    }
}
