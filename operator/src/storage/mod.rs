//! The operator's way to the storage cluster: views of it, pool administration, and the CSI Controller.
//!
//! Invariant: every call has a deadline, and is safe to repeat after it has failed.

mod chores;
mod copies;
mod csi;
mod follow;
mod iscsi;
mod tenants;
mod view;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use cuttle_client::Client;
use cuttle_proto::v1;
use futures::{Stream, StreamExt};
use k8s_openapi::api::core::v1::Secret;
use tokio::sync::{Notify, watch};
use tokio_stream::wrappers::WatchStream;
use tonic::{Code, Response, Status};

pub use self::chores::Chore;
#[cfg(test)]
pub use self::copies::Copies;
pub use self::copies::{Harm, harm};
pub use self::tenants::Tenants;
#[cfg(test)]
pub use self::view::OsdView;
pub use self::view::{MonitorView, PoolSettings, PoolView, Sight, Usage, View};
use crate::api::conditions::Verdict;
use crate::kubernetes::Cache;

const CALL_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Storage(Arc<Shared>);

pub enum PoolChange {
    Create(PoolSettings),
    Update(PoolSettings),
}

#[derive(Debug, thiserror::Error)]
pub enum StorageError {
    #[error("{}", .0.message)]
    Silent(Verdict),
    #[error("the cluster did not answer within {CALL_TIMEOUT:?}; see `cuttle status`")]
    Timeout,
    #[error("{}", .0.message())]
    Refused(Status),
}

struct Shared {
    connection: watch::Sender<Option<Tenants>>,
    sight: watch::Sender<Sight>,
    /// By the volume's handle.
    usage: watch::Sender<HashMap<String, Usage>>,
    /// Asks for a new view at once.
    refresh: Notify,
}

impl Storage {
    /// Connects whenever the keys exist. The administrator's configuration goes into `folder`.
    pub fn start(secrets: &Cache<Secret>, namespace: String, folder: PathBuf) -> Self {
        let shared = Arc::new(Shared {
            connection: watch::Sender::new(None),
            sight: watch::Sender::new(Err(Verdict::no("Starting", "connecting to the monitors"))),
            usage: watch::Sender::default(),
            refresh: Notify::new(),
        });
        let (follower, store, changes) = (shared.clone(), secrets.store(), secrets.changes());
        tokio::spawn(async move { follow::follow(&follower, store, changes, &namespace, &folder).await });
        Self(shared)
    }

    /// Returns once the first try to connect has ended, so that a restart does not unsettle every status.
    pub async fn settled(&self) {
        let is_settled = |sight: &Sight| !sight.as_ref().is_err_and(|silence| silence.reason == "Starting");
        self.0.sight.subscribe().wait_for(is_settled).await.ok();
    }

    pub fn sight(&self) -> Sight {
        self.0.sight.borrow().clone()
    }

    pub fn usage(&self, handle: &str) -> Option<Usage> {
        self.0.usage.borrow().get(handle).cloned()
    }

    pub fn changes(&self) -> impl Stream<Item = ()> + use<> {
        WatchStream::new(self.0.sight.subscribe()).map(drop)
    }

    pub fn usage_changes(&self) -> impl Stream<Item = ()> + use<> {
        WatchStream::new(self.0.usage.subscribe()).map(drop)
    }

    /// Tells when a failed call is worth another try at once: the monitors are back, or a pool is new.
    pub fn offers(&self) -> impl Stream<Item = ()> + use<> {
        let mut last = None;
        WatchStream::new(self.0.sight.subscribe()).filter_map(move |sight| {
            let pools = sight.ok().map(|view| view.pools.keys().cloned().collect::<Vec<_>>());
            std::future::ready((std::mem::replace(&mut last, pools) != last).then_some(()))
        })
    }

    pub async fn change_pool(&self, name: &str, change: &PoolChange) -> Result<(), StorageError> {
        let (PoolChange::Create(settings) | PoolChange::Update(settings)) = change;
        let PoolSettings { compression, failure_domain, device_class, quota_bytes, .. } = settings.clone();
        let (replicas, erasure) = (settings.replicas().map(u32::from), settings.erasure());
        let compression = compression.map_or("", cuttle_model::Compression::name).to_owned();
        let (name, device_class, quota_bytes) =
            (name.into(), device_class.unwrap_or_default(), quota_bytes.unwrap_or(0));
        let client = &self.connection()?;
        let call = async {
            let result = if let PoolChange::Create(_) = change {
                use v1::create_pool_request::Redundancy::{Erasure, Replicas};

                let redundancy = replicas.map(Replicas).or(erasure.map(Erasure));
                let pool = v1::CreatePoolRequest {
                    name,
                    redundancy,
                    compression,
                    failure_domain,
                    device_class,
                    quota_bytes,
                    ..Default::default()
                };
                client.create_pool(pool).await.map(drop)
            } else {
                let update = v1::UpdatePoolRequest {
                    name,
                    replicas,
                    erasure,
                    compression: Some(compression),
                    failure_domain: Some(failure_domain),
                    device_class: Some(device_class),
                    quota_bytes: Some(quota_bytes),
                    ..Default::default()
                };
                client.update_pool(update).await
            };
            self.0.refresh.notify_one();
            match result {
                // The view was old, and the next one shows what is left to do.
                Err(error) if error.code() != Code::AlreadyExists => {
                    Err(Status::new(error.code(), error.to_string()))
                }
                _ => Ok(Response::new(())),
            }
        };
        finish(call).await
    }

    fn connection(&self) -> Result<Client, StorageError> {
        self.tenants().map(|tenants| tenants.client)
    }

    fn tenants(&self) -> Result<Tenants, StorageError> {
        let connection = self.0.connection.borrow().clone();
        connection.ok_or_else(|| StorageError::Silent(self.sight().err().unwrap_or_else(no_cluster)))
    }
}

impl StorageError {
    /// Whether the call had no effect, and would be refused in the same way again.
    pub fn is_final(&self) -> bool {
        use Code::{AlreadyExists, InvalidArgument, NotFound, OutOfRange, Unimplemented};

        let codes = [AlreadyExists, InvalidArgument, NotFound, OutOfRange, Unimplemented];
        matches!(self, Self::Refused(status) if codes.contains(&status.code()))
    }
}

impl Shared {
    fn see(&self, sight: Sight) {
        self.sight.send_if_modified(|last| std::mem::replace(last, sight) != *last);
    }
}

fn no_cluster() -> Verdict {
    Verdict::no("NoCluster", "no cluster has been created; apply a StorageCluster, or see its status")
}

async fn finish<T>(call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T, StorageError> {
    let result = tokio::time::timeout(CALL_TIMEOUT, call).await.map_err(|_| StorageError::Timeout)?;
    result.map(Response::into_inner).map_err(StorageError::Refused)
}
