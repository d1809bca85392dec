//! Tells callers who the driver is, and makes it known to the kubelet.

use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use cuttle_proto::csi::identity_server::Identity;
use cuttle_proto::csi::plugin_capability::{self, Service, VolumeExpansion, service, volume_expansion};
use cuttle_proto::csi::{
    GetPluginCapabilitiesRequest, GetPluginCapabilitiesResponse, GetPluginInfoRequest, GetPluginInfoResponse,
    PluginCapability, ProbeRequest, ProbeResponse,
};
use cuttle_proto::registration::registration_server::{Registration, RegistrationServer};
use cuttle_proto::registration::{InfoRequest, PluginInfo, RegistrationStatus, RegistrationStatusResponse};
use tokio::sync::Notify;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::transport::Server;
use tonic::{Request, Response, Status};

use super::{Answer, Driver};
use crate::{Error, socket};

/// The pause before offering the driver again to a kubelet that refused it.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

#[tonic::async_trait]
impl Identity for Driver {
    async fn get_plugin_info(&self, _: Request<GetPluginInfoRequest>) -> Answer<GetPluginInfoResponse> {
        let vendor_version = env!("CARGO_PKG_VERSION").into();
        Ok(Response::new(GetPluginInfoResponse { name: self.name().into(), vendor_version }))
    }

    async fn get_plugin_capabilities(
        &self,
        _: Request<GetPluginCapabilitiesRequest>,
    ) -> Answer<GetPluginCapabilitiesResponse> {
        let controller = Service { r#type: service::Type::ControllerService.into() };
        let online = VolumeExpansion { r#type: volume_expansion::Type::Online.into() };
        let supported =
            [plugin_capability::Type::Service(controller), plugin_capability::Type::VolumeExpansion(online)];
        let capabilities = supported.map(|kind| PluginCapability { r#type: Some(kind) }).into();
        Ok(Response::new(GetPluginCapabilitiesResponse { capabilities }))
    }

    /// About the process and never the cluster: restarting the plugin would not mend that.
    async fn probe(&self, _: Request<ProbeRequest>) -> Answer<ProbeResponse> {
        Ok(Response::new(ProbeResponse { ready: Some(true) }))
    }
}

/// Offers the driver at `endpoint` to the kubelet that watches `registry`, until dropped.
pub async fn register(driver: Driver, registry: &Path, endpoint: &Path) -> Result<Infallible, Error> {
    // The kubelet sends this path as the HTTP/2 authority, which is valid only with an `@` in it.
    let path = registry.join(format!("{}@reg.sock", driver.name()));
    loop {
        let (listener, file) = socket::listen_stream(&path)?;
        let refused = Arc::new(Notify::new());
        let registrar =
            Registrar { driver, endpoint: endpoint.to_string_lossy().into(), refused: refused.clone() };
        let serving = Server::builder()
            .add_service(RegistrationServer::new(registrar))
            .serve_with_incoming(UnixListenerStream::new(listener));
        tokio::select! {
            _ = serving => {}
            () = refused.notified() => {}
        }
        // The kubelet tries again when it sees a new socket.
        drop(file);
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

struct Registrar {
    driver: Driver,
    endpoint: String,
    refused: Arc<Notify>,
}

#[tonic::async_trait]
impl Registration for Registrar {
    async fn get_info(&self, _: Request<InfoRequest>) -> Result<Response<PluginInfo>, Status> {
        Ok(Response::new(PluginInfo {
            r#type: "CSIPlugin".into(),
            name: self.driver.name().into(),
            endpoint: self.endpoint.clone(),
            supported_versions: vec!["1.0.0".into()],
        }))
    }

    async fn notify_registration_status(
        &self,
        request: Request<RegistrationStatus>,
    ) -> Answer<RegistrationStatusResponse> {
        let status = request.into_inner();
        if status.plugin_registered {
            tracing::info!(driver = self.driver.name(), "registered with the kubelet");
        } else {
            tracing::warn!(reason = status.error, "the kubelet refused the driver; offering it again");
            self.refused.notify_one();
        }
        Ok(Response::new(RegistrationStatusResponse {}))
    }
}
