//! `cuttle pool`.

use anyhow::{bail, ensure};
use clap::{Args, Subcommand};
use cuttle_client::Client;
use cuttle_client::proto::create_pool_request::Redundancy;
use cuttle_client::proto::{CreatePoolRequest, Erasure, UpdatePoolRequest};
use cuttle_model::limits::REPLICAS_MAX;
use cuttle_model::{Compression, Level, PolicyError, PoolId, format_size, parse_erasure, parse_size};
use serde_json::json;

use crate::output::{self, count};
use crate::status::{POLL, explaining_stalls};
use crate::view::{Cluster, Pool};
use crate::{Context, context, example};

const USUAL_REPLICAS: u32 = 3;

/// Manage pools, which say how data is protected
#[derive(Subcommand)]
#[command(after_help = example!("cuttle pool list"))]
pub enum Command {
    /// Create a pool: unless told otherwise, with 3 replicas on different hosts
    #[command(after_help = example!("cuttle pool create cold --erasure 4+2 --compression zstd --device-class hdd"))]
    Create(Policy),
    /// List the pools
    #[command(visible_alias = "ls", after_help = example!("cuttle pool list"))]
    List,
    /// Change a pool; its data moves by itself
    #[command(after_help = example!("cuttle pool update fast --quota 2Ti"))]
    Update(Policy),
    /// Delete a pool and erase its objects; refused while it has volumes
    #[command(visible_alias = "rm", after_help = example!("cuttle pool delete fast"))]
    Delete {
        /// The pool's name
        name: String,
        /// Do not ask first
        #[arg(short, long)]
        yes: bool,
    },
    /// Read and compare every copy now, and repair those that are damaged
    #[command(after_help = example!("cuttle pool scrub default --wait"))]
    Scrub {
        /// The pool's name
        name: String,
        /// Wait for the end, and fail if an object has no good copy
        #[arg(long)]
        wait: bool,
    },
}

#[derive(Args)]
pub struct Policy {
    /// The pool's name
    name: String,
    /// The number of copies
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=i64::from(REPLICAS_MAX)))]
    replicas: Option<u32>,
    /// Keep K data shards and M parity shards, not copies: any M may be lost. It cannot be changed later
    #[arg(long, value_name = "K+M", value_parser = erasure, conflicts_with = "replicas")]
    erasure: Option<Erasure>,
    /// Compress large writes from now on: lz4, zstd or none
    #[arg(long, value_name = "CODEC", value_parser = compression)]
    compression: Option<String>,
    /// What no two copies or shards share: osd, host, rack, room, datacenter, zone or region
    #[arg(long, value_name = "LEVEL")]
    failure_domain: Option<Level>,
    /// Use only OSDs of this class; '' for any
    #[arg(long, value_name = "CLASS")]
    device_class: Option<String>,
    /// A limit on the data, counted before compression and redundancy; 0 for none
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    quota: Option<u64>,
}

/// What monitors of an older release drop from a request, without a word.
#[derive(Clone, Copy)]
struct Coding {
    erasure: bool,
    compression: bool,
}

impl Coding {
    fn asked(policy: &Policy) -> Self {
        let compression = policy.compression.as_ref().is_some_and(|codec| codec != "none");
        Self { erasure: policy.erasure.is_some(), compression }
    }

    fn check(self, name: &str, given: Self) -> anyhow::Result<()> {
        ensure!(
            given.erasure || !self.erasure,
            "pool {name} has replicas, since the monitors are too old for erasure coding; upgrade them, and create it anew"
        );
        ensure!(
            given.compression || !self.compression,
            "pool {name} is not compressed, since the monitors are too old for that; upgrade them, and update it"
        );
        Ok(())
    }
}

pub fn erasure(text: &str) -> Result<Erasure, PolicyError> {
    parse_erasure(text).map(|(data, parity)| Erasure { data, parity })
}

fn compression(text: &str) -> Result<String, PolicyError> {
    Compression::parse(text).map(|codec| codec.map_or("none", Compression::name).into())
}

impl Command {
    pub async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        match self {
            Self::Create(policy) => {
                let coding = Coding::asked(&policy);
                let Policy { name, replicas, erasure, compression, failure_domain, device_class, quota } =
                    policy;
                let replicas = Redundancy::Replicas(replicas.unwrap_or(USUAL_REPLICAS));
                let request = CreatePoolRequest {
                    name: name.clone(),
                    redundancy: Some(erasure.map_or(replicas, Redundancy::Erasure)),
                    compression: compression.unwrap_or_default(),
                    failure_domain: failure_domain.unwrap_or_default().to_string(),
                    device_class: device_class.unwrap_or_default(),
                    quota_bytes: quota.unwrap_or_default(),
                    ..Default::default()
                };
                client.create_pool(request).await?;
                if let Some(Erasure { data, parity: 1 }) = erasure {
                    output::note(format_args!(
                        "warning: while one OSD of pool {name} is down, its writes have no shard to spare, and a \
                         second failure loses data; {data}+2 always keeps a spare"
                    ));
                }
                report(context, client, "Created", &name, coding).await
            }
            Self::Update(policy) => {
                let coding = Coding::asked(&policy);
                let Policy { name, replicas, erasure, compression, failure_domain, device_class, quota } =
                    policy;
                let request = UpdatePoolRequest {
                    name: name.clone(),
                    replicas,
                    erasure,
                    compression,
                    failure_domain: failure_domain.map(|level| level.to_string()),
                    device_class,
                    quota_bytes: quota,
                    ..Default::default()
                };
                client.update_pool(request).await?;
                report(context, client, "Updated", &name, coding).await
            }
            Self::List => {
                let pools = Cluster::fetch(client).await?.pools;
                context.print(&pools, || list(&pools))
            }
            Self::Delete { name, yes } => {
                if !yes {
                    let stored = format_size(Cluster::fetch(client).await?.take_pool(&name)?.used_bytes);
                    context::confirm(format!("Erase pool {name}, which holds {stored}?")).await?;
                }
                // While a volume keeps the pool from being deleted, its trash stays too.
                let volumes = cuttle_block::Volumes::new(client.clone());
                if !volumes.list().await?.iter().any(|info| info.pool == name) {
                    volumes.empty_trash(&name).await?;
                }
                client.delete_pool(&name).await?;
                context.tell(&json!({ "deleted": name }), format!("Deleted pool {name}"))
            }
            Self::Scrub { name, wait } => scrub(context, client, &name, wait).await,
        }
    }
}

async fn report(
    context: &Context,
    client: &Client,
    verb: &str,
    name: &str,
    asked: Coding,
) -> anyhow::Result<()> {
    let pool = Cluster::fetch(client).await?.take_pool(name)?;
    asked.check(name, Coding { erasure: pool.erasure.is_some(), compression: pool.compression.is_some() })?;
    let domain = &pool.failure_domain;
    let replicas = match pool.erasure {
        Some(code) => format!("{}+{} shards", code.data, code.parity),
        None => count(pool.replicas.unwrap_or_default(), "replica"),
    };
    if !pool.satisfiable {
        let class = pool.device_class.as_ref().map(|class| format!(" of class {class}")).unwrap_or_default();
        output::note(format_args!(
            "warning: pool {name} cannot place {replicas}, since only {} can offer OSDs{class}; \
             add OSDs, or change it with `cuttle pool update`",
            count(pool.failure_domains, domain)
        ));
    }
    let mut text = format!("{verb} pool {name}: {replicas}, at most one in each {domain}");
    if let Some(codec) = &pool.compression {
        text += &format!(", compressed with {codec}");
    }
    if let Some(companion) = pool.metadata_pool.and_then(|id| client.map().pools.get(&PoolId(id)).cloned()) {
        text += &format!("; its metadata goes to pool {}, with {}", companion.name, companion.redundancy);
    }
    context.tell(&pool, text)
}

fn list(pools: &[Pool]) -> String {
    let row = |pool: &Pool| {
        let lack = || format!("too few {}s ({}); ", pool.failure_domain, pool.failure_domains);
        [
            pool.name.clone(),
            pool.replicas.map_or_else(|| "-".into(), |replicas| replicas.to_string()),
            pool.erasure.map_or_else(|| "-".into(), |code| format!("{}+{}", code.data, code.parity)),
            pool.min_size.to_string(),
            pool.failure_domain.clone(),
            pool.device_class.clone().unwrap_or_else(|| "any".into()),
            pool.compression.clone().unwrap_or_else(|| "none".into()),
            format_size(pool.logical_bytes),
            format!("{}{}", if pool.satisfiable { String::new() } else { lack() }, pool.pgs),
        ]
    };
    let header =
        ["NAME", ">REPLICAS", ">ERASURE", ">MIN", "DOMAIN", "CLASS", "COMPRESSION", ">LOGICAL", "PGS"];
    output::table(header, pools.iter().map(row))
}

async fn scrub(context: &Context, client: &Client, name: &str, wait: bool) -> anyhow::Result<()> {
    let before = Cluster::fetch(client).await?.take_pool(name)?;
    client.scrub_pool(name).await?;
    if !wait {
        let value = json!({ "pool": name, "finished": false });
        return context.tell(&value, format!("Scrubbing pool {name}; `cuttle status` shows what it finds"));
    }
    let after = explaining_stalls(client, name, wait_scrubbed(client, name)).await?;
    let (repaired, inconsistent) =
        (after.repairs.saturating_sub(before.repairs), after.pgs.other["inconsistent"]);
    if inconsistent > 0 {
        let pgs = count(inconsistent, "PG");
        bail!(
            "pool {name} has objects with no good copy, in {pgs}; `cuttle status` names them and their volumes"
        );
    }
    let outcome =
        if repaired == 0 { String::new() } else { format!(", after {}", count(repaired, "repair")) };
    let value = json!({ "pool": name, "finished": true, "pgs": after.pgs.total, "repairs": repaired });
    context.tell(&value, format!("Scrubbed pool {name}: its data is intact{outcome}"))
}

async fn wait_scrubbed(client: &Client, name: &str) -> anyhow::Result<Pool> {
    let bar = output::pgs_bar().with_message("scrubbed");
    loop {
        match Cluster::fetch(client).await {
            Ok(cluster) => {
                let pool = cluster.take_pool(name)?;
                if pool.pgs_to_scrub == 0 {
                    return Ok(pool);
                }
                bar.set_length(pool.pgs.total.into());
                bar.set_position(pool.pgs.total.saturating_sub(pool.pgs_to_scrub).into());
            }
            Err(error) if error.is_transient() => {}
            Err(error) => return Err(error.into()),
        }
        tokio::time::sleep(POLL).await;
    }
}
