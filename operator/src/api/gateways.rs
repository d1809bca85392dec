//! The part of a `StorageCluster` that clients meet: its gateways, their Service, and the auth service.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Host, Name, Network, Scheduling, default_pool, rule};

pub const GATEWAYS_MAX: u16 = 16;

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    rule("self.count > 0 || !(self.drive || self.s3)", "drive and s3 need a count of 1 or more"),
    rule("self.s3 || !has(self.s3Domains)", "s3Domains needs s3: true"),
    rule("self.drive || !has(self.ingress) || !has(self.ingress.webHost)", "ingress.webHost needs drive: true"),
    rule("self.s3 || !has(self.ingress) || !has(self.ingress.s3Host)", "ingress.s3Host needs s3: true"),
]))]
pub struct Gateways {
    /// How many. For iSCSI, each has a Service of its own, and so its own address. Multipath needs two.
    #[schemars(with = "i32", range(min = 0, max = GATEWAYS_MAX))]
    pub count: u16,
    /// LoadBalancer lets iSCSI initiators outside the cluster reach them.
    pub service_type: ServiceType,
    /// For those Services, as a load balancer may need.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub service_annotations: BTreeMap<String, String>,
    /// Whether they serve the drive: the web UI, REST, WebDAV and CFSRPC.
    pub drive: bool,
    /// Whether they serve buckets, over S3 and Swift.
    pub s3: bool,
    /// The Pool of the drive, and of buckets that name none. Changing it moves no data.
    pub pool: Name,
    /// The one Service, cuttle-gateway, behind which they all serve the drive and buckets.
    pub shared_service: SharedService,
    /// The certificate that they show there.
    pub tls: Tls,
    /// Domains under which BUCKET.DOMAIN names a bucket. DNS must lead there.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), extend("x-kubernetes-list-type" = "set"))]
    pub s3_domains: Vec<Host>,
    /// Proxies, such as an ingress controller, that are believed about a client's address.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), extend("x-kubernetes-list-type" = "set"))]
    pub trusted_proxies: Vec<Network>,
    /// An Ingress to the shared Service. CFSRPC does not pass through it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ingress: Option<IngressSpec>,
    #[serde(flatten)]
    pub scheduling: Scheduling,
}

impl Gateways {
    /// Whether they serve anything that needs an account.
    pub fn serves_users(&self) -> bool {
        self.drive || self.s3
    }
}

impl Default for Gateways {
    fn default() -> Self {
        Self {
            count: 0,
            service_type: ServiceType::default(),
            service_annotations: BTreeMap::new(),
            drive: false,
            s3: false,
            pool: default_pool(),
            shared_service: SharedService::default(),
            tls: Tls::default(),
            s3_domains: Vec::new(),
            trusted_proxies: Vec::new(),
            ingress: None,
            scheduling: Scheduling::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
pub enum ServiceType {
    #[default]
    ClusterIP,
    LoadBalancer,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
#[serde(default)]
pub struct SharedService {
    /// LoadBalancer lets clients outside the cluster reach it.
    #[serde(rename = "type")]
    pub kind: ServiceType,
    /// As a load balancer may need.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Tls {
    /// A kubernetes.io/tls Secret in the operator's namespace. Without it, the operator issues a certificate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_name: Option<Name>,
    /// More names for the certificate that the operator issues. With secretName, the first is the name that
    /// clients are given in place of the Service's.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), extend("x-kubernetes-list-type" = "set"))]
    pub hosts: Vec<Host>,
    /// Serve the web, S3 and Swift without TLS, so passwords and data cross the network in the clear. CFSRPC
    /// keeps it.
    pub plain_http: bool,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    rule("has(self.webHost) || has(self.s3Host)", "set webHost, s3Host or both"),
    rule("!has(self.webHost) || !has(self.s3Host) || self.webHost != self.s3Host", "webHost and s3Host must differ"),
]))]
pub struct IngressSpec {
    /// The host of the web UI, REST and WebDAV.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub web_host: Option<Host>,
    /// The host of S3 and Swift. With it, the Ingress also takes the s3Domains and the names under them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub s3_host: Option<Host>,
    /// Its IngressClass. Without it, the cluster's default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub class_name: Option<Name>,
    /// The Secret with its certificate, in the operator's namespace. Without it, the controller's default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls_secret_name: Option<Name>,
    /// As the controller may need, to allow large bodies and to speak TLS to the gateways.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(default)]
pub struct AuthServers {
    /// How many. Any one of them is enough.
    #[schemars(range(min = 1, max = 8))]
    pub count: i32,
    #[serde(flatten)]
    pub scheduling: Scheduling,
}

impl Default for AuthServers {
    fn default() -> Self {
        Self { count: 2, scheduling: Scheduling::default() }
    }
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Endpoints {
    /// The URL of the web UI, with REST at /api and WebDAV at /dav.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub web: Option<String>,
    /// The host and port of CFSRPC.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drive: Option<String>,
    /// The URL of S3, with Swift at /auth/v1.0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub s3: Option<String>,
    /// The address that the load balancer gave the shared Service. It has the same ports.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub load_balancer: Option<String>,
    /// The URL of the web UI through the Ingress.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ingress_web: Option<String>,
    /// The URL of S3 through the Ingress.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ingress_s3: Option<String>,
}
