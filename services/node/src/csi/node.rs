//! The Node service: stages each volume once, and publishes it to pods.
//!
//! Invariant: one operation runs on a volume at a time, and runs to its end even if its caller gives up,
//! so the table of staged volumes always says what the kernel has.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use cuttle_block::Volumes;
use cuttle_proto::csi;
use cuttle_proto::csi::node_server::Node;
use cuttle_proto::csi::node_service_capability::{self, Rpc, rpc};
use cuttle_transport::Health;
use futures::future::join_all;
use tokio_util::task::TaskTracker;
use tonic::{Request, Response, Status};

use super::access::{Access, required, required_path};
use super::block::StagedBlock;
use super::shared::StagedShare;
use super::staged::{Staged, Wanted, find_mount, unmount};
use super::{ATTACHMENT_KEY, Answer, Driver, cannot};
use crate::keeper::link::{Link, Mount};
use crate::keeper::protocol::MOUNTS_MAX;

/// How long a stopping plugin waits for the operations that it has begun.
const FINISH_TIME_MAX: Duration = Duration::from_secs(20);

/// One driver's Node service. All of them share one table, as they share the keeper.
#[derive(Clone)]
pub struct NodeService {
    driver: Driver,
    shared: Arc<Shared>,
}

struct Shared {
    name: String,
    volumes: Volumes,
    keeper: Link,
    table: Mutex<Table>,
    operations: TaskTracker,
}

/// By [`Driver::key`].
#[derive(Default)]
struct Table {
    staged: BTreeMap<String, Arc<dyn Staged>>,
    busy: BTreeSet<String>,
    /// Operations that have ended, well and badly.
    ended: [u64; 2],
}

impl NodeService {
    /// Takes over the mounts that the keeper held, and gives the service of block volumes.
    pub async fn start(
        name: String,
        volumes: Volumes,
        keeper: Link,
        inherited: BTreeMap<String, Mount>,
    ) -> Self {
        let mut table = Table::default();
        for (key, mount) in inherited {
            let resumed = match key.starts_with(&Driver::Filesystem.key("")) {
                true => StagedShare::resume(volumes.client(), &keeper, mount).await.map(either),
                false => StagedBlock::resume(&volumes, &keeper, mount).await.map(either),
            };
            match resumed {
                Ok(staged) => drop(table.staged.insert(key, staged)),
                Err(error) => {
                    tracing::error!(mount = key, "cannot take over, so its pods must restart: {error}");
                    keeper.release(&key).await;
                }
            }
        }
        keeper.stay().await;
        let shared = Shared { name, volumes, keeper, table: table.into(), operations: TaskTracker::new() };
        Self { driver: Driver::Block, shared: Arc::new(shared) }
    }

    pub fn of(&self, driver: Driver) -> Self {
        Self { driver, shared: self.shared.clone() }
    }

    pub fn export(&self, health: &Health) {
        let shared = Arc::downgrade(&self.shared);
        health.export(move |metrics| {
            let Some(shared) = shared.upgrade() else { return };
            let table = shared.table();
            let family = metrics.gauge("cuttle_csi_staged_volumes", "The volumes that this node has mounted");
            for driver in [Driver::Block, Driver::Filesystem] {
                let prefix = driver.key("");
                let count = table.staged.keys().filter(|key| key.starts_with(&prefix)).count();
                family.add([("driver", driver.name())], count);
            }
            metrics.gauge("cuttle_csi_running_operations", "Operations under way").set(table.busy.len());
            metrics
                .counter("cuttle_csi_operations_total", "Operations on volumes, such as staging one")
                .add([("result", "ok")], table.ended[0])
                .add([("result", "failed")], table.ended[1]);
        });
    }

    /// Returns once the process can exit without harm to any mount. They are served until then.
    pub async fn stop(&self) {
        self.shared.operations.close();
        if tokio::time::timeout(FINISH_TIME_MAX, self.shared.operations.wait()).await.is_err() {
            tracing::warn!("stopping in the middle of an operation, which the kubelet will repeat");
        }
        self.shared.keeper.leave().await;
        let staged: Vec<_> = {
            let table = self.shared.table();
            table.staged.values().cloned().collect()
        };
        join_all(staged.iter().map(|staged| staged.hand_over(&self.shared.keeper))).await;
    }

    async fn operate<T, F>(
        &self,
        volume: &str,
        operation: impl FnOnce(Arc<Shared>, String) -> F,
    ) -> Result<T, Status>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Status>> + Send + 'static,
    {
        if self.shared.operations.is_closed() {
            return Err(Status::unavailable("the plugin is restarting"));
        }
        let key = self.driver.key(volume);
        if !self.shared.table().busy.insert(key.clone()) {
            return Err(Status::aborted(format!(
                "an operation on volume {volume:?} is under way; if it does not end, see `cuttle status`"
            )));
        }
        let (node, running) = (self.shared.clone(), operation(self.shared.clone(), key.clone()));
        let task = self.shared.operations.spawn(async move {
            let result =
                running.await.inspect_err(|failure| tracing::warn!(mount = key, "{}", failure.message()));
            let mut table = node.table();
            table.busy.remove(&key);
            table.ended[usize::from(result.is_err())] += 1;
            result
        });
        task.await.map_err(|error| Status::internal(error.to_string()))?
    }
}

impl Shared {
    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn find(&self, key: &str) -> Option<Arc<dyn Staged>> {
        self.table().staged.get(key).cloned()
    }

    async fn stage(&self, key: &str, wanted: &Wanted) -> Result<Arc<dyn Staged>, Status> {
        if let Some(staged) = self.find(key) {
            if staged.fulfils(wanted)? {
                return Ok(staged);
            }
            // A late call must not take a volume from the attachment that replaced its own.
            if let Some(id) = wanted.attachment {
                let info = self.volumes.find(&wanted.volume).await.map_err(super::status)?;
                if !info.is_some_and(|info| info.attachments.iter().any(|held| held.id == id)) {
                    return Err(Status::failed_precondition(
                        "the attachment is gone; attach the volume again",
                    ));
                }
            }
            self.remove(key, &*staged).await?;
        }
        if self.table().staged.len() >= MOUNTS_MAX {
            return Err(Status::resource_exhausted(format!("a node takes at most {MOUNTS_MAX} volumes")));
        }
        self.clear(&wanted.staging).await?;
        let staged = match wanted.attachment {
            Some(id) => either(StagedBlock::create(&self.volumes, &self.keeper, wanted, id).await?),
            None => {
                either(StagedShare::create(self.volumes.client(), &self.keeper, &self.name, wanted).await?)
            }
        };
        self.table().staged.insert(key.into(), staged.clone());
        tracing::info!(mount = key, "staged");
        Ok(staged)
    }

    async fn unstage(&self, key: &str, staging: &Path) -> Result<(), Status> {
        match self.find(key).filter(|staged| staged.is_at(staging)) {
            Some(staged) => self.remove(key, &*staged).await,
            None => self.clear(staging).await,
        }
    }

    async fn remove(&self, key: &str, staged: &dyn Staged) -> Result<(), Status> {
        staged.remove(&self.keeper).await?;
        self.table().staged.remove(key);
        tracing::info!(mount = key, "unstaged");
        Ok(())
    }

    /// Removes a dead mount, such as one that lost both its plugin and its keeper.
    async fn clear(&self, staging: &Path) -> Result<(), Status> {
        if self.table().staged.values().any(|staged| staged.is_at(staging)) {
            return Err(Status::already_exists(format!("another volume is staged at {}", staging.display())));
        }
        unmount(staging).await
    }
}

#[tonic::async_trait]
impl Node for NodeService {
    async fn node_stage_volume(
        &self,
        request: Request<csi::NodeStageVolumeRequest>,
    ) -> Answer<csi::NodeStageVolumeResponse> {
        let request = request.into_inner();
        let wanted = wanted(
            self.driver,
            &request.volume_id,
            &request.staging_target_path,
            request.volume_capability.as_ref(),
            &request.publish_context,
        )?;
        self.operate(
            &request.volume_id,
            |node, key| async move { node.stage(&key, &wanted).await.map(drop) },
        )
        .await?;
        Ok(Response::new(csi::NodeStageVolumeResponse {}))
    }

    async fn node_unstage_volume(
        &self,
        request: Request<csi::NodeUnstageVolumeRequest>,
    ) -> Answer<csi::NodeUnstageVolumeResponse> {
        let request = request.into_inner();
        let volume = required(&request.volume_id, "volume id")?;
        let staging = required_path(&request.staging_target_path, "staging path")?;
        self.operate(volume, |node, key| async move { node.unstage(&key, &staging).await }).await?;
        Ok(Response::new(csi::NodeUnstageVolumeResponse {}))
    }

    async fn node_publish_volume(
        &self,
        request: Request<csi::NodePublishVolumeRequest>,
    ) -> Answer<csi::NodePublishVolumeResponse> {
        let request = request.into_inner();
        let target = required_path(&request.target_path, "target path")?;
        let wanted = wanted(
            self.driver,
            &request.volume_id,
            &request.staging_target_path,
            request.volume_capability.as_ref(),
            &request.publish_context,
        )?;
        let access =
            Access { read_only: wanted.access.read_only || request.readonly, ..wanted.access.clone() };
        // The kubelet stages a volume once, and does not notice when its mount dies.
        let publish = |node: Arc<Shared>, key: String| async move {
            node.stage(&key, &wanted).await?.publish(&node.keeper, &target, &access).await
        };
        self.operate(&request.volume_id, publish).await?;
        Ok(Response::new(csi::NodePublishVolumeResponse {}))
    }

    async fn node_unpublish_volume(
        &self,
        request: Request<csi::NodeUnpublishVolumeRequest>,
    ) -> Answer<csi::NodeUnpublishVolumeResponse> {
        let request = request.into_inner();
        let volume = required(&request.volume_id, "volume id")?;
        let target = required_path(&request.target_path, "target path")?;
        self.operate(volume, |_, _| unpublish(target)).await?;
        Ok(Response::new(csi::NodeUnpublishVolumeResponse {}))
    }

    async fn node_get_volume_stats(
        &self,
        request: Request<csi::NodeGetVolumeStatsRequest>,
    ) -> Answer<csi::NodeGetVolumeStatsResponse> {
        let request = request.into_inner();
        let volume = required(&request.volume_id, "volume id")?;
        let path = PathBuf::from(required(&request.volume_path, "volume path")?);
        let usage = match (self.shared.find(&self.driver.key(volume)), find_mount(&path)?) {
            (Some(staged), Some(found)) if staged.is_shown_by(&found)? => staged.usage().await?,
            _ => {
                return Err(Status::not_found(format!(
                    "volume {volume:?} is not mounted at {}",
                    path.display()
                )));
            }
        };
        Ok(Response::new(csi::NodeGetVolumeStatsResponse { usage }))
    }

    async fn node_expand_volume(
        &self,
        request: Request<csi::NodeExpandVolumeRequest>,
    ) -> Answer<csi::NodeExpandVolumeResponse> {
        let request = request.into_inner();
        let volume = required(&request.volume_id, "volume id")?.to_owned();
        required(&request.volume_path, "volume path")?;
        let bytes = request.capacity_range.unwrap_or_default().required_bytes.max(0).unsigned_abs();
        let expand = |node: Arc<Shared>, key: String| async move {
            let absent = || Status::not_found(format!("volume {volume:?} is not staged on this node"));
            node.find(&key).ok_or_else(absent)?.expand(&node.keeper, bytes).await
        };
        let capacity_bytes = self.operate(&request.volume_id, expand).await? as i64;
        Ok(Response::new(csi::NodeExpandVolumeResponse { capacity_bytes }))
    }

    async fn node_get_capabilities(
        &self,
        _: Request<csi::NodeGetCapabilitiesRequest>,
    ) -> Answer<csi::NodeGetCapabilitiesResponse> {
        let supported = [
            rpc::Type::StageUnstageVolume,
            rpc::Type::GetVolumeStats,
            rpc::Type::ExpandVolume,
            rpc::Type::SingleNodeMultiWriter,
        ];
        // ext4 and xfs need a walk to change group, and the kubelet has one.
        let group = (self.driver == Driver::Filesystem).then_some(rpc::Type::VolumeMountGroup);
        let capabilities = supported.into_iter().chain(group).map(|kind| csi::NodeServiceCapability {
            r#type: Some(node_service_capability::Type::Rpc(Rpc { r#type: kind.into() })),
        });
        Ok(Response::new(csi::NodeGetCapabilitiesResponse { capabilities: capabilities.collect() }))
    }

    async fn node_get_info(&self, _: Request<csi::NodeGetInfoRequest>) -> Answer<csi::NodeGetInfoResponse> {
        Ok(Response::new(csi::NodeGetInfoResponse {
            node_id: self.shared.name.clone(),
            max_volumes_per_node: MOUNTS_MAX as i64,
        }))
    }
}

fn either(staged: impl Staged + 'static) -> Arc<dyn Staged> {
    Arc::new(staged)
}

fn wanted(
    driver: Driver,
    volume: &str,
    staging: &str,
    capability: Option<&csi::VolumeCapability>,
    context: &HashMap<String, String>,
) -> Result<Wanted, Status> {
    let volume = required(volume, "volume id")?.to_owned();
    let (access, staging) = (Access::parse(driver, capability)?, required_path(staging, "staging path")?);
    let attachment =
        context.get(ATTACHMENT_KEY).filter(|_| driver == Driver::Block).and_then(|id| id.parse().ok());
    if driver == Driver::Block && attachment.is_none() {
        return Err(Status::invalid_argument(
            "the request names no attachment; attach the volume to this node first",
        ));
    }
    Ok(Wanted { volume, attachment, staging, access })
}

async fn unpublish(target: PathBuf) -> Result<(), Status> {
    unmount(&target).await?;
    let removed = match fs::remove_dir(&target) {
        Err(error) if error.kind() == ErrorKind::NotADirectory => fs::remove_file(&target),
        removed => removed,
    };
    match removed {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            Err(cannot(format_args!("remove {}", target.display()))(error))
        }
        _ => Ok(()),
    }
}
