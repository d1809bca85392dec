//! `cuttle volume`.

use std::time::Duration;

use anyhow::bail;
use clap::Subcommand;
use cuttle_block::{Attachment, NewVolume, Space, VolumeError, VolumeInfo, Volumes};
use cuttle_client::Client;
use cuttle_model::limits::STRIPE_BYTES;
use cuttle_model::{format_size, parse_size};
use serde::Serialize;
use serde_json::json;

use crate::status::explaining_stalls;
use crate::transfer::{Export, Import};
use crate::{Context, daemon, duration, example, output, snapshot, view, volume_device, volume_limit};

/// How long `show` waits for the OSDs to tell live data from snapshots'.
const SPACE_PATIENCE: Duration = Duration::from_secs(20);

/// Manage block volumes, and use them from this machine
#[derive(Subcommand)]
#[command(after_help = example!("cuttle volume create disk --size 10Gi"))]
pub enum Command {
    #[command(flatten)]
    Manage(Manage),
    /// Serve a volume over NBD, in the foreground
    #[command(after_help = example!("cuttle volume serve disk --socket /tmp/disk.sock"))]
    Serve(volume_device::Serve),
    /// Make a volume a kernel block device, and print its path; needs root
    #[command(after_help = example!("mkfs.ext4 $(cuttle volume map disk)"))]
    Map(volume_device::Map),
    /// Remove a volume's block device
    #[command(after_help = example!("cuttle volume unmap disk"))]
    Unmap(volume_device::Unmap),
}

#[derive(Subcommand)]
pub enum Manage {
    /// Create a volume; it takes space only as it is written
    #[command(after_help = example!("cuttle volume create disk --size 10Gi"))]
    Create {
        /// Letters, digits, '-', '_' and '.'
        name: String,
        /// Such as 10Gi or 500G
        #[arg(long, value_parser = parse_size)]
        size: u64,
        /// The pool that holds it
        #[arg(long, default_value = "default")]
        pool: String,
    },
    /// List the volumes
    #[command(visible_alias = "ls", after_help = example!("cuttle volume list"))]
    List,
    /// Show a volume's size, space, limits and attachments
    #[command(after_help = example!("cuttle volume show disk"))]
    Show {
        /// The volume's name
        name: String,
    },
    /// Move a volume and its snapshots to the trash; refused while it is attached
    #[command(visible_alias = "rm", after_help = example!("cuttle volume delete disk"))]
    Delete {
        /// The volume's name
        name: String,
        /// Erase it at once instead
        #[arg(long)]
        now: bool,
    },
    /// Bring back from the trash the volume of this name that was deleted last
    #[command(after_help = example!("cuttle volume undelete disk"))]
    Undelete {
        /// The volume's name
        name: String,
        /// Give it another name
        #[arg(long = "as", value_name = "NEW")]
        new: Option<String>,
    },
    /// Grow a volume; it may be in use
    #[command(after_help = example!("cuttle volume resize disk --size 20Gi"))]
    Resize {
        /// The volume's name
        name: String,
        /// No less than it has
        #[arg(long, value_parser = parse_size)]
        size: u64,
    },
    /// Create a volume from a snapshot, without copying its data
    #[command(after_help = example!("cuttle volume clone disk@monday copy"))]
    Clone {
        /// The volume and the snapshot
        #[arg(value_name = "NAME@SNAP")]
        origin: snapshot::Name,
        /// The new volume's name
        new: String,
        /// No less than the snapshot's [default: the snapshot's]
        #[arg(long, value_parser = parse_size)]
        size: Option<u64>,
        /// The pool that holds what is written to it [default: that of the snapshot's volume]
        #[arg(long)]
        pool: Option<String>,
    },
    /// Copy into a clone what it shares with its origin; it may be in use
    #[command(after_help = example!("cuttle volume flatten copy"))]
    Flatten {
        /// The clone's name
        name: String,
    },
    Limit(volume_limit::Limit),
    Import(Import),
    Export(Export),
    /// Take a volume from its users by force: their reads and writes fail from now on
    #[command(after_help = example!("cuttle volume detach disk"))]
    Detach {
        /// The volume's name
        name: String,
        /// Fence only this user, as `volume show` names it
        #[arg(long)]
        owner: Option<String>,
    },
}

impl Command {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        if !matches!(self, Self::Manage(_)) {
            daemon::start_log(daemon::LogFormat::Text);
        }
        match self {
            Self::Manage(command) => context.with_client(async |client| command.run(context, client).await),
            Self::Serve(command) => command.run(context),
            Self::Map(command) => command.run(context),
            Self::Unmap(command) => command.run(context),
        }
    }
}

impl Manage {
    async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        let volumes = Volumes::new(client.clone());
        match self {
            Self::Create { name, size, pool } => {
                let info = volumes.create(&NewVolume::new(&name, size).pool(&pool)).await?;
                context.tell(&info, format!("Created volume {name} ({}) in pool {pool}", format_size(size)))
            }
            Self::List => {
                let all = volumes.list().await?;
                let row = |info: &VolumeInfo| {
                    [info.name.clone(), format_size(info.size), used(info), info.pool.clone(), state(info)]
                };
                context.print(&all, || {
                    output::table(["NAME", ">SIZE", ">USED", "POOL", "STATE"], all.iter().map(row))
                })
            }
            Self::Show { name } => show(context, &volumes, name).await,
            Self::Delete { name, now: true } => {
                let spinner = output::spinner(format!("Erasing {name}"));
                waiting_for_pool(&volumes, &name, volumes.delete(&name)).await?;
                drop(spinner);
                context.tell(&json!({ "deleted": name }), format!("Deleted volume {name}"))
            }
            Self::Delete { name, now: false } => {
                volumes.trash(&name).await?;
                let text = format!(
                    "Deleted volume {name}; `cuttle volume undelete {name}` brings it back from the trash"
                );
                context.tell(&json!({ "deleted": name }), text)
            }
            Self::Undelete { name, new } => {
                let info = volumes.undelete_as(&name, new.as_ref().unwrap_or(&name)).await?;
                context.tell(&info, format!("Brought back volume {} ({})", info.name, format_size(info.size)))
            }
            Self::Resize { name, size } => {
                let info = waiting_for_pool(&volumes, &name, volumes.resize(&name, size)).await?;
                context.tell(&info, format!("Volume {name} has {}", format_size(size)))
            }
            Self::Clone { origin, new, size, pool } => {
                let snapshot::Name { volume, snapshot } = origin.clone();
                let Some(found) = volumes.find_snapshot(&volume, &snapshot).await? else {
                    bail!(VolumeError::NoSnapshot { volume, name: snapshot })
                };
                let new = NewVolume::new(new, size.unwrap_or(found.size)).pool(pool.unwrap_or(found.pool));
                let new = new.from_snapshot(&volume, snapshot);
                let info = waiting_for_pool(&volumes, &volume, volumes.create(&new)).await?;
                context.tell(
                    &info,
                    format!("Cloned {origin} as volume {} ({})", info.name, format_size(info.size)),
                )
            }
            Self::Flatten { name } => {
                let bar = output::bytes_bar("Copying", Some(0));
                let progress = |done, total| {
                    bar.set_length(total * STRIPE_BYTES);
                    bar.set_position(done * STRIPE_BYTES);
                };
                waiting_for_pool(&volumes, &name, volumes.flatten_reporting(&name, progress)).await?;
                drop(bar);
                context.tell(
                    &json!({ "flattened": name }),
                    format!("Volume {name} needs no other volume's data"),
                )
            }
            Self::Limit(command) => command.run(context, &volumes).await,
            Self::Import(command) => command.run(context, &volumes).await,
            Self::Export(command) => command.run(context, &volumes).await,
            Self::Detach { name, owner } => {
                let detached = match &owner {
                    Some(owner) => volumes.detach(&name, owner).await?,
                    None => volumes.detach_all(&name).await?,
                };
                let whom = owner.map(|owner| format!(" by {owner}")).unwrap_or_default();
                let verb = if detached { "is no longer" } else { "was not" };
                context.tell(&json!({ "detached": detached }), format!("Volume {name} {verb} attached{whom}"))
            }
        }
    }
}

/// Does work on a volume, and says so if that waits for its pool.
pub async fn waiting_for_pool<T>(
    volumes: &Volumes,
    name: &str,
    work: impl Future<Output = Result<T, VolumeError>>,
) -> Result<T, VolumeError> {
    let pool = volumes.find(name).await?.map(|info| info.pool).unwrap_or_default();
    explaining_stalls(volumes.client(), &pool, work).await
}

async fn show(context: &Context, volumes: &Volumes, name: String) -> anyhow::Result<()> {
    #[derive(Serialize)]
    struct Shown<'a> {
        #[serde(flatten)]
        info: &'a VolumeInfo,
        shares_origin: bool,
        space: Option<Space>,
    }
    let info = match volumes.show(&name).await {
        Err(error @ VolumeError::NotFound { .. }) => {
            match volumes.list_trash().await?.iter().rfind(|info| info.name == name && !info.deleting) {
                Some(info) => bail!(
                    "there is no volume {name:?}, but the trash has one that holds {}; see `cuttle volume undelete`",
                    used(info)
                ),
                None => bail!(error),
            }
        }
        outcome => outcome?,
    };
    let space = tokio::time::timeout(SPACE_PATIENCE, volumes.space(&info)).await.ok().transpose()?;
    context
        .print(&Shown { info: &info, shares_origin: info.shares_origin(), space }, || describe(&info, space))
}

/// How long ago a time in seconds since 1970 was, in its largest unit.
pub fn ago(time: u64) -> String {
    let age = view::now().saturating_sub(time);
    let step = [86_400, 3600, 60].into_iter().find(|&step| age >= step).unwrap_or(1);
    format!("{} ago", duration::format(Duration::from_secs(age / step * step)))
}

pub fn used(info: &VolumeInfo) -> String {
    format_usage(info.usage.unwrap_or_default())
}

pub fn format_usage(usage: cuttle_block::Usage) -> String {
    format!("{}{}", if usage.complete { "" } else { "≥ " }, format_size(usage.bytes))
}

fn state(info: &VolumeInfo) -> String {
    let state = match (info.deleting, info.writer(), info.attachments.len()) {
        (true, ..) => "being deleted".into(),
        (_, Some(_), _) if info.writers().count() > 1 => output::count(info.writers().count(), "writer"),
        (_, Some(writer), _) => format!("attached by {}", writer.owner),
        (_, None, 0) => "available".into(),
        (_, None, readers) => output::count(readers, "reader"),
    };
    match info.usage.unwrap_or_default().damaged_objects {
        0 => state,
        damaged => format!("{state}; {}", output::count(damaged, "damaged object")),
    }
}

fn describe(info: &VolumeInfo, space: Option<Space>) -> String {
    let objects = output::count(info.usage.unwrap_or_default().objects, "object");
    let bytes = |part: fn(Space) -> u64| space.map_or("unknown".into(), |space| format_size(part(space)));
    let attachment = |held: &Attachment| match &held.snapshot {
        Some(snapshot) => ("Reader", format!("{}, of snapshot {snapshot}", held.owner)),
        None => (if held.read_only { "Reader" } else { "Writer" }, held.owner.clone()),
    };
    let facts = [
        ("Name", info.name.clone()),
        ("Size", format!("{} ({} bytes)", format_size(info.size), info.size)),
        ("Used", format!("{} in {objects}", used(info))),
        ("Live", bytes(|space| space.live_bytes)),
        (
            "Snapshots",
            format!(
                "{} in {}",
                bytes(|space| space.snapshot_bytes),
                output::count(info.snapshots.len(), "snapshot")
            ),
        ),
        ("Trash", bytes(|space| space.trash_bytes)),
        ("Pool", info.pool.clone()),
        ("Limits", volume_limit::describe(info.limits)),
        ("Created", ago(info.created)),
        ("State", state(info)),
    ];
    let origin = info.origin.clone().filter(|_| info.shares_origin()).map(|origin| ("Clone of", origin));
    let labels = info.labels.iter().map(|(key, value)| ("Label", format!("{key}={value}")));
    output::fields(
        facts.into_iter().chain(origin).chain(info.attachments.iter().map(attachment)).chain(labels),
    )
}
