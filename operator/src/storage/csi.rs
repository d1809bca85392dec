//! Calls to a driver's Controller service, which runs inside the operator.

use std::collections::HashMap;

use cuttle_fs::{Filesystems, FsVolumeError};
use cuttle_proto::csi;
use cuttle_proto::csi::controller_server::Controller;
use tonic::{Request, Response, Status};

use super::{Storage, StorageError, finish};
use crate::api::Driver;

type Outcome<T> = Result<T, StorageError>;

impl Storage {
    pub async fn create_volume(
        &self,
        driver: Driver,
        request: csi::CreateVolumeRequest,
    ) -> Outcome<csi::Volume> {
        let created = finish(self.controller(driver)?.create_volume(Request::new(request))).await?;
        Ok(created.volume.expect("our own Controller service names what it creates"))
    }

    pub async fn delete_volume(&self, driver: Driver, volume_id: String) -> Outcome<()> {
        let request = Request::new(csi::DeleteVolumeRequest { volume_id });
        finish(self.controller(driver)?.delete_volume(request)).await.map(drop)
    }

    /// Gives what the node needs to open the block volume.
    pub async fn attach(
        &self,
        request: csi::ControllerPublishVolumeRequest,
    ) -> Outcome<HashMap<String, String>> {
        let controller = self.controller(Driver::Block)?;
        Ok(finish(controller.controller_publish_volume(Request::new(request))).await?.publish_context)
    }

    /// Returns once the node is fenced.
    pub async fn detach(&self, request: csi::ControllerUnpublishVolumeRequest) -> Outcome<()> {
        finish(self.controller(Driver::Block)?.controller_unpublish_volume(Request::new(request)))
            .await
            .map(drop)
    }

    /// Returns once the node can no longer write to the volume, whatever it has mounted.
    pub async fn fence(&self, driver: Driver, volume_id: String, node_id: String) -> Outcome<()> {
        if driver == Driver::Block {
            return self.detach(csi::ControllerUnpublishVolumeRequest { volume_id, node_id }).await;
        }
        let filesystems = Filesystems::new(self.connection()?);
        let evict = async {
            match filesystems.evict(&volume_id, &node_id).await {
                Ok(()) | Err(FsVolumeError::NotFound { .. }) => Ok(Response::new(())),
                Err(error) => Err(Status::unavailable(error.to_string())),
            }
        };
        finish(evict).await
    }

    pub async fn expand(
        &self,
        driver: Driver,
        volume_id: String,
        bytes: u64,
    ) -> Outcome<csi::ControllerExpandVolumeResponse> {
        let capacity_range = Some(csi::CapacityRange { required_bytes: bytes as i64, limit_bytes: 0 });
        let request =
            csi::ControllerExpandVolumeRequest { volume_id, capacity_range, volume_capability: None };
        finish(self.controller(driver)?.controller_expand_volume(Request::new(request))).await
    }

    pub async fn modify(&self, driver: Driver, request: csi::ControllerModifyVolumeRequest) -> Outcome<()> {
        finish(self.controller(driver)?.controller_modify_volume(Request::new(request))).await.map(drop)
    }

    pub async fn create_snapshot(
        &self,
        driver: Driver,
        request: csi::CreateSnapshotRequest,
    ) -> Outcome<csi::Snapshot> {
        let created = finish(self.controller(driver)?.create_snapshot(Request::new(request))).await?;
        Ok(created.snapshot.expect("our own Controller service names what it creates"))
    }

    pub async fn find_snapshot(&self, driver: Driver, snapshot_id: String) -> Outcome<csi::Snapshot> {
        let absent =
            Status::not_found(format!("there is no snapshot {snapshot_id:?}; name one as VOLUME@SNAPSHOT"));
        let request = csi::ListSnapshotsRequest { snapshot_id: snapshot_id.clone(), ..Default::default() };
        let listed = finish(self.controller(driver)?.list_snapshots(Request::new(request))).await?;
        let mut found = listed.entries.into_iter().filter_map(|entry| entry.snapshot);
        // An empty id lists them all.
        found.find(|snapshot| snapshot.snapshot_id == snapshot_id).ok_or(StorageError::Refused(absent))
    }

    pub async fn delete_snapshot(&self, driver: Driver, snapshot_id: String) -> Outcome<()> {
        let request = Request::new(csi::DeleteSnapshotRequest { snapshot_id });
        finish(self.controller(driver)?.delete_snapshot(request)).await.map(drop)
    }

    fn controller(&self, driver: Driver) -> Outcome<Box<dyn Controller>> {
        Ok(driver.controller(self.connection()?))
    }
}
