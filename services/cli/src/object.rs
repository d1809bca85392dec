//! `cuttle object`: plain objects, which live apart from those of volumes.

use std::ffi::OsString;
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;

use anyhow::{anyhow, ensure};
use bytes::Bytes;
use clap::{Args, Subcommand};
use cuttle_client::Client;
use cuttle_model::limits::OBJECT_BYTES_MAX;
use cuttle_model::{Namespace, ObjectId, OsdId, format_size};
use futures::TryStreamExt;
use serde::Serialize;
use serde_json::json;
use tokio::task::spawn_blocking;

use crate::status::explaining_stalls;
use crate::transfer::Local;
use crate::{Context, example, output};

const PLAIN: Namespace = Namespace(0);

/// Store and fetch single objects
#[derive(Subcommand)]
#[command(after_help = example!("cuttle object put default notes ./notes.txt"))]
pub enum Command {
    /// Store a file as an object, replacing any of that name
    #[command(after_help = example!("cuttle object put default notes ./notes.txt"))]
    Put {
        #[command(flatten)]
        object: Named,
        /// The file to read; - for stdin
        file: Local,
    },
    /// Write an object to a file
    #[command(after_help = example!("cuttle object get default notes -"))]
    Get {
        #[command(flatten)]
        object: Named,
        /// The file to write; - for stdout
        file: Local,
    },
    /// List a pool's objects, other than those of volumes
    #[command(visible_alias = "ls", after_help = example!("cuttle object list default"))]
    List {
        /// The pool's name
        pool: String,
    },
    /// Delete an object
    #[command(visible_alias = "rm", after_help = example!("cuttle object delete default notes"))]
    Delete {
        #[command(flatten)]
        object: Named,
    },
    /// Show which PG and OSDs hold an object, or would
    #[command(after_help = example!("cuttle object locate default notes"))]
    Locate {
        #[command(flatten)]
        object: Named,
    },
}

#[derive(Args)]
pub struct Named {
    /// The pool's name
    pool: String,
    /// The object's name
    name: OsString,
}

#[derive(Eq, Ord, PartialEq, PartialOrd, Serialize)]
struct Entry {
    name: String,
    size: u64,
}

impl Command {
    pub async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        let pool = match &self {
            Self::List { pool } => pool,
            Self::Put { object, .. }
            | Self::Get { object, .. }
            | Self::Delete { object }
            | Self::Locate { object } => &object.pool,
        };
        explaining_stalls(client, pool, self.run_in(context, client, pool)).await
    }

    async fn run_in(&self, context: &Context, client: &Client, pool: &str) -> anyhow::Result<()> {
        let pool_id = client.pool(pool)?;
        let objects = client.objects(pool_id, PLAIN);
        match self {
            Self::Put { object, file } => {
                let file = file.clone();
                let data = spawn_blocking(move || read_whole(&file)).await??;
                let entry = object.entry(data.len());
                objects.put(object.bytes(), data).await?;
                context.tell(
                    &entry,
                    format!("Stored {} ({}) in pool {pool}", entry.name, format_size(entry.size)),
                )
            }
            Self::Get { object, file } => {
                let data = objects.get(object.bytes()).await?.ok_or_else(|| object.absent())?;
                file.create()?.write_all(&data).map_err(|error| file.cannot_write(error))?;
                let entry = object.entry(data.len());
                file.tell(
                    context,
                    &entry,
                    format!("Wrote {} ({}) to {file}", entry.name, format_size(entry.size)),
                )
            }
            Self::List { .. } => {
                let listing = objects.list().map_ok(|listed| Entry {
                    name: String::from_utf8_lossy(&listed.name).into_owned(),
                    size: listed.size,
                });
                let mut entries: Vec<_> = listing.try_collect().await?;
                entries.sort();
                let rows = entries.iter().map(|entry| [entry.name.clone(), format_size(entry.size)]);
                context.print(&entries, || output::table(["NAME", ">SIZE"], rows))
            }
            Self::Delete { object } => {
                ensure!(objects.delete(object.bytes()).await?, object.absent());
                let name = object.name.to_string_lossy();
                context.tell(&json!({ "deleted": name }), format!("Deleted {name} from pool {pool}"))
            }
            Self::Locate { object } => {
                locate(context, client, &ObjectId::new(pool_id, PLAIN, object.bytes())?)
            }
        }
    }
}

impl Named {
    fn bytes(&self) -> Bytes {
        Bytes::copy_from_slice(self.name.as_bytes())
    }

    fn entry(&self, size: usize) -> Entry {
        Entry { name: self.name.to_string_lossy().into_owned(), size: size as u64 }
    }

    fn absent(&self) -> anyhow::Error {
        anyhow!("pool {0} has no object {1:?}; see `cuttle object list {0}`", self.pool, self.name)
    }
}

fn read_whole(file: &Local) -> anyhow::Result<Bytes> {
    let mut data = Vec::new();
    file.open()?
        .take(OBJECT_BYTES_MAX + 1)
        .read_to_end(&mut data)
        .map_err(|error| file.cannot_read(error))?;
    let limit = format_size(OBJECT_BYTES_MAX);
    ensure!(
        data.len() as u64 <= OBJECT_BYTES_MAX,
        "{file} is over an object's {limit}; use `cuttle volume import`"
    );
    Ok(data.into())
}

fn locate(context: &Context, client: &Client, object: &ObjectId) -> anyhow::Result<()> {
    let map = client.map();
    let (id, pg) = map.locate(object).ok_or(cuttle_client::ObjectError::NoPool)?;
    let members: Vec<_> = pg.members.iter().map(|member| member.osd).collect();
    let value = json!({ "pg": id, "primary": pg.primary, "members": members, "targets": pg.targets });
    let names = |osds: &[OsdId]| match osds {
        [] => "none".into(),
        osds => osds.iter().map(|osd| format!("osd.{osd}")).collect::<Vec<_>>().join(", "),
    };
    context.print(&value, || {
        output::fields([
            ("PG", id.to_string()),
            ("Primary", names(pg.primary.as_slice())),
            ("In sync", names(&members)),
            ("Belongs on", names(&pg.targets)),
        ])
    })
}
