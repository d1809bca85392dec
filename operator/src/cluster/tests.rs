mod front;
mod operations;

use serde_json::{Value, json};

use super::plan::Plan;
use super::*;
use crate::api::{DaemonState, Pool};
use crate::keys::Keys;
use crate::settings::Settings;
use crate::storage::OsdView;
use crate::testing::{merged, object, pool_view, realized, summary, view};

/// A cluster whose keys have been created, if its spec allows that.
struct World {
    cluster: StorageCluster,
    observed: Observed,
    image: &'static str,
}

impl World {
    fn new(spec: Value, nodes: &[Value]) -> Self {
        let usual = json!({"osds": [{"name": "main", "hostDirectory": {"path": "/data"}}]});
        let node = |(index, node): (usize, &Value)| Arc::new(object(&format!("node-{index}"), node.clone()));
        let observed = Observed {
            now: Timestamp::UNIX_EPOCH,
            volume_users: HashMap::new(),
            budgets: Vec::new(),
            older_cluster: None,
            nodes: nodes.iter().enumerate().map(node).collect(),
            classes: vec![Arc::new(object("cuttle", json!({"provisioner": cuttle_node::csi::DRIVER})))],
            volumes: Vec::new(),
            snapshot_classes: None,
            has_default_pool: false,
            storage: view(|_| {}),
            secrets: Vec::new(),
            typed_secrets: Vec::new(),
            services: Vec::new(),
            stateful_sets: Vec::new(),
            daemon_sets: Vec::new(),
            deployments: Vec::new(),
            pods: Vec::new(),
            claims: Vec::new(),
            versions: HashMap::new(),
            warnings: HashMap::new(),
        };
        let mut world = Self {
            cluster: object("cuttle", json!({"spec": merged(usual, spec)})),
            observed,
            image: "cuttle:test",
        };
        world.observed.secrets = realized(&world.plan().actions);
        world
    }

    fn plan(&self) -> Plan {
        let settings = Settings {
            namespace: "system".into(),
            pod: "operator".into(),
            image: self.image.into(),
            image_pull_policy: "Never".into(),
            image_pull_secret: Vec::new(),
            priority_class: None,
            kubelet_dir: "/kubelet".into(),
            log_level: tracing::Level::INFO,
            log_format: "text".into(),
        };
        plan::plan(&self.cluster, &self.observed, &settings)
    }

    /// Stores the status, and gives the reason and message of Ready.
    fn report(&mut self) -> (String, String) {
        let status = status::status(&self.cluster, self.plan(), &self.observed, Timestamp::UNIX_EPOCH);
        let ready = self.cluster.status.insert(status).conditions[0].clone();
        (ready.reason, ready.message)
    }

    fn edit(&mut self, spec: Value) {
        self.cluster.spec = serde_json::from_value(merged(json!(self.cluster.spec), spec)).unwrap();
    }

    fn give_first_osd_a_pod(&mut self, status: Value) {
        let labels = json!({pods::DAEMON: self.plan().osds[0].name});
        self.observed.pods =
            vec![Arc::new(object("pod", json!({"metadata": {"labels": labels}, "status": status})))];
    }
}

fn plain(count: usize) -> Vec<Value> {
    vec![json!({}); count]
}

fn zoned(zones: &[&str]) -> Vec<Value> {
    zones.iter().map(|zone| json!({"metadata": {"labels": {nodes::ZONE: zone}}})).collect()
}

fn on_claims(class: &str, mode: &str) -> Value {
    json!({"name": "claimed", "count": 1, "claimTemplate": {"storageClassName": class, "size": "1Gi", "volumeMode": mode}})
}

fn container(state: Value) -> Value {
    let usual = json!({"name": "osd", "image": "", "imageID": "", "ready": false, "restartCount": 1});
    json!({"containerStatuses": [merged(usual, state)]})
}

#[test]
fn monitors_and_the_default_pool_fit_the_nodes() {
    let devices = json!({"osds": [{"name": "main", "devices": ["/dev/a", "/dev/b", "/dev/c", "/dev/d"]}]});
    let cases = [
        ("one node", json!({}), plain(1), 1, 1, "host"),
        ("one node with four disks", devices, plain(1), 1, 3, "osd"),
        ("two nodes", json!({}), plain(2), 1, 2, "host"),
        ("five nodes", json!({}), plain(5), 3, 3, "host"),
        ("two zones", json!({}), zoned(&["a", "a", "b"]), 3, 3, "host"),
        ("three zones", json!({}), zoned(&["a", "b", "c"]), 3, 3, "zone"),
        ("a node in no zone", json!({}), zoned(&["a", "b", "c", ""]), 3, 3, "host"),
    ];
    for (name, spec, nodes, monitors, replicas, domain) in cases {
        let plan = World::new(spec, &nodes).plan();
        let pool = &realized::<Pool>(&plan.actions)[0].spec;
        let found = (plan.monitors.len(), pool.replicas, json!(pool.failure_domain), plan.problems);
        assert_eq!(found, (monitors, replicas, json!(domain), vec![]), "{name}");
    }
}

#[test]
fn a_default_pool_that_survived_a_reinstall_keeps_its_settings() {
    let mut world = World::new(json!({}), &plain(1));
    world.observed.storage = view(|view| view.pools = [("default".into(), pool_view())].into());
    assert_eq!(realized::<Pool>(&world.plan().actions)[0].spec.replicas, 3);
}

#[test]
fn a_snapshot_class_is_made_once_the_kind_exists_unless_the_driver_has_one() {
    let mut world = World::new(json!({}), &plain(1));
    let class = |driver: &str| Some(vec![Arc::new(object("own", json!({"driver": driver})))]);
    for (classes, is_made) in
        [(None, false), (class("other"), true), (class(cuttle_node::csi::DRIVER), false)]
    {
        world.observed.snapshot_classes = classes;
        let actions = summary(&world.plan().actions);
        let made = |driver| actions.contains(&format!("create VolumeSnapshotClass {driver}.cuttle.dev"));
        assert_eq!([made("block"), made("fs")], [is_made, world.observed.snapshot_classes.is_some()]);
    }
}

#[test]
fn monitors_spread_over_zones_and_then_stay() {
    let mut world = World::new(json!({}), &zoned(&["a", "a", "b", "b", "c"]));
    let nodes = |world: &World| {
        world.plan().monitors.into_iter().filter_map(|monitor| monitor.node).collect::<Vec<_>>()
    };
    assert_eq!(nodes(&world), ["node-0", "node-2", "node-4"]);

    world.observed.nodes.remove(0);
    world.edit(json!({"monitors": {"hostDirectory": {"path": "/elsewhere"}}}));
    assert_eq!(nodes(&world), ["node-0", "node-2", "node-4"]);
    assert_eq!(world.report().0, "MonitorsFixed");
}

#[test]
fn a_spec_that_cannot_be_met_says_why() {
    let group = |group| json!({"osds": [merged(json!({"name": "main", "devices": ["/dev/a"]}), group)]});
    let tainted = |key| vec![json!({"spec": {"taints": [{"key": key, "effect": "NoSchedule"}]}})];
    let twice = json!({"osds": [{"name": "a", "devices": ["/dev/a"]}, {"name": "b", "devices": ["/dev/a"]}]});
    let tiny = json!({"devices": null, "hostDirectory": {"path": "/data", "size": "1Mi"}});
    let cases = [
        ("more monitors than nodes", json!({"monitors": {"count": 3}}), plain(2), "TooFewNodes"),
        ("a taint", json!({}), tainted("dedicated"), "TooFewNodes"),
        (
            "a tolerated taint",
            json!({"tolerations": [{"key": "dedicated"}]}),
            tainted("dedicated"),
            "Starting",
        ),
        ("a node that is down", json!({}), tainted("node.kubernetes.io/unreachable"), "Starting"),
        ("a selector", group(json!({"nodeSelector": {"a": "b"}})), plain(1), "NoMatchingNode"),
        ("a misspelt node", group(json!({"nodes": ["node-0", "nod-1"]})), plain(2), "NoMatchingNode"),
        ("a tiny store", group(tiny), plain(1), "InvalidSize"),
        ("one disk in two groups", twice, plain(1), "DiskNamedTwice"),
        ("claims on itself", json!({"osds": [on_claims("cuttle", "Block")]}), plain(1), "OwnStorageClass"),
    ];
    for (name, spec, nodes, reason) in cases {
        assert_eq!(World::new(spec, &nodes).report().0, reason, "{name}");
    }
}

#[test]
fn a_metadata_server_that_cannot_start_is_named_as_the_cause() {
    let mut world = World::new(json!({"metadataServers": {"count": 3}}), &plain(1));
    let mut deployment = json!(realized::<Deployment>(&world.plan().actions)[0]);
    assert_eq!(deployment["spec"]["replicas"], 3);
    let pending = json!({"conditions": [{"type": "PodScheduled", "status": "False", "message": "no room"}]});
    let labels = json!({pods::DAEMON: pods::METADATA_SERVERS});
    world.observed.pods =
        vec![Arc::new(object("pod", json!({"metadata": {"labels": labels}, "status": pending})))];
    for (ready, reason) in [(2, Some("MetadataServerPending")), (3, None)] {
        deployment["status"] = json!({"readyReplicas": ready});
        world.observed.deployments = vec![Arc::new(object("", deployment.clone()))];
        assert_eq!(
            status::metadata_servers(&world.cluster, &world.observed).map(|verdict| verdict.reason),
            reason
        );
    }
}

#[test]
fn lost_keys_are_not_replaced() {
    let mut world = World::new(json!({}), &plain(1));
    assert!(world.observed.secrets[0].owner_references().is_empty());
    world.report();
    world.observed.secrets.clear();
    assert_eq!((world.report().0, world.plan().actions), ("KeysMissing".into(), vec![]));
}

#[test]
fn certificates_are_issued_again_only_when_they_are_wrong() {
    let mut world = World::new(json!({}), &plain(3));
    let first = world.plan().actions;
    world.observed.secrets.extend(realized(&first));
    assert!(world.plan().actions == first);

    let homes = Keys::from_secret(&world.observed.secrets[0]).unwrap().homes;
    let restored = Action::Create(Keys::create(homes).unwrap().manifest("system"));
    world.observed.secrets[0] = realized(&[restored]).remove(0);
    let (old, new) = (realized::<Secret>(&first), realized::<Secret>(&world.plan().actions));
    assert!(new.len() == plan::ROLES.len() && old.iter().zip(new).all(|(old, new)| old.data != new.data));
}

#[test]
fn a_gateway_waits_for_its_own_address_and_goes_with_its_service() {
    let mut world = World::new(json!({"gateways": {"count": 2, "serviceType": "LoadBalancer"}}), &plain(1));
    let about_gateways = |world: &World| {
        summary(&world.plan().actions)
            .into_iter()
            .filter(|line| line.contains("/cuttle-gateway-1"))
            .collect::<Vec<_>>()
    };
    world.observed.services = realized(&world.plan().actions);
    assert_eq!(about_gateways(&world), ["apply Service system/cuttle-gateway-1"]);
    assert_eq!(world.report().0, "GatewayPending");

    let balanced = json!({"status": {"loadBalancer": {"ingress": [{"ip": "fd00::7"}]}}});
    let service = world.observed.services.last_mut().unwrap();
    *service = Arc::new(object("", merged(json!(service), balanced)));
    world.observed.stateful_sets = realized(&world.plan().actions);
    assert!(json!(world.observed.stateful_sets.last()).to_string().contains("--iscsi-portal=[fd00::7]:3260"));

    world.edit(json!({"gateways": {"count": 1}}));
    assert_eq!(
        about_gateways(&world),
        ["delete StatefulSet system/cuttle-gateway-1", "delete Service system/cuttle-gateway-1"]
    );
}

#[test]
fn a_disk_that_is_not_used_gives_its_reason() {
    let refusal = json!({"terminated": {"exitCode": 1, "message": "a log line\n/dev/a holds ext4\n"}});
    let waiting = |reason| json!({"waiting": {"reason": reason}});
    let cases = [
        (container(json!({"state": refusal})), "OsdFailed", "/dev/a holds ext4"),
        (
            container(json!({"state": waiting("CrashLoopBackOff"), "lastState": refusal})),
            "OsdFailed",
            "/dev/a holds ext4",
        ),
        (
            container(json!({"state": {"running": {}}, "lastState": refusal})),
            "OsdFailed",
            "/dev/a holds ext4",
        ),
        (container(json!({"state": waiting("ContainerCreating")})), "OsdPending", "not a block device"),
        (
            json!({"conditions": [{"type": "PodScheduled", "status": "False", "message": "no room"}]}),
            "OsdPending",
            "no room",
        ),
    ];
    for (status, reason, cause) in cases {
        let mut world = World::new(json!({}), &plain(1));
        world.give_first_osd_a_pod(status);
        world.observed.warnings.insert("uid-of-pod".into(), "not a block device".into());
        let (found, message) = world.report();
        assert!(
            found == reason && message.ends_with(&format!("(/data/osd on node-0): {cause}")),
            "{found}: {message}"
        );
    }
}

#[test]
fn an_osd_that_left_the_spec_runs_until_the_monitors_forget_it() {
    let mut world = World::new(json!({}), &plain(1));
    let osd = OsdView { id: 7, up: true, address: "10.0.0.1:7410".parse().ok(), ..OsdView::default() };
    world.observed.storage = view(|view| view.osds = vec![osd.clone()]);
    world.observed.stateful_sets = realized(&world.plan().actions);
    world.give_first_osd_a_pod(
        json!({"podIP": "10.0.0.1", "conditions": [{"type": "Ready", "status": "True"}]}),
    );
    world.report();
    let before = world.plan().osds.remove(0);
    assert_eq!((before.id, before.state), (Some(7), DaemonState::Up));

    world.edit(json!({"osds": [{"name": "main", "devices": ["/dev/a"]}]}));
    world.observed.pods.clear();
    let cases = [
        ("down", view(|view| view.osds = vec![OsdView { up: false, ..osd }]), false),
        ("no monitors", Err(Verdict::no("NoQuorum", "")), false),
        ("removed", view(|_| {}), true),
    ];
    for (name, storage, is_stopped) in cases {
        world.observed.storage = storage;
        let stop = format!("delete StatefulSet system/{}", before.name);
        assert_eq!(summary(&world.plan().actions).contains(&stop), is_stopped, "{name}");
    }
}

#[test]
fn a_claim_is_retained_and_finds_its_volume_again() {
    const NAME: &str = "cuttle-osd-claimed-0";
    let mut world = World::new(json!({"osds": [on_claims("cloud", "Block")]}), &plain(1));
    let volume = |policy| {
        let claim = json!({"namespace": "system", "name": NAME, "uid": "former"});
        vec![Arc::new(object(
            "pv",
            json!({"spec": {"claimRef": claim, "persistentVolumeReclaimPolicy": policy}}),
        ))]
    };
    world.observed.volumes = volume("Retain");
    world.observed.claims = realized(&world.plan().actions);
    assert!(world.observed.claims[0].owner_references().is_empty());
    assert_eq!(json!(world.observed.claims[0].spec)["volumeName"], "pv");

    let patch = |world: &World| match world.plan().actions.remove(0) {
        Action::Patch(_, patch) => patch["spec"].clone(),
        other => panic!("{other:?}"),
    };
    assert_eq!(patch(&world)["claimRef"]["uid"], format!("uid-of-{NAME}"));
    world.observed.volumes = volume("Delete");
    assert_eq!(patch(&world)["persistentVolumeReclaimPolicy"], "Retain");
}

#[test]
fn pods_get_only_the_privileges_that_their_disks_need() {
    let cases = [
        // Group, root, privileged.
        (json!({"name": "main", "hostDirectory": {"path": "/data"}}), true, false),
        (json!({"name": "main", "devices": ["/dev/a"]}), true, true),
        (on_claims("cloud", "Block"), true, false),
        (on_claims("cloud", "Filesystem"), false, false),
    ];
    for (group, is_root, is_privileged) in cases {
        let actions = World::new(json!({"osds": [group]}), &plain(1)).plan().actions;
        let pod = json!(realized::<StatefulSet>(&actions).pop())["spec"]["template"]["spec"].clone();
        let context = &pod["containers"][0]["securityContext"];
        assert_eq!(
            (pod["securityContext"]["runAsUser"] == 0, context["privileged"] == true),
            (is_root, is_privileged),
            "{group}"
        );
        assert!(is_privileged || context["capabilities"] == json!({"drop": ["ALL"]}), "{group}");
        assert_eq!(pod["automountServiceAccountToken"], false);
    }
}

#[test]
fn an_osd_is_named_after_its_disk_and_placed_by_its_labels() {
    let labels =
        json!({nodes::ZONE: "a", "topology.cuttle.dev/rack": "r1", "topology.kubernetes.io/region": "eu"});
    let mut world = World::new(json!({}), &[json!({"metadata": {"labels": labels}})]);
    world.edit(json!({"osds": [{"name": "renamed", "hostDirectory": {"path": "/data"}}]}));
    let set = json!(realized::<StatefulSet>(&world.plan().actions).pop());
    assert_eq!(set["metadata"]["name"], "cuttle-osd-node-0-e71f10d2ee");
    let arguments = set["spec"]["template"]["spec"]["containers"][0]["args"].as_array().unwrap();
    assert!(arguments.contains(&json!("--location=host=node-0,rack=r1,zone=a,region=eu")), "{arguments:?}");
}
