//! `cuttle bench drive`. Each run makes users of its own, and deletes them with their files.

use std::io;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use clap::{Args, value_parser};
use cuttle_accounts::{Accounts, Actor, UserSettings, generate_password};
use cuttle_cfsrpc::client::{Client, ClientError, Connection, Endpoint, Put, Source};
use cuttle_cfsrpc::message::Arguments;
use cuttle_cfsrpc::wire::Operation;
use cuttle_drive::DrivePath;
use cuttle_model::parse_size;
use futures::future::{join_all, try_join_all};
use rand::RngCore;
use serde::Serialize;

use crate::context::block_on;
use crate::drive::Account;
use crate::{Context, example, output};

/// What each browsing user's folder holds, and how often they list it.
const FILES: usize = 10;
const SMALL_BYTES: u64 = 4096;
const LISTING_PERIOD: Duration = Duration::from_secs(1);
/// What uploads repeat.
const NOISE_BYTES: usize = 1 << 20;

/// Time uploads over CFSRPC, and listings beside them, with a user for each connection
#[derive(Args)]
#[command(after_help = example!("cuttle bench drive --uploaders 32 --browsers 480"))]
pub struct Drive {
    /// Users who each upload one file
    #[arg(long, value_name = "COUNT", default_value = "8", value_parser = value_parser!(u16).range(1..=1000))]
    uploaders: u16,
    /// Users who meanwhile list a folder of 10 files, once a second
    #[arg(long, value_name = "COUNT", default_value = "8", value_parser = value_parser!(u16).range(..=3000))]
    browsers: u16,
    /// Of each upload
    #[arg(long, default_value = "64Mi", value_parser = parse_size)]
    size: u64,
    #[command(flatten)]
    account: Account,
}

#[derive(Serialize)]
struct Figures {
    /// Until all have signed in, which they try at once.
    sign_in_seconds: f64,
    mib_per_second: f64,
    /// When the first and the last upload ended.
    first_seconds: f64,
    last_seconds: f64,
    listings: usize,
    listing_median_ms: Option<f64>,
    listing_p99_ms: Option<f64>,
}

struct Noise<'a>(&'a [u8]);

impl Source for Noise<'_> {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (mut at, mut rest) = ((offset % NOISE_BYTES as u64) as usize, buffer);
        while !rest.is_empty() {
            let (part, after) = rest.split_at_mut(rest.len().min(NOISE_BYTES - at));
            part.copy_from_slice(&self.0[at..][..part.len()]);
            (at, rest) = (0, after);
        }
        Ok(())
    }
}

impl Drive {
    pub async fn run(self, context: &Context, client: &cuttle_client::Client) -> anyhow::Result<()> {
        let (accounts, password, run) =
            (Accounts::new(client.clone()), generate_password(), rand::random::<u32>());
        let names: Vec<_> =
            (0..self.uploaders + self.browsers).map(|index| format!("bench-{run:x}-{index}")).collect();
        let (mut settings, mut users) = (UserSettings::default(), Vec::new());
        settings.password = Some(password.clone());
        let spinner = output::spinner(format!("Measuring with {}", output::count(names.len(), "user")));
        let measured = async {
            for name in &names {
                users.push(accounts.create_user(Actor::Certificate, name, &settings).await?.id);
            }
            self.measure(&names, &password).await
        };
        let measured = measured.await;
        for user in users {
            accounts.delete_user(Actor::Certificate, user).await?;
        }
        drop(spinner);
        let figures = measured?;
        let milliseconds = |value: Option<f64>| value.map_or("none".into(), |value| format!("{value:.1} ms"));
        context.print(&figures, || {
            output::fields([
                ("All signed in after", format!("{:.1} s", figures.sign_in_seconds)),
                ("Uploads", format!("{:.0} MiB/s", figures.mib_per_second)),
                (
                    "They ended after",
                    format!("{:.1} to {:.1} s", figures.first_seconds, figures.last_seconds),
                ),
                ("Listing, median", milliseconds(figures.listing_median_ms)),
                ("Listing, p99", milliseconds(figures.listing_p99_ms)),
            ])
        })
    }

    async fn measure(&self, names: &[String], password: &str) -> anyhow::Result<Figures> {
        let account = self.account.completed().0;
        let (site, began) = (account.site()?, Instant::now());
        let addresses: Vec<_> = account.address.iter().flat_map(|all| all.split(',')).collect();
        let sign_in = async |(index, name): (usize, &String)| {
            let token = site.login(name, password).await?;
            site.endpoint(addresses.get(index % addresses.len().max(1)).copied(), token).await
        };
        let mut uploaders = try_join_all(names.iter().enumerate().map(sign_in)).await?;
        let sign_in_seconds = began.elapsed().as_secs_f64();
        let browsers = uploaders.split_off(self.uploaders.into());
        let mut noise = vec![0; NOISE_BYTES];
        rand::rng().fill_bytes(&mut noise);
        let mut uploaders =
            try_join_all(uploaders.iter().map(|endpoint| prepare(endpoint, 1, &noise))).await?;
        let mut stocked =
            try_join_all(browsers.iter().map(|endpoint| prepare(endpoint, FILES, &noise))).await?;

        // On a thread of their own, so that a listing does not wait for this program's uploads.
        let (stop, (ready, is_ready)) =
            (tokio_util::sync::CancellationToken::new(), tokio::sync::oneshot::channel());
        let stopped = stop.clone();
        let browsing = tokio::task::spawn_blocking(move || {
            block_on(async {
                let connections =
                    try_join_all(browsers.iter().map(|endpoint| Connection::mount(endpoint, 0))).await?;
                ready.send(()).ok();
                Ok(try_join_all(connections.into_iter().map(|connection| browse(connection, &stopped)))
                    .await?
                    .concat())
            })
        });
        is_ready.await.ok();
        let (began, put) = (Instant::now(), Put::new("/large".parse()?, self.size, "large"));
        let upload =
            async |client: &mut Client| client.put(&put, &mut Noise(&noise)).await.map(|_| began.elapsed());
        let uploaded = try_join_all(uploaders.iter_mut().map(upload)).await;
        stop.cancel();
        let (mut waits, ends) = (browsing.await??, uploaded?);
        if let retries @ 1.. = uploaders.iter().chain(&stocked).map(Client::retries).sum::<u64>() {
            return Err(anyhow!("{retries} requests failed and were repeated; see the gateways' logs"));
        }
        let mut bin = Arguments::default();
        bin.bin = true;
        for client in &mut uploaders {
            client.call(Operation::Delete, &Arguments::of(&put.path)).await?;
            client.call(Operation::Delete, &bin).await?;
        }
        join_all(uploaders.into_iter().chain(stocked.drain(..)).map(Client::unmount)).await;

        waits.sort();
        let quantile = |share: f64| {
            waits.get((waits.len() as f64 * share) as usize).map(|wait| wait.as_secs_f64() * 1e3)
        };
        let [first_seconds, last_seconds] =
            [ends.iter().min(), ends.iter().max()].map(|end| end.map_or(0.0, Duration::as_secs_f64));
        Ok(Figures {
            sign_in_seconds,
            mib_per_second: self.size as f64 * ends.len() as f64 / f64::from(1 << 20) / last_seconds,
            first_seconds,
            last_seconds,
            listings: waits.len(),
            listing_median_ms: quantile(0.5),
            listing_p99_ms: quantile(0.99),
        })
    }
}

/// Connects, and stores some small files.
async fn prepare(endpoint: &Endpoint, files: usize, noise: &[u8]) -> anyhow::Result<Client> {
    let mut client = Client::new(endpoint.clone());
    for index in 0..files {
        let path = DrivePath::ROOT.join(&format!("small-{index}"))?;
        client.put(&Put::new(path, SMALL_BYTES, "small"), &mut Noise(noise)).await?;
    }
    Ok(client)
}

/// Returns how long each listing took.
async fn browse(
    mut connection: Connection,
    stop: &tokio_util::sync::CancellationToken,
) -> Result<Vec<Duration>, ClientError> {
    let (mut waits, mut pause) = (Vec::new(), LISTING_PERIOD.mul_f64(rand::random()));
    while stop.run_until_cancelled(tokio::time::sleep(pause)).await.is_some() {
        let began = Instant::now();
        connection.call(Operation::Opendir, &Arguments::default()).await?;
        waits.push(began.elapsed());
        pause = LISTING_PERIOD.saturating_sub(began.elapsed());
    }
    Ok(waits)
}
