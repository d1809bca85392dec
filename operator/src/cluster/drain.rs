//! Decides which monitors and OSDs a drain may evict. Performs no I/O.
//!
//! Invariant: one PodDisruptionBudget forbids every eviction, but for the daemons that it names. A daemon is
//! named only while its node is cordoned and the cluster can spare it, so without an operator a drain waits.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1::{Node, Pod};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::ResourceExt;
use serde_json::json;

use super::fleet::Fleet;
use super::plan::Plan;
use super::pods::{COMPONENT, DAEMON};
use super::{Observed, nodes, status};
use crate::api::DaemonState;
use crate::api::conditions::Verdict;
use crate::kubernetes::Manifest;
use crate::storage::{Chore, Harm};

const BUDGET: &str = "cuttle-storage";
/// How long the OSDs of a cordoned node may be away before their copies are rebuilt.
const ABSENCE_SECONDS_MAX: i64 = 1800;
/// Maintenance is asked for so long at a time, so it ends by itself.
const MAINTENANCE_SECONDS: i64 = 90;
const MAINTENANCE_SECONDS_LEFT_MIN: i64 = 60;

pub fn plan(namespace: &str, fleet: &mut Fleet, observed: &Observed, plan: &mut Plan) -> Manifest {
    let before = evictable(observed);
    let on = |node: &Node| {
        let name = node.name_any();
        let daemons = fleet.all().filter(|daemon| daemon.node.as_ref() == Some(&name));
        (daemons.map(|daemon| daemon.name.clone()).collect::<Vec<_>>(), name)
    };
    let mut cordoned: Vec<_> =
        observed.nodes.iter().filter(|it| nodes::is_cordoned(it)).map(|it| on(it)).collect();
    cordoned.retain(|(daemons, _)| !daemons.is_empty());
    // A node that has been given its turn keeps it.
    cordoned.sort_by_key(|(daemons, _)| !daemons.iter().any(|daemon| before.contains(daemon)));

    let (mut allowed, mut waits) = (BTreeSet::new(), Vec::new());
    for (daemons, node) in &cordoned {
        let had_turn = daemons.iter().all(|daemon| before.contains(daemon));
        let user = observed.volume_users.get(node).and_then(|users| users.first());
        let wait = match fleet.harm(&daemons.iter().map(String::as_str).collect::<Vec<_>>()) {
            // The first evictions unsettle the pools, or end the quorum, and the drain must still finish.
            _ if had_turn && daemons.iter().any(|daemon| fleet.going.contains(daemon)) => None,
            Harm::None => None,
            Harm::Pause => user.map(|user| format!("{user} to go, since volumes would stall")),
            Harm::Avoidable(cause) => Some(cause),
        };
        if let Some(cause) = wait {
            let absent = fleet.all().find(|it| fleet.going.contains(&it.name) && !daemons.contains(&it.name));
            let hint = absent.and_then(|it| Some(format!(" ({} on {} is away)", it.name, it.node.as_ref()?)));
            waits.push(format!("{node} waits for {cause}{}", hint.unwrap_or_default()));
        } else {
            plan.stops_a_daemon |= !had_turn;
            allowed.extend(daemons.iter().cloned());
            fleet.going.extend(daemons.iter().cloned());
        }
    }
    plan.drain = (!waits.is_empty()).then(|| Verdict::no("Waiting", waits.join("; ")));
    plan.chores.extend(maintenance(fleet, observed));

    // On the only node, volumes cannot be unmounted and detached once these have gone.
    let is_last = observed.nodes.len() == 1 && allowed.is_empty();
    let components = if is_last { &["mon", "osd", "mds", "operator"][..] } else { &["mon", "osd"] };
    let expressions = [
        Some(json!({"key": COMPONENT, "operator": "In", "values": components})),
        (!allowed.is_empty()).then(|| json!({"key": DAEMON, "operator": "NotIn", "values": allowed})),
    ];
    let spec = json!({
        "maxUnavailable": 0,
        "unhealthyPodEvictionPolicy": "AlwaysAllow",
        "selector": {"matchLabels": {"app.kubernetes.io/name": "cuttle"}, "matchExpressions": expressions},
    });
    Manifest::new::<PodDisruptionBudget>(Some(namespace), BUDGET, json!({"spec": spec}))
}

/// The daemons that the budget now leaves out.
pub fn evictable(observed: &Observed) -> BTreeSet<String> {
    let budget = observed.budgets.iter().find(|budget| budget.name_any() == BUDGET);
    let expressions = budget.and_then(|it| it.spec.as_ref()?.selector.as_ref()?.match_expressions.as_ref());
    let named = expressions.into_iter().flatten().filter(|expression| expression.key == DAEMON);
    named.flat_map(|expression| expression.values.iter().flatten().cloned()).collect()
}

/// Keeps the OSDs of a cordoned node in while it reboots.
fn maintenance(fleet: &Fleet, observed: &Observed) -> Option<Chore> {
    let (view, now) = (observed.storage.as_ref().ok()?, observed.now.as_second());
    let is_recent = |pod: &Pod| {
        let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
        let changed =
            conditions.find(|it| it.type_ == "Ready").and_then(|it| it.last_transition_time.clone());
        changed
            .or(pod.creation_timestamp())
            .is_some_and(|since| now - since.0.as_second() < ABSENCE_SECONDS_MAX)
    };
    let is_cordoned =
        |name: &String| observed.nodes.iter().any(|it| it.name_any() == *name && nodes::is_cordoned(it));
    let is_away = fleet.osds.iter().any(|osd| {
        osd.state != DaemonState::Up
            && osd.id.is_some()
            && osd.node.as_ref().is_some_and(is_cordoned)
            && status::pods_of(&osd.name, observed).any(is_recent)
    });
    (is_away && view.maintenance_until.saturating_sub(now) < MAINTENANCE_SECONDS_LEFT_MIN)
        .then_some(Chore::Maintenance(MAINTENANCE_SECONDS as u64))
}
