//! `cuttle-operator`: runs Cuttle on Kubernetes.
//!
//! Each controller observes through shared caches, plans in a pure function, applies the plan, and
//! writes a status. It keeps no state of its own, so it may be killed at any point.

mod api;
mod cluster;
mod context;
mod csi;
mod endpoint;
mod iscsi;
mod keys;
mod kubernetes;
mod lost;
mod metrics;
mod pool;
mod settings;
mod storage;
mod tenant;
#[cfg(test)]
mod testing;
mod volume;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context as _;
use aws_lc_rs::digest::SHA256;
use clap::Parser;
use cuttle_transport::Health;
use tokio::signal::unix::{SignalKind, signal};

use crate::context::Context;
use crate::kubernetes::leader::Election;
use crate::settings::Settings;

const RESIGN_TIMEOUT: Duration = Duration::from_secs(5);

/// Runs Cuttle on Kubernetes. Install it with the Helm chart.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Reconcile Cuttle's resources, and provision and attach its volumes
    Run {
        #[command(flatten)]
        settings: Box<Settings>,
        /// Where to serve /healthz, /readyz and /metrics
        #[arg(long, default_value = "0.0.0.0:7480")]
        health: SocketAddr,
        /// Where to keep an administrator's configuration, for the operator and for `cuttle`
        #[arg(long, default_value = "/run/cuttle")]
        credentials: PathBuf,
    },
    /// Write the CustomResourceDefinitions into each of these folders
    Crds {
        #[arg(required = true)]
        folders: Vec<PathBuf>,
    },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Run { settings, health, credentials } => run(*settings, health, credentials).await,
        Command::Crds { folders } => folders.iter().try_for_each(|folder| {
            api::definitions::write(folder).with_context(|| format!("cannot write to {}", folder.display()))
        }),
    };
    result.map_err(|error| eprintln!("error: {error:#}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

async fn run(settings: Settings, health: SocketAddr, credentials: PathBuf) -> anyhow::Result<()> {
    let log = tracing_subscriber::fmt().with_writer(std::io::stderr).with_ansi(false);
    let log = log.with_env_filter(settings.log_filter());
    match settings.logs_json() {
        true => log.json().flatten_event(true).init(),
        false => log.init(),
    }
    let health = Health::start(Some(health)).with_context(|| format!("cannot listen on {health}"))?;
    metrics::export(&health);
    let mut terminate = signal(SignalKind::terminate()).context("cannot handle SIGTERM")?;
    let client = kube::Client::try_default().await.context("cannot find the Kubernetes API server")?;
    let election = Election::new(&client, &settings.namespace, settings.pod.clone());

    let work = async {
        let context = &Context::start(client, settings, credentials).await;
        health.set_ready(true);
        context.storage.settled().await;
        let confirmed = election.win().await;
        tracing::info!("leading");
        metrics::lead();
        let controllers = async {
            tokio::join!(
                cluster::run(context),
                lost::run(context),
                pool::run(context),
                volume::run(context),
                csi::run(context),
                iscsi::run(context),
                tenant::run(context)
            )
        };
        tokio::select! {
            biased;
            () = election.lost(confirmed) => "no longer the leader",
            _ = controllers => "the controllers have stopped",
        }
    };
    tokio::select! {
        cause = work => anyhow::bail!(cause),
        _ = terminate.recv() => {}
    }
    if !matches!(tokio::time::timeout(RESIGN_TIMEOUT, election.resign()).await, Ok(Ok(()))) {
        tracing::warn!("could not give up the Lease; a successor takes it once this pod is gone");
    }
    Ok(())
}

/// The first `bytes` of a SHA-256 of the parts, in hex. Objects are named by it, so it never changes.
fn digest(parts: &[&str], bytes: usize) -> String {
    let hash = aws_lc_rs::digest::digest(&SHA256, parts.join("\0").as_bytes());
    hash.as_ref().iter().take(bytes).map(|byte| format!("{byte:02x}")).collect()
}
