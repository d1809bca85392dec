//! The handle from which everything else starts.

use std::sync::Arc;
use std::time::Duration;

use cuttle_model::{ClusterMap, Epoch, Namespace, PoolId};
use cuttle_transport::Transport;
use tokio::sync::watch;
use tonic::Code;

use crate::driver::Driver;
use crate::{Config, ConnectError, MonitorError, Monitors, ObjectError, Objects};

const CONNECT_PAUSE: Duration = Duration::from_millis(100);

/// A connection to a cluster. Clones are cheap, and share one connection to each OSD.
#[derive(Clone)]
pub struct Client {
    pub(crate) monitors: Monitors,
    driver: Arc<Driver>,
}

impl Client {
    /// Fetches the cluster map, or fails within seconds. From then on it reconnects by itself.
    pub async fn connect(config: &Config) -> Result<Self, ConnectError> {
        let transport = Transport::new(config)?;
        let monitors = Monitors::start(config, transport.clone());
        monitors.map_at(Epoch(1)).await?;
        Ok(Self { driver: Driver::start(transport, monitors.clone()), monitors })
    }

    /// As [`Self::connect`], but waits out an outage of the monitors, which a restart would not shorten.
    pub async fn connect_patiently(config: &Config) -> Result<Self, ConnectError> {
        loop {
            match Self::connect(config).await {
                Err(ConnectError::Monitor(error)) if error.is_transient() => {
                    tracing::warn!("waiting: {error}")
                }
                outcome => return outcome,
            }
            tokio::time::sleep(CONNECT_PAUSE).await;
        }
    }

    /// The newest map that has arrived.
    pub fn map(&self) -> Arc<ClusterMap> {
        self.monitors.map()
    }

    /// A map of this epoch or a later one.
    pub async fn map_at(&self, epoch: Epoch) -> Result<Arc<ClusterMap>, MonitorError> {
        self.monitors.map_at(epoch).await
    }

    /// Follows the map. A slow reader skips epochs.
    pub fn maps(&self) -> watch::Receiver<Arc<ClusterMap>> {
        self.monitors.maps()
    }

    pub fn monitors(&self) -> &Monitors {
        &self.monitors
    }

    /// Connects to other daemons with this client's certificate.
    pub fn transport(&self) -> &Transport {
        &self.driver.transport
    }

    /// Finds a pool in the newest map that has arrived.
    pub fn pool(&self, name: &str) -> Result<PoolId, MonitorError> {
        self.map().pool_named(name).map(|(id, _)| id).ok_or_else(|| MonitorError::Refused {
            code: Code::NotFound,
            message: format!("there is no pool {name:?}; see `cuttle pool list`"),
        })
    }

    /// The objects of one namespace. Namespace 0 is for plain objects; the others belong to volumes.
    pub fn objects(&self, pool: PoolId, namespace: Namespace) -> Objects {
        Objects::new(self.driver.clone(), pool, namespace, self.map().epoch)
    }

    /// Returns once the primary of every PG of a pool has this client's map, and has committed the writes
    /// that it took before. From then on, no generation that the map fences can read or write in the pool.
    /// `namespace` is any that the client may use. It waits out an outage.
    pub async fn barrier(&self, pool: PoolId, namespace: Namespace) -> Result<(), ObjectError> {
        let ends: Vec<_> = self.map().pgs_of(pool).map(|(id, _)| id.last()).collect();
        let objects = self.objects(pool, namespace);
        // A PG that splits meanwhile has its halves in a later epoch, so asking either of them is enough.
        let visits: Vec<_> = ends.into_iter().map(|hash| objects.list_after(hash)).collect();
        futures::future::try_join_all(visits).await.map(drop)
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").field("cluster", &self.map().cluster).finish_non_exhaustive()
    }
}
