//! `cuttle volume`.

use std::time::Duration;

use clap::Subcommand;
use cuttle_block::{Attachment, NewVolume, VolumeInfo, Volumes};
use cuttle_client::Client;
use cuttle_model::{format_size, parse_size};
use serde_json::json;

use crate::status::explaining_stalls;
use crate::transfer::{Export, Import};
use crate::{Context, daemon, duration, example, output, view, volume_device};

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
    /// Show a volume's size, usage and attachments
    #[command(after_help = example!("cuttle volume show disk"))]
    Show {
        /// The volume's name
        name: String,
    },
    /// Delete a volume and erase its data; refused while it is attached
    #[command(visible_alias = "rm", after_help = example!("cuttle volume delete disk"))]
    Delete {
        /// The volume's name
        name: String,
    },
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
            Self::Show { name } => {
                let info = volumes.show(&name).await?;
                context.print(&info, || describe(&info))
            }
            Self::Delete { name } => {
                let pool = volumes.find(&name).await?.map(|info| info.pool).unwrap_or_default();
                let spinner = output::spinner(format!("Erasing {name}"));
                explaining_stalls(client, &pool, volumes.delete(&name)).await?;
                drop(spinner);
                context.tell(&json!({ "deleted": name }), format!("Deleted volume {name}"))
            }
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

fn used(info: &VolumeInfo) -> String {
    format_usage(info.usage.unwrap_or_default())
}

pub fn format_usage(usage: cuttle_block::Usage) -> String {
    format!("{}{}", if usage.complete { "" } else { "≥ " }, format_size(usage.bytes))
}

fn state(info: &VolumeInfo) -> String {
    let state = match (info.deleting, info.writer(), info.attachments.len()) {
        (true, ..) => "being deleted".into(),
        (_, Some(writer), _) => format!("attached by {}", writer.owner),
        (_, None, 0) => "available".into(),
        (_, None, readers) => output::count(readers, "reader"),
    };
    match info.usage.unwrap_or_default().damaged_objects {
        0 => state,
        damaged => format!("{state}; {}", output::count(damaged, "damaged object")),
    }
}

fn describe(info: &VolumeInfo) -> String {
    let age = view::now().saturating_sub(info.created);
    let step = [86_400, 3600, 60].into_iter().find(|&step| age >= step).unwrap_or(1);
    let objects = output::count(info.usage.unwrap_or_default().objects, "object");
    let attachment =
        |held: &Attachment| (if held.read_only { "Reader" } else { "Writer" }, held.owner.clone());
    let facts = [
        ("Name", info.name.clone()),
        ("Size", format!("{} ({} bytes)", format_size(info.size), info.size)),
        ("Used", format!("{} in {objects}", used(info))),
        ("Pool", info.pool.clone()),
        ("Created", format!("{} ago", duration::format(Duration::from_secs(age / step * step)))),
        ("State", state(info)),
    ];
    let labels = info.labels.iter().map(|(key, value)| ("Label", format!("{key}={value}")));
    output::fields(facts.into_iter().chain(info.attachments.iter().map(attachment)).chain(labels))
}
