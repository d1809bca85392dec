//! `cuttle daemon gateway`: the front ends that serve machines outside the cluster.

mod fronts;
mod requests;
mod thread;

use std::net::{IpAddr, SocketAddr};

use anyhow::{anyhow, ensure};
use clap::Args;
use cuttle_iscsi::GatewayId;
use cuttle_transport::Health;

use crate::context::{block_on, interruption};
use crate::daemon::storage_daemon_config;
use crate::{Context, example};

/// Run a gateway, which serves iSCSI, the drive, S3 and Swift; it keeps nothing on disk
#[derive(Args)]
#[command(after_help = example!("cuttle daemon gateway --id 0 --advertise 10.0.0.1", "cuttle daemon gateway --id 0 --advertise 10.0.0.1 --tls ./tls --web 0.0.0.0:8443 --drive 0.0.0.0:9011"))]
pub struct Gateway {
    /// Its own number, the same after each restart; its portal group is one more
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(..=i64::from(GatewayId::MAX)))]
    id: u16,
    /// Where it listens for other gateways and administrators
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:7430")]
    listen: SocketAddr,
    /// The address at which others reach it
    #[arg(long, value_name = "IP")]
    advertise: Option<IpAddr>,
    /// Where it listens for initiators
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:3260")]
    iscsi: SocketAddr,
    /// Where discovery tells initiators to find it [default: its own address and port]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_portal)]
    iscsi_portal: Option<String>,
    /// Serve /healthz, /readyz and /metrics here, over plain HTTP
    #[arg(long, value_name = "ADDR")]
    health: Option<SocketAddr>,
    #[command(flatten)]
    fronts: fronts::Fronts,
}

impl Gateway {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        let Self { id, listen, advertise, iscsi, iscsi_portal: portal, health, fronts } = self;
        let config = storage_daemon_config(context)?;
        let health = Health::start(health)
            .map_err(|error| anyhow!("cannot serve health probes: {error}; pass another --health"))?;
        health.identify("gateway", Some(&config.certificates));
        let threads = fronts.start(&config, id, &health)?;
        let options = cuttle_iscsi::Options { config, id: GatewayId(id), listen, iscsi, advertise, portal };
        let outcome = block_on(async { Ok(cuttle_iscsi::serve(options, &health, interruption()?).await?) });
        threads.into_iter().for_each(thread::Thread::stop);
        outcome
    }
}

fn parse_portal(text: &str) -> anyhow::Result<String> {
    let is_host = |host: &str| {
        (1..=253).contains(&host.len())
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte))
    };
    let is_named =
        text.split_once(':').is_some_and(|(host, port)| is_host(host) && port.parse::<u16>().is_ok());
    ensure!(
        is_named || text.parse::<SocketAddr>().is_ok(),
        "write it as 10.0.0.1:3260 or san.example.com:3260"
    );
    Ok(text.into())
}
