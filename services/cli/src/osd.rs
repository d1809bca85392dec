//! `cuttle osd`.

use std::collections::BTreeMap;

use anyhow::{anyhow, bail};
use clap::Subcommand;
use cuttle_client::Client;
use cuttle_client::proto::{LoseOsdReply, UpdateOsdRequest};
use cuttle_model::{Level, OsdId, PgId, format_size, parse_size};
use serde::Serialize;
use serde_json::json;

use crate::output::{self, count, percent};
use crate::status::POLL;
use crate::view::{Cluster, Osd, volume_of};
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

/// A node of the CRUSH tree.
#[derive(Serialize)]
struct Bucket<'a> {
    level: &'static str,
    name: &'a str,
    weight_mib: u64,
    capacity_bytes: u64,
    used_bytes: u64,
    buckets: Vec<Bucket<'a>>,
    osds: Vec<&'a Osd>,
}

impl<'a> Bucket<'a> {
    /// Sorts `osds` into buckets by the highest of the levels `below` that each of them has.
    fn new(level: &'static str, name: &'a str, osds: Vec<&'a Osd>, below: &[Level]) -> Self {
        let total = |of: fn(&Osd) -> u64| osds.iter().fold(0, |sum, osd| of(osd).saturating_add(sum));
        let (mut groups, mut leaves) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for &osd in &osds {
            match below
                .iter()
                .enumerate()
                .rev()
                .find_map(|(at, level)| Some((at, osd.location.get(level.name())?)))
            {
                Some(place) => groups.entry(place).or_default().push(osd),
                None => leaves.push(osd),
            }
        }
        let bucket = |((at, name), osds): ((usize, &'a String), _)| {
            Self::new(below[at].name(), name, osds, &below[..at])
        };
        Self {
            level,
            name,
            weight_mib: total(|osd| osd.weight_mib),
            capacity_bytes: total(|osd| osd.capacity_bytes),
            used_bytes: total(|osd| osd.used_bytes),
            buckets: groups.into_iter().map(bucket).collect(),
            osds: leaves,
        }
    }

    fn table(&self) -> String {
        let mut rows = vec![self.row(self.name.into())];
        self.add_children("", &mut rows);
        output::table(["NAME", ">WEIGHT", ">USE", "STATE"], rows)
    }

    fn row(&self, label: String) -> [String; 4] {
        [label, weight_size(self.weight_mib), percent(self.used_bytes, self.capacity_bytes), String::new()]
    }

    fn add_children(&self, indent: &str, rows: &mut Vec<[String; 4]>) {
        let mut left = self.buckets.len() + self.osds.len();
        let mut branch = || {
            left -= 1;
            if left == 0 { ("└─", "  ") } else { ("├─", "│ ") }
        };
        for bucket in &self.buckets {
            let (twig, stem) = branch();
            rows.push(bucket.row(format!("{indent}{twig} {} {}", bucket.level, bucket.name)));
            bucket.add_children(&format!("{indent}{stem} "), rows);
        }
        for osd in &self.osds {
            let label = format!("{indent}{} osd.{} ({})", branch().0, osd.id, osd.class);
            rows.push([
                label,
                weight_size(osd.weight_mib),
                percent(osd.used_bytes, osd.capacity_bytes),
                state(osd),
            ]);
        }
    }
}

/// What `osd lost` costs.
#[derive(Serialize)]
struct Harm {
    osd: u32,
    dry_run: bool,
    pgs: Vec<PgId>,
    volumes: Vec<String>,
    more_volumes: bool,
}

impl Harm {
    fn new(osd: u32, dry_run: bool, reply: LoseOsdReply) -> Self {
        Self {
            osd,
            dry_run,
            pgs: reply.pgs.into_iter().filter_map(PgId::unpack).collect(),
            volumes: reply.records.iter().filter_map(|record| volume_of(record)).map(str::to_owned).collect(),
            more_volumes: reply.more_records,
        }
    }
}

impl std::fmt::Display for Harm {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (osd, pgs) = (self.osd, count(self.pgs.len(), "PG"));
        match (self.dry_run, self.pgs.is_empty()) {
            (true, true) => return write!(f, "Giving up osd.{osd} would lose nothing"),
            (false, true) => return write!(f, "Gave up osd.{osd}; nothing was lost"),
            (true, false) => write!(f, "Giving up osd.{osd} may lose writes in {pgs}")?,
            (false, false) => write!(f, "Gave up osd.{osd}; writes may be lost in {pgs}")?,
        }
        if self.volumes.is_empty() {
            return write!(f, ", which hold no volume");
        }
        let more = if self.more_volumes { " and more" } else { "" };
        write!(f, ", so these volumes need a check or a restore: {}{more}", self.volumes.join(", "))
    }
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
    use cuttle_client::proto as v1;

    use super::*;

    #[test]
    fn a_weight_is_a_factor_unless_it_has_a_unit() {
        assert_eq!(parse_weight("0.5").unwrap(), Weight::Factor(0.5));
        assert_eq!(parse_weight("2Mi").unwrap(), Weight::Bytes(2 << 20));
        for bad in ["", "-1", "NaN", "inf", "1024", "much"] {
            assert!(parse_weight(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn the_tree_skips_the_levels_that_an_osd_lacks() {
        let osd = |id, place: &[(&str, &str)]| {
            let location =
                place.iter().map(|&(level, name)| v1::Bucket { level: level.into(), name: name.into() });
            let osd = v1::Osd {
                location: location.collect(),
                class: "ssd".into(),
                weight: 1024,
                ..Default::default()
            };
            Osd::from(v1::OsdStatus { id, osd: Some(osd), ..Default::default() })
        };
        let zoned = [("host", "b"), ("zone", "z")];
        let osds = [osd(0, &[("host", "a")]), osd(1, &zoned), osd(2, &zoned)];
        let table = Bucket::new("root", "cluster", osds.iter().collect(), &Level::ALL[1..]).table();
        let expected = [
            "cluster                3 GiB   0%",
            "├─ host a              1 GiB   0%",
            "│  └─ osd.0 (ssd)      1 GiB   0%  down",
            "└─ zone z              2 GiB   0%",
            "   └─ host b           2 GiB   0%",
            "      ├─ osd.1 (ssd)   1 GiB   0%  down",
            "      └─ osd.2 (ssd)   1 GiB   0%  down",
        ];
        assert_eq!(table.lines().skip(1).collect::<Vec<_>>(), expected);
    }
}
