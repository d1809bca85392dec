//! `cuttle fs`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use cuttle_client::Client;
use cuttle_fs::{FilesystemInfo, Filesystems, FsVolumeError, NewFilesystem};
use cuttle_model::{format_size, parse_size};
use cuttle_node::local;
use serde_json::json;

use crate::{Context, daemon, example, output, snapshot};

/// Manage shared filesystems, and mount them on this machine
#[derive(Subcommand)]
#[command(after_help = example!("cuttle fs create home --size 10Gi"))]
pub enum Command {
    #[command(flatten)]
    Manage(Manage),
    /// Mount a filesystem through FUSE, in the foreground; needs root
    #[command(after_help = example!("cuttle fs mount home /mnt/home"))]
    Mount(Mount),
}

#[derive(Subcommand)]
pub enum Manage {
    /// Create an empty filesystem; it takes space only as it is written
    #[command(after_help = example!("cuttle fs create home --size 10Gi"))]
    Create {
        /// Letters, digits, '-', '_' and '.'
        name: String,
        /// Its quota, such as 10Gi or 500G
        #[arg(long, value_parser = parse_size, default_value = "1Ti")]
        size: u64,
        /// The pool that holds it
        #[arg(long, default_value = "default")]
        pool: String,
    },
    /// List the filesystems
    #[command(visible_alias = "ls", after_help = example!("cuttle fs list"))]
    List,
    /// Show a filesystem's quota, usage and clients
    #[command(after_help = example!("cuttle fs show home"))]
    Show {
        /// The filesystem's name
        name: String,
    },
    /// Raise a filesystem's quota, also while it is mounted
    #[command(after_help = example!("cuttle fs resize home --size 20Gi"))]
    Resize {
        /// The filesystem's name
        name: String,
        /// Such as 10Gi or 500G
        #[arg(long, value_parser = parse_size)]
        size: u64,
    },
    /// Copy a snapshot into a new filesystem
    #[command(after_help = example!("cuttle fs clone home@monday restored"))]
    Clone {
        /// The filesystem and the snapshot
        #[arg(value_name = "NAME@SNAP")]
        snapshot: snapshot::Name,
        /// The new filesystem's name
        new: String,
        /// Its quota [default: the snapshot's]
        #[arg(long, value_parser = parse_size)]
        size: Option<u64>,
        /// The pool that holds it [default: the snapshot's]
        #[arg(long)]
        pool: Option<String>,
    },
    /// Delete a filesystem and erase its files; refused while it is mounted or has snapshots
    #[command(visible_alias = "rm", after_help = example!("cuttle fs delete home"))]
    Delete {
        /// The filesystem's name
        name: String,
    },
}

#[derive(Args)]
pub struct Mount {
    /// The filesystem, or a snapshot of it, which is read-only
    #[arg(value_name = "NAME[@SNAP]")]
    name: String,
    /// An existing folder
    dir: PathBuf,
    /// Refuse changes
    #[arg(long)]
    read_only: bool,
    /// Keep the filesystem to this machine
    #[arg(long)]
    exclusive: bool,
    /// The socket of a `cuttle daemon keeper` for this mount alone, which then outlives this process
    #[arg(long, value_name = "SOCKET")]
    keeper: Option<PathBuf>,
    /// Names and inodes to cache [default: 100000]
    #[arg(long, value_name = "COUNT", help_heading = "Tuning")]
    cache_entries: Option<usize>,
    /// Fetch the neighbours of a name that is hit more often than this in 5 s; 0 never does [default: 10]
    #[arg(long, value_name = "HITS", help_heading = "Tuning")]
    prefetch_threshold: Option<u32>,
    /// Evict by plain LRU rather than AC-RU
    #[arg(long, help_heading = "Tuning")]
    plain_lru: bool,
    /// Wait for the metadata server at every change of names or attributes
    #[arg(long, help_heading = "Tuning")]
    no_defer: bool,
}

impl Command {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Manage(command) => context.with_client(async |client| command.run(context, client).await),
            Self::Mount(command) => command.run(context),
        }
    }
}

impl Mount {
    fn run(self, context: &Context) -> anyhow::Result<()> {
        daemon::start_log(daemon::LogFormat::Text);
        if let Err(error) = cuttle_node::become_io_flusher() {
            tracing::debug!("going on without PR_SET_IO_FLUSHER, which needs CAP_SYS_RESOURCE: {error}");
        }
        let mut options = local::MountOptions::new(context.config()?, &self.name, &self.dir);
        options.keeper = self.keeper;
        let client = &mut options.client;
        (client.read_only, client.exclusive) = (self.read_only, self.exclusive);
        (client.plain_lru, client.defer) = (self.plain_lru, !self.no_defer);
        client.cache_entries = self.cache_entries.unwrap_or(client.cache_entries);
        client.prefetch_threshold = self.prefetch_threshold.unwrap_or(client.prefetch_threshold);
        let ready = || output::note(format_args!("Serving {} at {}", self.name, self.dir.display()));
        context.print(&local::mount(&options, ready)?, String::new)
    }
}

impl Manage {
    async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        let filesystems = Filesystems::new(client.clone());
        match self {
            Self::Create { name, size, pool } => {
                let info = filesystems.create(&NewFilesystem::new(&name, size).pool(&pool)).await?;
                context
                    .tell(&info, format!("Created filesystem {name} ({}) in pool {pool}", format_size(size)))
            }
            Self::List => {
                let all = filesystems.list().await?;
                let row = |info: &FilesystemInfo| {
                    [info.name.clone(), format_size(info.size), used(info), info.pool.clone(), state(info)]
                };
                context.print(&all, || {
                    output::table(["NAME", ">SIZE", ">USED", "POOL", "STATE"], all.iter().map(row))
                })
            }
            Self::Show { name } => {
                let info = filesystems.show(&name).await?;
                context.print(&info, || describe(&info))
            }
            Self::Resize { name, size } => {
                let info = filesystems.resize(&name, size).await?;
                context.tell(&info, format!("Filesystem {name} now has {}", format_size(size)))
            }
            Self::Clone { snapshot: origin, new, size, pool } => {
                let snapshot::Name { volume, snapshot: name } = origin.clone();
                let source =
                    filesystems.show(&volume).await?.snapshots().into_iter().find(|it| it.name == name);
                let source = source.ok_or(FsVolumeError::NoSnapshot { volume, name })?;
                let wanted =
                    NewFilesystem::new(&new, size.unwrap_or(source.size)).pool(pool.unwrap_or(source.pool));
                filesystems.restore(&origin.volume, &origin.snapshot, &wanted).await?;
                let spinner = output::spinner(format!("Waiting for a metadata server to copy {origin}"));
                let info = filesystems.wait_until_copied(&new).await?;
                drop(spinner);
                context.tell(&info, format!("Created filesystem {new} from {origin}"))
            }
            Self::Delete { name } => {
                let spinner = output::spinner(format!("Waiting for a metadata server to erase {name}"));
                filesystems.delete(&name).await?;
                drop(spinner);
                context.tell(&json!({ "deleted": name }), format!("Deleted filesystem {name}"))
            }
        }
    }
}

fn used(info: &FilesystemInfo) -> String {
    crate::volume::format_usage(info.usage.unwrap_or_default())
}

fn state(info: &FilesystemInfo) -> String {
    match info.clients.len() {
        _ if info.deleting && !info.snapshots().is_empty() => "deleted, but has snapshots".into(),
        _ if info.deleting => "being deleted".into(),
        _ if info.copying => "being copied".into(),
        0 => "available".into(),
        clients => output::count(clients, "client"),
    }
}

fn describe(info: &FilesystemInfo) -> String {
    let facts = [
        ("Name", info.name.clone()),
        ("Size", format!("{} ({} bytes)", format_size(info.size), info.size)),
        ("Used", used(info)),
        ("Pool", info.pool.clone()),
        ("State", state(info)),
    ];
    let origin = info.origin.clone().map(|origin| ("Origin", origin));
    let snapshots = info.snapshots().into_iter().map(|snapshot| ("Snapshot", snapshot.name));
    let clients = info.clients.iter().map(|owner| ("Client", owner.clone()));
    let labels = info.labels.iter().map(|(key, value)| ("Label", format!("{key}={value}")));
    output::fields(facts.into_iter().chain(origin).chain(snapshots).chain(clients).chain(labels))
}
