//! The workloads of the daemons.
//!
//! Each monitor and OSD is a StatefulSet of one: it never runs twice, and it can be changed alone.
//! Invariant: no pod gets an API token, or a privilege that its disk does not call for.

use k8s_openapi::api::apps::v1::{DaemonSet, Deployment, StatefulSet};
use k8s_openapi::api::core::v1::{Service, Toleration};
use serde_json::{Value, json};

use super::layout::{Daemon, Disk, Osd};
use super::nodes::{self, ZONE};
use super::template::{Template, push};
use crate::api::{Gateways, Scheduling, ServiceType};
use crate::endpoint::{ADMIN_SECRET, CERTIFICATE_SECRET, DRIVE_PORT, S3_PORT, WEB_PORT};
use crate::keys::{Home, MONITOR_PORT, monitor_address};
use crate::kubernetes::Manifest;
use crate::settings::Settings;

pub const COMPONENT: &str = "app.kubernetes.io/component";
/// The label that ties a pod to its workload.
pub const DAEMON: &str = "storage.cuttle.dev/daemon";
/// Describes a StatefulSet's disk, for when the spec no longer does.
pub const DISK: &str = "storage.cuttle.dev/disk";
pub const CONFIG_MAP: &str = "cuttle-config";
pub const CONFIG_FOLDER: &str = "/etc/cuttle";
/// Holds each node's location, for the OSDs whose node the scheduler chooses.
pub const LOCATIONS_MAP: &str = "cuttle-locations";
pub const METADATA_SERVERS: &str = "cuttle-mds";
pub const AUTH_SERVERS: &str = "cuttle-auth";
pub const NODE_PLUGIN: &str = "cuttle-csi-node";
pub const KEEPER: &str = "cuttle-keeper";

pub const OSD_PORT: u16 = 7410;
const MDS_PORT: u16 = 7420;
const AUTH_PORT: u16 = 7440;
const HEALTH_PORT: u16 = 7480;
const GATEWAY_PORT: u16 = 7430;
pub const ISCSI_PORT: u16 = 3260;
const USER: u32 = 65532;
const KEEPER_FOLDER: &str = "/run/cuttle";
const PREFERRED: &str = "preferredDuringSchedulingIgnoredDuringExecution";

pub struct Pods<'a> {
    pub settings: &'a Settings,
    /// Pods restart when it changes, as it does when the keys are restored from a backup.
    pub cluster_id: String,
    pub io_flusher: bool,
}

pub fn certificate_secret(role: &str) -> String {
    format!("cuttle-{role}-tls")
}

impl Pods<'_> {
    pub fn monitor(&self, index: usize, daemon: &Daemon, home: &Home) -> Manifest {
        let mut pod = self.member("mon", "mon", &daemon.name, &daemon.scheduling, "32Mi");
        pod.port("mon", MONITOR_PORT);
        pod.arguments([
            format!("--listen=0.0.0.0:{MONITOR_PORT}"),
            format!("--advertise={}", monitor_address(&self.settings.namespace, index)),
        ]);
        // A claim's root may hold lost+found.
        let folder = match home {
            Home::Directory { .. } => String::new(),
            Home::Claim { folder } => format!("/{}", folder.as_deref().unwrap_or("mon")),
        };
        pod.arguments([format!("--data={}{folder}", disk_path(daemon))]);
        if daemon.node().is_none() {
            pod.0["spec"]["affinity"]["podAntiAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"] =
                json!([apart("mon", "kubernetes.io/hostname")]);
        }
        self.stateful_set("mon", daemon, pod)
    }

    pub fn monitor_service(&self, daemon: &Daemon) -> Manifest {
        let service = json!({
            "metadata": {"labels": labels("mon", &daemon.name)},
            "spec": {
                "selector": {DAEMON: daemon.name},
                "ports": [{"name": "mon", "port": MONITOR_PORT, "protocol": "TCP"}],
                // Monitors are ready only once they have found each other.
                "publishNotReadyAddresses": true,
            },
        });
        Manifest::new::<Service>(Some(&self.settings.namespace), &daemon.name, service)
    }

    pub fn osd(&self, osd: &Osd) -> Manifest {
        let daemon = &osd.daemon;
        let mut pod = self.member("osd", "osd", &daemon.name, &daemon.scheduling, "256Mi");
        pod.port("osd", OSD_PORT);
        pod.field("POD_IP", "status.podIP");
        pod.arguments([format!("--listen=0.0.0.0:{OSD_PORT}"), "--advertise=$(POD_IP)".into()]);
        let folder_or_device = disk_path(daemon);
        pod.arguments([match daemon.has_block_claim() || matches!(daemon.disk, Disk::Device { .. }) {
            true => format!("--store={folder_or_device}"),
            false => format!("--store={folder_or_device}/block"),
        }]);
        pod.arguments(osd.bytes.map(|bytes| format!("--size={bytes}")));
        pod.arguments(osd.group.device_class.as_ref().map(|class| format!("--class={class}")));
        if daemon.node().is_some() {
            pod.arguments([format!("--location={}", nodes::location(osd.node))]);
        } else {
            let script =
                r#"location=`cat "/locations/$NODE_NAME"` && exec cuttle "$@" --location="$location""#;
            pod.container()["command"] = json!(["sh", "-c", script, "sh"]);
            pod.field("NODE_NAME", "spec.nodeName");
            pod.mount("locations", "/locations", json!({"configMap": {"name": LOCATIONS_MAP}}));
        }
        if osd.group.io_uring {
            pod.container()["securityContext"]["seccompProfile"] = json!({"type": "Unconfined"});
        }
        self.stateful_set("osd", daemon, pod)
    }

    /// They have no disk, and the cluster fences one that it has given up, so a lost node's is simply replaced.
    pub fn metadata_servers(&self, count: i32, scheduling: &Scheduling) -> Manifest {
        let name = METADATA_SERVERS;
        let mut pod = self.member("mds", "mds", name, scheduling, "64Mi");
        pod.port("mds", MDS_PORT);
        pod.field("POD_NAME", "metadata.name");
        pod.field("POD_IP", "status.podIP");
        pod.arguments([
            "--name=$(POD_NAME)".into(),
            format!("--listen=0.0.0.0:{MDS_PORT}"),
            "--advertise=$(POD_IP)".into(),
        ]);
        self.flush_io(&mut pod);
        self.deployment("mds", name, count, pod)
    }

    pub fn auth_servers(&self, count: i32, scheduling: &Scheduling) -> Manifest {
        let mut pod = self.member("auth", "auth", AUTH_SERVERS, scheduling, "64Mi");
        pod.port("auth", AUTH_PORT);
        pod.field("POD_IP", "status.podIP");
        pod.arguments([
            format!("--listen=0.0.0.0:{AUTH_PORT}"),
            "--advertise=$(POD_IP)".into(),
            "--admin-password-file=/admin/password".into(),
        ]);
        let items = json!([{"key": "password", "path": "password"}]);
        pod.mount("admin", "/admin", json!({"secret": {"secretName": ADMIN_SECRET, "items": items}}));
        self.deployment("auth", AUTH_SERVERS, count, pod)
    }

    pub fn node_plugin(&self, scheduling: &Scheduling) -> Manifest {
        let kubelet = &self.settings.kubelet_dir;
        let mut pod = self.member("csi-node", "node", NODE_PLUGIN, scheduling, "32Mi");
        pod.field("NODE_NAME", "spec.nodeName");
        pod.arguments([
            "--node=$(NODE_NAME)".into(),
            format!("--kubelet-dir={kubelet}"),
            format!("--keeper={KEEPER_FOLDER}/keeper.sock"),
        ]);
        pod.privileged();
        pod.mount("kubelet", kubelet, host_path(kubelet, "Directory"))["mountPropagation"] =
            json!("Bidirectional");
        pod.mount("devices", "/dev", host_path("/dev", "Directory"));
        pod.mount("keeper", KEEPER_FOLDER, host_path(KEEPER_FOLDER, "DirectoryOrCreate"));
        pod.mount("scratch", "/tmp", json!({"emptyDir": {}}));
        // The usual path would leave a file in the node's own /dev.
        pod.container()["terminationMessagePath"] = json!("/tmp/termination-log");
        // With a surge, the old pod's exit would deregister the new one.
        let strategy =
            json!({"type": "RollingUpdate", "rollingUpdate": {"maxSurge": 0, "maxUnavailable": 1}});
        self.daemon_set("csi-node", NODE_PLUGIN, scheduling, strategy, pod)
    }

    /// The keeper holds the mounts open while the plugin restarts, so it is never restarted along with it.
    pub fn keeper(&self, plugin: &Scheduling) -> Manifest {
        let scheduling = Scheduling { resources: None, ..plugin.clone() };
        let mut pod = self.template("keeper", KEEPER, &scheduling, "8Mi");
        pod.arguments([format!("--socket={KEEPER_FOLDER}/keeper.sock")]);
        pod.root();
        pod.mount("keeper", KEEPER_FOLDER, host_path(KEEPER_FOLDER, "DirectoryOrCreate"));
        self.daemon_set("keeper", KEEPER, &scheduling, json!({"type": "OnDelete"}), pod)
    }

    /// A StatefulSet of one, since two gateways with one id would fence each other.
    pub fn gateway(
        &self,
        id: u16,
        name: &str,
        portal: &str,
        spec: &Gateways,
        scheduling: &Scheduling,
    ) -> Manifest {
        let mut pod = self.member("gateway", "gateway", name, scheduling, "64Mi");
        pod.port("gateway", GATEWAY_PORT);
        pod.port("iscsi", ISCSI_PORT);
        pod.field("POD_IP", "status.podIP");
        pod.arguments([
            format!("--id={id}"),
            format!("--listen=0.0.0.0:{GATEWAY_PORT}"),
            "--advertise=$(POD_IP)".into(),
            format!("--iscsi=0.0.0.0:{ISCSI_PORT}"),
            format!("--iscsi-portal={portal}"),
        ]);
        if spec.serves_users() {
            add_front_ends(&mut pod, spec);
        }
        pod.0["spec"]["affinity"] = json!({"podAntiAffinity": {PREFERRED: spread("gateway")}});
        self.one_pod("gateway", name, Value::Null, pod)
    }

    pub fn gateway_service(&self, name: &str, spec: &Gateways) -> Manifest {
        let service = json!({
            "metadata": {"labels": labels("gateway", name), "annotations": spec.service_annotations},
            "spec": {
                "type": spec.service_type,
                "selector": {DAEMON: name},
                "ports": [{"name": "iscsi", "port": ISCSI_PORT, "protocol": "TCP"}],
                // Keeps the initiator's address, by which a target may admit it.
                "externalTrafficPolicy": (spec.service_type == ServiceType::LoadBalancer).then_some("Local"),
            },
        });
        Manifest::new::<Service>(Some(&self.settings.namespace), name, service)
    }

    /// A pod that meets the restricted Pod Security profile.
    fn template(&self, component: &str, name: &str, scheduling: &Scheduling, memory: &str) -> Template {
        let settings = self.settings;
        let mut selector = json!(scheduling.node_selector);
        selector["kubernetes.io/os"] = json!("linux");
        let secrets: Vec<_> = settings.image_pull_secret.iter().map(|name| json!({"name": name})).collect();
        // A request is also a weight. On a busy node, a monitor or OSD without one would be taken for dead.
        let cpu = if ["mon", "osd"].contains(&component) { "100m" } else { "10m" };
        let small = json!({"requests": {"cpu": cpu, "memory": memory}});
        Template(json!({
            "metadata": {"labels": labels(component, name)},
            "spec": {
                "automountServiceAccountToken": false,
                "enableServiceLinks": false,
                "imagePullSecrets": (!secrets.is_empty()).then_some(secrets),
                "priorityClassName": settings.priority_class,
                "nodeSelector": selector,
                "tolerations": (!scheduling.tolerations.is_empty()).then_some(&scheduling.tolerations),
                "securityContext": {
                    "runAsNonRoot": true,
                    "runAsUser": USER,
                    "runAsGroup": USER,
                    "seccompProfile": {"type": "RuntimeDefault"},
                },
                "containers": [{
                    "name": component,
                    "image": settings.image,
                    "imagePullPolicy": settings.image_pull_policy,
                    "command": ["cuttle"],
                    "args": if settings.logs_json() { vec!["daemon", component, "--log-format=json"] } else { vec!["daemon", component] },
                    "env": [{"name": "CUTTLE_LOG", "value": settings.log_filter()}],
                    "resources": scheduling.resources.as_ref().map_or(small, |resources| json!(resources)),
                    "terminationMessagePolicy": "FallbackToLogsOnError",
                    "securityContext": {
                        "allowPrivilegeEscalation": false,
                        "readOnlyRootFilesystem": true,
                        "capabilities": {"drop": ["ALL"]},
                    },
                }],
            },
        }))
    }

    /// A pod with the cluster's configuration, the certificate of `role`, and health probes.
    fn member(
        &self,
        component: &str,
        role: &str,
        name: &str,
        scheduling: &Scheduling,
        memory: &str,
    ) -> Template {
        let mut pod = self.template(component, name, scheduling, memory);
        pod.0["metadata"]["annotations"]["storage.cuttle.dev/cluster-id"] = json!(self.cluster_id);
        let sources =
            json!([{"configMap": {"name": CONFIG_MAP}}, {"secret": {"name": certificate_secret(role)}}]);
        pod.mount("config", CONFIG_FOLDER, json!({"projected": {"sources": sources}}));
        let config = json!({"name": "CUTTLE_CONFIG", "value": format!("{CONFIG_FOLDER}/config.yaml")});
        push(&mut pod.container()["env"], config);
        pod.port("health", HEALTH_PORT);
        pod.arguments([format!("--health=0.0.0.0:{HEALTH_PORT}")]);
        let probe = |path, period, timeout| json!({"httpGet": {"path": path, "port": "health"}, "periodSeconds": period, "timeoutSeconds": timeout});
        pod.container()["readinessProbe"] = probe("/readyz", 2, 5);
        pod.container()["livenessProbe"] = probe("/healthz", 20, 10);
        pod
    }

    fn flush_io(&self, pod: &mut Template) {
        if self.io_flusher {
            // An added capability takes effect only for root.
            pod.root();
            pod.container()["securityContext"]["capabilities"]["add"] = json!(["SYS_RESOURCE"]);
        }
    }

    fn stateful_set(&self, component: &str, daemon: &Daemon, mut pod: Template) -> Manifest {
        let (name, place) = (&daemon.name, disk_path(daemon));
        let claim = json!({"persistentVolumeClaim": {"claimName": name}});
        self.flush_io(&mut pod);
        match &daemon.disk {
            Disk::Directory { path, .. } => {
                // The kubelet creates the directory for root.
                pod.root();
                pod.mount("disk", &place, host_path(path, "DirectoryOrCreate"));
            }
            Disk::Device { path, .. } => {
                // No lesser privilege opens a node's device.
                pod.privileged();
                pod.mount("disk", &place, host_path(path, "BlockDevice"));
            }
            Disk::Claim(_) if daemon.has_block_claim() => {
                pod.root();
                pod.volume("disk", claim);
                pod.container()["volumeDevices"] = json!([{"name": "disk", "devicePath": place}]);
            }
            Disk::Claim(_) => {
                pod.0["spec"]["securityContext"]["fsGroup"] = json!(USER);
                pod.mount("disk", &place, claim);
            }
        }
        let affinity = &mut pod.0["spec"]["affinity"];
        if let Some(node) = daemon.node() {
            let term = json!({"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]});
            affinity["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"] =
                json!({"nodeSelectorTerms": [term]});
        } else {
            affinity["podAntiAffinity"][PREFERRED] = spread(component);
        }
        self.one_pod(component, name, json!({DISK: daemon.to_string()}), pod)
    }

    fn deployment(&self, component: &str, name: &str, count: i32, mut pod: Template) -> Manifest {
        pod.0["spec"]["affinity"] = json!({"podAntiAffinity": {PREFERRED: spread(component)}});
        let deployment = json!({
            "metadata": {"labels": labels(component, name)},
            "spec": {"replicas": count, "selector": {"matchLabels": {DAEMON: name}}, "template": pod.0},
        });
        Manifest::new::<Deployment>(Some(&self.settings.namespace), name, deployment)
    }

    fn one_pod(&self, component: &str, name: &str, annotations: Value, pod: Template) -> Manifest {
        let set = json!({
            "metadata": {"labels": labels(component, name), "annotations": annotations},
            "spec": {
                "replicas": 1,
                "serviceName": name,
                // Otherwise a pod that never became ready would not be replaced by a corrected one.
                "podManagementPolicy": "Parallel",
                "selector": {"matchLabels": {DAEMON: name}},
                "template": pod.0,
            },
        });
        Manifest::new::<StatefulSet>(Some(&self.settings.namespace), name, set)
    }

    fn daemon_set(
        &self,
        component: &str,
        name: &str,
        on: &Scheduling,
        strategy: Value,
        mut pod: Template,
    ) -> Manifest {
        if on.tolerations.is_empty() {
            let all = Toleration { operator: Some("Exists".into()), ..Toleration::default() };
            pod.0["spec"]["tolerations"] = json!([all]);
        }
        let set = json!({
            "metadata": {"labels": labels(component, name)},
            "spec": {"selector": {"matchLabels": {DAEMON: name}}, "updateStrategy": strategy, "template": pod.0},
        });
        Manifest::new::<DaemonSet>(Some(&self.settings.namespace), name, set)
    }
}

fn add_front_ends(pod: &mut Template, spec: &Gateways) {
    let listeners =
        [("web", WEB_PORT, spec.drive), ("drive", DRIVE_PORT, spec.drive), ("s3", S3_PORT, spec.s3)];
    for (name, port, _) in listeners.into_iter().filter(|(_, _, is_on)| *is_on) {
        pod.port(name, port);
        pod.arguments([format!("--{name}=0.0.0.0:{port}")]);
    }
    pod.mount("tls", "/tls", json!({"secret": {"secretName": CERTIFICATE_SECRET}}));
    pod.arguments(["--tls=/tls".into(), format!("--pool={}", spec.pool)]);
    pod.arguments(spec.tls.plain_http.then(|| "--plain-http".into()));
    pod.arguments(spec.s3_domains.iter().map(|domain| format!("--s3-domain={domain}")));
    // One that is malformed would stop the gateway, so it is left out, and the status names it.
    let proxies = spec.trusted_proxies.iter().filter_map(|proxy| proxy.parse().ok());
    pod.arguments(proxies.map(|proxy| format!("--trusted-proxy={proxy}")));
}

/// Where the disk is inside the pod. A node's path stays recognisable, since a refusal names it.
fn disk_path(daemon: &Daemon) -> String {
    match &daemon.disk {
        Disk::Directory { path, .. } | Disk::Device { path, .. } => format!("/host{path}"),
        Disk::Claim(_) => "/claim".into(),
    }
}

pub fn labels(component: &str, name: &str) -> Value {
    json!({"app.kubernetes.io/name": "cuttle", COMPONENT: component, DAEMON: name})
}

fn spread(component: &str) -> Value {
    json!([
        {"weight": 100, "podAffinityTerm": apart(component, "kubernetes.io/hostname")},
        {"weight": 50, "podAffinityTerm": apart(component, ZONE)},
    ])
}

fn apart(component: &str, topology: &str) -> Value {
    let labels = json!({"app.kubernetes.io/name": "cuttle", COMPONENT: component});
    json!({"topologyKey": topology, "labelSelector": {"matchLabels": labels}})
}

fn host_path(path: &str, kind: &str) -> Value {
    json!({"hostPath": {"path": path, "type": kind}})
}
