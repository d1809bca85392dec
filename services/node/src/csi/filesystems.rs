//! The Controller service of shared filesystems. Nothing is attached: a metadata server admits each mount,
//! and enforces the access modes of a single node.

use cuttle_block::check_name;
use cuttle_client::Client;
use cuttle_fs::{FilesystemInfo, Filesystems, FsVolumeError, NewFilesystem};
use cuttle_proto::csi::controller_server::Controller;
use cuttle_proto::csi::controller_service_capability::rpc;
use cuttle_proto::csi::{self, list_volumes_response};
use tonic::{Code, Request, Response, Status};

use super::access::{Access, required};
use super::controller::{capabilities, describe, validate};
use super::ranges::{self, BLOCK_BYTES};
use super::{Answer, Driver, parameters};

/// The Controller service of [`Driver::Filesystem`], to serve or to call directly.
///
/// Every call may be dropped and repeated. A deleted volume's data is erased in the background.
#[derive(Clone)]
pub struct FilesystemController(Filesystems);

impl FilesystemController {
    pub fn new(client: Client) -> Self {
        Self(Filesystems::new(client))
    }

    async fn live(&self, name: &str) -> Result<FilesystemInfo, Status> {
        let found = self.0.find(required(name, "volume id")?).await.map_err(status)?;
        found
            .filter(|info| !info.deleting)
            .ok_or_else(|| Status::not_found(format!("there is no filesystem {name:?}")))
    }
}

#[tonic::async_trait]
impl Controller for FilesystemController {
    async fn create_volume(
        &self,
        request: Request<csi::CreateVolumeRequest>,
    ) -> Answer<csi::CreateVolumeResponse> {
        let request = request.into_inner();
        let name = required(&request.name, "name")?;
        check_name(name).map_err(|error| Status::invalid_argument(error.to_string()))?;
        if request.volume_content_source.is_some() {
            return Err(Status::invalid_argument(
                "a shared filesystem cannot start as a copy; remove the data source",
            ));
        }
        Access::parse_all(Driver::Filesystem, &request.volume_capabilities)?;
        parameters::check(&request.parameters, &[&["pool"]])?;
        parameters::check(&request.mutable_parameters, &[])?;
        let (range, pool) =
            (request.capacity_range.unwrap_or_default(), parameters::pool(&request.parameters));
        let new = NewFilesystem::new(name, ranges::choose_size(range, BLOCK_BYTES)?).pool(pool);
        let size = match self.0.find(name).await.map_err(status)? {
            Some(info) if !info.deleting && info.pool == pool && ranges::satisfies(info.size, range) => {
                info.size
            }
            _ => self.0.ensure(&new).await.map_err(status)?.size,
        };
        Ok(Response::new(csi::CreateVolumeResponse { volume: Some(describe(name, size)) }))
    }

    async fn delete_volume(
        &self,
        request: Request<csi::DeleteVolumeRequest>,
    ) -> Answer<csi::DeleteVolumeResponse> {
        match self.0.delete_later(required(&request.get_ref().volume_id, "volume id")?).await.map_err(status)
        {
            Err(refusal) if refusal.code() != Code::NotFound => Err(refusal),
            _ => Ok(Response::new(csi::DeleteVolumeResponse {})),
        }
    }

    async fn validate_volume_capabilities(
        &self,
        request: Request<csi::ValidateVolumeCapabilitiesRequest>,
    ) -> Answer<csi::ValidateVolumeCapabilitiesResponse> {
        let request = request.into_inner();
        let info = self.live(&request.volume_id).await?;
        let verdict = Access::parse_all(Driver::Filesystem, &request.volume_capabilities)
            .and_then(|_| parameters::check(&request.parameters, &[&["pool"]]));
        validate(request, &info.pool, verdict)
    }

    async fn list_volumes(
        &self,
        request: Request<csi::ListVolumesRequest>,
    ) -> Answer<csi::ListVolumesResponse> {
        let request = request.into_inner();
        let mut all = self.0.list().await.map_err(status)?;
        all.retain(|info| !info.deleting);
        let (page, next_token) =
            ranges::page(all, |info| &info.name, request.max_entries, &request.starting_token)?;
        let entry = |info: FilesystemInfo| list_volumes_response::Entry {
            volume: Some(describe(&info.name, info.size)),
            status: None,
        };
        Ok(Response::new(csi::ListVolumesResponse {
            entries: page.into_iter().map(entry).collect(),
            next_token,
        }))
    }

    async fn controller_expand_volume(
        &self,
        request: Request<csi::ControllerExpandVolumeRequest>,
    ) -> Answer<csi::ControllerExpandVolumeResponse> {
        let request = request.into_inner();
        let info = self.live(&request.volume_id).await?;
        let size = ranges::grown_size(request.capacity_range, info.size)?;
        self.0.resize(&info.name, size).await.map_err(status)?;
        Ok(Response::new(csi::ControllerExpandVolumeResponse {
            capacity_bytes: size as i64,
            node_expansion_required: false,
        }))
    }

    async fn controller_get_capabilities(
        &self,
        _: Request<csi::ControllerGetCapabilitiesRequest>,
    ) -> Answer<csi::ControllerGetCapabilitiesResponse> {
        use rpc::Type::{CreateDeleteVolume, ExpandVolume, ListVolumes, SingleNodeMultiWriter};

        Ok(capabilities(&[CreateDeleteVolume, ListVolumes, ExpandVolume, SingleNodeMultiWriter]))
    }

    async fn controller_publish_volume(
        &self,
        _: Request<csi::ControllerPublishVolumeRequest>,
    ) -> Answer<csi::ControllerPublishVolumeResponse> {
        unsupported("attachments")
    }

    async fn controller_unpublish_volume(
        &self,
        _: Request<csi::ControllerUnpublishVolumeRequest>,
    ) -> Answer<csi::ControllerUnpublishVolumeResponse> {
        unsupported("attachments")
    }

    async fn controller_modify_volume(
        &self,
        _: Request<csi::ControllerModifyVolumeRequest>,
    ) -> Answer<csi::ControllerModifyVolumeResponse> {
        unsupported("limits")
    }

    async fn create_snapshot(
        &self,
        _: Request<csi::CreateSnapshotRequest>,
    ) -> Answer<csi::CreateSnapshotResponse> {
        unsupported("snapshots")
    }

    async fn delete_snapshot(
        &self,
        _: Request<csi::DeleteSnapshotRequest>,
    ) -> Answer<csi::DeleteSnapshotResponse> {
        unsupported("snapshots")
    }

    async fn list_snapshots(
        &self,
        _: Request<csi::ListSnapshotsRequest>,
    ) -> Answer<csi::ListSnapshotsResponse> {
        unsupported("snapshots")
    }
}

fn unsupported<T>(feature: &str) -> Answer<T> {
    Err(Status::unimplemented(format!("a shared filesystem has no {feature}")))
}

fn status(error: FsVolumeError) -> Status {
    let code = match &error {
        FsVolumeError::Monitor(error) => error.code(),
        _ if error.is_transient() => Code::Unavailable,
        FsVolumeError::NotFound { .. } | FsVolumeError::InvalidName { .. } => Code::NotFound,
        // The metadata server is still erasing a volume of this name.
        FsVolumeError::Deleting { .. } => Code::Aborted,
        FsVolumeError::NoPool { .. } => Code::InvalidArgument,
        FsVolumeError::InvalidSize { .. } | FsVolumeError::Shrink { .. } => Code::OutOfRange,
        FsVolumeError::Exists { .. } => Code::AlreadyExists,
        FsVolumeError::Mounted { .. } => Code::FailedPrecondition,
        _ => Code::Internal,
    };
    Status::new(code, error.to_string())
}
