//! `cuttle snapshot`.

use std::fmt;
use std::str::FromStr;

use clap::Subcommand;
use cuttle_block::{NewSnapshot, SnapshotInfo, VolumeError, Volumes, split_snapshot};
use cuttle_client::Client;
use cuttle_fs::{Filesystems, FsSnapshotInfo};
use cuttle_model::format_size;
use serde::Serialize;
use serde_json::json;

use crate::volume::{ago, waiting_for_pool};
use crate::{Context, example, output};

/// Keep a volume's or a filesystem's data as of one moment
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
    /// Return a block volume to a snapshot, losing what was written since; refused while it is attached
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

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Listed {
    Block(SnapshotInfo),
    Filesystem(FsSnapshotInfo),
}

impl Command {
    pub async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        let (volumes, filesystems) = (Volumes::new(client.clone()), Filesystems::new(client.clone()));
        let volume = match &self {
            Self::Create { snapshot } | Self::Rollback { snapshot } | Self::Delete { snapshot } => {
                Some(&snapshot.volume)
            }
            Self::List { name } => name.as_ref(),
        };
        let is_filesystem = match volume {
            Some(volume) => matches!(volumes.find(volume).await, Err(VolumeError::IsFilesystem { .. })),
            None => false,
        };
        match self {
            Self::Create { snapshot: name } if is_filesystem => {
                let spinner = output::spinner(format!("Waiting for a metadata server to take {name}"));
                let info = filesystems.create_snapshot(&name.volume, &name.snapshot).await?;
                drop(spinner);
                context.tell(&Listed::Filesystem(info), format!("Created snapshot {name}"))
            }
            Self::Create { snapshot: name } => {
                let new = NewSnapshot::new(&name.volume, &name.snapshot);
                let info = waiting_for_pool(&volumes, &name.volume, volumes.create_snapshot(&new)).await?;
                context.tell(&Listed::Block(info), format!("Created snapshot {name}"))
            }
            Self::List { name } => {
                let (block, shared) = match name {
                    Some(name) if is_filesystem => (Vec::new(), filesystems.show(&name).await?.snapshots()),
                    Some(name) => (
                        volumes.find(&name).await?.ok_or(VolumeError::NotFound { name })?.snapshots,
                        Vec::new(),
                    ),
                    None => (volumes.list_snapshots().await?, filesystems.list_snapshots().await?),
                };
                let all: Vec<_> = block
                    .into_iter()
                    .map(Listed::Block)
                    .chain(shared.into_iter().map(Listed::Filesystem))
                    .collect();
                context
                    .print(&all, || output::table(["NAME", ">SIZE", "CREATED"], all.iter().map(Listed::row)))
            }
            Self::Rollback { snapshot } if is_filesystem => {
                anyhow::bail!(
                    "a filesystem cannot be rolled back; `cuttle fs clone {snapshot} NEW` restores it"
                )
            }
            Self::Rollback { snapshot: Name { volume, snapshot } } => {
                waiting_for_pool(&volumes, &volume, volumes.rollback(&volume, &snapshot)).await?;
                let value = json!({ "volume": volume, "snapshot": snapshot });
                context.tell(&value, format!("Rolled volume {volume} back to snapshot {snapshot}"))
            }
            Self::Delete { snapshot: name } => {
                match is_filesystem {
                    true => filesystems.delete_snapshot(&name.volume, &name.snapshot).await?,
                    false => volumes.delete_snapshot(&name.volume, &name.snapshot).await?,
                }
                context.tell(&json!({ "deleted": name.to_string() }), format!("Deleted snapshot {name}"))
            }
        }
    }
}

impl Listed {
    fn row(&self) -> [String; 3] {
        let (Self::Block(SnapshotInfo { volume, name, size, created, .. })
        | Self::Filesystem(FsSnapshotInfo { volume, name, size, created, .. })) = self;
        let is_pending = matches!(self, Self::Filesystem(info) if !info.ready);
        [
            format!("{volume}@{name}"),
            format_size(*size),
            if is_pending { "not yet".into() } else { ago(*created) },
        ]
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
