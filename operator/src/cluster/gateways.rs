//! Decides what the gateways need. Performs no I/O.
//!
//! Invariant: a gateway starts only once its own Service has an address, since it tells initiators that
//! address, and all connections of a session must meet in one process.

use k8s_openapi::api::core::v1::Service;
use kube::ResourceExt;

use super::plan::Plan;
use super::pods::{COMPONENT, ISCSI_PORT, Pods};
use super::{Observed, nodes, status};
use crate::api::{DaemonState, ServiceType, StorageCluster};
use crate::kubernetes::{Action, Manifest, Target};

/// The name of a gateway's StatefulSet and Service.
pub fn name(id: u16) -> String {
    format!("cuttle-gateway-{id}")
}

/// Gives the objects that should exist, and adds the rest to `plan`.
pub(super) fn plan(
    cluster: &StorageCluster,
    observed: &Observed,
    pods: &Pods,
    plan: &mut Plan,
) -> Vec<Manifest> {
    let (spec, mut manifests) = (&cluster.spec.gateways, Vec::new());
    let scheduling = nodes::scheduling(&cluster.spec, &spec.scheduling);
    for id in 0..spec.count {
        let name = name(id);
        manifests.push(pods.gateway_service(&name, spec));
        let service = observed.services.iter().find(|service| service.name_any() == name);
        let portal = service.and_then(|service| portal(service, spec.service_type));
        manifests.extend(portal.as_ref().map(|portal| pods.gateway(id, &name, portal, spec, &scheduling)));
        let mut state =
            status::daemon(&name, None, portal.clone().unwrap_or("iSCSI".into()), cluster, observed);
        if service.is_some() && portal.is_none() {
            let message = "its Service has no address; the cluster needs a load balancer";
            (state.state, state.message) = (DaemonState::Pending, Some(message.into()));
        }
        plan.gateways.push(state);
    }
    let sets = observed.stateful_sets.iter().map(|set| (Target::of(&**set), set.labels()));
    let services = observed.services.iter().map(|service| (Target::of(&**service), service.labels()));
    for (object, labels) in sets.chain(services) {
        let is_gateway = labels.get(COMPONENT).is_some_and(|component| component == "gateway");
        if is_gateway && (0..spec.count).all(|id| name(id) != object.name) {
            plan.actions.push(Action::Delete(object));
        }
    }
    manifests
}

fn portal(service: &Service, kind: ServiceType) -> Option<String> {
    let host = match kind {
        ServiceType::ClusterIP => service.spec.as_ref()?.cluster_ip.as_ref()?,
        ServiceType::LoadBalancer => {
            let ingress = service.status.as_ref()?.load_balancer.as_ref()?.ingress.as_ref()?.first()?;
            ingress.ip.as_ref().or(ingress.hostname.as_ref())?
        }
    };
    Some(if host.contains(':') { format!("[{host}]:{ISCSI_PORT}") } else { format!("{host}:{ISCSI_PORT}") })
}
