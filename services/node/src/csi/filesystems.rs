//! The Controller service of shared filesystems. Nothing is attached: a metadata server admits each mount,
//! and enforces the access modes of a single node.

use cuttle_block::check_name;
use cuttle_client::Client;
use cuttle_fs::{FilesystemInfo, Filesystems, FsSnapshotInfo, FsVolumeError, NewFilesystem};
use cuttle_proto::csi::controller_server::Controller;
use cuttle_proto::csi::controller_service_capability::rpc;
use cuttle_proto::csi::{self, list_volumes_response};
use tonic::{Code, Request, Response, Status};

use super::access::{Access, required};
use super::controller::{capabilities, describe, validate};
use super::ranges::{self, BLOCK_BYTES};
use super::snapshots::{self, Origin};
use super::{Answer, Driver, parameters};

/// The Controller service of [`Driver::Filesystem`], to serve or to call directly.
///
/// Every call may be dropped and repeated. Copies are made, and deleted data is erased, in the background.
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

    async fn snapshots(&self) -> Result<Vec<csi::Snapshot>, Status> {
        Ok(self.0.list_snapshots().await.map_err(status)?.into_iter().map(describe_snapshot).collect())
    }

    /// If the range asks for no size, the copy gets the source's.
    async fn copy(
        &self,
        Origin { volume, snapshot, is_temporary }: &Origin,
        mut new: NewFilesystem,
        range: csi::CapacityRange,
    ) -> Result<FilesystemInfo, FsVolumeError> {
        if *is_temporary {
            self.0.ensure_snapshot(volume, snapshot).await?;
        }
        let source = self
            .0
            .find(volume)
            .await?
            .iter()
            .flat_map(FilesystemInfo::snapshots)
            .find(|it| it.name == *snapshot);
        if let Some(source) =
            source.filter(|it| range.required_bytes == 0 && ranges::satisfies(it.size, range))
        {
            new.size = source.size;
        }
        self.0.restore(volume, snapshot, &new).await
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
        Access::parse_all(Driver::Filesystem, &request.volume_capabilities)?;
        parameters::check(&request.parameters, &[&["pool"]])?;
        parameters::check(&request.mutable_parameters, &[])?;
        let (range, pool) =
            (request.capacity_range.unwrap_or_default(), parameters::pool(&request.parameters));
        let mut new = NewFilesystem::new(name, ranges::choose_size(range, BLOCK_BYTES)?).pool(pool);
        new.labels.extend(parameters::claim_label(&request.parameters));
        let origin =
            request.volume_content_source.as_ref().map(|source| Origin::new(source, name)).transpose()?;

        // An earlier call may have made it, from a source that has gone since.
        let found = self.0.find(name).await.map_err(status)?.filter(|info| !info.deleting);
        let made = match (found, &origin) {
            (Some(info), _) => Ok(info),
            (None, Some(origin)) => self.copy(origin, new.clone(), range).await,
            (None, None) => self.0.ensure(&new).await,
        };
        if let Some(origin) = origin.as_ref().filter(|origin| origin.is_temporary) {
            done_if_absent(self.0.delete_snapshot(&origin.volume, &origin.snapshot).await)?;
        }
        let FilesystemInfo { size, pool, origin: found_origin, .. } = made.map_err(status)?;
        if pool != new.pool
            || !ranges::satisfies(size, range)
            || found_origin != origin.map(|origin| origin.id())
        {
            return Err(status(FsVolumeError::Exists { name: name.into(), size, pool }));
        }
        let volume = csi::Volume { content_source: request.volume_content_source, ..describe(name, size) };
        Ok(Response::new(csi::CreateVolumeResponse { volume: Some(volume) }))
    }

    async fn delete_volume(
        &self,
        request: Request<csi::DeleteVolumeRequest>,
    ) -> Answer<csi::DeleteVolumeResponse> {
        done_if_absent(self.0.delete_later(required(&request.get_ref().volume_id, "volume id")?).await)?;
        Ok(Response::new(csi::DeleteVolumeResponse {}))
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
        Ok(capabilities(&[
            rpc::Type::CreateDeleteVolume,
            rpc::Type::ListVolumes,
            rpc::Type::ExpandVolume,
            rpc::Type::SingleNodeMultiWriter,
            rpc::Type::CreateDeleteSnapshot,
            rpc::Type::ListSnapshots,
            rpc::Type::CloneVolume,
        ]))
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
        request: Request<csi::CreateSnapshotRequest>,
    ) -> Answer<csi::CreateSnapshotResponse> {
        let request = request.get_ref();
        snapshots::existing(self.snapshots().await?, request)?;
        let taken = self.0.ensure_snapshot(&request.source_volume_id, &request.name).await.map_err(status)?;
        Ok(Response::new(csi::CreateSnapshotResponse { snapshot: Some(describe_snapshot(taken)) }))
    }

    async fn delete_snapshot(
        &self,
        request: Request<csi::DeleteSnapshotRequest>,
    ) -> Answer<csi::DeleteSnapshotResponse> {
        if let Some((volume, name)) = required(&request.get_ref().snapshot_id, "snapshot id")?.split_once('@')
        {
            done_if_absent(self.0.delete_snapshot(volume, name).await)?;
        }
        Ok(Response::new(csi::DeleteSnapshotResponse {}))
    }

    async fn list_snapshots(
        &self,
        request: Request<csi::ListSnapshotsRequest>,
    ) -> Answer<csi::ListSnapshotsResponse> {
        snapshots::list(self.snapshots().await?, request.get_ref()).map(Response::new)
    }
}

fn describe_snapshot(
    FsSnapshotInfo { volume, name, size, created, ready, .. }: FsSnapshotInfo,
) -> csi::Snapshot {
    csi::Snapshot { ready_to_use: ready, ..snapshots::snapshot(volume, &name, size, created) }
}

fn done_if_absent(outcome: Result<(), FsVolumeError>) -> Result<(), Status> {
    outcome
        .map_err(status)
        .or_else(|refusal| if refusal.code() == Code::NotFound { Ok(()) } else { Err(refusal) })
}

fn unsupported<T>(feature: &str) -> Answer<T> {
    Err(Status::unimplemented(format!("a shared filesystem has no {feature}")))
}

fn status(error: FsVolumeError) -> Status {
    let code = match &error {
        FsVolumeError::Monitor(error) => error.code(),
        _ if error.is_transient() => Code::Unavailable,
        FsVolumeError::NotFound { .. }
        | FsVolumeError::InvalidName { .. }
        | FsVolumeError::NoSnapshot { .. } => Code::NotFound,
        // The metadata server is still erasing a volume of this name.
        FsVolumeError::Deleting { .. } => Code::Aborted,
        FsVolumeError::NoPool { .. } => Code::InvalidArgument,
        FsVolumeError::InvalidSize { .. }
        | FsVolumeError::Shrink { .. }
        | FsVolumeError::SmallerThanOrigin { .. } => Code::OutOfRange,
        FsVolumeError::Exists { .. } => Code::AlreadyExists,
        FsVolumeError::Mounted { .. } | FsVolumeError::HasSnapshots { .. } => Code::FailedPrecondition,
        FsVolumeError::TooManySnapshots { .. } => Code::ResourceExhausted,
        _ => Code::Internal,
    };
    Status::new(code, error.to_string())
}
