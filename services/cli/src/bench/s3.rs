//! `cuttle bench s3`, for any S3 endpoint. Every byte and every listed key that comes back is checked, and no
//! request is repeated: the first failure ends the run.

mod connection;
mod noise;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context as _, ensure};
use clap::{Args, ValueEnum, value_parser};
use cuttle_model::parse_size;
use futures::future::join_all;
use futures::{StreamExt, stream};
use http_body_util::BodyExt;
use hyper::{Method, StatusCode};
use serde::Serialize;
use tokio::time::timeout;

use self::connection::{Connection, Endpoint, Keys, PATIENCE, Payload, elements, encode, outcome, text};
use self::noise::Noise;
use crate::{Context, example, output};

/// Of every key, so that a bucket's other contents are left alone.
const PREFIX: &str = "cuttle-bench-";
const SECONDS: u64 = 10;
const PAGE_KEYS: u64 = 1000;
const PARTS_MAX: u64 = 10_000;
/// A prime above any count of objects, so that stepping by it visits each once.
const SCATTER: u128 = 2_654_435_761;

/// Time writes, reads and listings at any S3 endpoint, and check what comes back
#[derive(Args)]
#[command(after_help = example!("cuttle bench s3 put get --size 16Mi --connections 8"))]
pub struct S3 {
    /// What to time, in this order; without `put`, name the --bucket and --objects of an earlier run
    #[arg(value_name = "WORKLOAD", default_values = ["put", "get"])]
    workloads: Vec<Workload>,
    /// Of each object
    #[arg(long, default_value = "4Ki", value_parser = parse_size)]
    size: u64,
    /// Upload a larger object in parts of this size
    #[arg(long, value_name = "SIZE", default_value = "64Mi", value_parser = parse_size)]
    part_size: u64,
    /// Each has one request in flight
    #[arg(long, value_name = "COUNT", default_value = "32", value_parser = value_parser!(u16).range(1..=1000))]
    connections: u16,
    /// How long each workload lasts [default: 10, or with --objects, until each has had its turn]
    #[arg(long, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: Option<u64>,
    /// How many objects to store
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u64).range(1..=100_000_000))]
    objects: Option<u64>,
    /// Use this bucket, and leave the objects in it [default: a new one, which is deleted afterwards]
    #[arg(long, value_name = "NAME")]
    bucket: Option<String>,
    /// Such as http://127.0.0.1:7540
    #[arg(long, value_name = "URL", env = "AWS_ENDPOINT_URL")]
    endpoint: String,
    /// The region to sign for
    #[arg(long, value_name = "NAME", env = "AWS_REGION", default_value = "us-east-1")]
    region: String,
    /// The secret key is read from AWS_SECRET_ACCESS_KEY
    #[arg(long, value_name = "KEY", env = "AWS_ACCESS_KEY_ID")]
    access_key: String,
}

#[derive(Clone, Copy, Eq, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Workload {
    /// Store new objects
    Put,
    /// Read whole objects, in a scattered order
    Get,
    /// List pages of 1,000 keys, from scattered places
    List,
}

#[derive(Serialize)]
struct Figure {
    workload: Workload,
    /// Objects, or pages.
    count: u64,
    per_second: f64,
    mib_per_second: f64,
    median_ms: f64,
    p99_ms: f64,
}

struct Run<'a> {
    options: &'a S3,
    endpoint: Endpoint,
    /// The bucket's path.
    bucket: String,
    noise: Noise,
    /// Objects from 0 up to this have been sent.
    objects: Cell<u64>,
}

impl S3 {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let secret_key = std::env::var("AWS_SECRET_ACCESS_KEY").ok();
        let secret_key = secret_key.context("there is no secret key; set AWS_SECRET_ACCESS_KEY")?;
        let keys = Keys { access_key: self.access_key.clone(), secret_key, region: self.region.clone() };
        let is_stocked = self.workloads[0] != Workload::Put;
        ensure!(
            !is_stocked || self.bucket.is_some() && self.objects.is_some(),
            "there is nothing to read; begin with `put`, or name the --bucket and --objects of an earlier run"
        );
        ensure!(
            self.part_size > 0 && self.size.div_ceil(self.part_size) <= PARTS_MAX,
            "an object has at most {PARTS_MAX} parts; raise --part-size"
        );
        let name = self.bucket.clone().unwrap_or_else(|| format!("{PREFIX}{:08x}", rand::random::<u32>()));
        let run = Run {
            options: &self,
            endpoint: Endpoint::new(&self.endpoint, keys)?,
            bucket: format!("/{}", encode(&name)),
            noise: Noise::new(),
            objects: Cell::new(self.objects.filter(|_| is_stocked).unwrap_or(0)),
        };

        let spinner = output::spinner(format!("Measuring on bucket {name}"));
        if !is_stocked {
            run.make_bucket().await?;
        }
        let measured = run.measure().await;
        let deleted = if self.bucket.is_none() { run.delete_bucket().await } else { Ok(()) };
        drop(spinner);
        let figures = measured?;
        deleted?;
        let row = |figure: &Figure| {
            [
                ["put", "get", "list"][figure.workload as usize].into(),
                figure.count.to_string(),
                format!("{:.1}", figure.per_second),
                format!("{:.1}", figure.mib_per_second),
                format!("{:.2}", figure.median_ms),
                format!("{:.2}", figure.p99_ms),
            ]
        };
        let titles = ["WORKLOAD", ">COUNT", ">A SECOND", ">MIB/S", ">MEDIAN MS", ">P99 MS"];
        context.print(&figures, || output::table(titles, figures.iter().map(row)))
    }
}

impl Run<'_> {
    async fn measure(&self) -> anyhow::Result<Vec<Figure>> {
        let S3 { size, part_size, connections, seconds, objects, .. } = *self.options;
        let time = seconds.or(objects.is_none().then_some(SECONDS)).map(Duration::from_secs);
        let unless_timed = |count| if time.is_some() { u64::MAX } else { count };
        let mut figures = Vec::new();
        for &workload in &self.options.workloads {
            let (began, stored) = (Instant::now(), self.objects.get());
            let mut waits = match workload {
                Workload::Put => {
                    // The parts of one object keep every connection busy.
                    let at_once = if size > part_size { 1 } else { connections };
                    let put = async |connection: &mut Connection<'_>, turn| self.put(connection, turn).await;
                    self.share(at_once, objects.unwrap_or(u64::MAX), time, put).await?
                }
                Workload::Get => {
                    let get = async |connection: &mut Connection<'_>, turn| {
                        self.get(connection, scatter(turn, stored)).await
                    };
                    self.share(connections, unless_timed(stored), time, get).await?
                }
                Workload::List => {
                    let length = PAGE_KEYS.min(stored);
                    let list = async |connection: &mut Connection<'_>, turn| {
                        let first = scatter(turn, stored - length + 1);
                        self.list(connection, first..first + length).await
                    };
                    self.share(connections, unless_timed(stored.div_ceil(PAGE_KEYS)), time, list).await?
                }
            };
            let per_second = waits.len() as f64 / began.elapsed().as_secs_f64();
            let bytes = if workload == Workload::List { 0 } else { size };
            waits.sort();
            let quantile = |share: f64| waits[(waits.len() as f64 * share) as usize].as_secs_f64() * 1e3;
            figures.push(Figure {
                workload,
                count: waits.len() as u64,
                per_second,
                mib_per_second: per_second * bytes as f64 / f64::from(1 << 20),
                median_ms: quantile(0.5),
                p99_ms: quantile(0.99),
            });
        }
        Ok(figures)
    }

    /// Deals the turns from 0 on to connections, until `turns` or `time` run out, but the first in any case.
    /// Returns how long each took. No request is left in flight, even after a failure.
    async fn share(
        &self,
        connections: u16,
        turns: u64,
        time: Option<Duration>,
        work: impl AsyncFn(&mut Connection<'_>, u64) -> anyhow::Result<()>,
    ) -> anyhow::Result<Vec<Duration>> {
        let (began, next, waits) = (Instant::now(), Cell::new(0), RefCell::new(Vec::new()));
        let worker = async |_| {
            let mut connection = self.endpoint.connection();
            while next.get() < turns && (next.get() == 0 || time.is_none_or(|time| began.elapsed() < time)) {
                let (turn, asked) = (next.replace(next.get() + 1), Instant::now());
                work(&mut connection, turn).await.inspect_err(|_| next.set(turns))?;
                waits.borrow_mut().push(asked.elapsed());
            }
            anyhow::Ok(())
        };
        join_all((0..connections).map(worker)).await.into_iter().collect::<anyhow::Result<()>>()?;
        Ok(waits.into_inner())
    }

    fn path(&self, object: u64) -> String {
        format!("{}/{}", self.bucket, key(object))
    }

    fn payload(&self, object: u64, range: Range<u64>) -> Payload {
        Payload(range.end - range.start, stream::iter(self.noise.pieces(object, range)).boxed())
    }

    async fn put(&self, connection: &mut Connection<'_>, object: u64) -> anyhow::Result<()> {
        let (path, size) = (self.path(object), self.options.size);
        self.objects.set(self.objects.get().max(object + 1));
        if size <= self.options.part_size {
            return connection.call(Method::PUT, &path, self.payload(object, 0..size)).await.map(drop);
        }
        let answer =
            text(connection.call(Method::POST, &format!("{path}?uploads="), String::new()).await?).await?;
        let id = elements(&answer, "UploadId").next().context("the server named no upload; is it S3?")?;
        let upload = format!("uploadId={}", encode(id));
        let (parts, path) = (self.put_parts(object, &upload).await, format!("{path}?{upload}"));
        if parts.is_err() {
            connection.call(Method::DELETE, &path, String::new()).await.ok();
        }
        let list = format!("<CompleteMultipartUpload>{}</CompleteMultipartUpload>", parts?);
        outcome(connection.call(Method::POST, &path, list).await?).await.map(drop)
    }

    /// Returns their list, in XML.
    async fn put_parts(&self, object: u64, upload: &str) -> anyhow::Result<String> {
        let (S3 { size, part_size, connections, .. }, parts) = (self.options, RefCell::new(BTreeMap::new()));
        let put = async |connection: &mut Connection<'_>, turn: u64| {
            let (number, start) = (turn + 1, turn * part_size);
            let target = format!("{}?partNumber={number}&{upload}", self.path(object));
            let payload = self.payload(object, start..start + (size - start).min(*part_size));
            let answer = connection.call(Method::PUT, &target, payload).await?;
            let etag =
                answer.headers().get("etag").context("a part got no ETag; is the server S3?")?.to_str()?;
            let part = format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>");
            parts.borrow_mut().insert(number, part);
            Ok(())
        };
        self.share(*connections, size.div_ceil(*part_size), None, put).await?;
        Ok(parts.into_inner().into_values().collect())
    }

    async fn get(&self, connection: &mut Connection<'_>, object: u64) -> anyhow::Result<()> {
        let (path, size, mut offset) = (self.path(object), self.options.size, 0);
        let mut body = connection.call(Method::GET, &path, String::new()).await?.into_body();
        let broke = || format!("{path} broke off; see the server's log");
        while let Some(frame) = timeout(PATIENCE, body.frame()).await.with_context(broke)? {
            let data = frame.with_context(broke)?.into_data().unwrap_or_default();
            ensure!(self.noise.holds(object, offset, &data), "{path} came back changed, after byte {offset}");
            offset += data.len() as u64;
        }
        ensure!(
            offset == size,
            "{path} has {offset} bytes, not {size}; give the --size that it was put with"
        );
        Ok(())
    }

    async fn list(&self, connection: &mut Connection<'_>, objects: Range<u64>) -> anyhow::Result<()> {
        let after = objects.start.checked_sub(1).map_or(PREFIX.into(), key);
        let target = format!(
            "{}?list-type=2&max-keys={}&prefix={PREFIX}&start-after={after}",
            self.bucket,
            objects.end - objects.start
        );
        let page = text(connection.call(Method::GET, &target, String::new()).await?).await?;
        ensure!(elements(&page, "Key").eq(objects.map(key)), "the page after {after} has the wrong keys");
        Ok(())
    }

    async fn make_bucket(&self) -> anyhow::Result<()> {
        let mut connection = self.endpoint.connection();
        if connection.ask(Method::HEAD, &self.bucket, String::new().into()).await?.status() != StatusCode::OK
        {
            connection.call(Method::PUT, &self.bucket, String::new()).await?;
        }
        Ok(())
    }

    async fn delete_bucket(&self) -> anyhow::Result<()> {
        let delete = async |connection: &mut Connection<'_>, object| {
            connection.call(Method::DELETE, &self.path(object), String::new()).await.map(drop)
        };
        self.share(self.options.connections, self.objects.get(), None, delete).await?;
        self.endpoint.connection().call(Method::DELETE, &self.bucket, String::new()).await.map(drop)
    }
}

/// Keys sort as their numbers do.
fn key(object: u64) -> String {
    format!("{PREFIX}{object:010}")
}

fn scatter(turn: u64, count: u64) -> u64 {
    (u128::from(turn) * SCATTER % u128::from(count)) as u64
}
