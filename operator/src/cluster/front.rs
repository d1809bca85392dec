//! Decides what the drive and buckets need besides the gateways' pods: the auth service, a certificate,
//! the shared Service and its Ingress. Performs no I/O.
//!
//! Invariant: none of it exists unless the spec asks for the drive or buckets. The admin's password and
//! the authority are only ever created, and have no owner.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::core::v1::{ConfigMap, Secret, Service};
use k8s_openapi::api::networking::v1::Ingress;
use kube::ResourceExt;
use serde_json::json;
use time::OffsetDateTime;

use super::certificate::{self, AUTHORITY_SECRET, Certificate};
use super::plan::Plan;
use super::pods::{self, AUTH_SERVERS, COMPONENT, Pods};
use super::{Observed, nodes};
use crate::api::conditions::Verdict;
use crate::api::{Endpoints, Gateways, IngressSpec, ServiceType, StorageCluster};
use crate::endpoint::{ADMIN_SECRET, CERTIFICATE_SECRET, DRIVE_PORT, Endpoint, NAME, S3_PORT};
use crate::keys;
use crate::kubernetes::{Action, Manifest, Target};

/// Gives the objects that should exist, and adds the rest to `plan`.
pub(super) fn plan(
    cluster: &StorageCluster,
    observed: &Observed,
    pods: &Pods,
    plan: &mut Plan,
) -> Vec<Manifest> {
    let is_wanted = cluster.spec.gateways.serves_users();
    let manifests = if is_wanted { wanted(cluster, observed, pods, plan) } else { Vec::new() };
    let namespace = &pods.settings.namespace;
    let optional = [
        Target::named::<Ingress>(namespace, NAME),
        Target::named::<Service>(namespace, NAME),
        Target::named::<ConfigMap>(namespace, NAME),
        Target::named::<Deployment>(namespace, AUTH_SERVERS),
    ];
    for target in optional.into_iter().filter(|target| manifests.iter().all(|kept| kept.target != *target)) {
        if let Some(version) = observed.versions.get(&target.to_string()) {
            plan.actions.push(Action::Delete(Target { version: Some(version.clone()), ..target }));
        }
    }
    manifests
}

fn wanted(cluster: &StorageCluster, observed: &Observed, pods: &Pods, plan: &mut Plan) -> Vec<Manifest> {
    let (spec, namespace) = (&cluster.spec.gateways, &*pods.settings.namespace);
    if secret(ADMIN_SECRET, observed).is_none() {
        let fields = [("username", "admin"), ("password", &cuttle_accounts::generate_password())];
        plan.actions.push(Action::Create(keys::secret(namespace, ADMIN_SECRET, fields)));
    }
    plan.problems.extend(spec.trusted_proxies.iter().filter_map(|proxy| proxy.parse().err()));
    let balancer = load_balancer(spec, observed).unwrap_or_else(|problem| {
        plan.problems.push(problem);
        None
    });

    let stored =
        secret(CERTIFICATE_SECRET, observed).and_then(|secret| Certificate::from_secret(secret).ok());
    let own = spec.tls.secret_name.as_ref().map(|name| own_certificate(name, observed));
    // The gateways go on with the last good certificate, or an issued one, while the user's is unusable.
    let own = own.and_then(|own| own.map_err(|problem| plan.problems.push(problem)).ok().or(stored.clone()));
    let certificate = own.or_else(|| {
        let names = names(spec, namespace, balancer.as_deref());
        let issued = issue(stored.as_ref(), &names, namespace, observed, plan);
        issued.map_err(|problem| plan.problems.push(problem)).ok().or(stored)
    });

    let authority = certificate.as_ref().and_then(|certificate| certificate.authority.as_deref());
    let endpoint = Endpoint { spec, namespace, authority };
    plan.endpoints = Some(Endpoints { load_balancer: balancer, ..endpoint.urls() });
    let auth = &cluster.spec.auth_servers;
    let mut manifests = vec![
        pods.auth_servers(auth.count, &nodes::scheduling(&cluster.spec, &auth.scheduling)),
        service(&endpoint),
        Manifest::new::<ConfigMap>(Some(namespace), NAME, json!({"data": endpoint.variables()})),
    ];
    manifests
        .extend(certificate.as_ref().map(|certificate| certificate.manifest(namespace, CERTIFICATE_SECRET)));
    manifests.extend(spec.ingress.as_ref().map(|routes| ingress(routes, &endpoint)));
    manifests
}

fn secret<'a>(name: &str, observed: &'a Observed) -> Option<&'a Secret> {
    let all = observed.secrets.iter().chain(&observed.typed_secrets);
    all.map(|secret| &**secret).find(|secret| secret.name_any() == name)
}

fn own_certificate(name: &str, observed: &Observed) -> Result<Certificate, Verdict> {
    Certificate::from_secret(secret(name, observed).ok_or_else(|| {
        Verdict::no(
            "CertificateMissing",
            format!("the operator's namespace has no Secret {name}; create it there"),
        )
    })?)
}

/// A new authority signs nothing until it is seen to be stored.
fn issue(
    stored: Option<&Certificate>,
    names: &BTreeSet<String>,
    namespace: &str,
    observed: &Observed,
    plan: &mut Plan,
) -> Result<Certificate, Verdict> {
    let now = OffsetDateTime::now_utc();
    let Some(authority) = secret(AUTHORITY_SECRET, observed) else {
        plan.actions.push(Action::Create(certificate::new_authority(namespace, now)?));
        return Err(Verdict::no("Starting", "creating the authority of the gateways' certificate"));
    };
    Certificate::renew(stored, authority, names, now)
}

/// Every name by which a client may reach a gateway. `localhost` is for `kubectl port-forward`.
fn names(spec: &Gateways, namespace: &str, balancer: Option<&str>) -> BTreeSet<String> {
    let service = ["", ".svc", ".svc.cluster.local"].map(|suffix| format!("{NAME}.{namespace}{suffix}"));
    let routed = spec.ingress.iter().flat_map(|ingress| ingress.web_host.iter().chain(&ingress.s3_host));
    let hosts =
        spec.tls.hosts.iter().chain(routed).map(|host| &**host).chain([NAME, "localhost"]).chain(balancer);
    let spell =
        |host: &str| host.parse::<IpAddr>().map_or_else(|_| host.into(), |address| address.to_string());
    hosts.map(spell).chain(service).chain(bucket_hosts(spec)).collect()
}

fn bucket_hosts(spec: &Gateways) -> impl Iterator<Item = String> {
    spec.s3_domains.iter().flat_map(|domain| [domain.to_string(), format!("*.{domain}")])
}

fn load_balancer(spec: &Gateways, observed: &Observed) -> Result<Option<String>, Verdict> {
    let service = observed.services.iter().find(|service| service.name_any() == NAME);
    let Some(service) = service.filter(|_| spec.shared_service.kind == ServiceType::LoadBalancer) else {
        return Ok(None);
    };
    let first =
        service.status.as_ref().and_then(|status| status.load_balancer.as_ref()?.ingress.as_ref()?.first());
    first.and_then(|first| first.ip.clone().or(first.hostname.clone())).map(Some).ok_or_else(|| {
        Verdict::no(
            "GatewayPending",
            format!("the Service {NAME} has no address; the cluster needs a load balancer"),
        )
    })
}

fn service(endpoint: &Endpoint) -> Manifest {
    let (spec, scheme) = (endpoint.spec, endpoint.scheme());
    let port = |name, port, protocol: Option<&str>| json!({"name": name, "port": port, "targetPort": name, "protocol": "TCP", "appProtocol": protocol});
    let ports = [
        spec.drive.then(|| port("web", if spec.tls.plain_http { 80 } else { 443 }, Some(scheme))),
        spec.drive.then(|| port("drive", DRIVE_PORT, None)),
        spec.s3.then(|| port("s3", S3_PORT, Some(scheme))),
    ];
    let shared = &spec.shared_service;
    let service = json!({
        "metadata": {"labels": pods::labels("endpoint", NAME), "annotations": shared.annotations},
        "spec": {
            "type": shared.kind,
            "selector": {"app.kubernetes.io/name": "cuttle", COMPONENT: "gateway"},
            "ports": ports,
            // Keeps the client's address, by which an account may admit it.
            "externalTrafficPolicy": (shared.kind == ServiceType::LoadBalancer).then_some("Local"),
        },
    });
    Manifest::new::<Service>(Some(endpoint.namespace), NAME, service)
}

fn ingress(spec: &IngressSpec, endpoint: &Endpoint) -> Manifest {
    let s3_hosts = spec.s3_host.iter().flat_map(|host| bucket_hosts(endpoint.spec).chain([host.to_string()]));
    let mut routes: BTreeMap<_, _> = s3_hosts.map(|host| (host, "s3")).collect();
    routes.extend(spec.web_host.as_ref().map(|host| (host.to_string(), "web")));
    let rule = |(host, port)| {
        let backend = json!({"service": {"name": NAME, "port": {"name": port}}});
        json!({"host": host, "http": {"paths": [{"path": "/", "pathType": "Prefix", "backend": backend}]}})
    };
    let ingress = json!({
        "metadata": {"labels": pods::labels("endpoint", NAME), "annotations": spec.annotations},
        "spec": {
            "ingressClassName": spec.class_name,
            "tls": [{"hosts": routes.keys().collect::<Vec<_>>(), "secretName": spec.tls_secret_name}],
            "rules": routes.iter().map(rule).collect::<Vec<_>>(),
        },
    });
    Manifest::new::<Ingress>(Some(endpoint.namespace), NAME, ingress)
}
