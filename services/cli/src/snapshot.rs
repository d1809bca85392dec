//! `cuttle snapshot`.

use std::fmt;
use std::str::FromStr;

use clap::Subcommand;
use cuttle_block::{NewSnapshot, SnapshotInfo, VolumeError, Volumes, split_snapshot};
use cuttle_client::Client;
use cuttle_model::format_size;
use serde_json::json;

use crate::volume::{ago, waiting_for_pool};
use crate::{Context, example, output};

/// Keep a volume's data as of one moment
#[derive(Subcommand)]
#[command(after_help = example!("cuttle snapshot create disk@monday"))]
pub enum Command {
    /// Take a snapshot; the volume may be in use, and no data is copied
    #[command(after_help = example!("cuttle snapshot create disk@monday"))]
    Create {
        /// The volume, and a name of letters, digits, '-', '_' and '.'
        #[arg(value_name = "NAME@SNAP")]
        snapshot: Name,
    },
    /// List a volume's snapshots, oldest first
    #[command(visible_alias = "ls", after_help = example!("cuttle snapshot list disk"))]
    List {
        /// The volume's name [default: every volume, deleted ones too]
        name: Option<String>,
    },
    /// Return a volume to a snapshot, losing what was written since; refused while it is attached
    #[command(after_help = example!("cuttle snapshot rollback disk@monday"))]
    Rollback {
        /// The volume and the snapshot
        #[arg(value_name = "NAME@SNAP")]
        snapshot: Name,
    },
    /// Delete a snapshot; its clones keep their data
    #[command(visible_alias = "rm", after_help = example!("cuttle snapshot delete disk@monday"))]
    Delete {
        /// The volume and the snapshot
        #[arg(value_name = "NAME@SNAP")]
        snapshot: Name,
    },
}

/// `NAME@SNAP`.
#[derive(Clone)]
pub struct Name {
    pub volume: String,
    pub snapshot: String,
}

impl Command {
    pub async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        let volumes = Volumes::new(client.clone());
        match self {
            Self::Create { snapshot: name } => {
                let new = NewSnapshot::new(&name.volume, &name.snapshot);
                let info = waiting_for_pool(&volumes, &name.volume, volumes.create_snapshot(&new)).await?;
                context.tell(&info, format!("Created snapshot {name}"))
            }
            Self::List { name } => {
                let all = match name {
                    Some(name) => volumes.find(&name).await?.ok_or(VolumeError::NotFound { name })?.snapshots,
                    None => volumes.list_snapshots().await?,
                };
                let row = |info: &SnapshotInfo| {
                    [format!("{}@{}", info.volume, info.name), format_size(info.size), ago(info.created)]
                };
                context.print(&all, || output::table(["NAME", ">SIZE", "CREATED"], all.iter().map(row)))
            }
            Self::Rollback { snapshot: Name { volume, snapshot } } => {
                waiting_for_pool(&volumes, &volume, volumes.rollback(&volume, &snapshot)).await?;
                let value = json!({ "volume": volume, "snapshot": snapshot });
                context.tell(&value, format!("Rolled volume {volume} back to snapshot {snapshot}"))
            }
            Self::Delete { snapshot: name } => {
                volumes.delete_snapshot(&name.volume, &name.snapshot).await?;
                context.tell(&json!({ "deleted": name.to_string() }), format!("Deleted snapshot {name}"))
            }
        }
    }
}

impl FromStr for Name {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (volume, snapshot) = split_snapshot(text);
        let snapshot = snapshot.ok_or("give a volume and a snapshot, such as disk@monday")?;
        Ok(Self { volume: volume.into(), snapshot: snapshot.into() })
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.volume, self.snapshot)
    }
}
