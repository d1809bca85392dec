//! `cuttle status` and `cuttle df`, and the waiting that other commands share with them.

use std::time::Duration;

use anyhow::bail;
use clap::Args;
use cuttle_client::Client;
use cuttle_model::format_size;
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::output::{self, count, paint, percent, plain};
use crate::view::{Cluster, Health, Recovery};
use crate::{Context, duration, example, mds};

/// How often a command that waits asks the monitors again.
pub const POLL: Duration = Duration::from_millis(200);
/// Longer than a failover, after which a person should hear why nothing moves.
const STALL_PATIENCE: Duration = Duration::from_secs(8);
const DAMAGED_SHOWN_MAX: usize = 10;

/// Show health and capacity, and what to do about each warning
#[derive(Args)]
#[command(after_help = example!("cuttle status --wait-clean 60s"))]
pub struct Status {
    /// First wait until all data has all its copies where they belong; fail after this long
    #[arg(long, value_name = "TIME", value_parser = duration::parse, num_args = 0..=1, default_missing_value = "60s")]
    wait_clean: Option<Duration>,
}

/// Show how much space is used and free, in all and by pool
///
/// LOGICAL is what was written, STORED what compression leaves of it, and RAW what that takes on the disks
/// with all copies or parity.
#[derive(Args)]
#[command(after_help = example!("cuttle df"))]
pub struct Df {}

impl Status {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        let config = context.config()?;
        let limit = self.wait_clean.unwrap_or_default();
        let deadline = Instant::now() + limit;
        let cluster = crate::context::block_on(async {
            let client = loop {
                match Client::connect(&config).await {
                    Err(cuttle_client::ConnectError::Monitor(error))
                        if error.is_transient() && Instant::now() < deadline =>
                    {
                        sleep(POLL).await;
                    }
                    outcome => break outcome?,
                }
            };
            let mut cluster = wait_clean(&client, deadline).await?;
            if let Some(warning) = mds::absence(&client).await {
                cluster.health = Health::Error;
                cluster.warnings.push(warning.into());
            }
            Ok(cluster)
        })?;
        let printed = context.print(&cluster, || describe(&cluster));
        if self.wait_clean.is_some() && !cluster.clean {
            let remedy = cluster.warnings.first().map_or("wait longer", |warning| &warning.remedy);
            bail!(
                "the cluster is not clean after {} (PGs: {}); {remedy}",
                duration::format(limit),
                cluster.pgs
            );
        }
        printed
    }
}

/// The first status that is clean, or the last before the deadline.
async fn wait_clean(client: &Client, deadline: Instant) -> anyhow::Result<Cluster> {
    let mut bar = None;
    loop {
        match Cluster::fetch(client).await {
            Ok(cluster) if cluster.clean || Instant::now() >= deadline => return Ok(cluster),
            Ok(cluster) => {
                let bar = bar.get_or_insert_with(output::pgs_bar);
                bar.set_length(cluster.pgs.total.into());
                bar.set_position(cluster.pgs.clean.into());
                bar.set_message(
                    cluster.recovery.map_or("clean".into(), |at| format!("clean; {}", progress(&at))),
                );
            }
            Err(error) if error.is_transient() && Instant::now() < deadline => {}
            Err(error) => return Err(error.into()),
        }
        sleep(POLL).await;
    }
}

/// Runs I/O, which waits out any outage, and says once on stderr if that is what it is doing.
pub async fn explaining_stalls<T>(client: &Client, pool: &str, work: impl Future<Output = T>) -> T {
    let explain = async {
        loop {
            sleep(STALL_PATIENCE).await;
            let Ok(Ok(pool)) = Cluster::fetch(client).await.map(|cluster| cluster.take_pool(pool)) else {
                continue;
            };
            if pool.pgs.active < pool.pgs.total {
                output::note(format_args!(
                    "Waiting for pool {:?} (PGs: {}); see `cuttle status`",
                    pool.name, pool.pgs
                ));
                return std::future::pending().await;
            }
        }
    };
    tokio::select! {
        outcome = work => outcome,
        never = explain => never,
    }
}

fn describe(cluster: &Cluster) -> String {
    let mut text = match cluster.health {
        Health::Ok => paint(output::GOOD, "Healthy"),
        Health::Warning => paint(output::WARNING, "Needs attention"),
        Health::Error => paint(output::BAD, "Some data cannot be read or written"),
    };
    text += "\n\n";
    for warning in &cluster.warnings {
        let label = match warning.severity {
            Health::Error => paint(output::BAD, "error  "),
            Health::Ok | Health::Warning => paint(output::WARNING, "warning"),
        };
        text += &format!("{label}   {}\n          → {}\n\n", plain(&warning.message), plain(&warning.remedy));
    }
    text += &output::fields(summary(cluster));
    if !cluster.damaged.is_empty() {
        let rows = cluster.damaged.iter().take(DAMAGED_SHOWN_MAX).map(|damaged| {
            [
                damaged.object.clone(),
                damaged.pool.clone(),
                damaged.volume.clone().unwrap_or_else(|| "-".into()),
            ]
        });
        text += &format!("\n\n{}", output::table(["DAMAGED OBJECT", "POOL", "VOLUME"], rows));
        if cluster.damaged.len() > DAMAGED_SHOWN_MAX {
            text += "\n`cuttle status -o json` lists more.";
        }
    }
    text
}

fn summary(cluster: &Cluster) -> Vec<(&'static str, String)> {
    let Cluster { monitors, osds, pools, used_bytes, capacity_bytes, .. } = cluster;
    let in_quorum = monitors.iter().filter(|monitor| monitor.voter && monitor.reachable).count();
    let (up, inside) = (osds.iter().filter(|osd| osd.up).count(), osds.iter().filter(|osd| !osd.out).count());
    let objects = count(pools.iter().map(|pool| pool.objects).sum::<u64>(), "object");
    let stored = format_size(pools.iter().map(|pool| pool.used_bytes).sum());
    let (used, capacity) = (format_size(*used_bytes), format_size(*capacity_bytes));
    let mut lines = vec![
        ("Monitors", format!("{in_quorum} of {} in quorum", monitors.len())),
        ("OSDs", format!("{up} of {} up, {inside} in", osds.len())),
        ("Space", format!("{used} of {capacity} used ({})", percent(*used_bytes, *capacity_bytes))),
        ("Data", format!("{stored} in {objects}, {}", count(pools.len(), "pool"))),
        ("PGs", cluster.pgs.to_string()),
    ];
    let [reads, read, writes, written] =
        osds.iter().map(|osd| &osd.per_second).fold([0; 4], |[a, b, c, d], rate| {
            [
                a + rate.client_reads,
                b + rate.client_read_bytes,
                c + rate.client_writes,
                d + rate.client_written_bytes,
            ]
        });
    if reads + writes > 0 {
        let (read, written) = (format_size(read), format_size(written));
        lines.push(("Clients", format!("{reads} reads/s ({read}/s), {writes} writes/s ({written}/s)")));
    }
    lines.extend(cluster.recovery.as_ref().map(|recovery| ("Recovery", progress(recovery))));
    lines
}

fn progress(recovery: &Recovery) -> String {
    let total = recovery.bytes_done.saturating_add(recovery.bytes_left);
    let [done, all, rate] = [recovery.bytes_done, total, recovery.bytes_per_second].map(format_size);
    let left = |seconds| format!(", {} left", duration::format(Duration::from_secs(seconds)));
    format!(
        "{done} of {all} copied ({}), {rate}/s{}",
        percent(recovery.bytes_done, total),
        recovery.seconds_left.map(left).unwrap_or_default()
    )
}

impl Df {
    pub async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        let Cluster { capacity_bytes, used_bytes, pools, .. } = Cluster::fetch(client).await?;
        let available_bytes = capacity_bytes.saturating_sub(used_bytes);
        let value = json!({
            "capacity_bytes": capacity_bytes,
            "used_bytes": used_bytes,
            "available_bytes": available_bytes,
            "pools": pools,
        });
        context.print(&value, || {
            let rows = pools.iter().map(|pool| {
                [
                    pool.name.clone(),
                    pool.objects.to_string(),
                    format_size(pool.logical_bytes),
                    format_size(pool.stored_bytes),
                    format_size(pool.raw_bytes),
                    format_size(pool.available_bytes),
                    percent(pool.used_bytes, pool.used_bytes.saturating_add(pool.available_bytes)),
                    pool.quota_bytes.map_or_else(|| "-".into(), format_size),
                ]
            });
            let [used, capacity, free] = [used_bytes, capacity_bytes, available_bytes].map(format_size);
            format!(
                "{}\n\nOn the disks, with all copies: {used} of {capacity} used ({}), {free} free",
                output::table(
                    ["POOL", ">OBJECTS", ">LOGICAL", ">STORED", ">RAW", ">AVAILABLE", ">USE", ">QUOTA"],
                    rows
                ),
                percent(used_bytes, capacity_bytes)
            )
        })
    }
}
