//! The Controller service of block volumes: what happens to a volume in the cluster.
//!
//! Invariant: a volume is reported detached from a node only after that node is fenced, since any detach
//! may be a forced one while the node still writes.

use std::collections::HashMap;

use cuttle_block::{Limits, NewVolume, VolumeError, VolumeInfo, Volumes, check_name};
use cuttle_client::Client;
use cuttle_proto::csi::controller_server::Controller;
use cuttle_proto::csi::controller_service_capability::{self, Rpc, rpc};
use cuttle_proto::csi::{self, list_volumes_response, validate_volume_capabilities_response};
use tonic::{Request, Response, Status};

use super::access::{Access, Filesystem, missing, required};
use super::parameters::{self, LIMITS};
use super::ranges::{self, BLOCK_BYTES, XFS_BYTES_MIN};
use super::snapshots::{self, Origin};
use super::{ATTACHMENT_KEY, Answer, Driver, done_if_absent, status};

/// The Controller service of [`DRIVER`](super::DRIVER), to serve or to call directly.
///
/// Every call may be dropped and repeated. Deleting puts the volume in the trash.
#[derive(Clone, Debug)]
pub struct BlockController {
    volumes: Volumes,
    only_node: Option<String>,
}

impl BlockController {
    /// The caller answers for the existence of the nodes that it names.
    pub fn new(client: Client) -> Self {
        Self { volumes: Volumes::new(client), only_node: None }
    }

    /// A plugin knows of no node but its own.
    pub(super) fn for_node(client: Client, node: String) -> Self {
        Self { only_node: Some(node), ..Self::new(client) }
    }
}

#[tonic::async_trait]
impl Controller for BlockController {
    async fn create_volume(
        &self,
        request: Request<csi::CreateVolumeRequest>,
    ) -> Answer<csi::CreateVolumeResponse> {
        let request = request.into_inner();
        let name = required(&request.name, "name")?;
        check_name(name).map_err(|error| Status::invalid_argument(error.to_string()))?;
        parameters::check(&request.parameters, &[&["pool"], &LIMITS])?;
        parameters::check(&request.mutable_parameters, &[&LIMITS])?;
        let limits = parameters::limits(Limits::default(), &request.parameters)?;
        let limits = parameters::limits(limits, &request.mutable_parameters)?;
        let for_xfs = Access::parse_all(Driver::Block, &request.volume_capabilities)?
            .iter()
            .any(|access| access.filesystem == Some(Filesystem::Xfs));
        let range = request.capacity_range.unwrap_or_default();
        let size = ranges::choose_size(range, if for_xfs { XFS_BYTES_MIN } else { BLOCK_BYTES })?;
        let mut new = NewVolume::new(name, size).pool(parameters::pool(&request.parameters)).limits(limits);
        new.labels.extend(parameters::claim_label(&request.parameters));
        let origin =
            request.volume_content_source.as_ref().map(|source| Origin::new(source, name)).transpose()?;

        // An earlier call may have made it, from a source that has gone since.
        let found = self.volumes.find(name).await.map_err(status)?.filter(|info| !info.deleting);
        let made = match (found, &origin) {
            (Some(info), _) => Ok(info),
            (None, Some(origin)) => origin.copy(&self.volumes, new.clone(), range).await,
            (None, None) => self.volumes.ensure(&new).await.map_err(status),
        };
        if let Some(origin) = &origin {
            origin.release(&self.volumes).await?;
        }
        let VolumeInfo { size, pool, origin: found_origin, .. } = made?;
        if pool != new.pool
            || !ranges::satisfies(size, range)
            || found_origin != origin.map(|origin| origin.id())
        {
            return Err(status(VolumeError::Exists { name: name.into(), size, pool }));
        }
        let volume = csi::Volume { content_source: request.volume_content_source, ..describe(name, size) };
        Ok(Response::new(csi::CreateVolumeResponse { volume: Some(volume) }))
    }

    async fn delete_volume(
        &self,
        request: Request<csi::DeleteVolumeRequest>,
    ) -> Answer<csi::DeleteVolumeResponse> {
        let name = required(&request.get_ref().volume_id, "volume id")?;
        done_if_absent(self.volumes.trash(name).await)?;
        Ok(Response::new(csi::DeleteVolumeResponse {}))
    }

    async fn controller_publish_volume(
        &self,
        request: Request<csi::ControllerPublishVolumeRequest>,
    ) -> Answer<csi::ControllerPublishVolumeResponse> {
        let request = request.into_inner();
        let (name, node) =
            (required(&request.volume_id, "volume id")?, required(&request.node_id, "node id")?);
        let access = Access::parse(Driver::Block, request.volume_capability.as_ref())?;
        let access = match (access.read_only || request.readonly, access.many_nodes) {
            (false, true) => cuttle_block::Access::shared_writer(node),
            (read_only, _) => cuttle_block::Access::new(node, read_only),
        };
        if let Some(own) = self.only_node.as_ref().filter(|own| *own != node) {
            return Err(Status::not_found(format!("this plugin serves the node {own:?}, not {node:?}")));
        }
        let granted = self.volumes.grant(name, &access).await.map_err(status)?;
        let publish_context = HashMap::from([(ATTACHMENT_KEY.into(), granted.id.to_string())]);
        Ok(Response::new(csi::ControllerPublishVolumeResponse { publish_context }))
    }

    async fn controller_unpublish_volume(
        &self,
        request: Request<csi::ControllerUnpublishVolumeRequest>,
    ) -> Answer<csi::ControllerUnpublishVolumeResponse> {
        let request = request.into_inner();
        let name = required(&request.volume_id, "volume id")?;
        done_if_absent(match request.node_id.as_str() {
            "" => self.volumes.detach_all(name).await,
            node => self.volumes.detach(name, node).await,
        })?;
        Ok(Response::new(csi::ControllerUnpublishVolumeResponse {}))
    }

    async fn validate_volume_capabilities(
        &self,
        request: Request<csi::ValidateVolumeCapabilitiesRequest>,
    ) -> Answer<csi::ValidateVolumeCapabilitiesResponse> {
        let request = request.into_inner();
        let info = live(&self.volumes, &request.volume_id).await?;
        let verdict = Access::parse_all(Driver::Block, &request.volume_capabilities)
            .and_then(|_| parameters::check(&request.parameters, &[&["pool"], &LIMITS]));
        validate(request, &info.pool, verdict)
    }

    async fn list_volumes(
        &self,
        request: Request<csi::ListVolumesRequest>,
    ) -> Answer<csi::ListVolumesResponse> {
        let request = request.into_inner();
        let mut all = self.volumes.list().await.map_err(status)?;
        all.retain(|info| !info.deleting);
        let (page, next_token) =
            ranges::page(all, |info| &info.name, request.max_entries, &request.starting_token)?;
        let entries = page.into_iter().map(entry).collect();
        Ok(Response::new(csi::ListVolumesResponse { entries, next_token }))
    }

    async fn controller_get_capabilities(
        &self,
        _: Request<csi::ControllerGetCapabilitiesRequest>,
    ) -> Answer<csi::ControllerGetCapabilitiesResponse> {
        let supported = [
            rpc::Type::CreateDeleteVolume,
            rpc::Type::PublishUnpublishVolume,
            rpc::Type::PublishReadonly,
            rpc::Type::ListVolumes,
            rpc::Type::ListVolumesPublishedNodes,
            rpc::Type::SingleNodeMultiWriter,
            rpc::Type::CreateDeleteSnapshot,
            rpc::Type::ListSnapshots,
            rpc::Type::CloneVolume,
            rpc::Type::ExpandVolume,
            rpc::Type::ModifyVolume,
        ];
        Ok(capabilities(&supported))
    }

    async fn create_snapshot(
        &self,
        request: Request<csi::CreateSnapshotRequest>,
    ) -> Answer<csi::CreateSnapshotResponse> {
        let snapshot = Some(snapshots::create(&self.volumes, request.get_ref()).await?);
        Ok(Response::new(csi::CreateSnapshotResponse { snapshot }))
    }

    async fn delete_snapshot(
        &self,
        request: Request<csi::DeleteSnapshotRequest>,
    ) -> Answer<csi::DeleteSnapshotResponse> {
        snapshots::delete(&self.volumes, required(&request.get_ref().snapshot_id, "snapshot id")?).await?;
        Ok(Response::new(csi::DeleteSnapshotResponse {}))
    }

    async fn list_snapshots(
        &self,
        request: Request<csi::ListSnapshotsRequest>,
    ) -> Answer<csi::ListSnapshotsResponse> {
        snapshots::list(snapshots::all(&self.volumes).await?, request.get_ref()).map(Response::new)
    }

    async fn controller_expand_volume(
        &self,
        request: Request<csi::ControllerExpandVolumeRequest>,
    ) -> Answer<csi::ControllerExpandVolumeResponse> {
        let request = request.into_inner();
        let info = live(&self.volumes, &request.volume_id).await?;
        let size = ranges::grown_size(request.capacity_range, info.size)?;
        self.volumes.resize(&info.name, size).await.map_err(status)?;
        // Even a raw device must be told its new size.
        Ok(Response::new(csi::ControllerExpandVolumeResponse {
            capacity_bytes: size as i64,
            node_expansion_required: true,
        }))
    }

    async fn controller_modify_volume(
        &self,
        request: Request<csi::ControllerModifyVolumeRequest>,
    ) -> Answer<csi::ControllerModifyVolumeResponse> {
        let request = request.into_inner();
        let info = live(&self.volumes, &request.volume_id).await?;
        parameters::check(&request.mutable_parameters, &[&LIMITS])?;
        let limits = parameters::limits(info.limits, &request.mutable_parameters)?;
        self.volumes.set_limits(&info.name, limits).await.map_err(status)?;
        Ok(Response::new(csi::ControllerModifyVolumeResponse {}))
    }
}

async fn live(volumes: &Volumes, name: &str) -> Result<VolumeInfo, Status> {
    let found = volumes.find(required(name, "volume id")?).await.map_err(status)?;
    found.filter(|info| !info.deleting).ok_or_else(|| status(VolumeError::NotFound { name: name.into() }))
}

pub(super) fn capabilities(supported: &[rpc::Type]) -> Response<csi::ControllerGetCapabilitiesResponse> {
    let capability = |&kind: &rpc::Type| csi::ControllerServiceCapability {
        r#type: Some(controller_service_capability::Type::Rpc(Rpc { r#type: kind.into() })),
    };
    Response::new(csi::ControllerGetCapabilitiesResponse {
        capabilities: supported.iter().map(capability).collect(),
    })
}

/// Confirms the request, unless `verdict` refuses it or the volume is not in the pool that it names.
pub(super) fn validate(
    request: csi::ValidateVolumeCapabilitiesRequest,
    pool: &str,
    verdict: Result<(), Status>,
) -> Answer<csi::ValidateVolumeCapabilitiesResponse> {
    let csi::ValidateVolumeCapabilitiesRequest { volume_context, volume_capabilities, parameters, .. } =
        request;
    if volume_capabilities.is_empty() {
        return Err(missing("volume capabilities"));
    }
    let refusal = match verdict {
        Ok(()) if parameters.get("pool").is_some_and(|named| named != pool) => {
            Some(format!("the volume is in pool {pool:?}"))
        }
        Ok(()) => None,
        Err(refusal) => Some(refusal.message().to_owned()),
    };
    let confirmed =
        validate_volume_capabilities_response::Confirmed { volume_context, volume_capabilities, parameters };
    Ok(Response::new(csi::ValidateVolumeCapabilitiesResponse {
        confirmed: refusal.is_none().then_some(confirmed),
        message: refusal.unwrap_or_default(),
    }))
}

pub(super) fn describe(name: &str, size: u64) -> csi::Volume {
    csi::Volume { volume_id: name.into(), capacity_bytes: size as i64, ..Default::default() }
}

fn entry(info: VolumeInfo) -> list_volumes_response::Entry {
    let published_node_ids = info.attachments.into_iter().map(|attachment| attachment.owner).collect();
    list_volumes_response::Entry {
        volume: Some(describe(&info.name, info.size)),
        status: Some(list_volumes_response::VolumeStatus { published_node_ids }),
    }
}
