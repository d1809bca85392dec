//! `cuttle top`: the busiest volumes and OSDs.

use std::collections::HashMap;
use std::io::IsTerminal;
use std::time::Duration;

use anyhow::ensure;
use clap::{Args, ValueEnum};
use cuttle_block::{CLAIM_LABEL, Volumes};
use cuttle_client::{Client, proto as v1};
use cuttle_fs::Filesystems;
use cuttle_model::format_size;
use serde::Serialize;

use crate::output::{self, paint, plain};
use crate::view::Cluster;
use crate::{Context, duration, example};

const INTERVAL_MIN: Duration = Duration::from_millis(500);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

/// Show the busiest volumes and OSDs; on a terminal, keep doing so until Ctrl-C
#[derive(Args)]
#[command(after_help = example!("cuttle top", "cuttle top --once --sort latency --limit 5"))]
pub struct Top {
    /// What counts as busy
    #[arg(long, value_name = "BY", default_value = "iops")]
    sort: Sort,
    /// The most rows in each table
    #[arg(long, short = 'n', value_name = "N", default_value_t = 10)]
    limit: usize,
    /// The time between two screens
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse_interval)]
    interval: Duration,
    /// Print once, as in a pipe or with -o json
    #[arg(long)]
    once: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Sort {
    Iops,
    Bytes,
    Latency,
}

#[derive(Serialize)]
struct Busiest {
    total: Traffic,
    /// Only those with traffic.
    volumes: Vec<Volume>,
    osds: Vec<Osd>,
}

#[derive(Serialize)]
struct Volume {
    name: String,
    claim: Option<String>,
    #[serde(flatten)]
    traffic: Traffic,
}

#[derive(Serialize)]
struct Osd {
    id: u32,
    host: String,
    cpu_cores: f64,
    #[serde(flatten)]
    traffic: Traffic,
}

/// Per second. Latencies are means.
#[derive(Serialize)]
struct Traffic {
    reads: f64,
    writes: f64,
    read_bytes: f64,
    written_bytes: f64,
    read_latency_seconds: Option<f64>,
    write_latency_seconds: Option<f64>,
}

impl Top {
    pub async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        if self.once || context.wants_json() || !std::io::stdout().is_terminal() {
            let busiest = self.fetch(client).await?;
            return context.print(&busiest, || describe(&busiest));
        }
        loop {
            // It is most often watched while something is wrong, so an error does not end it.
            let screen = match self.fetch(client).await {
                Ok(busiest) => describe(&busiest),
                Err(error) => paint(output::BAD, plain(&output::error_line(&error))),
            };
            output::write(&format!("{CLEAR_SCREEN}{screen}\n"))?;
            tokio::time::sleep(self.interval).await;
        }
    }

    async fn fetch(&self, client: &Client) -> anyhow::Result<Busiest> {
        let (traffic, cluster) = tokio::try_join!(client.traffic(None), Cluster::fetch(client))?;
        let blocks = Volumes::new(client.clone()).list().await?.into_iter();
        let filesystems = Filesystems::new(client.clone()).list().await?.into_iter();
        let mut names: HashMap<_, _> = (blocks.map(|it| (it.namespace.0, (it.name, it.labels))))
            .chain(filesystems.map(|it| (it.namespace.0, (it.name, it.labels))))
            .collect();
        let volumes = traffic.namespaces.iter().filter_map(|part| {
            let (name, mut labels) = names.remove(&part.namespace)?;
            Some(Volume { name, claim: labels.remove(CLAIM_LABEL), traffic: part.traffic.into() })
        });
        let osds = cluster.osds.into_iter().filter(|osd| osd.up).map(|mut osd| Osd {
            id: osd.id,
            host: osd.location.remove("host").unwrap_or_default(),
            cpu_cores: osd.cpu_cores,
            traffic: traffic.osds.get(&osd.id).copied().into(),
        });
        Ok(Busiest {
            total: traffic.total.into(),
            volumes: self.rank(volumes.collect(), |volume| &volume.traffic),
            osds: self.rank(osds.collect(), |osd| &osd.traffic),
        })
    }

    fn rank<T>(&self, mut rows: Vec<T>, traffic: fn(&T) -> &Traffic) -> Vec<T> {
        rows.sort_by(|a, b| traffic(b).measure(self.sort).total_cmp(&traffic(a).measure(self.sort)));
        rows.truncate(self.limit);
        rows
    }
}

fn describe(Busiest { total, volumes, osds }: &Busiest) -> String {
    let [reads, writes, read, written, read_time, write_time] = total.cells();
    let summary = output::fields([
        ("Reads", format!("{reads}/s, {read}/s, latency {read_time}")),
        ("Writes", format!("{writes}/s, {written}/s, latency {write_time}")),
    ]);
    let titles = |name, note| {
        [name, note, ">READS/S", ">WRITES/S", ">READ/S", ">WRITTEN/S", ">R-LATENCY", ">W-LATENCY"]
    };
    let row = |name: String, note: String, traffic: &Traffic| {
        let [a, b, c, d, e, f] = traffic.cells();
        [name, note, a, b, c, d, e, f]
    };
    let volume =
        |it: &Volume| row(it.name.clone(), it.claim.clone().unwrap_or_else(|| "-".into()), &it.traffic);
    let osd = |it: &Osd| {
        row(format!("osd.{} on {}", it.id, it.host), format!("{:.0}%", it.cpu_cores * 100.0), &it.traffic)
    };
    let volumes = match volumes.is_empty() {
        true => "No volume is being read or written.".into(),
        false => output::table(titles("VOLUME", "CLAIM"), volumes.iter().map(volume)),
    };
    format!("{summary}\n\n{volumes}\n\n{}", output::table(titles("OSD", ">CPU"), osds.iter().map(osd)))
}

impl Traffic {
    fn measure(&self, sort: Sort) -> f64 {
        match sort {
            Sort::Iops => self.reads + self.writes,
            Sort::Bytes => self.read_bytes + self.written_bytes,
            Sort::Latency => {
                self.read_latency_seconds.unwrap_or(0.0).max(self.write_latency_seconds.unwrap_or(0.0))
            }
        }
    }

    fn cells(&self) -> [String; 6] {
        let rate =
            |rate: f64| if rate > 0.0 && rate < 10.0 { format!("{rate:.1}") } else { format!("{rate:.0}") };
        let latency =
            |mean: Option<f64>| mean.map_or("-".into(), |seconds| format!("{:.2} ms", seconds * 1e3));
        [
            rate(self.reads),
            rate(self.writes),
            format_size(self.read_bytes as u64),
            format_size(self.written_bytes as u64),
            latency(self.read_latency_seconds),
            latency(self.write_latency_seconds),
        ]
    }
}

impl From<Option<v1::Traffic>> for Traffic {
    fn from(traffic: Option<v1::Traffic>) -> Self {
        let traffic = traffic.unwrap_or_default();
        Self {
            reads: traffic.reads,
            writes: traffic.writes,
            read_bytes: traffic.read_bytes,
            written_bytes: traffic.written_bytes,
            read_latency_seconds: traffic.read_latency(),
            write_latency_seconds: traffic.write_latency(),
        }
    }
}

fn parse_interval(text: &str) -> anyhow::Result<Duration> {
    let interval = duration::parse(text)?;
    ensure!(interval >= INTERVAL_MIN, "the figures do not change that often; give at least 500ms");
    Ok(interval)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_order_puts_its_own_busiest_first() {
        let rows = || {
            let many = v1::Traffic { reads: 900.0, read_bytes: 1e3, read_seconds: 0.9, ..Default::default() };
            let large =
                v1::Traffic { writes: 5.0, written_bytes: 1e9, write_seconds: 0.1, ..Default::default() };
            let slow = v1::Traffic { reads: 1.0, read_bytes: 1e4, read_seconds: 0.5, ..Default::default() };
            [("many", many), ("large", large), ("slow", slow)]
                .map(|(name, it)| (name, Traffic::from(Some(it))))
        };
        for (sort, expected) in [
            (Sort::Iops, ["many", "large"]),
            (Sort::Bytes, ["large", "slow"]),
            (Sort::Latency, ["slow", "large"]),
        ] {
            let top = Top { sort, limit: 2, interval: INTERVAL_MIN, once: true };
            let ranked = top.rank(rows().into(), |row| &row.1);
            assert_eq!(ranked.iter().map(|row| row.0).collect::<Vec<_>>(), expected);
        }
    }
}
