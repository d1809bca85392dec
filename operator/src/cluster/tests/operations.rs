//! Rolls, drains, disks and monitors, against a cluster that does as it is told.

use super::*;
use crate::storage::{Copies, MonitorView, View};

impl World {
    /// One OSD on each node, and every daemon up.
    fn running(spec: Value, nodes: usize) -> Self {
        let mut world = Self::new(spec, &plain(nodes));
        world.observed.secrets.extend(realized(&world.plan().actions));
        let plan = world.plan();
        let monitor = |(id, it): (u64, &crate::api::DaemonStatus)| MonitorView {
            id,
            name: it.name.clone(),
            voter: true,
            reachable: true,
        };
        let ids = || 0..plan.osds.len() as i64;
        world.observed.storage = view(|view| {
            view.monitors = (0..).zip(&plan.monitors).map(monitor).collect();
            view.osds = ids().map(osd_view).collect();
            view.copies = [copies(ids().take(3).collect(), true)].into();
            view.is_whole = true;
        });
        world.step();
        world.report();
        world
    }

    /// Applies the plan, starts its pods, and gives the workloads that it changed.
    fn step(&mut self) -> Vec<String> {
        let (plan, before) = (self.plan(), self.templates());
        fn keep<K: Resource>(all: &mut Vec<Arc<K>>, new: Vec<Arc<K>>) {
            all.retain(|old| new.iter().all(|new| new.name_any() != old.name_any()));
            all.extend(new);
        }
        keep(&mut self.observed.stateful_sets, realized(&plan.actions));
        keep(&mut self.observed.deployments, realized(&plan.actions));
        keep(&mut self.observed.daemon_sets, realized(&plan.actions));
        keep(&mut self.observed.budgets, realized(&plan.actions));
        let mut changed = Vec::new();
        for (name, template) in self.templates().into_iter().filter(|it| !before.contains(it)) {
            let id = plan.osds.iter().position(|osd| osd.name == name).unwrap_or(200);
            let status =
                json!({"podIP": format!("10.0.0.{id}"), "conditions": [{"type": "Ready", "status": "True"}]});
            keep(
                &mut self.observed.pods,
                vec![Arc::new(object(&name, merged(template, json!({"status": status}))))],
            );
            changed.push(if id < 200 { format!("osd-{id}") } else { name.replace("cuttle-", "") });
        }
        changed.sort();
        changed
    }

    fn templates(&self) -> Vec<(String, Value)> {
        let all = [
            json!(self.observed.stateful_sets),
            json!(self.observed.deployments),
            json!(self.observed.daemon_sets),
        ];
        let all = all.iter().flat_map(|kind| kind.as_array().unwrap());
        all.map(|it| (it["metadata"]["name"].as_str().unwrap().into(), it["spec"]["template"].clone()))
            .collect()
    }

    fn see(&mut self, change: impl FnOnce(&mut View)) {
        change(Arc::make_mut(self.observed.storage.as_mut().unwrap()));
    }

    fn crash(&mut self, name: &str) {
        let pod = self.observed.pods.iter_mut().find(|pod| pod.name_any() == name).unwrap();
        let mut status = container(json!({"state": {"terminated": {"exitCode": 1, "message": "broken"}}}));
        status["conditions"] = json!([]);
        let patch = json!({"metadata": {"creationTimestamp": Timestamp::UNIX_EPOCH}, "status": status});
        *pod = Arc::new(object(name, merged(json!(pod), patch)));
    }

    fn change_node(&mut self, index: usize, patch: Value) {
        self.observed.nodes[index] = Arc::new(object("", merged(json!(self.observed.nodes[index]), patch)));
    }

    fn cordon(&mut self, index: usize) {
        self.change_node(index, json!({"spec": {"unschedulable": true}}));
    }

    /// The nodes of the monitors, if the plan changes them.
    fn next_homes(&self) -> Option<Vec<String>> {
        self.plan().actions.into_iter().find_map(|action| {
            let Action::Patch(_, patch) = action else { return None };
            let text: k8s_openapi::ByteString =
                serde_json::from_value(patch["data"]["monitors"].clone()).unwrap();
            let homes: Vec<Value> = serde_json::from_slice(&text.0).unwrap();
            Some(homes.iter().map(|home| home["node"].as_str().unwrap().to_owned()).collect())
        })
    }
}

fn osd_view(id: i64) -> OsdView {
    let address = format!("10.0.0.{id}:7410").parse().ok();
    OsdView { id, store: format!("store-{id}"), up: true, out: false, address }
}

fn copies(up: Vec<i64>, is_whole: bool) -> Copies {
    Copies { pool: "default".into(), min_size: up.len().min(2), up, is_settled: true, is_whole }
}

#[test]
fn an_image_reaches_monitors_then_osds_then_the_rest() {
    let mut world = World::running(json!({}), 3);
    assert!(world.plan().roll.is_none());
    world.image = "cuttle:next";
    for expected in ["mon-0", "mon-1", "mon-2", "osd-0"] {
        assert_eq!(world.step(), [expected]);
    }
    world.see(|view| view.copies = [copies(vec![1, 2], false)].into());
    assert!(world.step().is_empty());
    assert!(
        world.plan().roll.unwrap().message.ends_with("waits for the pool default to have its other copies")
    );
    world.see(|view| view.copies = [copies(vec![0, 1, 2], true)].into());
    for expected in [&["osd-1"][..], &["osd-2"], &["csi-node", "keeper", "mds"], &[]] {
        assert_eq!(world.step(), expected);
    }
    assert!(world.plan().roll.is_none());
}

#[test]
fn a_bad_image_halts_at_the_first_monitor_until_it_is_rolled_back() {
    for nodes in [1, 3] {
        let mut world = World::running(json!({}), nodes);
        world.image = "cuttle:bad";
        assert_eq!(world.step(), ["mon-0"]);
        world.crash("cuttle-mon-0");
        world.see(|view| view.monitors[0].reachable = false);
        assert!(world.step().is_empty());
        let halt = world.plan().roll.unwrap();
        assert!(halt.reason == "Halted" && halt.message.ends_with("broken"), "{halt:?}");

        world.image = "cuttle:test";
        world.observed.storage = Err(Verdict::no("NoQuorum", ""));
        assert_eq!(world.step(), ["mon-0"]);
        assert!(world.plan().roll.is_none());
    }
}

#[test]
fn a_change_of_the_spec_rolls_too_and_osds_get_ports_of_their_own() {
    let mut world = World::running(json!({"osds": [{"name": "main", "devices": ["/dev/a", "/dev/b"]}]}), 3);
    world.see(|view| view.copies = [copies(vec![0, 2, 4], true), copies(vec![1, 3, 5], true)].into());
    world.edit(json!({"network": {"hostNetwork": true, "replicationRange": "192.168.7.0/24"}}));
    assert_eq!(world.step(), ["osd-0", "osd-1"]);
    let moved = world.templates().into_iter().filter(|(_, pod)| pod["spec"]["hostNetwork"] == true);
    let containers: Vec<_> = moved.map(|(_, pod)| pod["spec"]["containers"][0].clone()).collect();
    assert_ne!(containers[0]["ports"], containers[1]["ports"]);
    assert!(containers[0]["args"].to_string().contains("--replication-network=192.168.7.0/24"));
    // The monitors have yet to see them at their new addresses.
    assert!(world.step().is_empty());
}

#[test]
fn one_node_is_drained_at_a_time_and_its_osds_stay_in() {
    let mut world = World::running(json!({}), 3);
    let osd = world.plan().osds[2].name.clone();
    assert!(world.observed.budgets.len() == 1 && drain::evictable(&world.observed).is_empty());
    for node in [2, 0] {
        world.cordon(node);
        world.step();
        assert_eq!(drain::evictable(&world.observed), ["cuttle-mon-2".to_owned(), osd.clone()].into());
    }
    assert!(world.plan().drain.unwrap().message.starts_with("node-0 waits for "));

    world.crash(&osd);
    assert_eq!(world.plan().chores, [Chore::Maintenance(90)]);
    world.observed.now = Timestamp::from_second(1800).unwrap();
    assert_eq!(world.plan().chores, []);
}

#[test]
fn the_only_node_is_drained_once_its_volumes_are_unused() {
    let mut world = World::running(json!({}), 1);
    world.cordon(0);
    world.observed.volume_users.insert("node-0".into(), vec!["the pod a/b".into()]);
    world.step();
    assert!(world.plan().drain.unwrap().message.contains("the pod a/b"));
    assert!(json!(world.observed.budgets).to_string().contains(r#""mds","operator""#));
    world.observed.volume_users.clear();
    world.step();
    assert_eq!(drain::evictable(&world.observed).len(), 2);
    assert!(!json!(world.observed.budgets).to_string().contains(r#""mds","operator""#));
}

#[test]
fn an_osd_is_drained_only_when_the_spec_drops_it_and_can_be_taken_back() {
    let group = |nodes: Value, size| json!({"osds": [{"name": "main", "nodes": nodes, "hostDirectory": {"path": "/data", "size": size}}]});
    let mut world = World::running(json!({}), 4);
    let chores = |world: &mut World| {
        world.report();
        world.plan().chores
    };
    world.change_node(3, json!({"spec": {"taints": [{"key": "dedicated", "effect": "NoSchedule"}]}}));
    assert_eq!(chores(&mut world), []);
    world.change_node(3, json!({"spec": null}));
    world.edit(group(json!([]), "1Mi"));
    assert_eq!(chores(&mut world), []);

    world.edit(group(json!(["node-0", "node-1", "node-2"]), "1Gi"));
    assert_eq!(chores(&mut world), [Chore::Remove(vec!["store-3".into()])]);
    world.see(|view| view.osds[3].out = true);
    world.edit(group(json!([]), "1Gi"));
    assert_eq!(chores(&mut world), [Chore::MarkOut { store: "store-3".into(), out: false }]);
}

#[test]
fn a_replaced_disk_is_forgotten_once_its_copies_are_rebuilt() {
    let mut world = World::running(json!({}), 3);
    world.see(|view| {
        view.osds.push(OsdView { id: 3, store: "new".into(), ..osd_view(0) });
        (view.osds[0].up, view.is_whole) = (false, false);
    });
    world.report();
    assert_eq!(world.plan().chores, [Chore::MarkOut { store: "store-0".into(), out: true }]);
    world.see(|view| view.osds[0].out = true);
    assert_eq!(world.plan().chores, []);
    world.see(|view| view.is_whole = true);
    assert_eq!(world.plan().chores, [Chore::Remove(vec!["store-0".into()])]);
}

#[test]
fn monitors_change_one_at_a_time() {
    let names = |nodes: &[u8]| Some(nodes.iter().map(|node| format!("node-{node}")).collect::<Vec<_>>());
    let cases = [
        ("up", 5, 5, None, names(&[0, 1, 2, 3])),
        ("up, without the nodes", 4, 5, None, None),
        ("up, while one is down", 5, 5, Some(1), None),
        ("down", 3, 1, None, names(&[0, 1])),
        ("down, to one that is down", 3, 1, Some(0), None),
    ];
    for (name, nodes, count, down, expected) in cases {
        let mut world = World::running(json!({}), nodes);
        world.see(|view| down.into_iter().for_each(|index: usize| view.monitors[index].reachable = false));
        world.edit(json!({"monitors": {"count": count}}));
        assert_eq!(world.next_homes(), expected, "{name}");
    }

    let mut world = World::running(json!({}), 4);
    let ready = json!({"type": "Ready", "status": "Unknown", "lastTransitionTime": Timestamp::UNIX_EPOCH});
    world.change_node(1, json!({"status": {"conditions": [ready]}}));
    world.see(|view| view.monitors[1].reachable = false);
    assert_eq!(world.next_homes(), None);
    world.observed.now = Timestamp::from_second(1800).unwrap();
    assert_eq!(world.next_homes(), names(&[0, 3, 2]));
}
