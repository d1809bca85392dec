//! `cuttle trash`.

use std::time::Duration;

use clap::Subcommand;
use cuttle_block::{VolumeError, VolumeInfo, Volumes};
use cuttle_client::Client;
use cuttle_model::format_size;
use serde_json::json;

use crate::volume::{ago, used};
use crate::{Context, context, duration, example, output};

/// See and erase deleted volumes, which `cuttle volume undelete` brings back
#[derive(Subcommand)]
#[command(after_help = example!("cuttle trash list"))]
pub enum Command {
    /// List the deleted volumes that still take space, oldest first
    #[command(visible_alias = "ls", after_help = example!("cuttle trash list"))]
    List,
    /// Erase deleted volumes now
    #[command(after_help = example!("cuttle trash empty disk"))]
    Empty {
        /// Only those of this name [default: all]
        name: Option<String>,
        /// Do not ask first
        #[arg(short, long)]
        yes: bool,
    },
    /// Erase what has expired, and free deleted snapshots' space; the operator and `cuttle dev` do this by themselves
    #[command(after_help = example!("cuttle trash purge"))]
    Purge,
    /// Show or set how long deleted volumes are kept, unless space is short
    #[command(after_help = example!("cuttle trash keep 7d"))]
    Keep {
        /// It also applies to what is in the trash already
        #[arg(value_parser = duration::parse)]
        time: Option<Duration>,
    },
}

impl Command {
    pub async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        let volumes = Volumes::new(client.clone());
        match self {
            Self::List => {
                let all = volumes.list_trash().await?;
                let row = |info: &VolumeInfo| {
                    let deleted = ago(info.trashed.unwrap_or_default());
                    [
                        info.name.clone(),
                        format_size(info.size),
                        used(info),
                        info.pool.clone(),
                        deleted,
                        state(info),
                    ]
                };
                let titles = ["NAME", ">SIZE", ">USED", "POOL", "DELETED", "STATE"];
                context.print(&all, || output::table(titles, all.iter().map(row)))
            }
            Self::Empty { name, yes } => {
                if name.is_none() && !yes {
                    context::confirm("Erase every volume in the trash?".into()).await?;
                }
                let spinner = output::spinner("Erasing".into());
                let count = volumes
                    .erase_from_trash(|info| name.as_ref().is_none_or(|name| *name == info.name))
                    .await?;
                drop(spinner);
                match name {
                    Some(name) if count == 0 => Err(VolumeError::NotInTrash { name }.into()),
                    _ => erased(context, count),
                }
            }
            Self::Purge => erased(context, volumes.purge().await?),
            Self::Keep { time } => {
                if let Some(time) = time {
                    volumes.set_trash_retention(time).await?;
                }
                let time = volumes.trash_retention().await?;
                let text = format!("Deleted volumes are kept for {}", duration::format(time));
                context.tell(&json!({ "retention_seconds": time.as_secs() }), text)
            }
        }
    }
}

fn erased(context: &Context, count: usize) -> anyhow::Result<()> {
    context.tell(&json!({ "erased": count }), format!("Erased {}", output::count(count, "volume")))
}

fn state(info: &VolumeInfo) -> String {
    match (info.deleting, info.snapshots.len()) {
        (false, _) => "can be undeleted".into(),
        (true, 0) => "erased but for what clones read".into(),
        (true, snapshots) => format!("erased but for {}", output::count(snapshots, "snapshot")),
    }
}
