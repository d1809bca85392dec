//! The Controller service: what happens to a volume in the cluster.
//!
//! Invariant: a volume is reported detached from a node only after that node is fenced, since any detach
//! may be a forced one while the node still writes.

use std::collections::HashMap;

use cuttle_block::{NewVolume, VolumeError, VolumeInfo, Volumes, check_name};
use cuttle_client::Client;
use cuttle_proto::csi::controller_server::Controller;
use cuttle_proto::csi::controller_service_capability::{self, Rpc, rpc};
use cuttle_proto::csi::{self, CapacityRange, list_volumes_response, validate_volume_capabilities_response};
use tonic::{Request, Response, Status};

use super::access::{self, Access, Filesystem, missing, required};
use super::{ATTACHMENT_KEY, Answer, status, unsupported};

/// The size of a volume that asks for none.
const DEFAULT_BYTES: u64 = 1 << 30;
/// Sizes are whole filesystem blocks.
const BLOCK_BYTES: u64 = 4096;
/// `mkfs.xfs` refuses anything smaller.
const XFS_BYTES_MIN: u64 = 300 << 20;
/// Volumes in one page, which keeps it under gRPC's usual limit of 4 MiB.
const PAGE_ENTRIES_MAX: usize = 1024;
/// A page's token is this and the last name before it, so it outlives that volume.
const TOKEN_PREFIX: &str = "after/";

/// The Controller service of [`DRIVER`](super::DRIVER), to serve or to call directly.
///
/// Every call may be dropped and repeated. Deleting waits until the data is erased.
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
        if request.volume_content_source.is_some() {
            return Err(Status::invalid_argument("a volume cannot start as a copy; remove the data source"));
        }
        if !request.mutable_parameters.is_empty() {
            return Err(Status::invalid_argument("volumes have no attributes; remove the attributes class"));
        }
        let for_xfs = parse_all(&request.volume_capabilities)?
            .iter()
            .any(|access| access.filesystem == Some(Filesystem::Xfs));
        let range = request.capacity_range.unwrap_or_default();
        let size = choose_size(range, if for_xfs { XFS_BYTES_MIN } else { BLOCK_BYTES })?;
        let new = NewVolume::new(name, size).pool(access::pool(&request.parameters)?);

        let size = match self.volumes.ensure(&new).await {
            Ok(_) => size,
            Err(VolumeError::Exists { size, pool, .. }) if pool == new.pool && satisfies(size, range) => size,
            Err(error) => return Err(status(error)),
        };
        Ok(Response::new(csi::CreateVolumeResponse { volume: Some(describe(name, size)) }))
    }

    async fn delete_volume(
        &self,
        request: Request<csi::DeleteVolumeRequest>,
    ) -> Answer<csi::DeleteVolumeResponse> {
        let name = required(&request.get_ref().volume_id, "volume id")?;
        done_if_absent(self.volumes.delete(name).await)?;
        Ok(Response::new(csi::DeleteVolumeResponse {}))
    }

    async fn controller_publish_volume(
        &self,
        request: Request<csi::ControllerPublishVolumeRequest>,
    ) -> Answer<csi::ControllerPublishVolumeResponse> {
        let request = request.into_inner();
        let (name, node) =
            (required(&request.volume_id, "volume id")?, required(&request.node_id, "node id")?);
        let read_only = Access::parse(request.volume_capability.as_ref())?.read_only || request.readonly;
        if let Some(own) = self.only_node.as_ref().filter(|own| *own != node) {
            return Err(Status::not_found(format!("this plugin serves the node {own:?}, not {node:?}")));
        }
        let granted =
            self.volumes.grant(name, &cuttle_block::Access::new(node, read_only)).await.map_err(status)?;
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
        let csi::ValidateVolumeCapabilitiesRequest {
            volume_id,
            volume_context,
            volume_capabilities,
            parameters,
        } = request.into_inner();
        let name = required(&volume_id, "volume id")?;
        if volume_capabilities.is_empty() {
            return Err(missing("volume capabilities"));
        }
        let found = self.volumes.find(name).await.map_err(status)?.filter(|info| !info.deleting);
        let info = found.ok_or_else(|| status(VolumeError::NotFound { name: name.into() }))?;
        let refusal = match parse_all(&volume_capabilities).and_then(|_| access::pool(&parameters)) {
            Ok(pool) if parameters.contains_key("pool") && pool != info.pool => {
                Some(format!("the volume is in pool {:?}", info.pool))
            }
            Ok(_) => None,
            Err(refusal) => Some(refusal.message().to_owned()),
        };
        let confirmed = validate_volume_capabilities_response::Confirmed {
            volume_context,
            volume_capabilities,
            parameters,
        };
        Ok(Response::new(csi::ValidateVolumeCapabilitiesResponse {
            confirmed: refusal.is_none().then_some(confirmed),
            message: refusal.unwrap_or_default(),
        }))
    }

    async fn list_volumes(
        &self,
        request: Request<csi::ListVolumesRequest>,
    ) -> Answer<csi::ListVolumesResponse> {
        let request = request.into_inner();
        let limit = match usize::try_from(request.max_entries) {
            Ok(0) => PAGE_ENTRIES_MAX,
            Ok(limit) => limit.min(PAGE_ENTRIES_MAX),
            Err(_) => return Err(Status::invalid_argument("max_entries cannot be negative")),
        };
        let after = match request.starting_token.as_str() {
            "" => "",
            token => token.strip_prefix(TOKEN_PREFIX).ok_or_else(|| {
                Status::aborted("the token is not one of this driver's; list from the start")
            })?,
        };
        let mut page = self.volumes.list().await.map_err(status)?;
        page.retain(|info| !info.deleting && info.name.as_str() > after);
        let next_token = if page.len() > limit {
            format!("{TOKEN_PREFIX}{}", page[limit - 1].name)
        } else {
            String::new()
        };
        let entries = page.into_iter().take(limit).map(entry).collect();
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
        ];
        let capabilities = supported.map(|kind| csi::ControllerServiceCapability {
            r#type: Some(controller_service_capability::Type::Rpc(Rpc { r#type: kind.into() })),
        });
        Ok(Response::new(csi::ControllerGetCapabilitiesResponse { capabilities: capabilities.into() }))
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

    async fn controller_expand_volume(
        &self,
        _: Request<csi::ControllerExpandVolumeRequest>,
    ) -> Answer<csi::ControllerExpandVolumeResponse> {
        unsupported("expansion")
    }
}

fn parse_all(capabilities: &[csi::VolumeCapability]) -> Result<Vec<Access>, Status> {
    if capabilities.is_empty() {
        return Err(missing("volume capabilities"));
    }
    capabilities.iter().map(|capability| Access::parse(Some(capability))).collect()
}

fn choose_size(range: CapacityRange, minimum: u64) -> Result<u64, Status> {
    let (Ok(required), Ok(limit)) = (u64::try_from(range.required_bytes), u64::try_from(range.limit_bytes))
    else {
        return Err(Status::invalid_argument("a size cannot be negative"));
    };
    let wanted = match (required, limit) {
        (0, 0) => DEFAULT_BYTES,
        (0, _) => DEFAULT_BYTES.min(limit / BLOCK_BYTES * BLOCK_BYTES),
        _ => required.next_multiple_of(BLOCK_BYTES),
    };
    let size = wanted.max(minimum);
    if !satisfies(size, range) {
        return Err(Status::out_of_range(format!(
            "this volume needs {size} bytes; raise its limit of {limit}"
        )));
    }
    Ok(size)
}

/// The range must not be negative.
fn satisfies(size: u64, range: CapacityRange) -> bool {
    size >= range.required_bytes as u64 && (range.limit_bytes == 0 || size <= range.limit_bytes as u64)
}

fn done_if_absent<T>(result: Result<T, VolumeError>) -> Result<(), Status> {
    match result {
        Ok(_) | Err(VolumeError::NotFound { .. } | VolumeError::InvalidName { .. }) => Ok(()),
        Err(error) => Err(status(error)),
    }
}

fn describe(name: &str, size: u64) -> csi::Volume {
    csi::Volume { volume_id: name.into(), capacity_bytes: size as i64, ..Default::default() }
}

fn entry(info: VolumeInfo) -> list_volumes_response::Entry {
    let published_node_ids = info.attachments.into_iter().map(|attachment| attachment.owner).collect();
    list_volumes_response::Entry {
        volume: Some(describe(&info.name, info.size)),
        status: Some(list_volumes_response::VolumeStatus { published_node_ids }),
    }
}

#[cfg(test)]
mod tests {
    use tonic::Code;

    use super::*;

    #[test]
    fn a_size_is_whole_blocks_inside_the_range() {
        let cases = [
            // Name, required, limit, minimum, expected.
            ("no range", 0, 0, BLOCK_BYTES, Ok(DEFAULT_BYTES)),
            ("rounded up", 4097, 0, BLOCK_BYTES, Ok(8192)),
            ("only a limit", 0, 10_000, BLOCK_BYTES, Ok(8192)),
            ("raised for xfs", 4096, 0, XFS_BYTES_MIN, Ok(XFS_BYTES_MIN)),
            ("no block fits", 4097, 5000, BLOCK_BYTES, Err(Code::OutOfRange)),
            ("the largest request", i64::MAX, 0, BLOCK_BYTES, Ok(1 << 63)),
            ("negative", -1, 0, BLOCK_BYTES, Err(Code::InvalidArgument)),
        ];
        for (name, required_bytes, limit_bytes, minimum, expected) in cases {
            let size = choose_size(CapacityRange { required_bytes, limit_bytes }, minimum);
            assert_eq!(size.map_err(|refusal| refusal.code()), expected, "{name}");
        }
    }
}
