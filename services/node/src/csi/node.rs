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
use cuttle_proto::csi::node_server::Node;
use cuttle_proto::csi::node_service_capability::{self, Rpc, rpc};
use cuttle_proto::csi::volume_usage::Unit;
use cuttle_proto::csi::{self, VolumeUsage};
use futures::future::join_all;
use tokio_util::task::TaskTracker;
use tonic::{Request, Response, Status};

use super::access::{Access, required, required_path};
use super::staged::{Staged, Wanted, find_mount, unmount};
use super::{ATTACHMENT_KEY, Answer, cannot};
use crate::keeper::link::{Link, Mount};
use crate::keeper::protocol::MOUNTS_MAX;

/// How long a stopping plugin waits for the operations that it has begun.
const FINISH_TIME_MAX: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct BlockNode(Arc<Shared>);

struct Shared {
    name: String,
    volumes: Volumes,
    keeper: Link,
    table: Mutex<Table>,
    operations: TaskTracker,
}

#[derive(Default)]
struct Table {
    staged: BTreeMap<String, Arc<Staged>>,
    busy: BTreeSet<String>,
}

impl BlockNode {
    /// Takes over the mounts that the keeper held.
    pub async fn start(
        name: String,
        volumes: Volumes,
        keeper: Link,
        inherited: BTreeMap<String, Mount>,
    ) -> Self {
        let mut table = Table::default();
        for (key, mount) in inherited {
            match Staged::resume(&volumes, &keeper, mount).await {
                Ok((volume, staged)) => drop(table.staged.insert(volume, Arc::new(staged))),
                Err(error) => {
                    tracing::error!(mount = key, "cannot take over, so its pods must restart: {error}");
                    keeper.release(&key).await;
                }
            }
        }
        keeper.stay().await;
        Self(Arc::new(Shared { name, volumes, keeper, table: table.into(), operations: TaskTracker::new() }))
    }

    /// Returns once the process can exit without harm to any mount. They are served until then.
    pub async fn stop(&self) {
        self.0.operations.close();
        if tokio::time::timeout(FINISH_TIME_MAX, self.0.operations.wait()).await.is_err() {
            tracing::warn!("stopping in the middle of an operation, which the kubelet will repeat");
        }
        self.0.keeper.leave().await;
        let staged: Vec<_> = {
            let table = self.0.table();
            table.staged.values().cloned().collect()
        };
        join_all(staged.iter().map(|staged| staged.hand_over(&self.0.keeper))).await;
    }

    async fn operate<T, F>(&self, volume: &str, operation: impl FnOnce(Arc<Shared>) -> F) -> Result<T, Status>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Status>> + Send + 'static,
    {
        if self.0.operations.is_closed() {
            return Err(Status::unavailable("the plugin is restarting"));
        }
        if !self.0.table().busy.insert(volume.into()) {
            return Err(Status::aborted(format!(
                "an operation on volume {volume:?} is under way; if it does not end, see `cuttle status`"
            )));
        }
        let (node, volume, running) = (self.0.clone(), volume.to_owned(), operation(self.0.clone()));
        let task = self.0.operations.spawn(async move {
            let result = running.await.inspect_err(|failure| tracing::warn!(volume, "{}", failure.message()));
            node.table().busy.remove(&volume);
            result
        });
        task.await.map_err(|error| Status::internal(error.to_string()))?
    }
}

impl Shared {
    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn find(&self, volume: &str) -> Option<Arc<Staged>> {
        self.table().staged.get(volume).cloned()
    }

    async fn stage(&self, wanted: &Wanted) -> Result<Arc<Staged>, Status> {
        if let Some(staged) = self.find(&wanted.volume) {
            if staged.fulfils(wanted)? {
                return Ok(staged);
            }
            // A late call must not take a volume from the attachment that replaced its own.
            let info = self.volumes.find(&wanted.volume).await.map_err(super::status)?;
            if !info.is_some_and(|info| info.attachments.iter().any(|held| held.id == wanted.attachment)) {
                return Err(Status::failed_precondition("the attachment is gone; attach the volume again"));
            }
            self.remove(&wanted.volume, &staged).await?;
        }
        if self.table().staged.len() >= MOUNTS_MAX {
            return Err(Status::resource_exhausted(format!("a node takes at most {MOUNTS_MAX} volumes")));
        }
        self.clear(&wanted.staging).await?;
        let staged = Arc::new(Staged::create(&self.volumes, &self.keeper, wanted).await?);
        self.table().staged.insert(wanted.volume.clone(), staged.clone());
        tracing::info!(volume = wanted.volume, "staged");
        Ok(staged)
    }

    async fn unstage(&self, volume: &str, staging: &Path) -> Result<(), Status> {
        match self.find(volume).filter(|staged| staged.is_at(staging)) {
            Some(staged) => self.remove(volume, &staged).await,
            None => self.clear(staging).await,
        }
    }

    async fn remove(&self, volume: &str, staged: &Staged) -> Result<(), Status> {
        staged.remove(&self.keeper).await?;
        self.table().staged.remove(volume);
        tracing::info!(volume, "unstaged");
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
impl Node for BlockNode {
    async fn node_stage_volume(
        &self,
        request: Request<csi::NodeStageVolumeRequest>,
    ) -> Answer<csi::NodeStageVolumeResponse> {
        let request = request.into_inner();
        let wanted = wanted(
            &request.volume_id,
            &request.staging_target_path,
            request.volume_capability.as_ref(),
            &request.publish_context,
        )?;
        self.operate(&request.volume_id, |node| async move { node.stage(&wanted).await.map(drop) }).await?;
        Ok(Response::new(csi::NodeStageVolumeResponse {}))
    }

    async fn node_unstage_volume(
        &self,
        request: Request<csi::NodeUnstageVolumeRequest>,
    ) -> Answer<csi::NodeUnstageVolumeResponse> {
        let request = request.into_inner();
        let volume = required(&request.volume_id, "volume id")?.to_owned();
        let staging = required_path(&request.staging_target_path, "staging path")?;
        self.operate(&request.volume_id, |node| async move { node.unstage(&volume, &staging).await }).await?;
        Ok(Response::new(csi::NodeUnstageVolumeResponse {}))
    }

    async fn node_publish_volume(
        &self,
        request: Request<csi::NodePublishVolumeRequest>,
    ) -> Answer<csi::NodePublishVolumeResponse> {
        let request = request.into_inner();
        let target = required_path(&request.target_path, "target path")?;
        let wanted = wanted(
            &request.volume_id,
            &request.staging_target_path,
            request.volume_capability.as_ref(),
            &request.publish_context,
        )?;
        let access =
            Access { read_only: wanted.access.read_only || request.readonly, ..wanted.access.clone() };
        // The kubelet stages a volume once, and does not notice when its mount dies.
        let publish = |node: Arc<Shared>| async move {
            node.stage(&wanted).await?.publish(&node.keeper, &target, &access).await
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
        self.operate(volume, |_| unpublish(target)).await?;
        Ok(Response::new(csi::NodeUnpublishVolumeResponse {}))
    }

    async fn node_get_volume_stats(
        &self,
        request: Request<csi::NodeGetVolumeStatsRequest>,
    ) -> Answer<csi::NodeGetVolumeStatsResponse> {
        let request = request.into_inner();
        let volume = required(&request.volume_id, "volume id")?;
        let path = PathBuf::from(required(&request.volume_path, "volume path")?);
        let usage = match (self.0.find(volume), find_mount(&path)?) {
            (Some(staged), Some(found)) if staged.is_shown_by(&found)? => match staged.raw_size() {
                Some(size) => {
                    vec![VolumeUsage { total: size as i64, unit: Unit::Bytes.into(), ..Default::default() }]
                }
                None => filesystem_usage(path).await.map_err(cannot("measure the filesystem"))?,
            },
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
        let expand = |node: Arc<Shared>| async move {
            let absent = || Status::not_found(format!("volume {volume:?} is not staged on this node"));
            node.find(&volume).ok_or_else(absent)?.expand(&node.keeper, bytes).await
        };
        let capacity_bytes = self.operate(&request.volume_id, expand).await? as i64;
        Ok(Response::new(csi::NodeExpandVolumeResponse { capacity_bytes }))
    }

    /// Without `VolumeMountGroup`: these filesystems need a walk to change group, and the kubelet has one.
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
        let capabilities = supported.map(|kind| csi::NodeServiceCapability {
            r#type: Some(node_service_capability::Type::Rpc(Rpc { r#type: kind.into() })),
        });
        Ok(Response::new(csi::NodeGetCapabilitiesResponse { capabilities: capabilities.into() }))
    }

    async fn node_get_info(&self, _: Request<csi::NodeGetInfoRequest>) -> Answer<csi::NodeGetInfoResponse> {
        Ok(Response::new(csi::NodeGetInfoResponse {
            node_id: self.0.name.clone(),
            max_volumes_per_node: MOUNTS_MAX as i64,
        }))
    }
}

fn wanted(
    volume: &str,
    staging: &str,
    capability: Option<&csi::VolumeCapability>,
    context: &HashMap<String, String>,
) -> Result<Wanted, Status> {
    let volume = required(volume, "volume id")?.to_owned();
    let (access, staging) = (Access::parse(capability)?, required_path(staging, "staging path")?);
    let attachment = context.get(ATTACHMENT_KEY).and_then(|id| id.parse().ok()).ok_or_else(|| {
        Status::invalid_argument("the request names no attachment; attach the volume to this node first")
    })?;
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

async fn filesystem_usage(path: PathBuf) -> std::io::Result<Vec<VolumeUsage>> {
    let counts = tokio::task::spawn_blocking(move || rustix::fs::statvfs(path)).await??;
    let usage = |unit: Unit, scale: u64, [total, free, available]: [u64; 3]| VolumeUsage {
        total: total.saturating_mul(scale) as i64,
        used: total.saturating_sub(free).saturating_mul(scale) as i64,
        available: available.saturating_mul(scale) as i64,
        unit: unit.into(),
    };
    Ok(vec![
        usage(Unit::Bytes, counts.f_frsize, [counts.f_blocks, counts.f_bfree, counts.f_bavail]),
        usage(Unit::Inodes, 1, [counts.f_files, counts.f_ffree, counts.f_favail]),
    ])
}
