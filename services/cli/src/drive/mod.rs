//! `cuttle drive`: a user's files, over CFSRPC. It needs no certificate of the cluster's.

mod account;
mod get;
mod put;
mod transfer;

use std::path::PathBuf;

pub use account::Account;
use anyhow::{anyhow, ensure};
use clap::{Args, Subcommand};
use cuttle_cfsrpc::client::{Client, Endpoint};
use cuttle_cfsrpc::message::{Arguments, Item, time};
use cuttle_cfsrpc::wire::Operation;
use cuttle_drive::DrivePath;
use cuttle_model::format_size;
use serde_json::{Value, json};

use crate::context::{block_on, confirm};
use crate::{Context, example, output};

/// Keep your files on the cloud drive
#[derive(Args)]
#[command(after_help = example!("cuttle drive put ./photos /photos", "cuttle drive ls /photos"))]
pub struct Drive {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    account: Account,
}

#[derive(Subcommand)]
enum Command {
    /// Sign in, for the commands that follow
    #[command(after_help = example!("cuttle drive login --url https://drive.example.com --user me"))]
    Login {
        /// Read the password from stdin, rather than ask for it
        #[arg(long)]
        password_stdin: bool,
    },
    /// End the session that `login` began
    #[command(after_help = example!("cuttle drive logout"))]
    Logout,
    /// List a folder, or the recycle bin
    #[command(after_help = example!("cuttle drive ls /photos", "cuttle drive ls --bin"))]
    Ls {
        #[arg(default_value = "/")]
        path: DrivePath,
        /// List the recycle bin
        #[arg(long, conflicts_with = "path")]
        bin: bool,
    },
    /// Find names that hold all these words
    #[command(after_help = example!("cuttle drive search report --in /work"))]
    Search {
        #[arg(required = true)]
        words: Vec<String>,
        /// Look only below this folder
        #[arg(long = "in", value_name = "PATH", default_value = "/")]
        folder: DrivePath,
    },
    /// Upload a file or folder; it goes on where it was stopped, and skips what is unchanged
    #[command(after_help = example!("cuttle drive put notes.txt /work/", "cuttle drive put ./photos /photos"))]
    Put {
        /// A file, a folder, or - for stdin
        local: PathBuf,
        /// Its path on the drive; a file goes into a folder that exists or ends in /
        remote: String,
    },
    /// Download a file or folder; it goes on where it was stopped, and skips what is unchanged
    #[command(after_help = example!("cuttle drive get /work/notes.txt .", "cuttle drive get /photos ./photos"))]
    Get {
        remote: DrivePath,
        /// Its path here, or - for stdout; a file goes into a folder that exists or ends in /
        local: PathBuf,
    },
    /// Move or rename a file or folder
    #[command(after_help = example!("cuttle drive mv /notes.txt /work/"))]
    Mv(Relocation),
    /// Copy a file or folder, on the cluster
    #[command(after_help = example!("cuttle drive cp /work /work-backup"))]
    Cp(Relocation),
    /// Move files or folders to the recycle bin, or delete them from it for good
    #[command(after_help = example!("cuttle drive rm /notes.txt", "cuttle drive rm --bin /notes.txt"))]
    Rm {
        /// With --bin, the path that it had or its id
        #[arg(required_unless_present = "all")]
        paths: Vec<String>,
        /// Delete from the recycle bin
        #[arg(long)]
        bin: bool,
        /// Empty the recycle bin
        #[arg(long, requires = "bin", conflicts_with = "paths")]
        all: bool,
        /// Do not ask
        #[arg(long)]
        yes: bool,
    },
    /// Make a folder, and those on the way
    #[command(after_help = example!("cuttle drive mkdir /work/plans"))]
    Mkdir { path: DrivePath },
    /// Take a file or folder out of the recycle bin
    #[command(after_help = example!("cuttle drive restore /notes.txt"))]
    Restore {
        /// The path that it had, or its id
        path: String,
    },
}

#[derive(Args)]
struct Relocation {
    from: DrivePath,
    /// The new path, or a folder to go into
    to: String,
    /// Move what is in the way to the recycle bin
    #[arg(long)]
    replace: bool,
}

impl Drive {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        block_on(async {
            match self.command {
                Command::Login { password_stdin } => {
                    let Account { url, user, .. } = self.account.login(password_stdin).await?;
                    let (url, user) = (url.unwrap_or_default(), user.unwrap_or_default());
                    context
                        .tell(&json!({ "url": url, "user": user }), format!("Signed in to {url} as {user}"))
                }
                Command::Logout => {
                    let ended = Account::logout().await?;
                    context.tell(
                        &json!({ "ended": ended }),
                        if ended { "Signed out" } else { "Nobody was signed in" },
                    )
                }
                command => {
                    let session = self.account.session().await?;
                    let mut client = Client::new(session.endpoint.clone());
                    let outcome = command.run(context, &session.endpoint, &mut client).await;
                    client.unmount().await;
                    session.end().await;
                    outcome
                }
            }
        })
    }
}

impl Command {
    async fn run(self, context: &Context, endpoint: &Endpoint, client: &mut Client) -> anyhow::Result<()> {
        match self {
            Self::Login { .. } | Self::Logout => unreachable!("they need no session"),
            Self::Ls { bin: true, .. } => {
                let items = bin(client).await?;
                let row = |item: &Item| {
                    [
                        label(item, &item.path),
                        size(item),
                        date(item.deleted.unwrap_or(0)),
                        item.binid.clone().unwrap_or_default(),
                    ]
                };
                context.print(&shown(&items), || {
                    output::table(["PATH", ">SIZE", "DELETED", "ID"], items.iter().map(row))
                })
            }
            Self::Ls { path, .. } => match existing(client, &path).await? {
                item if item.is_folder() => print(context, &client.list(&path).await?, Item::name),
                item => print(context, &[item], Item::name),
            },
            Self::Search { words, folder } => {
                let mut arguments = Arguments::of(folder);
                arguments.query = Some(words.join(" "));
                let answer = client.call(Operation::Search, &arguments).await?;
                if answer.incomplete {
                    output::note("warning: there may be more; add a word, or pass --in");
                }
                print(context, &answer.items().collect::<Vec<_>>(), |item| &item.path)
            }
            Self::Put { local, remote } => {
                put::run(endpoint, client, &local, &remote).await?.tell(context, "Uploaded")
            }
            Self::Get { remote, local } => match get::run(endpoint, client, &remote, &local).await? {
                Some(summary) => summary.tell(context, "Downloaded"),
                None => Ok(()),
            },
            Self::Mv(relocation) => relocation.run(context, client, Operation::Move, "Moved").await,
            Self::Cp(relocation) => relocation.run(context, client, Operation::Copy, "Copied").await,
            Self::Rm { paths, bin: false, .. } => {
                let paths = paths.iter().map(|path| path.parse()).collect::<Result<Vec<DrivePath>, _>>()?;
                for path in &paths {
                    client.call(Operation::Delete, &Arguments::of(path)).await?;
                }
                let what = if let [only] = &paths[..] {
                    only.to_string()
                } else {
                    output::count(paths.len(), "item")
                };
                context.tell(&json!({ "deleted": paths }), format!("Moved {what} to the recycle bin"))
            }
            Self::Rm { paths, all, yes, .. } => {
                let what = if all { "everything in the recycle bin".into() } else { paths.join(", ") };
                if !yes {
                    confirm(format!("Delete {what} for good?")).await?;
                }
                for path in &paths {
                    let item = binned(client, path).await?;
                    client.call(Operation::Delete, &item).await?;
                }
                if all {
                    let mut arguments = Arguments::default();
                    arguments.bin = true;
                    client.call(Operation::Delete, &arguments).await?;
                }
                context.tell(&json!({ "purged": paths, "all": all }), format!("Deleted {what} for good"))
            }
            Self::Mkdir { path } => {
                make_folder(client, &path).await?;
                context.tell(&json!({ "path": path }), format!("Made {path}"))
            }
            Self::Restore { path } => {
                let item = binned(client, &path).await?;
                let restored =
                    client.call(Operation::Restore, &item).await?.items().next().unwrap_or_default();
                context.tell(&json!({ "path": restored.path }), format!("Restored {}", restored.path))
            }
        }
    }
}

impl Relocation {
    async fn run(
        self,
        context: &Context,
        client: &mut Client,
        operation: Operation,
        verb: &str,
    ) -> anyhow::Result<()> {
        let Self { from, to, replace } = self;
        ensure!(!from.is_root(), "the top folder cannot be moved or copied; name something in it");
        let to = destination(client, &to, from.name()).await?;
        let mut arguments = Arguments::of(&from);
        (arguments.destiny, arguments.replace) = (Some(to.to_string()), Some(replace));
        client.call(operation, &arguments).await?;
        context.tell(&json!({ "from": from, "to": to }), format!("{verb} {from} to {to}"))
    }
}

/// Where something called `name` goes, if the user said `remote`.
async fn destination(client: &mut Client, remote: &str, name: &str) -> anyhow::Result<DrivePath> {
    let path = DrivePath::parse(remote)?;
    let is_folder = remote.ends_with('/') || client.stat(&path).await?.is_some_and(|item| item.is_folder());
    Ok(if is_folder { path.join(name)? } else { path })
}

async fn existing(client: &mut Client, path: &DrivePath) -> anyhow::Result<Item> {
    client.stat(path).await?.ok_or_else(|| anyhow!("there is no {:?}; see `cuttle drive ls`", path.as_str()))
}

async fn make_folder(client: &mut Client, path: &DrivePath) -> anyhow::Result<()> {
    let mut arguments = Arguments::of(path);
    arguments.parents = true;
    Ok(client.call(Operation::Mkdir, &arguments).await.map(drop)?)
}

/// The newest first.
async fn bin(client: &mut Client) -> anyhow::Result<Vec<Item>> {
    let mut arguments = Arguments::default();
    arguments.bin = true;
    let mut items: Vec<_> = client.call(Operation::Opendir, &arguments).await?.items().collect();
    items.sort_by_key(|item| std::cmp::Reverse(item.deleted));
    Ok(items)
}

/// Names the item of the recycle bin that has this id, or else the newest that had this path.
async fn binned(client: &mut Client, wanted: &str) -> anyhow::Result<Arguments> {
    let path = DrivePath::parse(wanted)?;
    let is_it = |item: &Item| {
        item.binid.as_deref() == Some(wanted)
            || DrivePath::parse(&item.path).is_ok_and(|had| had.is_same(&path))
    };
    let item = bin(client).await?.into_iter().find(is_it);
    let mut arguments = Arguments::default();
    arguments.binid =
        item.ok_or_else(|| anyhow!("the recycle bin has no {wanted:?}; see `cuttle drive ls --bin`"))?.binid;
    Ok(arguments)
}

fn print(context: &Context, items: &[Item], name: impl Fn(&Item) -> &str) -> anyhow::Result<()> {
    let row = |item: &Item| [label(item, name(item)), size(item), date(item.modified)];
    context.print(&shown(items), || output::table(["NAME", ">SIZE", "MODIFIED"], items.iter().map(row)))
}

fn shown(items: &[Item]) -> Vec<Value> {
    let seconds = |nanoseconds: u64| nanoseconds / 1_000_000_000;
    let show = |item: &Item| {
        let kind = if item.is_folder() { "folder" } else { "file" };
        let mut value = json!({
            "name": item.name(), "path": item.path, "kind": kind, "size": item.size(), "modified": seconds(item.modified),
        });
        if let Some(id) = &item.binid {
            (value["id"], value["deleted"]) = (json!(id), json!(item.deleted.map(seconds)));
        }
        value
    };
    items.iter().map(show).collect()
}

fn label(item: &Item, name: &str) -> String {
    format!("{name}{}", if item.is_folder() { "/" } else { "" })
}

fn size(item: &Item) -> String {
    if item.is_folder() { String::new() } else { format_size(item.size()) }
}

fn date(nanoseconds: u64) -> String {
    let at = time::OffsetDateTime::from(time(nanoseconds));
    format!("{} {:02}:{:02} UTC", at.date(), at.hour(), at.minute())
}
