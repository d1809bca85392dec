//! `cuttle daemon csi-node` and `cuttle daemon keeper`.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use cuttle_node::{csi, keeper};

use crate::{Context, daemon};

#[derive(Args)]
pub struct CsiNode {
    /// This node's name in Kubernetes
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    node: String,
    /// The kubelet's folder, mounted here at the same path as on the host
    #[arg(long, value_name = "DIR", default_value = "/var/lib/kubelet")]
    kubelet_dir: PathBuf,
    /// The socket of this node's keeper
    #[arg(long, value_name = "SOCKET")]
    keeper: PathBuf,
    /// Where to serve /healthz, /readyz and /metrics
    #[arg(long, value_name = "ADDRESS")]
    health: Option<SocketAddr>,
}

impl CsiNode {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        let config = daemon::storage_daemon_config(context)?;
        let mut options = csi::Options::new(config, self.node, self.kubelet_dir, self.keeper);
        options.health = self.health;
        Ok(csi::run(&options)?)
    }
}

#[derive(Args)]
pub struct Keeper {
    /// Where the node's CSI plugin connects
    #[arg(long, value_name = "SOCKET")]
    socket: PathBuf,
}

impl Keeper {
    pub fn run(self, _: &Context) -> anyhow::Result<()> {
        Ok(keeper::run(&self.socket)?)
    }
}
