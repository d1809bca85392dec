//! Keeps the operator connected to the cluster that the key Secret describes, and its views fresh.

use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cuttle_block::Volumes;
use cuttle_client::{Client, Config};
use cuttle_fs::Filesystems;
use cuttle_transport::{Identity, Role};
use futures::StreamExt;
use futures::stream::BoxStream;
use k8s_openapi::api::core::v1::Secret;
use kube::runtime::reflector::{ObjectRef, Store};
use tokio::time::{sleep, timeout};

use super::view::{self, Patience};
use super::{Shared, Tenants, Usage};
use crate::api::conditions::Verdict;
use crate::keys::{self, Keys};
use crate::kubernetes::Change;

const RETRY: Duration = Duration::from_secs(1);
const STATUS_PERIOD: Duration = Duration::from_secs(2);
const USAGE_PERIOD: Duration = Duration::from_secs(5);
/// The operator's own certificate is issued again this often, long before it ends.
const CREDENTIALS_PERIOD: Duration = Duration::from_secs(30 * 24 * 3600);

pub async fn follow(
    shared: &Shared,
    secrets: Store<Secret>,
    mut changes: BoxStream<'static, Change<Secret>>,
    namespace: &str,
    folder: &Path,
) -> Infallible {
    let current = || secrets.get(&ObjectRef::new(keys::SECRET).within(namespace));
    let mut secret = current();
    loop {
        // Keys that were deleted still work, and volumes should not wait for their backup.
        let replaced = async {
            while changes.next().await.is_some() {
                let new = current().filter(|new| secret.as_ref().is_none_or(|old| old.data != new.data));
                if new.is_some() {
                    return new;
                }
            }
            std::future::pending().await
        };
        let serve = async {
            let Err(problem) = serve(shared, secret.as_deref(), namespace, folder).await;
            shared.see(Err(problem));
            sleep(RETRY).await;
        };
        let new = tokio::select! {
            new = replaced => new,
            _ = timeout(CREDENTIALS_PERIOD, serve) => None,
        };
        shared.connection.send_replace(None);
        if new.is_some() {
            // The last view may be of another cluster, whose pools must not be taken for this one's.
            shared.see(Err(Verdict::no("Starting", "connecting to the monitors")));
        }
        secret = new.or(secret);
    }
}

async fn serve(
    shared: &Shared,
    secret: Option<&Secret>,
    namespace: &str,
    folder: &Path,
) -> Result<Infallible, Verdict> {
    let keys = Keys::from_secret(secret.ok_or_else(super::no_cluster)?);
    let keys = keys.map_err(|error| Verdict::no("KeysDamaged", error))?;
    let config = write_credentials(&keys, namespace, folder)
        .map_err(|error| Verdict::no("CertificateFailed", error))?;
    let client = loop {
        match Client::connect(&config).await {
            Ok(client) => break client,
            Err(error) => shared.see(Err(silence(&error))),
        }
        sleep(RETRY).await;
    };
    let volumes = Volumes::new(client.clone());
    shared.connection.send_replace(Some(Tenants::new(client.clone())));
    Ok(tokio::join!(watch_status(shared, &client), watch_usage(shared, &volumes), purge(&volumes)).0)
}

fn write_credentials(keys: &Keys, namespace: &str, folder: &Path) -> anyhow::Result<Config> {
    let config = keys.config(namespace, folder);
    keys.authority.issue(&Identity::new(Role::Admin, "operator"))?.save(folder)?;
    config.save(folder.join("config.yaml"))?;
    Ok(config)
}

async fn watch_status(shared: &Shared, client: &Client) -> Infallible {
    let mut patience = Patience::default();
    loop {
        let view = view::look(client).await.map(|view| patience.soften(view, Instant::now()));
        shared.see(view.map(Arc::new).map_err(|error| silence(&error)));
        timeout(STATUS_PERIOD, shared.refresh.notified()).await.ok();
    }
}

async fn watch_usage(shared: &Shared, volumes: &Volumes) -> Infallible {
    let filesystems = Filesystems::new(volumes.client().clone());
    loop {
        if let (Ok(volumes), Ok(filesystems)) = (volumes.list().await, filesystems.list().await) {
            let volumes = volumes.into_iter().map(|volume| (volume.name, volume.pool, volume.usage));
            let all =
                volumes.chain(filesystems.into_iter().map(|volume| (volume.name, volume.pool, volume.usage)));
            shared.usage.send_if_modified(|known| {
                // A count that lacks some PGs is too low, so the last whole one stands.
                let new = all.map(|(name, pool, counted)| match known.get(&name) {
                    Some(last) if counted.is_none_or(|counted| !counted.complete) => (name, last.clone()),
                    _ => (name, Usage::new(pool, counted.unwrap_or_default())),
                });
                let new = new.collect();
                std::mem::replace(known, new) != *known
            });
        }
        sleep(USAGE_PERIOD).await;
    }
}

/// Finishes the deletes that were interrupted, or that wait for OSDs.
async fn purge(volumes: &Volumes) -> Infallible {
    loop {
        if let Some(error) = volumes.purge().await.err().filter(|error| !error.is_transient()) {
            tracing::warn!("{error}");
        }
        sleep(USAGE_PERIOD).await;
    }
}

/// The cause differs from one try to the next, so it goes to the log and not into statuses.
fn silence(error: &dyn std::error::Error) -> Verdict {
    tracing::debug!("{error}");
    Verdict::no("NoQuorum", "the monitors do not answer with a quorum; see `kubectl describe storagecluster`")
}
