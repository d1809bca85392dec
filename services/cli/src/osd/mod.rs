//! `cuttle osd`.

mod harm;
mod tree;

use anyhow::{anyhow, bail};
use clap::Subcommand;
use cuttle_client::Client;
use cuttle_client::proto::UpdateOsdRequest;
use cuttle_model::{Level, OsdId, format_size, parse_size};
use serde_json::json;

use self::harm::Harm;
use self::tree::Bucket;
use crate::output::{self, percent};
use crate::status::POLL;
use crate::view::{Cluster, Osd};
use crate::{Context, context, example};

/// Inspect, drain and retire the daemons that hold the disks
#[derive(Subcommand)]
#[command(after_help = example!("cuttle osd list"))]
pub enum Command {
    /// List the OSDs, with their fill and load
    #[command(visible_alias = "ls", after_help = example!("cuttle osd list"))]
    List,
    /// Show the OSDs under their hosts, racks and zones
    #[command(after_help = example!("cuttle osd tree"))]
    Tree,
    /// Move an OSD's data to the others; it keeps each copy until that has a new home
    #[command(after_help = example!("cuttle osd out 3", "cuttle status --wait-clean 1h"))]
    Out {
        /// Such as 3 or osd.3
        #[arg(value_parser = parse_id)]
        id: u32,
    },
    /// Give an OSD its share of data again
    #[command(after_help = example!("cuttle osd in 3"))]
    In {
        /// Such as 3 or osd.3
        #[arg(value_parser = parse_id)]
        id: u32,
    },
    /// Drain an OSD and then forget it; refused if its copies have nowhere to go
    #[command(visible_alias = "rm", after_help = example!("cuttle osd remove 3"))]
    Remove {
        /// Such as 3 or osd.3
        #[arg(value_parser = parse_id)]
        id: u32,
    },
    /// The last resort: go on without the copies of an OSD that will never return
    #[command(after_help = example!("cuttle osd lost 3 --dry-run", "cuttle osd lost 3"))]
    Lost {
        /// Such as 3 or osd.3
        #[arg(value_parser = parse_id)]
        id: u32,
        /// Only name the volumes that this would harm
        #[arg(long)]
        dry_run: bool,
        /// Do not ask first
        #[arg(short, long)]
        yes: bool,
    },
    /// Set an OSD's share of data
    #[command(after_help = example!("cuttle osd reweight 3 0.5", "cuttle osd reweight 3 2Ti"))]
    Reweight {
        /// Such as 3 or osd.3
        #[arg(value_parser = parse_id)]
        id: u32,
        /// A factor of its capacity, where 1 is its usual share; or the size that it should count as
        #[arg(value_parser = parse_weight)]
        weight: Weight,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Weight {
    Factor(f64),
    Bytes(u64),
}

/// A larger bare number is more likely a size without its unit.
const FACTOR_MAX: f64 = 100.0;

impl Command {
    pub async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        let update = async |request: UpdateOsdRequest| {
            let id = request.osd;
            client.update_osd(request).await?;
            Cluster::fetch(client).await?.take_osd(id)
        };
        match self {
            Self::List => {
                let osds = Cluster::fetch(client).await?.osds;
                context.print(&osds, || list(&osds))
            }
            Self::Tree => {
                let osds = Cluster::fetch(client).await?.osds;
                let root = Bucket::new("root", "cluster", osds.iter().collect(), &Level::ALL[1..]);
                context.print(&root, || root.table())
            }
            Self::Out { id } => {
                let osd = update(UpdateOsdRequest { osd: id, out: Some(true), ..Default::default() }).await?;
                context.tell(&osd, format!("osd.{id} is out; `cuttle status` follows its data to the others"))
            }
            Self::In { id } => {
                let osd =
                    update(UpdateOsdRequest { osd: id, out: Some(false), ..Default::default() }).await?;
                context.tell(&osd, format!("osd.{id} is in"))
            }
            Self::Reweight { id, weight } => {
                let bytes = match weight {
                    Weight::Bytes(bytes) => bytes,
                    Weight::Factor(factor) => {
                        (Cluster::fetch(client).await?.take_osd(id)?.capacity_bytes as f64 * factor) as u64
                    }
                };
                let weight = Some(bytes.div_ceil(1 << 20));
                let osd = update(UpdateOsdRequest { osd: id, weight, ..Default::default() }).await?;
                context.tell(&osd, format!("osd.{id} now counts as {}", weight_size(osd.weight_mib)))
            }
            Self::Remove { id } => {
                drain(client, OsdId(id)).await?;
                context.tell(
                    &json!({ "removed": id }),
                    format!("Removed osd.{id}; its disk is no longer needed"),
                )
            }
            Self::Lost { id, dry_run, yes } => {
                if !dry_run && !yes {
                    let harm = Harm::new(id, true, client.lose_osd(OsdId(id), true).await?);
                    if !harm.pgs.is_empty() {
                        context::confirm(format!("{harm}. Go ahead?")).await?;
                    }
                }
                let harm = Harm::new(id, dry_run, client.lose_osd(OsdId(id), dry_run).await?);
                context.tell(&harm, harm.to_string())
            }
        }
    }
}

async fn drain(client: &Client, osd: OsdId) -> anyhow::Result<()> {
    let held = client.remove_osd(osd).await?;
    let (bar, mut left) = (output::pgs_bar().with_message(format!("moved off osd.{osd}")), held);
    while left > 0 {
        bar.set_length(held.max(left).into());
        bar.set_position(held.saturating_sub(left).into());
        tokio::time::sleep(POLL * 2).await;
        match client.remove_osd(osd).await {
            Ok(now) => left = now,
            // The try that failed may have been the one that finished.
            Err(_) if !client.map().osds.contains_key(&osd) => break,
            Err(error) if error.is_transient() => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

fn state(osd: &Osd) -> String {
    let flags = [(osd.up, "up"), (!osd.up, "down"), (osd.out, "out"), (osd.full, "full")];
    flags.iter().filter(|(set, _)| *set).map(|(_, word)| *word).collect::<Vec<_>>().join(", ")
}

fn weight_size(mib: u64) -> String {
    format_size(mib.saturating_mul(1 << 20))
}

fn list(osds: &[Osd]) -> String {
    let row = |osd: &Osd| {
        let rates = &osd.per_second;
        let live = |text: String| if osd.up { text } else { "-".into() };
        [
            osd.id.to_string(),
            state(osd),
            osd.location.get(Level::Host.name()).cloned().unwrap_or_default(),
            osd.class.clone(),
            format_size(osd.capacity_bytes),
            format_size(osd.used_bytes),
            percent(osd.used_bytes, osd.capacity_bytes),
            osd.pgs.to_string(),
            live(format!("{:.0}%", osd.cpu_cores * 100.0)),
            live(format_size(osd.memory_bytes)),
            live(format_size(rates.network_received_bytes + rates.network_sent_bytes) + "/s"),
            live(format_size(rates.disk_read_bytes + rates.disk_written_bytes) + "/s"),
            live(format!("{:.2}", osd.load)),
        ]
    };
    let titles = [
        ">ID", "STATE", "HOST", "CLASS", ">SIZE", ">USED", ">USE", ">PGS", ">CPU", ">MEMORY", ">NETWORK",
        ">DISK", ">LOAD",
    ];
    output::table(titles, osds.iter().map(row))
}

fn parse_id(text: &str) -> anyhow::Result<u32> {
    text.strip_prefix("osd.").unwrap_or(text).parse().map_err(|_| anyhow!("write an id such as 3 or osd.3"))
}

fn parse_weight(text: &str) -> anyhow::Result<Weight> {
    match (text.parse::<f64>(), parse_size(text)) {
        (Ok(factor), _) if (0.0..=FACTOR_MAX).contains(&factor) => Ok(Weight::Factor(factor)),
        (Err(_), Ok(bytes)) => Ok(Weight::Bytes(bytes)),
        _ => bail!("write a factor from 0 to {FACTOR_MAX}, such as 0.5, or a size, such as 2Ti"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_weight_is_a_factor_unless_it_has_a_unit() {
        assert_eq!(parse_weight("0.5").unwrap(), Weight::Factor(0.5));
        assert_eq!(parse_weight("2Mi").unwrap(), Weight::Bytes(2 << 20));
        for bad in ["", "-1", "NaN", "inf", "1024", "much"] {
            assert!(parse_weight(bad).is_err(), "{bad}");
        }
    }
}
