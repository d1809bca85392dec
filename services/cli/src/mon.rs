//! `cuttle mon`.

use std::path::PathBuf;

use anyhow::anyhow;
use clap::Subcommand;
use cuttle_client::proto::MonitorStatus;
use cuttle_model::MonId;

use crate::view::{self, Monitor};
use crate::{Context, example, output};

/// Manage the monitors, which keep the cluster's map
#[derive(Subcommand)]
#[command(after_help = example!("cuttle mon list"))]
pub enum Command {
    /// List the monitors
    #[command(visible_alias = "ls", after_help = example!("cuttle mon list"))]
    List,
    /// Admit a monitor that is already running with an empty folder
    #[command(after_help = example!("cuttle mon add mon-3.example.com:7400"))]
    Add {
        /// What it was given as --advertise
        #[arg(value_name = "HOST:PORT")]
        address: String,
    },
    /// Remove a monitor; refused if the rest would have no quorum
    #[command(visible_alias = "rm", after_help = example!("cuttle mon remove mon-0.example.com:7400"))]
    Remove {
        /// Its id or its address
        monitor: String,
    },
    /// Make one stopped monitor the only one, when the others are gone for good
    #[command(after_help = example!("cuttle mon recover --data /srv/mon"))]
    Recover {
        /// The survivor's folder
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
    },
}

impl Command {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::List => context.with_client(async |client| show(context, client.list_monitors().await?)),
            Self::Add { address } => {
                context.with_client(async |client| show(context, client.add_monitor(&address).await?))
            }
            Self::Remove { monitor } => context.with_client(async |client| {
                let monitors = client.list_monitors().await?;
                let found =
                    monitors.iter().find(|known| known.address == monitor || known.id.to_string() == monitor);
                let found =
                    found.ok_or_else(|| anyhow!("there is no monitor {monitor:?}; see `cuttle mon list`"))?;
                show(context, client.remove_monitor(MonId(found.id)).await?)
            }),
            Self::Recover { data } => {
                let recovered = cuttle_mon::recover(&data)?;
                let removed =
                    if recovered.removed.is_empty() { "none".into() } else { recovered.removed.join(", ") };
                let next = "Start it, and then add monitors with empty folders";
                let sentence =
                    format!("Monitor {} is now the only one (removed: {removed}). {next}", recovered.monitor);
                context.tell(&recovered, sentence)
            }
        }
    }
}

fn show(context: &Context, monitors: Vec<MonitorStatus>) -> anyhow::Result<()> {
    let mut monitors: Vec<Monitor> = view::all(monitors);
    monitors.sort_by(|a, b| a.address.cmp(&b.address));
    let row = |monitor: &Monitor| {
        let state = match monitor {
            Monitor { leader: true, .. } => "leader",
            Monitor { reachable: false, .. } => "unreachable",
            Monitor { voter: false, .. } => "catching up",
            Monitor { .. } => "follower",
        };
        [monitor.id.clone(), monitor.address.clone(), state.into()]
    };
    context.print(&monitors, || output::table(["ID", "ADDRESS", "STATE"], monitors.iter().map(row)))
}
