//! `cuttle bench fs`. Each run works on a filesystem of its own, and deletes it.

use std::time::Instant;

use clap::{Args, value_parser};
use cuttle_client::Client;
use cuttle_fs::{Filesystem, Filesystems, NewFilesystem, NewInode, Options, ROOT};
use serde::Serialize;

use crate::{Context, example, output};

/// Time making deep paths and resolving them cold, through the filesystem client without FUSE
#[derive(Args)]
#[command(after_help = example!("cuttle bench fs --paths 1000 --depth 10"))]
pub struct Fs {
    /// How many paths to make
    #[arg(long, value_name = "COUNT", default_value = "1000", value_parser = value_parser!(u32).range(1..))]
    paths: u32,
    /// The names in each
    #[arg(long, value_name = "NAMES", default_value = "10", value_parser = value_parser!(u8).range(1..))]
    depth: u8,
    /// The pool to measure
    #[arg(long, default_value = "default")]
    pool: String,
}

#[derive(Serialize)]
struct Figure {
    workload: &'static str,
    per_second: f64,
    round_trips: u64,
}

impl Fs {
    pub async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        let Self { paths, depth, pool } = self;
        let (filesystems, name) =
            (Filesystems::new(client.clone()), format!("bench-{}", uuid::Uuid::new_v4()));
        filesystems.create(&NewFilesystem::new(&name, 1 << 30).pool(pool)).await?;
        let paths: Vec<_> =
            (0..paths).map(|index| format!("{index}{}", "/d".repeat(usize::from(depth) - 1))).collect();
        let spinner = output::spinner(format!("Measuring on filesystem {name}"));
        let measured = measure(client, &name, &paths).await;
        let deleted = filesystems.delete_later(&name).await;
        drop(spinner);
        let figures = measured?;
        deleted?;
        let row = |figure: &Figure| {
            [figure.workload.into(), format!("{:.0}", figure.per_second), figure.round_trips.to_string()]
        };
        context.print(&figures, || {
            output::table(["WORKLOAD", ">A SECOND", ">ROUND TRIPS"], figures.iter().map(row))
        })
    }
}

async fn measure(client: &Client, volume: &str, paths: &[String]) -> anyhow::Result<Vec<Figure>> {
    let workloads =
        [("mkdir", None), ("cold path, at once", Some(true)), ("cold path, name by name", Some(false))];
    let mut figures = Vec::new();
    for (workload, whole_paths) in workloads {
        let mut options = Options::new("cuttle bench");
        options.whole_paths = whole_paths.unwrap_or_default();
        let files = Filesystem::mount(client, volume, options).await?;
        let (began, mut done) = (Instant::now(), 0_u32);
        for path in paths {
            if whole_paths.is_some() {
                files.resolve(ROOT, path.as_bytes()).await?;
                done += 1;
                continue;
            }
            let mut parent = ROOT;
            for name in path.split('/') {
                parent = files.create(parent, name.as_bytes(), NewInode::directory(0o755)).await?.inode;
                done += 1;
            }
        }
        files.flush().await?;
        let per_second = f64::from(done) / began.elapsed().as_secs_f64();
        figures.push(Figure { workload, per_second, round_trips: files.counters().calls });
        files.unmount().await?;
    }
    Ok(figures)
}
