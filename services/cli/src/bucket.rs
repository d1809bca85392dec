//! `cuttle bucket`. Users make buckets through S3 or Swift; this is the administrator's view of them.

use anyhow::anyhow;
use clap::Subcommand;
use cuttle_accounts::Accounts;
use cuttle_buckets::{Admin, Bucket, BucketError, Versioning};
use cuttle_client::Client;
use cuttle_model::format_size;
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde_json::json;

use crate::{Context, context, example, output};

/// Buckets that are measured at a time.
const AT_ONCE_MAX: usize = 16;

/// Inspect and delete the buckets of S3 and Swift
#[derive(Subcommand)]
#[command(after_help = example!("cuttle bucket list"))]
pub enum Command {
    /// List every user's buckets
    #[command(visible_alias = "ls", after_help = example!("cuttle bucket list"))]
    List,
    /// Show one bucket
    #[command(after_help = example!("cuttle bucket show backups"))]
    Show {
        /// The bucket's name
        name: String,
    },
    /// Delete an empty bucket, or with --purge any bucket
    #[command(visible_alias = "rm", after_help = example!("cuttle bucket delete backups --purge"))]
    Delete {
        /// The bucket's name
        name: String,
        /// Also erase its objects, which cannot be undone
        #[arg(long)]
        purge: bool,
        /// Do not ask before --purge
        #[arg(short, long)]
        yes: bool,
    },
}

/// The settings that can hold secrets are left out.
#[derive(Serialize)]
struct Summary {
    name: String,
    /// Unset once the user is deleted.
    owner: Option<String>,
    pool: Option<String>,
    objects: u64,
    bytes: u64,
    shards: u64,
    versioning: Versioning,
    public_read: bool,
    grants: usize,
    lifecycle_rules: usize,
    managed_by: Option<String>,
    /// Seconds since 1970.
    created: u64,
}

impl Command {
    pub async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        let (admin, accounts) = (&Admin::new(client.clone()), &Accounts::new(client.clone()));
        match self {
            Self::List => {
                let all = stream::iter(admin.list().await?).map(|it| summarise(client, admin, accounts, it));
                let all: Vec<_> = all.buffered(AT_ONCE_MAX).try_collect().await?;
                let all: Vec<Summary> = all.into_iter().flatten().collect();
                let titles = ["NAME", "OWNER", "POOL", ">OBJECTS", ">SIZE"];
                context.print(&all, || output::table(titles, all.iter().map(Summary::row)))
            }
            Self::Show { name } => {
                let summary = summarise(client, admin, accounts, find(admin, &name).await?).await?;
                let summary = summary.ok_or_else(|| missing(&name))?;
                context.print(&summary, || summary.fields())
            }
            Self::Delete { name, purge, yes } => {
                let bucket = find(admin, &name).await?;
                if purge && !yes {
                    context::confirm(format!("Delete bucket {name:?}, and erase its objects?")).await?;
                }
                match if purge { admin.purge(&name, bucket.owner).await } else { admin.delete(&name).await } {
                    Err(BucketError::NotEmpty) => {
                        Err(anyhow!("bucket {name:?} is not empty; pass --purge to erase its objects too"))
                    }
                    Err(error) => Err(error.into()),
                    Ok(()) => context.tell(&json!({ "deleted": name }), format!("Deleted bucket {name}")),
                }
            }
        }
    }
}

impl Summary {
    fn row(&self) -> [String; 5] {
        let or_dash = |name: &Option<String>| name.clone().unwrap_or_else(|| "-".into());
        let (owner, pool) = (or_dash(&self.owner), or_dash(&self.pool));
        [self.name.clone(), owner, pool, self.objects.to_string(), format_size(self.bytes)]
    }

    fn fields(&self) -> String {
        let versioning = match self.versioning {
            Versioning::Off => "off",
            Versioning::Enabled => "enabled",
            Versioning::Suspended => "suspended",
        };
        let more: [(&str, String); 6] = [
            ("Index", output::count(self.shards, "shard")),
            ("Versioning", versioning.into()),
            ("Public", if self.public_read { "yes" } else { "no" }.into()),
            ("Shared by", output::count(self.grants, "grant")),
            ("Lifecycle", output::count(self.lifecycle_rules, "rule")),
            ("Managed by", self.managed_by.clone().unwrap_or_default()),
        ];
        let facts = ["Name", "Owner", "Pool", "Objects", "Size"].into_iter().zip(self.row()).chain(more);
        output::fields(facts.filter(|(_, value)| !value.is_empty()))
    }
}

/// Nothing, if the bucket was deleted meanwhile.
async fn summarise(
    client: &Client,
    admin: &Admin,
    accounts: &Accounts,
    bucket: Bucket,
) -> anyhow::Result<Option<Summary>> {
    let usage = match admin.usage(&bucket).await {
        Err(BucketError::NoBucket) => return Ok(None),
        usage => usage?,
    };
    let owner = accounts.user(bucket.owner).await?.map(|user| user.name.clone());
    let pool = client.map().pools.get(&bucket.pool).map(|pool| pool.name.to_string());
    Ok(Some(Summary {
        owner,
        pool,
        objects: usage.objects,
        bytes: usage.bytes,
        shards: usage.shards,
        versioning: bucket.settings.versioning,
        public_read: bucket.settings.public_read,
        grants: bucket.settings.grants.len(),
        lifecycle_rules: bucket.settings.lifecycle.len(),
        created: bucket.created.duration_since(std::time::UNIX_EPOCH).unwrap_or_default().as_secs(),
        managed_by: bucket.label,
        name: bucket.name,
    }))
}

async fn find(admin: &Admin, name: &str) -> anyhow::Result<Bucket> {
    admin.get(name).await?.ok_or_else(|| missing(name))
}

fn missing(name: &str) -> anyhow::Error {
    anyhow!("there is no bucket {name:?}; see `cuttle bucket list`")
}
